"""Loops behind Sparkplug edge nodes, through a real broker."""

import json
import struct
import threading
from contextlib import closing

import pytest

from service.mqtt import inbox
from service.mqtt.sparkplug import host, session
from tests.support import sparkplug as wire
from tests.support.bench import oven, oven_plant
from tests.support.broker import needs_mosquitto
from tests.support.edge_node import EdgeNode, needs_edge_node
from tests.support.rig import Peer, Service, write_config
from tests.support.sparkplug import DOUBLE, bd_seq, fields, metric, payload
from tests.support.waiting import wait_until
from tests.support.watched import PATIENT, known_oven

pytestmark = needs_mosquitto
OVEN = "Bakery/Gateway/Oven"
REBIRTH = ("Node Control/Rebirth", "Boolean", True)


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    """The rate of requests has tests of its own, and a loaded machine is not a node that fails to answer."""
    monkeypatch.setattr(session, "REBIRTH_INTERVAL", 0.5)
    monkeypatch.setattr(session, "BIRTH_TIMEOUT", 3600)


def behind_node(table, measured="Zone 1/Temperature", commanded="Zone 1/Heater", **command):
    for key, name in (("measurement", measured), ("command", commanded)):
        if name:
            del table[key]["topic"]
            table[key] |= {"sparkplug": OVEN, "metric": name}
    table["command"] |= {"safe": 0} | command
    return table


def heat(node):
    while (command := node.next()) == REBIRTH:
        pass
    assert command[:2] == ("Zone 1/Heater", "Double")
    return command[2]


def control(node, plant, samples):
    for _ in range(samples):
        node.tell(plant.measure())
        plant.advance(heat(node))


@needs_edge_node
def test_a_life_behind_an_edge_node_that_others_wrote(tmp_path, broker, peer, monkeypatch):
    # Only a second request could put a birth among the samples.
    monkeypatch.setattr(session, "REBIRTH_INTERVAL", 3600)
    plant, loops = oven_plant(), {"oven": behind_node(oven(measurement=PATIENT))}
    with EdgeNode(broker, plant.measure()) as node, Service(tmp_path, broker, loops) as service:
        # The service has joined late.
        assert node.next() == REBIRTH
        plant.advance(heat(node))
        control(node, plant, 400)
        peer.event("model_adopted")
        assert service.state()["model"]["gain"] == pytest.approx(3, rel=0.15)
        peer.request("oven", "setpoint", 200)
        peer.event("request_accepted")
        control(node, plant, 120)
        assert plant.output == pytest.approx(200, abs=1)

        node.kill()
        peer.event("sensor_lost")
        state = service.state()
        assert (state["phase"], state["command"]) == ("sensor_lost", 0)
        assert "Bakery/Gateway/Oven is dead" in state["alarm"]
        for _ in range(10):
            plant.advance(0)

        with EdgeNode(broker, plant.measure()) as reborn:
            assert heat(reborn) == 0
            peer.event("sensor_returned")
            plant.advance(heat(reborn))
            control(reborn, plant, 120)
            state = service.state()
            assert plant.output == pytest.approx(200, abs=1)
            assert (state["alarm"], state["bad_readings"]) == (None, 0)
            assert state["phase"] in ("controlling", "trial")

            monkeypatch.setattr(session, "REBIRTH_INTERVAL", 0)
            reborn.tell("skip")
            reborn.tell(200)
            wait_until(lambda: reborn.next() == REBIRTH)
            reborn.tell("unplug")
            wait_until(lambda: reborn.next()[2] == 0)
            peer.event("sensor_lost")


@needs_edge_node
def test_check_lists_the_metrics_and_what_is_wrong(tmp_path, broker, selftune):
    loops = {
        "good": behind_node(oven()),
        "misspelt": behind_node(oven(), "Zone1/Temperature", "Door open"),
        "absent": oven(measurement={"sparkplug": "Bakery/Gateway/Kiln", "metric": "T"}),
    }
    del loops["absent"]["measurement"]["topic"]
    path = write_config(tmp_path / "a.toml", {"mqtt": {"url": broker.url}, "loops": loops})
    with EdgeNode(broker, 20.6) as node:
        status, out, _ = selftune("check", path, "--connect", "--seconds", 3)
        node.kill()
        assert set(node.commands.queue) == {REBIRTH}
    parts = out.split("\n\n")
    assert status == 1
    assert not any("PROBLEM" in each for each in parts if each.startswith("good:"))
    for said in (
        "did you mean 'Zone 1/Temperature'?",
        "'Door open' is Boolean, so the command needs a `relay`",
        "no birth certificate has come from Bakery/Gateway/Kiln",
        "\n    Zone 1/Temperature: Float 20.6\n    Zone 1/Heater: Double 0.0\n",
        "Fan: Int16 -1",
    ):
        assert said in out


def topic(kind):
    return f"spBv1.0/Bakery/{kind}/Gateway" + ("/Oven" if kind.startswith("D") else "")


