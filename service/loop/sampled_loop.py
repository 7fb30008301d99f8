"""The way of a sample: from a reading or a tick, past the interlocks and the law, to the commands."""

from collections.abc import Sequence
from math import inf, isfinite, isnan, nan

import numpy as np

from service.loop import inputs
from service.loop.actuator import MISMATCH_SAMPLES, Actuator
from service.loop.changeover import Changeover
from service.loop.inputs import Command, Reading
from service.loop.interlock import review_loss
from service.loop.parts import LoopParts
from service.loop.sensor import REFUSALS

# With the message trigger, a wait of this many sample times is more than jitter or one lost message.
GAP_SAMPLES = 3.0
# Under overload, or with a slow sensor, the law is run through up to this many missed samples. With more, a
# tight loop would ring.
MOST_MISSED = 4
# The tuner's events after which the model in use is worth a checkpoint at once.
MODEL_EVENTS = frozenset({"model_adopted", "rolled_back", "tuner_in_charge", "pid_in_charge"})


class SampledLoop(LoopParts):
    def _read(self, now: float, reading: Reading) -> Sequence[Command]:
        sensor = self.sensors[reading[0]]
        if refusal := sensor.read(now, reading):
            self.event_log.refuse(now, refusal, f"The {sensor.label}, {reading.value:g}, {REFUSALS[refusal]}")
            complete = False
        else:
            complete = sensor.measured and not self.clocked and (self._single or self._all_fresh())
            if sensor.trip_low <= sensor.value <= sensor.trip_high and not (
                self.interlock.engaged or self._timed
            ):
                # Nothing has become due sooner, so the deadline stands.
                return self._sample(now) if complete and self.linked else ()
        commands = self._review(now, sampling=complete)
        self._schedule()
        return commands

    def _all_fresh(self) -> bool:
        return all(each.fresh for each in self.measurements)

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
        missed = 0
        late = not self.clocked and now - self.sampled_at > GAP_SAMPLES * self.sample_time
        self.late_samples = self.late_samples + 1 if late and not self.overloaded else 0
        if self.overloaded or self.late_samples > 1:
            missed, learn = self._count_missed(now), learn and self._scaled_model is None
        elif late:
            self._gap(now)
        self.sampled_at, self.in_gap = now, False
        self.event_log.samples += 1
        return self._tune(now, y, learn, missed)

    def _count_missed(self, now: float) -> int:
        missed = round(max(now - self.sampled_at, self.sample_time) / self.sample_time) - 1
        if missed > MOST_MISSED:
            self._gap(now)
            return 0
        return missed

    def _tune(self, now: float, y: list[float], learn: bool, missed: int) -> Sequence[Command]:
        operator = self.operator
        strategy = self.strategy
        tuner = self._plain_tuner or strategy.tuner
        in_auto = operator.mode == "auto" and self.owner is None
        applied = self._plant_inputs(now, in_auto or self.driving)
        if self.cascaded:
            inner = {actuator.inner for actuator in self.actuators}
            cascade_open = "open" in inner or "commissioning" in inner
            in_auto = in_auto and not cascade_open
            # An inner loop that does not follow is not the plant that the outer model is of.
            learn = learn and not cascade_open and not ("limited" in inner and tuner.model is not None)
        if not in_auto or self.interlock.engaged:
            self._watch(y, applied, learn, missed)
            return self._without_control(now)
        present, ahead, guarded = self.setpoints.next(tuner)
        program = operator.program
        tuner.may_probe = program is None
        if missed and not tuner.after_gap:
            asked = self._make_up(missed, y, applied, present, ahead, learn)
            news = strategy.events or strategy.tuner.supervisor.estimate is not self._estimate
        elif tuner is self._plain_tuner:
            asked = tuner.step(y, applied, ahead, learn)
            news = tuner.events or tuner.supervisor.estimate is not self._estimate
        else:
            asked = strategy.control(np.array(y), np.array(applied), present, np.array(ahead), learn).tolist()
            news = strategy.events or strategy.tuner.supervisor.estimate is not self._estimate
        if not isfinite(sum(asked)):
            raise FloatingPointError("the controller asked for a command that is not finite")
        if news:
            self._take_tuner_events()
        allowed = self.protection.limit(guarded, asked, program is not None and bool(program.waiting))
        if self.interlock.engaged:
            return self._without_control(now)
        if self.changeover:
            return self._drive_sides(now, self.changeover, asked, allowed)
        if allowed is not asked and allowed != asked:
            strategy.overridden(np.array(allowed))
        commands = []
        for actuator in self.actuators:
            value = actuator.drive(now, actuator.low + allowed[actuator.index] * actuator.span)
            if value is not None:
                commands.append((actuator.index, value))
        return commands

    def _watch(self, y: list[float], applied: list[float], learn: bool, missed: int) -> None:
        if missed:
            self.strategy.gap()
        self.strategy.watch(np.array(y), np.array(applied), learn)
        self._take_tuner_events()
        self.protection.follow(self.setpoints.scaled(self.operator.setpoint))

    def _make_up(
        self,
        missed: int,
        y: list[float],
        applied: list[float],
        present: list[float],
        ahead: list[float],
        learn: bool,
    ) -> list[float]:
        """Run the law through the missed samples, as ones with no reading, and then through this one.

        After a gap it would start again from the command in force, and so, with a gap before each sample,
        never move.
        """
        unread, tuner = [nan] * len(y), self._plain_tuner
        for left in range(missed, -1, -1):
            readings = unread if left else y
            if tuner:
                asked = tuner.step(readings, applied, ahead, learn)
            else:
                arrays = np.array(readings), np.array(applied)
                asked = self.strategy.control(*arrays, present, np.array(ahead), learn).tolist()
        # The move was meant for one sample. It will stand for as long as the last did, so it is cut to suit.
        for j, command in enumerate(asked):
            asked[j] = applied[j] + (command - applied[j]) / (1 + missed)
        return asked

    def _drive_sides(
        self, now: float, changeover: Changeover, asked: list[float], allowed: list[float]
    ) -> Sequence[Command]:
        wanted = changeover.values(allowed[0])
        values = changeover.allow(list(map(Actuator.towards, self.actuators, wanted)))
        if allowed != asked or values != wanted:
            self.strategy.overridden(np.array(changeover.scaled(values)))
        return self._drive(now, values)

    def _plant_inputs(self, now: float, driving: bool) -> list[float]:
        """The scaled commands as applied and the disturbances."""
        scaled = []
        for actuator in self.actuators:
            scaled.append((actuator.measure(now, driving) - actuator.low) / actuator.span)
            if actuator.beyond_duty:
                self.strategy.add_switching(actuator.index, actuator.beyond_duty / actuator.span)
            if actuator.mismatches == MISMATCH_SAMPLES:
                self.event_log.add("actuator_astray", f"The {actuator.label} is not being applied as sent.")
        if self.disturbances:
            scaled += self._disturbances(now)
        return self.changeover.signed(scaled) if self.changeover else scaled

    def _disturbances(self, now: float) -> list[float]:
        scaled = []
        for sensor in self.disturbances:
            review_loss(now, sensor, self.event_log, "disturbance")
            scaled.append((sensor.value - sensor.low) / sensor.span if sensor.usable else nan)
        return scaled

    def _take_tuner_events(self) -> None:
        strategy = self.strategy
        for kind, reason in strategy.events:
            self.event_log.add(kind, reason)
            self.event_log.revision += kind in MODEL_EVENTS
        strategy.events.clear()
        if strategy.model is not self._scaled_model or self.tuner.supervisor.estimate is not self._estimate:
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

    def _miss(self, now: float) -> None:
        """Samples were missed for want of time. Under overload, the next one makes up for them."""
        if self.overloaded:
            self._count_gap()
        else:
            self._gap(now)

    def _count_gap(self) -> None:
        self.event_log.gaps += not self.in_gap
        self.in_gap = True

    def _gap(self, now: float) -> None:
        self._count_gap()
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
            self.event_log.revision += relay.off_times_begun
            relay.off_times_begun = 0
        if not self.linked:
            self.deadline = inf
            return
        deadline = self.interlock.due
        if self.clocked or self.interlock.lost:
            deadline = min(self.sample_clock.due, deadline)
        if self._timed:
            for actuator in self.actuators:
                deadline = min(deadline, actuator.due)
        self.deadline = deadline

    def _tick(self, now: float, _: inputs.Tick) -> Sequence[Command]:
        if not self.linked:
            return ()
        due = self.sample_clock.advance(now)
        if self.clocked and due > 1:
            self.event_log.missed_ticks += due - 1
            self._miss(now)
        # With no messages to answer, the safe command is repeated by the clock.
        sampling = due > 0 and (self.clocked or self.interlock.lost)
        if self.interlock.engaged or now >= self.interlock.due:
            commands = self._review(now, sampling)
        else:
            commands = self._sample(now) if sampling else ()
        if self._timed:
            for actuator in self.actuators:
                if (value := actuator.poll(now)) is not None:
                    commands = [*commands, (actuator.index, value)]
        return commands
