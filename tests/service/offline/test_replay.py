"""Replay of recordings made on a simulated clock."""

import csv
import json

import numpy as np
import pytest

from service.config.load import load_settings
from service.loop import inputs
from service.loop.tuner import SelfTuner
from service.offline.simulate.plant import choose_plant
from service.plants.lags import Dynamics
from service.storage import recording
from tests.support.bench import OVEN_MODEL, oven, oven_plant
from tests.support.recorded import TapedBench
from tests.support.rig import ROOT, write_config

TABLES = {
    "message": oven(),
    "clock": oven(trigger="clock", setpoint_ramp=0.1, command={"rate": 1}),
    "relay": oven(trigger="clock", command={"relay": {"period": 25}}),
    "pid": oven(controller={"kind": "pid"}, estimator={"kind": "rls"}),
    "own pid": oven(tuning={"pid": {"gain": 0.1, "integral": 100}}),
    "tolerance": oven(tuning={"tolerance": 2}, command={"min_change": 1}),
    "predictive": oven(controller={"kind": "predictive"}, measurement={"soft": {"high": 185}}),
}


@pytest.fixture
def replay(selftune):
    def run(*arguments, status=0):
        ended, out, error = selftune("replay", *arguments, "--json")
        assert ended == status, out + error
        return json.loads(out)

    return run


def rewrite(path, line, change):
    lines = path.read_bytes().splitlines(keepends=True)
    lines[line] = recording._line(change(json.loads(lines[line][9:])))
    path.write_bytes(b"".join(lines))


@pytest.mark.parametrize("name", ["message", "clock"])
def test_an_overload_replays_bit_for_bit_from_its_middle(tmp_path, replay, name):
    bench = TapedBench(tmp_path / "oven", TABLES[name])
    bench.run(5)
    bench.feed(inputs.Overloaded(True))
    bench.rotate()
    bench.request("setpoint", 180)
    for _ in range(10):
        bench.now += 10
        bench.run(1)
    bench.flush()
    assert replay(max((tmp_path / "oven").iterdir()))["identical"]


@pytest.mark.parametrize("name", TABLES)
def test_each_segment_replays_bit_for_bit_by_itself(tmp_path, replay, name):
    bench = TapedBench(tmp_path / "oven", TABLES[name], None if name == "message" else OVEN_MODEL)
    bench.work([170, 180, 190, 170, 180])
    bench.feed(inputs.Link(False))
    bench.rotate()
    bench.wait(25)
    bench.feed(inputs.Link(True))
    bench.run(8, read=False)
    bench.work([175, 170], 20)
    results = [replay(path) for path in sorted((tmp_path / "oven").iterdir())]
    assert [each["identical"] for each in results] == [True] * 7
    assert sum(each["matched"] for each in results) == len(bench.sent) == replay(tmp_path)["matched"]


def test_segments_of_a_loop_with_several_channels_replay_bit_for_bit(tmp_path, replay):
    table = (
        load_settings(ROOT / "examples" / "column.toml", {}).loops["column"].model_dump(exclude_unset=True)
    )
    bench = TapedBench(tmp_path, table, None)
    plant = choose_plant(None, bench.loop.settings, None).build(60)
    for sample, noise in enumerate(np.random.default_rng(0).normal(0, 0.02, (900, 2)).tolist(), 1):
        for sensor in (0, 1):
            bench.feed(inputs.Reading(sensor, plant.outputs[sensor] + noise[sensor]))
        plant.advance(bench.wait(60))
        if sample % 130 == 0:
            bench.rotate()
    bench.flush()
    assert bench.loop.model is not None
    assert sum(replay(path)["matched"] for path in tmp_path.iterdir()) == 1800


def test_one_wrong_bit_is_found_and_placed(tmp_path, replay, selftune):
    TapedBench(tmp_path, oven()).work([180, 190, 170])

    def nudge(entries):
        [commands for _, _, _, commands, *_ in entries if commands][9][0][1] *= 1 + 2**-52
        return entries

    rewrite(tmp_path / "00000002.recording", 3, nudge)
    result = replay(tmp_path, status=1)
    assert (result["difference"]["sample"], result["difference"]["segment"]) == (70, "00000002.recording")
    assert result["matched"] == 60 + 9 + 60
    assert "first differ at 2027-01-15T08:11:30.000+00:00, sample 70" in selftune("replay", tmp_path)[1]


