"""One owner a loop: of the running instances that have it, the one started last.

Each instance renews a lease on the loops that it drives, on its `claim` topic. So the loops of an
instance that dies go back to an older one that is still running.
"""

import json
import secrets
from collections import deque
from collections.abc import Collection, Iterator
from typing import NamedTuple

# More instances than share a broker in practice; bounds what junk on the topic can cost.
MAX_INSTANCES = 256
# A rank is nanoseconds since 1970, which fit in 64 bits.
MAX_RANK = 1 << 63
# Characters: the longest name, and a shard's ordinal after it.
MAX_INSTANCE = 68


class Lease(NamedTuple):
    instance: str
    rank: int
    loops: frozenset[str]
    heard: float
    client_id: object


class Leases:
    def __init__(self, instance: str, rank: int, duration: float, client_id: str | None = None) -> None:
        self.instance, self.rank, self.duration = instance, rank, duration
        self._client_id = client_id
        # Two runs may share an instance name.
        self._run = secrets.token_hex(8)
        self._others: dict[str, Lease] = {}
        self._dead: deque[str] = deque(maxlen=MAX_INSTANCES)
        self._ranked = False

    def payload(self, loops: Collection[str]) -> bytes:
        """The first lease outranks all that were heard before it, whatever their clocks said."""
        if not self._ranked:
            self.rank = max([self.rank, *(lease.rank + 1 for lease in self._others.values())])
            self._ranked = True
        fields = {"instance": self.instance, "run": self._run, "rank": self.rank, "loops": list(loops)}
        if self._client_id:
            fields["client_id"] = self._client_id
        return json.dumps(fields).encode()

    def hear(self, now: float, payload: bytes, retained: bool = False) -> bool:
        """Whether this was news. Anything but a well-formed lease is ignored."""
        try:
            fields = json.loads(payload)
            run, rank, loops = str(fields["run"]), fields["rank"], frozenset(fields["loops"])
            lease = Lease(str(fields["instance"])[:MAX_INSTANCE], rank, loops, now, fields.get("client_id"))
        except (ValueError, TypeError, KeyError, RecursionError):
            return False
        # A killed instance leaves its lease retained, to be replayed at each of our reconnections.
        if retained and run in self._dead:
            return False
        before = self._others.get(run)
        full = before is None and len(self._others) >= MAX_INSTANCES
        if run == self._run or full or not isinstance(rank, int) or not 0 <= rank < MAX_RANK:
            return False
        self._others[run] = lease
        return before is None or before.loops != loops

    def renew(self, now: float) -> None:
        """After an outage of ours, another's silence says nothing about it."""
        self._others = {run: lease._replace(heard=now) for run, lease in self._others.items()}

    def expire(self, now: float) -> bool:
        """Whether any lease ran out."""
        ended = [run for run, lease in self._others.items() if now - lease.heard >= self.duration]
        for run in ended:
            del self._others[run]
        self._dead.extend(ended)
        return bool(ended)

    @property
    def others(self) -> list[Lease]:
        return list(self._others.values())

    def owner(self, loop: str) -> str | None:
        """The newer instance that has `loop`, if there is one."""
        return next((lease.instance for lease in self._newer() if loop in lease.loops), None)

    def same_client_id(self) -> str | None:
        """The newer instance that has our client id, if there is one."""
        ours = self._client_id
        return next((each.instance for each in self._newer() if ours and each.client_id == ours), None)

    def _newer(self) -> Iterator[Lease]:
        for run, lease in self._others.items():
            if self._ranked and (lease.rank, run) > (self.rank, self._run):
                yield lease
