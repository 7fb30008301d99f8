"""`selftune replay`."""

import os
from pathlib import Path
from typing import Annotated

import typer


def replay(
    recording: Annotated[Path, typer.Argument(help="A loop's folder of segments, or one segment.")],
    loop: Annotated[
        str | None, typer.Option(metavar="NAME", help="The loop, if RECORDING holds a folder for each.")
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Also show what these settings would have estimated."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with a chart.")
    ] = None,
    csv: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write each sample, with its command and the reason."),
    ] = None,
) -> None:
    """Run recorded samples through a loop again. Exits with 1 if a command differs."""
    # The same arithmetic as the daemon's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    from service.offline.replay.command import run

    if not run(recording, loop, config, report, csv, as_json):
        raise typer.Exit(1)
