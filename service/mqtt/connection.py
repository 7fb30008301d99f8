"""A connection that comes back by itself, and knows when it cannot be trusted."""

import asyncio
import logging
import random
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Protocol

from service.config.connections import MqttSettings
from service.errors import InputError
from service.mqtt.audit import Audit
from service.mqtt.client import Client, LinkError, Login
from service.mqtt.login import client_class, log_in, make_login
from service.mqtt.packet_limit import OVERHEAD, PacketLimit
from service.mqtt.subscriptions import Subscriptions
from service.mqtt.topics import Topics

log = logging.getLogger(__name__)

# Seconds between attempts: doubling from the first to the last.
FIRST_RETRY, LAST_RETRY = 0.1, 5.0
# The broker is probed this many times in a keepalive. One interval with neither an answer nor a
# message makes the link doubtful; a whole keepalive with no answer ends it.
PROBES_A_KEEPALIVE = 5
# Keepalives between checks of a topic, since an access list can change under a live connection.
CHECK_KEEPALIVES = 2
# Keepalives for which the client id is left to a newer instance. Each return evicts that one for a moment.
DISPLACED_KEEPALIVES = 12
# The most that a character of a topic takes.
UTF8_BYTES = 4


class _SilenceError(LinkError):
    """We gave up on the broker, which did not hang up."""


class Listener(Protocol):
    def receive(self, topic: str, payload: bytes, retained: bool) -> None: ...

    async def greet(self) -> None:
        """Just connected: do what must come before any subscription to samples."""

    def went_online(self) -> None: ...

    def link(self, up: bool) -> None: ...

    def subscriptions(self) -> Collection[str]: ...

    def publications(self) -> Mapping[str, float]:
        """The topics to check, most important first, with the seconds in which a message can be expected."""

    def same_client_id(self) -> str | None:
        """A newer instance that is known to have our client id."""


