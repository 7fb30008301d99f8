"""The excitation that is added to a command. A leg is one half of its period, and times are samples."""

from dataclasses import dataclass

# The first leg while the direction is sought, and the longest. Each is longer than the last by the third.
FIRST_DWELL, LONGEST_DWELL, DWELL_GROWTH = 12.0, 4000.0, 1.4
# The legs after that, in response times. Short ones show the delay, and long ones the gain.
LEGS = (1.0, 1.0, 2.0, 0.6, 0.6, 2.0, 1.5)
# Each further command's legs are longer by this share, so that the commands' effects can be told apart.
STAGGER = 1 / 3
# A step is rounded off over this share of its leg, so that a delay need not be known exactly.
ROUNDING = 1 / 8


@dataclass(eq=False)
class SquareWave:
    number: int
    """Of the command."""
    heading: float = 0.0
    level: float = 0.0
    dwell: float = FIRST_DWELL
    legs: int = 0
    age: int = 0

    def length(self, response_time: float | None) -> float:
        pattern = LEGS[self.legs * (self.number + 1) % len(LEGS)]
        return (pattern * response_time if response_time else self.dwell) * (1 + STAGGER * self.number)

    def turn(self, first_heading: float) -> None:
        if self.legs:
            self.dwell = min(self.dwell * DWELL_GROWTH, LONGEST_DWELL)
        self.heading, self.legs, self.age = -self.heading or first_heading, self.legs + 1, 0

    def advance(self, size: float, length: float) -> float:
        self.age += 1
        self.level += (self.heading * size - self.level) / max(ROUNDING * length, 1.0)
        return self.level
