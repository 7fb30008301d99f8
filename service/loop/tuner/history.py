"""The recent past of a loop's signals, at the pace of its plant."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.batch.process_likelihood import Record
from estimators.jit import Matrix, Vector, bind, kernel, lean_kernel
from estimators.recursive.load_filter import FINEST_NOISE
from service.loop.tuner.noise import is_spike, sensor_noise

# Rows kept. A loop's time scale is held under about 64 rows, so this is thirty of them or more.
CAPACITY = 2048
# The noise level is taken from the last NOISE_ROWS, enough for an error of 6%, once in every NOISE_EVERY.
NOISE_ROWS, NOISE_EVERY = 256, 16
# It is at most this many times what a fit to those rows left unexplained.
EXPLAINED_MARGIN = 1.2
# Until the noise is measured it is this large, so nothing counts as a spike or a swing.
UNMEASURED = 1.0
# What to do with a sample: only collect it, or complete a row whose readings are of one of three kinds.
COLLECT, LEARN, IGNORE, FOLLOWS_GAP = range(4)
# The rows of `edge`: each signal's last value; its sum and count of new values in the row being collected;
# the newest row, for the law; the row before it as it may be learned from; and what a relay has applied
# beyond its duty in the row being collected.
HELD, SUM, FRESH, LATEST, EARLIER, SWITCHED = range(6)
# Every history uses the same, since a kernel runs to its end before another starts.
_SCRATCH = np.zeros(NOISE_ROWS)


@lean_kernel
def _collect(y: Vector, inputs: Vector, edge: Matrix) -> None:
    """Add a sample to the row being collected. A NaN is replaced by the value before it."""
    for i in range(edge.shape[1]):
        value = y[i] if i < len(y) else inputs[i - len(y)]
        if math.isfinite(value):
            # A sensor pinned at the end of its range says nothing of how the plant is moving.
            edge[FRESH, i] += 0 < value < 1 or value != edge[HELD, i]
            edge[HELD, i] = value
        edge[SUM, i] += edge[HELD, i]


@lean_kernel
def _append(edge: Matrix, rows: Matrix, noise: Vector, commands: int, count: int, use: int, at: int) -> None:
    """Write the means of `count` samples as row `at`, and strike out a spike in the row before."""
    outputs, signals = len(noise), edge.shape[1]
    for i in range(signals):
        edge[LATEST, i] = edge[SUM, i] / count
        rows[i, at] = edge[LATEST, i] + edge[SWITCHED, i] / count
        # The commands arrive a sample late, as what was applied since the row before.
        if outputs <= i < outputs + commands and at > 0:
            rows[i, at - 1] = rows[i, at]
        edge[EARLIER, i] = rows[i, at - 1]
    for i in range(outputs):
        seen, heard = rows[i], rows[signals + i]
        heard[at] = seen[at] if use == LEARN and edge[FRESH, i] > 0 else math.nan
        if use == FOLLOWS_GAP:
            heard[at] = math.inf
        if (
            at >= 2
            and math.isfinite(heard[at - 1])
            and is_spike(seen[at - 2], seen[at - 1], seen[at], noise[i])
        ):
            heard[at - 1], seen[at - 1] = math.nan, (seen[at - 2] + seen[at]) / 2
        edge[EARLIER, i] = heard[at - 1]
    for i in range(signals):
        edge[SUM, i] = edge[FRESH, i] = edge[SWITCHED, i] = 0.0


@lean_kernel
def _measure_noise(
    rows: Matrix, noise: Vector, explained: Vector, scratch: Vector, length: int, since_fit: int
) -> None:
    start = max(length - NOISE_ROWS, 0)
    for i in range(len(noise)):
        level = sensor_noise(rows[i, start:length], rows[len(rows) - len(noise) + i, start:length], scratch)
        if math.isfinite(level):
            noise[i] = level
        elif noise[i] == UNMEASURED:
            noise[i] = FINEST_NOISE
        if since_fit < NOISE_ROWS:
            noise[i] = min(noise[i], EXPLAINED_MARGIN * explained[i])


@lean_kernel
def record(
    edge: Matrix,
    rows: Matrix,
    noise: Vector,
    explained: Vector,
    scratch: Vector,
    commands: int,
    y: Vector,
    inputs: Vector,
    use: int,
    decimation: int,
    length: int,
    now: int,
    explained_at: int,
) -> None:
    """Take one sample, which `History.count` has counted."""
    _collect(y, inputs, edge)
    if use != COLLECT:
        _append(edge, rows, noise, commands, decimation, use, length - 1)
        if now % NOISE_EVERY == 0:
            _measure_noise(rows, noise, explained, scratch, length, now - explained_at)


@kernel
def _means(rows: Matrix, first: int, count: int, start: int, stop: int) -> Vector:
    means = np.zeros(count)
    for j in range(count):
        for t in range(start, stop):
            means[j] += rows[first + j, t] / (stop - start)
    return means


@lean_kernel
def _spans(rows: Matrix, spans: Vector, length: int, count: int) -> None:
    for i in range(len(spans)):
        low, high = math.inf, -math.inf
        for value in rows[i, max(length - count, 0) : length]:
            low, high = value if value < low else low, value if value > high else high
        spans[i] = max(high - low, 0.0)


@dataclass(eq=False)
class History:
    """A row is the mean of `decimation` samples: the outputs, and the inputs that followed them."""

    outputs: int
    commands: int
    rows: Matrix
    """The outputs, the inputs, and the outputs again as far as they may be learned from."""
    edge: Matrix
    noise: Vector
    explained: Vector
    """The noise that the latest fit found. A plant that moves as fast as noise passes for it otherwise."""
    decimation: int = 1
    explained_at: int = 0
    collected: int = 0
    length: int = 0
    now: int = 0
    """Rows written so far, dropped ones included."""
    unbroken: int = 0
    """Rows since the last gap."""
    blind: int = 0
    """Rows still to pass before learning resumes."""

    def __post_init__(self) -> None:
        outputs, self.held = self.outputs, self.edge[HELD]
        self.latest_y, self.latest_inputs = self.edge[LATEST, :outputs], self.edge[LATEST, outputs:]
        self.earlier_y, self.earlier_u = self.edge[EARLIER, :outputs], self.edge[EARLIER, outputs:]
        self.arrays = self.edge, self.rows, self.noise, self.explained, _SCRATCH, self.commands
        """The first arguments of `record`."""
        self._spans: Vector = np.zeros(len(self.held))
        self._measure_spans = bind(_spans, (self.rows, self._spans), like=(0, 0))

    @classmethod
    def empty(cls, outputs: int, commands: int, inputs: int, decimation: int = 1) -> Self:
        rows, edge = np.zeros((2 * outputs + inputs, CAPACITY)), np.zeros((6, outputs + inputs))
        edge[[HELD, LATEST]] = 0.5
        return cls(
            outputs,
            commands,
            rows,
            edge,
            np.full(outputs, UNMEASURED),
            np.full(outputs, UNMEASURED),
            decimation,
        )

    @property
    def y(self) -> Matrix:
        return self.rows[: self.outputs, : self.length]

    @property
    def u(self) -> Matrix:
        return self.rows[self.outputs : -self.outputs, : self.length]

    @property
    def heard(self) -> Matrix:
        return self.rows[-self.outputs :, : self.length]

    def mean_commands(self, rows: int) -> Vector:
        return _means(self.rows, self.outputs, self.commands, max(self.length - rows, 0), self.length)

    def spans(self, rows: int) -> Vector:
        """How far each output, and then each input, has ranged in the last `rows` rows."""
        self._measure_spans(self.length, rows)
        return self._spans.copy()

    def gap(self, refill: int) -> None:
        """The next `refill` rows depend on inputs that were not recorded."""
        self.blind, self.unbroken, self.collected = refill, 0, 0
        self.edge[SUM : FRESH + 1] = self.edge[SWITCHED] = 0

    def add_switching(self, command: int, beyond_duty: float) -> None:
        """Before the sample. The law deals in duty, but a model must be of what the plant really got."""
        self.edge[SWITCHED, self.outputs + command] += beyond_duty

    def add(self, y: Vector, inputs: Vector, learn: bool) -> bool:
        """Take one sample. True if it completed a row."""
        use = self.count(learn)
        record(*self.arrays, y, inputs, use, self.decimation, self.length, self.now, self.explained_at)
        return use != COLLECT

    def count(self, learn: bool) -> int:
        """Make room for one sample, and say what `record` is to do with it."""
        if self.decimation > 1:
            self.collected = (self.collected + 1) % self.decimation
            if self.collected:
                return COLLECT
        if self.length == CAPACITY:
            self.length -= CAPACITY // 8
            self.rows[:, : self.length] = self.rows[:, -self.length :]
        self.length += 1
        self.now += 1
        self.unbroken += 1
        if self.blind:
            self.blind -= 1
            return FOLLOWS_GAP
        return LEARN if learn else IGNORE

    def explain(self, noise: Vector) -> None:
        self.explained[:], self.explained_at = noise, self.now
        self._measure_noise()

    def _measure_noise(self) -> None:
        since_fit = self.now - self.explained_at
        _measure_noise(self.rows, self.noise, self.explained, _SCRATCH, self.length, since_fit)

    def merge_rows(self) -> None:
        """Merge the rows in pairs."""
        kept, heard = self.rows[:, self.length % 2 : self.length], slice(-self.outputs, None)
        first, second = kept[:, ::2], kept[:, 1::2]
        merged = (first + second) / 2
        commands = slice(self.outputs, self.outputs + self.commands)
        merged[commands, :-1] = (second[commands, :-1] + first[commands, 1:]) / 2
        merged[heard] = np.where(np.isnan(merged[heard]), np.fmax(first[heard], second[heard]), merged[heard])
        self.length = merged.shape[1]
        self.rows[:, : self.length] = merged
        self.decimation, self.unbroken, self.blind = (
            2 * self.decimation,
            self.unbroken // 2,
            (self.blind + 1) // 2,
        )
        self._measure_noise()

    def records(self, rows: int, lead: int, response_time: int) -> list[Record]:
        """Each output's last `rows` rows, after up to `lead` rows in which only the inputs are given."""
        start = max(self.length - rows - lead, 0)
        u, heard = self.u[:, start:].copy(), self.heard[:, start:].copy()
        unseen = max(heard.shape[1] - rows, 0)
        if self.now > self.length:
            unseen = max(unseen, lead)
        heard[:, :unseen] = np.nan
        return [Record(y, u, response_time) for y in heard]
