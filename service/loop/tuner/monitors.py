"""Rules that watch the closed loop, whatever the model says."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.jit import Matrix, Vector, lean_kernel
from service.loop.tuner.noise import SPIKE

# A swing counts from this many noise deviations, and from this share of the range.
SWING_DEVIATIONS, SMALLEST_SWING = 4.0, 0.004
# A sound design shrinks its swings to a fifth each cycle. One that keeps this share is close to unstable.
SLOW_DECAY = 0.7
# Half cycles that make an oscillation, or a violent one: a swing beyond this share of the range.
SWINGS, VIOLENT_SWINGS, VIOLENT = 5, 2, 0.1
# Fewer will do when they grow by this factor in a cycle.
GROWING_SWINGS, GROWTH = 3, 1.3
# A loop that rings keeps time. Half cycles that differ by more than this factor are separate upsets.
IRREGULAR = 2.5
# Verdicts, in rising order.
NO_ALARM, STEADY, GROWING, WILD = range(4)
# The columns of an oscillation's state.
SMOOTH, SIDE, PEAK, LAST_PEAK, EARLIER_PEAK, COUNT, AGE, CALM, LAST_AGE = range(9)


@lean_kernel
def _follow(
    state: Matrix, y: Vector, trajectory: Vector, noise: Vector, tolerated: Vector, horizon: int
) -> int:
    severity = NO_ALARM
    for i in range(len(y)):
        own = state[i]
        own[SMOOTH] += (y[i] - trajectory[i] - own[SMOOTH]) / 2
        size = abs(own[SMOOTH])
        outside = size > max(SWING_DEVIATIONS * noise[i], SMALLEST_SWING, tolerated[i])
        own[AGE], own[CALM] = own[AGE] + 1, 0 if outside else own[CALM] + 1
        if outside and own[SMOOTH] * own[SIDE] <= 0:
            lasting = own[SIDE] != 0 and own[PEAK] >= SLOW_DECAY * own[EARLIER_PEAK]
            regular = max(own[AGE], own[LAST_AGE]) <= IRREGULAR * min(own[AGE], own[LAST_AGE]) + 1
            own[COUNT], own[LAST_AGE] = (own[COUNT] + 1 if regular else 1) if lasting else 0, own[AGE]
            violent = min(own[PEAK], own[LAST_PEAK]) > VIOLENT
            growing = (
                own[PEAK] > max(GROWTH * own[EARLIER_PEAK], VIOLENT / 4) and own[COUNT] >= GROWING_SWINGS
            )
            if growing or own[COUNT] >= (VIOLENT_SWINGS if violent else SWINGS):
                severity, own[COUNT] = max(severity, WILD if violent else GROWING if growing else STEADY), 0
            own[EARLIER_PEAK], own[LAST_PEAK], own[PEAK] = own[LAST_PEAK], own[PEAK], 0.0
            own[SIDE], own[AGE] = math.copysign(1, own[SMOOTH]), 0
        own[PEAK] = max(own[PEAK], size)
        # Upsets with a rest between them, or slower than the loop could make them, come from outside.
        if own[CALM] > horizon or own[AGE] > 6 * horizon:
            for k in range(SIDE, len(own)):
                own[k] = 0.0
    return severity


@dataclass(eq=False)
class Oscillation:
    """Swings about the reference trajectory that do not die away."""

    state: Matrix

    @classmethod
    def calm(cls, outputs: int) -> Self:
        return cls(np.zeros((outputs, LAST_AGE + 1)))

    def reset(self) -> None:
        self.state[:] = 0

    def severity(self, y: Vector, trajectory: Vector, noise: Vector, tolerated: Vector, horizon: int) -> int:
        """Take one sample, and give a verdict. Swings up to `tolerated` do not count."""
        return _follow(self.state, y, trajectory, noise, tolerated, horizon)

    @property
    def amplitude(self) -> Vector:
        return np.maximum(self.state[:, LAST_PEAK], self.state[:, EARLIER_PEAK])


# The columns of a spike screen's state.
ERROR, ROUGHNESS, SUSPECT = range(3)


@lean_kernel
def _screen(state: Matrix, y: Vector, predicted: Vector, noise: Vector, accepted: Vector) -> int:
    spikes = 0
    for i in range(len(y)):
        own = state[i]
        jump = abs(y[i] - predicted[i] - own[ERROR])
        if jump > 1.2 * SPIKE * noise[i] + 2 * own[ROUGHNESS] and not own[SUSPECT]:
            own[SUSPECT], accepted[i] = 1.0, predicted[i] + own[ERROR]
            continue
        if own[SUSPECT] and jump < SPIKE * noise[i] + 2 * own[ROUGHNESS]:
            spikes += 1
        own[ERROR], own[SUSPECT], accepted[i] = y[i] - predicted[i], 0.0, y[i]
        own[ROUGHNESS] = max(jump - 3 * noise[i], 0.8 * own[ROUGHNESS])
    return spikes


@dataclass(eq=False)
class SpikeScreen:
    """A reading that leaps from the prediction is accepted only once the next one agrees."""

    state: Matrix
    accepted: Vector

    @classmethod
    def trusting(cls, outputs: int) -> Self:
        return cls(np.zeros((outputs, 3)), np.zeros(outputs))

    def screen(self, y: Vector, predicted: Vector, noise: Vector) -> int:
        """Set `accepted`, and return how many earlier readings have now proved to be spikes."""
        return _screen(self.state, y, predicted, noise, self.accepted)
