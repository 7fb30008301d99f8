"""Keeps this instance's lease on the broker, and tells each loop whether it has another owner."""

import asyncio
import time
from collections.abc import Mapping

from service.config.connections import MqttSettings
from service.loop.inputs import Ownership
from service.mqtt.connection import Connection
from service.mqtt.inbox import Inbox
from service.mqtt.leases import Lease, Leases
from service.mqtt.topics import Topics
from service.runtime.checkpoint_publisher import CheckpointPublisher
from service.runtime.runner import Runner

# A lease is repeated every keepalive and lasts for this many: longer than its owner takes to notice
# a dead link and stop sending.
LEASE_KEEPALIVES = 3


class LeaseHolder:
    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        runners: Mapping[str, Runner],
        settings: MqttSettings,
        publisher: CheckpointPublisher,
    ) -> None:
        self._connection, self._topics, self._runners = connection, topics, runners
        self._keepalive, self._publisher = settings.keepalive, publisher
        duration = LEASE_KEEPALIVES * settings.keepalive
        self._leases = Leases(topics.instance, time.time_ns(), duration, settings.client_id)

    async def listen(self) -> None:
        """Hear the standing leases."""
        self._leases.renew(time.monotonic())
        await self._connection.listen([self._topics.leases, self._topics.status])

    def greet(self) -> None:
        """Between `listen` and any subscription to samples. The broker thus passes our lease to an older
        instance before any sample that we will see."""
        self.review()
        self.publish_lease()

    @property
    def others(self) -> list[Lease]:
        return self._leases.others

    def same_client_id(self) -> str | None:
        return self._leases.same_client_id()

    def hear(self, topic: str, payload: bytes, retained: bool, inbox: Inbox) -> None:
        """Leases skip the inbox, where they could be shed."""
        if topic == self._topics.status:
            # The will of an earlier connection, or the farewell of an older run under the same name.
            if payload == b"offline" and not retained and self._connection.online:
                self._connection.publish(topic, b"online", retain=True)
        elif self._leases.hear(time.monotonic(), payload, retained):
            # A sample that came before the lease belongs to whoever had the loop then.
            inbox.drain()
            if self.review():
                self.publish_lease()

    def review(self) -> bool:
        """Whether any loop changed hands."""
        changed = False
        for name, runner in self._runners.items():
            if (owner := self._leases.owner(name)) != runner.loop.owner:
                if runner.loop.owner is None:
                    self._publisher.hand_over(runner.loop)
                elif owner is None:
                    self._publisher.take_back(runner.loop)
                runner.feed(Ownership(owner))
                changed = True
        if changed:
            self._connection.resubscribe()
        return changed

    def publish_lease(self) -> None:
        owned = [name for name, runner in self._runners.items() if runner.loop.owner is None]
        # An instance in standby leaves the topic to the owner, which may have the same name.
        if owned:
            self._connection.publish(self._topics.lease, self._leases.payload(owned), retain=True)

    def release(self) -> None:
        """Hand the loops back to an older instance at once, and leave nothing retained."""
        self._connection.publish(self._topics.lease, self._leases.payload(()))
        if any(runner.loop.owner is None for runner in self._runners.values()):
            self._connection.publish(self._topics.lease, b"", retain=True)

    async def run(self) -> None:
        while True:
            slept = time.monotonic()
            await asyncio.sleep(self._keepalive)
            now = time.monotonic()
            if not self._connection.up or now - slept > 2 * self._keepalive:
                self._leases.renew(now)
                continue
            if self._leases.expire(now):
                self.review()
            self.publish_lease()
            # Otherwise it is published only once, and a mended access list would never let it through.
            if self._connection.online and self._topics.status in self._connection.audit.findings:
                self._connection.publish(self._topics.status, b"online", retain=True)
