"""Duplicate, out-of-order and late readings, told by the device's own timestamps.

The device's clock is compared with its own past and with our monotonic clock, never with the time of
day, so neither clock has to be right.
"""

from math import inf

from service.loop.stateful import Stateful

# This many refused readings in a row, stamped at the pace they arrive, mean that the device's clock
# was set back. Three are over before the default timeout of five samples.
READINGS_TO_TRUST_A_NEW_CLOCK = 3
# Seconds a second that a device's clock may lose: ten times a poor crystal's error.
CLOCK_DRIFT = 1e-3


class StampOrder(Stateful):
    STATE = ("newest", "transit", "refused_stamp", "refused_at", "refused_run")

    def __init__(self, late_after: float) -> None:
        self.late_after = late_after
        self.forget()

    def forget(self) -> None:
        self.newest = -inf
        # The least of arrival time minus stamp: the offset between the clocks on the quickest delivery.
        self.transit = inf
        self.refused_stamp = self.refused_at = -inf
        self.refused_run = 0

    def check(self, now: float, stamp: float) -> str | None:
        """Why the reading is refused, or None to take it."""
        if stamp == self.newest:
            return "duplicate"
        if stamp < self.newest or now - stamp > self.transit + self.late_after:
            if not self._clock_was_set(now, stamp):
                return "out_of_order" if stamp < self.newest else "late"
            self.forget()
        self.transit = min(now - stamp, self.transit + CLOCK_DRIFT * (stamp - self.newest))
        self.newest, self.refused_run = stamp, 0
        return None

    def _clock_was_set(self, now: float, stamp: float) -> bool:
        """A backlog arrives much faster than it was stamped; a clock that was set keeps our pace."""
        stamped, waited = stamp - self.refused_stamp, now - self.refused_at
        self.refused_run = self.refused_run + 1 if 0 < stamped < 2 * waited else 1
        self.refused_stamp, self.refused_at = stamp, now
        return self.refused_run >= READINGS_TO_TRUST_A_NEW_CLOCK
