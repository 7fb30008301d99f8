"""`selftune simulate`."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer


def _step(text: str, value: str = "VALUE") -> Any:
    return typer.Option(metavar=f"TIME={value}", help=f"{text} Repeatable.")


def simulate(
    config: Annotated[Path, typer.Argument(help="The TOML configuration.")],
    loop: Annotated[str | None, typer.Option(metavar="NAME", help="The loop; else the first.")] = None,
    plant: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|NAME",
            help="A model file; lag, dead-time or integrator, fitted to the ranges; "
            "or oven, chiller or flow. Else the loop's model, or lag.",
        ),
    ] = None,
    rest: Annotated[
        str | None, typer.Option(metavar="VALUE", help="The measurement at rest under the initial command.")
    ] = None,
    duration: Annotated[str | None, typer.Option(metavar="TIME", help="Simulated time, as 8h.")] = None,
    setpoint: Annotated[list[str] | None, _step("A setpoint step, as 30min=180.")] = None,
    program: Annotated[
        list[str] | None, _step("A program by name or as JSON, or stop, as 1h=glaze.", "PROGRAM")
    ] = None,
    load: Annotated[list[str] | None, _step("An unmeasured load, in the command's units.")] = None,
    disturbance: Annotated[list[str] | None, _step("A step of the measured disturbance.")] = None,
    output: Annotated[list[str] | None, _step("A manual command, until the next setpoint.")] = None,
    change: Annotated[
        list[str] | None, _step("A plant change, as 2h=gain:2,lag:0.5,delay:30s.", "CHANGE")
    ] = None,
    noise: Annotated[
        str | None, typer.Option(metavar="VALUE", help="The standard deviation of the sensor's noise.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Of the noise.")] = 0,
    pid: Annotated[
        list[str] | None,
        typer.Option(metavar="KP,TI[,TD]", help="A PID to compare with; one for each measurement."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")] = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="The plot's page; else CONFIG.simulation.html, here."),
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Write no page.")] = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write a row for each sample.")] = None,
) -> None:
    """Run a configured loop against a model, faster than real time."""
    # As the daemon does: the matrices are small, and threads would make results depend on their timing.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    from service.offline.simulate.command import Options, run

    flags = {
        "output": output,
        "setpoint": setpoint,
        "program": program,
        "load": load,
        "disturbance": disturbance,
        "change": change,
    }
    steps = {kind: texts or [] for kind, texts in flags.items()}
    options = Options(loop, plant, rest, duration, steps, noise, seed, pid or [])
    run(config, options, report, not no_report, csv, as_json)
