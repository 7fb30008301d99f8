"""The running service, through a real broker."""

import json
import time
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from service.errors import InputError
from service.loop.checkpoint import save_checkpoint
from service.storage.checkpoint_file import CheckpointFiles
from service.storage.model_file import save_model
from tests.support.bench import OVEN_MODEL, Bench, oven, oven_plant
from tests.support.broker import Broker, needs_mosquitto
from tests.support.rig import ROOT, Peer, Service
from tests.support.waiting import wait_until

COMMAND = "plant/oven/command"


@pytest.fixture
def model(tmp_path):
    save_model(tmp_path / "oven.json", OVEN_MODEL)
    return str(tmp_path / "oven.json")


def test_each_good_measurement_gets_one_command_and_junk_gets_none(tmp_path, broker, peer, model):
    with Service(tmp_path, broker, {name: oven(name, model=model) for name in ("oven", "twin")}) as service:
        plant = oven_plant()
        for _ in range(20):
            for junk in (b"unavailable", b"", b"\xff\xfe", b"nan", b"999"):
                peer.publish("plant/oven/measurement", junk)
            measurement = plant.measure()
            assert peer.exchange(measurement) == peer.exchange(measurement, "twin")
        assert service.metric('selftune_bad_readings_total{cause="bad_payload",loop="oven"}') == 80
        wait_until(lambda: json.loads(peer.last.get("selftune/loops/oven/state", "{}")).get("samples") == 20)
        late = Peer(broker.port)
        state = json.loads(late.next("selftune/loops/oven/state").payload)
        late.sync()
        late.close()
    assert state["model"]["gain"] == pytest.approx(3)
    assert state.keys() >= {"name", "mode", "phase", "reason", "setpoint", "measurement", "command"}
    assert late.pending(COMMAND) == peer.pending(COMMAND) == 0


def test_retained_requests_and_measurements_are_not_acted_on(tmp_path, broker, peer):
    peer.publish("selftune/loops/oven/set/setpoint", "299", retain=True)
    peer.publish("plant/oven/measurement", "20", retain=True)
    peer.sync()
    with Service(tmp_path, broker, {"oven": oven()}) as service:
        assert "retained" in peer.event("request_refused")["reason"]
        peer.exchange(170)
        state = service.state()
    assert (state["setpoint"], state["samples"]) == (170, 1)


def test_observe_listens_on_the_command_topic_only_while_it_observes(tmp_path, broker, peer):
    with Service(tmp_path, broker, {"oven": oven(mode="observe")}) as service:
        subscribed = lambda: COMMAND in service.fleet.connection._subscribed  # noqa: E731
        peer.publish(COMMAND, "33")
        peer.request("oven", "mode", "manual")
        assert [peer.command(), peer.exchange(170)] == [33, 33]
        wait_until(lambda: not subscribed())
        peer.request("oven", "mode", "observe")

        def overheard():
            peer.publish(COMMAND, "44")
            peer.publish("plant/oven/measurement", "170")
            return service.state()["applied"] == 44

        wait_until(overheard)


def test_a_silent_sensor_gives_the_safe_command_whatever_the_wall_clock_does(
    tmp_path, broker, peer, monkeypatch
):
    table = oven(trigger="clock", sample_time=0.05, command={"safe": 3})
    with Service(tmp_path, broker, {"oven": table}) as service:
        assert peer.command() == 3
        monkeypatch.setattr(time, "time", lambda real=time.time: real() - 86400)
        assert [peer.command() for _ in range(10)] == 10 * [3]
        assert service.state()["phase"] == "sensor_lost"


def test_a_fault_in_one_loop_touches_no_other(tmp_path, broker, peer, model):
    loops = {name: oven(name, model=model, command={"safe": 1}) for name in ("oven", "other")}
    with Service(tmp_path, broker, loops) as service:
        service.fleet.runners["oven"].loop.tuner.step = lambda *_: 1 / 0
        assert peer.exchange(170) == 1
        assert "ZeroDivisionError" in peer.event("fault")["reason"]
        assert peer.exchange(170, "other") == pytest.approx(50, abs=1)
        assert service.metric('selftune_faulted{loop="other"}') == 0


