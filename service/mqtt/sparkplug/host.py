"""The sessions of all the edge nodes that a configuration names."""

from collections.abc import Iterable
from importlib.util import find_spec

from service.config.settings import Settings
from service.config.sparkplug import Address, parse_topic
from service.errors import InputError
from service.mqtt.loop_subscriptions import loop_subscriptions
from service.mqtt.sparkplug.device import Device
from service.mqtt.sparkplug.session import News, Session


def require_library(settings: Settings) -> None:
    """Raises InputError if a loop uses Sparkplug and protobuf is not installed."""
    if find_spec("google") and find_spec("google.protobuf"):
        return
    for name, loop in settings.loops.items():
        reads = any(each.sparkplug for each in loop_subscriptions(loop))
        if reads or any(each.sparkplug for each in loop.command):
            raise InputError(
                f"loops.{name}: Sparkplug needs protobuf; install selftune with the extra [sparkplug]"
            )


class Host:
    def __init__(self) -> None:
        self.sessions: dict[Address, Session] = {}

    def follow(self, now: float, addresses: Iterable[Address]) -> None:
        """Follow these and no others. What is known of those already followed is kept."""
        devices: dict[Address, set[str]] = {}
        for address in addresses:
            devices.setdefault(address.edge_node, set()).add(address.device)
        self.sessions = {node: self.sessions.get(node) or Session(node) for node in devices}
        for node, session in self.sessions.items():
            session.follow(now, devices[node])

    @property
    def subscriptions(self) -> list[str]:
        return [node.subscription for node in self.sessions]

    def device(self, address: Address) -> Device:
        return self.sessions[address.edge_node].devices[address.device]

    def locate(self, topic: str) -> tuple[Session, Address, str] | None:
        """The session, the sender and the verb, if the topic is of a node that is followed."""
        if self.sessions and (parsed := parse_topic(topic)):
            session = self.sessions.get(parsed[0].edge_node)
            return (session, *parsed) if session else None
        return None

    def hear(self, now: float, topic: str, raw: bytes, retained: bool) -> list[News]:
        """Sparkplug retains nothing. What a node has retained all the same may be from any earlier life."""
        if retained or (found := self.locate(topic)) is None:
            return []
        session, source, verb = found
        return session.hear(now, source, verb, raw)
