"""The rules that a candidate must pass to become the model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from estimators import ModelMatrix
from estimators.batch.process_likelihood import Record
from service.loop.tuner.belief import Belief
from service.loop.tuner.history import History

# All in log-likelihood. On the data it was fitted to, a candidate gains about 4 by chance alone.
WORTH_TESTING = 10.0
# On unseen data: odds of 400 to 1 for the candidate, or of 50 to 1 against it.
PROVEN, DISPROVEN = 6.0, -4.0
# A first model is tested against no model at all. It must foresee a movement that the rival calls a load.
FIRST_PROVEN = 9.0
# Horizons of unseen data that it must face.
FIRST_TEST = 1.5
# A relative standard error beyond which a design could not keep a useful margin.
MOST_DOUBT = 0.15
# A response that changes by more than this factor at once is a broken sensor or actuator, not a new plant.
LARGEST_CHANGE = 8.0
# A response that changes by less than this share would give the same control.
SMALLEST_CHANGE = 0.02
# One that changes by more is another plant, to which the older data no longer apply.
REAL_CHANGE = 0.15
# A change of fewer standard errors than this is no reason to give up a model that was better known.
CLEAR_CHANGE = 2.5


@dataclass(eq=False)
class Candidate:
    belief: Belief
    fitted_at: int
    """The history's row count when its data ended. Later rows are unseen."""
    promise: float
    """Its evidence on the data it was fitted to."""
    changed: bool
    """It says that the plant has changed, not that the same plant is better known."""
    proof: float
    """The evidence that it needs on unseen data."""
    note: str = ""
    probed: bool = False

    def reason(self, first: bool, gain_unit: float) -> str:
        how = "well" if first else "better than the one before"
        return f"A new model predicted fresh data {how}: {self.belief.describe(gain_unit)}.{self.note}"


def evidence(
    candidate: Belief, rival: ModelMatrix, records: list[Record], history: History, start: int = 0
) -> float:
    """The log of how much likelier the records are, from `start` on, under the candidate than under `rival`.

    Each may explain upsets as load steps, at a price for each. Errors that neither explains count as noise.
    """
    noise = np.maximum(history.noise, candidate.noise)
    ours = candidate.surprises(candidate.model, records, noise, start)

    def lead(own_loads: bool) -> float:
        pairs = zip(ours, candidate.surprises(rival, records, noise, start, own_loads=own_loads), strict=True)
        gained = sum((b.cost - a.cost) / max(min(a.excess, b.excess), 1) for a, b in pairs)
        return 0.0 if math.isnan(gained) else gained

    # A candidate whose poles merely suit the disturbances better loses its lead when the rival borrows them.
    found = lead(own_loads=True)
    return min(found, max(lead(own_loads=False), 0.0)) if found > PROVEN else found


def evidence_since(row: int, candidate: Belief, rival: ModelMatrix, history: History) -> float:
    """`evidence` on the rows from `row` on, with the filters run in on the rows before."""
    unseen, horizon = history.now - row, candidate.horizon
    records = history.records(unseen + 3 * horizon, 2 * horizon, horizon)
    return evidence(candidate, rival, records, history, max(len(records[0].y) - unseen, 0))


def without_effect(model: ModelMatrix) -> ModelMatrix:
    """The rival of a first model: inputs that do nothing."""
    return ModelMatrix(tuple(tuple(replace(c, b=c.b * 1e-9) for c in row) for row in model.channels))


def difference(candidate: Belief, present: Belief, inputs: int | None = None) -> float:
    """The largest change of a response within the loop's bandwidth, as a share of its output's largest."""
    largest = 0.0
    for frequency in np.array([0.3, 1.5, 4.0]) / present.horizon:
        old, new = present.response(frequency)[:, :inputs], candidate.response(frequency)[:, :inputs]
        largest = max(largest, float((np.abs(new - old).max(axis=1) / np.abs(old).max(axis=1)).max()))
    return largest


def is_distinct(candidate: Belief, present: Belief) -> bool:
    return difference(candidate, present) > max(
        SMALLEST_CHANGE, CLEAR_CHANGE * (candidate.doubt - present.doubt)
    )


def is_a_change(candidate: Belief, present: Belief) -> bool:
    return difference(candidate, present) > REAL_CHANGE


def proof_needed(candidate: Belief, present: Belief | None) -> float:
    """A weaker plant gets a harder law, so to be wrong about that is the greater danger."""
    if present is None:
        return FIRST_PROVEN
    old, new = present.reach(2 / present.horizon), candidate.reach(2 / present.horizon)
    return PROVEN * max(float((old / new).max()), 1.0)


def orientation(belief: Belief) -> float:
    """The sign of the static gain, or of its determinant. Integral action with the wrong one runs away."""
    gains = np.array([[process.gain for process in row[: belief.commands]] for row in belief.processes])
    return float(np.sign(np.linalg.det(gains))) if len(gains) == belief.commands else 0.0


def objection(candidate: Belief, present: Belief | None, sign: float) -> str | None:
    """Why the candidate may not be used, however well it predicts."""
    if not candidate.doubt <= MOST_DOUBT:
        return "the data say too little about the plant"
    if sign and orientation(candidate) != sign:
        return "its gain contradicts the configured sign"
    if present is None:
        return None
    if orientation(candidate) != orientation(present):
        return "its gain has the opposite sign"
    old, new = present.reach(1 / present.horizon), candidate.reach(1 / present.horizon)
    if (new > LARGEST_CHANGE * old).any() or (old > LARGEST_CHANGE * new).any():
        return "its gain is so different that a sensor or actuator may have failed"
    return None
