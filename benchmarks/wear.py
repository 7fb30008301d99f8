"""What one loop with 10 s samples stores in a day, with the default settings.

    python -m benchmarks.wear [--hours 24] [--folder DIR]

The real fleet runs on a simulated clock, from switch-on with no model, and writes real files. Each file that
is flushed counts in whole 4 KiB blocks. Exits with 1 if a scenario comes to more than 20 MB a day.
"""

import argparse
import asyncio
import os
import selectors
import stat
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from math import ceil, sin
from pathlib import Path
from unittest.mock import patch

from service.config.settings import Settings
from service.runtime.fleet import Fleet
from tests.support.bench import oven, oven_plant

BLOCK, MOST_MB_A_DAY, SAMPLE_TIME = 4096, 20, 10


def ramp(sample):
    return round(170 + 30 * sin(sample / 200), 3)


# The requests that come with each sample; None where the sample does not come either.
SCENARIOS = {
    "steady": lambda sample: {},
    "a setpoint with every sample": lambda sample: {"setpoint": ramp(sample)},
    "a setpoint and the mode with every sample": lambda sample: {"setpoint": ramp(sample), "mode": "auto"},
    "a setpoint every 40 s": lambda sample: {} if sample % 4 else {"setpoint": ramp(sample)},
    "a setpoint every 70 s": lambda sample: {} if sample % 7 else {"setpoint": ramp(sample)},
    "manual, with no model": lambda sample: {} if sample else {"mode": "manual"},
    "no input": lambda sample: None,
}


class SimulatedTime(selectors.DefaultSelector):
    """Jumps to the next timer, where a selector would sleep."""

    now = 0.0

    def select(self, timeout=None):
        self.now += timeout or 0.0
        return super().select(0)


async def inline(function, *arguments):
    return function(*arguments)


async def operate(folder, scenario, hours, counts):
    state = {"directory": folder, "broker": True}
    fleet = Fleet(Settings.model_validate({"state": state, "loops": {"oven": oven()}}), "wear")
    plant, command = oven_plant(), [50.0]

    def publish(topic, payload, *_, **__):
        if topic == "plant/oven/command":
            command[0] = float(payload)
        elif "/checkpoints/" in topic:
            counts["broker"] += len(payload)

    await fleet.load(fleet.settings)
    fleet.connection.publish, fleet.connection.up = publish, True
    fleet.link(True)
    keeping = asyncio.create_task(fleet.checkpoint_writer.run())
    for sample in range(round(hours * 3600 / SAMPLE_TIME)):
        if (requests := scenario(sample)) is not None:
            for name, value in requests.items():
                fleet.receive(fleet.topics.setter("oven", name), str(value).encode(), False)
            fleet.receive("plant/oven/measurement", repr(plant.measure()).encode(), False)
        await asyncio.sleep(SAMPLE_TIME)
        plant.advance(command[0])
    keeping.cancel()
    return fleet.runners["oven"].loop


def measure(folder, scenario, hours, flush=os.fsync):
    """The counts of `files`, and of bytes to the `disk` and the `broker`; and the loop as it ended."""
    counts, clock = Counter(), SimulatedTime()

    def fsync(descriptor):
        if stat.S_ISREG((status := os.fstat(descriptor)).st_mode):
            counts.update(files=1, disk=BLOCK * ceil(status.st_size / BLOCK))
        flush(descriptor)

    with ExitStack() as stack:
        for name in ("time", "service.runtime.timers", "service.mqtt.inbox"):
            stack.enter_context(patch(f"{name}.monotonic", lambda: clock.now))
        for name in ("fleet", "checkpoint_writer", "checkpoint_publisher"):
            stack.enter_context(patch(f"service.runtime.{name}.in_thread", inline))
        stack.enter_context(patch("os.fsync", fsync))
        runner = stack.enter_context(asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(clock)))
        return counts, runner.run(operate(folder, scenario, hours, counts))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--folder", help="on the disk to use")
    options, worst = parser.parse_args(), 0.0
    for name, scenario in SCENARIOS.items():
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            counts, _ = measure(Path(folder), scenario, options.hours)
        disk, broker = (counts[key] / 1e6 * 24 / options.hours for key in ("disk", "broker"))
        print(
            f"{name}: {counts['files']} files, {disk:.2f} MB a day; {broker:.2f} MB to the broker", flush=True
        )
        worst = max(worst, disk)
    return int(worst > MOST_MB_A_DAY)


if __name__ == "__main__":
    sys.exit(main())
