"""Slices of the benchmarks on physical plants."""

import numpy as np
import pytest

from benchmarks.field import drivers, heating, held_out, overheating, processes, scoring, utilities
from estimators.models.process import frequency_response
from service.loop.tuner.commissioning import channel


def test_a_retune_during_a_heat_up_adds_no_overshoot():
    plain, retuned = (scoring.in_process(kind, 0, {}) for kind in (heating.Hotend, heating.RetunedHotend))
    second_print = slice(3600, None)
    assert retuned["trace"][1].max() < 225
    assert retuned["trace"][1, second_print].max() <= plain["trace"][1, second_print].max() + 0.5
    assert any(t > 3630 and kind == "model_adopted" for t, kind, _ in retuned["events"])


class TwoDays(heating.RadiatorRoom):
    duration = 2 * 86400.0


def test_a_relay_is_learned_from_its_switching_and_its_ripple_is_no_oscillation():
    plant = TwoDays(0)
    driver = drivers.InProcess(plant, {})
    run = scoring.Run(plant).under(driver)
    assert "fallback" not in [kind for _, kind, _ in run.events]
    assert np.isin(driver.loop.tuner.history.u.round(6), (0, 1)).mean() > 0.8
    # The room's own response to a cycle of an hour, from its equations.
    s = 2j * np.pi / 3600
    source, mass = 40 / (25e3 * s + 40), 310 / (3.3e6 * s + 330)
    air = 20 * source / (200e3 * s + 40 * (1 - source) + 310 * (1 - mass) + 25)
    learned = frequency_response(driver.loop.model.channels[0][0], abs(s) * driver.loop.model.sample_time)
    assert abs(learned) == pytest.approx(abs(air / (240 * s + 1)), rel=0.3)


def test_an_inverter_at_night_is_tested_ever_more_rarely(monkeypatch):
    def travel():
        plant = processes.SolarExportFromNight(0)
        plant.duration = 6 * 3600.0
        return scoring.Run(plant).under(drivers.InProcess(plant, {})).measures()["travel"]

    resting = travel()
    monkeypatch.setattr(channel, "SPELL", 10**6)
    assert resting < 0.6 * travel()


@pytest.mark.parametrize("kind", [*utilities.SCENARIOS, *held_out.SCENARIOS])
def test_both_rivals_control_each_added_plant(kind):
    assert all(run["later"] < 1.5 * kind.band for run in scoring.rivals(kind, 0))


# The scenarios with the fewest samples, twice each.
@pytest.mark.parametrize("run", [first + k for first in (0, 12) for k in (2, 3, 4, 5, 6, 8, 9)])
def test_random_requests_and_restarts_overheat_nothing(run):
    assert not overheating.trial(run).overheated


@pytest.mark.parametrize(
    "run",
    [160, 286, 988],
    ids=["a model from an outage", "manual while commissioning", "a drift at switch-on"],
)
def test_what_has_passed_a_plants_limit_no_longer_does(run):
    assert overheating.trial(run).beyond <= overheating.PAST_LIMIT


def test_the_trial_notices_overheating(monkeypatch):
    step = overheating.Upset.step
    monkeypatch.setattr(overheating.Upset, "step", lambda self, *args: (step(self, *args) and 100.0, 0))
    assert overheating.trial(8).overheated
