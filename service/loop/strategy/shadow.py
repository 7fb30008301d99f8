"""What the measurement would be under the law that is not in charge.

That is the real measurement, plus the model's answer to the difference between the two laws' commands. So the
shadow meets the very loads, noise and setpoints that the plant does. Signals are shares of their ranges.
"""

from dataclasses import replace
from math import isnan
from typing import Any

import numpy as np

from controllers.state_space.regulator import Regulator
from estimators.jit import Vector
from estimators.models.process import SHORTEST_RESPONSE_TIME, Process
from service.loop.stateful import Stateful
from service.loop.tuner import SelfTuner


class Shadow(Stateful):
    """For one design. It runs the self-tuned law itself; another law sets `command`."""

    STATE = ("command", "moves", "answers", "inputs", "sums", "summed")

    def __init__(self, tuner: SelfTuner, regulator: Regulator, command: float) -> None:
        self.design, self._decimation, self._rate = (
            regulator.design,
            tuner.decimation,
            float(tuner.setup.rates[0]),
        )
        self._regulator = replace(regulator, states=regulator.states.copy(), signals=regulator.signals.copy())
        process = Process.resembling(self.design.model.channels[0][0]).changed(1, self._decimation)
        self.response_time = max(process.span, SHORTEST_RESPONSE_TIME * self._decimation)
        """In samples."""
        model = process.model()
        self._a, self._b = model.a[1:].tolist(), model.b.tolist()
        self.command = command
        self.moves, self.answers = [0.0] * (model.delay + len(self._b) - 1), [0.0] * len(self._a)
        """The differences of the commands and of the measurements, newest first."""
        self.inputs = [command] + [0.5] * tuner.setup.disturbances
        self.sums, self.summed = [0.0] * (1 + len(self.inputs)), 0

    def measure(self, y: float, applied: float) -> float:
        """One sample on: the shadow's measurement."""
        self.moves = [self.command - applied, *self.moves[:-1]]
        driven = sum(b * move for b, move in zip(self._b, self.moves[-len(self._b) :], strict=True))
        answer = driven - sum(a * each for a, each in zip(self._a, self.answers, strict=True))
        self.answers = [answer, *self.answers[:-1]]
        return y + answer

    def regulate(self, y: float, inputs: Vector, setpoint: Vector) -> None:
        """Set `command` by the self-tuned law, which works on the means of a decimation."""
        known = zip(inputs[1:].tolist(), self.inputs[1:], strict=True)
        self.inputs = [self.command, *(held if isnan(value) else value for value, held in known)]
        self.sums = [total + value for total, value in zip(self.sums, (y, *self.inputs), strict=True)]
        self.summed += 1
        if self.summed == self._decimation:
            row = np.array(self.sums) / self.summed
            self.sums, self.summed = [0.0] * len(row), 0
            self._regulator.predict(row[1:])
            wanted, rate = (
                float(self._regulator.decide(row[:1], setpoint, row[1:])[0]),
                self._rate * self._decimation,
            )
            self.command = min(max(wanted, self.command - rate, 0.0), self.command + rate, 1.0)

    def snapshot(self) -> dict[str, Any]:
        regulator = self._regulator
        return super().snapshot() | {"states": regulator.states.copy(), "signals": regulator.signals.copy()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._regulator.states[:], self._regulator.signals[:] = snapshot["states"], snapshot["signals"]
