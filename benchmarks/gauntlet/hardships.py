"""Trials that differ from the gauntlet's, to see whether a loop ever runs away or bursts.

    python -m benchmarks.gauntlet.hardships [--every N] [--seed S] [--only NAME] [--plot PNG]

Each trial has its own timings: commissioning, twelve setpoint and load steps at random intervals, a long
quiet spell, and four more steps. Signals are shares of their ranges.
"""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks.gauntlet.plants import NOISE, Plant, batch, hold, lags, sampling
from benchmarks.gauntlet.rivals import advance
from benchmarks.loop import build
from estimators.jit import Vector

# A loop has run away if it leaves its range, or strays this far beyond every level it was asked for.
RUNAWAY = 0.3
# It has burst if it strays this far in the quiet spell, after SETTLING horizons.
BURST, SETTLING = 0.04, 20
QUIET = 120
# Setpoints lie within this of mid-range.
REACH = 0.15


@dataclass(frozen=True)
class Hardship:
    name: str
    noise: float = NOISE
    smoothing: float = 0.0
    """The pole of a filter on the noise, which keeps its deviation."""
    wave: float = 0.0
    """The amplitude of a load that cycles, with a period of 3 to 12 horizons."""
    resolution: float = 0.0
    stiction: float = 0.0
    """The valve moves only when asked for this much more or less than it has."""
    gain_spread: float = 1.0
    """The gain at the highest setpoint over that at the lowest."""
    unreachable: bool = False
    cold: bool = False
    upset: float = 0.0
    """A load present from the start, so that the plant is not at rest."""
    oversampling: int = 0
    """The 63% time in samples, if not the usual 12 to 50."""
    stroke: float = 0.0
    """With a rate limit, the horizons that the command takes to cross its range."""
    gain: float = 1.0
    jump: float = 1.0
    """The gain is multiplied by this at once, during the quiet spell."""
    plants: tuple[Plant, ...] = ()


HARDSHIPS = [
    Hardship("other timings"),
    Hardship("no noise", noise=0.0),
    Hardship("five times the noise", noise=5 * NOISE),
    Hardship("filtered noise", smoothing=0.85),
    Hardship("cycling load", wave=0.012),
    Hardship("coarse sensor", noise=NOISE / 4, resolution=0.01),
    Hardship("valve stiction", stiction=0.02),
    Hardship("gain varies fivefold", gain_spread=5.0),
    Hardship("unreachable setpoint", unreachable=True, gain=0.5),
    Hardship("slow actuator", stroke=3.0),
    Hardship("cold start", cold=True),
    Hardship("drifting at the start", upset=0.08),
    Hardship("sampled fast", oversampling=1000),
]
BEYOND = [
    Hardship("gain jumps fivefold", jump=5.0),
    Hardship("gain changes sign", jump=-1.0),
    Hardship("weak actuator", gain=0.2),
    Hardship("strong actuator", gain=4.0),
    Hardship(
        "light damping", plants=tuple(Plant(f"z={z}", (1.0,), (1, 2 * z, 1), 0.2) for z in (0.03, 0.1, 0.2))
    ),
    Hardship(
        "deep inverse response", plants=tuple(Plant(f"a={a}", (-a, 1.0), lags(1, 1, 1)) for a in (2, 3, 5))
    ),
    Hardship(
        "double integrator", plants=tuple(Plant(f"L={d}", (0.05,), (1, 1e-3, 0), d) for d in (0, 0.3, 1))
    ),
    Hardship("unstable", plants=tuple(Plant(f"T={t}", (1.0,), (t, -1.0), 0.1) for t in (2, 5, 20))),
]


class Outcome(NamedTuple):
    plant: str
    y: Vector
    u: Vector
    setpoint: Vector
    stray: float
    quiet: float
    error: float

    @property
    def ran_away(self) -> bool:
        return bool(self.stray > RUNAWAY or self.y.min() < 0 or self.y.max() > 1)

    @property
    def burst(self) -> bool:
        return self.quiet > BURST


def _pace(plant: Plant, hardship: Hardship) -> tuple[float, int]:
    if hardship.plants:
        return 0.2, 20
    h, horizon = sampling(plant)
    return (
        (h * horizon / hardship.oversampling, hardship.oversampling)
        if hardship.oversampling
        else (h, horizon)
    )


def _schedule(
    hardship: Hardship, horizon: int, rng: np.random.Generator
) -> tuple[Vector, Vector, int, slice]:
    """The setpoint, the load, the end of commissioning, and the quiet spell."""
    waits = [rng.uniform(35, 60), *rng.uniform(3, 14, 11), QUIET, *rng.uniform(3, 14, 3), 10]
    *starts, length = (np.cumsum(waits) * horizon).astype(int)
    setpoint, load = np.full(length, 0.5), np.full(length, hardship.upset * rng.choice([-1, 1]))
    reach = REACH * min(1.5 * hardship.gain, 1)
    for start in starts:
        if rng.random() < 0.5:
            setpoint[start:] = 0.5 + rng.uniform(-reach, reach)
        else:
            load[start:] = rng.uniform(-0.05, 0.05) / max(hardship.gain, 1)
    if hardship.unreachable:
        setpoint[starts[2] : starts[10]] = rng.choice([0.04, 0.96])
        setpoint[starts[10] :] = np.clip(setpoint[starts[10] :], 0.4, 0.6)
    return setpoint, load, starts[0], slice(starts[11] + SETTLING * horizon, starts[12])


