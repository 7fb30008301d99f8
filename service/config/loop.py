"""One `[loops.NAME]` table."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from service.config.base import Table
from service.config.controllers import ControllerSettings
from service.config.estimators import EstimatorSettings
from service.config.fields import Duration, FilePath, Name, Number, Positive, listed
from service.config.program import STOP, Segments, check_targets
from service.config.signals import CommandSettings, Flag, MeasurementSettings, SensorSettings, check_within
from service.config.tuning import TuningSettings

MAX_CHANNELS = 4
MULTIVARIABLE_CONTROLLERS = ("lq", "predictive")
Mode = Literal["observe", "manual", "auto"]

_Listed = BeforeValidator(listed)


class LoopSettings(Table):
    sample_time: Duration
    mode: Mode = "observe"
    trigger: Literal["clock", "message"] = "clock"
    setpoint: Annotated[tuple[Number, ...], _Listed] | None = None
    setpoint_ramp: Annotated[tuple[Positive, ...], _Listed] | None = None
    programs: dict[Name, Segments] = Field(default_factory=dict)
    measurement: Annotated[tuple[MeasurementSettings, ...], _Listed]
    command: Annotated[tuple[CommandSettings, ...], _Listed]
    disturbance: Annotated[tuple[SensorSettings, ...], _Listed] = ()
    inhibit: Flag | None = None
    on_no_effect: Literal["alarm", "safe"] = "alarm"
    model: FilePath | None = None
    tuning: TuningSettings = Field(default_factory=TuningSettings)
    estimator: EstimatorSettings | None = None
    controller: ControllerSettings | None = None

    def obstacle(self, mode: Mode) -> str | None:
        """Why these settings cannot run in `mode`, if they cannot."""
        if mode == "observe":
            return None
        if any(command.initial is None for command in self.command):
            return f"{mode} mode publishes commands, so `command.initial` must say where to start"
        if any(not (command.topic or command.loop) for command in self.command):
            return f"{mode} mode publishes commands, so `command.topic` must say where"
        if mode == "auto" and len(self.command) < len(self.measurement):
            return "auto mode needs at least as many commands as measurements"
        return None

    @model_validator(mode="after")
    def _channels(self) -> Self:
        for key, least in (("measurement", 1), ("command", 1), ("disturbance", 0)):
            names = [channel.name for channel in getattr(self, key)]
            if not least <= len(names) <= MAX_CHANNELS:
                raise ValueError(f"`{key}` takes {least} to {MAX_CHANNELS} tables, not {len(names)}")
            if len(names) > 1 and (None in names or len(set(names)) < len(names)):
                raise ValueError(f"each `{key}` in a list needs a `name` of its own")
        for key in ("setpoint", "setpoint_ramp"):
            values = getattr(self, key)
            if values is not None and len(values) != len(self.measurement):
                raise ValueError(f"`{key}` needs one number for each measurement: {len(self.measurement)}")
        return self

    @model_validator(mode="after")
    def _methods_fit(self) -> Self:
        several = len(self.measurement) > 1 or len(self.command) > 1
        if several and self.controller and self.controller.kind not in MULTIVARIABLE_CONTROLLERS:
            choices = " or ".join(MULTIVARIABLE_CONTROLLERS)
            raise ValueError(f"the {self.controller.kind} controller is for one channel; use {choices}")
        if several and self.tuning.sign:
            raise ValueError("`tuning.sign` is for one measurement and one command; leave it out")
        if self.estimator:
            self.estimator.check_channels(len(self.measurement), len(self.command) + len(self.disturbance))
        return self

    @model_validator(mode="after")
    def _programs_fit(self) -> Self:
        for name, segments in self.programs.items():
            if name != name.strip() or name.lower() == STOP or name.startswith(("[", "{")):
                raise ValueError(f"programs: {name!r} could not be asked for by name; choose another")
            try:
                check_targets(segments, [each.setpoint_range for each in self.measurement])
            except ValueError as error:
                raise ValueError(f"programs.{name}: {error}") from None
        return self

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        if obstacle := self.obstacle(self.mode):
            raise ValueError(obstacle)
        if self.mode == "auto" and self.setpoint is None:
            raise ValueError("auto mode needs a `setpoint`")
        for value, measurement in zip(self.setpoint or (), self.measurement, strict=False):
            check_within("setpoint", value, measurement.setpoint_range)
        trips = any(m.trip.low is not None or m.trip.high is not None for m in self.measurement)
        if all(command.safe == "hold" for command in self.command):
            for used, what in ((trips, "a `trip`"), (self.on_no_effect == "safe", '`on_no_effect = "safe"`')):
                if used:
                    raise ValueError(f'{what} would do nothing with `command.safe = "hold"`; give a number')
        return self
