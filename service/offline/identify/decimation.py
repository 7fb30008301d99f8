"""A log that is much faster than its plant, averaged to a pace that suits the plant."""

from dataclasses import replace

import numpy as np

from estimators.batch.initial_guesses import scanned
from estimators.batch.log_search import MAX_DELAY
from estimators.batch.prediction_error import Problem
from estimators.models.polynomials import ONE, filtered
from service.errors import InputError
from service.offline.identify.preparation import FEWEST_SAMPLES, block_means, busiest, changes, held, moves
from service.offline.identify.sketch import Pace, Sketch, sketch
from service.offline.logs import Log
from service.offline.logs.pace import ROUND_PERIODS
from service.offline.words import duration

# Samples to keep: in the response to a step, at least and at most; in its delay; in its rise; in the log.
_IN_RESPONSE, _MOST_IN_RESPONSE, _IN_DELAY, _IN_RISE, _IN_LOG = 100, 300, 10, 5, 500
# A smaller factor gains too little to be worth another sample time than the log's.
_LEAST_FACTOR = 4
# A response, or a delay, that is longer than these many samples defeats the search.
_LONGEST_RESPONSE, _LONGEST_DELAY = 1000, 0.8 * MAX_DELAY
# Shares of variance: of the output, for a rough model to be believed or sure; of its quick moves, to keep.
_BELIEVED, _SURE, _QUICK = 0.8, 0.95, 0.25
_QUICK_ROWS = 20_000


def suitable_factor(log: Log) -> int:
    """How many samples to average into one; 1 if the plant needs them all, or its pace cannot be told."""
    rows = len(log.y)
    if rows < 2 * _IN_LOG:
        return 1
    sketches = [sketch(log.u, y) for y in log.y.T]
    if not all(_is_believed(each, rows) for each in sketches):
        return 1
    paces = [pace for each in sketches for pace in each.paces]
    factor = rows / _IN_LOG
    for pace in paces:
        response = pace.delay + pace.rise
        by_delay = max(pace.delay / _IN_DELAY, response / _MOST_IN_RESPONSE)
        factor = min(factor, response / _IN_RESPONSE, by_delay, pace.rise / _IN_RISE)
    if factor >= _LEAST_FACTOR:
        factor = min(factor, *(_keeping_quick_moves(log, n, int(factor)) for n in range(len(log.outputs))))
    settling = min((pace.delay + pace.rise for pace in paces if _settles(pace, rows)), default=0.0)
    needed = max(max(pace.delay for pace in paces) / _LONGEST_DELAY, settling / _LONGEST_RESPONSE)
    if factor < _LEAST_FACTOR and needed <= 1:
        return 1
    return _round_factor(max(factor, 2.5 * needed), log.sample_time)


def _settles(pace: Pace, rows: int) -> bool:
    return pace.rise < rows / 3


def _is_believed(model: Sketch, rows: int) -> bool:
    # Any drift looks somewhat like a response that never settles.
    least = _BELIEVED if all(_settles(pace, rows) for pace in model.paces) else _SURE
    return bool(model.paces) and model.explained >= least


def _keeping_quick_moves(log: Log, output: int, factor: int) -> float:
    """The largest factor that keeps what an input does to the output within `factor` rows."""
    u, y = held(log.u)[:, [moves(column) for column in log.u.T]], log.y[:, output]
    quick = np.zeros(factor + 1)
    quick[[0, -1]] = 1, -1
    known = np.isfinite(filtered(quick, ONE, y)) & (np.arange(len(y)) > factor)
    part = busiest(Problem((u - u[0]).T, np.nan_to_num(y), known), _QUICK_ROWS)
    part = replace(part, used=part.used & (np.arange(len(part.y)) > factor))
    if part.rows < FEWEST_SAMPLES:
        return factor
    found = scanned(part, [range(len(part.y) // 4)] * len(part.u), quick)
    moved, missed = (
        filtered(quick, ONE, each)[part.used] for each in (part.y, part.y - found.simulate(part.u))
    )
    if missed.var() > (1 - _QUICK) * moved.var():
        return factor
    lags = [-1 / np.log(-branch.a[1]) for branch in found.branches if len(branch.a) > 1]
    dwells = [np.median(np.diff(at)) for column in u.T if len(at := changes(column)) > 2]
    return float(min([factor, *(rows / _IN_RISE for rows in (*lags, *dwells))]))


def _round_factor(factor: float, sample_time: float) -> int:
    """No larger, and if it can, one that gives a sample time that a person would choose."""
    periods = [digit * 10.0**power for power in range(-4, 0) for digit in (1, 2, 5)] + list(ROUND_PERIODS)
    ratios = (period / sample_time for period in periods)
    whole = [
        round(each) for each in ratios if factor / 2.5 < each <= factor and abs(each - round(each)) < 1e-6
    ]
    return max(whole, default=int(factor))


def decimated(log: Log, factor: int, asked: bool) -> Log:
    if factor == 1:
        return log
    if len(log.y) // factor < FEWEST_SAMPLES:
        raise InputError(
            f"--decimate {factor} leaves fewer than the {FEWEST_SAMPLES} samples that a model needs"
        )
    pace = f", {duration(factor * log.sample_time)} apart" if log.timed else ""
    reason = "as asked" if asked else "as the log is much faster than the plant (--decimate 1 keeps them all)"
    log.remarks.note(f"Decimated: each {factor:,} samples are averaged into one{pace}, {reason}.")
    return replace(
        log,
        u=block_means(log.u, factor),
        y=block_means(log.y, factor, centred=True),
        sample_time=factor * log.sample_time,
        rejected=log.rejected // factor,
        stamps=log.timeline[::factor],
    )
