"""Which columns hold the time, in what unit, and in what order the rows come."""

import re

import numpy as np

from estimators.jit import Indices, Vector
from service.offline.logs.cells import Kind, parse_numbers, proven_mark
from service.offline.logs.clock import DAY
from service.offline.logs.layout import Column, Layout
from service.offline.logs.names import folded, positions, split_unit
from service.offline.logs.pace import ROUND_PERIODS
from service.offline.logs.signals import FileRequest, LogError, Remarks
from service.offline.words import count, duration, quoted

_UNITS = {
    "ns|nanoseconds?": 1e-9,
    "us|μs|microseconds?": 1e-6,
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "s|secs?|sek|seconds?|sekunden": 1.0,
    "mins?|minutes?|minuten": 60.0,
    "h|hrs?|hours?|stunden": 3600.0,
    "d|days?": DAY,
}
_TIME_NAME = re.compile(
    r"time|stamp|elapsed|epoch|last changed|last updated"
    r"|\b(t|ts|tst|tout|date|datum|zeit|temps|tiempo|tempo|tijd|tid)\b|时间|時間|время"
)
_COUNTER_NAME = re.compile(r"id|i|k|n|no\.?|nr\.?|#|index|row|record|sample|step|unnamed: 0")
_SERIAL_DAYS = (30_000, 70_000)  # a spreadsheet's day numbers for 1982 to 2091
_SERIAL_1970 = 25_569
_DATENUMS = (723_000, 764_000)  # MATLAB's, for the same years
_DATENUM_1970 = 719_529
_EPOCH_SECONDS = (6e8, 4e9)  # 1989 to 2096
# From this step up, a time with no unit is as likely to be in milliseconds, unless it is a usual period.
_LONG_STEP = 100
# Rows that may arrive late before an overlap means a second run or a clock change.
_LATE_ROWS = 5


def unit_seconds(unit: str) -> float | None:
    return next((size for names, size in _UNITS.items() if re.fullmatch(names, folded(unit))), None)


