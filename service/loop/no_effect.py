"""Runaway protection: a command at its limit that has long had none of the expected effect.

Signals are shares of their ranges, and times are samples.
"""

from math import copysign, inf, isnan, log1p, nan

from service.loop.action import Action
from service.loop.stateful import Stateful

# A command this near to an end of its range is at its limit.
AT_LIMIT = 0.01
# A smaller error is no reason for an alarm, and a smaller movement towards the setpoint is no effect.
LEAST_ERROR, PROGRESS = 0.025, 0.02
# The measurement must be this far short of what the model expects, having made under this share of it.
SHORTFALL, SHARE = 0.1, 0.2
# The least wait without progress, in dead times and in samples; and the wait with no model.
DEAD_TIMES, FEWEST_SAMPLES, WITHOUT_MODEL = 10, 60, 600


class NoEffectMonitor(Stateful):
    """One command and its measurement."""

    STATE = ("ease", "way", "best", "worst", "age", "stalled", "failing")
    ATTRIBUTES = (("ease", "baseline"), ("way", "direction"))

    def __init__(self) -> None:
        self.baseline = [nan, nan]
        """The mean command and measurement when the loop was last near its setpoint, or not in control."""
        self.reset()

    def reset(self, direction: float = 0.0) -> None:
        self.direction = direction
        self.best = self.worst = nan
        self.age = self.stalled = 0
        self.failing = False

    def track_baseline(self, y: float, command: float, window: float) -> None:
        """One sample with nothing to watch."""
        baseline = self.baseline
        usual, level = baseline
        if usual != usual:
            self.baseline = [command, y]
        else:
            baseline[0] = usual + (command - usual) / window
            baseline[1] = level + (y - level) / window
        if self.age:
            self.reset()

    def review(self, y: float, error: float, last: float, command: float, action: Action | None) -> bool:
        """Take one sample in `auto`, and say whether the command is without effect."""
        if abs(error) < LEAST_ERROR:
            self.track_baseline(y, command, least_wait(action))
            return False
        direction = copysign(1, error)
        if isnan(self.baseline[0]) or (self.age and direction != self.direction):
            self.baseline = [last, y]
        if direction != self.direction:
            self.reset(direction)
        pushing = action is None or (command > 0.5) == (direction == action.sign)
        at_limit, level = pushing and not AT_LIMIT < command < 1 - AT_LIMIT, direction * y
        if not self.age:
            if not at_limit:
                return False
            self.best, self.worst = direction * self.baseline[1], level
        # A command that leaves its limit for a while, as after a lost sensor, only stops the clock.
        self.age, self.stalled = self.age + at_limit, self.stalled + at_limit
        self.best, self.worst = max(self.best, level), min(self.worst, level)
        if level > self.worst + PROGRESS:
            self.worst, self.stalled, self.failing = level, 0, False
        self.failing = self.failing or (
            at_limit and self._falls_short(level, abs(command - self.baseline[0]), action)
        )
        return self.failing

    def _falls_short(self, level: float, step: float, action: Action | None) -> bool:
        # A measurement that rose and levelled off has a setpoint out of reach; one that fell back has not.
        moved, fell = level - self.direction * self.baseline[1], self.best - level > SHORTFALL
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
