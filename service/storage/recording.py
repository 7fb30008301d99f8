"""The format of a recording's segments; docs/formats.md describes it.

A segment is the line `selftune-recording VERSION`, then lines of `CRC32 JSON`: the heading, the
snapshot, and lists of entries. Only the snapshot depends on the release that wrote it.
"""

import base64
import json
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from service import __version__
from service.config.loop import LoopSettings
from service.errors import InputError, cause
from service.loop import inputs
from service.loop.inputs import BadPayload, Command, Input
from service.storage import checkpoint_file

MAGIC = "selftune-recording"
VERSION = 1
# Several times the snapshot of the largest loop.
MAX_LINE = 64 << 20
# Encoding holds the interpreter's lock; this many entries take about a millisecond.
ENTRIES_A_LINE = 100

# These names and the order of each input's fields are the format. Add; never change.
INPUTS: dict[str, type[Input]] = {
    "start": inputs.Start,
    "stop": inputs.Stop,
    "tick": inputs.Tick,
    "reading": inputs.Reading,
    "bad_payload": inputs.BadPayload,
    "availability": inputs.Availability,
    "readback": inputs.Readback,
    "inhibit": inputs.Inhibit,
    "request": inputs.Request,
    "gap": inputs.Gap,
    "link": inputs.Link,
    "ownership": inputs.Ownership,
    "inner_report": inputs.InnerReport,
    "outer_command": inputs.OuterCommand,
    "overloaded": inputs.Overloaded,
}
_NAMES = {kind: name for name, kind in INPUTS.items()}

# Topics and payloads may hold a device's key, and a loop decides nothing by them.
_PRIVATE = {"topic": "withheld", "template": "{value}", "on": "ON", "off": "OFF"}
_UNREADABLE = "A message gave no value"


class RecordingError(InputError):
    """The message names the file and the cause."""


class Sample(NamedTuple):
    """What a loop worked from at one sample, in engineering units; NaN where unknown."""

    measurements: list[float]
    setpoints: list[float]
    applied: list[float]
    """Since the sample before."""
    disturbances: list[float]
    after_gap: bool
    inhibited: bool


class Entry(NamedTuple):
    """One input, and what the loop made of it."""

    now: float
    event: Input
    commands: Sequence[Command]
    sample: Sample | None
    events: Sequence[tuple[str, str]]


class Damage(NamedTuple):
    """Stands for a line that cannot be read. `torn`: it is the last, and was never finished."""

    line: int
    torn: bool

    def describe(self, segment: "Segment") -> str:
        if self.torn:
            return (
                f"{segment.path.name} ends in an unfinished line, as after a crash; the rest of it is read."
            )
        return f"Line {self.line:,} of {segment.path.name} is damaged, and its inputs are left out."


class Opening(NamedTuple):
    """What a segment starts from. `time` is the moment `clock`, in seconds since 1970."""

    loop: str
    settings: LoopSettings
    checkpoint: dict[str, Any]
    time: float
    clock: float


def encode_opening(opening: Opening, follows: int | None) -> bytes:
    """`follows` numbers the segment that this one continues with nothing between."""
    checkpoint = opening.checkpoint
    heading = {
        "loop": opening.loop,
        "release": __version__,
        "time": opening.time,
        "clock": opening.clock,
        "follows": follows,
        "settings": _public(opening.settings.model_dump(mode="json", exclude_unset=True, exclude={"model"})),
        "facts": checkpoint["facts"],
    }
    inner = {layer: checkpoint[layer] | {"settings": None} for layer in ("tuner", "parts")}
    snapshot = base64.b64encode(zlib.compress(checkpoint_file.encode(inner), 1)).decode()
    return f"{MAGIC} {VERSION}\n".encode() + _line(heading) + _line(snapshot)


def encode_entries(entries: Sequence[Entry]) -> Iterator[bytes]:
    for start in range(0, len(entries), ENTRIES_A_LINE):
        yield _line([_plain(entry) for entry in entries[start : start + ENTRIES_A_LINE]])


