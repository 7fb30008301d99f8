"""The format, and the folder's limit."""

import json
import shutil
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from service.config.load import load_settings
from service.loop import inputs
from service.loop.checkpoint import save_checkpoint
from service.loop.loop import Loop
from service.storage.recording import INPUTS, Damage, Entry, Opening, RecordingError, Segment, encode_opening
from service.storage.recording_folder import folder_of, open_recording
from tests.support.bench import oven
from tests.support.recorded import TapedBench
from tests.support.rig import ROOT

# Written once, and never again: it stands for what users have on their disks.
VERSION_1 = Path(__file__).parent / "recordings" / "version-1.recording"
VERSION_1_FIELDS = {
    "start": "",
    "stop": "",
    "tick": "",
    "reading": "sensor value stamp retained",
    "bad_payload": "sensor reason",
    "availability": "sensor online",
    "readback": "actuator value",
    "inhibit": "inhibited",
    "request": "name text",
    "gap": "dropped",
    "link": "up",
    "ownership": "owner",
    "inner_report": "actuator status value",
    "outer_command": "sensor value",
}


def plain(segment):
    return json.dumps(list(segment.entries()))


def test_every_input_has_a_name_and_keeps_its_fields():
    assert set(INPUTS.values()) == set(get_args(inputs.Input))
    for name, fields in VERSION_1_FIELDS.items():
        assert " ".join(INPUTS[name]._fields).startswith(fields)


def test_version_1_opens_whole():
    segment = Segment.open(VERSION_1)
    entries = list(segment.entries())
    assert (segment.loop, segment.settings.sample_time, segment.facts["model"]["delay"]) == ("oven", 10, 2)
    assert {type(each.event) for each in entries} == {INPUTS[name] for name in VERSION_1_FIELDS}
    samples = [each for each in entries if each.sample]
    assert len(samples) == 120
    assert [each.sample.measurements for each in samples] == [[each.event.value] for each in samples]
    assert [each.sample.applied[0] for each in samples[1:]] == [each.commands[0][1] for each in samples[:-1]]


def test_version_1_replays_and_gives_the_plant(selftune):
    status, out, _ = selftune("replay", VERSION_1, "--json")
    replayed = json.loads(out)
    assert status == (1 if replayed["difference"] else 0)
    assert (replayed["samples"], replayed["model"]["gain"]) == (120, pytest.approx(3, rel=0.1))
    assert "The setpoint is 190." in [each["reason"] for each in replayed["decisions"]]
    columns = "--input", "command", "--output", "measurement"
    _, out, _ = selftune("identify", VERSION_1, *columns, "--na=1", "--nb=1", "--nc=0", "--nd=0", "--json")
    model = json.loads(out)["model"]
    assert (model["gain"], model["delay"], model["sample_time"]) == (pytest.approx(3, rel=0.02), 2, 10)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_segment_saved_by_an_editor_reads_the_same(tmp_path, encoding):
    (tmp_path / "copy").write_text(VERSION_1.read_text() + "\n", encoding, newline="\r\n")
    assert plain(Segment.open(tmp_path / "copy")) == plain(Segment.open(VERSION_1))


def test_a_segment_cut_anywhere_gives_what_came_before_or_a_clear_error(tmp_path):
    raw, whole = VERSION_1.read_bytes(), plain(Segment.open(VERSION_1))
    heading = raw.index(b"\n", raw.index(b"\n") + 1)
    for cut in [0, 5, heading - 1, heading + 9, *np.random.default_rng(0).integers(heading, len(raw), 30)]:
        (tmp_path / "cut").write_bytes(raw[:cut])
        if cut < heading:
            with pytest.raises(RecordingError, match=r"not a recording|heading cannot be read"):
                Segment.open(tmp_path / "cut")
            continue
        entries = list(Segment.open(tmp_path / "cut").entries())
        assert all(each.torn for each in entries if isinstance(each, Damage))
        assert whole.startswith(json.dumps([each for each in entries if isinstance(each, Entry)])[:-1])


def test_a_later_version_says_so(tmp_path):
    (tmp_path / "later").write_bytes(VERSION_1.read_bytes().replace(b"recording 1", b"recording 2"))
    with pytest.raises(RecordingError, match="upgrade selftune"):
        Segment.open(tmp_path / "later")


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.name)
def test_the_settings_of_every_example_come_back(tmp_path, example):
    for name, settings in load_settings(example, {}).loops.items():
        opening = Opening(name, settings, save_checkpoint(Loop(name, settings)), 0.0, 0.0)
        (tmp_path / "segment").write_bytes(encode_opening(opening, None))
        again = Segment.open(tmp_path / "segment").settings
        assert encode_opening(opening._replace(settings=again), None) == encode_opening(opening, None)


def test_topics_templates_and_bad_payloads_are_withheld(tmp_path):
    command = {"topic": "hunter2/set", "template": "hunter2 {value}", "readback": "hunter2/now"}
    relay = {"period": 60, "on": "hunter2 on", "off": "hunter2 off"}
    table = oven("hunter2", command=command | {"relay": relay}, inhibit="hunter2/door")
    bench = TapedBench(tmp_path, table)
    bench.feed(inputs.BadPayload(0, "'hunter2' is not a number"))
    bench.work([180], 5)
    (segment,) = open_recording(tmp_path, pytest.fail)
    assert "bad_reading" in plain(segment)
    assert "hunter2" not in segment.path.read_text() + repr(segment.snapshot())


def test_the_folder_never_passes_its_limit_and_keeps_the_newest(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    bench = TapedBench(tmp_path, oven(), limit=200_000)
    for _ in range(100):
        bench.run(20)
        bench.flush()
        assert sum(path.stat().st_size for path in tmp_path.glob("*.recording")) <= 200_000
        if bench.buffer.folder.segment_is_full:
            bench.rotate()
    segments = open_recording(tmp_path, pytest.fail)
    kept = [value for segment in segments for entry in segment.entries() for _, value in entry.commands]
    assert 100 < len(kept) < 2000
    assert kept == [value for _, value in bench.sent[-len(kept) :]]
    assert (tmp_path / "notes.txt").exists()


def test_a_removed_segment_is_not_continued(tmp_path):
    bench = TapedBench(tmp_path / "oven", oven()).work([180], 5)
    shutil.rmtree(tmp_path / "oven")
    bench.run(1)
    with pytest.raises(FileNotFoundError):
        bench.flush()


@pytest.mark.parametrize("name", ["..", ".", "a\\b", "<script>"])
def test_a_name_stays_inside_the_directory(tmp_path, name):
    assert folder_of(tmp_path, name).resolve().parent == tmp_path.resolve()
