"""Refined instrumental variables on line, for Box-Jenkins models.

Two UD blocks run side by side: instrumental variables for the plant, on signals prefiltered by D / (C A),
and extended least squares for the noise, on what the auxiliary model leaves of y.
"""

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import MAX_ORDER, whole
from estimators.forgetting import WINDOW, Forgetting, as_rule
from estimators.jit import Array, Indices, Matrix, Vector, lean_kernel
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.models.polynomials import is_stable, monic
from estimators.recursive._auxiliary import (
    FOLLOW,
    MOVED,
    REGRESSOR,
    TRIAL,
    UNEXPLAINED,
    WARM_UP,
    C,
    D,
    blend,
    follow,
    instrument,
    new_state,
    restart,
)
from estimators.recursive._history import (
    CONSTANT,
    FIRST_OUTPUT,
    NOW,
    ONES,
    STILL,
    fill,
    gather,
    lags,
    new_history,
    push,
    report,
)
from estimators.recursive._memory import (
    COUNT,
    KIND,
    PAUSE_AFTER,
    WEIGHT,
    learn,
    new_blocks,
    new_memory,
    next_factor,
    noise_variance,
)
from estimators.recursive._ud import RESIDUALS, SAMPLE, project
from estimators.recursive.equation import Equation
from estimators.recursive.rls import UdEstimator

NA, NC, ND = range(3)  # entries of `orders`
# Early samples went through poor prefilters. So for this many warm-ups, whatever the forgetting, samples are
# weighed by this power of their number.
FADING_WARM_UPS, FADING_POWER = 30, 4.0
# Warm-ups that the noise model waits for the auxiliary model to settle.
NOISE_WAIT = 3


@lean_kernel
def _follow_noise(filters: Matrix, row: int, estimate: Vector, sign: float) -> None:
    fill(filters[TRIAL], 0.0)
    for i in range(len(estimate)):
        filters[TRIAL, i] = filters[row, i] + FOLLOW * (sign * estimate[i] - filters[row, i])
    if is_stable(filters[TRIAL]):
        for i in range(len(estimate)):
            filters[row, i] += FOLLOW * (sign * estimate[i] - filters[row, i])


@lean_kernel
def _learn_noise(
    past: Matrix,
    taps: Indices,
    block: Matrix,
    filters: Matrix,
    orders: Indices,
    rule: Vector,
    factor: float,
    index: int,
) -> None:
    n, nd = block.shape[1], orders[ND]
    gather(past, taps, block[n + SAMPLE])
    leverage = project(block)
    if leverage < np.inf:
        past[-1, NOW] = block[n + RESIDUALS, n - 1] * factor / (factor + leverage)
        learn(block, rule, factor, leverage, index)
        _follow_noise(filters, D, block[n - 1, :nd], 1.0)
        _follow_noise(filters, C, block[n - 1, nd : nd + orders[NC]], -1.0)


@lean_kernel
def _leverage(block: Matrix, row: Vector) -> float:
    for i in range(len(row)):
        block[len(row) + SAMPLE, i] = row[i]
    return project(block)


@lean_kernel
def _load_instruments(block: Matrix, pair: Matrix, progress: Vector) -> None:
    """Make the instruments the block's sample, with a target whose residual is the regressor's error."""
    n = block.shape[1]
    sample = block[n + SAMPLE]
    blend(pair, progress, _leverage(block, pair[REGRESSOR]), _leverage(block, pair[UNEXPLAINED]), sample)
    for i in range(n - 1):
        sample[n - 1] += block[n - 1, i] * (pair[REGRESSOR, i] - sample[i])


