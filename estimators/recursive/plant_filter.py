"""Peterka's (1981) Bayesian filter for one output of a plant with sensor noise and a wandering load.

    A y(t) = B u(t - delay) + v(t)

Peterka takes the covariance of v as known. Here it follows from a *nominal* denominator A0 and one ratio,
the load's drift, and his factorisation is the load filter run on every entry of the regressor. That form can
also forget the load alone, at a load step. The statistic is the extended information matrix, of which each
delay and length of B is a part, so that one update serves them all. The nominal model decides how the data
are filtered and where the delay is sought. Its numbers are not the estimate: the prior on the gain, the delay
and the dominant lag is flat.

With several inputs each has its own A, and the equation is linearised about the nominal channels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from estimators.jit import Indices, Matrix, Vector, bind, kernel
from estimators.models.model import Model
from estimators.models.process import LONGEST_LAG, strength
from estimators.recursive import _plant_filter_kernel as k
from estimators.recursive._plant_filter_kernel import BOUNDS, COLUMN, FIRST_TAP
from estimators.recursive.load_filter import FINEST_NOISE, ONSET

ORDER = k.ORDER

# Samples that each tap averages, outwards from the nominal delay. Wide ones only have to find a new delay.
TAP_WIDTHS = (1, 1, 1, 2, 3, 4, 6, 9, 13, 19, 28, 42, 63, 94, 141, 211)
# Horizons beyond the nominal delay that the taps reach.
REACH = 1.5
# The longest B, in taps: enough for a zero and a fraction of a sample's delay. And the log-odds against each.
LONGEST_B, TAP_COST = 3, 1.5
# The prior deviation of a coefficient of B, over their sum. It favours a delay over a zero that mimics one.
ROUGHNESS = 5.0
# The prior deviation of the fast poles from the nominal ones. Else a pole and a zero that cancel would roam.
FAST_POLES = 0.15
# An input has moved once a gain of 1 would have shown by this many standard errors.
MOVED = 10.0
# From the coefficients of s, ds and dds to those of its three lags.
DIFFERENCES = np.array([[0.0, 0.0, 0.0], [1, 1, 1], [0, -1, -2], [0, 0, 1]])


class Structure(NamedTuple):
    nominal: tuple[Model, ...]
    """One for each input, of order three at most."""
    loaded: int
    """The channel through which loads act."""
    drift: float
    noise: float
    horizon: int
    load_steps: bool = True
    """Whether a large innovation is taken for a load step."""


class PlantPosterior(NamedTuple):
    channels: tuple[Model, ...]
    """An input that has not moved keeps its nominal channel."""
    errors: Vector
    """The standard error of each channel's response near the loop's bandwidth; infinite for such an input."""
    gain_errors: Vector
    """The same of each static gain."""
    noise: float
    weights: Vector
    """Of the columns, in the innovation."""


def _bounds(nominal: Model, horizon: int) -> list[int]:
    """The delays at which taps begin and end."""
    size = np.abs(nominal.b)
    centre = nominal.delay + round(float(size @ np.arange(len(size)) / size.sum())) if size.any() else 1
    offsets = np.cumsum(TAP_WIDTHS)
    bounds = np.concatenate((centre - offsets, [centre], centre + offsets))
    return sorted(set(bounds.clip(1, centre + max(round(REACH * horizon), LONGEST_B)).tolist()))


@kernel
def _regress(information: Matrix, moments: Vector, used: Indices) -> tuple[Vector, Matrix]:
    """The mean of the `used` columns' parameters, and their covariance for noise of variance 1."""
    size = len(used)
    inverse, mean = np.empty((size, size)), np.zeros(size)
    for i in range(size):
        for j in range(size):
            inverse[i, j] = information[used[i], used[j]]
        inverse[i, i] = inverse[i, i] * (1 + 1e-12) + 1e-30
    # Gauss-Jordan needs no pivoting on a positive definite matrix, and never raises.
    for p in range(size):
        pivot, inverse[p, p] = 1 / inverse[p, p], 1.0
        for j in range(size):
            inverse[p, j] *= pivot
        for i in range(size):
            if i != p:
                factor, inverse[i, p] = inverse[i, p], 0.0
                for j in range(size):
                    inverse[i, j] -= factor * inverse[p, j]
    for i in range(size):
        for j in range(size):
            mean[i] += inverse[i, j] * moments[used[j]]
    return mean, inverse


