"""From the bytes of a file, however an editor saved it, to TOML's tables."""

import json
import re
import tomllib
from typing import Any

from service.errors import InputError

# Room for some 20,000 loops.
MAX_BYTES = 8 << 20

# What a line that TOML refuses may hold, and the fix.
_SLIPS = (
    (r"=\s*[+-]?[\d.]+,\d", "this has a decimal comma; write a point"),
    ("[\u2018\u2019\u201c\u201d\u201e]", "this has curly quotes; write straight ones"),
    ("[\xa0\u200b\u202f]", "this has a no-break or invisible space; write a plain one"),
    (r'"[A-Za-z]:\\', "write a Windows path in single quotes"),
    (r"=\s*(?!true|false)(\d[\d.]*\s?)?[A-Za-z]", "text, and a duration with a unit, go in quotes"),
)


def decode(raw: bytes) -> str:
    """Bytes that are not of the encoding become U+FFFD, which is harmless in a comment."""
    text = raw.decode(json.detect_encoding(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n?", "\n", text)


def parse(raw: bytes, source: str) -> dict[str, Any]:
    if len(raw) > MAX_BYTES:
        raise InputError(f"{source}: is larger than {MAX_BYTES >> 20} MiB, so it is not a configuration")
    text = decode(raw)
    try:
        tables = tomllib.loads(text)
        if "\ufffd" in text:
            _refuse_garbled(text, tables, source)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source}: {_explain(error, text)}") from None
    except RecursionError:
        raise InputError(f"{source}: its lists or tables are nested too deeply") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{source}: holds a number with too many digits") from None
    return tables


def _refuse_garbled(text: str, tables: dict[str, Any], source: str) -> None:
    if "\ufffd" in repr(tables):
        lines = list(enumerate(text.split("\n"), 1))
        outside_comments = [number for number, line in lines if "\ufffd" in line.partition("#")[0]]
        number = (outside_comments or [number for number, line in lines if "\ufffd" in line])[0]
        raise InputError(f"{source}: line {number} is in a legacy code page; save the file as UTF-8")


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    """The line itself is never quoted: it may hold a password."""
    place = re.search(r"\(at line (\d+), column \d+\)$", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    fix = next((fix for pattern, fix in _SLIPS if re.search(pattern, line[:1000])), None)
    return f"is not valid TOML: {error}" + (f": {fix}" if fix else "")
