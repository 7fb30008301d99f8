"""From a file and the environment to `Settings`, or to an `InputError` that names the key and the fix."""

import os
from collections.abc import Mapping
from pathlib import Path

from pydantic import ValidationError

from service.config import text
from service.config.environment import overlay
from service.config.messages import explain
from service.config.settings import Settings
from service.errors import InputError, cause


def load_settings(path: Path, environment: Mapping[str, str] = os.environ) -> Settings:
    try:
        with path.open("rb") as file:
            raw = file.read(text.MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {cause(error)}") from None
    return parse_settings(raw, path, environment)


def parse_settings(raw: bytes, path: Path, environment: Mapping[str, str]) -> Settings:
    """`path` names the file in messages, and relative paths start from its folder."""
    tables = text.parse(raw, str(path))
    origins = overlay(tables, environment)
    try:
        return Settings.model_validate(tables, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise InputError(explain(error, Settings, tables, str(path), origins)) from None
