"""Gain scheduling: what was learned at each operating level is used again on return."""

from dataclasses import dataclass, field

import numpy as np

from estimators.jit import Vector
from estimators.recursive.plant_filter import BANDWIDTH
from service.loop.tuner.model_estimate import ModelEstimate

# Levels within this share of the range are one operating point.
SAME_LEVEL = 0.04
MOST_REGIONS = 8


@dataclass(eq=False)
class Region:
    estimate: ModelEstimate
    low: Vector
    high: Vector
    """The levels between which it has predicted well."""

    def distance(self, level: Vector) -> float:
        return float(np.maximum(self.low - level, level - self.high).max(initial=0))


@dataclass(eq=False)
class GainSchedule:
    regions: list[Region] = field(default_factory=list)

    def _region_of(self, estimate: ModelEstimate | None) -> Region | None:
        return next((region for region in self.regions if region.estimate is estimate), None)

    def confirm(self, estimate: ModelEstimate, level: Vector) -> None:
        """It has predicted well at this level."""
        if region := self._region_of(estimate):
            region.low, region.high = np.minimum(region.low, level), np.maximum(region.high, level)
        else:
            self.regions = [*self.regions[1 - MOST_REGIONS :], Region(estimate, level.copy(), level.copy())]

    def add_changed(self, estimate: ModelEstimate, level: Vector) -> None:
        """At a known level it replaces that level's model. Elsewhere it begins a region of its own."""
        for region in self.regions:
            if region.distance(level) < SAME_LEVEL:
                region.estimate = estimate
                break
        self.confirm(estimate, level)

    def replace(self, old: ModelEstimate | None, new: ModelEstimate) -> None:
        """`old` is of no more use."""
        if region := self._region_of(old):
            if self._region_of(new):
                self.regions.remove(region)
            region.estimate = new

    def recall(self, present: ModelEstimate, y: Vector, setpoint: Vector) -> ModelEstimate | None:
        """The model from nearest the setpoint. A weaker plant gets a harder law, so that waits for `y`."""
        if len(self.regions) < 2 or (own := self._region_of(present)) is None:
            return None
        nearest = min(self.regions, key=lambda region: region.distance(setpoint))
        if nearest.distance(setpoint) > own.distance(setpoint) - SAME_LEVEL / 2:
            return None
        frequency = BANDWIDTH / present.response_time
        if (nearest.estimate.strongest(frequency) >= present.strongest(frequency)).all():
            return nearest.estimate
        arrived = nearest.distance(setpoint) < SAME_LEVEL and nearest.distance(y) < own.distance(y)
        return nearest.estimate if arrived else None
