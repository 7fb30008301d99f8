"""Payloads that are not quite a number or not quite JSON, and commands with no exponent."""

import json
import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from service.config.loop import LoopSettings
from service.config.pattern import Pattern
from service.config.signals import CommandSettings
from service.loop.checkpoint import save_checkpoint
from service.loop.inputs import Availability, BadPayload, Inhibit, Readback, Reading
from service.mqtt.command_format import CommandFormat
from service.mqtt.documents import load_json
from service.mqtt.loop_subscriptions import loop_subscriptions
from service.mqtt.payloads import MAX_PAYLOAD_BYTES, Payload
from tests.support.bench import Bench, oven


def read(payload, key="measurement", **table):
    (subscription,) = (
        each for each in loop_subscriptions(LoopSettings.model_validate(oven(**table))) if each.key == key
    )
    return subscription.read(Payload(payload if isinstance(payload, bytes) else payload.encode()))


def refusal(*arguments, **table):
    event = read(*arguments, **table)
    assert isinstance(event, BadPayload)
    return event.reason


@pytest.mark.parametrize(
    "unit",
    [
        *("°C", "° C", "°F", "ºC", "℃", "C", "K", "degC", "deg C", "°", "%", "%RH", "% rH", "hPa", "mbar"),
        *("kWh", "W", "mA", "V", "l/min", "m³/h", "m3/h", "kg/m^3", "µS/cm", "µg/m³", "ppm", "rpm", "1/min"),
        *("psi", "PSI", "dBm", "kΩ", "W/m²", "mmHg", "pH", "lx", "N·m", "km/h", "Nm³/h", "mg/L"),
    ],
)
def test_a_unit_after_the_number_is_dropped(unit):
    spaces = (" ",) if unit[0].isdigit() else ("", " ", "\xa0", "\u202f")
    for space in spaces:
        assert read(f"20.6{space}{unit}\r\n") == Reading(0, 20.6)
    assert read(json.dumps({"t": f"-1.5 {unit}"}), measurement={"select": "t"}) == Reading(0, -1.5)


def test_a_unit_in_latin_1_a_typeset_minus_and_the_signals_own_unit():
    assert read("20.6 °C".encode("latin-1")) == Reading(0, 20.6)
    assert read("\u22123.5 °C") == Reading(0, -3.5)
    assert read("7 Stück", measurement={"unit": "Stück"}) == Reading(0, 7)
    assert read("40 %", "command") == Readback(0, 40)
    assert read("40 %", "command.readback", command={"readback": "a"}) == Readback(0, 40)


@pytest.mark.parametrize(
    "text",
    [
        *("0 errors", "404 Not Found", "85 ERR", "0x1F", "12:30", "1 234 W", "20.6 °C 45 %", "1.2k", "1e"),
        *("2026-01-05", "1.2.3", "3/4", "10³", "1½ bar", "nan °C", "°C", "20,6 °C", "1,234 W", "7 Stück"),
    ],
)
def test_other_text_after_a_number_is_no_reading(text):
    assert re.search("not a number|decimal comma", refusal(text))


@pytest.mark.parametrize(
    ("on", "off"),
    [("open", "closed"), ("OPENED", "CLOSE"), ("Active", "inactive"), ("1.0", "0.0"), ("detected", "clear")],
)
def test_flags_in_a_devices_own_words(on, off):
    assert [read(each, "inhibit", inhibit="a") for each in (on, off)] == [Inhibit(True), Inhibit(False)]


def test_a_contact_is_a_disturbance_but_says_nothing_sure_of_an_actuator():
    window = {"disturbance": {"topic": "a", "range": [0, 1]}}
    assert [read(each, "disturbance", **window).value for each in ("open", "closed")] == [1, 0]
    assert "not a number" in refusal("disconnected", "disturbance", **window)
    assert "not a number" in refusal("open", "command.readback", command={"readback": "a"})
    assert "neither on nor off" in refusal("unavailable", "inhibit", inhibit="a")


@pytest.mark.parametrize(
    "failure", ["nan", "-nan", "NAN", "-nan(ind)", "inf", "-INF", "ovf", "undefined", "-1.#IND00", "NaN"]
)
def test_a_failed_sensor_costs_its_neighbour_in_the_json_nothing(failure):
    payload = f'{{"A":{{"T":17.1}},"B":{{"T":{failure}}}}}'
    assert read(payload, measurement={"select": "A.T"}) == Reading(0, 17.1)
    assert "not a finite number" in refusal(payload, measurement={"select": "B.T", "partial": True})


@given(st.dictionaries(st.text('nai f"\\:,{'), st.text('nai f"\\:,{') | st.integers()))
def test_mending_json_leaves_its_strings_alone(document):
    mended, failed = load_json(f"[{json.dumps(document)},nan]")
    assert mended == document
    assert math.isnan(failed)


