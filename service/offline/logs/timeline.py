"""When each sample of a log was taken: for naming a stretch, and for choosing one."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from typing import Self

import numpy as np
from pydantic import TypeAdapter, ValidationError

from estimators.jit import Vector
from service.config.fields import Wait
from service.offline.logs.clock import DAY, parse_clock
from service.offline.logs.signals import LogError
from service.offline.words import quoted

# Seconds since 1970. Earlier times are clock times that have no date.
_FIRST_DATE = 1e8


@dataclass(frozen=True, eq=False)
class Timeline:
    times: Vector
    """Of each sample: seconds on the log's own clock, or rows from 0 if it has none."""
    numbers: Vector
    """Of each sample in the whole log at its own pace, from 1."""
    start: float
    """Of the whole log."""
    timed: bool = True
    zone: tzinfo | None = None
    """In which `times` are shown, if they are dates or times of day."""

    @classmethod
    def of(cls, times: Vector, timed: bool = True, zone: tzinfo | None = None) -> Self:
        return cls(times, np.arange(1.0, len(times) + 1), float(times[0]), timed, zone)

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, times=self.times[rows], numbers=self.numbers[rows])

    @property
    def elapsed(self) -> Vector:
        return self.times - self.start

    def describe(self, first: int, last: int) -> str:
        """Rows `first` to `last`, as in `samples 101 to 104 (500 s to 515 s)`."""
        ends = dict.fromkeys((first, last))
        numbers = " to ".join(f"{self.numbers[row]:,.0f}" for row in ends)
        moments = f" ({' to '.join(map(self._moment, ends))})" if self.timed else ""
        return f"sample{'s' * (last > first)} {numbers}{moments}"

    def _moment(self, row: int) -> str:
        time = float(self.times[row])
        if self.zone and 0 <= time < 1e11:
            return f"{datetime.fromtimestamp(round(time), self.zone):{'%F ' * (time > _FIRST_DATE)}%T}"
        return f"{round(time - self.start, 3):.10g} s"

    def between(self, first: str | None, last: str | None) -> slice:
        """The rows from `--from` to `--to`, both included."""
        low = -np.inf if first is None else self._time(first, "--from", self.start)
        high = np.inf if last is None else self._time(last, "--to", max(low, self.start))
        slack = 1e-6 * (self.times[-1] - self.times[0]) / len(self.times)
        rows = np.flatnonzero((self.times >= low - slack) & (self.times <= high + slack))
        if not len(rows):
            whole = self.describe(0, len(self.times) - 1)
            raise LogError(f"no sample lies between --from and --to; the log holds {whole}")
        return slice(int(rows[0]), int(rows[-1]) + 1)

    def _time(self, text: str, flag: str, earliest: float) -> float:
        text = text.strip()
        if not self.timed:
            if not re.fullmatch(r"[0-9]{1,9}", text):
                raise LogError(f"{flag}: the log has no times, so give a row number, or --sample-time")
            return int(text) - 1
        if self.zone and (moment := self._on_the_calendar(text, earliest)) is not None:
            return moment
        try:
            return self.start + TypeAdapter(Wait).validate_python(text)
        except ValidationError:
            dated = f", or as {self._moment(0)}" if self.zone else ""
            raise LogError(
                f"{flag}: {quoted(text)} is no time here; give it from the start, as 90s or 2h{dated}"
            ) from None

    def _on_the_calendar(self, text: str, earliest: float) -> float | None:
        if np.isfinite(clock := parse_clock([text])[0]) and clock <= DAY:
            # A time of day is its first coming, but one just before the log does not mean tomorrow.
            midnight = datetime.fromtimestamp(earliest, self.zone).replace(
                hour=0, minute=0, second=0, microsecond=0
            )
            today, tomorrow = ((midnight + timedelta(days, clock)).timestamp() for days in (0, 1))
            return tomorrow if today < earliest and tomorrow <= self.times[-1] else today
        if self.start < _FIRST_DATE:
            return None
        if re.fullmatch(r"[0-9]{10}(\.[0-9]+)?", text):
            return float(text)
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            return None
        return moment.replace(tzinfo=moment.tzinfo or self.zone).timestamp()
