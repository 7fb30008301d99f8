"""Time-proportioning: a duty from 0 to 1 as on and off times."""

from math import inf

from service.config.signals import RelaySettings
from service.loop.stateful import Stateful

# Seconds. However small the duty, no pulse is shorter than a network can deliver.
SHORTEST_PULSE = 0.05
# Seconds. Saving every off time shorter than this would wear out a disk, so a restart takes one anyway.
SHORT_OFF_TIME = 30.0


class TimeProportioning(Stateful):
    """Integrates the on-time owed, and switches when it leaves a band.

    The band is duty * (1 - duty) * period wide, which makes a cycle last one period. A least on or
    off time stretches the cycle, and the integral keeps the mean equal to the duty. A new duty acts at
    once, not at the next cycle.
    """

    STATE = ("on", "duty", "debt", "updated", "switched")
    ATTRIBUTES = (("debt", "owed"),)

    def __init__(self, settings: RelaySettings) -> None:
        self.period = settings.period
        self.least = max(settings.min_off, SHORTEST_PULSE), max(settings.min_on, SHORTEST_PULSE)
        self.on = False
        self.duty = self.owed = self.updated = 0.0
        self.switched = -inf
        self.off_times_begun = 0
        """How often a least off time has begun, which a crash must not cut short."""
        self._min_off = settings.min_off

    def start(self, now: float) -> None:
        """After a restart the last switch may have been just now."""
        self.updated, self.owed = now, 0.0
        if self.switched > -inf:
            self.switched, self.on = now, self.on and not 0 < self._min_off < SHORT_OFF_TIME

    @property
    def due(self) -> float:
        """When the relay next switches, at the present duty."""
        filling = 1 - self.duty if self.on else self.duty
        if filling <= 0:
            return inf
        half_band = self.duty * (1 - self.duty) * self.period / 2
        left = 0.0 if filling >= 1 else half_band + (self.owed if self.on else -self.owed)
        full, allowed = self.updated + left / filling, self.switched + self.least[self.on]
        return allowed if allowed > full else full

    def advance(self, now: float, duty: float, urgent: bool = False) -> None:
        """`urgent` lets a duty of 0 cut the least on time short. The least off time always holds."""
        was_due = self.due <= now and duty == self.duty
        bound = max(self.period, *self.least)
        self.owed = min(max(self.owed + (self.duty - self.on) * (now - self.updated), -bound), bound)
        self.updated, self.duty = now, duty
        if not 0 < duty < 1:
            self.owed = 0.0
        if was_due or self.due <= now or (urgent and self.on and duty <= 0):
            self.switch(now, not self.on)

    def switch(self, now: float, on: bool) -> None:
        if on != self.on:
            # The first switch counts too: with no checkpoint at all, a restart would not wait.
            first = self.switched == -inf and self._min_off > 0
            self.off_times_begun += first or (not on and self._min_off >= SHORT_OFF_TIME)
            self.on, self.switched = on, now
