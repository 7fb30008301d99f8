"""Sparkplug B at work: from edge nodes to the loops that listen to them, and commands back."""

import asyncio
import time
from collections.abc import Iterable, Mapping

from service.config.sparkplug import Address
from service.loop.inputs import Gap
from service.mqtt.connection import Connection
from service.mqtt.loop_subscriptions import Subscription
from service.mqtt.sparkplug.codec import encode_rebirth_request
from service.mqtt.sparkplug.host import Host
from service.mqtt.sparkplug.session import News
from service.mqtt.sparkplug.signals import MetricCommand, payload_for
from service.runtime.runner import Runner

# Seconds between looks for births to ask for, or that are overdue.
ROUND = 0.1
ALARM = "sparkplug_unsent"


class SparkplugRouter:
    def __init__(self, connection: Connection, runners: Mapping[str, Runner]) -> None:
        self._connection, self._runners = connection, runners
        self._host = Host()
        self._routes: dict[Address, list[tuple[Runner, Subscription]]] = {}
        self._commands: dict[Runner, dict[int, MetricCommand]] = {}
        """Of each loop that uses Sparkplug at all, by the command's index."""
        self._writers: dict[Address, list[tuple[Runner, int]]] = {}
        self._unsent: dict[Runner, dict[int, str]] = {}
        self._informed: dict[Address, set[Runner]] = {}
        """The loops that have heard whether each device is alive, and its values."""
        self._informing = False

    def rebuild(self) -> list[str]:
        """Return the topic filters to subscribe to."""
        before, self._commands, self._routes, self._writers = self._commands, {}, {}, {}
        for runner in self._runners.values():
            tables = enumerate(runner.loop.settings.command)
            commands = before.get(runner) or {i: MetricCommand(each) for i, each in tables if each.sparkplug}
            for index, command in commands.items():
                self._writers.setdefault(command.address, []).append((runner, index))
                self._commands[runner] = commands
            for subscription in runner.subscriptions:
                if subscription.sparkplug:
                    self._commands[runner] = commands
                    if not (subscription.overheard and runner.loop.driving):
                        self._routes.setdefault(subscription.sparkplug, []).append((runner, subscription))
        self._informed = {key: self._informed.get(key, set()) & self._commands.keys() for key in self._routes}
        self._informing = True
        for runner in [each for each in self._unsent if not (each in self._commands and each.loop.driving)]:
            self._review_alarm(runner, {}, "The loop no longer sends commands.")
        self._host.follow(time.monotonic(), [*self._routes, *self._writers])
        return self._host.subscriptions

    def is_certificate(self, topic: str) -> bool:
        found = self._host.locate(topic)
        return found is not None and found[2] in ("BIRTH", "DEATH")

    def deliver(self, topic: str, raw: bytes, retained: bool) -> None:
        if (found := self._host.locate(topic)) is None:
            return
        # Most commands are our own, come back.
        if found[2] != "CMD" or any(each.overheard for _, each in self._routes.get(found[1], ())):
            self._spread(self._host.hear(time.monotonic(), topic, raw, retained))

    def dropped(self, topic: str, count: int) -> None:
        if (found := self._host.locate(topic)) and found[2] != "CMD":
            # So many may have gone that the sequence numbers cannot tell.
            found[0].miss_data(time.monotonic())
            for runner in {runner for runner, _ in self._routes.get(found[1], ())}:
                runner.feed(Gap(count))

    def interrupt(self) -> None:
        """The connection is new, so births and deaths may have been missed."""
        for session in self._host.sessions.values():
            session.interrupt(time.monotonic())

    def remind(self) -> None:
        """After any outage, a loop wants to be told again that its devices are alive."""
        self._informed, self._informing = {}, True

    def send(self, runner: Runner, index: int, value: float, expiry: int) -> None:
        """To a device that seems dead too: it may be the safe command, and the death may be a mistake."""
        command = self._commands[runner][index]
        device = self._host.device(command.address)
        try:
            self._connection.publish(
                command.topic, command.write(device, value, _milliseconds()), False, expiry
            )
            cause = device.absence
        except ValueError as error:
            cause = str(error)
        if cause or runner in self._unsent:
            self._judge(runner, index, cause)

    def _judge(self, runner: Runner, index: int, cause: str | None) -> None:
        unsent = {i: reason for i, reason in self._unsent.get(runner, {}).items() if i != index}
        if cause:
            unsent[index] = f"The {runner.loop.actuators[index].label} is not getting through: {cause}."
            # What the plant does now is no answer to this command. The loop is in the midst of a step.
            asyncio.get_running_loop().call_soon(self._skip_learning, runner)
        self._review_alarm(runner, unsent, "Commands are getting through again.")

    async def run(self) -> None:
        listening = False
        while True:
            await asyncio.sleep(ROUND)
            # The answer to a request that is made before the subscription stands would be missed.
            was_listening, listening = listening, self._connection.up and self._connection.subscribed
            if not listening:
                continue
            if self._informing:
                self._inform()
            now = time.monotonic()
            for node, session in self._host.sessions.items():
                if not was_listening:
                    session.restart_timeout(now)
                if session.should_ask(now):
                    self._connection.publish(node.topic("CMD"), encode_rebirth_request(_milliseconds()))
                self._spread(session.overdue(now))

    def _spread(self, news: Iterable[News]) -> None:
        for each in news:
            address = each.device.address
            if each.alive is not None:
                self._informed[address] = {runner for runner, _ in self._routes.get(address, ())}
            if each.alive:
                self._repeat_commands(address)
            for runner, subscription in self._routes.get(address, ()):
                _feed(runner, subscription, each)
            if each.alive is False:
                # Now, since with `repeat` the next command may be far off.
                for runner, index in self._writers.get(address, ()):
                    if runner.loop.driving:
                        self._judge(runner, index, each.device.absence)

    def _repeat_commands(self, address: Address) -> None:
        """A device that is born may have lost its command, and the next may not be due for a long time."""
        for runner, index in self._writers.get(address, ()):
            runner.repeat(index)

    def _inform(self) -> None:
        """Tell new loops what is already known. Where that is in doubt, a birth is on its way."""
        self._informing = False
        for address, subscriptions in self._routes.items():
            device, informed = self._host.device(address), self._informed.get(address, ())
            if device.alive is False or (device.alive and len(device.current) == len(device.tags)):
                news = News(device, device.tags if device.alive else {}, device.alive)
                for runner, subscription in subscriptions:
                    if runner not in informed:
                        _feed(runner, subscription, news, retained=True)
                self._informed[address] = {runner for runner, _ in subscriptions}

    def _skip_learning(self, runner: Runner) -> None:
        if runner in self._commands and not runner.loop.interlock.lost:
            runner.feed(Gap(0))

    def _review_alarm(self, runner: Runner, unsent: dict[int, str], all_clear: str) -> None:
        if unsent:
            self._unsent[runner] = unsent
            runner.raise_alarm(ALARM, " ".join(unsent.values()))
        elif self._unsent.pop(runner, None) and runner in self._commands:
            runner.clear_alarm(ALARM, "sparkplug_sent", all_clear)


def _feed(runner: Runner, subscription: Subscription, news: News, retained: bool = False) -> None:
    if (payload := payload_for(subscription, news, retained)) is not None:
        runner.note_heard(subscription.topic)
        if (event := subscription.read(payload)) is not None:
            runner.feed(event)


def _milliseconds() -> int:
    return time.time_ns() // 1_000_000
