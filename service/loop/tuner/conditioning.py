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
def _condition(
    state: Matrix, target: Vector, applied: Vector, rates: Vector, pace: float, command: Vector
) -> None:
    for j in range(len(command)):
        sent, short = state[SENT, j], state[SENT, j] - applied[j]
        if abs(short) <= 2 * MOST_TRIM:
            state[TRIM, j] += pace * (min(max(short, -MOST_TRIM), MOST_TRIM) - state[TRIM, j])
        wanted = target[j] + state[TRIM, j] if 0 < target[j] < 1 else target[j]
        if not np.isfinite(wanted):
            wanted = sent
        command[j] = state[SENT, j] = min(max(min(max(wanted, sent - rates[j]), sent + rates[j]), 0.0), 1.0)


@dataclass(eq=False)
class OutputConditioning:
    """From the command that the plant should get to the one to send, within the range and the rate limit."""

    state: Matrix

    def take_over(self, applied: Vector) -> bool:
        """Carry on from what is applied. True if that is not what was last sent."""
        mismatch = np.abs(self.state[SENT] - self.state[TRIM] - applied).max()
        if not mismatch <= MOST_TRIM / 10:
            self.state[TRIM] = 0
        self.state[SENT] = applied + self.state[TRIM]
        return not mismatch <= MOST_TRIM

    def send(self, target: Vector, applied: Vector, rates: Vector, decimation: int) -> Vector:
        command = np.empty(len(target))
        _condition(self.state, target, applied, rates, 1 / (TRIM_ROWS * decimation), command)
        return command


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
        for i in range(-len(self.shift), 0):
            if np.isnan(inputs[i]):
                self.missing[i] = 1
            else:
                if self.missing[i]:
                    self.shift[i], self.missing[i] = self.last[i] - inputs[i], 0
                self.last[i] = inputs[i] + self.shift[i]
            inputs[i] = self.last[i]
        return inputs
