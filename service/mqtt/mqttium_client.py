"""The client for large fleets, from the extra `fast`.

mqttium keeps the session. Messages at QoS 0 are taken out of its stream before it reads them, and are given
to its writer a batch at a time. That uses its inner parts, so its version is held to one minor release.
"""

import asyncio
import logging
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from ssl import SSLContext

from mqttium import MQTTProtocolVersion, QoS
from mqttium.api import AsyncClient, Message, Properties, PublishMessage, PublishReceipt, SubscribeOptions
from mqttium.errors import ConnectError, ConnectRefusedError, MQTTError, PublishRejectedError, SubscribeError
from mqttium.transport.tcp import HAPPY_EYEBALLS_DELAY, TcpTransport

from service.mqtt.client import (
    FIRST_FAILURE_CODE,
    LARGEST_PACKET_BYTES,
    MAX_PACKET_BYTES,
    MAX_UNSENT,
    Features,
    Login,
    OnAnswer,
    OnMessage,
    discard_unsent_on_close,
    hung_up_on_login,
    library_call,
    refused_login,
)
from service.mqtt.publish_packets import Splitter, packet, preamble

log = logging.getLogger(__name__)

MAX_UNSENT_BYTES = 16 << 20
# Read in one turn of the event loop: some 2,000 samples, as with the other client.
BYTES_A_TURN = 64 << 10
_FAILURES = (MQTTError, OSError, EOFError)


class _SplitStream(TcpTransport):
    """Gives mqttium only what the splitter leaves. It asks for more once it has handled that."""

    splitter: Splitter
    flush: Callable[[], None]

    async def read(self, n: int = BYTES_A_TURN) -> bytes:
        while True:
            try:
                other = self.splitter.advance()
            except Exception:
                log.exception("A message could not be handled.")
                continue
            # The inbox handles the first message at once, so its answer need not wait either.
            self.flush()
            if other:
                return other
            if not (data := await super().read(BYTES_A_TURN)):
                return b""
            self.splitter.feed(data)


