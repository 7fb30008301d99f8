"""Puts loops into service from what other instances left of them, whether that comes in time or late."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from math import isnan
from typing import Protocol

from service.loop.loop import Loop
from service.mqtt.client import RETAINED_WITHIN, LinkError
from service.mqtt.connection import Connection
from service.mqtt.inbox import Inbox
from service.mqtt.topics import Topics
from service.runtime.checkpoint_publisher import CheckpointPublisher
from service.runtime.checkpoint_receiver import CheckpointReceiver
from service.runtime.checkpoint_writer import CheckpointWriter
from service.runtime.ownership import LeaseHolder
from service.runtime.runner import Runner


class TakeoverHost(Protocol):
    connection: Connection
    topics: Topics
    inbox: Inbox
    checkpoint_writer: CheckpointWriter
    runners: dict[str, Runner]

    def replace(self, loops: Collection[Loop]) -> None: ...


class Takeover:
    def __init__(self, host: TakeoverHost, publisher: CheckpointPublisher, lease_holder: LeaseHolder) -> None:
        self._host, self._publisher, self._lease_holder = host, publisher, lease_holder
        self._fetching = asyncio.Lock()
        self._waits: set[asyncio.Task[None]] = set()
        self._first = True
        self.receivers: list[CheckpointReceiver] = []

    def hear(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Whether the message is of no use to anyone else."""
        return sum(each.hear(topic, payload, retained) for each in self.receivers) > 0

    async def fetch(self, loops: list[Loop]) -> dict[str, Loop]:
        """For loops that a reload is about to add. Without a connection, the next `take_over` does it."""
        if not (self._publisher.enabled and loops):
            return {}
        async with self._fetching:
            receiver = self._open([loop.name for loop in loops])
            try:
                await receiver.fetch(patient=True)
                late = receiver.expect_late(loop.name for loop in loops)
                moved = await receiver.successors([loop for loop in loops if loop.name not in late])
            except LinkError:
                self._close(receiver)
                return {}
            self._linger(receiver, late)
            return moved

    async def take_over(self) -> None:
        """Just connected: fetch every loop's checkpoint, lease the loops, and await their hand-overs."""
        host = self._host
        async with self._fetching:
            self.stop()
            receiver = self._open(host.runners)
            # On a reconnection the loops have their state, and waiting would only prolong the outage.
            first, self._first = self._first, False
            await receiver.fetch(patient=first)
            await receiver.prepare_to_lease()
            self._lease_holder.greet()
            owned = {name: each.loop for name, each in host.runners.items() if each.loop.owner is None}
            await receiver.await_hand_overs(owned, self._lease_holder.others)
            late = receiver.expect_late(owned)
            moved = await receiver.successors([loop for loop in owned.values() if loop.name not in late])
            host.replace([loop for loop in moved.values() if loop.name in host.runners])
            for topic, payload in receiver.release_requests():
                host.inbox.put(topic, payload, False)
            self._publisher.awaited.clear()
            self._send_missing(receiver, owned.keys() - late)
            for name in late & host.runners.keys():
                # Only to the disk, until the broker has had its time.
                host.checkpoint_writer.save_soon(host.runners[name])
            self._linger(receiver, late)

    def stop(self) -> None:
        """Forget what was being received."""
        for wait in self._waits:
            wait.cancel()
        self.receivers.clear()

    def _open(self, names: Collection[str]) -> CheckpointReceiver:
        self.receivers.append(CheckpointReceiver(self._host.connection, self._host.topics, names))
        return self.receivers[-1]

    def _close(self, receiver: CheckpointReceiver) -> None:
        if receiver in self.receivers:
            self.receivers.remove(receiver)
            receiver.close()

    def _linger(self, receiver: CheckpointReceiver, late: set[str]) -> None:
        if not late:
            self._close(receiver)
            return
        self._publisher.awaited |= late
        wait = asyncio.create_task(self._take_late_arrivals(receiver, late))
        self._waits.add(wait)
        wait.add_done_callback(self._waits.discard)

    async def _take_late_arrivals(self, receiver: CheckpointReceiver, late: set[str]) -> None:
        deadline = asyncio.get_running_loop().time() + RETAINED_WITHIN
        with suppress(TimeoutError):
            while late:
                async with asyncio.timeout_at(deadline):
                    come = await receiver.late_arrivals()
                await receiver.await_whole(come)
                await self._take(receiver, come)
                late = late.difference(come)
        self._send_missing(receiver, late)
        self._close(receiver)

    async def _take(self, receiver: CheckpointReceiver, names: list[str]) -> None:
        host = self._host
        running = {name: host.runners[name].loop for name in names if name in host.runners}
        moved = await receiver.successors(list(running.values()))
        host.inbox.drain()
        # Meanwhile a reload may have changed a loop, or a newer instance taken it.
        unchanged = {each.name for each in host.runners.values() if each.loop is running.get(each.name)}
        moved = {name: each for name, each in moved.items() if name in unchanged and not running[name].owner}
        for name, loop in moved.items():
            _keep_interlocks(running[name], loop)
        host.replace(moved.values())
        receiver.settle(names)
        for topic, payload in receiver.requests_for(moved):
            host.inbox.put(topic, payload, False)
        self._send_missing(receiver, names)

    def _send_missing(self, receiver: CheckpointReceiver, names: Collection[str]) -> None:
        """Nothing more is awaited for these loops, so the broker gets those that it lacks."""
        self._publisher.awaited.difference_update(names)
        for name in names:
            runner = self._host.runners.get(name)
            if runner and self._publisher.reconcile(runner.loop, *receiver.sequence_numbers(name)):
                self._host.checkpoint_writer.save_soon(runner)


def _keep_interlocks(running: Loop, successor: Loop) -> None:
    """What happened to the plant in the last seconds holds, though the checkpoint knows nothing of it."""
    for sensor, new in zip(running.measurements, successor.measurements, strict=True):
        new.tripped |= sensor.tripped
    engaged = {name: value for name, value in running.interlock.snapshot().items() if value}
    successor.interlock.restore(engaged)
    for actuator, next_one in zip(running.actuators, successor.actuators, strict=True):
        if actuator.relay and next_one.relay and not isnan(actuator.sent):
            next_one.relay.restore(actuator.relay.snapshot())
