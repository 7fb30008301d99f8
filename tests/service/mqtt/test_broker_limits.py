"""Brokers that lack a feature, or limit one."""

import re
import shutil
import ssl
import subprocess
from contextlib import closing

import pytest

from service.config.load import load_settings
from service.mqtt.login import make_login
from service.ports import free_port
from service.runtime.shard import Shard
from tests.support.bench import oven
from tests.support.broker import Broker, needs_mosquitto
from tests.support.proxy import Proxy
from tests.support.rig import ROOT, Peer, Service
from tests.support.waiting import wait_until

pytestmark = needs_mosquitto
MANUAL = {"oven": oven(mode="manual")}
STATUS = "selftune/instances/test/status"
CLIENTS = pytest.mark.parametrize("client", ["aiomqtt", "mqttium"])
VERSIONS = pytest.mark.parametrize("version", ["3.1.1", "5"])


@CLIENTS
def test_no_subscribe_has_more_than_8_filters(tmp_path, broker, peer, client):
    def up(packet, send):
        if len(packet.filters) > 8:
            raise ConnectionError
        send(packet.raw)

    loops = {f"zone{i}": oven(f"zone{i}", mode="manual") for i in range(12)}
    tables = {"mqtt": {"client": client}, "state": {"broker": client == "mqttium"}}
    with Proxy(broker, up) as proxy, Service(tmp_path, proxy, loops, **tables):
        assert [peer.exchange(170, name) for name in loops] == 12 * [50]


@CLIENTS
@VERSIONS
@pytest.mark.parametrize("lack", ["max_qos 0", "retain_available false"])
def test_a_broker_without_qos_1_or_retained_messages_is_used(tmp_path, lack, client, version, caplog):
    retains = lack == "max_qos 0"
    with Broker(tmp_path, f"{lack}\n") as broker, closing(Peer(broker.port)) as peer:
        with Service(tmp_path, broker, MANUAL, mqtt={"client": client, "version": version}) as service:
            assert peer.next(STATUS).payload == b"online"
            peer.next("selftune/loops/oven/state")
            assert peer.exchange(170) == 50
            with closing(Peer(broker.port)) as late:
                late.sync()
                assert late.pending(STATUS) == retains
            assert service.metric("selftune_mqtt_connects_total") == 1
        assert peer.next(STATUS).payload == b"offline"
    assert ("retains no messages" in caplog.text) != retains
    assert "Cannot connect" not in caplog.text


def test_checkpoints_cannot_rest_on_a_broker_that_retains_nothing(tmp_path):
    with (
        Broker(tmp_path, "retain_available false\n") as broker,
        Service(tmp_path, broker, MANUAL, state={"broker": True}) as service,
    ):
        assert "retains no messages" in wait_until(lambda: service.state()["alarm"])


@CLIENTS
def test_a_broker_that_is_still_starting_is_not_taken_to_lack_retained_messages(tmp_path, broker, client):
    hang_ups = iter(range(2))

    def up(packet, send):
        if next(hang_ups, None) is not None:
            raise ConnectionError
        send(packet.raw)

    with (
        Proxy(broker, up) as proxy,
        Service(tmp_path, proxy, MANUAL, mqtt={"client": client}),
        closing(Peer(broker.port)) as late,
    ):
        wait_until(lambda: late.subscribe(STATUS) or late.next(STATUS).retain, 20)


@CLIENTS
def test_the_client_id_can_be_set(tmp_path, client, caplog):
    with Broker(tmp_path, "clientid_prefixes plant-\n") as broker:
        refused = Service(tmp_path, broker, MANUAL, mqtt={"client": client}).start(wait=False)
        try:
            wait_until(lambda: "client_id" in caplog.text, 20)
        finally:
            refused.stop()
        with Service(tmp_path, broker, MANUAL, mqtt={"client": client, "client_id": "plant-oven"}):
            assert " as plant-oven " in (tmp_path / "mosquitto.log").read_text()


def test_shards_and_checks_do_not_share_a_client_id(tmp_path):
    settings = load_settings(Service(tmp_path, Broker(tmp_path), MANUAL, mqtt={"client_id": "id"}).config, {})
    will = STATUS, b"offline"
    shards = [make_login(Shard(i, 2).select(settings).mqtt, will).identifier for i in range(2)]
    assert [*shards, make_login(settings.mqtt).identifier] == ["id-0", "id-1", "id-check"]


@CLIENTS
def test_the_older_of_two_instances_with_one_client_id_stays_away(tmp_path, broker, peer, client):
    mqtt = {"client": client, "client_id": "same"}
    newer = {"oven": oven(mode="manual", command={"initial": 60})}
    with (
        Service(tmp_path / "old", broker, MANUAL, mqtt=mqtt) as old,
        Service(tmp_path / "new", broker, newer, mqtt=mqtt | {"instance": "newer"}) as new,
    ):
        assert "newer, has the same mqtt.client_id" in wait_until(lambda: old.state()["alarm"])
        wait_until(new.ready)
        connects = new.metric("selftune_mqtt_connects_total")
        # Longer than the two took to evict each other.
        wait_until(lambda: peer.exchange(170) == 60 and new.state()["samples"] > 25)
        assert (new.metric("selftune_mqtt_connects_total"), old.ready()) == (connects, False)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
@CLIENTS
def test_a_ca_that_strict_verification_refuses_is_explained_and_our_recipe_passes(
    tmp_path, client, caplog, monkeypatch
):
    def as_from_python_3_13(*arguments, default=ssl.create_default_context, **keys):
        context = default(*arguments, **keys)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    manual = (ROOT / "docs" / "broker.md").read_text().partition("## Certificates")[2]
    recipe = manual.partition("```sh\n")[2].partition("```")[0].replace("broker.example", "localhost")
    without_key_usage = re.sub(r"-addext keyUsage=\S+", "", recipe)
    for name, commands in {"lax": without_key_usage, "strict": recipe}.items():
        (folder := tmp_path / name).mkdir()
        subprocess.run(["sh", "-ec", commands], cwd=folder, check=True, capture_output=True)
        port = free_port()
        listener = f"listener {port} 127.0.0.1\nallow_anonymous true\n"
        mqtt = {"url": f"mqtts://localhost:{port}", "tls": {"ca_file": "ca.crt"}, "client": client}
        with Broker(
            folder, f"{listener}certfile {folder}/broker.crt\nkeyfile {folder}/broker.key\n"
        ) as broker:
            service = Service(folder, broker, MANUAL, mqtt=mqtt).start(wait=False)
            try:
                wait_until(service.ready if name == "strict" else lambda: "keyUsage=" in caplog.text, 20)
            finally:
                service.stop()
