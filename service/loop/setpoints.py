"""From the operator's setpoint, ramp or program to the setpoint that the law is given at each sample."""

from math import inf

from service.loop.event_log import EventLog
from service.loop.operator_settings import OperatorSettings
from service.loop.preview import SetpointStream, along_program, along_ramp, early_step
from service.loop.program import Program
from service.loop.protection import Protection
from service.loop.sensor import Sensor
from service.loop.stateful import Stateful
from service.loop.tuner import SelfTuner

Aims = tuple[list[float], list[float], list[float]]


class Setpoints(Stateful):
    STATE = ("streams", "started", "steady")

    def __init__(
        self, operator: OperatorSettings, sensors: list[Sensor], protection: Protection, event_log: EventLog
    ) -> None:
        self._operator, self._sensors = operator, sensors
        self._protection, self._event_log = protection, event_log
        self._sample_time = operator.settings.sample_time
        self._ranges = [each.setpoint_range for each in operator.settings.measurement]
        self.streams = [SetpointStream() for _ in sensors]
        self.steady: list[float] | None = None
        """The setpoints, once they have long been the same."""
        self.started: list[float] | None = None
        """The segment in which a step was started for early, its output and its setpoint."""
        self._aims: Aims = [], [], []
        self._aims_for: list[float] | None = None

    def next(self, tuner: SelfTuner) -> Aims:
        """One sample in control. The scaled setpoints: now, as they will be when the loop has followed, and
        for the output guard."""
        operator = self._operator
        if operator.setpoint == self.steady and not (operator.program or operator.ramp_steps):
            if self._aims_for is not self.steady:
                scaled = self.scaled(operator.setpoint)
                self._aims, self._aims_for = (scaled, scaled, scaled), self.steady
            return self._aims
        now, ahead = self.move_on(tuner.setpoint_lags)
        scaled = self.scaled(ahead)
        if ahead == now:
            return scaled, scaled, scaled
        # A measurement on its way from the one to the other is where it should be.
        levels = zip(now, ahead, (each.value for each in self._sensors), strict=True)
        return self.scaled(now), scaled, self.scaled([sorted(each)[1] for each in levels])

    def scaled(self, setpoint: list[float]) -> list[float]:
        # A plain loop costs less than `zip` and a comprehension.
        scaled: list[float] = []
        for sensor in self._sensors:
            scaled.append((setpoint[len(scaled)] - sensor.low) / sensor.span)
        return scaled

    def move_on(self, lags: list[float]) -> tuple[list[float], list[float]]:
        """The setpoints now, and `lags` samples from now."""
        operator = self._operator
        if operator.program:
            self._advance(operator.program)
        now = operator.setpoint
        if operator.program:
            ahead = self._along(operator.program, lags)
        else:
            ahead, self.started = self._extrapolated(now, lags), None
        if operator.ramp_steps:
            now = operator.ramp([each.value for each in self._sensors])
            ahead = list(map(along_ramp, now, ahead, operator.ramp_steps, lags))
        unchanged = not operator.program and all(map(SetpointStream.has_ended, self.streams, lags))
        self.steady = now.copy() if unchanged else None
        if ahead != now:
            ahead = [
                min(max(value, low), high) for value, (low, high) in zip(ahead, self._ranges, strict=True)
            ]
        return now, ahead

    def _extrapolated(self, now: list[float], lags: list[float]) -> list[float]:
        """A guess, so it goes at most half of the way to a trip or a soft limit."""
        ahead = []
        for i, (value, sensor) in enumerate(zip(now, self._sensors, strict=True)):
            soft_low, soft_high = self._operator.settings.measurement[i].soft.ends
            low, high = (
                min(max(sensor.trip_low, soft_low), value),
                max(min(sensor.trip_high, soft_high), value),
            )
            guess = self.streams[i].ahead(value, lags[i], sensor.span)
            ahead.append(min(max(guess, (value + low) / 2), (value + high) / 2))
        return ahead

    def _advance(self, program: Program) -> None:
        program.begin([each.value for each in self._sensors], self._ranges)
        index, running = (
            program.index,
            program.advance(self._sample_time, [each.value for each in self._sensors]),
        )
        self._operator.setpoint = program.setpoint
        if not running:
            self._operator.program = None
            self._event_log.add("program_ended", f"{program.title} is complete, and its last setpoint stays.")
        elif program.index != index:
            self._event_log.add(
                "program_segment",
                f"{program.title} is at segment {program.index + 1} of {len(program.legs)}.",
            )
        self._event_log.revision += not running

    def _along(self, program: Program, lags: list[float]) -> list[float]:
        ahead = [along_program(program, i, lag, self._sample_time) for i, lag in enumerate(lags)]
        if self.started and self.started[0] != program.index:
            self.started = None
        for j, action in enumerate(self._protection.actions):
            if self.started is None and action.dead_time < inf:
                sensor, push = self._sensors[action.output], self._protection.headroom(j)
                step = early_step(program, action, sensor.value, push, sensor.span, self._sample_time)
                self.started = None if step is None else [program.index, action.output, step]
        if self.started:
            ahead[int(self.started[1])] = self.started[2]
        return ahead
