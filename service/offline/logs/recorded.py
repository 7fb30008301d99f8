"""A recording as a log: the samples that the loop worked from, whatever has become of its snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from service.config.fields import SHORTEST
from service.config.loop import LoopSettings
from service.offline.logs.signals import MAX_BYTES, MAX_ROWS, FileRequest, LogError, Signal, too_many_rows
from service.offline.traces import Trace
from service.offline.words import count
from service.storage.recording import Damage, RecordingError, Segment
from service.storage.recording_folder import open_recording

# Samples. A longer outage is shortened to this: to a model it is the same, and it costs no rows.
_LONGEST_GAP = 1000
# The pace of samples is a mean over about the last ten.
_PACE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Recorded:
    names: list[str]
    signals: list[Signal]

    @property
    def signal_positions(self) -> list[int]:
        return list(range(len(self.names)))

    def read(self, chosen: list[int]) -> list[Signal]:
        return [self.signals[position] for position in chosen]


def open_recorded(request: FileRequest) -> Recorded:
    remarks = request.remarks
    try:
        every = open_recording(request.path, remarks.warn)
        if sum(each.path.stat().st_size for each in every) > MAX_BYTES:
            raise LogError(
                f"it is larger than the limit of {MAX_BYTES // 10**6} MB; name one of its segments"
            )
        settings = every[-1].settings
        segments = list(takewhile(lambda each: _units(each.settings) == _units(settings), reversed(every)))[
            ::-1
        ]
        trace = _samples(segments, request)
    except RecordingError as error:
        raise LogError(str(error).removeprefix(f"{request.path}: ")) from None
    if len(segments) < len(every):
        older = count(len(every) - len(segments), "older segment")
        remarks.warn(f"Left out {older}, of another sample time, range, scale or offset.")
    if len(trace) < 2:
        raise LogError("the recording holds too few samples")
    remarks.note(f"A recording of {count(len(trace), 'sample')} in {count(len(segments), 'segment')}.")
    columns, times = trace.columns(), trace.times
    return Recorded(list(columns), [Signal(name, "", values, times) for name, values in columns.items()])


def _units(settings: LoopSettings) -> object:
    groups = (settings.measurement, settings.command, settings.disturbance)
    return settings.sample_time, [
        [(each.range, each.scale, each.offset) for each in group] for group in groups
    ]


def _samples(segments: Sequence[Segment], request: FileRequest) -> Trace:
    """Samples are a sample time apart, as they were to the loop, however fast their messages came."""
    settings = segments[-1].settings
    period, trace = settings.sample_time, Trace(settings)
    row, before, pace, broken = 0, segments[0].time, period, False
    for segment in segments:
        for entry in segment.entries():
            if isinstance(entry, Damage):
                request.remarks.warn(entry.describe(segment))
                broken = True
            elif (sample := entry.sample) and sample.inhibited:
                request.remarks.warn("Samples at which learning was inhibited are left out.")
                broken = True
            elif sample:
                time = segment.moment(entry.now)
                if broken or sample.after_gap or not len(trace):
                    row += round(min(max((time - before) / pace - 1, 1), _LONGEST_GAP))
                else:
                    # Where messages outrun the clock, a gap is as long as their pace makes it.
                    pace += _PACE_SHARE * (min(max(time - before, SHORTEST), period) - pace)
                    trace.amend("command", sample.applied)
                trace.add_sample(row * period, ("", ""), sample)
                row, before, broken = row + 1, time, False
                if len(trace) > MAX_ROWS:
                    raise too_many_rows()
    return trace
