"""Checkpoints, written off the sample path: in turn, and at once when a loop has news."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from service.config.settings import StateSettings
from service.runtime.courier import Courier
from service.runtime.runner import Runner
from service.runtime.threads import in_thread
from service.runtime.timers import Timers
from service.storage.checkpoint import CheckpointFiles

# Seconds between rounds, so that a stream of requests cannot keep the disk busy.
PAUSE = 0.05
# A write mostly waits for the disk, which flushes several files in the time of one.
WRITERS = 8
# Seconds. While ticks run later than the first, a periodic write waits, for the second at most.
LATE_TICKS, LONGEST_DEFERRAL = 0.1, 5.0


class Keeper:
    def __init__(
        self, settings: StateSettings, runners: Mapping[str, Runner], courier: Courier, timers: Timers
    ) -> None:
        self._settings, self._runners, self._courier = settings, runners, courier
        self._timers = timers
        self._urgent: dict[str, None] = {}
        self._wake = asyncio.Event()
        self._writing: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self.written = self.failures = 0
        self.saved_at: dict[str, float] = {}
        """Seconds since 1970, for each loop."""

    def files(self, name: str) -> CheckpointFiles:
        return CheckpointFiles(self._settings.directory, name)

    def hurry(self, runner: Runner) -> None:
        self._urgent[runner.name] = None
        self._wake.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._in_turn())
            tasks.create_task(self._at_once())

    async def save(self, runner: Runner) -> None:
        # Shielded, so that a write which is under way holds the lock until it is done.
        await asyncio.shield(self._save(runner))

    async def save_all(self, names: Iterable[str]) -> None:
        waiting = iter(list(names))

        async def write() -> None:
            for name in waiting:
                if name in self._runners:
                    await self.save(self._runners[name])

        await asyncio.gather(*(write() for _ in range(WRITERS)))

    async def _save(self, runner: Runner) -> None:
        async with self._writing[runner.name]:
            # The owner may be writing to the same directory.
            if runner.loop.rival is not None:
                return
            try:
                memory = self._courier.remember(runner.loop)
                await self._courier.send(runner.loop, memory)
                await in_thread(self.files(runner.name).write, memory)
            except Exception as error:
                self.failures += 1
                reason = f"The checkpoint cannot be written: {error}. Control goes on."
                runner.raise_alarm("checkpoint_failed", reason)
                return
        self.written += 1
        self.saved_at[runner.name] = time.time()
        runner.clear_alarm(
            "checkpoint_failed", "checkpoint_recovered", "The checkpoint can be written again."
        )

    async def _in_turn(self) -> None:
        """Spread over the interval, so that a fleet never writes all at once."""
        while True:
            names, start = list(self._runners), time.monotonic()
            step = self._settings.interval / max(len(names), 1)
            turns = iter([(start + step * place, name) for place, name in enumerate(names, 1)])
            await asyncio.gather(*(self._take_turns(turns) for _ in range(WRITERS)))
            await asyncio.sleep(PAUSE)

    async def _take_turns(self, turns: Iterator[tuple[float, str]]) -> None:
        for due, name in turns:
            await asyncio.sleep(due - time.monotonic())
            while self._timers.lag > LATE_TICKS and time.monotonic() < due + LONGEST_DEFERRAL:  # noqa: ASYNC110
                await asyncio.sleep(PAUSE)
            if name in self._runners:
                await self.save(self._runners[name])

    async def _at_once(self) -> None:
        while await self._wake.wait():
            self._wake.clear()
            names, self._urgent = self._urgent, {}
            await self.save_all(names)
            await asyncio.sleep(PAUSE)
