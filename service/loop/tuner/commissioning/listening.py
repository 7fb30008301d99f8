"""Before any test: learn the noise, and where the outputs are heading when left alone."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimators.batch.process_likelihood import Flags
from estimators.jit import Matrix, Vector
from service.loop.tuner.noise import noise_level

# In samples. The shortest gives a noise level and a slope; the longest bounds memory.
SHORTEST_LISTEN, LONGEST_LISTEN = 16, 512
# A slope or a bend counts from this many standard errors.
SIGNIFICANT = 4.5
# A drift is steady if its slope changes by less than this share between two looks.
STEADY = 0.08


class Baseline(NamedTuple):
    level: Vector
    slope: Vector
    """A sample; exactly 0 for an output that is still."""
    noise: Vector


@dataclass(eq=False)
class Listening:
    """Waits for each output to be still, or to drift steadily away from its setpoint.

    A plant that is settling, or making for its setpoint, is left alone: its motion could pass for an answer.
    """

    length: int = SHORTEST_LISTEN
    pipeline: int = 0
    """Samples for which an earlier test may still be on its way through a dead time."""
    readings: list[list[float]] = field(default_factory=list)
    age: int = 0
    next_look: int = SHORTEST_LISTEN
    settling: bool = False
    last_slope: list[float] = field(default_factory=list)

    def step(self, y: Vector, setpoint: Vector, threshold: float) -> Baseline | None:
        if self.pipeline:
            self.pipeline -= 1
            return None
        self.readings.append(y.tolist())
        del self.readings[:-LONGEST_LISTEN]
        self.age += 1
        if self.age < self.next_look:
            return None
        self.next_look += 4 + self.age // 16
        # The first third is left out, since a plant may start with a transient and then drift steadily.
        raw = np.array(self.readings[-max(2 * self.age // 3, SHORTEST_LISTEN) :])
        baseline, bent = _trend(raw)
        travel = np.abs(baseline.slope) * len(raw)
        approaching = (setpoint - baseline.level) * np.sign(baseline.slope) > 0
        # The middle of an S-shaped transient is straight too, but not for two looks.
        unsteady = np.abs(baseline.slope - (self.last_slope or 0)) > STEADY * np.abs(baseline.slope)
        self.last_slope = np.where(bent, 0, baseline.slope).tolist()
        self.settling = bool(((travel > threshold / 3) & (bent | approaching | unsteady)).any())
        if self.settling or (self.age < self.length and travel.max() < threshold):
            return None
        return baseline


def _trend(raw: Matrix) -> tuple[Baseline, Flags]:
    """A line through the readings, and which of them bend away from it."""
    count = len(raw) - 2
    # The median of three takes out spikes.
    level = np.sort([raw[:-2], raw[1:-1], raw[2:]], axis=0)[1]
    noise = np.array([noise_level(column.copy()) for column in raw.T])
    shapes = np.linalg.qr(np.vander(np.linspace(-1, 1, count), 4, increasing=True))[0]
    parts = shapes.T @ level
    line = shapes[:, :2] @ parts[:2]
    slope = np.where(np.abs(parts[1]) > SIGNIFICANT * noise, line[1] - line[0], 0)
    bent = np.hypot(parts[2], parts[3]) > SIGNIFICANT / math.sqrt(2) * noise + 0.02 * np.abs(parts[1])
    return Baseline(np.where(slope, line[-1] + slope, level.mean(axis=0)), slope, noise), bent
