"""Publishes each loop's state, off the sample path and at a bounded rate."""

import asyncio
import heapq
import json
import logging
import time
from collections.abc import Callable, Mapping
from itertools import islice, takewhile
from math import inf

from service.mqtt.connection import Connection
from service.mqtt.topics import Topics
from service.runtime.runner import Runner

log = logging.getLogger(__name__)

# Seconds. A state goes out at most once a round after an event, and otherwise once an interval.
ROUND, INTERVAL = 0.1, 1.0
# 200 states a second cost a few percent of a core, however large the fleet.
STATES_A_ROUND = 20
# While the event loop works for more than this share of a round, so few go out that have no event.
BUSY, STATES_WHEN_BUSY = 0.5, 1
# While samples are late, a round lasts an interval and has so few states in all. The events never wait.
STATES_WHEN_PRESSED = 4


class StatePublisher:
    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        runners: Mapping[str, Runner],
        pressed: Callable[[], bool],
    ) -> None:
        self._connection, self._topics, self._runners = connection, topics, runners
        self._pressed = pressed
        self._published: dict[str, float] = {}
        """When each loop's state last went out, oldest first."""

    async def run(self) -> None:
        while True:
            began, used = time.monotonic(), time.thread_time()
            await asyncio.sleep(INTERVAL if self._pressed() else ROUND)
            if not self._connection.up:
                continue
            busy = time.thread_time() - used > BUSY * (time.monotonic() - began)
            most = STATES_WHEN_PRESSED if self._pressed() else STATES_A_ROUND
            for name in self._due(most, STATES_WHEN_BUSY if busy else most):
                if name in self._runners:
                    self.publish(self._runners[name])
                    # A sample should never wait behind a round of states.
                    await asyncio.sleep(0)

    def _due(self, most: int, routine: int) -> list[str]:
        """Loops with an event, then those that have changed; of each, the longest unpublished first."""
        runners, last, before = self._runners, self._published, time.monotonic() - INTERVAL
        eventful = [name for name, runner in runners.items() if runner.urgent]
        urgent = heapq.nsmallest(most, eventful, key=lambda name: last.get(name, -inf))
        old = takewhile(lambda name: last[name] <= before, last)
        changed = (name for name in old if runners[name].changed and not runners[name].urgent)
        return [*urgent, *islice(changed, max(routine - len(urgent), 0))]

    def publish(self, runner: Runner) -> None:
        runner.changed = runner.urgent = False
        self._published.pop(runner.name, None)
        self._published[runner.name] = time.monotonic()
        if runner.loop.owner is not None:
            return
        try:
            payload = json.dumps(runner.state(), allow_nan=False).encode()
        except Exception:
            log.exception("%s: The state cannot be published.", runner.name)
        else:
            self._connection.publish(self._topics.state(runner.name), payload, retain=True)

    def withdraw(self, runner: Runner) -> None:
        self._published.pop(runner.name, None)
        if runner.loop.owner is None:
            self._connection.publish(self._topics.state(runner.name), b"", retain=True)
