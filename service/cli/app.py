"""The commands. Each imports what it needs when it runs, so that help is instant."""

import os
import tempfile
from typing import Annotated

import typer

from service.cli import check, demo, identify, replay, run, simulate

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    # A rich traceback can print local variables, passwords among them.
    pretty_exceptions_enable=False,
)
app.command()(run.run)
app.command()(check.check)
app.command()(demo.demo)
app.command()(identify.identify)
app.command()(simulate.simulate)
app.command()(replay.replay)


def _print_version(wanted: bool) -> None:
    if wanted:
        from service import __version__

        print(f"selftune {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Real-time adaptive control over MQTT."""
    try:
        tempfile.gettempdir()
    except OSError:
        # matplotlib and the demo need one, and this is all that a read-only container may have.
        os.environ["TMPDIR"] = "/dev/shm"
