"""`split_range`: a strategy for each side, behind one signed command on which `OFF` is both sides off.

Each side has its own command, and takes the other's as a last measured disturbance. So neither mistakes the
other's lingering effect for its own. The side in service controls, and the other watches.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf, isnan, nan
from typing import Any

import numpy as np

from controllers import Margins
from estimators import Model, ModelMatrix
from estimators.jit import Vector
from estimators.models.process import Process
from service.config.loop import LoopSettings
from service.loop.changeover import OFF
from service.loop.stateful import Stateful
from service.loop.strategy.base import Strategy
from service.loop.tuner import LatestModel, SelfTuner, Source
from service.loop.tuner.events import Event, Events

# By side, raising and lowering: which way it moves the measurement.
WAYS = (1, -1)
# A side with less than this share of its range is off.
IDLE = 0.01
# The other side starts only for an error of this many deviations of the noise, and this share of the range.
DEVIATIONS, SMALLEST = 4.0, 0.001
# Samples for which the measurement must fail to come back before a side with no model is given up or begun.
PATIENCE = 30
# Share of the excursion. So large an error does not wait for that.
FAR = 1 / 3


class SplitRange(Stateful, Strategy):
    STATE = ("side", "y", "nearest", "stalled", "started", "joining")

    def __init__(
        self,
        settings: LoopSettings,
        model: ModelMatrix | None,
        build: Callable[[int, ModelMatrix | None], Strategy],
    ) -> None:
        """`build` makes the strategy of a command, on its model. Both models are in engineering units."""
        self._columns, self._names = settings.sides or (0, 1), settings.split_range or ()
        self._sides = [build(j, model and self._own(model, side)) for side, j in enumerate(self._columns)]
        low, high = settings.measurement[0].range
        self._least = max((settings.tuning.tolerance or 0) / 2 / (high - low), SMALLEST)
        self._far, self._has_pid = FAR * settings.tuning.excursion, settings.tuning.pid is not None
        self.side, self.y, self.started = 0, nan, False
        self.nearest, self.stalled, self.joining = inf, 0, 0
        self._events: Events = []
        self._parts: list[ModelMatrix | None] = [None, None]
        self._model: ModelMatrix | None = None

    def _own(self, model: ModelMatrix, side: int) -> ModelMatrix | None:
        """A side whose channel is zero has not been learned."""
        row = model.channels[0]
        own, other = row[self._columns[side]], row[self._columns[1 - side]]
        if not own.b.any():
            return None
        if Process.resembling(own).gain * WAYS[side] < 0:
            verb = "lower" if side else "raise"
            raise ValueError(f"by the model, {self._names[side]} does not {verb} the measurement")
        # It hears of the other's command a sample after it was sent.
        return ModelMatrix(((own, *row[2:], replace(other, delay=max(other.delay - 1, 1))),))

    @property
    def tuner(self) -> SelfTuner:
        return self._sides[self.side].tuner

    def control(self, y: Vector, inputs: Vector, setpoint: list[float], ahead: Vector, learn: bool) -> Vector:
        may_probe = self.tuner.may_probe
        self.y = self.y if isnan(y[0]) else float(y[0])
        if not self.started:
            acting = _share(float(inputs[0]), 1) - _share(float(inputs[0]), 0)
            self.started, self.joining = True, 0
            self.side = int(acting > 0 if abs(acting) > IDLE else self.y > ahead[0])
        elif self._needs_other(_share(float(inputs[0]), self.side), float(ahead[0])):
            self._turn_to(1 - self.side)
        self.tuner.may_probe = may_probe
        if self.joining:
            # A law fades in what it asks for as it takes over, so it is shown the error only afterwards.
            self.joining, ahead = self.joining - 1, np.array([self.y])
        idle = self._sides[1 - self.side]
        if self._has_pid or idle.tuner.regulator:
            idle.watch(y, _inputs(inputs, 1 - self.side), learn)
        else:
            # Commissioning would take this side's work for a wild load.
            idle.gap()
        share = self._sides[self.side].control(y, _inputs(inputs, self.side), setpoint, ahead, learn)
        return OFF + WAYS[self.side] / 2 * share

    def _needs_other(self, share: float, setpoint: float) -> bool:
        """Whether this side is off, and the measurement still past the setpoint."""
        past = WAYS[self.side] * (self.y - setpoint)
        deadband = max(DEVIATIONS * float(self.tuner.history.noise[0]), self._least)
        if share > IDLE or past < min(deadband, self._far):
            self.nearest, self.stalled = inf, 0
            return False
        if past < self.nearest - deadband / 2:
            self.nearest, self.stalled = past, 0
        self.stalled += 1
        ready = self._has_pid or all(each.tuner.regulator for each in self._sides)
        return ready or past > self._far or self.stalled > PATIENCE

    def _turn_to(self, side: int) -> None:
        self.side, self.nearest, self.stalled = side, inf, 0
        self.joining = self.tuner.decimation if self.tuner.regulator else 0

    def _follow(self, signed: float) -> None:
        """Someone else has chosen the command, and so the side."""
        if _share(signed, 1 - self.side) > IDLE:
            self._turn_to(1 - self.side)

    def watch(self, y: Vector, inputs: Vector, learn: bool) -> None:
        self.y, self.started = self.y if isnan(y[0]) else float(y[0]), False
        self._follow(float(inputs[0]))
        for side, each in enumerate(self._sides):
            each.watch(y, _inputs(inputs, side), learn)

    def overridden(self, commands: Vector) -> None:
        self._sides[self.side].overridden(np.array([_share(float(commands[0]), self.side)]))
        self._follow(float(commands[0]))

    def gap(self) -> None:
        for each in self._sides:
            each.gap()

    def retune(self) -> None:
        self._sides[self.side].retune()

    def roll_back(self) -> bool:
        return self._sides[self.side].roll_back()

    def freeze(self, frozen: bool) -> None:
        for each in self._sides:
            each.freeze(frozen)

    @property
    def events(self) -> Events:
        for each, name in zip(self._sides, self._names, strict=True):
            self._events += [Event(kind, f"For {name}: {reason}") for kind, reason in each.events]
            each.events.clear()
        return self._events

    @property
    def model(self) -> ModelMatrix | None:
        parts = [each.model for each in self._sides]
        if parts != self._parts:
            self._parts, self._model = parts, self._joined(parts)
        return self._model

    @property
    def estimate(self) -> LatestModel | None:
        """A side that has not been excited yet is shown as its model, with no error."""
        latest = [each.estimate for each in self._sides]
        parts = [new.model if new else each.model for new, each in zip(latest, self._sides, strict=True)]
        if not (any(latest) and (model := self._joined(parts))):
            return None
        errors = np.full(model.shape, nan)
        errors[0, list(self._columns)] = [new.gain_errors[0, 0] if new else nan for new in latest]
        return LatestModel(model, errors)

    @property
    def model_source(self) -> Source | None:
        return self.tuner.model_source or self._sides[1 - self.side].model_source

    def _joined(self, parts: list[ModelMatrix | None]) -> ModelMatrix | None:
        """Each side's own channel, or zero; then the disturbances."""
        if not (known := parts[0] or parts[1]):
            return None
        unknown = replace(known.channels[0][0], b=np.zeros(1))
        own = [_resampled(each.channels[0][0], known.sample_time) if each else unknown for each in parts]
        return ModelMatrix(((*(own[j] for j in self._columns), *known.channels[0][1:-1]),))

    @property
    def status(self) -> tuple[str, str]:
        phase, reason = self._sides[self.side].status
        return phase, f"For {self._names[self.side]}: {reason}"

    @property
    def margins(self) -> Margins | None:
        return self._sides[self.side].margins

    def describe(self) -> dict[str, Any]:
        return self._sides[self.side].describe() | {"side": self._names[self.side]}

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"sides": [each.snapshot() for each in self._sides]}

    def restore(self, snapshot: dict[str, Any]) -> None:
        for each, saved in zip(self._sides, snapshot["sides"], strict=True):
            each.restore(saved)
        super().restore(snapshot)


def _share(signed: float, side: int) -> float:
    """Of a side's own range. NaN stays NaN."""
    return max(2 * WAYS[side] * (signed - OFF), 0.0)


def _inputs(inputs: Vector, side: int) -> Vector:
    signed, *disturbances = inputs.tolist()
    return np.array([_share(signed, side), *disturbances, _share(signed, 1 - side)])


def _resampled(channel: Model, sample_time: float) -> Model:
    """The two sides may run at different decimations."""
    if channel.sample_time == sample_time:
        return channel
    return Process.resembling(channel).changed(1, channel.sample_time / sample_time).model(sample_time)
