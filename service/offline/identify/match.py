"""How well a simulation matches a stretch of the log."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.jit import Vector

POOR_FIT = 50.0  # percent: the error is then half of the output's own deviation
# In errors on the rows fitted. A perfect model scores 50% on rows that move by two, and 67% by three.
_NOISE_BAND = 3.0


@dataclass(frozen=True)
class Match:
    movement: float
    """The measured output's deviation about its mean."""
    error: float
    """The root mean square of measured less simulated."""

    @classmethod
    def of(cls, measured: Vector, simulated: Vector) -> Self:
        if len(measured) < 2 or not np.ptp(measured):
            return cls(0.0, 0.0)
        return cls(float(measured.std()), float(np.sqrt(np.mean((measured - simulated) ** 2))))

    @property
    def percent(self) -> float | None:
        """100 is a perfect match; 0 is no better than the mean."""
        return 100 * (1 - self.error / self.movement) if self.movement else None


def held_out_fit(held_out: Match, training: Match) -> float | None:
    """None where a poor score says only that the rows are quiet, as under regulation at one setpoint.

    A simulation that strays from quiet rows is still scored: then the plant or its load has changed.
    """
    fit = held_out.percent
    quiet = min(_NOISE_BAND * training.error, (1 - POOR_FIT / 100) * training.movement)
    if fit is not None and fit < POOR_FIT and max(held_out.movement, held_out.error) < quiet:
        return None
    return fit
