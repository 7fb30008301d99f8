"""All the loops of one instance, and the connection that they share."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from math import inf

from service.config.settings import Settings
from service.config.sparkplug import NAMESPACE
from service.loop.checkpoint import Checkpoint, restore_checkpoint, save_checkpoint
from service.loop.inputs import Link, Overloaded, Start, Stop
from service.loop.loop import Loop
from service.monitor.latency import Latency
from service.mqtt.connection import Connection
from service.mqtt.inbox import Inbox
from service.mqtt.sparkplug.host import require_library
from service.mqtt.topics import Topics
from service.runtime.broker_alarms import BrokerAlarms
from service.runtime.build import build_loop, compile_kernels, resume
from service.runtime.checkpoint_publisher import CheckpointPublisher
from service.runtime.checkpoint_writer import CheckpointWriter
from service.runtime.home_assistant import Discovery
from service.runtime.overload import LATE_SHARE, Overload
from service.runtime.ownership import LeaseHolder
from service.runtime.recorder import Recorder
from service.runtime.router import Router
from service.runtime.runner import Runner
from service.runtime.sparkplug import SparkplugRouter
from service.runtime.states import StatePublisher
from service.runtime.takeover import Takeover
from service.runtime.threads import in_thread
from service.runtime.timers import Timers, staggered

log = logging.getLogger(__name__)

# Seconds for the last checkpoints; under the 30 that Kubernetes allows before it kills.
LAST_SAVE_TIMEOUT = 20.0
# Seconds before that, for sending them to the broker.
LAST_SEND_TIMEOUT = 8.0


class Fleet:
    def __init__(self, settings: Settings, instance: str) -> None:
        self.settings = settings
        self.runners: dict[str, Runner] = {}
        self.topics = Topics(settings.mqtt.prefix, instance)
        self.connection = Connection(settings.mqtt, self.topics, self)
        self._publisher = CheckpointPublisher(settings.state, self.connection, self.topics)
        self.recorder = Recorder(settings.recording)
        self.sparkplug = SparkplugRouter(self.connection, self.runners)
        self.send_metric: Callable[[Runner, int, float, int], None] = self.sparkplug.send
        self._router = Router(self.topics, self.runners, self.sparkplug)
        self.inbox = Inbox(self._router.deliver, self._router.dropped, self._router.is_request)
        self.timers = Timers(self.inbox)
        self.inbox.replaceable = self._router.is_replaceable
        self.inbox.clocked, self.inbox.ticks_late = self._router.clocked, self.timers.running_late
        self.overload = Overload(self._is_behind, self._tell_overload)
        self.checkpoint_writer = CheckpointWriter(
            settings.state, self.runners, self._publisher, self.timers, self.overload
        )
        self._states = StatePublisher(self.connection, self.topics, self.runners, self.pressed)
        self._lease_holder = LeaseHolder(
            self.connection, self.topics, self.runners, settings.mqtt, self._publisher
        )
        self._takeover = Takeover(self, self._publisher, self._lease_holder)
        self._broker_alarms = BrokerAlarms(self.connection, self.topics, self.runners, self._publisher)
        self._discovery = Discovery(settings.home_assistant, self.connection, self.topics, self.runners)
        self.latency = Latency()
        self._own_topics = self.topics.instances
        self._driving: dict[str, bool] = {}
        self._stopped = False

    @property
    def unready(self) -> str | None:
        """Why this instance is not doing its work; None when it is. A doubt, or the trouble of some loops
        only, is left to their alarms: the others would lose their page and their rolling updates."""
        if not (self.connection.online and self.connection.up):
            return "not connected to the broker" if self.runners else "starting"
        return (
            "the broker refuses the commands of every loop" if self._broker_alarms.commands_nothing else None
        )

    def pressed(self) -> bool:
        """Whether samples are late, so that reports should take little of the time."""
        return self.overload.standing or self.inbox.behind or self.timers.running_late()

    async def load(self, settings: Settings) -> None:
        """Make the running loops those of `settings`. One whose settings and model file are unchanged
        is not touched. On InputError nothing has changed."""
        running = {name: runner.loop for name, runner in self.runners.items()}
        built = await in_thread(self._build, settings, running)
        moved = await self._takeover.fetch([loop for loop in built if loop.name not in running])
        built = [moved.get(loop.name, loop) for loop in built]
        removed = [self.runners[name] for name in running if name not in settings.loops]
        for runner in removed:
            runner.feed(Stop())
        for runner in removed:
            runner.retire()
            del self.runners[runner.name]
            # Discovery first, or Home Assistant would apply its templates to an empty state.
            self._discovery.review(runner.name)
            self._states.withdraw(runner)
            self.recorder.detach(runner.name)
            self._publisher.unfollow(runner.name)
        origins = _origins(built)
        outdated = {loop.name: self._install(loop, origins.get(loop.name)) for loop in built}
        self.settings = settings
        self._join_cascades()
        self._router.rebuild()
        self.connection.resubscribe(
            {subscription.topic for loop in built for subscription in self.runners[loop.name].subscriptions}
        )
        self._lease_holder.review()
        if self.connection.up:
            self._lease_holder.publish_lease()
        if running:
            log.info("Reloaded: %d loops new or changed, %d removed.", len(built), len(removed))
        await self.checkpoint_writer.save_last(removed)
        for name, checkpoint in outdated.items():
            if checkpoint:
                await self.checkpoint_writer.save_outdated(self.runners[name], checkpoint)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for part in (
                self.connection,
                self.checkpoint_writer,
                self.recorder,
                self._states,
                self._lease_holder,
                self.overload,
            ):
                tasks.create_task(part.run())
            tasks.create_task(self._discovery.run())
            tasks.create_task(self._publisher.run())
            tasks.create_task(self.sparkplug.run())
            tasks.create_task(self._broker_alarms.run())

    async def stop(self) -> None:
        """After `run` has been cancelled: park the actuators, save, and say goodbye."""
        self.inbox.drain()
        self._stopped = True
        self._takeover.stop()
        for runner in self.runners.values():
            self._states.publish(runner)
        # Outer loops first, so that an inner loop saves the setpoint that it is left with.
        for runner in sorted(self.runners.values(), key=lambda each: not each.inners):
            runner.feed(Stop())
            runner.retire()
        with suppress(TimeoutError):
            async with asyncio.timeout(LAST_SEND_TIMEOUT):
                await self._publisher.leave([runner.loop for runner in self.runners.values()])
        self._lease_holder.release()
        await asyncio.gather(self.connection.close(), self._save_all())

    async def _save_all(self) -> None:
        try:
            async with asyncio.timeout(LAST_SAVE_TIMEOUT):
                await asyncio.gather(
                    self.checkpoint_writer.save_last(list(self.runners.values())), self.recorder.flush()
                )
        except TimeoutError:
            log.error("The last checkpoints and recordings were not written within %g s.", LAST_SAVE_TIMEOUT)

    def _build(self, settings: Settings, running: dict[str, Loop]) -> list[Loop]:
        """The new and changed loops. Touches no running one, so it can run in a thread."""
        require_library(settings)
        loops = [build_loop(name, table) for name, table in settings.loops.items()]
        loops = [loop for loop in loops if loop.name not in running or not _alike(loop, running[loop.name])]
        compile_kernels(loops)
        return [
            loop if loop.name in running else resume(loop, self.checkpoint_writer.files(loop.name))
            for loop in loops
        ]

    def _install(self, loop: Loop, origin: float | None) -> Checkpoint | None:
        """Returns the state of the loop that it replaces, if that has a model which no longer applies."""
        outdated = None
        if old := self.runners.get(loop.name):
            checkpoint = save_checkpoint(old.loop)
            if not restore_checkpoint(loop, checkpoint) and old.loop.model is not None:
                outdated = checkpoint
            if _actuators(old.loop) - _actuators(loop):
                old.feed(Stop())
        self._start(loop, origin)
        return outdated

    def _start(self, loop: Loop, origin: float | None) -> None:
        if old := self.runners.get(loop.name):
            old.retire()
        runner = self.runners[loop.name] = Runner(loop, self)
        runner.buffer = self.recorder.attach(loop, runner.announce)
        runner.feed(Start(origin))
        runner.feed(Link(self.connection.up))
        if self.overload.standing:
            runner.feed(Overloaded(True))
        self._driving[loop.name] = loop.driving
        self.connection.news.set()
        if old:
            self.checkpoint_writer.save_soon(runner)

    def _join_cascades(self) -> None:
        inners: dict[str, dict[int, tuple[Runner, int]]] = {name: {} for name in self.runners}
        for outer, command, inner, measurement in self.settings.cascades:
            inners[outer][command] = self.runners[inner], measurement
        for name, runner in self.runners.items():
            runner.join(inners[name])

    def _is_behind(self) -> bool:
        return self.timers.take_lateness() > LATE_SHARE or self.inbox.behind

    def _tell_overload(self) -> None:
        for runner in self.runners.values():
            runner.feed(Overloaded(self.overload.standing))

    # What the takeover calls.

    def replace(self, loops: Collection[Loop]) -> None:
        """Run these in the place of their namesakes."""
        origins = _origins(loops)
        for loop in loops:
            self._start(loop, origins.get(loop.name))
        self._join_cascades()
        self._router.rebuild()
        self._lease_holder.review()
        self.connection.resubscribe(
            {subscription.topic for loop in loops for subscription in self.runners[loop.name].subscriptions}
        )

    # What the connection calls.

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._stopped:
            return
        taken = self._takeover.receivers and self._takeover.hear(topic, payload, retained)
        if topic in self._publisher.followed:
            self._publisher.followed[topic] = payload
        elif taken:
            return
        elif topic.startswith(self._own_topics):
            self._lease_holder.hear(topic, payload, retained, self.inbox)
        elif topic.startswith(NAMESPACE) and self.sparkplug.is_certificate(topic):
            self.inbox.put_through(topic, payload, retained)
        else:
            self.inbox.put(topic, payload, retained)

    async def greet(self) -> None:
        self.sparkplug.interrupt()
        self._router.retained_requests.subscribed = inf
        await self._lease_holder.listen()
        if self._publisher.enabled:
            await self._takeover.take_over()
        else:
            self._lease_holder.greet()

    def went_online(self) -> None:
        if self.settings.mqtt.version == "5":
            self._router.retained_requests.subscribed = time.monotonic()

    def link(self, up: bool) -> None:
        # A new connection is up before it is online.
        stalled = self.connection.online
        for runner in self.runners.values():
            runner.feed(Link(up, stalled))
            runner.flush_events()
        if not stalled:
            self.sparkplug.remind()
        if not up:
            # Requests still take effect; samples are used up now, so that none is answered late.
            self.inbox.drain()

    def subscriptions(self) -> Collection[str]:
        return [*self._router.rebuild(), *self._publisher.followed]

    def publications(self) -> Mapping[str, float]:
        return self._broker_alarms.publications()

    def same_client_id(self) -> str | None:
        return self._lease_holder.same_client_id()

    # What the runners call.

    def loop_changed(self, runner: Runner, routine: bool) -> None:
        self.checkpoint_writer.save_soon(runner, routine)
        if self._driving.get(runner.name) != runner.loop.driving:
            self._driving[runner.name] = runner.loop.driving
            self.connection.resubscribe()


def _origins(loops: Collection[Loop]) -> dict[str, float]:
    return dict(staggered({loop.name: loop.sample_time for loop in loops if loop.clocked}, time.monotonic()))


def _alike(one: Loop, other: Loop) -> bool:
    models = [each.given_model and each.given_model.to_dict() for each in (one, other)]
    return one.settings == other.settings and models[0] == models[1]


def _actuators(loop: Loop) -> set[tuple[str | None, ...]]:
    """Those that the loop drives."""
    commands = loop.settings.command if loop.driving else ()
    return {(each.topic, each.metric, each.loop, each.template) for each in commands}
