"""Runs one design: screens the reading, applies the law, and takes over without a bump."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from controllers import Controller, Law, Margins, margins
from controllers.state_space.design import Design
from controllers.state_space.margins import design_margins
from controllers.state_space.predictive import Predictive
from controllers.state_space.regulator import Regulator
from estimators.jit import Vector, lean_kernel
from service.loop.tuner.history import History
from service.loop.tuner.monitors import Oscillation, SpikeScreen

# Response times of history on which a new design's observer catches up.
CATCH_UP = 6
# A handover's bumpless-transfer offset fades with a time constant of this share of the response time.
FADE = 0.15
# Where several commands could do a job, they share it from here.
MID_RANGE = 0.5
# A reading this many noise deviations from the prediction is of a plant that is not where it was thought.
ELSEWHERE = 8.0
# A command that is this share of its range from where it was left has been moved by someone else.
MOVED = 0.05
# A state taken from one reading is checked against this many more, since that reading may be a spike.
CONFIRMATIONS = 2


class ScaledController(Controller):
    """A polynomial law's controller, for a command scaled to its range."""

    def __init__(self, law: Law, rate: float) -> None:
        super().__init__(law, 0.0, 1.0, rate)
        self.rate = rate


@lean_kernel
def _hand_over(wanted: Vector, applied: Vector, offset: Vector, fade: float, command: Vector) -> None:
    """Set `command` to `wanted`, limited, less the `offset`. With `fade` at 0, measure a new offset."""
    for j in range(len(wanted)):
        limited = min(max(wanted[j], 0.0), 1.0)
        offset[j] = offset[j] * fade if fade else limited - applied[j]
        command[j] = min(max(limited - offset[j], 0.0), 1.0) if fade else applied[j]


@dataclass(eq=False)
class ActiveController:
    """The state-space design always runs, and predicts. A polynomial law, if there is one, commands."""

    regulator: Regulator
    polynomial: ScaledController | None
    predictive: Predictive | None
    noise: Vector
    """What the design was made for."""
    spikes: SpikeScreen
    oscillation: Oscillation
    command: Vector
    offset: Vector
    in_charge: bool = False
    has_run: bool = False
    unconfirmed: int = 0
    restarted: bool = False
    """Its state was taken anew from this reading, so it only follows for one row."""
    solver_failed: bool = False

    @classmethod
    def taking_over(
        cls,
        design: Design,
        polynomial: ScaledController | None,
        predictive: Predictive | None,
        noise: Vector,
        history: History,
    ) -> Self:
        """Start in the state that the design would have reached by watching the recent past."""
        rows = min(CATCH_UP * design.response_time, history.unbroken, history.length)
        y, u = history.y[:, history.length - rows :].T.copy(), history.u[:, history.length - rows :].T.copy()
        level, inputs = (y[0], u[0]) if rows else (history.latest_y, history.latest_inputs)
        regulator = Regulator.at_rest(design, level, inputs, np.full(design.commands, MID_RANGE))
        regulator.catch_up(y, u)
        if polynomial:
            for t in range(1, rows):
                polynomial.track(y[t, 0], u[t - 1, 0])
        return cls(
            regulator=regulator,
            polynomial=polynomial,
            predictive=predictive,
            noise=noise,
            spikes=SpikeScreen.trusting(history.outputs),
            oscillation=Oscillation.calm(history.outputs),
            command=history.latest_inputs[: design.commands].copy(),
            offset=np.zeros(design.commands),
            has_run=rows > 1,
        )

    @cached_property
    def margins(self) -> Margins:
        design = self.regulator.design
        if self.polynomial:
            return margins(design.model.channels[0][0], self.polynomial.law)
        return design_margins(design)

    @cached_property
    def setpoint_lags(self) -> list[float]:
        """In rows. A polynomial law is given its setpoint as it is."""
        lags = np.maximum(self.regulator.design.setpoint_lag, 0) * (self.polynomial is None)
        return [float(lag) for lag in lags]

    @cached_property
    def deviation(self) -> Vector:
        """Of a reading about its prediction."""
        design = self.regulator.design
        deviation: Vector = self.noise / np.sqrt(1 - np.diag(design.plant.h @ design.observer))
        return deviation

    @property
    def prediction(self) -> Vector:
        return self.regulator.prediction if self.has_run else np.full(len(self.noise), np.nan)

    def resume(self, y: Vector, inputs: Vector) -> None:
        """After a gap, carry on if the plant is where it was left; else take it to be at rest where it is."""
        self.in_charge = False
        self.oscillation.reset()
        moved = np.abs(inputs[: len(self.command)] - self.command).max() > MOVED
        if moved or not self._expects(y):
            self._start_at_rest(y, inputs)
            self.unconfirmed = 1 + CONFIRMATIONS
        if self.polynomial:
            self.polynomial.track(y[0], inputs[0])

    def _expects(self, y: Vector) -> bool:
        return bool((np.abs(y - self.prediction) < ELSEWHERE * self.noise).all())

    def _start_at_rest(self, y: Vector, inputs: Vector) -> None:
        self.regulator = Regulator.at_rest(self.regulator.design, y, inputs, self.regulator.centre)
        self.spikes = SpikeScreen.trusting(len(y))
        if self.polynomial:
            self.polynomial = ScaledController(self.polynomial.law, self.polynomial.rate)

    def screen(self, y: Vector, inputs: Vector, noise: Vector) -> int:
        """Predict this row's readings and check them. Returns how many earlier ones proved to be spikes."""
        self.has_run, self.restarted = True, False
        self.regulator.predict(inputs)
        if self.unconfirmed:
            self.unconfirmed -= 1
            if not self._expects(y):
                self._start_at_rest(y, inputs)
                self.regulator.predict(inputs)
                self.restarted = True
        return self.spikes.screen(y, self.regulator.prediction, noise)

    def step(self, inputs: Vector, setpoint: Vector | None) -> Vector:
        """The commands, after `screen`. Without a setpoint, only follow what someone else applies."""
        regulator, y = self.regulator, self.spikes.accepted
        setpoint = None if self.restarted else setpoint
        wanted = regulator.decide(y, y if setpoint is None else setpoint, inputs)
        if setpoint is None:
            self.command = inputs[: len(wanted)].copy()
            if self.polynomial:
                self.polynomial.track(y[0], inputs[0])
        elif self.polynomial:
            self.command[0] = self.polynomial.step(y[0], setpoint[0], inputs[0])
        else:
            if predictive := self.predictive:
                failures, wanted = predictive.failures, predictive.command(regulator, setpoint, inputs)
                self.solver_failed = predictive.failures > failures
            fade = math.exp(-1 / (FADE * regulator.design.response_time)) if self.in_charge else 0.0
            _hand_over(wanted, inputs, self.offset, fade, self.command)
        self.in_charge = setpoint is not None
        return self.command
