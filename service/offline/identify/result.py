"""What an identification found, in engineering units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from estimators import Model, ModelMatrix
from estimators.jit import Matrix, Vector
from service.offline.identify.screening import BadStretch
from service.offline.logs import Log
from service.offline.logs.timeline import Timeline

# Standard deviations in a 95% interval.
COVERAGE = 1.96


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """A model from one input to one output, and its uncertainty."""

    model: Model
    nudges: tuple[tuple[float, Model], ...] = ()
    """The model moved a little along each axis of its covariance, and by how many deviations."""

    def margin(self, measure: Callable[[Model], ArrayLike]) -> Vector:
        """Half the width of the 95% interval of `measure`, to first order."""
        centre = np.asarray(measure(self.model))
        variance = np.zeros(centre.shape)
        for size, nudged in self.nudges:
            variance += np.abs((np.asarray(measure(nudged)) - centre) / size) ** 2
        return COVERAGE * np.sqrt(variance)

    @property
    def is_zero(self) -> bool:
        return not self.model.b.any()


@dataclass(frozen=True, eq=False)
class StretchModel:
    """The model refitted to rows `start` to `end`; a channel is None where its input was still."""

    start: int
    end: int
    channels: tuple[ChannelFit | None, ...]


@dataclass(frozen=True, eq=False)
class Residuals:
    autocorrelation: Vector
    """At lags from 1."""
    input_correlation: Matrix
    """With each whitened input, at lags from 0."""
    bound: float
    """What 99% of the correlations of pure noise stay within."""


@dataclass(frozen=True, eq=False)
class OutputModel:
    channels: tuple[ChannelFit, ...]
    simulated: Vector
    fit: float | None
    """Percent, on the rows held out; on the rows fitted if there are none. None if they hardly move."""
    training_fit: float
    residuals: Residuals
    loss_by_order: Vector
    """The error variance of the best model of each order from 1. Empty unless asked for."""
    drift: tuple[StretchModel, ...]


@dataclass(frozen=True)
class LeftOut:
    """A bad stretch, by the log's own sample numbers and by its time from the start."""

    signal: int
    """Among the outputs, then the inputs."""
    kind: str
    value: float
    numbers: tuple[int, int]
    times: tuple[float, float]

    @classmethod
    def of(cls, stretch: BadStretch, line: Timeline) -> Self:
        first, last = stretch.first, stretch.last
        times = float(line.times[first] - line.start), float(line.times[last] - line.start)
        numbers = int(line.numbers[first]), int(line.numbers[last])
        return cls(stretch.signal, stretch.kind, stretch.value, numbers, times)


@dataclass(frozen=True, eq=False)
class Identification:
    log: Log
    estimator: str
    fitted_rows: int
    outputs: tuple[OutputModel, ...]
    """Empty if the log supports no model; the warnings then say why."""
    left_out: tuple[LeftOut, ...] = ()

    @property
    def model(self) -> ModelMatrix | None:
        rows = tuple(tuple(channel.model for channel in output.channels) for output in self.outputs)
        return ModelMatrix(rows) if rows else None

    @property
    def validated(self) -> bool:
        return self.fitted_rows < len(self.log.y)
