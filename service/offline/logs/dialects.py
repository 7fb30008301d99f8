"""Lines that name their own values: JSON, MQTT messages, and name:value or name=value pairs."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from service.offline.logs.cells import MISSING, SWITCH, Kind, cell_text, kind_of
from service.offline.logs.layout import is_unit
from service.offline.logs.names import TAG_NAMES, VALUE_NAMES, folded

Fields = dict[str, str]
"""The text of each value in a line, by its name. Empty if the line is not of the dialect."""
Dialect = Callable[[str], Fields]

# The names for what opens a line: a time, Klipper's seconds, or a bare number that may be a time.
STAMP, UPTIME, COUNT = "line time", "line time (s)", "line number"

_CLOCK = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AP]M\b)?(?:Z?[-+]\d\d:?\d\d|Z| UTC)?"
_MOMENT = rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}[T ,_]{{1,2}})?{_CLOCK}"
_OPENING = re.compile(
    # ts and syslog write a month and a day with no year, so only their clock is taken.
    rf"\s*+\[?\s*+(?:(?:[A-Z][a-z]{{2}} +\d\d? )?(?P<stamp>{_MOMENT}|\d{{10,19}}(?:\.\d+)?)"
    r"|Stats (?P<uptime>\d+\.\d+)|(?P<count>\d+(?:\.\d+)?)(?! *[:=] *-?\d))"
    r"(?:\]|(?=[\s:,;|>]))(?:->|- |[\s:,;|>])*"
)
# Influx's line protocol ends with its time.
_CLOSING = re.compile(r"(?<=[\w\"]) (\d{10}|\d{13}|\d{16}|\d{19})$")

_NUMBER = r"[-+\u2212]?(?:\d+(?:[.,]\d+)*|\.\d+)(?:[eE][-+]?\d+)?"
_WORDS = "|".join(sorted((word for word in {*SWITCH, *MISSING} if word.isalpha()), key=len, reverse=True))
_UNIT = r"(?: ?(?:%|°[CF]?|ms|us|sec|s|min)|(?![iu]\b)[A-Za-z]{1,3})(?!\w| *[:=])"
_PAIR = re.compile(
    rf"(?P<mark>[:=])(?: *(?:(?P<moment>{_MOMENT})|(?P<number>{_NUMBER}(?:{_UNIT})?)"
    rf"(?: */ *(?P<target>{_NUMBER}))?|\"(?P<quoted>[^\"]*)\"|(?P<word>(?i:{_WORDS}|ovf))\b(?![:=]))"
    r"|(?<==)(?P<text>[^\s,;=]+))"
)
# What comes before a name: a separator, a heading such as `Recv:`, a wide space, and a printer's `ok`.
_BEFORE_NAME = re.compile(r"(?:.*(?:[,;|\t>\])]|: *(?=\S)|  (?=\S)))?(?: *ok )?")
_HOUR = re.compile(r"[-/.]\d+[ T]\d\d?$")
_SECTION = re.compile(r"([\w.-]+): +\S+$")

_MESSAGE = re.compile(
    r"(?P<topic>[^\s{\[\",;=][^\t{\[\",;=]{0,500}?)(?: :)?[ \t]++"
    rf"(?P<payload>[{{\[\"].*|{_NUMBER}(?: ?[^\s\d,;]{{1,9}})?|\(null\)|[^\W\d]+)"
)
# Sensors' firmware writes these, and JSON does not allow them.
_NOT_A_NUMBER = re.compile(r"(?<=[:,\[])\s*-?(?:nan|inf|None)\s*(?=[,}\]])")
_LAST_COMMA = re.compile(r",(?=\s*[}\]])")
_LONGEST_PAIRS = 20_000  # characters; a line of a large printer has 3,000
_DEEPEST = 8  # levels of JSON; what is deeper is no reading
_IDENTIFIERS = ("id", "name", "tag")
# Fields that tell one device's records from another's.
_DEVICES = ("topic", "device", "sensor", "entity id", "device id", "sensor id")


def json_fields(line: str) -> Fields:
    fields, rest = _opening(line)
    if not rest.startswith("{") or not isinstance(record := _decoded(rest.rstrip(",")), dict):
        return {}
    if isinstance(topic := record.get("topic"), str) and "payload" in record:
        # What mosquitto_sub -F %j prints, and Node-RED's messages.
        payload = record.pop("payload")
        if key := next((key for key in ("tst", "time", "timestamp", "ts") if key in record), None):
            fields = {STAMP: cell_text(record[key])}
        return fields | _payload(topic, payload)
    return fields | _tagged(dict(_leaves("", record, 0)))


def message_fields(line: str) -> Fields:
    """What mosquitto_sub -v prints, with or without a time before it."""
    fields, rest = _opening(line)
    if not (match := _MESSAGE.fullmatch(rest)) or not re.search(r"[^\W\d]", topic := match["topic"]):
        return {}
    if re.search(r":( |$)", topic) or ("/" not in topic.split()[0] and re.search("[ :]", topic)):
        return {}
    return fields | _payload(topic, match["payload"].replace("(null)", "null"))


def pair_fields(line: str) -> Fields:
    """Arduino's `Input:21.5,Output:40`, Marlin's `T:200.1 /200 @:64`, Klipper's `extruder: temp=200.1`."""
    fields, rest = _opening(line)
    if not fields and (closing := _CLOSING.search(rest)):
        fields, rest = {STAMP: closing[1]}, rest[: closing.start()]
    if '{"' in rest or len(rest) > _LONGEST_PAIRS:
        return {}
    pairs: Fields = {}
    seen: dict[str, int] = {}
    section, end = "", 0
    for match in _PAIR.finditer(rest):
        before, follows, end = rest[end : match.start()], end > 0, match.end()
        if match["mark"] == "=" and (heading := _SECTION.search(before[-100:])):
            section = f"{heading[1]}."
        if not (name := _name(before[-100:], follows, last_word=match["mark"] == "=" and before[-1:] != " ")):
            continue
        name = section + name
        seen[name] = seen.get(name, 0) + 1
        if seen[name] > 1:
            name = f"{name} {seen[name]}"
        pairs[name] = next(filter(None, match.group("moment", "number", "quoted", "word", "text")), "")
        if match["target"]:
            pairs[f"{name}.target"] = match["target"]
    return fields | _tagged(pairs) if pairs else {}


