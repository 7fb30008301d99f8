"""`split_range`: a self-tuner for each side of one signed command, on which `OFF` is both sides off.

The first model is found with whichever sides the plant needs. Each side then starts from a copy of it, and
learns only while it acts.
"""

from dataclasses import replace
from math import isnan, nan
from typing import Any

import numpy as np

from estimators import Model, ModelMatrix
from estimators.jit import Vector
from estimators.models.process import Process
from service.loop.changeover import OFF
from service.loop.strategy.base import Strategy
from service.loop.tuner import LatestModel, SelfTuner, Setup
from service.loop.tuner.setup import Events

RAISING, LOWERING = range(2)
# Each side's command, in units of the signed one.
SCALES = (0.5, -0.5)
# A signed command within this of `OFF` says nothing of which side is acting.
IDLE = 0.005
# The other side starts only for an error of this many deviations of the prediction: so not for noise.
DEADBAND = 3.0


class SplitRange(Strategy):
    def __init__(
        self, setup: Setup, columns: tuple[int, int], names: tuple[str, ...], model: ModelMatrix | None
    ) -> None:
        """`columns` are the places of the raising and the lowering command in the scaled `model`."""
        self._setup, self._columns, self._names = setup, columns, names
        self._tuners = [SelfTuner(setup)]
        if model:
            self._tuners = [SelfTuner(replace(setup, model=self._signed(model, side))) for side in range(2)]
        self._side, self._y = RAISING, nan
        self._events: Events = []
        self._parts: list[ModelMatrix | None] = []
        self._model: ModelMatrix | None = None

    def _signed(self, model: ModelMatrix, side: int) -> ModelMatrix:
        row = model.channels[0]
        channel = row[self._columns[side]].rescaled(1.0, SCALES[side])
        if not Process.resembling(channel).gain > 0:
            verb = "lower" if side else "raise"
            raise ValueError(
                f"by the model, {self._names[side]} does not {verb} the measurement; see `split_range`"
            )
        return ModelMatrix(((channel, *row[2:]),))

    @property
    def tuner(self) -> SelfTuner:
        return self._tuners[self._side % len(self._tuners)]

    def control(self, y: Vector, inputs: Vector, setpoint: list[float], ahead: Vector, learn: bool) -> Vector:
        may_probe = self.tuner.may_probe
        self._follow(y, inputs)
        tuner = self.tuner
        tuner.may_probe = may_probe
        commands = tuner.control(y, inputs, ahead, learn)
        way = 1 if self._side == LOWERING else -1
        if way * (commands[0] - OFF) > 0 and way * (ahead[0] - self._y) <= DEADBAND * tuner.deviation[0]:
            commands = np.array([OFF])
            tuner.overridden(commands)
        return commands

    def watch(self, y: Vector, inputs: Vector, learn: bool) -> None:
        self._follow(y, inputs)
        self.tuner.watch(y, inputs, learn)

    def _follow(self, y: Vector, inputs: Vector) -> None:
        """Note which side is acting. The other's tuner keeps up with the plant, and learns nothing."""
        self._y = self._y if isnan(y[0]) else float(y[0])
        if abs(inputs[0] - OFF) > IDLE:
            self._side = RAISING if inputs[0] > OFF else LOWERING
        if len(self._tuners) == 1 and self.tuner.regulator:
            copy = SelfTuner(self._setup)
            copy.restore(self.tuner.snapshot())
            self._tuners.append(copy)
        if len(self._tuners) == 2:
            self._tuners[1 - self._side].watch(y, inputs, False)

    def gap(self) -> None:
        for tuner in self._tuners:
            tuner.gap()

    def freeze(self, frozen: bool) -> None:
        for tuner in self._tuners:
            tuner.freeze(frozen)

    @property
    def events(self) -> Events:
        for tuner, name in zip(self._tuners, self._names, strict=False):
            side = f"For {name}: " * (len(self._tuners) == 2)
            self._events += [(kind, side + reason) for kind, reason in tuner.events]
            tuner.events.clear()
        return self._events

    @property
    def model(self) -> ModelMatrix | None:
        raising, lowering = parts = [self._tuners[RAISING].model, self._tuners[-1].model]
        if (
            raising
            and lowering
            and not (self._parts and self._parts[0] is raising and self._parts[1] is lowering)
        ):
            self._parts, self._model = parts, self._joined(raising, lowering)
        return self._model

    @property
    def estimate(self) -> LatestModel | None:
        """A side that has not been excited yet is shown as its model, with no error."""
        sides = []
        for tuner in (self._tuners[RAISING], self._tuners[-1]):
            model = tuner.model
            sides.append(tuner.estimate or (model and LatestModel(model, np.full(model.shape, nan))))
        raising, lowering = sides
        if not (raising and lowering and any(tuner.estimate for tuner in self._tuners)):
            return None
        errors = np.insert(raising.gain_errors, self._columns[LOWERING], lowering.gain_errors[0, 0], axis=1)
        return LatestModel(self._joined(raising.model, lowering.model), errors)

    def _joined(self, raising: ModelMatrix, lowering: ModelMatrix) -> ModelMatrix:
        first, *disturbances = raising.channels[0]
        sides = first, _resampled(lowering.channels[0][0], first.sample_time)
        own = {
            j: each.rescaled(scale, 1.0) for j, each, scale in zip(self._columns, sides, SCALES, strict=True)
        }
        return ModelMatrix(((own[0], own[1], *disturbances),))

    def describe(self) -> dict[str, Any]:
        return {"side": self._names[self._side]}

    def snapshot(self) -> dict[str, Any]:
        return {"tuners": [each.snapshot() for each in self._tuners], "side": self._side, "y": self._y}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._tuners = [SelfTuner(self._setup) for _ in snapshot["tuners"]]
        for tuner, saved in zip(self._tuners, snapshot["tuners"], strict=True):
            tuner.restore(saved)
        self._side, self._y = snapshot["side"], snapshot["y"]


def _resampled(channel: Model, sample_time: float) -> Model:
    """The two sides may run at different strides."""
    if channel.sample_time == sample_time:
        return channel
    return Process.resembling(channel).changed(1, channel.sample_time / sample_time).model(sample_time)
