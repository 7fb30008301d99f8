"""The rules that a candidate must pass to become the model."""

import math
from dataclasses import dataclass, replace
from operator import sub

import numpy as np

from estimators import ModelMatrix
from estimators.batch.process_likelihood import Record
from estimators.models.process import frequency_response, loaded_channel
from estimators.recursive.plant_filter import BANDWIDTH
from service.loop.tuner.history import History
from service.loop.tuner.model_estimate import ModelEstimate

# All in log-likelihood. On the data it was fitted to, a candidate gains about 4 by chance alone.
WORTH_TESTING = 10.0
# On unseen data: odds of 400 to 1 for the candidate, or of 50 to 1 against it.
PROVEN, DISPROVEN = 6.0, -4.0
# A first model is tested against no model at all. It must foresee a movement that the rival calls a load.
FIRST_PROVEN = 9.0
# Response times of unseen data that it must face.
FIRST_TEST = 1.5
# A relative standard error beyond which a design could not keep a useful margin.
MOST_UNCERTAINTY = 0.15
# That of a model which was not fitted to this command's own movements. Its design is cautious.
PRESUMED = 0.2
# A response that changes by more than this factor at once is a broken sensor or actuator, not a new plant.
LARGEST_CHANGE = 8.0
# A dead time that grows by more than this factor at once is left to a retune.
LARGEST_SLOWING = 3.5
# Rows. A fit can give any delay to an input that has hardly moved, and a design takes as long as its cube.
LONGEST_DELAY = 200
# A response that changes by less than this share would give the same control.
SMALLEST_CHANGE = 0.02
# One that changes by more is another plant, to which the older data no longer apply.
REAL_CHANGE = 0.15
# Where two responses are compared, in radians a response time: below, within and beyond the loop's bandwidth.
FREQUENCIES = (0.3, 1.5, 4.0)
# An estimator's own model is used up to this many times the error variance of the best one known. A user who
# names an estimator wants its model.
NAMED_EXCESS, OWN_EXCESS = 2.0, 1.25
TINY = 1e-12


@dataclass(eq=False)
class Candidate:
    estimate: ModelEstimate
    since: int | None
    """The first row of its data; None if it is the running estimator's."""
    fitted_at: int
    """The history's row count when its data ended. Later rows are unseen."""
    evidence: float
    """On the data that it came from."""
    changed: bool
    """It says that the plant has changed, not that the same plant is better known."""
    note: str = ""
    probed: bool = False
    inherited: float = 0.0
    """The evidence that earlier candidates for the same plant won on data that they had not seen."""
    won: float = 0.0
    """Its own, as last judged."""

    def reason(self, first: bool, gain_unit: float) -> str:
        how = "well" if first else "better than the one before"
        return f"A new model predicted fresh data {how}: {self.estimate.describe(gain_unit)}.{self.note}"


def preferred(
    named: ModelEstimate | None, options: list[ModelEstimate], records: list[Record], history: History
) -> ModelEstimate:
    """The first of `named` and `options` that is sure, has the sign of the last, and fits nearly as well."""
    if named is None and len(options) == 1:
        return options[0]
    best, count = options[-1], np.isfinite(records[0].y).sum()
    noise = np.maximum(history.noise, best.noise)
    for option, excess in [(named, NAMED_EXCESS), *((each, OWN_EXCESS) for each in options[:-1])]:
        if (
            option
            and orientation(option) == orientation(best)
            and max(option.uncertainty, best.uncertainty) <= MOST_UNCERTAINTY
        ):
            pairs = zip(
                option.scores(records, noise, loads_of=best), best.scores(records, noise), strict=True
            )
            if all(ours.cost - theirs.cost <= (excess - 1) / 2 * count for ours, theirs in pairs):
                return option
    return best


def evidence(
    candidate: ModelEstimate,
    present: ModelEstimate | None,
    records: list[Record],
    history: History,
    start: int = 0,
) -> float:
    """The log-likelihood ratio of the records, from `start` on, under the candidate and the present model.

    Each may explain upsets as load steps, at a price for each. Errors that neither explains count as noise.
    """
    noise = np.maximum(history.noise, candidate.noise)
    ours = candidate.scores(records, noise, start)
    rival = replace(present, drift=candidate.drift) if present else _without_effect(candidate)

    def lead(loads_of: ModelEstimate) -> float:
        pairs = zip(ours, rival.scores(records, noise, start, loads_of), strict=True)
        gained = sum((b.cost - a.cost) / max(min(a.excess, b.excess), 1) for a, b in pairs)
        return 0.0 if math.isnan(gained) else gained

    # A candidate whose poles merely suit the disturbances better loses its lead when the rival borrows them.
    found = lead(present or candidate)
    return min(found, max(lead(candidate), 0.0)) if present and found > PROVEN else found


