"""The rule for informative data: an output must move by more than it usually does."""

from dataclasses import dataclass
from operator import sub
from typing import Self

from service.loop.tuner.history import History

# In two response times, white noise usually spans under USUAL_NOISE deviations, and never BEYOND_NOISE.
USUAL_NOISE, BEYOND_NOISE = 6.0, 8.0
# Filtered noise, cycling loads and sticky valves span more. Feedback mirrors them, so a fit would
# take them for the plant. Where they dominate, a movement must be this many times the usual span.
BEYOND_USUAL = 4.0
# The usual span rises and falls by these factors at each look, and so settles at the lowest quarter.
RISE, FALL = 1.04, 0.89
# For this many response times after the plant is driven, its movement is not taken to be usual.
DRIVEN = 4
# As shares of range: the least change of setpoint that drives the plant, and the least move of an input.
SETPOINT_CHANGE, INPUT_MOVE = 0.005, 0.05


@dataclass(eq=False)
class ExcitationMonitor:
    usual: list[float]
    setpoint: list[float]
    driven_until: int = 0
    next_look: int = 0
    disturbed: bool = False
    """Whether disturbances dominate an output."""
    excited: bool = False
    excited_at: int = -1
    erratic: bool = False
    """The plant did not repeat itself even when it was tested. Then some upset suits any model, so only
    the movements that were asked for count."""

    @classmethod
    def starting(cls, outputs: int) -> Self:
        return cls([0.0] * outputs, [0.0] * outputs)

    def look(self, history: History, response_time: int, setpoint: list[float] | None) -> None:
        """Judge the last two response times. Without a setpoint, someone else has the commands."""
        spans, noises, now = history.spans(2 * response_time).tolist(), history.noise.tolist(), history.now
        driving = spans[history.outputs + (history.commands if setpoint else 0) :]
        moved = (
            setpoint
            and setpoint != self.setpoint
            and max(map(abs, map(sub, setpoint, self.setpoint))) > SETPOINT_CHANGE
        )
        if moved or (driving and max(driving) > INPUT_MOVE):
            self.setpoint, self.driven_until = setpoint or self.setpoint, now + DRIVEN * response_time
        self.disturbed, self.excited, self.next_look = False, False, now + response_time // 2
        for i, usual in enumerate(self.usual):
            span, noise = spans[i], noises[i]
            if now >= self.driven_until:
                self.usual[i] = max(usual * (RISE if span > usual else FALL), min(4 * noise, span))
            disturbed = usual > USUAL_NOISE * noise
            self.disturbed |= disturbed
            self.excited |= span > (BEYOND_USUAL * usual if disturbed else BEYOND_NOISE * noise)
        self.excited &= now < self.driven_until or not self.erratic
        if self.excited:
            self.excited_at = now
