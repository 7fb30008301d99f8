"""Dynamic ARX and dynamic transfer functions on line: a Kalman filter on parameters that walk (Young)."""

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import positive
from estimators.jit import Array, Indices, Matrix, Vector, lean_kernel
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.recursive._auxiliary import (
    REGRESSOR,
    UNEXPLAINED,
    blend,
    follow,
    instrument,
    new_state,
    restart,
)
from estimators.recursive._history import NOW, ONES, STILL, fill, gather, new_history, push, report
from estimators.recursive._kalman import BETA, contain, correct, spread, walk
from estimators.recursive.equation import MOST_STILL, VARIANCE, Equation, average_in, new_average
from estimators.recursive.estimator import Recursive
from estimators.recursive.walk import Walks, initial_state, ratios, walk_table, with_ratios

PRIOR, INSTRUMENTAL, NA = range(3)  # entries of `rule`
# A ratio that drives a slope is smaller by the square of the memory, for the same memory.
SLOPE_SHARE = 1e-6


@lean_kernel
def _advance(
    rows: Matrix,
    out: Matrix,
    taps: Indices,
    rule: Vector,
    walks: Matrix,
    pair: Matrix,
    gain: Vector,
    past: Matrix,
    memory: Vector,
    mean: Vector,
    covariance: Matrix,
    auxiliary: Vector,
    filters: Matrix,
    states: Array,
    progress: Vector,
) -> None:
    n, signal = len(auxiliary), len(past) - 1
    for t in range(len(rows)):
        if not push(past, rows[t], 1):
            restart(past, signal, states)
            fill(out[t], np.nan)
            continue
        if not rule[INSTRUMENTAL]:
            gather(past, taps[0], pair[REGRESSOR])
            leverage = spread(covariance, pair[REGRESSOR, :n], gain)
        else:
            past[signal, NOW] = instrument(past, taps, auxiliary, filters, states, pair)
            whole = abs(spread(covariance, pair[REGRESSOR, :n], gain))
            unexplained = abs(spread(covariance, pair[UNEXPLAINED, :n], gain))
            blend(pair, progress, whole, unexplained, pair[UNEXPLAINED, :n])
            leverage = spread(covariance, pair[UNEXPLAINED, :n], gain)
        error = pair[REGRESSOR, n]
        for i in range(n):
            error -= pair[REGRESSOR, i] * mean[i]
        report(out[t], error, memory[VARIANCE] * (1 + abs(leverage)))
        if past[ONES, STILL] > MOST_STILL or not abs(out[t, 2]) < np.inf:
            continue
        if leverage >= 0:
            correct(mean, covariance, gain, error, 1 + leverage)
            average_in(memory, error * error / (1 + leverage))
        walk(mean, covariance, walks)
        contain(covariance, rule[PRIOR], leverage < 0)
        if rule[INSTRUMENTAL]:
            follow(past, progress, auxiliary, filters, mean, 1.0, int(rule[NA]))


class Darx(Recursive):
    """The model of `Rls`, with parameters that walk.

    `nvr` and `walk` are one for all of `parameters` or one for each. A larger ratio follows faster and
    jitters more; `smooth_darx` finds the ratios from a record.
    """

    _instrumental = False
    _usual_nvr = 1e-4  # remembers about a thousand samples of signals that move by 0.1

    def __init__(
        self,
        na: int = 2,
        nb: ArrayLike = 2,
        delay: ArrayLike = 1,
        *,
        nvr: ArrayLike | None = None,
        walk: Walks = "random",
        inputs: int = 1,
        offset: bool = True,
        prior: float = 1e6,
        sample_time: float = 1.0,
    ) -> None:
        self._equation = equation = Equation(na, nb, delay, inputs, offset)
        n, signals = equation.size, sum(equation.shape) + 1
        if self._instrumental and not equation.shape[1]:
            raise ValueError("instruments are made from an input: nb must be at least 1")
        walks = walk_table(walk, n)
        if nvr is None:
            nvr = self._usual_nvr * np.where(walks[BETA] == 0, 1.0, SLOPE_SHARE)
        walks = with_ratios(walks, ratios(nvr, n, may_be_unknown=False))
        self._mean, self._covariance = initial_state(walks, np.full(n, positive("prior", prior, 1e30)))
        taps = np.array([equation.taps(), equation.taps(output=signals)])
        rule = np.array([prior, self._instrumental, na], dtype=np.float64)
        self._memory = new_average()
        state = {
            "past": new_history(signals, taps, offset),
            "memory": self._memory,
            "mean": self._mean,
            "covariance": self._covariance,
            **new_state(n, na, na),
        }
        layout = (taps, rule, walks, np.zeros((2, n + 1)), np.zeros(len(self._mean)))
        super().__init__(_advance, layout, state, equation.shape, sample_time)

    @property
    def parameters(self) -> Vector:
        """As expected at the next sample: minus A by lag, B by input and lag, then the constant."""
        return self._mean[: self._equation.size].copy()

    @property
    def covariance(self) -> Matrix:
        """Of `parameters`."""
        n = self._equation.size
        return self._covariance[:n, :n] * float(self._memory[VARIANCE])

    def model(self) -> Model | ModelMatrix:
        d = (1.0,) if self._instrumental else None
        return self._equation.model(self.parameters, self._memory[VARIANCE], self.sample_time, d=d)


class Dtf(Darx):
    """`Darx` with prefiltered instruments, so that output noise does not bias it. For stable plants."""

    _instrumental = True
    _usual_nvr = 1e-7  # the prefilter amplifies the signals of a slow plant some thirtyfold
