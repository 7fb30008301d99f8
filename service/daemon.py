"""The daemon: the fleet, the HTTP server and the signals, wired together."""

import asyncio
import gc
import hashlib
import logging
import re
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from service.config.load import load_settings
from service.config.settings import Settings
from service.errors import InputError
from service.mqtt.login import make_login
from service.os_signals import OsSignals
from service.runtime.fleet import Fleet
from service.runtime.shard import Shard
from service.runtime.threads import in_thread
from service.web.server import serving

log = logging.getLogger(__name__)

# Python 3.11's own, at which a collection is too short to delay a sample.
USUAL_GC_THRESHOLD = 700


def instance_name(settings: Settings, path: Path, shard: Shard | None = None) -> str:
    """By default the same after a restart, and different for another file or shard on the same host."""
    host = re.sub(r"[^\w.-]", "_", socket.gethostname(), flags=re.ASCII)[:50]
    name = settings.mqtt.instance or f"{host}-{hashlib.sha256(bytes(path.absolute())).hexdigest()[:6]}"
    return f"{name}-{shard.ordinal}" if shard else name


async def serve(settings: Settings, path: Path, shard: Shard | None, signals: OsSignals) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reads `path` again."""
    make_login(settings.mqtt)  # A missing password or certificate is an error now, not a retry for ever.
    fleet = Fleet(shard.select(settings) if shard else settings, instance_name(settings, path, shard))
    hung_up = asyncio.Event()
    async with serving(settings.http, fleet):
        working = asyncio.create_task(_work(fleet, path, shard, hung_up))
        with _obeying(signals, reload=hung_up.set, stop=working.cancel):
            await asyncio.wait((working,))
            await fleet.stop()
    if not working.cancelled():
        working.result()
    log.info("Stopped.")


@contextmanager
def _obeying(signals: OsSignals, reload: Callable[[], object], stop: Callable[[], object]) -> Iterator[None]:
    """Acts on signals between the event loop's callbacks, and first on any that came during start-up."""
    events = asyncio.get_running_loop()

    def handle_request() -> None:
        if signals.stop_wanted:
            stop()
        elif signals.reload_wanted:
            signals.reload_wanted = False
            reload()

    # A signal that the kernel gives to another thread would not end the event loop's wait.
    heard, written = socket.socketpair()
    with heard, written:
        written.setblocking(False)
        events.add_reader(heard, heard.recv, 4096)
        before = signal.set_wakeup_fd(written.fileno(), warn_on_full_buffer=False)
        signals.wake = lambda: events.call_soon_threadsafe(handle_request)
        try:
            handle_request()
            yield
        finally:
            signals.wake = lambda: None
            signal.set_wakeup_fd(before)
            events.remove_reader(heard)


async def _work(fleet: Fleet, path: Path, shard: Shard | None, hung_up: asyncio.Event) -> None:
    first = fleet.settings
    log.info("Loops to prepare: %d. A first start compiles kernels, which takes a while.", len(first.loops))
    await fleet.load(first)
    # What exists now lasts. A full collection would walk it all, and stall control for 0.1 s or more.
    gc.collect()
    gc.freeze()
    gc.set_threshold(USUAL_GC_THRESHOLD)
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(fleet.run())
        while await hung_up.wait():
            hung_up.clear()
            await _reload(fleet, path, shard, first)


async def _reload(fleet: Fleet, path: Path, shard: Shard | None, first: Settings) -> None:
    try:
        settings = await in_thread(load_settings, path)
        if shard:
            settings = await in_thread(shard.select, settings)
        fixed = [key for key in Settings.model_fields if key != "loops"]
        for key in fixed:
            if getattr(settings, key) != getattr(first, key):
                log.warning("The change to [%s] takes effect at the next start.", key)
        await fleet.load(settings)
    except InputError as error:
        log.error("The configuration was not reloaded, and the old one stays in force: %s", error)
    except Exception:
        log.exception("The reload failed.")
