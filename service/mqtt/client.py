"""The little that the service needs from an MQTT library."""

import asyncio
import socket
import ssl
import struct
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from service.config.connections import MqttSettings

# Packets waiting to be written. More means that the broker has stopped reading, and they are stale.
MAX_UNSENT = 20_000
# What an MQTT 5 broker is told never to exceed. Well above the payload limit, so that a payload
# over that limit is counted and not silently withheld.
MAX_PACKET_BYTES = 4 << 20
FIRST_FAILURE_CODE = 0x80
# MQTT 5's "Retain not supported" and "QoS not supported".
WILL_REFUSALS = (0x9A, 0x9B)
# Seconds after its SUBACK within which a broker is taken to send what is retained. Clustered ones look it up
# in the background, which can take half a second.
RETAINED_WITHIN = 5.0
# The most that the protocol can frame.
LARGEST_PACKET_BYTES = 256 << 20
# What OpenSSL's strict verification, the default from Python 3.13, says of a certificate that others accept.
STRICT_COMPLAINTS = ("key usage extension", "key identifier", "not marked critical")

OnMessage = Callable[[str, bytes, bool], None]
"""Takes the topic, the payload and the RETAIN flag, which as a rule marks a replay."""
OnAnswer = Callable[[int], None]
"""Takes the reason code of an MQTT 5 acknowledgement."""


class LinkError(Exception):
    """The connection failed or was refused."""


class WillRefusedError(LinkError):
    """The login failed in a way that a will with less QoS, or not retained, might mend."""


class Features(NamedTuple):
    """What an MQTT 5 broker says of itself. On 3.1.1 it says nothing."""

    packet_bytes: int = LARGEST_PACKET_BYTES
    retain: bool = True
    answers: int = 0
    """How many publishes may await a reason code at once."""


@contextmanager
def library_call(*failures: type[Exception]) -> Iterator[None]:
    """Around an await of the library: turns `failures` into `LinkError`, and keeps a cancellation.

    Both libraries use `asyncio.wait_for`, which in Python 3.11 loses a cancellation that comes together
    with the broker's answer. The service would then never stop.
    """
    task = asyncio.current_task()
    cancellations = task.cancelling() if task else 0
    try:
        yield
    except failures as error:
        raise LinkError(_explain(error)) from None
    if task and task.cancelling() > cancellations:
        raise asyncio.CancelledError


def _explain(error: Exception) -> str:
    reason = str(error) or type(error).__name__
    if any(complaint in reason.lower() for complaint in STRICT_COMPLAINTS):
        return (
            f"{reason}. From Python 3.13 certificates are verified strictly. Remake the CA's with `openssl "
            "req -x509 -addext keyUsage=critical,keyCertSign,cRLSign`, and then the broker's, as under "
            "Certificates in docs/broker.md"
        )
    return reason


def hung_up_on_login(settings: MqttSettings) -> WillRefusedError:
    check = "TLS and the client certificate" if settings.encrypted else "that the port is for plain MQTT"
    return WillRefusedError(f"the broker hung up before the login was answered; check {check}")


def refused_login(code: int, words: str) -> LinkError:
    if code in WILL_REFUSALS:
        return WillRefusedError(f"the broker refuses the last will ({words})")
    return LinkError(f"the broker refuses the login ({words}); check the username, password and client_id")


@dataclass(frozen=True)
class Login:
    settings: MqttSettings
    identifier: str
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    will: tuple[str, bytes] | None
    will_qos: int = 1
    will_retained: bool = True


class Client(Protocol):
    """One connection, never reused, so that nothing queued on it can be sent after an outage.

    Sessions are clean and delivery is at most once: a late sample or command is worse than none.
    """

    features: Features
    """Known once connected."""

    def __init__(self, login: Login, on_message: OnMessage, on_lost: Callable[[str], None]) -> None: ...

    async def connect(self) -> None: ...

    async def subscribe(self, topics: Sequence[str], as_published: Collection[str] = ()) -> list[str]:
        """Return those that the broker refused. On MQTT 5, the filters in `as_published` keep the
        publisher's RETAIN flag on live messages too."""

    async def unsubscribe(self, topics: Sequence[str]) -> None: ...

    def publish(self, topic: str, payload: bytes, retain: bool = False, expiry: int | None = None) -> None:
        """Never waits or raises; a failure goes to `on_lost`. `expiry`, in seconds, needs MQTT 5."""

    def publish_answered(
        self, topic: str, payload: bytes, retain: bool, expiry: int | None, on_answer: OnAnswer
    ) -> None:
        """As `publish`, at QoS 1. Only within `features.answers`."""

    async def close(self, gracefully: bool) -> None:
        """Unless `gracefully`, discard what is unsent and let the broker publish the will."""


def discard_unsent_on_close(sock: Any) -> None:
    """The kernel would otherwise go on delivering old commands after the socket is closed."""
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
