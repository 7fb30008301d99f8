"""The HTTP routes."""

import json
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from itertools import chain
from pathlib import Path
from typing import Any, cast

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from service import __version__
from service.config.http import HttpSettings, host_name
from service.errors import InputError
from service.loop.requests import REQUESTS
from service.runtime.fleet import Fleet
from service.runtime.router import MAX_PROGRAM_BYTES, request_limit
from service.runtime.runner import Runner
from service.runtime.threads import in_thread
from service.values import excerpt
from service.web.exposition import exposition
from service.web.hosts import is_known, is_loopback
from service.web.listener import SOCKET_BUFFER, ClientConnection, listening
from service.web.log_filter import ClientLogFilter
from service.web.pacing import paced
from service.web.shared_work import SharedWork
from service.web.token import is_authorized, read_token
from service.web.views import encoded, fleet_view, loop_view, whole

log = logging.getLogger(__name__)

FLEET = web.AppKey("fleet", Fleet)
SETTINGS = web.AppKey("settings", HttpSettings)
PROCESS = web.AppKey("process", CollectorRegistry)
FILES = web.AppKey("files", dict[str, bytes])
# Whatever is long to work out, so that many clients delay a sample no more than one does.
LONG_ANSWERS = web.AppKey("long_answers", SharedWork[bytes])
# So that a dead disk holds one thread, and not one for each write.
TOKEN_READS = web.AppKey("token_reads", SharedWork[str | None])
# Different views of the page that may wait to be worked out. A scrape waits behind them for under a second.
MAX_WAITING_VIEWS = 16

STATIC = Path(__file__).with_name("static")
FILE_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
    ".txt": "text/plain",
}
JSON_TYPE = "application/json; charset=utf-8"
METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
    "Connection": "close",
}

routes = web.RouteTableDef()


def _refusal(kind: type[web.HTTPError], why: str, **headers: str) -> web.HTTPError:
    return kind(text=json.dumps({"error": why}), content_type="application/json", headers=headers)


def _runner(request: web.Request, name: str) -> Runner:
    runner = request.app[FLEET].runners.get(name)
    if runner is None:
        raise _refusal(web.HTTPNotFound, "there is no such loop")
    return runner


async def _long_answer(
    request: web.Request, name: str, kind: str, make: Callable[[], Awaitable[bytes]]
) -> web.Response:
    """Requests of one `name` have the same answer."""
    if request.transport is None:
        raise web.HTTPRequestTimeout
    with cast("ClientConnection", request.transport.get_protocol()).waiting_for_server():
        body = await request.app[LONG_ANSWERS].result(name, make)

    async def pieces() -> AsyncIterator[bytes]:
        """Written whole, the body would be copied for each slow reader."""
        for start in range(0, len(body), SOCKET_BUFFER):
            yield body[start : start + SOCKET_BUFFER]

    return web.Response(body=pieces(), headers={"Content-Type": kind, "Content-Length": str(len(body))})


async def _view(request: web.Request, make: Callable[[], Awaitable[bytes]]) -> web.Response:
    waiting = request.app[LONG_ANSWERS].waiting
    if len(waiting) >= MAX_WAITING_VIEWS and request.path_qs not in waiting:
        raise web.HTTPServiceUnavailable(text="busy\n", headers={"Retry-After": "1"})
    return await _long_answer(request, request.path_qs, JSON_TYPE, make)


@routes.get("/metrics")
async def metrics(request: web.Request) -> web.Response:
    app = request.app

    async def make() -> bytes:
        body = bytearray()
        async for piece in paced(
            exposition(app[FLEET], app[SETTINGS].coefficient_metrics), app[FLEET].pressed
        ):
            body += piece
        return bytes(body + generate_latest(app[PROCESS]))

    return await _long_answer(request, "metrics", METRICS_TYPE, make)


@routes.get("/healthz")
async def health(_: web.Request) -> web.Response:
    """An answer shows that the event loop turns. A restart would not bring a broker back."""
    return web.Response(text="ok\n")


@routes.get("/readyz")
async def readiness(request: web.Request) -> web.Response:
    reason = request.app[FLEET].unready
    return web.Response(status=503, text=f"{reason}\n") if reason else web.Response(text="ready\n")


@routes.get("/api/loops")
async def loops(request: web.Request) -> web.Response:
    async def make() -> bytes:
        fleet = request.app[FLEET]
        runners = list(fleet.runners.values())
        states = [json.dumps(runner.state()) async for runner in paced(runners, fleet.pressed)]
        return f"[{','.join(states)}]".encode()

    return await _long_answer(request, "loops", JSON_TYPE, make)


@routes.get("/api/loops/{name:[^/]+}")
async def loop(request: web.Request) -> web.Response:
    return web.json_response(_runner(request, request.match_info["name"]).state())


async def _authorize(request: web.Request) -> None:
    app = request.app
    try:
        token = await app[TOKEN_READS].result("token", lambda: in_thread(read_token, app[SETTINGS]))
    except InputError as error:
        log.error("A write was refused: %s", error)
        raise _refusal(web.HTTPServiceUnavailable, "the server cannot read its token") from None
    if token is None:
        raise _refusal(web.HTTPForbidden, "the server is read-only, since no token is configured")
    header = request.headers.get("Authorization", "")
    if not is_authorized(header, token):
        why = "the token is wrong" if header else "writing needs the token"
        raise _refusal(web.HTTPUnauthorized, why, **{"WWW-Authenticate": "Bearer"})


