"""The rules together, in closed loop."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import TypeAdapter

from estimators.batch.process_fit import ProcessFit
from estimators.models.process import Process
from service.config.controllers import ControllerSettings
from service.config.estimators import EstimatorSettings
from service.loop.controller_table import DESIGNS
from service.loop.estimator_table import BUILDERS
from service.loop.tuner import SelfTuner, usual_sample
from service.loop.tuner.learner import Learner
from service.loop.tuner.recursive_estimator import RecursiveEstimator
from service.loop.tuner.validation import Candidate
from service.storage import checkpoint_file
from tests.support.tuning import LAG, Trial, matrix

CONTROLLERS = ["lq", "predictive", *DESIGNS]
CROSSED = [[LAG.changed(0.3, 1), LAG.changed(-1, 0.7)], [LAG.changed(1, 1.3), LAG.changed(0.4, 2)]]


def controller(kind):
    extra = {"mirror_zeros": True} if kind == "minimum_variance" else {}
    return TypeAdapter(ControllerSettings).validate_python({"kind": kind, **extra})


def estimator(kind):
    return TypeAdapter(EstimatorSettings).validate_python({"kind": kind})


@pytest.mark.parametrize("law", CONTROLLERS)
@pytest.mark.parametrize("method", BUILDERS)
def test_every_estimator_closes_a_loop_with_every_controller(method, law):
    trial = Trial(
        Process(1.2, 5, 0.5, 1, 0, 1.3), noise=0.0005, estimator=estimator(method), controller=controller(law)
    )
    trial.commission(600)
    trial.setpoint += 0.1
    trial.load = 0.05
    y, _ = trial.run(120)
    assert y[-20:] == pytest.approx(0.6, abs=0.003)
    assert "design_refused" not in trial.kinds
    assert (trial.tuner.supervisor.controller.polynomial is not None) == (law in DESIGNS)
    # Gradient methods, and the filter that starts from nothing, have not converged after so few samples.
    assert method in ("lms", "nlms", "ekf") or f"It is the {method} estimator's own" in trial.events[0][1]


def test_a_refused_law_is_replaced_by_the_default():
    exact = TypeAdapter(ControllerSettings).validate_python({"kind": "minimum_variance"})
    trial = Trial(Process(1.2, 5, 5, 1, -5, 0.5), known=True, controller=exact)
    trial.setpoint += 0.05
    assert trial.run(150)[0][-1] == pytest.approx(0.55, abs=0.005)
    assert "default law" in trial.tuner.reason


@pytest.mark.parametrize(("gain", "pace"), [(2.5, 1), (0.4, 1), (1, 2), (1, 0.5)])
def test_it_follows_a_change(gain, pace):
    trial = Trial(known=True)
    trial.steps(2)
    trial.become(LAG.changed(gain, pace))
    trial.steps(6)
    found = trial.tuner.supervisor.estimate.processes[0][0]
    assert found.gain == pytest.approx(1.2 * gain, rel=0.1)
    assert found.span == pytest.approx(LAG.changed(gain, pace).span, rel=0.25)


def drifting(trial):
    """The gain creeps up by 30%, too slowly for any one step to look like a change."""
    for step in range(30):
        trial.become(LAG.changed(1.3 ** min(step / 16, 1), 1))
        trial.setpoint = np.array([0.5 + 0.03 * (-1) ** step])
        trial.run(100)


def in_stages(monkeypatch):
    monkeypatch.setattr(usual_sample, "bind_pinned", lambda *_, **__: None)


@pytest.mark.parametrize("plant", [[[LAG]], [[LAG, LAG.changed(0.5, 1)]], [[LAG.changed(1, 12)]]])
def test_the_usual_sample_is_the_same_as_its_stages(plant, monkeypatch):
    def commands():
        trial, sent = Trial(plant, known=True, disturbances=len(plant[0]) - 1, rate=0.05), []
        for k in range(12):
            trial.setpoint[:], trial.disturbance[:] = 0.5 + 0.05 * (k % 3), 0.02 * (k % 2)
            trial.level, trial.hears_disturbance = 0.5 + 0.1 * (k % 5 == 4), k % 4 != 3
            if k % 2:
                trial.tuner.gap()
            sent += trial.run(40, learn=k != 7)[1].tolist()
        return sent, trial.tuner.spikes, trial.tuner.learner.estimator.filters[0].information.tolist()

    calls, bind = [], usual_sample.bind_pinned
    monkeypatch.setattr(usual_sample, "bind_pinned", lambda *a, **k: calls.append(1) or bind(*a, **k))
    usual = commands()
    in_stages(monkeypatch)
    assert calls
    assert commands() == usual


@pytest.mark.parametrize("updated", [True, False])
@pytest.mark.parametrize("refinement", [True, False])
def test_only_the_updates_of_the_estimator_follow_a_drift(refinement, updated, monkeypatch):
    # No structure is sought, so no batch fit and no restart can do the estimator's work.
    monkeypatch.setattr(Learner, "_seek", lambda *_: None)
    if not updated:
        in_stages(monkeypatch)
        monkeypatch.setattr(RecursiveEstimator, "update", lambda _: None)
    trial = Trial(known=True, refinement=refinement)
    drifting(trial)
    assert trial.gain == pytest.approx(1.2 * 1.3 if updated else 1.2, rel=0.05)
    assert trial.tuner.model_source == ("recursive" if updated else "file")


def test_without_refinement_no_batch_fit_is_made(monkeypatch):
    monkeypatch.delattr(ProcessFit, "__init__")
    trial = Trial(refinement=False)
    trial.commission()
    assert trial.gain == pytest.approx(1.2, rel=0.15)
    trial.become(LAG.changed(2.5, 1.5))
    trial.steps(6)
    assert (trial.gain, trial.tuner.model_source) == (pytest.approx(3, rel=0.1), "recursive")


@pytest.mark.parametrize("method", [None, "audix", "peterka", "rls"])
def test_after_a_given_model_the_estimator_finds_a_long_delay(method):
    plant = Process(1.2, 8, delay=25)
    trial = Trial(plant, known=True, noise=0.0005, estimator=method and estimator(method), freeze=True)
    trial.steps(4, 200)
    response = trial.tuner.estimate.model.channels[0][0].step_response(150)
    assert response == pytest.approx(plant.model().step_response(150), abs=0.1)


def test_a_named_estimators_model_is_reported_and_limited_as_its_own():
    trial = Trial(Process(1.2, 5, 0.5, 1, 0, 1.3), estimator=estimator("rls"), noise=0.0005)
    trial.commission()
    reason = next(reason for kind, reason in trial.events if kind == "model_adopted")
    assert "It is the rls estimator's own" in reason
    assert float(reason.split("gain ")[1].split(",")[0]) == pytest.approx(trial.gain, rel=0.03)
    named, exact = trial.tuner.learner.named, replace(trial.tuner.supervisor.estimate, uncertainty=0.0)
    wrong = exact.with_model(matrix([[Process(2.4, 5, 0.5, 1, 0, 1.3)]]))
    assert named.estimate(wrong).uncertainty > 0.2


def visit(trial, level):
    for offset in (0, 0.02, -0.02, 0.02, 0):
        trial.setpoint = np.array([level + offset])
        trial.run(120)


def test_what_was_learned_at_a_level_is_used_on_return():
    trial = Trial(known=True, noise=0.001)
    trial.valve = lambda command: np.where(command > 0.55, 0.55 + 0.35 * (command - 0.55), command)
    for level in (0.45, 0.65):
        visit(trial, level)
    assert trial.gain == pytest.approx(0.42, rel=0.15)
    for level, gain in ((0.45, 1.2), (0.65, 0.42)):
        trial.events.clear()
        trial.setpoint = np.array([level])
        trial.run(70)
        assert [kind for kind in trial.kinds if kind != "model_refused"] == ["model_scheduled"]
        assert trial.gain == pytest.approx(gain, rel=0.15)
        trial.run(200)


def test_a_step_to_a_stronger_level_is_made_with_that_levels_model():
    trial = Trial(known=True, noise=0.001)
    trial.valve = lambda command: np.where(command > 0.55, 0.55 + 0.35 * (command - 0.55), command)
    for level in (0.45, 0.65):
        visit(trial, level)
    trial.setpoint = np.array([0.3])
    trial.run(1)
    assert trial.gain == pytest.approx(1.2, rel=0.15)


def test_swings_are_no_longer_let_pass_once_the_plant_has_changed():
    trial = Trial(known=True)
    trial.tuner.supervisor.tolerated[:] = 0.1
    trial.become(LAG.changed(2, 1))
    trial.steps(4)
    assert trial.gain == pytest.approx(2.4, rel=0.1)
    assert not trial.tuner.supervisor.tolerated.any()


def test_a_change_with_time_is_not_taken_for_a_change_with_level():
    trial = Trial(known=True, noise=0.001)
    for level, gain in ((0.4, 1), (0.6, 1), (0.6, 2), (0.4, 2)):
        trial.become(LAG.changed(gain, 1))
        visit(trial, level)
    assert "model_scheduled" not in trial.kinds
    assert trial.gain == pytest.approx(2.4, rel=0.1)


def test_the_model_from_before_a_change_is_not_kept_for_a_nearby_level():
    trial = Trial(refinement=False)
    trial.commission()
    trial.become(LAG.changed(2.5, 1.5))
    trial.steps(6)
    assert all(each.estimate.processes[0][0].gain > 2 for each in trial.tuner.supervisor.schedule.regions)


def test_a_loop_that_stays_poor_learns_afresh_under_feedback():
    """The model's gain is 20 times too high, so that every better one is refused as a failed actuator."""
    trial = Trial(known=matrix([[LAG.changed(20, 1)]]))
    for step in range(24):
        trial.setpoint = np.array([0.5 + 0.08 * (-1) ** step])
        y, _ = trial.run(120)
    assert "relearning" in trial.kinds
    assert trial.gain == pytest.approx(1.2, rel=0.1)
    assert y[-50:] == pytest.approx(0.42, abs=0.005)


