"""Least mean squares, plain and normalised, for real or complex data."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import positive
from estimators.jit import Array, Indices, Vector, lean_kernel
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.recursive._history import FIRST_OUTPUT, LARGEST, PULL, fill, gather, new_history, push, report
from estimators.recursive.equation import VARIANCE, Equation, average_in, new_average, number_type
from estimators.recursive.estimator import Recursive

STEP, FLOOR = 0, 1  # entries of `rule`; a floor of 0 means no normalisation

# Samples in the running mean that is taken off every signal. A constant regressor would do the same job,
# but would dominate the regressor's power and slow every other parameter.
LEVEL_MEMORY = 100.0


@lean_kernel
def _advance(
    rows: Array,
    out: Array,
    taps: Indices,
    rule: Vector,
    regressor: Array,
    past: Array,
    memory: Vector,
    theta: Array,
) -> None:
    """Move `theta` by step * conj(regressor) * error, over the regressor's power if normalised."""
    for t in range(len(rows)):
        if not push(past, rows[t], 1):
            fill(out[t], np.nan)
            continue
        gather(past, taps, regressor)
        error, power = regressor[len(theta)], 0.0
        for i in range(len(theta)):
            error -= regressor[i] * theta[i]
            power += (regressor[i] * regressor[i].conjugate()).real
        report(out[t], error, memory[VARIANCE])
        gain = error * (rule[STEP] / (rule[FLOOR] + power) if rule[FLOOR] > 0 else rule[STEP])
        # Too large a step diverges; it stops here, short of overflow.
        if abs(gain) * np.sqrt(power) < LARGEST:
            for i in range(len(theta)):
                theta[i] += gain * regressor[i].conjugate()
            average_in(memory, (error * error.conjugate()).real)


class Lms(Recursive):
    """Steepest descent on the model of `Rls`, at a cost linear in the number of parameters.

    Plain LMS is stable for `step` below 2 over the regressor's power. With `normalised`, the step is
    divided by `floor` plus that power, and is stable below 2. With `offset`, a running mean is taken off
    every signal.
    """

    def __init__(
        self,
        na: int = 2,
        nb: ArrayLike = 2,
        delay: ArrayLike = 1,
        *,
        step: float = 0.1,
        normalised: bool = False,
        floor: float = 1e-3,
        inputs: int = 1,
        offset: bool = True,
        dtype: type = float,
        sample_time: float = 1.0,
    ) -> None:
        self._equation = Equation(na, nb, delay, inputs, offset=False)
        if positive("step", step) >= 2 and normalised:
            raise ValueError(f"a normalised step must be below 2 to converge, not {step!r}")
        taps = self._equation.taps()
        rule = np.array([step, positive("floor", floor) * normalised], dtype=np.float64)
        past = new_history(sum(self._equation.shape), taps, offset, number_type(dtype))
        past[FIRST_OUTPUT:, PULL] = offset / LEVEL_MEMORY
        self._memory = new_average()
        self._theta: Array = np.zeros(self._equation.size, dtype)
        state = {"past": past, "memory": self._memory, "theta": self._theta}
        layout: tuple[Array, ...] = (taps, rule, np.zeros(len(taps), dtype))
        super().__init__(_advance, layout, state, self._equation.shape, sample_time)

    @classmethod
    def regression(
        cls,
        size: int,
        *,
        step: float = 0.1,
        normalised: bool = False,
        floor: float = 1e-3,
        dtype: type = float,
    ) -> Self:
        """y = u . parameters + e, where u holds `size` regressors of the caller's own."""
        return cls(
            0, 1, 0, step=step, normalised=normalised, floor=floor, inputs=size, offset=False, dtype=dtype
        )

    @property
    def parameters(self) -> Array:
        """Minus A by lag, then B by input and lag."""
        return self._theta.copy()

    def model(self) -> Model | ModelMatrix:
        return self._equation.model(self._theta, self._memory[VARIANCE], self.sample_time)
