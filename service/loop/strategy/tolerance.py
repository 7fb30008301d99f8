"""`tuning.tolerance`: zone control. Signals are shares of their ranges."""

from math import ceil, copysign, isnan, nan

import numpy as np

from controllers.state_space.design import Design
from controllers.state_space.regulator import ESTIMATE, Regulator
from estimators.jit import Matrix, Vector
from estimators.models.process import Process
from service.loop.strategy.base import Layer, Strategy

# Predictions are kept within this share of the tolerance. The rest is for what cannot be foreseen.
ZONE = 0.4
# A move aims this many deviations of a reading inside the zone, so that noise does not call for the next.
BACK = 4.0
# The look-ahead is the time in which a move of this share of the range would cross the tolerance: so a wide
# tolerance is used by early, small moves. It is the response time, doubled once or up to this many times.
GENTLE_MOVE, MOST_DOUBLINGS = 0.2, 6
# Lets a move of exactly `min_change` through the rounding of its units.
ROUNDING = 1e-9
# On the setpoint, the full law must want this many times `min_change` for a move to be made. That falls to
# nothing at this share of the tolerance, so a drift is followed closely and noise is not.
RELUCTANCE, URGENT = 3.0, 0.8
# The aim is offset by this many times the mean error beyond the zone, over this many response times: so long
# that a load step hardly counts.
DRIFT_GAIN, DRIFT_TIME = 3.0, 4
# An error of this many tolerances is a new setpoint or an overload, to which that offset does not apply.
ELSEWHERE = 2.0


def predictor(design: Design, tolerance: float) -> Matrix:
    """Rows p such that p [x, inputs] is the output at some later time, with the inputs held. Latest first."""
    plant, process = design.plant, Process.resembling(design.model.channels[0][0])
    size = len(plant.f)
    step = np.eye(size + plant.inputs)
    step[:size] = np.hstack((plant.f, plant.g))
    step, rows = np.linalg.matrix_power(step, ceil(process.span)), []
    for doublings in range(MOST_DOUBLINGS + 1):
        row, step = plant.h[0] @ step[:size], step @ step
        # Not within a dead time or an inverse response.
        if row[size] * process.gain > 0:
            rows.append(row)
            if doublings and GENTLE_MOVE * abs(row[size]) >= tolerance:
                break
    return np.reshape(rows[::-1], (-1, len(step)))


class Tolerance(Layer):
    """Holds the command while the measurement is predicted to stay in its zone, and else moves it just far
    enough; but only the way that the full law would, and no further unless `min_change` asks for it."""

    STATE = ("command", "y", "acting", "offset")

    def __init__(self, inner: Strategy, tolerance: float, min_change: float) -> None:
        super().__init__(inner)
        self._tolerance, self._min_change = tolerance, min_change
        self._design: Design | None = None
        self.command = self.y = nan
        self.acting, self.offset = False, 0.0

    def control(self, y: Vector, inputs: Vector, setpoint: list[float], ahead: Vector, learn: bool) -> Vector:
        self.tuner.may_probe, self.tuner.tolerance = False, self._tolerance
        self.y = self.y if isnan(y[0]) else float(y[0])
        error = self.y - float(ahead[0])
        self._follow_drift(error)
        commands = self.inner.control(y, inputs, setpoint, ahead - self.offset, learn)
        regulator, aim, wanted = self.tuner.regulator, float(ahead[0]) - self.offset, float(commands[0])
        held = self.command if self.acting else float(inputs[0])
        self.acting = abs(error) <= self._tolerance and regulator is not None and not self.stepping
        if not (self.acting and regulator):
            return commands
        move, most = self._least_move(regulator, held, aim), wanted - held
        self.command = held
        if move * most > 0 and (wanted in (0, 1) or self._is_worth_a_message(most, aim)):
            size = max(min(abs(move), abs(most)), self._min_change + ROUNDING)
            self.command = min(max(held + copysign(size, move), 0.0), 1.0)
        commands = np.array([self.command])
        self.inner.overridden(commands)
        return commands

    def _follow_drift(self, error: float) -> None:
        """The model takes a load to be steady. One that drifts leaves an error, which the aim makes up."""
        if not abs(error) < ELSEWHERE * self._tolerance:
            self.offset = 0.0
        elif self.acting and (regulator := self.tuner.regulator):
            zone, samples = ZONE * self._tolerance, regulator.design.response_time * self.tuner.decimation
            beyond = error - min(max(error, -zone), zone)
            self.offset += (DRIFT_GAIN * beyond - self.offset) / (DRIFT_TIME * samples)

    def _is_worth_a_message(self, most: float, aim: float) -> bool:
        mended = copysign(1, most * self._gain) * (aim - self.y)
        return abs(most) >= RELUCTANCE * self._min_change * (1 - mended / (URGENT * self._tolerance))

    def _least_move(self, regulator: Regulator, held: float, aim: float) -> float:
        """The nearest prediction has the last word."""
        if regulator.design is not self._design:
            self._design, self._rows = regulator.design, predictor(regulator.design, self._tolerance)
            self._gain = Process.resembling(regulator.design.model.channels[0][0]).gain
        state, at = regulator.states[ESTIMATE].copy(), len(regulator.design.plant.f)
        state[at] = held - regulator.centre[0]
        zone, move = ZONE * self._tolerance, 0.0
        target = max(zone - BACK * float(self.tuner.deviation[0]), 0.0)
        for free, gain in zip((self._rows @ state).tolist(), self._rows[:, at].tolist(), strict=True):
            if abs(error := free + gain * move - aim) > zone:
                move -= (error - copysign(target, error)) / gain
        return move

    def watch(self, y: Vector, inputs: Vector, learn: bool) -> None:
        self.inner.watch(y, inputs, learn)
        self.y, self.acting = self.y if isnan(y[0]) else float(y[0]), False

    def overridden(self, commands: Vector) -> None:
        self.inner.overridden(commands)
        self.command = float(commands[0])

    def gap(self) -> None:
        self.inner.gap()
        self.acting = False

    @property
    def status(self) -> tuple[str, str]:
        phase, reason = self.inner.status
        if self.acting and phase == "controlling":
            return phase, f"Moving only to keep within the tolerance. {reason}"
        return phase, reason
