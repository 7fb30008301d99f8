"""Recording by the service itself, through a real broker."""

import json
import shutil
import threading
from collections import namedtuple

import pytest

from service.runtime import recorder
from service.storage.recording import Entry
from service.storage.recording_folder import RecordingFolder, open_recording
from tests.support.bench import oven, oven_plant
from tests.support.rig import Daemon, Service, write_config
from tests.support.waiting import wait_until


def recorded_commands(folder):
    segments = open_recording(folder, lambda _: None) if any(folder.glob("*.recording")) else []
    entries = (entry for segment in segments for entry in segment.entries() if isinstance(entry, Entry))
    return [value for entry in entries for _, value in entry.commands]


def drive(peer, plant, samples):
    commands = []
    for _ in range(samples):
        commands.append(peer.exchange(plant.measure()))
        plant.advance(commands[-1])
    return commands


def replayed(selftune, *arguments):
    status, out, error = selftune("replay", *arguments, "--json")
    assert status == 0, out + error
    return json.loads(out)


def test_the_daemon_replays_bit_for_bit_across_rotation_reload_and_kill(tmp_path, broker, peer, selftune):
    plant, folder = oven_plant(), tmp_path / "recordings" / "oven"
    login = {"username": "oven", "password": "hunter2"}
    with Daemon(tmp_path, broker, {"oven": oven()}, recording={"megabytes": 1}, mqtt=login) as daemon:
        heard = drive(peer, plant, 1200)
        wait_until(lambda: len(list(folder.iterdir())) > 1)
        peer.request("oven", "setpoint", 200)
        heard += drive(peer, plant, 50)

        daemon.tables["loops"]["oven"] |= {"setpoint": 190, "tuning": {"speed": 0.8}}
        write_config(daemon.config, daemon.tables)
        daemon.reload()
        wait_until(lambda: daemon.state()["setpoint"] == 190)
        heard += drive(peer, plant, 50)

        wait_until(lambda: len(recorded_commands(folder)) == len(heard))
        daemon.kill()
        with max(folder.iterdir()).open("ab") as newest:
            newest.write(b'0badc0de [[12.5,"read')
        daemon.start()
        heard += drive(peer, plant, 50)
        assert daemon.stop() == 0

    assert recorded_commands(folder) == pytest.approx(heard, rel=1e-9)
    result = replayed(selftune, "recordings")
    assert (result["identical"], result["matched"], result["pieces"]) == (True, len(heard), 4)
    assert ["unfinished line" in each for each in result["warnings"]] == [True]
    assert "model_adopted" in [each["kind"] for each in result["decisions"]]
    assert replayed(selftune, folder / "00000002.recording")["identical"]
    assert not any(b"hunter2" in path.read_bytes() for path in folder.iterdir())


def test_both_loops_of_a_cascade_replay_and_others_are_not_recorded(tmp_path, broker, peer, selftune):
    outer = oven("outer") | {"command": {"loop": "oven", "range": [100, 200], "initial": 170}}
    loops, plant = {"outer": outer, "oven": oven(), "idle": oven("idle")}, oven_plant()
    with Service(tmp_path, broker, loops, recording={"loops": ["outer", "oven"]}):
        for _ in range(100):
            peer.publish("plant/outer/measurement", str(plant.measure()))
            drive(peer, plant, 3)
    assert sorted(path.name for path in (tmp_path / "recordings").iterdir()) == ["outer", "oven"]
    for name, commands in (("outer", 100), ("oven", 300)):
        result = replayed(selftune, "recordings", "--loop", name)
        assert (result["identical"], result["matched"]) == (True, commands)


def test_nothing_is_recorded_unless_asked(tmp_path, broker, peer):
    with Service(tmp_path, broker, {"oven": oven()}):
        drive(peer, oven_plant(), 3)
    assert not list(tmp_path.rglob("*.recording"))


@pytest.mark.parametrize("trouble", ["full", "stalled"])
def test_control_outlasts_the_disk_and_recording_resumes(
    tmp_path, broker, peer, selftune, monkeypatch, trouble
):
    for name, value in {"INTERVAL": 0.02, "RETRY": 0.05, "BACKLOG": 100}.items():
        monkeypatch.setattr(recorder, name, value)
    healthy, plant, append = threading.Event(), oven_plant(), RecordingFolder.append
    healthy.set()
    if trouble == "full":
        usage = namedtuple("usage", "free")
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(10**12 * healthy.is_set()))
    else:
        monkeypatch.setattr(RecordingFolder, "append", lambda *given: healthy.wait(60) and append(*given))
    with Service(tmp_path, broker, {"oven": oven()}, recording={}) as service:
        drive(peer, plant, 20)
        wait_until(lambda: len(recorded_commands(tmp_path / "recordings" / "oven")) == 20)
        healthy.clear()
        drive(peer, plant, 300)
        assert sum(len(each.entries) for each in service.fleet.runners["oven"].buffer._chunks) <= 100
        assert "Control goes on" in peer.event("recording_failed")["reason"]
        healthy.set()
        peer.event("recording_recovered")
        last = drive(peer, plant, 20)
    assert recorded_commands(tmp_path / "recordings" / "oven")[-20:] == pytest.approx(last, rel=1e-9)
    assert replayed(selftune, "recordings")["identical"]
