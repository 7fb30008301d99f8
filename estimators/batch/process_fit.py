"""Refine one output's processes by Levenberg-Marquardt on the likelihood, a bounded step at a time."""

import math
from dataclasses import dataclass, field

import numpy as np

from estimators.batch._process_descent import descend, evaluate
from estimators.batch.process_coordinates import (
    processes_at,
    relative_errors,
)
from estimators.batch.process_likelihood import (
    Flags,
    Record,
    count_breaks,
)
from estimators.jit import Matrix, Vector
from estimators.models.process import Process

# Breaks are sought with no more drift than this, since a drift fitted to a load step would hide that step.
WARY_DRIFT = math.log(3.0)
# A step that gains less log-likelihood than this ends a round: it would move no estimate by its own error.
CONVERGED = 0.5
MOST_STEPS = 25
# Breaks are found again after each round, as a better model explains more of them away.
MOST_ROUNDS = 3


@dataclass
class ProcessFit:
    """Call `advance` until `done`. Only the coordinates marked `free` move.

    The prior is Gaussian, about `centre`. `noise` is the deviation by which the first breaks are found:
    0 for `least_noise`, and infinity for no breaks.
    """

    record: Record
    x: Vector
    centre: Vector
    precision: Matrix
    free: Flags
    loaded: int
    """The channel through which loads act."""
    least_noise: float
    noise: float = 0.0
    breaks: Flags = field(default_factory=lambda: np.zeros(0, dtype=np.bool_))
    information: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    informed_at: Vector = field(default_factory=lambda: np.zeros(0))
    """Where `information` was taken. Its blind directions turn with the estimate."""
    cost: float = math.inf
    """Minus the log of the posterior, up to a constant of the record."""
    damping: float = 1e-3
    steps: int = 0
    rounds: int = 0
    done: bool = False
    wary: bool = True
    """Whether upsets are load steps rather than drift. Under a smooth, strong load they are not."""

    @property
    def processes(self) -> list[Process]:
        return [Process(*row).ordered() for row in processes_at(self.x, self.record.response_time).tolist()]

    @property
    def drift(self) -> float:
        return math.exp(self.x[-1]) / math.sqrt(self.record.response_time)

    def start_from_best(self, options: list[Vector]) -> None:
        """Move to whichever of these explains the record best, each with its own breaks."""
        costs = []
        for x in options:
            self.breaks = np.zeros(len(self.record.y), dtype=np.bool_)
            costs.append(self._evaluate(x, self.least_noise)[0])
        self.x = options[costs.index(min(costs))]
        self._find_breaks()

    def advance(self) -> None:
        if not len(self.breaks):
            self._find_breaks()
        gained = self._descend()
        # A small gain from a heavily damped step is no sign of being near the best.
        converged = gained < CONVERGED and (gained == 0 or self.damping < 1e-3)
        self.steps += 1
        if converged or self.steps >= MOST_STEPS:
            self.rounds, self.steps, self.damping = self.rounds + 1, 0, 1e-3
            self.done = self.rounds >= MOST_ROUNDS or not self._find_breaks()

    def _find_breaks(self) -> bool:
        """Place the breaks for the present estimate and bring `cost` up to date. True if they changed."""
        before, self.breaks = self.breaks, np.zeros(len(self.record.y), dtype=np.bool_)
        wary = self.x
        if self.wary and wary[-1] > WARY_DRIFT:
            wary = np.append(wary[:-1], WARY_DRIFT)
        found = self._evaluate(wary, max(self.noise, self.least_noise))
        # With no break, that pass was the very one that is needed.
        same = wary is self.x and not count_breaks(self.breaks)
        self.cost, self.noise = found if same else self._evaluate(self.x)
        # A break that only slides by a sample is the same break.
        return len(before) != len(self.breaks) or int(np.count_nonzero(before != self.breaks)) > 2

    def _evaluate(self, x: Vector, noise: float = 0.0) -> tuple[float, float]:
        prior = self.centre, self.precision, self.least_noise
        return evaluate(x, prior, self.loaded, (*self.record, self.breaks), noise)

    def _descend(self) -> float:
        prior, data = (self.centre, self.precision, self.least_noise), (*self.record, self.breaks)
        information, x, cost, noise, self.damping = descend(
            self.x, self.free, prior, self.loaded, data, self.cost, self.damping
        )
        if information.size:
            self.information, self.informed_at = information, self.x
        if not cost < self.cost:
            return 0.0
        gained, self.x, self.cost, self.noise = self.cost - cost, x, cost, noise
        return gained

    def distance(self) -> float:
        """How many standard errors the processes have moved from `centre`."""
        if not self.information.size:
            return 0.0
        moved = (self.x - self.centre)[:-1]
        return math.sqrt(max(float(moved @ self.information[:-1, :-1] @ moved), 0.0))

    def uncertainty(self, channels: int) -> Vector:
        """The first `channels` standard errors near the loop's bandwidth, over their largest response."""
        if not self.information.size:
            return np.full(channels, np.inf)
        return relative_errors(self.informed_at, self.information, self.record.response_time, channels)
