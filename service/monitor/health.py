"""How well a loop is doing, worked out from its trend when someone asks, and kept until there is news."""

from math import inf, isnan, nan, sqrt
from typing import NamedTuple

import numpy as np

from controllers import Margins
from estimators.jit import Vector, kernel
from service.loop.loop import Loop
from service.loop.tuner.active_controller import ActiveController
from service.monitor.indices import autocorrelation, minimum_variance_index, oscillation
from service.monitor.trend import FIRST_SIGNAL, Rows, TrendBuffer

# Phases in which the loop is not doing its job, and will not until something changes.
PROBLEM_PHASES = ("fault", "tripped", "sensor_lost", "disconnected", "holding", "fallback")
# Rows behind the error, saturation and innovation: a few of the plant's time scales.
RECENT_ROWS = 100
# A command within this share of its span from an end is at that end.
AT_LIMIT = 1e-3
# With fewer rows, noise alone can look like an oscillation.
LEAST_ROWS = 200
# The indices are redone after this many new rows, which change them little.
REFRESH_ROWS = 32
# The plant's time scales that are left out after an upset, for its transient to pass.
SETTLING_RESPONSE_TIMES = 3
# At a larger decay ratio, each swing is more than half the one before.
OSCILLATING = 0.5


class Recent(NamedTuple):
    """By channel, in engineering units; NaN where not known."""

    tracking_error: list[float]
    innovation: list[float]
    innovation_ratio: list[float]
    saturation: list[float]


class Indices(NamedTuple):
    """Of one measurement; NaN where not known."""

    oscillation: float = nan
    period: float = nan
    """Seconds, while it oscillates."""
    minimum_variance: float = nan


class Health:
    def __init__(self, loop: Loop, trend: TrendBuffer) -> None:
        self._loop, self._trend = loop, trend
        self._recent: Recent | None = None
        self._indices = self._unknown = [Indices()] * len(loop.measurements)
        self._recent_at, self._indices_at = 0, -inf
        self._margins_of: ActiveController | None = None

    @property
    def has_new_design(self) -> bool:
        """Whether `margins` has yet to be worked out."""
        controller = self._loop.tuner.supervisor.controller
        return controller is not None and controller is not self._margins_of

    @property
    def margins(self) -> Margins | None:
        """The tuner works them out once for each design."""
        self._margins_of = self._loop.tuner.supervisor.controller
        try:
            return None if self._loop.interlock.fault else self._loop.strategy.margins
        except (ValueError, ArithmeticError):
            # One degenerate design must not cost the whole fleet its metrics.
            return None

    @property
    def recent(self) -> Recent:
        if self._recent is None or self._recent_at != self._trend.written:
            self._recent, self._recent_at = self._measure_recent(), self._trend.written
        return self._recent

    @property
    def indices(self) -> list[Indices]:
        loop = self._loop
        if loop.interlock.engaged or loop.operator.mode == "manual":
            return self._unknown
        if self._trend.written >= self._indices_at + REFRESH_ROWS:
            self._indices, self._indices_at = self._measure_indices(), self._trend.written
        return self._indices

    @property
    def oscillating(self) -> bool:
        return any(each.oscillation > OSCILLATING for each in self.indices)

    def _measure_recent(self) -> Recent:
        loop, trend = self._loop, self._trend
        spans = [each.span for each in loop.measurements]
        shape = len(spans), len(loop.actuators), loop.changeover is not None
        squares = _mean_squares(trend.table, trend.written, *shape).tolist()
        count = len(spans)
        return Recent(
            [sqrt(squares[i]) * span for i, span in enumerate(spans)],
            [sqrt(squares[count + i]) * span for i, span in enumerate(spans)],
            [sqrt(square) for square in squares[2 * count : 3 * count]],
            squares[3 * count :],
        )

    def _measure_indices(self) -> list[Indices]:
        loop, estimate = self._loop, self._loop.tuner.supervisor.estimate
        if estimate is None or self._trend.written < LEAST_ROWS:
            return self._unknown
        rows = _undisturbed(self._trend.latest(), SETTLING_RESPONSE_TIMES * estimate.response_time)
        if len(rows) < LEAST_ROWS or (loop.driving and not rows["in_charge"][-1]):
            return self._unknown
        seconds = int(rows["decimation"][-1]) * loop.sample_time
        errors = rows["measurement"].astype(np.float64) - np.nan_to_num(rows["setpoint"])
        indices = []
        for error, channels in zip(errors.T, estimate.model.channels, strict=True):
            correlation = autocorrelation(error)
            if correlation is None:
                indices.append(Indices(oscillation=0.0))
                continue
            # No command can act on this measurement sooner.
            delay = min(each.delay * each.sample_time for each in channels[: len(loop.actuators)])
            ratio, period = oscillation(correlation)
            least = minimum_variance_index(correlation, max(round(delay / seconds), 1))
            indices.append(Indices(ratio, period * seconds if ratio > OSCILLATING else nan, least))
        return indices


@kernel
def _mean_squares(table: Rows, written: int, outputs: int, commands: int, split_range: bool) -> Vector:
    """Over the recent rows in which each is finite: the errors, the innovations, those over their
    deviations, and whether each command is at a limit."""
    columns = 3 * outputs + commands
    values, sums, counts = np.zeros(columns), np.zeros(columns), np.zeros(columns)
    for number in range(max(written - RECENT_ROWS, 0), written):
        row = table[number % len(table), FIRST_SIGNAL:]
        for i in range(outputs):
            measured = np.float64(row[outputs + i])
            values[i] = row[i] - measured
            values[outputs + i] = measured - row[2 * outputs + i]
            values[2 * outputs + i] = values[outputs + i] / row[3 * outputs + i]
        for j in range(commands):
            reach = row[4 * outputs + j] - 0.5
            # Off is no limit for a side of a split range, since the other can act.
            at_limit = (reach if split_range else abs(reach)) >= 0.5 - AT_LIMIT
            values[3 * outputs + j] = nan if isnan(reach) else 1.0 * at_limit
        for column in range(columns):
            square = values[column] * values[column]
            if square < inf:
                sums[column] += square
                counts[column] += 1
    for column in range(columns):
        sums[column] /= counts[column]
    return sums


def warm_up_health() -> None:
    _mean_squares(np.zeros((2, FIRST_SIGNAL + 5), np.float32), 0, 1, 1, False)


def _undisturbed(rows: Rows, settling: int) -> Rows:
    """Those from `settling` rows after the last gap, handover or setpoint step."""
    upsets = np.zeros(len(rows) - 1, dtype=bool)
    for name in ("gaps", "decimation", "in_charge"):
        upsets |= rows[name][1:] != rows[name][:-1]
    steps = np.diff(np.nan_to_num(rows["setpoint"]), axis=0).any(axis=1)
    # A setpoint that is always on the move, as in a cascade, is part of the loop's ordinary load.
    if steps.mean() < 0.5:
        upsets |= steps
    start = int(np.flatnonzero(upsets)[-1]) + 1 if upsets.any() else 0
    return rows[start + settling :]
