"""One sample of a `PlantFilter`: form the regressor, whiten it, and add it to the information matrix.

Each input has a block of columns: [x, s, ds, dds, a column for each tap]. x is the nominal channel's output,
and s the channel's share of y through 1/A0, a sample ago, with its differences. The last column is y.
"""

import math

from estimators.jit import Indices, Matrix, Vector, lean_kernel
from estimators.recursive import load_filter
from estimators.recursive.load_filter import BREAK_THRESHOLD, ONSET, ORDER, Covariance, State

FIRST_TAP = 1 + ORDER
# A row of `channels`: the input's first value, the scale that gives 1/A0 unit strength, A0's tail, and B0.
REST, SCALE, A0, B0 = 0, 1, 2, 2 + ORDER
# A row of `edges`: the channel's first column, its nominal delay, its number of taps, and their bounds.
COLUMN, DELAY, TAPS, BOUNDS = range(4)
# The rows of `load`: the filter's A, B and gain, then its covariance.
LOAD_A, LOAD_B, GAIN, COVARIANCE = range(4)
# The entries of `status`. The first five are settings.
RESPONSE_TIME, DRIFT, NOISE, LOADED, LOAD_STEPS = range(5)
NOW, LEVEL, LOST, FINDING, SMOOTHED, LAST_BREAK, EARLIER_BREAK = range(5, 12)
QUEUED, POWER, EXCITED_UNTIL, WEIGHT, LEARNED, INNOVATION, EXCESS, STATUS_SIZE = range(12, 20)
# The inputs excite the plant while their effect has this many times the noise's power. Under that, feedback
# only mirrors the noise, and the data would teach the inverse of the controller.
EXCITATION = 1.0
# Response times of excited samples that are remembered. Time at rest forgets nothing.
MEMORY = 32.0
# Response times over which the innovations' variance is taken.
EXCESS_SPAN = 1.5


@lean_kernel
def _state(rows: Matrix, i: int) -> State:
    return rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]


@lean_kernel
def _put_state(rows: Matrix, i: int, state: State) -> None:
    rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = state


@lean_kernel
def _covariance(load: Matrix) -> Covariance:
    rows = load[COVARIANCE:]
    return _state(rows, 0), _state(rows, 1), _state(rows, 2), _state(rows, 3)


@lean_kernel
def _put_covariance(load: Matrix, covariance: Covariance) -> None:
    for i in range(ORDER + 1):
        _put_state(load, COVARIANCE + i, covariance[i])


@lean_kernel
def _through(channel: Vector, value: float, first: float, second: float, third: float) -> float:
    """The next output of 1/A0, at unit strength, after these three."""
    return float(
        channel[SCALE] * value - channel[A0] * first - channel[A0 + 1] * second - channel[A0 + 2] * third
    )


@lean_kernel
def _regressor(
    channels: Matrix, edges: Indices, lines: Matrix, shares: Matrix, now: int, raw: Vector
) -> float:
    """Fill every column but y's; return the nominal model's output."""
    mask, nominal = lines.shape[1] - 1, 0.0
    for j in range(len(channels)):
        at, x = edges[j, COLUMN], 0.0
        for k in range(channels.shape[1] - B0):
            x += channels[j, B0 + k] * lines[j, (now - edges[j, DELAY] - k) & mask]
        raw[at], nominal = x, nominal + x
        raw[at + 1], raw[at + 2] = shares[j, 0], shares[j, 0] - shares[j, 1]
        raw[at + 3] = shares[j, 0] - 2 * shares[j, 1] + shares[j, 2]
        for tap in range(edges[j, TAPS]):
            start, stop, total = edges[j, BOUNDS + tap], edges[j, BOUNDS + tap + 1], 0.0
            for k in range(start, stop):
                total += lines[j, (now - k) & mask]
            raw[at + FIRST_TAP + tap] = total / (stop - start)
    return nominal


@lean_kernel
def _is_break(error: float, variance: float, status: Vector) -> bool:
    if status[FINDING] or not status[LOAD_STEPS] or status[NOW] < status[LAST_BREAK] + status[RESPONSE_TIME]:
        return False
    standardised = error / (status[NOISE] * math.sqrt(variance))
    status[SMOOTHED] = load_filter.smooth(status[SMOOTHED], standardised)
    return bool(max(abs(standardised), abs(status[SMOOTHED])) > BREAK_THRESHOLD)


