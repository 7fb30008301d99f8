"""A heater and a cooler on one measurement."""

import random
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from estimators import ModelMatrix
from service.config.loop import LoopSettings
from service.loop import inputs
from service.loop.cascade import inner_report
from service.loop.checkpoint import restore_checkpoint
from service.loop.loop import Loop
from service.loop.state import describe
from tests.support.chamber import CHAMBER_MODEL, COOLER, ChamberBench, chamber

RELAY = {"relay": {"period": 120, "min_on": 40, "min_off": 60}}


def gains(bench):
    return [each["gain"] for each in bench.state["model"]["channels"][0]]


def test_each_side_is_learned_when_it_is_needed():
    bench = ChamberBench(chamber(setpoint=30), None)
    bench.run(500)
    assert bench.state["side"] == "heater"
    assert gains(bench)[1] == 0
    assert gains(ChamberBench(chamber(tuning={"speed": 0.2}), None, bench.checkpoint())) == pytest.approx(
        gains(bench)
    )
    bench.request("setpoint", 0)
    bench.run(500)
    for setpoint in (8, 32, 2):
        bench.request("setpoint", setpoint)
        assert bench.run(150)[-1] == pytest.approx(setpoint, abs=0.3)
    assert gains(bench) == pytest.approx([0.2, -0.5], rel=0.25)
    assert min(bench.rests) >= 30


def test_with_no_load_one_commissioning_learns_both_sides():
    bench = ChamberBench(chamber(), None)
    assert np.abs(np.subtract(bench.run(400), 20)).max() < 4
    assert bench.state["phase"] != "commissioning"
    assert np.sign(gains(bench)).tolist() == [1, -1]
    assert min(bench.rests) >= 30


def test_each_side_keeps_its_own_rate_while_commissioning():
    bench, positions = ChamberBench(chamber(None, {"rate": 0.5}, {"rate": 0.1}, setpoint=22), None), []
    for k in range(200):
        if k == 100:
            bench.request("setpoint", 16)
        bench.run(1)
        positions.append(bench.positions.copy())
    assert (np.abs(np.diff(positions, axis=0)).max(axis=0) <= [5 + 1e-9, 1 + 1e-9]).all()
    assert np.min(np.max(positions, axis=0)) > 0


def test_hunting_between_the_sides_is_calmed():
    bench = ChamberBench(chamber(setpoint=20.3, tuning={"freeze": True}))
    for side in bench.sides:
        side.dynamics = replace(side.dynamics, gain=8 * side.dynamics.gain)
    outputs = bench.run(250)
    assert "fallback" in bench.kinds
    assert np.ptp(outputs[-30:]) < 1


def test_a_side_far_stronger_than_presumed_is_calmed_before_it_is_learned():
    heater, cooler = CHAMBER_MODEL.channels[0]
    model = ModelMatrix(((heater, replace(cooler, b=0 * cooler.b)),))
    bench = ChamberBench(chamber(setpoint=19.5, tuning={"freeze": True}), model)
    bench.sides[1].dynamics = replace(COOLER, gain=-5.0)
    assert np.ptp(bench.run(300)[-100:]) < 0.5
    assert gains(bench)[1] == 0


def test_noise_does_not_make_the_sides_take_turns():
    bench = ChamberBench(chamber())
    assert np.abs(np.subtract(bench.run(1500), 20)).max() < 0.3
    assert len(bench.rests) <= 3


def test_as_an_inner_loop_it_is_limited_only_at_full_power():
    bench = ChamberBench(chamber(setpoint=30))
    bench.run(100)
    assert inner_report(bench.loop, 0, 0).status == "following"
    bench.request("setpoint", 55)
    bench.run(100)
    assert inner_report(bench.loop, 0, 0).status == "limited"


def test_manual_output_waits_for_the_relay_and_the_rest_and_cannot_run_both():
    bench = ChamberBench(chamber(mode="manual", trigger="clock", cooler=RELAY))
    assert "both sides" in bench.request("output", "[10, 10]").reason
    bench.request("output", "[0, 100]")
    bench.run(2)
    bench.request("output", "[50, 0]")
    bench.run(2)
    assert bench.positions == [0, 100]
    bench.run(12)
    assert bench.positions == [50, 0]
    assert bench.rests[0] >= 60


def test_a_side_that_reports_itself_on_keeps_the_other_off():
    bench = ChamberBench(chamber(setpoint=5, heater={"readback": "heater/state"}))
    bench.feed(inputs.Readback(0, 60))
    bench.run(20)
    assert bench.positions == [0, 0]
    bench.feed(inputs.Readback(0, 0))
    bench.run(10)
    assert bench.positions[1] > 0


