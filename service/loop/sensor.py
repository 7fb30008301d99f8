"""One measurement or disturbance: its latest value, and whether that can be trusted."""

from math import inf, isnan, nan

from service.config.signals import MeasurementSettings, SensorSettings, TripSettings
from service.loop.inputs import Reading
from service.loop.stamps import StampOrder
from service.loop.stateful import Stateful

TIMEOUT_SAMPLES = 5
# Shares of the span. Real sensors read a little past their ends; further out is a broken wire.
RANGE_MARGIN = 0.1
# A trip clears this far back inside its limit, so that noise does not toggle it.
TRIP_HYSTERESIS = 0.02

REFUSALS = {
    "out_of_range": "is far outside its range",
    "retained": "is retained, so of unknown age",
    "duplicate": "repeats a timestamp",
    "out_of_order": "is older than the one before",
    "late": "arrived late",
}


class Sensor(Stateful):
    STATE = (
        *("value", "heard", "fresh", "told", "retained", "online", "failing"),
        *("doubted", "unconfirmed", "excused", "lost", "tripped", "stamps"),
    )
    ATTRIBUTES = (
        ("heard", "received_at"),
        ("told", "passed_on"),
        ("doubted", "maybe_stale"),
        ("excused", "grace_used"),
    )

    def __init__(self, settings: SensorSettings, sample_time: float, role: str) -> None:
        self.label = f"{role} {settings.name}" if settings.name else role
        self.measured = role == "measurement"
        self.low, self.high = settings.range
        self.span = self.high - self.low
        self.timeout = settings.timeout or TIMEOUT_SAMPLES * sample_time
        self.max_silence = settings.max_silence or inf
        self._least, self._most = self.low - RANGE_MARGIN * self.span, self.high + RANGE_MARGIN * self.span
        self.trip = settings.trip if isinstance(settings, MeasurementSettings) else TripSettings()
        self.trip_low, self.trip_high = self.trip.ends
        self.tripped = False
        self.stamps = StampOrder(self.timeout)
        self.start(0.0)

    def start(self, now: float) -> None:
        self.value = nan
        self.received_at = now
        self.fresh = False  # no sample has used the value yet
        self.passed_on = False  # the tuner holds the value
        self.retained = False  # the value is of unknown age
        self.online: bool | None = None
        self.failing = False  # the last message was bad
        self.maybe_stale = False  # a newer value may have been missed
        self.unconfirmed = False  # the device has not been heard since an outage, in which it may have died
        self.grace_used = False  # this silence has already been put down to an outage
        self.lost = False
        self.stamps.forget()

    def read(self, now: float, reading: Reading) -> str | None:
        """Take a reading, or return why it is not a new value."""
        value, stamp = reading.value, reading.stamp
        if not self._least <= value <= self._most:
            self.fail(now)
            return "out_of_range"
        if reading.retained:
            if self.maybe_stale or isnan(self.value):
                self.value, self.retained = value, True
                self.fresh = self.passed_on = False
            return "retained"
        if stamp is not None and (refusal := self.stamps.check(now, stamp)):
            return refusal
        self.value, self.received_at, self.fresh = value, now, True
        self.passed_on = self.retained = self.failing = self.maybe_stale = self.unconfirmed = (
            self.grace_used
        ) = False
        return None

    def fail(self, now: float) -> None:
        """A device that is online but sends nonsense gets the usual timeout, from its first failure."""
        if self.known_online:
            self.received_at = now
        self.failing = True

    def announce(self, online: bool, retained: bool) -> None:
        self.online, self.unconfirmed = online, self.unconfirmed and retained
        if not online:
            self.value, self.fresh = nan, False

    def reconnect(self, now: float, stalled: bool) -> None:
        """Silence during our own outage is not the sensor's fault; but only once, or a flapping link
        would hide a dead sensor for ever."""
        self.maybe_stale = True
        # A broker that was down sent no last will.
        self.unconfirmed = self.unconfirmed or (self.online is not None and not stalled)
        if not self.grace_used and not self.lost:
            self.received_at, self.grace_used = now, True

    @property
    def known_online(self) -> bool:
        """The availability topic says that silence means no change."""
        return bool(self.online) and not (self.failing or self.unconfirmed or isnan(self.value))

    @property
    def usable(self) -> bool:
        return not self.lost and (
            self.known_online or not (self.retained or self.maybe_stale or isnan(self.value))
        )

    @property
    def expires(self) -> float:
        """When the sensor counts as lost, unless it speaks first."""
        if self.online is None:
            return self.received_at + self.timeout
        if not self.online:
            return -inf
        return self.received_at + (self.max_silence if self.known_online else self.timeout)

    def beyond_trip(self) -> bool:
        margin = TRIP_HYSTERESIS * self.span if self.tripped else 0.0
        margin = min(margin, (self.trip_high - self.trip_low) / 4)
        return not self.trip_low + margin <= self.value <= self.trip_high - margin