DIALECTS: dict[str, Dialect] = {
    "JSON Lines": json_fields,
    "MQTT messages": message_fields,
    "lines of names and values": pair_fields,
}


def _opening(line: str) -> tuple[Fields, str]:
    if not (match := _OPENING.match(line)):
        return {}, line.strip()
    name = STAMP if match["stamp"] else UPTIME if match["uptime"] else COUNT
    return {name: match["stamp"] or match["uptime"] or match["count"]}, line[match.end() :].strip()


def _name(before: str, follows_value: bool, last_word: bool) -> str:
    """The name at the end of the text `before` a value, which may start with the last value's unit."""
    before = before.rstrip()
    # A unit in brackets belongs to the name.
    bare = re.sub(r" ?[(\[][^()\[\]]*[)\]]$", "", before)
    skipped = match.end() if (match := _BEFORE_NAME.match(bare)) else 0
    words = bare[skipped:].split()
    if last_word:
        words = words[-1:]
    elif follows_value and not skipped and len(words) > 1 and is_unit(words[0]):
        words = words[1:]
    name = " ".join(words).strip("\"'{")
    # The colon of a time stamp follows no name.
    return name + before[len(bare) :] if re.search(r"[^\W\d]|@", name) and not _HOUR.search(name) else ""


def _decoded(text: str) -> Any:
    for attempt in range(2):
        try:
            return json.loads(_LAST_COMMA.sub("", _NOT_A_NUMBER.sub("null", text)) if attempt else text)
        except (ValueError, RecursionError):
            continue
    return None


def _payload(topic: str, payload: Any) -> Fields:
    if isinstance(payload, str) and payload.startswith(("{", "[", '"')):
        payload = _decoded(payload)
    return dict(_leaves(topic, payload, 0))


def _leaves(path: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    """Nested values under names joined by points. An item of a list goes by its id, or its number from 1."""
    if not isinstance(value, dict | list):
        yield path, "null" if value is None else cell_text(value)
    elif depth < _DEEPEST:
        items = value.items() if isinstance(value, dict) else map(_identified, enumerate(value, 1))
        for key, item in items:
            yield from _leaves(f"{path}.{key}" if path else key, item, depth + 1)


def _identified(numbered: tuple[int, Any]) -> tuple[str, Any]:
    number, item = numbered
    key = next((key for key in _IDENTIFIERS if key in item), None) if isinstance(item, dict) else None
    return (str(item.pop(key)), item) if key else (str(number), item)


def _tagged(fields: Fields) -> Fields:
    """A record of one tag or device has its fields named after it: `tag=flow value=5` is `flow=5`."""
    keys = {folded(key): key for key in fields}
    value = next((keys[name] for name in VALUE_NAMES if name in keys), None)
    tags = (keys[name] for name in ((*TAG_NAMES, *_DEVICES, "id") if value else _DEVICES) if name in keys)
    if (tag := next((key for key in tags if kind_of(fields[key]) is Kind.TEXT), None)) is None:
        return fields
    owner = fields.pop(tag)
    return {owner if key == value else f"{owner}.{key}": text for key, text in fields.items()}
