"""A loop's latest events, for the page."""

from collections import deque
from collections.abc import Iterator
from heapq import merge
from itertools import count
from typing import Any

DECISIONS = 50
# These come as often as others care to send them, so each has room of its own and displaces no decision.
ROUTINE = {"request_accepted": 10, "request_refused": 10, "bad_reading": 5}


class RecentEvents:
    def __init__(self) -> None:
        self._kept: dict[str, deque[tuple[int, dict[str, Any]]]] = {}
        self._order = count()

    def append(self, event: dict[str, Any]) -> None:
        kind = event["kind"] if event["kind"] in ROUTINE else ""
        if kind not in self._kept:
            self._kept[kind] = deque(maxlen=ROUTINE.get(kind, DECISIONS))
        self._kept[kind].append((next(self._order), event))

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Oldest first."""
        return (event for _, event in merge(*self._kept.values()))
