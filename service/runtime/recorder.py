"""Recording: the sample path appends to a list, and a thread writes the lists out."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from service.config.recording import RecordingSettings
from service.loop.loop import Loop
from service.runtime.recording_buffer import BACKLOG, LEAST_BACKLOG, Chunk, RecordingBuffer
from service.runtime.threads import in_thread
from service.storage.recording_folder import RecordingFolder, folder_of

log = logging.getLogger(__name__)

# Seconds between writes, and so about what a crash loses.
INTERVAL = 1.0
# Seconds before another try after a failed write. Each try costs a snapshot.
RETRY = 10.0

Announce = Callable[[str, str], None]


class Recorder:
    """The recording buffers of a fleet. Nothing that goes wrong here reaches a loop."""

    def __init__(self, settings: RecordingSettings | None) -> None:
        self._settings = settings
        self._buffers: dict[str, RecordingBuffer] = {}
        self._live: dict[str, tuple[Loop, Announce]] = {}
        self._wake = asyncio.Event()
        self._writing = asyncio.Lock()

    def attach(self, loop: Loop, announce: Announce) -> RecordingBuffer | None:
        """The buffer for a loop that is about to start, if it is to be recorded."""
        settings = self._settings
        if settings is None or (settings.loops is not None and loop.name not in settings.loops):
            return None
        if loop.name not in self._buffers:
            folder = RecordingFolder(folder_of(settings.directory, loop.name), int(settings.megabytes * 1e6))
            self._buffers[loop.name] = RecordingBuffer(
                folder, self._wake.set, partial(self._alarm, loop.name)
            )
        self._live[loop.name] = loop, announce
        self._begin(self._buffers[loop.name], loop)
        return self._buffers[loop.name]

    def detach(self, name: str) -> None:
        self._live.pop(name, None)

    async def run(self) -> None:
        while self._settings is not None:
            with suppress(TimeoutError):
                async with asyncio.timeout(INTERVAL):
                    await self._wake.wait()
            self._wake.clear()
            await self.flush()
            await self._renew()

    async def flush(self) -> None:
        # Shielded, so that a write which is under way holds the lock until it is done.
        await asyncio.shield(self._flush())

    async def _flush(self) -> None:
        async with self._writing:
            removed = self._buffers.keys() - self._live.keys()
            work = {name: taken for name, buffer in self._buffers.items() if (taken := buffer.take())}
            errors = await in_thread(self._write, work) if work else {}
            for name, chunks in work.items():
                buffer = self._buffers[name]
                if name in errors:
                    buffer.discard()
                    buffer.fail(errors[name], time.monotonic())
                elif buffer.failed_at is not None and buffer.running and any(each.opening for each in chunks):
                    buffer.failed_at = None
                    self._announce(name, "recording_recovered", "The loop is being recorded again.")
            for name in removed - self._live.keys():
                del self._buffers[name]

    def _write(self, work: dict[str, list[Chunk]]) -> dict[str, str]:
        errors = {}
        for name, chunks in work.items():
            try:
                self._buffers[name].write(chunks)
            except Exception as error:
                errors[name] = str(error)
        return errors

    async def _renew(self) -> None:
        """Start a segment where one is full, or where a buffer has stopped."""
        for name in list(self._live):
            if name not in self._live:
                continue
            buffer, (loop, _) = self._buffers[name], self._live[name]
            buffer.backlog = max(BACKLOG // len(self._live), LEAST_BACKLOG)
            resting = buffer.failed_at is not None and time.monotonic() < buffer.failed_at + RETRY
            if loop.owner is not None:
                buffer.stop()  # The owner may be writing to the same folder.
            elif buffer.folder.segment_is_full if buffer.running else not resting:
                self._begin(buffer, loop)
                # A sample should never wait behind a round of snapshots.
                await asyncio.sleep(0)

    def _begin(self, buffer: RecordingBuffer, loop: Loop) -> None:
        try:
            buffer.begin(loop, time.monotonic(), time.time())
        except Exception as error:
            buffer.fail(f"no snapshot can be taken ({error})", time.monotonic())

    def _alarm(self, name: str, why: str) -> None:
        self._announce(name, "recording_failed", f"Recording stopped: {why}. Control goes on.")

    def _announce(self, name: str, kind: str, reason: str) -> None:
        if name in self._live:
            self._live[name][1](kind, reason)
        else:
            log.warning("%s: %s", name, reason)
