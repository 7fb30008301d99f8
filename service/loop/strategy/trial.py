"""The self-tuned law's real error against the PID's real record. It needs no model, so no model can fool it.

Signals are shares of their ranges, and times are samples.
"""

from math import isnan, nan

from service.loop.stateful import Stateful

# The record is the PID's mean error over up to this many of its response times.
MEMORY = 400
# A trial starts with this share of that error to spend, and can save up to this share.
CREDIT, MOST_CREDIT = 0.02, 0.06
# Loads vary, so this many times the record costs nothing; and under either law, an error counts as at most
# this many times the usual.
ALLOWED, LARGEST = 1.1, 4.0


class Trial(Stateful):
    """Time at a command limit or after a setpoint change is left out, as the two laws meet different ones."""

    STATE = ("usual", "record", "samples", "setpoint", "credit")

    def __init__(self, response_time: float) -> None:
        self._response_time = response_time
        self.usual = self.record = self.samples = self.credit = 0.0
        self.setpoint = nan

    def observe(self, error: float, setpoint: float, command: float, under_pid: bool) -> None:
        lagging = setpoint if isnan(self.setpoint) else self.setpoint
        self.setpoint = lagging + (setpoint - lagging) / self._response_time
        if command in (0, 1) or abs(setpoint - lagging) > self.usual:
            return
        if under_pid:
            self.samples = min(self.samples + 1, MEMORY * self._response_time)
            self.usual += (error - self.usual) / self.samples
            self.record += (min(error, LARGEST * self.usual) - self.record) / self.samples
        else:
            saved = ALLOWED * self.record - min(error, LARGEST * self.usual)
            self.credit = min(self.credit + saved, MOST_CREDIT * self.samples * self.record)

    def begin(self) -> None:
        self.credit = CREDIT * self.samples * self.record

    @property
    def has_failed(self) -> bool:
        return self.credit < 0
