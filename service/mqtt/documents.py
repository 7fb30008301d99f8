"""JSON as devices write it, and the paths to what it holds."""

import json
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

# Values looked at for a suggestion, and the longest path suggested: a hint must be cheap and short.
SEARCHED_VALUES, LONGEST_PATH = 1000, 80

# What printf, Arduino and JavaScript write for a failed sensor. Strings are matched to be passed over.
_STRING_OR_NOT_FINITE = re.compile(
    r'("(?:[^"\\]|\\.)*+"?)'
    r"|(?<![\w.])[-+]?(?:nan(?:\(\w{0,16}\))?|inf(?:inity)?|ovf|undefined|1\.#(?:inf|ind|[qs]nan)\d*)(?!\w)",
    re.IGNORECASE | re.DOTALL,
)


def load_json(text: str) -> Any:
    """One failed sensor must not cost the others in its message their readings."""
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        return json.loads(_STRING_OR_NOT_FINITE.sub(lambda found: found[1] or "NaN", text))


def paths(document: Any, convert: Callable[[Any], object]) -> Iterator[str]:
    """The JMESPath of each value that `convert` takes without a ValueError."""
    for path, value in islice(_values(document, ""), SEARCHED_VALUES):
        try:
            convert(value)
        except ValueError:
            continue
        if path:
            yield path


def _values(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    if len(path) > LONGEST_PATH:
        return
    yield path, node
    if isinstance(node, dict):
        for key, child in node.items():
            name = key if re.fullmatch(r"[A-Za-z_]\w*", key, re.ASCII) else json.dumps(key)
            if name.isprintable():
                yield from _values(child, f"{path}.{name}" if path else name)
    elif isinstance(node, list):
        for index, child in enumerate(node):
            yield from _values(child, f"{path}[{index}]")
