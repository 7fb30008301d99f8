"""Discovery, with the templates rendered as Home Assistant renders them: by a sandboxed Jinja."""

import json
import re
from contextlib import closing

import pytest
from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment

from service.config.loop import LoopSettings
from service.mqtt.discovery import device, device_id
from service.mqtt.topics import Topics
from tests.support.bench import oven
from tests.support.broker import needs_mosquitto
from tests.support.chamber import chamber
from tests.support.rig import Peer, Service
from tests.support.waiting import wait_until
from tests.support.watched import known_column, known_oven

TOPICS = Topics("selftune", "test")
ON = {"home_assistant": {"discovery": True}}


def render(template, **names):
    return ImmutableSandboxedEnvironment(undefined=StrictUndefined).from_string(template).render(names)


def topic(loop):
    return f"homeassistant/device/{device_id(TOPICS, loop)}/config"


def shown(peer, config):
    """Each entity's state, by its name."""
    state = json.loads(wait_until(lambda: peer.last.get(config["state_topic"])))
    return {
        each["name"]: render(each["value_template"], value_json=state)
        for each in config["components"].values()
        if "value_template" in each
    }


def test_a_loop_is_a_device_that_can_be_read_and_set(tmp_path, broker, peer):
    loops = {
        "oven": known_oven(tmp_path, measurement={"trip": {"high": 250}}),
        "column": known_column(tmp_path),
    }
    with Service(tmp_path, broker, loops, **ON) as service:
        peer.subscribe("homeassistant/#")
        config = json.loads(peer.next(topic("oven")).payload)
        parts = config["components"]
        assert peer.last[config["availability_topic"]] == b"online"
        assert (
            shown(peer, config).items() >= {"Measurement": "None", "Mode": "auto", "Problem": "OFF"}.items()
        )
        assert (parts["setpoint_0"]["min"], parts["setpoint_0"]["max"]) == (0, 250)
        peer.publish(parts["setpoint_0"]["command_topic"], "180")
        peer.publish(parts["mode"]["command_topic"], parts["mode"]["options"][1])
        command = peer.exchange(260)
        wanted = {"Setpoint": "180.0", "Mode": "manual", "Measurement": "260.0", "Command": str(command)}
        wait_until(
            lambda: shown(peer, config).items() >= (wanted | {"Problem": "ON", "Phase": "tripped"}).items()
        )

        bottom = json.loads(peer.next(topic("column")).payload)["components"]["setpoint_1"]
        state = json.loads(wait_until(lambda: peer.last.get(bottom["json_attributes_topic"])))
        this = {"attributes": json.loads(render(bottom["json_attributes_template"], value_json=state))}
        peer.publish(bottom["command_topic"], render(bottom["command_template"], value=45, this=this))
        wait_until(lambda: service.state("column")["setpoint"] == [60, 45])

        service.tables["loops"] = {"column": known_oven(tmp_path)}
        service.reload()
        assert peer.next(topic("oven")).payload == b""
        first, second = (json.loads(peer.next(topic("column")).payload)["components"] for _ in range(2))
        assert first["setpoint_1"] == {"platform": "number"}
        assert second.keys() == parts.keys()


def test_a_temperature_loop_is_a_thermostat_whose_off_turns_the_heater_off(tmp_path, broker, peer):
    table = known_oven(tmp_path, measurement={"unit": "degC"}, command={"unit": "%", "safe": 100})
    with Service(tmp_path, broker, {"oven": table}, **ON) as service:
        peer.subscribe("homeassistant/#")
        parts = json.loads(peer.next(topic("oven")).payload)["components"]
        climate = parts["climate"]
        units = [parts[key]["unit_of_measurement"] for key in ("measurement_0", "setpoint_0", "output_0")]
        assert (climate["temperature_unit"], units) == ("C", ["°C", "°C", "%"])

        def set_mode(mode):
            peer.publish(climate["mode_command_topic"], render(climate["mode_command_template"], value=mode))

        def thermostat():
            keys = ("mode_state", "action", "current_temperature", "temperature_state")
            return [render(climate[f"{key}_template"], value_json=service.state()) for key in keys]

        assert peer.exchange(160) > 0
        assert thermostat() == ["auto", "heating", "160.0", "170.0"]
        set_mode("off")
        assert peer.exchange(161) == 0
        assert thermostat()[:2] == ["off", "off"]
        peer.publish(parts["output_0"]["command_topic"], "12.5")
        assert peer.exchange(161) == 12.5
        assert thermostat()[:2] == ["off", "heating"]
        set_mode(climate["modes"][1])
        peer.publish(parts["freeze"]["command_topic"], "ON")
        wait_until(lambda: render(parts["freeze"]["value_template"], value_json=service.state()) == "ON")
        assert thermostat()[0] == "auto"
        peer.publish(climate["mode_command_topic"], "warm")
        assert "neither on nor off" in peer.event("request_refused")["reason"]


