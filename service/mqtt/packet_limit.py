"""The largest packet that the broker takes. On MQTT 5 it says; on 3.1.1 it only hangs up."""

from math import inf

from service.mqtt.client import LARGEST_PACKET_BYTES

# Bytes of a PUBLISH beside its topic and payload, at most: header, lengths, identifier and expiry.
OVERHEAD = 15
# Bytes. A hang-up is never put down to a packet this small.
SMALL = 1024
# Seconds. One hang-up just after a large packet may be chance; a second within this time is not.
COINCIDENCE = 300.0
# Seconds for which an inferred limit holds. Testing it again costs two reconnections.
INFERRED_FOR = 86_400.0


class PacketLimit:
    def __init__(self) -> None:
        self._stated = self._inferred = LARGEST_PACKET_BYTES
        self._inferred_until = self._suspected_until = -inf
        self._suspect = self._ever_proven = 0
        self.proven = SMALL
        """A size that is known to pass on this connection."""
        self.on_trial = 0
        """A larger one that was sent, with no sign yet that the broker read past it."""

    def connected(self, stated: int) -> None:
        self._stated, self.proven, self.on_trial = stated, min(SMALL, stated), 0

    def limit(self, now: float) -> int:
        return min(self._stated, self._inferred) if now < self._inferred_until else self._stated

    def admit(self, now: float, size: int) -> bool:
        if size > self.limit(now):
            return False
        if size > self.proven:
            self.on_trial = max(self.on_trial, size)
        return True

    def passed(self, size: int) -> None:
        """The broker has answered something that was sent after a packet of `size`."""
        self.proven = max(self.proven, size)
        self._ever_proven = max(self._ever_proven, size)
        if self.on_trial <= size:
            self.on_trial = 0
        if self._suspect <= size:
            self._suspected_until = -inf

    def hung_up(self, now: float) -> bool:
        """Whether this has lowered the limit."""
        size, self.on_trial = self.on_trial, 0
        if not size:
            return False
        if now >= self._suspected_until:
            self._suspect, self._suspected_until = size, now + COINCIDENCE
            return False
        known = self._ever_proven if self._ever_proven < size else 0
        # Halving finds a size that passes in few steps, each of which interrupts control.
        self._inferred, self._inferred_until = max(size // 2, known, SMALL), now + INFERRED_FOR
        self._suspected_until = -inf
        return True
