"""Refine one output's processes by Levenberg-Marquardt on the likelihood, a bounded step at a time."""

import math
from dataclasses import dataclass, field

import numpy as np

from estimators.batch.process_likelihood import BREAK_COST, Flags, Record, count_breaks, process_innovations
from estimators.jit import Matrix, Vector, kernel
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


@kernel
def _bounded(value: float, i: int, size: int) -> float:
    low, high = DRIFT_RANGE if i == size - 1 else (LOWEST[i % WIDTH], HIGHEST[i % WIDTH])
    return min(max(value, low), high)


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
def _residuals(
    x: Vector, loaded: int, y: Vector, u: Matrix, response_time: int, breaks: Flags, noise: float
) -> tuple[Vector, int, float]:
    """Residuals on which least squares is maximum likelihood; their count; the factor that makes them so.

    The last one stands for the finest noise that matters.
    """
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
def _cost(
    x: Vector, centre: Vector, precision: Matrix, unit: float, v: Vector, count: int, scale: float
) -> tuple[float, float]:
    """Minus the log posterior, given `_residuals` and a `unit` of noise; and the noise that they imply."""
    variance, away = np.dot(v, v) / count, 0.0
    for i in range(len(x)):
        for j in range(len(x)):
            away += (x[i] - centre[i]) * precision[i, j] * (x[j] - centre[j])
    cost = (count * math.log(variance / unit**2) + away) / 2
    return (cost, math.sqrt(variance) / scale) if math.isfinite(cost) else (math.inf, unit)


@kernel
def _linearise(
    x: Vector, free: Flags, loaded: int, y: Vector, u: Matrix, response_time: int, breaks: Flags
) -> tuple[Matrix, Vector]:
    """The data's information matrix, and the gradient of minus their log-likelihood."""
    at, count, _ = _residuals(x, loaded, y, u, response_time, breaks, 0.0)
    rows, weight = np.zeros((len(x), len(at))), math.sqrt(count / np.dot(at, at))
    for i in range(len(x)):
        if free[i]:
            moved = x.copy()
            moved[i] += 1e-3
            there = _residuals(moved, loaded, y, u, response_time, breaks, 0.0)[0]
            for t in range(len(at)):
                rows[i, t] = (there[t] - at[t]) * 1e3 * weight
    for t in range(len(at)):
        at[t] *= weight
    return np.dot(rows, rows.T), np.dot(rows, at)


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
    moved = np.dot(np.linalg.inv(curvature), downhill)
    for i in range(size):
        moved[i] += x[i]
    return _confine(moved)


@kernel
def _response(x: Vector, response_time: int, frequency: float) -> complex:
    a, b = np.empty(4), np.empty(3)
    delay = discretise(_processes(x, response_time)[0], a, b)
    q = complex(math.cos(frequency), -math.sin(frequency))
    late = complex(math.cos(frequency * delay), -math.sin(frequency * delay))
    return complex(late * (b[0] + q * (b[1] + q * b[2])) / (a[0] + q * (a[1] + q * (a[2] + q * a[3]))))


def prior_precision(x: Vector, response_time: int, looseness: Vector) -> Matrix:
    """What is believed of a plant that was at `x`: it changes most readily in gain, pace, lag or delay.

    `looseness`, for each channel, is the relative deviation of each number on its own.
    """
    precision = np.zeros((len(x), len(x)))
    precision[-1, -1] = 0.1
    gains = x[:-1:WIDTH].tolist()
    for j, (_, lag, period, _, lead, delay) in enumerate(_processes(x, response_time).tolist()):
        size, time = max(abs(gains[j]), 0.1 * max(map(abs, gains)), 1e-3), 1 + min(period, response_time)
        own = looseness[j] * np.array([size, 1.5, 1.0, 0.7, 0.5 * time + 0.5 * abs(lead), time + delay])
        # Rows: the gain alone, every time together, the lag alone, and the delay alone.
        sluggish = -gains[j] * lag / (response_time + lag)
        ways = np.array(
            [
                [2 * size, 0, 0, 0, 0, 0],
                [sluggish, 1, 1, 0, lead, delay],
                [sluggish, 1, 0, 0, 0, 0],
                [0, 0, 0, 0, 0, delay],
            ]
        )
        covariance = np.diag(own**2) + ways.T @ ways / 4
        precision[WIDTH * j : WIDTH * (j + 1), WIDTH * j : WIDTH * (j + 1)] = np.linalg.inv(covariance)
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
        _residuals(wary, self.loaded, *self.record, self.breaks, max(self.noise, self.least_noise))
        self.cost, self.noise = self._evaluate(self.x)
        # A break that only slides by a sample is the same break.
        return len(before) != len(self.breaks) or int(np.count_nonzero(before != self.breaks)) > 2

    def _evaluate(self, x: Vector, noise: float = 0.0) -> tuple[float, float]:
        residuals = _residuals(x, self.loaded, *self.record, self.breaks, noise)
        cost, noise = _cost(x, self.centre, self.precision, self.least_noise, *residuals)
        return cost + BREAK_COST * count_breaks(self.breaks), noise

    def _descend(self) -> float:
        information, gradient = _linearise(self.x, self.free, self.loaded, *self.record, self.breaks)
        if not math.isfinite(information.sum()):
            return 0.0
        self.information, self.informed_at = information + self.precision, self.x
        gradient += self.precision @ (self.x - self.centre)
        for _ in range(5):
            x = _step(self.x, self.free, self.information, gradient, self.damping)
            cost, noise = self._evaluate(x)
            if cost < self.cost:
                gained, self.x, self.cost, self.noise = self.cost - cost, x, cost, noise
                self.damping = max(self.damping / 10, 1e-9)
                return gained
            self.damping = max(10 * self.damping, 1e-3)
        return 0.0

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
        response_time, ridge = self.record.response_time, 1e-12 * np.diag(self.information.diagonal())
        covariance = np.linalg.inv(self.information + ridge)
        errors, sizes, steps = np.empty(channels), np.empty(channels), 1e-4 * np.eye(WIDTH + 1, WIDTH, -1)
        for j in range(channels):
            own = slice(WIDTH * j, WIDTH * (j + 1))
            at, *moved = (
                _response(x, response_time, 2 / response_time) for x in self.informed_at[own] + steps
            )
            slope = (np.array(moved) - at) * 1e4
            errors[j], sizes[j] = math.sqrt(abs(slope @ covariance[own, own] @ slope.conj())), abs(at)
        relative: Vector = errors / max(sizes.max(), 1e-9)
        return relative