@lean_kernel
def _learn(row: Vector, weights: Vector, edges: Indices, status: Vector, information: Matrix) -> None:
    """Take one whitened row. Whether it is learned from depends on past inputs alone, which keeps Peterka's
    natural conditions of control."""
    response_time, error, effect = status[RESPONSE_TIME], 0.0, 0.0
    for k in range(len(row)):
        error += weights[k] * row[k] / status[NOISE]
    for j in range(len(edges)):
        x = row[edges[j, COLUMN]]
        # An input of unknown effect is credited with a gain of 1.
        effect += (x if x else row[edges[j, COLUMN] + FIRST_TAP]) ** 2
    status[EXCESS] += (error * error - status[EXCESS]) / (EXCESS_SPAN * response_time)
    status[POWER] += (effect / status[NOISE] ** 2 - status[POWER]) * min(4 / response_time, 1.0)
    if status[POWER] > EXCITATION:
        status[EXCITED_UNTIL] = status[NOW] + 2 * response_time
    if status[NOW] < status[EXCITED_UNTIL]:
        kept = 1 - 1 / (MEMORY * response_time)
        status[WEIGHT], status[LEARNED] = kept * status[WEIGHT] + 1, status[LEARNED] + 1
        for i in range(len(row)):
            for k in range(len(row)):
                information[i, k] = kept * information[i, k] + row[i] * row[k]


@lean_kernel
def _whiten(
    raw: Vector, weights: Vector, load: Matrix, states: Matrix, queue: Matrix, status: Vector
) -> bool:
    """Put every column through the load filter, into the queue. True if its oldest row is due."""
    p, row, error = _covariance(load), queue[int(status[QUEUED]) % len(queue)], 0.0
    for k in range(len(raw)):
        row[k] = raw[k] - states[k, 0]
        error += weights[k] * row[k]
    if not status[LOST] and _is_break(error, 1.0 + max(p[0][0], 0.0), status):
        status[LOST], status[EARLIER_BREAK], status[LAST_BREAK] = 1.0, status[LAST_BREAK], status[NOW]
    if not (status[LOST] or status[FINDING]):
        status[INNOVATION] = error
    if status[LOST]:
        p = load_filter.unknown(ORDER, 0.0)
        status[LOST], status[FINDING], status[SMOOTHED], status[QUEUED] = 0.0, ORDER + 1, 0.0, 0.0
    p, gain, variance = load_filter.absorb(p)
    _put_covariance(load, p)
    _put_state(load, GAIN, gain)
    shrink = 1 / math.sqrt(variance)
    for k in range(len(raw)):
        _put_state(states, k, load_filter.corrected(_state(states, k), gain, row[k]))
        row[k] *= shrink
    if status[FINDING]:
        status[FINDING] -= 1
    else:
        status[QUEUED] += 1
    return bool(status[QUEUED] > ONSET)


@lean_kernel
def advance(
    y: Vector,
    u: Matrix,
    channels: Matrix,
    edges: Indices,
    weights: Vector,
    lines: Matrix,
    shares: Matrix,
    load: Matrix,
    states: Matrix,
    queue: Matrix,
    raw: Vector,
    status: Vector,
    information: Matrix,
) -> None:
    """`u` has a column for each entry of `y`. NaN is a missing reading, and infinity a gap."""
    mask, last = lines.shape[1] - 1, len(raw) - 1
    path = _state(load, LOAD_A)[:3], _state(load, LOAD_B)[:3]
    for t in range(len(y)):
        now = int(status[NOW])
        nominal = _regressor(channels, edges, lines, shares, now, raw)
        status[LOST] = status[LOST] or math.isinf(y[t])
        if math.isfinite(y[t]):
            if math.isnan(status[LEVEL]):
                status[LEVEL] = y[t] - nominal
            raw[last] = y[t] - status[LEVEL]
            if _whiten(raw, weights, load, states, queue, status):
                _learn(queue[int(status[QUEUED]) % len(queue)], weights, edges, status, information)
            unexplained = raw[last] - nominal
        else:
            unexplained = states[last, 0]
            for j in range(len(channels)):
                unexplained -= states[edges[j, COLUMN], 0]
        for j in range(len(channels)):
            channel, line = channels[j], lines[j]
            if now == 0:
                channel[REST] = u[j, t]
            before = line[(now - 1) & mask], line[(now - 2) & mask], line[(now - 3) & mask]
            line[now & mask] = _through(channel, u[j, t] - channel[REST], *before)
            share = raw[edges[j, COLUMN]] + unexplained * (j == status[LOADED])
            shares[j, 0], shares[j, 1], shares[j, 2] = (
                _through(channel, share, shares[j, 0], shares[j, 1], shares[j, 2]),
                shares[j, 0],
                shares[j, 1],
            )
        for k in range(len(raw)):
            _put_state(states, k, load_filter.advance(_state(states, k), path))
        if not status[LOST]:
            _put_covariance(load, load_filter.propagate(_covariance(load), path, status[DRIFT]))
        status[NOW] += 1
