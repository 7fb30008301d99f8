"""The demo on a terminal: the live view and the closing summary."""

from collections.abc import Sequence

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from service.demo.trial import FROM_COLD, HISTORY, DemoPlant

BARS = "▁▂▃▄▅▆▇█"
LABEL_WIDTH = 11


def _sparkline(values: Sequence[float], setpoints: tuple[float, float], width: int) -> str:
    """The setpoints are two bars in from the bottom and the top, so that overshoot shows."""
    low, high = sorted(setpoints)
    shown = [values[i * HISTORY // width] for i in range(len(values) * width // HISTORY)]
    levels = (round(2 + (len(BARS) - 5) * (value - low) / (high - low)) for value in shown)
    return "".join(BARS[min(max(level, 0), len(BARS) - 1)] for level in levels)


def _trial(trial: DemoPlant, width: int) -> list[Text]:
    example, state = trial.example, trial.state
    gain = (state.get("model") or {}).get("gain")
    figures = (
        f"{trial.plant.output:.1f} {example.unit}, setpoint {trial.setpoint:g}, "
        f"command {trial.command:.0f}%, "
        f"gain {'unknown' if gain is None else format(gain, '.2f')} (true {trial.plant.dynamics.gain:.2f})"
    )
    rows = [Text.assemble((trial.name.ljust(LABEL_WIDTH), "bold"), figures)]
    for column, (label, colour) in enumerate((("selftune", "green"), ("fixed PI", "yellow"))):
        outputs = [pair[column] for pair in trial.history]
        line = _sparkline(outputs, example.setpoints, max(width - LABEL_WIDTH, 1))
        rows.append(Text.assemble(f"  {label}".ljust(LABEL_WIDTH), (line, colour)))
    rows.append(Text.assemble("  ", (state.get("phase", "starting"), "cyan"), ": ", state.get("reason", "")))
    rows.append(Text(f"  The {trial.name} {example.change}." if trial.changed else "", "magenta"))
    return [*rows, Text()]


def live_view(trials: Sequence[DemoPlant], width: int) -> RenderableType:
    rows = [row for trial in trials for row in _trial(trial, width)]
    rows.append(Text(f"Sample {trials[0].sample} of {trials[0].length}. The plants change half way.", "dim"))
    for row in rows:
        row.truncate(width, overflow="ellipsis")
    return Group(*rows)


def summary(trials: Sequence[DemoPlant]) -> RenderableType:
    table = Table("Plant", "Half", box=box.SIMPLE_HEAD)
    for heading in ("selftune", "Fixed PI", "Ratio"):
        table.add_column(heading, justify="right")
    for trial in trials:
        unit = trial.example.unit
        for half, (ours, theirs) in trial.mean_errors().items():
            cells = f"{ours:.2f} {unit}", f"{theirs:.2f} {unit}", f"{ours / theirs:.2f}"
            table.add_row(trial.name, f"{half} the change", *cells)
    return Group(
        Text("Mean absolute error over the same setpoint steps and noise"),
        table,
        Text("selftune was given two ranges and a sample time, and commissioned itself first."),
        Text(f"The {' and the '.join(FROM_COLD)} started switched off."),
        Text("The PI was tuned on the true plant, by the SIMC rule, and then left alone."),
        *(Text(f"The {trial.name} {trial.example.change}.") for trial in trials),
        *(
            Text(f"You operated the {each.name}, so it was no fair trial.")
            for each in trials
            if each.operated
        ),
    )
