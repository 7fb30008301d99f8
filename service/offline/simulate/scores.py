"""How well a run held its setpoints, in each stretch between steps. Sensor noise is not counted."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from estimators.jit import Vector
from service.offline.simulate.rig import Run
from service.offline.simulate.scenario import Scenario

# Settled is within this share of the stretch's largest error, or within this many deviations of the noise.
_BAND, _NOISE_BAND = 0.05, 2.0
# And it has stayed so for this last share of the stretch.
_LASTING = 0.1


@dataclass(frozen=True)
class Stretch:
    first: int
    after: int
    label: str
    manual: bool


@dataclass(frozen=True)
class StretchScore:
    mean_error: float
    peak: float
    """The overshoot after a change of this setpoint; otherwise the largest error."""
    settling_time: float | None


def stretches(scenario: Scenario, sample_time: float) -> list[Stretch]:
    found, manual = [], False
    for first, after in pairwise(sorted({0, scenario.samples, *(step.sample for step in scenario.steps)})):
        steps = [step for step in scenario.steps if step.sample == first]
        for step in steps:
            manual = {"output": True, "setpoint": False, "program": False}.get(step.kind, manual)
        label = "; ".join(step.describe(sample_time) for step in steps)
        found.append(Stretch(first, after, label or "start", manual))
    return found


def scores(
    run: Run, parts: list[Stretch], noise: list[float], sample_time: float
) -> list[list[StretchScore]]:
    """By stretch and measurement."""
    setpoints = run.trace["setpoint"]
    errors = run.outputs - setpoints
    return [
        [
            _score(
                errors[part.first : part.after, i],
                part.first == 0 or setpoints[part.first, i] != setpoints[part.first - 1, i],
                _NOISE_BAND * deviation,
                sample_time,
            )
            for i, deviation in enumerate(noise)
        ]
        for part in parts
    ]


def _score(error: Vector, new_setpoint: bool, floor: float, sample_time: float) -> StretchScore:
    size = np.abs(error)
    approaching = new_setpoint and size[0] > max(floor, _BAND * size.max())
    peak = max(float((-np.sign(error[0]) * error).max()), 0.0) if approaching else float(size.max())
    outside = np.flatnonzero(size > max(_BAND * size.max(), floor))
    settled = int(outside[-1]) + 1 if len(outside) else 0
    lasting = settled <= (1 - _LASTING) * len(error)
    return StretchScore(float(size.mean()), peak, settled * sample_time if lasting else None)


def travel(run: Run, first: int) -> list[float]:
    """How far each command moved in all, from sample `first` on."""
    return [
        float(each) for each in np.abs(np.diff(run.trace["command"][max(first - 1, 0) :], axis=0)).sum(axis=0)
    ]
