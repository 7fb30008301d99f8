"""Wakes each loop at its deadline.

With an asyncio timer for each, every tick that is due would run in one turn of the event loop. In a large
fleet nothing would be read, written or saved for most of a second.
"""

import asyncio
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from math import inf
from time import monotonic
from typing import Any

# Rung before the sockets get their turn: a few milliseconds of work.
TIMERS_A_TURN = 32

Timer = list[Any]
"""The time, a serial number, and what to call or None. A list, since the heap compares those fastest."""


class Timers:
    """`catch_up` is called before each batch, to handle messages that a timeout must not miss."""

    def __init__(self, catch_up: Callable[[], None]) -> None:
        self._catch_up = catch_up
        self._events = asyncio.get_running_loop()
        self._heap: list[Timer] = []
        self._serial = count()
        self._cancelled = 0
        self._handle: asyncio.TimerHandle | None = None
        self._armed = inf

    def __len__(self) -> int:
        return len(self._heap)

    @property
    def lag(self) -> float:
        """Seconds by which the first timer is overdue."""
        return max(monotonic() - self._heap[0][0], 0.0) if self._heap else 0.0

    def set(self, when: float, fire: Callable[[], None]) -> Timer:
        """`when` is on the monotonic clock."""
        timer = [when, next(self._serial), fire]
        heappush(self._heap, timer)
        if when < self._armed:
            self._arm(when)
        return timer

    def cancel(self, timer: Timer) -> None:
        """For one that has not rung."""
        timer[2] = None
        self._cancelled += 1
        if 2 * self._cancelled > len(self._heap):
            self._heap[:] = [each for each in self._heap if each[2]]
            heapify(self._heap)
            self._cancelled = 0

    def _arm(self, when: float) -> None:
        if self._handle:
            self._handle.cancel()
        self._armed = when
        self._handle = self._events.call_later(when - monotonic(), self._turn)

    def _turn(self) -> None:
        heap, now = self._heap, monotonic()
        self._handle, self._armed = None, -inf
        try:
            self._catch_up()
            for _ in range(TIMERS_A_TURN):
                if not heap or heap[0][0] > now:
                    break
                if fire := heappop(heap)[2]:
                    fire()
                else:
                    self._cancelled -= 1
        finally:
            self._armed = inf
            if heap:
                self._arm(heap[0][0])
