"""Hunting: an oscillation in which the sides of a split range take turns, so that neither sees all of it."""

from math import inf, nan
from typing import Any

import numpy as np

from service.loop.stateful import Stateful
from service.loop.tuner import SelfTuner
from service.loop.tuner.monitors import SLOWEST_SWING, SMALLEST_SWING, Oscillation

# Deadbands. A smaller overshoot may be ripple.
CLEAR_OVERSHOOT = 6.0


class Hunting(Stateful):
    STATE = ("since_turn", "setpoint", "peak", "earlier_peak")

    def __init__(self) -> None:
        self._oscillation = Oscillation.calm(1)
        self.since_turn, self.setpoint = inf, nan
        self.peak = self.earlier_peak = inf
        """The largest errors that this side and the other have had to correct in their latest turns."""

    def turn(self) -> None:
        self.since_turn, self.earlier_peak, self.peak = 0, self.peak, 0.0

    def has_overshot(self, error: float) -> bool:
        """One sample, in deadbands. True once the other side has left more error than it had to correct."""
        self.peak = max(self.peak, error)
        if overshot := self.peak > max(self.earlier_peak, CLEAR_OVERSHOOT):
            self.earlier_peak = inf
        return overshot

    def watch(self, y: float, setpoint: float, tuners: list[SelfTuner]) -> None:
        """One sample. Each of `tuners` is told of hunting as of an oscillation of its own."""
        stepped, self.setpoint = not abs(setpoint - self.setpoint) < SMALLEST_SWING, setpoint
        self.since_turn += 1
        samples = max(
            each.learner.response_time(each.supervisor.estimate) * each.decimation for each in tuners
        )
        if stepped or self.since_turn > SLOWEST_SWING * samples:
            self._oscillation.reset()
            self.peak = self.earlier_peak = inf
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
