"""What a loop has counted, and the events that it has yet to publish."""

from math import inf
from typing import NamedTuple

from service.loop.stateful import Stateful

# Seconds between events about refused readings; the counters miss none.
REPORT_INTERVAL = 60.0
# Events kept for a caller that never drains them.
MAX_EVENTS = 100


class LoggedEvent(NamedTuple):
    kind: str
    reason: str


class EventLog(Stateful):
    STATE = ("samples", "gaps", "missed_ticks", "dropped", "refused", "totals", "complained")
    ATTRIBUTES = (("complained", "reported_at"),)

    def __init__(self) -> None:
        self.events: list[LoggedEvent] = []
        self.samples = self.gaps = self.missed_ticks = self.dropped = 0
        self.refused: dict[str, int] = {}  # readings, by cause
        self.totals: dict[str, int] = {}  # events, by kind
        self.reported_at = -inf
        self.revision = 0
        """Rises with each change that should be checkpointed at once."""

    def add(self, kind: str, reason: str) -> None:
        self.totals[kind] = self.totals.get(kind, 0) + 1
        self.events.append(LoggedEvent(kind, reason))
        del self.events[:-MAX_EVENTS]

    def refuse(self, now: float, cause: str, reason: str) -> None:
        self.refused[cause] = self.refused.get(cause, 0) + 1
        if cause != "retained" and now >= self.reported_at + REPORT_INTERVAL:
            self.reported_at = now
            self.add("bad_reading", f"{reason} ({sum(self.refused.values())} refused so far).")

    def drain(self) -> list[LoggedEvent]:
        events = self.events.copy()
        self.events.clear()
        return events
