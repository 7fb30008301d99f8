"""Wakes each loop at its deadline.

With an asyncio timer for each, every tick that is due would run in one turn of the event loop. In a large
fleet nothing would be read, written or saved for most of a second.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from heapq import heappop, heappush
from math import ceil, inf
from time import monotonic

from service.mqtt.inbox import Inbox

# Rung before the sockets get their turn: a millisecond or two of work.
TIMERS_A_TURN = 32
# Seconds. The slack of a timeout or a relay's switch, which so goes before any tick.
NO_SLACK = 1e-9
# Seconds. A tick's slack is its period, up to this: slower loops add too little load to need to give way.
MOST_SLACK = 1.0
# Other work gives way once a timer is overdue by this share of its slack, long before a tick is missed.
GIVE_WAY = 0.1

Timer = list[Callable[[], None]]
"""Holds what to call; empty once it is cancelled."""


class _Queue:
    """Timers of one slack. Loops that tick together share a place in the heap, which so stays small."""

    def __init__(self, slack: float) -> None:
        self._unit = slack if slack > NO_SLACK else MOST_SLACK
        self.times: list[float] = []
        self.timers: dict[float, deque[Timer]] = {}

    def lateness(self, now: float) -> float:
        return (now - self.times[0]) / self._unit if self.times else 0.0

    def drop_cancelled(self) -> None:
        kept = {when: deque(filter(None, timers)) for when, timers in self.timers.items()}
        self.timers = {when: timers for when, timers in kept.items() if timers}
        self.times = sorted(self.timers)


class Agenda:
    """Timers, of which those go first that are most overdue in proportion to their `slack`. So under
    overload fast and slow loops miss the same share of their ticks. No clock."""

    def __init__(self) -> None:
        self._queues: dict[float, _Queue] = {}
        self._count = self._cancelled = 0
        self._lateness = 0.0

    def __len__(self) -> int:
        return self._count

    @property
    def first(self) -> float:
        return min((queue.times[0] for queue in self._queues.values() if queue.times), default=inf)

    def take_lateness(self) -> float:
        """The most by which a timer has rung late since the last call, in its slacks."""
        lateness, self._lateness = self._lateness, 0.0
        return lateness

    def set(self, when: float, fire: Callable[[], None], slack: float = NO_SLACK) -> Timer:
        if (queue := self._queues.get(slack)) is None:
            queue = self._queues[slack] = _Queue(slack)
        if (together := queue.timers.get(when)) is None:
            together = queue.timers[when] = deque()
            heappush(queue.times, when)
        together.append(timer := [fire])
        self._count += 1
        return timer

    def cancel(self, timer: Timer) -> None:
        """For one that has not rung."""
        timer.clear()
        self._cancelled += 1
        if 2 * self._cancelled > self._count:
            for queue in self._queues.values():
                queue.drop_cancelled()
            self._count, self._cancelled = self._count - self._cancelled, 0

    def ring(self, now: float, most: int) -> None:
        queues = self._queues
        overdue = [((queue.times[0] - now) / slack, slack) for slack, queue in queues.items() if queue.times]
        for _, slack in sorted(overdue):
            queue = queues[slack]
            self._lateness = max(self._lateness, queue.lateness(now))
            while most and queue.times and queue.times[0] <= now:
                together = queue.timers[queue.times[0]]
                timer = together.popleft()
                if not together:
                    del queue.timers[heappop(queue.times)]
                most -= 1
                self._count -= 1
                if timer:
                    timer[0]()
                else:
                    self._cancelled -= 1


class Timers(Agenda):
    """On the monotonic clock. They take turns with the inbox, which first handles messages that a timeout
    must not miss."""

    def __init__(self, inbox: Inbox) -> None:
        super().__init__()
        self._inbox = inbox
        self._events = asyncio.get_running_loop()
        self._handle: asyncio.TimerHandle | None = None
        self._armed = inf

    def running_late(self) -> bool:
        """Whether all work that can wait should."""
        now = monotonic()
        return any(queue.lateness(now) > GIVE_WAY for queue in self._queues.values())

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
            self._inbox.catch_up()
            self.ring(now, TIMERS_A_TURN * self._inbox.turn_length)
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