@kernel
def _likeliest_taps(
    information: Matrix, moments: Vector, total: float, count: float, others: Indices, first: int, taps: int
) -> tuple[int, int]:
    """The first column and the length of the most probable B, beside the columns `others`."""
    best, least, size = (first, 1), math.inf, len(others)
    used = np.empty(size + LONGEST_B, dtype=np.int64)
    for i in range(size):
        used[i] = others[i]
    for length in range(1, LONGEST_B + 1):
        for start in range(first, first + taps - length + 1):
            for i in range(length):
                used[size + i] = start + i
            mean = _regress(information, moments, used[: size + length])[0]
            loss, power, gain = total, 0.0, 0.0
            for i in range(size + length):
                loss -= mean[i] * moments[used[i]]
                if i >= size:
                    power, gain = power + mean[i] ** 2, gain + mean[i]
            roughness = math.log1p(power / (ROUGHNESS * gain) ** 2)
            cost = count / 2 * math.log(max(loss, 1e-12 * total)) + TAP_COST * length + 2 * roughness
            if cost < least:
                best, least = (start, length), cost
    return best


def _stable(a: Vector) -> Vector:
    """A with any root beyond the longest lag reflected inside it."""
    roots = np.roots(a)
    size = np.abs(roots)
    if size.max() <= 1 - 1 / LONGEST_LAG:
        return a
    allowed = np.minimum(np.minimum(size, 1 / np.maximum(size, 1)), 1 - 1 / LONGEST_LAG)
    return np.real(np.poly(roots * allowed / np.maximum(size, 1e-300)))


