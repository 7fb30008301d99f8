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

# Microseconds. A step that takes longer than this has done a review, or a slice of a fit or a design.
HEAVY = 100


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
    rows = []
    for i, plant in list(enumerate(batch()))[:: parser.parse_args().every]:
        process = Process("p", Trial(plant, np.random.default_rng([0, i])), UNITS[0])
        inputs, phase = recorded(process), process.trial.phase
        runs = [(step_times(process, inputs), padasip_time()) for _ in range(3)]
        times, peer = np.min([run[0] for run in runs], axis=0), min(run[1] for run in runs)
        tuned, quiet = times[phase["steady"].start :], times[phase["quiet"]]
        heavy = tuned[tuned > HEAVY].sum() / len(tuned)
        rows.append(
            (tuned.mean() / peer, quiet.mean() / peer, tuned.mean(), heavy, quiet.mean(), peer, times.max())
        )
    ratio, quiet_ratio, mean, heavy, quiet, peer, _ = np.median(rows, axis=0)
    print(f"padasip RLS, 12 parameters: {peer:.1f} us")
    print(f"Loop.step past commissioning: {mean:.1f} us, {ratio:.2f} times padasip (target 1)")
    print(f"  of which reviews, fits and designs: {heavy:.1f} us")
    print(f"Loop.step while quiet: {quiet:.1f} us, {quiet_ratio:.2f} times padasip")
    print(f"Slowest step of {len(rows)} trials: {max(row[-1] for row in rows) / 1e3:.2f} ms (target 5)")


if __name__ == "__main__":
    main()
