"""Coalesces a loop's routine requests, which may come with every sample."""

import asyncio
from collections.abc import Callable
from math import inf

# An operator's few presses of a button are each saved at once. More in a row are a stream.
PROMPT_REQUESTS = 5
# A request is on its own after this many intervals without one.
LONE_INTERVALS = 2
# A stream has ended after this many of its last gap, and no sooner than SHORTEST_PAUSE seconds.
PAUSE_GAPS, SHORTEST_PAUSE = 2.5, 0.5


class Burst:
    """Calls `save(urgent)` as a run of requests begins and ends. Periodic saves cover its middle."""

    def __init__(self, interval: float, save: Callable[[bool], None]) -> None:
        self._interval, self._save = interval, save
        self._last, self._length = -inf, 0
        self._ending: asyncio.TimerHandle | None = None

    def add_request(self) -> None:
        events = asyncio.get_running_loop()
        gap, self._last = events.time() - self._last, events.time()
        lone = gap > LONE_INTERVALS * self._interval
        self._length = 1 if lone else self._length + 1
        if self._ending:
            self._ending.cancel()
        if self._length <= PROMPT_REQUESTS:
            self._save(lone)
        else:
            self._ending = events.call_later(max(PAUSE_GAPS * gap, SHORTEST_PAUSE), self._end)

    def _end(self) -> None:
        self._length = 0
        self._save(False)
