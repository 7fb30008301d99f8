"""One `Loop` at work. Every input reaches it through `Runner.feed`."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from math import ceil, inf, isnan
from typing import Any, Protocol

from service.loop.cascade import inner_report
from service.loop.inputs import Command, Gap, InnerReport, Input, OuterCommand, Reading, Request, Tick
from service.loop.loop import Loop
from service.loop.state import describe
from service.monitor.health import Health
from service.monitor.latency import Latency
from service.monitor.trend import TrendBuffer
from service.mqtt.command_format import command_writer
from service.mqtt.connection import Connection
from service.mqtt.inbox import Inbox
from service.mqtt.loop_subscriptions import loop_subscriptions
from service.mqtt.topics import Topics
from service.runtime.recent_events import RecentEvents
from service.runtime.recording_buffer import RecordingBuffer
from service.runtime.timers import MOST_SLACK, NO_SLACK, Timer, Timers

log = logging.getLogger(__name__)

# Each kind of event may come in a burst of this many, and then once a second.
EVENT_BURST = 20
# An MQTT 5 broker discards a command that it could not deliver within this many sample times.
EXPIRY_SAMPLES = 2
WARNINGS = frozenset(
    {"fault", "tripped", "sensor_lost", "disturbance_lost", "bad_reading", "request_refused", "yielded"}
    | {
        "actuator_astray",
        "checkpoint_damaged",
        "checkpoint_outdated",
        "checkpoint_partial",
        "recording_failed",
        "guard_engaged",
        "solver_failed",
        "model_warning",
    }
)
# Requests that programs send with every sample: new values, or a mode or freeze that is only repeated.
STREAMED_REQUESTS = frozenset({"setpoint", "output", "mode", "freeze"})

_TICK = Tick()


class RunnerHost(Protocol):
    connection: Connection
    topics: Topics
    inbox: Inbox
    latency: Latency
    timers: Timers
    send_metric: Callable[["Runner", int, float, int], None]
    """For Sparkplug: takes the command's index, its value and its expiry."""

    def loop_changed(self, runner: "Runner", routine: bool) -> None:
        """The loop has changed in a way that should be saved, and may listen to other topics now.
        A `routine` change is of a kind that may come every sample."""


