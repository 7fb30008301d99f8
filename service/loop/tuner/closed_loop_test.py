"""Commissions one channel under feedback: find the direction, head for the setpoint, and swing about it.

Signals are shares of their ranges, and times are samples. A leg is one step of the command while the
direction is sought, or one swing of the output.
"""

import math
from dataclasses import dataclass
from typing import Self

from service.loop.tuner.filter_bank import FilterBank, Posterior
from service.loop.tuner.history import History
from service.loop.tuner.setup import Events
from service.loop.tuner.step_search import BASELINE, StepSearch

# Feedback begins when the probability of one direction passes the first, and ends below the second.
SURE, UNSURE = 0.995, 0.9
# No step is so large that a plant of this gain, in ranges for a range, would pass the excursion.
STRONG_GAIN = 1.5
# A swing goes this many noise deviations from the setpoint, and this share of the excursion at most.
SWING_DEVIATIONS, WIDEST_SWING = 25.0, 1 / 3
# Each swing's share of that. Narrow ones show the delay, and wide ones the gain.
SWINGS = (1.0, 1.0, 0.3, 0.3, 1.0, 0.6, 1.0)
# An output that stays this many swings from its setpoint is far from it, and is not swung.
FAR = 1.5
# A swing is given up after this many response times.
SWING_PATIENCE = 4
# A fit needs this many swings, or legs of any kind where the rough model does not suit; and samples.
ENOUGH_SWINGS, ENOUGH_LEGS, ENOUGH_SAMPLES = 5, 10, 100
# A leg that takes the output beyond this share of the excursion halves the steps. Others let them grow again.
STRAY, REGROWTH, LEAST_STEP_SHARE = 0.5, 1.15, 0.25
# The mean command is taken over at least this many samples, and this many times as many during a swing.
FOLLOWING, STAYING = 8, 10
# A plant that answers within this many readings is looked at four times as often, from the last REPLAYED on.
FEWEST_READINGS, REPLAYED = 8, 64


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
    arrival: float
    """The centre when the output was last far from its setpoint."""

    def move(self, centre: float) -> None:
        self.centre = min(max(centre, 0.0), 1.0)
        self.low, self.high = min(self.low, self.centre), max(self.high, self.centre)

    def shrink(self, share: float) -> None:
        self.low, self.high = (self.centre + share * (end - self.centre) for end in (self.low, self.high))


