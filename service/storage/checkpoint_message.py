"""A checkpoint as an MQTT payload: the line `selftune-parcel VERSION SEQUENCE`, then the
checkpoint file's bytes under zlib. The number is outside, so that an old one need not be opened."""

import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from service.storage import checkpoint_file
from service.storage.checkpoint_file import CheckpointError

VERSION = 1
# A broker hangs up on a packet over its limit. This leaves room for the topic under 128 KiB, which is the
# least that is common.
MAX_BYTES = 120 << 10
# A checkpoint shrinks 2 to 20 times. This bounds what a false one can cost.
MAX_OPENED_BYTES = 16 << 20
# Most of a checkpoint is noisy floats, which the higher levels shrink little further.
COMPRESSION = 1

_HEADER = re.compile(rb"selftune-parcel (\d{1,9}) (\d{1,19})\n")


def pack(checkpoint: dict[str, Any], limit: int = MAX_BYTES) -> bytes:
    """One that would be too large goes without the learning state, and resumes on its model."""
    for each in (checkpoint, checkpoint_file.without_learning(checkpoint)):
        if len(payload := pack_whole(each)) <= limit:
            return payload
    raise CheckpointError(f"it is over {limit} bytes even without the learning state")


def pack_whole(checkpoint: dict[str, Any]) -> bytes:
    header = b"selftune-parcel %d %d\n" % (VERSION, checkpoint["facts"]["edition"])
    return header + zlib.compress(checkpoint_file.encode(checkpoint), COMPRESSION)


def sequence_number(payload: bytes) -> int:
    found = _HEADER.match(payload)
    if not found:
        raise CheckpointError("it is not a checkpoint")
    if int(found[1]) != VERSION:
        raise CheckpointError("it was written by a later release")
    return int(found[2])


def unpack(payload: bytes) -> dict[str, Any]:
    sequence_number(payload)
    try:
        raw = zlib.decompressobj().decompress(payload.partition(b"\n")[2], MAX_OPENED_BYTES)
    except zlib.error as error:
        raise CheckpointError(f"its contents are malformed ({error})") from None
    return checkpoint_file.decode(raw)


def with_learning(checkpoint: dict[str, Any], messages: Iterable[bytes]) -> dict[str, Any]:
    """Undo `without_learning`, from whichever of `messages` has the tag that `checkpoint` names.
    If none does, the loop resumes on its model."""
    if checkpoint_file.lacks_learning(checkpoint):
        for payload in messages:
            with suppress(CheckpointError):
                whole = unpack(payload)
                if whole.get(checkpoint_file.TAG) == checkpoint[checkpoint_file.TAG]:
                    return checkpoint | {"tuner": whole["tuner"]}
    return checkpoint
