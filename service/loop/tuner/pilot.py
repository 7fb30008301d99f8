"""Flies one design: screens the reading, runs the law, and hands over without a bump."""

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
from service.loop.tuner.watchdog import Oscillation, SpikeScreen

# Horizons of history on which a new design's observer catches up.
CATCH_UP = 6
# A handover's bump fades with a time constant of this share of the horizon.
FADE = 0.15
# Where several commands could do a job, they share it from here.
MID_RANGE = 0.5
# A reading this many noise deviations from the prediction is of a plant that is not where it was thought.
ELSEWHERE = 8.0
# A state taken from one reading is checked against this many more, since that reading may be a spike.
CONFIRMATIONS = 2


class ScaledController(Controller):
    """A polynomial law's controller, for a command scaled to its range."""

    def __init__(self, law: Law, rate: float) -> None:
        super().__init__(law, 0.0, 1.0, rate)
        self.rate = rate


@lean_kernel
def _hand_over(wanted: Vector, applied: Vector, bump: Vector, fade: float, command: Vector) -> None:
    """Set `command` to `wanted`, limited, less the `bump`. With `fade` at 0, measure a new bump."""
    for j in range(len(wanted)):
        limited = min(max(wanted[j], 0.0), 1.0)
        bump[j] = bump[j] * fade if fade else limited - applied[j]
        command[j] = min(max(limited - bump[j], 0.0), 1.0) if fade else applied[j]


@dataclass(eq=False)
class Pilot:
    """The state-space design always runs, and predicts. A polynomial law, if there is one, commands."""

    regulator: Regulator
    polynomial: ScaledController | None
    predictive: Predictive | None
    noise: Vector
    """What the design was made for."""
    screen: SpikeScreen
    oscillation: Oscillation
    command: Vector
    bump: Vector
    in_charge: bool = False
    has_run: bool = False
    unconfirmed: int = 0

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
        rows = min(CATCH_UP * design.horizon, history.unbroken, history.length)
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
            screen=SpikeScreen.trusting(history.outputs),
            oscillation=Oscillation.calm(history.outputs),
            command=history.latest_inputs[: design.commands].copy(),
            bump=np.zeros(design.commands),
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
        self.in_charge, self.oscillation = False, Oscillation.calm(len(y))
        moved = np.abs(inputs[: len(self.command)] - self.command).max() > 0.05
        if moved or not self._expects(y):
            self._start_at_rest(y, inputs)
            self.unconfirmed = 1 + CONFIRMATIONS
        if self.polynomial:
            self.polynomial.track(y[0], inputs[0])

    def _expects(self, y: Vector) -> bool:
        return bool((np.abs(y - self.prediction) < ELSEWHERE * self.noise).all())

    def _start_at_rest(self, y: Vector, inputs: Vector) -> None:
        self.regulator = Regulator.at_rest(self.regulator.design, y, inputs, self.regulator.centre)
        self.screen = SpikeScreen.trusting(len(y))
        if self.polynomial:
            self.polynomial = ScaledController(self.polynomial.law, self.polynomial.rate)

    def step(self, y: Vector, inputs: Vector, setpoint: Vector | None, noise: Vector) -> int:
        """Set `command`, and count spikes. Without a setpoint, only follow what someone else applies."""
        self.has_run = True
        self.regulator.predict(inputs)
        if self.unconfirmed:
            self.unconfirmed -= 1
            if not self._expects(y):
                self._start_at_rest(y, inputs)
                self.regulator.predict(inputs)
                setpoint = None
        regulator = self.regulator
        spikes = self.screen.screen(y, regulator.prediction, noise)
        y = self.screen.believed
        wanted = regulator.decide(y, y if setpoint is None else setpoint, inputs)
        if setpoint is None:
            self.command = inputs[: len(wanted)].copy()
            if self.polynomial:
                self.polynomial.track(y[0], inputs[0])
        elif self.polynomial:
            self.command[0] = self.polynomial.step(y[0], setpoint[0], inputs[0])
        else:
            if self.predictive:
                wanted = self.predictive.command(regulator, setpoint, inputs)
            fade = math.exp(-1 / (FADE * regulator.design.horizon)) if self.in_charge else 0.0
            _hand_over(wanted, inputs, self.bump, fade, self.command)
        self.in_charge = setpoint is not None
        return spikes
