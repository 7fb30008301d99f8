"""One `[loops.NAME]` table."""

from collections.abc import Sequence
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

# In samples. No working PID has a shorter integral time, but a Ki taken for seconds often does.
SHORTEST_INTEGRAL = 0.1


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
    split_range: tuple[Name, ...] | None = None
    split_rest: Duration | None = None
    inhibit: Flag | None = None
    on_no_effect: Literal["alarm", "safe"] = "alarm"
    model: FilePath | None = None
    tuning: TuningSettings = Field(default_factory=TuningSettings)
    estimator: EstimatorSettings | None = None
    controller: ControllerSettings | None = None

    @property
    def sides(self) -> tuple[int, int] | None:
        """With a split range, the places of the command that raises the measurement and of the other."""
        if self.split_range is None:
            return None
        return (0, 1) if self.command[0].name == self.split_range[0] else (1, 0)

    def both_on(self, values: Sequence[float | None]) -> bool:
        """Whether these commands would run both sides of a split range. None may be on."""
        pairs = zip(values, self.command, strict=True)
        return bool(self.sides) and all(value is None or value > each.range[0] for value, each in pairs)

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
    def _split_fits(self) -> Self:
        if self.split_range is None:
            if self.split_rest:
                raise ValueError(
                    "`split_rest` is the rest between the sides of a `split_range`; give that too"
                )
            return self
        if len(self.measurement) != 1 or len(self.command) != 2:
            raise ValueError("`split_range` is for one measurement and two commands")
        names = [str(each.name) for each in self.command]
        if sorted(self.split_range) != sorted(names):
            raise ValueError(
                f"`split_range` must name {' and '.join(names)}, first the one that raises the measurement"
            )
        if any(each.loop for each in self.command):
            raise ValueError("the commands of a `split_range` are published; neither can be a `loop`")
        if any(each.range[1] <= 0 for each in self.command):
            raise ValueError(
                "in a `split_range` the low end of each `range` is off, so give the side that lowers the "
                "measurement a range such as [0, 100]; `scale = -1` sends it as negative numbers"
            )
        if self.tuning.direction == "negative":
            raise ValueError(
                "`split_range` gives the direction, so `tuning.sign` or `pid.gain` cannot be negative"
            )
        self._check_never_both_on()
        return self

    def _check_never_both_on(self) -> None:
        """Each side's low end is off. Two sides that both hold stay as they were, with one off."""
        initial = [each.range[0] if each.initial is None else each.initial for each in self.command]
        safe = [
            None if c.safe == "hold" else initial[j] if c.safe is None else c.safe
            for j, c in enumerate(self.command)
        ]
        parked = [
            value if c.stops_safe else c.range[0] if c.relay else None
            for value, c in zip(safe, self.command, strict=True)
        ]
        for key, values in (("initial", initial), ("safe", safe), ("on_stop", parked)):
            if any(value is not None for value in values) and self.both_on(values):
                raise ValueError(
                    f"`command.{key}` could leave both sides of the `split_range` on; "
                    "one must go to the low end of its range"
                )

    @model_validator(mode="after")
    def _methods_fit(self) -> Self:
        several = len(self.measurement) > 1 or (len(self.command) > 1 and not self.sides)
        if several and self.controller and self.controller.kind not in MULTIVARIABLE_CONTROLLERS:
            choices = " or ".join(MULTIVARIABLE_CONTROLLERS)
            raise ValueError(f"the {self.controller.kind} controller is for one channel; use {choices}")
        for key in ("sign", "pid", "tolerance"):
            if several and getattr(self.tuning, key):
                raise ValueError(f"`tuning.{key}` is for one measurement and one command; leave it out")
        low, high = self.measurement[0].range
        if self.tuning.tolerance is not None and not 0 < self.tuning.tolerance <= (high - low) / 2:
            raise ValueError(
                "`tuning.tolerance` must be above 0, and at most half of the measurement's range"
            )
        if self.tuning.pid and 0 < self.tuning.pid.integral < SHORTEST_INTEGRAL * self.sample_time:
            raise ValueError(
                "`tuning.pid.integral` is far shorter than a sample; it is a time, so give Kp / Ki and not Ki"
            )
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