def load_steps(trial, count):
    for k in range(count):
        trial.load = 0.06 * (-1) ** k
        trial.run(250)


def test_load_steps_alone_leave_the_model_as_it_is():
    trial = Trial()
    trial.commission()
    load_steps(trial, 8)
    assert trial.gain == pytest.approx(1.2, rel=0.08)
    assert "fallback" not in trial.kinds


@pytest.mark.parametrize("probe", [0.02, 0])
def test_at_a_fixed_setpoint_it_follows_a_change_and_probes_only_if_allowed(probe):
    gains, probed = [], []
    for seed in range(36):
        trial = Trial(probe=probe, seed=seed)
        trial.commission()
        trial.become(LAG.changed(0.4, 1))
        load_steps(trial, 6)
        gains.append(trial.gain)
        probed.append("probing" in trial.kinds)
    # Load steps alone say little about the gain, so a single run may end some way off.
    assert np.median(gains) == pytest.approx(0.48, rel=0.2)
    assert any(probed) == bool(probe)


def test_a_plant_that_keeps_changing_is_probed_once_in_many_response_times(monkeypatch):
    def probes(seed):
        trial = Trial(seed=seed)
        trial.commission()
        for gain in (0.4, 1, 0.4):
            trial.become(LAG.changed(gain, 1))
            load_steps(trial, 4)
        return trial.kinds.count("probing")

    assert max(map(probes, range(4))) == 1
    monkeypatch.setattr("service.loop.tuner.probe.SPACING", 1)
    assert max(map(probes, range(4))) > 1


