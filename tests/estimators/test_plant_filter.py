"""Peterka's filter for a plant with a wandering load."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from estimators.models.process import Process, strength
from estimators.recursive import _plant_filter_kernel as kernel
from estimators.recursive.plant_filter import PlantFilter, Structure

NOISE, PLANT = 0.002, Process(1.2, 12, 1.5, 1, 0, 2.5)
SHAPES = {
    "lag": PLANT,
    "dead time": Process(1, 0.3, 0.2, 1, 0, 20.4),
    "integrator": Process(50, 2000, 3, 1, 0, 4),
    "inverse response": Process(1, 6, 6, 1, -6, 0),
    "oscillating": Process(1, 3, 6, 0.4, 0, 1),
}


def steps(rng, response_time, count=12):
    return np.repeat(
        np.append(0, rng.uniform(0.05, 0.1, count) * (-1) ** np.arange(count)), 2 * response_time
    )


def filtered(nominal, y, u, response_time, load_steps=True):
    found = PlantFilter.starting(
        Structure(tuple(nominal), 0, response_time**-0.5, NOISE, response_time, load_steps)
    )
    found.run(y, np.atleast_2d(u))
    return found


def mismatch(model, plant, response_time):
    ours, true = (each.frequency_response([2 / response_time])[0] for each in (model, plant.model()))
    return abs(ours / true - 1)


def test_the_statistic_is_that_of_generalised_least_squares():
    """Against the dense covariance of noise, a wandering load and an unknown start."""
    rng, response_time, model = np.random.default_rng(0), 18, PLANT.model()
    u = steps(rng, 15, 3)[27:]
    y, count = model.simulate(u) + rng.normal(0, NOISE, len(u)), len(u)
    # The last rows are still queued, so the filter is given that many more.
    found = filtered([model], np.append(y, y[-2:]), np.append(u, u[-2:]), response_time, False)

    scale, pulse = 1 / strength(model.a, np.ones(1), response_time), np.eye(count)[0]
    path = toeplitz(lfilter([0, 0, scale], np.convolve(model.a, [1, -1]), pulse), np.zeros(count))
    covariance = np.eye(count) + path @ path.T / response_time
    start = toeplitz(lfilter([1], np.convolve(model.a, [1, -1]), pulse), np.zeros(4))
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    basis = np.linalg.qr(whitener @ start)[0]
    columns = whitener @ np.column_stack((model.simulate(u), lfilter([0, scale], model.a, u), y))
    columns -= basis @ (basis.T @ columns)

    used = [0, kernel.FIRST_TAP, -1]
    # Forgetting weighs the oldest of these rows 15% less than the newest.
    assert found.information[np.ix_(used, used)] == pytest.approx(columns.T @ columns, rel=0.12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("gain", "pace"), [(1, 1), (0.3, 1), (1, 0.6), (0, 1.5)])
def test_the_estimate_is_of_the_data_and_not_of_the_nominal_model(shape, gain, pace):
    plant, rng = SHAPES[shape], np.random.default_rng(1)
    response_time = max(round(plant.span), 10)
    u = steps(rng, response_time)
    y, channels = (
        plant.model().simulate(u) + rng.normal(0, NOISE, len(u)),
        [plant.changed(gain, pace).model()],
    )
    for _ in range(4):
        channels = filtered(channels, y, u, response_time, False).posterior().channels
    assert mismatch(channels[0], plant, response_time) < 0.04


def test_the_intervals_cover_the_truth():
    covered = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        u = steps(rng, 18)
        load = np.cumsum(rng.normal(0, NOISE / 18**0.5, len(u)))
        y = PLANT.model().simulate(u + load) + rng.normal(0, NOISE, len(u))
        posterior = filtered([PLANT.model()], y, u, 18).posterior()
        covered.append(abs(posterior.channels[0].gain - PLANT.gain) < 2 * posterior.gain_errors[0])
    assert 0.85 <= np.mean(covered) <= 1
    assert posterior.gain_errors[0] < 0.05


def test_load_steps_gaps_and_missing_readings_do_not_bias_it():
    rng = np.random.default_rng(2)
    u = steps(rng, 18)
    y = PLANT.model().simulate(u + 0.1 * (np.arange(len(u)) > 200)) + rng.normal(0, NOISE, len(u))
    y[rng.random(len(y)) < 0.2] = np.nan
    y[300:310], y[310:] = np.inf, y[310:] + 0.3
    assert mismatch(filtered([PLANT.model()], y, u, 18).posterior().channels[0], PLANT, 18) < 0.04


def test_each_input_has_its_own_lag_and_one_at_rest_keeps_its_nominal_channel():
    rng, plants = np.random.default_rng(3), [PLANT, Process(-0.7, 5, delay=6), PLANT]
    u = np.array([steps(rng, 18), np.roll(steps(rng, 13, 17), 5), np.zeros(468)])
    u[1, :5] = 0
    y = sum(plant.model().simulate(each) for plant, each in zip(plants, u, strict=True))
    channels = nominal = [plant.changed(0.6, 1.3).model() for plant in plants]
    y += rng.normal(0, NOISE, len(y))
    for _ in range(3):
        posterior = filtered(channels, y, u, 18, False).posterior()
        channels = posterior.channels
    assert max(mismatch(*pair, 18) for pair in zip(channels[:2], plants, strict=False)) < 0.05
    assert (channels[2], posterior.errors[2]) == (nominal[2], np.inf)


def test_time_at_rest_teaches_and_forgets_nothing():
    rng = np.random.default_rng(4)
    u = np.append(steps(rng, 18, 4), np.zeros(20_000))
    y = PLANT.model().simulate(u) + rng.normal(0, NOISE, len(u))
    early, late = (filtered([PLANT.model()], y[:end], u[:end], 18) for end in (500, None))
    assert np.array_equal(early.information, late.information)
    assert filtered([PLANT.model()], y[500:], u[500:], 18).posterior() is None
