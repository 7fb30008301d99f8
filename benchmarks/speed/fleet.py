"""A broker, a service whose loops are past commissioning, and their plants: what the speed runs share."""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from math import exp
from pathlib import Path

import psutil

from benchmarks.gauntlet.wire import Client, Rig
from service.config.loop import LoopSettings
from service.loop.checkpoint import save_checkpoint
from service.loop.inputs import Reading, Start, Tick
from service.loop.loop import Loop
from service.storage import checkpoint_file

ROOT = Path(__file__).parents[2]
CLIENTS = ("aiomqtt", "mqttium")
SETPOINT = 170.0
# Samples before the first checkpoint: commissioning is long over and the history is full.
SETTLED = 2500
# Checkpoints are taken this many samples apart, so that the loops' periodic work does not fall in step.
AGES, AGE_STEP = 50, 37


class Plant:
    """An oven with a lag of ten samples, a dead time of one and a noisy sensor. It rests at the setpoint."""

    POLE = exp(-1 / 10)

    def __init__(self, seed: int) -> None:
        self._output, self._waiting, self._noise = SETPOINT, 50.0, random.Random(seed).gauss

    def measure(self) -> float:
        return self._output + self._noise(0.0, 0.1)

    def advance(self, command: float) -> None:
        self._output = self.POLE * self._output + (1 - self.POLE) * (20 + 3 * self._waiting)
        self._waiting = command


def table(name: str, sample_time: float, trigger: str) -> dict:
    return {
        "sample_time": sample_time,
        "trigger": trigger,
        "mode": "auto",
        "setpoint": SETPOINT,
        "measurement": {"topic": f"plant/{name}/measurement", "range": [0, 300]},
        "command": {"topic": f"plant/{name}/command", "range": [0, 100], "initial": 50},
    }


@cache
def checkpoints(sample_time: float, trigger: str) -> list[bytes]:
    """Of one loop that has commissioned itself, at several ages."""
    loop, plant = Loop("oven", LoopSettings.model_validate(table("oven", sample_time, trigger))), Plant(0)
    loop.step(0.0, Start())
    saved = []
    for count in range(1, SETTLED + AGES * AGE_STEP):
        now = count * sample_time
        [(_, command)] = [*loop.step(now, Reading(0, plant.measure())), *loop.step(now, Tick())]
        plant.advance(command)
        if count >= SETTLED and (count - SETTLED) % AGE_STEP == 0:
            saved.append(checkpoint_file.encode(save_checkpoint(loop)))
    if loop.tuner.phase != "controlling":
        raise RuntimeError(f"the loop is {loop.tuner.phase}: {loop.tuner.reason}")
    return saved


class Driver(Client):
    def flush(self) -> None:
        """Only once all that was received has been answered: a write for each would limit the rate."""
        if not self.inbox:
            super().flush()

    def send(self) -> None:
        self.sock.settimeout(None)
        super().flush()


class Fleet(Rig):
    def __init__(self, loops: dict[str, dict], client: str, folder: Path, stack: ExitStack) -> None:
        super().__init__(sys.executable, loops, folder, stack)
        self.names, self._client = list(loops), client

    def python(self, *arguments: str) -> subprocess.Popen:
        environment = os.environ | {"PYTHONPATH": str(ROOT), "SELFTUNE_MQTT__CLIENT": self._client}
        # An installed package has its bytecode.
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        with self.log.open("ab") as log:
            command = [sys.executable, *arguments]
            process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder, env=environment)
        self.stack.callback(lambda: (process.kill(), process.wait()))
        return process

    def start_service(self) -> None:
        self.service = self.python("-m", "service", "run", "service.toml")
        self.await_online()

    def connect(self, root: str) -> Client:
        """A client for the plants whose topics start with `root`."""
        client = Driver(self.port, f"{root}-driver")
        self.stack.callback(client.sock.close)
        client.subscribe(f"{root}/+/command")
        return client

    def get(self, route: str) -> bytes:
        with urllib.request.urlopen(f"http://127.0.0.1:{self.http}{route}", timeout=60) as answer:
            return answer.read()

    def totals(self) -> dict[str, float]:
        """Each metric, summed over its series."""
        totals: dict[str, float] = {}
        for line in self.get("/metrics").decode().splitlines():
            if line.startswith("selftune_"):
                name = line.removeprefix("selftune_").replace("{", " ").split()[0]
                totals[name] = totals.get(name, 0.0) + float(line.rpartition(" ")[2])
        return totals

    def check_controlling(self) -> None:
        """A figure counts only if every loop was really at work."""
        for state in json.loads(self.get("/api/loops")):
            if state["phase"] not in ("controlling", "trial") or abs(state["measurement"] - SETPOINT) > 2:
                raise RuntimeError(f"{state['name']} is at {state['measurement']}: {state['reason']}")


@contextmanager
def fleet(count: int, client: str, sample_time: float = 10.0, trigger: str = "message") -> Iterator[Fleet]:
    """With the broker running and the service ready to start."""
    loops = {f"oven{i}": table(f"oven{i}", sample_time, trigger) for i in range(count)}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        rig, state = Fleet(loops, client, Path(folder), stack), Path(folder, "state")
        state.mkdir()
        saved = checkpoints(sample_time, trigger)
        for i, name in enumerate(loops):
            checkpoint_file.CheckpointFiles(state, name).current.write_bytes(saved[i % len(saved)])
        rig.start_broker()
        rig.client.sock.close()
        yield rig


class Plants:
    """The plants under one topic root, and the process that answers them."""

    def __init__(self, rig: Fleet, root: str, responder: subprocess.Popen) -> None:
        self.client, self.process = rig.connect(root), psutil.Process(responder.pid)
        self.by_command = {
            f"{root}/{name}/command": (f"{root}/{name}/measurement", Plant(seed))
            for seed, name in enumerate(rig.names, 1)
        }

    def measure(self, command_topic: str) -> None:
        topic, plant = self.by_command[command_topic]
        self.client.publish(topic, b"%.3f" % plant.measure())

    def handle_request(self, timeout: float = 20.0) -> str:
        """Apply the next command to its plant, and return its topic."""
        topic, payload = self.client.receive(timeout)
        self.by_command[topic][1].advance(float(payload))
        return topic

    def await_answer(self, patience: float = 60.0) -> None:
        """For a responder that does not say when it is ready."""
        deadline = time.monotonic() + patience
        while True:
            self.measure(next(iter(self.by_command)))
            try:
                self.handle_request(timeout=1.0)
                return
            except TimeoutError:
                if time.monotonic() > deadline:
                    raise

    def cpu_seconds(self) -> float:
        return sum(self.process.cpu_times()[:2])


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_load() -> None:
    """A virtual machine's host may take time from it, which the load average does not show."""
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    print(
        f"Load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores; {stolen:.0f}% of the time stolen."
    )
