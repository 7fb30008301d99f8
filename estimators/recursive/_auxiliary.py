"""The auxiliary model and prefilters of recursive instrumental variables.

The auxiliary model is a smoothed, stable copy of the estimate. Its output holds no noise, so its lags stand
in for those of y in the instruments. The estimators are of the symmetric form: the instruments set the gain
and the regressor sets the error. `pair` has two rows, the regressor with y appended and the part of it that
the auxiliary model does not explain; the instruments are their difference.
"""

import numpy as np

from estimators.jit import Array, Indices, Matrix, Vector, lean_kernel
from estimators.models.polynomials import from_roots, is_stable
from estimators.recursive._history import FILLED, FIRST_OUTPUT, NOW, ONES, STILL, fill, gather

# Rows of `pair`. `progress` holds the mean leverage of each, then the samples since the input first moved.
REGRESSOR, UNEXPLAINED, MOVED = range(3)
# Rows of `filters`, each a polynomial after its leading 1, padded to one length.
A, C, D, NONE, TRIAL = range(5)

# Samples for each parameter, from the input's first move, before the estimate is fit to make instruments.
WARM_UP = 10
# The poles of the first prefilter. Without one, least squares on a noisy plant finds a negative pole, and
# the instruments made from it keep it there.
FIRST_POLE = 0.7
# The share of the way to the estimate that the auxiliary model moves each sample. The lag keeps the
# instruments free of the latest noise.
FOLLOW = 0.05
# The symmetric form diverges if the instruments stray far from the regressor. When the unexplained part has
# this share of the leverage, over this many samples, it is all put back, which is prefiltered least squares.
DISTRUST_SHARE, DISTRUST_MEMORY = 0.8, 50.0


def new_state(size: int, na: int, longest: int) -> dict[str, Array]:
    """For `size` parameters and prefilters of degree up to `longest`."""
    auxiliary, filters = np.zeros(size), np.zeros((TRIAL + 1, longest))
    filters[A, :na] = from_roots([FIRST_POLE] * na)[1:]
    auxiliary[:na] = -filters[A, :na]
    states = np.zeros((4, size + 1, longest + 1))
    return {
        "auxiliary": auxiliary,
        "filters": filters,
        "states": states,
        "progress": np.array([1.0, 1.0, 0.0]),
    }


@lean_kernel
def follow(
    past: Matrix, progress: Vector, auxiliary: Vector, filters: Matrix, estimate: Vector, sign: float, na: int
) -> None:
    """After the warm-up, move the auxiliary model and its prefilter towards sign * estimate, if stable."""
    if progress[MOVED] > 0 or past[ONES, STILL] < past[ONES, FILLED]:
        progress[MOVED] += 1
    if progress[MOVED] < WARM_UP * len(auxiliary):
        progress[UNEXPLAINED] = progress[REGRESSOR]
        return
    fill(filters[TRIAL], 0.0)
    for i in range(na):
        filters[TRIAL, i] = -(auxiliary[i] + FOLLOW * (sign * estimate[i] - auxiliary[i]))
    if is_stable(filters[TRIAL]):
        for i in range(len(auxiliary)):
            auxiliary[i] += FOLLOW * (sign * estimate[i] - auxiliary[i])
        for i in range(na):
            filters[A, i] = -auxiliary[i]


@lean_kernel
def _prefilter(row: Vector, states: Matrix, numerator: Vector, denominator: Vector) -> None:
    """Filter every entry in place."""
    for i in range(len(row)):
        raw = row[i]
        row[i] += states[i, 0]
        for k in range(len(numerator)):
            states[i, k] = states[i, k + 1] + numerator[k] * raw - denominator[k] * row[i]


@lean_kernel
def restart(past: Matrix, signal: int, states: Array) -> None:
    """Make the auxiliary output, row `signal`, equal to y, and put the prefilters at rest."""
    past[signal, NOW] = past[FIRST_OUTPUT, NOW]
    for stage in range(len(states)):
        for i in range(states.shape[1]):
            fill(states[stage, i], 0.0)


@lean_kernel
def instrument(
    past: Matrix, taps: Indices, auxiliary: Vector, filters: Matrix, states: Array, pair: Matrix
) -> float:
    """Fill `pair`, prefiltered by D / (C A); return the auxiliary model's output.

    Filtering whole rows, not signals, keeps the model's equation exact while the filter changes.
    """
    gather(past, taps[0], pair[REGRESSOR])
    gather(past, taps[1], pair[UNEXPLAINED])
    output = 0.0
    for i in range(len(auxiliary)):
        output += auxiliary[i] * pair[UNEXPLAINED, i]
    for i in range(pair.shape[1]):
        pair[UNEXPLAINED, i] = pair[REGRESSOR, i] - pair[UNEXPLAINED, i]
    for row in range(2):
        _prefilter(pair[row], states[2 * row], filters[NONE], filters[A])
        _prefilter(pair[row], states[2 * row + 1], filters[D], filters[C])
    return output


@lean_kernel
def blend(pair: Matrix, progress: Vector, whole: float, unexplained: float, instruments: Vector) -> None:
    """Write the instruments, given the leverages of the two rows of `pair`, whose means it updates."""
    trust = 1 - min(progress[UNEXPLAINED] / (DISTRUST_SHARE * progress[REGRESSOR]), 1.0) ** 4
    if not trust > 0:
        trust = 0.0
    for i in range(len(instruments)):
        instruments[i] = pair[REGRESSOR, i] - trust * pair[UNEXPLAINED, i]
    if whole + unexplained < np.inf:
        progress[REGRESSOR] += (whole / (1 + whole) - progress[REGRESSOR]) / DISTRUST_MEMORY
        progress[UNEXPLAINED] += (unexplained / (1 + whole) - progress[UNEXPLAINED]) / DISTRUST_MEMORY
