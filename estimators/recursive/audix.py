"""Augmented UD identification: every order from one update. AUDIX and AUDI, as in El-Sheikh (1997).

The regressor is [y, u, residual] for each lag, oldest first, with y(t) appended. Each y column of U then
holds the model of one order, and 1 / D there is its loss. One such block runs for each candidate delay.
"""

from collections.abc import Sequence

import numpy as np

from estimators.checks import MAX_DELAY, MAX_ORDER, whole
from estimators.forgetting import Directional, Forgetting, as_rule
from estimators.jit import Array, Indices, Matrix, Vector, lean_kernel
from estimators.models.model import Model
from estimators.models.polynomials import monic, reflected
from estimators.recursive._history import (
    CONSTANT,
    LARGEST,
    NOW,
    ONES,
    STILL,
    fill,
    gather,
    new_history,
    push,
    report,
)
from estimators.recursive._memory import (
    COUNT,
    PAUSE_AFTER,
    WEIGHT,
    learn,
    new_blocks,
    new_memory,
    next_factor,
    noise_variance,
)
from estimators.recursive._ud import RESIDUALS, SAMPLE, project
from estimators.recursive.estimator import Recursive

OUTPUT, INPUT, FIRST_RESIDUAL = 1, 2, 3
MAX_CANDIDATES = 256
# Deviations at which a residual is clipped while learning is paused, when nothing else would stop a
# C that is not invertible from running away.
PAUSED_RESIDUAL = 5.0


@lean_kernel
def _advance(
    rows: Matrix, out: Matrix, taps: Indices, rule: Vector, past: Matrix, memory: Vector, blocks: Array
) -> None:
    n = blocks.shape[2]
    last = n - 1
    for t in range(len(rows)):
        if not push(past, rows[t], rows.shape[1] - 1):
            fill(out[t], np.nan)
            fill(past[FIRST_RESIDUAL:, NOW], 0.0)
            continue
        # The delay with the least loss so far predicts, and sets one factor that keeps losses comparable.
        best = 0
        for k in range(len(blocks)):
            gather(past, taps[k], blocks[k, n + SAMPLE])
            blocks[k, 0, last] = project(blocks[k])  # a free corner of the block keeps the leverage
            if blocks[k, last, last] > blocks[best, last, last]:
                best = k
        error = blocks[best, n + RESIDUALS, last]
        noise = noise_variance(blocks[best], memory, rows.shape[1] - 1)
        variance = noise * (1 + blocks[best, 0, last])
        report(out[t], error, variance)
        if past[ONES, STILL] > rule[PAUSE_AFTER] or not variance < np.inf:
            limit = PAUSED_RESIDUAL * np.sqrt(noise)
            for k in range(len(blocks)):
                past[FIRST_RESIDUAL + k, NOW] = min(limit, max(-limit, blocks[k, n + RESIDUALS, last]))
            continue
        index = int(memory[COUNT])
        factor = next_factor(rule, memory, blocks[best], error * error / variance)
        for k in range(len(blocks)):
            leverage = blocks[k, 0, last]
            residual = blocks[k, n + RESIDUALS, last] * factor / (factor + leverage)
            past[FIRST_RESIDUAL + k, NOW] = residual if abs(residual) < LARGEST else 0.0
            learn(blocks[k], rule, factor, leverage, index)


class Audix(Recursive):
    """ARMAX models of every order up to `order`, for one `delay` or for each of several.

    With `offset`, a constant is estimated too, so the signals need not rest at zero. `prior` is the
    initial variance of each parameter, for noise of variance 1.
    """

    _signals = 3  # regressors for each lag

    def __init__(
        self,
        order: int = 4,
        delay: int | Sequence[int] = 1,
        *,
        forgetting: Forgetting | None = None,
        offset: bool = True,
        prior: float = 1e6,
        sample_time: float = 1.0,
    ) -> None:
        self.order = whole("order", order, 1, MAX_ORDER)
        whole("the number of delays", np.size(delay), 1, MAX_CANDIDATES)
        self.delays = tuple(whole("delay", each, 0, MAX_DELAY) for each in np.ravel(delay).tolist())
        if isinstance(forgetting, Directional):
            raise ValueError(
                "directional forgetting gives each order its own past, so losses cannot be compared"
            )
        self._first = int(offset)
        taps = np.array([self._taps(k, each) for k, each in enumerate(self.delays)], dtype=np.int64)
        rule = as_rule(forgetting, prior)
        self._blocks = new_blocks(len(taps), taps.shape[1], rule)
        self._memory = new_memory()
        past = new_history(2 + len(taps), taps, offset)
        state = {"past": past, "memory": self._memory, "blocks": self._blocks}
        super().__init__(_advance, (taps, rule), state, (1, 1), sample_time)

    def _taps(self, candidate: int, delay: int) -> list[tuple[int, int]]:
        taps = [CONSTANT] * self._first
        for lag in range(NOW + self.order, NOW, -1):
            taps += [(OUTPUT, lag), (INPUT, lag + delay - 1), (FIRST_RESIDUAL + candidate, lag)][
                : self._signals
            ]
        return [*taps, (OUTPUT, NOW)]

    @property
    def losses(self) -> Matrix:
        """Discounted sums of squared residuals: a row for each delay, a column for each order from 0."""
        outputs = np.arange(self._first, self._blocks.shape[2], self._signals)
        losses: Matrix = 1 / self._blocks[:, outputs, outputs]
        return losses

    def structure(self, order: int | None = None, delay: int | None = None) -> tuple[int, int]:
        """The order and delay with the least Bayesian information criterion, keeping any that is given."""
        samples = max(self._memory[WEIGHT], 2.0)
        orders = np.arange(1, self.order + 1)
        scores = samples * np.log(self.losses[:, 1:]) + self._signals * np.log(samples) * orders
        if order is not None:
            scores[:, orders != whole("order", order, 1, self.order)] = np.inf
        if delay is not None:
            if delay not in self.delays:
                raise ValueError(f"delay must be one of {self.delays}, not {delay!r}")
            scores[np.array(self.delays) != delay] = np.inf
        row, column = divmod(int(scores.argmin()), self.order)
        return column + 1, self.delays[row]

    def model(self, order: int | None = None, delay: int | None = None) -> Model:
        """The model that `structure` chooses. C is reflected into the unit circle."""
        order, delay = self.structure(order, delay)
        block = self._blocks[self.delays.index(delay)]
        column = self._first + self._signals * order
        by_lag = block[column, self._first : column].reshape(order, self._signals)[::-1]
        c, scale = reflected(monic(0.0 - by_lag[:, 2:].ravel()))
        variance = scale / (block[column, column] * max(self._memory[WEIGHT] - column, 1.0))
        return Model(monic(by_lag[:, 0]), 0.0 - by_lag[:, 1], c, None, delay, variance, self.sample_time)


class Audi(Audix):
    """`Audix` without the residuals: ARX models, which coloured noise biases."""

    _signals = 2
