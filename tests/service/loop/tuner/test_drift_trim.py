import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.loop.tuner.drift_trim import LARGEST_TRIM, DriftTrim, trim_setpoint
from tests.support.tuning import Trial

RESPONSE_TIME = 18
ROWS = np.arange(400)


def trims(errors, free=True):
    trim, zero, found = DriftTrim.none(1), np.zeros(1), []
    for error in errors:
        trim_setpoint(trim.state, np.array([float(error)]), zero, zero, free, RESPONSE_TIME, trim.aim)
        found.append(-trim.aim[0])
    return np.array(found)


@pytest.mark.parametrize("error", [-0.004, 0.002])
def test_a_standing_error_is_trimmed_away_unless_a_command_is_at_its_limit(error):
    assert trims([error] * 100)[-1] == pytest.approx(error)
    assert not trims([error] * 100, free=False).any()


@pytest.mark.parametrize("period", [10, 25, 45])
def test_an_oscillation_gets_no_trim(period):
    assert not trims(0.05 * np.sin(2 * np.pi * ROWS / period)).any()


def test_the_answer_to_a_load_step_gets_none():
    errors = np.append(np.zeros(40), 0.02 * ROWS * np.exp(-ROWS / 4))
    assert np.abs(trims(errors)).sum() < 0.02 * errors.sum()


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=8))
def test_the_trim_is_bounded(levels):
    assert np.abs(trims(np.repeat(levels, 50))).max() <= LARGEST_TRIM


def test_a_load_that_ramps_leaves_far_less_error_than_the_law_alone_does():
    trial, errors, left = Trial(known=True, noise=0.0002, freeze=True), [], []
    for row in range(500):
        trial.load = 3e-4 * row
        errors.append(trial.run(1)[0].item() - 0.5)
        left.append(errors[-1] + 0.5 - trial.tuner.regulator.trajectory[0])
    assert abs(np.mean(errors[-200:])) < 0.3 * abs(np.mean(left[-200:]))
