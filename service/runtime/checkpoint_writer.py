"""Checkpoints, written off the sample path: in turn if changed, and at once when a loop has news."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Coroutine, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from math import inf
from typing import Any

from service.config.settings import StateSettings
from service.loop.checkpoint import Checkpoint, save_checkpoint
from service.runtime.bursts import Burst
from service.runtime.checkpoint_publisher import CheckpointPublisher
from service.runtime.overload import Overload
from service.runtime.runner import Runner
from service.runtime.save_plan import Allowance, Fingerprint, Save, SavePlan
from service.runtime.threads import in_thread
from service.runtime.timers import Timers
from service.storage import checkpoint_message
from service.storage.checkpoint_file import TAG, CheckpointFiles, without_learning

# Seconds between rounds, so that a stream of requests cannot keep the disk busy.
PAUSE = 0.05
# A write mostly waits for the disk, which flushes several files in the time of one.
WRITERS = 8
# Seconds for which a periodic write waits while ticks run late.
LONGEST_DEFERRAL = 5.0
# Intervals for which it waits under overload, when little is being learned.
OVERLOAD_INTERVALS = 2
# A learning state costs five times what a checkpoint does, so a large fleet's are spread over several rounds.
LEARNING_STATES_A_SECOND = 20


class CheckpointWriter:
    def __init__(
        self,
        settings: StateSettings,
        runners: Mapping[str, Runner],
        publisher: CheckpointPublisher,
        timers: Timers,
        overload: Overload,
    ) -> None:
        self._settings, self._runners, self._publisher = settings, runners, publisher
        self._timers, self._overload = timers, overload
        self._plans: defaultdict[str, SavePlan] = defaultdict(partial(SavePlan, settings.interval))
        self._learning_states = Allowance(LEARNING_STATES_A_SECOND)
        self._bursts: dict[str, Burst] = {}
        self._asked: dict[str, bool] = {}
        """The loops to save at once, and whether each is urgent."""
        self._wake = asyncio.Event()
        self._writing: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self.written = self.failures = 0
        self.saved_at: dict[str, float] = {}
        """When each loop's checkpoint was last written or found unchanged, in seconds since 1970."""

    def files(self, name: str) -> CheckpointFiles:
        return CheckpointFiles(self._settings.directory, name)

    def save_soon(self, runner: Runner, routine: bool = False) -> None:
        if not routine:
            self._ask(runner.name, True)
            return
        if runner.name not in self._bursts:
            self._bursts[runner.name] = Burst(self._settings.interval, partial(self._ask, runner.name))
        self._bursts[runner.name].add_request()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._in_turn())
            tasks.create_task(self._at_once())

    async def save_last(self, runners: list[Runner]) -> None:
        """Of loops that have stopped: whole and in one file, so that they continue bit for bit."""
        await _together(map(self._save_whole, runners))

    async def save_outdated(self, runner: Runner, checkpoint: Checkpoint) -> None:
        """What the loop had learned under settings that a reload has replaced, perhaps by mistake."""
        with self._alarming(runner):
            await in_thread(self.files(runner.name).write_aside, checkpoint, "outdated")

    def _ask(self, name: str, urgent: bool) -> None:
        self._asked[name] = urgent or self._asked.get(name, False)
        self._wake.set()

    async def _save(self, runner: Runner, urgent: bool) -> None:
        name, loop = runner.name, runner.loop
        async with self._writing[name]:
            # The owner may be writing to the same directory.
            if loop.owner is not None or runner is not self._runners.get(name):
                return
            with self._alarming(runner):
                checkpoint, now, plan = save_checkpoint(loop, False), time.monotonic(), self._plans[name]
                fingerprint = Fingerprint.of(runner, checkpoint)
                busy = self._learning_states.debt(now) > LEARNING_STATES_A_SECOND
                to_disk = plan.decide(now, fingerprint, urgent, busy)
                to_broker = self._publisher.decide(name, fingerprint, urgent)
                if any(each and each.learning for each in (to_disk, to_broker)):
                    checkpoint = save_checkpoint(loop)
                if to_disk and to_disk.learning and not urgent:
                    self._learning_states.spend(now, 1)
                if to_disk or to_broker:
                    self._publisher.stamp(loop, checkpoint)
                if to_broker:
                    await self._publisher.send(loop, checkpoint, to_broker)
                if to_disk:
                    plan.record(now, to_disk, *await in_thread(_write, self.files(name), checkpoint, to_disk))
                    self._note_written(runner)
                elif plan.is_current(fingerprint):
                    self.saved_at[name] = time.time()

    async def _save_whole(self, runner: Runner) -> None:
        async with self._writing[runner.name]:
            if runner.loop.owner is None:
                with self._alarming(runner):
                    await in_thread(
                        self.files(runner.name).write, self._publisher.save_checkpoint(runner.loop)
                    )
                    self._note_written(runner)

    @contextmanager
    def _alarming(self, runner: Runner) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failures += 1
            # A write that failed half-way may have displaced the learning state that the plan counts on.
            self._plans[runner.name].forget()
            runner.raise_alarm(
                "checkpoint_failed", f"The checkpoint cannot be written: {error}. Control goes on."
            )

    def _note_written(self, runner: Runner) -> None:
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
            while time.monotonic() < due + self._deferral():  # noqa: ASYNC110
                await asyncio.sleep(PAUSE)
            if name in self._runners:
                await asyncio.shield(self._save(self._runners[name], urgent=False))

    def _deferral(self) -> float:
        if self._overload.standing:
            return OVERLOAD_INTERVALS * self._settings.interval
        return LONGEST_DEFERRAL if self._timers.running_late() else -inf

    async def _at_once(self) -> None:
        while await self._wake.wait():
            self._wake.clear()
            asked, self._asked = self._asked, {}
            await _together(
                self._save(self._runners[name], urgent)
                for name, urgent in asked.items()
                if name in self._runners
            )
            await asyncio.sleep(PAUSE)


async def _together(saves: Iterator[Coroutine[Any, Any, None]]) -> None:
    async def write() -> None:
        for save in saves:
            # Shielded, so that a write which is under way holds its lock until it is done.
            await asyncio.shield(save)

    await asyncio.gather(*(write() for _ in range(WRITERS)))


def _write(files: CheckpointFiles, checkpoint: Checkpoint, save: Save) -> tuple[int, int]:
    """The bytes of the checkpoint and of the learning state. The latter goes first, and its generation
    before is kept, so a crash between the two leaves a pair."""
    checkpoint, learning = checkpoint | {TAG: save.tag}, b""
    if save.learning:
        files.learning.replace(learning := checkpoint_message.pack_whole(checkpoint))
    return files.write(without_learning(checkpoint)), len(learning)
