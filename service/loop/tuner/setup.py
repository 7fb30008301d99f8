"""What a tuner is told about its loop."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators import ModelMatrix
from estimators.jit import Matrix, Vector
from service.config.controllers import ControllerSettings
from service.config.estimators import EstimatorSettings
from service.config.tuning import TuningSettings
from service.loop.tuner.model_estimate import Source

# A test may use this share of the room up to a trip or soft limit; the rest is for overshoot and noise.
USABLE_ROOM = 0.7
# With less room than this share of the range a test would be lost in noise, so it is moved away instead.
LEAST_EXCURSION = 0.02


@dataclass(frozen=True, eq=False)
class Setup:
    """Every signal is scaled to its range, 0 to 1."""

    outputs: int
    commands: int
    disturbances: int
    sample_time: float
    tuning: TuningSettings
    estimator: EstimatorSettings | None
    controller: ControllerSettings | None
    rates: Vector
    """Each command's largest move in a sample; infinite for none."""
    soft_limits: Matrix
    """Each output's low and high limit for the predictive controller; infinite for none."""
    model: ModelMatrix | None
    """A model in place of commissioning. Its inputs are the commands, then the disturbances."""
    gain_unit: float = 1.0
    """What turns the first channel's gain into the user's units, for messages."""
    test_limits: Matrix | None = None
    """Each output's nearer of its trip and soft limits, low and high. No test may pass them."""
    safe_commands: Vector | None = None
    model_source: Source = "file"
    relay_periods: tuple[float, ...] = ()
    """Of each command, in samples; 0 where it has no relay."""

    @cached_property
    def limits(self) -> Matrix:
        return self.soft_limits if self.test_limits is None else self.test_limits

    @cached_property
    def safe(self) -> Vector:
        return np.zeros(self.commands) if self.safe_commands is None else self.safe_commands

    def test_excursion(self, y: Vector, setpoint: Vector) -> float:
        """How far a test may move any output, about `y` or about the setpoint."""
        levels = zip(self.limits.tolist(), y.tolist(), setpoint.tolist(), strict=True)
        room: float = min(min(a - low, b - low, high - a, high - b) for (low, high), a, b in levels)
        return min(max(USABLE_ROOM * room, LEAST_EXCURSION), self.tuning.excursion)

    def test_centre(self, setpoint: Vector, excursion: float) -> Vector:
        """The levels nearest to the setpoints about which a test of this size has room."""
        centres = []
        for (low, high), level in zip(self.limits.tolist(), setpoint.tolist(), strict=True):
            margin = min(excursion / USABLE_ROOM, (high - low) / 2)
            centres.append(min(max(level, low + margin), high - margin))
        return np.array(centres)

    def test_step(self, output: int, setpoint: float, size: float, way: float) -> float:
        """A step of the setpoint by up to `size`: with the sign of `way`, unless there is no room there."""
        low, high = (min(max(limit, 0.0), 1.0) for limit in self.limits.tolist()[output])
        down, up = (min(size, max(USABLE_ROOM * room, 0)) for room in (setpoint - low, high - setpoint))
        wanted, other = (up, -down) if math.copysign(1, way) > 0 else (-down, up)
        return wanted if 2 * abs(wanted) >= abs(other) else other

    @property
    def inputs(self) -> int:
        return self.commands + self.disturbances

    @property
    def sign(self) -> float:
        """The sign of the gain where the user gave one for a single channel, else 0."""
        if self.tuning.sign is None or self.commands > 1:
            return 0.0
        return 1.0 if self.tuning.sign == "positive" else -1.0
