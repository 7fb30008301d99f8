"""Readings that are no readings: dropouts, frozen values and spikes.

The shape of a signal only makes a stretch suspect. It is left out if the inputs do not account for it, by
a rough model fitted without the suspects and by one fitted with them. So a flow that stops when its valve
shuts is kept, and so is a coarse sensor at rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from estimators.jit import Indices, Mask, Matrix, Vector
from service.offline.identify.preparation import held, moves
from service.offline.identify.sketch import Sketch, sketch
from service.offline.logs import Log
from service.offline.words import count, quoted

# What a failed sensor gives even within its range: nothing, and a DS18B20's value at power-on.
_SENTINELS = (0.0, 85.0)
# Other sentinels are among this many lowest or highest values, and this share of the span from the rest.
_EXTREMES, _APART = 3, 0.25
# A jump is this many usual steps; a departure from the model, this many of its usual errors.
_JUMP, _DEPARTURE = 6.0, 5.0
# A frozen value lasts this many samples, and this many times as long as values usually do.
_FROZEN_ROWS, _FROZEN_RATIO = 6, 4
# The least movement that a frozen sensor must have missed, as a share of the signal's span.
_MISSED = 0.05
# A model that explains this share knows the plant; a jump is sudden if it makes less than this share of it.
_KNOWN, _SUDDEN = 0.8, 0.15
_NEIGHBOURS = 10  # samples on each side of a stretch
# An input's sentinel takes less than this share of the log; the model's error falls by this without it.
_RARE, _RELIEF = 0.3, 0.7
_ABSURD = 3  # spans of its other values: this far off, it is enough that the error does not grow
_NAMED = 5  # stretches in a warning


@dataclass(frozen=True)
class BadStretch:
    signal: int
    """Among the outputs, then the inputs."""
    kind: str
    """dropout, frozen or spike."""
    first: int
    last: int
    value: float

    @property
    def rows(self) -> slice:
        return slice(self.first, self.last + 1)


@dataclass(frozen=True, eq=False)
class _Runs:
    """A signal's known values as runs of one value. `first` and `last` are rows."""

    first: Indices
    last: Indices
    values: Vector
    lengths: Indices

    @classmethod
    def of(cls, signal: Vector) -> "_Runs":
        rows = np.flatnonzero(np.isfinite(signal))
        starts = np.flatnonzero(np.diff(signal[rows], prepend=np.nan) != 0)
        ends = np.append(starts[1:], len(rows))
        return cls(rows[starts], rows[ends - 1], signal[rows[starts]], ends - starts)

    def stretches(self, chosen: Mask, signal: int, kind: str) -> list[BadStretch]:
        parts = zip(
            self.first[chosen].tolist(), self.last[chosen].tolist(), self.values[chosen].tolist(), strict=True
        )
        return [BadStretch(signal, kind, *part) for part in parts]


def screened(log: Log) -> tuple[Log, list[BadStretch]]:
    """The log without its bad stretches, which are named in its warnings."""
    outputs, table = len(log.outputs), np.hstack((log.y, log.u))
    y, u = table[:, :outputs], table[:, outputs:]
    found: list[BadStretch] = []

    def leave_out(stretches: list[BadStretch]) -> None:
        found.extend(stretches)
        for each in stretches:
            table[each.rows, each.signal] = np.nan

    # The inputs come first, as they are what the outputs are judged by; and again, by sound outputs.
    for position in range(u.shape[1]):
        leave_out(_input_dropouts(u, y, position))
    for output in range(outputs):
        leave_out(_dropouts(u, y[:, output], output))
        leave_out(_spikes(y[:, output], output))
    if of_outputs := [each for each in found if each.signal < outputs]:
        for position in range(u.shape[1]):
            leave_out(_failing_with(of_outputs, u[:, position], outputs + position))
            leave_out(_input_dropouts(u, y, position))
    for output in range(outputs):
        leave_out(frozen := _frozen(u, y[:, output], output))
        for position in range(u.shape[1]):
            leave_out(_failing_with(frozen, u[:, position], outputs + position))
    logged = (each for each in found if each.last >= log.rest_rows)
    found = [replace(each, first=max(each.first, log.rest_rows)) for each in logged]
    for warning in _warnings(log, found):
        log.remarks.warn(warning)
    rest = replace(log, u=u, y=y)
    return replace(rest, rejected=log.samples - rest.samples), found


