"""The kinds of value that configuration keys hold."""

import re
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

import jmespath
from jmespath.exceptions import JMESPathError
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from service.config.pattern import Pattern
from service.config.sparkplug import Address
from service.values import excerpt, to_number

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
# Timers are no finer than a millisecond, and nothing here waits for more than a year.
SHORTEST, LONGEST = 1e-3, 366 * 86400.0
# Far beyond any engineering unit, and small enough that sums and squares stay finite.
LARGEST = 1e30
# A name is part of topics and, escaped to three times its size, of a file name.
NAME_BYTES = 64
TOPIC_BYTES = 1024
QUERY_LENGTH = 500
UNIT_LENGTH = 32

# Brokers close the connection on control characters and on Unicode's non-characters.
_UNPRINTABLE = re.compile(
    "[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef"
    + "".join(chr(plane << 16 | 0xFFFE) + chr(plane << 16 | 0xFFFF) for plane in range(17))
    + "]"
)


def _number(value: object) -> float:
    number = to_number(value)
    if abs(number) > LARGEST:
        raise ValueError(f"must be within {LARGEST:g} of zero")
    return number


def _seconds(value: object) -> float:
    factor = 1.0
    if isinstance(value, str) and (unit := re.search(r"[^\W\d]{1,12}$", value.strip())):
        if unit[0].lower() not in SECONDS:
            raise ValueError(f'{excerpt(value)} is not a duration; write seconds, or "100ms", "5min" or "2h"')
        value, factor = value.strip()[: unit.start()], SECONDS[unit[0].lower()]
    seconds = to_number(value) * factor
    if not 0 <= seconds <= LONGEST:
        raise ValueError("must be from zero to a year")
    return seconds


def _not_instant(seconds: float) -> float:
    if seconds < SHORTEST:
        raise ValueError("must be at least 1 ms")
    return seconds


def _pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) < 2:
        raise ValueError("must be two numbers, as in [0, 100]")
    if len(value) > 2:
        raise ValueError("must be two numbers, as in [0, 99.5]; a decimal comma splits a number in two")
    return value


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[1] - ends[0] > 1 / LARGEST:
        raise ValueError("the low end must come first, and be below the high end")
    return ends


def _topic(topic: str) -> str:
    if "+" in topic or "#" in topic:
        raise ValueError("must be one topic, without the wildcards + and #")
    if not topic or _UNPRINTABLE.search(topic) or len(topic.encode()) > TOPIC_BYTES:
        raise ValueError(f"must be 1 to {TOPIC_BYTES} bytes of printable text")
    return topic


def _name(name: str) -> str:
    if not name or _UNPRINTABLE.search(name) or set(name) & set("/+#") or len(name.encode()) > NAME_BYTES:
        raise ValueError(f"a name is 1 to {NAME_BYTES} bytes of printable text without /, + or #")
    return name


def _query(text: str) -> str:
    if len(text) > QUERY_LENGTH:
        raise ValueError(f"is longer than {QUERY_LENGTH} characters")
    try:
        jmespath.compile(text)
    except (JMESPathError, ValueError, RecursionError):
        raise ValueError(
            f"{excerpt(text)} is not JMESPath; write a path such as DS18B20.Temperature, with no leading $, "
            'and put a key that holds punctuation in double quotes: params."switch:0".apower'
        ) from None
    return text


def _address(text: str) -> str:
    # The longest of its topics, which must be as good as any other.
    _topic(Address.parse(text).topic("BIRTH"))
    return text


def _metric(name: str) -> str:
    if not 0 < len(name) <= TOPIC_BYTES:
        raise ValueError(f"must be 1 to {TOPIC_BYTES} characters")
    return name


def _pattern(text: str) -> str:
    Pattern(text)
    return text


def _unit(text: str) -> str:
    if _UNPRINTABLE.search(text) or len(text) > UNIT_LENGTH:
        raise ValueError(f"must be at most {UNIT_LENGTH} printable characters")
    return text.strip()


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    if _UNPRINTABLE.search(str(path)):
        raise ValueError("holds a control character; write a Windows path in single quotes")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path


def host_and_port(url: str) -> tuple[str, int | None]:
    """The host is empty where either part is malformed."""
    try:
        parts = urlsplit(url)
        host = parts.hostname or ""
        host.encode("idna")
        return (host if host.isprintable() and " " not in host else ""), parts.port
    except ValueError:
        return "", None


def listed(value: Any) -> Any:
    """One channel may be written without the list around it."""
    return value if isinstance(value, list | tuple) else [value]


def topic_or_table(value: Any) -> Any:
    """A topic alone stands for a table with only that key."""
    return {"topic": value} if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
Wait = Annotated[float, BeforeValidator(_seconds)]
Duration = Annotated[Wait, AfterValidator(_not_instant)]
Range = Annotated[tuple[Number, Number], BeforeValidator(_pair), AfterValidator(_rising)]
Topic = Annotated[str, AfterValidator(_topic)]
Name = Annotated[str, AfterValidator(_name)]
Query = Annotated[str, AfterValidator(_query)]
SparkplugAddress = Annotated[str, AfterValidator(_address)]
MetricName = Annotated[str, AfterValidator(_metric)]
Regex = Annotated[str, AfterValidator(_pattern)]
Unit = Annotated[str, AfterValidator(_unit)]
FilePath = Annotated[Path, AfterValidator(_beside_file)]
