"""The one queue of incoming messages: in order, bounded, and under overload rid of the oldest."""

import asyncio
import logging
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Container, Iterable
from math import inf
from time import monotonic

from service.mqtt.client import OnMessage
from service.mqtt.payloads import MAX_PAYLOAD_BYTES

log = logging.getLogger(__name__)

# A second or two of work, and enough to take a burst from every loop of a large fleet.
MAX_MESSAGES = 20_000
MAX_BYTES = 16 << 20
# Seconds. Messages that go on coming while one has waited this long are an overload, and not a burst.
LONGEST_WAIT = 1.0
# Handled before timers and sockets get their turn. Well under what either client reads in a turn,
# so that a backlog gathers here, where it can be shed fairly, and not in the socket.
MESSAGES_A_TURN = 32
# Once behind, turns are this many times as long: each costs a read and a write, and all is late anyway.
LONGER_TURNS = 4

_OVERSIZED = bytes(MAX_PAYLOAD_BYTES + 1)

# A payload, whether it is retained, when it came, how many it has replaced, and when the first of those came.
_Newest = tuple[bytes, bool, float, int, float]


class Inbox:
    """`dropped(topic, count)` hears of what is shed. Messages for which `precious(topic)` holds are
    shed last, since a newer one does not replace them.

    Once it is `behind`, and until it is empty, messages for which `replaceable(topic, payload)` holds have
    one place in line for each topic, which the newest takes. So each gets its turn, and none an old answer.
    While `ticks_late()`, those on `clocked` topics let their turn pass, as only a tick would answer them, and
    a tick will `collect` them.
    """

    def __init__(
        self, deliver: OnMessage, dropped: Callable[[str, int], None], precious: Callable[[str], bool]
    ) -> None:
        self._deliver, self._dropped, self._precious = deliver, dropped, precious
        self._events = asyncio.get_running_loop()
        self._queue: deque[tuple[str, bytes, bool, float]] = deque()
        self._newest: OrderedDict[str, _Newest] = OrderedDict()
        self._bytes = 0
        self._scheduled = False
        self.replaceable: Callable[[str, bytes], bool] = lambda topic, payload: False
        self.clocked: Container[str] = ()
        self.ticks_late: Callable[[], bool] = lambda: False
        self.behind = False
        self.received = self.shed = 0
        self.arrived = monotonic()
        """When the message that is being delivered came."""

    def __len__(self) -> int:
        return len(self._queue) + len(self._newest)

    @property
    def turn_length(self) -> int:
        return LONGER_TURNS if self.behind else 1

    def put(self, topic: str, payload: bytes, retained: bool) -> None:
        """A message that finds the inbox idle is delivered before this returns."""
        if len(payload) > MAX_PAYLOAD_BYTES:
            payload = _OVERSIZED
        self.received += 1
        if not self._scheduled:
            self._deliver_first(topic, payload, retained)
            return
        queue, now = self._queue, monotonic()
        self._bytes += len(topic) + len(payload)
        if self.behind:
            self._line_up(topic, payload, retained, now)
        else:
            queue.append((topic, payload, retained, now))
            if now - queue[0][3] > LONGEST_WAIT:
                self._fall_behind()
        if len(queue) > MAX_MESSAGES or self._bytes > MAX_BYTES:
            self._shed()

    def put_through(self, topic: str, payload: bytes, retained: bool) -> None:
        """For a message that must not be shed or cut short: deliver it now, after those that wait."""
        self.received += 1
        try:
            self.drain()
        except Exception:
            log.exception("A message could not be handled.")
        self._deliver_now(topic, payload, retained)

    def drain(self, most: int = MAX_MESSAGES, keep_after: float = inf) -> None:
        """Up to `most` of each line, so that neither can starve the other. A clocked topic that joined
        the line later than `keep_after` goes to its end."""
        queue, newest, deliver, left = self._queue, self._newest, self._deliver, most
        while queue and left:
            topic, payload, retained, self.arrived = queue.popleft()
            self._bytes -= len(topic) + len(payload)
            deliver(topic, payload, retained)
            left -= 1
        while newest and most:
            topic, message = newest.popitem(last=False)
            if message[4] > keep_after and topic in self.clocked:
                newest[topic] = message
            else:
                self._deliver_newest(topic, message)
            most -= 1

    def collect(self, topics: Iterable[str]) -> None:
        """Deliver the newest of these out of turn, if they wait in line."""
        for topic in topics:
            if message := self._newest.pop(topic, None):
                try:
                    self._deliver_newest(topic, message)
                except Exception:
                    # The caller's tick or timeout must still happen.
                    log.exception("A message could not be handled.")

    def _deliver_newest(self, topic: str, message: _Newest) -> None:
        payload, retained, self.arrived, replaced, _ = message
        self._bytes -= len(topic) + len(payload)
        if replaced:
            self._dropped(topic, replaced)
        self._deliver(topic, payload, retained)

    def catch_up(self) -> None:
        """Before timers ring. Once behind, each loop collects its own instead."""
        if not self.behind:
            self.drain(MESSAGES_A_TURN)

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
            keep = self.behind and self.ticks_late()
            self.drain(MESSAGES_A_TURN * self.turn_length, monotonic() - LONGEST_WAIT if keep else inf)
        finally:
            if self._queue or self._newest:
                self._events.call_soon(self._turn)
            else:
                self._scheduled = self.behind = False

    def _line_up(self, topic: str, payload: bytes, retained: bool, arrived: float) -> None:
        replaced, since = 0, arrived
        if old := self._newest.get(topic):
            self._bytes -= len(topic) + len(old[0])
            self.shed, replaced, since = self.shed + 1, old[3] + 1, old[4]
        if self.replaceable(topic, payload):
            self._newest[topic] = payload, retained, arrived, replaced, since
            return
        self._queue.append((topic, payload, retained, arrived))
        if old:
            del self._newest[topic]
            self._dropped(topic, replaced)

    def _fall_behind(self) -> None:
        self.behind, waiting = True, list(self._queue)
        self._queue.clear()
        for message in waiting:
            self._line_up(*message)

    def _shed(self) -> None:
        """Keep the newest message of each topic, so that a flood on one costs a quiet one nothing."""
        replaced = Counter({topic: each[3] for topic, each in self._newest.items() if each[3]})
        self._queue.extend((topic, *each[:3]) for topic, each in self._newest.items())
        self._newest.clear()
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
        self._fall_behind()
        for topic, count in (dropped + replaced).items():
            self._dropped(topic, count)
