"""The two actuators of a split range: one signed command to the rest of the loop, and never both on."""

from math import ceil, copysign

from estimators import ModelMatrix
from estimators.models.process import Process
from service.config.loop import LoopSettings
from service.loop.actuator import MISMATCH_SHARE, Actuator
from service.loop.event_log import EventLog
from service.loop.stateful import Stateful

# The scaled signed command at which both sides are off. At 1 the raising side is fully on, at 0 the other.
OFF = 0.5
# Samples of rest where the file gives none and no relay asks for more.
DEFAULT_REST = 3


class Changeover(Stateful):
    """To the output guard it is an actuator whose range is 0 to 1."""

    STATE = ("side", "rested")
    low, span, label = 0.0, 1.0, "command"

    def __init__(self, settings: LoopSettings, actuators: list[Actuator], event_log: EventLog) -> None:
        self._actuators, self._event_log = actuators, event_log
        self._raising, self._lowering = (actuators[j] for j in settings.sides or ())
        least_off = [each.relay.min_off for each in settings.command if each.relay]
        rest = settings.split_rest or max([DEFAULT_REST * settings.sample_time, *least_off])
        self._rest = ceil(round(rest / settings.sample_time, 6))
        self.side: int | None = None
        """The actuator that was last on, if that is known."""
        self.rested = self._rest
        """Samples for which both have been off."""

    def take_over(self, side: int | None = None) -> None:
        """From someone who may just have turned a side off."""
        self.side, self.rested = side, 0

    def signed(self, shares: list[float]) -> list[float]:
        """The two commands at the head of `shares` as one."""
        return [OFF + (shares[self._raising.index] - shares[self._lowering.index]) / 2, *shares[2:]]

    @staticmethod
    def signed_model(own: ModelMatrix) -> ModelMatrix:
        """From the scaled model of either side."""
        channel = own.channels[0][0]
        return ModelMatrix(((channel.rescaled(copysign(2.0, Process.resembling(channel).gain), 1.0),),))

    def values(self, signed: float) -> list[float]:
        """The two commands, in their own units."""
        level = 2 * (signed - OFF)
        return [a.low + a.span * max(level if a is self._raising else -level, 0.0) for a in self._actuators]

    def scaled(self, values: list[float]) -> list[float]:
        """The two commands, in their own units, as the signed one."""
        return self.signed([(values[each.index] - each.low) / each.span for each in self._actuators])

    @property
    def last(self) -> float:
        return self.scaled([each.last for each in self._actuators])[0]

    def towards(self, target: float) -> float:
        return self.scaled(list(map(Actuator.towards, self._actuators, self.values(target))))[0]

    def allow(self, values: list[float], urgent: bool = False) -> list[float]:
        """One sample: the commands to send in place of `values`. The safe command does not wait."""
        on = [each.index for each in self._actuators if values[each.index] > each.low]
        if acting := [each.index for each in self._actuators if _is_on(each)]:
            self.side, self.rested = self.side if self.side in acting else acting[0], 0
        else:
            self.rested = min(self.rested + 1, self._rest)
        wanted = self.side if self.side in on else next(iter(on), None)
        if wanted is not None and not urgent:
            blocked = 1 - wanted in acting or (self.side != wanted and self.rested < self._rest)
            wanted = None if blocked else wanted
        if wanted not in (None, self.side):
            # A crash must not forget which side is on.
            self.side, self._event_log.revision = wanted, self._event_log.revision + 1
        return [values[each.index] if each.index == wanted else each.low for each in self._actuators]


def _is_on(actuator: Actuator) -> bool:
    """By the last command, the relay or the readback."""
    return (
        actuator.command > actuator.low
        or bool(actuator.relay and actuator.relay.on)
        or actuator.reported.value > actuator.low + MISMATCH_SHARE * actuator.span
    )
