"""Where one output and its setpoint are, and how they move. No model is needed for any of it."""

from dataclasses import dataclass
from statistics import median

# Samples over which a ramp's slope is averaged.
RAMP_SAMPLES = 4


@dataclass(eq=False)
class Trend:
    readings: list[float]
    """The last two."""
    y: float
    """The median of three readings, so that a spike moves no command."""
    setpoint: float
    nearest: float = 1.0
    """The least error so far, plus whatever the setpoint has moved since."""
    noise: float = 0.0
    move: float = 0.0
    setpoint_move: float = 0.0
    ramp: float = 0.0

    @property
    def error(self) -> float:
        return self.setpoint - self.y

    def update(self, reading: float, setpoint: float, noise: float) -> None:
        y, self.readings = median((reading, *self.readings)), [self.readings[1], reading]
        moved = setpoint - self.setpoint
        # A step is over in one sample, so it is no ramp.
        self.ramp += (median((0.0, moved, self.setpoint_move)) - self.ramp) / RAMP_SAMPLES
        self.y, self.move, self.setpoint, self.setpoint_move = y, y - self.y, setpoint, moved
        self.nearest, self.noise = min(self.nearest + abs(moved), abs(self.error)), noise
