"""The reasons to distrust a model, each as one rule that gives sentences."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from estimators.jit import Vector
from service.offline.identify.features import gain_or_slope, lags, settling_samples
from service.offline.identify.loop_file import command_count
from service.offline.identify.match import POOR_FIT
from service.offline.identify.preparation import changes, held, moves
from service.offline.identify.result import ChannelFit, Identification, OutputModel
from service.offline.logs import Log
from service.offline.words import figure, quoted

_VAGUE_GAIN = 0.5  # the 95% margin as a share of the gain
_ALIKE = 0.98  # correlation of two inputs
_OVERSAMPLED = 1000  # samples in a time constant
# Shares of an output's span: this near an end is at it; this much movement is more than a start off balance.
_AT_AN_END, _UNDRIVEN = 0.05, 0.25
_OPENING = 3  # samples for which a step's input must hold
_UNDER_WAY = 10  # deviations of the noise that the output moves by meanwhile


class Objection(str):
    """A finding so grave that the model should not be controlled with."""


def about_inputs(log: Log) -> Iterator[str]:
    u = held(log.u)
    active = [n for n in range(u.shape[1]) if moves(u[:, n])]
    for position, label in enumerate(log.inputs):
        if position not in active:
            yield (Objection if position < command_count(log) else str)(
                f"No excitation: {quoted(label.name)} is constant, so its effect cannot be found. "
                + (
                    ""
                    if log.rest_rows
                    else "If the log begins with its step, give its earlier value with --before. "
                )
                + ("Log" if log.rest_rows else "Otherwise log")
                + " a few steps of it, starting before the first."
            )
        elif _is_one_tone(u[:, position]):
            yield (Objection if position < command_count(log) else str)(
                f"Too little excitation: {quoted(label.name)} is one ramp or one sine, which many plants "
                "answer alike. Log a few steps of it."
            )
    for first, second in combinations(active, 2):
        if abs(np.corrcoef(u[:, first], u[:, second])[0, 1]) > _ALIKE:
            yield (Objection if first < command_count(log) else str)(
                f"{quoted(log.inputs[first].name)} and {quoted(log.inputs[second].name)} move together, so "
                "their effects cannot be told apart. Step them one at a time."
            )


def _is_one_tone(u: Vector) -> bool:
    """Then two earlier values, some way back, give the next."""
    u, lag = u - u.mean(), max(len(u) // 37, 1)
    past = np.column_stack((u[lag:-lag], u[: -2 * lag], np.ones(len(u) - 2 * lag)))
    miss = u[2 * lag :] - past @ np.linalg.lstsq(past, u[2 * lag :])[0]
    return (
        bool(miss.std() < 0.01 * u.std()) and len(np.unique(u)) > 4 and np.ptp(u[2 * lag :]) > 0.5 * np.ptp(u)
    )


def about_model(found: Identification) -> Iterator[str]:
    log = found.log
    for number, (label, output) in enumerate(zip(log.outputs, found.outputs, strict=True)):
        yield from _about_fit(quoted(label.name), output)
        if output.training_fit < POOR_FIT and _wanders(held(log.u)[:, 0]):
            yield (
                f"{quoted(log.inputs[0].name)} wanders as a controller's output does. If the log is closed "
                "loop at a fixed setpoint, it shows the loads and not the plant."
            )
        responses = [settling_samples(each.model) for each in output.channels if not each.is_zero]
        if len(responses) > 1 and found.fitted_rows < len(responses) * max(responses):
            yield (
                f"The log is too short for {quoted(label.name)} to settle after each input in turn. The "
                "share of each input is less sure than its ± suggests, even where the fit is good."
            )
        if not log.rest_rows and _opens_with_a_response(found, output, log.y[:, number]):
            yield (
                f"{quoted(label.name)} is already on its way when the log begins, so the model rests on a "
                "guess at what came before. If the plant was at rest until then, as in a test from cold, "
                "give the earlier value of each input with --before."
            )
        steered = any(
            not _is_vague(each) for each in output.channels[: command_count(log)] if not each.is_zero
        )
        for position, (source, channel) in enumerate(zip(log.inputs, output.channels, strict=True)):
            if not channel.is_zero:
                path = f"from {quoted(source.name)} to {quoted(label.name)}"
                yield from _about_channel(
                    path, channel, found.fitted_rows, steered or position >= command_count(log)
                )
                yield from _about_drift(path, [stretch.channels[position] for stretch in output.drift])


def _wanders(u: Vector) -> bool:
    """Small moves at nearly every sample, unlike the steps of a test."""
    steps = np.diff(u)
    return bool(np.mean(steps != 0) > 0.8 and steps.std() < 0.5 * u.std())


def _about_fit(name: str, output: OutputModel) -> Iterator[str]:
    if output.fit is None:
        yield (
            f"The rows held out hold too little movement of {name} to judge the model by, so it is untested. "
            "Hold out more with --validate, or log a step near the end."
        )
    worst = output.training_fit if output.fit is None else min(output.fit, output.training_fit)
    if worst < POOR_FIT <= output.training_fit:
        yield Objection(
            f"Poor fit for {name} on the rows held out: {output.fit:.0f}%, against "
            f"{output.training_fit:.0f}% on the rows fitted. The plant or its load changed, or it is not "
            "linear; --track shows drift."
        )
    elif worst < POOR_FIT:
        yield Objection(
            f"Poor fit for {name}: {worst:.0f}%. The inputs given explain "
            "little of it. Do not control with this model: add the missing inputs, or log larger steps."
        )


def _opens_with_a_response(found: Identification, output: OutputModel, y: Vector) -> bool:
    """Whether the log starts at one end of the output's range, which the first inputs would not hold."""
    known = np.isfinite(y)
    start, low, high = y[known][0], *np.quantile(y[known], [0.02, 0.98])
    at_an_end = min(start - low, high - start) < _AT_AN_END * (high - low)
    if not at_an_end or any(each.model.gain is None for each in output.channels):
        return False
    u = held(found.log.u)
    opening = y[: min((int(at[0]) for column in u.T if len(at := changes(column))), default=len(y))]
    opening = opening[np.isfinite(opening)]
    noise = np.sqrt(output.channels[0].model.variance)
    if len(opening) < _OPENING or abs(opening[-1] - start) < _UNDER_WAY * noise:
        return False
    # What the output does beyond its answer to the moves that were logged.
    driven = sum(
        each.model.simulate(column - column[0]) for each, column in zip(output.channels, u.T, strict=True)
    )
    free = output.simulated - driven
    return bool(np.ptp(free) > _UNDRIVEN * (high - low))


