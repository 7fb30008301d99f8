"""Finds a structure without a fit: restarts the recursion on a few time scales, then on its own result."""

import math
from dataclasses import dataclass, replace

from estimators.batch.process_likelihood import Record
from service.loop.tuner.history import History
from service.loop.tuner.model_estimate import ModelEstimate, process_model
from service.loop.tuner.recursive_estimator import RecursiveEstimator

# The time scales that are tried, over the one that is assumed.
PACES = (0.5, 1.0, 2.0)
# Restarts on the best estimate so far. Each filters the data better than the last.
OWN_RESTARTS = 3
# The load's drift is moved by these factors where that is likelier, within these noise deviations a response
# time.
DRIFT_FACTORS, DRIFT_RANGE = (1.0, 1 / 3, 3.0), (0.3, 300.0)


@dataclass(eq=False)
class Restarts:
    """One restart for each `advance`, until it `is_done`."""

    history: History
    since: int
    records: list[Record]
    start: ModelEstimate
    tried: int = 0
    result: ModelEstimate | None = None
    cost: float = math.inf

    @property
    def is_done(self) -> bool:
        return self.tried >= 2 * len(PACES) + (OWN_RESTARTS if self.result else 0)

    @property
    def has_news(self) -> bool:
        return True

    def advance(self) -> None:
        nominal, load_steps = self.result or self.start, True
        if self.tried < 2 * len(PACES):
            # Under a wrong time scale every step of the command would pass for a load step.
            pace, load_steps = PACES[self.tried // 2], bool(self.tried % 2)
            processes = [[process.changed(1, pace) for process in row] for row in self.start.processes]
            nominal = self.start.with_model(process_model(processes, nominal.model.sample_time), processes)
        self.tried += 1
        found = RecursiveEstimator.restarted(nominal, self.history, self.since, load_steps).estimate()
        if found is None:
            return
        low, high = (end / math.sqrt(found.response_time) for end in DRIFT_RANGE)
        options = [replace(found, drift=(found.drift * factor).clip(low, high)) for factor in DRIFT_FACTORS]
        costs = [self._cost(option) for option in options]
        if min(costs) < self.cost:
            self.result, self.cost = options[costs.index(min(costs))], min(costs)

    def _cost(self, estimate: ModelEstimate) -> float:
        return sum(each.cost for each in estimate.scores(self.records, self.start.noise))
