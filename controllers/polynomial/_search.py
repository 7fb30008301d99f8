"""Picks the weights that a user leaves out: least predicted error within `Limits`.

It scores polynomial laws for one channel, by frequency response. `state_space.design` has a search of its
own, since its designs have several channels, are judged under the actuators' limits, and run in slices.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controllers.law import DesignError, Law, Limits
from controllers.polynomial._plant import INTEGRATING, ReducedPlant, describe
from controllers.polynomial._score import LawScore, Scorer
from estimators.jit import Vector
from estimators.models.polynomials import ONE, sum_is_stable

Point = tuple[float, ...]

# The search aims this share of the way to each limit, since a peak can fall between grid frequencies.
HEADROOM = 0.985
# Log error charged for each unit of log excess: more than breaking a limit usually gains.
PENALTY = 8.0
# Simplex steps for each free value. Twice as many lower the error by 1% to 3% on average.
STEPS_AN_AXIS = 12
# The slowest bandwidth tried, in radians a response time.
SLOWEST = 0.05
# The fastest, in radians a sample: a pole at 0.05, as good as dead-beat.
FASTEST = 3.0
# Steps in the table of a frequency response along an axis: ten or more a decade.
TABLE_STEPS = 64
# The winner is scored again with this many times the frequencies.
FINENESS = 4
# Laws that get the exact stability test before the search gives up.
FINALISTS = 5


@dataclass(frozen=True)
class Axis:
    """A value of a design: `given` by the user, or else `value(x)` for the best x from 0 to 1."""

    name: str
    given: float | None
    value: Callable[[float], float]
    starts: Point = (0.1, 0.3, 0.5, 0.7, 0.9)


class _Scored(NamedTuple):
    excess: float
    score: LawScore
    law: Law
    values: list[float]


def require(name: str, value: float | None, *, zero: bool = False) -> None:
    """Refuse a given value that is not finite and positive (or zero, where that is allowed)."""
    if value is not None and not (math.isfinite(value) and (value >= 0 if zero else value > 0)):
        raise ValueError(f"{name} must be {'zero or more' if zero else 'positive'} and finite, not {value}")


def bandwidth(plant: ReducedPlant, x: float) -> float:
    """Radians a sample, from far slower than the plant at x = 0 to dead-beat at x = 1."""
    return float(FASTEST * (SLOWEST / plant.response_time / FASTEST) ** (1 - x))


def pole_axis(plant: ReducedPlant, name: str, given: float | None) -> Axis:
    if given is not None and not 0 <= given < 1:
        raise ValueError(f"{name} must be from 0 to below 1, not {given}")
    return Axis(name, given, lambda x: math.exp(-bandwidth(plant, x)))


def weight_axis(plant: ReducedPlant, name: str, given: float | None) -> Axis:
    """The weight on |A (1 - q)|^2 that equals |B|^2 at each bandwidth."""
    require(name, given)
    q, a, b = plant.responses
    return Axis(name, given, falling(plant, np.abs(b / (a * (1 - q))) ** 2))


def falling(plant: ReducedPlant, sizes: Vector) -> Callable[[float], float]:
    """From x to the largest of `sizes` at or above that bandwidth, stepping over notches."""
    envelope = np.log(np.maximum.accumulate(sizes[::-1])[::-1])
    ends = np.log([bandwidth(plant, 0), FASTEST])
    table = np.interp(
        np.linspace(ends[0], ends[1], TABLE_STEPS + 1), np.log(plant.frequencies), envelope
    ).tolist()

    def size(x: float) -> float:
        index = min(int(x * TABLE_STEPS), TABLE_STEPS - 1)
        return math.exp(table[index] + (x * TABLE_STEPS - index) * (table[index + 1] - table[index]))

    return size


def search(
    plant: ReducedPlant,
    build: Callable[..., Law],
    axes: Sequence[Axis],
    limits: Limits | None,
    *,
    strict: bool,
) -> Law:
    """The best stable `build(*values)` in limits; else the nearest, or if `strict` an error."""
    if all(axis.given is not None for axis in axes):
        law = build(*(axis.given for axis in axes))
        if not _stabilises(plant, law):
            raise DesignError("the closed loop would be unstable with these settings")
        return law
    limits = limits or Limits()
    fine = Scorer(plant, FINENESS)
    best = _best(plant, _candidates(Scorer(plant), build, axes, limits))
    if _within(best.score, limits) and not _within(fine(best.law), limits):
        # A narrow peak hid between the frequencies of the quick search.
        best = _best(plant, _candidates(fine, build, axes, limits))
    if strict and not _within(best.score, limits):
        raise DesignError(
            f"no setting keeps the sensitivity peak within {limits.peak:.3g} and the noise gain within "
            f"{limits.noise_gain:.3g}; the nearest has {best.score.peak:.3g} and {best.score.noise_gain:.3g}"
            + _obstacle(plant)
        )
    chosen = {axis.name: value for axis, value in zip(axes, best.values, strict=True) if axis.given is None}
    return replace(best.law, chosen=chosen)


def _candidates(
    scorer: Scorer, build: Callable[..., Law], axes: Sequence[Axis], limits: Limits
) -> list[_Scored]:
    """Every law that scored as stable, on a coarse grid and then downhill from its best point."""
    peak, noise_gain = 1 + (limits.peak - 1) * HEADROOM, limits.noise_gain * HEADROOM
    candidates = []

    def cost(point: Point) -> float:
        inside = [min(max(x, 0.0), 1.0) for x in point]
        places = iter(inside)
        values = [axis.value(next(places)) if axis.given is None else axis.given for axis in axes]
        law = build(*values)
        score = scorer(law)
        if not math.isfinite(sum(score)):
            return math.inf
        excess = math.log(max(score.peak / peak, 1) * max(score.noise_gain / noise_gain, 1))
        candidates.append(_Scored(excess, score, law, values))
        # Pressed harder the further out, so that a steep fall of the error cannot hold the search there.
        return score.error + PENALTY * excess * (1 + PENALTY * excess) + math.dist(point, inside)

    starts = [axis.starts for axis in axes if axis.given is None]
    start = min((cost(point), point) for point in itertools.product(*starts))
    _descend(cost, start, STEPS_AN_AXIS * len(starts))
    return candidates


def _best(plant: ReducedPlant, candidates: list[_Scored]) -> _Scored:
    for candidate in sorted(candidates, key=lambda each: (each.excess, each.score.error))[:FINALISTS]:
        if _stabilises(plant, candidate.law):
            return candidate
    raise DesignError(f"no setting of this design gives a stable closed loop{_obstacle(plant)}")


def _within(score: LawScore, limits: Limits) -> bool:
    return score.peak <= limits.peak and score.noise_gain <= limits.noise_gain


def _obstacle(plant: ReducedPlant) -> str:
    pole = max(plant.poles.tolist(), key=abs, default=0j)
    return f" (the model has an unstable pole at {describe(pole)})" if abs(pole) > 1 + INTEGRATING else ""


def _stabilises(plant: ReducedPlant, law: Law) -> bool:
    return sum_is_stable((law.r, plant.a), (law.s, plant.delayed_b)) and sum_is_stable((law.observer, ONE))


def _descend(cost: Callable[[Point], float], start: tuple[float, Point], steps: int) -> None:
    """A fixed number of Nelder-Mead steps. Written out to keep scipy's import from a running loop."""

    def tried(origin: Point, target: Point, share: float) -> tuple[float, Point]:
        point = tuple(x + share * (to - x) for x, to in zip(origin, target, strict=True))
        return cost(point), point

    origin = start[1]
    corners = [(*origin[:i], x + (1 if x < 0.5 else -1), *origin[i + 1 :]) for i, x in enumerate(origin)]
    simplex = [start, *(tried(origin, corner, 0.1) for corner in corners)]
    for _ in range(steps):
        simplex.sort()
        *kept, (worst_cost, worst) = simplex
        centre = tuple(sum(xs) / len(kept) for xs in zip(*(point for _, point in kept), strict=True))
        new = tried(centre, worst, -1)
        if new[0] < kept[0][0]:
            new = min(new, tried(centre, worst, -2))
        elif new[0] >= kept[-1][0]:
            new = tried(centre, worst, -0.5 if new[0] < worst_cost else 0.5)
        if new[0] < worst_cost:
            simplex[-1] = new
        else:
            simplex[1:] = [tried(kept[0][1], point, 0.5) for _, point in simplex[1:]]
