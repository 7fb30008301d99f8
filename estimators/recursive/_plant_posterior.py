"""From a `PlantFilter`'s information matrix to the most probable model, and how sure it is."""

import math
from typing import NamedTuple

import numpy as np

from estimators.jit import Array, Indices, Matrix, Vector, kernel
from estimators.models.model import Model
from estimators.models.process import LONGEST_LAG
from estimators.recursive._plant_filter_kernel import FIRST_TAP, ORDER
from estimators.recursive.load_filter import FINEST_NOISE

# The longest B, in taps: enough for a zero and a fraction of a sample's delay. And the log-odds against each.
LONGEST_B, TAP_COST = 3, 1.5
# A coefficient of B is seldom over this many times their sum, which favours a delay over a zero that mimics
# one. The prior falls as this power beyond.
ROUGHNESS, ROUGHNESS_POWER = 5.0, 2.0
# The prior deviation of the fast poles from the nominal ones. Else a pole and a zero that cancel would roam.
FAST_POLES = 0.15
# Innovations are never quite white, so the odds between delays are taken to this root for the uncertainty.
TEMPERING = 3.0
# An input has moved once a gain of 1 would have shown by this many standard errors.
MOVED = 10.0
# From the coefficients of s, ds and dds to those of A.
DIFFERENCES = np.array([[0.0, 0.0, 0.0], [1, 1, 1], [0, -1, -2], [0, 0, 1]])


class ChannelLayout(NamedTuple):
    nominal: Model
    a0: Vector
    scale: float
    column: int
    bounds: Indices
    """The delays at which its taps begin and end."""

    @property
    def taps(self) -> range:
        return range(self.column + FIRST_TAP, self.column + FIRST_TAP + len(self.bounds) - 1)

    def spectra(self, frequency: float) -> Array:
        """At that frequency: A0, and what each of its other columns adds to A or to B."""
        shifts = np.exp(-1j * frequency * np.arange(max(self.bounds[-1], ORDER + 1)))
        boxes = np.add.reduceat(shifts[: self.bounds[-1]], self.bounds[:-1]) / np.diff(self.bounds)
        lags = shifts[: ORDER + 1]
        return np.concatenate(([lags @ self.a0], self.scale * (lags @ DIFFERENCES), self.scale * boxes))


class PlantPosterior(NamedTuple):
    channels: tuple[Model, ...]
    """An input that has not moved keeps its nominal channel."""
    errors: Vector
    """The standard error of each channel's response at the loop's bandwidth, over all the probable delays.
    Infinite for an input that has not moved."""
    gain_errors: Vector
    """The standard error of each static gain."""
    noise: float
    weights: Vector
    """Of the columns, in the innovation."""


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
def _bank(
    information: Matrix, moments: Vector, total: float, others: Indices, column: int, spectra: Array
) -> tuple[Matrix, Array]:
    """Try every delay and length of one channel's B, beside the columns `others`, which end with its A's.

    Returns a row [first tap, length, loss, minus the log prior] for each, and its response.
    """
    size, taps = len(others), len(spectra) - FIRST_TAP
    count = LONGEST_B * taps - LONGEST_B * (LONGEST_B - 1) // 2
    rows, responses = np.empty((count, 4)), np.empty(count, dtype=np.complex128)
    used, row = np.empty(size + LONGEST_B, dtype=np.int64), 0
    for i in range(size):
        used[i] = others[i]
    for length in range(1, LONGEST_B + 1):
        for tap in range(FIRST_TAP, FIRST_TAP + taps - length + 1):
            for i in range(length):
                used[size + i] = column + tap + i
            mean = _regress(information, moments, used[: size + length])[0]
            loss, power, gain, a, b = total, 0.0, 0.0, spectra[0], 0j
            for i in range(size + length):
                loss -= mean[i] * moments[used[i]]
                if i >= size:
                    power, gain = power + mean[i] ** 2, gain + mean[i]
                    b += mean[i] * spectra[used[i] - column]
                elif i >= size - ORDER:
                    a -= mean[i] * spectra[used[i] - column]
            rough = ROUGHNESS_POWER * math.log1p(power / (ROUGHNESS * gain) ** 2)
            rows[row, 0], rows[row, 1], rows[row, 2] = column + tap, length, max(loss, 1e-12 * total)
            rows[row, 3], responses[row], row = TAP_COST * length + rough, b / a, row + 1
    return rows, responses