def birth(temperature=170):
    metrics = metric("Zone 1/Temperature", temperature, 1, DOUBLE), metric("Zone 1/Heater", 0, 2, DOUBLE)
    return (topic("NBIRTH"), payload(0, bd_seq(1))), (topic("DBIRTH"), payload(1, *metrics))


def be_born(peer, temperature=170):
    for message in birth(temperature):
        peer.publish(*message)


def commanded(peer):
    message = peer.next(topic("DCMD"))
    assert not message.retain
    return struct.unpack("<d", fields(fields(message.payload)[2])[wire.DOUBLE_VALUE])[0]


def test_a_command_that_cannot_be_sent_is_said_not_learned_from_and_sent_at_the_birth(tmp_path, broker, peer):
    peer.subscribe(topic("DCMD"))
    table = behind_node(known_oven(tmp_path, mode="manual"), measured=None, repeat="1h")
    with Service(tmp_path, broker, {"oven": table}) as service:
        peer.publish("plant/oven/measurement", 170)
        assert f"no birth certificate has come from {OVEN}" in peer.event("sparkplug_unsent")["reason"]
        wait_until(lambda: service.fleet.runners["oven"].loop.event_log.gaps)
        be_born(peer)
        assert commanded(peer) == 50
        peer.event("sparkplug_sent")
        # With `repeat`, no command is due that could show that the device has gone.
        peer.publish(topic("DDEATH"), payload(2))
        assert "is dead" in peer.event("sparkplug_unsent")["reason"]
        peer.request("oven", "mode", "observe")
        wait_until(lambda: service.state()["alarm"] is None)


def test_a_value_is_held_through_a_reload_but_not_through_an_outage(tmp_path, broker):
    table = behind_node(known_oven(tmp_path, trigger="clock", mode="observe"))
    with Service(tmp_path, broker, {"oven": table}) as service:
        with closing(Peer(broker.port)) as peer:
            be_born(peer, 150)
            wait_until(lambda: service.state()["measurement"] == 150)
            peer.publish(topic("DCMD"), payload(None, metric(value=35, alias=2)))
            wait_until(lambda: service.fleet.runners["oven"].loop.actuators[0].reported.value == 35)
        service.tables["loops"]["second"] = behind_node(known_oven(tmp_path, mode="observe"), commanded=None)
        service.reload()
        wait_until(lambda: service.state("second")["measurement"] == 150)

        broker.kill()
        wait_until(lambda: not service.ready())
        broker.start()
        with closing(Peer(broker.port, [topic("NCMD")])) as peer:
            wait_until(service.ready)
            # Aliases from before the outage are not to be trusted.
            wait_until(
                lambda: peer.publish(topic("DDATA"), payload(2, metric(value=99, alias=1))) and peer.last
            )
            assert fields(fields(peer.next(topic("NCMD")).payload)[2])[1] == b"Node Control/Rebirth"
            assert service.state()["measurement"] != 99
            be_born(peer, 160)
            wait_until(lambda: service.state()["measurement"] == 160)


def test_a_flood_sheds_data_but_no_birth_or_death(tmp_path, broker, peer, monkeypatch):
    monkeypatch.setattr(inbox, "MAX_MESSAGES", 20)
    flood = [(topic("DDATA"), payload(i, metric(value=171, alias=1))) for i in range(2, 102)]
    others = [(f"spBv1.0/Bakery/DDATA/Gateway/{i}", payload(i)) for i in range(100)]
    messages = [*birth(), *flood, (topic("DDEATH"), payload(102)), *others, *birth(180), *others]
    with Service(tmp_path, broker, {"oven": behind_node(known_oven(tmp_path))}) as service:
        done = threading.Event()

        def all_at_once():
            for message in messages:
                service.fleet.receive(*message, False)
            done.set()

        service.events.call_soon_threadsafe(all_at_once)
        assert done.wait(60)
        peer.event("sensor_lost")
        peer.event("sensor_returned")
        assert service.state()["measurement"] == 180
        assert service.fleet.inbox.shed > 200


def test_a_recording_of_a_sparkplug_loop_replays(tmp_path, broker, peer, selftune):
    peer.subscribe(topic("DCMD"))
    loops = {"oven": behind_node(known_oven(tmp_path, measurement={"unit": "°C"}))}
    with Service(tmp_path, broker, loops, recording={"directory": "recordings"}):
        be_born(peer)
        commanded(peer)
        peer.publish(topic("DDEATH"), payload(2))
        assert commanded(peer) == 0
    status, out, err = selftune("replay", tmp_path / "recordings" / "oven", "--json")
    assert status == 0, err
    assert json.loads(out)["loop"] == "oven"


def test_without_protobuf_the_message_names_the_extra(tmp_path, broker, selftune, monkeypatch):
    monkeypatch.setattr(host, "find_spec", lambda _: None)
    path = write_config(
        tmp_path / "a.toml",
        {"mqtt": {"url": broker.url}, "loops": {"oven": behind_node(oven(), measured=None)}},
    )
    status, _, err = selftune("check", path, "--connect")
    assert status == 2
    assert "the extra [sparkplug]" in err
