"""From a `PlantFilter`'s information matrix to the most probable model, and how sure it is."""

import math
from typing import NamedTuple

import numpy as np

from estimators.jit import Complex, Indices, Matrix, Vector, kernel
from estimators.linear import dot, invert_definite, times
from estimators.models.model import Model
from estimators.models.polynomials import cubic_roots
from estimators.models.process import LONGEST_LAG
from estimators.recursive._plant_filter_kernel import A0, BOUNDS, COLUMN, FIRST_TAP, SCALE, TAPS
from estimators.recursive.load_filter import FINEST_NOISE, ORDER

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
# A row of `chosen`: whether the channel's input has moved, and the first tap and the number of taps of its B.
HAS_MOVED, FIRST, LENGTH = range(3)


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
    inverse, own = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            inverse[i, j] = information[used[i], used[j]]
        inverse[i, i], own[i] = inverse[i, i] * (1 + 1e-12) + 1e-30, moments[used[i]]
    invert_definite(inverse)
    return times(inverse, own), inverse


@kernel
def _spectra(channel: Vector, edges: Indices, frequency: float) -> Complex:
    """At that frequency: A0, and what each of the channel's other columns adds to A or to B."""
    spectra, scale = np.empty(FIRST_TAP + edges[TAPS], dtype=np.complex128), channel[SCALE]
    q = complex(math.cos(frequency), -math.sin(frequency))
    spectra[0] = 1 + q * (channel[A0] + q * (channel[A0 + 1] + q * channel[A0 + 2]))
    spectra[1], spectra[2], spectra[3] = scale * q, scale * q * (1 - q), scale * q * (1 - q) * (1 - q)
    shift = complex(math.cos(frequency * edges[BOUNDS]), -math.sin(frequency * edges[BOUNDS]))
    for tap in range(edges[TAPS]):
        width, total = edges[BOUNDS + tap + 1] - edges[BOUNDS + tap], 0j
        for _ in range(width):
            total, shift = total + shift, shift * q
        spectra[FIRST_TAP + tap] = total * (scale / width)
    return spectra


@kernel
def _columns(edges: Indices, chosen: Indices, with_a: bool, last: int) -> Indices:
    """Of each channel that has moved, in turn: A's, then B's. Channel `last` comes last."""
    columns, count = np.empty((ORDER + LONGEST_B) * len(edges), dtype=np.int64), 0
    for turn in range(len(edges)):
        j = (last + 1 + turn) % len(edges)
        for i in range(ORDER if with_a and chosen[j, HAS_MOVED] else 0):
            columns[count], count = edges[j, COLUMN] + 1 + i, count + 1
        for i in range(chosen[j, LENGTH]):
            columns[count], count = edges[j, COLUMN] + FIRST_TAP + chosen[j, FIRST] + i, count + 1
    return columns[:count]


@kernel
def _ratio(above: complex, below: complex) -> complex:
    """Unlike a complex division, it never raises."""
    return above * below.conjugate() * (1 / (below.real**2 + below.imag**2))


@kernel
def _bank(
    information: Matrix, moments: Vector, total: float, others: Indices, column: int, spectra: Complex
) -> tuple[Matrix, Complex]:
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
            rows[row, 0], rows[row, 1], rows[row, 2] = tap - FIRST_TAP, length, max(loss, 1e-12 * total)
            rows[row, 3], responses[row], row = TAP_COST * length + rough, _ratio(b, a), row + 1
    return rows, responses


