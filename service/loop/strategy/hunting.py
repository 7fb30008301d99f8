"""Hunting: an oscillation in which the sides of a split range take turns, so that neither sees all of it."""

from math import inf, nan
from typing import Any

import numpy as np

from service.loop.stateful import Stateful
from service.loop.tuner import SelfTuner
from service.loop.tuner.monitors import SLOWEST_SWING, SMALLEST_SWING, Oscillation


class Hunting(Stateful):
    STATE = ("since_turn", "setpoint")

    def __init__(self) -> None:
        self._oscillation = Oscillation.calm(1)
        self.since_turn, self.setpoint = inf, nan

    def watch(self, y: float, setpoint: float, tuners: list[SelfTuner]) -> None:
        """One sample. Each of `tuners` is told of hunting as of an oscillation of its own."""
        stepped, self.setpoint = not abs(setpoint - self.setpoint) < SMALLEST_SWING, setpoint
        self.since_turn += 1
        samples = max(
            each.learner.response_time(each.supervisor.estimate) * each.decimation for each in tuners
        )
        if stepped or self.since_turn > SLOWEST_SWING * samples:
            self._oscillation.reset()
            return
        first = tuners[0]
        noise = first.history.noise * first.decimation**0.5
        tolerated = np.maximum(first.supervisor.tolerated, tuners[-1].supervisor.tolerated)
        if severity := self._oscillation.severity(
            np.array([y]), np.array([setpoint]), noise, tolerated, samples
        ):
            for each in tuners:
                if controller := each.supervisor.controller:
                    controller.oscillation.state[:] = self._oscillation.state
                    each.supervisor.watch(severity, controller, each.history, each.learner.excitation)
                    controller.oscillation.reset()

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"oscillation": self._oscillation.state.copy()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._oscillation.state[:] = snapshot["oscillation"]
