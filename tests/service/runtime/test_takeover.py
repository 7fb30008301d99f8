"""Checkpoints through a broker that is slow with them, or does not take them."""

import threading
from contextlib import closing

import pytest

from service.loop.checkpoint import save_checkpoint
from service.storage import checkpoint_message
from service.storage.checkpoint_file import CheckpointFiles
from tests.support.bench import Bench, oven
from tests.support.broker import Broker, needs_mosquitto
from tests.support.proxy import Proxy
from tests.support.rig import Peer, Service
from tests.support.waiting import wait_until

pytestmark = needs_mosquitto
TOPIC = "selftune/checkpoints/oven"
TABLE = oven(measurement={"trip": {"high": 250, "latch": True}}, command={"safe": 0})


@pytest.fixture(scope="module")
def checkpoint():
    """Of a loop that has commissioned itself, and been given a setpoint."""
    bench = Bench(TABLE, model=None)
    bench.request("setpoint", 171)
    bench.run(400)
    bench.loop.sequence_number = 1
    return save_checkpoint(bench.loop)


def service(folder, broker, **mqtt):
    return Service(folder, broker, {"oven": TABLE}, state={"broker": True, "interval": 0.05}, mqtt=mqtt)


def no_waiting(monkeypatch, retained_within):
    monkeypatch.setattr("service.runtime.checkpoint_receiver.GRACE", 0, raising=False)
    monkeypatch.setattr("service.runtime.takeover.RETAINED_WITHIN", retained_within)


def is_retained_checkpoint(packet):
    return packet.topic.startswith(TOPIC) and packet.flags & 1


@pytest.mark.parametrize("client", ["aiomqtt", "mqttium"])
def test_a_checkpoint_that_comes_300_ms_late_is_waited_for(tmp_path, broker, peer, checkpoint, client):
    def down(packet, send):
        threading.Timer(0.3, send, [packet.raw]).start() if is_retained_checkpoint(packet) else send(
            packet.raw
        )

    peer.publish(TOPIC, checkpoint_message.pack(checkpoint), retain=True)
    peer.sync()
    with Proxy(broker, down=down) as proxy, service(tmp_path, proxy, client=client) as moved:
        wait_until(lambda: moved.state()["setpoint"] == 171, 10)
        assert peer.exchange(171) == pytest.approx(checkpoint["facts"]["command"][0], abs=1)
    peer.sync()
    while peer.pending(TOPIC):
        assert checkpoint_message.unpack(peer.next(TOPIC).payload)["facts"]["model"]


def test_a_still_later_one_is_taken_with_what_has_happened_since(
    tmp_path, broker, peer, checkpoint, monkeypatch
):
    no_waiting(monkeypatch, 60)
    held = []

    def down(packet, send):
        held.append((send, packet.raw)) if is_retained_checkpoint(packet) else send(packet.raw)

    peer.publish(TOPIC, checkpoint_message.pack(checkpoint), retain=True)
    peer.next(TOPIC)
    with Proxy(broker, down=down) as proxy, service(tmp_path, proxy) as moved:
        peer.request("oven", "freeze", "on")
        assert peer.exchange(260) == 0
        files = CheckpointFiles(tmp_path / "state", "oven")
        wait_until(
            lambda: (
                moved.fleet.checkpoint_writer.written >= 2
                or not peer.publish("plant/oven/measurement", "260")
            )
        )
        peer.sync()
        assert (moved.state()["model"], peer.pending(TOPIC)) == (None, 0)
        send, raw = held[-1]
        send(raw)
        peer.event("checkpoint_received")
        peer.exchange(171)
        state = moved.state()
        assert (state["setpoint"], state["frozen"], state["phase"]) == (171, True, "tripped")
        assert (
            checkpoint_message.unpack(peer.next(TOPIC).payload)["facts"]["model"]
            == checkpoint["facts"]["model"]
        )
    assert files.read(files.current)["facts"]["model"] == checkpoint["facts"]["model"]


def test_a_blank_loop_that_stops_while_it_waits_does_not_outrank_the_broker(
    tmp_path, broker, peer, checkpoint, monkeypatch
):
    no_waiting(monkeypatch, 60)
    peer.publish(TOPIC, checkpoint_message.pack(checkpoint), retain=True)
    peer.sync()
    with (
        Proxy(broker, down=lambda packet, send: is_retained_checkpoint(packet) or send(packet.raw)) as proxy,
        service(tmp_path, proxy),
    ):
        peer.exchange(170)
    with service(tmp_path, broker) as again:
        assert again.state()["setpoint"] == 171


def test_after_a_crash_the_broker_has_the_learning_state_too(tmp_path, broker, peer, checkpoint, monkeypatch):
    no_waiting(monkeypatch, 0)
    CheckpointFiles(tmp_path / "a" / "state", "oven").write(checkpoint)
    with service(tmp_path / "a", broker):
        peer.request("oven", "setpoint", 172)
        wait_until(
            lambda: (
                TOPIC in peer.last
                and checkpoint_message.unpack(peer.last[TOPIC])["facts"]["setpoint"] == [172]
            )
        )
        left = peer.last[TOPIC]
    assert len(left) < 4096
    peer.publish(TOPIC, left, retain=True)
    peer.sync()
    with service(tmp_path / "b", broker) as b:
        assert b.state()["setpoint"] == 172
        assert b.fleet.runners["oven"].loop.tuner.history.length >= 400


@pytest.mark.parametrize(
    ("limit", "version", "client"),
    [
        ("max_packet_size", "5", "aiomqtt"),
        ("max_packet_size", "5", "mqttium"),
        ("max_packet_size", "3.1.1", "aiomqtt"),
        ("max_packet_size", "3.1.1", "mqttium"),
        ("message_size_limit", "3.1.1", "aiomqtt"),
        ("message_size_limit", "5", "mqttium"),
    ],
)
def test_a_checkpoint_over_the_brokers_limit_raises_an_alarm_and_control_goes_on(
    tmp_path, checkpoint, limit, version, client, monkeypatch
):
    no_waiting(monkeypatch, 0)
    CheckpointFiles(tmp_path / "state", "oven").write(checkpoint)
    with Broker(tmp_path, f"{limit} 4000\n") as broker, closing(Peer(broker.port)) as peer:
        limited = service(tmp_path, broker, client=client, version=version, keepalive=1).start(wait=False)
        try:
            alarm = wait_until(lambda: limited.state()["alarm"], 20)
            assert "checkpoint" in alarm
            assert "size" in alarm
            wait_until(limited.ready)
            connects, saves = limited.fleet.connection.connects, limited.fleet.checkpoint_writer.written
            wait_until(lambda: peer.exchange(171) and limited.fleet.checkpoint_writer.written > saves + 5)
            assert limited.fleet.connection.connects == connects
            assert connects == 1 or (limit, version) != ("max_packet_size", "5")
            assert (
                checkpoint_message.unpack(peer.next(TOPIC).payload)["facts"]["model"]
                == checkpoint["facts"]["model"]
            )
        finally:
            limited.stop()
