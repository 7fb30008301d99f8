"""The solver behind every prediction-error fit to a whole record.

MINPACK's stalls once steps are refused at the unit circle, which is where a slow plant's poles are.
`process_fit` has steps of its own: it runs inside the loop, in bounded slices that resume from a checkpoint.
"""

from collections.abc import Callable

import numpy as np

from estimators.jit import Matrix, Vector

# On a unit diagonal. The least keeps what the data do not determine finite; beyond the most, no step helps.
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-14, 1e-9, 1e3
# Factors on the damping after a step that fails, and after one that succeeds.
TIGHTEN, LOOSEN = 30.0, 0.1


def solve_scaled(product: Matrix, right: Vector, damping: float = LEAST_DAMPING) -> Vector:
    """Normal equations, scaled to a unit diagonal. Zero if they are singular all the same."""
    scale = np.sqrt(np.abs(product.diagonal()))
    scale[scale == 0] = 1.0
    damped = product / scale / scale[:, None] + damping * np.eye(len(scale))
    try:
        return np.asarray(np.linalg.solve(damped, right / scale) / scale)
    except np.linalg.LinAlgError:
        return np.zeros(len(scale))


def minimise(
    errors: Callable[[Vector], Vector | None],
    jacobian: Callable[[Vector], Matrix],
    x: Vector,
    steps: int,
    tolerance: float,
) -> Vector:
    """From `x` to the nearest minimum of the sum of squared errors. `errors` gives None to refuse a point.

    It ends once a step gains less than `tolerance` times one row's share of the sum.
    """
    if (error := errors(x)) is None:
        return x
    damping, loss = FIRST_DAMPING, error @ error
    for _ in range(steps):
        slopes, before = jacobian(x), loss
        curvature, gradient = slopes.T @ slopes, slopes.T @ error
        while loss == before and damping < MOST_DAMPING:
            moved = x - solve_scaled(curvature, gradient, damping)
            there = errors(moved) if np.isfinite(moved).all() else None
            if there is not None and there @ there < loss:
                x, error, loss, damping = moved, there, there @ there, max(LOOSEN * damping, LEAST_DAMPING)
            else:
                damping *= TIGHTEN
        if len(error) * (before - loss) <= tolerance * loss:
            break
    return x
