"""Slices of the benchmarks on physical plants."""

import pytest

from benchmarks.field import heating, held_out, overheating, scoring


def test_a_retune_during_a_heat_up_adds_no_overshoot():
    plain, retuned = (scoring.in_process(kind, 0, {}) for kind in (heating.Hotend, heating.RetunedHotend))
    second_print = slice(3600, None)
    assert retuned["trace"][1].max() < 225
    assert retuned["trace"][1, second_print].max() <= plain["trace"][1, second_print].max() + 0.5
    assert any(t > 3630 and kind == "model_adopted" for t, kind, _ in retuned["events"])


@pytest.mark.parametrize("kind", held_out.SCENARIOS)
def test_both_rivals_control_each_held_out_plant(kind):
    assert all(run["later"] < 1.5 * kind.band for run in scoring.rivals(kind, 0))


# The scenarios with the fewest samples, twice each.
@pytest.mark.parametrize("run", [first + k for first in (0, 12) for k in (2, 3, 4, 5, 6, 8, 9)])
def test_random_requests_and_restarts_overheat_nothing(run):
    assert not overheating.trial(run).overheated


def test_the_trial_notices_overheating(monkeypatch):
    step = overheating.Upset.step
    monkeypatch.setattr(overheating.Upset, "step", lambda self, *args: (step(self, *args) and 100.0, 0))
    assert overheating.trial(8).overheated