@dataclass(eq=False)
class ClosedLoopTest:
    bank: FilterBank
    search: StepSearch
    offset: Offset
    region: TrustRegion
    direction: float = 0.0
    """The sign of the gain as last found, or 0."""
    sure: bool = False
    """Whether the filters bear it out now. If not, the command is stepped."""
    contradicted: bool = False
    far: bool = False
    came_from: float = 0.0
    """The sign of the error if the output began beyond the excursion. The swings stay on that side."""
    heading: float = 0.0
    following: float = FOLLOWING
    response_time: float = math.inf
    step_share: float = 1.0
    strayed: bool = False
    samples: int = 0
    legs: int = 0
    swings: int = 0
    age: int = 0

    @classmethod
    def starting(cls, y: float, setpoint: float, command: float) -> Self:
        region = TrustRegion(command, command, command, command)
        return cls(FilterBank.starting(y, command), StepSearch(y), Offset(setpoint - y, setpoint), region)

    @property
    def complete(self) -> bool:
        tried = self.legs >= ENOUGH_LEGS and self.search.moved_at is not None
        return (self.swings >= ENOUGH_SWINGS or tried) and self.samples >= ENOUGH_SAMPLES

    @property
    def needs_all_its_data(self) -> bool:
        return self.bank.decimation > 1 and self.swings < ENOUGH_SWINGS and not self.search.restless

    def outruns(self, stride: int) -> bool:
        """Whether the plant is too quick for data kept at this stride."""
        return self.sure and stride > max(self.response_time / 4, 1)

    @property
    def reason(self) -> str:
        if self.contradicted:
            return "Commissioning: the measurement moves against the configured sign; check `tuning.sign`."
        if not self.sure:
            return f"Commissioning: {self.search.reason}."
        if self.far:
            return "Commissioning: heading for the setpoint, and learning on the way."
        return f"Commissioning: swinging about the setpoint to learn the plant (swing {self.swings + 1})."

    def step(
        self, history: History, setpoint: float, last: float, excursion: float, sign: float, events: Events
    ) -> float:
        """The next command. `sign` is the user's, or 0."""
        self._review_decimation(history)
        y, posterior = float(history.held[0]), self.bank.posterior(setpoint, last, sign)
        swing = min(SWING_DEVIATIONS * history.noise.item() * history.stride**0.5, WIDEST_SWING * excursion)
        error, offset = abs(setpoint - y), self.offset.update(setpoint - y, setpoint)
        if sign or self.direction:
            offset = max(offset, error - excursion)
        if offset > excursion and not self.swings:
            self.came_from = math.copysign(1, setpoint - y)
        self.far, self.age, self.samples = offset > FAR * swing, self.age + 1, self.samples + 1
        self.response_time = posterior.response_time
        self.search.note_movement(y, swing, self.samples)
        self._review_step_size(error, posterior, excursion)
        self._review_direction(posterior.rising, sign, events)
        reach = (self.step_share * excursion + max(offset - swing, 0.0)) / STRONG_GAIN
        if self.sure:
            command = self._swing(swing, last, reach, excursion, sign)
        else:
            command = self._step(posterior.rising, last, reach, excursion, sign, events)
        self.region.arrival = self.region.centre if self.far else self.region.arrival
        return min(max(command, 0.0), 1.0)

    def overridden(self, command: float) -> None:
        """Whatever direction was found may be the cause, so it has to be shown again."""
        self.direction, self.sure = 0.0, False
        self.region.move(command)

    def _review_decimation(self, history: History) -> None:
        """Look at the same data on another time scale, after a long silence or a quick answer."""
        decimation = self.bank.decimation
        if not self.sure:
            decimation = self.search.decimation(decimation)
        elif self.response_time < FEWEST_READINGS * decimation:
            decimation = max(decimation // 4, 1)
        if decimation == self.bank.decimation:
            return
        # Bounded, since this runs within one sample.
        stride = history.stride
        rows = min(history.length, REPLAYED * decimation // stride) if decimation >= stride else 1
        y, u = history.heard[0, -rows:].tolist(), history.u[0, -rows:].tolist()
        self.bank = FilterBank.starting(float(history.y[0, -rows]), u[0], decimation)
        for reading, applied in zip(y[1:], u, strict=False):
            self.bank.update(reading, applied, stride)

    def _review_step_size(self, error: float, posterior: Posterior, excursion: float) -> None:
        """Smaller steps if the output strays and the command is strong enough to be the cause."""
        to_blame = posterior.strength * self.step_share / STRONG_GAIN > STRAY / 2
        if to_blame and not (self.far or self.strayed) and error > STRAY * excursion:
            self.step_share, self.strayed = max(self.step_share / 2, LEAST_STEP_SHARE), True
            self.region.shrink(0)

    def _review_direction(self, rising: float, sign: float, events: Events) -> None:
        likelier, probability = math.copysign(1, rising - 0.5), max(rising, 1 - rising)
        sure = probability > (UNSURE if self.sure and likelier == self.direction else SURE)
        if sure and likelier == -sign and not self.contradicted:
            reason = "The measurement moved against the configured sign, so the command is stepped again."
            events.append(("commissioning_restarted", reason))
        self.contradicted = sure and likelier == -sign
        # A direction that is bringing the output nearer is better evidence than a rough model.
        working = likelier == -self.direction and self.offset.least < self.offset.before
        sure = sure and not (self.contradicted or working)
        if sure != self.sure or (sure and likelier != self.direction):
            # An answer that was long in coming may lie behind a long dead time.
            self.following = max(self.search.waited / FOLLOWING, FOLLOWING * self.bank.decimation**0.5)
            self.sure, self.direction, self.age = sure, likelier if sure else self.direction, 0
            self.heading = math.copysign(1, self.offset.error) if sure else 0.0
            self.search.restart()

    def _next_leg(self, heading: float) -> None:
        self.step_share = self.step_share if self.strayed else min(self.step_share * REGROWTH, 1.0)
        self.heading, self.age, self.legs, self.strayed = heading, 0, self.legs + 1, False
        self.offset.next_leg()

    def _swing(self, swing: float, last: float, reach: float, excursion: float, sign: float) -> float:
        region, response_time = self.region, max(self.response_time, self.following)
        # Where this leg turns, from the setpoint. The aim is a little further, or it would never get there.
        turn = SWINGS[self.swings % len(SWINGS)] * swing * (self.heading - 0.8 * self.came_from)
        if self.heading * (-self.offset.error - turn) > 0 or self.age > SWING_PATIENCE * response_time:
            if not self.far:
                self.swings += 1
                region.shrink(0.5)
            self._next_leg(-self.heading)
        beyond = 0.2 if self.heading == self.came_from else 0.5
        aim = self.offset.setpoint + (0.0 if self.far else turn + self.heading * beyond * swing)
        command = last + self.bank.posterior(aim, last, sign).move
        command = min(max(command, region.low - reach, 0.0), region.high + reach, 1.0)
        if not (self.far or self.came_from):
            command = min(max(command, region.arrival - 2 * excursion), region.arrival + 2 * excursion)
        overdue = self.far or self.age > 2 * response_time
        region.move(region.centre + (command - region.centre) / self.following / (1 if overdue else STAYING))
        return command

    def _step(
        self, rising: float, last: float, reach: float, excursion: float, sign: float, events: Events
    ) -> float:
        """Steps to either side in turn, about a centre that leans the way that is likelier to help."""
        search, region = self.search, self.region
        if search.advance(self.far and not self.direction) and not self.contradicted:
            events.append(("no_response", self.reason))
        way = math.copysign(self.far and not self.contradicted, self.offset.error)
        helpful = (sign or self.direction) * way
        if self.age > search.dwell:
            self._next_leg(-self.heading or helpful or math.copysign(1, 0.5 - region.centre))
            search.lengthen(self.bank.decimation)
        elif self.age > BASELINE and abs(self.offset.error) > self.offset.least + STRAY * excursion:
            # No step is held against an output that is leaving.
            self._next_leg(-self.heading)
        lean = helpful or (2 * rising - 1) * way
        region.move(region.centre + lean * reach / max(search.dwell / 2, self.following))
        # The configured sign is never tested against an output that is far off.
        level = helpful / 2 if sign and self.heading * helpful < 0 else self.heading
        return search.towards(region.centre + level * reach * search.growth(self.samples), last)
