"""The cost of a whole `Loop.step`, beside one padasip update: `python -m benchmarks.speed.loop`.

Gauntlet trials are recorded, and their inputs then fed to fresh loops with only the steps timed, in CPU time.
The loop is deterministic, so a step's least time in three runs is its cost without the machine's noise.
"""

import argparse
import time
from statistics import median

import numpy as np
import padasip

from benchmarks.gauntlet.plants import Trial, batch
from benchmarks.gauntlet.scoring import UNITS, Process
from benchmarks.loop import InProcess
from estimators.jit import Vector
from service.loop.inputs import Input, Reading, Request
from service.loop.sampled_loop import GAP_SAMPLES

# Microseconds. A step that takes longer than this has done a review, or a slice of a fit or a design.
HEAVY = 100
ROWS = (
    "Loop.step past commissioning",
    f"  of which steps over {HEAVY} us",
    "Loop.step while quiet",
    "The same, with a gap before each sample",
)


def recorded(process: Process) -> list[tuple[float, Input]]:
    loop, inputs = InProcess(process.settings).loop, []
    for k in range(process.trial.length):
        now = loop.sample_time * (k + 1)
        if k and process.setpoint(k) != process.setpoint(k - 1):
            inputs.append((now, Request("setpoint", repr(process.setpoint(k)))))
            loop.step(*inputs[-1])
        inputs.append((now, Reading(0, process.measure(k))))
        process.apply(k, loop.step(*inputs[-1])[0][1])
    return inputs


def step_times(process: Process, inputs: list[tuple[float, Input]]) -> Vector:
    """In microseconds, less the cost of reading the clock."""
    step, clock, times = InProcess(process.settings).loop.step, time.thread_time_ns, []
    for now, event in inputs:
        start = clock()
        step(now, event)
        times.append(clock() - start)
    return (np.array(times) - median(-clock() + clock() for _ in range(999))) / 1e3


def with_gaps(inputs: list[tuple[float, Input]], phase: slice) -> list[tuple[float, Input]]:
    """Up to the end of `phase`, in which each sample comes after a gap."""
    start, late = inputs[phase.start][0], inputs[phase]
    return inputs[: phase.start] + [(start + (GAP_SAMPLES + 1) * (now - start), each) for now, each in late]


def padasip_time(samples: int = 2000) -> float:
    rls = padasip.filters.FilterRLS(12, mu=0.998, w="zeros")
    regressors = list(np.random.default_rng(0).normal(size=(samples, 12)))
    start = time.thread_time()
    for regressor in regressors:
        rls.adapt(1.0, regressor)
    return 1e6 * (time.thread_time() - start) / samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=4, help="take every Nth plant")
    rows, peers, slowest = [], [], 0.0
    for i, plant in list(enumerate(batch()))[:: parser.parse_args().every]:
        process = Process("p", Trial(plant, np.random.default_rng([0, i])), UNITS[0])
        inputs, phase = recorded(process), process.trial.phase
        gapped = with_gaps(inputs, phase["quiet"])
        runs = [(step_times(process, inputs), step_times(process, gapped), padasip_time()) for _ in range(3)]
        times, after_gaps, peer = (np.min(each, axis=0) for each in zip(*runs, strict=True))
        tuned = times[phase["steady"].start :]
        parts = tuned, tuned * (tuned > HEAVY), times[phase["quiet"]], after_gaps[phase["quiet"]]
        rows.append([[part.mean(), part.mean() / peer] for part in parts])
        peers.append(peer)
        slowest = max(slowest, times.max())
    print(f"padasip RLS, 12 parameters: {median(peers):.1f} us")
    for name, (cost, ratio) in zip(ROWS, np.median(rows, axis=0), strict=True):
        print(f"{name}: {cost:.1f} us, {ratio:.2f} times padasip")
    print(f"Slowest step of {len(rows)} trials: {slowest / 1e3:.2f} ms")


if __name__ == "__main__":
    main()
