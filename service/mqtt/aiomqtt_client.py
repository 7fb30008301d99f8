"""The default client.

aiomqtt connects and subscribes. Messages go through the paho client inside it directly, because
aiomqtt's own queue is unbounded, reads one packet for each turn of the event loop, and needs a task
for each publish.
"""

import asyncio
import logging
import socket
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from service.mqtt.client import (
    FIRST_FAILURE_CODE,
    LARGEST_PACKET_BYTES,
    MAX_PACKET_BYTES,
    MAX_UNSENT,
    Features,
    LinkError,
    Login,
    OnAnswer,
    OnMessage,
    discard_unsent_on_close,
    hung_up_on_login,
    library_call,
    refused_login,
)

# Several times what the inbox handles in a turn, so that a backlog builds up there, where the oldest
# can be dropped, and not unseen in the socket.
PACKETS_A_TURN = 2000

# The connection reports each failure itself, once.
_SILENT = logging.Logger("aiomqtt", logging.CRITICAL)
_FAILURES = (aiomqtt.MqttError, OSError)


def _properties(packet: int, name: str, value: int) -> Properties:
    properties = Properties(packet)  # type: ignore[no-untyped-call]
    setattr(properties, name, value)
    return properties


class AiomqttClient:
    def __init__(self, login: Login, on_message: OnMessage, on_lost: Callable[[str], None]) -> None:
        self._settings = settings = login.settings
        self._on_message, self._on_lost = on_message, on_lost
        self._events = asyncio.get_running_loop()
        self._v5 = settings.version == "5"
        limit = _properties(PacketTypes.CONNECT, "MaximumPacketSize", MAX_PACKET_BYTES)
        self._client = aiomqtt.Client(
            settings.host,
            settings.port,
            identifier=login.identifier,
            username=settings.username,
            password=login.password,
            protocol=aiomqtt.ProtocolVersion.V5 if self._v5 else aiomqtt.ProtocolVersion.V311,
            properties=limit if self._v5 else None,
            will=aiomqtt.Will(*login.will, login.will_qos, login.will_retained) if login.will else None,
            keepalive=round(settings.keepalive),
            timeout=2 * settings.keepalive,
            tls_context=login.tls,
            transport="websockets" if settings.websocket_path else "tcp",
            websocket_path=settings.websocket_path,
            logger=_SILENT,
        )
        self._paho = self._client._client
        self._paho.disable_logger()
        self._paho.on_message = self._receive
        # Set only while an answer is awaited: paho builds costly arguments for it at every publish.
        self._paho.on_publish = None
        self._paho.on_socket_register_write = self._want_write
        self._aiomqtt_on_disconnect: Any = self._paho.on_disconnect
        self._paho.on_disconnect = self._hung_up
        self._aiomqtt_on_connect: Any = self._paho.on_connect
        self._paho.on_connect = self._login_answered
        self.features = Features()
        self._refusal: LinkError | None = None
        self._awaited: dict[int, OnAnswer] = {}
        self._received = 0
        self._connected = self._closed = False
        self._expiries: dict[int, Properties] = {}

    async def connect(self) -> None:
        # The socket is opened in a thread, which cannot be cancelled; what it opens late is closed.
        entering = asyncio.ensure_future(self._client.__aenter__())
        entering.add_done_callback(self._entered)
        try:
            with library_call(*_FAILURES):
                await asyncio.shield(entering)
        except LinkError as error:
            raise self._refusal or error from None
        self._client._disconnected.add_done_callback(self._disconnected)
        if self._paho.socket() is None:
            raise LinkError("the broker closed the connection")
        self._socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._events.add_reader(self._socket().fileno(), self._read)

    async def subscribe(self, topics: Sequence[str], as_published: Collection[str] = ()) -> list[str]:
        filters: list[Any] = [
            (topic, SubscribeOptions(retainAsPublished=topic in as_published) if self._v5 else 0)
            for topic in topics
        ]
        with library_call(*_FAILURES):
            codes = await self._client.subscribe(filters)
        numbers = [code if isinstance(code, int) else code.value for code in list[Any](codes)]
        return [topic for topic, code in zip(topics, numbers, strict=False) if code >= FIRST_FAILURE_CODE]

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        with library_call(*_FAILURES):
            await self._client.unsubscribe(list(topics))

    def publish(self, topic: str, payload: bytes, retain: bool = False, expiry: int | None = None) -> None:
        if len(self._paho._out_packet) >= MAX_UNSENT:
            self._on_lost("the broker has stopped reading")
            return
        self._paho.publish(topic, payload, 0, retain, self._expiring(expiry) if self._v5 else None)

    def publish_answered(
        self, topic: str, payload: bytes, retain: bool, expiry: int | None, on_answer: OnAnswer
    ) -> None:
        self._awaited[self._paho.publish(topic, payload, 1, retain, self._expiring(expiry)).mid] = on_answer
        self._paho.on_publish = self._answered

    def _expiring(self, expiry: int | None) -> Properties | None:
        if expiry and expiry not in self._expiries:
            self._expiries[expiry] = _properties(PacketTypes.PUBLISH, "MessageExpiryInterval", expiry)
        return self._expiries[expiry] if expiry else None

    def _answered(self, _paho: object, _data: object, mid: int, code: ReasonCode, _: object) -> None:
        if on_answer := self._awaited.pop(mid, None):
            on_answer(code.value)
        if not self._awaited:
            self._paho.on_publish = None

    async def close(self, gracefully: bool) -> None:
        self._closed = True
        try:
            if gracefully:
                with suppress(aiomqtt.MqttError):
                    await self._client.__aexit__(None, None, None)
        finally:
            if self._connected:
                self._abort()

    def _entered(self, entering: "asyncio.Future[Any]") -> None:
        failed = entering.cancelled() or entering.exception() is not None
        self._connected = not failed
        if failed or self._closed:
            self._abort()

    def _abort(self) -> None:
        if self._paho.socket() is not None:
            discard_unsent_on_close(self._socket())
            self._paho._sock_close()

    def _login_answered(self, paho: object, data: object, flags: object, code: ReasonCode, said: Any) -> None:
        if code.is_failure:
            self._refusal = refused_login(code.value, str(code))
        elif self._v5:
            answers = getattr(said, "ReceiveMaximum", 65535) if getattr(said, "MaximumQoS", 2) else 0
            self.features = Features(
                getattr(said, "MaximumPacketSize", LARGEST_PACKET_BYTES),
                bool(getattr(said, "RetainAvailable", True)),
                # paho holds back what is beyond its own window, and later messages would overtake that.
                min(answers, self._paho.max_inflight_messages),
            )
        self._aiomqtt_on_connect(paho, data, flags, code, said)

    def _hung_up(self, *arguments: object) -> None:
        # aiomqtt would wait for its timeout, and report only that.
        if not self._client._connected.done():
            self._refusal = self._refusal or hung_up_on_login(self._settings)
            self._client._connected.set_exception(aiomqtt.MqttError(str(self._refusal)))
        self._aiomqtt_on_disconnect(*arguments)

    def _disconnected(self, future: "asyncio.Future[None]") -> None:
        self._on_lost("cancelled" if future.cancelled() else str(future.exception() or "disconnected"))

    def _socket(self) -> Any:
        """The socket under paho's WebSocket wrapper, if there is one."""
        sock = self._paho.socket()
        return getattr(sock, "_socket", sock)

    def _receive(self, _paho: object, _data: object, message: MQTTMessage) -> None:
        self._received += 1
        self._on_message(message.topic, bytes(message.payload), bool(message.retain))

    def _read(self) -> None:
        answered = False
        try:
            for packet in range(PACKETS_A_TURN):
                before = self._received
                self._paho.loop_read()
                if self._received == before:
                    break
                # The inbox handles the first message at once, so its answer need not wait either.
                if packet == 0 and (answered := self._paho.want_write()):
                    self._write()
            if not answered and hasattr(socket, "TCP_QUICKACK") and self._paho.socket():
                # A broker that uses Nagle's algorithm would hold its next message back for 40 ms.
                self._socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        except Exception as error:
            self._on_lost(f"{type(error).__name__}: {error}")
            return
        # TLS may hold decrypted bytes that the selector cannot see.
        sock = self._socket()
        if hasattr(sock, "pending") and sock.pending():
            self._events.call_soon(self._read)

    def _want_write(self, *_: object) -> None:
        """Everything published in one turn of the event loop is written in the next."""
        if self._connected:
            self._events.call_soon(self._write)
        else:
            self._events.call_soon_threadsafe(self._write)

    def _write(self) -> None:
        try:
            self._paho.loop_write()
        except Exception as error:
            self._on_lost(f"{type(error).__name__}: {error}")
            return
        if self._paho.want_write() and self._paho.socket() is not None:
            self._events.add_writer(self._socket().fileno(), self._write)
