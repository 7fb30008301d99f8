"""Simulated logs in the forms that people have them, through the command line.

Unless a test says otherwise, the plant has a gain of 2, a lag of 40 s and a dead time of 10 s.
"""

import base64
import json
import re
from pathlib import Path

import pytest

CASES = Path(__file__).parent / "cases"
HEATER = "--input heater --output temperature"
TWO_HEATERS = "cold_start_two_inputs.csv --input q1 --input q2 --output t1 --validate 0"


@pytest.fixture
def command(selftune):
    def run(line):
        name, *flags = line.split()
        return selftune("identify", CASES / name, *flags)

    return run


@pytest.fixture
def identify(command):
    def run(line):
        status, out, error = command(f"{line} --json")
        assert status == 0, error
        return json.loads(out)

    return run


def plant(result):
    """Gain, lag and dead time. One sample of the delay is the sampling itself."""
    model = result["model"]
    return (
        model["gain"],
        result["responses"][0]["time_constants"][0],
        (model["delay"] - 1) * model["sample_time"],
    )


def drawings(path):
    return [
        base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', path.read_text("utf-8"))
    ]


@pytest.mark.parametrize(
    ("line", "samples"),
    [
        (f"control.csv {HEATER}", 300),
        ("minutes_seconds.tsv --input Burner --output BT --time-unit s", 280),
        ("row_counter.dat --input 2 --output 3 --sample-time 5s", 300),
        ("serial_plotter.txt --input Output --output Input --sample-time 5s", 300),
        ("mosquitto_sub.txt --input rig/heater --output rig/temperature", 300),
        (f"lines.jsonl {HEATER}", 300),
        (f"matlab.mat {HEATER}", 300),
        (f"packed.csv.gz {HEATER}", 300),
    ],
)
def test_each_form_gives_the_plant(identify, line, samples):
    result = identify(line)
    assert plant(result) == pytest.approx((2, 40, 10), rel=0.01)
    assert (result["samples"], result["warnings"]) == (samples, [])


def test_minutes_and_seconds_that_could_be_hours_and_minutes_stop_it(command):
    status, _, error = command("minutes_seconds.tsv --input Burner --output BT")
    assert status == 2
    assert "--time-unit s" in error


def test_whole_seconds_given_twice_are_the_time(identify):
    result = identify("epoch_no_header.log --input 4 --output 3")
    assert result["model"]["sample_time"] == 0.5
    assert plant(result) == pytest.approx((2, 4, 1), rel=0.01)


def test_a_fast_log_is_decimated(identify):
    result = identify("fast_log_20hz.csv --input volts --output temperature --sample-time 50ms")
    assert plant(result) == pytest.approx((30, 170, 170), rel=0.03)
    assert any("Decimated" in note for note in result["notes"])


def test_dropouts_are_named_and_left_out(identify):
    result = identify("dropout_zeros_small_signal.csv --input valve --output temperature")
    assert plant(result) == pytest.approx((0.01, 40, 10), rel=0.02)
    assert result["left_out"] == [
        {"signal": "temperature", "kind": "dropout", "value": 0, "samples": [101, 104], "times": [500, 515]}
    ]
    assert "samples 101 to 104 (500 s to 515 s)" in result["warnings"][0]


def test_a_frozen_stretch_is_named_left_out_and_shaded(identify, tmp_path):
    result = identify(f"frozen_sensor.csv {HEATER} --report r.html")
    assert plant(result) == pytest.approx((2, 40, 10), rel=0.01)
    assert re.search("frozen.*samples 141 to 200", result["warnings"][0])
    assert "left out" in drawings(tmp_path / "r.html")[0]
    assert identify(f"frozen_sensor.csv {HEATER} --keep-bad --na 1 --nb 1 --nc 0 --nd 0")["fit"] < 70


def test_a_span_can_be_chosen(identify):
    result = identify(f"frozen_sensor.csv {HEATER} --from 100s --to 11min")
    assert plant(result) == pytest.approx((2, 40, 10), rel=0.01)
    assert (result["samples"], result["left_out"]) == (113, [])


def test_a_log_that_begins_with_its_step(identify):
    assert "--before" in identify(f"step_on_first_row.csv {HEATER}")["warnings"][0]
    result = identify(f"step_on_first_row.csv {HEATER} --before 0")
    assert plant(result) == pytest.approx((0.6, 150, 20), rel=0.01)
    assert result["samples"] == 200


def test_two_inputs_from_cold(identify):
    assert "--before" in " ".join(identify(f"{TWO_HEATERS} --na 2 --nb 1 --nc 0 --nd 0")["warnings"])
    result = identify(f"{TWO_HEATERS} --before 0 --before 0")
    assert [each["gain"] for each in result["responses"]] == pytest.approx([0.55, 0.12], abs=0.015)
    assert "--before" not in " ".join(result["warnings"])


def test_a_model_that_was_warned_against_gets_no_controller_and_check_says_so(identify, selftune, tmp_path):
    result = identify(f"no_effect.csv {HEATER} --report r.html --save-config n.toml")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "None is proposed" in page
    assert not re.search("Kp|Phase margin", page)
    status, out, _ = selftune("check", "n.toml")
    assert status == 0
    assert "Do not control with this model" in result["objections"][0]
    assert result["objections"][0] in out


def test_a_pole_near_minus_one_rings_and_is_no_lag(command, identify):
    text = command(f"ringing_pole.csv {HEATER}")[1]
    assert "rings with a period of 10 s (2 samples)" in text
    assert "Time constants" not in text
    (response,) = identify(f"ringing_pole.csv {HEATER}")["responses"]
    assert (response["time_constants"], response["oscillation"]["period"]) == ([], 10)


def test_long_tags_keep_their_ends(command, tmp_path):
    text = command("long_tags.csv --input Heater --output Temperature --report r.html")[1]
    assert re.search(r'From ".*Module\.Heater" to ".*Module\.Temperature"', text)
    for drawing in drawings(tmp_path / "r.html")[:3]:
        labels = "".join(re.findall(r">([^<>]*)</text>", drawing))
        assert ".Heater" in labels
        assert ".Temperature" in labels


def test_simulate_gives_an_integrator_time_for_its_lag(selftune):
    _, out, _ = selftune("simulate", CASES / "integrator_long_lag.toml", "--no-report")
    assert "integrates, 0.0004 a second, lag 20 min, delay 5 s" in out
    hours, minutes = map(int, re.search(r"(\d+):(\d\d):\d\d setpoint", out).groups())
    assert 60 * hours + minutes >= 5 * 20
