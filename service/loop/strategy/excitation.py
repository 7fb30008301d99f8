"""Small setpoint steps under the user's PID, for a plant whose own movements have not shown its model."""

from service.loop.stateful import Stateful
from service.loop.tuner import SelfTuner
from service.loop.tuner.history import UNMEASURED

# How long each step of a round lasts, away from the setpoint and back in turn, in response times.
DWELLS = (2, 1, 1, 2, 3, 2)
# A step is this many deviations of the noise, and at least this share of the range.
DEVIATIONS, SMALLEST = 15.0, 0.005
# Steps that nobody asked for may add this share to the PID's error, so they wait until it has made enough.
ALLOWANCE = 0.03
# After a retune, rounds go on until there is a model; or this many.
MOST_ROUNDS = 8


class Excitation(Stateful):
    STATE = ("allowance", "rounds", "age", "size", "largest")

    def __init__(self, direction: float, response_time: int) -> None:
        self._direction = direction
        self._ends = [response_time * sum(DWELLS[: i + 1]) for i in range(len(DWELLS))]
        self.allowance = self.size = self.largest = 0.0
        self.rounds = self.age = 0

    def is_affordable(self, error: float, tuner: SelfTuner) -> bool:
        """One sample at rest: whether a round is now within the allowance."""
        self.allowance += ALLOWANCE * error
        size = min(_size(tuner), tuner.setup.tuning.probe)
        return 0 < size * self._ends[-1] / 2 < self.allowance and error < size

    def start(self, rounds: int, largest: float) -> None:
        self.rounds, self.age, self.largest = rounds, 0, largest
        self.allowance = self.size = 0.0

    def step(self, setpoint: float, command: float, tuner: SelfTuner) -> float:
        """One sample of a round: what to add to the setpoint. It goes the way of the safe command."""
        setup = tuner.setup
        if tuner.history.noise[0] >= UNMEASURED:
            return 0.0
        way = self._direction * (float(setup.safe[0]) - command)
        if self.age in (0, *self._ends):
            self.size = setup.test_step(0, setpoint, min(_size(tuner), self.largest), self.size or way)
        away = sum(self.age >= end for end in self._ends) % 2 == 0
        self.age = (self.age + 1) % self._ends[-1]
        self.rounds -= not self.age
        return self.size * away


def _size(tuner: SelfTuner) -> float:
    return max(DEVIATIONS * float(tuner.history.noise[0]), SMALLEST)
