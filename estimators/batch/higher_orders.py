"""Higher orders than the search found, for as long as they fit rows that they were not fitted to better.

The search distrusts lightly damped modes, since they can follow any hump. A flexible structure has them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimators.batch.initial_guesses import by_equation_error, reshaped
from estimators.batch.prediction_error import BoxJenkins, Branch, Problem
from estimators.models.polynomials import roots

HIGHEST_ORDER = 8
# A higher order must cut the simulation's error to this share, both on the rows fitted and on the others.
_WORTH = 0.85
# Orders in a row that may bring nothing: a resonance takes two, and a zero at it one more.
_IDLE_ORDERS = 3
# A new mode that goes through fewer radians than this in the whole log may be a drift, and spoil the gain.
_SEEN = 30


class Errors(NamedTuple):
    """Root mean squares of measured less simulated."""

    fitted: float
    unseen: float


def raised(
    problem: Problem, found: BoxJenkins, least_delay: int | None, errors: Callable[[BoxJenkins], Errors]
) -> BoxJenkins:
    """`found` itself if no higher order pays. With no `least_delay`, the delays stay as they are."""
    best, to_beat = found, errors(found)
    for index in range(len(found.branches)):
        rung, own, idle = best, best.branches[index], 0
        delays = {own.delay} | (set() if least_delay is None else {max(own.delay - 2, least_delay)})
        for na in range(max(len(own.a) - 1, 2), HIGHEST_ORDER + 1 - own.integrating):
            guesses = (
                start(problem, rung, index, na, na + 1, delay)
                for start in (reshaped, by_equation_error)
                for delay in sorted(delays)
            )
            rung = problem.refined(min(guesses, key=problem.loss), steps=25)
            reached = errors(rung)
            is_drift = _slowest_rate(rung.branches[index]) < min(_slowest_rate(own) / 2, _SEEN / problem.rows)
            if not is_drift and all(new < _WORTH * old for new, old in zip(reached, to_beat, strict=True)):
                best, to_beat, idle = rung, reached, 0
            elif (idle := idle + 1) >= _IDLE_ORDERS and na >= 4:
                break
    return best


def _slowest_rate(branch: Branch) -> float:
    """In radians a sample: how fast its slowest mode dies out or turns."""
    poles = roots(branch.a)
    return float(np.abs(np.log(poles[poles != 0])).min(initial=np.inf))