def test_a_frozen_model_is_kept_and_an_oscillation_still_falls_back():
    trial = Trial(known=True, freeze=True)
    model = trial.tuner.model
    trial.run(100)
    trial.become(LAG.changed(4, 1))
    y, _ = trial.run(300)
    assert trial.tuner.model is model
    assert (set(trial.kinds), trial.tuner.phase) == ({"fallback"}, "fallback")
    assert "frozen" in trial.tuner.reason
    assert np.abs(y - 0.5).max() < 0.2
    assert y[-30:] == pytest.approx(0.5, abs=0.008)
    trial.become(LAG)
    trial.run(700)
    assert (trial.kinds[-1], trial.tuner.phase) == ("recovered", "controlling")


def test_a_cycling_load_costs_neither_the_model_nor_lasting_caution():
    trial = Trial(known=True)
    model = trial.tuner.model
    for t in range(3000):
        trial.load = 0.04 * np.sin(t / 8)
        trial.run(1)
        # At first it cannot be told from a loop that has begun to ring.
        if t == 1000:
            assert trial.kinds[-1] == "recovered"
            trial.events.clear()
    assert (trial.kinds, trial.tuner.phase) == ([], "controlling")
    assert trial.tuner.model is model


def test_a_new_model_that_turns_out_wrong_is_rolled_back():
    trial = Trial(known=True)
    first = trial.tuner.model
    trial.become(LAG.changed(0.3, 1))
    while "model_adopted" not in trial.kinds:
        trial.setpoint = 1.05 - trial.setpoint
        for _ in range(15):
            if "model_adopted" not in trial.kinds:
                trial.run(10)
    trial.become(LAG)
    trial.tuner.frozen = True  # Directly: the request would end the trial too.
    trial.steps(2, 100)
    assert "rolled_back" in trial.kinds
    assert trial.tuner.model is first


