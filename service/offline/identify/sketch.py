"""A quick, rough model of one output at any time scale. It tells what in a log is odd, and what is slow."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.batch.log_search import Circumstances, FixedOrders, Search
from estimators.batch.prediction_error import BoxJenkins, Branch, Problem
from estimators.jit import Matrix, Vector
from service.offline.identify.preparation import block_means, busiest, held, moved_to, moves

# Rows that one pace is fitted on, and how much finer the next pace is.
_ROWS, _FINER = 1500, 6
_STRUCTURE = FixedOrders(na=2, nb=2, nc=0, nd=0)
_FEWEST_ROWS = 16
# An input matters if its response deviates by this share of the output's deviation.
_MATTERS = 0.15


@dataclass(frozen=True)
class Pace:
    """Of one input's response, in rows of the log."""

    delay: float
    rise: float
    """From the end of the delay to 63% of as far as it goes within the log."""


@dataclass(frozen=True, eq=False)
class Sketch:
    simulated: Vector
    error: float
    """The root mean square of measured less simulated."""
    explained: float
    """The share of the output's variance, leaving aside noise that is faster than the model."""
    paces: tuple[Pace, ...] = ()
    """Of the inputs that matter."""


def sketch(u: Matrix, y: Vector) -> Sketch:
    """`u` has a column for each input. Rows where `y` is NaN do not count."""
    known = np.isfinite(y)
    level = float(y[known].mean()) if known.any() else 0.0
    best = Sketch(np.full(len(y), level), float(y[known].std()) if known.any() else 0.0, 0.0)
    u = held(u)[:, [moves(column) for column in u.T]]
    if not u.size or known.sum() < _FEWEST_ROWS or not moves(y):
        return best
    size, decimation = best.error, -(-len(y) // _ROWS)
    u, y = (u - u[0]) / u.std(axis=0), (y - level) / size
    while True:
        simulated, explained, paces = _decimated(u, y, decimation)
        error = float(np.sqrt(np.mean((y - simulated)[known] ** 2)))
        if error * size < best.error:
            best = Sketch(simulated * size + level, error * size, explained, paces)
        if decimation == 1:
            return best
        decimation = max(decimation // _FINER, 1)


def _decimated(u: Matrix, y: Vector, decimation: int) -> tuple[Vector, float, tuple[Pace, ...]]:
    inputs, output = block_means(u, decimation), block_means(y[:, None], decimation, centred=True)[:, 0]
    whole = Problem(np.ascontiguousarray(inputs.T), np.nan_to_num(output), np.isfinite(output))
    part = busiest(whole, 2 * _ROWS)
    if part.rows < _FEWEST_ROWS:
        return np.zeros(len(y)), 0.0, ()
    found = Search(part, _STRUCTURE, Circumstances(), lambda: None).best()
    found = found if part is whole else moved_to(whole, found, lead_in=True)
    simulated = np.interp(np.arange(len(y)), decimation * np.arange(len(output)), found.simulate(whole.u))
    return (
        simulated,
        1 - whole.simulation_loss(found) / (np.nanvar(output) + 1e-300),
        _paces(found, whole, decimation),
    )


def _paces(found: BoxJenkins, problem: Problem, decimation: int) -> tuple[Pace, ...]:
    def pace(branch: Branch) -> Pace:
        step = np.abs(replace(branch, delay=0, lead_in=None).respond(np.ones(len(problem.y))))
        return Pace(decimation * branch.delay, decimation * float(np.argmax(step >= 0.63 * step[-1])))

    pairs = zip(found.branches, problem.u, strict=True)
    return tuple(pace(each) for each, u in pairs if replace(each, lead_in=None).respond(u).std() > _MATTERS)
