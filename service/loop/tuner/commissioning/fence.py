"""The band that commissioning must keep the outputs in."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.jit import Vector

# Samples of drift that are allowed beyond the band. What took this long to turn was no steady drift.
TURNING_SAMPLES = 16


@dataclass(eq=False)
class Fence:
    low: Vector
    high: Vector
    drift: float
    """How fast the outputs were moving, a sample, before the test began."""
    grace: float
    """How much further a drift may carry them while the test is turning it."""
    first_overstep: float = 0.0
    samples_outside: int = 0

    @classmethod
    def around(cls, level: Vector, setpoint: Vector, excursion: float, drift: float) -> Self:
        """Moving towards the setpoint is no excursion."""
        low, high = np.minimum(level, setpoint) - excursion, np.maximum(level, setpoint) + excursion
        return cls(low, high, drift, TURNING_SAMPLES * drift)

    def is_breached(self, y: Vector) -> bool:
        """Whether an output is outside and still leaving, faster than it would have if left alone."""
        overstep = float(np.maximum(self.low - y, y - self.high).max())
        if overstep <= 0 or not self.samples_outside:
            self.first_overstep, self.samples_outside = overstep, int(overstep > 0)
            return False
        self.samples_outside += 1
        if overstep > self.grace:
            return overstep > self.first_overstep
        return self.samples_outside > 4 and overstep - self.first_overstep > self.drift * self.samples_outside