def test_an_overload_is_fought_at_the_limit_and_costs_no_model():
    trial = Trial(known=True)
    trial.run(100)
    trial.load = -0.8
    _, u = trial.run(400)
    assert u[50:].min() > 0.99
    trial.load = 0
    assert trial.run(200)[0][-50:] == pytest.approx(0.5, abs=0.005)
    assert trial.gain == pytest.approx(1.2, rel=0.15)


def test_an_overload_does_not_wind_up_the_load_of_a_model_that_is_too_weak():
    """Without the limit on the load, the peak is 0.65."""
    trial = Trial(Process(1.2, 40, 3, 1, 0, 6), known=matrix([[Process(0.5, 15, 3, 1, 0, 6)]]), freeze=True)
    trial.run(100)
    trial.load = -0.9
    assert trial.run(300)[1][-100:].min() == 1
    trial.load = 0
    assert trial.run(300)[0].max() < 0.635


def test_a_retune_under_feedback_keeps_the_sign(monkeypatch):
    trial = Trial(known=True)
    trial.run(50)
    trial.tuner.retune()
    opposite = Trial(LAG.changed(-1, 1), known=True).tuner.supervisor.estimate
    monkeypatch.setattr(Learner, "advance", lambda *_: Candidate(opposite, 0, 0, 100.0, False))
    trial.run(200)
    assert trial.gain == pytest.approx(1.2)


def test_a_retune_by_hand_learns_a_reversed_gain():
    trial = Trial(known=True)
    trial.run(50)
    trial.become(LAG.changed(-1, 1))
    trial.tuner.retune()
    for level in (0.5, 0.6, 0.45, 0.55, 0.4, 0.6, 0.5):
        trial.run(40, manual=level)
    assert trial.gain == pytest.approx(-1.2, rel=0.1)


@pytest.mark.parametrize("plant", [LAG, CROSSED], ids=["one channel", "two"])
def test_a_retune_stays_in_closed_loop_and_below_the_setpoint(plant):
    trial = Trial(plant, known=True)
    first = trial.tuner.model
    trial.run(100)
    trial.tuner.retune()
    trial.load = 0.03
    y, _ = trial.commission()
    assert trial.tuner.model is not first
    assert np.abs(y - 0.5).max() < 0.08
    assert plant is CROSSED or y[60:].max() < 0.51


