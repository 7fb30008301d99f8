"""Looks ahead along a setpoint that is on the move, by as long as the loop takes to follow it.

The setpoint then reaches the law early, so a ramp is followed without a standing error. Values are in
engineering units, and times in samples.
"""

from math import inf, log1p, nan

from service.loop.action import Action
from service.loop.program import Program
from service.loop.stateful import Stateful

# A stream of setpoints is a ramp once this many changes in a row agree in slope within this factor.
AGREEING, SIMILAR = 3, 2.0
# It ends unannounced, and is then overshot by what was added: so at most this share of the range.
MOST_AHEAD = 0.02
# It has ended when the next change is this many of its intervals late.
OVERDUE = 1.5
# A step counts as made at this share of it, as for a rise time.
RISEN = 0.9


class SetpointStream(Stateful):
    """One setpoint that is sent again and again, as a ramp is from outside."""

    STATE = ("value", "age", "interval", "slope", "agreeing")

    def __init__(self) -> None:
        self.value, self.age, self.interval, self.slope, self.agreeing = nan, 0, 0, 0.0, 0

    def ahead(self, value: float, lead: float, span: float) -> float:
        """Take this sample's setpoint, and return where it will be `lead` samples on."""
        self.age += 1
        if value != self.value:
            slope = (value - self.value) / self.age
            similar = 1 / SIMILAR < slope / self.slope < SIMILAR if self.slope else False
            # Changes that are not well within the loop's own lag are steps.
            self.agreeing = self.agreeing + 1 if similar and self.age <= max(lead / 4, 1) else 1
            self.value, self.interval, self.slope, self.age = value, self.age, slope, 0
        if self.agreeing < AGREEING or self.age > OVERDUE * self.interval:
            return value
        samples = min(lead, (self.agreeing - 1) * self.interval / 2)
        return value + min(max(self.slope * samples, -MOST_AHEAD * span), MOST_AHEAD * span)

    def has_ended(self, lead: float) -> bool:
        return self.age > OVERDUE * lead + 1


def along_ramp(working: float, target: float, step: float, lead: float) -> float:
    return min(max(target, working - step * lead), working + step * lead)


def along_program(program: Program, output: int, lead: float, sample_time: float) -> float:
    """The look-ahead stops at a step, which `early_step` deals with, and at a segment that may wait."""
    value, response_time = program.setpoint[output], 0.0 if program.waiting else lead * sample_time
    for start, leg in program.ahead():
        if start > response_time or (start > 0 and not leg.seconds):
            break
        value = leg.at(response_time - start)[output]
        if leg.within < inf and leg.start == leg.end:
            break
    return value


def early_step(
    program: Program, action: Action, y: float, push: float, span: float, sample_time: float
) -> float | None:
    """The next step's setpoint, once it is time to start for it; else None.

    Only a step that takes effort is started early: nobody wants the heat off hours before a night setback.
    `push` is how much further from its safe value the command could go, as a signed share of its range.
    """
    output = action.output
    for start, leg in program.ahead():
        if leg.within < inf or program.waiting:
            return None
        if start > 0 and not leg.seconds:
            step = leg.end[output] - leg.start[output]
            rise, reach = (leg.start[output] + RISEN * step - y) / span, action.gain * push
            if rise * reach <= 0 or step * reach <= 0:
                return None
            # A setpoint that is barely within reach is started for as if it took most of what there is.
            needed = action.dead_time - action.lag * log1p(-min(rise / reach, 0.9))
            return leg.end[output] if start <= needed * sample_time else None
        if leg.start != leg.end and leg.seconds:
            return None
    return None
