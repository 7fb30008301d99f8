"""A recording on disk: a folder of numbered segments for each loop, within a limit of size."""

import re
import shutil
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, unquote

from service.errors import cause
from service.storage.recording import Entry, Opening, RecordingError, Segment, encode_entries, encode_opening

SUFFIX = ".recording"
# The oldest segment goes whole, so a full folder holds about seven eighths of its limit or more.
SEGMENTS = 8
# Bytes of the disk that recording leaves free, for checkpoints and logs.
RESERVE = 32_000_000

_NUMBERED = re.compile(rf"[0-9]{{1,18}}{re.escape(SUFFIX)}")


def folder_of(directory: Path, loop: str) -> Path:
    # A loop may be called `..`.
    return directory / re.sub(r"^\.", "%2E", quote(loop, safe=""))


def _segment_paths(folder: Path) -> list[Path]:
    """Oldest first."""
    paths = (path for path in folder.iterdir() if _NUMBERED.fullmatch(path.name) and path.is_file())
    return sorted(paths, key=lambda path: int(path.stem))


class RecordingFolder:
    """Writes one loop's segments. Raises OSError, after which only `begin` may follow."""

    def __init__(self, path: Path, limit: int) -> None:
        self.path, self.limit = path, limit
        self._older: deque[tuple[Path, int]] = deque()
        self._number = 0
        self._total = self._size = self._since_opening = 0  # bytes: of all segments, and of the newest

    @property
    def segment_is_full(self) -> bool:
        return self._since_opening >= self.limit / SEGMENTS

    @property
    def _current(self) -> Path:
        return self.path / f"{self._number:08d}{SUFFIX}"

    def begin(self, opening: Opening, continues: bool) -> None:
        raw = encode_opening(opening, self._number if continues else None)
        self.path.mkdir(parents=True, exist_ok=True)
        self._older = deque((path, path.stat().st_size) for path in _segment_paths(self.path))
        self._total, self._size, self._since_opening = sum(size for _, size in self._older), 0, 0
        self._number = 1 + max(self._number, int(self._older[-1][0].stem) if self._older else 0)
        self._make_room(len(raw))
        # Exclusive, since another instance may share the folder during an update.
        self._current.touch(exist_ok=False)
        try:
            self._current.write_bytes(raw)
        except OSError:
            with suppress(OSError):
                self._current.unlink()
            raise

    def append(self, entries: Sequence[Entry]) -> None:
        # Not mode "a": a segment that someone has removed must not come back without its opening.
        with self._current.open("r+b") as file:
            file.seek(0, 2)
            for line in encode_entries(entries):
                self._make_room(len(line))
                file.write(line)
                self._since_opening += len(line)

    def _make_room(self, size: int) -> None:
        if self._size + size > self.limit:
            raise OSError("one segment is larger than `recording.megabytes`")
        while self._total + size > self.limit:
            path, freed = self._older.popleft()
            path.unlink(missing_ok=True)
            self._total -= freed
        if shutil.disk_usage(self.path).free < RESERVE + size:
            raise OSError(f"the disk has less than {RESERVE // 10**6} MB free")
        self._total += size
        self._size += size


def open_recording(path: Path, warn: Callable[[str], None], loop: str | None = None) -> list[Segment]:
    """Oldest first. `path` is a segment, a loop's folder, or the directory of such folders."""
    try:
        if path.is_dir():
            paths = _segment_paths(path) or _segment_paths(_choose_folder(path, loop))
        elif path.is_file():
            paths = [path]
        else:
            raise RecordingError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    except OSError as error:
        raise RecordingError(f"{path}: cannot be read: {cause(error)}") from None
    segments, errors = [], []
    for each in paths:
        try:
            segments.append(Segment.open(each))
        except RecordingError as error:
            errors.append(error)
    if not segments:
        raise errors[0]
    for refusal in errors:
        warn(f"A segment is left out. {refusal}.")
    names = sorted({segment.loop for segment in segments})
    if len(names) > 1 or loop not in (None, names[0]):
        raise RecordingError(f"{path}: it is a recording of {' and '.join(map(repr, names))}")
    return segments


def _choose_folder(directory: Path, loop: str | None) -> Path:
    folders = {}
    for each in sorted(directory.iterdir()):
        # Such as the lost+found of a volume.
        with suppress(PermissionError):
            if each.is_dir() and _segment_paths(each):
                folders[unquote(each.name)] = each
    if not folders:
        raise RecordingError(f"{directory}: it holds no recording; see `[recording]` in the configuration")
    if loop is None and len(folders) == 1:
        return next(iter(folders.values()))
    if loop is None or loop not in folders:
        choices = ", ".join(str(each) for each in list(folders.values())[:20])
        raise RecordingError(f"{directory}: name the folder of one loop: {choices}")
    return folders[loop]