def test_a_cascade_runs_by_configuration(tmp_path, broker, peer, model):
    outer = oven("outer", mode="manual", command={"range": [100, 200], "initial": 170, "loop": "oven"})
    del outer["command"]["topic"]
    with Service(tmp_path, broker, {"outer": outer, "oven": oven(model=model)}) as service:
        peer.exchange(170)
        peer.request("outer", "output", 190)
        peer.publish("plant/outer/measurement", "170")
        assert peer.exchange(170) > 55
        assert service.state()["setpoint"] == 190
        peer.request("oven", "mode", "manual")
        peer.request("outer", "mode", "auto")
        peer.exchange(155)
        peer.publish("plant/outer/measurement", "170")
        wait_until(lambda: service.state("outer")["command"] == 155)


def test_a_model_that_a_mistyped_reload_drops_can_be_brought_back(tmp_path, broker):
    bench, loops = Bench(oven(), None), {"oven": oven()}
    bench.run(600)
    files = CheckpointFiles(tmp_path / "state", "oven")
    files.write(save_checkpoint(bench.loop))
    with Service(tmp_path, broker, loops) as service:
        learned = service.state()["model"]
        for wrong in (3000, 400):
            loops["oven"]["measurement"]["range"] = [0, wrong]
            service.reload()
            assert service.state()["model"] is None
    Path(f"{files.current}.outdated").replace(files.current)
    with Service(tmp_path, broker, {"oven": oven()}) as service:
        assert service.state()["model"] == learned is not None


def test_a_reload_changes_only_what_changed(tmp_path, broker, peer, model):
    loops = {name: oven(name, model=model, command={"safe": 2}) for name in ("oven", "edited", "removed")}
    with Service(tmp_path, broker, loops) as service:
        untouched = service.fleet.runners["oven"]
        peer.request("edited", "setpoint", 172)
        before = [peer.exchange(172, "edited") for _ in range(3)][-1]
        loops["edited"]["measurement"]["timeout"] = 500
        loops["added"] = oven("added", mode="manual")
        del loops["removed"]
        service.reload()
        assert service.fleet.runners["oven"] is untouched
        assert peer.command("removed") == 2
        assert peer.exchange(172, "edited") == pytest.approx(before, abs=2)
        assert service.state("edited")["setpoint"] == 172
        wait_until(
            lambda: peer.publish("plant/added/measurement", "1") and peer.pending("plant/added/command")
        )
        wait_until(lambda: peer.last.get("selftune/loops/removed/state") == b"")
        loops["oven"]["sample_time"] = 7
        with pytest.raises(InputError, match="whole multiple"):
            service.reload()
        assert service.fleet.runners["oven"] is untouched


@needs_mosquitto
@pytest.mark.parametrize("name", ["test", "newer"])
def test_the_older_of_two_writers_yields_says_so_and_can_return(tmp_path, broker, peer, name):
    loops = {"oven": oven(mode="manual", command={"safe": 0, "on_stop": "hold"}), "own": oven("own")}
    with Service(tmp_path / "old", broker, loops) as old:
        assert peer.exchange(170) == 50
        newer = {"oven": oven(mode="manual", command={"initial": 60})}
        with Service(tmp_path / "new", broker, newer, mqtt={"instance": name}):
            assert name in peer.event("yielded")["reason"]
            assert [peer.exchange(170) for _ in range(20)] == 20 * [60]
            assert (old.state()["phase"], old.state("own")["phase"]) == ("standby", "waiting")
            peer.request("oven", "output", 70)
            assert peer.exchange(170) == 70
        peer.event("resumed")
        assert peer.exchange(170) == 70
        wait_until(lambda: peer.last["selftune/instances/test/status"] == b"online")


def test_a_sample_that_came_before_a_hand_back_is_not_answered_twice(tmp_path, broker, peer):
    def claim(*loops):
        fields = {"instance": "newer", "run": "r", "rank": 2**62, "loops": loops}
        return "selftune/instances/newer/claim", json.dumps(fields).encode()

    with Service(tmp_path, broker, {"oven": oven(mode="manual")}) as service:
        peer.publish(*claim("oven"))
        peer.event("yielded")
        batch = [("plant/oven/measurement", b"170"), claim()]
        service.events.call_soon_threadsafe(lambda: [service.fleet.receive(*each, False) for each in batch])
        peer.event("resumed")
        peer.request("oven", "output", 7)
        assert peer.exchange(170) == 7


