"""The strongest plant that a command must still allow for. Each step is a movement divided by this gain."""

import math
from dataclasses import dataclass

from service.loop.tuner.commissioning.filter_bank import Posterior
from service.loop.tuner.commissioning.response import LIKELY, SURE
from service.loop.tuner.commissioning.square_wave import FIRST_DWELL
from service.loop.tuner.commissioning.trend import Trend

# In ranges for a range: the gain that is allowed for until the output moves, and the least ever.
STRONG_GAIN, WEAKEST_GAIN = 1.5, 0.1
# The output has moved once it is this many noise deviations from where it began. The second is a drift.
MOVEMENT, DRIFT = 6.0, 3.0
# In samples: the least dead time that is assumed, and the one assumed of a drift that hides any answer.
SHORTEST_DEAD_TIME, USUAL_DEAD_TIME = 5, 30
# The bound falls by at most this many e-foldings in a dead time, since an answer may be only the beginning.
FALL = 0.6
# For the first of these dead times, the output is expected to keep its speed for the second. That is
# averaged over the third.
ONSET, COASTING, SPEED_WINDOW = 12, 8, 0.25
# A drift still has this share of its mean speed.
KEPT_SPEED = 0.5
# A stray is blamed on the largest step, with this margin. It may have been a load, so the blame fades.
BLAME, FADING = 2.0, 0.996
# An error becomes a standing one over this many legs.
STANDING_LEGS = 2
# A drift away from the setpoint cannot wait for small steps: the bound falls as this power of the error.
URGENCY = 3


@dataclass(eq=False)
class GainBound:
    gain: float = STRONG_GAIN
    age: int = 0
    """Samples since the first step."""
    moved_at: int | None = None
    answered_at: int | None = None
    drifting: bool = False
    """The output began to move for some other cause than a step."""
    displacement: float = 0.0
    speed: float = 0.0
    largest_step: float = 0.0
    blamed: float = 0.0
    standing: float = math.inf
    """The error that has lasted through steps either way, so that they are not its cause."""

    @property
    def dead_time(self) -> float:
        """The filters take about as long again to tell an answer from a drift."""
        answered = min((self.answered_at or math.inf) / 2, USUAL_DEAD_TIME)
        return max(self.moved_at or self.age, answered, SHORTEST_DEAD_TIME)

    def _has_run_on(self, move: float, swing: float) -> bool:
        """Whether the output moved at once and kept its speed, unlike the dip of an inverse response."""
        at_once = self.moved_at is not None and self.moved_at <= SHORTEST_DEAD_TIME
        mean_speed = min(abs(self.displacement) / self.age, swing)
        side = math.copysign(1, self.displacement)
        return at_once and min(side * self.speed, side * move) > KEPT_SPEED * mean_speed

    def observe(self, trend: Trend, leg: float) -> None:
        self.displacement, error = self.displacement + trend.move, abs(trend.error)
        standing = min(self.standing + abs(trend.setpoint_move), error)
        self.standing = standing + (error - standing) / (STANDING_LEGS * leg)

    def update(self, trend: Trend, posterior: Posterior, step: float, swing: float, direction: float) -> None:
        """`step` is how far the command is from its first value, and `direction` the expected one, or 0."""
        self.largest_step = max(self.largest_step, step)
        self.age = self.age + 1 if self.largest_step else 1
        if self.age == 1:
            self.drifting = abs(self.displacement) > DRIFT * trend.noise
        if self.moved_at is None and abs(self.displacement) > MOVEMENT * trend.noise:
            self.moved_at = self.age
        # An answer the other way may be the dip of an inverse response.
        if self.answered_at is None and posterior.confidence > LIKELY and posterior.direction != -direction:
            self.answered_at = self.age
        if self.age == FIRST_DWELL + 1 and not self.answered_at and self._has_run_on(trend.move, swing):
            # The filters would have told so quick an answer by now.
            self.drifting, self.blamed = True, 0.0
        dead_time = self.dead_time
        # A jump is a load, or the whole of an answer: either way it does not go on.
        self.speed += (min(max(trend.move, -swing), swing) - self.speed) / (1 + SPEED_WINDOW * dead_time)
        if self.moved_at is None or not self.largest_step:
            return
        least = max(posterior.strength, WEAKEST_GAIN)
        if posterior.confidence < SURE:
            # What unsure filters allow for is their prior, which is no reason to raise the bound.
            least = min(least, self.gain)
        if self.largest_step and (self.answered_at or not self.drifting):
            self.blamed = max(
                FADING * self.blamed, BLAME * (abs(trend.error) - self.standing) / self.largest_step
            )
        if self.largest_step and self.answered_at and self.age < ONSET * dead_time:
            least = max(least, min(COASTING * dead_time * abs(self.speed) / self.largest_step, STRONG_GAIN))
        self.gain = max(self.gain * math.exp(-FALL / dead_time), least, self.blamed)

    def hurry(self, trend: Trend, posterior: Posterior, swing: float) -> None:
        growth = max(abs(trend.error) / max(trend.nearest, swing), 1.0)
        self.gain = min(self.gain, max(STRONG_GAIN / growth**URGENCY, posterior.strength, WEAKEST_GAIN))
