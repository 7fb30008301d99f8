import numpy as np
import pytest

from estimators import Model, ModelMatrix
from estimators.models.process import Process
from service.loop.inputs import Inhibit
from service.loop.tuner import validation
from service.loop.tuner.model_estimate import process_model
from service.loop.tuner.noise import is_spike, noise_level, sensor_noise
from service.loop.tuner.refit import Refit
from tests.support.bench import Bench, oven
from tests.support.tuning import LAG, Trial

INTEGRATOR = Process(300, 1e4, 1.5, 1, 0, 2)
PLANTS = {
    "lag": LAG,
    "negative": LAG.changed(-1, 1),
    "fast": Process(1, 0.8),
    "dead time": Process(1.4, 0.3, delay=20.5),
    "integrator": INTEGRATOR,
    "oscillating": Process(1, 0.5, 4, 0.15, 0, 1.5),
    "inverse response": Process(1.2, 5, 5, 1, -5, 0.5),
    "weak": LAG.changed(0.2, 1),
}


@pytest.mark.parametrize("name", PLANTS)
def test_from_rest_it_finds_the_plant_within_the_excursion(name):
    trial = Trial(PLANTS[name])
    y, u = trial.commission(800)
    assert np.abs(y - 0.5).max() <= 0.15
    assert np.abs(u[:-10] - 0.5).max() <= 0.3 + 1e-9
    trial.setpoint += 0.05
    settled = trial.run(300)[0][-50:]
    assert settled.mean() == pytest.approx(0.55, abs=0.002)
    assert settled.std() < 1.25 * trial.noise


def test_a_smaller_excursion_is_kept_to():
    y, _ = Trial(excursion=0.05, noise=0.0005).commission()
    assert 0.01 < np.abs(y - 0.5).max() <= 0.05


@pytest.mark.parametrize(("sign", "initial"), [(1, 0), (-1, 1)])
def test_from_cold_at_a_limit(sign, initial):
    trial = Trial(LAG.changed(sign, 1), level=0.1, initial=initial)
    y = np.vstack((trial.commission(500)[0], trial.run(150)[0]))
    assert y.max() < 0.53
    assert y[-30:] == pytest.approx(0.5, abs=0.005)


def test_from_cold_through_a_dead_zone():
    trial = Trial(level=0.1, initial=0)
    trial.valve = lambda command: np.maximum(command - 0.15, 0)
    trial.commission(900)
    assert trial.run(400)[0][-30:] == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("load", [-0.08, 0.08])
@pytest.mark.parametrize("plant", [LAG, INTEGRATOR])
def test_on_a_plant_that_is_not_at_rest(plant, load):
    trial = Trial(plant)
    trial.load = load
    assert np.abs(trial.commission(800)[0] - 0.5).max() < 0.25
    assert trial.run(200)[0][-30:] == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("sign", [None, "positive"])
@pytest.mark.parametrize(
    "plant", [LAG.changed(1, 5), Process(3, 200, 10, 1, 0, 10), Process(1.2, 1, delay=40)]
)
def test_from_cold_behind_a_long_dead_time_it_stays_within_the_excursion(plant, sign):
    y, _ = Trial(plant, level=0.1, initial=0, sign=sign).commission()
    assert y.max() < 0.65


def test_with_a_coarse_readback():
    trial = Trial(level=0.1, initial=0)
    trial.readback = trial.valve = lambda command: np.round(command * 20) / 20
    trial.commission(900)
    assert trial.run(400)[0][-100:].mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "plant", [Process(1.2, 5, 5, 1, -20, 0.5), Process(4, 0.3, delay=10)], ids=["deep dip", "strong"]
)
def test_a_plant_that_answers_too_strongly_gets_smaller_steps(plant):
    runs = [Trial(plant, seed=seed).commission(900)[0] for seed in range(5)]
    # One run in twenty takes the deep dip for the plant's direction, and strays further.
    assert sum(np.abs(y[100:] - 0.5).max() <= 0.15 for y in runs) >= 4


def test_a_hot_plant_with_its_sign_given_is_not_tested_further_out():
    trial = Trial(LAG.changed(1, 5), level=0.85, initial=0.8, sign="positive")
    y, u = trial.commission()
    assert y.max() <= 0.85
    assert u[y > 0.65].max() <= 0.8
    assert y.min() > 0.35


def test_with_its_sign_given_a_cooler_meets_a_load_that_comes_late():
    trial = Trial(Process(-1.2, 30, 2, 1, 0, 1), level=0.2, initial=0, sign="negative")
    assert not trial.run(100)[1].any()
    trial.load = -0.7
    assert trial.run(300)[0].max() < 0.75


def test_a_heater_just_above_its_setpoint_is_left_off():
    assert not Trial(level=0.515, initial=0, noise=0.0003, sign="positive").run(200)[1].any()


