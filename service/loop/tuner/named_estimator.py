"""The estimator that a loop's `estimator` table names, fed the same rows as the default one."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from estimators import Estimator, Model, ModelMatrix
from service.loop.estimator_table import build_estimator
from service.loop.tuner.history import History
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.setup import Setup
from service.loop.tuner.validation import difference

# Rows that a new estimator catches up on: about a millisecond, and as many as a first fit has.
CATCH_UP = 512


def shortest_delay(estimate: ModelEstimate) -> int:
    return 1 + int(min(process.delay for row in estimate.processes for process in row[: estimate.commands]))


@dataclass(eq=False)
class NamedEstimator:
    estimator: Estimator
    decimation: int
    delay: int | None
    """Where it was told to look for the delay."""

    @classmethod
    def built(
        cls, setup: Setup, decimation: int, delay: int | None, state: dict[str, Any] | None = None
    ) -> Self:
        if setup.estimator is None:
            raise ValueError("no estimator is named")
        seconds = setup.sample_time * decimation
        estimator = build_estimator(setup.estimator, setup.outputs, setup.inputs, seconds, delay, decimation)
        if state:
            estimator.restore(state)
        return cls(estimator, decimation, delay)

    @classmethod
    def restarted(cls, setup: Setup, history: History, delay: int | None) -> Self:
        """From no knowledge, and caught up on the last rows."""
        named = cls.built(setup, history.decimation, delay)
        # The newest row's commands are not known yet.
        y, u = history.heard[:, -CATCH_UP:-1].T, history.u[:, -CATCH_UP:-1].T
        if len(y):
            y = np.where(np.isfinite(y), y, np.nan)
            named.estimator.run(*((y[:, 0], u[:, 0]) if u.shape[1] == 1 else (y, u)))
        return named

    def update(self, history: History) -> None:
        y, u = history.earlier_y, history.earlier_u
        self.estimator.update(*((y.item(), u.item()) if len(u) == 1 else (y, u)))

    @property
    def model(self) -> ModelMatrix:
        model = self.estimator.model()
        return ModelMatrix(((model,),)) if isinstance(model, Model) else model

    def estimate(self, beside: ModelEstimate) -> ModelEstimate:
        """Not every method knows its own error, so it is credited with its distance from another estimate."""
        own = beside.with_model(self.model)
        uncertainty = math.hypot(beside.uncertainty, difference(own, beside, own.commands) / 2)
        return replace(own, uncertainty=uncertainty, source="recursive")
