"""The cost of a process fit, and one Levenberg-Marquardt step down it."""

import math

import numpy as np

from estimators.batch.process_coordinates import (
    WIDTH,
    bounded,
    confine,
    drift_at,
    processes_at,
)
from estimators.batch.process_likelihood import (
    BREAK_COST,
    Flags,
    count_breaks,
    process_innovations,
    variant_innovations,
)
from estimators.jit import Indices, Matrix, Vector, kernel
from estimators.lanes import LANES
from estimators.linear import dot, invert_definite, times
from estimators.recursive.load_filter import FINEST_NOISE

# The step of a coordinate by which its derivative is taken.
NUDGE = 1e-3

Data = tuple[Vector, Matrix, int, Flags]
"""A `Record`, and its breaks."""
Prior = tuple[Vector, Matrix, float]
"""Its centre and precision, and the unit of noise."""


@kernel
def evaluate(x: Vector, prior: Prior, loaded: int, data: Data, noise: float) -> tuple[float, float]:
    """Minus the log posterior, breaks included; and the noise that the innovations imply."""
    (centre, precision, unit), (y, u, response_time, breaks) = prior, data
    v, away = np.empty(len(y)), 0.0
    log_variance, count = process_innovations(
        processes_at(x, response_time),
        loaded,
        drift_at(x, response_time),
        y,
        u,
        response_time,
        breaks,
        noise,
        v,
    )
    for i in range(len(x)):
        for j in range(len(x)):
            away += (x[i] - centre[i]) * precision[i, j] * (x[j] - centre[j])
    count = max(count, 1)
    variance = dot(v, v) / count + FINEST_NOISE**2
    cost = (count * math.log(variance / unit**2) + log_variance + away) / 2
    cost += BREAK_COST * count_breaks(breaks)
    return (cost, math.sqrt(variance)) if math.isfinite(cost) else (math.inf, unit)


@kernel
def _differences(x: Vector, nudged: Indices, loaded: int, data: Data, residuals: Vector, rows: Matrix) -> int:
    """Fill the `residuals` at `x`, and the `rows` of their derivatives by the `nudged` coordinates.

    The last residual stands for the finest noise that matters. Returns the count of the others.
    """
    y, u, response_time, breaks = data
    processes, drifts = np.empty((len(u), LANES, WIDTH)), np.empty((1, LANES))
    for lane in range(LANES):
        moved = x.copy()
        if 0 < lane <= len(nudged):
            moved[nudged[lane - 1]] += NUDGE
        own, drifts[0, lane] = processes_at(moved, response_time), drift_at(moved, response_time)
        for j in range(len(u)):
            for i in range(WIDTH):
                processes[j, lane, i] = own[j, i]
    v, log_variances, count = variant_innovations(processes, loaded, drifts, y, u, response_time, breaks)
    count = max(count, 1)
    for lane in range(len(nudged) + 1):
        # With this factor on the innovations, least squares is maximum likelihood.
        scale = math.exp(log_variances[0, lane] / (2 * count))
        row = rows[nudged[lane - 1]] if lane else residuals
        for t in range(len(y)):
            row[t] = v[t, lane] * scale
        row[-1] = math.sqrt(count) * FINEST_NOISE * scale
        for t in range(len(row) if lane else 0):
            row[t] = (row[t] - residuals[t]) * (1 / NUDGE)
    return count


@kernel
def _linearise(x: Vector, free: Flags, loaded: int, data: Data) -> tuple[Matrix, Vector]:
    """The data's information matrix, and the gradient of minus their log-likelihood."""
    at, rows = np.empty(len(data[0]) + 1), np.zeros((len(x), len(data[0]) + 1))
    nudged, waiting, count = np.empty(LANES - 1, dtype=np.int64), 0, 1
    for i in range(len(x)):
        nudged[waiting], waiting = i, waiting + free[i]
        if waiting == len(nudged) or i == len(x) - 1:
            count, waiting = _differences(x, nudged[:waiting], loaded, data, at, rows), 0
    weight = count / dot(at, at)
    information, gradient = np.empty((len(x), len(x))), np.empty(len(x))
    for i in range(len(x)):
        gradient[i] = dot(rows[i], at) * weight
        for j in range(i + 1):
            information[i, j] = information[j, i] = dot(rows[i], rows[j]) * weight
    return information, gradient


@kernel
def _step(x: Vector, free: Flags, information: Matrix, gradient: Vector, damping: float) -> Vector:
    """A damped Gauss-Newton step. A coordinate that is pressed against a bound stays there."""
    size, curvature, downhill = len(x), information.copy(), np.zeros(len(x))
    for i in range(size):
        if free[i] and bounded(x[i] - 1e-9 * np.sign(gradient[i]), i, size) != x[i]:
            curvature[i, i] *= 1 + damping
            downhill[i] = -gradient[i]
        else:
            for j in range(size):
                curvature[i, j] = curvature[j, i] = i == j
    invert_definite(curvature)
    moved = times(curvature, downhill)
    for i in range(size):
        moved[i] += x[i]
    confine(moved)
    return moved


@kernel
def descend(
    x: Vector, free: Flags, prior: Prior, loaded: int, data: Data, cost: float, damping: float
) -> tuple[Matrix, Vector, float, float, float]:
    """One Levenberg-Marquardt step from `x`, where the cost is `cost`.

    Returns the information at `x`, empty if it is not finite; the new x, cost and noise; and the damping.
    """
    (information, gradient), (centre, precision, _) = _linearise(x, free, loaded, data), prior
    for i in range(len(x)):
        for j in range(len(x)):
            if not math.isfinite(information[i, j]):
                return np.empty((0, 0)), x, cost, math.nan, damping
            information[i, j] += precision[i, j]
            gradient[i] += precision[i, j] * (x[j] - centre[j])
    for _ in range(5):
        moved = _step(x, free, information, gradient, damping)
        new_cost, noise = evaluate(moved, prior, loaded, data, 0.0)
        if new_cost < cost:
            return information, moved, new_cost, noise, max(damping / 10, 1e-9)
        damping = max(10 * damping, 1e-3)
    return information, x, cost, math.nan, damping
