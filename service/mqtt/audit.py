"""Finds out whether the broker passes on what we publish, since an access list drops it in silence.

A check publishes nothing of its own. It subscribes to a topic, waits for the next message that is sent there
anyway, and listens for its echo. On MQTT 5 that message goes at QoS 1, for the reason code, unless the
topic is known to echo. No I/O and no clock.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice, takewhile
from math import inf
from typing import Literal, NamedTuple

from service.mqtt.client import FIRST_FAILURE_CODE

# Checks begun at once, and under way at once in a small fleet: half of the 50 subscriptions that some
# hosted brokers allow. In a large fleet one topic in TOPICS_A_CHECK may be under way.
CHECKS, TOPICS_A_CHECK = 24, 10
# Seconds between checks of a topic, for each topic that there is: four a second cost 0.1% of a core.
SECONDS_A_TOPIC = 0.25
# Probes that the broker must answer after a message before its echo is given up. A cluster may answer one
# sooner than it routes the message.
PROBES_FOR_AN_ECHO = 3
REASON_CODES = {0x87: "not authorized", 0x90: "topic name invalid", 0x97: "quota exceeded"}


class Finding(NamedTuple):
    kind: Literal["refused", "too_large", "unreadable", "unconfirmed"]
    """`unreadable` was accepted but had no echo; `unconfirmed` had neither an answer nor an echo."""
    detail: str = ""


@dataclass
class _Check:
    begun: float
    payload: bytes | None = None
    probes: int = 0
    accepted: bool = False


class Audit:
    """`period` is the least time between checks of a topic; `changed` is called when `findings` has."""

    def __init__(self, period: float, changed: Callable[[], None]) -> None:
        self._period, self._changed = period, changed
        self._timeouts: Mapping[str, float] = {}
        self._due: dict[str, float] = {}
        """When each topic that is not being checked is next, soonest first."""
        self._echoing: set[str] = set()
        self._now = -inf
        self.checks: dict[str, _Check] = {}
        """Those under way. Their topics need a subscription."""
        self.armed: set[str] = set()
        """The next message on each of these is to be reported to `sent`."""
        self.findings: dict[str, Finding] = {}

    def reset(self) -> None:
        """For a new connection. Findings stand until their topics are checked again."""
        self._due = dict.fromkeys(self._timeouts, -inf)
        self.checks.clear()
        self.armed.clear()
        self._echoing.clear()

    def follow(self, topics: Mapping[str, float]) -> None:
        """The topics to check, each with the seconds in which a message can be expected."""
        for topic in self._timeouts.keys() - topics.keys():
            self._finish(topic, None)
            del self._due[topic]
            self._echoing.discard(topic)
        self._due = {topic: -inf for topic in topics if topic not in self._timeouts} | self._due
        self._timeouts = topics

    def begin(self, now: float) -> None:
        """Start the checks that are due, in the place of any whose topic stays silent."""
        self._now = now
        due = list(islice(takewhile(lambda topic: self._due[topic] <= now, self._due), CHECKS))
        room = max(CHECKS, len(self._timeouts) // TOPICS_A_CHECK) - len(self.checks)
        idle = (topic for topic in self.armed if now - self.checks[topic].begun > self._timeouts[topic])
        for topic in list(islice(idle, max(len(due) - room, 0))):
            self._finish(topic, self.findings.get(topic))
            room += 1
        for topic in due[: max(room, 0)]:
            del self._due[topic]
            self.checks[topic] = _Check(now)

    def arm(self, topics: Iterable[str]) -> None:
        """Once the broker has answered their subscriptions."""
        self.armed.update(
            each for each in topics if each in self.checks and self.checks[each].payload is None
        )

    def needs_answer(self, topic: str) -> bool:
        return topic not in self._echoing

    def unproven(self) -> str | None:
        """A topic that has had its first message, with no sign yet that the broker took it."""
        waiting = (topic for topic, each in self.checks.items() if each.payload and not each.accepted)
        return next(filter(self.needs_answer, waiting), None)

    def sent(self, topic: str, payload: bytes) -> None:
        self.armed.discard(topic)
        self.checks[topic].payload = payload

    def heard(self, topic: str, payload: bytes) -> None:
        if self.checks[topic].payload == payload:
            self._echoing.add(topic)
            self._finish(topic, None)

    def answered(self, topic: str, code: int) -> None:
        if check := self.checks.get(topic):
            check.accepted = code < FIRST_FAILURE_CODE
            if not check.accepted:
                self._finish(topic, Finding("refused", REASON_CODES.get(code, f"reason code {code}")))

    def withheld(self, topic: str, limit: int) -> None:
        if topic in self._timeouts:
            self._note(topic, Finding("too_large", f"{limit} bytes"))

    def probed(self) -> None:
        """The broker has answered a probe."""
        for topic, check in list(self.checks.items()):
            check.probes += check.payload is not None
            if check.probes < PROBES_FOR_AN_ECHO:
                continue
            if topic in self._echoing:
                # An overloaded broker drops a message now and then, so look again before saying so.
                self._echoing.discard(topic)
                self.checks[topic] = _Check(self._now)
                self.armed.add(topic)
            else:
                self._finish(topic, Finding("unreadable" if check.accepted else "unconfirmed"))

    def _finish(self, topic: str, finding: Finding | None) -> None:
        self.checks.pop(topic, None)
        self.armed.discard(topic)
        self._due[topic] = self._now + max(self._period, SECONDS_A_TOPIC * len(self._timeouts))
        self._note(topic, finding)

    def _note(self, topic: str, finding: Finding | None) -> None:
        if finding == self.findings.get(topic):
            return
        if finding:
            self.findings[topic] = finding
        else:
            del self.findings[topic]
        self._changed()
