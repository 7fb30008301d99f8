"""What users stored with a release opens whole."""

import hashlib
import json
import lzma
from pathlib import Path

import numpy as np
import pytest

from service.config.load import load_settings
from service.config.text import parse
from service.runtime.build import build_loop, resume
from service.storage.checkpoint_file import CheckpointFiles
from tests.released.rig import Rig, measure
from tests.support.rig import Service, write_config
from tests.support.waiting import wait_until

RELEASE = Path(__file__).with_name("8c15bcc")
# Of every file's name and bytes. Never change it: put the files back.
DIGEST = "1a4c481b08816875f61c68b78fa1b941b30cbc5909ef0f9dd83b65055c1f6a7d"
MOMENTS = sorted(path.name for path in (RELEASE / "loops").iterdir())
TROUBLE = {"checkpoint_partial", "checkpoint_damaged", "checkpoint_outdated", "fault"}
# In percent of a command's range. Well above what noise does to these commands.
BUMP = 3.0
# Samples. Several times what the release needs to finish commissioning, and to follow a step.
COMMISSIONING, SETTLING = 1200, 150


def moment(name):
    """The loop's state as the release published it, its model before, and its plant."""
    return json.loads((RELEASE / "loops" / name / "moment.json").read_text("utf-8"))


def table(name):
    return parse((RELEASE / "loops" / name / "selftune.toml").read_bytes(), name)["loops"]["plant"]


def lay_checkpoint(name, directory):
    directory.mkdir(exist_ok=True)
    packed = (RELEASE / "loops" / name / "plant.checkpoint.xz").read_bytes()
    (directory / "plant.checkpoint").write_bytes(lzma.decompress(packed))


def resumed(name, directory):
    lay_checkpoint(name, directory)
    settings = load_settings(RELEASE / "loops" / name / "selftune.toml", {}).loops["plant"]
    loop = resume(build_loop("plant", settings), CheckpointFiles(directory, "plant"))
    return Rig(loop, moment(name)["plant"], now=-1000.0)


def assert_same_model(model, stored):
    assert (model is None) == (stored is None)
    if stored is not None:
        paths = (np.ravel(each.get("channels", each)) for each in (model, stored))
        for path, expected in zip(*paths, strict=True):
            for key in ("a", "b", "delay", "sample_time"):
                assert path[key] == pytest.approx(expected[key], rel=1e-6), key


def assert_same_loop(state, stored):
    assert_same_model(state["model"], stored["model"])
    for key in ("mode", "setpoint", "frozen", "samples"):
        assert state[key] == stored[key], key


def assert_follows_a_step(rig):
    spans = np.array([high - low for low, high in (each.range for each in rig.loop.settings.measurement)])
    setpoint = np.atleast_1d(rig.state["setpoint"]) - 0.03 * spans
    assert rig.request("setpoint", setpoint.tolist())
    errors = (np.array(rig.run(SETTLING)) - setpoint) / spans
    assert np.abs(errors[-30:]).max() < 0.01
    assert not TROUBLE & set(rig.kinds)


def test_no_fixture_is_written_again():
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(RELEASE).as_posix() for path in RELEASE.rglob("*") if path.is_file()):
        digest.update(name.encode() + hashlib.sha256((RELEASE / name).read_bytes()).digest())
    assert digest.hexdigest() == DIGEST


@pytest.mark.parametrize("name", [name for name in MOMENTS if name != "one-relay-tripped"])
def test_a_checkpoint_resumes_without_a_bump_and_controls(name, tmp_path):
    rig, stored = resumed(name, tmp_path), moment(name)["state"]
    assert not TROUBLE & set(rig.kinds)
    assert_same_loop(rig.state, stored)
    assert rig.state["command"] == stored["command"]
    # A loop with no model is free to go on with a test.
    samples = 3 if stored["model"] else 1
    rig.run(samples)
    assert rig.sent == pytest.approx(np.tile(stored["command"], samples), abs=BUMP)
    if stored["mode"] == "manual":
        rig.run(5)
        assert set(rig.sent) == {stored["command"]}
        assert rig.request("mode", "auto")
    while rig.state["model"] is None or rig.state["phase"] == "commissioning":
        assert stored["model"] is None, "it commissions again"
        assert rig.state["samples"] < stored["samples"] + COMMISSIONING
        rig.run(20)
    assert_follows_a_step(rig)


