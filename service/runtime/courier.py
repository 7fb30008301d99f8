"""Sends checkpoints to the broker, so that a loop which moves to another instance takes along what it knows.

Each checkpoint is also published, retained, and its learning state apart from it as on disk. A loop that
yields is handed over as it stands at that moment. A loop in standby keeps its owner's latest, in case it
comes back. `Reception` is the other end.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from service.config.settings import StateSettings
from service.loop.loop import Loop
from service.loop.memory import Memory, recall, remember
from service.mqtt.connection import Connection
from service.mqtt.topics import Topics
from service.runtime.save_plan import Mark, Save, SavePlan
from service.runtime.threads import in_thread
from service.storage import parcel
from service.storage.checkpoint import TAG, without_learning

log = logging.getLogger(__name__)


class Courier:
    def __init__(self, settings: StateSettings, connection: Connection, topics: Topics) -> None:
        self.enabled, self._connection, self._topics = bool(settings.broker), connection, topics
        self._parting: asyncio.Queue[tuple[str, Memory]] = asyncio.Queue()
        self._plans: defaultdict[str, SavePlan] = defaultdict(partial(SavePlan, settings.interval))
        self._learning_sent: dict[str, int] = {}
        self.followed: dict[str, bytes] = {}
        """The checkpoint topics of each loop in standby, and what came there last."""
        self.awaited: set[str] = set()
        """Loops of which the broker may yet deliver a checkpoint. Ours must not replace it."""

    def stamp(self, loop: Loop, memory: Memory) -> None:
        """Give both a new edition. Out of touch, a loop keeps its own: the broker may know more."""
        if self._connection.up and loop.name not in self.awaited:
            memory["facts"]["edition"] = loop.edition = max(loop.edition + 1, time.time_ns())

    def remember(self, loop: Loop) -> Memory:
        self.stamp(loop, memory := remember(loop))
        return memory

    @property
    def trouble(self) -> str | None:
        if self.enabled and not self._connection.retains:
            return "The broker retains no messages, so only a running instance can hand a loop over."
        return None

    def reconcile(self, loop: Loop, checkpoint: int | None, learning: int | None) -> bool:
        """Given the editions that the broker has, whether the loop must be sent again."""
        if checkpoint == loop.edition and learning == self._learning_sent.get(loop.name, learning):
            return False
        self._plans[loop.name].forget()
        return True

    def decide(self, name: str, mark: Mark, urgent: bool) -> Save | None:
        if self.enabled and self._connection.up and self._connection.retains and name not in self.awaited:
            return self._plans[name].decide(time.monotonic(), mark, urgent)
        return None

    async def send(self, loop: Loop, memory: Memory, save: Save) -> None:
        name, memory = loop.name, memory | {TAG: save.tag}
        learning = await in_thread(parcel.pack_whole, memory) if save.learning else b""
        payload = await in_thread(parcel.pack_whole, without_learning(memory))
        # While it was packed, the loop may have yielded or been saved again, or the connection been lost.
        current = loop.rival is None and loop.edition == memory["facts"]["edition"]
        if not (current and self._connection.up and name not in self.awaited):
            return
        if save.learning:
            self._offer(self._topics.learning(name), learning)
            self._learning_sent[name] = loop.edition
        self._offer(self._topics.checkpoint(name), payload)
        self._plans[name].record(time.monotonic(), save, len(payload), len(learning))

    def _offer(self, topic: str, payload: bytes) -> None:
        limit = self._connection.largest_payload(topic)
        # One that is over the broker's limit is left to the connection, which withholds it and says so.
        if len(payload) <= parcel.MAX_BYTES or len(payload) > limit:
            self._connection.publish(topic, payload, retain=True)

    def unfollow(self, name: str) -> tuple[bytes, bytes]:
        """The checkpoint and the learning state that came last."""
        pop = self.followed.pop
        return pop(self._topics.checkpoint(name), b""), pop(self._topics.learning(name), b"")

    def hand_over(self, loop: Loop) -> None:
        """Just before the loop yields, while it still knows its command."""
        if not self.enabled:
            return
        for topic in (self._topics.checkpoint(loop.name), self._topics.learning(loop.name)):
            self.followed.setdefault(topic, b"")
        try:
            if self._connection.up:
                self._parting.put_nowait((loop.name, self.remember(loop)))
        except Exception:
            log.exception("%s: The loop cannot be handed over.", loop.name)

    def take_back(self, loop: Loop) -> None:
        """Just before the loop leaves standby. It has followed the requests and the commands, but not
        what its owner learned."""
        payload, learning = self.unfollow(loop.name)
        try:
            if payload and parcel.edition(payload) > loop.edition:
                left = Loop(loop.name, loop.settings, loop.given_model)
                memory = parcel.with_learning(parcel.unpack(payload), [learning])
                if recall(left, memory) and left.model is not None:
                    left.tuner.gap()
                    loop.use_tuner(left.tuner)
                loop.edition = left.edition
        except Exception as error:
            loop.journal.tell("checkpoint_damaged", f"The checkpoint from the broker is not used: {error}.")

    async def run(self) -> None:
        while True:
            await self._send_parting(*await self._parting.get())

    async def leave(self, loops: Iterable[Loop]) -> None:
        """On stopping: the last checkpoints, for whoever has the loops next."""
        while not self._parting.empty():
            await self._send_parting(*self._parting.get_nowait())
        for loop in loops:
            if not _is_blank(loop):
                self.awaited.discard(loop.name)
            connected = self._connection.up and self._connection.retains
            if self.enabled and connected and loop.rival is None and loop.name not in self.awaited:
                await self._send_whole(
                    loop.name, self._topics.checkpoint(loop.name), self.remember(loop), True
                )

    async def _send_parting(self, name: str, memory: Memory) -> None:
        await self._send_whole(name, self._topics.hand_over(name), memory, False)

    async def _send_whole(self, name: str, topic: str, memory: Memory, retain: bool) -> None:
        limit = min(parcel.MAX_BYTES, self._connection.largest_payload(topic))
        try:
            self._connection.publish(topic, await in_thread(parcel.pack, memory, limit), retain)
        except Exception as error:
            log.error("%s: The checkpoint cannot be sent to the broker: %s.", name, error)


def _is_blank(loop: Loop) -> bool:
    """Whether it knows no more than its settings do."""
    return "request_accepted" not in loop.journal.totals and (loop.model is None or not loop.journal.samples)
