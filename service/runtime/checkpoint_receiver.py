"""Takes in the checkpoints that other instances left on the broker, or hand over, before a loop is driven."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import partial

from service.loop.checkpoint import restore_checkpoint
from service.loop.loop import Loop
from service.mqtt.connection import Connection
from service.mqtt.leases import Lease
from service.mqtt.topics import Topics
from service.runtime.threads import in_thread
from service.storage import checkpoint_message
from service.storage.checkpoint_file import lacks_learning

log = logging.getLogger(__name__)

# Seconds without a hand-over after which the rest are not coming. The loops have no writer meanwhile.
HAND_OVER_TIMEOUT = 2.0
# Seconds for which a loop that is new to this instance is not driven while its checkpoint may be on the way.
# One that comes later replaces the running loop, which by then has moved the actuator.
GRACE = 1.0
# Retained messages asked for at once. Mosquitto drops what is beyond 1,000 queued messages.
BATCH = 50
# Requests kept while loops change hands: far more than operators make in those seconds.
MAX_REQUESTS = 1000


class CheckpointReceiver:
    """One fetch. Its subscriptions end with `close`."""

    def __init__(self, connection: Connection, topics: Topics, names: Iterable[str]) -> None:
        self._connection, self._topics = connection, topics
        self._checkpoints = {topics.checkpoint(name): name for name in names}
        self._hand_overs = {topics.hand_over(name): name for name in self._checkpoints.values()}
        self._learning_topics = {topics.learning(name): name for name in self._checkpoints.values()}
        self._listening: list[str] = []
        self._saved: dict[str, bytes] = {}
        self._learning: dict[str, bytes] = {}
        self._partial: dict[str, bool] = {}
        """Whether each of `_saved` names a learning state."""
        self._handed: dict[str, bytes] = {}
        self._offline: set[str] = set()
        self._progress = asyncio.Event()
        self._holding = self._leased = False
        self._late: set[str] = set()
        self._requests: deque[tuple[str, bytes]] = deque(maxlen=MAX_REQUESTS)
        """Those that came after our lease, which the last owner's checkpoint cannot hold."""

    def close(self) -> None:
        self._connection.stop_listening(self._listening)
        self._listening = []

    async def fetch(self, patient: bool) -> None:
        topics = [*self._learning_topics, *self._checkpoints]
        for start in range(0, len(topics), BATCH):
            await self._listen(topics[start : start + BATCH])
        # No broker says that it has sent all that it retains.
        if patient and self._connection.retains:
            await self.await_whole(self._checkpoints.values())

    async def prepare_to_lease(self) -> None:
        self._holding = True
        await self._listen([self._topics.hand_over("+"), self._topics.statuses, self._topics.requests])

    async def await_hand_overs(self, names: Collection[str], leases: Iterable[Lease]) -> None:
        """For those of `names` that a live instance had. A killed one leaves its lease, but also its will."""
        live = [each for each in leases if self._topics.status_of(each.instance) not in self._offline]
        awaited = {name for lease in live for name in lease.loops if name in names}
        count = -1
        while count < len(self._handed) and not awaited <= self._handed.keys():
            count = len(self._handed)
            await self._await(partial(self._has_more_hand_overs, count), HAND_OVER_TIMEOUT)
        if missing := awaited - self._handed.keys():
            log.warning(
                "%d loops were not handed over, and resume from their last checkpoints.", len(missing)
            )

    def release_requests(self) -> list[tuple[str, bytes]]:
        """Those that were held back. Later ones are only noted."""
        self._holding = False
        return list(self._requests)

    def expect_late(self, names: Iterable[str]) -> set[str]:
        """Those of `names` for which nothing has come, and for which `late_arrivals` is to wait."""
        self._late = {name for name in names if name not in self._saved and name not in self._handed}
        return set(self._late)

    async def late_arrivals(self) -> list[str]:
        def come() -> list[str]:
            return [name for name in self._late if name in self._saved or name in self._handed]

        await self._await(lambda: bool(come()), None)
        return come()

    async def await_whole(self, names: Collection[str]) -> None:
        await self._await(lambda: all(name in self._handed or self._has_come(name) for name in names), GRACE)

    def settle(self, names: Collection[str]) -> None:
        self._late.difference_update(names)

    def requests_for(self, names: Collection[str]) -> list[tuple[str, bytes]]:
        return [each for each in self._requests if (self._topics.request(each[0]) or ("",))[0] in names]

    def hear(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Whether the message is of no use to anyone else."""
        if name := self._checkpoints.get(topic):
            self._saved[name] = payload
            self._partial.pop(name, None)
        elif name := self._learning_topics.get(topic):
            self._learning[name] = payload
        elif name := self._hand_overs.get(topic):
            if not retained and name not in self._handed:
                self._handed[name] = payload
        elif (self._holding or self._late) and self._topics.request(topic):
            if not retained:
                self._requests.append((topic, payload))
            return self._holding
        else:
            self._overhear(topic, payload, retained)
            return False
        self._progress.set()
        return True

    def sequence_numbers(self, name: str) -> tuple[int | None, int | None]:
        """Of the loop's checkpoint and learning state on the broker."""
        return _sequence_number(self._saved.get(name, b"")), _sequence_number(self._learning.get(name, b""))

    async def successors(self, loops: list[Loop]) -> dict[str, Loop]:
        """Those of `loops` that another instance left in a newer state, built anew in that state."""
        found = await in_thread(lambda: [self._successor(loop) for loop in loops])
        for loop, (moved, trouble) in zip(loops, found, strict=True):
            for reason in trouble:
                (moved or loop).event_log.add("checkpoint_damaged", reason)
            if moved:
                moved.event_log.add(
                    "checkpoint_received", "The loop resumes from a checkpoint on the broker."
                )
        return {moved.name: moved for moved, _ in found if moved}

    def _successor(self, loop: Loop) -> tuple[Loop | None, list[str]]:
        trouble: list[str] = []
        # A hand-over is the latest word, whatever its sender's clock says.
        for payload, after in (
            (self._handed.get(loop.name), -1),
            (self._saved.get(loop.name), loop.sequence_number),
        ):
            try:
                if payload and checkpoint_message.sequence_number(payload) > after:
                    moved = Loop(loop.name, loop.settings, loop.given_model)
                    learning = [self._learning.get(loop.name, b"")]
                    fits = restore_checkpoint(
                        moved, checkpoint_message.with_learning(checkpoint_message.unpack(payload), learning)
                    )
                    return (moved if fits or loop.model is None else None), trouble
            except Exception as error:
                trouble.append(f"The checkpoint from the broker is not used: {error}.")
        return None, trouble

    def _has_more_hand_overs(self, count: int) -> bool:
        return len(self._handed) > count

    def _has_come(self, name: str) -> bool:
        """Whether the loop's checkpoint is here, with any learning state that it names."""
        if name not in self._saved or name in self._learning:
            return name in self._saved
        if name not in self._partial:
            self._partial[name] = False
            # What is wrong with it is told when it is used.
            with suppress(ValueError, LookupError, TypeError):
                self._partial[name] = lacks_learning(checkpoint_message.unpack(self._saved[name]))
        return not self._partial[name]

    async def _await(self, condition: Callable[[], bool], seconds: float | None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._progress.clear()
                    await self._progress.wait()

    async def _listen(self, topics: list[str]) -> None:
        self._listening += topics
        await self._connection.listen(topics)

    def _overhear(self, topic: str, payload: bytes, retained: bool) -> None:
        if payload == b"offline" and topic.startswith(self._topics.instances):
            self._offline.add(topic)
        elif topic == self._topics.lease and self._holding and not (retained or self._leased):
            # Our own lease, come back: the last owner has obeyed what came before it.
            self._leased = True
            self._requests.clear()


def _sequence_number(payload: bytes) -> int | None:
    with suppress(ValueError):
        return checkpoint_message.sequence_number(payload)
    return None
