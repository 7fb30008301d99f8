"""PUBLISH packets at QoS 0, which are nearly all of the traffic. No I/O.

A library's general path for them costs as much as the sample itself. All other packets are the library's.
"""

from collections.abc import Callable

PUBLISH, RETAIN = 0x30, 0x01
MESSAGE_EXPIRY = 0x02
# A length is written seven bits to a byte, least first, with this bit set where more follow.
MORE = 0x80
LENGTH_BYTES = 4
# Longer packets are rare, and are left to the library, which knows the limits on size.
LONGEST_BODY = 1 << 14

_SHORT_HEADS = [[bytes((PUBLISH | retain, size)) for size in range(MORE)] for retain in (0, RETAIN)]


def preamble(topic: str, expiry: int | None, v5: bool) -> bytes:
    """What stands between a packet's length and its payload."""
    name = topic.encode()
    properties = bytes((MESSAGE_EXPIRY,)) + expiry.to_bytes(4) if expiry else b""
    return len(name).to_bytes(2) + name + (bytes((len(properties),)) + properties if v5 else b"")


def packet(body: bytes, retain: bool) -> bytes:
    size = len(body)
    if size < MORE:
        return _SHORT_HEADS[retain][size] + body
    head = bytearray((PUBLISH | retain,))
    while size >= MORE:
        size, low = divmod(size, MORE)
        head.append(low | MORE)
    return bytes(head) + bytes((size,)) + body


class Splitter:
    """Takes the messages out of a stream of packets, and gives back the rest, all in the order they came."""

    def __init__(self, on_message: Callable[[str, bytes, bool], None], v5: bool) -> None:
        self._on_message, self._v5 = on_message, v5
        self._data, self._at = b"", 0
        self._owed = 0
        """Bytes still to come of a packet that is being given back."""

    def feed(self, data: bytes) -> None:
        self._data, self._at = self._data[self._at :] + data, 0

    def advance(self) -> bytes:
        """Deliver messages up to the next packet of another kind, and return what has come of that one.
        Empty when more must be fed."""
        if not self._owed:
            self._owed = self._deliver()
        other = self._data[self._at : self._at + self._owed]
        self._at += len(other)
        self._owed -= len(other)
        return other

    def _deliver(self) -> int:
        """Returns the length of the other packet at which it stopped, or 0."""
        data, at, available = self._data, self._at, len(self._data)
        on_message, v5 = self._on_message, self._v5
        while at + 1 < available:
            kind, size, start = data[at], data[at + 1], at + 2
            if size >= MORE:
                size, start = _long_length(data, at + 1)
                if not start:
                    break
            end = start + size
            if kind | RETAIN != PUBLISH | RETAIN or not 2 < size < LONGEST_BODY:
                return end - at
            if end > available:
                break
            payload = named = start + 2 + (data[start] << 8 | data[start + 1])
            if v5:
                # No property is of use to the service.
                payload += 1 + data[named] if named < end and data[named] < MORE else size
            try:
                topic = data[start + 2 : named].decode()
            except UnicodeDecodeError:
                return end - at
            if payload > end or not topic:
                return end - at
            self._at = at = end
            on_message(topic, data[payload:end], kind != PUBLISH)
        return 0


def _long_length(data: bytes, at: int) -> tuple[int, int]:
    """The length, and where the body starts: 0 if the length is not all there yet."""
    size = 0
    for place, byte in enumerate(data[at : at + LENGTH_BYTES]):
        size += byte % MORE * MORE**place
        if byte < MORE:
            return size, at + place + 1
    # One that never ends is given back, for the library to refuse.
    return max(size, LONGEST_BODY), at + LENGTH_BYTES if len(data) >= at + LENGTH_BYTES else 0
