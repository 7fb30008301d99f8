"""One control loop: inputs and the time go in, commands and events come out. No I/O and no clock."""

from collections.abc import Callable, Sequence
from math import inf, nan
from typing import Any, ClassVar

from service.loop import inputs
from service.loop.inputs import Command, Input, Reading
from service.loop.requests import handle_request
from service.loop.sampled_loop import SampledLoop
from service.loop.sensor import RANGE_MARGIN, REFUSALS
from service.loop.strategy import build_strategy


class Loop(SampledLoop):
    """Give `step` a `Start`, then whatever happens, and a `Tick` whenever the time reaches `deadline`.

    `model`, in engineering units, skips commissioning.
    """

    STATE = (
        *("orders", "interlock", "protection", "setpoints", "journal", "inhibited", "linked", "rival"),
        *("metronome", "sampled_at", "late_samples", "in_gap", "cascaded", "deadline", "overloaded"),
    )
    ATTRIBUTES = (
        ("orders", "operator"),
        ("journal", "event_log"),
        ("rival", "owner"),
        ("metronome", "sample_clock"),
    )

    def step(self, now: float, event: Input) -> Sequence[Command]:
        """`now` is in seconds on any clock that never goes back. Never raises: an error is a fault."""
        try:
            if type(event) is Reading:
                return self._read(now, event)
            commands = self._HANDLERS[type(event)](self, now, event) or ()
        except Exception as error:
            commands = self._fail(now, error)
        self._schedule()
        return commands

    def _start(self, now: float, event: inputs.Start) -> None:
        self.sample_clock.start(now if event.origin is None else event.origin)
        self.sampled_at, self.overloaded = inf, False
        self.linked, self.owner, self.operator.overriding = True, None, False
        self.event_log.reported_at = -inf
        self.operator.restart_ramp()
        for sensor in self.sensors:
            sensor.start(now)
        for actuator in self.actuators:
            actuator.start(now)
            if not self.driving:
                actuator.release(now)
        self.interlock.summarise()
        self.recover()
        if self.event_log.samples:
            self._gap(now)

    def _stop(self, now: float, _: inputs.Stop) -> Sequence[Command]:
        if not (self.driving and self.linked):
            return ()
        self.linked = False
        return self._in_order([(actuator.index, actuator.park(now)) for actuator in self.actuators])

    def _bad_payload(self, now: float, event: inputs.BadPayload) -> None:
        if event.sensor is not None:
            self.sensors[event.sensor].fail(now)
        self.event_log.refuse(now, "bad_payload", event.reason)

    def _availability(self, now: float, event: inputs.Availability) -> Sequence[Command]:
        self.sensors[event.sensor].announce(event.online, event.retained)
        return self._review(now)

    def _readback(self, now: float, event: inputs.Readback) -> None:
        actuator = self.actuators[event.actuator]
        if not abs(event.value - actuator.clip(event.value)) <= RANGE_MARGIN * actuator.span:
            reason = f"The readback of the {actuator.label}, {event.value:g}, {REFUSALS['out_of_range']}"
            self.event_log.refuse(now, "out_of_range", reason)
        elif actuator.settings.readback or not self.driving:
            actuator.reported.set(now, event.value)

    def _inhibit(self, _: float, event: inputs.Inhibit) -> None:
        self.inhibited = event.inhibited

    def _request(self, now: float, request: inputs.Request) -> Sequence[Command]:
        was_driving = self.driving
        handle_request(self, request)
        if not self.interlock.fault:
            self._take_tuner_events()
        # Left on by a loop that now only observes, a relay would be at full power.
        relays = [each for each in self.actuators if each.relay and was_driving and not self.driving]
        parked = [(each.index, each.park(now, off=True)) for each in relays if self.linked]
        self._hand_over(now, was_driving)
        return [(index, value) for index, value in parked if value is not None]

    def end_program(self, cause: str) -> None:
        if program := self.operator.program:
            self.operator.program = None
            self.event_log.add("program_ended", f"{program.title} was ended by {cause}.")

    def recover(self) -> None:
        """Clear a fault. The tuner that failed is replaced, on the last model."""
        if self.interlock.fault:
            frozen = self.tuner.frozen
            self.use_strategy(build_strategy(self.settings, self.model, self.strategy.model_source or "file"))
            self.strategy.freeze(frozen)
            self.interlock.fault = None
            self.interlock.summarise()
        for sensor in self.measurements:
            sensor.passed_on = False

    def _ownership(self, now: float, event: inputs.Ownership) -> None:
        if event.owner == self.owner:
            return
        was_driving, self.owner = self.driving, event.owner
        if event.owner is None:
            self.event_log.add("resumed", "The newer instance has gone, so this one drives the loop again.")
        else:
            self.event_log.add("yielded", f"A newer instance, {event.owner}, has taken this loop over.")
        self._hand_over(now, was_driving)

    def _hand_over(self, now: float, was_driving: bool) -> None:
        if self.changeover and self.driving and not was_driving:
            self.changeover.take_over()
        for actuator in self.actuators:
            if self.driving and not was_driving:
                actuator.take_over(now)
            elif was_driving and not self.driving:
                actuator.release(now)

    def _dropped(self, now: float, event: inputs.Gap) -> None:
        self.count_dropped(event.dropped)
        if not self.overloaded:
            self._gap(now)

    def count_dropped(self, count: int) -> None:
        """All that a `Gap` does under overload, when the next sample makes up for it."""
        self.event_log.dropped += count
        self._count_gap()

    def _overloaded(self, now: float, event: inputs.Overloaded) -> None:
        self.overloaded = event.overloaded
        if self.in_gap:
            self._miss(now)

    def _link(self, now: float, event: inputs.Link) -> None:
        if event.up == self.linked:
            return
        self.linked = event.up
        if self.event_log.samples:
            self._gap(now)
        self.sample_clock.advance(now)
        if not event.stalled:
            self.operator.restart_ramp()
        for actuator in self.actuators:
            # The last one may not have arrived, and is not to be repeated late.
            actuator.sent = nan
            actuator.resume(now)
        for sensor in self.sensors:
            sensor.fresh = sensor.passed_on = False
            if event.up:
                sensor.reconnect(now, event.stalled)

    def _inner_report(self, now: float, event: inputs.InnerReport) -> None:
        actuator = self.actuators[event.actuator]
        actuator.inner, self.cascaded = event.status, True
        if event.value is None:
            actuator.reported.clear()
        else:
            actuator.reported.set(now, event.value)

    def _outer_command(self, _: float, event: inputs.OuterCommand) -> None:
        self.end_program("the outer loop")
        self.operator.setpoint[event.sensor] = event.value

    _HANDLERS: ClassVar[dict[type, Callable[[Any, float, Any], Sequence[Command] | None]]] = {
        inputs.Start: _start,
        inputs.Stop: _stop,
        inputs.Tick: SampledLoop._tick,
        inputs.BadPayload: _bad_payload,
        inputs.Availability: _availability,
        inputs.Readback: _readback,
        inputs.Inhibit: _inhibit,
        inputs.Request: _request,
        inputs.Gap: _dropped,
        inputs.Overloaded: _overloaded,
        inputs.Link: _link,
        inputs.Ownership: _ownership,
        inputs.InnerReport: _inner_report,
        inputs.OuterCommand: _outer_command,
    }