def test_an_actuator_that_dies_and_returns_costs_neither_the_model_nor_a_wind_up():
    trial = Trial(known=True, level=0.2, initial=0.2)
    trial.run(200)
    trial.valve = lambda command: np.full(1, 0.2)
    trial.run(1500)
    assert "actuator has failed" in trial.tuner.reason
    trial.valve = lambda command: command
    y, _ = trial.run(200)
    assert trial.gain == pytest.approx(1.2, rel=0.15)
    assert y.max() < 0.8
    assert y[-50:] == pytest.approx(0.5, abs=0.005)


def test_an_operator_can_retune_and_roll_back():
    trial = Trial(known=True)
    first = trial.tuner.model
    assert not trial.tuner.roll_back()
    trial.run(50)
    trial.tuner.retune()
    trial.run(1)
    assert (trial.tuner.phase, trial.tuner.model) == ("commissioning", first)
    trial.commission()
    assert trial.tuner.model is not first
    assert trial.tuner.roll_back()
    assert trial.tuner.model is first


@pytest.mark.parametrize("law", ["lq", "pip"])
def test_taking_over_is_bumpless_even_far_from_the_setpoint(law):
    trial = Trial(known=True, controller=controller(law))
    trial.run(150, manual=0.3)
    y, u = trial.run(150)
    assert u[0] == pytest.approx(0.3)
    assert y[-1] == pytest.approx(0.5, abs=0.005)


OVEN = Process(6, 400, 12, 1, 0, 2)


def test_a_short_gap_in_a_heat_up_adds_no_overshoot():
    peaks = []
    for missed in (0, 4):
        trial = Trial(OVEN, known=True, level=0.1, initial=0, noise=0.0003)
        trial.setpoint = np.array([0.9])
        _, u = trial.run(55)
        assert u[-1] > 0.9
        for _ in range(missed):
            trial._advance(trial.command)
            trial.tuner.gap()
        peaks.append(trial.run(200)[0].max())
    assert peaks[1] < peaks[0] + 0.01


def test_full_power_left_by_an_operator_is_cut_at_once_near_the_setpoint():
    trial = Trial(OVEN, known=True, level=0.1, initial=0, noise=0.0003)
    trial.run(50, manual=1.0)
    assert trial.run(3)[1].ravel().tolist()[::2] == [1, 0]


def test_a_spike_does_not_reach_the_command():
    trial = Trial(known=True)
    trial.run(100)
    trial.sensor = lambda y: y + 0.3
    _, first = trial.run(1)
    trial.sensor = lambda y: y
    assert np.abs(np.vstack((first, trial.run(20)[1])) - 0.5).max() < 0.06
    assert trial.tuner.spikes == 1


def test_a_readback_that_reads_low_leaves_no_offset():
    trial = Trial(Process(1.2, 0.5, delay=8), known=True)
    trial.readback = lambda command: command - 0.03
    assert trial.run(600)[0][-100:].mean() == pytest.approx(0.5, abs=0.001)


def test_speed_trades_travel_for_error():
    def outcome(speed):
        trial = Trial(known=True, speed=speed)
        trial.run(100)
        trial.load = 0.1
        y, u = trial.run(200)
        return np.abs(y - 0.5).sum(), np.abs(np.diff(u[:, 0])).sum()

    errors, travels = zip(*map(outcome, (0, 0.5, 1)), strict=True)
    assert errors[0] > errors[1] > errors[2]
    assert travels[0] < travels[1] < travels[2]


@pytest.mark.parametrize("law", ["lq", "predictive", "pip"])
def test_the_rate_limit_holds(law):
    trial = Trial(known=True, rate=0.01, controller=controller(law))
    trial.setpoint += 0.3
    y, u = trial.run(300)
    assert np.abs(np.diff(u[:, 0], prepend=0.5)).max() <= 0.01 + 1e-12
    assert y[-30:] == pytest.approx(0.8, abs=0.005)


