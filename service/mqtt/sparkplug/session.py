"""One edge node as a host sees it: births, deaths, the sequence of its messages, and when to ask it to
be born again. `now` is in seconds on any clock that never goes back."""

from collections.abc import Collection, Mapping
from math import inf
from typing import NamedTuple

from service.config.sparkplug import Address
from service.mqtt.payloads import MAX_PAYLOAD_BYTES
from service.mqtt.sparkplug.codec import Message, decode
from service.mqtt.sparkplug.device import Device, Tag

# A birth lists every metric with its properties, so it may be much larger than other messages.
MAX_BIRTH_BYTES = 2 << 20
SEQUENCE_NUMBERS = 256
# Seconds between rebirth requests. Each makes the node send all its metrics to every host.
REBIRTH_INTERVAL = 5.0
# The same for a silent node. It announces itself as it connects, so asking is only a precaution.
SILENT_REBIRTH_INTERVAL = 30.0
# Seconds that a birth may take before held values count as bad: enough for a round trip over a slow link.
BIRTH_TIMEOUT = 1.0


class News(NamedTuple):
    """What has changed about one device."""

    device: Device
    values: Mapping[str, Tag]
    alive: bool | None = None
    """True for a birth, when `values` has every metric, and False for a death."""
    trouble: str | None = None
    """Why the metrics that are not current have no value."""
    commanded: bool = False
    """The values are what a host has told the device, and not what it reports."""


class Session:
    def __init__(self, address: Address) -> None:
        self.address = address
        self.devices: dict[str, Device] = {}
        """Those that are followed. The node itself is under the empty name."""
        self._connection: int | None = None  # the bdSeq of the last birth
        self._expected: int | None = None
        self._last: tuple[Address, bytes] | None = None
        self._asked = self._died = -inf
        self._born = False
        self._wanting = True  # a birth is needed as soon as one may be asked for

    def follow(self, now: float, devices: Collection[str]) -> None:
        self.devices = {name: each for name, each in self.devices.items() if name in devices}
        for name in set(devices).difference(self.devices):
            device = self.devices[name] = Device(self.address._replace(device=name))
            device.doubt(now + BIRTH_TIMEOUT, certain=False)
            self._wanting = True

    def interrupt(self, now: float) -> None:
        """Any number of messages may have been missed."""
        self._expected = self._connection = None
        self._doubt(now, certain=False)

    def miss_data(self, now: float) -> None:
        """Messages were dropped unread, but no birth or death."""
        self._expected = None
        self._doubt(now, certain=True)

    def should_ask(self, now: float) -> bool:
        """Whether to send a rebirth request now. True counts as having sent it."""
        silent = not self._born and now >= max(self._asked, self._died) + SILENT_REBIRTH_INTERVAL
        if not (silent or (self._wanting and now >= self._asked + REBIRTH_INTERVAL)):
            return False
        self._asked, self._wanting = now, False
        return True

    def restart_timeout(self, now: float) -> None:
        """No birth could have been heard until now."""
        for device in self.devices.values():
            if device.due < inf:
                device.due = now + BIRTH_TIMEOUT

    def overdue(self, now: float) -> list[News]:
        """Of the devices whose birth has not come in time."""
        news = []
        for device in self.devices.values():
            if now >= device.due:
                device.due, device.overdue = inf, True
                if device.alive:
                    why = f"messages of {device.address} may have been missed, and it has not been born again"
                    news.append(News(device, {}, trouble=why))
        return news

    def hear(self, now: float, source: Address, verb: str, raw: bytes) -> list[News]:
        """Never raises."""
        device = self.devices.get(source.device)
        try:
            message = decode(raw, MAX_BIRTH_BYTES if verb == "BIRTH" else MAX_PAYLOAD_BYTES)
        except ValueError as error:
            return self._unreadable(now, source, verb, str(error))
        if verb == "CMD":
            return self._command(device, message) if device else []
        if not source.device and verb == "DEATH":
            return self._node_death(now, message)
        if not source.device and verb == "BIRTH":
            self._node_birth(now, message)
        elif self._last == (source, raw) and message.sequence is not None:
            # A bridge, or overlapping subscriptions, delivered it twice.
            return []
        else:
            self._count(now, message.sequence)
        self._last = source, raw
        return self._device_message(device, verb, message) if device else []

    def _doubt(self, now: float, certain: bool) -> None:
        self._born, self._wanting = False, True
        for device in self.devices.values():
            device.doubt(now + BIRTH_TIMEOUT, certain)

    def _count(self, now: float, sequence: int | None) -> None:
        self._wanting |= not self._born
        if sequence is None:
            return
        sequence %= SEQUENCE_NUMBERS
        if self._expected not in (None, sequence):
            # A birth starts the numbers again, so one was missed only if they have passed zero.
            self._doubt(now, certain=0 < (self._expected or 0) < sequence)
        self._expected = (sequence + 1) % SEQUENCE_NUMBERS

    def _node_birth(self, now: float, message: Message) -> None:
        # Its devices follow at once, as a rule. To call them dead meanwhile would send the safe command
        # whenever any host asks for a rebirth.
        self._doubt(now, certain=False)
        self._born, self._wanting, self._connection = True, False, _connection_number(message)
        self._expected = None
        self._count(now, message.sequence)

    def _node_death(self, now: float, message: Message | None) -> list[News]:
        connection = _connection_number(message) if message else None
        if None not in (connection, self._connection) and connection != self._connection:
            # The will of an earlier connection, which the broker was slow to give up.
            return []
        self._born = self._wanting = False
        self._expected, self._last, self._died = None, None, now
        return [self._death(device) for device in self.devices.values()]

    def _death(self, device: Device) -> News:
        device.died()
        return News(device, {}, alive=False)

    def _device_message(self, device: Device, verb: str, message: Message) -> list[News]:
        if verb == "DEATH":
            return [self._death(device)]
        if verb == "BIRTH":
            device.born(message.metrics)
            return [News(device, device.tags, alive=True)]
        values = {}
        self._wanting |= not (device.alive and device.certain)
        for name, metric in device.resolve(message.metrics) if device.alive else ():
            if name is None:
                self._wanting = True
            else:
                # Of several values of one metric, the last is the newest.
                values[name] = device.update(name, metric)
        if device.alive is None and device.overdue:
            return [News(device, {}, trouble=f"{device.absence}; it may not be getting rebirth requests")]
        return [News(device, values)] if values else []

    def _command(self, device: Device, message: Message) -> list[News]:
        named = device.resolve(message.metrics)
        values = {name: Tag(device.tags[name].path, metric) for name, metric in named if name}
        return [News(device, values, commanded=True)] if values else []

    def _unreadable(self, now: float, source: Address, verb: str, why: str) -> list[News]:
        if verb == "CMD":
            return []
        if verb == "DEATH" and not source.device:
            return self._node_death(now, None)
        # Its number is lost with it, if it came from the node at all.
        self._expected = None
        self._doubt(now, certain=verb != "BIRTH")
        if verb == "BIRTH" and not source.device:
            self._connection = None
            return [News(each, {}, trouble=why) for each in self.devices.values()]
        if (device := self.devices.get(source.device)) is None:
            return []
        return [self._death(device) if verb == "DEATH" else News(device, {}, trouble=why)]


def _connection_number(message: Message) -> int | None:
    numbers = (each.raw for each in message.metrics if each.name == "bdSeq" and each.field)
    return next((each for each in numbers if isinstance(each, int)), None)
