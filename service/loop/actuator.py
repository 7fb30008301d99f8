"""One command: what was asked, what was sent, and what was really applied."""

from math import inf, isnan, nan

from service.config.signals import NEGLIGIBLE, CommandSettings
from service.loop.inputs import InnerStatus
from service.loop.stateful import Stateful
from service.loop.time_proportioning import TimeProportioning

# An actuator this far from its command, as a share of the span, for this many samples in a row is
# not merely slow or coarse.
MISMATCH_SHARE = 0.05
MISMATCH_SAMPLES = 5


class HeldSignal(Stateful):
    """A signal that keeps its value between reports, and its mean over time."""

    STATE = ("value", "changed", "since", "area")

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.value = nan
        self.changed = self.since = self.area = 0.0

    def set(self, now: float, value: float) -> None:
        if isnan(self.value):
            self.since, self.area = now, 0.0
        else:
            self.area += self.value * (now - max(self.changed, self.since))
        self.value, self.changed = value, now

    def take_mean(self, now: float) -> float:
        """The mean since the last call."""
        elapsed = now - self.since
        area = self.area + self.value * (now - max(self.changed, self.since))
        self.since, self.area = now, 0.0
        return area / elapsed if elapsed > 0 else self.value


class Actuator(Stateful):
    STATE = ("command", "applied", "sent", "sent_at", "astray", "inner", "reported", "switching", "relay")
    ATTRIBUTES = (("astray", "mismatches"),)

    def __init__(self, index: int, settings: CommandSettings, sample_time: float, clocked: bool) -> None:
        self.index, self.settings = index, settings
        self.label = f"command {settings.name}" if settings.name else "command"
        self.low, self.high = settings.range
        self.span = self.high - self.low
        self.largest_move = settings.rate * sample_time if settings.rate else inf
        self.relay = TimeProportioning(settings.relay) if settings.relay else None
        self._min_change = settings.min_change
        self.timed = bool(settings.relay or settings.repeat)
        # Messages may come faster than real time, so their times say nothing of how long a value held.
        self._averaged = clocked or self.relay is not None
        self._readback_timeout = (settings.readback.timeout if settings.readback else None) or inf
        self.command = nan  # the last one decided; a relay's duty, in the command's units
        self.applied = nan  # over the last sample
        self.beyond_duty = 0.0  # what a relay was switched to over the last sample, less its duty
        self.sent, self.sent_at = nan, -inf
        self.mismatches = 0
        self.inner: InnerStatus | None = None
        self.reported, self.switching = HeldSignal(), HeldSignal()

    def start(self, now: float) -> None:
        self.sent, self.sent_at, self.mismatches, self.inner = nan, -inf, 0, None
        self.reported.clear()
        self.switching.clear()
        if self.relay:
            self.relay.start(now)

    def clip(self, value: float) -> float:
        return self.low if value < self.low else self.high if value > self.high else value

    @property
    def position(self) -> float:
        """The best guess of where the actuator is: where to start from, or to hold."""
        guesses = (self.command, self.applied) if self.relay else (self.reported.value, self.command)
        known = (value for value in (*guesses, self.settings.initial) if value is not None)
        return self.clip(next((value for value in known if not isnan(value)), nan))

    def measure(self, now: float, driving: bool) -> float:
        """What was applied since the last sample; NaN if unknown, which is only while not driving."""
        reported = self.reported
        if self.relay:
            beyond_duty = self.switching.take_mean(now) - self.command
            self.beyond_duty = beyond_duty if driving and not isnan(beyond_duty) else 0.0
        if reported.value != reported.value or now - reported.changed > self._readback_timeout:
            applied = self.in_force if self._min_change else self.command
        else:
            averaged = self._averaged and self.inner is None
            applied = reported.take_mean(now) if averaged else reported.value
            # The law deals in duty, so only the part that a relay failed to follow counts.
            applied -= self.beyond_duty
            applied = self.clip(applied)
            off = driving and self.inner is None and abs(applied - self.in_force) > MISMATCH_SHARE * self.span
            self.mismatches = self.mismatches + 1 if off else 0
        if applied != applied and driving:
            applied = self.position
        self.applied = applied
        return applied

    def resume(self, now: float) -> None:
        """A relay owes nothing for the time in which nobody switched it."""
        if self.relay:
            self.relay.updated, self.relay.owed = now, 0.0

    def take_over(self, now: float) -> None:
        """Start driving from where someone else left the actuator."""
        self.resume(now)
        self.command = self.position
        if not self.settings.readback and self.inner is None:
            self.reported.clear()

    def release(self, now: float) -> None:
        """Stop driving. The actuator stays where it is until someone else is heard to move it."""
        if isnan(self.reported.value) and not isnan(self.sent):
            self.reported.set(now, self.sent)
        self.command = self.sent = nan
        self.mismatches = 0
        self.switching.clear()

    @property
    def last(self) -> float:
        """The command in force."""
        return self.position if isnan(self.command) else self.command

    def towards(self, target: float) -> float:
        """One sample's move to `target`, within the rate limit."""
        start = self.last
        return min(max(target, start - self.largest_move), start + self.largest_move)

    @property
    def safe(self) -> float:
        value = self.settings.safe_value
        return self.last if value is None else value

    def drive(self, now: float, command: float, urgent: bool = False) -> float | None:
        """Decide on `command`; return the value to send now, if any."""
        self.command = value = command if self.low <= command <= self.high else self.clip(command)
        if self._min_change and not urgent and self._is_too_small(value):
            # With no `repeat`, only a readback can tell that a message was lost.
            if now < self._repeat_due and self.mismatches != MISMATCH_SAMPLES:
                return None
            value = self.sent
        elif self.timed:
            value = self._switch(now, urgent)
            if self.settings.repeat and now < self._repeat_due and self._is_as_sent(value):
                return None
        self.sent, self.sent_at = value, now
        return value

    @property
    def in_force(self) -> float:
        """The command, as far as `min_change` has let it be sent."""
        return self.sent if self._min_change and not isnan(self.sent) else self.command

    def _is_too_small(self, value: float) -> bool:
        reaches = value != self.sent and value in (self.low, self.high, self.settings.safe_value)
        return abs(value - self.sent) < self._min_change and not reaches

    def _is_as_sent(self, value: float) -> bool:
        """Whether its payload would be the last one again."""
        settings = self.settings
        if isnan(self.sent) or self.relay:
            return value == self.sent
        if settings.decimals is None:
            return abs(value - self.sent) <= NEGLIGIBLE * self.span
        return settings.counts(value) == settings.counts(self.sent)

    def poll(self, now: float) -> float | None:
        """Between samples: the value to send because a relay switches or a repeat is due, if any."""
        if now < self.due:
            return None
        self.sent, self.sent_at = self._switch(now, urgent=False) if self.relay else self.in_force, now
        return self.sent

    def park(self, now: float, off: bool = False) -> float | None:
        """The value to send as the service stops, if any. A restart resumes from before it."""
        if self.relay:
            # With nobody to switch it, a relay has no duty but 0 or 1.
            full = not off and self.settings.stops_safe and self.settings.safe_value == self.high
            self.relay.switch(now, full)
            return self.high if full else self.low
        if not self.settings.stops_safe:
            return None
        if self.settings.rate:
            self.command = self.safe
        return self.safe

    @property
    def due(self) -> float:
        if not self.timed or isnan(self.sent):
            return inf
        return min(self.relay.due if self.relay else inf, self._repeat_due)

    @property
    def _repeat_due(self) -> float:
        return self.sent_at + self.settings.repeat if self.settings.repeat else inf

    def _switch(self, now: float, urgent: bool) -> float:
        if not self.relay:
            return self.command
        self.relay.advance(now, (self.command - self.low) / self.span, urgent)
        value = self.high if self.relay.on else self.low
        self.switching.set(now, value)
        return value
