"""Model files: versioned JSON, in engineering units.

    {"format": "selftune-model", "version": 1, "model": {"a": [1, -0.9], "b": [0.1], ...}}

Anything else with a `model` key loads too (what `identify --json` prints, a loop's state), and so
does the bare model.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from estimators.checks import MAX_DELAY
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from service.errors import InputError, cause

FORMAT = "selftune-model"
VERSION = 1

# Far beyond any real model, yet small enough that a wrong file cannot exhaust memory.
MAX_BYTES = 4_000_000
MAX_COEFFICIENTS = 2_000
MAX_WARNING = 2_000  # characters; it is sent as an event


class ModelFileError(InputError):
    """The file holds no usable model. The message names the file and the cause."""


def _starts_with_one(polynomial: list[float]) -> list[float]:
    if polynomial[0] != 1:
        raise ValueError("must list its leading 1")
    return polynomial


_Polynomial = Annotated[list[float], Field(min_length=1, max_length=MAX_COEFFICIENTS)]
_Monic = Annotated[_Polynomial, AfterValidator(_starts_with_one)]


class _StoredChannel(BaseModel):
    # A misspelt `delay` must not quietly become another plant.
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    a: _Monic
    b: _Polynomial
    c: _Monic = [1.0]
    d: _Monic | None = None
    delay: int = Field(ge=0, le=MAX_DELAY)
    variance: float = Field(default=0.0, ge=0)
    sample_time: float = Field(gt=0)
    gain: float | None = None  # follows from a and b; written for the reader


def save_model(path: Path | str, model: Model | ModelMatrix, about: Mapping[str, Any] | None = None) -> None:
    """Write `model`, or leave the file as it was. Of `about`, only the warnings are ever read back."""
    document = {"format": FORMAT, "version": VERSION, "model": model.to_dict()}
    if about:
        document["about"] = dict(about)
    text = json.dumps(document, indent=2, allow_nan=False) + "\n"
    path = Path(path)
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load_model(path: Path | str) -> ModelMatrix:
    """Read a model, or raise `ModelFileError`."""
    try:
        return _matrix(_model_fields(_document(Path(path))))
    except ModelFileError as error:
        raise ModelFileError(f"{path}: {error}") from None


def for_a_loop(model: ModelMatrix, sample_time: float | None = None) -> ModelMatrix:
    """A log may show an input in the same row's output, but a command is sent after its measurement."""
    period = sample_time or model.sample_time
    rows = (
        (replace(each, delay=max(each.delay, 1), sample_time=period) for each in row)
        for row in model.channels
    )
    return ModelMatrix(tuple(map(tuple, rows)))


def load_warning(path: Path | str) -> str | None:
    """What `identify` said against the model in a file that loads, as one line."""
    document = _document(Path(path))
    about = document.get("about", document) if isinstance(document, dict) else None
    if not isinstance(about, dict):
        return None
    objections, warnings = (_sentences(about.get(key)) for key in ("objections", "warnings"))
    if not (said := " ".join(dict.fromkeys(objections + warnings))):
        return None
    verdict = "is not fit for control" if objections else "came with warnings"
    line = f"The model in {Path(path).name} {verdict}. {said}"
    # The file's text reaches terminals and logs.
    line = "".join(letter if letter.isprintable() else " " for letter in line[: MAX_WARNING + 1])
    return line if len(line) <= MAX_WARNING else f"{line[:MAX_WARNING]}..."


def _sentences(value: Any) -> list[str]:
    return [each for each in value if isinstance(each, str)] if isinstance(value, list) else []


def _document(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelFileError(f"cannot read the model file: {cause(error)}") from None
    if len(raw) > MAX_BYTES:
        raise ModelFileError(f"larger than {MAX_BYTES // 10**6} MB, so not a model file")
    # Only names and warnings hold other than ASCII: a legacy code page does no harm.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ModelFileError(f"not JSON: {error.msg} (line {error.lineno}, column {error.colno})") from None
    except (RecursionError, ValueError):
        raise ModelFileError("not a model file: its JSON is too deep or holds a huge number") from None


def _model_fields(document: Any) -> Any:
    if not isinstance(document, dict):
        raise ModelFileError("expected a JSON object with a `model` key")
    if "format" in document:
        if document["format"] != FORMAT:
            raise ModelFileError(f"its format is {document['format']!r}, not {FORMAT!r}")
        version = document.get("version")
        if str(version).removesuffix(".0") not in map(str, range(1, VERSION + 1)):
            raise ModelFileError(
                f"format version {version!r} is unknown to this release, which reads up to {VERSION}; "
                "upgrade selftune"
            )
    if "model" not in document:
        if not document.keys() & {"a", "b", "channels"}:
            raise ModelFileError(
                "it has no `model` key; `selftune identify --save-model` writes a model file"
            )
        return document
    if document["model"] is None:
        raise ModelFileError("its `model` is null: there was no model yet when this was saved")
    return document["model"]


def _matrix(fields: Any) -> ModelMatrix:
    if not (isinstance(fields, dict) and "channels" in fields):
        return ModelMatrix(((_channel(fields, "model"),),))
    rows = fields["channels"]
    if not (isinstance(rows, list) and rows and all(isinstance(row, list) and row for row in rows)):
        raise ModelFileError("`channels` must hold a list of models for each output")
    if len({len(row) for row in rows}) > 1:
        raise ModelFileError("every row of `channels` must have the same number of inputs")
    channels = tuple(
        tuple(_channel(channel, f"channels[{i}][{j}]") for j, channel in enumerate(row))
        for i, row in enumerate(rows)
    )
    if len({channel.sample_time for row in channels for channel in row}) > 1:
        raise ModelFileError("every channel must have the same `sample_time`")
    return ModelMatrix(channels)


def _channel(fields: Any, where: str) -> Model:
    if not isinstance(fields, dict):
        raise ModelFileError(f"{where} must be an object with `a`, `b`, `delay` and `sample_time`")
    try:
        return Model.from_dict(_StoredChannel.model_validate(fields).model_dump())
    except ValidationError as error:
        problems = (
            f"{'.'.join(map(str, (where, *problem['loc'])))}: {problem['msg'].removeprefix('Value error, ')}"
            for problem in error.errors()[:5]
        )
        raise ModelFileError("; ".join(problems)) from None
