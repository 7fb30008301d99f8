"""The recursion of Peterka (1981), for a bank of filters.

The outputs of a sample are taken one at a time, so the noise is one scalar sequence with a banded covariance
and the block LD factorisation of the paper needs no matrix inverse. Outputs whose noise is independent form
separate *groups*; each group has its own *members*, the filters of the bank.

    taps[group, member, output]   the regressor of all the group's parameters, with the output appended
    noises[member, output, k]     the covariance of that output's noise with the one k places before it
    bands[group, member]          a ring of rows [d, l_1 .. l_w, filtered regressor]
    scores[group, member]         [log-evidence, probability]
    moments[group, member]        the predictive covariance, then the error; one more member is the mixture
"""

import numpy as np

from estimators.forgetting import WINDOW
from estimators.jit import Array, Indices, Matrix, Vector, lean_kernel
from estimators.recursive._history import FILLED, NOW, ONES, STILL, fill, gather, push
from estimators.recursive._memory import (
    COUNT,
    KIND,
    PAUSE_AFTER,
    SETTING,
    WEIGHT,
    learn,
    next_factor,
    noise_variance,
)
from estimators.recursive._ud import RESIDUALS, SAMPLE, project

EVIDENCE, PROBABILITY = 0, 1
# Entries of `plan`: whether the noise's size is estimated, and the samples that a differenced history lags.
SCALE_UNKNOWN, WARM_UP = 0, 1
# The least d, as a share of the noise's variance: repeated roots on the unit circle can round it below zero.
LEAST_PIVOT = 1e-12


@lean_kernel
def factorise(band: Matrix, covariances: Vector, index: int) -> None:
    """Write d and l for row `index` of V = L D L' (equations 15 and 16)."""
    size = len(band)
    slot = index % size
    reach = min(index, size - 1)
    pivot = covariances[0]
    for k in range(reach, 0, -1):
        # Negative rows wrap round the ring.
        rest = covariances[k]
        for j in range(k + 1, reach + 1):
            rest -= band[slot, j] * band[slot - j, 0] * band[slot - k, j - k]
        band[slot, k] = rest / band[slot - k, 0]
        pivot -= band[slot, k] * rest
    for k in range(reach + 1, size):
        band[slot, k] = 0.0
    band[slot, 0] = max(pivot, LEAST_PIVOT * covariances[0])


@lean_kernel
def _filter(band: Matrix, past: Matrix, taps: Indices, index: int) -> None:
    """Write the regressor of row `index`, less what earlier rows explain (equations 20 and 21)."""
    size = len(band)
    slot = index % size
    row = band[slot, size:]
    gather(past, taps, row)
    for k in range(1, min(index, size - 1) + 1):
        coefficient, earlier = band[slot, k], band[slot - k, size:]
        for i in range(len(row)):
            row[i] -= coefficient * earlier[i]


@lean_kernel
def _load(block: Matrix, band: Matrix, index: int) -> float:
    """Project filtered row `index`, scaled to unit noise; return its leverage."""
    n, size = block.shape[1], len(band)
    slot = index % size
    scale = 1 / np.sqrt(band[slot, 0])
    for i in range(n):
        block[n + SAMPLE, i] = scale * band[slot, size + i]
    return project(block)


@lean_kernel
def _predict(block: Matrix, band: Matrix, first: int, scale: float, work: Matrix, moments: Matrix) -> None:
    """Write the error of a sample and its covariance (equations 25 and 26).

    Row o of `work` is the sensitivity of output o to the independent parts of the parameters, its error,
    then its sensitivity to this sample's noises.
    """
    n, size, outputs = block.shape[1], len(band), len(work)
    for o in range(outputs):
        slot = (first + o) % size
        _load(block, band, first + o)
        deviation = np.sqrt(band[slot, 0])
        fill(work[o, n:], 0.0)
        work[o, n + o] = deviation
        for i in range(n):
            work[o, i] = deviation * block[n + RESIDUALS, i]
    for o in range(outputs - 1, 0, -1):
        for k in range(1, o + 1):
            for i in range(n + outputs):
                work[o, i] += band[(first + o) % size, k] * work[o - k, i]
    for o in range(outputs):
        moments[outputs, o] = work[o, n - 1]
        for p in range(outputs):
            total = 0.0
            for i in range(n - 1):
                total += work[o, i] * block[i, i] * work[p, i]
            for i in range(n, n + outputs):
                total += work[o, i] * work[p, i]
            moments[o, p] = scale * total


@lean_kernel
def _log_density(moments: Matrix, work: Matrix) -> float:
    """The Gaussian log-density of the error, by elimination in `work`."""
    outputs = moments.shape[1]
    for o in range(outputs):
        for p in range(outputs + 1):
            work[o, p] = moments[p, o]
    total = 0.0
    for o in range(outputs):
        pivot = max(work[o, o], LEAST_PIVOT * moments[o, o])
        total -= 0.5 * (np.log(2 * np.pi * pivot) + work[o, outputs] ** 2 / pivot)
        for p in range(o + 1, outputs):
            for i in range(o + 1, outputs + 1):
                work[p, i] -= work[p, o] / pivot * work[o, i]
    return total


