"""Commissions a loop under feedback. Each command in turn finds its output, and stays in charge of it."""

import math
from dataclasses import dataclass, field

import numpy as np

from estimators.jit import Vector
from service.loop.tuner.commissioning.channel import Channel
from service.loop.tuner.commissioning.filter_bank import FilterBank
from service.loop.tuner.commissioning.gain_bound import GainBound
from service.loop.tuner.commissioning.response import DECIMATIONS, RESOLVED, Response
from service.loop.tuner.commissioning.square_wave import SquareWave
from service.loop.tuner.commissioning.trend import Trend
from service.loop.tuner.events import Event, Events
from service.loop.tuner.history import History
from service.loop.tuner.setup import Setup

# A fit needs this many swings of each command, or legs where the filters do not suit; and samples.
ENOUGH_SWINGS, ENOUGH_LEGS, ENOUGH_SAMPLES = 4, 12, 60
# A command that has found no output in this many legs no longer keeps the next one waiting.
LONGEST_TURN = 6
# A fit whose final gain is this many times less than the filters' first response has mimicked something else.
MOST_DISAGREEMENT = 5.0
# A response time needs this many rows of data.
FEWEST_ROWS = 4
# Loops have lost hold when an output has strayed by this share of the excursion: more than any swing.
LOST = 1 / 3
# Samples with no answer after which the user is told.
WORRYING_SILENCE = 192
# The alarm is raised after this many samples and response times, which few commissionings take.
OVERDUE_SAMPLES, OVERDUE_RESPONSES = 600, 50