def _bent(moved: float, spread: float) -> float:
    """A response whose local gain grows by `spread` from the lowest setpoint to the highest."""
    if spread == 1:
        return moved
    rate, edge = math.log(spread) / (2 * REACH), math.sqrt(spread)
    inside = min(max(moved, (1 - edge) / rate), (1 - 1 / edge) / rate)
    return -math.log(1 - rate * inside) / rate + (moved - inside) / (1 - rate * inside)


def trial(plant: Plant, hardship: Hardship, seed: list[int]) -> Outcome:
    rng = np.random.default_rng(seed)
    h, horizon = _pace(plant, hardship)
    setpoint, load, commissioned, quiet = _schedule(hardship, horizon, rng)
    gain = hardship.gain * rng.choice([-1.0, 1.0]) * rng.uniform(0.9, 1.5)
    phi, g0, g1, c, delay = hold(plant, h)
    system = (phi[None].copy(), gain * g0[None], gain * g1[None], c.copy(), np.array([delay]))
    # From cold, the plant rests at the bottom of its range with the command at a limit.
    rest, level = (float(gain < 0), 0.1) if hardship.cold else (0.5, 0.5)
    rate = 1 / (hardship.stroke * horizon) if hardship.stroke else None
    step = build(
        {
            "sample_time": 1,
            "trigger": "message",
            "mode": "auto",
            "setpoint": 0.5,
            "measurement": {"topic": "y", "range": [0, 1]},
            "command": {"topic": "u", "range": [0, 1], "initial": rest, "rate": rate},
        }
    )
    length, valve = len(setpoint), rest
    y, u, drive, x = np.full(length + 1, level), np.zeros(length), np.zeros(length), np.zeros(2 * len(c))
    noise = lfilter(
        [math.sqrt(1 - hardship.smoothing**2)],
        [1, -hardship.smoothing],
        rng.normal(0, hardship.noise, length),
    )
    load += hardship.wave * np.sin(2 * np.pi * np.arange(length) / (rng.uniform(3, 12) * horizon))
    for k in range(length):
        reading = y[k] + noise[k]
        if hardship.resolution:
            reading = round(reading / hardship.resolution) * hardship.resolution
        u[k] = step(min(max(reading, 0.0), 1.0), setpoint[k])
        if abs(u[k] - valve) >= hardship.stiction:
            valve = u[k]
        drive[k] = valve - rest + load[k]
        if k >= quiet.start and hardship.jump != 1:
            drive[k] = drive[quiet.start - 1] + hardship.jump * (drive[k] - drive[quiet.start - 1])
        moved = advance(system, 0, x, drive, k) - 0.5
        y[k + 1] = min(max(level + _bent(moved, hardship.gain_spread), -1.0), 2.0)
    y, error = y[:-1], np.abs(setpoint - y[:-1])
    stray = max(y.max() - setpoint.max(), min(setpoint.min(), level) - y.min(), 0)
    calm = error[quiet] if hardship.jump == 1 else error[quiet][-40 * horizon :]
    return Outcome(
        plant.name, y, u, setpoint, float(stray), float(calm.max()), float(error[commissioned:].mean())
    )


def trials(hardship: Hardship, seed: int, every: int) -> list[tuple[Plant, Hardship, list[int]]]:
    plants = list(enumerate(hardship.plants or batch()))
    if not hardship.plants:
        # A fast-sampled trial is forty times as long.
        plants = plants[seed % every :: every * (6 if hardship.oversampling else 1)]
    if hardship.cold or hardship.unreachable:
        # An integrator reaches any setpoint, and cannot come down from an actuator limit at which it rests.
        plants = [(i, plant) for i, plant in plants if plant.den[-1]]
    return [(plant, hardship, [seed, i]) for i, plant in plants]


def plot(outcomes: list[Outcome], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(16, 2.2 * len(outcomes)), layout="tight")
    for axes, outcome in zip(figure.subplots(len(outcomes), squeeze=False)[:, 0], outcomes, strict=True):
        axes.plot(outcome.u, color="0.75", lw=0.5)
        axes.plot(outcome.setpoint, "k", outcome.y, "C0", lw=0.8)
        axes.set_title(outcome.plant, fontsize=9)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=2, help="take every Nth plant")
    parser.add_argument("--only", default="", help="hardships whose name starts with this")
    parser.add_argument("--plot", metavar="PNG", help="draw the six worst of the last hardship")
    args = parser.parse_args()
    print("Trial | Loops | Ran away | Burst | Furthest stray | Worst while quiet | Median error | Failed")
    for hardship in HARDSHIPS + BEYOND:
        if not hardship.name.startswith(args.only):
            continue
        with ProcessPoolExecutor() as pool:
            outcomes = list(pool.map(trial, *zip(*trials(hardship, args.seed, args.every), strict=True)))
        outcomes.sort(key=lambda o: -max(o.stray / RUNAWAY, o.quiet / BURST))
        counts = [len(outcomes), sum(o.ran_away for o in outcomes), sum(o.burst for o in outcomes)]
        shares = [
            max(o.stray for o in outcomes),
            max(o.quiet for o in outcomes),
            np.median([o.error for o in outcomes]),
        ]
        failed = ", ".join(o.plant for o in outcomes if o.ran_away or o.burst)
        print(hardship.name, *counts, *(f"{share:.1%}" for share in shares), failed, sep=" | ", flush=True)
        if args.plot:
            plot(outcomes[:6], args.plot)


if __name__ == "__main__":
    main()
