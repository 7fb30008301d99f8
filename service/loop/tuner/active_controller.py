"""Runs one design: screens the reading, applies the law, and takes over without a bump."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from controllers import Controller, Law, Margins, margins
from controllers.state_space.design import Design
from controllers.state_space.margins import design_margins
from controllers.state_space.predictive import Predictive
from controllers.state_space.regulator import Regulator
from estimators.jit import Indices, Vector, bind
from service.loop.tuner import control_step
from service.loop.tuner.control_step import HAS_RUN, IN_CHARGE, RESTARTED, ControlArrays, new_flags
from service.loop.tuner.drift_trim import DriftTrim
from service.loop.tuner.history import History
from service.loop.tuner.monitors import Oscillation, SpikeScreen

# Response times of history on which a new design's observer catches up.
CATCH_UP = 6
# Where several commands could do a job, they share it from here.
MID_RANGE = 0.5


class ScaledController(Controller):
    """A polynomial law's controller, for a command scaled to its range."""

    def __init__(self, law: Law, rate: float) -> None:
        super().__init__(law, 0.0, 1.0, rate)
        self.rate = rate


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
    trim: DriftTrim
    flags: Indices = field(default_factory=new_flags)
    solver_failed: bool = False

    def __post_init__(self) -> None:
        regulator = self.regulator
        self.arrays = ControlArrays(
            *(regulator.dynamics, regulator.gains, regulator.statics, regulator.states, regulator.signals),
            *(self.noise, self.spikes.state, self.spikes.accepted, self.oscillation.state),
            *(self.trim.state, self.trim.aim, self.command, self.offset),
            self.flags,
            regulator.design.response_time,
        )
        self._flags, own, vector = self.flags.data, (self.arrays,), self.command
        self._resume = bind(control_step.resume, own, like=(vector, vector))
        self._screen = bind(control_step.screen, own, like=(vector, vector, vector))
        self._decide = bind(control_step.decide, own, like=(vector, vector, True))
        self._hand_over = bind(control_step.hand_over, own, like=(vector, vector))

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
            trim=DriftTrim.none(history.outputs),
            flags=new_flags(has_run=rows > 1),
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
    def in_charge(self) -> bool:
        return self._flags[IN_CHARGE] != 0

    def take_charge(self) -> None:
        """Command from the next row on, with no bumpless transfer to fade in."""
        self._flags[IN_CHARGE], self.offset[:] = True, 0.0

    @property
    def prediction(self) -> Vector:
        return self.regulator.prediction if self._flags[HAS_RUN] else np.full(len(self.noise), np.nan)

    def resume(self, history: History) -> None:
        """Before the first row after a gap."""
        if self._resume(history.latest_y, history.latest_inputs):
            self._restart_polynomial()
        if self.polynomial:
            self.polynomial.track(history.latest_y[0], history.latest_inputs[0])

    def _restart_polynomial(self) -> None:
        if self.polynomial:
            self.polynomial = ScaledController(self.polynomial.law, self.polynomial.rate)

    def screen(self, history: History) -> int:
        """Predict the newest row and check it. Returns how many earlier readings proved to be spikes."""
        spikes: int = self._screen(history.latest_y, history.latest_inputs, history.noise)
        if self._flags[RESTARTED]:
            self._restart_polynomial()
        return spikes

    def step(self, history: History, setpoint: Vector | None) -> Vector:
        """The commands, after `screen`. Without a setpoint, only follow what someone else applies."""
        y, inputs, wanted = self.spikes.accepted, history.latest_inputs, self.regulator.wanted
        aim = y if setpoint is None else setpoint
        if not self._decide(inputs, aim, setpoint is not None):
            if self.polynomial:
                self.polynomial.track(y[0], inputs[0])
        elif self.polynomial:
            self.command[0], self._flags[IN_CHARGE] = self.polynomial.step(y[0], aim[0], inputs[0]), True
        else:
            if predictive := self.predictive:
                failures, wanted = (
                    predictive.failures,
                    predictive.command(self.regulator, self.trim.aim, inputs),
                )
                self.solver_failed = predictive.failures > failures
            self._hand_over(inputs, wanted)
        return self.command
