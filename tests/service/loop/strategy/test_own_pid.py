"""`tuning.pid`."""

from dataclasses import replace

import control
import numpy as np
import pytest

from controllers import PidGains
from estimators import Model, ModelMatrix
from service.loop.inputs import Reading
from service.loop.strategy.pid import Pid
from tests.support.bench import OVEN, OVEN_MODEL, Bench, oven

SLUGGISH, SOUND = {"gain": 0.1, "integral": 100}, {"gain": 1.0, "integral": 100}


def work(bench, setpoints=(190, 170, 185, 165), samples=120):
    errors = []
    for setpoint in setpoints:
        bench.request("setpoint", setpoint)
        errors += list(abs(bench.run(samples) - setpoint))
    return np.mean(errors)


def transfer(gains):
    s = 1 - 1 / control.tf("z")
    return gains.kp * (1 + 1 / (gains.ti * s) + gains.td * s / (1 + gains.td * s / gains.derivative_filter))


def test_the_law_and_its_stability_are_those_of_the_standard_form():
    gains, y = PidGains(0.8, 12.0, 3.0, 5.0, 1.0), np.append(0, np.random.default_rng(0).normal(0, 0.01, 40))
    pid = Pid(gains, np.inf)
    expected = 0.5 - control.forced_response(transfer(gains), U=y).outputs
    assert [pid.step(each, 0.0, 0.5) for each in y] == pytest.approx(expected)
    model, plant = Model([1, -0.9], [0.1], delay=4), control.tf([0.1], [1, -0.9, 0, 0, 0], True)
    limit = gains.kp * control.margin(transfer(gains) * plant)[0]
    assert [Pid(replace(gains, kp=k * limit), np.inf).is_stable_on(model, 1) for k in (0.97, 1.03)] == [
        True,
        False,
    ]


def test_it_controls_from_the_first_sample_and_does_not_wind_up():
    bench = Bench(oven(setpoint=180, tuning={"pid": SOUND}), None)
    assert bench.feed(Reading(0, 170)) == pytest.approx([50 + 10 + 1])
    assert (bench.state["phase"], bench.state["in_charge"]) == ("controlling", "pid")
    bench.request("freeze", "on")
    bench.plant.load = -80
    bench.run(100)
    bench.plant.load = 0
    bench.run(10)
    assert bench.actuator < 90


def test_a_sluggish_pid_is_replaced_on_proof_and_is_back_after_an_oscillation():
    bench = Bench(oven(tuning={"pid": SLUGGISH}), None)
    work(bench, (190, 170, 185, 165) * 2)
    assert bench.kinds.index("model_adopted") < bench.kinds.index("tuner_in_charge")
    assert bench.restarted(oven(tuning={"pid": SLUGGISH}), None).state["in_charge"] == "tuner"
    never = Bench(oven(setpoint=165, tuning={"pid": SLUGGISH}, inhibit="inhibit"), None)
    never.loop.inhibited = True
    assert work(bench) < work(never) / 2
    bench.request("freeze", "on")
    bench.plant.dynamics, bench.plant.load = replace(OVEN, gain=18.0), -42
    outputs = bench.run(400)
    assert bench.state["in_charge"] == "pid"
    assert "pid_in_charge" in bench.kinds
    assert abs(outputs[-50:] - 165).max() < 1


def test_a_model_on_which_the_working_pid_would_be_unstable_never_takes_over():
    wrong = ModelMatrix(((replace(OVEN_MODEL.channels[0][0], delay=25),),))
    bench = Bench(oven(tuning={"pid": SOUND, "freeze": True, "tolerance": 2}), wrong)
    assert work(bench) < 1.5
    assert "tuner_in_charge" not in bench.kinds


def test_a_quiet_plant_is_left_alone_until_a_retune_steps_its_setpoint():
    bench = Bench(oven(tuning={"pid": SOUND}), None)
    assert abs(bench.run(600) - 170).max() < 0.5
    bench.request("retune", "now")
    bench.run(1)
    assert bench.state["phase"] == "probing"
    assert abs(bench.run(600) - 170).max() < 3
    assert bench.state["model"]["gain"] == pytest.approx(3, rel=0.2)
    assert bench.state["phase"] == "controlling"


def test_at_a_steady_setpoint_the_pid_is_not_mistaken_for_the_plant():
    bench = Bench(oven(tuning={"pid": SOUND, "probe": 0}), None)
    for t in range(1500):
        bench.plant.load = 15 * np.sin(t / 40) * (t > 250)
        bench.run(1)
    assert bench.state["model"] is None
    work(bench)
    assert bench.state["model"]["gain"] == pytest.approx(3, rel=0.2)


def test_the_return_from_manual_is_bumpless():
    bench = Bench(oven(mode="manual", setpoint=180, tuning={"pid": SOUND}), None)
    bench.run(5)
    bench.request("mode", "auto")
    bench.run(1)
    assert bench.actuator == pytest.approx(51, abs=0.1)


def test_the_pid_is_in_charge_after_a_fault():
    bench = Bench(oven(tuning={"pid": SLUGGISH}))
    work(bench)
    assert bench.state["in_charge"] == "tuner"
    bench.loop.tuner.control = None
    bench.run(1)
    assert bench.state["phase"] == "fault"
    bench.request("mode", "auto")
    assert bench.state["in_charge"] == "pid"