@kernel
def _choose_delay(
    information: Matrix,
    target: Vector,
    count: float,
    edges: Indices,
    chosen: Indices,
    j: int,
    spectra: Complex,
) -> float:
    """Set channel j's most probable B. Returns its response's variance over all, or NaN if it fails."""
    chosen[j, LENGTH], moments = 0, times(information, target)
    others = _columns(edges, chosen, True, j)
    rows, responses = _bank(information, moments, dot(moments, target), others, edges[j, COLUMN], spectra)
    costs, best = np.empty(len(rows)), 0
    for k in range(len(rows)):
        costs[k] = count / 2 * math.log(rows[k, 2]) + rows[k, 3]
        if not math.isfinite(costs[k]):
            return math.nan
        best = k if costs[k] < costs[best] else best
    spread = total = 0.0
    for k in range(len(rows)):
        odds = math.exp((costs[best] - costs[k]) / TEMPERING)
        spread, total = spread + odds * abs(responses[k] - responses[best]) ** 2, total + odds
    chosen[j, FIRST], chosen[j, LENGTH] = int(rows[best, 0]), int(rows[best, 1])
    return spread / total


@kernel
def _within(root: complex) -> complex:
    size = abs(root)
    return root * (min(1 / size, 1 - 1 / LONGEST_LAG) / size) if size > 1 - 1 / LONGEST_LAG else root


@kernel
def _stabilise(channel: Vector, weights: Vector, a: Vector) -> None:
    """Fill `a` from the weights of s, ds and dds. A root beyond the longest lag is reflected, in both."""
    scale, (s, ds, dds) = channel[SCALE], weights
    a[0], a[1] = 1.0, channel[A0] + scale * (s + ds + dds)
    a[2], a[3] = channel[A0 + 1] - scale * (ds + 2 * dds), channel[A0 + 2] + scale * dds
    x, y, z = cubic_roots(a[1], a[2], a[3])
    if max(abs(x), abs(y), abs(z)) > 1 - 1 / LONGEST_LAG:
        x, y, z = _within(x), _within(y), _within(z)
        a[1], a[2], a[3] = -(x + y + z).real, (x * y + y * z + z * x).real, -(x * y * z).real
        weights[2] = (a[3] - channel[A0 + 2]) / scale
        weights[1] = (channel[A0 + 1] - a[2]) / scale - 2 * weights[2]
        weights[0] = (a[1] - channel[A0]) / scale - weights[1] - weights[2]


@kernel
def _response_variance(spectra: Complex, weights: Vector, places: Indices, covariance: Matrix) -> float:
    """Of B/A. `places` are the channel's columns in use, and `covariance` starts with theirs."""
    a, b, variance = spectra[0], 0j, 0.0
    for i in range(len(places)):
        if i < ORDER:
            a += spectra[places[i]] * weights[places[i]]
        else:
            b += spectra[places[i]] * weights[places[i]]
    slopes = np.empty(len(places), dtype=np.complex128)
    for i in range(len(places)):
        slopes[i] = _ratio(spectra[places[i]], a) * (-_ratio(b, a) if i < ORDER else 1 + 0j)
    for i in range(len(places)):
        for k in range(len(places)):
            variance += covariance[i, k] * (slopes[i] * slopes[k].conjugate()).real
    return abs(variance)


@kernel
def _estimate(
    information: Matrix, channels: Matrix, edges: Indices, chosen: Indices, weights: Vector, a: Matrix
) -> Matrix:
    """Fill in `weights` and `a` at the chosen delays. Returns the covariance, for noise of variance 1."""
    columns, taps = _columns(edges, chosen, True, len(edges) - 1), _columns(edges, chosen, False, 0)
    mean, covariance = _regress(information, times(information, weights), columns)
    for i in range(len(columns)):
        weights[columns[i]] = -mean[i]
    # B is then conditioned on an A that is stable.
    for j in range(len(edges)):
        if chosen[j, HAS_MOVED]:
            _stabilise(channels[j], weights[edges[j, COLUMN] + 1 : edges[j, COLUMN] + FIRST_TAP], a[j])
    for column in taps:
        weights[column] = 0.0
    mean = _regress(information, times(information, weights), taps)[0]
    for i in range(len(taps)):
        weights[taps[i]] = -mean[i]
    return covariance


