"""Column names: their units, and matching what the user typed."""

import re
import unicodedata
from functools import lru_cache

# In a long layout: what the name of a signal goes under, and its value.
TAG_NAMES = (
    "entity id",
    "field",
    "varname",
    "tagname",
    "tag name",
    "tag",
    "variable",
    "signal",
    "sensor",
    "topic",
    "metric",
    "channel",
    "point",
    "name",
)
VALUE_NAMES = ("value", "varvalue", "state", "reading", "val", "payload")

_TRAILING_UNIT = re.compile(r"^(.+?)\s*[(\[]([^()\[\]]*)[)\]]$")


@lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """Equal for names that differ in letter case, width, or spaces against underscores."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def split_unit(name: str) -> tuple[str, str]:
    """`Heater 1 (%)` gives `Heater 1` and `%`."""
    match = _TRAILING_UNIT.match(name.translate({0xFF08: "(", 0xFF09: ")", 0xFF3B: "[", 0xFF3D: "]"}))
    return (match[1], match[2].strip()) if match else (name, "")


def _squeezed(name: str) -> str:
    return folded(name).replace(" ", "")


def closest_matches(wanted: str, names: list[str]) -> tuple[int, list[int]]:
    """How loosely `wanted` matches (0 is exactly), and the positions in `names` that match so."""
    bare = [split_unit(name)[0] for name in names]
    key = _squeezed(wanted)
    tests = (
        [name == wanted for name in names],
        [name == wanted for name in bare],
        [_squeezed(name) == key for name in names],
        [_squeezed(name) == key for name in bare],
        # The last part of a tag: FIC101.PV, sensor.boiler, plant/oven/heater.
        [_squeezed(name).endswith((f".{key}", f"/{key}")) for name in bare],
    )
    for looseness, hits in enumerate(tests):
        if key and any(hits):
            return looseness, [position for position, hit in enumerate(hits) if hit]
    return len(tests), []


def column_number(wanted: str) -> int | None:
    return int(wanted) if re.fullmatch(r"[0-9]{1,6}", wanted) else None


def positions(wanted: str, names: list[str]) -> list[int]:
    """Every column that `wanted` may mean, by name or else by its number from 1."""
    found = closest_matches(wanted, names)[1]
    number = column_number(wanted)
    return found or ([number - 1] if number and number <= len(names) else [])