@lean_kernel
def _mix(moments: Array, scores: Matrix, work: Matrix) -> float:
    """Write the mean and covariance of the mixture as the last member; return its log-density."""
    members, outputs = len(scores), moments.shape[2]
    mixture = moments[members]
    for o in range(outputs):
        mixture[outputs, o] = 0.0
        for m in range(members):
            mixture[outputs, o] += scores[m, PROBABILITY] * moments[m, outputs, o]
    for o in range(outputs):
        for p in range(outputs):
            mixture[o, p] = 0.0
            for m in range(members):
                left = moments[m, outputs, o] - mixture[outputs, o]
                right = moments[m, outputs, p] - mixture[outputs, p]
                mixture[o, p] += scores[m, PROBABILITY] * (moments[m, o, p] + left * right)
    # A running log-sum-exp, since a surprise underflows every density.
    peak, total = -np.inf, 0.0
    for m in range(members):
        if scores[m, PROBABILITY] > 0:
            density = _log_density(moments[m], work)
            if density > peak:
                total *= np.exp(peak - density)
                peak = density
            total += scores[m, PROBABILITY] * np.exp(density - peak)
    return float(peak + np.log(total))


@lean_kernel
def _weigh(scores: Matrix, blocks: Array, rows: float, scale_unknown: bool) -> None:
    """Bayes' rule. The evidence lacks the squared errors, which each block keeps as its loss."""
    last = blocks.shape[2] - 1
    peak = -np.inf
    for m in range(len(scores)):
        loss = 1 / blocks[m, last, last]
        scores[m, PROBABILITY] = scores[m, EVIDENCE] - 0.5 * (rows * np.log(loss) if scale_unknown else loss)
        peak = max(peak, scores[m, PROBABILITY])
    total = 0.0
    for m in range(len(scores)):
        scores[m, PROBABILITY] = np.exp(scores[m, PROBABILITY] - peak)
        total += scores[m, PROBABILITY]
    for m in range(len(scores)):
        scores[m, PROBABILITY] /= total


@lean_kernel
def _learn(
    blocks: Array, bands: Array, scores: Matrix, moments: Array, rule: Vector, memory: Vector, first: int
) -> None:
    """Update every member's posterior (equations 27 to 29) and its evidence."""
    members, outputs, n = len(blocks), moments.shape[2], blocks.shape[2]
    best, normalised_error = 0, 0.0
    for m in range(members):
        if scores[m, PROBABILITY] > scores[best, PROBABILITY]:
            best = m
    for o in range(outputs):
        normalised_error += moments[members, outputs, o] ** 2 / (moments[members, o, o] * outputs)
    index = int(memory[COUNT]) * outputs
    factor = next_factor(rule, memory, blocks[best], normalised_error)
    for m in range(members):
        block = blocks[m]
        scores[m, EVIDENCE] *= 1 - 1 / rule[SETTING] if rule[KIND] == WINDOW else factor
        for o in range(outputs):
            if outputs > 1:  # a lone output is still projected from its prediction
                _load(block, bands[m], first + o)
            leverage = 0.0
            for i in range(n - 1):
                leverage += block[i, i] * block[n + RESIDUALS, i] ** 2
            learn(block, rule, factor if o == 0 else 1.0, leverage, index + o)
            scores[m, EVIDENCE] -= 0.5 * np.log(bands[m, (first + o) % bands.shape[1], 0] * (1 + leverage))


@lean_kernel
def advance(
    rows: Matrix,
    out: Matrix,
    taps: Indices,
    noises: Array,
    plan: Indices,
    rule: Vector,
    work: Matrix,
    past: Matrix,
    memories: Matrix,
    blocks: Array,
    bands: Array,
    scores: Array,
    moments: Array,
) -> None:
    groups, members, outputs = taps.shape[:3]
    every = groups * outputs
    for t in range(len(rows)):
        full = push(past, rows[t], every)
        # A gap restarts the factorisation, as the noise before it is unknown.
        first = (int(past[ONES, FILLED]) - (past.shape[1] - NOW) - plan[WARM_UP]) * outputs
        if not full or first < 0:
            fill(out[t], np.nan)
            continue
        out[t, 2 * every] = 0.0
        for g in range(groups):
            for m in range(members):
                for o in range(outputs):
                    factorise(bands[g, m], noises[m, o], first + o)
                    _filter(bands[g, m], past, taps[g, m, o], first + o)
                scale = noise_variance(blocks[g, m], memories[g], outputs) if plan[SCALE_UNKNOWN] else 1.0
                _predict(blocks[g, m], bands[g, m], first, scale, work, moments[g, m])
            density = _mix(moments[g], scores[g], work)
            out[t, 2 * every] += density
            for o in range(outputs):
                out[t, g * outputs + o] = moments[g, members, outputs, o]
                out[t, every + g * outputs + o] = moments[g, members, o, o]
            if past[ONES, STILL] <= rule[PAUSE_AFTER] and abs(density) < np.inf:
                _learn(blocks[g], bands[g], scores[g], moments[g], rule, memories[g], first)
                _weigh(scores[g], blocks[g], memories[g, WEIGHT] * outputs, plan[SCALE_UNKNOWN] != 0)