def _line(value: Any) -> bytes:
    body = json.dumps(value, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(body), body)


def _plain(entry: Entry) -> list[Any]:
    now, event, commands, sample, events = entry
    if isinstance(event, BadPayload):
        events = [(kind, reason.replace(event.reason, _UNREADABLE)) for kind, reason in events]
        event = event._replace(reason=_UNREADABLE)
    return [now, _NAMES[type(event)], event, commands, sample, events]


def _public(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: value and _PRIVATE.get(key, _public(value)) for key, value in tree.items()}
    return [_public(item) for item in tree] if isinstance(tree, list) else tree


def is_segment(start: bytes) -> bool:
    return start.decode(json.detect_encoding(start), errors="replace").lstrip().startswith(MAGIC)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered. A segment still opens after an editor or a transfer has changed its encoding or line ends."""
    try:
        with path.open("rb") as raw:
            encoding = json.detect_encoding(raw.read(4))
        with path.open(encoding=encoding, errors="replace") as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
                if not line.isspace():
                    yield number, line
    except OSError as error:
        raise RecordingError(f"{path}: cannot be read: {cause(error)}") from None


def _value(line: str) -> Any:
    checksum, _, body = line.strip().partition(" ")
    if checksum != f"{zlib.crc32(body.encode()):08x}":
        raise ValueError("its checksum is wrong")
    return json.loads(body)


_MALFORMED = (ValueError, TypeError, LookupError, RecursionError, OverflowError)


@dataclass(frozen=True, eq=False)
class Segment:
    path: Path
    loop: str
    release: str
    time: float
    clock: float
    follows: int | None
    settings: LoopSettings
    facts: dict[str, Any]

    @classmethod
    def open(cls, path: Path) -> "Segment":
        first, second, *_ = [*(line for _, line in islice(_lines(path), 2)), "", ""]
        if not (match := re.fullmatch(rf"{MAGIC} (\d{{1,9}})", first.strip())):
            raise RecordingError(f"{path}: not a recording, as it does not start with `{MAGIC}`")
        if int(match[1]) > VERSION:
            raise RecordingError(f"{path}: format version {match[1]} is of a later release; upgrade selftune")
        try:
            heading = _value(second)
            return cls(
                path,
                str(heading["loop"]),
                str(heading["release"]),
                float(heading["time"]),
                float(heading["clock"]),
                heading["follows"],
                LoopSettings.model_validate(heading["settings"]),
                dict(heading["facts"]),
            )
        except _MALFORMED as error:
            raise RecordingError(f"{path}: its heading cannot be read: {error}") from None

    @cached_property
    def number(self) -> int | None:
        return int(self.path.stem) if self.path.stem.isdecimal() else None

    def continues(self, before: "Segment | None") -> bool:
        return before is not None and self.follows is not None and self.follows == before.number

    def moment(self, now: float) -> float:
        """Seconds since 1970."""
        return self.time + (now - self.clock)

    def snapshot(self) -> dict[str, Any] | None:
        """The layers `tuner` and `parts` of the loop's memory, or None if they are damaged."""
        try:
            packed = base64.b64decode(_value(next(islice(_lines(self.path), 2, None), (0, ""))[1]))
            return checkpoint_file.decode(zlib.decompressobj().decompress(packed, checkpoint_file.MAX_BYTES))
        except (*_MALFORMED, zlib.error):
            return None

    def entries(self) -> Iterator[Entry | Damage]:
        for number, line in islice(_lines(self.path), 3, None):
            try:
                batch = [self._entry(*fields) for fields in _value(line)]
            except _MALFORMED:
                yield Damage(number, torn=not line.endswith("\n"))
            else:
                yield from batch

    @staticmethod
    def _entry(now: Any, kind: Any, fields: Any, commands: Any, sample: Any, events: Any) -> Entry:
        return Entry(
            float(now),
            INPUTS[kind](*fields),
            [(int(index), float(value)) for index, value in commands],
            None if sample is None else Sample(*sample),
            [(str(name), str(reason)) for name, reason in events],
        )
