"""One plant of the demo, and its twin under a fixed PI with the same noise and setpoints."""

from collections import deque
from dataclasses import replace
from typing import Any

from service.plants.catalogue import Example
from service.plants.fixed_pi import FixedPi
from service.plants.lags import LagPlant

# All in samples. The setpoint first moves once a loop has had time to commission itself.
FIRST_STEP, STEP_EVERY = 500, 125
CHANGE_LASTS = 50
HISTORY = 500
# These start switched off. The others start at their setpoints.
FROM_COLD = ("oven", "chiller")


class DemoPlant:
    def __init__(self, name: str, example: Example, length: int) -> None:
        self.name, self.example, self.length = name, example, length
        self.command = self._initial = example.command_range[0] if name in FROM_COLD else example.initial
        self.plant, self.twin = (
            LagPlant(example.before, example.sample_time, self._initial, example.noise) for _ in range(2)
        )
        self._pi = FixedPi(example.before, example.sample_time, example.command_range, self._initial)
        self.sample = 0
        self.state: dict[str, Any] = {}
        self.history: deque[tuple[float, float]] = deque(maxlen=HISTORY)
        self.operated = False
        """Someone has taken the loop off its script."""
        self._chosen: float | None = None
        self._errors: dict[str, list[float]] = {}

    @property
    def setpoint(self) -> float:
        if self._chosen is not None:
            return self._chosen
        steps = max(self.sample - FIRST_STEP + STEP_EVERY, 0) // STEP_EVERY
        return self.example.setpoints[steps % 2]

    @property
    def changed(self) -> bool:
        return self.sample >= self.length // 2

    @property
    def driven(self) -> bool:
        return self.state.get("mode") != "observe"

    def hear(self, state: dict[str, Any]) -> None:
        """A setpoint that is not the script's is an operator's. It then stands, for the PI too."""
        self.state = state
        if self._chosen is not None or state["setpoint"] not in self.example.setpoints:
            self._chosen = state["setpoint"]
        self.operated |= self._chosen is not None or state["mode"] != "auto" or state["frozen"]

    @property
    def scripted(self) -> bool:
        return self._chosen is None

    def measure(self) -> float:
        """A transmitter saturates, however far an operator drives the plant."""
        low, high = self.example.measurement_range
        return min(max(self.plant.measure(), low), high)

    def advance(self) -> None:
        setpoint, example = self.setpoint, self.example
        self.history.append((self.plant.output, self.twin.output))
        if self.sample >= FIRST_STEP:
            sums = self._errors.setdefault("after" if self.changed else "before", [0.0, 0.0, 0])
            sums[0] += abs(self.plant.output - setpoint)
            sums[1] += abs(self.twin.output - setpoint)
            sums[2] += 1
        if self.changed:
            done = min((self.sample - self.length // 2) / CHANGE_LASTS, 1)
            old, new = example.before, example.after
            lags = tuple(a + done * (b - a) for a, b in zip(old.lags, new.lags, strict=True))
            dynamics = replace(old, gain=old.gain + done * (new.gain - old.gain), lags=lags)
            self.plant.dynamics = self.twin.dynamics = dynamics
        self.plant.advance(self.command)
        self.twin.advance(self._pi.step(self.twin.measure(), setpoint))
        self.sample += 1

    def mean_errors(self) -> dict[str, tuple[float, float]]:
        """Mean absolute error under selftune and under the PI, before and after the change."""
        return {half: (ours / count, theirs / count) for half, (ours, theirs, count) in self._errors.items()}

    def configuration(self) -> str:
        example = self.example
        return f"""
[loops.{self.name}]
sample_time = {example.sample_time}
trigger = "message"
mode = "auto"
setpoint = {example.setpoints[0]}
measurement.topic = "plant/{self.name}/measurement"
measurement.range = {list(example.measurement_range)}
measurement.unit = "{"°C" if example.unit == "C" else example.unit}"
command.topic = "plant/{self.name}/command"
command.range = {list(example.command_range)}
command.unit = "%"
command.initial = {self._initial}
"""
