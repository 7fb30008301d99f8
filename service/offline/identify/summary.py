"""An identification in plain words, and as JSON."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from estimators import Model
from estimators.jit import Vector
from service.offline.identify.features import (
    gain_or_slope,
    lags,
    oscillation,
    response_time,
    starts_backwards,
    time_constants,
)
from service.offline.identify.result import COVERAGE, ChannelFit, Identification, OutputModel, StretchModel
from service.offline.logs import Label, Log
from service.offline.words import count, duration, figure, quoted, time_scale

# Characters of a name in a heading: enough for the longest tag.
_WHOLE = 200


def span(log: Log, seconds: float, margin: float | None = None) -> str:
    """A length of time, in samples if the log has no clock."""
    unit, size = time_scale(seconds) if log.timed else (f"{log.time_unit}s", 1.0)
    return f"{figure(seconds / size)}{'' if margin is None else plus_minus(margin / size)} {unit}"


def plus_minus(margin: float) -> str:
    return f" ± {figure(float(f'{margin:.2g}'))}"


def gain_text(channel: ChannelFit) -> str:
    return figure(gain_or_slope(channel.model)) + plus_minus(float(channel.margin(gain_or_slope)))


def _time_margin(channel: ChannelFit, measure: Callable[[Model], float | None]) -> float:
    return float(channel.margin(lambda model: measure(model) or 0.0))


def channel_facts(log: Log, source: Label, target: Label, channel: ChannelFit) -> dict[str, str]:
    """Headings and their text. Every ± is a 95% interval."""
    model = channel.model
    if channel.is_zero:
        return {"Gain": "unknown, and taken as 0"}
    gain = gain_text(channel)
    if source.unit or target.unit:
        gain += f" {target.unit or 'units'} per {source.unit or 'unit'}"
    if model.gain is None:
        gain += f", each {log.time_unit}: an integrator, which never settles"
    seconds = f" ({span(log, model.delay * model.sample_time)})" if log.time_unit != "sample" else ""
    facts = {"Gain": gain, "Delay": count(model.delay, "sample") + seconds}
    if times := lags(model):
        # Poles that lie close together are each uncertain, though the response is not.
        margin = _time_margin(channel, lambda each: max(lags(each), default=0.0))
        slowest = span(log, times[0], margin if times[0] > 2 * max(times[1:], default=0.0) else None)
        facts["Time constants"] = ", ".join([slowest, *(span(log, lag) for lag in times[1:])])
    if time_constants(model) and (rise := response_time(model)):
        facts["63% of a step"] = f"after {span(log, rise, _time_margin(channel, response_time))}"
    if ringing := oscillation(model):
        samples = f" ({figure(ringing[0] / model.sample_time)} samples)" if log.timed else ""
        facts["Oscillation"] = (
            f"rings with a period of {span(log, ringing[0])}{samples}, damping {ringing[1]:.2g}"
        )
    if starts_backwards(model):
        facts["Inverse response"] = "the output first moves the wrong way"
    return facts | {"A": _coefficients(model.a), "B": _coefficients(model.b)}


def output_facts(found: Identification, output: OutputModel) -> dict[str, str]:
    model, rows = output.channels[0].model, len(found.log.y)
    fit = f"{output.training_fit:.1f}% on the rows fitted"
    if found.validated and output.fit is not None:
        fit = f"{output.fit:.1f}% on the last {count(rows - found.fitted_rows, 'sample')}, held out; {fit}"
    return {
        "Fit": fit,
        "Noise": f"deviation {figure(np.sqrt(model.variance))}",
        "C": _coefficients(model.c),
        "D": _coefficients(model.d),
    }


def _coefficients(polynomial: Vector) -> str:
    return f"[{', '.join(f'{value:.6g}' for value in polynomial)}]"


def overview(found: Identification) -> str:
    log = found.log
    pace = f", {duration(log.sample_time)} apart" if log.timed else ""
    return f"{count(log.samples, 'sample')}{pace}; estimator {found.estimator}. Each ± is a 95% interval."


def _numbers(log: Log, stretch: StretchModel) -> tuple[int, int]:
    numbers = log.timeline.numbers
    return int(numbers[stretch.start]), int(numbers[stretch.end - 1])


def _drift_lines(log: Log, output: OutputModel, position: int) -> Iterator[str]:
    for stretch in output.drift:
        rows = "samples {:,} to {:,}".format(*_numbers(log, stretch))
        if (channel := stretch.channels[position]) is None:
            yield f"{rows}: the input is still"
        else:
            gain = f"gain {gain_text(channel)}"
            rise = response_time(channel.model)
            yield f"{rows}: {gain}" + (f", 63% after {span(log, rise)}" if rise else "")


def as_text(found: Identification) -> str:
    log = found.log
    lines = ["How the log was read", *(f"  {note}" for note in log.remarks.notes), f"  {overview(found)}"]
    for target, output in zip(log.outputs, found.outputs, strict=False):
        for position, (source, channel) in enumerate(zip(log.inputs, output.channels, strict=True)):
            lines += ["", f"From {quoted(source.name, _WHOLE)} to {quoted(target.name, _WHOLE)}"]
            lines += [
                f"  {key:<18}{text}" for key, text in channel_facts(log, source, target, channel).items()
            ]
            for number, line in enumerate(_drift_lines(log, output, position)):
                lines.append(f"  {'' if number else 'Drift':<18}{line}")
        lines += ["", f"Simulation of {quoted(target.name, _WHOLE)}"]
        lines += [f"  {key:<18}{text}" for key, text in output_facts(found, output).items()]
    if not found.outputs:
        lines += ["", "No model."]
    if log.remarks.warnings:
        lines += ["", "Warnings", *(f"  - {warning}" for warning in log.remarks.warnings)]
    if found.outputs and log.remarks.objections:
        lines += ["", "This model is not fit for control."]
    return "\n".join(lines)


def _channel_json(channel: ChannelFit) -> dict[str, Any]:
    model, ringing = channel.model, oscillation(channel.model)
    return {
        "gain": model.gain,
        "slope": gain_or_slope(model) if model.gain is None else None,
        "gain_error": float(channel.margin(gain_or_slope)) / COVERAGE,
        "time_constants": time_constants(model),
        "response_time": response_time(model),
        "oscillation": ringing and {"period": ringing[0], "damping": ringing[1]},
        "a": model.a.tolist(),
        "b": model.b.tolist(),
        "a_error": (channel.margin(lambda each: each.a) / COVERAGE).tolist(),
        "b_error": (channel.margin(lambda each: each.b) / COVERAGE).tolist(),
    }


def as_json(found: Identification) -> dict[str, Any]:
    log, model = found.log, found.model

    def each_output(values: list[float | None]) -> Any:
        return values if len(values) > 1 else next(iter(values), None)

    channels = [
        {"input": source.name, "output": target.name, **_channel_json(channel)}
        | _drift_json(log, output, position)
        for target, output in zip(log.outputs, found.outputs, strict=False)
        for position, (source, channel) in enumerate(zip(log.inputs, output.channels, strict=True))
    ]
    return {
        "model": model.to_dict() if model else None,
        "fit": each_output([output.fit for output in found.outputs]),
        "training_fit": each_output([output.training_fit for output in found.outputs]),
        "samples": log.samples,
        "held_out": len(log.y) - found.fitted_rows,
        "estimator": found.estimator,
        "inputs": [label.name for label in log.inputs],
        "outputs": [label.name for label in log.outputs],
        "responses": channels,
        "left_out": [
            {"signal": (log.outputs + log.inputs)[each.signal].name, "kind": each.kind, "value": each.value}
            | {"samples": list(each.numbers), "times": list(each.times)}
            for each in found.left_out
        ],
        "objections": log.remarks.objections,
        "notes": log.remarks.notes,
        "warnings": log.remarks.warnings,
    }


def _drift_json(log: Log, output: OutputModel, position: int) -> dict[str, Any]:
    stretches = [
        dict(zip(("first", "last"), _numbers(log, stretch), strict=True)) | _channel_json(channel)
        for stretch in output.drift
        if (channel := stretch.channels[position])
    ]
    return {"track": stretches} if output.drift else {}
