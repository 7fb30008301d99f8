"""Recursive least squares in UD form, for real or complex data."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from estimators.forgetting import Forgetting, as_rule
from estimators.jit import Array, Indices, Vector, lean_kernel
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.recursive import _ud
from estimators.recursive._history import ONES, STILL, fill, gather, new_history, push, report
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
from estimators.recursive.equation import Equation, number_type
from estimators.recursive.estimator import Recursive


@lean_kernel
def _advance(
    rows: Array, out: Array, taps: Indices, rule: Vector, past: Array, memory: Vector, block: Array
) -> None:
    n = block.shape[1]
    for t in range(len(rows)):
        if not push(past, rows[t], 1):
            fill(out[t], np.nan)
            continue
        gather(past, taps, block[n + SAMPLE])
        leverage = project(block)
        error = block[n + RESIDUALS, n - 1]
        variance = noise_variance(block, memory, 1) * (1 + leverage)
        report(out[t], error, variance)
        if past[ONES, STILL].real <= rule[PAUSE_AFTER] and variance < np.inf:
            index = int(memory[COUNT])
            factor = next_factor(rule, memory, block, (error * error.conjugate()).real / variance)
            learn(block, rule, factor, leverage, index)


class UdEstimator(Recursive):
    """One equation, estimated in one UD block."""

    _equation: Equation
    _block: Array
    _memory: Vector

    @property
    def parameters(self) -> Array:
        """Minus A by lag, B by input and lag, then the constant."""
        return _ud.parameters(self._block)

    @property
    def variance(self) -> float:
        """Of the noise."""
        return _ud.loss(self._block) / max(float(self._memory[WEIGHT]) - self._equation.size, 1.0)

    @property
    def covariance(self) -> Array:
        """Of `parameters`: P times the noise's variance."""
        return _ud.covariance(self._block) * self.variance


class Rls(UdEstimator):
    """An ARX model; FIR with `na=0`, AR with `nb=0`. `nb` and `delay` may be given for each input.

    With `offset`, a constant is estimated too, so the signals need not rest at zero. `prior` is the
    initial variance of each parameter, for noise of variance 1.
    """

    def __init__(
        self,
        na: int = 2,
        nb: ArrayLike = 2,
        delay: ArrayLike = 1,
        *,
        inputs: int = 1,
        forgetting: Forgetting | None = None,
        offset: bool = True,
        prior: float = 1e6,
        dtype: type = float,
        sample_time: float = 1.0,
    ) -> None:
        self._equation = Equation(na, nb, delay, inputs, offset)
        taps, rule = self._equation.taps(), as_rule(forgetting, prior)
        past = new_history(sum(self._equation.shape), taps, offset, number_type(dtype))
        self._memory = new_memory()
        self._block = new_blocks(1, len(taps), rule, dtype=dtype)[0]
        state = {"past": past, "memory": self._memory, "block": self._block}
        super().__init__(_advance, (taps, rule), state, self._equation.shape, sample_time)

    @classmethod
    def regression(
        cls, size: int, *, forgetting: Forgetting | None = None, prior: float = 1e6, dtype: type = float
    ) -> Self:
        """y = u . parameters + e, where u holds `size` regressors of the caller's own."""
        return cls(0, 1, 0, inputs=size, forgetting=forgetting, offset=False, prior=prior, dtype=dtype)

    def model(self) -> Model | ModelMatrix:
        return self._equation.model(self.parameters, self.variance, self.sample_time)