@pytest.mark.parametrize(
    ("payload", "select"),
    [('{"rssi":1,"state":"online"}', "state"), ('{"a b":[{"up":true}]}', '"a b"[0].up'), ('{"a":1}', "a")],
)
def test_json_on_a_flags_topic_is_refused_with_a_select_that_works(payload, select):
    key = "measurement.availability"
    assert f"select = {select!r}" in refusal(payload, key, measurement={"availability": "a"})
    mended = {"availability": {"topic": "a", "select": select}}
    assert read(payload, key, measurement=mended) == Availability(0, True)


def test_a_heater_at_rest_gets_zero():
    write = CommandFormat(CommandSettings(topic="a", range=(0, 100))).write
    assert [write(each) for each in (3.717310967647651e-17, -0.0, 2.5e-7)] == [b"0", b"0", b"0.00000025"]


@given(span=st.integers(-20, 25).map(lambda power: 10.0**power), share=st.floats(-1, 1))
def test_a_command_has_no_exponent_and_loses_nothing_that_matters(span, share):
    text = CommandFormat(CommandSettings(topic="a", range=(-span, span))).write(share * span).decode()
    assert re.fullmatch(r"-?\d+(\.\d+)?", text)
    assert float(text) == share * span or (text == "0" and abs(share) < 1e-11)


def test_a_pattern_picks_the_value_after_select_and_before_scale():
    assert read("H=45 T=20.6\r\n", measurement={"pattern": r"T=(\S+)$"}) == Reading(0, 20.6)
    w1 = {"select": "raw", "pattern": r"YES\n.* t=(-?\d+)", "scale": 0.001}
    assert read(json.dumps({"raw": "crc=57 YES\n72 01 t=23125"}), measurement=w1) == Reading(0, 23.125)
    assert "does not match" in refusal(json.dumps({"raw": "crc=00 NO\n00 00 t=0"}), measurement=w1)
    assert "needs text" in refusal('{"raw":{"t":1}}', measurement=w1)
    assert read("21.5", measurement={"pattern": r"\.(\d)"}) == Reading(0, 5)
    assert read("H=45", measurement={"pattern": r"T=(\S+)", "partial": True}) is None
    readback = {"readback": {"topic": "a", "pattern": r"relay (\w+)"}}
    assert read("relay on", "command.readback", command=readback) == Readback(0, 100)
    outside = {"topic": "a", "range": [-30, 40], "pattern": "außen: (.+)"}
    assert read("außen: -4 °C", "disturbance", disturbance=outside) == Reading(1, -4)


@pytest.mark.parametrize(
    ("pattern", "why"),
    [
        (r"\d+", "has 0"),
        (r"(\d+(\.\d+)?)", "has 2"),
        (r"(\d+", "not a regular expression"),
        (r"(?<=T=)(\d+)", "no lookahead, lookbehind"),
        (r"(.{1000})", "too complex"),
        ("", "has 0"),
    ],
)
def test_a_bad_pattern_is_refused_with_its_cause(pattern, why):
    with pytest.raises(ValidationError, match=why):
        LoopSettings.model_validate(oven(measurement={"pattern": pattern}))


def test_no_payload_makes_a_search_run_away():
    """A backtracking engine would not finish any of these."""
    for pattern in (r"(a+)+$", r"^(a|aa)*$", r"(?:a*)*(b)"):
        assert "does not match" in refusal("a" * 10_000 + "!", measurement={"pattern": pattern})
        assert "the most for this" in refusal("a" * MAX_PAYLOAD_BYTES, measurement={"pattern": pattern})
    assert "not JSON" in refusal('"' + '\\"' * 100_000, measurement={"select": "a"})


_PIECES = st.lists(
    st.tuples(
        st.sampled_from(["a", "é", "=", r"\d", r"\.", ".", "[^=]"]), st.sampled_from(["", *"?*+", "+?"])
    ),
    max_size=3,
).map(lambda pieces: "".join(map("".join, pieces)))


@given(before=_PIECES, group=_PIECES, after=_PIECES, text=st.text("aé=1.", max_size=12))
def test_a_pattern_finds_what_pythons_engine_finds(before, group, after, text):
    expression = f"{before}({group}){after}"
    expected = re.search(expression, text)
    assert Pattern(expression).find(text) == (expected and expected[1])


@given(st.binary(max_size=30) | st.from_regex(rb"T=[-0-9.e,]{0,8}.{0,3}"))
def test_any_payload_gives_a_finite_reading_or_a_printable_refusal(payload):
    event = read(payload, measurement={"pattern": "T=(.*)"})
    assert math.isfinite(event.value) if isinstance(event, Reading) else event.reason.isprintable()


def test_a_unit_changes_no_command_and_no_checkpoint():
    table = oven(measurement={"unit": "°C"}, command={"unit": "%"})
    plain, labelled = Bench(oven()), Bench(table)
    for bench in (plain, labelled):
        bench.run(20)
    assert plain.sent == labelled.sent
    assert (
        save_checkpoint(plain.loop)["parts"]["settings"]
        == save_checkpoint(labelled.loop)["parts"]["settings"]
    )
    one, other = plain.restarted(table), labelled.restarted(oven())
    assert list(one.run(20)) == list(other.run(20))
    assert one.kinds == other.kinds == []