@pytest.mark.parametrize("name", [name for name in MOMENTS if moment(name)["previous_model"]])
def test_the_model_before_can_be_brought_back(name, tmp_path):
    rig = resumed(name, tmp_path)
    rig.run(1)
    assert rig.request("rollback", "now")
    assert_same_model(rig.state["model"], moment(name)["previous_model"])


def test_a_latched_trip_keeps_the_relay_off_until_it_is_cleared(tmp_path):
    rig, stored = resumed("one-relay-tripped", tmp_path), moment("one-relay-tripped")["state"]
    assert_same_loop(rig.state, stored)
    assert rig.state["command"] == stored["command"]
    rig.run(5)
    assert (rig.state["phase"], set(rig.sent)) == ("tripped", {0})
    assert rig.request("mode", "auto")
    rig.run(SETTLING)
    assert_follows_a_step(rig)
    assert set(rig.sent) == {0, 100}


@pytest.mark.parametrize(
    ("name", "place"), [("one-trial", "disk"), ("one-controlling", "broker"), ("several-trial", "broker")]
)
def test_the_service_resumes_from_the_disk_and_from_the_broker(name, place, tmp_path, broker, peer):
    loop, stored = table(name), moment(name)
    if place == "disk":
        lay_checkpoint(name, tmp_path / "state")
    else:
        peer.publish("selftune/checkpoints/plant", (RELEASE / f"{name}.parcel").read_bytes(), retain=True)
    sensors, actuators = (np.atleast_1d(loop[key]) for key in ("measurement", "command"))
    peer.subscribe(*(each["topic"] for each in actuators))
    with Service(tmp_path, broker, {"plant": loop}, state={"broker": place == "broker"}) as service:
        wait_until(lambda: service.state("plant")["model"])
        assert_same_loop(service.state("plant"), stored["state"])
        for sensor, value in zip(sensors, measure(stored["plant"]), strict=True):
            peer.publish(sensor["topic"], repr(value))
        commands = [float(peer.next(each["topic"]).payload) for each in actuators]
        assert commands == pytest.approx(np.atleast_1d(stored["state"]["command"]), abs=BUMP)
        metrics = service.get("/metrics")[1]
        assert not [kind for kind in TROUBLE if f'kind="{kind}",loop="plant"}} 1' in metrics]


@pytest.mark.parametrize("channels", ["one", "several"])
def test_a_model_file_controls_its_plant(channels, tmp_path):
    stored, model = moment(f"{channels}-controlling"), str(RELEASE / f"{channels}.model.json")
    config = write_config(
        tmp_path / "selftune.toml", {"loops": {"plant": table(f"{channels}-controlling") | {"model": model}}}
    )
    rig = Rig(build_loop("plant", load_settings(config, {}).loops["plant"]), stored["plant"])
    assert_same_model(rig.state["model"], stored["state"]["model"])
    assert_follows_a_step(rig)


def test_a_recording_is_read_whole(selftune, tmp_path):
    stored = json.loads((RELEASE / "replay.json").read_text("utf-8"))
    status, output, errors = selftune("replay", RELEASE / "recording", "--json", "--csv", "samples.csv")
    # A later control law may give other commands, which is what status 1 says.
    assert status in (0, 1), errors
    replayed = json.loads(output)
    assert replayed.keys() >= stored.keys()
    for key in ("samples", "inputs", "commands"):
        assert replayed[key] == stored[key], key
    assert len((tmp_path / "samples.csv").read_text("utf-8-sig").splitlines()) == 1 + stored["samples"]
