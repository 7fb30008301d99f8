"""Twice the load that the service can carry, and then relief: `python -m benchmarks.speed.overload`.

Sensors publish on their own clocks throughout. The load stays as it is, and the service's share of a core is
cut instead, as a container's quota would, so that the broker and the plants are never what is short of time.
The share is lowered in steps to the least with which every command still comes, and then halved.
"""

import argparse
import multiprocessing
import os
import signal
import time
from collections import Counter
from contextlib import suppress
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path

from benchmarks.speed.fleet import CLIENTS, SETPOINT, Fleet, Plants, fleet, print_load

# Seconds: between looks at the quota, and the most processor time that can be saved up.
QUOTA_STEP, QUOTA_CREDIT = 0.002, 0.01
# The sensors publish in this many groups, spread over the period.
GROUPS = 20
# A load is carried while this share of the commands comes. Each step leaves this much of the last one's time.
CARRIED, STEP = 0.99, 0.9
# In periods: a step, the overload, the time allowed to recover, and the check that it has.
STEP_PERIODS, OVERLOAD_PERIODS, RECOVERY_PERIODS, CHECK_PERIODS = 20, 100, 10, 40


def ration(pid: int, share: Synchronized) -> None:
    """Stop the process whenever its event loop has used more than `share` of the time."""
    used_file = Path(f"/proc/{pid}/schedstat")
    credit, stopped, then, used_then = 0.0, False, time.monotonic(), None
    while True:
        time.sleep(QUOTA_STEP)
        now, used = time.monotonic(), int(used_file.read_text().split()[0]) / 1e9
        credit = min(credit + share.value * (now - then) - (used - (used_then or used)), QUOTA_CREDIT)
        then, used_then = now, used
        if stopped != (credit < 0):
            stopped = credit < 0
            os.kill(pid, signal.SIGSTOP if stopped else signal.SIGCONT)


class Load:
    """Plants that move and report once a period, under whatever command came last."""

    def __init__(self, rig: Fleet, period: float) -> None:
        self.plants, self._step, self._due = (
            Plants(rig, "plant", rig.service),
            period / GROUPS,
            time.monotonic(),
        )
        self.commands = dict.fromkeys(self.plants.by_command, 50.0)

    def run(self, periods: int) -> list[float]:
        """The share of its commands that each plant got."""
        topics, got, client = list(self.commands), Counter[str](), self.plants.client
        for group in list(range(GROUPS)) * periods:
            for topic in topics[group::GROUPS]:
                self.plants.by_command[topic][1].advance(self.commands[topic])
                self.plants.measure(topic)
            client.send()
            self._due += self._step
            with suppress(TimeoutError):
                while (left := self._due - time.monotonic()) > 0:
                    topic, payload = client.receive(left)
                    self.commands[topic] = float(payload)
                    got[topic] += 1
        return [got[topic] / periods for topic in topics]


def least_share(load: Load, share: Synchronized, period: float) -> float:
    used = load.plants.cpu_seconds()
    load.run(STEP_PERIODS)
    trying = min((load.plants.cpu_seconds() - used) / (STEP_PERIODS * period) / STEP, 1.0)
    carried, short = 0.0, 0
    # Two steps in a row, so that one pause of the host's does not end the search.
    while short < 2:
        share.value = trying
        got = load.run(STEP_PERIODS)
        carried, short = (trying, 0) if sum(got) >= CARRIED * len(got) else (carried, short + 1)
        trying *= STEP
    if not carried:
        raise RuntimeError("the load is not carried to begin with: use fewer loops, or a quieter machine")
    share.value = 1.0
    return carried


def measure(rig: Fleet, trigger: str, period: float) -> None:
    rig.start_service()
    share = multiprocessing.Value("d", 1.0, lock=False)
    quota = multiprocessing.Process(target=ration, args=(rig.service.pid, share), daemon=True)
    quota.start()
    rig.stack.callback(quota.kill)
    load = Load(rig, period)
    load.run(2 * STEP_PERIODS)
    carried = least_share(load, share, period)
    # Until it no longer counts itself overloaded.
    load.run(round(8 / period))
    share.value = carried / 2
    during = load.run(OVERLOAD_PERIODS)
    share.value, said = 1.0, "Overloaded" in rig.log.read_text().rpartition("No longer overloaded")[2]
    load.run(RECOVERY_PERIODS)
    after = load.run(CHECK_PERIODS)
    error = max(abs(plant.measure() - SETPOINT) for _, plant in load.plants.by_command.values())
    print(
        f"{len(rig.names):,} {trigger} loops at {1 / period:g} Hz are carried by {carried:.0%} of a core\n"
        f"  With half of that: the worst loop got {min(during):.0%} of its commands, the mean "
        f"{sum(during) / len(during):.0%}; the overload was {'' if said else 'NOT '}logged\n"
        f"  From {RECOVERY_PERIODS} periods after: the worst loop got {min(after):.0%}, the mean "
        f"{sum(after) / len(after):.0%}; the largest error is {error:.1f} degrees"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--client", choices=CLIENTS, default="mqttium")
    parser.add_argument("--trigger", choices=("clock", "message"), help="default: both")
    parser.add_argument("--loops", type=int, default=800)
    parser.add_argument("--period", type=float, default=0.1, help="in seconds")
    options = parser.parse_args()
    for trigger in [options.trigger] if options.trigger else ("clock", "message"):
        with fleet(options.loops, options.client, options.period, trigger) as rig:
            measure(rig, trigger, options.period)
    print_load()
