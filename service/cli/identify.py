"""`selftune identify`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from service.errors import InputError

MAX_INPUTS, MAX_OUTPUTS = 8, 4  # a loop's commands and disturbances, and its measurements
MAX_ORDER = 10

TimeUnit = StrEnum("TimeUnit", "ns us ms s min h d")
DateOrder = StrEnum("DateOrder", "dmy mdy ymd")
DecimalMark = StrEnum("DecimalMark", "point comma")


def _order(text: str, least: int = 0) -> Any:
    return typer.Option(min=least, max=MAX_ORDER, metavar="N", help=f"{text} Searched when absent.")


def identify(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="Text, workbooks, MATLAB files, gzip, zip, or a recording."),
    ],
    inputs: Annotated[
        list[str],
        typer.Option("--input", metavar="COL", help="A name, a number from 1, or FILE:COL. Repeatable."),
    ],
    outputs: Annotated[list[str], typer.Option("--output", metavar="COL", help="As --input.")],
    estimator: Annotated[
        str, typer.Option(metavar="NAME", help="pem, riv, audix, or another loop kind.")
    ] = "pem",
    na: Annotated[int | None, _order("The degree of A.")] = None,
    nb: Annotated[int | None, _order("The length of B.", least=1)] = None,
    nc: Annotated[int | None, _order("The degree of C.")] = None,
    nd: Annotated[int | None, _order("The degree of D.")] = None,
    delay: Annotated[
        list[int] | None,
        typer.Option(
            min=0, max=10_000, metavar="N", help="Samples; once, or for each input. Searched when absent."
        ),
    ] = None,
    validate: Annotated[
        float,
        typer.Option(metavar="SHARE", help="The last share of the log to hold out; 0 fits on every row."),
    ] = 0.3,
    track: Annotated[bool, typer.Option("--track", help="Show how the parameters drift.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with charts.")
    ] = None,
    save_model: Annotated[Path | None, typer.Option(metavar="FILE.json", help="Write the model.")] = None,
    save_config: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Write a loop that observes, and its model.")
    ] = None,
    before: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VALUE", help="The input before the log, with the plant at rest. For each input."
        ),
    ] = None,
    first: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="As 10min from the start, or a date and time."),
    ] = None,
    last: Annotated[str | None, typer.Option("--to", metavar="TIME", help="As --from.")] = None,
    decimate: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Average N samples into one; 1 keeps all. Found when absent."),
    ] = None,
    keep_bad: Annotated[
        bool, typer.Option("--keep-bad", help="Fit to dropouts, frozen values and spikes too.")
    ] = False,
    time: Annotated[
        list[str] | None,
        typer.Option(metavar="COL", help="The time column; twice for date and clock; or none."),
    ] = None,
    time_unit: Annotated[
        TimeUnit | None, typer.Option(help="The unit of a time given as a number, or of the 34 in 12:34.")
    ] = None,
    sample_time: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="Between rows without times; else resample to this."),
    ] = None,
    dates: Annotated[DateOrder | None, typer.Option(help="The order of day, month and year.")] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="Of local times, as Europe/Berlin.")
    ] = None,
    decimal: Annotated[DecimalMark | None, typer.Option(help="The decimal mark.")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="The code page, as cp1251.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")] = None,
) -> None:
    """Find a model of a plant from its log."""
    if not 0 <= validate <= 0.9:
        raise InputError(f"--validate is a share from 0 to 0.9, not {validate:g}")
    if len(inputs) > MAX_INPUTS or len(outputs) > MAX_OUTPUTS:
        raise InputError(f"the limit is {MAX_INPUTS} inputs and {MAX_OUTPUTS} outputs")

    from service.offline.archives import check_unpacked_size

    # Before the numerical packages, which take seconds to load.
    for path in logs:
        check_unpacked_size(path)

    from estimators.batch.log_search import FixedOrders
    from service.offline.identify.command import Destinations, run
    from service.offline.identify.fitting import FitOptions
    from service.offline.logs import ReadOptions

    reading = ReadOptions(
        time=tuple(time or ()),
        time_unit=time_unit,
        dates=dates,
        timezone=timezone,
        decimal=decimal and {"point": ".", "comma": ","}[decimal],
        encoding=encoding,
        sheet=sheet,
        sample_time=None if sample_time is None else _seconds(sample_time),
        first=first,
        last=last,
    )
    structure = FixedOrders(na, nb, nc, nd, tuple(delay or ()))
    options = FitOptions(
        estimator.lower(),
        structure,
        validate,
        track,
        compare_orders=report is not None,
        before=tuple(map(_level, before or ())),
        decimate=decimate,
        screen=not keep_bad,
    )
    model_path = save_model or (save_config and save_config.parent / f"{save_config.stem}.model.json")
    run(logs, (inputs, outputs), reading, options, Destinations(report, model_path, save_config), as_json)


def _level(text: str) -> float:
    from service.offline.logs.cells import LARGEST_READING, SWITCH
    from service.values import to_number

    try:
        value = SWITCH[text.lower()] if text.lower() in SWITCH else to_number(text)
    except ValueError as error:
        raise InputError(f"--before: {error}") from None
    if abs(value) >= LARGEST_READING:
        raise InputError(f"--before: {value:g} is too large to be an input")
    return value


def _seconds(text: str) -> float:
    from pydantic import TypeAdapter, ValidationError

    from service.config.fields import Duration

    try:
        return TypeAdapter(Duration).validate_python(text)
    except ValidationError as error:
        raise InputError(f"--sample-time: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None
