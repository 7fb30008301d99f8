"""The HTTP routes."""

import asyncio
import json
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from service import __version__
from service.config.http import HttpSettings
from service.errors import InputError, ServiceError
from service.loop.requests import REQUESTS
from service.runtime.fleet import Fleet
from service.runtime.router import MAX_REQUEST_BYTES
from service.runtime.runner import Runner
from service.runtime.threads import in_thread
from service.web.metrics import exposition
from service.web.pacing import paced
from service.web.token import is_authorized, read_token
from service.web.views import encoded, fleet_view, loop_view, whole

log = logging.getLogger(__name__)

FLEET = web.AppKey("fleet", Fleet)
SETTINGS = web.AppKey("settings", HttpSettings)
PROCESS = web.AppKey("process", CollectorRegistry)
FILES = web.AppKey("files", dict[str, bytes])
# Held by whatever walks the whole fleet, so that many clients delay a sample no more than one does.
WALKING = web.AppKey("walking", asyncio.Lock)

STATIC = Path(__file__).with_name("static")
FILE_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
    ".txt": "text/plain",
}
METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}

routes = web.RouteTableDef()


def _refusal(kind: type[web.HTTPError], why: str, **headers: str) -> web.HTTPError:
    return kind(text=json.dumps({"error": why}), content_type="application/json", headers=headers)


def _runner(request: web.Request, name: str) -> Runner:
    runner = request.app[FLEET].runners.get(name)
    if runner is None:
        raise _refusal(web.HTTPNotFound, "there is no such loop")
    return runner


@routes.get("/metrics")
async def metrics(request: web.Request) -> web.Response:
    app, body = request.app, bytearray()
    async with app[WALKING]:
        async for piece in paced(exposition(app[FLEET], app[SETTINGS].coefficient_metrics)):
            body += piece.encode()
    body += generate_latest(app[PROCESS])
    return web.Response(body=body, headers={"Content-Type": METRICS_TYPE})


@routes.get("/healthz")
async def health(_: web.Request) -> web.Response:
    """An answer shows that the event loop turns. A restart would not bring a broker back."""
    return web.Response(text="ok\n")


@routes.get("/readyz")
async def readiness(request: web.Request) -> web.Response:
    fleet = request.app[FLEET]
    if fleet.connection.online and fleet.connection.up:
        return web.Response(text="ready\n")
    return web.Response(status=503, text="not connected to the broker\n" if fleet.runners else "starting\n")


@routes.get("/api/loops")
async def loops(request: web.Request) -> web.Response:
    async with request.app[WALKING]:
        runners = list(request.app[FLEET].runners.values())
        states = [json.dumps(runner.state()) async for runner in paced(runners)]
    return web.json_response(text=f"[{','.join(states)}]")


@routes.get("/api/loops/{name:[^/]+}")
async def loop(request: web.Request) -> web.Response:
    return web.json_response(_runner(request, request.match_info["name"]).state())


async def _authorize(request: web.Request) -> None:
    try:
        token = await in_thread(read_token, request.app[SETTINGS])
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
    payload = await request.read()
    fleet, what = request.app[FLEET], request.match_info["request"]
    fleet.inbox.drain()
    runner = _runner(request, request.match_info["name"])
    if what not in REQUESTS:
        raise _refusal(web.HTTPNotFound, f"the requests are {', '.join(REQUESTS)}")
    if runner.loop.rival is not None:
        raise _refusal(web.HTTPConflict, f"the instance {runner.loop.rival} drives this loop; write to it")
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
    async with request.app[WALKING]:
        view = await fleet_view(request.app[FLEET].runners, request.query)
    return web.json_response(view | {"instance": _instance(request.app)})


@routes.get("/page/loop")
async def loop_details(request: web.Request) -> web.Response:
    runner, query = _runner(request, request.query.get("name", "")), request.query
    # After a restart or a reload, the page's count of rows is of another trend.
    after = whole(query.get("after")) if query.get("trend") == runner.trend.identity else 0
    entries = chain([("instance", _instance(request.app))], loop_view(runner, after))
    return web.json_response(text=await encoded(entries))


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


def _is_not_malformed_request(record: logging.LogRecord) -> bool:
    """aiohttp logs the line that it could not parse, which may hold the token."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


log.addFilter(_is_not_malformed_request)


@asynccontextmanager
async def serving(settings: HttpSettings, fleet: Fleet) -> AsyncIterator[None]:
    read_token(settings)  # A bad token is an error now, not at the first write.
    app = web.Application(client_max_size=MAX_REQUEST_BYTES + 1)
    app[FLEET], app[SETTINGS], app[FILES], app[WALKING] = fleet, settings, _read_files(), asyncio.Lock()
    app[PROCESS] = CollectorRegistry()
    ProcessCollector(registry=app[PROCESS])
    app.add_routes(routes)
    app.on_response_prepare.append(_add_headers)
    server = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=1)
    await server.setup()
    try:
        try:
            await web.TCPSite(server, *settings.address).start()
        except OSError as error:
            raise ServiceError(f"http.listen: cannot listen on {settings.listen}: {error.strerror}") from None
        yield
    finally:
        await server.cleanup()
