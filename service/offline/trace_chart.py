"""The chart of a trace: each measurement with its setpoint, then each command and disturbance."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from estimators.jit import Vector
from service.offline import charts
from service.offline.page import Chart
from service.offline.traces import Decision, Trace
from service.offline.words import time_scale

_SHADE = "#fff0c2"
_MODEL_CHANGES = ("model_adopted", "rolled_back")
# More marks than this hide the lines.
_MOST_MARKS = 60
# No line is drawn across an interruption of this many usual intervals.
_GAP = 3


def trace_chart(
    trace: Trace,
    label: str,
    decisions: Sequence[Decision],
    compared: Trace | None = None,
    since: float | None = None,
) -> Chart:
    """Times count from the first row. `since` leaves out what came before it."""
    times = trace.times
    start, shown = times[0], times >= (times[0] if since is None else since)
    unit, size = time_scale(float(np.ptp(times[shown])))
    x = (times[shown] - start) / size
    places = [
        (role, i) for role in ("measurement", "command", "disturbance") for i in range(len(trace.names[role]))
    ]
    commissioning = np.array([phase == "commissioning" for phase, _ in trace.activities])[shown]
    marks = [(each.time - start) / size for each in decisions if each.kind in _MODEL_CHANGES]
    marks = [each for each in marks if x[0] <= each <= x[-1]] if len(marks) <= _MOST_MARKS else []
    steps = np.diff(times, append=times[-1])
    before_gap = np.isnan(trace["command"][:, 0]) & (steps > _GAP * np.median(steps))
    with charts.styled():
        figure, rows = charts.panels(len(places), height=2.2 if len(places) < 4 else 1.6, share_x=True)
        for (role, i), (axes,) in zip(places, rows, strict=True):
            style = "default" if role == "measurement" else "steps-post"
            if compared and role != "disturbance":
                charts.trace(
                    axes, x, compared[role][shown, i], color=charts.COMPARED, drawstyle=style, linewidth=1
                )
            values = np.where(before_gap, np.nan, trace[role][:, i])[shown]
            charts.trace(axes, x, values, color=charts.MODEL, drawstyle=style, linewidth=1)
            if role == "measurement":
                setpoint = trace["setpoint"][shown, i]
                charts.trace(axes, x, setpoint, color=charts.MEASURED, drawstyle="steps-post", linestyle="--")
            _annotate(axes, x, commissioning, marks)
            axes.set_ylabel(charts.literal(trace.names[role][i], 20))
        rows[-1][0].set_xlabel(f"time ({unit})")
        keys = [
            (True, Line2D([], [], color=charts.MODEL, label=label)),
            (compared, Line2D([], [], color=charts.COMPARED, label="PID")),
            (True, Line2D([], [], color=charts.MEASURED, linestyle="--", label="setpoint")),
            (marks, Line2D([], [], color=charts.COMMAND, linestyle=":", label="new model")),
            (commissioning.any(), Patch(color=_SHADE, label="commissioning")),
        ]
        figure.legend(handles=[key for used, key in keys if used], loc="outside upper right", ncols=len(keys))
        return charts.finished(figure, "The measurements, setpoints and commands against time")


def _annotate(axes: Axes, x: Vector, shaded: Vector, marks: Sequence[float]) -> None:
    edges = np.flatnonzero(np.diff(shaded, prepend=False, append=False)).reshape(-1, 2)
    for first, after in edges[:_MOST_MARKS]:
        axes.axvspan(x[first], x[after - 1], color=_SHADE, linewidth=0, zorder=0)
    for mark in marks:
        axes.axvline(mark, color=charts.COMMAND, linestyle=":", linewidth=1)
    axes.margins(x=0)
