"""The subscriptions that the broker holds for one connection, and what each is for."""

import asyncio
from collections import Counter
from collections.abc import Collection, Sequence

from service.mqtt.client import Client
from service.mqtt.topics import Topics

# AWS IoT takes no more filters in one SUBSCRIBE.
TOPICS_A_PACKET = 8
# Sent without waiting for an answer. What they replay is far under the 1,000 messages that Mosquitto queues.
PACKETS_AT_ONCE = 12


class Subscriptions:
    """`wanted` is the caller's own set of the filters that the loops need, and may change."""

    def __init__(self, client: Client, topics: Topics, wanted: set[str]) -> None:
        self._client, self._topics, self._wanted = client, topics, wanted
        self._held: set[str] = set()
        self._refused: set[str] = set()
        self.listening: Counter[str] = Counter()
        """Needed beside `wanted`, by so many callers."""
        self.for_echoes: set[str] = set()
        """Held only to hear our own messages."""
        self.asking: set[str] = set()
        """Those of them that the broker has yet to answer."""

    @property
    def refused(self) -> set[str]:
        """Of those that are needed."""
        return set(filter(self._is_needed, self._refused))

    async def add(self, filters: Sequence[str]) -> None:
        """Also of those that are held already, so that what is retained there is replayed."""
        self.for_echoes.difference_update(filters)
        await self._add_all(filters)

    async def add_for_echoes(self, topics: Collection[str]) -> set[str]:
        """Returns those that were new."""
        if all(map(self._is_heard, topics)):
            return set()
        # A hang-up before this answer has another cause.
        await self.probe()
        self.asking = {topic for topic in topics if not self._is_heard(topic)}
        self.for_echoes |= self.asking
        await self._add_all(sorted(self.asking))
        answered, self.asking = self.asking, set()
        return answered

    def unneeded(self) -> set[str]:
        return self._held - self._wanted - self.listening.keys()

    async def drop(self, topic: str) -> None:
        """Unless it is needed by now. One at a time, since the embedded broker answers each topic apart."""
        if self._is_needed(topic):
            return
        self._held.discard(topic)
        if topic in self._refused:
            self._refused.discard(topic)
        else:
            await self._client.unsubscribe([topic])
        self.for_echoes.discard(topic)

    async def probe(self) -> None:
        """Returns once the broker has read everything that was sent before."""
        await self._client.subscribe([self._topics.probe])

    def _is_needed(self, topic: str) -> bool:
        return topic in self._wanted or topic in self.listening

    def _is_heard(self, topic: str) -> bool:
        # Leases and requests come through wildcards, and a second subscription could deliver them twice.
        return topic in self._held or topic == self._topics.lease or self._topics.request(topic) is not None

    async def _add_all(self, filters: Sequence[str]) -> None:
        self._held.update(filters)
        packets = [filters[at : at + TOPICS_A_PACKET] for at in range(0, len(filters), TOPICS_A_PACKET)]
        for at in range(0, len(packets), PACKETS_AT_ONCE):
            await asyncio.gather(*map(self._add, packets[at : at + PACKETS_AT_ONCE]))

    async def _add(self, filters: Sequence[str]) -> None:
        # A bridge replays retained requests as live messages, on which a broker would clear the flag.
        refused = await self._client.subscribe(filters, as_published=[self._topics.requests])
        self._refused.difference_update(filters)
        self._refused.update(refused)
