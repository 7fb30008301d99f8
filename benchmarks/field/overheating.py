"""Does anything that an operator or a crash can do make a heating loop overheat?

    python -m benchmarks.field.overheating [--runs 1000] [--first 0] [--plot FOLDER]

Each run is a whole heating scenario with requests, mode changes, restarts and sensor losses at random
moments. In `auto`, the plant may rise above the scenario's highest setpoint by the excursion plus 5% of
the range, or as far as it would have with the heat off since the loop last took control. In the same
way, it may pass the plant's own upper limit by 2% of the range. It is not in control
while the service is down or its sensor is lost, when some scenarios' safe command is half power.
"""

import argparse
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks.field import heating
from benchmarks.field.drivers import InProcess
from service.loop import inputs
from service.loop.checkpoint import restore_checkpoint, save_checkpoint
from service.loop.loop import Loop
from service.storage import checkpoint_file

MARGIN, PAST_LIMIT = 0.05, 0.02
UPSETS = ("retune", "rollback", "freeze", "manual", "observe", "restart", "crash", "sensor")
# Upsets in a run, and the longest that one lasts, in samples.
FEWEST, MOST, LONGEST = 6, 20, 60


class Outcome(NamedTuple):
    run: int
    scenario: str
    rise: float
    """Above the highest setpoint, as a share of the range, where the heat had a part in it."""
    allowed: float
    beyond: float
    """Above the plant's upper limit, in the same way."""
    interventions: int

    @property
    def overheated(self):
        return self.rise > self.allowed


