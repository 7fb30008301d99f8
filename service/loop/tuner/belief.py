"""A model, with what the supervisor knows about it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from estimators import Model, ModelMatrix
from estimators.batch.process_fit import ProcessFit
from estimators.batch.process_likelihood import Record, Surprise, surprise
from estimators.jit import Matrix, Vector
from estimators.models.process import Process, frequency_response, loaded_channel, strength, time_scale

# Rows. A plant slower than this is sampled needlessly fast, and is run at a longer stride.
LONGEST_HORIZON = 64


def _with_noise(
    channels: list[Model], loaded: int, drift: float, noise: float, horizon: int
) -> tuple[Model, ...]:
    """Give each channel the C/D that equals sensor noise plus a wandering load through channel `loaded`."""
    path = channels[loaded]
    d = np.convolve(path.a, [1, -1])
    b = np.pad(path.b, (0, len(d) - len(path.b))) * drift / strength(path.a, path.b, horizon)
    spectrum = np.correlate(d, d, "full") + np.correlate(b, b, "full")
    c = np.real(np.poly(sorted(np.roots(spectrum), key=abs)[: len(d) - 1]))
    variance = noise**2 * spectrum[len(d) - 1] / (c @ c)
    return tuple(replace(channel, c=c, d=d, variance=variance) for channel in channels)


@dataclass(frozen=True, eq=False)
class Belief:
    model: ModelMatrix
    processes: list[list[Process]]
    """The same plant in the form that is refined."""
    commands: int
    stride: int
    horizon: int
    drift: Vector
    noise: Vector
    doubt: float
    """The largest relative standard error of a command's response, near the loop's bandwidth."""
    refined: bool = True
    """Whether `processes` are the model itself."""

    @classmethod
    def fitted(cls, fits: list[ProcessFit], commands: int, stride: int, sample_time: float) -> Self:
        processes = [fit.processes for fit in fits]
        rows = tuple(
            _with_noise(
                [p.model(sample_time * stride) for p in row],
                fit.loaded,
                fit.drift,
                fit.noise,
                fit.record.horizon,
            )
            for row, fit in zip(processes, fits, strict=True)
        )
        drift, noise = np.array([[fit.drift, fit.noise] for fit in fits]).T.copy()
        doubt = max(float(fit.doubt(commands).max()) for fit in fits)
        return cls(
            ModelMatrix(rows),
            processes,
            commands,
            stride,
            time_scale(processes, commands),
            drift,
            noise,
            doubt,
        )

    @classmethod
    def given(cls, model: ModelMatrix, commands: int, sample_time: float) -> Self:
        """Take a model from elsewhere, resampled if its own sample time does not suit."""
        processes = [[Process.resembling(channel) for channel in row] for row in model.channels]
        ratio = model.sample_time / sample_time
        stride = max(round(ratio), 1)
        while time_scale(processes, commands) * ratio / stride > 1.5 * LONGEST_HORIZON:
            stride *= 2
        if abs(ratio / stride - 1) > 0.02:
            processes = [[p.changed(1, ratio / stride) for p in row] for row in processes]
            model = ModelMatrix(tuple(tuple(p.model(sample_time * stride) for p in row) for row in processes))
        horizon = time_scale(processes, commands)
        noise = np.array([max(row[0].variance ** 0.5, 0.002) for row in model.channels])
        return cls(
            model,
            processes,
            commands,
            stride,
            horizon,
            np.full(len(noise), horizon**-0.5),
            noise,
            0.05,
            False,
        )

    def response(self, frequency: float) -> Matrix:
        """Every channel's response at `frequency`, in radians a row."""
        return np.array([[frequency_response(c, frequency) for c in row] for row in self.model.channels])

    def reach(self, frequency: float) -> Vector:
        """For each output, the size of the strongest command's response at `frequency`."""
        reach: Vector = np.abs(self.response(frequency))[:, : self.commands].max(axis=1)
        return reach

    def surprises(
        self,
        model: ModelMatrix,
        records: list[Record],
        noise: Vector,
        start: int = 0,
        *,
        own_loads: bool = True,
    ) -> list[Surprise]:
        """How unlikely each record is under `model`. Loads act through it, or else through this belief's."""
        found = []
        for i, record in enumerate(records):
            path = (model if own_loads else self.model).channels[i][
                loaded_channel(self.processes[i], self.commands)
            ]
            found.append(surprise(model.channels[i], path, self.drift[i], noise[i], record, start))
        return found

    def describe(self, gain_unit: float) -> str:
        if self.model.shape != (1, 1):
            return "{} by {} model, uncertain by {:.0%}".format(*self.model.shape, self.doubt)
        process, seconds = self.processes[0][0], self.model.sample_time
        lags = process.lag + 2 * process.damping * process.period
        return (
            f"gain {process.gain * gain_unit:.3g}, delay {process.delay * seconds:.3g} s, "
            f"lags {lags * seconds:.3g} s, uncertain by {self.doubt:.1%}"
        )
