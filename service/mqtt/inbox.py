"""The one queue of incoming messages: in order, bounded, and under overload rid of the oldest."""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Callable
from time import monotonic

from service.mqtt.client import OnMessage
from service.mqtt.payloads import MAX_PAYLOAD_BYTES

log = logging.getLogger(__name__)

# A second or two of work, and enough to take a burst from every loop of a large fleet.
MAX_MESSAGES = 20_000
MAX_BYTES = 16 << 20
# Handled before timers and sockets get their turn. Well under the 128 that mqttium reads in a turn,
# so that a backlog gathers here, where it can be shed fairly, and not in the socket.
MESSAGES_A_TURN = 32

_OVERSIZED = bytes(MAX_PAYLOAD_BYTES + 1)


class Inbox:
    """`dropped(topic, count)` hears of what is shed. Messages for which `precious(topic)` holds are
    shed last, since a newer one does not replace them."""

    def __init__(
        self, deliver: OnMessage, dropped: Callable[[str, int], None], precious: Callable[[str], bool]
    ) -> None:
        self._deliver, self._dropped, self._precious = deliver, dropped, precious
        self._events = asyncio.get_running_loop()
        self._queue: deque[tuple[str, bytes, bool, float]] = deque()
        self._bytes = 0
        self._scheduled = False
        self.received = self.shed = 0
        self.arrived = monotonic()
        """When the message that is being delivered came."""

    def __len__(self) -> int:
        return len(self._queue)

    def put(self, topic: str, payload: bytes, retained: bool) -> None:
        """A message that finds the inbox idle is delivered before this returns."""
        if len(payload) > MAX_PAYLOAD_BYTES:
            payload = _OVERSIZED
        self.received += 1
        if not self._scheduled:
            self._deliver_first(topic, payload, retained)
            return
        self._queue.append((topic, payload, retained, monotonic()))
        self._bytes += len(topic) + len(payload)
        if len(self._queue) > MAX_MESSAGES or self._bytes > MAX_BYTES:
            self._shed()

    def put_through(self, topic: str, payload: bytes, retained: bool) -> None:
        """For a message that must not be shed or cut short: deliver it now, after those that wait."""
        self.received += 1
        try:
            self.drain()
        except Exception:
            log.exception("A message could not be handled.")
        self._deliver_now(topic, payload, retained)

    def drain(self, most: int = MAX_MESSAGES) -> None:
        queue = self._queue
        while queue and most:
            topic, payload, retained, self.arrived = queue.popleft()
            self._bytes -= len(topic) + len(payload)
            self._deliver(topic, payload, retained)
            most -= 1

    def _deliver_first(self, topic: str, payload: bytes, retained: bool) -> None:
        """Saves a lone message a turn of the event loop. Those read with it wait for the next."""
        self._scheduled = True
        self._deliver_now(topic, payload, retained)
        self._events.call_soon(self._turn)

    def _deliver_now(self, topic: str, payload: bytes, retained: bool) -> None:
        self.arrived = monotonic()
        try:
            self._deliver(topic, payload, retained)
        except Exception:
            # The caller is the MQTT library, which would drop the connection of every loop.
            log.exception("A message could not be handled.")

    def _turn(self) -> None:
        try:
            self.drain(MESSAGES_A_TURN)
        finally:
            self._scheduled = bool(self._queue)
            if self._scheduled:
                self._events.call_soon(self._turn)

    def _shed(self) -> None:
        """Keep the newest message of each topic, so that a flood on one costs a quiet one nothing."""
        newest = {message[0]: place for place, message in enumerate(self._queue)}
        precious = set(filter(self._precious, newest))
        kept: list[tuple[str, bytes, bool, float]] = []
        dropped: Counter[str] = Counter()
        self._bytes = 0
        for place, message in zip(range(len(self._queue) - 1, -1, -1), reversed(self._queue), strict=True):
            topic, payload, _, _ = message
            # Down to half at most, so that shedding is rare however the flood is made.
            room = len(kept) < MAX_MESSAGES // 2 and self._bytes < MAX_BYTES // 2
            spare = len(kept) < MAX_MESSAGES // 20 and topic in precious
            if room and (newest[topic] == place or spare):
                kept.append(message)
                self._bytes += len(topic) + len(payload)
            else:
                dropped[topic] += 1
        self._queue.clear()
        self._queue.extend(reversed(kept))
        self.shed += dropped.total()
        for topic, count in dropped.items():
            self._dropped(topic, count)
