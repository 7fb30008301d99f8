"""The estimator in charge: a Peterka filter for each output, updated with every row of the history."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from estimators import ModelMatrix
from estimators.jit import Matrix, Vector, bind
from estimators.models.model import with_dynamics
from estimators.models.process import loaded_channel
from estimators.recursive.plant_filter import (
    BANDWIDTH,
    ORDER,
    PlantFilter,
    PlantPosterior,
    Structure,
    advance_filter,
)
from service.loop.tuner.history import UNMEASURED, History
from service.loop.tuner.model_estimate import ModelEstimate

# Response times of inputs, before the first reading that is learned from, on which the filters run in.
RUN_IN = 3
# Standard errors by which the innovations' variance must exceed the noise's to suggest a change.
MISPREDICTION = 4.0
# Response times within which a second load step is likelier to be a wrong model.
BETWEEN_LOADS = 3
TINY = 1e-12


class LatestModel(NamedTuple):
    model: ModelMatrix
    gain_errors: Matrix
    """The relative standard error of each static gain; not finite where it is not known."""


def _structure(nominal: ModelEstimate, output: int, noise: float, load_steps: bool) -> Structure:
    processes = nominal.processes[output]
    pairs = zip(nominal.model.channels[output], processes, strict=True)
    channels = tuple(
        channel if len(channel.a) <= ORDER + 1 else process.model() for channel, process in pairs
    )
    loaded, drift = loaded_channel(processes, nominal.commands), float(nominal.drift[output])
    return Structure(channels, loaded, drift, noise, nominal.response_time, load_steps)


@dataclass(eq=False)
class RecursiveEstimator:
    nominal: ModelEstimate
    """Gives the structure: how the data are filtered, and where each delay is sought."""
    filters: list[PlantFilter]
    history: History

    def __post_init__(self) -> None:
        history = self.history
        self.arguments = [
            each.arguments(history.earlier_y[i : i + 1], history.earlier_u[:, None])
            for i, each in enumerate(self.filters)
        ]
        self._solved: tuple[list[int], list[PlantPosterior | None]] = [], []
        self._shown: tuple[object, LatestModel | None] = None, None

    @classmethod
    def restarted(cls, nominal: ModelEstimate, history: History, since: int, load_steps: bool = True) -> Self:
        """From no knowledge, and caught up on the rows from `since` on."""
        records = history.records(history.now - since, RUN_IN * nominal.response_time, nominal.response_time)
        noise = np.maximum(nominal.noise, history.noise * (history.noise < UNMEASURED))
        filters = []
        for i, (y, u, _) in enumerate(records):
            filters.append(PlantFilter.starting(_structure(nominal, i, float(noise[i]), load_steps)))
            # The newest row's commands are not known yet.
            filters[i].run(y[:-1], u[:, :-1].copy())
        return cls(nominal, filters, history)

    @cached_property
    def _updates(self) -> list[Callable[[], None]]:
        return [bind(advance_filter, each) for each in self.arguments]

    def update(self) -> None:
        """Learn from the row before the history's newest."""
        for update in self._updates:
            update()

    def review(self) -> None:
        """Predict with the latest posterior from now on, and expect the noise as last measured."""
        for each, posterior, noise in zip(self.filters, self._posteriors(), self.history.noise, strict=True):
            each.predict_with(posterior, noise if noise < UNMEASURED else 0.0)

    @property
    def innovations(self) -> Vector:
        return np.array([each.innovation for each in self.filters])

    def mispredicts(self, driven: bool) -> bool:
        """Whether the recent innovations are more than noise and one load step can explain.

        A load step just when the plant is `driven` would be a coincidence, so then none is allowed.
        """
        response_time = self.nominal.response_time
        return any(
            each.since_breaks[0 if driven else 1] < BETWEEN_LOADS * response_time
            or (each.excess - 1) * math.sqrt(BETWEEN_LOADS * response_time / 2) > MISPREDICTION
            for each in self.filters
        )

    def estimate(self) -> ModelEstimate | None:
        """The posterior mean. None until the commands have excited every output."""
        nominal, latest = self.nominal, self.latest()
        if latest is None:
            return None
        found, posteriors = nominal.with_model(latest.model), [each for each in self._posteriors() if each]
        errors = np.array([each.errors[: nominal.commands].max() for each in posteriors])
        uncertainty = float(
            (errors / np.maximum(found.strongest(BANDWIDTH / nominal.response_time), TINY)).max()
        )
        noise = np.array([each.noise for each in posteriors])
        return replace(found, noise=noise, uncertainty=uncertainty, source="recursive")

    def latest(self) -> LatestModel | None:
        """The same model, to be shown. Its noise model is the one that the filters take as known."""
        posteriors = self._posteriors()
        if self._shown[0] is not posteriors:
            self._shown = posteriors, self._model(posteriors)
        return self._shown[1]

    def _model(self, posteriors: list[PlantPosterior | None]) -> LatestModel | None:
        rows, errors = [], []
        for posterior, nominal in zip(posteriors, self.nominal.model.channels, strict=True):
            if posterior is None:
                return None
            rows.append(tuple(map(with_dynamics, nominal, posterior.channels)))
            gains = [max(abs(channel.gain or 0), TINY) for channel in rows[-1]]
            errors.append(posterior.gain_errors / gains)
        return LatestModel(ModelMatrix(tuple(rows)), np.array(errors))

    def _posteriors(self) -> list[PlantPosterior | None]:
        learned = [each.learned for each in self.filters]
        if learned != self._solved[0]:
            self._solved = learned, [each.posterior() for each in self.filters]
        return self._solved[1]
