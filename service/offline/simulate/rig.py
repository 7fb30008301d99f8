"""The real `Loop`, wired to a plant on a simulated clock."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from controllers import PidGains
from estimators import ModelMatrix
from estimators.jit import Matrix
from service.config.loop import LoopSettings
from service.errors import InputError
from service.loop.changeover import OFF
from service.loop.inputs import Inhibit, Input, Readback, Reading, Request, Start, Tick
from service.loop.loop import Loop
from service.loop.operator_settings import OperatorSettings
from service.loop.state import activity
from service.loop.time_proportioning import SHORTEST_PULSE
from service.offline.simulate.plant import Plant
from service.offline.simulate.scenario import MAX_SAMPLES, Scenario, Step
from service.offline.traces import Decision, Trace
from service.plants.pid import FixedPid


@dataclass(frozen=True, eq=False)
class Run:
    trace: Trace
    outputs: Matrix
    """The measurements without their noise."""
    decisions: list[Decision]
    model: ModelMatrix | None


def check_timers(settings: LoopSettings, samples: int) -> None:
    """Relays and repeats act between samples, and each time is as much work as a sample."""
    periods = [each.repeat or inf for each in settings.command]
    periods += [max(each.relay.period, SHORTEST_PULSE) for each in settings.command if each.relay]
    if samples * settings.sample_time / min(periods) > MAX_SAMPLES:
        raise InputError(f"a relay or repeat acts over {MAX_SAMPLES:,} times; give a shorter --duration")


class Rig:
    """The loop's clock is one sample ahead of the trace's, as its first tick is a sample after Start."""

    def __init__(self, loop: Loop, plant: Plant, scenario: Scenario) -> None:
        self.loop, self._plant, self._scenario = loop, plant, scenario
        self._period, commands = loop.sample_time, len(loop.actuators)
        spare = max(step.change.delay for step in scenario.steps)
        self._process = plant.build(self._period, spare)
        self._positions, self._disturbances = plant.start[:commands], plant.start[commands:]
        self._load = [0.0] * commands
        self._now = 0.0
        self._decisions: list[Decision] = []

    def run(self, seed: int, progress: Callable[[], None] = lambda: None) -> Run:
        """The same seed gives every controller the same noise."""
        loop, period, samples = self.loop, self._period, self._scenario.samples
        noise = np.random.default_rng(seed).normal(size=(samples, len(self._plant.noise))) * self._plant.noise
        trace, outputs, phase = Trace(loop.settings), np.empty_like(noise), ""
        steps = defaultdict(list)
        for step in self._scenario.steps:
            steps[step.sample].append(step)
        self._start()
        for sample in range(samples):
            self._now = (sample + 1) * period
            for step in steps.get(sample, ()):
                self._take(step)
            outputs[sample] = self._process.outputs
            measured = (outputs[sample] + noise[sample]).tolist()
            self._sample(measured)
            doing = activity(loop)
            if doing[0] != phase:
                phase = doing[0]
                self._decisions.append(Decision(sample * period, "phase", f"{phase}. {doing[1]}"))
            applied = self._hold((sample + 2) * period)
            trace.add(
                sample * period,
                doing,
                setpoint=loop.operator.setpoint,
                measurement=measured,
                command=applied,
                disturbance=self._disturbances,
            )
            felt = [value + load for value, load in zip(applied, self._load, strict=True)]
            self._process.advance(felt + self._disturbances)
            progress()
        return Run(trace, outputs, self._decisions, loop.model)

    def _start(self) -> None:
        self._feed(Start())
        for index in range(len(self._positions)):
            self._report(index)

    def _take(self, step: Step) -> None:
        if step.kind == "change":
            self._process.change(step.change)
        elif step.kind == "load":
            self._load = list(step.values)
        elif step.kind == "disturbance":
            self._disturbances = list(step.values)
        else:
            self._order(step)

    def _order(self, step: Step) -> None:
        mode = "manual" if step.kind == "output" else "auto"
        if self.loop.operator.mode != mode:
            self._feed(Request("mode", mode))
        self._ask(step)

    def _ask(self, step: Step) -> None:
        if step.kind == "program":
            self._feed(Request("program", step.program))
        else:
            self._request(step.kind, step.values)

    def _request(self, name: str, values: Sequence[float]) -> None:
        self._feed(Request(name, f"[{','.join(repr(float(value)) for value in values)}]"))

    def _sample(self, measured: list[float]) -> None:
        # Disturbances first, because the last measurement may complete the sample.
        for index, value in enumerate(self._disturbances, len(measured)):
            self._feed(Reading(index, value))
        for index, value in enumerate(measured):
            self._feed(Reading(index, value))
        if self.loop.deadline <= self._now:
            self._feed(Tick())

    def _hold(self, end: float) -> list[float]:
        """Let the loop's timers run until `end`; return each actuator's mean position."""
        start, first = self._now, self._positions.copy()
        excess = [0.0] * len(first)
        while self._now < end:
            until = min(max(self.loop.deadline, np.nextafter(self._now, inf)), end)
            for i, position in enumerate(self._positions):
                excess[i] += (position - first[i]) * (until - self._now)
            self._now = float(until)
            if until < end:
                self._feed(Tick())
        return [position + area / (end - start) for position, area in zip(first, excess, strict=True)]

    def _feed(self, event: Input) -> None:
        commands = self.loop.step(self._now, event)
        if self.loop.event_log.events:
            time = max(self._now - self._period, 0.0)
            news = self.loop.event_log.drain()
            self._decisions += [Decision(time, *each) for each in news if each.kind != "request_accepted"]
        for index, value in commands:
            table = self.loop.settings.command[index]
            if table.decimals is not None and not table.relay:
                value = (
                    round((value - table.offset) / table.scale, table.decimals) * table.scale + table.offset
                )
            self._positions[index] = value
            self._report(index)

    def _report(self, index: int) -> None:
        if self.loop.settings.command[index].readback:
            self._feed(Readback(index, self._positions[index]))


class PidRig(Rig):
    """PIDs as the operator of a loop in manual, so that they meet the same limits, relays and trips."""

    def __init__(self, loop: Loop, plant: Plant, scenario: Scenario, gains: Sequence[PidGains]) -> None:
        super().__init__(loop, plant, scenario)
        self._pids = [FixedPid(each, loop.sample_time) for each in gains]
        self._operator = OperatorSettings(loop.settings)
        self._driving = True

    def _start(self) -> None:
        super()._start()
        self._feed(Request("mode", "manual"))
        self._feed(Inhibit(True))

    def _order(self, step: Step) -> None:
        self._driving = step.kind != "output"
        self._ask(step)

    def _sample(self, measured: list[float]) -> None:
        loop = self.loop
        if self._driving and not loop.interlock.engaged:
            if loop.operator.program:
                # The loop moves a program on only in auto.
                loop.setpoints.move_on([0.0] * len(measured))
            self._operator.setpoint = loop.operator.setpoint
            setpoints = self._operator.ramp(measured)
            wanted = [each.position if np.isnan(each.command) else each.command for each in loop.actuators]
            if (split := loop.changeover) and loop.settings.sides:
                # The PID's output is in the raising side's units, and negative for the other.
                width = 2 * loop.actuators[loop.settings.sides[0]].span
                signed = self._pids[0].step(measured[0], setpoints[0], (split.last - OFF) * width)
                wanted = split.values(min(max(OFF + signed / width, 0.0), 1.0))
            else:
                for i, pid in enumerate(self._pids):
                    wanted[i] = loop.actuators[i].clip(pid.step(measured[i], setpoints[i], wanted[i]))
            self._request("output", wanted)
        else:
            self._operator.restart_ramp()
            for pid in self._pids:
                pid.restart()
        super()._sample(measured)
