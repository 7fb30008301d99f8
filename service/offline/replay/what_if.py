"""What a loop with other settings would have estimated. It observes: the plant got the recorded commands."""

from collections.abc import Callable, Sequence

from service.config.loop import LoopSettings
from service.errors import InputError
from service.loop.inputs import InnerReport, Input, Readback, Request, Start, Tick
from service.loop.loop import Loop
from service.offline.replay.restore import restore_facts
from service.offline.traces import Decision, shape
from service.runtime.build import build_loop
from service.storage.recording import Damage, Entry, Segment

# Ticks for one recorded input. More is a silence that no loop learns from, and one late tick skips it.
_MOST_TICKS = 1000
_OF_THE_MODEL = ("model_", "rolled_back", "checkpoint_outdated", "fault")


class Observer:
    def __init__(self, name: str, settings: LoopSettings, segments: Sequence[Segment]) -> None:
        self._segments = [segment for segment in segments if shape(segment.settings) == shape(settings)]
        if not self._segments:
            raise InputError(
                f"loops.{name}: the recording has {shape(segments[-1].settings)} measurements, commands and "
                f"disturbances, but this loop has {shape(settings)}"
            )
        self.settings = settings.model_copy(update={"mode": "observe"})
        self.loop: Loop = build_loop(name, self.settings)
        self.decisions: list[Decision] = []
        self._reporting: set[int] = set()  # actuators that said themselves what they applied

    def run(self, progress: Callable[[], None] = lambda: None) -> None:
        loop, before = self.loop, None
        restore_facts(loop, self._segments[0])
        loop.operator.mode = "observe"
        for segment in self._segments:
            if not segment.continues(before):
                self._reporting.clear()
                self._feed(segment, segment.clock, Start())
            for entry in segment.entries():
                if isinstance(entry, Damage):
                    loop.strategy.gap()
                else:
                    self._step(segment, entry)
            before = segment
            progress()

    def _step(self, segment: Segment, entry: Entry) -> None:
        loop, event, now = self.loop, entry.event, entry.now
        # On the recorded clock the samples fall where they did, each just before its command.
        if not (
            loop.clocked
            and segment.settings.trigger == "clock"
            and loop.sample_time == segment.settings.sample_time
        ):
            self._tick_until(segment, now)
        elif entry.sample:
            loop.sample_clock.start(now - 1.5 * loop.sample_time)
        elif isinstance(event, Tick):
            loop.sample_clock.start(now)
        if isinstance(event, Readback | InnerReport) and event.value is not None:
            self._reporting.add(event.actuator)
        if not (isinstance(event, Request) and event.name in ("mode", "output")):
            self._feed(segment, now, event)
        for index, value in entry.commands:
            table = segment.settings.command[index]
            if index not in self._reporting or not (table.readback or table.loop):
                self._feed(segment, now, Readback(index, value))

    def _tick_until(self, segment: Segment, now: float) -> None:
        for _ in range(_MOST_TICKS):
            if self.loop.deadline >= now:
                return
            self._feed(segment, self.loop.deadline, Tick())
        self._feed(segment, now, Tick())

    def _feed(self, segment: Segment, now: float, event: Input) -> None:
        self.loop.step(now, event)
        news = (each for each in self.loop.event_log.drain() if each.kind.startswith(_OF_THE_MODEL))
        self.decisions += [Decision(segment.moment(now), *each) for each in news]
