"""Checkpoints through the broker. No two services here share a state directory."""

import json

import pytest

from benchmarks import shards
from service.storage import checkpoint_message
from tests.support.bench import oven, oven_plant
from tests.support.broker import Broker, needs_mosquitto
from tests.support.rig import Peer, Service
from tests.support.waiting import wait_until

pytestmark = needs_mosquitto
TOPIC = "selftune/checkpoints/oven"


@pytest.fixture(autouse=True)
def prompt_broker(monkeypatch):
    """Mosquitto sends what it retains at once, so these tests need not wait for more."""
    monkeypatch.setattr("service.runtime.checkpoint_receiver.GRACE", 0)
    monkeypatch.setattr("service.runtime.takeover.RETAINED_WITHIN", 0)


def service(folder, broker, loops=None, **mqtt):
    loops = loops or {"oven": oven(command={"on_stop": "hold"})}
    return Service(folder, broker, loops, state={"broker": True}, mqtt={"instance": folder.name} | mqtt)


def commission(service, peer):
    plant = oven_plant()
    while not shards.commissioned(service.state()):
        for _ in range(20):
            plant.advance(peer.exchange(plant.measure()))
    return plant


def set_setpoint(peer, value):
    peer.request("oven", "setpoint", value)
    wait_until(
        lambda: (
            peer.last.get(TOPIC)
            and checkpoint_message.unpack(peer.last[TOPIC])["facts"]["setpoint"] == [value]
        )
    )


@pytest.mark.parametrize("client", ["aiomqtt", "mqttium"])
def test_a_live_loop_is_handed_over_as_it_stands(tmp_path, broker, peer, client):
    with service(tmp_path / "old", broker, client=client) as old:
        plant = commission(old, peer)
        set_setpoint(peer, 190)
        # Samples that no checkpoint holds.
        for _ in range(5):
            plant.advance(peer.exchange(plant.measure()))
        before = old.state()
        with service(tmp_path / "new", broker, client=client) as new:
            after = new.state()
            kept = ("model", "setpoint", "samples", "command")
            assert {key: after[key] for key in kept} == {key: before[key] for key in kept}
            peer.event("checkpoint_received")
            peer.exchange(plant.measure())
            assert (old.state()["phase"], new.state()["phase"]) == ("standby", before["phase"])
            assert TOPIC not in new.fleet.connection._subscribed


def test_a_loop_that_comes_back_from_standby_has_the_last_owners_model(tmp_path, broker, peer):
    with service(tmp_path / "old", broker) as old:
        with service(tmp_path / "new", broker) as new:
            plant = commission(new, peer)
            for _ in range(100):
                plant.advance(last := peer.exchange(plant.measure()))
            model = new.state()["model"]
        peer.event("resumed")
        assert old.state()["model"] == model
        assert peer.exchange(plant.measure()) == pytest.approx(last, abs=2)
        assert shards.commissioned(old.state())


def test_a_request_that_comes_during_a_hand_over_is_obeyed(tmp_path, broker, peer, monkeypatch):
    monkeypatch.setattr("service.runtime.checkpoint_receiver.HAND_OVER_TIMEOUT", 60)
    with service(tmp_path / "first", broker):
        set_setpoint(peer, 171)
    claim = {"instance": "slow", "run": "r", "rank": 1, "loops": ["oven"]}
    peer.publish("selftune/instances/slow/claim", json.dumps(claim), retain=True)
    peer.sync()
    new = service(tmp_path / "new", broker).start(wait=False)
    try:
        peer.next("selftune/instances/new/claim")
        peer.request("oven", "setpoint", 172)
        peer.sync()
        assert not new.ready()
        peer.publish("selftune/handovers/oven", peer.last[TOPIC])
        wait_until(lambda: new.state()["setpoint"] == 172)
    finally:
        new.stop()


def test_an_owner_that_hands_nothing_over_is_not_waited_for_long(tmp_path, broker, peer, monkeypatch):
    monkeypatch.setattr("service.runtime.checkpoint_receiver.HAND_OVER_TIMEOUT", 0.05)
    with Service(tmp_path / "old", broker, {"oven": oven()}) as old, service(tmp_path / "new", broker) as new:
        peer.exchange(170)
        assert (new.state()["samples"], wait_until(lambda: old.state()["phase"] == "standby")) == (1, True)


def test_the_newer_of_the_file_and_the_broker_is_used(tmp_path, broker, peer):
    with service(tmp_path / "a", broker):
        set_setpoint(peer, 171)
    older = peer.last[TOPIC]
    with service(tmp_path / "b", broker) as b:
        assert b.state()["setpoint"] == 171
        set_setpoint(peer, 172)
    with service(tmp_path / "a", broker) as a:
        assert a.state()["setpoint"] == 172
    peer.publish(TOPIC, older, retain=True)
    peer.sync()
    with service(tmp_path / "a", broker) as a:
        assert a.state()["setpoint"] == 172
        wait_until(lambda: peer.last[TOPIC] != older)


def test_a_run_that_never_reached_the_broker_does_not_outrank_it(tmp_path, broker, peer):
    with service(tmp_path / "a", broker):
        set_setpoint(peer, 171)
    service(tmp_path / "b", Broker(tmp_path)).start(wait=False).stop()
    assert (tmp_path / "b" / "state" / "oven.checkpoint").exists()
    with service(tmp_path / "b", broker) as b:
        assert b.state()["setpoint"] == 171


def test_a_broker_that_lost_its_checkpoints_gets_them_again(tmp_path, broker):
    with service(tmp_path / "a", broker) as a:
        wait_until(lambda: a.fleet.checkpoint_writer.written)
        broker.kill()
        late = Peer(broker.start().port)
        assert checkpoint_message.unpack(late.next(TOPIC, patience=20).payload)["facts"]["mode"] == "auto"
        late.close()


def test_a_loop_that_a_reload_adds_is_fetched(tmp_path, broker, peer):
    with service(tmp_path / "a", broker):
        set_setpoint(peer, 171)
    loops = {"other": oven("other")}
    with service(tmp_path / "b", broker, loops) as b:
        loops["oven"] = oven()
        b.reload()
        assert b.state()["setpoint"] == 171


def test_a_damaged_checkpoint_on_the_broker_costs_nothing(tmp_path, broker, peer):
    with service(tmp_path / "a", broker):
        set_setpoint(peer, 171)
    peer.publish(TOPIC, b"selftune-parcel 1 9000000000000000000\njunk", retain=True)
    peer.sync()
    with service(tmp_path / "a", broker) as a:
        assert "from the broker is not used" in peer.event("checkpoint_damaged")["reason"]
        assert a.state()["setpoint"] == 171


def test_processes_share_loops_through_a_resize_and_a_kill(tmp_path):
    assert shards.run(tmp_path, loops=6, shards=1, both_kills=False) == []