@lean_kernel
def _advance(
    rows: Matrix,
    out: Matrix,
    taps: Indices,
    noise_taps: Indices,
    orders: Indices,
    rule: Vector,
    pair: Matrix,
    past: Matrix,
    memory: Vector,
    block: Matrix,
    noise_block: Matrix,
    auxiliary: Vector,
    filters: Matrix,
    states: Array,
    progress: Vector,
) -> None:
    # The last rows of the history are the auxiliary output, the noise and its residual.
    n, signal = block.shape[1], len(past) - 3
    for t in range(len(rows)):
        full = push(past, rows[t], 1)
        index = int(memory[COUNT])
        past[-2, NOW] = past[-1, NOW] = 0.0
        if not full:
            restart(past, signal, states)
            fill(out[t], np.nan)
            continue
        past[signal, NOW] = instrument(past, taps, auxiliary, filters, states, pair)
        past[-2, NOW] = past[FIRST_OUTPUT, NOW] - past[signal, NOW]
        _load_instruments(block, pair, progress)
        leverage = project(block)
        error = block[n + RESIDUALS, n - 1]
        variance = noise_variance(block, memory, 1) * (1 + leverage)
        report(out[t], error, variance)
        if past[ONES, STILL] > rule[PAUSE_AFTER] or not abs(out[t, 2]) < np.inf:
            continue
        factor = next_factor(rule, memory, block, error * error / variance)
        if 1 <= progress[MOVED] / (WARM_UP * len(auxiliary)) < FADING_WARM_UPS and rule[KIND] != WINDOW:
            fading = 1 - FADING_POWER / progress[MOVED]
            factor *= fading
            memory[WEIGHT] = fading * (memory[WEIGHT] - 1) + 1
        learn(block, rule, factor, leverage, index)
        follow(past, progress, auxiliary, filters, block[n - 1], -1.0, orders[NA])
        settled = int(progress[MOVED]) - NOISE_WAIT * WARM_UP * len(auxiliary)
        if settled >= 0:
            _learn_noise(past, noise_taps, noise_block, filters, orders, rule, factor, settled)


class RecursiveRiv(UdEstimator):
    """y = B/A u(t - delay) + C/D e, for stable plants. Several inputs share A; the rest is as in `Rls`."""

    def __init__(
        self,
        na: int = 2,
        nb: ArrayLike = 2,
        delay: ArrayLike = 1,
        nc: int = 0,
        nd: int = 1,
        *,
        inputs: int = 1,
        forgetting: Forgetting | None = None,
        offset: bool = True,
        prior: float = 1e6,
        sample_time: float = 1.0,
    ) -> None:
        self._equation = equation = Equation(na, nb, delay, inputs, offset)
        if not equation.shape[1]:
            raise ValueError("instruments are made from an input: nb must be at least 1")
        self._orders = np.array([na, whole("nc", nc, 0, MAX_ORDER), whole("nd", nd, 0, MAX_ORDER)], np.int64)
        n, signal, longest = equation.size, sum(equation.shape) + 1, int(self._orders.max())
        taps = np.array([equation.taps(), equation.taps(output=signal)])
        noise_taps = np.array(
            [*lags(signal + 1, 1, nd), *lags(signal + 2, 1, nc), *[CONSTANT] * offset, (signal + 1, NOW)],
            np.int64,
        )
        rule = as_rule(forgetting, prior)
        instruments = new_state(n, na, longest)
        self._memory, self._filters = new_memory(), instruments["filters"]
        self._block = new_blocks(1, n + 1, rule)[0]
        state = {
            "past": new_history(signal + 2, np.vstack((*taps, noise_taps)), offset),
            "memory": self._memory,
            "block": self._block,
            "noise_block": new_blocks(1, len(noise_taps), rule)[0],
            **instruments,
        }
        layout = (taps, noise_taps, self._orders, rule, np.zeros((2, n + 1)))
        super().__init__(_advance, layout, state, equation.shape, sample_time)

    def model(self) -> Model | ModelMatrix:
        c, d = monic(self._filters[C, : self._orders[NC]]), monic(self._filters[D, : self._orders[ND]])
        return self._equation.model(self.parameters, self.variance, self.sample_time, c, d)
