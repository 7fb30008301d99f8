"""The service's loop in lockstep with a simulated plant: in process, or through Mosquitto."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from benchmarks.gauntlet import wire
from service.config.loop import LoopSettings
from service.loop.inputs import Reading, Request, Start
from service.loop.loop import Loop

Table = dict[str, Any]
Exchange = Callable[[Sequence[float], Sequence[float]], list[float]]
"""From the readings (measurements, then disturbances) and the setpoints to the commands."""


class InProcess:
    def __init__(self, table: Table) -> None:
        self.loop, self.now = Loop("plant", LoopSettings.model_validate(table)), 0.0
        self.loop.step(self.now, Start())

    def __call__(self, readings: Sequence[float], setpoints: Sequence[float]) -> list[float]:
        loop = self.loop
        self.now += loop.sample_time
        if list(setpoints) != loop.operator.setpoint:
            loop.step(self.now, Request("setpoint", json.dumps(list(setpoints))))
        # Disturbances first, since the last measurement completes the sample.
        for sensor in reversed(range(len(readings))):
            commands = loop.step(self.now, Reading(sensor, float(readings[sensor])))
        if loop.interlock.fault:
            raise RuntimeError(loop.interlock.fault)
        return [value for _, value in commands]


def build(table: Table) -> Callable[[float, float], float]:
    """For one channel: `step(measurement, setpoint)` returns the command."""
    exchange = InProcess(table)
    return lambda measurement, setpoint: exchange([measurement], [setpoint])[0]


def minimal_table(
    sample_time: float,
    setpoints: Sequence[float],
    measurements: Sequence[Sequence[float]],
    commands: Sequence[Sequence[float]],
    disturbances: Sequence[Sequence[float]] = (),
) -> Table:
    """A loop that is told only ranges. Each command is its low, high and initial value."""

    def channels(role: str, ranges: Sequence[Sequence[float]]) -> list[Table]:
        return [
            {"name": f"{role}{i}", "topic": f"plant/{i}/{role}", "range": list(ends[:2])}
            | ({"initial": ends[2]} if role == "command" else {})
            for i, ends in enumerate(ranges)
        ]

    return {
        "sample_time": sample_time,
        "trigger": "message",
        "mode": "auto",
        "setpoint": list(setpoints),
        "measurement": channels("measurement", measurements),
        "command": channels("command", commands),
        "disturbance": channels("disturbance", disturbances),
    }


@contextmanager
def connect(table: Table, cli: str | None = None) -> Iterator[Exchange]:
    """Run a `minimal_table` with as many commands as measurements: in the executable `cli`, if given."""
    if cli is None:
        yield InProcess(table)
        return
    outputs, asked = len(table["measurement"]), list(table["setpoint"])
    with wire.rig(cli, {"plant": table}) as rig:

        def exchange(readings: Sequence[float], setpoints: Sequence[float]) -> list[float]:
            if list(setpoints) != asked:
                asked[:] = setpoints
                rig.client.publish(f"{wire.PREFIX}/loops/plant/set/setpoint", json.dumps(asked))
            for i, value in enumerate(readings[outputs:]):
                rig.client.publish(f"plant/{i}/disturbance", repr(float(value)))
            commands = rig.exchange({str(i): readings[i] for i in range(outputs)})
            return [commands[str(i)] for i in range(outputs)]

        yield exchange