def _is_vague(channel: ChannelFit) -> bool:
    return float(channel.margin(gain_or_slope)) > _VAGUE_GAIN * abs(gain_or_slope(channel.model))


def _about_channel(path: str, channel: ChannelFit, rows: int, dispensable: bool) -> Iterator[str]:
    """A channel is `dispensable` if control of its output does not hang on it."""
    model = channel.model
    gain, margin = gain_or_slope(model), float(channel.margin(gain_or_slope))
    if _is_vague(channel):
        yield (str if dispensable else Objection)(
            f"The gain {path} is uncertain ({figure(gain)} ± {figure(margin)}): there is too little "
            "excitation for the noise, or no effect. Log larger or longer steps."
        )
    slowest = max(lags(model), default=0.0) / model.sample_time
    if slowest > rows / 2:
        yield f"The log is too short to see the response {path} settle, so its gain is extrapolated."
    elif slowest > _OVERSAMPLED:
        yield (
            f"The response {path} takes {figure(slowest)} samples; --decimate gives a model that "
            "is better conditioned."
        )


def _about_drift(path: str, stretches: list[ChannelFit | None]) -> Iterator[str]:
    gains = [(gain_or_slope(each.model), float(each.margin(gain_or_slope))) for each in stretches if each]
    if not gains:
        return
    # Half as wide again as 95%, since the extremes of several stretches are compared.
    low = min(gains, key=lambda each: each[0] + 1.5 * each[1])
    high = max(gains, key=lambda each: each[0] - 1.5 * each[1])
    if high[0] - low[0] > max(1.5 * (low[1] + high[1]), 0.15 * max(abs(low[0]), abs(high[0]))):
        yield f"The gain {path} drifts, between {figure(low[0])} and {figure(high[0])}."
