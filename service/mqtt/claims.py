"""One owner a loop: of the running instances that have it, the one started last.

Each instance repeats a claim that lists the loops it drives. A claim is a lease, so the loops of an
instance that dies go back to an older one that is still running.
"""

import json
import secrets
from collections import deque
from collections.abc import Collection, Iterator
from typing import NamedTuple

# More instances than share a broker in practice; bounds what junk on the topic can cost.
MAX_RIVALS = 256
# A rank is nanoseconds since 1970, which fit in 64 bits.
MAX_RANK = 1 << 63
# Characters: the longest name, and a shard's ordinal after it.
MAX_INSTANCE = 68


class Claim(NamedTuple):
    instance: str
    rank: int
    loops: frozenset[str]
    heard: float
    client_id: object


class Claims:
    def __init__(self, instance: str, rank: int, lease: float, client_id: str | None = None) -> None:
        self.instance, self.rank, self.lease = instance, rank, lease
        self._client_id = client_id
        # Two runs may share an instance name.
        self._run = secrets.token_hex(8)
        self._rivals: dict[str, Claim] = {}
        self._dead: deque[str] = deque(maxlen=MAX_RIVALS)
        self._ranked = False

    def payload(self, loops: Collection[str]) -> bytes:
        """The first claim outranks all that were heard before it, whatever their clocks said."""
        if not self._ranked:
            self.rank = max([self.rank, *(claim.rank + 1 for claim in self._rivals.values())])
            self._ranked = True
        fields = {"instance": self.instance, "run": self._run, "rank": self.rank, "loops": list(loops)}
        if self._client_id:
            fields["client_id"] = self._client_id
        return json.dumps(fields).encode()

    def hear(self, now: float, payload: bytes, retained: bool = False) -> bool:
        """Whether this was news. Anything but a well-formed claim is ignored."""
        try:
            fields = json.loads(payload)
            run, rank, loops = str(fields["run"]), fields["rank"], frozenset(fields["loops"])
            claim = Claim(str(fields["instance"])[:MAX_INSTANCE], rank, loops, now, fields.get("client_id"))
        except (ValueError, TypeError, KeyError, RecursionError):
            return False
        # A killed instance leaves its claim retained, to be replayed at each of our reconnections.
        if retained and run in self._dead:
            return False
        before = self._rivals.get(run)
        full = before is None and len(self._rivals) >= MAX_RIVALS
        if run == self._run or full or not isinstance(rank, int) or not 0 <= rank < MAX_RANK:
            return False
        self._rivals[run] = claim
        return before is None or before.loops != loops

    def renew(self, now: float) -> None:
        """After an outage of ours, a rival's silence says nothing about it."""
        self._rivals = {run: claim._replace(heard=now) for run, claim in self._rivals.items()}

    def expire(self, now: float) -> bool:
        """Whether any lease ran out."""
        ended = [run for run, claim in self._rivals.items() if now - claim.heard >= self.lease]
        for run in ended:
            del self._rivals[run]
        self._dead.extend(ended)
        return bool(ended)

    @property
    def others(self) -> list[Claim]:
        return list(self._rivals.values())

    def rival(self, loop: str) -> str | None:
        """The newer instance that has `loop`, if there is one."""
        return next((claim.instance for claim in self._newer() if loop in claim.loops), None)

    def namesake(self) -> str | None:
        """The newer instance that has our client id, if there is one."""
        ours = self._client_id
        return next((each.instance for each in self._newer() if ours and each.client_id == ours), None)

    def _newer(self) -> Iterator[Claim]:
        for run, claim in self._rivals.items():
            if self._ranked and (claim.rank, run) > (self.rank, self._run):
                yield claim
