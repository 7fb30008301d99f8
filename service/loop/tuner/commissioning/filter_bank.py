"""A rough model from the first samples on: Kalman filters for many delays and lags, weighed by likelihood.

Each filter estimates the state [y, load, b] of

    y(t + 1) = a y(t) + b u(t - delay) + load(t),   load(t + 1) = load(t) + random step,

for one delay, pole a and speed of the load, from readings of y with white noise. Variances are in units of
the noise's, which each filter estimates too (Peterka, 1981). A plant that is not at rest is no special case.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from estimators.jit import Matrix, Vector, kernel, lean_kernel

# In readings. A controller tuned for the nearest of each is stable.
LAGS = (0.3, 1.2, 3.0, 8.0, 20.0, 54.0, 160.0, 2000.0)
# From one delay to the next is a share of the lag, kept between two shares of the delay.
LONGEST_DELAY, LAG_SPACING, FINEST_SPACING, WIDEST_SPACING = 80, 1 / 3, 0.1, 0.45
# Inverse responses: three equal lags and a zero of so many lags. Their log prior is lower by the last.
INVERSE_LAGS, DIPS, INVERSE_RARITY = tuple(1.5 * 1.3**k for k in range(11)), (1.2, 2.0, 3.1, 4.8), 2.0
# The prior falls as this power of a delay beyond the usual, since users sample to suit their plants.
DELAY_RARITY, USUAL_DELAY = 1.5, 4
# In a heated mass only one part in so many of what looks like a delay is one. The rest is two short lags.
PURE_PART = 5
# How many noise deviations the load moves y by within one response time.
LOAD_SPEEDS = (2.0, 10.0)
# Commands that are kept: more than the longest delay of any filter.
MEMORY = 256
# As shares of the range: the noise that is assumed at first, and the least that is believed.
USUAL_NOISE, FINEST_NOISE = 0.002, 3e-4
# Prior deviations of the movement that a whole range of command makes in one response time, and in the end.
PRIOR_RESPONSE, PRIOR_GAIN = 0.3, 0.7
# An innovation beyond this many deviations is an upset: it costs no more, and the filter starts to follow it.
# It restores the second share of the gain's prior variance, and the third share of it may be a new drift.
UPSET, UPSET_GAIN, UPSET_LOAD = 5.0, 1 / 400, 0.05
# Prior variances: of the output, and of the load as a share of the gain's.
UNKNOWN, PRIOR_LOAD = 1e4, 1 / 4
# No plant is quite one of these, so errors are not white, and b is this many times less sure than it seems.
OVERCONFIDENCE = 2.5
# Old evidence fades by this factor each sample.
FORGETTING = 0.998
# A filter whose log-likelihood is this far below the best has no weight.
NEGLIGIBLE = 20.0
# A move looks past the delay by as long again plus the first, or until a whole range of command would make
# the second in noise deviations. It is spread over the third plus the fourth times the delay.
LEAST_AHEAD, CLEAR_MOVEMENT, MOVE_READINGS, MOVE_DELAYS = 4, 20.0, 1.5, 1 / 3
# The plant may be stronger than the estimate by this many standard errors.
CAUTION = 2.0

# The columns of a filter's state: the estimate, its covariance, the commands still on their way, the sums
# of its likelihood, and the command after each of the two short lags.
Y, LOAD, B, YY, YL, YB, LL, LB, BB, PIPELINE, SQUARES, COUNT, LOG_VARIANCES, FIRST, SECOND = range(15)
# The columns of the grid.
DELAY, POLE, DRIFT, PRIOR, LAG, FADE, PURE_DELAY, SHORT_POLE, DIP, LOG_PRIOR = range(10)


def _delays(lag: float) -> Iterator[int]:
    """The shorter the lag, the sharper a response, and the better its delay must be known to predict it."""
    delay = 0
    while delay <= LONGEST_DELAY:
        yield delay
        delay += max(round(min(WIDEST_SPACING * delay, max(LAG_SPACING * lag, FINEST_SPACING * delay))), 1)


def _row(lag: float, speed: float, pure_delay: int, short: float = 0.0, dip: float = 0.0) -> list[float]:
    """For control, the two short lags and the dip count as delay."""
    pole, delay = math.exp(-1 / lag), pure_delay + round((2 + dip) * short)
    time = delay + min(lag, 2 * (delay + LEAST_AHEAD)) + 1
    prior = (max(PRIOR_RESPONSE / (1 - pole**time), PRIOR_GAIN) * (1 - pole) / USUAL_NOISE) ** 2
    # A fast load is as fast at every delay. Else a short delay with no effect would win by its load alone.
    time = min(lag, 2 * LEAST_AHEAD) + 1 if speed == max(LOAD_SPEEDS) else time
    drift = (speed * (1 - pole) / (1 - pole**time)) ** 2 / time
    rarity = INVERSE_RARITY * bool(dip) + DELAY_RARITY * math.log(1 + delay / USUAL_DELAY)
    return [
        delay,
        pole,
        drift,
        prior,
        lag,
        pole**delay,
        pure_delay,
        short / (1 + short),
        dip * short,
        -rarity,
    ]


def _grid() -> Matrix:
    rows = []
    for lag, speed in product(LAGS, LOAD_SPEEDS):
        for delay in _delays(lag):
            rows.append(_row(lag, speed, delay))
            if 1 <= (short := (delay - delay // PURE_PART) / 2) < lag:
                rows.append(_row(lag, speed, delay // PURE_PART, short))
    rows += [_row(lag, speed, 0, lag, dip) for lag, speed, dip in product(INVERSE_LAGS, LOAD_SPEEDS, DIPS)]
    return np.array(rows)


GRID = _grid()


@lean_kernel
def _predict(f: Vector, a: float, u: float, drift: float) -> None:
    yy = a * f[YY] + f[YL] + u * f[YB]
    yl = a * f[YL] + f[LL] + u * f[LB]
    yb = a * f[YB] + f[LB] + u * f[BB]
    f[Y] = a * f[Y] + f[LOAD] + u * f[B]
    f[YY], f[YL], f[YB], f[LL] = max(a * yy + yl + u * yb, 0.0), yl, yb, f[LL] + drift


@lean_kernel
def _noise_variance(f: Vector) -> float:
    return float(max(f[SQUARES] / f[COUNT], FINEST_NOISE**2))


@lean_kernel
def _correct(f: Vector, y: float, a: float, prior: float) -> None:
    innovation, variance = y - f[Y], 1.0 + f[YY]
    square, most = innovation**2 / variance, UPSET**2 * _noise_variance(f)
    f[SQUARES] = FORGETTING * f[SQUARES] + min(square, most)
    f[COUNT] = FORGETTING * f[COUNT] + 1
    f[LOG_VARIANCES] = FORGETTING * f[LOG_VARIANCES] + math.log(variance * max(square / most, 1.0))
    if square > most and variance > UPSET**2:
        # The filter knew that it knew little, and the plant is stronger than it thought possible.
        for k in range(YY, BB + 1):
            f[k] *= square / most
        variance = 1.0 + f[YY]
    elif square > most:
        jump = innovation**2 / _noise_variance(f)
        f[YY], f[LL], f[BB] = (
            f[YY] + jump,
            f[LL] + jump * (1 - a + UPSET_LOAD) ** 2,
            f[BB] + prior * UPSET_GAIN,
        )
        variance += jump
    ky, kl, kb = f[YY] / variance, f[YL] / variance, f[YB] / variance
    f[Y], f[LOAD], f[B] = f[Y] + ky * innovation, f[LOAD] + kl * innovation, f[B] + kb * innovation
    f[LL], f[LB], f[BB] = f[LL] - kl * f[YL], f[LB] - kl * f[YB], f[BB] - kb * f[YB]
    f[YY], f[YL], f[YB] = ky, kl, kb


@lean_kernel
def _update(filters: Matrix, grid: Matrix, commands: Vector, now: int, y: float) -> None:
    """`commands[now]` was applied up to this reading. NaN is no reading."""
    for j in range(len(filters)):
        f, a, delay, short = filters[j], grid[j, POLE], int(grid[j, DELAY]), grid[j, SHORT_POLE]
        f[FIRST] = short * f[FIRST] + (1 - short) * commands[(now - int(grid[j, PURE_DELAY])) % MEMORY]
        change = (1 - short) * (f[FIRST] - f[SECOND])
        f[SECOND] += change
        _predict(f, a, f[SECOND] - grid[j, DIP] * change, grid[j, DRIFT])
        arrived = grid[j, FADE] * commands[(now - delay) % MEMORY]
        f[PIPELINE] = a * f[PIPELINE] + commands[now % MEMORY] - arrived
        if math.isfinite(y):
            _correct(f, y, a, grid[j, PRIOR])


@kernel
def _posterior(filters: Matrix, grid: Matrix) -> tuple[float, ...]:
    """The probability of a positive gain, and the rest of a `Posterior` in the bank's own units."""
    weights = np.empty(len(filters))
    for j in range(len(filters)):
        f, variance = filters[j], _noise_variance(filters[j])
        misfit = f[COUNT] * math.log(variance) + f[SQUARES] / variance + f[LOG_VARIANCES]
        weights[j] = grid[j, LOG_PRIOR] - misfit / 2
    best = weights.max()
    total = rising = time = power = noise = pull = free = own = 0.0
    for j in range(len(filters)):
        if weights[j] < best - NEGLIGIBLE:
            continue
        f, a, delay, weight = filters[j], grid[j, POLE], grid[j, DELAY], math.exp(weights[j] - best)
        deviation = math.sqrt(_noise_variance(f))
        spread = deviation * math.sqrt(max(f[BB], 1e-30))
        # Look far enough ahead for the command to outweigh the noise.
        ahead = min(
            max(delay + LEAST_AHEAD, CLEAR_MOVEMENT * deviation / (abs(f[B]) + spread)), 2 * grid[j, LAG] + 1
        )
        reach = (1 - a**ahead) / (1 - a)
        after_delay = grid[j, FADE] * f[Y] + f[B] * f[PIPELINE] + f[LOAD] * (1 - grid[j, FADE]) / (1 - a)
        slope = weight * reach * f[B] / (MOVE_READINGS + MOVE_DELAYS * delay)
        total += weight
        rising += weight * math.erfc(-f[B] / (OVERCONFIDENCE * spread * math.sqrt(2))) / 2
        time += weight * (1 + delay + ahead)
        power += weight * reach**2 * (f[B] ** 2 + (CAUTION * spread) ** 2)
        noise += weight * deviation
        pull += slope
        free += slope * (a**ahead * after_delay + reach * f[LOAD])
        own += slope * reach * f[B]
    strength = math.sqrt(power / total)
    return rising / total, time / total, strength, noise / total, pull / power, free / power, own / power