def test_an_unwritable_disk_raises_an_alarm_and_control_goes_on(tmp_path, broker, peer):
    (tmp_path / "state").write_text("in the way")
    with Service(tmp_path, broker, {"oven": oven(mode="manual")}) as service:
        peer.request("oven", "output", 9)
        peer.event("checkpoint_failed")
        assert peer.exchange(170) == 9
        assert service.metric('selftune_checkpoint_failing{loop="oven"}') == 1
        assert "cannot be written" in service.state()["alarm"]
        (tmp_path / "state").unlink()
        peer.request("oven", "output", 8)
        peer.event("checkpoint_recovered")


def test_checkpoints_are_written_every_interval_while_samples_come(tmp_path, broker, peer):
    with Service(tmp_path, broker, {"oven": oven()}, state={"interval": "50ms"}) as service:
        wait_until(lambda: peer.exchange(170) >= 0 and service.metric("selftune_checkpoints_total") >= 3)
    assert (tmp_path / "state" / "oven.checkpoint.previous").exists()


def test_a_flood_of_refused_requests_gives_few_events(tmp_path, broker, peer):
    with Service(tmp_path, broker, {"oven": oven()}) as service:
        start = time.monotonic()
        for _ in range(300):
            peer.request("oven", "setpoint", "high")
        peer.exchange(170)
        assert peer.pending("selftune/loops/oven/events") <= 21 + time.monotonic() - start
        assert service.metric('selftune_events_total{kind="request_refused",loop="oven"}') == 300


def test_an_odd_name_stays_text_in_metrics_routes_and_files(tmp_path, broker):
    name = '..\\<b x="1">{é} %'
    with Service(tmp_path, broker, {name: oven()}) as service:
        families = {each.name: each for each in text_string_to_metric_families(service.get("/metrics")[1])}
        assert families["selftune_samples"].samples[0].labels == {"loop": name}
        assert [state["name"] for state in json.loads(service.get("/api/loops")[1])] == [name]
        assert service.state("..%5C%3Cb%20x%3D%221%22%3E%7B%C3%A9%7D%20%25")["name"] == name
        assert service.get("/api/loops/absent")[0] == 404
    assert len(list((tmp_path / "state").iterdir())) == 1


@needs_mosquitto
def test_the_access_list_in_the_manual_lets_the_loop_run_and_keeps_a_device_from_requests(tmp_path):
    manual = (ROOT / "docs" / "safety.md").read_text()
    (tmp_path / "acl").write_text(manual.partition("```text\n")[2].partition("```")[0])
    topics = {"measurement": {"topic": "plant/oven/temperature"}, "command": {"topic": "plant/oven/heater"}}
    loops = {"oven": oven(mode="manual", **topics)}
    with (
        Broker(tmp_path, f"acl_file {tmp_path}/acl\n") as broker,
        Service(tmp_path, broker, loops, mqtt={"username": "selftune"}),
    ):
        device, operator = Peer(broker.port, ["#"], "oven"), Peer(broker.port, user="operator")
        operator.request("oven", "output", 20)
        operator.event("request_accepted")
        device.request("oven", "output", 99)
        device.publish("plant/oven/temperature", "170")
        assert device.next("plant/oven/heater").payload == b"20.0"
        device.close()
        operator.close()


@needs_mosquitto
def test_a_removed_loop_is_withdrawn_from_discovery_before_its_state(tmp_path, broker, peer):
    loops = {name: oven(name) for name in ("oven", "removed")}
    messages = []
    for topic in ("homeassistant/#", "selftune/loops/removed/state"):
        peer.client.message_callback_add(topic, lambda *heard: messages.append(heard[-1]))
    peer.subscribe("homeassistant/#")
    with Service(tmp_path, broker, loops, home_assistant={"discovery": True}) as service:
        wait_until(lambda: sum(each.topic.startswith("homeassistant") for each in messages) >= 2)
        del loops["removed"]
        service.reload()
        wait_until(lambda: sum(not each.payload for each in messages) >= 2)
    assert [each.topic.split("/")[0] for each in messages if not each.payload] == [
        "homeassistant",
        "selftune",
    ]