@kernel
def _prepare(
    information: Matrix, channels: Matrix, edges: Indices, noise: float, chosen: Indices, target: Vector
) -> int:
    """Mark and count the inputs that have moved, and add their priors. Others keep their nominal effect."""
    moved, target[-1] = 0, 1.0
    for j in range(len(edges)):
        column = edges[j, COLUMN]
        for tap in range(column + FIRST_TAP, column + FIRST_TAP + edges[j, TAPS]):
            chosen[j, HAS_MOVED] |= information[tap, tap] > (MOVED * noise) ** 2
        if chosen[j, HAS_MOVED]:
            moved += 1
            for fast in range(column + 2, column + FIRST_TAP):
                information[fast, fast] += (noise * channels[j, SCALE] / FAST_POLES) ** 2
        else:
            target[column] = -1
    return moved


@kernel
def _solve(
    information: Matrix, channels: Matrix, edges: Indices, count: float, noise: float, bandwidth: float
) -> tuple[float, Indices, Vector, Matrix, Matrix]:
    """The noise, NaN if there is no posterior; `chosen`; the weights; each A; and the two kinds of error."""
    information, inputs = information.copy(), len(edges)
    chosen, weights = np.zeros((inputs, 3), dtype=np.int64), np.zeros(len(information))
    a, errors = np.zeros((inputs, ORDER + 1)), np.zeros((2, inputs))
    moved = _prepare(information, channels, edges, noise, chosen, weights)
    freedom = count - (ORDER + LONGEST_B) * moved
    if not moved or freedom < ORDER + LONGEST_B:
        return math.nan, chosen, weights, a, errors
    # With several inputs, each delay is chosen in turn against the others', twice round.
    for turn in range(inputs * min(moved, 2)):
        j = turn % inputs
        if chosen[j, HAS_MOVED]:
            spectra = _spectra(channels[j], edges[j], bandwidth)
            errors[0, j] = _choose_delay(information, weights, count, edges, chosen, j, spectra)
            if not chosen[j, LENGTH]:
                return math.nan, chosen, weights, a, errors
    covariance, at = _estimate(information, channels, edges, chosen, weights, a), 0
    variance = dot(weights, times(information, weights)) / freedom
    variance = FINEST_NOISE**2 if variance < FINEST_NOISE**2 else variance
    for j in range(inputs):
        places = _columns(edges[j : j + 1], chosen[j : j + 1], True, 0)
        for i in range(len(places)):
            places[i] -= edges[j, COLUMN]
        for which, frequency in enumerate((bandwidth, 0.0)):
            spectra = _spectra(channels[j], edges[j], frequency)
            own = _response_variance(spectra, weights[edges[j, COLUMN] :], places, covariance[at:, at:])
            errors[which, j] = math.sqrt(errors[which, j] + variance * own) if len(places) else math.inf
        at += len(places)
    return math.sqrt(variance), chosen, weights, a, errors


def solve(
    nominal: tuple[Model, ...],
    information: Matrix,
    channels: Matrix,
    edges: Indices,
    count: float,
    noise: float,
    bandwidth: float,
) -> PlantPosterior | None:
    """`count` is the weight of the samples. None until an input has moved."""
    deviation, chosen, weights, a, errors = _solve(information, channels, edges, count, noise, bandwidth)
    if not math.isfinite(deviation):
        return None
    models = list(nominal)
    for j, ((has_moved, first, length), own) in enumerate(zip(chosen.tolist(), edges.tolist(), strict=True)):
        if has_moved:
            b, scale = [], channels.item(j, SCALE)
            for tap in range(first, first + length):
                width = own[BOUNDS + tap + 1] - own[BOUNDS + tap]
                b += [-scale * weights.item(own[COLUMN] + FIRST_TAP + tap) / width] * width
            models[j] = Model(a[j], b, delay=own[BOUNDS + first])
    return PlantPosterior(tuple(models), errors[0], errors[1], deviation, weights)
