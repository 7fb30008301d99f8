"""The text of dates and clock times as seconds."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from estimators.jit import Vector
from service.offline.logs.cells import Kind, kind_of, tidy
from service.offline.logs.clock import DAY
from service.offline.logs.signals import LogError, ReadOptions, Remarks
from service.offline.words import quoted

# Not in nanoseconds, in which a stray year would overflow.
_EPOCH = pd.Timestamp(0, tz="UTC").as_unit("us")

_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])\d{1,2}\2(\d{1,4})")
_ZONED = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|([-+])(\d\d)(?::?(\d\d))?)$")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def parse_stamps(
    dates: Sequence[str], clock: Vector | None, options: ReadOptions, remarks: Remarks
) -> tuple[Vector, tzinfo]:
    """Seconds since 1970, NaN for other text, and their zone. `clock` is the time, if in its own column."""
    codes, distinct = pd.factorize(np.array(dates, dtype=object))
    texts = [_regular(text) for text in distinct]
    example = next((text for text in texts if kind_of(text) in (Kind.STAMP, Kind.DATE)), None)
    if example is None:
        return np.full(len(dates), np.nan), UTC
    readings = {
        order: _seconds(texts, example, order)[codes] + (0.0 if clock is None else clock)
        for order in _possible_orders(example, options.dates)
    }
    times = readings[_settle_order(readings, example, remarks)]
    if options.dates in readings:
        remarks.heed("dates")
    if zoned := _ZONED.search(example):
        offset = timedelta(hours=int(zoned[2] or 0) % 24, minutes=int(zoned[3] or 0) % 60)
        return times, timezone(-offset if zoned[1] == "-" else offset)
    if options.timezone:
        remarks.heed("timezone")
        return _from_local(times, named_zone(options.timezone)), named_zone(options.timezone)
    return times, UTC


def named_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise LogError(f"--timezone {name} is unknown; use a name such as Europe/Berlin") from None


def _regular(text: str) -> str:
    """Decimal commas, milliseconds after a colon and CJK dates in the spelling that the parser knows."""
    text = tidy(text)
    if "Z+" in text or "Z-" in text:
        text = text.replace("Z", "")  # mosquitto_sub 2.0 writes a local time with both
    if "," in text or text.count(":") == 3:
        text = re.sub(r"(\d:\d\d:\d\d)[,:](\d+)", r"\1.\2", text)
    return text if text.isascii() else re.sub(r"(\d+)年(\d+)月(\d+)日", r"\1-\2-\3", text)


def _possible_orders(example: str, stated: str | None) -> list[str]:
    match = _NUMERIC_DATE.search(example)
    if not match or len(match[1]) == 4:
        return ["ymd" if match or example[:8].isdigit() else "named"]
    if stated:
        return [stated]
    if match[2] == "." and len(match[3]) == 4:
        return ["dmy"]  # nobody writes the month first with points
    return ["dmy", "mdy"] if len(match[3]) == 4 else ["dmy", "mdy", "ymd"]


def _seconds(texts: list[str], example: str, order: str) -> Vector:
    if order != "named" and (match := _NUMERIC_DATE.search(example)) and len(match[1]) < 4:
        texts = _year_first(texts, order)
    cells = np.array(texts, dtype=object)
    seconds = np.full(len(cells), np.nan)
    # Each pass reads what is left by the form of its first cell: exports drop zero fractions and seconds.
    pattern: str | None = "ISO8601"
    for _ in range(6):
        left = np.flatnonzero(np.isnan(seconds))
        stamps = pd.to_datetime(cells[left], format=pattern, errors="coerce", utc=True)
        seconds[left] = (stamps.as_unit("us") - _EPOCH).total_seconds()
        pattern = _next_pattern(cells[np.isnan(seconds)][:50].tolist(), order)
        if pattern is None:
            break
    return seconds


def _year_first(texts: list[str], order: str) -> list[str]:
    """With the year first, no parser can swap day and month on its own."""
    known: dict[str, str] = {}

    def rewrite(match: re.Match[str]) -> str:
        if match[0] not in known:
            part = dict(zip(order, map(int, match[0].split(match[2])), strict=True))
            year = part["y"] + 2000 * (part["y"] < 100)
            known[match[0]] = f"{year}-{part['m']:02}-{part['d']:02}" if part["m"] <= 12 else "?"
        return known[match[0]]

    return [_NUMERIC_DATE.sub(rewrite, text, count=1) for text in texts]


def _next_pattern(texts: list[str], order: str) -> str | None:
    for text in texts:
        if kind_of(text) not in (Kind.STAMP, Kind.DATE):
            continue
        with warnings.catch_warnings(action="ignore"):
            # The guesser knows the 12-hour clock only by a morning time after 1:00.
            pattern = guess_datetime_format(re.sub(r"(?i)\d+(:[\d:.]+ ?)[ap]m", r"03\1AM", text))
        if pattern is None and order == "named":
            return "mixed"
        if pattern and not re.search("%Y.%d", pattern):
            return pattern
    return None


def _settle_order(readings: dict[str, Vector], example: str, remarks: Remarks) -> str:
    failures = {order: int(np.isnan(times).sum()) for order, times in readings.items()}
    orders = [order for order in readings if failures[order] == min(failures.values())]
    if len(orders) == 1:
        if len(readings) > 1:
            remarks.note(f"Dates are {_ORDER_WORDS[orders[0]]}: no other order reads them all.")
        return orders[0]

    spans = {
        order: np.ptp(readings[order][np.isfinite(readings[order])])
        for order in orders
        if np.isfinite(readings[order]).any()
    }
    if not spans:
        return orders[0]
    flags = " or ".join(f"--dates {order}" for order in orders)
    doubt = f"Day and month are ambiguous in {quoted(example)}"
    if max(spans.values()) < DAY and np.ptp(list(spans.values())) < 1e-3:
        remarks.note(f"{doubt}, which does not matter within one day ({flags} settles it).")
        return orders[0]
    # A log that runs through midnight goes on the next day, not a month later to the minute.
    unbroken = [order for order in orders if np.nanmax(np.diff(np.sort(readings[order]))) < DAY / 4]
    if not unbroken or np.ptp([spans[order] for order in unbroken]) > 1e-3:
        raise LogError(f"{doubt[0].lower()}{doubt[1:]}; pass {flags}")
    remarks.warn(
        f"{doubt}. Read {_ORDER_WORDS[unbroken[0]]}, so that the log has no break; {flags} settles it."
    )
    return unbroken[0]


def _from_local(times: Vector, zone: ZoneInfo) -> Vector:
    known = np.flatnonzero(np.isfinite(times))
    if len(known) and times[known[0]] > times[known[-1]]:
        known = known[::-1]
    local = pd.to_datetime(np.round(times[known] * 1e6).astype(np.int64), unit="us")
    try:
        stamps = local.tz_localize(zone, ambiguous="infer")
    except ValueError as error:
        raise LogError(f"the times do not follow the clock changes of {zone}: {error}") from None
    universal = times.copy()
    universal[known] = (stamps - _EPOCH).total_seconds()
    return universal
