"""A plant that follows a model, around a point where it is in balance."""

from dataclasses import dataclass, replace

import numpy as np

from estimators import Model, ModelMatrix
from estimators.jit import Vector

# A root this near 1 is an integrator, and has no time constant to stretch.
_AT_ONE = 1e-7
# An unstable plant that has run away stays here, so that sums of its squares remain finite.
_RUNAWAY = 1e100


@dataclass(frozen=True)
class Change:
    """Against the plant as it started: factors on every gain and time constant, and more delay."""

    gain: float = 1.0
    lag: float = 1.0
    delay: int = 0  # samples

    def of(self, model: Model) -> Model:
        """With the new gain and time constants."""
        a, a_level = _stretched(model.a, self.lag)
        b, b_level = _stretched(model.b, self.lag)
        return replace(model, a=a, b=b * self.gain * a_level / b_level)


def _stretched(polynomial: Vector, factor: float) -> tuple[Vector, float]:
    """With each mode `factor` times as slow, and what that multiplies its steady level by."""
    if factor == 1 or not polynomial.any():
        return polynomial, 1.0
    roots = np.roots(polynomial).astype(complex)
    # Roots on the left come from sampling, and stand for no time constant.
    moving = (roots.real > 0) & (np.abs(roots - 1) > _AT_ONE)
    moved = roots.copy()
    moved[moving] **= 1 / factor
    first = np.flatnonzero(polynomial)[0]
    stretched = np.pad(polynomial[first] * np.atleast_1d(np.poly(moved)).real, (first, 0))
    return stretched, float(np.prod((1 - moved[moving]) / (1 - roots[moving])).real)


def at_sample_time(model: Model, sample_time: float) -> Model:
    """For a model that is a whole number of times slower. Its step response is joined by straight lines."""
    decimation = round(model.sample_time / sample_time)
    if decimation == 1:
        return model
    a = np.zeros(decimation * (len(model.a) - 1) + 1)
    a[::decimation] = model.a
    b = np.repeat(model.b, decimation) / decimation
    return Model(a, b, delay=decimation * (model.delay - 1) + 1, sample_time=sample_time)


def settles(model: Model) -> bool:
    return bool(np.abs(model.poles).max(initial=0) < 1 - _AT_ONE)


class _Channel:
    """Past values are newest first."""

    def __init__(self, model: Model, start: float, room: int) -> None:
        level = (model.gain or 0.0) * start if settles(model) else 0.0
        self.inputs = np.full(room, start if settles(model) else 0.0)
        self.outputs = np.full(0, level)
        self.output = level

    def use(self, model: Model, more_delay: int) -> None:
        self._a, self._b, self._skip = model.a[1:], model.b, model.delay + more_delay - 1
        if len(self.outputs) != len(self._a):
            self.outputs = np.full(len(self._a), self.output)

    def advance(self, value: float) -> float:
        inputs, outputs = self.inputs, self.outputs
        inputs[1:] = inputs[:-1]
        inputs[0] = value
        outputs[1:] = outputs[:-1]
        outputs[:1] = self.output
        level = float(self._b @ inputs[self._skip : self._skip + len(self._b)] - self._a @ outputs)
        self.output = min(max(level, -_RUNAWAY), _RUNAWAY)
        return self.output


class LinearPlant:
    """The inputs `balance[0]` hold the outputs at `balance[1]`. It starts at rest under `start`, as
    far as it can rest. Delays are at least 1, and a change may add up to `spare_delay` samples."""

    def __init__(
        self,
        model: ModelMatrix,
        sample_time: float,
        balance: tuple[list[float], list[float]],
        start: list[float],
        spare_delay: int = 0,
    ) -> None:
        self._model, self._sample_time = model, sample_time
        self._inputs, self._levels = balance
        decimation = round(model.sample_time / sample_time)
        self._rows = [
            [
                _Channel(each, value - rest, decimation * (each.delay + len(each.b)) + spare_delay)
                for each, value, rest in zip(row, start, self._inputs, strict=True)
            ]
            for row in model.channels
        ]
        self.change(Change())
        self.outputs = [
            level + sum(each.output for each in row)
            for level, row in zip(self._levels, self._rows, strict=True)
        ]

    def change(self, change: Change) -> None:
        for models, row in zip(self._model.channels, self._rows, strict=True):
            for model, channel in zip(models, row, strict=True):
                channel.use(at_sample_time(change.of(model), self._sample_time), change.delay)

    def advance(self, inputs: list[float]) -> None:
        """Hold `inputs` for one sample."""
        moves = [value - rest for value, rest in zip(inputs, self._inputs, strict=True)]
        self.outputs = [
            level + sum([each.advance(move) for each, move in zip(row, moves, strict=True)])
            for level, row in zip(self._levels, self._rows, strict=True)
        ]