@dataclass(eq=False)
class ClosedLoopTest:
    waiting: Vector
    """The commands, for as long as they wait for their turns."""
    trends: list[Trend] = field(default_factory=list)
    channels: list[Channel] = field(default_factory=list)
    overdue: bool = False
    best: list[float] = field(default_factory=list)
    """The mean commands when the outputs had all come near their setpoints."""
    inhibited_for: int = 0
    """Samples in a row."""

    @property
    def complete(self) -> bool:
        return len(self.channels) == len(self.waiting) and all(
            each.samples >= ENOUGH_SAMPLES
            and not each.contradicted
            and (each.swings >= ENOUGH_SWINGS or (each.wave.legs >= ENOUGH_LEGS and each.bound.moved_at))
            for each in self.channels
        )

    @property
    def sign(self) -> float:
        """The one that has held a single loop, or 0. A fit with the other has found the feedback."""
        held = len(self.waiting) == 1 and self.complete and self.channels[0].swings >= ENOUGH_SWINGS
        return self.channels[0].direction if held else 0.0

    @property
    def least_gain(self) -> float:
        """That a model of a single loop may have, by what the filters have seen; or 0."""
        found = self.channels[0].responses[0].established(self.sign) if self.sign else None
        return found.strength / MOST_DISAGREEMENT if found else 0.0

    @property
    def needs_all_its_data(self) -> bool:
        return any(each.wave.dwell > RESOLVED and each.swings < ENOUGH_SWINGS for each in self.channels)

    def outruns(self, decimation: int) -> bool:
        """Whether the plant is too quick for data kept at this decimation."""
        return all(
            c.established and decimation > max(c.response_time / FEWEST_ROWS, 1) for c in self.channels
        )

    @property
    def reason(self) -> str:
        return f"Commissioning: {self._doing}."

    @property
    def alarm(self) -> str:
        return f"There is still no model: {self._doing}." if self.overdue else ""

    @property
    def _doing(self) -> str:
        if self.inhibited_for:
            return "the command is held, because learning is inhibited"
        if not self.channels:
            return "about to step the command"
        channel = max(self.channels, key=lambda each: (each.silence, each.far))
        command = "the command" if len(self.waiting) == 1 else f"command {channel.wave.number + 1}"
        if channel.contradicted:
            return "the measurement moves against the configured sign; check `tuning.sign`"
        if self.overdue and channel.is_back_at_limit:
            return f"{command} stays at its limit, far from the setpoint; check `tuning.sign` and the load"
        if channel.silence >= WORRYING_SILENCE:
            return f"there is no response to {command} yet; check the actuator"
        if not channel.established:
            return f"stepping {command} to find how it acts"
        if channel.far and channel.at_limit:
            return f"{command} is at its limit, short of the setpoint"
        if channel.far:
            return "heading for the setpoint, and learning on the way"
        if self.overdue:
            return "no fit has predicted the swings; look for large disturbances or a sticking actuator"
        return f"swinging about the setpoint to learn the plant (swing {channel.swings + 1})"

    def next_commands(
        self, history: History, setpoint: Vector, last: Vector, setup: Setup, events: Events
    ) -> Vector:
        excursion, self.inhibited_for = setup.test_excursion(setpoint, setpoint), 0
        self._follow(history, setup.test_centre(setpoint, excursion).tolist())
        self._take_turns()
        commands, responses = self.waiting.copy(), [self._pair(each) for each in self.channels]
        paired = [each.responses[0].output for each in self.channels if each.paired]
        self._review_interaction(len(set(paired)), excursion)
        for j, (channel, response) in enumerate(zip(self.channels, responses, strict=True)):
            trend, was_contradicted = self.trends[response.output], channel.contradicted
            # The history's estimate is the better, but takes a while.
            trend.noise = min(trend.noise, response.banks[0].posterior.noise)
            share = 1 / max(paired.count(response.output), 1)
            commands[j] = channel.next_command(response, trend, float(last[j]), excursion, setup.sign, share)
            if channel.contradicted and not was_contradicted:
                reason = "The measurement moved against the configured sign, so the command is stepped again."
                events.append(Event("commissioning_restarted", reason))
            if channel.silence == WORRYING_SILENCE:
                events.append(Event("no_response", self.reason))
        patience = max(OVERDUE_SAMPLES, *(OVERDUE_RESPONSES * each.response_time for each in self.channels))
        if self.channels[-1].samples > patience:
            self._raise_alarm(events)
        return commands

    def _raise_alarm(self, events: Events) -> None:
        if not self.overdue:
            self.overdue = True
            events.append(Event("commissioning_slow", self.alarm))

    def _follow(self, history: History, setpoints: list[float]) -> None:
        readings, noises = history.held.tolist(), (history.noise * history.decimation**0.5).tolist()
        self.trends = self.trends or [Trend([y, y], y, w) for y, w in zip(readings, setpoints, strict=False)]
        for trend, reading, setpoint, noise in zip(self.trends, readings, setpoints, noises, strict=False):
            trend.update(reading, setpoint, noise)

    def _take_turns(self) -> None:
        j = len(self.channels)
        if j < len(self.waiting) and all(c.paired or c.wave.legs > LONGEST_TURN for c in self.channels):
            u = float(self.waiting[j])
            banks = ([FilterBank.starting(trend.y, u, n) for n in DECIMATIONS] for trend in self.trends)
            responses = [Response(*each) for each in enumerate(banks)]
            self.channels.append(Channel(responses, SquareWave(j), GainBound(), u, u, u))

    def _pair(self, channel: Channel) -> Response:
        """The response to act on. The first free output to answer, or the strongest, is the command's own."""
        if channel.paired:
            return channel.responses[0]
        taken = {each.responses[0].output for each in self.channels if each.paired}
        free = [each for each in channel.responses if each.output not in taken] or channel.responses
        answers = [(found.strength, i) for i, each in enumerate(free) if (found := each.established(0))]
        if answers:
            channel.responses = [free[max(answers)[1]]]
            return channel.responses[0]
        return min(free, key=lambda each: self.trends[each.output].nearest)

    def _review_interaction(self, loops: int, excursion: float) -> None:
        """Loops paired on a negative relative gain drive each other to their limits, and then lose hold."""
        arrived = all(t.nearest <= LOST * excursion for t in self.trends)
        if len(self.best) < len(self.channels) or not arrived:
            self.best = [each.mean for each in self.channels]
        moves = list(zip(self.channels, self.best, strict=True))
        strayed = any(abs(trend.error) > trend.nearest + LOST * excursion for trend in self.trends)
        # Commands go on settling after an approach. Without one, their running is warning enough.
        from_rest = arrived and all(abs(best - c.first) < LOST * excursion for c, best in moves)
        running = sum(c.at_limit or abs(c.centre - best) > excursion for c, best in moves if not c.detuned)
        if loops > 1 and (strayed or from_rest) and running > 1:
            for channel, command in zip(self.channels, self.best, strict=True):
                channel.mean, channel.detuned = command, True

    def hold(self) -> Vector:
        return np.array([*(each.mean for each in self.channels), *self.waiting[len(self.channels) :]])

    def wait(self, events: Events) -> Vector:
        """The commands for a sample in which learning is inhibited."""
        self.inhibited_for += 1
        if self.inhibited_for > OVERDUE_SAMPLES:
            self._raise_alarm(events)
        return self.hold()

    def observe(self, y: Vector, inputs: Vector, learn: bool) -> None:
        """Every sample, whoever drives. The filters take a gap in the samples for an upset."""
        for channel, applied in zip(self.channels, inputs.tolist(), strict=False):
            for response in channel.responses:
                for bank in response.banks:
                    bank.update(float(y[response.output]) if learn else math.nan, applied)

    def pause(self, events: Events) -> None:
        """Someone else drives this sample, or a model has taken over."""
        if self.overdue:
            self.overdue = False
            events.append(Event("commissioning_slow_cleared", "The loop is no longer commissioning."))

    def repeat(self) -> None:
        """The data so far have been dropped."""
        for channel in self.channels:
            channel.swings = 0

    def overridden(self, commands: Vector) -> None:
        self.waiting = np.clip(commands, 0, 1)
        for channel, command in zip(self.channels, self.waiting.tolist(), strict=False):
            channel.restart(command)
