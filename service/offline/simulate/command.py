"""What `selftune simulate` does once its arguments are parsed."""

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from service.config.load import load_settings
from service.config.loop import LoopSettings
from service.config.settings import Settings
from service.errors import InputError, naming
from service.offline.outputs import check_destinations, progress, show, writing
from service.offline.simulate.plant import choose_plant, out_of_reach
from service.offline.simulate.rig import PidRig, Rig, check_timers
from service.offline.simulate.scenario import make_scenario, numbers, pid_gains
from service.offline.simulate.summary import Simulation, as_json, as_page, as_text
from service.offline.traces import write_csv
from service.offline.words import quoted
from service.runtime.build import build_loop


@dataclass(frozen=True)
class Options:
    """As they were typed. `steps` are by the name of their flag."""

    loop: str | None
    plant: str | None
    rest: str | None
    duration: str | None
    steps: Mapping[str, Sequence[str]]
    noise: str | None
    seed: int
    pids: Sequence[str]


def run(
    config: Path, options: Options, report: Path | None, plot: bool, log: Path | None, print_json: bool
) -> None:
    settings = load_settings(config)
    page = (report or Path(f"{config.stem}.simulation.html")) if plot else None
    models = [each.model for each in settings.loops.values()]
    check_destinations([page, log], [config, *models, Path(options.plant) if options.plant else None])
    done = simulate(config, settings, options)
    show(json.dumps(as_json(done), indent=2, allow_nan=False) if print_json else as_text(done))
    if log:
        trace = done.runs["selftune"].trace
        columns = {"time (s)": trace.times} | trace.columns()
        if "pid" in done.runs:
            columns |= done.runs["pid"].trace.columns(("measurement", "command"), "pid_")
        with writing(log):
            write_csv(log, trace, columns, lambda time: f"{time:.12g}")
    if page:
        try:
            with writing(page):
                page.write_text(as_page(done), encoding="utf-8")
        except InputError as error:
            if report:
                raise
            print(f"{error}; --report names another file", file=sys.stderr)


def simulate(config: Path, settings: Settings, options: Options) -> Simulation:
    notes: list[str] = []
    name = _choose_loop(settings, options.loop, notes)
    table = _in_auto(settings.loops[name], notes)
    outputs = len(table.measurement)
    with naming(config):
        loop = build_loop(name, table)
    plant = choose_plant(
        options.plant, table, numbers(options.rest, outputs, "--rest") if options.rest else None
    )
    if options.noise is not None:
        plant = replace(plant, noise=numbers(options.noise, outputs, "--noise"))
        if min(plant.noise) < 0:
            raise InputError("--noise is a standard deviation, so it cannot be negative")
    notes += out_of_reach(plant, table)
    gains = [pid_gains(text) for text in options.pids]
    if gains and len(gains) != outputs:
        raise InputError(
            f"--pid: give one for each measurement, {outputs} in all; they take the commands in order"
        )
    if any(
        each.kp * plant.reach[i, table.sides[0] if table.sides else i] < 0 for i, each in enumerate(gains)
    ):
        notes.append("A PID's KP has the opposite sign to its plant's gain, so it acts the wrong way.")
    scenario = make_scenario(options.steps, options.duration, table, plant, notes)
    check_timers(table, scenario.samples)
    if any(step.kind == "output" for step in scenario.steps):
        notes.append("It is in manual from each --output until the next --setpoint, and otherwise in auto.")
    elif (mode := settings.loops[name].mode) != "auto":
        notes.append(f"It runs in auto here, though its mode is {mode}.")

    rigs = {"selftune": Rig(loop, plant, scenario)}
    if gains:
        rigs["pid"] = PidRig(build_loop(name, table), plant, scenario, gains)
    with progress("Simulating", len(rigs) * scenario.samples) as advance:
        runs = {who: rig.run(options.seed, advance) for who, rig in rigs.items()}
    return Simulation(name, table, plant, scenario, runs, notes)


def _choose_loop(settings: Settings, wanted: str | None, notes: list[str]) -> str:
    names = list(settings.loops)
    name = names[0] if wanted is None else wanted
    if name not in names:
        raise InputError(f"--loop: there is no {quoted(name)}, only {', '.join(map(quoted, names[:20]))}")
    if wanted is None and len(names) > 1:
        notes.append(f"It is the first of {len(names)} loops; --loop chooses another.")
    for cascade in settings.cascades:
        if cascade.outer == name:
            notes.append(f"The plant stands for the inner loop, {cascade.inner}, and the process together.")
    return name


def _in_auto(table: LoopSettings, notes: list[str]) -> LoopSettings:
    """With what auto mode needs and the file may leave out."""
    if len(table.command) < len(table.measurement):
        raise InputError("the loop has fewer commands than measurements, so it can only observe")
    if table.setpoint is None:
        notes.append("It has no setpoint, so the middle of the range stands in.")
    if any(each.initial is None for each in table.command):
        notes.append(
            f"It has no initial command, so {'off' if table.sides else 'the middle of the range'} stands in."
        )
    commands = tuple(
        each.model_copy(
            update={
                "initial": (each.range[0] if table.sides else sum(each.range) / 2)
                if each.initial is None
                else each.initial,
                "topic": each.topic or "simulated",
            }
        )
        for each in table.command
    )
    setpoint = table.setpoint or tuple(sum(each.setpoint_range) / 2 for each in table.measurement)
    return table.model_copy(update={"mode": "auto", "setpoint": setpoint, "command": commands})
