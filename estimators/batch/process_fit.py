"""Refine one output's processes by Levenberg-Marquardt on the likelihood, a bounded step at a time."""

import math
from dataclasses import dataclass, field

import numpy as np

from estimators.batch.process_likelihood import BREAK_COST, Flags, Record, count_breaks, process_innovations
from estimators.jit import Matrix, Vector, kernel
from estimators.linear import dot, invert_definite, times
from estimators.models.process import LONGEST_LAG, SHORTEST_LAG, SHORTEST_PERIOD, Process, discretise
from estimators.recursive.load_filter import FINEST_NOISE

# A channel's coordinates: gain at the response time, log lag, log period, log damping, lead, delay. The gain
# at the response time, unlike the static gain, is well determined even when the lag is too long to measure.
WIDTH = 6
LOWEST = (-1e3, math.log(SHORTEST_LAG), math.log(SHORTEST_PERIOD), math.log(0.03), -1e3, 0.0)
HIGHEST = (1e3, math.log(LONGEST_LAG), math.log(1e3), math.log(6.0), 1e3, 1e3)
# The last coordinate is the log of the load's drift in a response time, in noise deviations. A little is
# always allowed, or an old offset would be held against the model for ever.
DRIFT_RANGE = math.log(0.1), math.log(300.0)
# Breaks are sought with no more drift than this, since a drift fitted to a load step would hide that step.
WARY_DRIFT = math.log(3.0)
# A step that gains less log-likelihood than this ends a round: it would move no estimate by its own error.
CONVERGED = 0.5
MOST_STEPS = 25
# Breaks are found again after each round, as a better model explains more of them away.
MOST_ROUNDS = 3

Data = tuple[Vector, Matrix, int, Flags]
"""A `Record`, and its breaks."""
Prior = tuple[Vector, Matrix, float]
"""Its centre and precision, and the unit of noise."""


@kernel
def _bounded(value: float, i: int, size: int) -> float:
    low, high = DRIFT_RANGE if i == size - 1 else (LOWEST[i % WIDTH], HIGHEST[i % WIDTH])
    return high if value > high else value if value > low else low


@kernel
def _confine(x: Vector) -> Vector:
    for i in range(len(x)):
        x[i] = _bounded(x[i], i, len(x))
    return x


def coordinates(processes: list[Process], drift: float, response_time: int) -> Vector:
    x: list[float] = []
    for gain, lag, period, damping, lead, delay in processes:
        x += gain / (1 + lag / response_time), math.log(lag), math.log(period), math.log(damping), lead, delay
    return _confine(np.array([*x, math.log(drift * response_time**0.5)]))


