"""A loop's signals and decisions over time, as a table, a chart and sentences."""

import csv
from array import array
from collections.abc import Callable, Mapping, Sequence
from math import isfinite, nan
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimators.jit import Matrix, Vector
from service.config.loop import LoopSettings
from service.offline.words import plain
from service.storage.recording import Sample

ROLES = ("setpoint", "measurement", "command", "disturbance")


class Decision(NamedTuple):
    """An event of the loop, or with the kind `phase`, a change of phase."""

    time: float
    kind: str
    reason: str


def column_names(settings: LoopSettings, role: str) -> list[str]:
    """The role comes first, so that no spreadsheet takes a channel's name for a formula."""
    channels = getattr(settings, "measurement" if role == "setpoint" else role)
    return [role if len(channels) == 1 else f"{role}.{each.name}" for each in channels]


def shape(settings: LoopSettings) -> tuple[int, int, int]:
    return len(settings.measurement), len(settings.command), len(settings.disturbance)


class Trace:
    """A row for each sample. A command is the one applied from its row until the next."""

    def __init__(self, settings: LoopSettings, more: Sequence[str] = ()) -> None:
        """`more` are further kinds of command."""
        self.names = {role: column_names(settings, role) for role in ROLES}
        self.names |= {
            role: [each.replace("command", role, 1) for each in self.names["command"]] for role in more
        }
        self._times = array("d")
        self._values = {role: array("d") for role in self.names}
        self.activities: list[tuple[str, str]] = []
        """Each row's phase and reason."""

    def __len__(self) -> int:
        return len(self._times)

    def add(self, time: float, activity: tuple[str, str], **values: Sequence[float]) -> None:
        self._times.append(time)
        before = self.activities[-1] if self.activities else None
        self.activities.append(before if before == activity else activity)  # one copy of a repeated sentence
        for role, column in self._values.items():
            column.extend(values[role])

    def add_sample(
        self, time: float, activity: tuple[str, str], sample: Sample, **more: Sequence[float]
    ) -> None:
        """Its command is unknown until the next sample says what was applied."""
        self.add(
            time,
            activity,
            setpoint=sample.setpoints,
            measurement=sample.measurements,
            command=[nan] * len(sample.applied),
            disturbance=sample.disturbances,
            **more,
        )

    def amend(self, role: str, values: Sequence[float]) -> None:
        """Of the last row."""
        self._values[role][-len(values) :] = array("d", values)

    @property
    def times(self) -> Vector:
        return np.array(self._times)

    def __getitem__(self, role: str) -> Matrix:
        return np.array(self._values[role]).reshape(len(self), len(self.names[role]))

    def columns(self, roles: Sequence[str] = (), prefix: str = "") -> dict[str, Vector]:
        return {
            prefix + name: column
            for role in roles or self.names
            for name, column in zip(self.names[role], self[role].T, strict=True)
        }


def write_csv(path: Path, trace: Trace, columns: Mapping[str, Vector], stamp: Callable[[float], str]) -> None:
    # The byte-order mark makes spreadsheets read names as UTF-8.
    encoding = "utf-8" if all(map(str.isascii, columns)) else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        table = csv.writer(file)
        table.writerow([*columns, "phase", "reason"])
        for (time, *values), (phase, reason) in zip(
            zip(*columns.values(), strict=True), trace.activities, strict=True
        ):
            numbers = (float(value) if isfinite(value) else "" for value in values)
            table.writerow([stamp(time), *numbers, phase, plain(reason)])


def decision_lines(decisions: Sequence[Decision], stamp: Callable[[float], str], most: int) -> list[str]:
    """The first and the last, where there are more than `most`."""
    half = most // 2
    shown = decisions if len(decisions) <= most else [*decisions[:half], *decisions[-half:]]
    lines = [f"{stamp(each.time)}  {plain(each.kind)}: {plain(each.reason)}" for each in shown]
    if len(decisions) > most:
        lines.insert(half, f"... and {len(decisions) - len(shown):,} more; --json lists them all.")
    return lines
