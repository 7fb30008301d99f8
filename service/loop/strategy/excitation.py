"""What shows the plant under the user's PID: setpoint changes, and small steps where there are none.

At a steady setpoint or on a steady ramp the command only mirrors the measurement, and a fit finds the PID in
place of the plant.
"""

from math import hypot, isnan, nan

from service.loop.stateful import Stateful
from service.loop.tuner import SelfTuner
from service.loop.tuner.history import UNMEASURED

# How long each step of a round lasts, away from the setpoint and back in turn, in response times.
DWELLS = (2, 1, 1, 2, 3, 2, 1, 1, 2, 2)
# A step is this many deviations of the noise, and at least this share of the range.
DEVIATIONS, SMALLEST = 10.0, 0.005
# Steps that nobody asked for may add this share to the PID's error, so they wait until it has made enough.
ALLOWANCE = 0.05
# After each round that has not put the self-tuned law in charge, steps are this much larger, and rarer.
GROWTH = 1.4
# After a retune, rounds go on until there is a model; or this many.
MOST_ROUNDS = 8
# A setpoint change is learned from for this many response times; or for the samples that a model needs.
AFTERMATH, FEWEST_SAMPLES = 8, 200


class Excitation(Stateful):
    STATE = ("error_sum", "rounds", "age", "size", "largest", "rested", "lagging", "trail", "steady", "tries")

    def __init__(self, direction: float, response_time: int) -> None:
        self._direction, self._response_time = direction, response_time
        self._ends = [response_time * sum(DWELLS[: i + 1]) for i in range(len(DWELLS))]
        self.error_sum = self.size = self.largest = 0.0
        self.rounds = self.age = self.rested = self.steady = self.tries = 0
        self.lagging = nan
        """The setpoint as the loop would follow it. It starts from the measurement."""
        self.trail = 0.0
        """By how much that has lately trailed, as it does on a ramp."""

    def follow(self, setpoint: float, y: float, tuner: SelfTuner) -> bool:
        """One sample: whether it shows the plant."""
        lagging = y if isnan(self.lagging) else self.lagging
        self.lagging = lagging + (setpoint - lagging) / self._response_time
        change = setpoint - lagging - self.trail
        self.trail += change / self._response_time
        moving = self.rounds or abs(change) > _size(tuner)
        self.steady = 0 if moving else self.steady + 1
        return self.steady < max(AFTERMATH * self._response_time, FEWEST_SAMPLES)

    def is_affordable(self, error: float, tuner: SelfTuner) -> bool:
        """One sample at rest: whether a round is now within the allowance."""
        self.error_sum += max(error - float(tuner.history.noise[0]), 0.0)
        self.rested += 1
        size, usual = (
            min(_size(tuner) * GROWTH**self.tries, tuner.setup.tuning.probe),
            self.error_sum / self.rested,
        )
        cost = (hypot(size, usual) - usual) * self._ends[-1] / 2
        return 0 < cost < ALLOWANCE * self.error_sum / (1 + self.tries) and error < size

    def start(self, rounds: int, largest: float) -> None:
        self.rounds, self.age, self.largest = rounds, 0, largest
        self.error_sum, self.size, self.rested = 0.0, 0.0, 0

    def step(self, setpoint: float, command: float, tuner: SelfTuner) -> float:
        """One sample of a round: what to add to the setpoint. It goes the way of the safe command."""
        setup = tuner.setup
        if tuner.history.noise[0] >= UNMEASURED:
            return 0.0
        way = self._direction * (float(setup.safe[0]) - command)
        if self.age in (0, *self._ends):
            self.size = setup.test_step(
                0, setpoint, min(_size(tuner) * GROWTH**self.tries, self.largest), self.size or way
            )
        away = sum(self.age >= end for end in self._ends) % 2 == 0
        self.age = (self.age + 1) % self._ends[-1]
        if not self.age:
            self.rounds, self.tries = self.rounds - 1, min(self.tries + 1, MOST_ROUNDS)
        return self.size * away


def _size(tuner: SelfTuner) -> float:
    return max(DEVIATIONS * float(tuner.history.noise[0]), SMALLEST)
