"""How well a model explains a record that has sensor noise, a wandering load and load steps in it.

What the inputs do not explain is put through a Kalman filter for

    v = B/A load + noise,   load(t) = load(t - 1) + drift * noise-sized step,

which is the prediction-error method and so holds in closed loop. A load step, or a gap in the record, is
a *break*: the filter forgets its state and spends a few samples finding it again. One break explains a
load step. A wrong model stays wrong after it.

In a record, NaN is a missing reading and infinity marks a gap.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.jit import Matrix, Vector, kernel, lean_kernel
from estimators.models.model import Model
from estimators.models.process import discretise

Flags = NDArray[np.bool_]

# The variance, in noise variances, of a state about which nothing is known.
UNKNOWN = 1e8
# Innovations beyond this many deviations, singly or smoothed, come by chance once in 100,000 samples.
BREAK_THRESHOLD = 4.5
# What a break costs, in log-likelihood: the odds against a step at a given sample, and the samples it eats.
BREAK_COST = 12.0
# A step shows only this many samples after it starts, at the least; they are dropped with it.
ONSET = 2
# Errors under this share of the range do not matter, and a noiseless record must not make them seem to.
FINEST_NOISE = 4e-4


@kernel
def subtract_response(a: Vector, b: Vector, delay: int, u: Vector, v: Vector) -> None:
    """Take from `v` the response to `u`, from rest under u[0]."""
    response = np.zeros(len(u) + len(a))
    for t in range(len(u)):
        total = 0.0
        for i in range(min(len(b), t - delay + 1)):
            total += b[i] * (u[t - delay - i] - u[0])
        at = t + len(a)
        for i in range(1, len(a)):
            total -= a[i] * response[at - i]
        response[at] = total
        v[t] -= total


@kernel
def strength(a: Vector, b: Vector, horizon: int) -> float:
    """The furthest a unit step moves the output within `horizon` samples of starting to."""
    step, moved = np.ones(horizon + 2), np.zeros(horizon + 2)
    step[0] = 0.0
    subtract_response(a, b, 0, step, moved)
    furthest = 1e-12
    for value in moved:
        furthest = max(furthest, abs(value))
    return furthest


@lean_kernel
def _propagate(p: Matrix, a: Vector, b: Vector, drift: float) -> None:
    """P <- F P F' + Q in place, for the observer form of B/A with the load as its last state."""
    n = len(a)
    for j in range(n + 1):
        first, load = p[0, j], p[n, j]
        for i in range(n - 1):
            p[i, j] = p[i + 1, j] - a[i] * first + b[i] * load
        p[n - 1, j] = b[n - 1] * load - a[n - 1] * first
    for j in range(n + 1):
        first, load = p[j, 0], p[j, n]
        for i in range(n - 1):
            p[j, i] = p[j, i + 1] - a[i] * first + b[i] * load
        p[j, n - 1] = b[n - 1] * load - a[n - 1] * first
    p[n, n] += drift * drift


@lean_kernel
def _absorb(p: Matrix, gain: Vector) -> float:
    """Put one reading into P and `gain`; return the innovation's variance."""
    variance = 1.0 + max(p[0, 0], 0.0)
    for i in range(len(gain)):
        gain[i] = p[i, 0] / variance
    for i in range(len(gain)):
        for j in range(i + 1):
            p[i, j] = p[j, i] = p[j, i] - gain[i] * gain[j] * variance
    return variance


