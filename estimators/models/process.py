"""A process in an engineer's terms: gain, a lag, a second-order lag, a zero and a delay.

    G = gain (1 + lead s) exp(-delay s) / ((1 + lag s) (1 + 2 damping period s + period^2 s^2))

Times are in samples. The six numbers cover dead time, high order, integration (a very long lag),
inverse response and oscillation, and unlike polynomial coefficients each can move on its own.
"""

import cmath
import math
from typing import NamedTuple, Self

import numpy as np

from estimators.jit import Array, Vector, kernel, lean_kernel
from estimators.lanes import Number, get, larger, put
from estimators.models.model import Model
from estimators.models.polynomials import nonzero_roots

# Below these, in samples, a lag cannot be told from none.
SHORTEST_LAG, SHORTEST_PERIOD = 0.15, 0.15
# A lag this long, in samples, is an integrator for any purpose of control.
LONGEST_LAG = 2e4
# Samples. Fewer than this say too little for any test that is made over a response time.
SHORTEST_RESPONSE_TIME = 10
# A channel weaker than this share of its output's strongest does not set the loop's time scale.
MINOR_CHANNEL = 0.3


@lean_kernel
def discretise(process: Vector, a: Vector, b: Vector) -> int:
    """Fill `a` (4 long) and `b` (3 long) from the six numbers of a `Process`; return the whole delay."""
    gain, lag, period, damping = process[0], process[1], process[2], process[3]
    lead, delay = process[4], process[5]
    pole, decay = math.exp(-1 / lag), math.exp(-damping / period)
    turn = math.sqrt(abs(1 - damping * damping)) / period
    first = -2 * decay * (math.cos(turn) if damping < 1 else math.cosh(turn))
    second = decay * decay
    a[0], a[1], a[2], a[3] = 1.0, first - pole, second - pole * first, -pole * second
    whole = int(delay)
    part, scale = delay - whole, gain * (1 - pole) * (1 + first + second)
    b[0] = scale * (1 + lead) * (1 - part)
    b[1] = scale * ((1 + lead) * part - lead * (1 - part))
    b[2] = -scale * lead * part
    return whole + 1


@lean_kernel
def three(polynomial: Array, start: int) -> tuple[Number, Number, Number]:
    """Its coefficients from `start` on, with zeros for those that it lacks."""
    zero, length = 0.0 * get(polynomial, 0), len(polynomial)
    return (
        get(polynomial, start) if start < length else zero,
        get(polynomial, start + 1) if start + 1 < length else zero,
        get(polynomial, start + 2) if start + 2 < length else zero,
    )


@kernel
def subtract_response(a: Array, b: Array, delay: int, u: Vector, v: Array) -> None:
    """Take from `v` the response to `u`, from rest under u[0]. `a`, `b` and `v` may be of lanes."""
    response, rest = np.zeros(v.shape), u[0] if len(u) else 0.0
    for i in range(len(b)):
        late, share = response[delay + i :], get(b, i)
        for t in range(len(late)):
            put(late, t, get(late, t) + share * (u[t] - rest))
    # The last three outputs stay in registers, and the newest is used last, since each sample waits for it.
    a1, a2, a3 = three(a, 1)
    first = second = third = 0.0 * get(a, 0)
    for t in range(len(v)):
        total = get(response, t)
        if len(a) > 4:
            for i in range(4, min(len(a), t + 1)):
                total = total - get(a, i) * get(response, t - i)
        first, second, third = total - a3 * third - a2 * second - a1 * first, first, second
        put(response, t, first)
        put(v, t, get(v, t) - first)


@kernel
def strength(a: Array, b: Array, response_time: int) -> Number:
    """The furthest a unit step moves the output within `response_time` samples of starting to."""
    step, moved = np.ones(response_time + 2), np.zeros((response_time + 2, *a.shape[1:]))
    step[0] = 0.0
    subtract_response(a, b, 0, step, moved)
    furthest = 0.0 * get(a, 0) + 1e-12
    for t in range(len(moved)):
        furthest = larger(furthest, larger(get(moved, t), -1.0 * get(moved, t)))
    return furthest