@dataclass(eq=False)
class PlantFilter:
    """The arrays are described with the kernel."""

    structure: Structure
    channels: Matrix
    edges: Indices
    weights: Vector
    lines: Matrix
    shares: Matrix
    load: Matrix
    states: Matrix
    queue: Matrix
    status: Vector
    information: Matrix

    def __post_init__(self) -> None:
        self._arrays = (
            *(self.channels, self.edges, self.weights, self.lines, self.shares, self.load, self.states),
            *(self.queue, np.zeros(len(self.weights)), self.status, self.information),
        )

    @classmethod
    def starting(cls, structure: Structure) -> Self:
        nominal, horizon, inputs = structure.nominal, structure.horizon, len(structure.nominal)
        bounds = [_bounds(channel, horizon) for channel in nominal]
        channels = np.zeros((inputs, k.B0 + max(len(channel.b) for channel in nominal)))
        edges = np.zeros((inputs, BOUNDS + max(map(len, bounds))), dtype=np.int64)
        size = 0
        for j, (channel, own) in enumerate(zip(nominal, bounds, strict=True)):
            scale = channels[j, k.SCALE] = 1 / strength(channel.a, np.ones(1), horizon)
            channels[j, k.A0 :][: len(channel.a) - 1] = channel.a[1:]
            channels[j, k.B0 :][: len(channel.b)] = channel.b / scale
            edges[j, : BOUNDS + len(own)] = size, max(channel.delay, 1), len(own) - 1, *own
            size += FIRST_TAP + len(own) - 1
        weights, load = np.zeros(size + 1), np.zeros((k.COVARIANCE + ORDER + 1, ORDER + 1))
        weights[edges[:, COLUMN]], weights[size] = -1, 1
        load[k.LOAD_A, :ORDER] = channels[structure.loaded, k.A0 : k.B0]
        load[k.LOAD_B, 0] = channels[structure.loaded, k.SCALE]
        status = np.zeros(k.STATUS_SIZE)
        status[: k.NOW] = horizon, structure.drift, structure.noise, structure.loaded, structure.load_steps
        status[[k.LEVEL, k.INNOVATION]], status[[k.LOST, k.EXCESS]] = math.nan, 1
        status[[k.LAST_BREAK, k.EARLIER_BREAK]] = -math.inf
        longest = int(edges[:, k.DELAY].max() + channels.shape[1] + REACH * horizon)
        return cls(
            structure,
            channels,
            edges,
            weights,
            np.zeros((inputs, 1 << longest.bit_length())),
            np.zeros((inputs, ORDER)),
            load,
            np.zeros((size + 1, ORDER + 1)),
            np.zeros((ONSET + 1, size + 1)),
            status,
            np.zeros((size + 1, size + 1)),
        )

    def run(self, y: Vector, u: Matrix) -> None:
        """Learn from each y and the column of u that followed it. NaN is no reading, infinity a gap."""
        k.advance(y, u, *self._arrays)

    def updater(self, y: Vector, u: Matrix) -> Callable[[], None]:
        """`run` on whatever these arrays hold when it is called, at a fraction of the cost."""
        return bind(k.advance, (y, u, *self._arrays))

    @property
    def innovation(self) -> float:
        """The last reading less its prediction."""
        return float(self.status[k.INNOVATION])

    @property
    def excess(self) -> float:
        """The recent innovations' variance over what is expected: near 1 while the estimate is right."""
        return float(self.status[k.EXCESS])

    @property
    def since_breaks(self) -> tuple[float, float]:
        """Samples since the last break, and since the one before."""
        now, last, earlier = self.status[[k.NOW, k.LAST_BREAK, k.EARLIER_BREAK]].tolist()
        return now - last, now - earlier

    @property
    def learned(self) -> int:
        """Samples that were excited enough to learn from."""
        return int(self.status[k.LEARNED])

    def predict_with(self, posterior: PlantPosterior | None, noise: float) -> None:
        """Until this is called, the innovations are the nominal model's."""
        self.status[k.NOISE] = max(noise, self.structure.noise)
        if posterior:
            self.weights[:] = posterior.weights

    def posterior(self) -> PlantPosterior | None:
        """At the most probable delays. None until an input has moved."""
        information, count, edges = self.information.copy(), float(self.status[k.WEIGHT]), self.edges.tolist()
        power, target = information.diagonal(), np.zeros(len(information))
        target[-1], used = 1.0, {}
        for j, (column, _, taps, *_) in enumerate(edges):
            if power[column + FIRST_TAP :][:taps].max() > (MOVED * self.structure.noise) ** 2:
                used[j], fast = [*range(column + 1, column + FIRST_TAP)], [column + 2, column + 3]
                information[fast, fast] += (
                    self.structure.noise * self.channels[j, k.SCALE] / FAST_POLES
                ) ** 2
            else:
                target[column] = -1
        freedom = count - (ORDER + LONGEST_B) * len(used)
        if not used or freedom < ORDER + LONGEST_B or not math.isfinite(power.sum()):
            return None
        moments = information @ target
        for j in [*used] * min(len(used), 2):
            column, _, taps, *_ = edges[j]
            used[j] = [*range(column + 1, column + FIRST_TAP)]
            others = np.concatenate(list(used.values()))
            start, length = _likeliest_taps(
                information, moments, float(moments @ target), count, others, column + FIRST_TAP, taps
            )
            used[j] += range(start, start + length)
        return self._solve(information, used, target, freedom)

    def _solve(
        self, information: Matrix, used: dict[int, list[int]], target: Vector, freedom: float
    ) -> PlantPosterior | None:
        columns = np.concatenate(list(used.values()))
        mean, inverse = _regress(information, information @ target, columns)
        if not np.isfinite(inverse).all():
            return None
        weights, covariance = target.copy(), np.zeros_like(information)
        weights[columns], covariance[np.ix_(columns, columns)] = -mean, inverse
        # B is then conditioned on an A that is stable.
        denominators, taps = {}, np.concatenate([own[ORDER:] for own in used.values()])
        for j, own in used.items():
            a0, scale = np.append(1, self.channels[j, k.A0 : k.B0]), self.channels[j, k.SCALE]
            denominators[j] = _stable(a0 + scale * DIFFERENCES @ weights[own[:ORDER]])
            weights[own[:ORDER]] = np.linalg.solve(DIFFERENCES[1:], (denominators[j] - a0)[1:] / scale)
        weights[taps] = 0
        weights[taps] = -_regress(information, information @ weights, taps)[0]
        variance = max(float(weights @ information @ weights) / freedom, FINEST_NOISE**2)
        channels, errors = list(self.structure.nominal), np.full((2, len(self.edges)), math.inf)
        for j, own in used.items():
            delay, basis = self._tap_basis(j, own[ORDER:])
            channels[j] = channel = Model(denominators[j], -basis @ weights[own[ORDER:]], delay=delay)
            shifts = np.exp(-1j * np.outer([2 / self.structure.horizon, 0], range(len(basis) + ORDER)))
            a, b = shifts[:, : ORDER + 1], shifts[:, : len(basis)]
            response = (b @ channel.b / (a @ channel.a))[:, None]
            slopes = np.hstack((response * self.channels[j, k.SCALE] * (a @ DIFFERENCES), b @ basis))
            slopes /= (a @ channel.a)[:, None]
            spread = (slopes @ covariance[np.ix_(own, own)] * slopes.conj()).sum(axis=1)
            errors[:, j] = np.sqrt(variance * np.abs(spread))
        return PlantPosterior(tuple(channels), errors[0], errors[1], math.sqrt(variance), weights)

    def _tap_basis(self, channel: int, columns: list[int]) -> tuple[int, Matrix]:
        """The delay of these taps, and the coefficients of B that each stands for."""
        first = BOUNDS + columns[0] - self.edges[channel, COLUMN] - FIRST_TAP
        widths = np.diff(self.edges[channel, first : first + len(columns) + 1])
        basis = np.repeat(np.diag(self.channels[channel, k.SCALE] / widths), widths, axis=0)
        return int(self.edges[channel, first]), basis
