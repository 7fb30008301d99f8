"""What the operator has asked for: the mode, the setpoint or program, and the manual output."""

from math import inf, isnan, nan
from typing import cast, get_args

from service.config.loop import LoopSettings, Mode
from service.loop.program import Program
from service.loop.stateful import Stateful
from service.values import excerpt, to_number, to_word

# A ramp starts again if its first reading is this share of the range from each of the next two.
CONFIRMING_READINGS, OUTLIER = 3, 0.05


class OperatorSettings(Stateful):
    """Each `set_` method changes nothing and raises ValueError, with the reason, to refuse."""

    STATE = ("mode", "setpoint", "working", "output", "overriding", "first_readings")

    def __init__(self, settings: LoopSettings) -> None:
        self.settings = settings
        self.mode: Mode = settings.mode
        self.setpoint = list(settings.setpoint or [nan] * len(settings.measurement))
        self.working = [nan] * len(self.setpoint)  # the setpoint after its ramp
        self.output = [nan] * len(settings.command)  # NaN: wherever the actuator is
        self.overriding = False  # the output was given knowing that a sensor is lost
        self.program: Program | None = None
        self.first_readings: list[list[float]] = []  # of the ramp, until its start is confirmed
        self.ramp_steps = [rate * settings.sample_time for rate in settings.setpoint_ramp or ()]

    def set_mode(self, text: str) -> None:
        if to_word(text) not in get_args(Mode):
            raise ValueError(f"{excerpt(text)} is not observe, manual or auto")
        mode = cast("Mode", to_word(text))
        if obstacle := self.settings.obstacle(mode):
            raise ValueError(obstacle)
        if mode == "auto" and any(map(isnan, self.setpoint)):
            raise ValueError("auto mode needs a setpoint; set one first")
        if mode != self.mode:
            self.mode, self.overriding = mode, False
            self.output = [nan] * len(self.output)
            self.restart_ramp()

    def set_setpoint(self, text: str) -> None:
        self.setpoint = _numbers(text, [each.setpoint_range for each in self.settings.measurement])

    def set_output(self, text: str) -> None:
        if self.mode != "manual":
            raise ValueError(f"the loop is in {self.mode} mode; set the mode to manual first")
        output = _numbers(text, [each.range for each in self.settings.command])
        if self.settings.both_on(output):
            raise ValueError("that would run both sides of the split range; one must be at its low end")
        self.output = output

    def restart_ramp(self) -> None:
        self.working, self.first_readings = [nan] * len(self.working), []

    def ramp(self, measured: list[float]) -> list[float]:
        """Move the working setpoint one sample on. A ramp starts from the measurement."""
        if len(self.first_readings) < CONFIRMING_READINGS:
            self.first_readings = [*self.first_readings, measured]
            if len(self.first_readings) == CONFIRMING_READINGS:
                self._drop_outlying_start()
        steps = self.ramp_steps or [inf] * len(measured)
        for i, (target, step) in enumerate(zip(self.setpoint, steps, strict=True)):
            start = measured[i] if isnan(self.working[i]) else self.working[i]
            self.working[i] = min(max(target, start - step), start + step)
        return self.working

    def _drop_outlying_start(self) -> None:
        for i, (first, *later) in enumerate(zip(*self.first_readings, strict=True)):
            low, high = self.settings.measurement[i].range
            if min(abs(first - each) for each in later) > OUTLIER * (high - low):
                self.working[i] = nan


def _numbers(text: str, ranges: list[tuple[float, float]]) -> list[float]:
    text = text.strip()
    items = text[1:-1].split(",") if text.startswith("[") and text.endswith("]") else [text]
    if len(items) != len(ranges):
        wanted = "one number" if len(ranges) == 1 else f"a JSON list of {len(ranges)} numbers"
        raise ValueError(f"{excerpt(text)} is not {wanted}")
    values = [to_number(item) for item in items]
    for value, (low, high) in zip(values, ranges, strict=True):
        if not low <= value <= high:
            raise ValueError(f"{value:g} is outside {low:g} to {high:g}")
    return values
