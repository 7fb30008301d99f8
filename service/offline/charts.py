"""Charts in one style, for a `page`."""

import base64
import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimators.jit import Vector
from service.offline.page import Chart
from service.offline.words import shortened

# Okabe and Ito's colours, which the colour-blind can tell apart.
MEASURED, MODEL, COMMAND, COMPARED, FAINT = "#52606d", "#0072b2", "#009e73", "#d55e00", "#e4e7eb"
LEFT_OUT = "#cc79a7"

_WIDTH = 10.0  # inches
_COLUMNS = 1000  # about the pixels across a chart
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "selftune",  # the same chart is the same file
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "grid.color": FAINT,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and finish charts inside this."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(
    rows: int, columns: int = 1, height: float = 2.0, share_x: bool = False
) -> tuple[Figure, list[list[Axes]]]:
    figure = Figure(figsize=(_WIDTH, 0.4 + rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, sharex="col" if share_x else False).tolist()


def literal(text: str, width: int = 28) -> str:
    """A user's text as a label: wrapped, and never taken for mathematics."""
    return textwrap.fill(shortened(text, 3 * width), width).replace("$", r"\$")


def trace(axes: Axes, x: Vector, y: Vector, **style: Any) -> None:
    """A line of any length. A long one keeps the lowest and highest value in each column of pixels."""
    if len(y) > 4 * _COLUMNS:
        starts = np.linspace(0, len(y), _COLUMNS, endpoint=False).astype(int)
        x = np.repeat(x[starts], 2)
        y = np.column_stack((np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts))).ravel()
    axes.plot(x, y, **style)


def band(axes: Axes, x: Vector, low: Vector, high: Vector) -> None:
    axes.fill_between(x, low, high, color=MODEL, alpha=0.2, linewidth=0)


def legend_above(figure: Figure, *panels: Axes) -> None:
    handles = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(list(handles.values()), list(handles), loc="outside upper right", ncols=len(handles))


def finished(figure: Figure, description: str) -> Chart:
    figure.align_ylabels()
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    return Chart(f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}", description)