def _stable(a: Vector) -> Vector:
    """A with any root beyond the longest lag reflected inside it."""
    roots = np.roots(a)
    size = np.abs(roots)
    if size.max() <= 1 - 1 / LONGEST_LAG:
        return a
    allowed = np.minimum(np.minimum(size, 1 / np.maximum(size, 1)), 1 - 1 / LONGEST_LAG)
    return np.real(np.poly(roots * allowed / np.maximum(size, 1e-300)))


def solve(
    information: Matrix, count: float, layouts: list[ChannelLayout], noise: float, bandwidth: float
) -> PlantPosterior | None:
    """`count` is the weight of the samples. None until an input has moved."""
    information, target = information.copy(), np.zeros(len(information))
    target[-1], used = 1.0, {}
    for j, layout in enumerate(layouts):
        if information.diagonal()[layout.taps].max() > (MOVED * noise) ** 2:
            used[j] = [*range(layout.column + 1, layout.column + FIRST_TAP)]
            information[used[j][1:], used[j][1:]] += (noise * layout.scale / FAST_POLES) ** 2
        else:
            target[layout.column] = -1
    freedom = count - (ORDER + LONGEST_B) * len(used)
    if not used or freedom < ORDER + LONGEST_B or not math.isfinite(information.sum()):
        return None
    moments, spread = information @ target, np.zeros(len(layouts))
    # With several inputs, each delay is chosen in turn against the others', twice round.
    for j in [*used] * min(len(used), 2):
        used[j] = used.pop(j)[:ORDER]
        others, spectra = np.concatenate(list(used.values())), layouts[j].spectra(bandwidth)
        rows, responses = _bank(
            information, moments, float(moments @ target), others, layouts[j].column, spectra
        )
        costs = count / 2 * np.log(rows[:, 2]) + rows[:, 3]
        if not np.isfinite(costs).all():
            return None
        best, odds = costs.argmin(), np.exp((costs.min() - costs) / TEMPERING)
        spread[j] = odds @ np.abs(responses - responses[best]) ** 2 / odds.sum()
        used[j] += range(int(rows[best, 0]), int(rows[best, 0] + rows[best, 1]))
    posterior = _at_delays(information, target, used, layouts, freedom, bandwidth)
    return posterior._replace(errors=np.sqrt(posterior.errors**2 + spread))


def _at_delays(
    information: Matrix,
    target: Vector,
    used: dict[int, list[int]],
    layouts: list[ChannelLayout],
    freedom: float,
    bandwidth: float,
) -> PlantPosterior:
    """`used` has the columns of each channel that has moved: A's, then B's."""
    columns = np.concatenate(list(used.values()))
    mean, inverse = _regress(information, information @ target, columns)
    weights, covariance = target.copy(), np.zeros_like(information)
    weights[columns], covariance[np.ix_(columns, columns)] = -mean, inverse
    # B is then conditioned on an A that is stable.
    denominators, taps = {}, np.concatenate([own[ORDER:] for own in used.values()])
    for j, own in used.items():
        a0, steps = layouts[j].a0, layouts[j].scale * DIFFERENCES
        denominators[j] = _stable(a0 + steps @ weights[own[:ORDER]])
        weights[own[:ORDER]] = np.linalg.solve(steps[1:], (denominators[j] - a0)[1:])
    weights[taps] = 0
    weights[taps] = -_regress(information, information @ weights, taps)[0]
    variance = max(float(weights @ information @ weights) / freedom, FINEST_NOISE**2)
    channels, errors = [layout.nominal for layout in layouts], np.full((2, len(layouts)), math.inf)
    for j, own in used.items():
        layout, places = layouts[j], np.array(own) - layouts[j].column
        bounds = layout.bounds[places[ORDER] - FIRST_TAP : places[-1] - FIRST_TAP + 2]
        b = np.repeat(-layout.scale * weights[own[ORDER:]] / np.diff(bounds), np.diff(bounds))
        channels[j] = Model(denominators[j], b, delay=int(bounds[0]))
        for which, frequency in enumerate((bandwidth, 0.0)):
            spectra = layout.spectra(frequency)
            a = spectra[0] + spectra[places[:ORDER]] @ weights[own[:ORDER]]
            slopes = spectra[places] / a
            slopes[:ORDER] *= -slopes[ORDER:] @ weights[own[ORDER:]]
            errors[which, j] = math.sqrt(
                variance * abs(slopes @ covariance[np.ix_(own, own)] @ slopes.conj())
            )
    return PlantPosterior(tuple(channels), errors[0], errors[1], math.sqrt(variance), weights)