def test_safe_cooling_does_not_wait_and_follows_the_heaters_off():
    bench = ChamberBench(chamber({"trip": {"high": 50}}, {"safe": 0}, {"safe": 100}, setpoint=35))
    bench.run(30)
    assert bench.step(inputs.Reading(0, 55)) == [(0, 0), (1, 100)]


def test_the_rest_holds_across_a_restart_with_an_edited_file():
    bench = ChamberBench(chamber(mode="manual", split_rest=90))
    for output in ("[50, 0]", "[0, 50]"):
        bench.request("output", output)
        bench.run(1)
    again = ChamberBench(chamber(mode="manual", split_rest=100), None, bench.checkpoint())
    again.run(9)
    assert again.positions == [0, 0]
    again.run(1)
    assert again.positions[1] > 0
    assert gains(again) == gains(bench)


def test_swapping_the_sides_drops_the_saved_model_and_refuses_a_model_file():
    swapped = chamber(split_range=["cooler", "heater"])
    again = ChamberBench(swapped, None, ChamberBench(chamber()).checkpoint())
    assert again.state["model"] is None
    with pytest.raises(ValueError, match="cooler does not raise"):
        ChamberBench(swapped)


class Twinned(ChamberBench):
    twin = None

    def step(self, event):
        commands = super().step(event)
        assert self.twin is None or self.twin.step(self.now, event) == commands
        return commands


@pytest.mark.parametrize(
    ("table", "model"),
    [
        (chamber(), None),
        (
            chamber({"trip": {"high": 33}}, RELAY | {"safe": 0}, RELAY | {"safe": 60}, trigger="clock"),
            CHAMBER_MODEL,
        ),
        (
            chamber(
                None,
                {"rate": 1},
                {"min_change": 4},
                tuning={"tolerance": 1, "pid": {"gain": 5, "integral": 200}},
            ),
            CHAMBER_MODEL,
        ),
    ],
)
def test_whatever_happens_both_are_never_on_and_a_restored_loop_continues_bit_for_bit(table, model):
    bench, draw = Twinned(table, model), random.Random(0)
    for _ in range(20):
        output = draw.sample([0, draw.uniform(0, 100)], 2)
        bench.request("mode", draw.choice(["auto", "auto", "auto", "manual", "observe"]))
        bench.request(*draw.choice([("setpoint", draw.uniform(0, 32)), ("output", output)]))
        bench.feed(draw.choice([inputs.Gap(2), inputs.Reading(0, 40), inputs.Start(), inputs.Tick()]))
        bench.run(draw.choice([1, 5, 30]), read=draw.random() < 0.9)
        assert bench.state["phase"] != "fault", bench.state["reason"]
        assert bench.twin is None or describe(bench.twin) == describe(bench.loop)
        bench.twin = Loop("oven", bench.loop.settings, model)
        assert restore_checkpoint(bench.twin, bench.checkpoint())
    bench.feed(inputs.Stop())
    assert len(bench.rests) > 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (chamber(split_range=["heater", "fan"]), "must name heater and cooler"),
        (chamber(split_range=["heater"]), "must name heater and cooler"),
        (chamber() | {"command": chamber()["command"][0]}, "one measurement and two commands"),
        (chamber(None, {"initial": 5}, {"initial": 5}), "`command.initial` could leave both"),
        (chamber(None, {"safe": "hold"}, {"safe": 100}), "`command.safe` could leave both"),
        (chamber(None, None, {"safe": 100}), "`command.on_stop` could leave both"),
        (chamber(tuning={"pid": {"gain": -1}}), "gives the direction"),
        (chamber(split_range=None, split_rest=60), "give that too"),
        (chamber(split_range=None, tuning={"tolerance": 1}), "`tuning.tolerance` is for one"),
        (chamber(tuning={"tolerance": 41}), "at most half"),
        (chamber(tuning={"tolerance": 0}), "above 0"),
        (chamber(cooler={"min_change": -1}), "0 or more"),
        (chamber(cooler={"range": [-100, 0]}), "low end of each `range` is off"),
        (chamber(tuning={"pid": {"gain": 1, "integral": 0.02}}), "not Ki"),
        (chamber(tuning={"pid": {"gain": 0}}), "cannot be zero"),
        (chamber(tuning={"pid": {"gain": 1}, "sign": "negative"}), "`pid.gain` must be too"),
        (chamber(cooler=RELAY | {"min_change": 1}), "not for a `relay`"),
        (chamber(cooler={"min_change": 100}), "less than the width"),
    ],
)
def test_settings_that_cannot_work_are_refused(table, message):
    with pytest.raises(ValidationError, match=message):
        LoopSettings.model_validate(table)