@kernel
def whiten(  # noqa: C901 - one pass of one filter; calls in the inner loop would double its cost
    v: Vector,
    full_a: Vector,
    full_b: Vector,
    drift: float,
    horizon: int,
    breaks: Flags,
    noise: float,
) -> tuple[float, int]:
    """Replace `v` by its innovations, each scaled to the sensor noise's variance (0 where there is none).

    With `noise` above zero, also mark in `breaks` each upset too large for that deviation, at most one
    a `horizon`. Return the summed log of the innovations' variances, and their count.
    """
    n = max(len(full_a) - 1, len(full_b))
    a, b, x, gain = np.zeros(n), np.zeros(n), np.zeros(n + 1), np.zeros(n + 1)
    scale = strength(full_a, full_b, horizon)
    for i in range(len(full_a) - 1):
        a[i] = full_a[i + 1]
    for i in range(len(full_b)):
        b[i] = full_b[i] / scale
    p = np.zeros((n + 1, n + 1))
    level, variance, shrink, product, log_variance, smoothed = math.nan, 1.0, 1.0, 1.0, 0.0, 0.0
    count, finding, since_break, steady, lost = 0, 0, horizon, False, True
    for t in range(len(v)):
        value, v[t] = v[t], 0.0
        lost = lost or math.isinf(value) or breaks[t]
        if math.isfinite(value):
            if math.isnan(level):
                level = value
            innovation = value - level - x[0]
            if noise > 0 and not lost and finding == 0 and since_break >= horizon:
                standard = innovation / (noise * math.sqrt(variance if steady else 1.0 + max(p[0, 0], 0.0)))
                smoothed = 0.8 * smoothed + 0.6 * standard  # 0.8^2 + 0.6^2 = 1 keeps the deviation at 1
                if max(abs(standard), abs(smoothed)) > BREAK_THRESHOLD:
                    breaks[max(t - ONSET, 0) : t + 1] = True
                    lost, since_break = True, 0
            if lost:
                for i in range(n + 1):
                    for j in range(n + 1):
                        p[i, j] = UNKNOWN if i == j else 0.0
                lost, steady, finding, smoothed = False, False, n + 1, 0.0
            if not steady:
                before, load_gain = variance, gain[n]
                variance = _absorb(p, gain)
                shrink = 1.0 / math.sqrt(variance)
                steady = abs(variance - before) < 1e-5 * variance and abs(gain[n] - load_gain) < 1e-4 * abs(
                    gain[n]
                )
                steady = steady and finding == 0
                if steady:
                    _propagate(p, a, b, drift)
            for i in range(n + 1):
                x[i] += gain[i] * innovation
            if finding > 0:
                finding -= 1
            else:
                v[t], count, product = innovation * shrink, count + 1, product * variance
                if product > 1e100:
                    log_variance, product = log_variance + math.log(product), 1.0
        else:
            steady = False
        first = x[0]
        for i in range(n - 1):
            x[i] = x[i + 1] - a[i] * first + b[i] * x[n]
        x[n - 1] = b[n - 1] * x[n] - a[n - 1] * first
        if not steady and not lost:
            _propagate(p, a, b, drift)
        since_break += 1
    return log_variance + math.log(product), count


@kernel
def process_innovations(
    processes: Matrix,
    loaded: int,
    drift: float,
    y: Vector,
    u: Matrix,
    horizon: int,
    breaks: Flags,
    noise: float,
    v: Vector,
) -> tuple[float, int]:
    """`whiten` into `v` what the rows of `processes`, driven by the rows of `u`, leave of `y`."""
    a, b = np.empty(4), np.empty(3)
    for t in range(len(y)):
        v[t] = y[t]
    for j in range(len(processes)):
        subtract_response(a, b, discretise(processes[j], a, b), u[j], v)
    shape = processes[loaded].copy()
    shape[0] = 1.0
    discretise(shape, a, b)
    return whiten(v, a, b, drift, horizon, breaks, noise)


class Record(NamedTuple):
    """One output and its inputs (a row each). y(t) was measured before u(t) was applied."""

    y: Vector
    u: Matrix
    horizon: int
    """The time scale, in samples, on which the model has to be right."""


class Surprise(NamedTuple):
    cost: float
    """Minus the log-likelihood, breaks included."""
    excess: float
    """The innovations' variance over the noise's: near 1 for a right model."""
    breaks: int


def surprise(
    channels: tuple[Model, ...], path: Model, drift: float, noise: float, record: Record, start: int = 0
) -> Surprise:
    """How unlikely the record is from `start` on, if loads act through `path`."""
    v = record.y.copy()
    for channel, u in zip(channels, record.u, strict=True):
        subtract_response(channel.a, channel.b, channel.delay, u, v)
    b = path.b if np.count_nonzero(path.b) else np.ones(1)
    breaks = np.zeros(len(v), dtype=np.bool_)
    whiten(v.copy(), path.a, b, drift, record.horizon, breaks, noise)
    earlier = whiten(v[:start].copy(), path.a, b, drift, record.horizon, breaks, 0.0)
    log_variance, count = whiten(v, path.a, b, drift, record.horizon, breaks, 0.0)
    energy, found = float(v[start:] @ v[start:]) / noise**2, count_breaks(breaks[start:])
    cost = (energy + log_variance - earlier[0]) / 2 + BREAK_COST * found
    return Surprise(cost if math.isfinite(cost) else math.inf, energy / max(count - earlier[1], 1), found)


@lean_kernel
def count_breaks(breaks: Flags) -> int:
    count = 0
    for t in range(len(breaks)):
        count += breaks[t] and (t == 0 or not breaks[t - 1])
    return count
