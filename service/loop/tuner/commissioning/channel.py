"""One command of a plant with no model: cautious feedback, plus a square wave to learn from.

Signals are shares of their ranges, and times are samples.
"""

from dataclasses import dataclass
from math import copysign, isqrt

from service.loop.tuner.commissioning.filter_bank import Posterior
from service.loop.tuner.commissioning.gain_bound import STRONG_GAIN, USUAL_DEAD_TIME, GainBound
from service.loop.tuner.commissioning.response import LIKELY, Response
from service.loop.tuner.commissioning.square_wave import FIRST_DWELL, SquareWave
from service.loop.tuner.commissioning.trend import Trend

# The command is left alone for so long at first, to show the drift.
BASELINE = 5
# The output is swung by this many noise deviations, and by this share of the excursion at most.
SWING_DEVIATIONS, WIDEST_SWING = 6.0, 1 / 4
# Until there is a model the step grows by this with each sample, in case a valve sticks or loads hide it.
# After the second it begins small again, since wide swings of a nonlinear plant may be what no fit suits.
STEP_GROWTH, GROWTH_CYCLE = 1.5e-4, 1000
# In excursions: the room that each leg adds while the direction is sought, and the largest step.
ROOM_A_LEG, LARGEST_STEP = 0.3, 2.0
# An output this many swings from its setpoint is far from it. It is on its way if due within the second.
FAR, DUE = 4.0, 1000
# A command this near to an end of its range can only move one way.
NEAR_LIMIT = 0.02
# Samples in a spell of tests, while nothing answers a command that is at its limit.
SPELL = 128
# A direction is remembered once it has lasted this many swings: a load can mimic the answer to one.
CONFIRMING_SWINGS = 2
# The integral time, in legs and in dead times; and what is added while nothing has moved, which may be a
# dead zone but also a very long dead time.
RESET_LEGS, RESET_DEAD_TIMES, SILENT_RESET = 1.5, 3.0, 200.0
# A mean command that has risen by this much has made a long approach, and leaves the output with momentum.
LONG_APPROACH = 0.3
# A detuned loop allows for this gain. Coupled loops that are each this weak cannot drive each other.
DETUNED_GAIN = 4.0


def _clip(value: float, low: float = 0.0, high: float = 1.0) -> float:
    return min(max(value, low), high)


