"""A model, with its uncertainty and where it came from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from estimators import Model, ModelMatrix
from estimators.batch.process_likelihood import Flags, Record, Score, score
from estimators.jit import Matrix, Vector
from estimators.models.process import Process, frequency_response, loaded_channel, strength, time_scale
from estimators.models.spectra import factor_of_sum

Source = Literal["recursive", "batch", "file"]

# Rows. A plant slower than this is sampled needlessly fast, and is run at a longer decimation.
LONGEST_RESPONSE_TIME = 64
# A given model keeps its own sample time up to this many times that, and if it is within this share of a row.
GIVEN_SLACK, SAME_SAMPLE_TIME = 1.5, 0.02
# What is assumed of a given model: the noise, as a share of the range, and its relative error.
GIVEN_NOISE, GIVEN_UNCERTAINTY = 0.002, 0.05
# A residual of this many times the sensor's noise is more than the error in measuring either.
CLEAR_MISFIT = 1.6


def _with_noise(
    channels: tuple[Model, ...], path: Model, drift: float, noise: float, response_time: int
) -> tuple[Model, ...]:
    """Give each channel the C/D that equals sensor noise plus a wandering load through `path`."""
    a = path.a.tolist()
    d = np.array([high - low for high, low in zip([*a, 0], [0, *a], strict=True)])
    b = path.b * (drift / strength(path.a, path.b, response_time))
    c = factor_of_sum(d, b)
    variance = noise**2 * (d @ d + b @ b) / (c @ c)
    return tuple(replace(channel, c=c, d=d, variance=variance) for channel in channels)


def process_forms(model: ModelMatrix) -> list[list[Process]]:
    return [[Process.resembling(channel) for channel in row] for row in model.channels]


def process_model(processes: list[list[Process]], sample_time: float) -> ModelMatrix:
    return ModelMatrix(tuple(tuple(process.model(sample_time) for process in row) for row in processes))


@dataclass(frozen=True, eq=False)
class ModelEstimate:
    model: ModelMatrix
    processes: list[list[Process]]
    """The same plant as gain, lags and delay, or nearly so."""
    commands: int
    decimation: int
    response_time: int
    drift: Vector
    """Of each output's load: its step a row, in noise deviations."""
    noise: Vector
    uncertainty: float
    """The largest relative standard error of a command's response, at the loop's bandwidth."""
    source: Source

    @classmethod
    def given(cls, model: ModelMatrix, commands: int, sample_time: float, source: Source = "file") -> Self:
        """Take a model from elsewhere, resampled if its own sample time does not suit."""
        processes, ratio = process_forms(model), model.sample_time / sample_time
        decimation = max(round(ratio), 1)
        while time_scale(processes, commands) * ratio / decimation > GIVEN_SLACK * LONGEST_RESPONSE_TIME:
            decimation *= 2
        if abs(ratio / decimation - 1) > SAME_SAMPLE_TIME:
            processes = [[p.changed(1, ratio / decimation) for p in row] for row in processes]
            model = process_model(processes, sample_time * decimation)
        response_time = time_scale(processes, commands)
        noise = np.array([max(row[0].variance ** 0.5, GIVEN_NOISE) for row in model.channels])
        drift = np.full(len(noise), response_time**-0.5)
        return cls(
            model, processes, commands, decimation, response_time, drift, noise, GIVEN_UNCERTAINTY, source
        )

    def with_model(self, model: ModelMatrix, processes: list[list[Process]] | None = None) -> Self:
        processes = processes or process_forms(model)
        return replace(
            self, model=model, processes=processes, response_time=time_scale(processes, self.commands)
        )

    def with_noise_model(self) -> Self:
        """With the C/D that the polynomial designs need."""
        rows = zip(self.model.channels, self.load_paths, self.drift, self.noise, strict=True)
        return replace(self, model=ModelMatrix(tuple(_with_noise(*row, self.response_time) for row in rows)))

    @cached_property
    def load_paths(self) -> list[Model]:
        """Through which each output's load acts."""
        return [row[loaded_channel(row, self.commands)].model() for row in self.processes]

    def misfits(self, noise: Vector) -> Flags:
        """The outputs of which it left clearly more than the sensor's `noise` unexplained."""
        return (self.noise > CLEAR_MISFIT * noise) & (self.source != "file")

    def response(self, frequency: float) -> Matrix:
        """Every channel's response at `frequency`, in radians a row."""
        return np.array([[frequency_response(c, frequency) for c in row] for row in self.model.channels])

    def strongest(self, frequency: float) -> Vector:
        """For each output, the size of the strongest command's response at `frequency`."""
        rows = (row[: self.commands] for row in self.model.channels)
        return np.array([max(abs(frequency_response(c, frequency)) for c in row) for row in rows])

    def scores(
        self, records: list[Record], noise: Vector, start: int = 0, loads_of: "ModelEstimate | None" = None
    ) -> list[Score]:
        """How well it predicts each record, with the loads of another estimate if one is given."""
        paths = (loads_of or self).load_paths
        rows = zip(self.model.channels, paths, self.drift, noise, records, strict=True)
        return [score(*row, start) for row in rows]

    def describe(self, gain_unit: float) -> str:
        if self.commands > 1:
            return "{} by {} model, uncertain by {:.0%}".format(*self.model.shape, self.uncertainty)
        process, seconds = self.processes[0][0], self.model.sample_time
        lags = process.lag + 2 * process.damping * process.period
        return (
            f"gain {process.gain * gain_unit:.3g}, delay {process.delay * seconds:.3g} s, "
            f"lags {lags * seconds:.3g} s, uncertain by {self.uncertainty:.1%}"
        )
