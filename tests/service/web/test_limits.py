"""No client of the HTTP server can use up what control needs, or shut out a probe or a scrape."""

import gzip
import logging
import random
import resource
import socket
import threading
from contextlib import ExitStack, suppress

import psutil
import pytest

from service.web import server
from tests.support.rig import Service
from tests.support.waiting import wait_until
from tests.support.watched import TOKEN, known_oven, post

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
SCRAPE = b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n"
WRITE = f"POST /api/loops/oven/set/setpoint HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n"
WRITE = WRITE.encode()


@pytest.fixture
def service(tmp_path, broker):
    with Service(tmp_path, broker, {"oven": known_oven(tmp_path)}, http={"token": TOKEN}) as running:
        yield running


@pytest.fixture
def client(service):
    """Opens a connection and sends what it is given."""
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 4096), limits[1]))
    with ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)

        def connect(request=b""):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", service.port), 60))
            connection.sendall(request)
            return connection

        yield connect


def answer(connection):
    """All that comes until the server hangs up."""
    received = bytearray()
    with suppress(ConnectionResetError):
        while piece := connection.recv(1 << 16):
            received += piece
    return bytes(received)


def logged(caplog):
    """All but what the loops and their broker have to say."""
    return [each for each in caplog.records if not each.name.startswith(("service.runtime", "service.mqtt"))]


def held(service):
    """The connections for which the server has a file open."""
    return sum(
        bool(each.raddr) and each.laddr.port == service.port for each in psutil.Process().net_connections()
    )


def test_a_thousand_idle_connections_touch_neither_control_nor_probes(service, client, peer, caplog):
    for i in range(1060):
        client(HEALTH[: i % 20])
    assert [service.get(path)[0] for path in ("/healthz", "/readyz", "/metrics")] == [200] * 3
    assert held(service) <= 128
    assert peer.exchange(170) == pytest.approx(50, abs=1)
    assert len(logged(caplog)) == 1


@pytest.mark.parametrize(
    "sent", [b"", HEALTH[:-2], WRITE + b"Content-Length: 3\r\n\r\n20"], ids=["nothing", "headers", "body"]
)
def test_a_request_that_never_ends_is_dropped_in_silence(service, client, monkeypatch, caplog, sent):
    monkeypatch.setattr("service.web.listener.CLIENT_TIMEOUT", 0.05)
    assert answer(client(sent)) == b""
    monkeypatch.undo()
    assert service.state()["setpoint"] == 170
    assert not logged(caplog)


def test_trickling_earns_no_more_time(client, monkeypatch):
    monkeypatch.setattr("service.web.listener.CLIENT_TIMEOUT", 0.1)
    connection = client(HEALTH[:-2] + b"X: ")
    with pytest.raises(ConnectionError):
        wait_until(lambda: connection.sendall(b"x"))


def test_a_long_answer_reaches_a_reader_and_is_not_kept_for_one_that_stalls(service, client, monkeypatch):
    monkeypatch.setattr(server, "exposition", lambda *_: [b"#" * 999 + b"\n"] * 2000)
    assert answer(client(SCRAPE)).count(b"#" * 999) == 2000
    head = answer(client(SCRAPE.replace(b"GET", b"HEAD")))
    assert head.startswith(b"HTTP/1.1 200")
    assert head.endswith(b"\r\n\r\n")
    monkeypatch.setattr("service.web.listener.CLIENT_TIMEOUT", 0.5)
    stalled = client(SCRAPE)
    stalled.recv(1)
    wait_until(lambda: not held(service))
    assert len(answer(stalled)) < 1_000_000


def test_a_connection_carries_one_request(client):
    assert answer(client(HEALTH * 500)).count(b"HTTP/1.1 200") == 1


def test_what_is_too_large_is_refused(service, client, monkeypatch):
    monkeypatch.setattr("service.web.listener.REFUSAL_TIMEOUT", 60)
    assert b" 413 " in client(WRITE + b"Content-Length: 1000000\r\n\r\n" + b"1" * 1_000_000).recv(100)
    monkeypatch.setattr("service.web.listener.REFUSAL_TIMEOUT", 0.01)
    headers = b"".join(b"X%d: %8000d\r\n" % (i, i) for i in range(5))
    assert answer(client(HEALTH[:-2] + headers + b"\r\n")) == b""
    packed = gzip.compress(b"200")
    head = WRITE + b"Content-Encoding: gzip\r\nContent-Length: %d\r\n\r\n" % len(packed)
    assert b" 422 " in answer(client(head + packed))
    assert service.state()["setpoint"] == 170


@pytest.fixture
def slow_scrapes(monkeypatch):
    """Each scrape that is worked out is counted, and waits for the test."""
    made, go = [], threading.Event()

    def exposition(*_):
        made.append(None)
        while not go.is_set():
            yield b""

    monkeypatch.setattr(server, "exposition", exposition)
    yield made, go
    go.set()


def test_scrapes_that_queue_share_one_answer(service, client, slow_scrapes):
    made, go = slow_scrapes
    scrapes = [client(SCRAPE)]
    wait_until(lambda: made)
    scrapes += [client(SCRAPE) for _ in range(100)]
    assert service.get("/healthz")[0] == 200
    go.set()
    assert all(answer(each).startswith(b"HTTP/1.1 200") for each in scrapes)
    assert len(made) == 2


def test_the_page_cannot_queue_work_without_end(service, client, slow_scrapes):
    made, go = slow_scrapes
    client(SCRAPE)
    wait_until(lambda: made)
    views = [client(HEALTH.replace(b"healthz", b"page/fleet?find=%d" % i)) for i in range(40)]
    scrape = client(SCRAPE)
    assert service.get("/healthz")[0] == 200
    go.set()
    assert [answer(each)[9:12] for each in views] == [b"200"] * 16 + [b"503"] * 24
    assert answer(scrape).startswith(b"HTTP/1.1 200")


def test_writes_that_wait_for_a_dead_disk_hold_one_thread(service, client, monkeypatch):
    reads, mended = [], threading.Event()
    monkeypatch.setattr(server, "read_token", lambda _: reads.append(None) or (mended.wait(60) and TOKEN))
    writes = [client(WRITE + b"Content-Length: 3\r\n\r\n200") for _ in range(50)]
    assert service.get("/healthz")[0] == 200
    wait_until(lambda: reads)
    assert len(reads) == 1
    mended.set()
    assert all(answer(each).startswith(b"HTTP/1.1 200") for each in writes)


def test_no_request_fills_the_log(service, client, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(server, "exposition", lambda *_: 1 / 0)
    targets = [b"http://[", b"http://a:b/", b"http://a:99999/", b"//[", b"/%ff%00", b"*", b"http://\xff/"]
    requests = [SCRAPE, WRITE + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n", b"\x16\x03\x01\x02\x00"]
    requests += [HEALTH.replace(b"/healthz", each) for each in targets]
    requests += [b"CONNECT a:b HTTP/1.1\r\nHost: localhost\r\n\r\n", HEALTH[:-2] + b"Expect: \xff\r\n\r\n"]
    draw = random.Random(0)
    for request in requests * 10:
        spoiled = bytearray(request)
        spoiled[draw.randrange(len(request))] = draw.randrange(256)
        client(request), client(spoiled).close()
    assert post(service, "setpoint", "200")[0] == 200
    lines = logged(caplog)
    assert any(record.exc_info and record.exc_info[0] is ZeroDivisionError for record in lines)
    assert len(lines) < 10
    assert TOKEN not in caplog.text
