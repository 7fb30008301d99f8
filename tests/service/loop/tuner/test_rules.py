"""Each of the supervisor's rules, alone."""

from dataclasses import replace

import numpy as np
import pytest

from service.loop.tuner import validation
from service.loop.tuner.conditioning import DisturbanceHold, OutputConditioning
from service.loop.tuner.design_limits import limits
from service.loop.tuner.excitation import ExcitationMonitor
from service.loop.tuner.history import History
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.monitors import GROWING, STEADY, WILD, Oscillation, SpikeScreen
from tests.support.tuning import LAG, Trial, matrix

NOISE = np.array([0.002])


def estimate(gain=1.0, pace=1.0, uncertainty=0.01):
    return replace(ModelEstimate.given(matrix([[LAG.changed(gain, pace)]]), 1, 1.0), uncertainty=uncertainty)


def one(value):
    return np.array([float(value)])


class TestSpikeScreen:
    @staticmethod
    def believed(readings):
        screen, spikes, kept = SpikeScreen.trusting(1), 0, []
        for reading in readings:
            spikes += screen.screen(one(reading), one(0.5), NOISE)
            kept.append(screen.accepted[0])
        return kept, spikes

    def test_a_spike_is_replaced_and_counted(self):
        assert self.believed([0.5, 0.9, 0.5]) == ([0.5, 0.5, 0.5], 1)

    def test_a_step_is_believed_a_sample_late(self):
        assert self.believed([0.5, 0.6, 0.6]) == ([0.5, 0.5, 0.6], 0)

    def test_a_plant_that_often_leaps_is_believed_at_once_until_a_spike_comes(self):
        leaps = [level for k in range(7) for level in [0.5 + 0.05 * (k % 2 == 0)] * 30]
        kept, spikes = self.believed([*leaps, 0.9, *[0.55] * 30, 0.9, 0.55])
        assert (kept[150], kept[180]) == (0.55, 0.55)
        assert (leaps[150], leaps[179]) == (0.5, 0.5)
        assert (kept[210], kept[-2], spikes) == (0.9, 0.55, 2)

    def test_a_ramp_is_believed_at_once(self):
        ramp = (0.5 + 0.01 * np.arange(10)).tolist()
        assert self.believed(ramp) == (ramp, 0)


class TestOscillation:
    @staticmethod
    def severity(error, tolerated=0):
        rule = Oscillation.calm(1)
        return max(rule.severity(one(each), one(0), NOISE, one(tolerated), 20) for each in error)

    def test_lasting_swings_raise_it_and_violent_ones_more(self):
        wave = np.sin(np.arange(150) / 6)
        assert (self.severity(0.03 * wave), self.severity(0.2 * wave[:70])) == (STEADY, WILD)
        assert self.severity(0.03 * wave, tolerated=0.04) == 0

    def test_growing_swings_raise_it_sooner(self):
        rows = np.arange(75)
        assert self.severity(0.02 * np.sin(rows / 6) * np.exp(rows / 55)) == GROWING

    def test_a_load_that_comes_and_goes_does_not(self):
        assert self.severity([*[0.4] * 15, *[-0.2] * 8, *[0.05] * 8, *[0] * 30]) == 0

    def test_dying_swings_and_noise_do_not(self):
        t = np.arange(5000)
        assert (
            self.severity(
                0.08 * np.sin(t / 6) * np.exp(-t / 50) + np.random.default_rng(0).normal(0, 0.002, 5000)
            )
            == 0
        )

    def test_load_steps_in_turn_do_not(self):
        assert (
            self.severity(np.concatenate([0.05 * (-1) ** k * np.exp(-np.arange(70) / 10) for k in range(10)]))
            == 0
        )