class TestSeveralChannels:
    def test_no_pairing_is_needed(self):
        trial = Trial(CROSSED)
        trial.commission()
        trial.setpoint = np.array([0.6, 0.45])
        assert trial.run(300)[0][-1] == pytest.approx([0.6, 0.45], abs=0.005)

    @pytest.mark.parametrize("seed", range(12))
    def test_the_first_model_has_the_gains_of_a_random_plant(self, seed):
        rng, gains = np.random.default_rng(seed), np.ones((2, 2))
        while np.linalg.cond(gains) > 5:
            gains = rng.uniform(0.2, 1.2, (2, 2)) * rng.choice([-1, 1], (2, 2))
        plant = [[LAG.changed(gain / LAG.gain, rng.uniform(0.6, 2)) for gain in row] for row in gains]
        trial = Trial(plant, seed=seed)
        trial.commission()
        for found, row in zip(trial.tuner.model.channels, gains, strict=True):
            assert [each.gain for each in found] == pytest.approx(row, abs=0.25 * np.abs(row).max())

    def test_outputs_that_move_together_are_reported(self):
        trial = Trial([[LAG, LAG.changed(0.8, 1)], [LAG.changed(0.5, 1), LAG.changed(0.4, 1)]])
        _, u = trial.run(1200)
        assert trial.tuner.phase == "holding"
        assert "cannot be set independently" in trial.tuner.reason
        assert np.ptp(u[-100:], axis=0).max() == 0

    def test_a_disturbance_that_seldom_moves_is_learned(self):
        trial = Trial([[LAG, LAG.changed(-0.8, 1.5)]], disturbances=1)
        trial.commission()
        for level in (0.1, -0.05, 0.08):
            trial.run(2500)
            trial.disturbance[:] = level
        trial.run(200)
        assert trial.tuner.model.channels[0][1].gain == pytest.approx(-0.96, rel=0.15)

    def test_losing_a_disturbance_makes_no_bump(self):
        trial = Trial([[LAG, LAG.changed(1, 1.5)]], disturbances=1, known=True, noise=0)
        trial.run(20)
        trial.disturbance += 0.1
        _, before = trial.run(300)
        trial.hears_disturbance = False
        assert trial.run(20)[1] == pytest.approx(before[-1, 0], abs=1e-3)
        trial.disturbance += 0.1
        y, lost = trial.run(400)
        assert y[-1] == pytest.approx(0.5, abs=1e-3)
        trial.hears_disturbance = True
        assert trial.run(20)[1] == pytest.approx(lost[-1, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("plant", "law", "options"),
    [
        (LAG, "lq", {"refinement": False}),
        (LAG, "pid", {"estimator": estimator("audix")}),
        (CROSSED, "predictive", {}),
    ],
)
def test_a_restored_tuner_continues_bit_for_bit(plant, law, options):
    """Restored every few samples, so also in the middle of each test, fit and design."""
    commands = []
    for restoring in (False, True):
        trial, runs = Trial(plant, controller=controller(law), **options), []
        k = 0
        while k < 60 and len(runs) < 250:
            k += "model_adopted" in trial.kinds
            if k == 20:
                trial.become(LAG.changed(2, 1) if plant is LAG else plant)
            if k % 15 == 5 and k >= 20:
                trial.setpoint = 1.05 - trial.setpoint
            if restoring:
                stored = checkpoint_file.encode({"tuner": trial.tuner.snapshot()})
                trial.tuner = SelfTuner(trial.setup)
                trial.tuner.restore(checkpoint_file.decode(stored)["tuner"])
            runs.append(trial.run(7)[1])
        commands.append(np.vstack(runs))
        assert "model_adopted" in trial.kinds
    assert np.array_equal(*commands)


def test_a_given_model_far_from_the_plant_is_replaced():
    trial = Trial(known=matrix([[Process(0.6, 6, delay=1)]]))
    assert trial.steps(6)[-30:] == pytest.approx(0.45, abs=0.005)
    assert trial.gain == pytest.approx(1.2, rel=0.1)
