"""`tuning.tolerance`: zone control. Signals are shares of their ranges."""

from math import isnan, nan

import numpy as np

from controllers.state_space.design import Design
from controllers.state_space.regulator import ESTIMATE, Regulator
from estimators.jit import Matrix, Vector
from estimators.models.process import Process
from service.loop.strategy.base import Layer, Strategy

# Predictions are kept within this share of the tolerance. The rest is for what cannot be foreseen.
ZONE = 0.6
# The look-ahead is the time in which a move of this share of the range would cross the tolerance: so a
# wide tolerance is used by early, small moves. It is at least and at most these many horizons.
GENTLE_MOVE, NEAREST, FURTHEST = 0.2, 1, 64


def predictor(design: Design, tolerance: float) -> Matrix:
    """Rows p such that p [x, inputs] is the output some horizons on, with the inputs held. Furthest first."""
    plant = design.plant
    size = len(plant.f)
    step = np.eye(size + plant.inputs)
    step[:size] = np.hstack((plant.f, plant.g))
    step = np.linalg.matrix_power(step, round(NEAREST * Process.resembling(design.model.channels[0][0]).span))
    rows = []
    for _ in range(FURTHEST.bit_length()):
        rows.append(plant.h[0] @ step[:size])
        if len(rows) > 1 and GENTLE_MOVE * abs(rows[-1][size]) >= tolerance:
            break
        step = step @ step
    return np.array(rows[::-1])


class Tolerance(Layer):
    """Holds the command while the measurement is predicted to stay in its zone, and else moves it just far
    enough, but never further than the full law would. Outside the tolerance that law acts in full."""

    STATE = ("command", "y", "acting")

    def __init__(self, inner: Strategy, tolerance: float) -> None:
        super().__init__(inner)
        self._tolerance = tolerance
        self._design: Design | None = None
        self.command = self.y = nan
        self.acting = False

    def control(self, y: Vector, inputs: Vector, setpoint: list[float], ahead: Vector, learn: bool) -> Vector:
        self.tuner.may_probe = False
        commands = self.inner.control(y, inputs, setpoint, ahead, learn)
        regulator, aim = self.tuner.regulator, float(ahead[0])
        held = float(inputs[0]) if isnan(self.command) else self.command
        self.y, self.command = self.y if isnan(y[0]) else float(y[0]), float(commands[0])
        self.acting = abs(self.y - aim) <= self._tolerance and self.tuner.phase != "commissioning"
        if self.acting and regulator:
            low, high = sorted((held, self.command))
            self.command = min(max(self._least_move(regulator, held, aim), low), high)
            commands = np.array([self.command])
            self.inner.overridden(commands)
        return commands

    def _least_move(self, regulator: Regulator, command: float, aim: float) -> float:
        if regulator.design is not self._design:
            self._design, self._rows = regulator.design, predictor(regulator.design, self._tolerance)
        state, at, zone = (
            regulator.states[ESTIMATE].copy(),
            len(regulator.design.plant.f),
            ZONE * self._tolerance,
        )
        state[at] = -regulator.centre[0]
        for free, gain in zip((self._rows @ state).tolist(), self._rows[:, at].tolist(), strict=True):
            low, high = sorted(((aim - zone - free) / gain, (aim + zone - free) / gain))
            command = min(max(command, low), high)
        return command

    def watch(self, y: Vector, inputs: Vector, learn: bool) -> None:
        self.inner.watch(y, inputs, learn)
        self.command, self.acting = nan, False

    def overridden(self, commands: Vector) -> None:
        self.inner.overridden(commands)
        self.command = float(commands[0])

    def gap(self) -> None:
        self.inner.gap()
        self.command = nan

    @property
    def status(self) -> tuple[str, str]:
        phase, reason = self.inner.status
        return (
            phase,
            f"Within tolerance, so moving as little as possible. {reason}" if self.acting else reason,
        )
