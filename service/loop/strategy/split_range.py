"""`split_range`: a strategy for each side, behind one signed command on which `OFF` is both sides off.

The loop commissions once, on the signed command, since one side alone cannot swing a plant that has no load.
Both sides watch, and the first model starts them both. From then on the side in service controls, and each
adapts its own model.
"""

from collections.abc import Callable
from math import isnan, nan
from typing import Any

import numpy as np

from controllers import Margins
from estimators import ModelMatrix
from estimators.jit import Vector
from service.config.loop import LoopSettings
from service.loop.changeover import OFF
from service.loop.scaling import one_side, tuner_setup
from service.loop.stateful import Stateful
from service.loop.strategy import side_models
from service.loop.strategy.base import Strategy
from service.loop.strategy.hunting import Hunting
from service.loop.strategy.side_models import WAYS
from service.loop.tuner import LatestModel, SelfTuner, Source
from service.loop.tuner.events import Event, Events
from service.loop.tuner.validation import is_presumed

# A side with less than this share of its range is off.
IDLE = 0.01
# The other side starts only for an error of this many deviations of the noise, within these shares of range.
DEVIATIONS, SMALLEST, LARGEST = 4.0, 0.001, 0.05
# Commissioning cuts back a side that has passed the deadband, and fully at this many deadbands beyond.
CUT_BACK = 2.0
# Swings of commissioning before a side fits a model. The approach alone shows only the start of a response.
FEWEST_SWINGS = 2
# A side that has not been learned is tested once it has worked at this share of its range, and no nearer than
# that to full power, for this many response times. With less, it has no room to step.
LOADED, LOADED_FOR = 0.2, 3


