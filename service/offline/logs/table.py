"""Tables as signals: a column each (wide), or a row for each record of any tag (long)."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from itertools import compress

import numpy as np
import pandas as pd

from estimators.jit import Indices, Vector
from service.offline.logs.cells import Kind, decimal_mark, parse_numbers, proven_mark
from service.offline.logs.clock import clock_as_seconds, parse_clock
from service.offline.logs.grid import CellGrid
from service.offline.logs.layout import Layout, find_layout
from service.offline.logs.names import (
    TAG_NAMES,
    VALUE_NAMES,
    closest_matches,
    column_number,
    folded,
    split_unit,
)
from service.offline.logs.signals import MAX_ROWS, FileRequest, LogError, Signal, Source, too_many_rows
from service.offline.logs.stamps import named_zone, parse_stamps
from service.offline.logs.time_axis import (
    counts_rows,
    numbers_as_seconds,
    oldest_first,
    passed_over_time,
    stated_sample_time,
    time_columns,
)
from service.offline.words import count, plain, quoted

_QUALITY_COLUMNS = ("validity", "quality")
_GOOD_QUALITY = ("1", "192", "true", "ok", "")  # WinCC's, OPC's, and plain words; also anything "good"

_SUMMARY = re.compile(r"total|sum|average|mean|min|max|count", re.IGNORECASE)

# With this share of its cells blank, a column is logged at its own pace and a blank is not a loss.
_SPARSE_SHARE = 0.3


def open_table(grid: CellGrid, request: FileRequest) -> Source:
    layout = find_layout(grid, request)
    request.remarks.note(f"Read as {grid.description}; {layout.description}.")
    if long := _long_columns(layout, request):
        return LongTable(grid, layout, request, *long)
    return WideTable(grid, layout, request)


def _named(layout: Layout, names: tuple[str, ...]) -> int | None:
    known = [folded(name) for name in layout.names]
    return next((known.index(name) for name in names if name in known), None)


def _long_columns(layout: Layout, request: FileRequest) -> tuple[int, int] | None:
    """The columns of tags and of values, if the layout is long."""
    columns, wanted = layout.columns, request.wanted
    in_header = sum(bool(closest_matches(name, layout.names)[1]) for name in wanted)
    if in_header > 1:
        return None
    tag, value = _named(layout, TAG_NAMES), _named(layout, VALUE_NAMES)
    if tag is not None and value is not None and columns[tag].kind is Kind.TEXT:
        return tag, value
    # Under other headings, the names that the user typed give the tag column away.
    typed = [name for name in wanted if column_number(name) is None]
    numbers = [position for position, column in enumerate(columns) if column.kind is Kind.NUMBER]
    for position, column in enumerate(columns):
        if column.kind is Kind.TEXT and any(closest_matches(name, column.sample)[1] for name in typed):
            left = [value] if value is not None else sorted({*numbers} - {*time_columns(layout, [], request)})
            return (position, left[0]) if len(left) == 1 and not in_header else None
    return None


@dataclass(frozen=True, eq=False)
class _Times:
    values: Vector
    """For every row, NaN where it has no readable time."""
    zone: tzinfo | None = None
    counted: bool = False
    """The values count rows, and are not seconds."""


class _Cells:
    """Some columns of a table, read to its end."""

    def __init__(self, grid: CellGrid, layout: Layout, request: FileRequest, keep: list[int]) -> None:
        self.layout, self.options, self.remarks = layout, request.options, request.remarks
        self._request = request
        self.text: dict[int, list[str]] = {position: [] for position in keep}
        self.lines = self._read(grid)
        numeric = (column for column in layout.columns if column.kind is Kind.NUMBER)
        sample = [cell for column in numeric for cell in column.sample]
        self._usual_mark = proven_mark(sample)
        if self._usual_mark is None and grid.semicolons and any("," in cell for cell in sample):
            self._usual_mark = ","

    def _read(self, grid: CellGrid) -> Indices:
        names, first = self.layout.names, self.layout.first_line
        width, lines, misshapen = len(names), [], []
        for line, cells in grid.rows():
            if line < first:
                continue
            if len(cells) != width:
                if "".join(cells[width:]).strip() or grid.positional:
                    misshapen.append(line)
                    continue
                cells += [""] * (width - len(cells))
            lines.append(line)
            for position, kept in self.text.items():
                kept.append(cells[position])
        if misshapen:
            self.remarks.warn(
                f"Left out {count(len(misshapen), 'row')} without the {width} cells of the others "
                f"(first on line {misshapen[0]})."
            )
        for position, kept in self.text.items():
            moved = (set(names) - {names[position]}).intersection(kept)
            if moved and self.layout.columns[position].kind is not Kind.TEXT:
                line = lines[kept.index(moved.pop())]
                raise LogError(f"line {line} starts a table with other columns; give one table a file")
        return np.array(lines, dtype=np.intp)

    def numbers(self, position: int, rows: Indices, name: str) -> tuple[Vector, str]:
        column, lines = self.text[position], self.lines[rows]
        cells = [column[row] for row in rows.tolist()]
        mark = self.options.decimal or decimal_mark(name, cells, lines, self._usual_mark)
        if self.options.decimal and any("," in cell or "." in cell for cell in cells):
            self.remarks.heed("decimal")
        if mark == ",":
            self.remarks.note("The decimal mark is a comma.")
        return parse_numbers(name, cells, lines, mark, self.remarks)

    def times(self, positions: list[int], may_count: bool = True) -> _Times:
        first, cells = self.layout.columns[positions[0]], self.text[positions[0]]
        zone: tzinfo | None
        counted = False
        if len(positions) == 2:
            times, zone = parse_stamps(
                cells, parse_clock(self.text[positions[1]]), self.options, self.remarks
            )
            how = f"and {quoted(self.layout.names[positions[1]])}"
        elif first.kind is Kind.CLOCK:
            times, minutes = clock_as_seconds(first, cells, self._request)
            how, zone = ("as minutes and seconds", None) if minutes else ("as clock time with no date", UTC)
        elif first.kind is Kind.NUMBER:
            times, typed = self.numbers(positions[0], np.arange(len(cells)), first.name)
            first = replace(first, unit=typed or first.unit)
            how, dated = "as a count of rows; if it is a time, pass --time-unit", False
            if not (counted := may_count and counts_rows(first, times, self._request)):
                times, how, dated = numbers_as_seconds(first, times, self._request)
            zone = self._zone_of_numbers() if dated else None
        else:
            (times, zone), how = parse_stamps(cells, None, self.options, self.remarks), "as date and time"
        self.remarks.note(f"Time comes from {quoted(first.name)} {how}.")
        if len(lost := np.flatnonzero(np.isnan(times))):
            example = f"first {quoted(cells[lost[0]])} on line {self.lines[lost[0]]}"
            if len(lost) > len(times) / 2:
                raise LogError(f"cannot read the times ({example}); see --time and --dates")
            self.remarks.warn(f"Left out {count(len(lost), 'row')} with no readable time ({example}).")
        return _Times(times, zone, counted)

    def _zone_of_numbers(self) -> tzinfo:
        """It changes no interval, only how times are shown and how --from and --to are read."""
        self.remarks.heed("timezone")
        return named_zone(self.options.timezone) if self.options.timezone else UTC


class WideTable:
    def __init__(self, grid: CellGrid, layout: Layout, request: FileRequest) -> None:
        self._grid, self._layout, self._request = grid, layout, request
        self.names = layout.names

    @property
    def signal_positions(self) -> list[int]:
        clock = time_columns(self._layout, [], self._request)
        return [
            n
            for n, column in enumerate(self._layout.columns)
            if column.kind is Kind.NUMBER and n not in clock
        ]

    def read(self, chosen: list[int]) -> list[Signal]:
        layout, request = self._layout, self._request
        clock = time_columns(layout, chosen, request)
        if not clock and not request.options.time and (rising := passed_over_time(layout, chosen)):
            request.remarks.warn(
                f"The rows are taken as evenly spaced. {quoted(rising.name)} changes one way, by uneven "
                "steps; if it is the time, name it with --time."
            )
        return read_columns(self._grid, layout, request, chosen, clock, stated_sample_time(layout))


def read_columns(
    grid: CellGrid,
    layout: Layout,
    request: FileRequest,
    chosen: list[int],
    clock: list[int],
    sample_time: float | None = None,
    blank_is_absent: bool = False,
) -> list[Signal]:
    """The `chosen` columns, timed by those in `clock`. `sample_time` is what the file itself states."""
    remarks = request.remarks
    # Without times, only the first column can tell a row of totals from data.
    label = [] if clock or layout.columns[0].kind is not Kind.NUMBER else [0]
    cells = _Cells(grid, layout, request, chosen + clock + label)
    times = cells.times(clock) if clock else None
    rows = np.arange(len(cells.lines)) if times is None else np.flatnonzero(np.isfinite(times.values))
    while label and len(rows) and _SUMMARY.match(cells.text[0][rows[-1]].strip()):
        remarks.note(f"Line {cells.lines[rows[-1]]} is a summary, not data.")
        rows = rows[:-1]
    remarks.note(f"Data: {count(len(rows), 'row')}.")

    signals = []
    for position in chosen:
        column = layout.columns[position]
        values, typed = cells.numbers(position, rows, column.name)
        name, unit = split_unit(column.name)[0], column.unit or typed
        if times is None:
            signals.append(Signal(name, unit, values, None, sample_time))
        elif times.counted:
            signals.append(Signal(name, unit, _by_count(times.values[rows], values), None, sample_time))
        else:
            written = np.array([bool(cell.strip()) for cell in cells.text[position]])[rows]
            keep = written if blank_is_absent or written.mean() < 1 - _SPARSE_SHARE else np.ones_like(written)
            own, values = rows[keep], values[keep]
            order = oldest_first(times.values[own], values, cells.lines[own], remarks)
            signals.append(Signal(name, unit, values[order], times.values[own[order]], zone=times.zone))
    return signals


def _by_count(counts: Vector, values: Vector) -> Vector:
    """In the order of their counts, with a gap for each that is missing. A count may also start again."""
    steps = np.diff(counts)
    if np.median(steps) < 0:
        steps, values = -steps[::-1], values[::-1]
    places = np.cumsum([0, *np.where((steps > 1) & (steps < len(values)), steps, 1)]).astype(np.intp)
    if places[-1] > MAX_ROWS:
        raise too_many_rows()
    spread = np.full(places[-1] + 1, np.nan)
    spread[places] = values
    return spread


class LongTable:
    def __init__(self, grid: CellGrid, layout: Layout, request: FileRequest, tag: int, value: int) -> None:
        self._layout, self._remarks, self._value = layout, request.remarks, value
        self._clock = time_columns(layout, [value], request)
        if not self._clock:
            raise LogError(
                "the layout is long (a row for each value), but no column holds the time; see --time"
            )
        self._quality = _named(layout, _QUALITY_COLUMNS)
        self._unit = _named(layout, ("unit", "units", "unit of measurement"))
        # In InfluxDB, the measurement and the tags that follow it tell fields of one name apart.
        series = _named(layout, ("measurement",)) if layout.names[tag] == "_field" else None
        groups = (
            []
            if series is None
            else [n for n in range(series, len(layout.columns)) if n not in (tag, value, *self._clock)]
        )
        extras = [position for position in (self._quality, self._unit) if position is not None]
        self._cells = _Cells(grid, layout, request, [tag, value, *self._clock, *groups, *extras])
        self._drop_status_rows(tag)

        tags = self._cells.text[tag]
        if groups:
            series_names = [
                ".".join(filter(None, parts))
                for parts in zip(*(self._cells.text[n] for n in [*groups, tag]), strict=True)
            ]
            tags = series_names if len(set(series_names)) > len(set(tags)) else tags
        self._codes, distinct = pd.factorize(np.array([name.strip() for name in tags], dtype=object))
        self.names = [plain(name) for name in distinct]
        self._remarks.note(
            f"Data: {count(len(tags), 'row')} in long layout, {count(len(self.names), 'signal')} named in "
            f"{quoted(layout.names[tag])} with values in {quoted(layout.names[value])}."
        )
        # A file with one tag may be asked for by the heading of its values.
        by_tag, by_heading = (
            any(closest_matches(name, names)[1] for name in request.wanted)
            for names in (self.names, [layout.names[value]])
        )
        if len(self.names) == 1 and by_heading and not by_tag:
            self.names = [layout.names[value]]
        self.signal_positions = list(range(len(self.names)))

    def _drop_status_rows(self, tag: int) -> None:
        """WinCC marks a stop with a tag such as $RT_OFF$; InfluxDB repeats its annotations and header."""
        cells, heading = self._cells, self._layout.names[tag]
        annotations = ("", heading, "true", "false", "string") if heading == "_field" else ("", heading)
        keep = [not (name.startswith("$RT_") or name in annotations) for name in cells.text[tag]]
        if not all(keep):
            first = cells.lines[keep.index(False)]
            self._remarks.note(
                f"Passed over {count(keep.count(False), 'status row')} (first on line {first})."
            )
            cells.lines = cells.lines[keep]
            cells.text = {position: list(compress(column, keep)) for position, column in cells.text.items()}

    def read(self, chosen: list[int]) -> list[Signal]:
        cells = self._cells
        clock = cells.times(self._clock, may_count=False)
        times = clock.values
        signals = []
        for code in chosen:
            rows = np.flatnonzero((self._codes == code) & np.isfinite(times))
            name, unit = split_unit(self.names[code])
            values, typed = cells.numbers(self._value, rows, name)
            if self._quality is not None:
                self._blank_bad_values(name, values, rows, self._quality)
            if self._unit is not None and len(rows):
                unit = unit or plain(cells.text[self._unit][rows[0]])
            order = oldest_first(times[rows], values, cells.lines[rows], self._remarks)
            signals.append(Signal(name, unit or typed, values[order], times[rows[order]], zone=clock.zone))
        return signals

    def _blank_bad_values(self, name: str, values: Vector, rows: Indices, quality: int) -> None:
        marks = [self._cells.text[quality][row].strip().lower() for row in rows.tolist()]
        bad = np.array(
            [mark not in _GOOD_QUALITY and not mark.startswith("good") for mark in marks], dtype=bool
        )
        heading = quoted(self._layout.names[quality])
        if bad.all():
            self._remarks.warn(
                f"The codes in {heading} are unknown, so every value of {quoted(name)} is used."
            )
        elif bad.any():
            values[bad] = np.nan
            self._remarks.note(
                f"{quoted(name)} has {count(int(bad.sum()), 'value')} that {heading} marks as not good, "
                f"taken as missing (first on line {self._cells.lines[rows[bad][0]]})."
            )
