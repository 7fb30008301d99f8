"""What `selftune identify` does once its arguments are parsed."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from service.errors import InputError
from service.offline.identify.fitting import FitOptions
from service.offline.identify.loop_file import loop_configuration
from service.offline.identify.procedure import check_options, identify
from service.offline.identify.result import Identification
from service.offline.identify.summary import as_json, as_text
from service.offline.logs import ReadOptions, read_log
from service.offline.outputs import check_destinations, show, writing
from service.storage.model_file import for_a_loop, save_model

# The search ends when nothing improves, so its length is not known: this many tries an input is usual.
_USUAL_TRIES = 80
_ABOUT = ("inputs", "outputs", "estimator", "samples", "fit", "warnings", "objections")


@dataclass(frozen=True)
class Destinations:
    report: Path | None = None
    model: Path | None = None
    configuration: Path | None = None

    def check(self, logs: Sequence[Path]) -> None:
        check_destinations([self.report, self.model, self.configuration], logs)
        if self.configuration and self.configuration.exists():
            raise InputError(
                f"{self.configuration} exists and may hold your edits; remove it or choose another name"
            )


def run(
    logs: Sequence[Path],
    columns: tuple[Sequence[str], Sequence[str]],
    reading: ReadOptions,
    options: FitOptions,
    destinations: Destinations,
    print_json: bool,
) -> None:
    inputs, outputs = columns
    check_options(options, len(inputs))
    destinations.check(logs)
    console = Console(stderr=True)
    parts = (TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn())
    with Progress(*parts, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Reading the log", total=None)
        log = read_log(list(dict.fromkeys(logs)), inputs, outputs, reading)

        def advance(output: int, tried: int) -> None:
            done = output + 1 - 0.2 ** (tried / (_USUAL_TRIES * len(inputs)))
            bar.update(
                task, description=f"Searching structures ({tried} tried)", total=len(outputs), completed=done
            )

        found = identify(log, options, advance)
    show(json.dumps(as_json(found), indent=2, allow_nan=False) if print_json else as_text(found))
    _write(found, logs, destinations)


def _write(found: Identification, logs: Sequence[Path], to: Destinations) -> None:
    if to.report:
        from service.offline.identify.report import report

        with writing(to.report):
            to.report.write_text(report(found, [path.name for path in logs]), encoding="utf-8")
    if not to.model:
        return
    if found.model is None:
        raise InputError(f"{to.model} is not written, as the log supports no model")
    with writing(to.model):
        summary = as_json(found)
        about = {key: summary[key] for key in _ABOUT}
        save_model(to.model, for_a_loop(found.model) if to.configuration else found.model, about)
    if to.configuration:
        with writing(to.configuration):
            to.configuration.write_text(
                loop_configuration(found.log, to.model, to.configuration), encoding="utf-8"
            )
