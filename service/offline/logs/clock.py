"""Clock times with no date as seconds. `12:34` may be hours and minutes, or minutes and seconds."""

import re
from collections.abc import Sequence

import numpy as np

from estimators.jit import Mask, Vector
from service.offline.logs.cells import tidy
from service.offline.logs.layout import Column
from service.offline.logs.signals import FileRequest, LogError
from service.offline.words import quoted

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0

_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?(?:([ap])\.?m\.?)?", re.IGNORECASE)
_FLAGS = "--time-unit s for minutes and seconds, or --time-unit min for hours and minutes"
# A step back by more than this share of a day or an hour is the clock passing its top.
_WRAP = 0.75


def parse_clock(cells: Sequence[str]) -> Vector:
    """Seconds since midnight, NaN for other text. 12:34.5 is a spreadsheet's minutes and seconds."""

    def seconds(cell: str) -> float:
        if not (match := _CLOCK.fullmatch(tidy(cell))):
            return np.nan
        first, second, third, fraction, half = match.groups()
        if fraction and not third:
            return 60 * int(first) + float(f"{second}.{fraction}")
        hours = int(first) % 12 + 12 * (half in "pP") if half else int(first)
        return 3600 * hours + 60 * int(second) + float(f"{third or 0}.{fraction or 0}")

    return np.fromiter(map(seconds, cells), np.float64, len(cells))


def clock_as_seconds(column: Column, cells: Sequence[str], request: FileRequest) -> tuple[Vector, bool]:
    """A time that runs on, and whether the cells are minutes and seconds."""
    clock = parse_clock(cells)
    known = np.isfinite(clock)
    short = known & np.array([cell.count(":") == 1 and "m" not in cell.lower() for cell in cells], dtype=bool)
    open_to_both = short & np.array([tidy(cell).replace(":", "").isdigit() for cell in cells], dtype=bool)
    in_minutes = np.where(open_to_both, clock / 60, clock)
    if not open_to_both.any():
        minutes = bool(short.any())
    elif (open_to_both == known).all():
        minutes = _means_minutes(column, in_minutes[known], cells[int(known.argmax())], request)
    else:
        # Beside 1:00:05 or 12:34.5, only one reading runs smoothly.
        minutes = _path(in_minutes, known, HOUR) < _path(clock, known, DAY)
    hourly = minutes and (short == known).all()
    return _running_on(in_minutes if minutes else clock, known, HOUR if hourly else DAY), minutes


def _running_on(clock: Vector, known: Mask, period: float) -> Vector:
    running = clock.copy()
    if known.any() and clock[known].max() <= period:
        running[known] = np.unwrap(clock[known], period=period)
    return running


def _path(clock: Vector, known: Mask, period: float) -> float:
    return float(np.abs(np.diff(_running_on(clock, known, period)[known])).sum())


def _means_minutes(column: Column, seconds: Vector, example: str, request: FileRequest) -> bool:
    """`seconds` are the cells read as minutes and seconds."""
    options, remarks = request.options, request.remarks
    if options.time_unit:
        if options.time_unit not in ("s", "min"):
            raise LogError(f"--time-unit {options.time_unit} does not fit {quoted(example)}; pass {_FLAGS}")
        remarks.heed("time_unit")
        return options.time_unit == "s"
    if stated := re.search(
        r"\b(?:(m+|min):(?:s+|sec)|h+:(?:m+|min))\b", f"{column.name} {column.unit}".lower()
    ):
        return bool(stated[1])
    steps, top = np.abs(np.diff(seconds)), seconds.max()
    for minutes, period in ((False, DAY / 60), (True, HOUR)):
        if top < period and steps.max(initial=0) > _WRAP * period:
            return minutes
    usual = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    if options.sample_time in (usual, usual * 60):
        return options.sample_time == usual
    if top <= DAY / 60 and seconds.min() < MINUTE:
        raise LogError(
            f"times such as {quoted(example)} in {quoted(column.name)} are ambiguous; pass {_FLAGS}"
        )
    minutes = bool(top > DAY / 60)
    reading = "minutes and seconds, as they pass 24:00" if minutes else "the time of day in hours and minutes"
    remarks.warn(f"Times such as {quoted(example)} are taken as {reading}. To settle it, pass {_FLAGS}.")
    return minutes
