"""How well a model explains a record that has sensor noise, a wandering load and load steps in it.

What the inputs do not explain is put through the load filter. That is the prediction-error method, and so
holds in closed loop. In a record, NaN is a missing reading and infinity marks a gap.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.jit import Array, Matrix, Vector, kernel, lean_kernel
from estimators.lanes import LANES, Number, first_lane, get, larger, log, put, sqrt
from estimators.linear import dot
from estimators.models.model import Model
from estimators.models.process import discretise, strength, subtract_response, three
from estimators.recursive.load_filter import (
    BREAK_THRESHOLD,
    ONSET,
    ORDER,
    Path,
    absorb,
    advance,
    corrected,
    propagate,
    smooth,
    unknown,
)

Flags = NDArray[np.bool_]

# What a break costs, in log-likelihood: the odds against a step at a given sample, and the samples it eats.
BREAK_COST = 12.0
# Response times. When models are compared, a load may end this soon after it began. Else a model that mimics
# a recurring pulse would win.
PULSE = 0.3
# The filter has settled once a sample changes its variance and its load's gain by less than these shares.
SETTLED_VARIANCE, SETTLED_GAIN = 1e-5, 1e-4


@lean_kernel
def _is_near(before: Number, now: Number, share: float) -> bool:
    return abs(first_lane(now) - first_lane(before)) < share * abs(first_lane(now))


@lean_kernel
def _innovations(
    v: Array,
    path: Path,
    order: int,
    drift: Number,
    response_time: int,
    breaks: Flags,
    noise: float,
    spacing: float,
) -> tuple[Number, int]:
    """`whiten`, for a path of unit strength. It works on lanes too, where the first decides for all."""
    zero = 0.0 * drift
    x, gain, p = (zero, zero, zero, zero), (zero, zero, zero, zero), unknown(order, zero)
    variance = shrink = product = zero + 1.0
    level, log_variance, smoothed = zero, zero, 0.0
    count, finding, since_break, begun, steady, lost = 0, 0, response_time, False, False, True
    for t in range(len(v)):
        value = get(v, t)
        put(v, t, zero)
        # After a long silence, rounding can leave a negative variance. The filter would then diverge.
        lost = lost or math.isinf(first_lane(value)) or breaks[t] or first_lane(p[0][0]) < -0.5
        if math.isfinite(first_lane(value)):
            if not begun:
                level, begun = value, True
            innovation = value - level - x[0]
            if noise > 0 and not lost and finding == 0 and since_break >= spacing * response_time:
                expected = variance if steady else 1.0 + larger(p[0][0], 0.0)
                standard = first_lane(innovation) / (noise * math.sqrt(first_lane(expected)))
                smoothed = smooth(smoothed, standard)
                if max(abs(standard), abs(smoothed)) > BREAK_THRESHOLD:
                    for k in range(max(t - ONSET, 0), t + 1):
                        breaks[k] = True
                    lost, since_break = True, 0
            if lost:
                p, lost, steady, finding, smoothed = unknown(order, zero), False, False, order + 1, 0.0
            if not steady:
                variance_before, gain_before = variance, gain[ORDER]
                p, gain, variance = absorb(p)
                p, shrink = propagate(p, path, drift), sqrt(1.0 / variance)
                steady = (
                    _is_near(variance_before, variance, SETTLED_VARIANCE)
                    and _is_near(gain_before, gain[ORDER], SETTLED_GAIN)
                    and finding == 0
                )
            x = corrected(x, gain, innovation)
            if finding > 0:
                finding -= 1
            else:
                put(v, t, innovation * shrink)
                count, product = count + 1, product * variance
                if first_lane(product) > 1e100:
                    log_variance, product = log_variance + log(product), zero + 1.0
        else:
            steady = False
            if not lost:
                p = propagate(p, path, drift)
        x, since_break = advance(x, path), since_break + 1
    return log_variance + log(product), count


@kernel
def _path(a: Array, b: Array, response_time: int) -> Path:
    """B/A at unit strength."""
    scale, (b0, b1, b2) = strength(a, b, response_time), three(b, 0)
    return three(a, 1), (b0 / scale, b1 / scale, b2 / scale)


@kernel
def whiten(
    v: Vector,
    a: Vector,
    b: Vector,
    drift: float,
    response_time: int,
    breaks: Flags,
    noise: float,
    spacing: float,
) -> tuple[float, int]:
    """Replace `v` by its innovations, each scaled to the sensor noise's variance (0 where there is none).

    With `noise` above zero, also mark in `breaks` each upset too large for that deviation, at most one
    in `spacing` response times. Return the summed log of the innovations' variances, and their count.
    """
    order, path = max(len(a) - 1, len(b)), _path(a, b, response_time)
    if order > ORDER:
        raise ValueError("a load's path is of third order at most")
    return _innovations(v, path, order, drift, response_time, breaks, noise, spacing)


@kernel
def _load_path(process: Vector, a: Vector, b: Vector) -> None:
    """Fill `a` and `b` with the process at a gain of 1."""
    shape = process.copy()
    shape[0] = 1.0
    discretise(shape, a, b)


@kernel
def process_innovations(
    processes: Matrix,
    loaded: int,
    drift: float,
    y: Vector,
    u: Matrix,
    response_time: int,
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
    _load_path(processes[loaded], a, b)
    return whiten(v, a, b, drift, response_time, breaks, noise, 1.0)


@kernel
def _discretised(variants: Matrix, a: Matrix, b: Matrix) -> int:
    """`discretise` each row into a lane. They share the least whole delay, so `b` is a sample longer."""
    own_a, own_b = np.empty(4), np.empty(3)
    least = discretise(variants[0], own_a, own_b)
    for lane in range(LANES):
        later = min(max(discretise(variants[lane], own_a, own_b) - least, 0), 1)
        b[0, lane] = b[3, lane] = 0.0
        for i in range(3):
            a[i, lane], b[later + i, lane] = own_a[i], own_b[i]
        a[3, lane] = own_a[3]
    return least


@kernel
def variant_innovations(
    processes: Array, loaded: int, drifts: Matrix, y: Vector, u: Matrix, response_time: int, breaks: Flags
) -> tuple[Matrix, Matrix, int]:
    """`process_innovations` of `LANES` variants at once: the innovations, the log variances and the count.

    `processes` has each channel's variants, whose delays are at most a sample longer than the first one's.
    """
    a, b, v = np.empty((4, LANES)), np.empty((4, LANES)), np.empty((len(y), LANES))
    zero, log_variances = 0.0 * get(drifts, 0), np.empty((1, LANES))
    for t in range(len(y)):
        put(v, t, zero + y[t])
    for j in range(len(processes)):
        subtract_response(a, b, _discretised(processes[j], a, b), u[j], v)
    own_a, own_b = np.empty(4), np.empty(3)
    for lane in range(LANES):
        _load_path(processes[loaded, lane], own_a, own_b)
        for i in range(ORDER):
            a[i + 1, lane], b[i, lane] = own_a[i + 1], own_b[i]
    path = _path(a, b[:ORDER], response_time)
    log_variance, count = _innovations(v, path, ORDER, get(drifts, 0), response_time, breaks, 0.0, 1.0)
    put(log_variances, 0, log_variance)
    return v, log_variances, count


class Record(NamedTuple):
    """One output and its inputs (a row each). y(t) was measured before u(t) was applied."""

    y: Vector
    u: Matrix
    response_time: int
    """The time scale, in samples, on which the model has to be right."""


class Score(NamedTuple):
    cost: float
    """Minus the log-likelihood, breaks included."""
    excess: float
    """The innovations' variance over the noise's: near 1 for a right model."""
    breaks: int


@lean_kernel
def count_breaks(breaks: Flags) -> int:
    count = 0
    for t in range(len(breaks)):
        count += breaks[t] and (t == 0 or not breaks[t - 1])
    return count


@kernel
def _score(
    v: Vector, a: Vector, b: Vector, drift: float, noise: float, response_time: int, start: int
) -> tuple[float, float, int]:
    breaks, white = np.zeros(len(v), dtype=np.bool_), v.copy()
    log_variance, count = whiten(white, a, b, drift, response_time, breaks, noise, PULSE)
    earlier = whiten(v[:start].copy(), a, b, drift, response_time, breaks, 0.0, PULSE)
    # A break is marked only after its first samples have gone through the filter.
    if count_breaks(breaks):
        white = v
        log_variance, count = whiten(white, a, b, drift, response_time, breaks, 0.0, PULSE)
    energy, found = dot(white[start:], white[start:]) / noise**2, count_breaks(breaks[start:])
    cost = (energy + log_variance - earlier[0]) / 2 + BREAK_COST * found
    return cost if math.isfinite(cost) else math.inf, energy / max(count - earlier[1], 1), found


def score(
    channels: tuple[Model, ...], path: Model, drift: float, noise: float, record: Record, start: int = 0
) -> Score:
    """How unlikely the record is from `start` on, if loads act through `path`."""
    v = record.y.copy()
    for channel, u in zip(channels, record.u, strict=True):
        subtract_response(channel.a, channel.b, channel.delay, u, v)
    b = path.b if any(path.b.tolist()) else np.ones(1)
    return Score(*_score(v, path.a, b, drift, noise, record.response_time, start))
