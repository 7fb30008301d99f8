"""The recorded inputs through the recorded loop, and its commands against the recorded ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import nan

from estimators import ModelMatrix
from service import __version__
from service.loop.inputs import Command, Start
from service.loop.loop import Loop
from service.loop.state import activity
from service.offline.replay.restore import restore
from service.offline.traces import Decision, Trace, shape
from service.offline.words import plain
from service.storage.recording import Damage, Entry, Segment


@dataclass(frozen=True)
class Difference:
    time: float
    segment: str
    sample: int
    input: str
    recorded: Sequence[Command]
    replayed: Sequence[Command]


class Replay:
    """Times are seconds since 1970. The trace is of the segments that have the newest one's channels."""

    _loop: Loop

    def __init__(self, segments: Sequence[Segment], warnings: list[str], tracing: bool) -> None:
        self.segments, self.warnings, self._tracing = segments, warnings, tracing
        self.settings = segments[-1].settings
        self.trace = Trace(self.settings, more=("sent", "replayed"))
        self.decisions: list[Decision] = []
        self.inputs = self.samples = self.commands = 0
        self.matched = 0
        """Commands reproduced from a whole state."""
        self.difference: Difference | None = None
        """The first from a whole state."""
        self.largest_difference = 0.0
        self.model: ModelMatrix | None = None
        self.end = segments[0].time
        self._whole = False  # the loop is in the very state that the recorded one was in
        self._traced = False
        self._phase = ""

    @property
    def identical(self) -> bool:
        return self.difference is None and self.matched == self.commands

    def run(self, progress: Callable[[], None] = lambda: None) -> None:
        before = None
        for segment in self.segments:
            if not (self._whole and segment.continues(before)):
                self._open(segment)
            self._traced = self._tracing and shape(segment.settings) == shape(self.settings)
            for entry in segment.entries():
                if isinstance(entry, Damage):
                    self.warnings.append(entry.describe(segment))
                    self._whole = False
                else:
                    self._step(segment, entry)
            before = segment
            progress()
        self.model = self._loop.model
        if releases := sorted({plain(segment.release) for segment in self.segments} - {__version__}):
            self.warnings.append(f"It was recorded by selftune {', '.join(releases)}; this is {__version__}.")
        if self._tracing and not all(
            shape(segment.settings) == shape(self.settings) for segment in self.segments
        ):
            self.warnings.append("The loop's channels changed; the table and the chart have only the newest.")

    def _open(self, segment: Segment) -> None:
        self._loop, self._whole = restore(segment)
        self._sent, self._replayed = ([nan] * len(self._loop.actuators) for _ in range(2))
        if not self._whole:
            start = "its stored model" if segment.facts["model"] else "no model, as it had none"
            self.warnings.append(
                f"The snapshot in {plain(segment.path.name)} does not restore in this release, so it "
                f"is replayed from {start}, and its commands need not match."
            )
            self._loop.step(segment.clock, Start())

    def _step(self, segment: Segment, entry: Entry) -> None:
        loop, time = self._loop, segment.moment(entry.now)
        commands = loop.step(entry.now, entry.event)
        loop.event_log.events.clear()
        self.end = time
        self.inputs += 1
        self.samples += entry.sample is not None
        self.commands += len(entry.commands)
        if self._whole and _bits(commands) != _bits(entry.commands):
            self._whole = False
            self.difference = self.difference or Difference(
                time, segment.path.name, self.samples, repr(entry.event), entry.commands, list(commands)
            )
        self.matched += len(entry.commands) if self._whole else 0
        self._follow(entry.commands, commands)
        self.decisions += [Decision(time, *each) for each in entry.events]
        if entry.sample or entry.events:
            self._explain(time, entry)

    def _follow(self, recorded: Sequence[Command], replayed: Sequence[Command]) -> None:
        for index, value in replayed:
            self._replayed[index] = value
        for index, value in recorded:
            self._sent[index] = value
            if not self._whole:
                self.largest_difference = max(self.largest_difference, abs(value - self._replayed[index]))
                # The plant got the recorded command. A loop that believed in its own would wind up.
                if not (actuator := self._loop.actuators[index]).relay:
                    actuator.command = value

    def _explain(self, time: float, entry: Entry) -> None:
        doing = activity(self._loop)
        if self._whole and doing[0] != self._phase:
            self._phase = doing[0]
            self.decisions.append(Decision(time, "phase", f"{doing[0]}. {doing[1]}"))
        if (sample := entry.sample) and self._traced:
            if len(self.trace) and not sample.after_gap:
                self.trace.amend("command", sample.applied)
            self.trace.add_sample(time, doing, sample, sent=self._sent, replayed=self._replayed)


def _bits(commands: Sequence[Command]) -> list[tuple[int, str]]:
    return [(index, float(value).hex()) for index, value in commands]
