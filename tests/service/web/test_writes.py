"""Requests over HTTP."""

import logging
import socket

import pytest

from service.config.http import HttpSettings
from service.config.load import parse_settings
from service.errors import InputError
from service.web.token import is_authorized, read_token
from tests.support.rig import Service
from tests.support.waiting import wait_until
from tests.support.watched import TOKEN, known_oven, post


def test_a_write_is_the_request_of_the_same_name(tmp_path, broker, peer):
    with Service(tmp_path, broker, {"oven": known_oven(tmp_path)}, http={"token": TOKEN}) as service:
        assert post(service, "setpoint", "200") == (200, {"reason": "The setpoint is 200."})
        assert peer.event("request_accepted")["reason"] == "The setpoint is 200."
        for request, body in [("setpoint", "999"), ("setpoint", "1,5"), ("output", "5"), ("retune", "")]:
            peer.request("oven", request, body)
            over_mqtt = peer.event("request_refused")["reason"]
            assert post(service, request, body) == (422, {"error": over_mqtt})
            assert peer.event("request_refused")["reason"] == over_mqtt
        assert [post(service, *each)[0] for each in [("mode", "manual"), ("output", "12")]] == [200, 200]
        assert peer.exchange(170) == 12
        assert post(service, "a%2Fb", "1")[0] == post(service, "mode", "auto", loop="absent")[0] == 404
        assert post(service, "setpoint", "1" * 5000)[0] == 413
        longest = "[" + ", ".join(100 * ['{"hold": "20min", "within": 10}']) + "]"
        assert [post(service, "program", each)[0] for each in (3 * longest, longest, "stop")] == [
            413,
            200,
            200,
        ]
        # Events are rate-limited, and answers are not.
        assert {post(service, "setpoint", "-1")[0] for _ in range(30)} == {422}
        assert service.state()["setpoint"] == 200


def test_without_a_token_the_server_is_read_only(tmp_path, broker):
    with Service(tmp_path, broker, {"oven": known_oven(tmp_path)}) as service:
        assert {post(service, "setpoint", "200", token)[0] for token in (None, TOKEN, "None")} == {403}
        assert service.state()["setpoint"] == 170


def test_only_the_token_in_the_file_now_will_do_and_it_is_never_logged(tmp_path, broker, caplog):
    caplog.set_level(logging.DEBUG)
    (file := tmp_path / "token").write_text(TOKEN + "\n")
    with Service(tmp_path, broker, {"oven": known_oven(tmp_path)}, http={"token_file": "token"}) as service:
        wrong = (None, TOKEN[:-1], TOKEN + "x", TOKEN.upper(), "é" * 20)
        assert {post(service, "setpoint", "200", token)[0] for token in wrong} == {401}
        assert service.state()["setpoint"] == 170
        assert post(service, "setpoint", "200")[0] == 200
        # What curl sends with `$(cat token)` of a file saved on Windows.
        with socket.create_connection(("127.0.0.1", service.port)) as raw:
            raw.sendall(f"POST / HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\r\n\r\n".encode())
            assert b" 400 " in raw.recv(100)
        file.write_text("another-token-of-good-length")
        assert post(service, "setpoint", "210")[0] == 401
        assert post(service, "setpoint", "210", "another-token-of-good-length")[0] == 200
        file.write_text("")
        assert post(service, "setpoint", "220", " ")[0] == 503
    assert "A write was refused" in caplog.text
    assert TOKEN not in caplog.text


def test_an_instance_in_standby_refuses(tmp_path, broker):
    loops = {"oven": known_oven(tmp_path)}
    with (
        Service(tmp_path / "old", broker, loops, http={"token": TOKEN}) as old,
        Service(tmp_path / "new", broker, loops, mqtt={"instance": "newer"}),
    ):
        wait_until(lambda: old.state()["phase"] == "standby")
        status, answer = post(old, "setpoint", "200")
        assert (status, old.state()["setpoint"]) == (409, 170)
        assert "newer" in answer["error"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_as_people_save_it(tmp_path, encoding):
    (tmp_path / "token").write_bytes(f" {TOKEN}\r\n\r\n".encode(encoding))
    assert read_token(HttpSettings(token_file=tmp_path / "token")) == TOKEN


def test_a_token_from_the_environment(tmp_path):
    raw = b"[loops.a]\nsample_time=1\nmeasurement={topic='y',range=[0,1]}\ncommand={topic='u',range=[0,1]}"
    settings = parse_settings(raw, tmp_path / "a.toml", {"SELFTUNE_HTTP__TOKEN": TOKEN})
    assert is_authorized(f"bearer {TOKEN}", read_token(settings.http))
    assert not is_authorized(f"Basic {TOKEN}", TOKEN)
    assert TOKEN not in repr(settings)


@pytest.mark.parametrize("token", ["", "hunter2", "a token with spaces in it", "x" * 600])
def test_a_poor_token_is_an_error_that_does_not_quote_it(token):
    with pytest.raises(
        InputError, match=r"^http\.token: a token is 16 to 512 ASCII characters with"
    ) as error:
        read_token(HttpSettings(token=token))
    assert not token or token not in str(error.value)
