"""One control loop: inputs and the time go in, commands and events come out. No I/O and no clock."""

from collections.abc import Callable, Sequence
from math import inf, isfinite, isnan, nan
from typing import Any, ClassVar

import numpy as np

from estimators.models.model_matrix import ModelMatrix
from service.config.loop import LoopSettings
from service.loop import inputs
from service.loop.actuator import MISMATCH_SAMPLES, Actuator
from service.loop.changeover import Changeover
from service.loop.event_log import EventLog
from service.loop.inputs import Command, Input, Reading
from service.loop.interlock import Interlock, review_loss
from service.loop.operator_settings import OperatorSettings
from service.loop.protection import Protection
from service.loop.requests import handle_request
from service.loop.sample_clock import SampleClock
from service.loop.scaling import as_controlled, in_units
from service.loop.sensor import RANGE_MARGIN, REFUSALS, Sensor
from service.loop.setpoints import Setpoints
from service.loop.stateful import Stateful
from service.loop.strategy import Strategy, build_strategy
from service.loop.tuner import SelfTuner

# With the message trigger, a wait of this many sample times is more than jitter or one lost message.
GAP_SAMPLES = 3.0
# The tuner's events after which the model in use is worth a checkpoint at once.
MODEL_EVENTS = frozenset({"model_adopted", "rolled_back", "tuner_in_charge", "pid_in_charge"})


