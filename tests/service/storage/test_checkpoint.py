import errno
import os
from pathlib import Path

import numpy as np
import pytest

from service.config.loop import LoopSettings
from service.loop.checkpoint import save_checkpoint
from service.loop.loop import Loop
from service.plants.lags import LagPlant
from service.runtime.build import resume
from service.storage.checkpoint_file import VERSION, CheckpointError, CheckpointFiles, decode, encode
from tests.service.storage.write_checkpoint_fixture import FIXTURES, TABLE
from tests.support.bench import OVEN, Bench, oven


@pytest.fixture
def files(tmp_path):
    """Two generations, with setpoints of 171 and then 172."""
    files, bench = CheckpointFiles(tmp_path, "oven"), Bench(oven())
    for setpoint in (171, 172):
        bench.request("setpoint", setpoint)
        files.write(save_checkpoint(bench.loop))
    return files


def resumed(files, table=None):
    return resume(
        Loop("oven", LoopSettings.model_validate(table or oven()), Bench(oven()).loop.given_model), files
    )


def test_values_come_back_exactly():
    array = np.asfortranarray(np.random.default_rng(0).normal(size=(3, 4)))
    tree = {"f": [0.1 + 0.2, float("inf"), 5e-324], "i": 2**70, "s": "é\n", "none": None, "b": np.True_}
    back = decode(encode(tree | {"a": array, "nan": float("nan"), "empty": np.zeros((0, 2), dtype=bool)}))
    assert {key: back[key] for key in tree} == tree
    assert np.array_equal(back["a"], array)
    assert back["a"].flags.writeable
    assert np.isnan(back["nan"])
    assert (back["empty"].shape, back["empty"].dtype) == ((0, 2), bool)


def test_any_changed_or_missing_byte_is_noticed():
    raw = encode({"setpoint": 180.0})
    for at in range(len(raw)):
        for damaged in (raw[:at], raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :]):
            with pytest.raises(CheckpointError):
                decode(damaged)


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[:-9],
        lambda raw: b"",
        lambda raw: raw.replace(b" %d " % VERSION, b" 99 ", 1),
        lambda _: encode({}),
    ],
    ids=["torn", "empty", "later", "hollow"],
)
def test_a_damaged_checkpoint_is_kept_aside_and_the_one_before_is_used(files, damage):
    files.current.write_bytes(damaged := damage(files.current.read_bytes()))
    loop = resumed(files)
    assert loop.operator.setpoint == [171]
    assert [event.kind for event in loop.event_log.drain()] == ["checkpoint_damaged"]
    files.write(save_checkpoint(loop))
    assert Path(f"{files.current}.damaged").read_bytes() == damaged
    assert files.read(files.previous)["facts"]["setpoint"] == [171]


@pytest.mark.parametrize(("renames", "setpoint"), [(0, 172), (1, 173)])
def test_a_crash_at_either_rename_leaves_the_newest_whole_generation(files, monkeypatch, renames, setpoint):
    bench, replace, allowed = Bench(oven()), Path.replace, iter(range(renames))
    bench.request("setpoint", 173)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", lambda *paths: (next(allowed), replace(*paths)))
        with pytest.raises(StopIteration):
            files.write(save_checkpoint(bench.loop))
    assert resumed(files).operator.setpoint == [setpoint]


def test_a_full_disk_costs_no_generation(files, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        files.write({})
    assert [files.read(path)["facts"]["setpoint"] for path in files.generations()] == [[172], [171]]
    assert len(list(files.current.parent.iterdir())) == 2


@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("learning_state", ["whole", "unreadable", "of other settings"])
def test_every_format_version_resumes_without_a_bump(version, learning_state):
    checkpoint = decode((FIXTURES / f"version-{version}.checkpoint").read_bytes())
    if learning_state == "unreadable":
        checkpoint["tuner"]["state"] = {"from": "another release"}
    table = TABLE | ({"tuning": {"speed": 0.3}} if learning_state == "of other settings" else {})
    bench = Bench(table, model=None, plant=LagPlant(OVEN, 10, 60, 0.1), checkpoint=checkpoint)
    assert (bench.state["mode"], bench.state["setpoint"], bench.state["samples"]) == ("auto", 200, 500)
    assert bench.state["model"]["gain"] == pytest.approx(3, rel=0.1)
    assert ("checkpoint_partial" in bench.kinds) == (learning_state == "unreadable")
    assert np.abs(bench.run(100) - 200).max() < 1
    assert bench.sent[0][1] == pytest.approx(60, abs=2)


@pytest.mark.parametrize(
    ("change", "named", "setpoint", "command"),
    [
        ({"sample_time": 5}, "the sample time", 200, 60),
        ({"measurement": {"range": [32, 572]}}, "the measurement range", 170, 60),
        ({"command": {"range": [0, 255]}}, "the command range", 200, None),
    ],
)
def test_a_changed_sample_time_or_range_is_detected(tmp_path, change, named, setpoint, command):
    files = CheckpointFiles(tmp_path, "oven")
    files.current.write_bytes((FIXTURES / "version-1.checkpoint").read_bytes())
    loop = resume(Loop("oven", LoopSettings.model_validate(oven(mode="observe", **change))), files)
    ((kind, reason),) = loop.event_log.drain()
    assert (kind, loop.model, loop.operator.setpoint) == ("checkpoint_outdated", None, [setpoint])
    assert named in reason
    assert loop.actuators[0].position == pytest.approx(command or 50, abs=2)
    assert Path(f"{files.current}.outdated").exists()