def _without(signal: Vector, stretches: list[BadStretch]) -> Vector:
    rest = signal.copy()
    for each in stretches:
        rest[each.rows] = np.nan
    return rest


def _usual_step(signal: Vector) -> float:
    steps = np.abs(np.diff(signal[np.isfinite(signal)]))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _outlying(signal: Vector) -> Vector:
    """The few lowest and highest values, if they lie apart from all the others."""
    levels = np.unique(signal[np.isfinite(signal)])
    if not (few := min(_EXTREMES, (len(levels) - 1) // 3)):
        return np.zeros(0)
    apart = np.diff(levels) > _APART * (levels[-few - 1] - levels[few])
    low, high = np.flatnonzero(apart[:few]), np.flatnonzero(apart[::-1][:few])
    return np.concatenate((levels[: low.max(initial=-1) + 1], levels[::-1][: high.max(initial=-1) + 1]))


def _beside(signal: Vector, stretch: BadStretch) -> list[Vector]:
    """The known values just before and just after, nearest first; none for a side that has none."""
    sides = signal[: stretch.first][::-1], signal[stretch.last + 1 :]
    known = (near[np.isfinite(near)] for near in (side[: 20 * _NEIGHBOURS] for side in sides))
    return [near[:_NEIGHBOURS] for near in known if len(near)]


def _dropouts(u: Matrix, y: Vector, output: int) -> list[BadStretch]:
    runs, outlying = _Runs.of(y), _outlying(y)
    odd = np.isin(runs.values, [*_SENTINELS, *outlying])
    if not odd.any() or not (step := _usual_step(np.where(np.isin(y, runs.values[odd]), np.nan, y))):
        return []
    # A signal that passes through a value, or settles on it, does not jump to it and back.
    before, after = (runs.values - each for each in (np.roll(runs.values, 1), np.roll(runs.values, -1)))
    before[0], after[-1] = after[0], before[-1]
    jumps = np.minimum(np.abs(before), np.abs(after)) > _JUMP * step
    suspects = runs.stretches(odd & jumps, output, "dropout")
    if not suspects:
        return []
    rest = _without(y, suspects)
    shared = [_failing_with(suspects, column, output) for column in u.T]
    seen = np.column_stack([_without(column, own) for column, own in zip(u.T, shared, strict=True)])
    without, including = sketch(seen, rest), sketch(u, y)
    errors = [(y - each.simulated, rest - each.simulated) for each in (without, including)]
    usual = float(np.sqrt(np.mean(np.diff(errors[0][1][np.isfinite(rest)]) ** 2)))

    # A model fitted with a long dropout can bend to it, so the other one alone decides if it knows the plant.
    # Where an input falls in the same rows, that takes a plant too slow to follow it.
    slow = any(pace.delay + pace.rise > 2 for pace in without.paces)
    shown = _tests_inputs(u, rest) or any(pace.rise > _NEIGHBOURS for pace in without.paces)
    knows_plant = without.explained > _KNOWN and shown and (slow or not any(shared))

    course = without.simulated[np.isfinite(rest)]
    gradual = without.explained > _KNOWN and np.ptp(course) > _NEIGHBOURS * np.abs(np.diff(course)).max()

    def is_dropout(stretch: BadStretch) -> bool:
        if not (sides := _beside(rest, stretch)):
            return stretch.value in outlying
        jump = min(abs(stretch.value - side[0]) for side in sides)
        if any(len(side) > 1 and (side[0] - side[1]) / (stretch.value - side[0] or 1) > 1 for side in sides):
            return False  # the end of a quick decay, or the start of a quick rise
        if gradual and stretch.first == 0 and stretch.last < _NEIGHBOURS:
            # A model is free to do anything before its first reading, but a slow plant does not jump.
            return bool(jump > _JUMP * max(usual, np.abs(np.diff(sides[0])).max(initial=0)))
        edges = (edge for edge in (stretch.first, stretch.last + 1) if 0 < edge < len(y))
        sudden = knows_plant and min(_swing(without, edge) for edge in edges) < _SUDDEN * jump
        unexplained = min(
            abs(np.nanmedian(inside[stretch.rows]) - np.median(np.concatenate(_beside(outside, stretch))))
            for inside, outside in (errors[:1] if sudden else errors)
        )
        return bool(unexplained > max(jump / 2, _JUMP * usual))

    return [each for each in suspects if is_dropout(each)]


def _tests_inputs(u: Matrix, y: Vector) -> bool:
    """Whether an input moves where `y` is known, in more than the few rows about a step."""
    low, high = np.quantile(held(u)[np.isfinite(y)], [0.1, 0.9], axis=0)
    return bool((high > low).any())


def _swing(model: Sketch, row: int) -> float:
    """How far the model moves about `row`. A rough model's timing is out by a few samples."""
    return float(np.ptp(model.simulated[max(row - 3, 0) : row + 3]))


def _spikes(y: Vector, output: int) -> list[BadStretch]:
    """Readings that leave their neighbours by more than the whole range of the rest, and come back."""
    level = held(y[:, None])[:, 0]
    smooth = median_filter(level, size=5, mode="mirror")
    off = np.abs(level - smooth)
    wild = (off > max(np.ptp(smooth), 10 * np.quantile(off, 0.98))) & moves(smooth) & np.isfinite(y)
    return [BadStretch(output, "spike", row, row, float(y[row])) for row in np.flatnonzero(wild).tolist()]


def _frozen(u: Matrix, y: Vector, output: int) -> list[BadStretch]:
    runs = _Runs.of(y)
    long = runs.lengths >= max(_FROZEN_ROWS, _FROZEN_RATIO * np.quantile(runs.lengths, 0.75, method="lower"))
    # The first reading of a run is still a true one.
    suspects = [replace(each, first=each.first + 1) for each in runs.stretches(long, output, "frozen")]
    if not suspects:
        return []
    rest = _without(y, suspects)
    sketches, step = (sketch(u, rest), sketch(u, y)), _usual_step(y)
    span = float(np.nanmax(y) - np.nanmin(y))
    floor = max(_DEPARTURE * sketches[0].error, 3 * step, _MISSED * span)
    limits = np.nanmin(y), np.nanmax(y)

    def is_frozen(stretch: BadStretch) -> bool:
        if stretch.value == 0 and 0 in limits:
            return False  # as a flow or a speed that has stopped
        if _catches_up(y, stretch, sketches[0], step):
            return True
        if stretch.value not in limits and _stills_noise(y, stretch):
            return True
        return all(np.ptp(each.simulated[stretch.rows]) > floor for each in sketches)

    return [each for each in suspects if is_frozen(each)]


def _catches_up(y: Vector, stretch: BadStretch, model: Sketch, step: float) -> bool:
    """Whether it ends in a jump that the signal does not follow up, and that the inputs do not explain."""
    after = y[stretch.last + 1 :][:_NEIGHBOURS]
    if len(after) < 3 or not np.isfinite(after).all() or not np.ptp(after):
        return False
    jump = abs(after[0] - stretch.value)
    lone = jump > max(_JUMP * step, 2 * np.abs(np.diff(after)).max())
    # A quick plant rests again after its jump, and only a fair model tells that from a sensor that woke up.
    telling = _keeps_moving(after) or model.explained > 0.5
    return bool(lone and telling and _swing(model, stretch.last + 1) < jump / 2)


def _keeps_moving(signal: Vector) -> bool:
    return bool(np.mean(np.diff(signal) != 0) > 0.75)


def _stills_noise(y: Vector, stretch: BadStretch) -> bool:
    """Whether the signal is too noisy on both sides to repeat a value by chance."""
    sides = _beside(y, replace(stretch, first=stretch.first - 1))
    if len(sides) < 2 or any(len(side) < _NEIGHBOURS for side in sides):
        return False
    steps = [np.diff(side) for side in sides]
    # Noise bends a signal back and forth; a plant does not.
    bends = (np.count_nonzero(np.diff(np.sign(np.diff(each)))) for each in steps)
    noisy = all(map(_keeps_moving, sides)) and min(bends) >= 3
    resolution = np.diff(np.unique(np.concatenate(sides))).min(initial=np.inf)
    return bool(noisy and min(np.abs(np.diff(each)).mean() for each in steps) > 2 * resolution)


def _failing_with(stretches: list[BadStretch], u: Vector, signal: int) -> list[BadStretch]:
    """Where an input fails with an output, as when the logger loses its link."""

    def fails(stretch: BadStretch) -> bool:
        inside, edges = u[stretch.rows], u[max(stretch.first - 1, 0) : stretch.last + 2][[0, -1]]
        if stretch.kind == "frozen":
            return bool((inside == edges[0]).all() and edges[1] != edges[0])
        same = stretch.kind == "dropout" and inside[0] in (0, stretch.value)
        return bool(
            same and (inside == inside[0]).all() and (edges != inside[0]).any() and _is_alone(u, stretch)
        )

    return [replace(each, signal=signal, value=float(u[each.first])) for each in stretches if fails(each)]


def _is_alone(u: Vector, stretch: BadStretch) -> bool:
    return all(side[0] != u[stretch.first] for side in _beside(u, stretch))


def _input_dropouts(u: Matrix, y: Matrix, position: int) -> list[BadStretch]:
    """An input may well jump to 0. It has dropped out only if no output answers."""
    column, found = u[:, position], []
    levels = np.unique(column[np.isfinite(column)])
    for value in levels[[0, -1]] if len(levels) > 2 else ():
        others = levels[levels != value]
        gap = np.abs(others - value).min() / np.ptp(others)
        if gap < (_APART if value in _SENTINELS else 1) or np.mean(column == value) > _RARE:
            continue
        runs = _Runs.of(column)
        suspects = runs.stretches((runs.values == value) & (runs.first > 0), y.shape[1] + position, "dropout")
        trial = u.copy()
        trial[:, position] = _without(column, suspects)
        ratios = (
            [sketch(trial, each).error / (sketch(u, each).error or 1.0) for each in y.T]
            if suspects
            else [1.0]
        )
        absurd = gap > _ABSURD and value != 0
        if (absurd or min(ratios) < _RELIEF) and max(ratios) < 1 / _RELIEF:
            found += suspects
    return found


def _warnings(log: Log, found: list[BadStretch]) -> Iterator[str]:
    labels, timeline = log.outputs + log.inputs, log.timeline
    for signal, kind in dict.fromkeys((each.signal, each.kind) for each in found):
        own = sorted(
            (each for each in found if (each.signal, each.kind) == (signal, kind)), key=lambda e: e.first
        )
        places = "; ".join(
            f"{each.value:g} at {timeline.describe(each.first, each.last)}" for each in own[:_NAMED]
        )
        places += f"; and {len(own) - _NAMED:,} more" if len(own) > _NAMED else ""
        what = {
            "dropout": f"has {count(len(own), 'dropout')}",
            "spike": f"has {count(len(own), 'spike')} far outside its other values",
            "frozen": "is frozen, as if stuck or at a limit",
        }[kind]
        rows = count(sum(each.last - each.first + 1 for each in own), "sample")
        yield f"{quoted(labels[signal].name)} {what}: {places}. Left out {rows} (--keep-bad keeps them)."