class SplitRange(Stateful, Strategy):
    STATE = ("side", "y", "started", "unlearned", "tested", "hunting")

    def __init__(
        self,
        settings: LoopSettings,
        model: ModelMatrix | None,
        build: Callable[[LoopSettings, ModelMatrix | None], Strategy],
    ) -> None:
        """`build` makes the strategy of a loop with one command. Both models are in engineering units."""
        self._columns, self._names = settings.sides or (0, 1), settings.split_range or ()
        self._sides = [
            build(one_side(settings, j), model and side_models.of_side(model, self._columns, side, name))
            for side, (j, name) in enumerate(zip(self._columns, self._names, strict=True))
        ]
        self._signed = None if settings.tuning.pid else Strategy(SelfTuner(tuner_setup(settings, None)))
        """Commissions the loop, and is then dropped."""
        low, high = settings.measurement[0].range
        self._least = max((settings.tuning.tolerance or 0) / 2 / (high - low), SMALLEST)
        self.side, self.y, self.started = 0, nan, False
        self.unlearned: int | None = None
        """The side that began as the mirror image of the other."""
        self.tested, self.hunting = False, Hunting()
        self._events: Events = []
        self._parts: list[ModelMatrix | None] = [None, None]
        self._model: ModelMatrix | None = None
        self._share_first_model()

    @property
    def _in_service(self) -> Strategy:
        return self._signed or self._sides[self.side]

    @property
    def _all(self) -> list[Strategy]:
        return [*self._sides, self._signed] if self._signed else self._sides

    @property
    def tuner(self) -> SelfTuner:
        return self._in_service.tuner

    def control(self, y: Vector, inputs: Vector, setpoint: list[float], ahead: Vector, learn: bool) -> Vector:
        may_probe = self.tuner.may_probe
        self.y = self.y if isnan(y[0]) else float(y[0])
        self._share_first_model()
        if self._signed:
            return self._commission(self._signed.tuner, y, inputs, ahead, learn)
        if not self.started:
            acting = _share(float(inputs[0]), 1) - _share(float(inputs[0]), 0)
            self.started = True
            self.side = int(acting > 0 if abs(acting) > IDLE else self.y > ahead[0])
        elif self._needs_other(_share(float(inputs[0]), self.side), float(ahead[0])):
            self.side = 1 - self.side
            self.hunting.turn()
            if controller := self.tuner.supervisor.controller:
                controller.take_charge()
        self.tuner.may_probe = may_probe
        if tuned := [each.tuner for each in self._sides if each.describe().get("in_charge") != "pid"]:
            self.hunting.watch(self.y, setpoint[0], tuned)
            if self.hunting.has_overshot(-self._past(self.side, setpoint[0])):
                side_models.presume_stronger(self._sides[1 - self.side].tuner, self.tuner)
        if may_probe and not (self.tested or self._is_learned(self.side)):
            self._test_when_loaded()
        self._sides[1 - self.side].watch(y, _inputs(inputs, 1 - self.side), learn)
        share = self._sides[self.side].control(y, _inputs(inputs, self.side), setpoint, ahead, learn)
        return OFF + WAYS[self.side] / 2 * share

    def _commission(self, signed: SelfTuner, y: Vector, inputs: Vector, ahead: Vector, learn: bool) -> Vector:
        commands, test = signed.control(y, inputs, ahead, learn), signed.commissioning
        early = test and not test.complete and all(each.swings < FEWEST_SWINGS for each in test.channels)
        for side, each in enumerate(self._sides):
            if early:
                each.tuner.learner.put_off()
            each.watch(y, _inputs(inputs, side), learn)
            # Else each attempt at a model would be reported three times.
            each.events[:] = [event for event in each.events if event.kind != "model_refused"]
        self._follow(float(commands[0]))
        if test and test.channels and (past := self._past(self.side, float(ahead[0])) - 1) > 0:
            # The test has one gain for unequal sides, so it overdoes the stronger. That is cut back, by no
            # more than the strongest credible plant would answer within the excursion.
            most = signed.setup.test_excursion(ahead, ahead) / test.channels[0].bound.gain
            way, cut = WAYS[self.side], most * min(past / CUT_BACK, 1)
            commands = commands - way * np.clip(way * (commands - OFF), 0, cut)
        return commands

    def _share_first_model(self) -> None:
        if self._signed is None:
            return
        tuners, signed = [each.tuner for each in self._sides], self._signed.tuner.supervisor.in_service
        known = [tuner.supervisor.in_service for tuner in tuners]
        if not (signed or any(known)):
            return
        for side, tuner in enumerate(tuners):
            if known[side]:
                continue
            if other := known[1 - side]:
                self.unlearned = None if side_models.start_from_other(tuner, other) else side
            elif signed:
                self.unlearned = self.unlearned if tuner.history.u[0].max() > IDLE else side
                side_models.start_from_signed(tuner, signed, side)
        if test := self.tuner.commissioning:
            test.pause(self.tuner.events)
        self._events, self._signed, self.started = self.events, None, False

    def _test_when_loaded(self) -> None:
        tuner, largest = self.tuner, self.tuner.setup.tuning.probe
        rows = LOADED_FOR * tuner.learner.response_time(tuner.supervisor.estimate)
        loaded = LOADED < tuner.history.mean_commands(rows)[0] < 1 - LOADED and tuner.history.length > rows
        if loaded and largest and not (tuner.frozen or tuner.retuning):
            tuner.retune()
            if tuner.retuning:
                self.tested, tuner.retuning.largest = True, min(tuner.retuning.largest, largest)
                tuner.events.append(Event("relearning", "This side is needed now, so it is learned."))

    def _needs_other(self, share: float, setpoint: float) -> bool:
        """Whether this side is off, and the measurement still past the setpoint."""
        regulator = self.tuner.regulator
        # A law that has just taken over fades out slowly, for which so large an error cannot wait.
        fading = abs(self.y - setpoint) > LARGEST and regulator is not None and regulator.wanted[0] <= 0
        return (share <= IDLE or fading) and self._past(self.side, setpoint) >= 1

    def _past(self, side: int, setpoint: float) -> float:
        """How far that side has taken the measurement past the setpoint, in deadbands."""
        deadband = max(min(DEVIATIONS * float(self.tuner.history.noise[0]), LARGEST), self._least)
        return WAYS[side] * (self.y - setpoint) / deadband

    def _follow(self, signed: float) -> None:
        """Someone else has chosen the command, and so the side."""
        if _share(signed, 1 - self.side) > IDLE:
            self.side = 1 - self.side

    def watch(self, y: Vector, inputs: Vector, learn: bool) -> None:
        self.y, self.started = self.y if isnan(y[0]) else float(y[0]), False
        self._follow(float(inputs[0]))
        for side, each in enumerate(self._sides):
            each.watch(y, _inputs(inputs, side), learn)
        if self._signed:
            self._signed.watch(y, inputs, learn)
            self._share_first_model()

    def add_switching(self, command: int, beyond_duty: float) -> None:
        side = self._columns.index(command)
        other = self._sides[1 - side].tuner
        self._sides[side].add_switching(0, beyond_duty)
        other.add_switching(other.setup.inputs - 1, beyond_duty)
        if self._signed:
            self._signed.add_switching(0, WAYS[side] / 2 * beyond_duty)

    def overridden(self, commands: Vector) -> None:
        if self._signed is None:
            self._sides[self.side].overridden(np.array([_share(float(commands[0]), self.side)]))
            self._follow(float(commands[0]))
        elif commands[0] == OFF:
            # The rest between the sides says nothing against what commissioning has found.
            self.tuner.conditioning.take_over(commands)
        else:
            self._signed.overridden(commands)

    def gap(self) -> None:
        for each in self._all:
            each.gap()

    def retune(self) -> None:
        for each in self._all if self._signed else [self._in_service]:
            each.retune()

    def roll_back(self) -> bool:
        return self._in_service.roll_back()

    def freeze(self, frozen: bool) -> None:
        for each in self._all:
            each.freeze(frozen)

    @property
    def events(self) -> Events:
        for each, name in zip(self._all, (*self._names, None), strict=False):
            self._events += [Event(kind, f"For {name}: {why}" if name else why) for kind, why in each.events]
            each.events.clear()
        return self._events

    def _is_learned(self, side: int) -> bool:
        estimate = self._sides[side].tuner.supervisor.estimate
        return not (side == self.unlearned and estimate and is_presumed(estimate))

    @property
    def model(self) -> ModelMatrix | None:
        parts = [each.model if self._is_learned(side) else None for side, each in enumerate(self._sides)]
        if parts != self._parts:
            self._parts, self._model = parts, side_models.of_loop(parts, self._columns)
        return self._model

    @property
    def estimate(self) -> LatestModel | None:
        """A side that has not been excited yet is shown as its model, with no error."""
        latest = [each.estimate if self._is_learned(side) else None for side, each in enumerate(self._sides)]
        parts = [new.model if new else old for new, old in zip(latest, self._parts, strict=True)]
        if not (any(latest) and (model := side_models.of_loop(parts, self._columns))):
            return None
        errors = np.full(model.shape, nan)
        errors[0, list(self._columns)] = [new.gain_errors[0, 0] if new else nan for new in latest]
        return LatestModel(model, errors)

    @property
    def model_source(self) -> Source | None:
        return self.tuner.model_source or self._sides[1 - self.side].model_source

    @property
    def status(self) -> tuple[str, str]:
        phase, reason = self._in_service.status
        return phase, reason if self._signed else f"For {self._names[self.side]}: {reason}"

    @property
    def margins(self) -> Margins | None:
        return self._in_service.margins

    def describe(self) -> dict[str, Any]:
        return self._sides[self.side].describe() | {"side": self._names[self.side]}

    def snapshot(self) -> dict[str, Any]:
        sides, signed = [each.snapshot() for each in self._sides], self._signed and self._signed.snapshot()
        return super().snapshot() | {"sides": sides, "signed": signed}

    def restore(self, snapshot: dict[str, Any]) -> None:
        for each, saved in zip(self._sides, snapshot["sides"], strict=True):
            each.restore(saved)
        if self._signed and snapshot["signed"]:
            self._signed.restore(snapshot["signed"])
        else:
            self._signed = None
        super().restore(snapshot)


def _share(signed: float, side: int) -> float:
    """Of a side's own range. NaN stays NaN."""
    return max(2 * WAYS[side] * (signed - OFF), 0.0)


def _inputs(inputs: Vector, side: int) -> Vector:
    signed, *disturbances = inputs.tolist()
    return np.array([_share(signed, side), *disturbances, _share(signed, 1 - side)])
