"""Runaway protection: a command at its limit that has long had none of the expected effect.

Signals are shares of their ranges, and times are samples.
"""

from math import copysign, inf, log1p, nan

from service.loop.action import Action
from service.loop.part import Part

# A command this near to an end of its range is at its limit.
AT_LIMIT = 0.01
# A smaller error is no reason for an alarm, and a smaller movement towards the setpoint is no effect.
LEAST_ERROR, PROGRESS = 0.025, 0.02
# The measurement must be this far short of what the model expects, having made under this share of it.
SHORTFALL, SHARE = 0.1, 0.2
# The least wait without progress, in dead times and in samples; and the wait with no model.
DEAD_TIMES, FEWEST_SAMPLES, WITHOUT_MODEL = 10, 60, 600


class NoEffectMonitor(Part):
    """One command and its measurement."""

    STATE = ("usual", "way", "start", "best", "worst", "age", "stalled", "failing")

    def __init__(self, safe: float) -> None:
        self.usual = safe
        """The command's recent mean before it reached its limit."""
        self.reset()

    def reset(self, way: float = 0.0) -> None:
        self.way = way
        self.start = self.best = self.worst = nan
        self.age = self.stalled = 0
        self.failing = False

    def rest(self, command: float, memory: float) -> None:
        """One sample with nothing to watch."""
        self.usual += (command - self.usual) / memory
        if self.age:
            self.reset()

    def review(self, y: float, setpoint: float, command: float, action: Action | None) -> bool:
        """Take one sample in `auto`, and say whether the command is without effect."""
        way = copysign(1, setpoint - y)
        if way != self.way or abs(setpoint - y) < LEAST_ERROR:
            self.reset(way)
        pushing = action is None or (command > 0.5) == (way == action.sign)
        at_limit = pushing and not AT_LIMIT < command < 1 - AT_LIMIT and abs(setpoint - y) >= LEAST_ERROR
        level = way * y
        if not self.age:
            if not at_limit:
                self.rest(command, least_wait(action))
                return False
            self.start = self.best = self.worst = level
        # A command that leaves its limit for a while, as after a lost sensor, only stops the clock.
        self.age, self.stalled = self.age + at_limit, self.stalled + at_limit
        self.best, self.worst = max(self.best, level), min(self.worst, level)
        if level > self.worst + PROGRESS:
            self.worst, self.stalled, self.failing = level, 0, False
        self.failing = self.failing or (
            at_limit and self._falls_short(level, abs(command - self.usual), action)
        )
        return self.failing

    def _falls_short(self, level: float, step: float, action: Action | None) -> bool:
        # A measurement that rose and levelled off has a setpoint out of reach; one that fell back has not.
        moved, fell = level - self.start, self.best - level > SHORTFALL
        if action is None or action.dead_time == inf:
            return self.stalled > WITHOUT_MODEL and (moved < PROGRESS or fell)
        expected = step * action.effect(self.age)
        unmet = expected - moved > SHORTFALL and moved < SHARE * expected
        return (unmet or fell) and self.stalled > _wait(action)


def least_wait(action: Action | None) -> float:
    return max(DEAD_TIMES * action.dead_time if action and action.dead_time < inf else 0, FEWEST_SAMPLES)


def _wait(action: Action) -> float:
    """Samples in which a quarter of the command's range would make clear progress."""
    share = min(4 * SHORTFALL / max(abs(action.gain), 1e-9), 0.5)
    return max(least_wait(action), -action.lag * log1p(-share))