class MqttiumClient:
    def __init__(self, login: Login, on_message: OnMessage, on_lost: Callable[[str], None]) -> None:
        settings = login.settings
        self._login, self._on_message, self._on_lost = login, on_message, on_lost
        self._v5 = settings.version == "5"
        self._client = AsyncClient(
            login.identifier,
            protocol=MQTTProtocolVersion.MQTTv5 if self._v5 else MQTTProtocolVersion.MQTTv311,
            keepalive=round(settings.keepalive),
            username=settings.username,
            password=login.password,
            will=login.will and PublishMessage(*login.will, qos=login.will_qos, retain=login.will_retained),
            maximum_packet_size=MAX_PACKET_BYTES if self._v5 else None,
            max_write_queue_messages=MAX_UNSENT,
            max_write_queue_bytes=MAX_UNSENT_BYTES,
            message_delivery="callback",
            connect_timeout=2 * settings.keepalive,
            subscribe_timeout=2 * settings.keepalive,
            ping_timeout=settings.keepalive,
        )
        self._client.on_message = self._receive
        self._client.on_disconnect = lambda error: on_lost(str(error or "disconnected"))
        self._client._transport_factory = self._open_stream
        self._events = asyncio.get_running_loop()
        self._preambles: dict[str, tuple[int | None, bytes]] = {}
        self._batch: list[bytes] = []
        self._unsent = 0
        """Packets given to the writer since it last had none."""
        self._expiries: dict[int, Properties] = {}
        self._awaited: set[asyncio.Task[None]] = set()
        self.features = Features()

    async def connect(self) -> None:
        with library_call(*_FAILURES):
            try:
                await self._open()
            except ConnectRefusedError as error:
                raise refused_login(error.reason_code, f"code {error.reason_code}") from None
            except (ConnectError, TimeoutError):
                raise
            except _FAILURES:
                raise hung_up_on_login(self._login.settings) from None
        if self._v5:
            said = self._client.negotiated
            answers = said.receive_maximum if said.maximum_qos else 0
            self.features = Features(
                said.maximum_packet_size or LARGEST_PACKET_BYTES, said.retain_available, answers
            )

    async def _open(self) -> None:
        settings, tls = self._login.settings, self._login.tls
        if settings.websocket_path:
            host = f"[{settings.host}]" if ":" in settings.host else settings.host
            url = f"{'wss' if tls else 'ws'}://{host}:{settings.port}{settings.websocket_path}"
            await self._client.connect_ws(url, ssl=tls)
        else:
            await self._client.connect(settings.host, settings.port, ssl=tls)

    async def _open_stream(self, host: str, port: int, ssl: SSLContext | None) -> _SplitStream:
        """asyncio sets TCP_NODELAY itself. A WebSocket does not come this way."""
        ends = await asyncio.open_connection(host, port, ssl=ssl, happy_eyeballs_delay=HAPPY_EYEBALLS_DELAY)
        stream = _SplitStream(*ends)
        stream.splitter, stream.flush = Splitter(self._on_message, self._v5), self._flush
        return stream

    async def subscribe(self, topics: Sequence[str], as_published: Collection[str] = ()) -> list[str]:
        self._flush()
        filters = [
            (topic, SubscribeOptions(retain_as_published=self._v5 and topic in as_published))
            for topic in topics
        ]
        with library_call(*_FAILURES):
            try:
                codes = (await self._client.subscribe(filters)).reason_codes
            except SubscribeError as error:
                codes = error.result.reason_codes
        return [topic for topic, code in zip(topics, codes, strict=False) if code >= FIRST_FAILURE_CODE]

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        self._flush()
        with library_call(*_FAILURES):
            await self._client.unsubscribe(topics)

    def publish(self, topic: str, payload: bytes, retain: bool = False, expiry: int | None = None) -> None:
        known = self._preambles.get(topic)
        if known is None or known[0] != expiry:
            known = self._preambles[topic] = expiry, preamble(topic, expiry, self._v5)
        if not self._batch:
            self._events.call_soon(self._flush)
        self._batch.append(packet(known[1] + payload, retain))

    def _flush(self) -> None:
        if not self._batch:
            return
        batch, self._batch, writer = self._batch, [], self._client._write_pump
        waiting = self._unsent if writer.queued_bytes else 0
        self._unsent = waiting + len(batch)
        try:
            if not self._client.is_connected:
                self._on_lost("disconnected")
            elif waiting >= MAX_UNSENT or not writer.try_enqueue(b"".join(batch)):
                self._on_lost("the broker has stopped reading")
        except Exception as error:  # A writer that has failed raises an error that is private to mqttium.
            self._on_lost(str(error) or "disconnected")

    def publish_answered(
        self, topic: str, payload: bytes, retain: bool, expiry: int | None, on_answer: OnAnswer
    ) -> None:
        self._flush()
        try:
            receipt = self._client.publish_nowait(
                topic, payload, qos=QoS.AT_LEAST_ONCE, retain=retain, properties=self._expiring(expiry)
            )
        except (MQTTError, OSError) as error:
            self._on_lost(str(error) or type(error).__name__)
            return
        waiting = asyncio.create_task(self._await_answer(receipt, on_answer))
        self._awaited.add(waiting)
        waiting.add_done_callback(self._awaited.discard)

    async def _await_answer(self, receipt: PublishReceipt, on_answer: OnAnswer) -> None:
        with suppress(*_FAILURES):
            try:
                await receipt.wait()
            except PublishRejectedError as error:
                on_answer(error.reason_code)
            else:
                on_answer(0)

    def _expiring(self, expiry: int | None) -> Properties | None:
        if expiry and expiry not in self._expiries:
            self._expiries[expiry] = Properties({"message_expiry_interval": expiry})
        return self._expiries[expiry] if expiry else None

    async def close(self, gracefully: bool) -> None:
        for waiting in self._awaited:
            waiting.cancel()
        if gracefully:
            self._flush()
        self._batch.clear()
        # mqttium has no public way to hang up without flushing.
        writer = getattr(self._client._transport, "_writer", None)
        if writer is not None and not gracefully:
            if sock := writer.get_extra_info("socket"):
                discard_unsent_on_close(sock)
            writer.transport.abort()
        with suppress(MQTTError, OSError):
            await self._client.disconnect()

    def _receive(self, message: Message) -> None:
        self._on_message(message.topic, message.payload, message.retain)
