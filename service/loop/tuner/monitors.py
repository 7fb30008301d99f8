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
SWINGS, FEWEST_SWINGS, VIOLENT = 5, 2, 0.1
# Fewer will do when swings beyond this share of the range grow by this factor in a cycle.
GROWING_SWINGS, LARGE, GROWTH = 3, 0.02, 1.3
# A loop that rings keeps time. Half cycles that differ by more than this factor are separate upsets.
IRREGULAR = 2.5
# Response times. The loop cannot make a longer half cycle than this.
SLOWEST_SWING = 4
# Verdicts, in rising order.
VERDICTS = 4
NO_ALARM, STEADY, GROWING, WILD = range(VERDICTS)
# The columns of an oscillation's state.
SMOOTH, SIDE, PEAK, LAST_PEAK, EARLIER_PEAK, COUNT, AGE, CALM, LAST_AGE = range(9)


@lean_kernel
def _verdict(own: Vector) -> int:
    """A load that comes and goes makes two swings of any size, so the one after them decides."""
    if own[COUNT] < FEWEST_SWINGS or own[PEAK] < SLOW_DECAY * own[EARLIER_PEAK]:
        return NO_ALARM
    if min(own[LAST_PEAK], own[EARLIER_PEAK]) > VIOLENT:
        return WILD
    growing = (
        LARGE < own[EARLIER_PEAK] < own[LAST_PEAK] < own[PEAK] and own[PEAK] > GROWTH * own[EARLIER_PEAK]
    )
    if growing and own[COUNT] >= GROWING_SWINGS:
        return GROWING
    return STEADY if own[COUNT] >= SWINGS else NO_ALARM


@lean_kernel
def follow_swings(
    state: Matrix, y: Vector, trajectory: Vector, noise: Vector, tolerated: Vector, response_time: int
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
            own[EARLIER_PEAK], own[LAST_PEAK], own[PEAK] = own[LAST_PEAK], own[PEAK], 0.0
            own[SIDE], own[AGE] = math.copysign(1, own[SMOOTH]), 0
        own[PEAK] = max(own[PEAK], size)
        verdict = _verdict(own)
        if verdict:
            severity, own[COUNT] = max(severity, verdict), 0
        # Upsets with a rest between them, or slower than the loop could make them, come from outside.
        if own[CALM] > response_time or own[AGE] > SLOWEST_SWING * response_time:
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

    def severity(
        self, y: Vector, trajectory: Vector, noise: Vector, tolerated: Vector, response_time: int
    ) -> int:
        """Take one sample, and give a verdict. Swings up to `tolerated` do not count."""
        return follow_swings(self.state, y, trajectory, noise, tolerated, response_time)

    @property
    def amplitude(self) -> Vector:
        return np.maximum(self.state[:, LAST_PEAK], self.state[:, EARLIER_PEAK])


# A leap is this many noise deviations from the prediction, plus this many times the recent jumps, which count
# beyond ROUGH deviations and fade by this factor a row.
LEAP, ROUGHNESS_ALLOWED, ROUGH, ROUGHNESS_KEPT = 1.2 * SPIKE, 2.0, 3.0, 0.8
# After this many leaps that lasted, with no spike between, the plant is known to leap, and is not waited for.
LASTING_LEAPS = 6
# The columns of a spike screen's state.
ERROR, ROUGHNESS, SUSPECT, LEAPS, BEFORE = range(5)


@lean_kernel
def screen_spikes(state: Matrix, y: Vector, predicted: Vector, noise: Vector, accepted: Vector) -> int:
    spikes = 0
    for i in range(len(y)):
        own, expected = state[i], predicted[i] + state[i, ERROR]
        jump, allowed = abs(y[i] - expected), LEAP * noise[i] + ROUGHNESS_ALLOWED * own[ROUGHNESS]
        if own[SUSPECT]:
            returned = jump if own[LEAPS] < LASTING_LEAPS else abs(y[i] - own[BEFORE])
            spike = returned < own[SUSPECT]
            spikes, own[LEAPS], own[SUSPECT] = spikes + spike, 0 if spike else own[LEAPS] + 1, 0.0
        elif jump > allowed:
            own[SUSPECT], own[BEFORE] = allowed - (LEAP - SPIKE) * noise[i], expected
            if own[LEAPS] < LASTING_LEAPS:
                accepted[i] = expected
                continue
        own[ERROR], accepted[i] = y[i] - predicted[i], y[i]
        own[ROUGHNESS] = max(jump - ROUGH * noise[i], ROUGHNESS_KEPT * own[ROUGHNESS])
    return spikes


@dataclass(eq=False)
class SpikeScreen:
    """A reading that leaps from the prediction is accepted only once the next one agrees."""

    state: Matrix
    accepted: Vector

    @classmethod
    def trusting(cls, outputs: int) -> Self:
        return cls(np.zeros((outputs, BEFORE + 1)), np.zeros(outputs))

    def screen(self, y: Vector, predicted: Vector, noise: Vector) -> int:
        """Set `accepted`, and return how many earlier readings have now proved to be spikes."""
        return screen_spikes(self.state, y, predicted, noise, self.accepted)
