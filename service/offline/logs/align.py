"""Signals, each with its own times, brought to one steady sample time."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.jit import Mask, Matrix, Vector
from service.offline.logs.pace import JITTER, find_ticks, round_period_below
from service.offline.logs.signals import MAX_ROWS, LogError, ReadOptions, Remarks, Signal
from service.offline.logs.timeline import Timeline
from service.offline.words import count, duration, quoted

# A signal that is silent for this many of its usual intervals has stopped, not stayed the same.
_SILENCE = 20
# A signal on fewer than this share of the ticks, with no value twice running, is logged on change.
_ON_CHANGE_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Samples:
    values: Matrix
    """A row for each sample and a column for each signal; NaN where unknown."""
    sample_time: float
    timeline: Timeline
    resampled: bool = False
    """To a sample time that the user chose."""

    def __getitem__(self, rows: slice) -> "Samples":
        return replace(self, values=self.values[rows], timeline=self.timeline[rows])


@dataclass(frozen=True, eq=False)
class _Records:
    name: str
    times: Vector
    values: Vector
    is_input: bool

    @property
    def interval(self) -> float:
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else np.inf

    @property
    def longest_rest(self) -> float:
        """A silence longer than this is an outage. Sensors that report on change have slow spells."""
        steps = np.diff(self.times)
        slow = float(np.quantile(steps, 0.99, method="lower")) if len(steps) else np.inf
        return max(_SILENCE * self.interval, 3 * slow)

    @property
    def never_repeats(self) -> bool:
        # Loggers repeat a value when they restart, and exports add a first and a last record.
        return bool(np.sum(np.diff(self.values) == 0) <= 1 + 0.02 * len(self.values))


def align(inputs: list[Signal], outputs: list[Signal], options: ReadOptions, remarks: Remarks) -> Samples:
    """Columns are the inputs, then the outputs."""
    signals, sample_time = inputs + outputs, options.sample_time
    for signal in signals:
        if not np.isfinite(signal.values).any():
            raise LogError(f"{quoted(signal.name)} has no values")
    records = [
        _Records(signal.name, signal.times, signal.values, position < len(inputs))
        for position, signal in enumerate(signals)
        if signal.times is not None
    ]
    if not records:
        samples = _by_rows(signals, sample_time, remarks)
    elif len(records) < len(signals):
        raise LogError("some of the files have times and some have none, so their rows cannot be matched")
    else:
        samples = _by_time(records, sample_time, remarks)
        samples = replace(samples, timeline=replace(samples.timeline, zone=outputs[0].zone))
    if (options.first, options.last) != (None, None):
        samples = samples[samples.timeline.between(options.first, options.last)]
        remarks.note(f"Using {samples.timeline.describe(0, len(samples.values) - 1)}, as asked.")
    return _trimmed(samples, remarks)


def _by_rows(signals: list[Signal], sample_time: float | None, remarks: Remarks) -> Samples:
    if len({len(signal.values) for signal in signals}) > 1:
        raise LogError("the files have no times and differ in length, so their rows cannot be matched")
    seconds = sample_time or signals[0].sample_time
    if seconds is None:
        remarks.note("No time column, so times are counted in rows (--sample-time gives seconds).")
    else:
        remarks.note(f"No time column; rows are {duration(seconds)} apart, as stated.")
    values, period = np.column_stack([signal.values for signal in signals]), seconds or 1.0
    return Samples(
        values, period, Timeline.of(period * np.arange(len(values), dtype=float), timed=seconds is not None)
    )


def _by_time(records: list[_Records], sample_time: float | None, remarks: Remarks) -> Samples:
    start = max(signal.times[0] for signal in records)
    end = min(signal.times[-1] for signal in records if not signal.is_input)
    if end <= start:
        raise LogError(
            "the signals share no period of time; check that the files belong together, and see --dates, "
            "--timezone and --time-unit"
        )
    records = _one_record_a_stamp([replace(r, times=r.times - start) for r in records], remarks)
    leader = min((signal for signal in records if not signal.is_input), key=lambda signal: signal.interval)
    ticking = find_ticks(leader.times)
    if ticking and (sample_time is None or abs(sample_time / ticking[0] - 1) < 1e-3):
        period, ticks = ticking
        _check_length(ticks[-1], period)
        known = np.diff(ticks, prepend=-1) > 0
        clock = np.interp(np.arange(ticks[-1] + 1), ticks[known], leader.times[known])
        remarks.note(f"A sample every {duration(period)}.")
        return Samples(_on_ticks(records, clock, period, remarks), period, Timeline.of(start + clock))

    period = sample_time or round_period_below(leader.interval)
    first = max(signal.times[0] for signal in records)
    _check_length((end - start - first) / period, period)
    clock = first + period * np.arange(int((end - start - first) / period + 1e-6) + 1)
    reason = "as asked" if sample_time else "as the records are irregular (--sample-time changes that)"
    remarks.note(
        f"Resampled to {duration(period)}, {reason}. Each value holds until the next; "
        "inputs are averaged over each sample."
    )
    if period < leader.interval / 2:
        remarks.warn(
            f"{quoted(leader.name)} has a value only every {duration(leader.interval)}, so --sample-time "
            "repeats each. If its times are wrong, see --time-unit, or pass --time none."
        )
    values = np.column_stack([_resampled(signal, clock, period) for signal in records])
    return Samples(values, period, Timeline.of(start + clock), resampled=sample_time is not None)


def _check_length(samples: float, period: float) -> None:
    if samples > MAX_ROWS:
        raise LogError(
            f"at {duration(period)} a sample the log spans {samples:,.0f} samples, and the limit is "
            f"{MAX_ROWS:,}; look for a stray date, or pass a longer --sample-time"
        )


def _one_record_a_stamp(records: list[_Records], remarks: Remarks) -> list[_Records]:
    def clashes(signal: _Records) -> Mask:
        return np.asarray((np.diff(signal.times) == 0) & (np.abs(np.diff(signal.values)) > 0))

    coarse = any(clashes(signal).sum() > 0.2 * len(signal.times) for signal in records)
    opens_with_step = any(signal.is_input and clashes(signal)[:1].any() for signal in records)
    settled = []
    for signal in records:
        times, values = signal.times.copy(), signal.values
        stamps, first, repeats = np.unique(times, return_index=True, return_counts=True)
        if 1 < len(stamps) < len(times) and coarse:
            remarks.warn("The time stamps are coarser than the rows; rows that share one are spread evenly.")
            usual = (
                np.median(np.diff(stamps)) / repeats[1:-1].mean()
                if len(stamps) > 2
                else stamps[1] - stamps[0]
            )
            anchors = first.astype(float)
            anchors[0] = min(0.0, anchors[1] - (stamps[1] - stamps[0]) / usual)
            times = np.interp(
                np.arange(len(times)), [*anchors, len(times)], [*stamps, stamps[-1] + usual * repeats[-1]]
            )
        elif len(stamps) > 1 and opens_with_step and repeats[0] > 1:
            remarks.note("The first time appears twice; its first row is taken as the sample before a step.")
            times[0] -= np.median(np.diff(stamps))
        last = np.append(np.diff(times) > 0, True)
        if not last.all():
            text = f"{count(int((~last).sum()), 'row')} with the time of the next; the later one is kept."
            lossy = clashes(replace(signal, times=times)).any()
            (remarks.warn if lossy else remarks.note)(f"{quoted(signal.name)} has {text}")
        settled.append(replace(signal, times=times[last], values=values[last]))
    return settled


def _on_ticks(records: list[_Records], clock: Vector, period: float, remarks: Remarks) -> Matrix:
    """Records at the ticks of `clock` stay exactly as they are; other signals are resampled to it."""
    snapped: list[_Records | None] = []
    for signal in records:
        beyond = signal.times - np.clip(signal.times, clock[0], clock[-1])
        place = np.interp(signal.times, clock, np.arange(len(clock))) + beyond / period
        ticks = np.round(place)
        last = np.append(np.diff(ticks) > 0, True)
        fits = np.mean(np.abs(place - ticks) < JITTER) > 0.9 and last.mean() > 0.9
        if fits and not last.all():
            remarks.warn(
                f"{quoted(signal.name)} has {count(int((~last).sum()), 'row')} too close to the next to keep."
            )
        snapped.append(replace(signal, times=ticks[last], values=signal.values[last]) if fits else None)

    one_table = all(np.array_equal(signal.times, records[0].times) for signal in records)
    sparse = [own is not None and len(own.times) < _ON_CHANGE_SHARE * len(clock) for own in snapped]
    on_change = not one_table and any(
        own and few and own.never_repeats for own, few in zip(snapped, sparse, strict=True)
    )
    columns = []
    for signal, own in zip(records, snapped, strict=True):
        if own is None:
            remarks.note(f"{quoted(signal.name)} has its own times; each value holds until the next.")
            columns.append(_resampled(signal, clock, period))
        elif (on_change and own.never_repeats) or (not one_table and own.is_input and own.interval > 1):
            remarks.note(
                f"{quoted(signal.name)} is logged on change or less often; each value holds until the next."
            )
            columns.append(_resampled(own, np.arange(len(clock), dtype=float), 1.0))
        else:
            inside = (own.times >= 0) & (own.times < len(clock))
            columns.append(np.full(len(clock), np.nan))
            columns[-1][own.times[inside].astype(np.intp)] = own.values[inside]
    return np.column_stack(columns)


def _resampled(signal: _Records, clock: Vector, period: float) -> Vector:
    """The value held at each tick; for an input, its mean until the next, so that short pulses count."""
    times, values = signal.times, signal.values
    slack = 1e-6 * period
    latest = np.searchsorted(times, clock + slack, side="right") - 1
    held = np.where(latest >= 0, values[latest], np.nan)
    # An input that is written only when it changes may rest for any time.
    stepwise = signal.is_input and signal.never_repeats and len(times) < _ON_CHANGE_SHARE * len(clock)
    if not stepwise:
        held[clock - times[latest] > max(signal.longest_rest, period)] = np.nan
    if not signal.is_input:
        return held

    ends = np.append(clock[1:], clock[-1] + period)
    edges = np.append(times, max(times[-1], ends[-1]) + period)

    def mean(levels: Vector) -> Vector:
        area = np.concatenate(([0.0], np.cumsum(levels * np.diff(edges))))
        return (np.interp(ends, edges, area) - np.interp(clock, edges, area)) / (ends - clock)

    known = np.isfinite(values)
    moved = np.isfinite(held) & (np.searchsorted(times, ends - slack) - 1 > latest)
    held[moved] = mean(np.where(known, values, 0.0))[moved] / mean(known.astype(float))[moved]
    return held


def _trimmed(samples: Samples, remarks: Remarks) -> Samples:
    complete = np.flatnonzero(np.isfinite(samples.values).all(axis=1))
    if len(complete) == 0:
        raise LogError("there is no time at which all the signals have a value")
    if outside := len(samples.values) - (complete[-1] - complete[0] + 1):
        remarks.note(
            f"Left out {count(int(outside), 'sample')} at the start or end, where a signal has no value."
        )
    holes = np.diff(complete) - 1
    if holes.any():
        remarks.warn(
            f"The log has {count(int(np.count_nonzero(holes)), 'gap')}, {count(int(holes.sum()), 'sample')} "
            f"in all and {holes.max():,} at the longest. The model is not fitted to them."
        )
    return samples[complete[0] : complete[-1] + 1]
