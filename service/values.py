"""Numbers and on/off words as devices and people write them."""

import math
import re
from contextlib import suppress

ON_WORDS = frozenset({"on", "true", "online", "yes"})
OFF_WORDS = frozenset({"off", "false", "offline", "no"})
# Not for an actuator: an open valve is on, but an open relay is off.
CONTACT_WORDS = {"open": True, "opened": True, "closed": False, "close": False}
# Not for a signal, where `low` or `disconnected` is no end of the range.
FLAG_WORDS = CONTACT_WORDS | {
    word: on
    for pair in (
        *("active inactive", "enabled disabled", "connected disconnected", "running stopped", "up down"),
        *("high low", "alive dead", "detected clear", "occupied unoccupied"),
    )
    for word, on in zip(pair.split(), (True, False), strict=True)
}
# Enough of a bad value to recognise it, and too little to flood a log.
EXCERPT_LENGTH = 40

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*,\d+")


def excerpt(value: object) -> str:
    """A short, printable quotation."""
    text = str(value)
    return repr(text if len(text) <= EXCERPT_LENGTH else text[:EXCERPT_LENGTH] + "...")


def _bare(text: str) -> str:
    return text.strip(' \t\r\n"\0\ufeff\xa0')


def to_word(text: str) -> str:
    return _bare(text).lower()


def to_number(value: object) -> float:
    """A finite number from a number or its text; else a ValueError that says why not."""
    if isinstance(value, str):
        value = _bare(value)
        if _DECIMAL_COMMA.fullmatch(value):
            raise ValueError(f"{excerpt(value)} has a decimal comma; write a point")
        if not _NUMBER.fullmatch(value):
            raise ValueError(f"{excerpt(value)} is not a number")
    elif isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{excerpt(value)} is not a number")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError("the number is too large") from None
    if not math.isfinite(number):
        raise ValueError(f"{excerpt(value)} is not a finite number")
    return number


def to_switch(value: object) -> bool | None:
    """True or False for a boolean or an on/off word, None for anything else."""
    if isinstance(value, bool):
        return value
    word = to_word(value) if isinstance(value, str) else ""
    return word in ON_WORDS if word in ON_WORDS or word in OFF_WORDS else None


def to_contact(value: object) -> bool | None:
    """As `to_switch`, and open is True."""
    return CONTACT_WORDS.get(to_word(value), to_switch(value)) if isinstance(value, str) else to_switch(value)


def to_flag(value: object) -> bool:
    """A boolean, an on/off word, 0 or 1."""
    if (switch := to_switch(value)) is not None:
        return switch
    if isinstance(value, str) and to_word(value) in FLAG_WORDS:
        return FLAG_WORDS[to_word(value)]
    with suppress(ValueError):
        if (number := to_number(value)) in (0, 1):
            return number == 1
    raise ValueError(f"{excerpt(value)} is neither on nor off")
