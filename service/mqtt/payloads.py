"""From a payload to a value."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import jmespath

from service.config.pattern import Pattern
from service.config.signals import FlagSettings, Selection, SourceSettings
from service.mqtt.documents import load_json, paths
from service.mqtt.quantities import positional, to_quantity
from service.values import excerpt, to_contact, to_flag, to_number, to_switch

MAX_PAYLOAD_BYTES = 256 << 10
MAX_NESTING = 32
# A count since 1970 above this is after the year 5000 in seconds, so its unit must be smaller.
LARGEST_EPOCH_SECONDS = 1e11

Switch = Callable[[object], float | None]
"""For a signal that may be on or off: the number that such a word stands for."""

_UNREAD = object()


class Payload:
    """One message, parsed at most once however many loops read it. Failures are ValueErrors."""

    __slots__ = ("_document", "raw", "retained")

    def __init__(self, raw: bytes, retained: bool = False) -> None:
        self.raw, self.retained = raw, retained
        self._document: Any = _UNREAD

    @property
    def text(self) -> str:
        if len(self.raw) > MAX_PAYLOAD_BYTES:
            raise ValueError(f"the payload is larger than {MAX_PAYLOAD_BYTES >> 10} KiB")
        return self.raw.decode("utf-8-sig", errors="replace")

    @property
    def value(self) -> Any:
        """What it says where nothing is selected from it."""
        return self.text

    @property
    def document(self) -> Any:
        if self._document is _UNREAD:
            try:
                self._document = _parse_json(self.text)
            except ValueError as error:
                self._document = ValueError(str(error))
        if isinstance(self._document, ValueError):
            raise ValueError(str(self._document))
        return self._document


def _parse_json(text: str) -> Any:
    too_deep = f"the JSON is nested more than {MAX_NESTING} deep"
    try:
        # Firmware in C often sends the string's closing zero.
        document = load_json(text.rstrip("\0"))
    except RecursionError:
        raise ValueError(too_deep) from None
    except ValueError:
        raise ValueError(f"{excerpt(text)} is not JSON") from None
    if text.count("{") + text.count("[") > MAX_NESTING:
        level = [document]
        for _ in range(MAX_NESTING):
            parents = (each for each in level if isinstance(each, dict | list))
            level = [
                child for each in parents for child in (each.values() if isinstance(each, dict) else each)
            ]
        if any(isinstance(each, dict | list) for each in level):
            raise ValueError(too_deep)
    return document


def _looks_like_json(value: object) -> bool:
    return isinstance(value, str) and value.lstrip().startswith(("{", "["))


def _flag_select(payload: Payload) -> str:
    """A word is a likelier flag than a number that happens to be 0 or 1."""
    with suppress(ValueError):
        for convert in (lambda value: to_flag(to_contact(value)), to_flag):
            for path in paths(payload.document, convert):
                return f", as in select = {path!r}"
    return ""


def _query(expression: str) -> Callable[[Payload], Any]:
    compiled = jmespath.compile(expression)

    def search(payload: Payload) -> Any:
        document = payload.document
        try:
            return compiled.search(document)
        # jmespath lets Python's own errors through, as when text is compared with a number.
        except Exception as error:
            raise ValueError(f"{excerpt(expression)} cannot be evaluated: {excerpt(error)}") from None

    return search


class Selector:
    """Picks one value out of a payload. None means that a partial message did not have it."""

    def __init__(self, settings: Selection) -> None:
        self._settings = settings
        self._search = _query(settings.select) if settings.select else None

    def __call__(self, payload: Payload) -> Any:
        if self._search is None:
            return payload.value
        value = self._search(payload)
        # A filter gives a list even where it picks one entry.
        if isinstance(value, list) and len(value) <= 1:
            value = value[0] if value else None
        if value is None and not self._settings.partial:
            raise ValueError(f"{excerpt(self._settings.select)} selects nothing")
        return value


class FlagReader:
    def __init__(self, settings: FlagSettings) -> None:
        self._select, self._invert = Selector(settings), settings.invert
        self._bare = settings.select is None

    def __call__(self, payload: Payload) -> bool | None:
        value = self._select(payload)
        if self._bare and _looks_like_json(value):
            hint = _flag_select(payload)
            raise ValueError(f"{excerpt(value)} is JSON; add a `select` that picks the flag{hint}")
        return None if value is None else to_flag(value) != self._invert


class NumberReader:
    def __init__(
        self, settings: SourceSettings, unit: str | None = None, switch: Switch | None = None
    ) -> None:
        self._select, self._switch, self._unit = Selector(settings), switch, unit
        self._pattern = Pattern(settings.pattern) if settings.pattern else None
        self._bare = settings.select is None and settings.pattern is None
        self._partial = settings.partial
        self._scale, self._offset = settings.scale, settings.offset
        self._quality = _query(settings.quality) if settings.quality else None

    def __call__(self, payload: Payload) -> float | None:
        raw = payload.raw
        # The usual case, without decoding. Python alone reads 1_000 as a number.
        if self._bare and len(raw) < 40 and b"_" not in raw:
            try:
                number = float(raw) * self._scale + self._offset
            except ValueError:
                pass
            else:
                if number - number == 0:
                    return number
        value = self._select(payload)
        if self._pattern and value is not None:
            value = self._match(self._pattern, value)
        if value is None:
            return None
        if self._quality and not _is_good(self._quality(payload)):
            raise ValueError("its quality is not good")
        if self._switch and (end := self._switch(value)) is not None:
            return end
        if self._bare and _looks_like_json(value):
            raise ValueError(f"{excerpt(value)} is JSON; add a `select` that picks the number")
        return to_number(to_quantity(value, self._unit) * self._scale + self._offset)

    def _match(self, pattern: Pattern, value: object) -> str | None:
        if isinstance(value, dict | list):
            raise ValueError(f"`pattern` needs text, but `select` gives {excerpt(value)}")
        text = positional(value) if isinstance(value, float) else str(value)
        found = pattern.find(text)
        if found is None and not self._partial:
            raise ValueError(f"{excerpt(text)} does not match `pattern`")
        return found


def _is_good(quality: Any) -> bool:
    """Only true is good: 0 is good in OPC UA and bad elsewhere, so a code must be compared in the query."""
    if isinstance(quality, list) and len(quality) == 1:
        quality = quality[0]
    if quality is not None and to_switch(quality) is None:
        raise ValueError(f"its quality is {excerpt(quality)}; make `quality` a comparison, as in qc >= `2`")
    return bool(to_switch(quality))


class StampReader:
    """Seconds since 1970, from ISO 8601 or from a count of seconds, milli-, micro- or nanoseconds."""

    def __init__(self, expression: str) -> None:
        self._select = Selector(Selection(topic="-", select=expression))

    def __call__(self, payload: Payload) -> float:
        value = self._select(payload)
        try:
            seconds = to_number(value)
        except ValueError:
            return _iso_seconds(value)
        for _ in range(3):
            if seconds > LARGEST_EPOCH_SECONDS:
                seconds /= 1000
        if not 0 <= seconds <= LARGEST_EPOCH_SECONDS:
            raise ValueError(f"{excerpt(value)} is not a timestamp")
        return seconds


def _iso_seconds(value: object) -> float:
    try:
        moment = datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError(f"{excerpt(value)} is not a timestamp") from None
    # Only differences between one device's stamps are used, so a missing zone does not matter.
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
