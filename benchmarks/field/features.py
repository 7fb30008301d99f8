"""Scores split range, programs, a tolerance and the user's own PID on physical plants, from switch-on.

python -m benchmarks.field.features [SCENARIO ...] [--seeds 0,1,2] [--cli selftune] [--plot FOLDER]

`OwnPi` and `OwnPid` stand for every field scenario with `tuning.pid` set to that rival's gains; `OwnPid:Kiln`
is one of them.
"""

import argparse
import json
from functools import cache

import numpy as np

from benchmarks.field import drivers, pid, scoring
from benchmarks.field.heat_cool import ExtruderZone, Incubator, SupplyAir
from benchmarks.field.heating import Fermenter, Kiln, RadiatorRoom, UnderfloorRoom
from benchmarks.field.processes import SurgeTank
from benchmarks.field.scenario import DAY, HOUR, MINUTE, Cycler
from benchmarks.field.scoring import Run
from benchmarks.gauntlet import wire

RULES = {"OwnPi": pid.simc_pi, "OwnPid": pid.amigo_pid}
step_test = cache(pid.step_test)


def tuned(kind, rule):
    return rule(kind(), step_test(kind))


def rival(kind, seed, gains):
    plant = kind(seed)
    return Run(plant).under(pid.Pid(plant, gains))


def both_rivals(kind, seed):
    return [rival(kind, seed, tuned(kind, rule)) for rule in RULES.values()]


def error(run, since=0.0):
    t, y, target, _, scored = np.array(run.rows).T
    return abs(y - target)[(t >= since) & (scored > 0)]


class Feature:
    """A scenario's own keys, its rivals, and its figures with whether they meet their targets."""

    def keys(self, table):
        return {}

    def asked(self, t):
        """What is sent as `set/setpoint` when it changes."""
        return self.setpoint(t)

    def rivals(self, seed):
        return both_rivals(type(self), seed)


class Split(Feature):
    """Heating and cooling as two commands."""

    def keys(self, table):
        one = table["command"] | {"range": [0, 100]}
        sides = ["heater", "cooler"]
        commands = [one | {"name": side, "topic": f"{one['topic']}/{side}"} for side in sides]
        commands[1]["initial"] = 0
        return {"command": commands, "split_range": sides}

    def judge(self, ours, theirs):
        ratio = error(ours).mean() / min(error(each).mean() for each in theirs)
        return {"error / better rival": ratio, "both on": ours.both_on}, ratio <= 1 and not ours.both_on


class SplitFermenter(Split, Fermenter):
    pass


class SplitExtruder(Split, ExtruderZone):
    pass


class SplitIncubator(Split, Incubator):
    pass


class SplitSupplyAir(Split, SupplyAir):
    pass


class RelayFermenter(SplitFermenter):
    """The service switches the compressor itself, with the same least times. Through Mosquitto, which runs
    faster than real time, the device does as before."""

    def keys(self, table):
        keys = super().keys(table)
        if table["trigger"] == "clock":
            keys["command"][1]["relay"] = {"period": "20min", "min_on": "3min", "min_off": "5min"}
            self.compressor.step = lambda t, share, dt: (share, 0)
        return keys


class RestartedPid(pid.Pid):
    """Its integral is cleared between firings."""

    def step(self, t, y, setpoint):
        self.sum *= self.plant.scored(t)
        return super().step(t, y, setpoint)


class ProgrammedKiln(Feature, Kiln):
    """Each firing is one request. A program starts from the measurement, and the kiln is still warm for the
    second; so the rivals' ramp starts from there too. A program's first sample is already one along it."""

    requests = ((Kiln.dt, "program", "glaze"), (36 * HOUR + Kiln.dt, "program", "glaze"))
    origin = 20.0

    def setpoint(self, t):
        return float(
            np.interp(t % (36 * HOUR) / HOUR, self.hours, (self.origin, *self.degrees[1:]), right=20)
        )

    def advance(self, t, u):
        super().advance(t, u)
        if t < 36 * HOUR and not self.scored(t):
            self.origin = self.y

    def keys(self, table):
        corners = zip(self.degrees[1:], np.diff(self.hours) * HOUR, strict=True)
        return {"programs": {"glaze": [*({"to": to, "over": over} for to, over in corners), {"to": 20}]}}

    def asked(self, t):
        return 20.0

    def rivals(self, seed):
        gains, plant = tuned(Kiln, pid.amigo_pid), type(self)(seed)
        return [rival(type(self), seed, gains), Run(plant).under(RestartedPid(plant, gains))]

    def judge(self, ours, theirs):
        ratio, restarted = (error(ours, 36 * HOUR).mean() / error(each, 36 * HOUR).mean() for each in theirs)
        return {"second firing / PID": ratio, "/ restarted PID": restarted}, ratio <= 0.5


