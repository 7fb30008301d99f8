"""Which loops of a configuration belong to one of several instances."""

import hashlib
import re
from typing import NamedTuple, Self

from service.config.settings import Settings
from service.errors import InputError

# Each loop is hashed once for each shard, so a mistyped count must not be taken at its word.
MAX_SHARDS = 1000


class Shard(NamedTuple):
    ordinal: int
    total: int

    @classmethod
    def parse(cls, text: str) -> Self:
        found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not found:
            raise InputError(f"--shard: {text[:40]!r} must look like 0/3, which is the first of three")
        ordinal, total = map(int, found.groups())
        if not 1 <= total <= MAX_SHARDS:
            raise InputError(f"--shard: there can be 1 to {MAX_SHARDS} shards, not {total}")
        if ordinal >= total:
            raise InputError(f"--shard: shards count from 0, so the last of {total} is {total - 1}/{total}")
        return cls(ordinal, total)

    def select(self, settings: Settings) -> Settings:
        """The settings with only this shard's loops, which may be none. Checkpoints travel unless the
        file says otherwise."""
        anchors = _anchors(settings)
        loops = {
            name: loop
            for name, loop in settings.loops.items()
            if ordinal_of(anchors[name], self.total) == self.ordinal
        }
        state = settings.state.model_copy(update={"broker": settings.state.broker is not False})
        mqtt = settings.mqtt
        if mqtt.client_id:
            # Shards share a file, and clients that share an identifier evict each other.
            mqtt = mqtt.model_copy(update={"client_id": f"{mqtt.client_id}-{self.ordinal}"})
        # Not a copy, which would bring along the cached cascades of the whole file.
        tables = {key: getattr(settings, key) for key in Settings.model_fields}
        return Settings.model_construct(None, **tables | {"loops": loops, "state": state, "mqtt": mqtt})


def ordinal_of(name: str, total: int) -> int:
    """Rendezvous hashing: one more shard takes loops from each of the others,
    and none moves between those. Releases meet in a rolling update, so this must never change."""
    return max(range(total), key=lambda ordinal: hashlib.sha256(f"{ordinal}/{name}".encode()).digest())


def _anchors(settings: Settings) -> dict[str, str]:
    """The name that places each loop. A cascade goes by its innermost loop, so that adding an outer one
    does not move what drives the actuator."""
    groups = {name: {name} for name in settings.loops}
    for cascade in settings.cascades:
        joined = groups[cascade.outer] | groups[cascade.inner]
        groups.update(dict.fromkeys(joined, joined))
    outers = {cascade.outer for cascade in settings.cascades}
    return {name: min(group - outers) for name, group in groups.items()}