def test_a_fit_far_weaker_than_the_test_has_shown_is_refused(monkeypatch):
    found = Refit.result.fget

    def weakened(self):
        estimate = found(self)
        processes = [[estimate.processes[0][0].changed(0.02, 1)]]
        return estimate.with_model(process_model(processes, 1.0), processes)

    monkeypatch.setattr(Refit, "result", property(weakened))
    monkeypatch.setattr(validation, "preferred", lambda named, options, *_: options[-1])
    monkeypatch.setattr(validation, "evidence", lambda *_: 100.0)
    trial = Trial()
    trial.run(300)
    assert trial.tuner.model is None
    assert any("far less than the test" in reason for _, reason in trial.events)


def test_a_plant_sampled_far_too_fast_is_run_at_a_longer_decimation():
    trial = Trial(Process(1.2, 700, 100, 1, 0, 100))
    y, _ = trial.commission(15000)
    assert np.abs(y - 0.5).max() <= 0.15
    assert trial.tuner.model.sample_time >= 8
    assert trial.gain == pytest.approx(1.2, rel=0.1)
    assert trial.run(3000)[0][-500:] == pytest.approx(0.5, abs=0.002)


def test_a_dead_actuator_is_reported_and_not_pushed():
    trial = Trial()
    trial.valve = lambda command: np.full(1, 0.5)
    _, u = trial.run(700)
    assert trial.kinds == ["no_response", "commissioning_slow"]
    assert "no response" in trial.tuner.reason
    assert np.abs(u - 0.5).max() <= 0.1 + 1e-9


def test_a_given_sign_is_never_contradicted():
    trial = Trial(sign="negative")
    y, _ = trial.run(1500)
    assert trial.tuner.model is None
    assert "against the configured sign" in trial.events[0][1]
    assert np.abs(y - 0.5).max() <= 0.15
    Trial(sign="positive").commission()


def test_nothing_is_tested_while_learning_is_inhibited():
    trial = Trial()
    assert (trial.run(100, learn=False)[1] == 0.5).all()
    assert "inhibited" in trial.tuner.reason


def test_a_command_that_an_inhibit_holds_for_long_raises_the_alarm_until_there_is_a_model():
    bench = Bench(oven(inhibit="plant/burner/off"), None)
    bench.feed(Inhibit(True))
    bench.run(500)
    assert (bench.state["reason"][:19], bench.loop.alarms) == ("Holding the command", {})
    bench.run(200)
    assert "learning is inhibited" in bench.loop.alarms["commissioning_slow"]
    bench.feed(Inhibit(False))
    bench.run(600)
    assert (bench.loop.model is not None, bench.loop.alarms) == (True, {})


@pytest.mark.parametrize("seconds", [1, 0.1, 2.5])
def test_a_given_model_skips_it_whatever_its_sample_time(seconds):
    model = LAG.changed(1, 1 / seconds).model(seconds)
    trial = Trial(known=ModelMatrix(((model,),)))
    trial.setpoint += 0.1
    y, _ = trial.run(120)
    assert trial.tuner.phase == "controlling"
    assert y[-30:] == pytest.approx(0.6, abs=0.005)


def test_a_model_learned_by_watching_skips_it():
    trial = Trial()
    for level in (0.5, 0.6, 0.45, 0.55, 0.4, 0.6, 0.5):
        trial.run(40, manual=level)
    assert trial.gain == pytest.approx(1.2, rel=0.05)
    assert trial.run(1)[1] == 0.5
    assert trial.tuner.phase != "commissioning"


def test_a_model_that_allows_no_design_holds_the_command():
    trial = Trial(known=ModelMatrix(((Model([1, -0.5], [0.0]),),)))
    assert (trial.run(50)[1] == 0.5).all()
    assert trial.tuner.phase == "holding"
    assert "lasting effect" in trial.tuner.reason


def test_from_cold_the_approach_is_the_first_step():
    """Full power from the first sample would arrive at sample 124."""
    y, _ = Trial(Process(1.2, 300, 3, 1, 0, 1), level=0.1, initial=0, noise=0.0005).run(250)
    assert np.flatnonzero(y > 0.49)[0] < 160
    assert y.max() < 0.53


def test_a_drift_away_is_turned_through_a_wide_dead_zone():
    trial = Trial(Process(1.2, 40, 3, 1, 0, 1), level=0.48, initial=0, noise=0.001)
    trial.valve, trial.load = lambda command: np.maximum(command - 0.35, 0), -0.3
    y, _ = trial.run(150)
    assert y.min() > 0.48 - 0.15
    assert y[-50:] == pytest.approx(0.5, abs=0.03)


def test_a_limit_from_which_the_only_way_is_the_wrong_one_is_returned_to():
    y, u = Trial(LAG.changed(-1, 1), level=0.4, initial=0).run(200)
    assert y.min() > 0.4 - 0.15
    assert u[100:].mean() < 0.05