class Connection:
    def __init__(self, settings: MqttSettings, topics: Topics, listener: Listener) -> None:
        self._settings, self._topics, self._listener = settings, topics, listener
        self._client_class = client_class(settings)
        self._client: Client | None = None
        self._subscriptions: Subscriptions | None = None
        self._subscribed: set[str] = set()
        self._stale = asyncio.Event()  # there may be work for `_keep_subscribed`
        self._outdated = True  # the listener's topics may have changed
        self._following = False  # and they are being subscribed to
        self._heard = self._doubtful = self._echoes_barred = False
        self._retry = FIRST_RETRY
        self._complaint = ""
        self._answers_left = 0
        self._suspects: set[str] = set()  # subscriptions for echoes that were followed by a hang-up
        self._sizes = PacketLimit()
        self._withheld: set[str] = set()
        self.news = asyncio.Event()
        """Set when `audit.findings`, `refused`, `retains` or `displaced_by` may have changed."""
        self.audit = Audit(CHECK_KEEPALIVES * settings.keepalive, self.news.set)
        self.up = False
        """Whether commands may be sent."""
        self.online = False
        """Whether every subscription was acknowledged and the status published."""
        self.retains = True
        """Whether the broker keeps retained messages."""
        self.connects = self.unanswered = 0
        self.refused: set[str] = set()
        """Subscriptions that the listener needs."""
        self.displaced_by: str | None = None

    def publish(self, topic: str, payload: bytes, retain: bool = False, expiry: int | None = None) -> None:
        """Dropped when there is no connection. Nothing is ever kept for later."""
        if self._client is None:
            return
        if retain and not self.retains:
            retain = False
        maybe_large = len(payload) + UTF8_BYTES * len(topic) + OVERHEAD > self._sizes.proven
        if maybe_large and not self._admit(topic, payload):
            return
        if topic in self.audit.armed:
            self._publish_checked(self._client, topic, payload, retain, expiry)
        else:
            self._client.publish(topic, payload, retain, expiry)

    @property
    def subscribed(self) -> bool:
        """Whether the broker has answered for every topic that the listener needs by now."""
        return self.online and not (self._outdated or self._following)

    def largest_payload(self, topic: str) -> int:
        return self._sizes.limit(time.monotonic()) - len(topic.encode()) - OVERHEAD

    def resubscribe(self, again: Collection[str] = ()) -> None:
        """Follow a change in the listener's topics. Those in `again` replay what is retained."""
        self._subscribed.difference_update(again)
        self._outdated = True
        self._stale.set()

    async def listen(self, topics: list[str]) -> None:
        """Subscribe for the life of this connection. When this returns, Mosquitto has sent what is retained
        there; other brokers may be later."""
        if self._subscriptions is None:
            raise LinkError("disconnected")
        subscriptions = self._subscriptions
        subscriptions.listening.update(topics)
        await subscriptions.add(topics)
        await subscriptions.probe()

    def stop_listening(self, topics: Collection[str]) -> None:
        """Undo `listen`."""
        if self._subscriptions:
            self._subscriptions.listening -= Counter(topics)
            self.resubscribe()

    async def run(self) -> None:
        """Until cancelled. A live connection is then left open, for last words and `close`."""
        while True:
            error = await self._session()
            was_online, reason = self.online, str(error).rstrip(".")
            client, self._client, self.online, self._doubtful = self._client, None, False, False
            asking, self._subscriptions = self._subscriptions and self._subscriptions.asking, None
            self._set_link(False)
            if client is not None:
                await client.close(gracefully=False)
                if not isinstance(error, _SilenceError):
                    reason += self._learn_from_hang_up(asking or set())
            if was_online or reason != self._complaint:
                what = "Lost the connection" if was_online else "Cannot connect"
                log.warning("%s to %s: %s. Retrying.", what, self._settings.url, reason)
            self._complaint = reason
            if client is not None and self.displaced_by:
                await asyncio.sleep(DISPLACED_KEEPALIVES * self._settings.keepalive)
            # Jitter keeps a fleet from returning in step.
            await asyncio.sleep(min(self._retry * random.uniform(1, 1.25), LAST_RETRY))
            self._retry = min(2 * self._retry, LAST_RETRY)

    async def close(self) -> None:
        if self._client is None:
            return
        client, delivered = self._client, False
        self.publish(self._topics.status, b"offline", retain=True)
        self._client, self._subscriptions, self.up, self.online = None, None, False, False
        with suppress(LinkError, TimeoutError):
            async with asyncio.timeout(self._settings.keepalive):
                # Its acknowledgement shows that the broker has read everything before it.
                await client.subscribe([self._topics.probe])
                await client.close(gracefully=True)
                delivered = True
        if not delivered:
            await client.close(gracefully=False)

    def _admit(self, topic: str, payload: bytes) -> bool:
        now = time.monotonic()
        if not self._sizes.admit(now, len(payload) + len(topic.encode()) + OVERHEAD):
            limit = self._sizes.limit(now)
            if topic not in self._withheld:
                self._withheld.add(topic)
                log.error("A message on %r is not sent: the broker takes packets of %d bytes.", topic, limit)
            self.audit.withheld(topic, limit)
            return False
        if self._sizes.on_trial:
            self._stale.set()
        return True

    def _publish_checked(
        self, client: Client, topic: str, payload: bytes, retain: bool, expiry: int | None
    ) -> None:
        if not (client.features.answers and self.audit.needs_answer(topic)):
            client.publish(topic, payload, retain, expiry)
        elif self._answers_left:
            self._answers_left -= 1
            client.publish_answered(topic, payload, retain, expiry, partial(self._answered, topic))
        else:
            # The check can wait for the next message; this message cannot wait for the check.
            client.publish(topic, payload, retain, expiry)
            return
        self.audit.sent(topic, payload)

    def _answered(self, topic: str, code: int) -> None:
        self._answers_left += 1
        self.audit.answered(topic, code)

    def _learn_from_hang_up(self, asking: set[str]) -> str:
        """A broker has no other way to refuse on MQTT 3.1.1. Returns the likely cause, as sentences."""
        self._set_displaced(self._listener.same_client_id())
        size = self._sizes.on_trial
        if self.displaced_by:
            return f". A newer instance, {self.displaced_by}, has the same mqtt.client_id"
        if asking:
            # Control matters more than a check.
            self._echoes_barred = bool(asking & self._suspects)
            self._suspects |= asking
            return ". Its access list may deny reading a topic that this service publishes on"
        if self._sizes.hung_up(time.monotonic()):
            limit = self._sizes.limit(time.monotonic())
            return f". It hangs up on a packet of {size} bytes, so none over {limit} will be sent"
        hints = ""
        if unproven := self.audit.unproven():
            hints += f". Its access list may deny writing {unproven!r}"
        if self._settings.client_id:
            hints += ". Another client may have the same mqtt.client_id"
        return hints

    def _set_displaced(self, instance: str | None) -> None:
        if instance != self.displaced_by:
            self.displaced_by = instance
            self.news.set()

    async def _session(self) -> Exception:
        """One connection, from the attempt to the reason why it ended."""
        ended: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()

        def make_client(login: Login) -> Client:
            def on_lost(reason: str) -> None:
                if self._client is client and not ended.done():
                    ended.set_result(LinkError(reason))

            client = self._client_class(login, self._receive, on_lost)
            return client

        serving = asyncio.create_task(self._serve(make_client))
        try:
            await asyncio.wait((serving, ended), return_when=asyncio.FIRST_COMPLETED)
            return serving.result() if serving.done() else ended.result()
        finally:
            serving.cancel()
            await asyncio.wait((serving,))

    async def _serve(self, make_client: Callable[[Login], Client]) -> Exception:
        try:
            login = make_login(self._settings, will=(self._topics.status, b"offline"))
            subscriptions = self._adopt(*await log_in(make_client, login))
            self.audit.follow(self._listener.publications())
            await self._begin_checks(subscriptions)
            await self._listener.greet()
            self._set_link(True)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._watch(subscriptions))
                tasks.create_task(self._keep_subscribed(subscriptions))
        except* (LinkError, InputError) as errors:
            error = errors.exceptions[0]
        return error

    def _adopt(self, client: Client, retains: bool) -> Subscriptions:
        if self.retains and not retains:
            log.warning("The broker retains no messages, so states are seen only as they are published.")
        self.news.set()
        self._client, self.retains, self._answers_left = client, retains, client.features.answers
        self._subscribed, self._outdated = set(), True
        self._sizes.connected(client.features.packet_bytes)
        self.audit.reset()
        self._subscriptions = Subscriptions(client, self._topics, self._subscribed)
        return self._subscriptions

    async def _keep_subscribed(self, subscriptions: Subscriptions) -> None:
        while True:
            self._stale.clear()
            await self._prove_size(subscriptions)
            if self._outdated:
                self._outdated, self._following = False, True
                await self._follow_listener(subscriptions)
                self._following = False
            if not self.online:
                self.online = True
                self.connects += 1
                self._listener.went_online()
                self.publish(self._topics.status, b"online", retain=True)
                log.info("Online at %s as %s.", self._settings.url, self._topics.instance)
            await self._begin_checks(subscriptions)
            await self._drop_unneeded(subscriptions)
            await self._stale.wait()

    async def _prove_size(self, subscriptions: Subscriptions) -> None:
        """At once, so that a hang-up for another reason seldom falls on a large packet."""
        if size := self._sizes.on_trial:
            await subscriptions.probe()
            self._sizes.passed(size)

    async def _follow_listener(self, subscriptions: Subscriptions) -> None:
        wanted = self._listener.subscriptions()
        self.audit.follow(self._listener.publications())
        new = [topic for topic in wanted if topic not in self._subscribed]
        self._subscribed.clear()
        self._subscribed.update(wanted)
        await subscriptions.add(new)
        for topic in sorted(subscriptions.refused - self.refused):
            log.error("The broker refuses a subscription to %r; check its access list.", topic)
        if subscriptions.refused != self.refused:
            self.refused = subscriptions.refused
            self.news.set()

    async def _begin_checks(self, subscriptions: Subscriptions) -> None:
        self.audit.begin(time.monotonic())
        begun = list(self.audit.checks)
        if not self._echoes_barred:
            self._suspects -= await subscriptions.add_for_echoes(begun)
        self.audit.arm(begun)

    async def _drop_unneeded(self, subscriptions: Subscriptions) -> None:
        for topic in subscriptions.unneeded() - self.audit.checks.keys():
            # What is more urgent has set `_stale`, so the rest are not forgotten.
            if not (self._outdated or self._sizes.on_trial):
                await subscriptions.drop(topic)

    async def _watch(self, subscriptions: Subscriptions) -> None:
        """Counts intervals, not seconds, so that a stall of our own is not blamed on the broker."""
        interval = self._settings.keepalive / PROBES_A_KEEPALIVE
        while True:
            await asyncio.sleep(interval)
            probe = asyncio.create_task(subscriptions.probe())
            try:
                await self._await_answer(probe, interval)
            finally:
                probe.cancel()
            self._trust()
            self.audit.probed()
            self._stale.set()
            # Only a connection that lasted resets the wait: one dropped at once is a failed attempt.
            self._retry = FIRST_RETRY
            if self.displaced_by:
                self._set_displaced(self._listener.same_client_id())

    async def _await_answer(self, probe: "asyncio.Task[None]", interval: float) -> None:
        for _ in range(PROBES_A_KEEPALIVE):
            self._heard = False
            # In halves: after a stall, the second lets what is waiting in the socket be read.
            for _ in range(2):
                await asyncio.wait((probe,), timeout=interval / 2)
            if probe.done():
                return probe.result()
            if not self._heard and not self._doubtful:
                log.warning("The broker is not answering; commands are held back.")
                self._doubtful = True
                self._set_link(False)
        self.unanswered += 1
        behind = "messages come faster than they can be read, so the backlog is dropped"
        raise _SilenceError(behind if self._heard else "the broker does not answer")

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._heard = True
        if self._doubtful:
            self._trust()
        if topic in self.audit.checks and not retained:
            self.audit.heard(topic, payload)
        if not (self._subscriptions and topic in self._subscriptions.for_echoes):
            self._listener.receive(topic, payload, retained)

    def _trust(self) -> None:
        if self._doubtful:
            self._doubtful = False
            self._set_link(True)

    def _set_link(self, up: bool) -> None:
        if up != self.up:
            self.up = up
            self._listener.link(up)
