"""A simulation's results as text, JSON and a page."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from service.config.loop import LoopSettings
from service.offline.model_words import model_json, model_lines
from service.offline.page import Block, Bullets, Grid, Paragraph, Section, render
from service.offline.simulate.plant import Plant
from service.offline.simulate.rig import Run
from service.offline.simulate.scenario import Scenario
from service.offline.simulate.scores import Stretch, StretchScore, scores, stretches, travel
from service.offline.traces import column_names, decision_lines
from service.offline.words import count, duration, figure, plain

_ALARMS = ("fault", "tripped", "sensor_lost")
_KEY = (
    "Error is the mean absolute error. Peak is the overshoot after a change of that setpoint, and otherwise "
    "the largest error. Settled is within 5% of the largest error, or within the noise."
)
_TEXT_DECISIONS, _PAGE_DECISIONS = 40, 400


@dataclass(frozen=True, eq=False)
class Simulation:
    name: str
    settings: LoopSettings
    plant: Plant
    scenario: Scenario
    runs: dict[str, Run]
    """`selftune`, and `pid` if there is one."""
    notes: list[str]

    @cached_property
    def stretches(self) -> list[Stretch]:
        return stretches(self.scenario, self.settings.sample_time)

    @cached_property
    def scores(self) -> dict[str, list[list[StretchScore]]]:
        period = self.settings.sample_time
        return {who: scores(run, self.stretches, self.plant.noise, period) for who, run in self.runs.items()}

    @property
    def counted(self) -> list[Stretch]:
        """The totals leave out manual stretches, and the start, which may be commissioning."""
        automatic = [each for each in self.stretches if not each.manual]
        return [each for each in automatic if each.first] or automatic

    def clock(self, seconds: float) -> str:
        """As hours, minutes and seconds."""
        hours, rest = divmod(round(seconds * 1000), 3_600_000)
        fraction = f".{rest % 1000:03d}" if self.settings.sample_time < 1 else ""
        return f"{hours:2d}:{rest // 60_000:02d}:{rest // 1000 % 60:02d}{fraction}"

    def mean_error(self, who: str) -> list[float] | None:
        if not self.counted:
            return None
        run = self.runs[who]
        errors = np.abs(run.outputs - run.trace["setpoint"])
        rows = np.concatenate([errors[each.first : each.after] for each in self.counted])
        return [float(each) for each in rows.mean(axis=0)]

    def travel(self, who: str) -> list[float]:
        return travel(self.runs[who], self.counted[0].first if self.counted else 0)

    @property
    def warnings(self) -> list[str]:
        found = []
        for who, run in self.runs.items():
            for kind in _ALARMS:
                if first := next((each for each in run.decisions if each.kind == kind), None):
                    found.append(
                        f"Under {_title(who)}, at {self.clock(first.time).strip()}: {plain(first.reason)}"
                    )
        run = self.runs["selftune"]
        found += [each.reason for each in run.decisions if each.kind == "model_warning"]
        if run.model is None and self.counted:
            found.append("The loop had no model by the end; try a longer --duration.")
        elif any(
            each.first and run.trace.activities[each.first][0] == "commissioning" for each in self.counted
        ):
            found.append("A step came while the loop was commissioning itself, which counts against it.")
        return found


def _title(who: str) -> str:
    return "the PID" if who == "pid" else who


def _overview(done: Simulation) -> str:
    period, samples = done.settings.sample_time, done.scenario.samples
    return f"{count(samples, 'sample')} of {duration(period)}, {duration(samples * period)} in all"


def _plant_lines(done: Simulation) -> list[str]:
    plant = done.plant
    inputs, outputs = (", ".join(f"{value:.4g}" for value in values) for values in plant.balance)
    noise = ", ".join(map(figure, plant.noise))
    return [
        *model_lines(plant.model, done.settings),
        f"in balance at {outputs} under {inputs}; noise {noise}",
    ]


def _grids(done: Simulation) -> Iterator[Grid]:
    if not done.counted:
        return
    heads = [
        f"{'PID ' if who == 'pid' else ''}{head}"
        for who in done.runs
        for head in ("error", "peak", "settled")
    ]
    totals = {who: done.mean_error(who) or [] for who in done.runs}
    for i, name in enumerate(column_names(done.settings, "measurement")):
        rows = [
            [f"{done.clock(part.first * done.settings.sample_time)} {part.label}"]
            + [cell for by_stretch in done.scores.values() for cell in _cells(by_stretch[place][i])]
            for place, part in enumerate(done.stretches)
            if not part.manual
        ]
        if len(rows) > 1:
            rows.append(
                ["all steps", *(cell for each in totals.values() for cell in (figure(each[i]), "", ""))]
            )
        yield Grid([name, *heads], rows)


def _cells(score: StretchScore) -> list[str]:
    settled = "no" if score.settling_time is None else duration(score.settling_time)
    return [figure(score.mean_error), figure(score.peak), settled]


def _travel(done: Simulation) -> str:
    parts = (f"{', '.join(map(figure, done.travel(who)))} under {_title(who)}" for who in done.runs)
    return f"Command travel: {'; '.join(parts)}."


def _aligned(grid: Grid) -> Iterator[str]:
    table = [grid.heads, *grid.rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for first, *cells in table:
        numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        yield "  ".join([first.ljust(widths[0]), *numbers]).rstrip()


def as_text(done: Simulation) -> str:
    run = done.runs["selftune"]
    lines = [f"Loop {done.name}: {_overview(done)}.", *done.notes, "", f"Plant: {done.plant.source}"]
    lines += [f"  {line}" for line in _plant_lines(done)]
    lines += ["", "Decisions:"]
    lines += [f"  {line}" for line in decision_lines(run.decisions, done.clock, _TEXT_DECISIONS)]
    lines += [
        "",
        "The loop's model at the end:",
        *(f"  {line}" for line in model_lines(run.model, done.settings)),
    ]
    for grid in _grids(done):
        lines += ["", *_aligned(grid)]
    lines += ["", _travel(done), *(f"Warning: {each}" for each in done.warnings)]
    return "\n".join(lines)


def as_json(done: Simulation) -> dict[str, Any]:
    period, run = done.settings.sample_time, done.runs["selftune"]
    return {
        "loop": done.name,
        "samples": done.scenario.samples,
        "sample_time": period,
        "plant": {
            "source": done.plant.source,
            "model": model_json(done.plant.model),
            "noise": done.plant.noise,
        },
        "model": model_json(run.model),
        "phase": run.trace.activities[-1][0],
        "pid": None,
        **{who: {"mean_error": done.mean_error(who), "travel": done.travel(who)} for who in done.runs},
        "stretches": [
            {"time": part.first * period, "step": part.label}
            | {who: [asdict(each) for each in by_stretch[place]] for who, by_stretch in done.scores.items()}
            for place, part in enumerate(done.stretches)
            if not part.manual
        ],
        "decisions": [each._asdict() for each in run.decisions],
        "notes": done.notes,
        "warnings": done.warnings,
    }


def as_page(done: Simulation) -> str:
    from service.offline.trace_chart import trace_chart

    run, compared = done.runs["selftune"], done.runs["pid"].trace if "pid" in done.runs else None
    sections = [Section("Warnings", [Bullets(done.warnings, alarming=True)])] if done.warnings else []
    sections.append(Section("The whole run", [trace_chart(run.trace, "selftune", run.decisions, compared)]))
    if not done.settings.model and done.counted and (first := done.counted[0].first):
        since = (first - (done.scenario.samples - first) / 50) * done.settings.sample_time
        sections.append(
            Section(
                "From the first step", [trace_chart(run.trace, "selftune", run.decisions, compared, since)]
            )
        )
    if done.counted:
        blocks: list[Block] = [*_grids(done), Paragraph(_travel(done)), Paragraph(_KEY)]
        sections.append(Section("Scores", blocks))
    sections += [
        Section("Plant", [Bullets(_plant_lines(done) + done.notes)]),
        Section("The loop's model at the end", [Bullets(list(model_lines(run.model, done.settings)))]),
        Section("Decisions", [Bullets(decision_lines(run.decisions, done.clock, _PAGE_DECISIONS))]),
    ]
    return render(f"Simulation of {done.name}", f"{_overview(done)}, on {done.plant.source}.", sections)
