"""What bounds the commands of a closed-loop test, whatever its rough model asks for."""

import math
from dataclasses import dataclass


@dataclass(eq=False)
class Offset:
    """The error that the test's own legs do not explain: the least over this leg and the one before."""

    error: float
    setpoint: float
    least: float = math.inf
    before: float = math.inf

    def update(self, error: float, setpoint: float) -> float:
        moved = abs(setpoint - self.setpoint)
        crossed = error * self.error <= 0 and moved < abs(error - self.error) / 2
        self.least = 0.0 if crossed else min(self.least + moved, abs(error))
        self.error, self.setpoint, self.before = error, setpoint, self.before + moved
        return min(self.least, self.before)

    def next_leg(self) -> None:
        self.before, self.least = self.least, abs(self.error)


@dataclass(eq=False)
class TrustRegion:
    """The mean command and where it has been. Commands stay near, as a rough model may ask far too much."""

    centre: float
    low: float
    high: float
    rest: float | None
    """The first command, until the output has needed more than small steps about it."""

    def move(self, centre: float) -> None:
        self.centre = min(max(centre, 0.0), 1.0)
        self.include(self.centre)

    def include(self, command: float) -> None:
        self.low, self.high = min(self.low, command), max(self.high, command)

    def shrink(self, share: float) -> None:
        self.low, self.high = (self.centre + share * (end - self.centre) for end in (self.low, self.high))


@dataclass(eq=False)
class FirstApproach:
    """How fast the output is making for its setpoint, and the command to fall back on if that is too fast."""

    command: float
    """The first, which left the output short of the setpoint."""
    y: float
    speed: float = 0.0

    def update(self, y: float, dead_time: float) -> None:
        self.speed, self.y = self.speed + (y - self.y - self.speed) / max(dead_time / 4, 2), y
