"""Accepts HTTP connections, within limits that leave the loops their files, memory and time.

A connection carries one request of bounded size, and is dropped when its client stalls. There is a fixed
number of places, and a newcomer takes that of the client which has stalled for longest.
"""

import asyncio
import logging
import resource
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from math import inf
from typing import cast

from service.config.http import HttpSettings
from service.errors import ServiceError, cause

# Ample for browsers, scrapers and probes, each of which holds a connection for milliseconds.
MAX_CONNECTIONS = 128
# Of the files that the process may open. The rest are for checkpoints, recordings and the broker.
SHARE_OF_FILES = 0.125
# Connections that wait in the kernel for a place. A probe may have to wait behind them all.
BACKLOG = 128
# Connections taken at once. Their work falls into one turn of the event loop.
BATCH = 8
# Seconds for a client to send its whole request, and then to take each piece of the answer.
CLIENT_TIMEOUT = 10.0
# Seconds of stalling after which a client may lose its place. A request is read well within this.
GRACE = 0.1
# Bytes of a request, with its headers; as much as nginx lets through by default.
MAX_REQUEST = 32 << 10
# Seconds for a client that has sent more than that to read its refusal.
REFUSAL_TIMEOUT = 1.0
# Bytes that the kernel holds for a connection in each direction. This also bounds the work of one read.
SOCKET_BUFFER = 64 << 10
# Seconds before accepting is tried again, when the system has no file or memory left.
RETRY = 0.5


class ClientConnection(asyncio.Protocol):
    """Stands between a socket and the protocol that speaks HTTP on it."""

    _transport: asyncio.Transport

    def __init__(self, http: asyncio.Protocol, places: set["ClientConnection"], log: logging.Logger) -> None:
        self._http, self._places, self._log = http, places, log
        self._received = 0
        self._timer: asyncio.TimerHandle | None = None
        self.stalled_since = inf

    @contextmanager
    def waiting_for_server(self) -> Iterator[None]:
        """The time inside is not held against the client."""
        self._stop_clock()
        try:
            yield
        finally:
            self._start_clock(CLIENT_TIMEOUT)

    def drop(self) -> None:
        self._stop_clock()
        self._places.discard(self)
        self._transport.abort()

    def _start_clock(self, seconds: float) -> None:
        self._stop_clock()
        if self in self._places:
            self.stalled_since = time.monotonic()
            self._timer = asyncio.get_running_loop().call_later(seconds, self.drop)

    def _stop_clock(self) -> None:
        self.stalled_since = inf
        if self._timer:
            self._timer.cancel()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        self._places.add(self)
        self._start_clock(CLIENT_TIMEOUT)
        self._http.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        room = MAX_REQUEST - self._received
        self._received += len(data)
        if 0 <= room < len(data):
            self._start_clock(REFUSAL_TIMEOUT)
        # The excess is read and thrown away, since a reset would lose the refusal.
        if room > 0:
            try:
                self._http.data_received(data[:room])
            except Exception as error:  # asyncio would log each, with the request's text.
                self._log.debug("A request could not be parsed (%s).", type(error).__name__)
                self.drop()

    def eof_received(self) -> bool | None:
        return self._http.eof_received()

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._start_clock(CLIENT_TIMEOUT)
        self._http.resume_writing()

    def connection_lost(self, error: Exception | None) -> None:
        self._stop_clock()
        self._places.discard(self)
        self._http.connection_lost(error)


class _Listener:
    def __init__(self, make_protocol: Callable[[], asyncio.Protocol], log: logging.Logger) -> None:
        self._make_protocol, self._log = make_protocol, log
        self.places: set[ClientConnection] = set()
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        allowed = MAX_CONNECTIONS if files == resource.RLIM_INFINITY else int(SHARE_OF_FILES * files)
        self._capacity = min(max(allowed, 1), MAX_CONNECTIONS)
        self._exhausted = False

    async def accept(self, listening: socket.socket) -> None:
        """A few at a time, with turns for control between. asyncio's server takes all that have come."""
        events = asyncio.get_running_loop()
        while True:
            await _readable(listening)
            with ExitStack() as unserved:
                newcomers = [unserved.enter_context(each) for each in self._newcomers(listening)]
                await self._make_room(len(newcomers))
                unserved.pop_all()
            connecting = (events.connect_accepted_socket(self._connection, each) for each in newcomers)
            await asyncio.gather(*connecting, return_exceptions=True)  # A client may have gone already.
            if self._exhausted:
                await asyncio.sleep(RETRY)

    def _newcomers(self, listening: socket.socket) -> Iterator[socket.socket]:
        self._exhausted = False
        try:
            for _ in range(min(BATCH, self._capacity)):
                yield listening.accept()[0]
        except (BlockingIOError, ConnectionError):
            pass
        except OSError as error:
            self._exhausted = True
            self._log.error("An HTTP connection cannot be accepted: %s.", cause(error))

    def _connection(self) -> ClientConnection:
        return ClientConnection(self._make_protocol(), self.places, self._log)

    async def _make_room(self, newcomers: int) -> None:
        while len(self.places) + newcomers > self._capacity:
            slowest = min(self.places, key=lambda each: each.stalled_since)
            if time.monotonic() - slowest.stalled_since < GRACE:
                await asyncio.sleep(GRACE / 10)
                continue
            self._log.warning("All %d HTTP connections are in use, so idle ones are closed.", self._capacity)
            slowest.drop()


async def _readable(listening: socket.socket) -> None:
    events, ready = asyncio.get_running_loop(), asyncio.Event()
    events.add_reader(listening, ready.set)
    try:
        await ready.wait()
    finally:
        events.remove_reader(listening)


async def _bind(settings: HttpSettings) -> list[socket.socket]:
    """A socket for each address that the host has."""
    events = asyncio.get_running_loop()
    try:
        unstarted = await events.create_server(asyncio.Protocol, *settings.address, start_serving=False)
        sockets = [each.dup() for each in unstarted.sockets]
        unstarted.close()
        for each in sockets:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
            each.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BUFFER)
            each.setblocking(False)
            each.listen(BACKLOG)
    except OSError as error:
        raise ServiceError(f"http.listen: cannot listen on {settings.listen}: {cause(error)}") from None
    return sockets


@asynccontextmanager
async def listening(
    settings: HttpSettings, make_protocol: Callable[[], asyncio.Protocol], log: logging.Logger
) -> AsyncIterator[None]:
    listener = _Listener(make_protocol, log)
    with ExitStack() as stack:
        sockets = [stack.enter_context(each) for each in await _bind(settings)]
        tasks = [asyncio.create_task(listener.accept(each)) for each in sockets]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            for connection in list(listener.places):
                connection.drop()