class AnnouncedMorning(Feature, UnderfloorRoom):
    """At 22:00 each evening: 19 degrees now, and 21 at 06:00. Judged on the last seven mornings."""

    mornings = np.arange(22 * HOUR, UnderfloorRoom.duration, DAY)
    requests = tuple((t - 8 * HOUR, "program", "night") for t in mornings)

    def keys(self, table):
        return {"programs": {"night": [{"to": 19}, {"hold": "8h"}, {"to": 21}]}}

    def asked(self, t):
        return 21.0

    def lateness(self, run):
        """Minutes after 06:00 at which the room last came into its band, by 10:00."""
        t, y = np.array(run.rows).T[:2]
        cold = y < 21 - self.band
        return [
            round((t[cold & (t < each + 4 * HOUR)][-1] + self.dt - each) / MINUTE)
            for each in self.mornings[-7:]
        ]

    def judge(self, ours, theirs):
        late = self.lateness(ours)
        on_time = sum(abs(each) <= 30 for each in late)
        return {"on time": on_time, "minutes late": late, "PID": self.lateness(theirs[1])}, on_time >= 5


class AveragingTank(Feature, SurgeTank):
    def keys(self, table):
        return {"tuning": {"tolerance": 25}}

    def rivals(self, seed):
        return [rival(SurgeTank, seed, pid.Gains(-1, 4800))]

    def judge(self, ours, theirs):
        travel, theirs_travel = (run.measures()["travel"] for run in (ours, theirs[0]))
        figures = {"furthest": error(ours).max(), "PI": error(theirs[0]).max()}
        figures |= {"travel": travel, "PI's travel": theirs_travel}
        return figures, figures["furthest"] <= 25 and travel <= theirs_travel


class BatteryValve(Feature, RadiatorRoom):
    """The room's radiator behind a motorised valve. The PI may move it at every sample."""

    relay = None

    def keys(self, table):
        return {"command": table["command"] | {"min_change": 5}, "tuning": {"tolerance": 0.3}}

    def judge(self, ours, theirs):
        within, theirs_within = ((error(run) <= 0.3).mean() for run in (ours, theirs[0]))
        daily = ours.messages * DAY / self.duration
        figures = {"messages a day": daily, "within": within, "PI": theirs_within}
        return figures, daily <= 50 and within >= theirs_within


class SteadyValve(BatteryValve):
    """The same with no night setback."""

    night = 21


def with_own(name, kind):
    rule = RULES[name]

    class Own(Feature, kind):
        def keys(self, table):
            return {"tuning": {"pid": {k: float(v) for k, v in tuned(kind, rule)._asdict().items()}}}

        def rivals(self, seed):
            return [rival(kind, seed, tuned(kind, rule))]

        def judge(self, ours, theirs):
            whole, later = (
                error(ours, t).mean() / error(theirs[0], t).mean() for t in (0, kind.duration / 2)
            )
            return {"whole / rival": whole, "later": later}, whole <= 1.1

    return Own


SCENARIOS = {
    kind.__name__: kind
    for kind in (
        SplitFermenter,
        RelayFermenter,
        SplitExtruder,
        SplitIncubator,
        SplitSupplyAir,
        ProgrammedKiln,
        AnnouncedMorning,
        AveragingTank,
        BatteryValve,
        SteadyValve,
    )
} | {f"{name}:{kind.__name__}": with_own(name, kind) for name in RULES for kind in scoring.SCENARIOS}


