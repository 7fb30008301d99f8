"""From the operator's setpoint, ramp or program to the setpoint that the law is given at each sample."""

from math import inf

from service.loop.event_log import EventLog
from service.loop.operator_settings import OperatorSettings
from service.loop.preview import SetpointStream, along_program, along_ramp, early_step
from service.loop.program import Program
from service.loop.protection import Protection
from service.loop.sensor import Sensor
from service.loop.stateful import Stateful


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

    def next(self, lags: list[float]) -> tuple[list[float], list[float]]:
        """One sample in control: the setpoints now, and as they will be when the loop has followed."""
        operator = self._operator
        if operator.setpoint == self.steady and not (operator.program or operator.ramp_steps):
            return operator.setpoint, operator.setpoint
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
