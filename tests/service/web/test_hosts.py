"""The names that the server answers to."""

from contextlib import closing
from http.client import HTTPConnection

import pytest

from service.config.http import HttpSettings
from service.config.load import parse_settings
from service.errors import InputError
from tests.support.rig import Service
from tests.support.watched import TOKEN, known_oven

LOOP = b"[loops.a]\nsample_time=1\nmeasurement={topic='y',range=[0,1]}\ncommand={topic='u',range=[0,1]}"


def status(service, host, path="/api/loops", body=None):
    with closing(HTTPConnection("127.0.0.1", service.port, timeout=60)) as connection:
        headers = {"Host": host, "Authorization": f"Bearer {TOKEN}"}
        connection.request("POST" if body else "GET", path, body, headers)
        return connection.getresponse().status


def test_only_the_listed_hosts_and_the_machine_itself_are_answered(tmp_path, broker, caplog):
    http = {"allowed_hosts": ["Plant.example.com:8443", "bücher.example", "2001:DB8::1"], "token": TOKEN}
    own = ["localhost", "localhost:9464", "127.0.0.1:1", "[::1]:9464", "plant.example.com"]
    own += ["PLANT.example.com.:80", "xn--bcher-kva.example", "[2001:db8:0::1]:80"]
    foreign = ["other.example", "plant.example.com.other.example", "a.plant.example.com", "127.0.0.1.example"]
    foreign += [
        "localhost.example",
        "other.example@localhost",
        "localhost/x",
        "192.0.2.1",
        "",
        "[",
        "a..b",
        "é",
    ]
    with Service(tmp_path, broker, {"oven": known_oven(tmp_path)}, http=http) as service:
        assert {host: status(service, host) for host in own} == dict.fromkeys(own, 200)
        assert {host: status(service, host) for host in foreign} == dict.fromkeys(foreign, 421)
        paths = ["/", "/metrics", "/page/fleet", "/api/loops/oven", "/absent"]
        assert {status(service, "other.example", path) for path in paths} == {421}
        assert status(service, "other.example", "/api/loops/oven/set/setpoint", "200") == 421
        assert service.state()["setpoint"] == 170
    assert caplog.text.count("http.allowed_hosts") == 1


def test_without_the_key_a_proxy_may_pass_on_any_name(tmp_path, broker, caplog):
    with Service(tmp_path, broker, {"oven": known_oven(tmp_path)}) as service:
        assert "allowed_hosts" not in caplog.text
        assert [status(service, host) for host in ("plant.example.com", "other.example")] == [200, 200]
    assert caplog.text.count("Set http.allowed_hosts") == 1


def test_a_probe_may_name_the_address_that_it_calls_or_the_one_listened_on():
    from service.web.hosts import is_known

    settings = HttpSettings(listen="plant:9464", allowed_hosts=[])
    hosts = ("192.0.2.7:9464", "plant:9464", "192.0.2.8:9464")
    assert [is_known(host, "192.0.2.7", settings) for host in hosts] == [True, True, False]


@pytest.mark.parametrize("text", ["plant.example.com", '["plant.example.com"]', " plant.example.com\n"])
def test_the_hosts_from_the_environment(tmp_path, text):
    settings = parse_settings(LOOP, tmp_path / "a.toml", {"SELFTUNE_HTTP__ALLOWED_HOSTS": text})
    assert settings.http.allowed_hosts == ("plant.example.com",)


@pytest.mark.parametrize(
    "host", ["*", "*.example.com", ".example.com", "https://a.example/", "a,b", "", "a:b"]
)
def test_what_is_no_host_is_an_error_that_says_what_to_write(tmp_path, host):
    with pytest.raises(InputError, match=r"http\.allowed_hosts.* is not a host; list names such as"):
        parse_settings(f"http.allowed_hosts = ['{host}']\n".encode() + LOOP, tmp_path / "a.toml", {})
