"""What every log format is asked for, and what it gives."""

from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import Protocol

from estimators.jit import Vector
from service.errors import InputError

# What keeps one run within a few minutes and about a gigabyte.
MAX_ROWS = 2_000_000
MAX_BYTES = 500_000_000
MAX_NAMES = 20_000


class LogError(InputError):
    """The log cannot be read as asked. The message names the cause and, if there is one, the flag."""


@dataclass(frozen=True)
class ReadOptions:
    """The user's answers to what a file leaves open. None means: find out."""

    time: tuple[str, ...] = ()
    time_unit: str | None = None
    dates: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    sample_time: float | None = None
    first: str | None = None
    last: str | None = None
    """The span to use, as typed after --from and --to."""


@dataclass
class Remarks:
    """`notes` say how the log was read; `warnings` say what was lost or assumed."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)
    """Those of the warnings that say not to control with the model."""
    heeded: set[str] = field(default_factory=set)
    """The fields of `ReadOptions` that had something to settle."""
    prefix: str = ""

    def heed(self, option: str) -> None:
        self.heeded.add(option)

    def note(self, text: str) -> None:
        if self.prefix + text not in self.notes:
            self.notes.append(self.prefix + text)

    def warn(self, text: str) -> None:
        if self.prefix + text not in self.warnings:
            self.warnings.append(self.prefix + text)

    def warn_against(self, text: str) -> None:
        self.warn(text)
        if self.prefix + text not in self.objections:
            self.objections.append(self.prefix + text)

    def about(self, subject: str) -> "Remarks":
        """A view of the same lists that puts `subject` before each remark."""
        return Remarks(self.notes, self.warnings, self.objections, self.heeded, f"{subject}: ")


@dataclass(frozen=True, eq=False)
class Signal:
    """One column or tag, oldest first. NaN marks a record with no usable value."""

    name: str
    unit: str
    values: Vector
    times: Vector | None
    """Seconds, not decreasing. None where the file has no time: its rows are then samples."""
    sample_time: float | None = None
    """For a file without times that states its own."""
    zone: tzinfo | None = None
    """Where `times` are dates or times of day: the zone in which they read as the file has them."""


class Source(Protocol):
    """An opened log file."""

    @property
    def names(self) -> list[str]:
        """The signals on offer, in the order that a column number counts."""

    @property
    def signal_positions(self) -> list[int]:
        """The positions in `names` that hold values, not times or text."""

    def read(self, chosen: list[int]) -> list[Signal]:
        """The signals at these positions of `names`."""


@dataclass(frozen=True)
class FileRequest:
    """One file to open. `wanted` are the user's column names, which help to find the header."""

    path: Path
    wanted: tuple[str, ...]
    options: ReadOptions
    remarks: Remarks


def too_many_rows() -> LogError:
    return LogError(f"more than the limit of {MAX_ROWS:,} rows; export a shorter period")