@routes.post("/api/loops/{name:[^/]+}/set/{request}")
async def write(request: web.Request) -> web.Response:
    """The body joins the queue of incoming messages, as if the broker had delivered it."""
    await _authorize(request)
    try:
        payload = await request.read()
    except (web.RequestPayloadError, HttpProcessingError):
        raise _refusal(web.HTTPBadRequest, "the body is malformed") from None
    fleet, what = request.app[FLEET], request.match_info["request"]
    if len(payload) > request_limit(what):
        raise web.HTTPRequestEntityTooLarge(request_limit(what), len(payload))
    fleet.inbox.drain()
    runner = _runner(request, request.match_info["name"])
    if what not in REQUESTS:
        raise _refusal(web.HTTPNotFound, f"the requests are {', '.join(REQUESTS)}")
    if runner.loop.owner is not None:
        raise _refusal(web.HTTPConflict, f"the instance {runner.loop.owner} drives this loop; write to it")
    runner.answer = None
    fleet.receive(fleet.topics.setter(runner.name, what), payload, False)
    fleet.inbox.drain()
    return _answer(runner)


def _answer(runner: Runner) -> web.Response:
    if runner.answer is None:
        raise _refusal(web.HTTPServiceUnavailable, "the loop has failed, or the service is stopping")
    kind, reason = runner.answer
    if kind == "request_refused":
        raise _refusal(web.HTTPUnprocessableEntity, reason)
    return web.json_response({"reason": reason})


def _instance(app: web.Application) -> dict[str, Any]:
    fleet, settings = app[FLEET], app[SETTINGS]
    return {
        "name": fleet.topics.instance,
        "version": __version__,
        "loops": len(fleet.runners),
        "connected": fleet.connection.up,
        "writable": settings.token is not None or settings.token_file is not None,
    }


@routes.get("/page/fleet")
async def fleet_table(request: web.Request) -> web.Response:
    async def make() -> bytes:
        view = await fleet_view(request.app[FLEET].runners, request.query, request.app[FLEET].pressed)
        return json.dumps(view | {"instance": _instance(request.app)}).encode()

    return await _view(request, make)


@routes.get("/page/loop")
async def loop_details(request: web.Request) -> web.Response:
    runner, query = _runner(request, request.query.get("name", "")), request.query
    # After a restart or a reload, the page's count of rows is of another trend.
    after = whole(query.get("after")) if query.get("trend") == runner.trend.identity else 0

    async def make() -> bytes:
        entries = chain([("instance", _instance(request.app))], loop_view(runner, after))
        return (await encoded(entries)).encode()

    return await _view(request, make)


@routes.get("/")
@routes.get("/static/{file:.+}")
async def static(request: web.Request) -> web.Response:
    name = request.match_info.get("file", "index.html")
    if name not in request.app[FILES]:
        raise web.HTTPNotFound
    kind = FILE_TYPES[Path(name).suffix]
    return web.Response(body=request.app[FILES][name], content_type=kind, charset="utf-8")


def _read_files() -> dict[str, bytes]:
    """Once, so that an upgrade on disk cannot pair a new page with this daemon."""
    paths = (path for path in STATIC.rglob("*") if path.suffix in FILE_TYPES)
    return {path.relative_to(STATIC).as_posix(): path.read_bytes() for path in paths}


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
    response.force_close()


def _host_check(settings: HttpSettings) -> Middleware:
    may_advise = is_loopback(host_name(settings.listen))

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        nonlocal may_advise
        # A browser always sends the header.
        header, local = request.headers.get("Host"), request.get_extra_info("sockname", ("",))[0]
        if header is not None and not is_known(header, local, settings):
            if settings.allowed_hosts is not None:
                log.warning("A request for %s was refused: it is not in http.allowed_hosts.", excerpt(header))
                raise _refusal(web.HTTPMisdirectedRequest, "this host is not in http.allowed_hosts")
            if may_advise:
                may_advise = False
                log.warning(
                    "A request for %s was answered. Set http.allowed_hosts to your proxy's names, or to [], "
                    "so that other sites' pages cannot read from this server.",
                    excerpt(header),
                )
        return await handler(request)

    return check


@asynccontextmanager
async def serving(settings: HttpSettings, fleet: Fleet) -> AsyncIterator[None]:
    read_token(settings)  # A bad token is an error now, not at the first write.
    app = web.Application(client_max_size=MAX_PROGRAM_BYTES + 1, middlewares=[_host_check(settings)])
    app[FLEET], app[SETTINGS], app[FILES] = fleet, settings, _read_files()
    app[LONG_ANSWERS], app[TOKEN_READS] = SharedWork(), SharedWork()
    app[PROCESS] = CollectorRegistry()
    ProcessCollector(registry=app[PROCESS])
    app.add_routes(routes)
    app.on_response_prepare.append(_add_headers)
    server = web.AppRunner(
        app,
        access_log=None,
        logger=log,
        shutdown_timeout=1,
        handler_cancellation=True,
        auto_decompress=False,  # A small body could unpack to a large one.
    )
    await server.setup()
    log.addFilter(log_filter := ClientLogFilter())
    try:
        async with listening(settings, cast("web.Server", server.server), log):
            yield
    finally:
        await server.cleanup()
        log.removeFilter(log_filter)
