"""The charts of an identification report."""

from collections.abc import Iterator
from operator import methodcaller
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimators.jit import Vector
from service.offline.charts import (
    COMMAND,
    COMPARED,
    FAINT,
    LEFT_OUT,
    MEASURED,
    MODEL,
    band,
    finished,
    legend_above,
    literal,
    panels,
    trace,
)
from service.offline.identify.features import gain_or_slope, response_time, settling_samples
from service.offline.identify.proposal import Preview
from service.offline.identify.result import ChannelFit, Identification
from service.offline.logs import Label, Log
from service.offline.page import Chart
from service.offline.words import time_scale, told_apart

# Characters: of a name beside an axis, and of a title across the page.
_AXIS_NAME, _TITLE = 40, 110


def _clock(log: Log, samples: int) -> tuple[Vector, str]:
    unit, size = time_scale(samples * log.sample_time / 5) if log.timed else (f"{log.time_unit}s", 1.0)
    return np.arange(samples) * log.sample_time / size, f"time ({unit})"


def _log_clock(log: Log) -> tuple[Vector, str, float]:
    """From the start of the whole log, as --from counts; and the unit in seconds."""
    elapsed = log.timeline.elapsed
    unit, size = time_scale(np.ptp(elapsed) / 5) if log.timed else (f"{log.time_unit}s", 1.0)
    return elapsed / size, f"time ({unit})", size


def _names(log: Log, longest: int) -> dict[Label, str]:
    labels = log.outputs + log.inputs
    return dict(zip(labels, told_apart([label.name for label in labels], longest), strict=True))


def _axis_label(log: Log, label: Label, prefix: str = "") -> str:
    return literal(prefix + str(Label(_names(log, _AXIS_NAME)[label], label.unit)), 24)


def _shade_left_out(axes: Axes, found: Identification, signal: int, size: float) -> None:
    half = found.log.sample_time / 2
    spans = [each.times for each in found.left_out if each.signal == signal]
    bars = [((first - half) / size, (last - first + 2 * half) / size) for first, last in spans]
    # An edge, so that one sample in a long log still shows.
    style: dict[str, Any] = {"color": LEFT_OUT, "alpha": 0.35, "linewidth": 0.8, "label": "left out"}
    if bars:
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), **style)


