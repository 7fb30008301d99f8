"""How well a model explains a record that has sensor noise, a wandering load and load steps in it.

What the inputs do not explain is put through the load filter. That is the prediction-error method, and so
holds in closed loop. In a record, NaN is a missing reading and infinity marks a gap.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.jit import Matrix, Vector, kernel, lean_kernel
from estimators.linear import dot
from estimators.models.model import Model
from estimators.models.process import discretise, strength, subtract_response
from estimators.recursive.load_filter import (
    BREAK_THRESHOLD,
    ONSET,
    ORDER,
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
def _three(values: Vector, first: int, scale: float) -> tuple[float, float, float]:
    return (
        values[first] / scale if first < len(values) else 0.0,
        values[first + 1] / scale if first + 1 < len(values) else 0.0,
        values[first + 2] / scale if first + 2 < len(values) else 0.0,
    )


@kernel
def whiten(  # noqa: C901 - one pass of one filter; calls in the inner loop would double its cost
    v: Vector,
    full_a: Vector,
    full_b: Vector,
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
    order = max(len(full_a) - 1, len(full_b))
    if order > ORDER:
        raise ValueError("a load's path is of third order at most")
    path = _three(full_a, 1, 1.0), _three(full_b, 0, strength(full_a, full_b, response_time))
    x, gain, p = (0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0), unknown(order)
    level, variance, shrink, product, log_variance, smoothed = math.nan, 1.0, 1.0, 1.0, 0.0, 0.0
    count, finding, since_break, steady, lost = 0, 0, response_time, False, True
    for t in range(len(v)):
        value, v[t] = v[t], 0.0
        lost = lost or math.isinf(value) or breaks[t]
        if math.isfinite(value):
            if math.isnan(level):
                level = value
            innovation = value - level - x[0]
            if noise > 0 and not lost and finding == 0 and since_break >= spacing * response_time:
                standard = innovation / (noise * math.sqrt(variance if steady else 1.0 + max(p[0][0], 0.0)))
                smoothed = smooth(smoothed, standard)
                if max(abs(standard), abs(smoothed)) > BREAK_THRESHOLD:
                    for k in range(max(t - ONSET, 0), t + 1):
                        breaks[k] = True
                    lost, since_break = True, 0
            if lost:
                p, lost, steady, finding, smoothed = unknown(order), False, False, order + 1, 0.0
            if not steady:
                before, load_gain = variance, gain[ORDER]
                p, gain, variance = absorb(p)
                p, shrink = propagate(p, path, drift), math.sqrt(1 / variance)
                steady = (
                    abs(variance - before) < SETTLED_VARIANCE * variance
                    and abs(gain[ORDER] - load_gain) < SETTLED_GAIN * abs(gain[ORDER])
                    and finding == 0
                )
            x = corrected(x, gain, innovation)
            if finding > 0:
                finding -= 1
            else:
                v[t], count, product = innovation * shrink, count + 1, product * variance
                if product > 1e100:
                    log_variance, product = log_variance + math.log(product), 1.0
        else:
            steady = False
            if not lost:
                p = propagate(p, path, drift)
        x, since_break = advance(x, path), since_break + 1
    return log_variance + math.log(product), count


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
    shape = processes[loaded].copy()
    shape[0] = 1.0
    discretise(shape, a, b)
    return whiten(v, a, b, drift, response_time, breaks, noise, 1.0)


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
