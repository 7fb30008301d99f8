"""What the estimators of one ARX equation share: A y(t) = B u(t - delay) + constant + e(t)."""

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import MAX_DELAY, MAX_PARAMETERS, whole, wholes
from estimators.jit import Array, Indices, Vector, lean_kernel
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.models.polynomials import monic
from estimators.recursive._history import CONSTANT, FIRST_OUTPUT, NOW, lags
from estimators.recursive.estimator import as_model

COUNT, VARIANCE = 0, 1  # entries of a running average
# Samples in the running mean of squared errors: enough for about 10% accuracy.
VARIANCE_MEMORY = 100.0
# Keeps the log-likelihood of a perfect prediction finite.
LEAST_VARIANCE = 1e-30
# Samples with still inputs after which a Kalman filter stops learning, as bounded forgetting does by default.
MOST_STILL = 1000


def new_average() -> Vector:
    return np.array([0.0, 1.0])


@lean_kernel
def average_in(memory: Vector, square: float) -> None:
    memory[COUNT] += 1
    change = (square - memory[VARIANCE]) / min(memory[COUNT], VARIANCE_MEMORY)
    memory[VARIANCE] = max(memory[VARIANCE] + change, LEAST_VARIANCE)


class Equation:
    """The layout of the parameters: minus A by lag, B by input and lag, then the constant."""

    def __init__(self, na: int, nb: ArrayLike, delay: ArrayLike, inputs: int, offset: bool) -> None:
        self.na = whole("na", na, 0, MAX_PARAMETERS)
        inputs = whole("inputs", inputs, 0, MAX_PARAMETERS) if np.any(nb) else 0
        self.nb = wholes("nb", nb, (inputs,), 1, MAX_PARAMETERS) if inputs else np.zeros(0, np.int64)
        self.delays = wholes("delay", delay, (inputs,), 0, MAX_DELAY) if inputs else self.nb
        self.shape = (1, inputs)
        self.size = whole(
            "the number of parameters", self.na + int(self.nb.sum()) + offset, 1, MAX_PARAMETERS
        )
        self._offset = offset

    def taps(self, output: int = FIRST_OUTPUT) -> Indices:
        """The regressor with y(t) appended. Past outputs are read from row `output` of the history."""
        taps = lags(output, 1, self.na)
        for source, (count, delay) in enumerate(zip(self.nb, self.delays, strict=True)):
            taps += lags(FIRST_OUTPUT + 1 + source, delay, count)
        return np.array([*taps, *[CONSTANT] * self._offset, (FIRST_OUTPUT, NOW)], dtype=np.int64)

    def polynomials(self, parameters: Array) -> tuple[Vector, list[Vector]]:
        """A, and B for each input."""
        if np.iscomplexobj(parameters):
            raise ValueError("a Model is real: read the complex coefficients from `parameters`")
        ends = self.na + np.cumsum(self.nb)
        numerators = [parameters[end - count : end] for end, count in zip(ends, self.nb, strict=True)]
        return monic(0.0 - parameters[: self.na]), numerators

    def model(
        self,
        parameters: Array,
        variance: float,
        sample_time: float,
        c: ArrayLike = (1.0,),
        d: ArrayLike | None = None,
    ) -> Model | ModelMatrix:
        a, numerators = self.polynomials(parameters)
        channels = list(zip(numerators, self.delays, strict=True)) or [(np.zeros(1), 1)]
        return as_model([[Model(a, b, c, d, delay, variance, sample_time) for b, delay in channels]])


def number_type(dtype: type) -> type:
    if np.dtype(dtype) not in (np.dtype(float), np.dtype(complex)):
        raise ValueError(f"dtype must be float or complex, not {dtype!r}")
    return dtype