def test_a_snapshot_that_no_longer_restores_leaves_the_stored_model(tmp_path, replay, monkeypatch):
    TapedBench(tmp_path, oven()).work([180, 190])
    monkeypatch.setattr(SelfTuner, "restore", lambda self, snapshot: snapshot["a field of a later release"])
    result = replay(tmp_path / "00000002.recording")
    assert "replayed from its stored model" in result["warnings"][0]
    assert (result["identical"], result["samples"], result["difference"]) == (False, 60, None)
    assert result["model"]["gain"] == pytest.approx(3, rel=0.05)


def test_damage_is_told_and_the_next_segment_is_exact(tmp_path, replay):
    TapedBench(tmp_path, oven()).work([180, 190], 150)
    first = tmp_path / "00000001.recording"
    first.write_bytes(first.read_bytes().replace(b'"reading"', b'"reeding"', 1))
    (tmp_path / "00000003.recording").touch()
    result = replay(tmp_path)
    assert (result["identical"], result["matched"], result["difference"]) == (False, 150, None)
    assert "00000003.recording: not a recording" in result["warnings"][0]
    assert "Line 4 of 00000001.recording is damaged" in result["warnings"][1]


@pytest.mark.parametrize(
    ("recorded", "other"),
    [({}, {}), ({"trigger": "clock"}, {"trigger": "clock"}), ({}, {"trigger": "clock", "sample_time": 20})],
)
def test_other_settings_learn_what_a_frozen_loop_did_not(tmp_path, replay, recorded, other):
    plant = oven_plant(Dynamics(gain=4.5, lags=(100.0,), dead_time=10, ambient=-55))
    bench = TapedBench(tmp_path / "oven", oven(tuning={"freeze": True}, **recorded), plant=plant)
    bench.work([170, 190, 160, 185, 165, 190, 170], 80)
    result = replay(
        "oven", "--config", write_config(tmp_path / "other.toml", {"loops": {"oven": oven(**other)}})
    )
    assert result["model"]["gain"] == pytest.approx(3)
    assert result["otherwise"]["model"]["gain"] == pytest.approx(4.5, rel=0.1)


def test_every_sample_is_explained_and_text_stays_text(tmp_path, selftune):
    bench = TapedBench(tmp_path / "oven", oven(measurement={"name": "=<script>"}))
    bench.request("=<script>\x1b[2J", "1")
    bench.work([180], 30).run(8, read=False)
    bench.flush()
    status, out, _ = selftune("replay", "oven", "--csv", "out.csv", "--report", "out.html")
    assert status == 0
    assert "sensor_lost: The measurement =<script> has had no good reading for 50 s." in out
    assert "\x1b" not in out
    assert "<script>" not in (tmp_path / "out.html").read_text()
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [float(row["sent"]) for row in rows] == [value for _, value in bench.sent[:30]]
    assert all(row["sent"] == row["replayed"] and row["reason"].startswith("Controlling") for row in rows)


def test_identify_keeps_to_the_newest_units(tmp_path, selftune):
    TapedBench(tmp_path / "oven", oven(measurement={"range": [0, 600]})).work([400])
    TapedBench(tmp_path / "oven", oven(trigger="clock")).work([190, 160, 180])
    structure = "--na=1", "--nb=1", "--nc=0", "--nd=0"
    _, out, _ = selftune("identify", "oven", "--input=command", "--output=measurement", *structure, "--json")
    result = json.loads(out)
    assert (result["samples"], result["model"]["gain"]) == (179, pytest.approx(3, rel=0.02))
    assert "Left out 1 older segment" in result["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent"], "no such file"),
        (["."], "name the folder of one loop"),
        (["a", "--loop", "b"], "it is a recording of 'oven'"),
        (["a", "--csv", "a/00000001.recording"], "is an input itself"),
        (["other.toml"], "not a recording"),
        (["a", "--config", "other.toml"], "but this loop has (1, 1, 1)"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, selftune, arguments, message):
    for name in "ab":
        TapedBench(tmp_path / name, oven()).work([180], 2)
    write_config(
        tmp_path / "other.toml", {"loops": {"oven": oven(disturbance={"topic": "d", "range": [0, 1]})}}
    )
    status, _, error = selftune("replay", *arguments)
    assert status == 2
    assert message in error
