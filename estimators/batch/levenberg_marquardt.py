"""The solver behind every prediction-error fit to a whole record.

`process_fit` has steps of its own: it runs inside the loop, where work must stop after a bounded slice and
resume from a checkpoint, which MINPACK cannot do.
"""

from collections.abc import Callable

import numpy as np

from estimators.jit import Matrix, Vector

REJECTED = 1e6  # the error reported for a trial step that is not allowed


def minimise(
    errors: Callable[[Vector], Vector | None],
    jacobian: Callable[[Vector], Matrix],
    start: Vector,
    rows: int,
    steps: int,
    tolerance: float,
) -> Vector:
    """The nearest minimum of the sum of `rows` squared errors. `errors` gives None to refuse a step.

    The search ends once a step gains less than `tolerance` times one row's share of the sum.
    """
    # Importing the package must stay quick.
    from scipy.optimize import least_squares

    def checked(values: Vector) -> Vector:
        found = errors(values) if np.isfinite(values).all() else None
        return np.full(rows, REJECTED) if found is None else found

    return least_squares(
        checked, start, jacobian, method="lm", x_scale="jac", ftol=tolerance / rows, max_nfev=steps
    ).x
