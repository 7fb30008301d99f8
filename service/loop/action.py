"""How each command acts, in the few figures that the output guard and the no-effect monitor work from."""

from itertools import permutations
from math import copysign, expm1, inf, prod
from typing import NamedTuple

from estimators import ModelMatrix
from estimators.models.process import Process


class Action(NamedTuple):
    """Signals are shares of their ranges, and times are samples."""

    output: int
    """The measurement that this command is paired with."""
    gain: float
    dead_time: float = inf
    """Until a move shows: the delay, the short lags and any inverse response. Infinite if unknown."""
    lag: float = inf

    @property
    def sign(self) -> float:
        return copysign(1, self.gain)

    def effect(self, samples: float) -> float:
        """How far a step over the whole range has moved the measurement after this long."""
        return -abs(self.gain) * expm1(-max(samples - self.dead_time, 0) / self.lag)


def model_actions(model: ModelMatrix, commands: int, sample_time: float) -> list[Action]:
    """Pairs by the largest term of the gain matrix's determinant, which for two channels is the relative
    gain array's choice. A spare command goes with the measurement that it moves most."""
    processes = [[Process.resembling(channel) for channel in row[:commands]] for row in model.channels]
    outputs, decimation = range(len(processes)), model.sample_time / sample_time
    pairing = max(
        permutations(range(commands), len(processes)),
        key=lambda chosen: prod(abs(processes[i][j].gain) for i, j in enumerate(chosen)),
        default=(),
    )
    actions = []
    for j in range(commands):
        i = pairing.index(j) if j in pairing else max(outputs, key=lambda i: abs(processes[i][j].gain))
        process = processes[i][j]
        actions.append(
            Action(i, process.gain, process.dead_time * decimation, process.slowest_lag * decimation)
        )
    return actions
