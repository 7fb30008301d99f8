"""Dynamic ARX and dynamic transfer functions on a whole record (Young)."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from estimators.batch.box_jenkins import riv
from estimators.checks import columns, finite, same_length
from estimators.jit import Matrix, Vector, lean_kernel
from estimators.models.polynomials import monic, reflected
from estimators.recursive.equation import Equation
from estimators.recursive.time_variable import Ratios, Regression, Trajectory
from estimators.recursive.walk import Walks

# Passes of instruments and smoothing. Each uses the last one's parameters, and few are needed.
PASSES = 4


@lean_kernel
def _simulate(instruments: Matrix, parameters: Matrix, na: int) -> None:
    """Replace the lags of y after the first row with those of the model's own output."""
    for t in range(len(instruments) - 1):
        output = 0.0
        for i in range(instruments.shape[1]):
            output += parameters[t, i] * instruments[t, i]
        for i in range(na):
            instruments[t + 1, i] = instruments[t, i - 1] if i else output


@lean_kernel
def _prefilter(rows: Matrix, parameters: Matrix, na: int) -> None:
    """Pass every column through the time-variable 1 / A, in place."""
    for t in range(len(rows)):
        for k in range(min(na, t)):
            for i in range(rows.shape[1]):
                rows[t, i] += parameters[t, k] * rows[t - 1 - k, i]


def _rows(
    y: ArrayLike, u: ArrayLike | None, na: int, nb: ArrayLike, delay: ArrayLike, offset: bool
) -> Matrix:
    """Regressors with y appended, from the first full one. An offset centres signals on their means."""
    output = finite("y", columns("y", y, 1))
    inputs = output[:, :0] if u is None else finite("u", columns("u", u))
    same_length(output, inputs)
    taps = Equation(na, nb, delay, inputs.shape[1], offset).taps()
    lags = taps[:, 1] - taps[-1, 1]
    if len(output) <= lags.max() + len(taps):
        raise ValueError(f"this model needs more than {lags.max() + len(taps)} samples, not {len(output)}")
    signals = np.hstack((output, inputs))
    signals = np.hstack((np.ones_like(output), signals - offset * signals.mean(axis=0)))
    rows: Matrix = signals[np.arange(lags.max(), len(signals))[:, None] - lags, taps[:, 0]]
    return np.ascontiguousarray(rows)


def _padded(trajectory: Trajectory, samples: int) -> Trajectory:
    """With NaN for the first samples, so that rows line up with the record."""
    missing = samples - len(trajectory.errors)

    def pad(values: Vector) -> Vector:
        return np.concatenate((np.full((missing, *values.shape[1:]), np.nan), values))

    return replace(
        trajectory,
        parameters=pad(trajectory.parameters),
        standard_errors=pad(trajectory.standard_errors),
        errors=pad(trajectory.errors),
        error_variances=pad(trajectory.error_variances),
    )


def smooth_darx(
    y: ArrayLike,
    u: ArrayLike | None = None,
    na: int = 2,
    nb: ArrayLike = 2,
    delay: ArrayLike = 1,
    *,
    nvr: Ratios = None,
    walk: Walks = "random",
    offset: bool = True,
) -> Trajectory:
    """The smoothed parameters of `Darx`, with `nvr` and `walk` as in `kalman_filter`."""
    rows = _rows(y, u, na, nb, delay, offset)
    return _padded(
        Regression(rows[:, -1], rows[:, :-1], walk, None).estimate(nvr, smooth=True), np.shape(y)[0]
    )


def smooth_dtf(
    y: ArrayLike,
    u: ArrayLike,
    na: int = 2,
    nb: ArrayLike = 2,
    delay: ArrayLike = 1,
    *,
    nvr: Ratios = None,
    walk: Walks = "random",
    offset: bool = True,
) -> Trajectory:
    """The smoothed parameters of `Dtf`, which noise on the output does not bias. For stable plants."""
    rows = _rows(y, u, na, nb, delay, offset)
    # The first instruments come from a constant model: the least-squares B under the refined A.
    first = riv(y, u, na, nb, delay, offset=offset).parameters[:na]
    rest = np.linalg.lstsq(rows[:, na:-1], rows[:, -1] + rows[:, :na] @ first)[0]
    parameters = np.tile(np.concatenate((-first, rest)), (len(rows), 1))
    for _ in range(PASSES):
        instruments = rows[:, :-1].copy()
        _simulate(instruments, parameters, na)
        error = rows[:, -1] - (instruments * parameters).sum(axis=1)
        _prefilter(instruments, parameters, na)
        # Least squares on this target settles where the instruments and the error are uncorrelated.
        target = error + (instruments * parameters).sum(axis=1)
        trajectory = Regression(target, instruments, walk, None).estimate(nvr, smooth=True)
        parameters = trajectory.parameters.copy()
        for row in parameters:
            row[:na] = -reflected(monic(-row[:na]))[0][1:]
    return _padded(trajectory, np.shape(y)[0])