class TestValidation:
    @pytest.mark.parametrize(
        ("candidate", "sign", "objection"),
        [
            ({"gain": 3}, 0, None),
            ({"uncertainty": 0.4}, 0, "too little"),
            ({"uncertainty": np.nan}, 0, "too little"),
            ({"gain": -1}, 0, "opposite sign"),
            ({}, -1, "known sign"),
            ({"pace": 2}, 0, None),
            ({"pace": 5, "gain": 3}, 0, "cycling load"),
            ({"gain": 0.05}, 0, "may have failed"),
        ],
    )
    def test_objections(self, candidate, sign, objection):
        found = validation.objection(estimate(**candidate), estimate(), sign)
        assert found is None if objection is None else objection in found

    def test_a_delay_that_would_stall_the_design_is_refused(self):
        late = replace(estimate(), processes=[[LAG, LAG._replace(delay=900)]])
        assert "delay" in validation.objection(late, None, 0)

    def test_a_fall_in_gain_needs_more_proof_than_a_rise(self):
        assert validation.threshold(estimate(3), estimate()) == validation.PROVEN
        assert validation.threshold(estimate(1 / 3), estimate()) == pytest.approx(3 * validation.PROVEN)

    def test_a_model_that_would_give_the_same_control_is_not_proposed(self):
        assert validation.is_distinct(estimate(1.1), estimate())
        assert not validation.is_distinct(estimate(1.01), estimate())

    def test_evidence_comes_only_from_informative_rows_after_the_fit(self):
        trial = Trial(known=True, freeze=True)
        trial.run(100, manual=0.5)
        trial.run(150, manual=0.6)
        history, wrong = trial.tuner.history, estimate(1.3)
        assert validation.evidence_since(90, estimate(), wrong, history) > 2 * validation.PROVEN
        assert abs(validation.evidence_since(220, estimate(), wrong, history)) < -validation.DISPROVEN


@pytest.mark.parametrize(("gain", "load", "changed"), [(1, 0.1, False), (2, 0, True)])
def test_a_load_step_is_not_a_misprediction_and_a_new_gain_is(gain, load, changed):
    trial = Trial(LAG.changed(gain, 1), known=matrix([[LAG]]), freeze=True)
    trial.run(200)
    trial.load, trial.setpoint = load, trial.setpoint + 0.05 * changed
    trial.run(45)
    assert trial.tuner.learner.estimator.mispredicts(driven=False) == changed


@pytest.mark.parametrize(
    ("wave", "step", "excited"), [(0, 0, False), (0, 0.03, True), (0.01, 0.03, False), (0.01, 0.15, True)]
)
def test_a_movement_is_informative_if_it_stands_out_from_the_usual(wave, step, excited):
    history, excitation, rng = (
        History.empty(1, 1, 1),
        ExcitationMonitor([0.0], [0.5]),
        np.random.default_rng(0),
    )
    for t in range(1, 501):
        history.add(0.5 + wave * np.sin(t / 5) + step * (t > 490) + rng.normal(0, 0.002, 1), one(0.5), True)
        if t % 10 == 0 and t > 20:
            excitation.look(history, 20, [0.5])
    assert (excitation.excited, excitation.disturbed) == (excited, wave > 0)


def test_limits_tighten_with_gentleness_noise_uncertainty_and_detuning():
    usual = limits(0.5, 0.002, 0.01, 0)
    assert usual.peak == pytest.approx(1.6)
    assert limits(0, 0.002, 0.01, 0).peak < usual.peak < limits(1, 0.002, 0.01, 0).peak
    assert limits(0.5, 0.004, 0.01, 0).noise_gain == pytest.approx(usual.noise_gain / 2)
    assert 1 < limits(0.5, 0.002, 0.01, 1).peak < limits(0.5, 0.002, 0.2, 0).peak < usual.peak


def test_the_output_keeps_to_the_rate_and_never_sends_nan():
    conditioning = OutputConditioning(np.full((2, 1), np.nan))
    conditioning.take_over(one(0.5))
    assert conditioning.send(one(1), one(0.5), one(0.1), 1) == pytest.approx(0.6)
    assert conditioning.send(one(np.nan), one(0.6), one(0.1), 1) == pytest.approx(0.6)


def test_a_disturbance_that_returns_makes_no_step():
    disturbances = DisturbanceHold.unheard(1)
    seen = [disturbances.continuous(np.array([0, value]))[1] for value in (0.2, np.nan, 0.7, 0.8)]
    assert seen == pytest.approx([0.2, 0.2, 0.2, 0.3])
