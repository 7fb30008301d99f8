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
from service.runtime.courier import Courier
from service.runtime.keeper import Keeper
from service.runtime.ownership import Owner
from service.runtime.reception import Reception
from service.runtime.runner import Runner


class Host(Protocol):
    connection: Connection
    topics: Topics
    inbox: Inbox
    keeper: Keeper
    runners: dict[str, Runner]

    def replace(self, loops: Collection[Loop]) -> None: ...


class Arrivals:
    def __init__(self, host: Host, courier: Courier, owner: Owner) -> None:
        self._host, self._courier, self._owner = host, courier, owner
        self._fetching = asyncio.Lock()
        self._waits: set[asyncio.Task[None]] = set()
        self._first = True
        self.receptions: list[Reception] = []

    def hear(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Whether the message is of no use to anyone else."""
        return sum(each.hear(topic, payload, retained) for each in self.receptions) > 0

    async def fetch(self, loops: list[Loop]) -> dict[str, Loop]:
        """For loops that a reload is about to add. Without a connection, the next `take_over` does it."""
        if not (self._courier.enabled and loops):
            return {}
        async with self._fetching:
            reception = self._open([loop.name for loop in loops])
            try:
                await reception.fetch(patient=True)
                late = reception.expect_late(loop.name for loop in loops)
                moved = await reception.successors([loop for loop in loops if loop.name not in late])
            except LinkError:
                self._close(reception)
                return {}
            self._linger(reception, late)
            return moved

    async def take_over(self) -> None:
        """Just connected: fetch every loop's checkpoint, claim the loops, and await their hand-overs."""
        host = self._host
        async with self._fetching:
            self.stop()
            reception = self._open(host.runners)
            # On a reconnection the loops have their state, and waiting would only prolong the outage.
            first, self._first = self._first, False
            await reception.fetch(patient=first)
            await reception.prepare_to_claim()
            self._owner.greet()
            owned = {name: each.loop for name, each in host.runners.items() if each.loop.owner is None}
            await reception.await_hand_overs(owned, self._owner.others)
            late = reception.expect_late(owned)
            moved = await reception.successors([loop for loop in owned.values() if loop.name not in late])
            host.replace([loop for loop in moved.values() if loop.name in host.runners])
            for topic, payload in reception.release_requests():
                host.inbox.put(topic, payload, False)
            self._courier.awaited.clear()
            self._send_missing(reception, owned.keys() - late)
            for name in late & host.runners.keys():
                # Only to the disk, until the broker has had its time.
                host.keeper.hurry(host.runners[name])
            self._linger(reception, late)

    def stop(self) -> None:
        """Forget what was being received."""
        for wait in self._waits:
            wait.cancel()
        self.receptions.clear()

    def _open(self, names: Collection[str]) -> Reception:
        self.receptions.append(Reception(self._host.connection, self._host.topics, names))
        return self.receptions[-1]

    def _close(self, reception: Reception) -> None:
        if reception in self.receptions:
            self.receptions.remove(reception)
            reception.close()

    def _linger(self, reception: Reception, late: set[str]) -> None:
        if not late:
            self._close(reception)
            return
        self._courier.awaited |= late
        wait = asyncio.create_task(self._take_latecomers(reception, late))
        self._waits.add(wait)
        wait.add_done_callback(self._waits.discard)

    async def _take_latecomers(self, reception: Reception, late: set[str]) -> None:
        deadline = asyncio.get_running_loop().time() + RETAINED_WITHIN
        with suppress(TimeoutError):
            while late:
                async with asyncio.timeout_at(deadline):
                    come = await reception.latecomers()
                await reception.await_whole(come)
                await self._take(reception, come)
                late = late.difference(come)
        self._send_missing(reception, late)
        self._close(reception)

    async def _take(self, reception: Reception, names: list[str]) -> None:
        host = self._host
        running = {name: host.runners[name].loop for name in names if name in host.runners}
        moved = await reception.successors(list(running.values()))
        host.inbox.drain()
        # Meanwhile a reload may have changed a loop, or a newer instance taken it.
        unchanged = {each.name for each in host.runners.values() if each.loop is running.get(each.name)}
        moved = {name: each for name, each in moved.items() if name in unchanged and not running[name].owner}
        for name, loop in moved.items():
            _keep_interlocks(running[name], loop)
        host.replace(moved.values())
        reception.settle(names)
        for topic, payload in reception.requests_for(moved):
            host.inbox.put(topic, payload, False)
        self._send_missing(reception, names)

    def _send_missing(self, reception: Reception, names: Collection[str]) -> None:
        """Nothing more is awaited for these loops, so the broker gets those that it lacks."""
        self._courier.awaited.difference_update(names)
        for name in names:
            runner = self._host.runners.get(name)
            if runner and self._courier.reconcile(runner.loop, *reception.editions(name)):
                self._host.keeper.hurry(runner)


def _keep_interlocks(running: Loop, successor: Loop) -> None:
    """What happened to the plant in the last seconds holds, though the checkpoint knows nothing of it."""
    for sensor, heir in zip(running.measurements, successor.measurements, strict=True):
        heir.tripped |= sensor.tripped
    engaged = {name: value for name, value in running.interlock.snapshot().items() if value}
    successor.interlock.restore(engaged)
    for actuator, next_one in zip(running.actuators, successor.actuators, strict=True):
        if actuator.relay and next_one.relay and not isnan(actuator.sent):
            next_one.relay.restore(actuator.relay.snapshot())
