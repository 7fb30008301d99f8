"""Turns what the connection has found out about the broker into each loop's alarms."""

import asyncio
from collections.abc import Iterator, Mapping

from service.mqtt.audit import Finding
from service.mqtt.connection import Connection
from service.mqtt.topics import Topics
from service.runtime.checkpoint_publisher import CheckpointPublisher
from service.runtime.runner import Runner

# Seconds between reviews, since each looks at every loop.
PAUSE = 0.2
# Sample times for which a check waits for a message, when other checks wait for its place.
WAIT_SAMPLES = 2
# Each alarm, with the event that ends it.
ENDINGS = {
    "command_refused": ("command_accepted", "Commands are no longer refused."),
    "command_unconfirmed": ("command_confirmed", "Commands are no longer in doubt."),
    "claim_unconfirmed": ("claim_confirmed", "This instance's lease is no longer in doubt."),
    "report_unconfirmed": ("report_confirmed", "The state, events and status are no longer in doubt."),
    "checkpoint_unsent": ("checkpoint_sent", "Checkpoints on the broker are no longer in doubt."),
    "subscription_refused": ("subscription_granted", "No subscription is refused any more."),
    "client_id_shared": ("client_id_free", "The other instance with this client id has gone."),
}


class BrokerAlarms:
    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        runners: Mapping[str, Runner],
        publisher: CheckpointPublisher,
    ) -> None:
        self._connection, self._topics, self._runners, self._publisher = (
            connection,
            topics,
            runners,
            publisher,
        )

    def publications(self) -> dict[str, float]:
        """For `Connection`. The lease and the commands come first."""
        owned = [runner for runner in self._runners.values() if runner.loop.owner is None]
        topics = {self._topics.lease: float("inf"), self._topics.status: 0.0} if owned else {}
        for each in (_commands, self._reports, self._checkpoints):
            for runner in owned:
                topics |= dict.fromkeys(each(runner), WAIT_SAMPLES * runner.loop.sample_time)
        return topics

    @property
    def commands_nothing(self) -> bool:
        """Whether there are loops that drive, and the broker is known to refuse the commands of each."""
        driving = [runner for runner in self._runners.values() if _commands(runner)]
        return bool(driving) and all("command_refused" in runner.alarms for runner in driving)

    async def run(self) -> None:
        while await self._connection.news.wait():
            self._connection.news.clear()
            for runner in self._runners.values():
                self._review(runner)
            await asyncio.sleep(PAUSE)

    def _review(self, runner: Runner) -> None:
        standing = dict(self._alarms(runner))
        for kind, reason in standing.items():
            runner.raise_alarm(kind, reason)
        for kind in ENDINGS.keys() - standing.keys():
            runner.clear_alarm(kind, *ENDINGS[kind])

    def _alarms(self, runner: Runner) -> Iterator[tuple[str, str]]:
        connection, topics = self._connection, self._topics
        if other := connection.displaced_by:
            advice = "so this one stays off the broker. Give each its own."
            yield "client_id_shared", f"A newer instance, {other}, has the same mqtt.client_id, {advice}"
        if refused := connection.refused & self._needs(runner):
            reason = f"The broker refuses a subscription to {min(refused)!r}; check its access list."
            yield "subscription_refused", reason
        if runner.loop.owner is not None:
            return
        for finding, cause in self._faults(_commands(runner), must_read=False):
            if finding.kind == "unconfirmed":
                yield "command_unconfirmed", f"Commands cannot be confirmed. {cause}"
            else:
                yield "command_refused", f"Commands do not reach the actuator. {cause}"
        for _, cause in self._faults([topics.lease], must_read=True):
            yield "claim_unconfirmed", f"A second instance could drive this loop too. {cause}"
        for _, cause in self._faults([topics.status, *self._reports(runner)], must_read=False):
            yield "report_unconfirmed", f"Others may not see what this loop does. {cause}"
        causes = [cause for _, cause in self._faults(self._checkpoints(runner), must_read=True)]
        for cause in filter(None, [*causes, self._publisher.trouble]):
            yield "checkpoint_unsent", f"The checkpoint may not reach another instance whole. {cause}"

    def _faults(self, topics: list[str], must_read: bool) -> Iterator[tuple[Finding, str]]:
        for topic in topics:
            finding = self._connection.audit.findings.get(topic)
            if finding and (must_read or finding.kind != "unreadable"):
                yield finding, _cause(topic, finding, must_read)

    def _needs(self, runner: Runner) -> set[str]:
        topics = self._topics
        shared = (topics.requests, topics.leases, topics.hand_over("+"))
        return {
            *shared,
            *self._checkpoints(runner),
            *(subscription.topic_filter for subscription in runner.subscriptions),
        }

    def _reports(self, runner: Runner) -> list[str]:
        return [self._topics.events(runner.name), self._topics.state(runner.name)]

    def _checkpoints(self, runner: Runner) -> list[str]:
        topics = [self._topics.learning(runner.name), self._topics.checkpoint(runner.name)]
        return topics if self._publisher.enabled else []


def _commands(runner: Runner) -> list[str]:
    """The topics that the loop is commanding."""
    commands = enumerate(runner.loop.settings.command if runner.loop.driving else ())
    return [each.topic for index, each in commands if each.topic and index not in runner.inners]


def _cause(topic: str, finding: Finding, must_read: bool) -> str:
    if finding.kind == "refused":
        return f"The broker refuses messages on {topic!r} ({finding.detail}); check its access list."
    if finding.kind == "too_large":
        return f"Messages on {topic!r} are over the broker's maximum packet size of {finding.detail}."
    if finding.kind == "unreadable":
        return f"The broker's access list allows writing {topic!r}, but not reading it."
    silence = f"What is published on {topic!r} does not come back from the broker"
    if must_read:
        return (
            f"{silence}; its access list must allow reading and writing it, and its size limit the message."
        )
    return (
        f"{silence}: its access list denies either writing it or only reading it, which is harmless. "
        'Allow both, or set mqtt.version = "5", which tells them apart.'
    )