class Loop(Stateful):
    """Give `step` a `Start`, then whatever happens, and a `Tick` whenever the time reaches `deadline`.

    `model`, in engineering units, skips commissioning.
    """

    STATE = (
        *("orders", "interlock", "protection", "setpoints", "journal", "inhibited", "linked", "rival"),
        *("metronome", "sampled_at", "late_samples", "in_gap", "cascaded", "deadline"),
    )
    ATTRIBUTES = (
        ("orders", "operator"),
        ("journal", "event_log"),
        ("rival", "owner"),
        ("metronome", "sample_clock"),
    )

    def __init__(self, name: str, settings: LoopSettings, model: ModelMatrix | None = None) -> None:
        self.name, self.settings, self.given_model = name, settings, model
        self.sample_time = period = settings.sample_time
        self.clocked = settings.trigger == "clock"
        self.measurements = [Sensor(each, period, "measurement") for each in settings.measurement]
        self.disturbances = [Sensor(each, period, "disturbance") for each in settings.disturbance]
        self.sensors = self.measurements + self.disturbances
        self.actuators = [Actuator(i, each, period, self.clocked) for i, each in enumerate(settings.command)]
        self._timed = any(actuator.timed for actuator in self.actuators)
        self._relays = [actuator.relay for actuator in self.actuators if actuator.relay]
        self.cascaded = False
        self.operator = OperatorSettings(settings)
        self.event_log = EventLog()
        self.interlock = Interlock(self.measurements, self.event_log)
        self.changeover = Changeover(settings, self.actuators, self.event_log) if settings.sides else None
        guarded = [self.changeover] if self.changeover else self.actuators
        self.protection = Protection(
            as_controlled(settings), self.measurements, guarded, self.interlock, self.event_log
        )
        self.setpoints = Setpoints(self.operator, self.measurements, self.protection, self.event_log)
        self._model: ModelMatrix | None = None
        self.use_strategy(build_strategy(settings, model))
        self.inhibited = False
        self.linked = True
        self.owner: str | None = None  # another instance, while it drives this loop
        self.sample_clock = SampleClock(period)
        self.sampled_at = inf
        self.late_samples = 0  # in a row
        self.in_gap = False
        self.deadline = inf
        self.sequence_number = 0
        """Of the last checkpoint. Tells the newer of two that different instances saved."""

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

    @property
    def driving(self) -> bool:
        """Whether this loop is the one that commands its actuators."""
        return self.operator.mode != "observe" and self.owner is None

    @property
    def alarms(self) -> dict[str, str]:
        """The kind and reason of each that stands."""
        test = self.tuner.commissioning
        reasons = {
            "no_effect": self.interlock.no_effect or self.protection.alarm,
            "commissioning_slow": test.alarm if test else None,
        }
        return {kind: reason for kind, reason in reasons.items() if reason}

    @property
    def model(self) -> ModelMatrix | None:
        """In engineering units. After a fault, the last one from before it."""
        if self._model is None and self._scaled_model is not None:
            self._model = in_units(self._scaled_model, self.settings)
        return self._model

    @property
    def tuner(self) -> SelfTuner:
        """The one in service."""
        return self.strategy.tuner

    def use_strategy(self, strategy: Strategy) -> None:
        self.strategy = strategy
        self._take_model()

    def _take_model(self) -> None:
        # These differ under a split range, where the second is of the side that acts.
        self._scaled_model, self._guarded_model = self.strategy.model, self.tuner.model
        self._model = None
        model = self._guarded_model
        self.protection.use_model(self.changeover.signed_model(model) if self.changeover and model else model)

    # The way of a sample.

    def _read(self, now: float, reading: Reading) -> Sequence[Command]:
        sensor = self.sensors[reading[0]]
        if refusal := sensor.read(now, reading):
            self.event_log.refuse(now, refusal, f"The {sensor.label}, {reading.value:g}, {REFUSALS[refusal]}")
        complete = not (self.clocked or refusal) and reading[0] < len(self.measurements)
        if complete:
            for each in self.measurements:
                complete = complete and each.fresh
        usual = not (refusal or self.interlock.engaged or self._timed)
        if usual and sensor.trip_low <= sensor.value <= sensor.trip_high:
            # Nothing has become due sooner, so the deadline stands.
            return self._sample(now) if complete and self.linked else ()
        commands = self._review(now, sampling=complete)
        self._schedule()
        return commands

    def _review(self, now: float, sampling: bool = False) -> Sequence[Command]:
        """Look at the interlocks, and sample if it is time. A new danger does not wait for a sample."""
        if not self.linked:
            return ()
        interlock = self.interlock
        was_lost, was_tripped = interlock.lost, interlock.tripped
        interlock.review(now)
        if interlock.lost != was_lost:
            self.operator.overriding = False
            self.protection.guard.forget(blind=True)
            self._gap(now)
        if sampling:
            return self._sample(now)
        if interlock.lost > was_lost or interlock.tripped > was_tripped:
            return self._without_control(now)
        return ()

    def _sample(self, now: float) -> Sequence[Command]:
        interlock = self.interlock
        if interlock.engaged and (interlock.lost or interlock.fault):
            return self._without_control(now)
        learn = not self.inhibited
        y = []
        for sensor in self.measurements:
            if sensor.fresh:
                y.append((sensor.value - sensor.low) / sensor.span)
            elif not sensor.usable:
                return self._without_control(now)
            elif sensor.passed_on:
                y.append(nan)
            else:
                # A value of unknown age says where the plant is, but not how it moves.
                y.append((sensor.value - sensor.low) / sensor.span)
                learn = False
        for sensor in self.measurements:
            sensor.fresh, sensor.passed_on = False, True
        if not self.clocked and now - self.sampled_at > GAP_SAMPLES * self.sample_time:
            self.late_samples += 1
            self._gap(now)
        else:
            self.late_samples = 0
        self.sampled_at, self.in_gap = now, False
        self.event_log.samples += 1
        return self._tune(now, y, learn)

    def _tune(self, now: float, y: list[float], learn: bool) -> Sequence[Command]:
        operator, strategy, driving = self.operator, self.strategy, self.driving
        tuner = strategy.tuner
        applied, cascade_open = self._plant_inputs(now, driving), False
        if self.cascaded:
            inner = {actuator.inner for actuator in self.actuators}
            cascade_open = "open" in inner or "commissioning" in inner
            # An inner loop that does not follow is not the plant that the outer model is of.
            learn = learn and not cascade_open and not ("limited" in inner and tuner.model is not None)
        if not driving or operator.mode != "auto" or cascade_open or self.interlock.engaged:
            strategy.watch(np.array(y), np.array(applied), learn)
            self._take_tuner_events()
            self.protection.follow(self._scaled(operator.setpoint))
            return self._without_control(now)
        setpoint, ahead = self.setpoints.next(tuner.setpoint_lags)
        scaled, tuner.may_probe = self._scaled(ahead), operator.program is None
        present = scaled if ahead == setpoint else self._scaled(setpoint)
        asked = strategy.control(np.array(y), np.array(applied), present, np.array(scaled), learn).tolist()
        if not isfinite(sum(asked)):
            raise FloatingPointError("the controller asked for a command that is not finite")
        if strategy.events or strategy.tuner.model is not self._guarded_model:
            self._take_tuner_events()
        guarded = scaled if ahead == setpoint else self._between(setpoint, ahead)
        allowed = self.protection.limit(guarded, asked, bool(operator.program and operator.program.waiting))
        if self.interlock.engaged:
            return self._without_control(now)
        if changeover := self.changeover:
            wanted = changeover.values(allowed[0])
            values = changeover.allow(wanted)
            if allowed != asked or values != wanted:
                strategy.overridden(np.array(changeover.scaled(values)))
            return self._drive(now, values)
        if allowed != asked:
            strategy.overridden(np.array(allowed))
        commands = []
        for actuator in self.actuators:
            value = actuator.drive(now, actuator.low + allowed[actuator.index] * actuator.span)
            if value is not None:
                commands.append((actuator.index, value))
        return commands

    def _scaled(self, setpoint: list[float]) -> list[float]:
        # A plain loop costs less than `zip` and a comprehension.
        scaled: list[float] = []
        for sensor in self.measurements:
            scaled.append((setpoint[len(scaled)] - sensor.low) / sensor.span)
        return scaled

    def _between(self, setpoint: list[float], ahead: list[float]) -> list[float]:
        """Scaled. A measurement on its way from the one to the other is where it should be."""
        levels = zip(setpoint, ahead, (each.value for each in self.measurements), strict=True)
        return self._scaled([sorted(each)[1] for each in levels])

    def _plant_inputs(self, now: float, driving: bool) -> list[float]:
        """The scaled commands as applied and the disturbances."""
        scaled = []
        for actuator in self.actuators:
            scaled.append((actuator.measure(now, driving) - actuator.low) / actuator.span)
            if actuator.mismatches == MISMATCH_SAMPLES:
                self.event_log.add("actuator_astray", f"The {actuator.label} is not being applied as sent.")
        for sensor in self.disturbances:
            review_loss(now, sensor, self.event_log, "disturbance")
            scaled.append(
                (sensor.value - sensor.low) / sensor.span if sensor.usable and not sensor.lost else nan
            )
        return self.changeover.signed(scaled) if self.changeover else scaled

    def _take_tuner_events(self) -> None:
        strategy = self.strategy
        for kind, reason in strategy.events:
            self.event_log.add(kind, reason)
            self.event_log.revision += kind in MODEL_EVENTS
        strategy.events.clear()
        if strategy.model is not self._scaled_model or self.tuner.model is not self._guarded_model:
            self.event_log.revision += self._scaled_model is None
            self._take_model()

    def _without_control(self, now: float) -> Sequence[Command]:
        """The commands when the control law has no say: safe, manual, or tracking an inner loop."""
        operator, interlock = self.operator, self.interlock
        operator.restart_ramp()
        if not (self.driving and self.linked):
            return ()
        unsafe = interlock.engaged and (interlock.tripped or not operator.overriding)
        if unsafe:
            values = [actuator.safe for actuator in self.actuators]
        elif operator.mode == "manual":
            pairs = list(zip(operator.output, self.actuators, strict=True))
            operator.output = [each.position if isnan(value) else value for value, each in pairs]
            values = [each.towards(operator.output[each.index]) for each in self.actuators]
        elif all(sensor.usable for sensor in self.measurements):
            values = [each.position for each in self.actuators]
        else:
            return ()
        return self._drive(now, self.changeover.allow(values, unsafe) if self.changeover else values, unsafe)

    def _drive(self, now: float, values: list[float], urgent: bool = False) -> Sequence[Command]:
        return self._in_order(
            [(each.index, each.drive(now, values[each.index], urgent)) for each in self.actuators]
        )

    def _in_order(self, values: list[tuple[int, float | None]]) -> Sequence[Command]:
        """Those that are to be sent. Of a split range, the side that goes off comes first."""
        commands = [(index, value) for index, value in values if value is not None]
        if self.changeover:
            commands.sort(key=lambda each: each[1] > self.actuators[each[0]].low)
        return commands

    def _gap(self, now: float) -> None:
        self.event_log.gaps += not self.in_gap
        self.in_gap = True
        for actuator in self.actuators:
            actuator.reported.take_mean(now)
            actuator.switching.take_mean(now)
        if not self.interlock.fault:
            self.strategy.gap()

    def _fail(self, now: float, error: Exception) -> Sequence[Command]:
        self.interlock.fault = f"{type(error).__name__}: {error}"
        self.interlock.summarise()
        self.operator.overriding = False
        self.event_log.add("fault", f"The loop failed with {self.interlock.fault}.")
        return self._without_control(now)

    # Time.

    def _schedule(self) -> None:
        for relay in self._relays:
            self.event_log.revision, relay.off_times_begun = (
                self.event_log.revision + relay.off_times_begun,
                0,
            )
        if not self.linked:
            self.deadline = inf
            return
        ticking = self.clocked or self.interlock.lost
        self.deadline = min(self.sample_clock.due if ticking else inf, self.interlock.due)
        if self._timed:
            self.deadline = min(self.deadline, *(actuator.due for actuator in self.actuators))

    def _tick(self, now: float, _: inputs.Tick) -> Sequence[Command]:
        if not self.linked:
            return ()
        due = self.sample_clock.advance(now)
        if self.clocked and due > 1:
            self.event_log.missed_ticks += due - 1
            self._gap(now)
        # With no messages to answer, the safe command is repeated by the clock.
        sampling = due > 0 and (self.clocked or self.interlock.lost)
        if self.interlock.engaged or now >= self.interlock.due:
            commands = self._review(now, sampling)
        else:
            commands = self._sample(now) if sampling else ()
        if self._timed:
            polled = [(actuator.index, actuator.poll(now)) for actuator in self.actuators]
            commands = [*commands, *((index, value) for index, value in polled if value is not None)]
        return commands

    # Everything else that can happen.

    def _start(self, now: float, _: inputs.Start) -> None:
        self.sample_clock.start(now)
        self.sampled_at = inf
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
        self.event_log.dropped += event.dropped
        self._gap(now)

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
        inputs.Tick: _tick,
        inputs.BadPayload: _bad_payload,
        inputs.Availability: _availability,
        inputs.Readback: _readback,
        inputs.Inhibit: _inhibit,
        inputs.Request: _request,
        inputs.Gap: _dropped,
        inputs.Link: _link,
        inputs.Ownership: _ownership,
        inputs.InnerReport: _inner_report,
        inputs.OuterCommand: _outer_command,
    }
