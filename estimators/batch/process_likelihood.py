"""How well a model explains a record that has sensor noise, a wandering load and load steps in it.

What the inputs do not explain is put through the load filter. That is the prediction-error method, and so
holds in closed loop. In a record, NaN is a missing reading and infinity marks a gap.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.jit import Matrix, Vector, kernel, lean_kernel
from estimators.models.model import Model
from estimators.models.process import discretise, strength, subtract_response
from estimators.recursive.load_filter import (
    BREAK_THRESHOLD,
    ONSET,
    absorb,
    advance,
    forget,
    propagate,
    smooth,
)

Flags = NDArray[np.bool_]

# What a break costs, in log-likelihood: the odds against a step at a given sample, and the samples it eats.
BREAK_COST = 12.0
# Response times. When models are compared, a load may end this soon after it began. Else a model that mimics
# a recurring pulse would win.
PULSE = 0.3


@kernel
def whiten(  # noqa: C901 - one pass of one filter; calls in the inner loop would double its cost
    v: Vector,
    full_a: Vector,
    full_b: Vector,
    drift: float,
    response_time: int,
    breaks: Flags,
    noise: float,
    spacing: float = 1.0,
) -> tuple[float, int]:
    """Replace `v` by its innovations, each scaled to the sensor noise's variance (0 where there is none).

    With `noise` above zero, also mark in `breaks` each upset too large for that deviation, at most one
    in `spacing` response times. Return the summed log of the innovations' variances, and their count.
    """
    n = max(len(full_a) - 1, len(full_b))
    a, b, x, gain = np.zeros(n), np.zeros(n), np.zeros(n + 1), np.zeros(n + 1)
    scale = strength(full_a, full_b, response_time)
    for i in range(len(full_a) - 1):
        a[i] = full_a[i + 1]
    for i in range(len(full_b)):
        b[i] = full_b[i] / scale
    p = np.zeros((n + 1, n + 1))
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
                standard = innovation / (noise * math.sqrt(variance if steady else 1.0 + max(p[0, 0], 0.0)))
                smoothed = smooth(smoothed, standard)
                if max(abs(standard), abs(smoothed)) > BREAK_THRESHOLD:
                    breaks[max(t - ONSET, 0) : t + 1] = True
                    lost, since_break = True, 0
            if lost:
                forget(p)
                lost, steady, finding, smoothed = False, False, n + 1, 0.0
            if not steady:
                before, load_gain = variance, gain[n]
                variance = absorb(p, gain)
                shrink = 1.0 / math.sqrt(variance)
                steady = abs(variance - before) < 1e-5 * variance and abs(gain[n] - load_gain) < 1e-4 * abs(
                    gain[n]
                )
                steady = steady and finding == 0
                if steady:
                    propagate(p, a, b, drift)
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
        advance(x, a, b)
        if not steady and not lost:
            propagate(p, a, b, drift)
        since_break += 1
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
    return whiten(v, a, b, drift, response_time, breaks, noise)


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


def score(
    channels: tuple[Model, ...], path: Model, drift: float, noise: float, record: Record, start: int = 0
) -> Score:
    """How unlikely the record is from `start` on, if loads act through `path`."""
    v = record.y.copy()
    for channel, u in zip(channels, record.u, strict=True):
        subtract_response(channel.a, channel.b, channel.delay, u, v)
    b = path.b if np.count_nonzero(path.b) else np.ones(1)
    breaks = np.zeros(len(v), dtype=np.bool_)
    whiten(v.copy(), path.a, b, drift, record.response_time, breaks, noise, PULSE)
    earlier = whiten(v[:start].copy(), path.a, b, drift, record.response_time, breaks, 0.0)
    log_variance, count = whiten(v, path.a, b, drift, record.response_time, breaks, 0.0)
    energy, found = float(v[start:] @ v[start:]) / noise**2, count_breaks(breaks[start:])
    cost = (energy + log_variance - earlier[0]) / 2 + BREAK_COST * found
    return Score(cost if math.isfinite(cost) else math.inf, energy / max(count - earlier[1], 1), found)


@lean_kernel
def count_breaks(breaks: Flags) -> int:
    count = 0
    for t in range(len(breaks)):
        count += breaks[t] and (t == 0 or not breaks[t - 1])
    return count
