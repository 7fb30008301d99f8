"""Where the tuner meets its actuators and disturbance sensors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.jit import Matrix, Vector, lean_kernel

# A readback may differ from the command by this share of the range through miscalibration or rounding. The
# difference is made up, or it would be a lasting error; more than this is an override, and is believed.
MOST_TRIM = 0.05
# Rows over which the difference is averaged: long, so that a valve's own lag is left to the model.
TRIM_ROWS = 40
# The rows of the conditioning's state.
SENT, TRIM = range(2)


@lean_kernel
def take_over(state: Matrix, applied: Vector) -> bool:
    """Carry on from what is applied. True if that is not what was last sent."""
    same = near = True
    for j in range(state.shape[1]):
        mismatch = abs(state[SENT, j] - state[TRIM, j] - applied[j])
        same, near = same and mismatch <= MOST_TRIM / 10, near and mismatch <= MOST_TRIM
    for j in range(state.shape[1]):
        state[TRIM, j] = state[TRIM, j] if same else 0.0
        state[SENT, j] = applied[j] + state[TRIM, j]
    return not near


@lean_kernel
def condition(state: Matrix, target: Vector, applied: Vector, rates: Vector, decimation: int) -> None:
    """Leave the commands to send in the row `SENT`."""
    pace = 1 / (TRIM_ROWS * decimation)
    for j in range(len(target)):
        sent, short = state[SENT, j], state[SENT, j] - applied[j]
        if abs(short) <= 2 * MOST_TRIM:
            state[TRIM, j] += pace * (min(max(short, -MOST_TRIM), MOST_TRIM) - state[TRIM, j])
        wanted = target[j] + state[TRIM, j] if 0 < target[j] < 1 else target[j]
        if not np.isfinite(wanted):
            wanted = sent
        state[SENT, j] = min(max(min(max(wanted, sent - rates[j]), sent + rates[j]), 0.0), 1.0)


@dataclass(eq=False)
class OutputConditioning:
    """From the command that the plant should get to the one to send, within the range and the rate limit."""

    state: Matrix

    def __post_init__(self) -> None:
        self.sent: Vector = self.state[SENT]

    def take_over(self, applied: Vector) -> bool:
        return take_over(self.state, applied)

    def send(self, target: Vector, applied: Vector, rates: Vector, decimation: int) -> Vector:
        condition(self.state, target, applied, rates, decimation)
        return self.sent.copy()


@lean_kernel
def hold(shift: Vector, last: Vector, missing: Vector, inputs: Vector) -> None:
    """Make the disturbances, at the end of `inputs`, continuous in place."""
    disturbances = inputs[len(inputs) - len(shift) :]
    for i in range(len(shift)):
        if np.isnan(disturbances[i]):
            missing[i] = 1
        else:
            if missing[i]:
                shift[i], missing[i] = last[i] - disturbances[i], 0
            last[i] = disturbances[i] + shift[i]
        disturbances[i] = last[i]


@dataclass(eq=False)
class DisturbanceHold:
    """One that is lost is held, and resumes from its held value: the load estimate has taken up the rest."""

    shift: Vector
    last: Vector
    missing: Vector

    @classmethod
    def unheard(cls, count: int) -> Self:
        return cls(np.zeros(count), np.full(count, 0.5), np.zeros(count))

    def continuous(self, inputs: Vector) -> Vector:
        """`inputs`, with the disturbances at its end made continuous."""
        inputs = inputs.copy()
        hold(self.shift, self.last, self.missing, inputs)
        return inputs
