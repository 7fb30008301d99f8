"""Commissions one channel under feedback: find the direction, head for the setpoint, and swing about it.

Signals are shares of their ranges, and times are samples. A leg is one step of the command while the
direction is sought, or one swing of the output.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.jit import Vector
from service.loop.tuner.commissioning.filter_bank import FilterBank, Posterior
from service.loop.tuner.commissioning.step_bounds import FirstApproach, Offset, TrustRegion
from service.loop.tuner.commissioning.step_search import BASELINE, CLEAR_DRIFT, StepSearch
from service.loop.tuner.history import History
from service.loop.tuner.setup import Events, Setup

# Feedback begins when the probability of one direction passes the first, and ends below the second.
SURE, UNSURE = 0.995, 0.9
# No step is so large that a plant of this gain, in ranges for a range, would pass the excursion.
STRONG_GAIN = 1.5
# A swing goes this many noise deviations from the setpoint, and this share of the excursion at most.
SWING_DEVIATIONS, WIDEST_SWING = 20.0, 1 / 3
# Each swing's share of that. Narrow ones show the delay, and wide ones the gain.
SWINGS = (1.0, 0.2, 0.2, 1.0, 0.2, 0.2, 1.0, 1.0)
# In swings: how far the swings are shifted to the side that the output came from; and how far beyond its
# turning point a swing is aimed, less so where it would cross the setpoint.
SHIFT, AIM, CAREFUL_AIM = 0.8, 0.5, 0.2
# The output has moved at all once it has made this fraction of a swing: about seven noise deviations.
MOVEMENTS_A_SWING = 3
# An output that stays this many swings from its setpoint is far from it, and is not swung.
FAR = 1.5
# An output that would reach its setpoint within this many samples is on its way.
PROMISING = 1000
# A swing is given up after this many response times.
SWING_PATIENCE = 4
# A fit needs this many swings, or legs of any kind where the rough model does not suit; and samples.
ENOUGH_SWINGS, ENOUGH_LEGS, ENOUGH_SAMPLES = 7, 12, 100
# A leg that takes the output beyond this share of the excursion halves the steps. Others let them grow again.
STRAY, REGROWTH, LEAST_STEP_SHARE = 0.5, 1.15, 0.25
# After this many swings that kept within bounds, the rough model may move the command this many times as far.
PROVING_SWINGS, PROVEN_REACH = 2, 2
# The mean command is taken over at least this many samples, and this many times as many during a swing.
FOLLOWING, STAYING = 8, 10
# A plant that answers within this many readings is looked at four times as often, from the last REPLAYED on.
# But not at every sample again, which has already failed to show it.
FEWEST_READINGS, REPLAYED, FINEST_RETURN = 8, 64, 4


@dataclass(eq=False)
class ClosedLoopTest:
    bank: FilterBank
    search: StepSearch
    offset: Offset
    region: TrustRegion
    approach: FirstApproach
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
        return cls(
            FilterBank.starting(y, command),
            StepSearch(y),
            Offset(setpoint - y, setpoint),
            region,
            FirstApproach(command, y),
        )

    @property
    def complete(self) -> bool:
        lasted = max(self.legs, self.samples / (SWING_PATIENCE * self.following))
        tried = lasted >= ENOUGH_LEGS and self.search.moved_at is not None
        return (self.swings >= ENOUGH_SWINGS or tried) and self.samples >= ENOUGH_SAMPLES

    @property
    def needs_all_its_data(self) -> bool:
        return self.bank.decimation > 1 and self.swings < ENOUGH_SWINGS and not self.search.restless

    @property
    def _least_following(self) -> float:
        """From afar the steps are large, and the time that the output took to move may be dead time."""
        return max(
            FOLLOWING * float(self.bank.decimation**0.5), self.search.dead_time if self.came_from else 0
        )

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

    def next_commands(
        self, history: History, setpoint: Vector, last: Vector, setup: Setup, events: Events
    ) -> Vector:
        excursion = setup.test_excursion(setpoint, setpoint)
        centre = setup.test_centre(setpoint, excursion).item()
        return np.array([self._decide(history, centre, last.item(), excursion, setup.sign, events)])

    def hold(self) -> Vector:
        return np.array([self.region.centre])

    def observe(self, y: Vector, inputs: Vector, learn: bool) -> None:
        """Every sample, whoever drives."""
        self.bank.update(y.item() if learn else math.nan, float(inputs[0]))

    def pause(self) -> None:
        """Someone else drives this sample."""
        self.search.restart()

    def repeat(self) -> None:
        """The data so far have been dropped."""
        self.swings = 0

    def gap(self) -> None:
        self.bank.gap()
        self.search.restart()

    def _decide(
        self, history: History, setpoint: float, last: float, excursion: float, sign: float, events: Events
    ) -> float:
        """The next command. `sign` is the user's, or 0."""
        self._review_decimation(history)
        y, posterior = float(history.held[0]), self.bank.posterior(setpoint, last, sign)
        swing = min(SWING_DEVIATIONS * history.noise.item() * history.stride**0.5, WIDEST_SWING * excursion)
        error, offset = abs(setpoint - y), self.offset.update(setpoint - y, setpoint)
        if sign or self.direction:
            offset = max(offset, error - excursion)
        if offset > excursion and not (self.swings or self.came_from):
            self.came_from = math.copysign(1, setpoint - y)
        self.far, self.age, self.samples = offset > FAR * swing, self.age + 1, self.samples + 1
        self.response_time = posterior.response_time
        self.following = max(self.following, self._least_following)
        self.search.note_movement(y, swing / MOVEMENTS_A_SWING, self.samples)
        if self.samples == BASELINE and self.region.centre in (0, 1):
            self.search.urgent = error > abs(setpoint - self.search.origin) + CLEAR_DRIFT
        self._review_step_size(error, posterior, excursion)
        self._review_direction(posterior.rising, sign, events)
        reach = self.step_share * (excursion + max(offset - swing, 0.0)) / STRONG_GAIN
        if self.sure:
            command = self._swing(swing, last, reach, excursion, sign)
        else:
            command = self._step(posterior.rising, last, reach, excursion, sign, events)
        self.approach.update(y, self.search.dead_time)
        if self.came_from and (not self.swings or self.came_from * self.offset.error < -FAR * swing):
            command = self._braked(command, sign or self.direction)
        if error > FAR * swing:
            self.region.rest = None
        return min(max(command, 0.0), 1.0)

    def _braked(self, command: float, direction: float) -> float:
        """Nearer to the first command, as far as the output would pass its setpoint within a dead time."""
        first, short = self.approach.command, self.came_from * self.offset.error
        ahead = self.came_from * self.approach.speed * self.search.dead_time
        helps = direction * self.came_from * (command - first) > 0 if direction else short > 0
        if not helps or ahead <= max(short, 0):
            return command
        self.region.move(self.region.centre + (first - self.region.centre) / (2 * self.search.dead_time))
        return first + (command - first) * max(short / ahead, 0.0)

    def overridden(self, commands: Vector) -> None:
        """Whatever direction was found may be the cause, so it has to be shown again."""
        self.direction, self.sure = 0.0, False
        self.region.move(commands.item())

    def _review_decimation(self, history: History) -> None:
        """Look at the same data on another time scale, after a long silence or a quick answer."""
        decimation = self.bank.decimation
        if not self.sure:
            decimation = self.search.decimation(decimation)
        elif decimation > FINEST_RETURN and self.response_time < FEWEST_READINGS * decimation:
            decimation //= 4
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
        arriving = self.came_from and not self.swings
        overshot = self.came_from * self.offset.error < 0
        at_fault = overshot or (to_blame and not (self.far or arriving))
        if at_fault and not self.strayed and error > STRAY * excursion:
            self.step_share, self.strayed = max(self.step_share / 2, LEAST_STEP_SHARE), True
            self.region.shrink(0)
            self.region.include(self.approach.command if arriving else self.region.centre)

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
            self.following = max(self.search.waited / FOLLOWING, self._least_following)
            self.sure, self.direction, self.age = sure, likelier if sure else self.direction, 0
            self.heading = math.copysign(1, self.offset.error) if sure else 0.0
            self.search.restart()

    def _next_leg(self, heading: float) -> None:
        if not self.strayed and (self.age > self.following or not self.came_from):
            self.step_share = min(self.step_share * REGROWTH, 1.0)
        self.heading, self.age, self.legs, self.strayed = heading, 0, self.legs + 1, False
        self.offset.next_leg()

    def _swing(self, swing: float, last: float, reach: float, excursion: float, sign: float) -> float:
        region, response_time = self.region, max(self.response_time, self.following)
        # Where this leg turns, from the setpoint. The aim is a little further, or it would never get there.
        turn = swing * (SWINGS[self.swings % len(SWINGS)] * self.heading - SHIFT * self.came_from)
        if self.heading * (-self.offset.error - turn) > 0 or self.age > SWING_PATIENCE * response_time:
            if not self.far:
                self.swings += 1
                region.shrink(0.5)
            self._next_leg(-self.heading)
        beyond = CAREFUL_AIM if self.heading == self.came_from else AIM
        aim = self.offset.setpoint + (0.0 if self.far else turn + self.heading * beyond * swing)
        command = last + self.bank.posterior(aim, last, sign).move
        reach *= PROVEN_REACH if self.swings >= PROVING_SWINGS and self.step_share == 1 else 1
        low, high = region.low - reach, region.high + reach
        if self.far and self.step_share == 1:
            low, high = min(low, last), max(high, last)
        command = min(max(command, low, 0.0), high, 1.0)
        if region.rest is not None:
            command = min(max(command, region.rest - 2 * excursion), region.rest + 2 * excursion)
        overdue = self.far or self.age > response_time or abs(self.offset.error + turn) > 2 * FAR * swing
        region.move(region.centre + (command - region.centre) / self.following / (1 if overdue else STAYING))
        return command

    def _step(
        self, rising: float, last: float, reach: float, excursion: float, sign: float, events: Events
    ) -> float:
        """Steps to either side in turn, about a centre that leans the way that is likelier to help."""
        search, region = self.search, self.region
        # An output that is on its way needs no larger steps, whoever moves it.
        closing = self.approach.speed * math.copysign(1, self.offset.error)
        stalled = self.far and closing * PROMISING < abs(self.offset.error)
        if search.advance(stalled and not self.direction) and not self.contradicted:
            events.append(("no_response", self.reason))
        way = math.copysign(self.far and not self.contradicted, self.offset.error)
        helpful = (sign or self.direction) * way
        if self.age > search.dwell:
            self._next_leg(-self.heading or helpful or math.copysign(1, 0.5 - region.centre))
            search.lengthen(self.bank.decimation)
        elif self.age > BASELINE and abs(self.offset.error) > self.offset.least + STRAY * excursion:
            # No step is held against an output that is leaving.
            self._next_leg(-self.heading)
        lean = (helpful or (2 * rising - 1) * way) if stalled and search.moved_at is not None else 0.0
        region.move(region.centre + lean * reach / max(search.dwell / 2, 2 * self.following))
        # The configured sign is never tested against an output that is far off.
        level = helpful / 2 if sign and self.heading * helpful < 0 else self.heading
        growth = search.growth(self.samples) if self.step_share == 1 or not self.came_from else 1.0
        return search.towards(region.centre + level * reach * growth, last)