@kernel
def _processes(x: Vector, response_time: int) -> Matrix:
    processes = np.empty((len(x) // WIDTH, WIDTH))
    for j in range(len(processes)):
        for i in range(WIDTH):
            processes[j, i] = math.exp(x[WIDTH * j + i]) if 1 <= i <= 3 else x[WIDTH * j + i]
        processes[j, 0] *= 1 + processes[j, 1] / response_time
    return processes


@kernel
def _residuals(x: Vector, loaded: int, data: Data, noise: float) -> tuple[Vector, int, float]:
    """Residuals on which least squares is maximum likelihood; their count; the factor that makes them so.

    The last one stands for the finest noise that matters.
    """
    y, u, response_time, breaks = data
    v, drift = np.empty(len(y) + 1), math.exp(x[-1]) / math.sqrt(response_time)
    log_variance, count = process_innovations(
        _processes(x, response_time), loaded, drift, y, u, response_time, breaks, noise, v[:-1]
    )
    count = max(count, 1)
    scale, v[-1] = math.exp(log_variance / (2 * count)), math.sqrt(count) * FINEST_NOISE
    for t in range(len(v)):
        v[t] *= scale
    return v, count, scale


@kernel
def _evaluate(x: Vector, prior: Prior, loaded: int, data: Data, noise: float) -> tuple[float, float]:
    """Minus the log posterior, breaks included; and the noise that the residuals imply."""
    (centre, precision, unit), away = prior, 0.0
    v, count, scale = _residuals(x, loaded, data, noise)
    for i in range(len(x)):
        for j in range(len(x)):
            away += (x[i] - centre[i]) * precision[i, j] * (x[j] - centre[j])
    variance = dot(v, v) / count
    cost = (count * math.log(variance / unit**2) + away) / 2 + BREAK_COST * count_breaks(data[3])
    return (cost, math.sqrt(variance) / scale) if math.isfinite(cost) else (math.inf, unit)


@kernel
def _linearise(x: Vector, free: Flags, loaded: int, data: Data) -> tuple[Matrix, Vector]:
    """The data's information matrix, and the gradient of minus their log-likelihood."""
    at, count, _ = _residuals(x, loaded, data, 0.0)
    rows, weight = np.zeros((len(x), len(at))), math.sqrt(count / dot(at, at))
    for i in range(len(x)):
        if free[i]:
            moved = x.copy()
            moved[i] += 1e-3
            there = _residuals(moved, loaded, data, 0.0)[0]
            for t in range(len(at)):
                rows[i, t] = (there[t] - at[t]) * 1e3 * weight
    information, gradient = np.empty((len(x), len(x))), np.empty(len(x))
    for i in range(len(x)):
        gradient[i] = dot(rows[i], at) * weight
        for j in range(i + 1):
            information[i, j] = information[j, i] = dot(rows[i], rows[j])
    return information, gradient


@kernel
def _step(x: Vector, free: Flags, information: Matrix, gradient: Vector, damping: float) -> Vector:
    """A damped Gauss-Newton step. A coordinate that is pressed against a bound stays there."""
    size, curvature, downhill = len(x), information.copy(), np.zeros(len(x))
    for i in range(size):
        if free[i] and _bounded(x[i] - 1e-9 * np.sign(gradient[i]), i, size) != x[i]:
            curvature[i, i] *= 1 + damping
            downhill[i] = -gradient[i]
        else:
            for j in range(size):
                curvature[i, j] = curvature[j, i] = i == j
    invert_definite(curvature)
    moved = times(curvature, downhill)
    for i in range(size):
        moved[i] += x[i]
    return _confine(moved)


@kernel
def _descend(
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
        new_cost, noise = _evaluate(moved, prior, loaded, data, 0.0)
        if new_cost < cost:
            return information, moved, new_cost, noise, max(damping / 10, 1e-9)
        damping = max(10 * damping, 1e-3)
    return information, x, cost, math.nan, damping


@kernel
def _response(x: Vector, response_time: int, frequency: float) -> complex:
    a, b = np.empty(4), np.empty(3)
    delay = discretise(_processes(x, response_time)[0], a, b)
    q = complex(math.cos(frequency), -math.sin(frequency))
    late = complex(math.cos(frequency * delay), -math.sin(frequency * delay))
    return complex(late * (b[0] + q * (b[1] + q * b[2])) / (a[0] + q * (a[1] + q * (a[2] + q * a[3]))))


@kernel
def _uncertainty(x: Vector, information: Matrix, response_time: int, channels: int) -> Vector:
    covariance, errors, largest = information.copy(), np.zeros(channels), 1e-9
    for i in range(len(x)):
        covariance[i, i] *= 1 + 1e-12
    invert_definite(covariance)
    slopes = np.empty(WIDTH, dtype=np.complex128)
    for j in range(channels):
        first, variance = WIDTH * j, 0.0
        at = _response(x[first:], response_time, 2 / response_time)
        for i in range(WIDTH):
            moved = x[first:].copy()
            moved[i] += 1e-4
            slopes[i] = (_response(moved, response_time, 2 / response_time) - at) * 1e4
        for i in range(WIDTH):
            for k in range(WIDTH):
                variance += covariance[first + i, first + k] * (slopes[i] * slopes[k].conjugate()).real
        errors[j], largest = math.sqrt(abs(variance)), max(largest, abs(at))
    for j in range(channels):
        errors[j] /= largest
    return errors


@kernel
def prior_precision(x: Vector, response_time: int, looseness: Vector) -> Matrix:
    """What is believed of a plant that was at `x`: it changes most readily in gain, pace, lag or delay.

    `looseness`, for each channel, is the relative deviation of each number on its own.
    """
    processes, strongest = _processes(x, response_time), 0.0
    precision = np.zeros((len(x), len(x)))
    for j in range(len(processes)):
        strongest = max(strongest, abs(x[WIDTH * j]))
    for j in range(len(processes)):
        _, lag, period, _, lead, delay = processes[j]
        first, time = WIDTH * j, 1 + min(period, response_time)
        size = max(abs(x[first]), 0.1 * strongest, 1e-3)
        own = size, 1.5, 1.0, 0.7, 0.5 * time + 0.5 * abs(lead), time + delay
        # The gain alone, every time together, the lag alone, and the delay alone.
        sluggish = -x[first] * lag / (response_time + lag)
        ways = (
            (2 * size, 0.0, 0.0, 0.0, 0.0, 0.0),
            (sluggish, 1.0, 1.0, 0.0, lead, delay),
            (sluggish, 1.0, 0.0, 0.0, 0.0, 0.0),
            (0.0, 0.0, 0.0, 0.0, 0.0, delay),
        )
        for i in range(WIDTH):
            precision[first + i, first + i] = (looseness[j] * own[i]) ** 2
            for way in ways:
                for k in range(WIDTH):
                    precision[first + i, first + k] += way[i] * way[k] / 4
    # So far it is the covariance.
    precision[-1, -1] = 10.0
    invert_definite(precision)
    return precision


@dataclass
class ProcessFit:
    """Call `advance` until `done`. Only the coordinates marked `free` move.

    The prior is Gaussian, about `centre`. `noise` is the deviation by which the first breaks are found:
    0 for `least_noise`, and infinity for no breaks.
    """

    record: Record
    x: Vector
    centre: Vector
    precision: Matrix
    free: Flags
    loaded: int
    """The channel through which loads act."""
    least_noise: float
    noise: float = 0.0
    breaks: Flags = field(default_factory=lambda: np.zeros(0, dtype=np.bool_))
    information: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    informed_at: Vector = field(default_factory=lambda: np.zeros(0))
    """Where `information` was taken. Its blind directions turn with the estimate."""
    cost: float = math.inf
    """Minus the log of the posterior, up to a constant of the record."""
    damping: float = 1e-3
    steps: int = 0
    rounds: int = 0
    done: bool = False
    wary: bool = True
    """Whether upsets are load steps rather than drift. Under a smooth, strong load they are not."""

    @property
    def processes(self) -> list[Process]:
        return [Process(*row).ordered() for row in _processes(self.x, self.record.response_time).tolist()]

    @property
    def drift(self) -> float:
        return math.exp(self.x[-1]) / math.sqrt(self.record.response_time)

    def start_from_best(self, options: list[Vector]) -> None:
        """Move to whichever of these explains the record best, each with its own breaks."""
        costs = []
        for x in options:
            self.breaks = np.zeros(len(self.record.y), dtype=np.bool_)
            costs.append(self._evaluate(x, self.least_noise)[0])
        self.x = options[costs.index(min(costs))]
        self._find_breaks()

    def advance(self) -> None:
        if not len(self.breaks):
            self._find_breaks()
        gained = self._descend()
        # A small gain from a heavily damped step is no sign of being near the best.
        converged = gained < CONVERGED and (gained == 0 or self.damping < 1e-3)
        self.steps += 1
        if converged or self.steps >= MOST_STEPS:
            self.rounds, self.steps, self.damping = self.rounds + 1, 0, 1e-3
            self.done = self.rounds >= MOST_ROUNDS or not self._find_breaks()

    def _find_breaks(self) -> bool:
        """Place the breaks for the present estimate and bring `cost` up to date. True if they changed."""
        before, self.breaks = self.breaks, np.zeros(len(self.record.y), dtype=np.bool_)
        wary = self.x.copy()
        wary[-1] = min(wary[-1], WARY_DRIFT if self.wary else math.inf)
        self._evaluate(wary, max(self.noise, self.least_noise))
        self.cost, self.noise = self._evaluate(self.x)
        # A break that only slides by a sample is the same break.
        return len(before) != len(self.breaks) or int(np.count_nonzero(before != self.breaks)) > 2

    def _evaluate(self, x: Vector, noise: float = 0.0) -> tuple[float, float]:
        prior = self.centre, self.precision, self.least_noise
        return _evaluate(x, prior, self.loaded, (*self.record, self.breaks), noise)

    def _descend(self) -> float:
        prior, data = (self.centre, self.precision, self.least_noise), (*self.record, self.breaks)
        information, x, cost, noise, self.damping = _descend(
            self.x, self.free, prior, self.loaded, data, self.cost, self.damping
        )
        if information.size:
            self.information, self.informed_at = information, self.x
        if not cost < self.cost:
            return 0.0
        gained, self.x, self.cost, self.noise = self.cost - cost, x, cost, noise
        return gained

    def distance(self) -> float:
        """How many standard errors the processes have moved from `centre`."""
        if not self.information.size:
            return 0.0
        moved = (self.x - self.centre)[:-1]
        return math.sqrt(max(float(moved @ self.information[:-1, :-1] @ moved), 0.0))

    def uncertainty(self, channels: int) -> Vector:
        """The first `channels` standard errors near the loop's bandwidth, over their largest response."""
        if not self.information.size:
            return np.full(channels, np.inf)
        return _uncertainty(self.informed_at, self.information, self.record.response_time, channels)