def evidence_since(
    row: int, candidate: ModelEstimate, present: ModelEstimate | None, history: History
) -> float:
    """`evidence` on the rows from `row` on, with the filters run in on the rows before."""
    unseen, response_time = history.now - row, candidate.response_time
    records = history.records(unseen + 3 * response_time, 2 * response_time, response_time)
    return evidence(candidate, present, records, history, max(len(records[0].y) - unseen, 0))


def _without_effect(estimate: ModelEstimate) -> ModelEstimate:
    """The rival of a first model: inputs that do nothing."""
    rows = tuple(tuple(replace(c, b=0 * c.b) for c in row) for row in estimate.model.channels)
    return replace(estimate, model=ModelMatrix(rows))


def difference(candidate: ModelEstimate, present: ModelEstimate, inputs: int | None = None) -> float:
    """The largest change of a response within the loop's bandwidth, as a share of its output's largest."""
    largest = 0.0
    for olds, news in zip(present.model.channels, candidate.model.channels, strict=True):
        for frequency in (each / present.response_time for each in FREQUENCIES):
            old, new = ([frequency_response(c, frequency) for c in row[:inputs]] for row in (olds, news))
            largest = max(largest, max(map(abs, map(sub, new, old))) / max(*map(abs, old), TINY))
    return largest


def is_distinct(candidate: ModelEstimate, present: ModelEstimate) -> bool:
    return difference(candidate, present) > SMALLEST_CHANGE


def is_a_change(candidate: ModelEstimate, present: ModelEstimate) -> bool:
    return difference(candidate, present) > REAL_CHANGE


def replaces_batch_fit(candidate: ModelEstimate, present: ModelEstimate) -> bool:
    """A batch fit only stands in. The estimator's own model of the same plant need only be no worse."""
    own = present.source == "batch" and candidate.source == "recursive"
    return own and candidate.uncertainty <= MOST_UNCERTAINTY and not is_a_change(candidate, present)


def threshold(candidate: ModelEstimate, present: ModelEstimate | None) -> float:
    """A weaker plant gets a harder law, so to be wrong about that is the greater danger."""
    if present is None:
        return FIRST_PROVEN
    if replaces_batch_fit(candidate, present):
        return 0.0
    old, new = (
        present.strongest(BANDWIDTH / present.response_time),
        candidate.strongest(BANDWIDTH / present.response_time),
    )
    return PROVEN * max(float((old / new).max()), 1.0)


def orientation(estimate: ModelEstimate) -> float:
    """The sign of the static gain, or of its determinant. Integral action with the wrong one runs away."""
    gains = [[process.gain for process in row[: estimate.commands]] for row in estimate.processes]
    if len(gains) != estimate.commands:
        return 0.0
    determinant = gains[0][0] if len(gains) == 1 else np.linalg.det(gains)
    return float(determinant > 0) - float(determinant < 0)


def _dead_time(estimate: ModelEstimate) -> float:
    commands = estimate.commands
    return max(row[loaded_channel(row, commands)].dead_time for row in estimate.processes)


def is_presumed(estimate: ModelEstimate) -> bool:
    """So uncertain a model is little more than a guess."""
    return estimate.uncertainty >= PRESUMED


def objection(
    candidate: ModelEstimate, present: ModelEstimate | None, sign: float, least_gain: float = 0.0
) -> str | None:
    """Why the candidate may not be used, however well it predicts."""
    if abs(candidate.processes[0][0].gain) < least_gain:
        return "its gain is far less than the test has shown"
    if not candidate.uncertainty <= MOST_UNCERTAINTY:
        return "the data say too little about the plant"
    if max(each.delay for row in candidate.processes for each in row) > max(
        LONGEST_DELAY, candidate.response_time
    ):
        return "a delay in it is far longer than the loop takes to answer"
    if sign and orientation(candidate) != sign:
        return "its gain contradicts the known sign"
    if present is None:
        return None
    if orientation(candidate) != orientation(present):
        return "its gain has the opposite sign"
    old, new = present.strongest(1 / present.response_time), candidate.strongest(1 / present.response_time)
    if not is_presumed(present) and ((new > LARGEST_CHANGE * old) | (old > LARGEST_CHANGE * new)).any():
        return "its gain is so different that a sensor or actuator may have failed"
    if _dead_time(candidate) > LARGEST_SLOWING * _dead_time(present):
        return "its delay is so much longer that it may only mimic a cycling load"
    return None