@pytest.mark.parametrize(
    ("keys", "model", "command", "action"),
    [
        ({}, None, None, "idle"),
        ({}, None, 40, "heating"),
        ({}, {"b": [0.1, -0.3]}, 40, "cooling"),
        ({}, {"b": [0.1]}, 0.5, "idle"),
        ({"tuning": {"sign": "negative"}}, None, 40, "cooling"),
        ({"command": {"range": [-100, 100]}}, {"b": [0.1]}, -40, "cooling"),
        (
            {"disturbance": {"topic": "a", "range": [0, 1]}},
            {"channels": [[{"b": [-1]}, {"b": [9]}]]},
            40,
            "cooling",
        ),
    ],
)
def test_a_thermostats_action_follows_the_plants_direction(keys, model, command, action):
    config = device(TOPICS, "a", LoopSettings.model_validate(oven(measurement={"unit": "°F"}, **keys)))
    state = {"mode": "auto", "model": model, "command": command, "applied": None}
    assert render(config["components"]["climate"]["action_template"], value_json=state) == action


def test_a_split_range_is_a_thermostat_that_heats_and_cools():
    table = chamber(measurement={"unit": "°C"}, tuning={"pid": {"gain": 2}})
    components = device(TOPICS, "a", LoopSettings.model_validate(table))["components"]
    assert components["climate"]["modes"] == ["off", "heat_cool"]
    for command, action in (([40, 0], "heating"), ([0, 40], "cooling"), ([0, 0], "idle")):
        state = {"mode": "auto", "model": None, "command": command, "applied": [None, None]}
        assert render(components["climate"]["action_template"], value_json=state) == action
    assert json.loads(render(components["output_1"]["command_template"], value=30)) == [0, 30]
    assert render(components["in_charge"]["value_template"], value_json={"in_charge": "pid"}) == "pid"


def test_programs_are_offered_where_a_loop_names_them(tmp_path, broker, peer):
    assert "program" not in device(TOPICS, "a", LoopSettings.model_validate(oven()))["components"]
    table = known_oven(tmp_path, programs={"bake": [{"to": 200, "over": "1h"}, {"hold": "30min"}]})
    with Service(tmp_path, broker, {"oven": table}, **ON):
        peer.subscribe("homeassistant/#")
        config = json.loads(peer.next(topic("oven")).payload)
        select = config["components"]["program"]
        assert select["options"] == ["stop", "bake"]
        peer.exchange(170)
        for option, segment, minutes in (("bake", "1", "90"), ("stop", "None", "None")):
            peer.publish(select["command_topic"], option)
            wanted = {"Program": option, "Program segment": segment, "Program time left": minutes}
            wait_until(lambda wanted=wanted: shown(peer, config).items() >= wanted.items())


def test_only_a_temperature_makes_a_thermostat():
    for unit in (None, "%", "cfm", "K"):
        settings = LoopSettings.model_validate(oven(measurement={"unit": unit}))
        assert "climate" not in device(TOPICS, "a", settings)["components"]


@needs_mosquitto
def test_a_broker_that_has_forgotten_is_told_again(tmp_path, broker):
    with Service(tmp_path, broker, {"oven": oven()}, **ON):
        for _ in range(2):
            with closing(Peer(broker.port, ["homeassistant/#"])) as peer:
                peer.next(topic("oven"))
            with closing(Peer(broker.port, ["homeassistant/#"])) as peer:
                assert peer.next(topic("oven")).retain
            broker.kill()
            broker.start()


def test_the_owner_announces_and_only_if_asked_to(tmp_path, broker, peer):
    peer.subscribe("homeassistant/#")

    def announcer():
        return json.loads(peer.next(topic("oven")).payload)["availability_topic"].split("/")[2]

    with (
        Service(tmp_path / "plain", broker, {"kiln": oven("kiln")}, mqtt={"instance": "plain"}),
        Service(tmp_path / "old", broker, {"oven": oven()}, **ON),
    ):
        assert announcer() == "test"
        with Service(tmp_path / "new", broker, {"oven": oven()}, mqtt={"instance": "newer"}, **ON):
            assert announcer() == "newer"
        assert announcer() == "test"
    assert peer.pending(topic("kiln")) == 0


def test_names_stay_out_of_templates_and_identifiers_are_distinct():
    name = "{{ 7 * 7 }} é"
    table = oven(measurement={"name": name, "range": [0, 0.01]}, setpoint=0, mode="observe")
    del table["command"]["initial"]
    config = device(TOPICS, name, LoopSettings.model_validate(table))
    parts = config["components"]
    assert config["device"]["name"] == name
    assert not any("7" in text for each in parts.values() for key, text in each.items() if "template" in key)
    assert len({each["unique_id"] for each in parts.values()}) == len(parts)
    assert (parts["mode"]["options"], parts["setpoint_0"]["step"]) == (["observe"], 0.001)
    identities = {device_id(each, loop) for each in (TOPICS, Topics("b", "test")) for loop in ("a b", "a_b")}
    assert len(identities) == 4
    assert all(re.fullmatch(r"[A-Za-z0-9_-]+", each) for each in identities)
