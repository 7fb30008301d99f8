"""`selftune simulate`, and its plant and PID against python-control and scipy."""

import base64
import csv
import json
import re

import control
import numpy as np
import pytest

from estimators import Model, ModelMatrix
from service.config.loop import LoopSettings
from service.offline.model_words import model_lines
from service.plants.linear import Change, LinearPlant
from service.storage.model_file import save_model
from tests.support.bench import OVEN_MODEL, oven
from tests.support.chamber import chamber
from tests.support.rig import ROOT, write_config


@pytest.fixture
def simulate(tmp_path, selftune):
    """Gives the JSON, with the CSV's columns under `log`."""
    save_model(tmp_path / "oven.json", OVEN_MODEL)

    def run(table, *flags):
        config = (
            write_config(tmp_path / "loop.toml", {"loops": {"oven": table}}) if type(table) is dict else table
        )
        status, out, error = selftune("simulate", config, "--json", "--no-report", "--csv=log.csv", *flags)
        assert status == 0, error
        names, *rows = csv.reader((tmp_path / "log.csv").read_text().splitlines())
        columns = np.array([row[:-2] for row in rows], dtype=float).T
        return json.loads(out) | {"log": dict(zip(names, columns, strict=False))}

    return run


def response(plant, inputs):
    outputs = []
    for row in inputs:
        outputs.append(plant.outputs)
        plant.advance(list(row))
    return np.array(outputs)


def test_a_run_by_hand_is_not_said_to_be_in_auto(simulate):
    table = oven(mode="observe")
    assert "runs in auto" in " ".join(simulate(table, "--duration=300")["notes"])
    notes = " ".join(simulate(table, "--duration=300", "--output=0=50")["notes"])
    assert "in manual" in notes
    assert "runs in auto" not in notes


def test_a_program_is_followed_to_its_end_by_the_loop_and_the_pid(simulate, selftune):
    table = oven(model="oven.json", programs={"bake": [{"to": 230, "over": "1h"}, {"hold": "30min"}]})
    done = simulate(table, "--program=0=bake", "--pid=0.7,100")
    assert [each["kind"] for each in done["decisions"]].count("program_ended") == 1
    assert done["log"]["setpoint"][[180, -1]] == pytest.approx([200, 230], abs=0.5)
    assert done["log"]["pid_measurement"][180] == pytest.approx(200, abs=2)
    assert done["selftune"]["mean_error"][0] < done["pid"]["mean_error"][0] / 2
    status, _, error = selftune("simulate", "loop.toml", '--program=0=[{"to": 999}]')
    assert status
    assert "--program: segment 1" in error


def test_a_split_range_is_simulated_on_two_opposite_sides(simulate):
    done = simulate(chamber(), "--setpoint=2h=30", "--setpoint=3h=10", "--duration=4h", "--pid=4,200")
    assert done["log"]["measurement"][[1070, -1]] == pytest.approx([30, 10], abs=0.5)
    assert done["log"]["pid_measurement"][[1070, -1]] == pytest.approx([30, 10], abs=0.5)


def test_the_plant_follows_its_model():
    rows = (
        (Model([1, -1.2, 0.5], [0.1, 0.3], delay=3), Model([1], [2.0])),
        (Model([1, -1], [0.05], delay=2), Model([1, -0.9], [0.0])),
    )
    model, moves = ModelMatrix(rows), np.random.default_rng(0).normal(size=(80, 2))
    plant = LinearPlant(model, 1.0, ([5.0, 7.0], [100.0, 200.0]), [5.0, 7.0])
    assert response(plant, np.add(moves, [5, 7])) == pytest.approx(np.add(model.simulate(moves), [100, 200]))


def test_a_slower_model_is_met_at_its_own_samples():
    model = Model([1, -1.2, 0.4], [0.1, 0.3], delay=2, sample_time=3)
    plant = LinearPlant(ModelMatrix(((model,),)), 1.0, ([0.0], [0.0]), [0.0])
    assert response(plant, np.ones((60, 1)))[::3, 0] == pytest.approx(model.step_response(20))


