"""The loop's recursive estimator, fed one row of history at a time."""

from typing import Any

import numpy as np

from estimators import Model, ModelMatrix
from estimators.jit import Vector
from service.loop.estimator_table import build_estimator
from service.loop.tuner.history import History
from service.loop.tuner.setup import Setup

# Rows that a new estimator catches up on: about a millisecond, and as many as a first fit has.
CATCH_UP = 512


class Recursive:
    """Call `restart` or `restore` first."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup

    def _build(self, stride: int, delay: int | None) -> None:
        setup, self._stride, self._delay = self._setup, stride, delay
        self._estimator = build_estimator(
            setup.estimator, setup.outputs, setup.inputs, setup.sample_time * stride, delay, stride
        )

    def update(self, y: Vector, u: Vector) -> None:
        """Learn from one row. A reading that is not finite is a gap."""
        if len(u) == 1:
            self._estimator.update(y.item(), u.item())
        else:
            self._estimator.update(y, u)

    def restart(self, history: History, delay: int | None) -> None:
        """Start again on the history's present stride, and catch up on its last rows."""
        self._build(history.stride, delay)
        # The newest row's commands are not known yet.
        y, u = history.heard[:, -CATCH_UP:-1].T, history.u[:, -CATCH_UP:-1].T
        if len(y):
            y = np.where(np.isfinite(y), y, np.nan)
            self._estimator.run(*((y[:, 0], u[:, 0]) if u.shape[1] == 1 else (y, u)))

    def model(self) -> ModelMatrix:
        model = self._estimator.model()
        return ModelMatrix(((model,),)) if isinstance(model, Model) else model

    def snapshot(self) -> dict[str, Any]:
        return {"stride": self._stride, "delay": self._delay, "estimator": self._estimator.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._build(snapshot["stride"], snapshot["delay"])
        self._estimator.restore(snapshot["estimator"])
