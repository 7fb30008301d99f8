"""One loop's recording in memory, between the sample path and the disk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import nan

from service.loop.checkpoint import save_checkpoint
from service.loop.inputs import Command, Input
from service.loop.loop import Loop
from service.storage.recording import Entry, Opening, Sample
from service.storage.recording_folder import RecordingFolder

# Entries that may wait for the disk: some 70 MB, shared out among the loops, and the least share.
BACKLOG, LEAST_BACKLOG = 100_000, 100
# A loop with this many entries waiting is written at once, so that a segment ends near its size.
FLUSH_AT = 200
# Snapshots that may wait for the disk, for each loop.
MAX_CHUNKS = 3


@dataclass
class Chunk:
    """Entries for one segment. With an `opening` they are its first."""

    opening: Opening | None = None
    continues: bool = False
    entries: list[Entry] = field(default_factory=list)


class RecordingBuffer:
    """One loop's recording. Where entries are lost it stops, and starts again from a new snapshot."""

    _loop: Loop

    def __init__(
        self, folder: RecordingFolder, flush_soon: Callable[[], None], alarm: Callable[[str], None]
    ) -> None:
        self.folder, self._flush_soon, self._alarm = folder, flush_soon, alarm
        self.backlog = BACKLOG
        self.failed_at: float | None = None
        self._chunks: list[Chunk] = []
        self._entries: list[Entry] | None = None  # None while stopped
        self._waiting = self._samples = self._gaps = 0

    def begin(self, loop: Loop, now: float, time: float) -> None:
        """Start a segment from the loop as it is. `time` is `now` in seconds since 1970."""
        continues = self._entries is not None and loop is self._loop
        self._loop = loop
        self._entries = None
        if len(self._chunks) < MAX_CHUNKS:
            opening = Opening(loop.name, loop.settings, save_checkpoint(loop), time, now)
            self._chunks.append(Chunk(opening, continues))
            self._entries = self._chunks[-1].entries
        if not continues:
            self._samples, self._gaps = loop.event_log.samples, -1

    @property
    def running(self) -> bool:
        return self._entries is not None

    def stop(self) -> None:
        self._entries = None

    def record(self, now: float, event: Input, commands: Sequence[Command]) -> None:
        """After each step of the loop, before its events are drained."""
        if self._entries is None:
            return
        event_log = self._loop.event_log
        sample = self._sample() if event_log.samples != self._samples else None
        self._entries.append(Entry(now, event, commands, sample, tuple(event_log.events)))
        self._waiting += 1
        if self._waiting >= min(FLUSH_AT, self.backlog // 2):
            self._flush_soon()
        if self._waiting >= self.backlog:
            self._entries = None
            self.fail("the disk does not keep up", now)

    def _sample(self) -> Sample:
        loop = self._loop
        after_gap = loop.event_log.gaps != self._gaps
        self._samples, self._gaps = loop.event_log.samples, loop.event_log.gaps
        return Sample(
            [each.value for each in loop.measurements],
            loop.operator.setpoint.copy(),
            [each.applied for each in loop.actuators],
            [each.value if each.usable and not each.lost else nan for each in loop.disturbances],
            after_gap,
            loop.inhibited,
        )

    def take(self) -> list[Chunk]:
        """What waits to be written."""
        taken, self._chunks, self._waiting = self._chunks, [], 0
        if self._entries is not None:
            self._chunks.append(Chunk())
            self._entries = self._chunks[-1].entries
        return [each for each in taken if each.opening or each.entries]

    def write(self, chunks: list[Chunk]) -> None:
        """Touches only the folder, so it can run in a thread."""
        for chunk in chunks:
            if chunk.opening:
                self.folder.begin(chunk.opening, chunk.continues)
            self.folder.append(chunk.entries)

    def fail(self, why: str, now: float) -> None:
        """Raises the alarm once, however many tries fail."""
        if self.failed_at is None:
            self._alarm(why)
        self.failed_at = now

    def discard(self) -> None:
        """After a failed write, what waits would follow a hole."""
        self._chunks, self._entries, self._waiting = [], None, 0
