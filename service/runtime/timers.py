"""Wakes each loop at its deadline.

With an asyncio timer for each, every tick that is due would run in one turn of the event loop. In a large
fleet nothing would be read, written or saved for most of a second.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from heapq import heapify, heappop, heappush
from itertools import count
from math import ceil, inf
from time import monotonic
from typing import Any

# Rung before the sockets get their turn: a millisecond or two of work.
TIMERS_A_TURN = 32
# Seconds. The slack of a timeout or a relay's switch, which so goes before any tick.
NO_SLACK = 1e-9
# Seconds. A tick's slack is its period, up to this: slower loops add too little load to need to give way.
MOST_SLACK = 1.0
# Other work gives way once a timer is overdue by this share of its slack, long before a tick is missed.
GIVE_WAY = 0.1

Timer = list[Any]
"""The time, a serial number, and what to call or None. A list, since the heap compares those fastest."""


def _lateness(heap: list[Timer], slack: float, now: float) -> float:
    return (now - heap[0][0]) / (slack if slack > NO_SLACK else MOST_SLACK) if heap else 0.0


class Agenda:
    """Timers, of which those go first that are most overdue in proportion to their `slack`. So under
    overload fast and slow loops miss the same share of their ticks. No clock."""

    def __init__(self) -> None:
        self._heaps: defaultdict[float, list[Timer]] = defaultdict(list)
        self._serial = count()
        self._cancelled = 0
        self._lateness = 0.0

    def __len__(self) -> int:
        return sum(map(len, self._heaps.values()))

    @property
    def first(self) -> float:
        return min((heap[0][0] for heap in self._heaps.values() if heap), default=inf)

    def take_lateness(self) -> float:
        """The most by which a timer has rung late since the last call, in its slacks."""
        lateness, self._lateness = self._lateness, 0.0
        return lateness

    def set(self, when: float, fire: Callable[[], None], slack: float = NO_SLACK) -> Timer:
        timer = [when, next(self._serial), fire]
        heappush(self._heaps[slack], timer)
        return timer

    def cancel(self, timer: Timer) -> None:
        """For one that has not rung."""
        timer[2] = None
        self._cancelled += 1
        if 2 * self._cancelled > len(self):
            for heap in self._heaps.values():
                heap[:] = [each for each in heap if each[2]]
                heapify(heap)
            self._cancelled = 0

    def ring(self, now: float, most: int) -> None:
        overdue = [((heap[0][0] - now) / slack, slack) for slack, heap in self._heaps.items() if heap]
        for _, slack in sorted(overdue):
            heap = self._heaps[slack]
            self._lateness = max(self._lateness, _lateness(heap, slack, now))
            while most and heap and heap[0][0] <= now:
                most -= 1
                if fire := heappop(heap)[2]:
                    fire()
                else:
                    self._cancelled -= 1


class Timers(Agenda):
    """On the monotonic clock. `catch_up` is called before each batch, to handle messages that a timeout
    must not miss."""

    def __init__(self, catch_up: Callable[[], None]) -> None:
        super().__init__()
        self._catch_up = catch_up
        self._events = asyncio.get_running_loop()
        self._handle: asyncio.TimerHandle | None = None
        self._armed = inf

    def running_late(self) -> bool:
        """Whether all work that can wait should."""
        now = monotonic()
        return any(_lateness(heap, slack, now) > GIVE_WAY for slack, heap in self._heaps.items())

    def set(self, when: float, fire: Callable[[], None], slack: float = NO_SLACK) -> Timer:
        if when < self._armed:
            self._arm(when)
        return Agenda.set(self, when, fire, slack)

    def _arm(self, when: float) -> None:
        if self._handle:
            self._handle.cancel()
        self._armed = when
        self._handle = self._events.call_later(when - monotonic(), self._turn)

    def _turn(self) -> None:
        now = monotonic()
        self._handle, self._armed = None, -inf
        try:
            self._catch_up()
            self.ring(now, TIMERS_A_TURN)
        finally:
            self._armed = inf
            if (first := self.first) < inf:
                self._arm(first)


def staggered(periods: Mapping[str, float], now: float) -> Iterator[tuple[str, float]]:
    """The time from which each loop is to count its ticks, so that they are spread over the period. A turn's
    worth tick together, since they then share their writes. None ticks later than it would from `now`."""
    alike = defaultdict(list)
    for name, period in periods.items():
        alike[period].append(name)
    for period, names in alike.items():
        groups = ceil(len(names) / TIMERS_A_TURN)
        for place, name in enumerate(names):
            yield name, now - period * (place // TIMERS_A_TURN) / groups
