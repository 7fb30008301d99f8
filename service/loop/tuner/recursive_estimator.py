"""The estimator in charge: a Peterka filter for each output, updated with every row of the history."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from estimators import ModelMatrix
from estimators.jit import Vector
from estimators.models.process import loaded_channel
from estimators.recursive.plant_filter import ORDER, PlantFilter, PlantPosterior, Structure
from service.loop.tuner.history import UNMEASURED, History
from service.loop.tuner.model_estimate import BANDWIDTH, ModelEstimate

# Horizons of inputs, before the first reading that is learned from, on which the filters run in.
RUN_IN = 3
# Standard errors by which the innovations' variance must exceed the noise's to suggest a change.
MISPREDICTION = 4.0
# Horizons within which a second load step is likelier to be a wrong model.
BETWEEN_LOADS = 3
# A model may be this far off. An error that so much of a command's effect would explain is no load step.
NOMINAL_ERROR = 0.2


def _structure(nominal: ModelEstimate, output: int, noise: float, load_steps: bool) -> Structure:
    processes = nominal.processes[output]
    pairs = zip(nominal.model.channels[output], processes, strict=True)
    channels = tuple(
        channel if len(channel.a) <= ORDER + 1 else process.model() for channel, process in pairs
    )
    loaded, drift = loaded_channel(processes, nominal.commands), float(nominal.drift[output])
    return Structure(
        channels, loaded, drift, noise, nominal.horizon, NOMINAL_ERROR if load_steps else math.inf
    )


@dataclass(eq=False)
class RecursiveEstimator:
    nominal: ModelEstimate
    """Gives the structure: how the data are filtered, and where each delay is sought."""
    filters: list[PlantFilter]
    history: History

    def __post_init__(self) -> None:
        history = self.history
        self._updates: list[Callable[[], None]] = [
            each.updater(history.earlier_y[i : i + 1], history.earlier_u[:, None])
            for i, each in enumerate(self.filters)
        ]
        self._solved: tuple[list[int], list[PlantPosterior | None], ModelEstimate | None] = [], [], None

    @classmethod
    def restarted(cls, nominal: ModelEstimate, history: History, since: int, load_steps: bool = True) -> Self:
        """From no knowledge, and caught up on the rows from `since` on."""
        records = history.records(history.now - since, RUN_IN * nominal.horizon, nominal.horizon)
        noise = np.maximum(nominal.noise, history.noise * (history.noise < UNMEASURED))
        filters = []
        for i, (y, u, _) in enumerate(records):
            filters.append(PlantFilter.starting(_structure(nominal, i, float(noise[i]), load_steps)))
            # The newest row's commands are not known yet.
            filters[i].run(y[:-1], u[:, :-1].copy())
        return cls(nominal, filters, history)

    def update(self) -> None:
        """Learn from the row before the history's newest."""
        for update in self._updates:
            update()

    def review(self) -> None:
        """Predict with the latest posterior from now on, and expect the noise as last measured."""
        for each, posterior, noise in zip(self.filters, self._solve()[0], self.history.noise, strict=True):
            each.predict_with(posterior, noise if noise < UNMEASURED else 0.0)

    @property
    def innovations(self) -> Vector:
        return np.array([each.innovation for each in self.filters])

    @property
    def mispredicts(self) -> bool:
        """Whether the recent innovations are more than noise and one load step can explain."""
        horizon = self.nominal.horizon
        return any(
            each.since_two_breaks < BETWEEN_LOADS * horizon
            or (each.excess - 1) * math.sqrt(BETWEEN_LOADS * horizon / 2) > MISPREDICTION
            for each in self.filters
        )

    @property
    def estimate(self) -> ModelEstimate | None:
        """The posterior mean. None until the commands have excited every output."""
        return self._solve()[1]

    @property
    def gain_errors(self) -> list[list[float]]:
        """The standard error of each static gain of `estimate`."""
        return [each.gain_errors.tolist() for each in self._solve()[0] if each]

    def _solve(self) -> tuple[list[PlantPosterior | None], ModelEstimate | None]:
        learned = [each.learned for each in self.filters]
        if learned != self._solved[0]:
            posteriors = [each.posterior() for each in self.filters]
            known = [each for each in posteriors if each]
            self._solved = learned, posteriors, self._combine(known) if len(known) == len(learned) else None
        return self._solved[1:]

    def _combine(self, posteriors: list[PlantPosterior]) -> ModelEstimate:
        nominal, seconds = self.nominal, self.nominal.model.sample_time
        rows = tuple(tuple(replace(c, sample_time=seconds) for c in each.channels) for each in posteriors)
        found = nominal.with_model(ModelMatrix(rows))
        errors = np.array([each.errors[: nominal.commands].max() for each in posteriors])
        sizes = np.maximum(found.strongest(BANDWIDTH / nominal.horizon), 1e-12)
        noise = np.array([each.noise for each in posteriors])
        return replace(found, noise=noise, uncertainty=float((errors / sizes).max()), source="recursive")
