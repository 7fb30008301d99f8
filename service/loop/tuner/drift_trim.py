"""Trims the setpoint against a load that drifts, such as the weather.

Integral action leaves a standing error under such a load. That error is measured from the reference
trajectory, which follows the trim, so the trim does not feed back on itself. Noise, a load step and an
oscillation do not keep one sign through every block, and get no trim.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.jit import Matrix, Vector, lean_kernel

# The error is averaged in blocks. Together they outlast the answer to a load step.
BLOCKS, BLOCKS_A_RESPONSE_TIME = 5, 3
# As a share of the range. A larger error is an upset or a failed actuator.
LARGEST_TRIM = 0.01
# The columns of the state after the blocks' means, oldest first.
SUM, ROWS, STANDING, TRIM = range(BLOCKS, BLOCKS + 4)


@lean_kernel
def _standing_error(own: Vector) -> float:
    """The least of the blocks and of their trend's next value, if all are on one side. Else 0."""
    low = high = 2 * own[BLOCKS - 1] - own[0]
    for k in range(BLOCKS):
        low, high = min(low, own[k]), max(high, own[k])
    return float(min(max(low, 0.0), LARGEST_TRIM) + max(min(high, 0.0), -LARGEST_TRIM))


@lean_kernel
def trim_setpoint(
    state: Matrix,
    y: Vector,
    trajectory: Vector,
    setpoint: Vector,
    free: bool,
    response_time: int,
    aim: Vector,
) -> None:
    """One row. `free` is whether the law has the commands, and none is at a limit."""
    length = max(round(response_time / BLOCKS_A_RESPONSE_TIME), 2)
    for i in range(len(y)):
        own = state[i]
        own[SUM], own[ROWS] = own[SUM] + y[i] - trajectory[i], own[ROWS] + 1
        if not free:
            for k in range(TRIM):
                own[k] = 0.0
        elif own[ROWS] >= length:
            for k in range(BLOCKS - 1):
                own[k] = own[k + 1]
            own[BLOCKS - 1], own[SUM], own[ROWS] = own[SUM] / length, 0.0, 0.0
            own[STANDING] = _standing_error(own)
        own[TRIM] += (own[STANDING] - own[TRIM]) * 2 / length
        aim[i] = setpoint[i] - own[TRIM]


@dataclass(eq=False)
class DriftTrim:
    state: Matrix
    aim: Vector
    """The setpoints, trimmed."""

    @classmethod
    def none(cls, outputs: int) -> Self:
        return cls(np.zeros((outputs, TRIM + 1)), np.zeros(outputs))