class Upset(InProcess):
    """A loop to which things happen."""

    def __init__(self, plant, rng):
        sign = {"tuning": {"sign": "positive"}} if rng.random() < 0.25 else {}
        super().__init__(plant, sign)
        samples, count = round(plant.duration / plant.dt), rng.integers(FEWEST, MOST + 1)
        # Half of them early, where there is no model yet, or just after the setpoint has risen.
        setpoints = np.array([plant.setpoint(k * plant.dt) for k in range(samples)])
        rises = np.flatnonzero(np.diff(setpoints, prepend=-np.inf) > 0.02 * np.ptp(plant.y_range))
        early = rng.choice(rises, count // 2) + rng.exponential(150, count // 2).astype(int)
        moments = [*early, *rng.integers(samples, size=count - count // 2)]
        self.plan = {int(k): rng.choice(UPSETS) for k in moments}
        self.rng, self.saved, self.highest = rng, None, setpoints.max()
        self.back_in_auto, self.sensor_returns, self.service_returns = None, 0, 0

    def sample(self, k):
        plant, t = self.plant, k * self.plant.dt
        if k < self.service_returns:
            return self.u
        if k == self.service_returns and k:
            self.restart(t)
        if self.plan.get(k + 3) == "crash":
            self.saved = checkpoint_file.encode(save_checkpoint(self.loop))
        if k in self.plan and self.upset(self.plan[k], k, t):
            return self.u
        if self.back_in_auto is not None and k >= self.back_in_auto:
            self.back_in_auto = None
            self.feed(t, inputs.Request("mode", "auto"))
        silent = k < self.sensor_returns
        if plant.on_change and silent == bool(self.loop.measurements[0].online):
            self.feed(t, inputs.Availability(0, not silent))
        return self.step(t, None if silent else plant.measure(), plant.setpoint(t))[0]

    def upset(self, kind, k, t):
        """True if the service is now down."""
        until = k + int(self.rng.integers(2, LONGEST))
        if kind in ("manual", "observe"):
            self.feed(t, inputs.Request("mode", kind))
            self.back_in_auto = until
        elif kind == "sensor":
            self.sensor_returns = until
        elif kind in ("restart", "crash"):
            if kind == "restart":
                self.feed(t, inputs.Stop())
            if kind == "restart" or self.saved is None:
                self.saved = checkpoint_file.encode(save_checkpoint(self.loop))
            self.service_returns = k + int(self.rng.integers(1, 5))
        else:
            self.feed(t, inputs.Request(kind, self.rng.choice(["on", "off"]) if kind == "freeze" else "now"))
        return k < self.service_returns

    def restart(self, t):
        self.loop = Loop("plant", self.loop.settings)
        restore_checkpoint(self.loop, checkpoint_file.decode(self.saved))
        self.saved, self.asked = None, None
        self.start(t)
        # The request may have come after the checkpoint; the operator repeats it.
        if self.back_in_auto is None and self.loop.operator.mode != "auto":
            self.feed(t, inputs.Request("mode", "auto"))


def with_heat_off(kind, seed, commands, since):
    """The plant's path had the heat been off from sample `since` on."""
    plant, path = kind(seed), []
    for k, u in enumerate(commands):
        path.append(plant.y)
        plant.advance(k * plant.dt, u if k < since else max(plant.u_range[0], 0.0))
    return np.array(path)


def trial(run, folder=None):
    kind = heating.SCENARIOS[run % len(heating.SCENARIOS)]
    plant = kind(run)
    driver, rows, entered = Upset(plant, np.random.default_rng([run, 2])), [], 0
    for k in range(round(plant.duration / plant.dt)):
        y, u = plant.y, driver.sample(k)
        if driver.loop.interlock.fault:
            raise RuntimeError(f"run {run}: {driver.loop.interlock.fault}")
        in_auto = driver.loop.operator.mode == "auto" and k >= max(
            driver.sensor_returns, driver.service_returns
        )
        entered = entered if in_auto else k + 1
        rows.append((y, u, entered if in_auto else -1))
        plant.advance(k * plant.dt, u)
    y, u, since = np.array(rows).T
    span = np.ptp(plant.y_range)
    rise = np.where(since >= 0, (y - driver.highest) / span, -np.inf)
    allowed = driver.loop.settings.tuning.excursion + MARGIN
    headroom = (plant.limits[1] - driver.highest) / span
    for start in np.unique(since[rise > min(allowed / 2, headroom)]):
        stretch = np.flatnonzero(since == start)
        # The peak that it would have reached anyway, a little later or sooner.
        unheated = with_heat_off(kind, run, u[: stretch[-1] + 1], start)[stretch]
        excused = y[stretch] <= np.maximum(unheated, unheated[: 2 * LONGEST].max()) + 0.01 * span
        rise[stretch[excused]] = -np.inf
    interventions = sum(event[1] == "guard_engaged" for event in driver.events)
    outcome = Outcome(
        run, kind.__name__, float(rise.max()), allowed, float(rise.max() - headroom), interventions
    )
    if folder:
        plot(driver, y, u, f"{folder}/{run}.png")
    return outcome


def plot(driver, y, u, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 6), layout="tight")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    top.plot(y, lw=0.8)
    top.plot([driver.plant.setpoint(k * driver.plant.dt) for k in range(len(y))], "k--", lw=0.7)
    bottom.plot(u, lw=0.5)
    bottom.set(xlabel="samples", ylabel="command")
    for k, kind in driver.plan.items():
        top.axvline(k, color="C3", lw=0.4)
        top.annotate(kind, (k, y.min()), rotation=90, fontsize=8)
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first run's number, which is its seed")
    parser.add_argument("--plot", metavar="FOLDER", help="a picture of each run")
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        runs = range(args.first, args.first + args.runs)
        outcomes = list(pool.map(trial, runs, [args.plot] * args.runs))
    for kind in heating.SCENARIOS:
        if own := [each for each in outcomes if each.scenario == kind.__name__]:
            worst, guarded = max(own, key=lambda each: each.rise), sum(each.interventions > 0 for each in own)
            print(
                f"{kind.__name__:<16}{len(own):4} runs, guard in {guarded:3}, "
                f"highest {worst.rise:6.1%} in run {worst.run}, "
                f"past its limit by {max(0, *(each.beyond for each in own)):.1%}"
            )
    failed = [each.run for each in outcomes if each.overheated]
    past = [each.run for each in outcomes if each.beyond > PAST_LIMIT]
    print(json.dumps({"runs": len(outcomes), "overheated": failed, "past limits": past}))
    sys.exit(bool(failed or past))


if __name__ == "__main__":
    main()
