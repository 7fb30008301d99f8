"""A relay test: swing one command so that one output keeps crossing a line."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.jit import Vector
from service.loop.tuner.commissioning.first_step import FirstStep

# Each leg's switching level, in thresholds, and its share of the amplitude. Narrow legs show the delay, wide
# ones the gain, and the mix keeps half a period from passing for a delay with the opposite sign.
LEGS = ((1.0, 1.0), (1.0, 1.0), (1.6, 0.8), (0.2, 1.0), (0.2, 1.0), (1.0, 1.0), (1.6, 0.8))
# How far the output should run past its switching level, in thresholds. The amplitude adapts to this.
OVERRUN = 1.2
# Samples. The peaks of a shorter leg would be filtered out as spikes, and the amplitude would grow unchecked.
SHORTEST_LEG = 4
# A round of the test ends up to three legs early once it has this many samples, as on a slow plant.
AMPLE_SAMPLES = 100
# From an actuator limit the output can go only one way. The threshold is then this share of the usual one,
# and the line two such thresholds out.
ONE_SIDED = 0.7


@dataclass(eq=False)
class Relay:
    output: int
    sign: float
    """Of the gain from the command to that output."""
    centre: float
    threshold: float
    widest: float
    """The limit on a switching level, in thresholds."""
    bias: float
    amplitude: float
    floor: float
    ceiling: float
    """The command stays between these."""
    heading: float
    """+1 while pushing the output up, -1 while pushing it down."""
    patience: int
    """Samples between checks that the output is on its way."""
    low: Vector
    high: Vector
    """The outputs' extremes in this leg."""
    mark: float = 0.0
    """The furthest the output has been from the line since the last check."""
    check_at: int = 0
    age: int = 0
    legs: int = 0
    round_ends: int = len(LEGS) + 1
    round_samples: int = 0
    effort: float = 0.0
    earlier_age: int = 0
    earlier_effort: float = 0.0

    @classmethod
    def after(cls, step: FirstStep, output: int, way: float, y: Vector, rest: float, reach: float) -> Self:
        """`step`, from the command `rest`, has moved `output` up or down as `way` is 1 or -1."""
        sign, size, threshold = way * step.direction, step.swing(way), step.threshold
        # A weak plant only just reached the threshold, and would be slow to do so again.
        weak = way == step.earned
        threshold *= 0.6 if weak else 1
        relay = cls(
            output=output,
            sign=sign,
            centre=float(step.baseline.level[output]),
            threshold=threshold,
            widest=math.inf,
            bias=rest,
            amplitude=size,
            floor=max(rest - reach, 0.0),
            ceiling=min(rest + reach, 1.0),
            heading=way,
            patience=max(step.age - 3 * step.grown // 4 if weak else step.age, 8),
            low=y.copy(),
            high=y.copy(),
        )
        if drift := float(step.baseline.slope[output]):
            # Stay where the drift has led, and lean against it by what the step showed that takes.
            lean = min(max(0.7 * drift * step.age * size / threshold, -size), size)
            relay.centre, relay.bias = float(y[output]) - way * threshold, rest - sign * lean
            relay.floor, relay.ceiling = max(rest - 1.5 * reach, 0.0), min(rest + 1.5 * reach, 1.0)
        if not 0 <= rest - step.direction * size <= 1:
            relay.threshold, relay.widest = ONE_SIDED * threshold, 1.0
            relay.centre += 2 * way * relay.threshold
            relay.bias, relay.amplitude = rest + step.direction * size / 2, size / 2
        relay.check_at = relay.patience
        return relay

    @property
    def has_told_enough(self) -> bool:
        """True for the one sample that ends each round of the test."""
        return self.legs > 0 and self.age == 0 and self.legs == self.round_ends

    def _leg(self, offset: int = 0) -> tuple[float, float]:
        level, share = LEGS[(self.legs + offset) % len(LEGS)]
        return min(level, self.widest) * self.threshold, share

    def _bounded(self, command: float) -> float:
        return min(max(command, self.floor), self.ceiling)

    def _command(self) -> float:
        return self._bounded(self.bias + self.sign * self.heading * self.amplitude * self._leg()[1])

    def step(self, y: Vector) -> float:
        self.age += 1
        self.effort += self._command()
        self.low, self.high = np.minimum(self.low, y), np.maximum(self.high, y)
        behind = self.heading * (self.centre - float(y[self.output]))
        self.mark = max(self.mark, behind)
        if behind < -self._leg()[0] and self.age >= SHORTEST_LEG:
            self._switch(y)
        elif self.age >= self.check_at:
            self._check(y, behind)
        return self._command()

    def _check(self, y: Vector, behind: float) -> None:
        """Settle for an output that is near the line, and push harder on one that has stalled short of it."""
        closing = self.mark - behind > 0.2 * self.threshold
        self.mark, self.check_at = behind, self.age + self.patience
        if closing and behind < self.threshold / 2:
            self._switch(y)
            return
        if closing and self.age < 3 * self.patience:
            return
        self.patience += self.patience // 4
        spent = self._command() == (self.ceiling if self.sign * self.heading > 0 else self.floor)
        if behind < 0:
            self._switch(y)
        elif not spent:
            self.bias = self._bounded(self.bias + self.sign * self.heading * self.amplitude / 2)
        elif not closing:
            self.centre = float(y[self.output]) - self.heading * self.threshold
            self._switch(y)

    def _switch(self, y: Vector) -> None:
        if self.legs > 0:
            swing = (self.high - self.low) / 2
            far = self.high if self.heading < 0 else self.low
            swing[self.output] = abs(far[self.output] - self.centre) - self._leg(-1)[0] + self.threshold
            overrun = max(float(swing.max()) / self.threshold - 1, 1e-3)
            grown = self.amplitude * min(max((OVERRUN / overrun) ** 0.7, 0.6), 1.4)
            self.amplitude = min(grown, max(0.4 * (self.ceiling - self.floor), self.amplitude))
        if self.legs > 1:
            # Over a whole cycle the output ends where it began, so the mean command is what holds it there.
            self.bias += ((self.effort + self.earlier_effort) / (self.age + self.earlier_age) - self.bias) / 2
        if self.legs == self.round_ends:
            self.round_ends, self.round_samples = self.legs + len(LEGS), 0
        self.round_samples += self.age
        if self.legs >= self.round_ends - 4 and self.round_samples >= AMPLE_SAMPLES:
            self.round_ends = self.legs + 1
        self.earlier_age, self.earlier_effort, self.age, self.effort = self.age, self.effort, 0, 0.0
        self.heading, self.legs, self.check_at = -self.heading, self.legs + 1, self.patience
        self.mark = self.heading * (self.centre - float(y[self.output]))
        self.low, self.high = y.copy(), y.copy()