@dataclass(eq=False)
class Channel:
    responses: list[Response]
    """Of each output that the command may belong to. One is left once it is paired."""
    wave: SquareWave
    bound: GainBound
    first: float
    centre: float
    """What the feedback asks for."""
    mean: float
    """Of the centre: the integral action."""
    direction: float = 0.0
    """The sign of the gain as given, remembered or presumed; or 0."""
    established: float = 0.0
    """The sign that the filters bear out now; or 0."""
    contradicted: bool = False
    far: bool = False
    detuned: bool = False
    response_time: float = 0.0
    samples: int = 0
    silence: int = 0
    swings: int = 0
    streak: int = 0
    swung: int = 0

    @property
    def paired(self) -> bool:
        return len(self.responses) == 1

    @property
    def at_limit(self) -> bool:
        return self.centre in (0, 1)

    @property
    def is_back_at_limit(self) -> bool:
        """Where a wrong direction leaves a command that began at a limit. So does a load, on a right one."""
        return self.far and self.at_limit and abs(self.centre - self.first) < NEAR_LIMIT

    @property
    def _rests(self) -> bool:
        """A command that has crossed its range to no effect, as at night, is tested ever more rarely."""
        spell = self.silence // SPELL
        return abs(self.centre - self.first) > 1 - NEAR_LIMIT and isqrt(spell) ** 2 != spell

    def restart(self, command: float) -> None:
        """From someone else's command. Whatever was believed may be why they stepped in."""
        self.centre = self.mean = command
        self.direction = self.established = self.wave.level = 0.0
        self.bound.gain = max(self.bound.gain, STRONG_GAIN)

    def next_command(
        self, response: Response, trend: Trend, last: float, excursion: float, sign: float, share: float
    ) -> float:
        """`sign` is the user's, or 0. `share` is this command's part in correcting its output."""
        self.samples += 1
        self.bound.observe(trend, self.wave.dwell)
        if self.samples <= BASELINE:
            return self.centre
        swing = min(SWING_DEVIATIONS * trend.noise, WIDEST_SWING * excursion)
        self.far = abs(trend.error) > FAR * swing
        found = response.established(self.established) if self.paired else None
        view = found or response.over(self.wave.dwell)
        direction = share * self._direction(found, view, trend.error if abs(trend.error) > swing else 0, sign)
        self.bound.update(trend, view, abs(last - self.first), swing, self.direction)
        if self.established:
            size = self._predict(view, trend, swing, excursion, share)
        else:
            size = self._seek(view, trend, swing, excursion, direction)
        if self.far and direction * trend.error < 0 and self.mean - self.first > LONG_APPROACH:
            self._brake(trend, direction)
        # The user's sign needs no test against an output that is clearly past its setpoint, or short of it.
        needless = sign and self.at_limit and not self.established and abs(trend.error) > swing / 2
        if needless or self._rests:
            size = 0.0
        if self.detuned:
            self.centre = _clip(self.mean + direction * trend.error / DETUNED_GAIN)
            size = min(size, excursion / DETUNED_GAIN)
        if not self.detuned or abs(trend.error) > excursion:
            self._integrate()
        level = self._excite(size, trend.error)
        approaching = (
            not self.established and trend.nearest > FAR * swing and (sign or view.confidence > LIKELY)
        )
        if approaching and not self.at_limit and level * direction * trend.error < 0:
            # On the way to the setpoint, a step the helpful way and back tells enough.
            level = 0.0
        return _clip(self.centre + level)

    def _direction(self, found: Posterior | None, view: Posterior, error: float, sign: float) -> float:
        """The sign of the gain to act on, or 0."""
        self.contradicted = found is not None and found.direction == -sign
        self.established = found.direction if found and not self.contradicted else 0.0
        self.silence, self.streak = 0 if found else self.silence + 1, self.streak if self.established else 0
        if sign or (self.established and (self.streak >= CONFIRMING_SWINGS or not self.direction)):
            self.direction = sign or self.established
        elif self.paired and error and not (self.direction or NEAR_LIMIT < self.mean < 1 - NEAR_LIMIT):
            # Only one way is open, and whoever chose the setpoint expects it to help.
            self.direction = copysign(1, error * (0.5 - self.mean))
        if found:
            return self.established
        # A drift that gathers speed looks like an answer the wrong way.
        trusted = sign or (self.direction and self.bound.drifting)
        if trusted or not self.paired or view.confidence < LIKELY:
            return self.direction
        return 0.0 if view.direction == -self.direction else view.direction

    def _predict(self, view: Posterior, trend: Trend, swing: float, excursion: float, share: float) -> float:
        """Predictive control, trusted only near where the command has been. Returns the wave's size."""
        self.response_time, self.wave.dwell = view.response_time, max(view.response_time, FIRST_DWELL)
        aim = trend.setpoint + trend.ramp * self.response_time
        wanted = self.centre + share * view.move(aim, self.centre)
        reach = (abs(trend.error) + excursion) / self.bound.gain
        low, high = sorted((self.mean, self.first))
        self.centre = _clip(wanted, max(low - reach, 0.0), min(high + reach, 1.0))
        if self.at_limit and self.far and DUE * self.bound.speed / trend.error > 1:
            return 0.0
        self.swung = (self.swung + 1) % GROWTH_CYCLE
        size = swing / view.strength + STEP_GROWTH * self.swung
        return min(size, excursion * min(WIDEST_SWING / view.strength, 1 / self.bound.gain, LARGEST_STEP))

    def _seek(self, view: Posterior, trend: Trend, swing: float, excursion: float, direction: float) -> float:
        """PI control, at a gain that the strongest plant allowed for would bear. Returns the wave's size."""
        if self.bound.drifting and not self.swings:
            self.bound.hurry(trend, view, swing)
        if abs(trend.move) > swing:
            # Long steps would be lost on an output that jumps.
            self.wave.dwell = FIRST_DWELL
        self.centre = _clip(self.mean + direction * trend.error / self.bound.gain)
        stray = abs(trend.error) - self.bound.standing
        room = max(excursion * min(ROOM_A_LEG * (self.wave.legs + 1), 1.0) - stray, swing)
        if self.contradicted:
            return swing / self.bound.gain
        return (room if direction else room + self.bound.standing) * min(1 / self.bound.gain, LARGEST_STEP)

    def _brake(self, trend: Trend, direction: float) -> None:
        """Cut the command if the output is still running past its setpoint, whatever the filters expect."""
        speed, ahead = self.bound.speed - trend.ramp, max(self.response_time / 2, self.bound.dead_time)
        overrun = direction * (speed * ahead - trend.error)
        if direction * speed > 0:
            self.centre = min(self.centre, _clip(self.mean - overrun / self.bound.gain))

    def _integrate(self) -> None:
        dead_time = min(self.bound.dead_time, USUAL_DEAD_TIME)
        time = max(RESET_LEGS * self.wave.dwell, RESET_DEAD_TIMES * dead_time)
        self.mean += (self.centre - self.mean) / (time if self.bound.moved_at else time + SILENT_RESET)

    def _excite(self, size: float, error: float) -> float:
        length = self.wave.length(self.response_time if self.established else None)
        if self.wave.age >= length or not self.wave.legs:
            # First towards the middle of the range; from there, the way that would help most plants.
            self.wave.turn(copysign(1, (0.5 - self.mean) or error))
            if self.established:
                self.swings, self.streak = self.swings + 1, self.streak + 1
        return self.wave.advance(size, length)
