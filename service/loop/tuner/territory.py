"""The rule for a plant whose gain may depend on where it is."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.jit import Vector
from service.loop.tuner.belief import Belief

# A gain that has fallen by this factor may rise again at another level.
FALLEN = 1.5
# Were the highest gain ever seen to return, a stage would move the output by this share of its range.
STAGE = 0.15
# Horizons that a stage lasts: one to arrive, and one for the learner to see how it went.
DWELL = 2


@dataclass(eq=False)
class Territory:
    """The levels at which the present model is known to hold. A setpoint beyond them is met in stages."""

    low: Vector
    high: Vector
    strongest: Vector
    """The largest response that any model has given each output."""
    stage: float = np.inf
    extended_at: int = 0

    @classmethod
    def unexplored(cls, outputs: int) -> Self:
        return cls(np.full(outputs, np.inf), np.full(outputs, -np.inf), np.zeros(outputs))

    def adopt(self, belief: Belief, y: Vector, now: int, changed: bool) -> None:
        response = belief.reach(2 / belief.horizon)
        self.strongest = np.maximum(self.strongest, response)
        fall = float((self.strongest / response).max())
        self.stage = STAGE / fall if fall > FALLEN else np.inf
        if changed:
            self.low, self.high = y.copy(), y.copy()
        self.extend(y, now)

    def extend(self, y: Vector, now: int) -> None:
        self.low, self.high, self.extended_at = np.minimum(self.low, y), np.maximum(self.high, y), now

    def aim(self, y: Vector, setpoint: Vector, now: int, horizon: int) -> Vector:
        if now - self.extended_at >= DWELL * horizon:
            self.extend(y, now)
        return np.minimum(np.maximum(setpoint, self.low - self.stage), self.high + self.stage)
