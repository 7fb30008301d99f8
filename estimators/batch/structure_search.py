"""Choosing the orders and delays of a Box-Jenkins model. `log_search` says why there are two searches."""

from collections.abc import Sequence
from itertools import product
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from estimators.batch._refined_iv import RivStructure
from estimators.batch.box_jenkins import BoxJenkinsFit, RivRecord
from estimators.checks import MAX_DELAY, MAX_ORDER, whole

Choice = int | range | None

USUAL_NA, USUAL_NB, USUAL_NC, USUAL_ND = range(1, 4), range(1, 4), range(3), range(4)
# By default a delay may take this share of the record, up to this many samples.
DELAY_SHARE, LONGEST_DELAY = 0.25, 300
# Delays are first screened on a grid whose spacing is this share of the delay; a descent does the rest.
GRID_SHARE = 0.2
# Rounds over the plant and the noise. Each rarely changes the other's choice more than once.
ROUNDS = 3
# Fits that are kept and returned; each holds two signals as long as the record.
KEPT = 10


def _options(name: str, choice: object, usual: range, least: int, most: int) -> list[int]:
    values = usual if choice is None else choice if isinstance(choice, range) else [choice]
    if not values:
        raise ValueError(f"{name} is an empty range")
    return sorted(whole(name, value, least, most) for value in values)


def _by_input(name: str, choice: object, inputs: int, usual: range, least: int, most: int) -> list[list[int]]:
    choices = list(choice) if isinstance(choice, list | tuple | np.ndarray) else [choice] * inputs
    if len(choices) != inputs:
        raise ValueError(
            f"{name} lists {len(choices)} values for {inputs} input(s); give candidates as a range"
        )
    return [_options(name, each, usual, least, most) for each in choices]


def _nearest(options: list[int], value: int) -> int:
    return min(options, key=lambda option: abs(option - value))


def _changed(structure: RivStructure, j: int, na: int, nb: int, delay: int) -> RivStructure:
    pairs = zip(structure[:3], (na, nb, delay), strict=True)
    new_na, new_nb, new_delay = ((*old[:j], new, *old[j + 1 :]) for old, new in pairs)
    return structure._replace(na=new_na, nb=new_nb, delay=new_delay)


class _Descent:
    """Coordinate descent on BIC, which fits each structure once."""

    def __init__(self, record: RivRecord, criterion: str, transients: tuple[bool, ...]) -> None:
        self.record, self.criterion, self.transients = record, criterion, transients
        self.transient = transients[0]
        self.scores: dict[tuple[RivStructure, bool], float] = {}
        self.fits: list[BoxJenkinsFit] = []

    def rough_score(self, structure: RivStructure, transient: bool) -> float:
        if len(self.record.y) < self.record.samples_needed(structure):
            return np.inf
        return self.record.bic(*self.record.attempt(structure, transient, rough=True))

    def score(self, structure: RivStructure, transient: bool | None = None) -> float:
        key = (structure, self.transient if transient is None else transient)
        if len(self.record.y) < self.record.samples_needed(structure):
            return np.inf
        if key not in self.scores:
            fit = self.record.describe(*self.record.attempt(*key))
            self.scores[key] = fit.bic
            self._keep(fit)
        return self.scores[key]

    def _keep(self, fit: BoxJenkinsFit) -> None:
        sign = -1 if self.criterion == "r2t" else 1
        best: dict[RivStructure, BoxJenkinsFit] = {}
        for each in sorted([*self.fits, fit], key=lambda each: sign * getattr(each, self.criterion)):
            best.setdefault(each.structure, each)
        self.fits = list(best.values())[:KEPT]

    def choose_start(self, structure: RivStructure) -> None:
        self.transient = min(self.transients, key=lambda transient: self.score(structure, transient))

    def screen_delays(self, structure: RivStructure, j: int, delays: list[int]) -> RivStructure:
        grid = delays[:1]
        for delay in delays[1:]:
            if delay - grid[-1] >= int(GRID_SHARE * grid[-1]):
                grid.append(delay)
        candidates = [_changed(structure, j, structure.na[j], structure.nb[j], delay) for delay in grid]
        if len(candidates) == 1:
            return candidates[0]
        return min(candidates, key=lambda each: self.rough_score(each, self.transient))

    def descend_delay(self, structure: RivStructure, j: int, delays: list[int]) -> RivStructure:
        while True:
            place = delays.index(structure.delay[j])
            near = delays[max(place - 1, 0) : place + 2]
            moves = [_changed(structure, j, structure.na[j], structure.nb[j], delay) for delay in near]
            best = min([structure, *moves], key=self.score)
            if best == structure:
                return best
            structure = best

    def improve_channel(
        self, structure: RivStructure, j: int, nas: list[int], nbs: list[int], delays: list[int]
    ) -> RivStructure:
        for na, nb in product(nas, nbs):
            candidate = self.descend_delay(_changed(structure, j, na, nb, structure.delay[j]), j, delays)
            structure = min(structure, candidate, key=self.score)
        return structure