def test_a_change_scales_the_gain_and_the_lag_and_adds_delay():
    plant = LinearPlant(OVEN_MODEL, 10, ([0.0], [0.0]), [0.0], spare_delay=3)
    plant.change(Change(gain=2, lag=0.5, delay=3))
    expected = 6 * (1 - np.exp(-np.maximum(10 * np.arange(40) - 40, 0) / 50))
    assert response(plant, np.ones((40, 1)))[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize("trigger", ["clock", "message"])
def test_the_pid_and_its_score_agree_with_python_control(simulate, trigger):
    flags = "--pid=0.5,60,15", "--noise=0", "--setpoint=100=180", "--duration=1000"
    result = simulate(oven(model="oven.json", trigger=trigger), *flags)
    z = control.tf([1, 0], [1], 10)
    s, plant = (z - 1) / (10 * z), OVEN_MODEL.channels[0][0].to_control()
    pi, derivative = 0.5 * (1 + 1 / (60 * s)), 0.5 * 15 * s / (1 + 1.5 * s)
    closed = control.feedback(control.feedback(plant, derivative) * pi)
    expected = 170 + 10 * control.step_response(closed, 10 * np.arange(90)).outputs
    assert result["log"]["pid_measurement"][10:] == pytest.approx(expected, abs=1e-6)
    assert result["stretches"][1]["pid"][0] == {
        "mean_error": pytest.approx(np.abs(expected - 180).mean()),
        "peak": pytest.approx(expected.max() - 180),
        "settling_time": 10 * (np.flatnonzero(np.abs(expected - 180) > 0.5)[-1] + 1),
    }


def test_both_controllers_keep_the_limits_and_neither_winds_up(simulate):
    table = oven(model="oven.json", command={"range": [30, 60], "rate": 0.2})
    log = simulate(table, "--pid=0.5,100", "--setpoint=0=290", "--setpoint=1h=170", "--duration=80min")["log"]
    for who in ("", "pid_"):
        assert log[f"{who}command"].max() == 60
        assert np.abs(np.diff(log[f"{who}command"])).max() == pytest.approx(2)
        assert log[f"{who}measurement"][-40:] == pytest.approx(170, abs=2)


def test_a_relay_heats_by_its_mean_and_a_load_is_made_up_for(simulate):
    table = oven(model="oven.json", trigger="clock", command={"relay": {"period": 10}})
    log = simulate(table, "--load=5min=10", "--duration=40min")["log"]
    assert (log["command"][-60:].mean(), log["measurement"][-60:].mean()) == pytest.approx((40, 170), abs=1)


def test_with_no_flag_it_commissions_on_a_fitted_plant_and_writes_only_a_plot(tmp_path, selftune):
    write_config(tmp_path / "loop.toml", {"loops": {"oven": oven()}})
    status, out, _ = selftune("simulate", "loop.toml")
    assert status == 0
    assert "the built-in lag" in out
    assert "model_adopted" in out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["loop.simulation.html", "loop.toml"]


def test_several_channels_reach_their_setpoints(simulate):
    log = simulate(
        ROOT / "examples" / "column.toml", "--setpoint=25h=94,4", "--pid=0.1,20min", "--pid=0.1,20min"
    )["log"]
    for who in ("", "pid_"):
        ends = [log[f"{who}measurement.{name}"][-10:].mean() for name in ("top", "bottom")]
        assert ends == pytest.approx([94, 4], abs=0.1)


def test_a_loop_that_only_observes_is_tried_in_auto(simulate):
    table = oven(mode="observe", model="oven.json") | {"command": {"readback": "applied", "range": [0, 100]}}
    del table["setpoint"]
    result = simulate(table, "--setpoint=0=160")
    assert len(result["notes"]) == 3
    assert result["log"]["measurement"][[0, -1]] == pytest.approx([150, 160], abs=0.5)


def test_a_runaway_is_told(tmp_path, simulate):
    save_model(tmp_path / "wild.json", Model([1, -3], [1.0], sample_time=10))
    result = simulate(
        oven(model="oven.json"), "--plant=wild.json", "--pid=0.1,0", "--load=0=9", "--duration=6h"
    )
    assert ["no good reading" in each for each in result["warnings"]] == [True, True]


def test_the_warning_in_a_model_file_is_an_event_of_the_loop(tmp_path, simulate):
    save_model(tmp_path / "poor.json", OVEN_MODEL, about={"objections": ["Poor fit."]})
    result = simulate(oven(model="poor.json"), "--setpoint=0=170", "--duration=100")
    assert result["decisions"][0]["kind"] == "model_warning"
    assert result["warnings"] == ["The model in poor.json is not fit for control. Poor fit."]


@pytest.mark.parametrize(
    ("numerator", "denominator", "words"),
    [
        ([2], [2400, 140, 1], "gain 2, lags 120 s and 20 s, delay 1 s, 63% of a step in 142 s"),
        ([3], [50, 1, 0], "integrates, 3 a second, lag 50 s, delay 1 s"),
        ([-10, 1], [50, 1, 0], "integrates, 1 a second, lag 50 s, delay 1 s, first moves the wrong way"),
        ([3], [1, 0, 0], "integrates 2 times, 3 a second to the power 2, delay 1 s"),
        ([1], [100, -1], "unstable, doubling in 69.3 s, delay 1 s"),
        (
            [1],
            [100, 2, 1],
            "gain 1, delay 1 s, rings with a period of 63.1 s and damping 0.1, 63% of a step in 12.5 s",
        ),
    ],
)
def test_a_plant_is_described_as_it_is(numerator, denominator, words):
    sampled = control.c2d(control.tf(numerator, denominator), 1)
    model = ModelMatrix(((Model(sampled.den[0][0], sampled.num[0][0], delay=1),),))
    assert list(model_lines(model, LoopSettings.model_validate(oven()))) == [words]


def test_a_setpoint_out_of_reach_is_told(simulate):
    (note,) = simulate(oven(), "--plant=chiller", "--duration=100")["notes"]
    assert note == "The setpoint 170 is out of this plant's reach, -4 to 26."


def test_the_seed_decides_the_noise(simulate):
    runs = [simulate(oven(), "--duration=200", f"--seed={seed}")["log"]["measurement"] for seed in (1, 1, 2)]
    assert runs[0].tolist() == runs[1].tolist() != runs[2].tolist()


def test_names_stay_text(tmp_path, selftune):
    names = ["<script>alert(1)<script>", "=HYPERLINK($x$)"]
    table = oven(disturbance=[{"name": name, "topic": "d", "range": [0, 1]} for name in names])
    write_config(tmp_path / "loop.toml", {"loops": {names[0]: table}})
    assert selftune("simulate", "loop.toml", "--duration=300", "--csv=log.csv", "--report=out.html")[0] == 0
    page = (tmp_path / "out.html").read_text()
    drawing = base64.b64decode(re.search(r'base64,([^"]+)', page)[1]).decode()
    assert "<script" not in page + drawing
    assert "$x$" in drawing
    cells = [cell for row in csv.reader((tmp_path / "log.csv").read_text().splitlines()) for cell in row]
    assert f"disturbance.{names[1]}" in cells
    assert not any(cell.startswith(("=", "+", "@")) for cell in cells)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--loop=kiln", 'there is no "kiln", only "oven"'),
        ("--plant=kiln", "neither a model file nor one of lag"),
        ("--plant=slow.json", "span over 10,000"),
        ("--setpoint=180", "is not TIME=VALUE"),
        ("--setpoint=1h=400", "400 is outside 0 to 300"),
        ("--setpoint=1h=180,5", "one number, with a decimal point"),
        ("--setpoint=2h=180 --duration=1h", "past the end"),
        ("--load=soon=1", "is not a duration"),
        ("--disturbance=0=1", "measures no disturbance"),
        ("--change=1h=speed:2", "gain:FACTOR"),
        ("--change=1h=lag:0", "at least 0.01"),
        ("--duration=300d", "must give 2 to 1,000,000"),
        ("--noise=nan", "is not a number"),
        ("--pid=2", "is not KP,TI"),
        ("--pid=2,10 --pid=2,10", "one for each measurement"),
        ("--csv=loop.toml", "is an input itself"),
        ("--report=absent/out.html", "its folder does not exist"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, selftune, flags, message):
    write_config(tmp_path / "loop.toml", {"loops": {"oven": oven()}})
    save_model(tmp_path / "slow.json", Model([1, -0.9], [1.0], delay=50, sample_time=1e4))
    status, _, error = selftune("simulate", "loop.toml", *flags.split())
    assert status == 2
    assert message in error
