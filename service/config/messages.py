"""pydantic's findings as lines that name the key and the fix. No value is quoted: it may be a password."""

from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from service.config.environment import KeyPath

# One slip repeated in every loop of a fleet should not fill the screen.
MAX_LINES = 20

_PLAIN = {
    "missing": "is required; add it",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "model_attributes_type": "must be a table",
    "tuple_type": "must be a list, in square brackets",
    "string_type": "must be text, in quotes",
    "path_type": "must be a path, in quotes",
    "too_short": "cannot be empty",
    "union_tag_not_found": "needs a `kind`",
}


def explain(
    error: ValidationError, root: type[BaseModel], tables: Any, source: str, origins: dict[KeyPath, str]
) -> str:
    findings = error.errors(include_url=False)
    lines, suggested = [], set()
    # Unknown keys first, so that a misspelt key is not also reported as missing.
    for finding in sorted(findings, key=lambda each: each["type"] != "extra_forbidden")[:MAX_LINES]:
        if finding["loc"] in suggested:
            continue
        if finding["type"] == "extra_forbidden":
            advice, nearest = _unknown_key(root, finding["loc"])
            suggested.add((*finding["loc"][:-1], nearest))
        else:
            advice = _advice(finding)
        path = _as_written(finding, tables)
        origin = next((name for key, name in origins.items() if _leads_to(finding, path, key)), source)
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
        lines.append(": ".join(filter(None, (origin, key, advice))))
    if len(findings) > MAX_LINES:
        lines.append(f"{source}: and {len(findings) - MAX_LINES} more")
    return "\n".join(lines)


def _leads_to(finding: ErrorDetails, path: KeyPath, key: KeyPath) -> bool:
    unknown_table = finding["type"] == "extra_forbidden" and key[: len(path)] == path
    return unknown_table or path[: len(key)] == key


def _advice(finding: ErrorDetails) -> str:
    context = finding.get("ctx", {})
    if finding["type"] == "value_error":
        return str(context["error"])
    if finding["type"] == "union_tag_invalid":
        return f"`kind` must be one of {context['expected_tags']}"
    if finding["type"] == "float_parsing" and "," in str(finding["input"]):
        return "has a decimal comma; write a point"
    if finding["loc"] == ("loops",) and finding["type"] in ("missing", "too_short"):
        return "there are none; add a [loops.NAME] table"
    return _PLAIN.get(finding["type"], finding["msg"].replace("Input should", "must"))


def _as_written(finding: ErrorDetails, node: Any) -> KeyPath:
    """The location without the steps that validation adds: a kind, or the index of a lone channel."""
    path: list[str | int] = []
    for depth, part in enumerate(finding["loc"], 1):
        if (isinstance(node, dict) and part in node) or (
            isinstance(node, list) and isinstance(part, int) and part < len(node)
        ):
            node = node[part]  # type: ignore[index]
            path.append(part)
        elif finding["type"] == "missing" and depth == len(finding["loc"]):
            path.append(part)
    return tuple(path)


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)


def _keys(root: type[BaseModel], location: KeyPath) -> list[str]:
    """The keys that the table at `location` takes."""
    models = [root]
    for depth, part in enumerate(location):
        if depth == 1 and location[0] == "loops":
            continue
        fields = [model.model_fields for model in models]
        inner = [each for table in fields if part in table for each in _models(table[str(part)].annotation)]
        of_kind = [
            model
            for model, table in zip(models, fields, strict=True)
            if "kind" in table and part in get_args(table["kind"].annotation)
        ]
        models = of_kind or inner or models
    return list(dict.fromkeys(key for model in models for key in model.model_fields))


def _unknown_key(root: type[BaseModel], location: KeyPath) -> tuple[str, str]:
    keys = _keys(root, location[:-1])
    if "tuning" in keys and location[-1] in _keys(root, (*location[:-1], "tuning")):
        return f"unknown key; did you mean `tuning.{location[-1]}`?", ""
    if nearest := get_close_matches(str(location[-1])[:100].lower(), keys, n=1):
        return f"unknown key; did you mean `{nearest[0]}`?", nearest[0]
    return f"unknown key; the keys here are {', '.join(keys)}", ""