class Posterior(NamedTuple):
    direction: float
    confidence: float
    """The probability that the gain has that sign."""
    response_time: float
    strength: float
    """How far a whole range of command may move the output in that time."""
    noise: float
    pull: float  # with the next two, the terms of `move`
    free: float
    own: float

    def move(self, target: float, command: float) -> float:
        """Towards the command that brings the output to the target; smaller where the filters are unsure."""
        return self.pull * target - self.free - self.own * command


@dataclass(eq=False)
class FilterBank:
    level: float
    rest: float
    """Outputs and commands are counted from these, the first of each."""
    filters: Matrix
    commands: Vector
    decimation: int
    """Samples that are averaged into one reading."""
    now: int = 0
    sums: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0, 0.0])
    """Since the last reading: samples, commands, new outputs and those outputs."""

    @classmethod
    def starting(cls, y: float, command: float, decimation: int = 1) -> Self:
        filters, prior = np.zeros((len(GRID), SECOND + 1)), GRID[:, PRIOR]
        filters[:, YY], filters[:, LL], filters[:, BB] = UNKNOWN, PRIOR_LOAD * prior, prior
        filters[:, SQUARES], filters[:, COUNT] = USUAL_NOISE**2, 1.0
        return cls(y, command, filters, np.zeros(MEMORY), decimation)

    def update(self, y: float, applied: float) -> None:
        """One sample. NaN is no new reading."""
        more = (1, applied, 1, y) if math.isfinite(y) else (1, applied, 0, 0.0)
        self.sums = sums = [total + each for total, each in zip(self.sums, more, strict=True)]
        if sums[0] >= self.decimation:
            self.now, self.sums = self.now + 1, [0.0, 0.0, 0.0, 0.0]
            vars(self).pop("posterior", None)
            self.commands[self.now % MEMORY] = sums[1] / sums[0] - self.rest
            reading = sums[3] / sums[2] - self.level if sums[2] else math.nan
            _update(self.filters, GRID, self.commands, self.now, reading)

    @cached_property
    def posterior(self) -> Posterior:
        n = self.decimation
        rising, time, strength, noise, pull, free, own = _posterior(self.filters, GRID)
        free += pull * self.level - own * self.rest
        likelier = math.copysign(1, rising - 0.5), max(rising, 1 - rising)
        return Posterior(*likelier, time * n, strength, noise * n**0.5, pull / n, free / n, own / n)
