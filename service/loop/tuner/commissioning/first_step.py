"""Steps one command, by more and more, until an output answers."""

import math
from dataclasses import dataclass

import numpy as np

from estimators.jit import Vector
from service.loop.tuner.commissioning.listening import Baseline

# Samples after which the step doubles to its usual size.
FIRST_WAIT = 24
# Until this many samples it grows further only on a small answer that is levelling off, since a long delay
# or an inverse response may hide a large gain.
LONG_SILENCE = 50 * FIRST_WAIT
# After this many the command is taken to have no effect.
DEAD_SILENCE = 256 * FIRST_WAIT


@dataclass(eq=False)
class FirstStep:
    baseline: Baseline
    direction: float
    size: float
    usual: float
    roomy: float
    """The size to which it may grow after a short silence, such as a valve's dead zone makes."""
    largest: float
    threshold: float
    departures: Vector
    """Summed since the step was last reviewed."""
    answer: float = 0.0
    """The largest mean departure up to that review."""
    age: int = 0
    reviewed: int = 0
    review: int = FIRST_WAIT
    grown: int = 0
    """The age at which the step last grew."""
    faint: bool = False
    """Something answers, though under the threshold."""
    earned: float = 0.0
    """The sign of the small answer on which the step grew, if it did."""

    def step(self, y: Vector) -> tuple[int, float] | None:
        """The output that has answered, and which way."""
        self.age += 1
        departure = y - self.baseline.level - self.age * self.baseline.slope
        output = int(np.abs(departure).argmax())
        if abs(departure[output]) > self.threshold:
            return output, math.copysign(1, departure[output])
        self.departures = self.departures + departure
        if self.age == self.review:
            self._review()
        return None

    def swing(self, way: float) -> float:
        """The amplitude to go on with, now that an output has answered this way."""
        return self.size if way == self.earned else min(self.size, self.roomy)

    def _review(self) -> None:
        window = self.age - self.reviewed
        output = int(np.abs(self.departures).argmax())
        answer, noise = float(self.departures[output]) / window, float(self.baseline.noise[output])
        self.faint = abs(answer) > max(1.5 * noise, 0.05 * self.threshold)
        # What the answer would gain, at its present pace, in as long again as the step has lasted.
        coming = (answer - self.answer) * math.copysign(self.age / window, answer)
        levelling = (
            self.faint and abs(coming) < 0.8 * abs(answer) and abs(answer) + coming < 1.3 * self.threshold
        )
        silent = self.age >= max(LONG_SILENCE, 2 * self.grown) and abs(answer) < self.threshold / 5
        hopeful = self.size < self.roomy and self.age >= 3 * max(FIRST_WAIT, self.grown) and not self.faint
        if hopeful:
            self.size, self.grown = min(2 * self.size, self.roomy), self.age
        elif self.earned and (answer - self.answer) * self.earned < -noise:
            # It is turning back, so it was the dip of an inverse response.
            self.size, self.earned = self.usual, 0.0
        elif levelling and self.size == self.largest:
            self.threshold = min(self.threshold, 0.9 * abs(answer))
        elif self.size < self.usual or silent or (levelling and coming > -noise):
            self.size, self.grown = min(2 * self.size, self.largest), self.age
            self.earned = math.copysign(1, answer) if levelling else 0.0
        self.reviewed, self.review = self.age, self.age + max(FIRST_WAIT // 2, self.age // 3)
        self.departures, self.answer = np.zeros_like(self.departures), answer
