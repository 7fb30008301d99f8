"""The text of cells as numbers."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime, time, timedelta
from enum import Enum, auto

import numpy as np

from estimators.jit import Indices, Vector
from service.offline.logs.signals import LogError, Remarks
from service.offline.words import count, quoted

MISSING = frozenset(
    [
        "",
        "-",
        "--",
        "---",
        "?",
        "na",
        "n/a",
        "#n/a",
        "nan",
        "-nan",
        "null",
        "none",
        "nil",
        "\\n",
        "bad",
        "no data",
    ]
) | {"unavailable", "unknown", "inf", "-inf", "+inf", "infinity", "-infinity"}
SWITCH = dict.fromkeys(("on", "true", "yes", "open", "running", "heat", "heating", "ein", "wahr"), 1.0)
SWITCH |= dict.fromkeys(("off", "false", "no", "closed", "stopped", "idle", "aus", "falsch"), 0.0)

# Larger than any reading: historians write such numbers (3.4e38, 9.9e37) for a failed sensor.
LARGEST_READING = 1e30

_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>(?:\d{1,3}(?:[ ']\d{3})+(?!\d)|\d|[.,]\d)[\d.,]*)(?P<exponent>[eE][-+]?\d+)?"
    r"(?P<minus>-?) ?(?P<unit>(?:[%°]|[^\W\d_])[^\s,;]{0,9})?"
)
_GROUPED = {
    ".": re.compile(r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_DATE = (
    r"(?:\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{4}年\d+月\d+日"
    r"|\d{1,2}[-/. ]+[a-z]{3,9}[-/., ]+\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4})"
)
_CLOCK = r"\d{1,4}:\d\d(?::\d\d)?(?:[.,:]\d+)?(?: ?[ap]\.?m\.?)?"
_WEEKDAY = r"(?:[a-z]{3,9},? )?"
_DATE_ONLY = re.compile(_WEEKDAY + _DATE, re.IGNORECASE)
_CLOCK_ONLY = re.compile(_CLOCK, re.IGNORECASE)
_STAMP = re.compile(rf"{_WEEKDAY}{_DATE}[t ,_-]+{_CLOCK}.{{0,12}}|\d{{8}}t\d{{6}}.{{0,16}}", re.IGNORECASE)


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()
    STAMP = auto()
    TEXT = auto()


def tidy(cell: str) -> str:
    return (
        cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    )


def cell_text(cell: object) -> str:
    """A value from a file that is not text, as a cell that reads back the same."""
    if isinstance(cell, float):
        # Trailing zeros keep 1.234 from looking like a thousands point.
        text = repr(cell)
        return (
            text.removesuffix(".0")
            if "e" in text or not math.isfinite(cell) or cell.is_integer()
            else f"{text}000"
        )
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)


def kind_of(cell: str) -> Kind:
    text = tidy(cell)
    if text.lower() in MISSING:
        return Kind.MISSING
    for kind, pattern in ((Kind.STAMP, _STAMP), (Kind.CLOCK, _CLOCK_ONLY)):
        if pattern.fullmatch(text):
            return kind
    if _DATE_ONLY.fullmatch(text) and not _GROUPED[","].fullmatch(text):
        return Kind.DATE
    number = text.lower() in SWITCH or any(_number(text, mark) for mark in ".,")
    return Kind.NUMBER if number else Kind.TEXT


def _number(text: str, mark: str) -> tuple[float, str] | None:
    """The value and the unit typed beside it, where `mark` is the decimal mark."""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _NUMBER.fullmatch(text)
    if not match:
        return None
    digits = match["digits"].replace(" ", "").replace("'", "")
    if _GROUPED[mark].fullmatch(digits):
        digits = digits.replace("," if mark == "." else ".", "")
    elif digits.count(mark) > 1 or ("," if mark == "." else ".") in digits:
        return None
    value = float(match["sign"] + digits.replace(",", ".") + (match["exponent"] or ""))
    return (-value if match["minus"] else value), match["unit"] or ""


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if cells such as 12,5 prove it. A cell such as 1,234 proves nothing."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if _number(tidy(cell), mark)]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes[marks[0]] == 100:
                    break
    return votes.most_common(1)[0][0] if votes else None


def decimal_mark(name: str, cells: Sequence[str], lines: Indices, usual: str | None) -> str:
    """The mark that the column proves, else the one that is `usual` in its file."""
    if mark := proven_mark(cells) or usual:
        return mark
    for cell, line in zip(cells, lines, strict=True):
        if "," in cell and _number(tidy(cell), ","):
            raise LogError(
                f"line {line}: {quoted(cell)} in {quoted(name)} is ambiguous, as its comma may mark decimals "
                "or thousands; pass --decimal comma or --decimal point"
            )
    return "."


def parse_numbers(
    name: str, cells: Sequence[str], lines: Indices, mark: str, remarks: Remarks
) -> tuple[Vector, str]:
    """The column's values, NaN where there is none, and the unit typed in its cells."""
    values = np.fromiter((_plain_number(cell, mark) for cell in cells), np.float64, len(cells))
    typed: dict[str, list[int]] = {}
    unreadable: list[int] = []
    missing: list[int] = []
    switched = False
    for row in np.flatnonzero(~(np.abs(values) < LARGEST_READING)).tolist():
        text = tidy(cells[row])
        values[row] = math.nan
        if text.lower() in MISSING:
            missing.extend([row] if text else [])
        elif (word := text.lower().rstrip(".")) in SWITCH:
            values[row], switched = SWITCH[word], True
        elif (number := _number(text, mark)) and abs(number[0]) < LARGEST_READING:
            values[row] = number[0]
            typed.setdefault(number[1], []).append(row)
        else:
            unreadable.append(row)

    # One unit a column: 2 kW among watts is no reading of 2.
    usable = int(np.isfinite(values).sum())
    unit = next((unit for unit, rows in typed.items() if len(rows) > usable / 2), "")
    for other in typed.keys() - {unit, ""}:
        values[typed[other]] = math.nan
        unreadable += typed[other]

    def example(rows: list[int]) -> str:
        return f"first {quoted(cells[min(rows)])} on line {lines[min(rows)]}"

    if len(unreadable) > np.isfinite(values).sum():
        raise LogError(f"{quoted(name)} does not hold numbers ({example(unreadable)})")
    if unreadable:
        remarks.warn(
            f"{quoted(name)} has {count(len(unreadable), 'unreadable cell')}, "
            f"taken as missing ({example(unreadable)})."
        )
    if missing:
        remarks.note(f"{quoted(name)} has {count(len(missing), 'missing value')} ({example(missing)}).")
    if switched:
        remarks.note(f"{quoted(name)} is a switch: on is 1 and off is 0.")
    return values, unit


def _plain_number(cell: str, mark: str) -> float:
    """The quick way for the usual cell; NaN leaves it to the thorough one."""
    if "_" in cell or (mark == "," and "." in cell):
        return math.nan
    try:
        return float(cell.replace(",", ".") if mark == "," else cell)
    except ValueError:
        return math.nan