class Device:
    """Takes a loop's messages. A second command acts against the first."""

    def __init__(self, run):
        self.run, self.positions, run.messages, run.both_on = run, [run.plant.initial, 0.0], 0, 0

    def take(self, index, value):
        self.positions[index] = value
        self.run.messages += 1
        self.run.both_on += min(self.positions) > 0

    @property
    def u(self):
        return self.positions[0] - self.positions[1]


class InProcess(drivers.InProcess):
    def __init__(self, run):
        self.device = Device(run)
        clocked = {"trigger": "clock"} if isinstance(run.plant, RelayFermenter) else {}
        super().__init__(run.plant, clocked | run.plant.keys(drivers.table(run.plant, "plant") | clocked))

    def take(self, index, value):
        self.device.take(index, value)
        super().take(0, self.device.u)

    def step(self, t, y, setpoint):
        return super().step(t, y, self.plant.asked(t))


def over_mqtt(cli, runs):
    """In lockstep through Mosquitto. A loop may answer a sample with no message, or two; so a spare loop is
    sent the last reading of each round, and its answer ends the round."""
    runs = {f"p{i}": run for i, run in enumerate(runs)}
    loops = {name: drivers.table(run.plant, name) for name, run in runs.items()}
    loops = {name: table | runs[name].plant.keys(table) for name, table in loops.items()}
    loops["spare"] = drivers.table(SurgeTank(), "spare") | {"mode": "manual", "sample_time": HOUR}
    asked, devices = {n: loops[n]["setpoint"] for n in runs}, {n: Device(run) for n, run in runs.items()}
    relays = {name: Cycler(*run.plant.relay) for name, run in runs.items() if run.plant.relay}
    with wire.rig(cli, loops) as rig:
        rig.client.subscribe("plant/+/command/+")
        while runs:
            for name, run in runs.items():
                if (setpoint := run.plant.asked(run.now)) != asked[name]:
                    asked[name] = setpoint
                    rig.set_setpoint(name, setpoint)
                for request, payload in drivers.due(run.plant, run.now):
                    rig.client.publish(f"{wire.PREFIX}/loops/{name}/set/{request}", payload)
                rig.client.publish(f"plant/{name}/measurement", repr(run.plant.measure()))
            rig.client.publish("plant/spare/measurement", "50")
            while (message := rig.client.receive(20))[0] != "plant/spare/command":
                devices[message[0].split("/")[1]].take(message[0].endswith("cooler"), float(message[1]))
            for name, run in list(runs.items()):
                u = devices[name].u
                run.apply(
                    100 * relays[name].step(run.now, u / 100, run.plant.dt)[0] if name in relays else u, 0
                )
                if run.over:
                    del runs[name]
                    rig.client.publish(f"{wire.PREFIX}/loops/{name}/set/mode", "observe")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="scenarios; all by default")
    parser.add_argument("--cli", help="the service's executable, to run through Mosquitto and not in process")
    parser.add_argument("--seeds", type=lambda text: list(map(int, text.split(","))), default=[0])
    parser.add_argument("--plot", metavar="FOLDER", help="a picture of each run")
    parser.add_argument("--events", action="store_true", help="list the loop's events; in process only")
    args = parser.parse_args()
    names = [name for name in SCENARIOS if not args.names or {name, name.split(":")[0]} & set(args.names)]
    runs = {(name, seed): Run(SCENARIOS[name](seed)) for name in names for seed in args.seeds}
    if args.cli:
        over_mqtt(args.cli, runs.values())
    met = 0
    for (name, seed), ours in runs.items():
        if not args.cli:
            ours.under(InProcess(ours))
        theirs = ours.plant.rivals(seed)
        figures, holds = ours.plant.judge(ours, theirs)
        met += bool(holds)
        shown = "  ".join(f"{key} {np.round(value, 3).tolist()}" for key, value in figures.items())
        print(f"{name:<28}{seed}  {shown}{'' if holds else '  MISSED'}", flush=True)
        for t, kind, reason in ours.events if args.events else ():
            print(f"    {t / HOUR:8.2f} h  {kind}: {reason}")
        if args.plot:
            others = [theirs[0].measures(), theirs[-1].measures()]
            scoring.plot(ours.measures(), others, f"{args.plot}/{name.replace(':', '-')}-{seed}.png")
    print(json.dumps({"runs": len(runs), "met": met}))


if __name__ == "__main__":
    main()
