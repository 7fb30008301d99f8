"""Payloads, through the shipped example for each kind of device."""

import json
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.config.load import load_settings
from service.config.signals import CommandSettings
from service.loop.inputs import Availability, BadPayload, Readback, Reading
from service.mqtt import payloads
from service.mqtt.command_format import CommandFormat
from service.mqtt.loop_subscriptions import loop_subscriptions
from service.mqtt.payloads import MAX_NESTING, MAX_PAYLOAD_BYTES, Payload
from tests.support.rig import ROOT

DEVICES = load_settings(ROOT / "examples" / "devices.toml", {}).loops
EIGHT = 1767600000  # 2026-01-05T08:00:00Z
LEVEL = (
    '{"Payload":{"ns=2;s=Line1/Tank.Level":'
    '{"Value":51.5,%s"SourceTimestamp":"2026-01-05T08:00:00.2500000Z"}}}'
)
SIEMENS = (
    '{"vals":[{"id":"9","val":0,"qc":3},{"id":"207","val":4.1,"qc":%d,"ts":"2026-01-05T08:00:00.250Z"}]}'
)
KEPWARE = (
    '{"values":[{"id":"X","v":1,"q":true,"t":1},{"id":"Line1.Oven.T","v":181,"q":%s,"t":1767600000250}]}'
)


def read(device, payload, key="measurement"):
    (subscription,) = (each for each in loop_subscriptions(DEVICES[device]) if each.key == key)
    return subscription.read(payload if isinstance(payload, Payload) else Payload(payload.encode()))


@pytest.mark.parametrize(
    ("device", "payload", "value", "stamp"),
    [
        *(
            ("esphome", text, 61.5, None)
            for text in ("61.5", " 61.5\r\n", '"61.5"', "\ufeff61.5", "6.15e1\0")
        ),
        ("tasmota", '{"Time":"2026-01-05T08:00:00","DS18B20":{"Temperature":61.5}}', 61.5, EIGHT),
        ("zigbee", '{"temperature":21.5,"battery":null}', 21.5, None),
        ("zigbee", '{"temperature":"21.5"}', 21.5, None),
        ("shelly", '{"params":{"ts":1767600000.25,"switch:0":{"apower":740.2}}}', 0.7402, EIGHT + 0.25),
        ("kepware", KEPWARE % "true", 181, EIGHT + 0.25),
        ("siemens", SIEMENS % 3, 4.1, EIGHT + 0.25),
        ("opcua", LEVEL % "", 51.5, EIGHT + 0.25),
        ("opcua", '[{"Payload":{}},' + LEVEL % '"StatusCode":{"Code":0},' + "]", 51.5, EIGHT + 0.25),
    ],
)
def test_good_readings(device, payload, value, stamp):
    assert read(device, payload) == Reading(0, pytest.approx(value), stamp)


@pytest.mark.parametrize(
    ("device", "payload", "why"),
    [
        *(
            ("esphome", text, "not a number")
            for text in ("nan", "None", "unavailable", "", "inf", "1_0", "ON")
        ),
        ("esphome", "1e999", "not a finite number"),
        ("esphome", "61,5", "decimal comma"),
        ("esphome", '{"t":1}', "add a `select`"),
        pytest.param("esphome", "1" * (MAX_PAYLOAD_BYTES + 1), "larger than 256 KiB", id="large"),
        ("tasmota", '{"Time":"2026-01-05T08:00:00"}', "selects nothing"),
        ("tasmota", '{"Time":"soon","DS18B20":{"Temperature":1}}', "not a timestamp"),
        ("zigbee", '{"temperature":null}', "selects nothing"),
        ("zigbee", '{"temperature":true}', "not a number"),
        ("zigbee", '{"temperature":NaN}', "not a finite number"),
        ("zigbee", '{"temperature":1' + "0" * 400 + "}", "too large"),
        ("zigbee", '{"temperature":21', "not JSON"),
        ("zigbee", "[" * (MAX_NESTING + 1) + "]" * (MAX_NESTING + 1), "nested"),
        pytest.param("zigbee", "[" * 100_000, "nested", id="deep"),
        ("kepware", KEPWARE % "false", "quality is not good"),
        ("kepware", KEPWARE % "192", "make `quality` a comparison"),
        ("siemens", SIEMENS % 1, "quality is not good"),
        ("siemens", '{"vals":[{"id":"207","val":4,"qc":"3"}]}', "cannot be evaluated"),
        ("opcua", LEVEL % '"StatusCode":2147483648,', "quality is not good"),
    ],
)
def test_bad_readings(device, payload, why):
    event = read(device, payload)
    assert isinstance(event, BadPayload)
    assert why in event.reason
    assert len(event.reason) < 200


