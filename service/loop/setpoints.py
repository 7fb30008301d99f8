"""From the operator's setpoint, ramp or program to the setpoint that the law is given at each sample."""

from math import inf

from service.loop.journal import Journal
from service.loop.orders import Orders
from service.loop.part import Part
from service.loop.preview import SetpointStream, along_program, along_ramp, early_step
from service.loop.program import Program
from service.loop.protection import Protection
from service.loop.sensor import Sensor


class Setpoints(Part):
    STATE = ("streams", "started", "steady")

    def __init__(
        self, orders: Orders, sensors: list[Sensor], protection: Protection, journal: Journal
    ) -> None:
        self._orders, self._sensors = orders, sensors
        self._protection, self._journal = protection, journal
        self._sample_time = orders.settings.sample_time
        self._ranges = [each.setpoint_range for each in orders.settings.measurement]
        self.streams = [SetpointStream() for _ in sensors]
        self.steady: list[float] | None = None
        """The setpoints, once they have long been the same."""
        self.started: list[float] | None = None
        """The segment in which a step was started for early, its output and its setpoint."""

    def next(self, lags: list[float]) -> tuple[list[float], list[float]]:
        """One sample in control: the setpoints now, and as they will be when the loop has followed."""
        orders = self._orders
        if orders.setpoint == self.steady and not (orders.program or orders.ramp_steps):
            return orders.setpoint, orders.setpoint
        if orders.program:
            self._advance(orders.program)
        now = orders.setpoint
        if orders.program:
            ahead = self._along(orders.program, lags)
        else:
            ahead, self.started = self._extrapolated(now, lags), None
        if orders.ramp_steps:
            now = orders.ramp([each.value for each in self._sensors])
            ahead = list(map(along_ramp, now, ahead, orders.ramp_steps, lags))
        unchanged = not orders.program and all(map(SetpointStream.has_ended, self.streams, lags))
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
            soft_low, soft_high = self._orders.settings.measurement[i].soft.ends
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
        self._orders.setpoint = program.setpoint
        if not running:
            self._orders.program = None
            self._journal.tell("program_ended", f"{program.title} is complete, and its last setpoint stays.")
        elif program.index != index:
            self._journal.tell(
                "program_segment",
                f"{program.title} is at segment {program.index + 1} of {len(program.legs)}.",
            )
        self._journal.revision += not running

    def _along(self, program: Program, lags: list[float]) -> list[float]:
        ahead = [along_program(program, i, lag, self._sample_time) for i, lag in enumerate(lags)]
        if self.started and self.started[0] != program.index:
            self.started = None
        for j, action in enumerate(self._protection.actions):
            if self.started is None and action.dead_time < inf:
                sensor, push = self._sensors[action.output], self._protection.spare_effort(j)
                step = early_step(program, action, sensor.value, push, sensor.span, self._sample_time)
                self.started = None if step is None else [program.index, action.output, step]
        if self.started:
            ahead[int(self.started[1])] = self.started[2]
        return ahead