class Runner:
    def __init__(self, loop: Loop, host: RunnerHost) -> None:
        self.loop, self._host = loop, host
        self.name, settings = loop.name, loop.settings
        self.subscriptions = list(loop_subscriptions(settings))
        self._topics = tuple({each.topic: None for each in self.subscriptions})
        self.inners: dict[int, tuple[Runner, int]] = {}
        """For each command that is a setpoint: the inner loop, and which of its measurements."""
        # In a large fleet, even to see that a container is empty is a miss of the processor's cache.
        self._is_outer = False
        self.recent = RecentEvents()
        self.answer: tuple[str, str] | None = None
        """The kind and reason of the event that answered the last request."""
        self.trend = TrendBuffer(loop)
        self.health = Health(loop, self.trend)
        self.inputs = 0
        """How many have come, other than ticks."""
        self.unheard = {each.topic for each in (*settings.measurement, *settings.disturbance)}
        """The sensors' topics on which nothing has come yet."""
        self.all_heard = False
        self._alarms: dict[str, str] = {}
        self.buffer: RecordingBuffer | None = None
        self.changed = self.urgent = True
        """Since the state was last published: anything at all, and anything worth an event."""
        self._outlets = tuple(
            None if each.sparkplug else (each.topic or "", command_writer(each)) for each in settings.command
        )
        self._expiry = ceil(EXPIRY_SAMPLES * settings.sample_time)
        self._reports: dict[int, InnerReport] = {}
        self._unsent: deque[dict[str, Any]] = deque(maxlen=EVENT_BURST)
        self._allowance: dict[str, float] = {}
        self._revision = loop.event_log.revision
        self._switches = loop.operator.mode, loop.tuner.frozen
        self._timer: Timer | None = None
        self._armed = inf
        self._slack = min(settings.sample_time, MOST_SLACK)

    def feed(self, event: Input) -> None:
        if self._is_outer and isinstance(event, Reading | Tick):
            self._hear_inners()
        loop, now = self.loop, time.monotonic()
        due = loop.deadline
        if commands := loop.step(now, event):
            self._send(commands)
        if self.buffer:
            self.buffer.record(now, event, commands)
        self.inputs += event is not _TICK
        self.changed, event_log = True, loop.event_log
        if event_log.events or event_log.revision != self._revision:
            self._take_news(event)
        # A deadline that has moved later is left alone: the early tick does nothing but set the timer again.
        if loop.deadline < self._armed:
            self._arm()
        if event_log.samples != self.trend.samples:
            host = self._host
            host.latency.observe(time.monotonic() - (min(due, now) if loop.clocked else host.inbox.arrived))
            self.trend.record(now)

    def note_dropped(self, count: int) -> None:
        """Under overload this comes with every message and only counts, so it goes the short way."""
        if self.loop.overloaded and not self.buffer:
            self.loop.count_dropped(count)
        else:
            self.feed(Gap(count))

    def note_heard(self, topic: str) -> None:
        self.unheard.discard(topic)
        self.all_heard = not self.unheard

    def state(self) -> dict[str, Any]:
        self.trend.note_estimate()
        return describe(self.loop) | {"alarm": self.alarm}

    @property
    def alarms(self) -> dict[str, str]:
        """The conditions that need an operator now: the kind of each, and its reason."""
        return self.loop.alarms | self._alarms

    @property
    def alarm(self) -> str | None:
        return " ".join(self.alarms.values()) or None

    def raise_alarm(self, kind: str, reason: str) -> None:
        """One event, however often it is raised before it is cleared."""
        new, self._alarms[kind] = kind not in self._alarms, reason
        if new:
            self.announce(kind, reason)

    def clear_alarm(self, kind: str, event: str, reason: str) -> None:
        """Announces `event` if the alarm stood."""
        if self._alarms.pop(kind, None):
            self.announce(event, reason)

    def announce(self, kind: str, reason: str) -> None:
        """Log and publish an event, unless its kind is flooding."""
        self.urgent = self.changed = True
        if kind.startswith("request_"):
            self.answer = kind, reason
        now = time.monotonic()
        spent = max(self._allowance.get(kind, -inf), now - EVENT_BURST) + 1
        if spent > now:
            return
        self._allowance[kind] = spent
        warning = kind in WARNINGS or kind in self.alarms
        log.log(logging.WARNING if warning else logging.INFO, "%s: %s", self.name, reason)
        moment = datetime.now(UTC).isoformat(timespec="milliseconds")
        event = {"time": moment, "loop": self.name, "kind": kind, "reason": reason}
        self.recent.append(event)
        # The events topic belongs to the owner.
        if self.loop.owner is None or kind == "yielded":
            self._unsent.append(event)
            self.flush_events()

    def flush_events(self) -> None:
        host = self._host
        while self._unsent and host.connection.up:
            host.connection.publish(
                host.topics.events(self.name), json.dumps(self._unsent.popleft()).encode()
            )

    def join(self, inners: dict[int, tuple["Runner", int]]) -> None:
        self.inners, self._is_outer, self._reports = inners, bool(inners), {}

    def retire(self) -> None:
        if self._timer:
            self._host.timers.cancel(self._timer)
        self._timer, self._armed = None, -inf

    def repeat(self, index: int) -> None:
        """Send the command that is in force once more, if there is one."""
        loop = self.loop
        if loop.driving and loop.linked and not isnan(value := loop.actuators[index].sent):
            self._send([(index, value)])

    def _send(self, commands: Sequence[Command]) -> None:
        for index, value in commands:
            if self._is_outer and index in self.inners:
                inner, measurement = self.inners[index]
                inner.feed(OuterCommand(measurement, value))
            elif outlet := self._outlets[index]:
                self._host.connection.publish(outlet[0], outlet[1](value), False, self._expiry)
            else:
                self._host.send_metric(self, index, value, self._expiry)

    def _hear_inners(self) -> None:
        for index, (inner, measurement) in self.inners.items():
            report = inner_report(inner.loop, measurement, index)
            if report != self._reports.get(index):
                self._reports[index] = report
                self.feed(report)

    def _take_news(self, cause: Input) -> None:
        event_log = self.loop.event_log
        for kind, reason in event_log.drain():
            self.announce(kind, reason + self._hint(kind))
        if event_log.revision != self._revision:
            switches = self.loop.operator.mode, self.loop.tuner.frozen
            streamed = isinstance(cause, Request) and cause.name in STREAMED_REQUESTS
            routine = streamed and event_log.revision == self._revision + 1 and switches == self._switches
            self._revision, self._switches = event_log.revision, switches
            self._host.loop_changed(self, routine)

    def _hint(self, kind: str) -> str:
        """A read that an access list denies looks the same as a silent device."""
        if kind not in ("sensor_lost", "disturbance_lost") or not self.unheard:
            return ""
        return (
            f" Nothing has come on {min(self.unheard)!r} since the start: check the topic, the device and "
            "the broker's access list."
        )

    def _arm(self) -> None:
        if self._timer:
            self._host.timers.cancel(self._timer)
        loop = self.loop
        self._armed = when = loop.deadline
        # A tick may wait its turn under overload, unless a sensor's timeout is close behind it.
        may_wait = when == loop.sample_clock.due and loop.interlock.due > when + self._slack
        self._timer = self._host.timers.set(when, self._fire, self._slack if may_wait else NO_SLACK)

    def _fire(self) -> None:
        self._timer, inbox = None, self._host.inbox
        if inbox.behind and self.loop.deadline <= time.monotonic():
            # A tick is to use the newest reading, and a sensor whose reading waits in line is not lost.
            inbox.collect(self._topics)
        self._armed = inf
        self.feed(_TICK)