def _stated_unit(column: Column) -> float | None:
    """From `Time (min)`, a row of units, `time_ms` or `minutes`."""
    words = re.split(r"[ /,]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.name)))
    alone = len(words) == 1 and len(words[0]) < 3 and words[0] != "ms"  # h is a level, d a distance
    return unit_seconds(column.unit) or (None if alone else unit_seconds(words[-1]))


def _values(column: Column) -> Vector:
    lines = np.arange(len(column.sample))
    try:
        values, _ = parse_numbers("", column.sample, lines, proven_mark(column.sample) or ".", Remarks())
    except LogError:
        return np.zeros(0)
    return values[np.isfinite(values)]


def _steps(column: Column) -> Vector:
    return np.diff(_values(column))


def _epoch_unit(middle: float) -> float | None:
    """The unit in which `middle` is a time since 1970."""
    low, high = _EPOCH_SECONDS
    return next((size for size in (1.0, 1e-3, 1e-6, 1e-9) if low < middle * size < high), None)


def _is_epoch(column: Column) -> bool:
    values = _values(column)
    # A meter's total can be as large, but it would not stay within a few years of seconds.
    close = len(values) > 1 and np.ptp(values) < 0.05 * values.min()
    return bool(close and _epoch_unit(values[0]) and _runs_one_way(column))


def _is_named_time(column: Column) -> bool:
    return bool(_TIME_NAME.search(folded(split_unit(column.name)[0])) or _stated_unit(column))


def _runs_one_way(column: Column) -> bool:
    steps = _steps(column)
    moving = steps[steps != 0]
    return len(moving) > 1 and bool(abs(np.sign(moving).mean()) > 0.8)


def _is_even(column: Column) -> bool:
    steps = _steps(column)
    if _runs_one_way(column) and (moves := np.flatnonzero(steps)).size > 5 and np.ptp(np.diff(moves)) <= 1:
        steps = steps[moves]  # coarser than the rows, or in a long layout
    return len(steps) > 1 and bool(
        np.mean(np.abs(steps - np.median(steps)) < 0.3 * abs(np.median(steps))) > 0.9
    )


def time_columns(layout: Layout, taken: list[int], request: FileRequest) -> list[int]:
    """None, one, or a date column and then a clock column. `taken` are the signals."""
    columns = layout.columns
    if request.options.time:
        request.remarks.heed("time")
        return _stated_columns(layout, request.options.time)

    def of_kind(kind: Kind) -> list[int]:
        found = [position for position, column in enumerate(columns) if column.kind is kind]
        # InfluxDB puts the query's constant start and stop first.
        return sorted(found, key=lambda position: columns[position].name in ("_start", "_stop"))[:1]

    stamp, date, clock = of_kind(Kind.STAMP), of_kind(Kind.DATE), of_kind(Kind.CLOCK)
    if stamp and len(set(columns[stamp[0]].sample)) > 1:
        return stamp
    if clock:
        return (date or stamp) + clock
    numeric = [n for n, column in enumerate(columns) if column.kind is Kind.NUMBER and n not in taken]
    if date and len(set(columns[date[0]].sample)) > len(columns[date[0]].sample) / 20:
        return date
    return _elapsed_column(columns, numeric, request) or stamp


def _elapsed_column(columns: list[Column], numeric: list[int], request: FileRequest) -> list[int]:
    for position in numeric:
        column = columns[position]
        name = split_unit(column.name)[0]
        # T is a temperature, unless it is in seconds or counts evenly.
        named = _TIME_NAME.search(folded(name)) and (name not in ("T", "Ts") or _is_even(column))
        if folded(name) in ("time", "timestamp") and _steps(column).any():
            return [position]
        if (named or _stated_unit(column)) and _runs_one_way(column):
            return [position]
    if epochs := [position for position in numeric if _is_epoch(columns[position])]:
        return epochs[:1]
    filled = [position for position, column in enumerate(columns) if column.kind is not Kind.MISSING]
    if not filled or filled[0] not in numeric or (first := columns[filled[0]]).unit:
        return []
    if _COUNTER_NAME.fullmatch(folded(first.name)):
        return []
    return [filled[0]] if _is_even(first) or (request.options.time_unit and _runs_one_way(first)) else []


def passed_over_time(layout: Layout, taken: list[int]) -> Column | None:
    """In a table with no time column: one that could still be it."""
    others = (column for position, column in enumerate(layout.columns) if position not in taken)
    rising = (column for column in others if column.kind is Kind.NUMBER and _runs_one_way(column))
    return next((each for each in rising if _steps(each).all() and not _is_even(each)), None)


def counts_rows(column: Column, values: Vector, request: FileRequest) -> bool:
    """Whether a column that was guessed to be the time goes up by 1, with nothing to say of what."""
    options, known = request.options, values[np.isfinite(values)]
    if options.time or options.time_unit or _is_named_time(column) or len(known) < 2:
        return False
    return not _epoch_unit(known[0]) and bool(
        np.median(np.abs(np.diff(known))) == 1 and not (known % 1).any()
    )


def _stated_columns(layout: Layout, stated: tuple[str, ...]) -> list[int]:
    if stated == ("none",):
        return []
    found = [positions(name, layout.names) for name in stated]
    if len(stated) > 2 or any(len(hits) != 1 for hits in found):
        listing = ", ".join(map(quoted, layout.names[:30]))
        raise LogError(f"--time must name one column, or a date and a clock column, of {listing}")
    return sorted(
        (hits[0] for hits in found), key=lambda position: layout.columns[position].kind is Kind.CLOCK
    )


def stated_sample_time(layout: Layout) -> float | None:
    """From a column such as `Ts` that holds one number."""
    for column in layout.columns:
        cells = set(column.sample) - {""}
        if (
            folded(split_unit(column.name)[0]) in ("ts", "dt", "sample time", "sampling time")
            and len(cells) == 1
        ):
            try:
                seconds = float(cells.pop().replace(",", ".")) * (unit_seconds(column.unit) or 1.0)
            except ValueError:
                continue
            return seconds if 0 < seconds < np.inf else None
    return None


def numbers_as_seconds(column: Column, values: Vector, request: FileRequest) -> tuple[Vector, str, bool]:
    """The times, in words how the numbers were taken, and whether they are dates."""
    options, known = request.options, np.unique(values[np.isfinite(values)])
    middle, step = (np.median(known), np.median(np.diff(known))) if len(known) > 1 else (0.0, 1.0)
    request.remarks.heed("time_unit")
    if size := unit_seconds(options.time_unit or "") or _stated_unit(column):
        return values * size, _unit_words(size), _epoch_unit(middle) == size
    if size := _epoch_unit(middle):
        return values * size, f"{_unit_words(size)} since 1970", True
    # A step of 0.1 is a tenth of a second; one of 0.000694 is a minute in days.
    in_days = "date" in folded(column.name) or (step < 0.05 and not _is_round(step) and np.ptp(known) < 400)
    for (low, high), day, whose in (
        (_SERIAL_DAYS, _SERIAL_1970, "a spreadsheet's"),
        (_DATENUMS, _DATENUM_1970, "MATLAB's"),
    ):
        if in_days and low < known.min(initial=np.inf) < high:
            return np.round((values - day) * DAY, 3), f"as {whose} day numbers", True
    for size in (1e-3, 1e-6):
        if options.sample_time and abs(step * size / options.sample_time - 1) < 0.05:
            return values * size, f"{_unit_words(size)}, which agrees with --sample-time", False
    if doubt := _doubt_about_seconds(column, float(step), request):
        request.remarks.warn(
            f"{quoted(column.name)} is taken as the time in seconds, {doubt}. Every time in the model "
            "depends on that: --time-unit states the unit, and --time none takes the rows in turn."
        )
    return values, "taken as seconds (--time-unit changes that)", False


def _is_round(step: float, tolerance: float = 1e-6) -> bool:
    return abs(float(f"{step:.2g}") / step - 1) < tolerance and step >= 1e-3


def _doubt_about_seconds(column: Column, step: float, request: FileRequest) -> str | None:
    options = request.options
    if options.sample_time:
        agrees = abs(step / options.sample_time - 1) < 0.05
        return None if agrees else f"so rows are {duration(step)} apart and are resampled to --sample-time"
    if not options.time and not _is_named_time(column):
        return "though no heading says so"
    if step >= _LONG_STEP and not any(abs(step / period - 1) < 0.02 for period in ROUND_PERIODS):
        return f"though a step of {step:.4g} suggests milliseconds"
    # A sixtieth is a second in minutes, or a minute in hours.
    if step < 1 and not _is_round(step, 2e-3) and abs(60 * step - max(round(60 * step), 1)) < 5e-3:
        return f"though a step of {step:.4g} suggests minutes or hours"
    return None


def _unit_words(size: float) -> str:
    words = {1e-9: "nanoseconds", 1e-6: "microseconds", 1e-3: "milliseconds", 1.0: "seconds"}
    return "in " + (words | {60.0: "minutes", 3600.0: "hours", DAY: "days"})[size]


def oldest_first(times: Vector, values: Vector, lines: Indices, remarks: Remarks) -> Indices:
    """The order of rows in time. Rows with the same time keep the order they were written in."""
    order = np.arange(len(times))
    if np.sign(np.diff(times)).sum() < 0:
        remarks.note("The rows are newest first.")
        order = order[::-1]
    times, values = times[order], values[order]
    back = np.flatnonzero(np.diff(times) < 0) + 1
    if len(back) == 0:
        return order
    if len(back) < len(times) / (2 * _LATE_ROWS):
        _refuse_overlap(times, values, back, lines[order])
    remarks.note(
        f"Time runs backwards at {count(len(back), 'row')} (first on line {lines[order[back[0]]]}); sorted."
    )
    return order[np.argsort(times, kind="stable")]


def _refuse_overlap(times: Vector, values: Vector, back: Indices, lines: Indices) -> None:
    """Sorting two different records of one period would shuffle them together."""
    edges = [0, *back.tolist(), len(times)]
    for start, turn, end in zip(edges, edges[1:], edges[2:], strict=False):
        before = start + np.flatnonzero(
            (times[start:turn] >= times[turn]) & (times[start:turn] <= times[end - 1])
        )
        after = turn + np.flatnonzero(
            (times[turn:end] <= times[turn - 1]) & (times[turn:end] >= times[start])
        )
        if min(len(before), len(after)) > _LATE_ROWS and not np.array_equal(
            values[before], values[after], equal_nan=True
        ):
            raise LogError(
                f"line {lines[turn]}: time goes back by {duration(times[turn - 1] - times[turn])} and "
                "covers a period again with other values. If summer time ended, pass --timezone; if these "
                "are separate runs, give one of them, or pass --time none to take the rows as they come"
            )
