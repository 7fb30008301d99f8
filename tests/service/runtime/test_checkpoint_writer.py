"""What is stored and when, and what a crash then leaves."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import wear
from service.config.loop import LoopSettings
from service.loop.checkpoint import save_checkpoint
from service.loop.loop import Loop
from service.runtime.build import resume
from service.runtime.save_plan import BLOCK, Fingerprint, SavePlan
from service.storage.checkpoint_file import CheckpointFiles, decode, encode
from tests.support.bench import Bench, oven, oven_plant
from tests.support.rig import Service
from tests.support.waiting import wait_until

HOURS = 3


def run(folder, scenario, hours=HOURS):
    return wear.measure(folder, scenario, hours, flush=lambda _: None)


def resumed(folder, table=None):
    return resume(Loop("oven", LoopSettings.model_validate(table or oven())), CheckpointFiles(folder, "oven"))


@pytest.fixture(scope="module")
def crashed(tmp_path_factory):
    """The files that a loop left while its setpoint was streamed, what it had written, and the loop."""
    folder = tmp_path_factory.mktemp("crashed")
    return folder, *run(folder, wear.SCENARIOS["a setpoint and the mode with every sample"])


def test_a_streamed_setpoint_stays_within_20_mb_a_day(tmp_path):
    counts, loop = run(tmp_path, wear.SCENARIOS["a setpoint and the mode with every sample"], hours=24)
    assert loop.model is not None
    assert 0 < counts["broker"] < counts["disk"] < 20e6


def test_a_settled_loop_that_gets_no_input_is_not_written_again(tmp_path):
    def falls_silent(sample):
        return {} if sample < 200 else None

    short, long = (run(tmp_path / str(hours), falls_silent, hours)[0] for hours in (0.7, 2))
    assert short["disk"] == long["disk"] > 0


def test_samples_of_a_held_value_are_not_written(tmp_path, broker, peer):
    held = {"availability": {"topic": "plant/oven/online"}}
    table = oven(mode="manual", trigger="clock", sample_time=0.01, measurement=held)
    with Service(tmp_path, broker, {"oven": table}, state={"interval": "10ms"}) as service:
        peer.publish("plant/oven/online", "online")
        peer.publish("plant/oven/measurement", "170")

        def written_in(samples):
            written, end = service.fleet.checkpoint_writer.written, service.state()["samples"] + samples
            wait_until(lambda: service.state()["samples"] > end)
            return service.fleet.checkpoint_writer.written - written

        wait_until(lambda: written_in(30) == 0, 10)


def test_a_crash_loses_neither_the_model_nor_the_learning_state(crashed):
    folder, _, before = crashed
    loop = resumed(folder)
    assert not loop.event_log.drain()
    assert loop.model.to_dict() == before.model.to_dict()
    assert before.event_log.samples - loop.event_log.samples <= 3
    assert loop.operator.setpoint == pytest.approx(before.operator.setpoint, abs=0.5)
    assert loop.tuner.history.length > 500


@pytest.mark.parametrize("fate", ["missing", "torn", "of another run"])
def test_a_learning_state_that_does_not_belong_is_not_used(crashed, tmp_path, fate):
    folder, _, before = crashed
    if fate == "of another run":
        run(tmp_path, wear.SCENARIOS["steady"], 0.1)
    if fate == "torn":
        (tmp_path / "oven.checkpoint.learning").write_bytes(
            (folder / "oven.checkpoint.learning").read_bytes()[:-99]
        )
    shutil.copy(folder / "oven.checkpoint", tmp_path)
    loop = resumed(tmp_path)
    assert [event.kind for event in loop.event_log.drain()] == ["checkpoint_partial"]
    assert loop.tuner.history.length == 0
    assert loop.model.channels[0][0].gain == pytest.approx(before.model.channels[0][0].gain)


def test_a_crash_between_the_two_files_leaves_a_pair(crashed, tmp_path):
    shutil.copytree(crashed[0], tmp_path, dirs_exist_ok=True)
    CheckpointFiles(tmp_path, "oven").learning.replace(b"of a checkpoint that was never written")
    assert resumed(tmp_path).tuner.history.length > 500


@pytest.mark.parametrize("moved", [0, 1, 30])
def test_an_old_learning_state_resumes_without_a_bump(moved):
    bench = Bench(oven(), model=None)
    bench.run(600)
    old = bench.checkpoint()
    bench.request("setpoint", 170 + moved)
    bench.run(160)
    again = Bench(oven(), None, bench.plant, bench.checkpoint() | {"tuner": old["tuner"]})
    assert np.abs(again.run(100) - 170 - moved).max() < 1
    assert again.sent[0][1] == pytest.approx(bench.sent[-1][1], abs=0.5)


def on_disk(service):
    try:
        return decode((service.config.with_name("state") / "oven.checkpoint").read_bytes())["facts"]
    except FileNotFoundError:
        return {}


def test_a_burst_is_coalesced_and_its_end_and_any_news_are_saved_promptly(tmp_path, broker, peer):
    table = oven(measurement={"trip": {"high": 250, "latch": True}})
    with Service(tmp_path, broker, {"oven": table}, state={"interval": "1h"}) as service:
        peer.request("oven", "setpoint", 100)
        wait_until(lambda: on_disk(service).get("setpoint") == [100])
        for step in range(1, 51):
            peer.request("oven", "setpoint", 100 + step)
        wait_until(lambda: on_disk(service).get("setpoint") == [150])
        assert service.fleet.checkpoint_writer.written <= 7
        # More than the allowance for a burst.
        for mode in 11 * ["manual", "auto"]:
            peer.request("oven", "mode", mode)
            wait_until(lambda mode=mode: on_disk(service).get("mode") == mode)
        peer.exchange(260)
        wait_until(lambda: on_disk(service).get("tripped") == [True])


def test_after_a_stop_the_loop_continues_bit_for_bit(tmp_path, broker, peer):
    with Service(tmp_path, broker, {"oven": oven()}, state={"interval": "10ms"}) as service:
        plant = oven_plant()
        while service.fleet.checkpoint_writer.written < 4:
            plant.advance(peer.exchange(plant.measure()))
    loops = service.fleet.runners["oven"].loop, resumed(tmp_path / "state")
    assert encode(save_checkpoint(loops[0])) == encode(save_checkpoint(loops[1]))


@settings(max_examples=30)
@given(st.lists(st.tuples(st.floats(0, 3000), st.integers(0, 2), st.booleans()), min_size=20, max_size=60))
def test_a_checkpoint_never_names_the_learning_state_of_another_model(steps):
    plan, now, models = SavePlan(30), 0.0, {}
    for sample, (wait, model, urgent) in enumerate(steps):
        now += wait
        fingerprint = Fingerprint(str(sample), sample, sample, (model,), (), has_model=True, faulted=False)
        save = plan.decide(now, fingerprint, urgent)
        assert save or not urgent
        if save:
            models |= {save.tag: model} if save.learning else {}
            assert save.tag is None or models[save.tag] == model == models[list(models)[-1]]
            plan.record(now, save, 2000, 100 * BLOCK * save.learning)


@pytest.mark.parametrize("blocks", [1, 2, 5])
def test_the_worst_day_is_within_20_mb(blocks):
    """A new model with every sample, and a checkpoint of several channels."""
    plan, written = SavePlan(30), 0
    for now in range(0, 86_400, 10):
        if save := plan.decide(now, Fingerprint(str(now), now, now, (now,), (), True, False), urgent=False):
            sizes = blocks * BLOCK, 13 * blocks * BLOCK * save.learning
            plan.record(now, save, *sizes)
            written += sum(sizes)
    assert 15e6 < written < 20e6


def test_a_busy_writer_puts_off_the_learning_state_but_not_the_checkpoint_or_news():
    plan, fingerprint = SavePlan(30), Fingerprint("", 1, 1, (), (), has_model=True, faulted=False)
    assert plan.decide(0, fingerprint, urgent=False, busy=True)[1:] == (False, None)
    assert plan.decide(0, fingerprint, urgent=True, busy=True).learning
    plan.record(0, plan.decide(0, fingerprint, urgent=False, busy=True), BLOCK, 0)
    assert plan.decide(30, fingerprint._replace(samples=2, inputs=2), urgent=False).learning
