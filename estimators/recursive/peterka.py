"""Peterka's (1981) Bayesian estimator for multivariate ARMAX models, alone or as a bank.

    A f(t) = B u(t - delay) + constant + v(t)

f is the output or a transform of it, and v is a moving average. Given the covariances of v the posterior is
exact. Where they or the delay are unknown, one filter runs for each candidate and Bayes' rule weighs them.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import MAX_DELAY, MAX_ORDER, columns, finite, positive, whole, wholes
from estimators.forgetting import Forgetting, as_rule
from estimators.jit import Array, Indices, Matrix, Vector
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.recursive import _history, _ud
from estimators.recursive._history import CONSTANT, FIRST_OUTPUT, NOW, Tap, lags
from estimators.recursive._memory import WEIGHT, new_blocks, new_memory
from estimators.recursive._peterka_kernel import PROBABILITY, advance
from estimators.recursive._peterka_model import decouple, narrow
from estimators.recursive.estimator import Recursive, as_model
from estimators.recursive.peterka_forecast import Forecast, look_ahead
from estimators.recursive.peterka_noise import banded, candidate_noises

Transform = Literal["level", "difference", "log_ratio", "increments"]
TRANSFORMS = ("level", "difference", "log_ratio", "increments")

MAX_OUTPUTS, MAX_INPUTS, MAX_MEMBERS, MAX_STEPS = 4, 8, 512, 1_000
# A member less probable than this is left out of a forecast, which it could not visibly move.
NEGLIGIBLE = 1e-9


class PeterkaBank(Recursive):
    """A filter for each of `delays` with each of `noises`; see `Peterka` for what one of each means.

    Evidence is forgotten with the data, so the probabilities move again when the plant changes.
    """

    def __init__(
        self,
        order: int = 2,
        delays: Sequence[ArrayLike] = (1, 2, 3, 4),
        noises: Sequence[ArrayLike] | None = None,
        *,
        outputs: int = 1,
        inputs: int = 1,
        nb: int | None = None,
        spread: int = 0,
        coupled: bool = False,
        transform: Transform = "level",
        estimate_scale: bool = False,
        forgetting: Forgetting | None = None,
        offset: bool = True,
        prior: float = 1e6,
        sample_time: float = 1.0,
    ) -> None:
        self.outputs = whole("outputs", outputs, 1, MAX_OUTPUTS)
        self.inputs = whole("inputs", inputs, 0, MAX_INPUTS)
        self.order = whole("order", order, 0, MAX_ORDER)
        self._nb = whole("nb", max(order, 1) if nb is None else nb, 1, MAX_ORDER)
        self._spread = whole("spread", spread, 0, MAX_ORDER)
        if transform not in TRANSFORMS:
            raise ValueError(f"transform must be one of {', '.join(TRANSFORMS)}, not {transform!r}")
        if not (order or inputs or offset):
            raise ValueError("there is nothing to estimate: give an order, an input or an offset")
        self._transform, self._coupled, self._offset = transform, coupled, offset
        self._scale_unknown = estimate_scale or noises is None
        self._noises = candidate_noises(noises, outputs)
        whole("the number of filters", len(delays) * len(self._noises), 1, MAX_MEMBERS)
        self._delays = [wholes("delay", delay, (outputs, inputs), 0, MAX_DELAY) for delay in delays]
        # Noise given as numbers, or not given, is independent between outputs: each is a group of its own.
        self._together = self._noises.shape[-1]
        self._taps = self._all_taps()
        groups, members, _, size, _ = self._taps.shape
        rule = as_rule(forgetting, prior)
        self._covariances = np.tile(banded(self._noises), (len(delays), 1, 1))
        reach = self._covariances.shape[-1]
        blocks = new_blocks(groups * members, size, rule, self._together)
        self._blocks = blocks.reshape(groups, members, -1, size)
        self._bands = np.zeros((groups, members, reach, reach + size))
        self._scores = np.zeros((groups, members, 2))
        self._scores[..., PROBABILITY] = 1 / members
        self._memories = np.tile(new_memory(), (groups, 1))
        self._moments = np.zeros((groups, members + 1, self._together + 1, self._together))
        plan = np.array([self._scale_unknown, transform != "level"], dtype=np.int64)
        work = np.zeros((self._together, size + self._together))
        state = {
            "past": self._new_history(),
            "memories": self._memories,
            "blocks": self._blocks,
            "bands": self._bands,
            "scores": self._scores,
            "moments": self._moments,
        }
        layout = (self._taps, self._covariances, plan, rule, work)
        super().__init__(advance, layout, state, (outputs, inputs), sample_time)

    def _own_taps(self, output: int, delays: Indices) -> list[Tap]:
        taps = [CONSTANT] * self._offset
        for source in range(self.outputs) if self._coupled else (output,):
            taps += lags(FIRST_OUTPUT + source, 1, self.order)
        for source, delay in enumerate(delays[output]):
            taps += lags(FIRST_OUTPUT + self.outputs + source, delay, self._nb + self._spread)
        return taps

    def _all_taps(self) -> Indices:
        """Each output's regressor, in its place among its group's parameters and zero elsewhere."""
        zero = (FIRST_OUTPUT + self.outputs + self.inputs, NOW)
        table = []
        for delays in self._delays:
            rows = []
            for output in range(self.outputs):
                own, place = self._own_taps(output, delays), output % self._together
                before, after = [zero] * len(own) * place, [zero] * len(own) * (self._together - place - 1)
                rows.append([*before, *own, *after, (FIRST_OUTPUT + output, NOW)])
            table += [rows] * len(self._noises)
        taps = np.array(table, dtype=np.int64).reshape(len(table), -1, self._together, len(table[0][0]), 2)
        return np.ascontiguousarray(taps.swapaxes(0, 1))

    def _new_history(self) -> Matrix:
        past = _history.new_history(self.outputs + self.inputs + 1, self._taps, self._offset)
        if self._transform != "level":
            differenced = self.outputs + self.inputs * (self._transform == "increments")
            past[FIRST_OUTPUT : FIRST_OUTPUT + differenced, _history.PULL] = 1.0
        past[FIRST_OUTPUT : FIRST_OUTPUT + self.outputs, _history.LOGARITHM] = self._transform == "log_ratio"
        return past

    @property
    def probabilities(self) -> Array:
        """Posterior probabilities by output, delay and noise. Outputs with joint noise share theirs."""
        by_output = np.repeat(self._scores[..., PROBABILITY], self._together, axis=0)
        return by_output.reshape(self.outputs, len(self._delays), len(self._noises))

    @property
    def parameters(self) -> Vector:
        """The most probable filter's mean. For each output: the constant, minus A by lag, B by input."""
        return np.concatenate([_ud.parameters(self._blocks[best]) for best in self._leaders()])

    @property
    def covariance(self) -> Matrix:
        """The posterior covariance of `parameters`."""
        return _diagonal([_ud.covariance(self._blocks[best]) * self._scale(best) for best in self._leaders()])

    @property
    def error_covariance(self) -> Matrix:
        """The predictive covariance of the last sample that was predicted."""
        return _diagonal(list(self._moments[:, -1, :-1]))

    def _leaders(self) -> list[tuple[int, int]]:
        return list(enumerate(self._scores[..., PROBABILITY].argmax(axis=1).tolist()))

    def _scale(self, member: tuple[int, int]) -> float:
        if not self._scale_unknown:
            return 1.0
        freedom = self._memories[member[0], WEIGHT] * self._together - (self._blocks.shape[-1] - 1)
        return _ud.loss(self._blocks[member]) / max(float(freedom), 1.0)

    def _mean(self, member: tuple[int, int]) -> Matrix:
        """A row of parameters for each output of the group, after choosing delays within the spread."""
        mean = _ud.parameters(self._blocks[member])
        if self._spread and self.inputs:
            length = self._nb + self._spread
            places = np.arange(len(mean)).reshape(self._together, -1)[:, -self.inputs * length :]
            mean = narrow(
                mean, _ud.covariance_root(self._blocks[member]), list(places.reshape(-1, length)), self._nb
            )
        return mean.reshape(self._together, -1)

    def model(self) -> Model | ModelMatrix:
        """The most probable filter's model. Under "log_ratio" its output is the logarithm of y."""
        leaders = self._leaders()
        means = np.concatenate([self._mean(best) for best in leaders])[:, int(self._offset) :]
        length = self._nb + self._spread
        a = np.zeros((self.outputs, self.outputs, self.order + 1))
        b = np.zeros((self.outputs, max(self.inputs, 1), self._past.shape[1]))
        noise = np.zeros((self._noises.shape[1], self.outputs, self.outputs))
        delays = np.ones(b.shape[:2], dtype=np.int64)
        for output, mean in enumerate(means):
            best = leaders[output // self._together]
            delay, shape = divmod(best[1], len(self._noises))
            group = slice(best[0] * self._together, (best[0] + 1) * self._together)
            noise[:, group, group] = self._noises[shape] * self._scale(best)
            sources = list(range(self.outputs)) if self._coupled else [output]
            split = len(sources) * self.order
            a[output, output, 0] = 1.0
            a[output, sources, 1:] -= mean[:split].reshape(len(sources), self.order)
            for source, start in enumerate(self._delays[delay][output]):
                b[output, source, start : start + length] = mean[split + source * length :][:length]
                delays[output, source] = start
        return as_model([self._channels(*decouple(a, b, noise, i), delays[i]) for i in range(self.outputs)])

    def _channels(
        self, a: Vector, numerators: Matrix, c: Vector, variance: float, delays: Indices
    ) -> list[Model]:
        d = a if self._transform == "level" else np.convolve(a, [1.0, -1.0])
        a = a if self._transform == "increments" else d
        channels = []
        for b, delay in zip(numerators, delays, strict=True):
            used = np.flatnonzero(b) if b.any() else [delay]
            channels.append(Model(a, b[used[0] : used[-1] + 1], c, d, used[0], variance, self.sample_time))
        return channels

    def forecast(self, steps: int, u: ArrayLike | None = None, level: float = 0.95) -> Forecast:
        """The next `steps` outputs, with intervals that allow for the noise, the parameters and the bank.

        `u` has the inputs of those rows; without it the last input is held. Under "log_ratio" the mean is
        the median of y, and the deviation is that of its logarithm.
        """
        steps = whole("steps", steps, 1, MAX_STEPS)
        if positive("level", level, 1.0) == 1:
            raise ValueError("level must be below 1")
        missing = (
            self._past.shape[1] - NOW - 1 + (self._transform != "level") - self._past[0, _history.FILLED]
        )
        if missing > 0:
            raise ValueError(f"a forecast needs {missing:.0f} more sample(s) without a gap")
        inputs = self._future_inputs(steps, u)
        parts = [self._group_forecast(group, int(-missing), inputs) for group in range(len(self._blocks))]
        mean, variance = np.concatenate(parts, axis=2)
        mean += self._past[FIRST_OUTPUT : FIRST_OUTPUT + self.outputs, _history.REFERENCE]
        deviation = np.sqrt(variance)
        reach = NormalDist().inv_cdf((1 + level) / 2) * deviation
        bounds = np.array([mean, mean - reach, mean + reach])
        mean, low, high = np.exp(bounds) if self._transform == "log_ratio" else bounds
        return Forecast(*(each[:, 0] if self.outputs == 1 else each for each in (mean, deviation, low, high)))

    def _future_inputs(self, steps: int, u: ArrayLike | None) -> Matrix:
        history = self._past[FIRST_OUTPUT + self.outputs : -1]
        if u is None:
            return np.tile(history[:, NOW] * (self._transform != "increments"), (steps, 1))
        inputs = finite("u", columns("u", u, self.inputs)) - history[:, _history.REFERENCE]
        if len(inputs) != steps:
            raise ValueError(f"u must have a row for each of the {steps} steps, not {len(inputs)}")
        return np.diff(inputs, axis=0, prepend=0.0) if self._transform == "increments" else inputs

    def _group_forecast(self, group: int, samples: int, inputs: Matrix) -> Array:
        """The mean and the variance of the mixture, `samples` after the factorisation started."""
        weights = self._scores[group, :, PROBABILITY]
        members = np.flatnonzero(weights > NEGLIGIBLE)
        means, variances = [], []
        for member in members.tolist():
            at = (group, member)
            arrays = (
                self._blocks[at],
                self._bands[at],
                self._covariances[member],
                self._taps[at],
                self._past,
            )
            mean, sensitivity = look_ahead(*arrays, samples * self._together, inputs)
            if self._transform != "level":
                mean, sensitivity = mean.cumsum(axis=0), sensitivity.cumsum(axis=0)
            means.append(mean)
            variances.append(self._scale(at) * (sensitivity**2).sum(axis=2))
        mean = np.average(means, axis=0, weights=weights[members])
        spread = np.array(variances) + (np.array(means) - mean) ** 2
        return np.array([mean, np.average(spread, axis=0, weights=weights[members])])


class Peterka(PeterkaBank):
    """One delay for each channel, and noise that is known or, with `noise=None`, found from the data.

    `delay` is one number, one for each input, or a row of them for each output. With `spread`, `model`
    picks each channel's delay from `delay` to `delay + spread`. `noise[k]` is the covariance of v(t) with
    v(t - k), as `moving_average_covariances` gives it: a matrix, or a number for independent outputs. With
    `estimate_scale` only its shape is taken as known.
    With `coupled`, each output depends on the past of the others too.
    """

    def __init__(
        self,
        order: int = 2,
        delay: ArrayLike = 1,
        noise: ArrayLike | None = None,
        *,
        outputs: int = 1,
        inputs: int = 1,
        nb: int | None = None,
        spread: int = 0,
        coupled: bool = False,
        transform: Transform = "level",
        estimate_scale: bool = False,
        forgetting: Forgetting | None = None,
        offset: bool = True,
        prior: float = 1e6,
        sample_time: float = 1.0,
    ) -> None:
        super().__init__(
            order,
            [delay],
            None if noise is None else [noise],
            outputs=outputs,
            inputs=inputs,
            nb=nb,
            spread=spread,
            coupled=coupled,
            transform=transform,
            estimate_scale=estimate_scale,
            forgetting=forgetting,
            offset=offset,
            prior=prior,
            sample_time=sample_time,
        )


def _diagonal(blocks: list[Matrix]) -> Matrix:
    zero = np.zeros_like(blocks[0])
    return np.block(
        [[block if i == j else zero for j in range(len(blocks))] for i, block in enumerate(blocks)]
    )