def test_a_partial_message_without_the_value_is_no_error():
    assert read("shelly", '{"params":{"ts":1767600000.25,"switch:0":{"output":true}}}') is None
    assert read("kepware", '{"values":[{"id":"X","v":1,"q":false}]}') is None


def test_flags_and_on_off_readbacks():
    assert read("esphome", "offline", "measurement.availability") == Availability(0, False)
    assert read("zigbee", '{"state":"online"}', "measurement.availability") == Availability(0, True)
    assert read("shelly", "true", "measurement.availability") == Availability(0, True)
    assert read("tasmota", "ON", "command.readback") == Readback(0, 100)


@pytest.mark.parametrize(
    ("device", "value", "payload"),
    [
        ("esphome", 40.04, "40.0"),
        ("tasmota", 100, "ON"),
        ("zigbee", 100, '{"state":"ON"}'),
        ("zigbee", 0, '{"state":"OFF"}'),
        ("shelly", 0, '{"id":1,"src":"selftune","method":"Switch.Set","params":{"id":0,"on":false}}'),
        ("kepware", 40.2, '[{"id":"Line1.Oven.Heat","v":40}]'),
        ("siemens", 40.0, '{"seq":1,"vals":[{"id":"208","val":40.0}]}'),
    ],
)
def test_commands_are_written_and_can_be_overheard(device, value, payload):
    form = CommandFormat(DEVICES[device].command[0])
    assert form.write(value) == payload.encode()
    assert form.read(Payload(payload.replace(":", ": ").encode())) == round(value)


def test_the_shelly_example_arms_the_switchs_own_timer():
    written = CommandFormat(DEVICES["shelly"].command[0]).write(100)
    assert json.loads(written)["params"] == {"id": 0, "on": True, "toggle_after": 60}


def test_another_actuators_command_on_a_shared_topic_is_not_overheard():
    assert read("kepware", '[{"id":"Line1.Fan","v":7}]', "command") is None


@given(share=st.floats(0, 1), scale=st.sampled_from([1, -0.5, 100 / 255]), decimals=st.integers(0, 3))
def test_scaling_and_rounding_keep_a_command_in_range(share, scale, decimals):
    form = CommandFormat(
        CommandSettings(topic="t", range=(4.3, 19.6), scale=scale, offset=2, decimals=decimals)
    )
    value = 4.3 + share * 15.3
    applied = float(form.write(value)) * scale + 2
    assert 4.3 - 1e-9 <= applied <= 19.6 + 1e-9
    assert applied == pytest.approx(value, abs=abs(scale) * 10**-decimals)


def test_a_payload_is_parsed_once_for_all_its_readers(monkeypatch):
    parses = []
    monkeypatch.setattr(payloads, "_parse_json", lambda text: parses.append(text) or json.loads(text))
    payload = Payload((KEPWARE % "true").encode())
    assert [read("kepware", payload).value for _ in range(3)] == 3 * [181]
    assert len(parses) == 1


def test_a_timestamp_without_a_zone_does_not_depend_on_ours(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5")
        time.tzset()
        event = read("tasmota", '{"Time":"2026-01-05T08:00:00","DS18B20":{"Temperature":1}}')
    time.tzset()
    assert event.stamp == EIGHT