class Process(NamedTuple):
    gain: float = 0.0
    lag: float = 1.0
    period: float = SHORTEST_PERIOD
    damping: float = 1.0
    lead: float = 0.0
    delay: float = 0.0

    @classmethod
    def resembling(cls, model: Model) -> Self:
        """A process with the model's gain, slowest poles and mean delay."""
        poles = sorted(nonzero_roots(model.a.tolist()), key=abs, reverse=True)
        rates = [-cmath.log(pole) for pole in poles if abs(pole) > 0.05 and pole.real > -0.3]
        real = [max(rate.real, 1 / LONGEST_LAG) for rate in rates if rate.imag == 0]
        pairs = [rate for rate in rates if 0 < rate.imag < 3]
        lag = 1 / real.pop(0) if real else SHORTEST_LAG
        if pairs:
            period, damping = 1 / abs(pairs[0]), max(pairs[0].real / abs(pairs[0]), 0.05)
        else:
            fast, faster = [*real, 1 / SHORTEST_PERIOD, 1 / SHORTEST_PERIOD][:2]
            period = 1 / math.sqrt(fast * faster)
            damping = period * (fast + faster) / 2
        # A real zero beyond 1 is an inverse response. There is none unless B changes sign.
        b = model.b.tolist()
        zeros = nonzero_roots(b) if min(b) < 0 < max(b) else []
        lead = -sum(z.real / (z.real - 1) for z in zeros if z.imag == 0 and z.real > 1 + 1e-6)
        shape = cls(1.0, lag, period, damping, lead)
        # Match size and phase at a frequency low enough to stand for zero, yet finite for an integrator.
        slow = 0.3 / (model.delay + len(model.b) + shape.span)
        ratio = frequency_response(model, slow) / frequency_response(shape.model(), slow)
        gain = math.copysign(abs(ratio), ratio.real)
        late = -cmath.phase(ratio * gain) / slow
        delay = max(late, model.delay - 1.0, 0.0)
        return cls(gain, lag, period, damping, lead + delay - late, delay)

    def model(self, sample_time: float = 1.0) -> Model:
        a, b = np.empty(4), np.empty(3)
        delay = discretise(np.array(self), a, b)
        return Model(a, b, delay=delay, sample_time=sample_time)

    def changed(self, gain: float, pace: float) -> Self:
        """The same shape with `gain` times the gain, taking `pace` times as long."""
        return type(self)(
            self.gain * gain,
            self.lag * pace,
            self.period * pace,
            self.damping,
            self.lead * pace,
            self.delay * pace,
        )

    def ordered(self) -> Self:
        """The same process, with the longest of three real lags as its `lag`."""
        if self.damping <= 1:
            return self
        spread = self.damping + math.sqrt(self.damping**2 - 1)
        longer, shorter = self.period * spread, self.period / spread
        if longer <= self.lag:
            return self
        period = math.sqrt(self.lag * shorter)
        return self._replace(lag=longer, period=period, damping=(self.lag + shorter) / (2 * period))

    @property
    def _lags(self) -> list[float]:
        _, lag, period, damping, _, _ = self
        if damping <= 1:
            return sorted((lag, period, period))
        spread = math.sqrt(damping**2 - 1)
        return sorted((lag, period * (damping + spread), period * (damping - spread)))

    @property
    def slowest_lag(self) -> float:
        return self._lags[-1]

    @property
    def dead_time(self) -> float:
        """What feedback cannot outrun: a sample, the delay, the other lags and an inverse response."""
        return 1 + self.delay + sum(self._lags[:-1]) + max(-self.lead, 0)

    @property
    def span(self) -> float:
        """About how many samples a well-tuned loop takes to answer an upset."""
        dead_time = self.dead_time
        return dead_time + min(self.slowest_lag, 2 * dead_time + 8)


def _strengths(processes: list[Process], commands: int) -> list[float]:
    longest = max(process.span for process in processes[:commands])
    return [abs(p.gain) / (1 + p.lag / longest) for p in processes[:commands]]


def loaded_channel(processes: list[Process], commands: int) -> int:
    """The command that moves this output most. Loads are taken to act like it."""
    return int(np.argmax(_strengths(processes, commands))) if commands > 1 else 0


def time_scale(processes: list[list[Process]], commands: int) -> int:
    spans = [float(SHORTEST_RESPONSE_TIME)]
    for row in processes:
        strengths = _strengths(row, commands) if commands > 1 else [1.0]
        spans += [p.span for p, s in zip(row, strengths, strict=False) if s >= MINOR_CHANNEL * max(strengths)]
    return round(max(spans))


def frequency_response(model: Model, frequency: float) -> complex:
    """B/A with its delay, at `frequency` in radians a sample."""
    shift, b, a = cmath.rect(1, -frequency), 0j, 0j
    for coefficient in reversed(model.b.tolist()):
        b = b * shift + coefficient
    for coefficient in reversed(model.a.tolist()):
        a = a * shift + coefficient
    return cmath.rect(1, -frequency * model.delay) * b / a if a else complex(math.inf, math.nan)
