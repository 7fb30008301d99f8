"""A loop's ticks. Each is counted from the start, not from the one before, so they never drift."""

from service.loop.stateful import Stateful


class SampleClock(Stateful):
    STATE = ("origin", "count")

    def __init__(self, period: float) -> None:
        self.period = period
        self.start(0.0)

    def start(self, now: float) -> None:
        self.origin, self.count = now, 1

    @property
    def due(self) -> float:
        return self.origin + self.count * self.period

    def advance(self, now: float) -> int:
        """Move the next tick past `now`; return how many were due."""
        if now < self.due:
            return 0
        passed = 1 + int((now - self.due) / self.period)
        self.count += passed
        return passed
