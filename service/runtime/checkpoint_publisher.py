"""Sends checkpoints to the broker, so that a loop which moves to another instance takes along what it knows.

Each checkpoint is also published, retained, and its learning state apart from it as on disk. A loop that
yields is handed over as it stands at that moment. A loop in standby keeps its owner's latest, in case it
comes back. `CheckpointReceiver` is the other end.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from service.config.settings import StateSettings
from service.loop.checkpoint import Checkpoint, restore_checkpoint, save_checkpoint
from service.loop.loop import Loop
from service.mqtt.connection import Connection
from service.mqtt.topics import Topics
from service.runtime.save_plan import Fingerprint, Save, SavePlan
from service.runtime.threads import in_thread
from service.storage import checkpoint_message
from service.storage.checkpoint_file import TAG, without_learning

log = logging.getLogger(__name__)


class CheckpointPublisher:
    def __init__(self, settings: StateSettings, connection: Connection, topics: Topics) -> None:
        self.enabled, self._connection, self._topics = bool(settings.broker), connection, topics
        self._hand_overs: asyncio.Queue[tuple[str, Checkpoint]] = asyncio.Queue()
        self._plans: defaultdict[str, SavePlan] = defaultdict(partial(SavePlan, settings.interval))
        self._learning_sent: dict[str, int] = {}
        self.followed: dict[str, bytes] = {}
        """The checkpoint topics of each loop in standby, and what came there last."""
        self.awaited: set[str] = set()
        """Loops of which the broker may yet deliver a checkpoint. Ours must not replace it."""

    def stamp(self, loop: Loop, checkpoint: Checkpoint) -> None:
        """Give both a new sequence number. Out of touch, a loop keeps its own: the broker may know more."""
        if self._connection.up and loop.name not in self.awaited:
            checkpoint["facts"]["edition"] = loop.sequence_number = max(
                loop.sequence_number + 1, time.time_ns()
            )

    def save_checkpoint(self, loop: Loop) -> Checkpoint:
        self.stamp(loop, checkpoint := save_checkpoint(loop))
        return checkpoint

    @property
    def trouble(self) -> str | None:
        if self.enabled and not self._connection.retains:
            return "The broker retains no messages, so only a running instance can hand a loop over."
        return None

    def reconcile(self, loop: Loop, held: int | None, learning: int | None) -> bool:
        """Given the sequence numbers that the broker has, whether the loop must be sent again."""
        if held == loop.sequence_number and learning == self._learning_sent.get(loop.name, learning):
            return False
        self._plans[loop.name].forget()
        return True

    def decide(self, name: str, fingerprint: Fingerprint, urgent: bool) -> Save | None:
        if self.enabled and self._connection.up and self._connection.retains and name not in self.awaited:
            return self._plans[name].decide(time.monotonic(), fingerprint, urgent)
        return None

    async def send(self, loop: Loop, checkpoint: Checkpoint, save: Save) -> None:
        name, checkpoint = loop.name, checkpoint | {TAG: save.tag}
        learning = await in_thread(checkpoint_message.pack_whole, checkpoint) if save.learning else b""
        payload = await in_thread(checkpoint_message.pack_whole, without_learning(checkpoint))
        # While it was packed, the loop may have yielded or been saved again, or the connection been lost.
        current = loop.owner is None and loop.sequence_number == checkpoint["facts"]["edition"]
        if not (current and self._connection.up and name not in self.awaited):
            return
        if save.learning:
            self._offer(self._topics.learning(name), learning)
            self._learning_sent[name] = loop.sequence_number
        self._offer(self._topics.checkpoint(name), payload)
        self._plans[name].record(time.monotonic(), save, len(payload), len(learning))

    def _offer(self, topic: str, payload: bytes) -> None:
        limit = self._connection.largest_payload(topic)
        # One that is over the broker's limit is left to the connection, which withholds it and says so.
        if len(payload) <= checkpoint_message.MAX_BYTES or len(payload) > limit:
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
                self._hand_overs.put_nowait((loop.name, self.save_checkpoint(loop)))
        except Exception:
            log.exception("%s: The loop cannot be handed over.", loop.name)

    def take_back(self, loop: Loop) -> None:
        """Just before the loop leaves standby. It has followed the requests and the commands, but not
        what its owner learned."""
        payload, learning = self.unfollow(loop.name)
        try:
            if payload and checkpoint_message.sequence_number(payload) > loop.sequence_number:
                left = Loop(loop.name, loop.settings, loop.given_model)
                checkpoint = checkpoint_message.with_learning(checkpoint_message.unpack(payload), [learning])
                if restore_checkpoint(left, checkpoint) and left.model is not None:
                    left.strategy.gap()
                    loop.use_strategy(left.strategy)
                loop.sequence_number = left.sequence_number
        except Exception as error:
            loop.event_log.add("checkpoint_damaged", f"The checkpoint from the broker is not used: {error}.")

    async def run(self) -> None:
        while True:
            await self._send_hand_over(*await self._hand_overs.get())

    async def leave(self, loops: Iterable[Loop]) -> None:
        """On stopping: the last checkpoints, for whoever has the loops next."""
        while not self._hand_overs.empty():
            await self._send_hand_over(*self._hand_overs.get_nowait())
        for loop in loops:
            if not _is_blank(loop):
                self.awaited.discard(loop.name)
            connected = self._connection.up and self._connection.retains
            if self.enabled and connected and loop.owner is None and loop.name not in self.awaited:
                await self._send_whole(
                    loop.name, self._topics.checkpoint(loop.name), self.save_checkpoint(loop), True
                )

    async def _send_hand_over(self, name: str, checkpoint: Checkpoint) -> None:
        await self._send_whole(name, self._topics.hand_over(name), checkpoint, False)

    async def _send_whole(self, name: str, topic: str, checkpoint: Checkpoint, retain: bool) -> None:
        limit = min(checkpoint_message.MAX_BYTES, self._connection.largest_payload(topic))
        try:
            self._connection.publish(
                topic, await in_thread(checkpoint_message.pack, checkpoint, limit), retain
            )
        except Exception as error:
            log.error("%s: The checkpoint cannot be sent to the broker: %s.", name, error)


def _is_blank(loop: Loop) -> bool:
    """Whether it knows no more than its settings do."""
    return "request_accepted" not in loop.event_log.totals and (
        loop.model is None or not loop.event_log.samples
    )
