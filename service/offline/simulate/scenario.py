"""What happens during a simulation: the steps that the user gives, or a default set."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from controllers import PidGains
from service.config.fields import Number, Wait
from service.config.loop import LoopSettings
from service.config.program import STOP
from service.errors import InputError
from service.loop.program import Program
from service.offline.simulate.plant import Plant
from service.offline.words import duration, quoted
from service.plants.linear import Change
from service.values import excerpt, to_word

# About a minute for one channel.
MAX_SAMPLES = 1_000_000
MAX_FACTOR = 100.0
MAX_EXTRA_DELAY = 10_000  # samples
# Samples. A stretch is long enough to settle in; the first, without a model, to commission in.
_SHORTEST_TURN, _LONGEST_TURN, _COMMISSIONING = 100, 20_000, 500
# The default steps, as shares of a command's range, and at most of a measurement's.
_EFFORT, _LOAD, _LARGEST_STEP = 0.1, 0.05, 0.1
_CHANGE = Change(gain=2.0)
# The derivative's filter is Td over this, as in most industrial controllers.
_DERIVATIVE_FILTER = 10.0


@dataclass(frozen=True)
class Step:
    """`kind` is the name of its flag."""

    sample: int
    kind: str
    values: tuple[float, ...] = ()
    change: Change = field(default_factory=Change)
    program: str = ""
    lasts: int = 0
    """Samples, if the program never waits."""

    def describe(self, sample_time: float) -> str:
        if self.kind == "program":
            return f"program {excerpt(self.program)}"
        if self.kind != "change":
            return f"{self.kind} {', '.join(f'{value:.5g}' for value in self.values)}"
        change = self.change
        parts = [
            f"{name} x{factor:g}"
            for name, factor in (("gain", change.gain), ("lag", change.lag))
            if factor != 1
        ]
        parts += [f"delay +{duration(change.delay * sample_time)}"] if change.delay else []
        return f"plant {', '.join(parts) or 'as at first'}"


@dataclass(frozen=True)
class Scenario:
    samples: int
    steps: Sequence[Step]


def _parsed(kind: Any, text: str, flag: str) -> float:
    try:
        return float(TypeAdapter(kind).validate_python(text))
    except ValidationError as error:
        raise InputError(f"{flag}: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None


def numbers(text: str, how_many: int, flag: str) -> list[float]:
    items = text.strip().removeprefix("[").removesuffix("]").split(",")
    if len(items) != how_many:
        wanted = (
            "one number, with a decimal point" if how_many == 1 else f"{how_many} numbers parted by commas"
        )
        raise InputError(f"{flag}: {quoted(text)} is not {wanted}")
    return [_parsed(Number, item, flag) for item in items]


def pid_gains(text: str) -> PidGains:
    kp, *times = text.split(",")
    if len(times) not in (1, 2):
        raise InputError(f"--pid: {quoted(text)} is not KP,TI or KP,TI,TD; a TI of 0 has no integral")
    ti, td, *_ = [*(_parsed(Wait, each, "--pid") for each in times), 0.0]
    return PidGains(_parsed(Number, kp, "--pid"), ti or inf, td, _DERIVATIVE_FILTER, 1.0)


def make_scenario(
    flags: Mapping[str, Sequence[str]],
    length: str | None,
    settings: LoopSettings,
    plant: Plant,
    notes: list[str],
) -> Scenario:
    period = settings.sample_time
    turn = round(min(max(1.5 * plant.settling_time / period, _SHORTEST_TURN), _LONGEST_TURN))
    steps = [_step(kind, text, settings) for kind, texts in flags.items() for text in texts]
    given = bool(steps)
    steps = sorted(steps, key=lambda step: step.sample) or _default_steps(settings, plant, turn)
    usual = max(
        max(step.sample + step.lasts for step in steps) + turn, 0 if settings.model else _COMMISSIONING
    )
    samples = usual if length is None else round(_parsed(Wait, length, "--duration") / period)
    if not 2 <= samples <= MAX_SAMPLES:
        raise InputError(
            f"at {duration(period)} a sample the simulation has {samples:,} samples; "
            f"--duration must give 2 to {MAX_SAMPLES:,}"
        )
    if not given:
        if length is None and turn * period < plant.settling_time:
            notes.append(
                f"Steps come every {duration(turn * period)}, but the plant takes "
                f"{duration(plant.settling_time)} to settle; --duration stretches that."
            )
        steps = [replace(step, sample=step.sample * samples // usual) for step in steps]
    elif steps[-1].sample >= samples:
        when = duration(steps[-1].sample * period)
        raise InputError(f"--{steps[-1].kind} at {when} is past the end; give a longer --duration")
    return Scenario(samples, steps)


def _step(kind: str, text: str, settings: LoopSettings) -> Step:
    flag, (time, equals, value) = f"--{kind}", text.partition("=")
    if not equals:
        example = {"change": "2h=gain:2", "program": "1h=glaze"}.get(kind, "30min=50")
        raise InputError(f"{flag}: {quoted(text)} is not TIME=VALUE, as in {example}")
    sample = round(_parsed(Wait, time, flag) / settings.sample_time)
    if kind == "change":
        return Step(sample, kind, change=_change(value, settings.sample_time))
    if kind == "program":
        # A ramp starts from the measurement, so after the first reading.
        return _program(max(sample, 1), value.strip(), settings)
    ranges = {
        "setpoint": [each.setpoint_range for each in settings.measurement],
        "output": [each.range for each in settings.command],
        "load": [(-inf, inf) for _ in settings.command],
        "disturbance": [each.range for each in settings.disturbance],
    }[kind]
    if not ranges:
        raise InputError(f"{flag}: the loop measures no disturbance; --load gives an unmeasured one")
    values = numbers(value, len(ranges), flag)
    for number, (low, high) in zip(values, ranges, strict=True):
        if not low <= number <= high:
            raise InputError(f"{flag}: {number:g} is outside {low:g} to {high:g}")
    if kind == "output" and settings.both_on(values):
        raise InputError(f"{flag}: that would run both sides of the split range")
    return Step(sample, kind, tuple(values))


def _program(sample: int, text: str, settings: LoopSettings) -> Step:
    if to_word(text) == STOP:
        return Step(sample, "program", program=text)
    level = list(settings.setpoint or ())
    try:
        legs = Program.requested(text, settings, level, level).legs
    except ValueError as error:
        raise InputError(f"--program: {error}") from None
    return Step(
        sample, "program", program=text, lasts=round(sum(leg.seconds for leg in legs) / settings.sample_time)
    )


def _change(text: str, sample_time: float) -> Change:
    change = Change()
    for part in text.split(","):
        if not (match := re.fullmatch(r"\s*(gain|lag|delay)\s*[:=](.*)", part)):
            raise InputError(f"--change: {quoted(part)} is not gain:FACTOR, lag:FACTOR or delay:DURATION")
        if match[1] == "delay":
            change = replace(change, delay=round(_parsed(Wait, match[2], "--change") / sample_time))
        elif match[1] == "gain":
            change = replace(change, gain=_parsed(Number, match[2], "--change"))
        else:
            change = replace(change, lag=_parsed(Number, match[2], "--change"))
    if abs(change.gain) > MAX_FACTOR or not 1 / MAX_FACTOR <= change.lag <= MAX_FACTOR:
        raise InputError(
            f"--change: a factor is at most {MAX_FACTOR:g}, and a lag's at least {1 / MAX_FACTOR:g}"
        )
    if change.delay > MAX_EXTRA_DELAY:
        raise InputError(f"--change: the delay can grow by at most {MAX_EXTRA_DELAY:,} samples")
    return change


def _default_steps(settings: LoopSettings, plant: Plant, turn: int) -> list[Step]:
    """Each setpoint in turn, a load, the disturbances, a doubled gain, and the setpoints to and fro."""
    commands = len(settings.command)
    spans = np.array([np.ptp(each.range) for each in settings.command])
    reach = np.abs(plant.reach[:, :commands] * spans).max(axis=1)
    first = tuple(settings.setpoint or ())
    moved, events = list(first), []
    for i, each in enumerate(settings.measurement):
        low, high = each.setpoint_range
        size = _round(min(_LARGEST_STEP * (high - low), _EFFORT * reach[i] or inf))
        moved[i] += size if first[i] + 2 * size <= high else -size
        events.append(Step(0, "setpoint", tuple(moved)))
    events.append(Step(0, "load", (_round(_LOAD * spans[0]), *[0.0] * (commands - 1))))
    if settings.disturbance:
        levels = zip(plant.start[commands:], settings.disturbance, strict=True)
        events.append(
            Step(0, "disturbance", tuple(at + _round(_EFFORT * np.ptp(d.range)) for at, d in levels))
        )
    events.append(Step(0, "change", change=_CHANGE))
    events += [Step(0, "setpoint", values) for values in (first, tuple(moved), first)]
    lead = turn if settings.model else max(_COMMISSIONING, 3 * turn) * (1 if settings.sides else commands)
    return [replace(step, sample=lead + i * turn) for i, step in enumerate(events)]


def _round(size: float) -> float:
    return float(f"{size:.1g}")
