"""From a log to the problem that is fitted: which rows count, and how the signals are scaled."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.batch.log_search import MAX_NOISE_ORDER, Circumstances
from estimators.batch.prediction_error import BoxJenkins, Problem
from estimators.jit import Indices, Mask, Matrix, Vector
from service.offline.logs import Log

FEWEST_SAMPLES = 20
# Rows at the start that still show inputs from before the log, at most.
_BURN_IN = 20
# Signals that rest for this many rows at the start suggest a plant at rest.
_STEADY_OPENING = 5
# A part of the log tests or teaches little if its input deviates by less than this share of the whole's.
_QUIET = 0.1
# An input that is the same before and after a gap this short did not move in it.
_SHORT_GAP = 3


def held(signals: Matrix) -> Matrix:
    """Each NaN replaced by the value before it, down each column; at the start, by the first."""
    known = np.isfinite(signals)
    rows = np.where(known, np.arange(len(signals))[:, None], known.argmax(axis=0))
    return np.take_along_axis(signals, np.maximum.accumulate(rows, axis=0), axis=0)


def block_means(signals: Matrix, rows: int, centred: bool = False) -> Matrix:
    """A row for each `rows`: the mean from it to the next, as an input acts, or else about it.

    It is NaN where under half of them are known.
    """
    starts = np.arange(0, len(signals), rows)
    if centred:
        starts = np.maximum(starts - rows // 2, 0)
        signals = signals[: starts[-1] + rows]
    known = np.isfinite(signals)
    counts = np.add.reduceat(known, starts, dtype=float)
    enough = 2 * counts >= np.diff(starts, append=len(signals))[:, None]
    # About a value of its own, so that a constant stays exactly that.
    level = held(signals)[0]
    sums = np.add.reduceat(np.where(known, signals - level, 0.0), starts)
    return np.asarray(level + sums / np.where(enough, counts, np.nan))


def from_rest(log: Log, before: tuple[float, ...]) -> Log:
    """With a row before the first, in which the inputs were `before` and the outputs as they start."""
    line = log.timeline
    earlier = line.times[0] - log.sample_time
    stamps = replace(
        line, times=np.append(earlier, line.times), numbers=np.append(line.numbers[0], line.numbers)
    )
    u, y = np.vstack((before, log.u)), np.vstack((held(log.y)[0], log.y))
    return replace(log, u=u, y=y, stamps=stamps, rest_rows=1)


def moves(signal: Vector) -> bool:
    """By more than rounding."""
    known = signal[np.isfinite(signal)]
    return len(known) > 0 and bool(np.ptp(known) > 1e-12 * np.abs(known).max())


def changes(signal: Vector) -> Indices:
    """The rows at which `signal` moves by more than a twentieth of its span."""
    return np.flatnonzero(np.abs(np.diff(signal)) > 0.05 * np.ptp(signal)) + 1


def as_logged(log: Log) -> Log:
    """Without the row that `from_rest` adds."""
    rows = slice(log.rest_rows, None)
    return replace(log, u=log.u[rows], y=log.y[rows], stamps=log.timeline[rows], rest_rows=0)


def _is_single_step(signal: Vector) -> bool:
    steps = changes(signal)
    if not 0 < len(steps) <= 3 or steps[-1] - steps[0] > 3:
        return False
    return bool(max(np.ptp(signal[: steps[0]]), np.ptp(signal[steps[-1] :])) < 0.2 * np.ptp(signal))


def rows_to_fit(log: Log, active: list[int], share: float) -> tuple[int, str]:
    """How many leading rows a model is fitted to; and if none can be held out to test it, why not."""
    rows, u = len(log.u), held(log.u)[:, active]
    if share == 0:
        return rows, ""
    complete = np.flatnonzero(np.isfinite(log.u).all(axis=1) & np.isfinite(log.y).all(axis=1))
    kept = round(len(complete) * (1 - share))
    if kept < 2 * FEWEST_SAMPLES or len(complete) - kept < FEWEST_SAMPLES / 2:
        reason = "the log is too short to spare any"
    else:
        split = int(complete[kept])
        usual = _QUIET * u.std(axis=0)
        if all(_is_single_step(column) for column in u.T):
            reason = "the log holds a single step, and the model needs the whole response to it"
        elif (u[:split].std(axis=0) < usual).any():
            reason = f"an input hardly moves in the first {1 - share:.0%} of the log"
        elif (u[split:].std(axis=0) < 2 * usual).all():
            reason = f"the input hardly moves in the last {share:.0%} of the log, which would test nothing"
        elif not all(moves(column) for column in log.y[:split].T):
            reason = "an output moves only at the end of the log"
        else:
            return split, ""
    return rows, reason


@dataclass(frozen=True, eq=False)
class Scaled:
    """One output and the inputs that move, over the whole log."""

    u: Matrix
    y: Vector
    input_scales: Vector
    output_scale: float
    output_level: float
    known: Mask
    """Rows with every value."""
    blind: Mask
    """Rows in which an input may have moved unseen."""
    circumstances: Circumstances

    def trusted(self, settling: int) -> Mask:
        """Known rows that do not depend on unseen inputs for `settling` rows, or fewer if that costs half."""
        known = self.known.copy()
        if not self.circumstances.opens_steady:
            known[: min(_BURN_IN, len(known) // 25)] = False
        while settling and (known & ~_within(self.blind, settling)).sum() < known.sum() / 2:
            settling //= 2
        return known & ~_within(self.blind, settling)

    def problem(self, rows: int, settling: int, noise_order: int = MAX_NOISE_ORDER) -> Problem:
        """The first `rows`. A row counts only if the noise filter has real values to look back on."""
        used = self.trusted(settling) & ~_within(~self.known, noise_order)
        return Problem(self.u[:, :rows], self.y[:rows], used[:rows])

    def under_feedback(self) -> "Scaled":
        return replace(self, circumstances=replace(self.circumstances, least_delay=1))


def scale(log: Log, output: int, active: list[int]) -> Scaled:
    raw, y = log.u[:, active], log.y[:, output]
    u = held(raw)
    input_scales, level, size = u.std(axis=0), float(np.nanmean(y)), float(np.nanstd(y))
    unseen = ~np.isfinite(raw).all(axis=1)
    starts, ends = np.flatnonzero(np.diff(unseen, prepend=False, append=False)).reshape(-1, 2).T
    blind = np.zeros(len(y), dtype=bool)
    blind[
        ends[(ends - starts > _SHORT_GAP) | (u[np.minimum(ends, len(y) - 1)] != u[starts - 1]).any(axis=1)]
        - 1
    ] = True

    opens_with_step = all(_is_single_step(column) and changes(column)[0] < 0.05 * len(y) for column in u.T)
    at_rest = opens_with_step or log.rest_rows > 0
    inputs_rest = (np.ptp(u[:_STEADY_OPENING], axis=0) < 1e-3 * input_scales).all()
    opens_steady = at_rest or bool(
        inputs_rest and np.ptp(np.nan_to_num(y[:_STEADY_OPENING], nan=level)) < 0.2 * size
    )
    return Scaled(
        u=np.ascontiguousarray(((u - u[0]) / input_scales).T),
        y=np.nan_to_num((y - level) / size),
        input_scales=input_scales,
        output_scale=size,
        output_level=level,
        known=np.isfinite(y) & ~unseen,
        blind=blind,
        circumstances=Circumstances(opens_steady=opens_steady, at_rest=at_rest),
    )


def _within(marks: Mask, rows: int) -> Mask:
    """The marked rows, and `rows` after each."""
    index = np.arange(len(marks))
    latest = np.maximum.accumulate(np.where(marks, index, -rows - 1))
    return np.asarray(index - latest <= rows)


def busiest(problem: Problem, rows: int) -> Problem:
    """The stretch of `rows` in which the least active input varies most."""
    total = len(problem.y)
    if total <= rows:
        return problem

    def activity(start: int) -> float:
        used = problem.used[start : start + rows]
        return (
            float(problem.u[:, start : start + rows][:, used].std(axis=1).min() * used.mean())
            if used.any()
            else 0.0
        )

    start = max(range(0, total - rows + 1, rows // 4), key=activity)
    return problem.excerpt(start + _BURN_IN, start + rows, _BURN_IN) if start else problem.excerpt(0, rows, 0)


def moved_to(problem: Problem, candidate: BoxJenkins, lead_in: bool) -> BoxJenkins:
    """The same dynamics on other rows, which start from another state."""
    branches = (replace(b, lead_in=0.0 if lead_in or b.integrating else None) for b in candidate.branches)
    return problem.levelled(replace(candidate, branches=tuple(branches)))
