"""Random faults against the real daemon and Mosquitto, with the plants settled.

    python -m benchmarks.faults [--faults 200] [--seed 0] [--client mqttium]

Exits with 1 if a command was out of range or not finite, a model or a learning state was lost, or the
first command after a restart or an outage was more than 2% of its range from the last one before.
"""

import argparse
import math
import queue
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from service.plants.lags import Dynamics, LagPlant
from tests.support.bench import OVEN, oven
from tests.support.broker import Broker
from tests.support.rig import Daemon, Peer
from tests.support.waiting import wait_until

LARGEST_BUMP = 2.0
SAFE = 10
# Seconds. The learning state is then written every 6 s, and a restart finds it hundreds of samples old.
INTERVAL = 0.1
# Enough for that to happen several times.
DRAFT_SAMPLES = 100
PLANTS = {"oven": OVEN, "chiller": Dynamics(gain=-2, lags=(80, 20), dead_time=20, ambient=270)}
JUNK = (
    b"",
    b"nan",
    b"-inf",
    b"1e999",
    b"unavailable",
    b"\xff\0",
    b"[" * 9999,
    b"1" * 300_000,
    b"-400",
    b"1,5",
)


def appears(paths: list[Path], patience: float) -> bool:
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        if any(map(Path.exists, paths)):
            return True
        time.sleep(0.0002)
    return False


class Trial:
    def __init__(self, folder: Path, client: str, seed: int) -> None:
        self.random, self.folder = random.Random(seed), folder
        self.broker = Broker(folder)
        command = {"safe": SAFE, "on_stop": "hold"}
        loops = {name: oven(name, measurement={"timeout": 2}, command=command) for name in PLANTS}
        mqtt = {"client": client, "keepalive": 1}
        self.daemon = Daemon(folder, self.broker, loops, mqtt=mqtt, state={"interval": INTERVAL})
        self.plants = {name: LagPlant(dynamics, 10, 50, 0.02, seed) for name, dynamics in PLANTS.items()}
        self.last: dict[str, float] = {}
        self.counts: Counter[str] = Counter()
        self.bump = 0.0

    def command(self, name: str, patience: float = 2) -> float:
        value = self.peer.command(name, patience)
        self.counts["commands"] += 1
        self.counts["commands out of range or not finite"] += not (math.isfinite(value) and 0 <= value <= 100)
        return value

    def exchange(self, name: str) -> float:
        """A measurement that an outage swallows is sent again, as a sensor would."""
        while self.peer.pending(f"plant/{name}/command"):
            self.command(name)
        for _ in range(30):
            self.peer.publish(f"plant/{name}/measurement", repr(self.plants[name].measure()))
            try:
                return self.command(name)
            except queue.Empty:
                self.counts["measurements sent again"] += 1
        raise TimeoutError(f"no command came:\n{self.daemon.log[-2000:]}")

    def run(self, samples: int) -> None:
        for _ in range(samples):
            for name, plant in self.plants.items():
                self.last[name] = self.exchange(name)
                plant.advance(self.last[name])

    def settle(self) -> None:
        """Until the commands are steady, and a checkpoint of each loop has been written since."""
        for _ in range(200):
            before = dict(self.last)
            self.run(20)
            written = self.daemon.metric("selftune_checkpoints_total")
            while self.daemon.metric("selftune_checkpoints_total") <= written + len(PLANTS):
                self.run(5)
            steady = all(abs(self.last[name] - before.get(name, -9)) < LARGEST_BUMP / 2 for name in PLANTS)
            if steady and all(
                self.daemon.state(name)["phase"] in ("controlling", "trial") for name in PLANTS
            ):
                return
        raise TimeoutError("the plants did not settle")

    def check_bump(self) -> None:
        before = dict(self.last)
        self.run(1)
        self.counts["restarts and outages"] += 1
        self.bump = max(self.bump, *(abs(self.last[name] - before[name]) for name in PLANTS))

    def kill_service(self) -> None:
        self.daemon.kill()
        self.daemon.start()
        self.check_bump()

    def kill_service_mid_write(self) -> None:
        """Only a loop that has changed is written, so samples go on until a draft is seen."""
        part = self.random.choice(["checkpoint", "checkpoint.learning"])
        drafts = [self.folder / "state" / f"{name}.{part}.draft" for name in PLANTS]
        for _ in range(DRAFT_SAMPLES):
            self.run(1)
            if appears(drafts, 2 * INTERVAL):
                break
        self.daemon.kill()
        self.counts[f"kills that left a {part}.draft"] += any(map(Path.exists, drafts))
        self.daemon.start()
        self.check_bump()

    def kill_broker(self) -> None:
        self.broker.kill()
        self.peer.close()
        wait_until(lambda: not self.daemon.ready())
        time.sleep(self.random.uniform(0, 0.5))
        self.peer = Peer(self.broker.start().port)
        wait_until(self.daemon.ready)
        self.check_bump()

    def freeze_broker(self) -> None:
        self.broker.freeze()
        time.sleep(self.random.uniform(0.1, 2.5))
        self.broker.thaw()
        wait_until(self.daemon.ready)
        self.check_bump()

    def junk(self) -> None:
        for _ in range(30):
            name = self.random.choice(list(PLANTS))
            request = f"selftune/loops/{name}/set/{self.random.choice(['setpoint', 'mode', 'output', 'x'])}"
            topic = self.random.choice([f"plant/{name}/measurement", request, "selftune/instances/x/claim"])
            self.peer.publish(topic, self.random.choice(JUNK))
        self.run(1)

    def sensor_loss(self) -> None:
        for name, plant in self.plants.items():
            self.counts["sensor losses without the safe command"] += self.command(name, 30) != SAFE
            plant.advance(SAFE)
        self.run(100)

    def inflict(self, faults: int) -> None:
        kinds = (
            *(self.kill_service, self.kill_service_mid_write, self.kill_broker),
            *(self.freeze_broker, self.junk, self.sensor_loss),
        )
        self.run(500)
        for done in range(faults):
            if self.random.random() < 0.2:
                self.peer.request(self.random.choice(list(PLANTS)), "setpoint", self.random.uniform(130, 210))
                self.run(100)
            self.settle()
            fault = self.random.choice(kinds)
            fault()
            self.counts[f"fault: {fault.__name__.replace('_', ' ')}"] += 1
            for name in PLANTS:
                state = self.daemon.state(name)
                self.counts["models lost"] += state["model"] is None or state["phase"] in (
                    "commissioning",
                    "fault",
                )
            print(f"{done + 1} {fault.__name__}, largest bump {self.bump:.2f}%", file=sys.stderr)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--client", default="aiomqtt")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder), options.client, options.seed)
        with trial.broker, trial.daemon:
            trial.peer = Peer(trial.broker.port)
            trial.inflict(options.faults)
            trial.counts["tracebacks in the log"] = trial.daemon.log.count("Traceback")
            trial.counts["learning states lost"] = trial.daemon.log.count("resumes on the saved model")
    for name, count in sorted(trial.counts.items()):
        print(f"{name}: {count}")
    print(f"largest bump: {trial.bump:.2f}% of range")
    wrong = (
        *("commands out of range or not finite", "models lost", "learning states lost"),
        *("sensor losses without the safe command", "tracebacks in the log"),
    )
    return int(trial.bump > LARGEST_BUMP or any(trial.counts[name] for name in wrong))


if __name__ == "__main__":
    sys.exit(main())
