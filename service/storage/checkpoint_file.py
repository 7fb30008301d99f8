"""Checkpoint files: versioned, checksummed, replaced atomically, with the generation before kept.

A file is one line, `selftune-checkpoint VERSION SHA256`, and then the JSON that the digest covers.
The JSON may hold NaN and Infinity. An array is `{"$array": dtype, "shape": [...], "data": base64}`.

The learning state is most of a checkpoint, so it is stored apart and seldom. The key `learning` then holds a
random tag, which the same key of the stored learning state must equal.
"""

import base64
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import quote

import numpy as np

MAGIC = b"selftune-checkpoint"
VERSION = 2
# A hundred times the largest that a loop writes.
MAX_BYTES = 256 << 20
TAG = "learning"

# No string can hold this, since its quotes would be escaped.
_HOLE = b'"$data":null'


class CheckpointError(ValueError):
    """These bytes are not a whole checkpoint that this release can read."""


def encode(checkpoint: dict[str, Any]) -> bytes:
    arrays: list[bytes] = []
    text = json.dumps(checkpoint, default=partial(_pack, arrays), separators=(",", ":"), check_circular=False)
    # The arrays are put in afterwards, as the JSON encoder would search their text for escapes.
    head, *tails = text.encode().split(_HOLE)
    body = b"".join([head, *(b'"data":"%s"%s' % pair for pair in zip(arrays, tails, strict=True))])
    return b"%s %d %s\n%s" % (MAGIC, VERSION, hashlib.sha256(body).hexdigest().encode(), body)


def decode(raw: bytes) -> dict[str, Any]:
    header, _, body = raw.partition(b"\n")
    words = header.split(maxsplit=3)
    if len(words) < 3 or words[0] != MAGIC:
        raise CheckpointError("it is not a checkpoint")
    if words[1] not in [b"%d" % version for version in range(1, VERSION + 1)]:
        raise CheckpointError("it was written by a later release")
    if words[2] != hashlib.sha256(body).hexdigest().encode():
        raise CheckpointError("its checksum is wrong")
    try:
        return dict(json.loads(body, object_hook=_unpack))
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise CheckpointError(f"its contents are malformed ({error})") from None


def without_learning(checkpoint: dict[str, Any]) -> dict[str, Any]:
    return checkpoint | {"tuner": checkpoint["tuner"] | {"state": None}}


def lacks_learning(checkpoint: dict[str, Any]) -> bool:
    """Whether it names a learning state that it does not hold."""
    return bool(checkpoint.get(TAG)) and checkpoint["tuner"]["state"] is None


def _pack(arrays: list[bytes], value: object) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
        raise TypeError(f"a snapshot cannot hold a {type(value).__name__}")
    arrays.append(base64.b64encode(value.tobytes()))
    return {"$array": value.dtype.str, "shape": value.shape, "$data": None}


def _unpack(fields: dict[str, Any]) -> Any:
    if "$array" not in fields:
        return fields
    stored = np.dtype(fields["$array"])
    array = np.frombuffer(base64.b64decode(fields["data"]), stored).reshape(fields["shape"])
    return array.astype(stored.newbyteorder("="))


class Generations:
    """A file, and the one that it replaced."""

    def __init__(self, current: Path) -> None:
        self.current = current
        self.previous = self._beside("previous")
        self._draft = self._beside("draft")

    def replace(self, content: bytes) -> None:
        """Whenever this is interrupted, a whole generation remains. Raises OSError."""
        try:
            with self._open_draft() as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            with suppress(OSError):
                self._draft.unlink()
            raise
        with suppress(FileNotFoundError):
            self.current.replace(self.previous)
        self._draft.replace(self.current)
        # Makes the renames survive a power cut. Not every system can open a directory.
        with suppress(OSError):
            folder = os.open(self.current.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def generations(self) -> Iterator[Path]:
        """Newest first. A draft counts only where a crash came between the two renames."""
        between = self.previous.is_file() and not self.current.exists()
        return filter(Path.is_file, (self._draft if between else self.current, self.previous))

    def contents(self) -> Iterator[bytes]:
        """Of the generations that can be read."""
        for path in self.generations():
            with suppress(OSError):
                yield _read(path)

    def set_aside(self, path: Path, label: str) -> None:
        """Keep a file that was not used, out of the way of later generations."""
        with suppress(OSError):
            path.replace(path.with_name(f"{path.name}.{label}"))

    def _open_draft(self) -> BinaryIO:
        try:
            return self._draft.open("wb")
        except FileNotFoundError:
            self.current.parent.mkdir(parents=True, exist_ok=True)
            return self._draft.open("wb")

    def _beside(self, label: str) -> Path:
        return self.current.with_name(f"{self.current.name}.{label}")


class CheckpointFiles(Generations):
    """The generations of one loop's checkpoint."""

    def __init__(self, directory: Path, loop: str) -> None:
        super().__init__(directory / f"{quote(loop, safe='')}.checkpoint")
        self.learning = Generations(self._beside("learning"))
        """Messages that hold the learning state."""

    def write(self, checkpoint: dict[str, Any]) -> int:
        """Returns the bytes written."""
        self.replace(content := encode(checkpoint))
        return len(content)

    def write_aside(self, checkpoint: dict[str, Any], label: str) -> None:
        """Where `set_aside` would put the current generation."""
        Generations(self._beside(label)).replace(encode(checkpoint))

    def read(self, path: Path) -> dict[str, Any]:
        return decode(_read(path))


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_BYTES)