def test_a_ramp_is_followed_before_there_is_a_model():
    trial, errors = Trial(Process(2, 100, 3, 1, 0, 1), level=0.1, initial=0, noise=0.0005), []
    for k in range(110):
        trial.setpoint[:] = 0.1 + 0.002 * k
        errors.append(trial.setpoint - trial.run(1)[0])
    assert trial.tuner.model is None
    assert abs(np.mean(errors[60:])) < 0.01


def test_an_actuator_that_wakes_up_is_learned():
    trial = Trial(Process(0.4, 1, delay=3), level=0.42, initial=0)
    trial.valve = np.zeros_like
    trial.run(500)
    trial.valve = lambda command: command
    trial.commission(800)
    assert trial.run(200)[0][-30:] == pytest.approx(0.5, abs=0.005)


def test_a_first_model_may_not_contradict_the_direction_that_held_the_loop(monkeypatch):
    trial = Trial()
    trial.run(1)
    monkeypatch.setattr(type(trial.tuner.commissioning), "sign", -1.0)
    trial.run(400)
    assert trial.tuner.model is None
    monkeypatch.undo()
    assert trial.tuner.commissioning.sign == 1
    trial.commission()


class TestSeveralCommands:
    WEAK = LAG.changed(0.25, 1.5)

    @pytest.mark.parametrize(
        "plant",
        [[[LAG, WEAK], [WEAK, LAG]], [[WEAK, LAG], [LAG, WEAK]], [[WEAK, WEAK.changed(1, 0.5)]]],
        ids=["direct", "crossed", "both needed"],
    )
    def test_from_cold_they_reach_their_setpoints_before_there_is_a_model(self, plant):
        trial = Trial(plant, level=0.1, initial=0)
        y, _ = trial.run(140)
        assert trial.tuner.model is None
        assert y[-30:].mean(axis=0) == pytest.approx(0.5, abs=0.03)
        assert np.vstack((y, trial.commission()[0])).max() < 0.65

    def test_a_dead_command_keeps_no_other_waiting_and_is_named(self):
        trial = Trial([[LAG, self.WEAK], [self.WEAK, LAG]], level=0.3, initial=0)
        trial.valve = lambda command: command * [0, 1]
        y, _ = trial.run(450)
        assert y[-100:, 1].mean() == pytest.approx(0.5, abs=0.03)
        assert "no response to command 1" in trial.events[0][1]

    def test_loops_that_work_against_each_other_are_detuned(self):
        quick, slow = Process(1, 10), Process(1.8, 20, 12, 1)
        for seed in range(3):
            y, _ = Trial([[quick, slow], [slow, quick]], seed=seed).commission()
            assert np.abs(y - 0.5).max() < 0.25


class TestAlarm:
    @staticmethod
    def with_a_dead_heater():
        bench = Bench(oven(), model=None)
        advance = bench.plant.advance
        bench.plant.advance = lambda _: advance(50)
        bench.run(590)
        assert not bench.loop.alarms
        bench.run(20)
        assert "no response" in bench.loop.alarms["commissioning_slow"]
        bench.plant.advance = advance
        return bench

    def test_it_ends_with_the_first_model(self):
        bench = self.with_a_dead_heater()
        bench.run(1200)
        assert bench.state["model"]
        assert not bench.loop.alarms
        assert [kind for kind in bench.kinds if "slow" in kind] == [
            "commissioning_slow",
            "commissioning_slow_cleared",
        ]

    def test_it_ends_on_leaving_auto(self):
        bench = self.with_a_dead_heater()
        bench.request("mode", "manual")
        bench.run(1)
        assert (bench.loop.alarms, bench.kinds[-1]) == ({}, "commissioning_slow_cleared")


class TestNoise:
    def test_steps_spikes_and_slow_motion_do_not_count(self):
        y = np.random.default_rng(0).normal(0, 0.003, 256) + 0.1 * np.sin(np.arange(256) / 30)
        y[100:] += 0.2
        y[[20, 180]] += 0.1
        assert noise_level(y) == pytest.approx(0.003, rel=0.15)

    def test_a_sensor_that_rounds_has_its_rounding_error(self):
        held = np.round(0.5 + 0.02 * np.sin(np.arange(256) / 40), 2)
        changes = np.where(np.diff(held, prepend=0), held, np.nan)
        for fresh in (held, changes):
            assert sensor_noise(held, fresh, held.copy()) == pytest.approx(0.01 / np.sqrt(12))

    def test_a_slow_sensor_is_judged_on_its_new_readings(self):
        held = np.repeat(np.random.default_rng(0).normal(0.5, 0.003, 256), 4)
        assert sensor_noise(held, np.where(np.arange(1024) % 4, np.nan, held), held.copy()) == pytest.approx(
            0.003, rel=0.25
        )

    def test_a_step_is_no_spike(self):
        assert is_spike(0.5, 0.55, 0.501, 0.002)
        assert not is_spike(0.5, 0.55, 0.55, 0.002)
