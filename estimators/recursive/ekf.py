"""The extended Kalman filter, for a plant's states and parameters together.

    A x(t) = B u(t - delay) + constant + w(t),    y(t) = x(t) + v(t)

The state is the last `na` values of x, then the parameters, which walk at random. Their products are
linearised around the estimate each sample.
"""

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import MAX_ORDER, positive, whole
from estimators.jit import Indices, Matrix, Vector, lean_kernel
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.models.spectra import autocovariance, spectral_factor
from estimators.recursive._history import (
    FIRST_OUTPUT,
    LARGEST,
    NOW,
    ONES,
    REFERENCE,
    STILL,
    fill,
    gather,
    new_history,
    push,
    report,
)
from estimators.recursive._kalman import contain, correct, spread
from estimators.recursive.equation import COUNT, MOST_STILL, VARIANCE, Equation, average_in, new_average
from estimators.recursive.estimator import Recursive
from estimators.recursive.walk import ratios

PRIOR, PROCESS_NOISE = 0, 1  # entries of `rule`
# Samples for each parameter in which x is taken to be y. Linearising around a first guess could diverge.
WARM_UP = 5


@lean_kernel
def _trust_readings(past: Matrix, mean: Vector, covariance: Matrix, na: int) -> None:
    """Set the states to the last outputs, as uncertain as a reading."""
    for i in range(na):
        mean[i] = past[FIRST_OUTPUT, NOW + i]
        for j in range(len(mean)):
            covariance[i, j] = covariance[j, i] = 0.0
        covariance[i, i] = 1.0


@lean_kernel
def _predict(jacobian: Vector, mean: Vector, covariance: Matrix, gain: Vector, na: int, noise: float) -> None:
    """Step the states. `jacobian` arrives with the regressor in the parameters' places."""
    output = 0.0
    for i in range(na):
        jacobian[i], jacobian[na + i] = mean[na + i], mean[i]
    for i in range(na, len(mean)):
        output += jacobian[i] * mean[i]
    variance = spread(covariance, jacobian[: len(mean)], gain) + noise
    for i in range(na - 1, 0, -1):
        mean[i], gain[i] = mean[i - 1], gain[i - 1]
        for j in range(len(mean)):
            covariance[i, j] = covariance[i - 1, j]
    mean[0], gain[0] = output, variance
    for j in range(len(mean)):
        for i in range(na - 1, 0, -1):
            covariance[j, i] = covariance[j, i - 1]
    for j in range(len(mean)):
        covariance[0, j] = covariance[j, 0] = gain[j]


@lean_kernel
def _advance(
    rows: Matrix,
    out: Matrix,
    taps: Indices,
    rule: Vector,
    nvr: Vector,
    jacobian: Vector,
    gain: Vector,
    past: Matrix,
    memory: Vector,
    mean: Vector,
    covariance: Matrix,
) -> None:
    na = len(mean) - len(nvr)
    for t in range(len(rows)):
        if not push(past, rows[t], 1):
            _trust_readings(past, mean, covariance, na)
            fill(out[t], np.nan)
            continue
        gather(past, taps, jacobian[na:])
        _predict(jacobian, mean, covariance, gain, na, rule[PROCESS_NOISE])
        error, leverage = past[FIRST_OUTPUT, NOW] - mean[0], gain[0]
        report(out[t], error, memory[VARIANCE] * (1 + abs(leverage)))
        learning = past[ONES, STILL] <= MOST_STILL and abs(error) < LARGEST and abs(out[t, 2]) < np.inf
        if learning and leverage >= 0:
            correct(mean, covariance, gain, error, 1 + leverage)
            average_in(memory, error * error / (1 + leverage))
            for i in range(len(nvr)):
                covariance[na + i, na + i] += nvr[i]
        if not (learning and leverage >= 0) or memory[COUNT] < WARM_UP * len(nvr):
            _trust_readings(past, mean, covariance, na)
        contain(covariance, rule[PRIOR], leverage < 0)


class Ekf(Recursive):
    """`process_noise` is the variance of w, and `nvr` that of each parameter's step, over the variance of v.

    The rest is as in `Rls`.
    """

    def __init__(
        self,
        na: int = 2,
        nb: ArrayLike = 2,
        delay: ArrayLike = 1,
        *,
        process_noise: float = 0.01,
        nvr: ArrayLike = 1e-6,
        inputs: int = 1,
        offset: bool = True,
        prior: float = 1e6,
        sample_time: float = 1.0,
    ) -> None:
        self._equation = equation = Equation(whole("na", na, 1, MAX_ORDER), nb, delay, inputs, offset)
        n, taps = equation.size, equation.taps()
        self._rule = np.array([positive("prior", prior, 1e30), positive("process_noise", process_noise)])
        self._memory, self._mean = new_average(), np.zeros(na + n)
        state = {
            "past": new_history(sum(equation.shape), taps, offset),
            "memory": self._memory,
            "mean": self._mean,
            "covariance": self._rule[PRIOR] * np.eye(na + n),
        }
        layout = (
            taps,
            self._rule,
            ratios(nvr, n, may_be_unknown=False),
            np.zeros(na + n + 1),
            np.zeros(na + n),
        )
        super().__init__(_advance, layout, state, equation.shape, sample_time)

    @property
    def states(self) -> Vector:
        """The output without its noise: now, then at each earlier lag."""
        return self._mean[: self._equation.na] + float(self._past[FIRST_OUTPUT, REFERENCE])

    @property
    def parameters(self) -> Vector:
        """Minus A by lag, B by input and lag, then the constant."""
        return self._mean[self._equation.na :].copy()

    def model(self) -> Model | ModelMatrix:
        """As ARMAX: C e is w + A v."""
        lags = autocovariance(self._equation.polynomials(self.parameters)[0])
        lags[0] += self._rule[PROCESS_NOISE]
        c, ratio = spectral_factor(lags)
        return self._equation.model(self.parameters, ratio * self._memory[VARIANCE], self.sample_time, c)
