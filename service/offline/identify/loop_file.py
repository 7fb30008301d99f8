"""A loop configuration to start from: it observes, and publishes nothing."""

import math
import os
import re
from pathlib import Path

import numpy as np
import tomli_w

from estimators.jit import Vector
from service.offline.logs import Label, Log

_HEADING = """\
# Written by `selftune identify`. In observe mode the loop publishes no command.
# Before running it, set the broker and the topics.
# Before leaving observe mode, set each range to the sensor's span or the actuator's limits (those
# below only cover the log), and give each command an `initial` and a `safe` value.
"""
_NO_CLOCK = "# The log had no times, so sample_time is a guess: run identify again with --sample-time.\n"
_OBJECTED = "# The model is not fit for control. `selftune check` says why.\n"


def command_count(log: Log) -> int:
    """The first inputs are commands, one for each output; any others are measured disturbances."""
    return min(len(log.inputs), len(log.outputs))


def covering_range(signal: Vector, room: float) -> tuple[float, float]:
    """Round ends around the values seen, with `room` times their span to spare on each side."""
    low, high = float(np.nanmin(signal)), float(np.nanmax(signal))
    span = high - low or abs(high) or 1.0
    digits = 1 - math.floor(math.log10(span))
    room = room if high > low else 1.0
    step = 10.0**-digits
    return (
        round(math.floor((low - room * span) / step + 1e-9) * step, digits),
        round(math.ceil((high + room * span) / step - 1e-9) * step, digits),
    )


def ranges(log: Log) -> tuple[list[tuple[float, float]], list[tuple[float, float]]]:
    """Of the outputs and of the inputs. A command gets no room: the log proves only what it holds."""
    rooms = [0.0 if position < command_count(log) else 0.5 for position in range(len(log.inputs))]
    inputs = [covering_range(column, room) for column, room in zip(log.u.T, rooms, strict=True)]
    return [covering_range(column, 0.5) for column in log.y.T], inputs


def _slugs(labels: list[Label]) -> list[str]:
    """Names that are safe in a topic, and distinct."""
    slugs = [re.sub(r"[^a-z0-9]+", "_", label.name.lower())[-48:].strip("_") or "signal" for label in labels]
    return [f"{slug}_{number}" if slugs.count(slug) > 1 else slug for number, slug in enumerate(slugs, 1)]


def loop_configuration(log: Log, model_path: Path, path: Path) -> str:
    """The text of a configuration to be saved at `path`."""
    names = _slugs(log.outputs + log.inputs)
    output_ranges, input_ranges = ranges(log)
    tables = [
        {"name": name, "topic": f"plant/{name}", "range": list(ends)}
        for name, ends in zip(names, output_ranges + input_ranges, strict=True)
    ]
    outputs, commands = len(log.outputs), command_count(log)
    for command in tables[outputs : outputs + commands]:
        # Observing, the loop learns from what the present controller applies.
        command.update(readback=command["topic"], topic=f"{command['topic']}/set")
    groups = {
        "measurement": tables[:outputs],
        "command": tables[outputs : outputs + commands],
        "disturbance": tables[outputs + commands :],
    }
    loop = {
        "mode": "observe",
        "sample_time": log.sample_time,
        "model": Path(os.path.relpath(model_path.resolve(), path.resolve().parent)).as_posix(),
    } | {key: group if len(group) > 1 else group[0] for key, group in groups.items() if group}
    document = {"mqtt": {"url": "mqtt://127.0.0.1:1883"}, "loops": {names[0]: loop}}
    text = re.sub(r"range = \[\s+(\S+),\s+(\S+),\s+\]", r"range = [\1, \2]", tomli_w.dumps(document))
    return (
        _HEADING + ("" if log.timed else _NO_CLOCK) + _OBJECTED * bool(log.remarks.objections) + "\n" + text
    )
