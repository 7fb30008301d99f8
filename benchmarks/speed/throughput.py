"""Samples a second through a broker: `python -m benchmarks.speed.throughput [--node-red PROGRAM]`.

Each plant sends its next measurement as soon as it has its command. The responders take turns on one
broker, and a figure is the median of the ratios between turns. Node-RED is `npm install node-red@4`.
"""

import argparse
import shutil
import time
from statistics import median
from typing import NamedTuple

from benchmarks.speed import peers
from benchmarks.speed.fleet import CLIENTS, Plants, fleet, print_load, verdict

TARGETS = {("aiomqtt", "bare echo"): 0.85, ("mqttium", "Node-RED"): 1.1}


class Turn(NamedTuple):
    rate: float
    """Samples a second."""
    cost: float
    """The responder's CPU time for one, in microseconds."""


def saturate(plants: Plants, seconds: float) -> Turn:
    used, start, samples = plants.cpu_seconds(), time.perf_counter(), len(plants.by_command)
    for topic in plants.by_command:
        plants.measure(topic)
    while time.perf_counter() < start + seconds:
        plants.measure(plants.handle_request())
        samples += 1
    for _ in plants.by_command:
        plants.handle_request()
    return Turn(samples / (time.perf_counter() - start), 1e6 * (plants.cpu_seconds() - used) / samples)


def take_turns(responders: list[Plants], rounds: int, seconds: float) -> list[list[Turn]]:
    """Each responder's turns, after one to warm up."""
    turns = [[saturate(each, seconds) for each in responders] for _ in range(rounds + 1)]
    return [list(each) for each in zip(*turns[1:], strict=True)]


def summary(turns: list[Turn]) -> str:
    rate, cost = map(median, zip(*turns, strict=True))
    return f"{rate:>8,.0f} samples/s, {cost:>4.0f} us of CPU each"


def compare(client: str, options: argparse.Namespace) -> None:
    with fleet(options.loops, client) as rig:
        others = {"bare echo": peers.echo(rig, client)}
        if client == "mqttium" and options.node_red:
            others["Node-RED"] = peers.node_red(rig, options.node_red)
        rig.start_service()
        responders = [Plants(rig, "plant", rig.service), *others.values()]
        ours, *theirs = take_turns(responders, options.rounds, options.seconds)
        rig.check_controlling()
    print(f"{options.loops} loops on {client}\n  {'selftune':<10}{summary(ours)}")
    for name, turns in zip(others, theirs, strict=True):
        ratio = median(one.rate / other.rate for one, other in zip(ours, turns, strict=True))
        target = TARGETS.get((client, name))
        judged = f", target {target:g}: {verdict(ratio >= target)}" if target else ""
        print(f"  {name:<10}{summary(turns)}; selftune has {ratio:.2f} times its rate{judged}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--client", choices=CLIENTS, help="default: both")
    parser.add_argument("--node-red", default=shutil.which("node-red"), metavar="PROGRAM")
    parser.add_argument("--loops", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=float, default=1.5, help="of each turn")
    options = parser.parse_args()
    for client in [options.client] if options.client else CLIENTS:
        compare(client, options)
    if not options.node_red:
        print("Node-RED: skipped, as it is not on the path and --node-red was not given")
    print_load()