def search_structure(
    y: ArrayLike,
    u: ArrayLike,
    na: Choice | Sequence[Choice] = None,
    nb: Choice | Sequence[Choice] = None,
    delay: Choice | Sequence[Choice] = None,
    nc: Choice = None,
    nd: Choice = None,
    *,
    criterion: Literal["bic", "yic", "r2t"] = "bic",
    offset: bool = True,
    transient: bool | None = None,
    sample_time: float = 1.0,
) -> list[BoxJenkinsFit]:
    """The best fits of `riv`, up to ten, best first by `criterion`.

    Each order is a fixed number, a `range` to search, or None for the usual range; `na`, `nb` and `delay`
    may list one of these for each input. BIC steers the search, which is local, not exhaustive.
    """
    if criterion not in ("bic", "yic", "r2t"):
        raise ValueError(f"criterion must be bic, yic or r2t, not {criterion!r}")
    record = RivRecord(y, u, offset, sample_time)
    inputs = record.u.shape[1]
    usual_delays = range(min(int(DELAY_SHARE * len(record.y)), LONGEST_DELAY) + 1)
    nas = _by_input("na", na, inputs, USUAL_NA, 0, MAX_ORDER)
    nbs = _by_input("nb", nb, inputs, USUAL_NB, 1, MAX_ORDER)
    delays = _by_input("delay", delay, inputs, usual_delays, 0, MAX_DELAY)
    ncs, nds = _options("nc", nc, USUAL_NC, 0, MAX_ORDER), _options("nd", nd, USUAL_ND, 0, MAX_ORDER)

    def nearest(order: int, noise: int) -> RivStructure:
        plant = (tuple(_nearest(each, order) for each in options) for options in (nas, nbs))
        return RivStructure(
            next(plant), next(plant), tuple(each[0] for each in delays), ncs[0], _nearest(nds, noise)
        )

    search = _Descent(record, criterion, record.transients(transient))
    record.attempt(nearest(0, 0), False, rough=True)  # refuses a record too short for any structure
    starts = [nearest(0, 0)]
    for structure in dict.fromkeys((nearest(1, 1), nearest(2, 2))):
        # Twice for several inputs, since the first is screened while the others' delays are wrong.
        for j in list(range(inputs)) * min(inputs, 2):
            structure = search.screen_delays(structure, j, delays[j])
        starts.append(structure)
    structure = min(starts, key=search.score)
    for _ in range(ROUNDS):
        search.choose_start(structure)
        before = structure
        for j in range(inputs):
            structure = search.improve_channel(structure, j, nas[j], nbs[j], delays[j])
        structure = min((structure._replace(nc=c, nd=d) for c, d in product(ncs, nds)), key=search.score)
        if structure == before:
            break
    search.choose_start(structure)
    return search.fits