def _each_channel(
    found: Identification, grid: list[list[Axes]], rows: int = 1
) -> Iterator[tuple[int, int, ChannelFit, list[Axes]]]:
    """Each channel that has a model, with the `rows` titled panels that it gets."""
    log = found.log
    names = _names(log, max(_TITLE // len(log.inputs), 16))
    for i, output in enumerate(found.outputs):
        for j, channel in enumerate(output.channels):
            own = [row[j] for row in grid[rows * i : rows * (i + 1)]]
            own[0].set_title(
                literal(f"{names[log.inputs[j]]} → {names[log.outputs[i]]}", _TITLE // len(log.inputs))
            )
            if not channel.is_zero:
                yield i, j, channel, own


def _channel_panels(
    found: Identification, rows: int = 1, height: float = 2.2
) -> tuple[Figure, list[list[Axes]]]:
    return panels(rows * len(found.outputs), len(found.log.inputs), height)


def data(found: Identification) -> Chart:
    log = found.log
    figure, grid = panels(len(log.outputs) + len(log.inputs), height=1.8, share_x=True)
    time, heading, size = _log_clock(log)
    for number, ((axes,), label, values) in enumerate(
        zip(grid, log.outputs + log.inputs, [*log.y.T, *log.u.T], strict=True)
    ):
        if number < len(log.outputs):
            trace(axes, time, values, color=MEASURED, linewidth=0.8, label="measured")
        else:
            trace(axes, time, values, color=COMMAND, linewidth=0.9, drawstyle="steps-post")
        if number < len(found.outputs):
            trace(
                axes, time, found.outputs[number].simulated, color=COMPARED, linewidth=1.0, label="simulated"
            )
        if found.validated:
            axes.axvspan(
                time[found.fitted_rows], time[-1], color=FAINT, alpha=0.6, zorder=0, label="held out"
            )
        _shade_left_out(axes, found, number, size)
        axes.set_ylabel(_axis_label(log, label))
        axes.margins(x=0)
    grid[-1][0].set_xlabel(heading)
    legend_above(figure, *(axes for (axes,) in grid))
    return finished(figure, "The logged signals, and the model's simulation of each output")


def step_responses(found: Identification) -> Chart:
    figure, grid = _channel_panels(found)
    for i, _, channel, (axes,) in _each_channel(found, grid):
        samples = min(
            max(settling_samples(each.model) for each in found.outputs[i].channels), 5 * len(found.log.y)
        )
        samples = max(samples, 20)
        time, heading = _clock(found.log, samples)
        shown = slice(None, None, max(samples // 500, 1))
        step = channel.model.step_response(samples)[shown]
        margin = channel.margin(methodcaller("step_response", samples))[shown]
        band(axes, time[shown], step - margin, step + margin)
        axes.plot(time[shown], step, color=MODEL, marker="." if samples < 60 else "")
        axes.set(xlabel=heading, ylabel=literal(f"change ({found.log.outputs[i].unit or 'units'})"))
    return finished(figure, "The response to a step of 1 in each input, with its 95% band")


def frequency_responses(found: Identification) -> Chart:
    log = found.log
    figure, grid = _channel_panels(found, rows=2, height=1.5)
    for _, _, channel, (upper, lower) in _each_channel(found, grid, rows=2):
        model = channel.model
        rates = np.geomspace(0.3 / settling_samples(model), 0.999 * np.pi, 300) / log.sample_time
        response = model.frequency_response(rates)
        size, margin = np.abs(response), channel.margin(methodcaller("frequency_response", rates))
        # The delay is added apart, since it turns too fast to unwrap.
        lag = rates * model.delay * log.sample_time
        phase = np.degrees(np.unwrap(np.angle(response * np.exp(1j * lag))) - lag)
        turn = np.degrees(np.arcsin(np.minimum(margin / size, 1.0)))
        upper.loglog(rates, size, color=MODEL)
        band(upper, rates, np.maximum(size - margin, size / 10), size + margin)
        lower.semilogx(rates, phase, color=MODEL)
        band(lower, rates, phase - turn, phase + turn)
        upper.set(ylabel="gain", xlim=rates[[0, -1]])
        upper.tick_params(labelbottom=False)
        lower.set(
            ylabel="phase (°)",
            xlabel=f"frequency (rad/{'s' if log.timed else log.time_unit})",
            xlim=rates[[0, -1]],
        )
        lower.set_ylim(bottom=max(lower.get_ylim()[0], phase[0] - 400))
    return finished(figure, "Gain and phase against frequency, with 95% bands")


def residual_tests(found: Identification) -> Chart:
    figure, grid = panels(len(found.outputs), 2, height=2.1)
    names = _names(found.log, _AXIS_NAME)
    for (own, cross), label, output in zip(grid, found.log.outputs, found.outputs, strict=True):
        tests = output.residuals
        own.vlines(
            np.arange(len(tests.autocorrelation)) + 1, 0, tests.autocorrelation, color=MODEL, linewidth=3
        )
        moving = [
            name for name, each in zip(found.log.inputs, output.channels, strict=True) if not each.is_zero
        ]
        lines = [cross.plot(row, marker=".")[0] for row in tests.input_correlation]
        if len(lines) > 1:
            cross.legend(lines, [" " + literal(names[each], 40) for each in moving], ncols=2)
        for axes, title in ((own, "with their own past"), (cross, "with past inputs")):
            axes.axhspan(-tests.bound, tests.bound, color=MODEL, alpha=0.12, linewidth=0)
            axes.set(
                title=literal(f"Residuals of {names[label]} {title}", 70),
                xlabel="lag (samples)",
                ylabel="correlation",
            )
            axes.margins(y=0.25)
    return finished(figure, "Correlations of the residuals, and the band that pure noise stays in")


def loss_against_order(found: Identification) -> Chart:
    figure, (row,) = panels(1, len(found.outputs), height=2.0)
    for axes, label, output in zip(row, found.log.outputs, found.outputs, strict=True):
        orders = np.arange(len(output.loss_by_order)) + 1
        axes.plot(orders, output.loss_by_order, color=MODEL, marker="o", clip_on=False)
        axes.set(
            title=literal(_names(found.log, _AXIS_NAME)[label], 50),
            xlabel="order (na = nb)",
            ylabel="error variance",
            xticks=orders,
        )
        axes.set_ylim(0, 1.15 * output.loss_by_order.max())
    return finished(figure, "The error variance of the best model of each order")


def drift(found: Identification) -> Chart:
    log = found.log
    figure, grid = _channel_panels(found, rows=2, height=1.5)
    time, heading, _ = _log_clock(log)
    for i, j, channel, (upper, lower) in _each_channel(found, grid, rows=2):
        for axes, measure in ((upper, gain_or_slope), (lower, lambda model: response_time(model) or 0.0)):
            for stretch in found.outputs[i].drift:
                if own := stretch.channels[j]:
                    start, end = time[stretch.start], time[stretch.end - 1]
                    axes.errorbar(
                        (start + end) / 2,
                        measure(own.model),
                        own.margin(measure),
                        (end - start) / 2,
                        color=MODEL,
                    )
            axes.axhline(measure(channel.model), color=COMPARED, linestyle="--")
            axes.set_xlim(time[0], time[-1])
        upper.set_ylabel("gain")
        lower.set(xlabel=heading, ylabel=f"63% time ({'s' if log.timed else log.time_unit + 's'})")
    return finished(figure, "Gain and response time in consecutive stretches of the log")


def closed_loop(log: Log, trials: list[Preview]) -> Chart:
    first = trials[0]
    labels = log.outputs + log.inputs[: first.u.shape[1]]
    figure, grid = panels(len(labels), height=1.7, share_x=True)
    time, heading = _clock(log, len(first.y))
    for number, ((axes,), label) in enumerate(zip(grid, labels, strict=True)):
        is_output = number < len(log.outputs)
        if is_output:
            trace(
                axes,
                time,
                first.setpoints[:, number],
                color=MEASURED,
                linestyle="--",
                drawstyle="steps-post",
                label="setpoint",
            )
        for trial, colour in zip(trials, (MODEL, COMPARED), strict=False):
            values = np.hstack((trial.y, trial.u))[:, number]
            trace(
                axes,
                time,
                values,
                color=colour,
                label=trial.name,
                drawstyle="default" if is_output else "steps-post",
            )
        axes.set_ylabel(_axis_label(log, label, "Δ "))
        axes.margins(x=0)
    grid[-1][0].set_xlabel(heading)
    legend_above(figure, grid[0][0])
    return finished(figure, "The model under control: a step of each setpoint, then a load")
