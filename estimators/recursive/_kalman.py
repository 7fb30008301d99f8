"""Kalman filtering and smoothing of parameters that walk, for observation noise of variance 1.

The state is the n parameters, then their n slopes if any walk has one. `walks` has a column for each
parameter. The transition is never formed, so a step costs the square of the state's size.
"""

import numpy as np

from estimators.jit import Array, Matrix, Vector, lean_kernel

ALPHA, BETA, GAMMA, LEVEL_NOISE, SLOPE_NOISE = range(5)


@lean_kernel
def _mix_pairs(matrix: Matrix, keep: Vector, up: Vector, down: Vector, keep_slope: Vector) -> None:
    """matrix <- T matrix T', for T = [[keep, up], [down, keep_slope]] of diagonal blocks."""
    n = len(keep)
    for i in range(n):
        if len(matrix) == n:
            for j in range(n):
                matrix[i, j] *= keep[i] * keep[j]
            continue
        for j in range(i + 1):
            p, q, r, s = matrix[i, j], matrix[i, n + j], matrix[n + i, j], matrix[n + i, n + j]
            p, r = keep[i] * p + up[i] * r, down[i] * p + keep_slope[i] * r
            q, s = keep[i] * q + up[i] * s, down[i] * q + keep_slope[i] * s
            matrix[i, j] = matrix[j, i] = keep[j] * p + up[j] * q
            matrix[i, n + j] = matrix[n + j, i] = down[j] * p + keep_slope[j] * q
            matrix[n + i, j] = matrix[j, n + i] = keep[j] * r + up[j] * s
            matrix[n + i, n + j] = matrix[n + j, n + i] = down[j] * r + keep_slope[j] * s


@lean_kernel
def walk(mean: Vector, covariance: Matrix, walks: Matrix) -> None:
    """One step of time. The last row of `walks` is zero."""
    n = walks.shape[1]
    _mix_pairs(covariance, walks[ALPHA], walks[BETA], walks[-1], walks[GAMMA])
    for i in range(n):
        mean[i] *= walks[ALPHA, i]
        covariance[i, i] += walks[LEVEL_NOISE, i]
        if len(mean) > n:
            mean[i] += walks[BETA, i] * mean[n + i]
            mean[n + i] *= walks[GAMMA, i]
            covariance[n + i, n + i] += walks[SLOPE_NOISE, i]


@lean_kernel
def spread(covariance: Matrix, regressor: Vector, gain: Vector) -> float:
    """Set gain = P z for a regressor on the first states; return z' P z."""
    for j in range(len(gain)):
        gain[j] = 0.0
    for i in range(len(regressor)):
        for j in range(len(gain)):
            gain[j] += covariance[i, j] * regressor[i]
    leverage = 0.0
    for i in range(len(regressor)):
        leverage += regressor[i] * gain[i]
    return leverage


@lean_kernel
def correct(mean: Vector, covariance: Matrix, gain: Vector, error: float, variance: float) -> None:
    inverse = 1 / variance
    for i in range(len(mean)):
        mean[i] += gain[i] * error * inverse
        for j in range(len(mean)):
            # In this order the product is the same for (i, j) and (j, i), which keeps P symmetric.
            covariance[i, j] -= gain[i] * gain[j] * inverse


@lean_kernel
def contain(covariance: Matrix, ceiling: float, broken: bool) -> None:
    """Scale any variance back to `ceiling`; if rounding has `broken` definiteness, drop the correlations."""
    for i in range(len(covariance)):
        if broken or covariance[i, i] > ceiling:
            variance = min(abs(covariance[i, i]), ceiling)
            scale = 0.0 if broken else np.sqrt(variance / covariance[i, i])
            for j in range(len(covariance)):
                covariance[i, j] *= scale
                covariance[j, i] = covariance[i, j]
            covariance[i, i] = variance


@lean_kernel
def forward(
    y: Vector,
    regressors: Matrix,
    walks: Matrix,
    mean: Vector,
    covariance: Matrix,
    errors: Matrix,
    gains: Matrix,
    means: Matrix,
    rows: Array,
) -> None:
    """Filter a record, where NaN is a missing y. `errors` gets each error and its variance.

    `gains`, `means` and `rows` (the parameters' rows of P) get each
    step's values before its correction, unless they have room for only one.
    """
    n = walks.shape[1]
    for t in range(len(y)):
        slot = min(t, len(gains) - 1)
        error = y[t]
        for i in range(n):
            error -= regressors[t, i] * mean[i]
        if len(gains) == len(y):
            for i in range(n):
                means[t, i] = mean[i]
                for j in range(len(mean)):
                    rows[t, i, j] = covariance[i, j]
        variance = 1 + spread(covariance, regressors[t], gains[slot])
        errors[t, 0], errors[t, 1] = error, variance
        if not np.isnan(error):
            correct(mean, covariance, gains[slot], error, variance)
        walk(mean, covariance, walks)


@lean_kernel
def backward(
    regressors: Matrix,
    walks: Matrix,
    errors: Matrix,
    gains: Matrix,
    rows: Array,
    work: Matrix,
    means: Matrix,
    variances: Matrix,
) -> None:
    """Smooth `means` in place, by the recursion of de Jong, which inverts nothing.

    `work` starts at zero. It holds r, the weighted errors to come; a spare row; then N, the variance of r.
    """
    n, size = walks.shape[1], gains.shape[1]
    pull, spare, information = work[0], work[1], work[2:]
    for t in range(len(errors) - 1, -1, -1):
        if not np.isnan(errors[t, 0]):
            _take_in(regressors[t], gains[t], errors[t, 0], errors[t, 1], pull, information, spare)
        for i in range(n):
            variances[t, i] = rows[t, i, i] - spread(information, rows[t, i], spare)
            for j in range(size):
                means[t, i] += rows[t, i, j] * pull[j]
        _mix_pairs(information, walks[ALPHA], walks[-1], walks[BETA], walks[GAMMA])
        for i in range(n):
            if size > n:
                pull[n + i] = walks[BETA, i] * pull[i] + walks[GAMMA, i] * pull[n + i]
            pull[i] *= walks[ALPHA, i]


@lean_kernel
def _take_in(
    z: Vector, gain: Vector, error: float, variance: float, pull: Vector, information: Matrix, spare: Vector
) -> None:
    """r <- z e / s + L' r and N <- z z' / s + L' N L, for L = I - gain z' / s."""
    inverse = 1 / variance
    curvature = (spread(information, gain, spare) + variance) * inverse * inverse
    for j in range(len(pull)):
        error -= gain[j] * pull[j]
    for i in range(len(z)):
        pull[i] += z[i] * error * inverse
        spare[i] -= 0.5 * curvature * variance * z[i]
    for i in range(len(z)):
        for j in range(len(pull)):
            change = z[i] * spare[j] * inverse
            information[i, j] -= change
            information[j, i] -= change
