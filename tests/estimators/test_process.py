import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import cont2discrete, lfilter
from scipy.stats import multivariate_normal

from estimators import Model
from estimators.batch.process_coordinates import coordinates, prior_precision
from estimators.batch.process_fit import ProcessFit
from estimators.batch.process_guess import FAMILIES, guess
from estimators.batch.process_likelihood import (
    Record,
    process_innovations,
    score,
    variant_innovations,
    whiten,
)
from estimators.lanes import LANES
from estimators.models.process import Process, frequency_response, strength

PLANTS = [
    Process(1.3, 20, 0.3, 1, 0, 4.4),
    Process(-0.8, 0.3, 0.2, 1, 0, 11.3),
    Process(1.0, 0.5, 5, 0.2, 0, 1.5),
    Process(1.1, 5, 5, 1, -10, 0.5),
    Process(300, 5000, 2, 1.5, 0, 2),
]


def respond(process, u):
    model = process.model()
    return lfilter(model.delayed_b, model.a, u)


def experiment(process, seed=0, load=0.0, samples=400):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-0.1, 0.1, samples // 20), 20)
    u[:20] = 0
    loads = load * (np.arange(samples) >= 210)
    return Record(0.4 + respond(process, u + loads) + rng.normal(0, 0.002, samples), u[None] + 0.5, 20)


def fitted(record, start, **options):
    x = coordinates(start, 0.2, record.response_time)
    fit = ProcessFit(
        record,
        x,
        x,
        prior_precision(x, 20, np.full(len(start), 2.0)),
        np.ones(len(x), bool),
        0,
        0.002,
        **options,
    )
    while not fit.done:
        fit.advance()
    return fit


def error(found, true):
    frequencies = (0.03, 0.1, 0.3)
    ours, theirs = (np.array([frequency_response(p.model(), w) for w in frequencies]) for p in (found, true))
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


def test_one_lag_and_a_delay_are_the_zero_order_hold():
    b, a, _ = cont2discrete(([2.0], [8.0, 1.0]), 1.0)
    u = np.random.default_rng(0).normal(size=60)
    expected = lfilter([0, 0, 0, *b[0]], a, u)
    assert respond(Process(2, 8, 0.05, 1, 0, 3), u) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("process", PLANTS)
def test_a_process_resembles_its_own_model(process):
    assert error(Process.resembling(process.model()), process) < 0.06


def test_an_exact_integrator_has_a_likeness():
    model = Model([1, -1], [-0.05], delay=3)
    found = frequency_response(Process.resembling(model).model(), 0.1)
    assert found == pytest.approx(frequency_response(model, 0.1), rel=0.02)


@pytest.mark.parametrize("process", PLANTS[:4])
def test_the_likelihood_equals_the_batch_gaussian(process):
    """Given the samples that the filter spends on finding its state, A Delta v is a moving average."""
    model, drift, samples = process.model(), 0.4, 150
    v = np.cumsum(np.random.default_rng(1).normal(size=samples))
    d, b = np.convolve(model.a, [1, -1]), np.pad(model.b, (0, 2)) * drift / strength(model.a, model.b, 20)
    autocovariance = (np.correlate(d, d, "full") + np.correlate(b, b, "full"))[4:]
    covariance = toeplitz(np.pad(autocovariance, (0, samples - 9)))
    expected = multivariate_normal(cov=covariance, allow_singular=True).logpdf(np.convolve(v, d, "valid"))
    log_variance, count = whiten(v, model.a, model.b, drift, 20, np.zeros(samples, bool), 0.0, 1.0)
    assert -(v @ v + log_variance + count * np.log(2 * np.pi)) / 2 == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("process", PLANTS)
def test_a_fit_from_nothing_finds_the_plant(process):
    record = experiment(process)
    starts = [guess(record, [Process()], [0], family, 0.0) for family in range(len(FAMILIES))]
    best = min((fitted(record, start, noise=np.inf) for start in starts), key=lambda fit: fit.cost)
    assert error(best.processes[0], process) < 0.04
    assert best.noise == pytest.approx(0.002, rel=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_a_guess_does_not_depend_on_the_order_of_the_inputs(seed):
    plants = Process(0.3, 12, 1.5, 1, 0, 2.5), Process(-1.2, 8, 1, 1, 0, 2)
    weak, strong = (experiment(plant, [seed, j], samples=200) for j, plant in enumerate(plants))
    y, u = weak.y + strong.y, np.vstack([weak.u, strong.u])
    forward = guess(Record(y, u, 20), [Process()] * 2, [0, 1], 0, 0.0)
    backward = guess(Record(y, u[::-1].copy(), 20), [Process()] * 2, [0, 1], 0, 0.0)
    assert np.array(forward) == pytest.approx(np.array(backward[::-1]))


def test_uncertainty_is_the_scatter_of_repeated_fits():
    fits = [fitted(experiment(PLANTS[0], seed), [PLANTS[0]]) for seed in range(40)]
    true = frequency_response(PLANTS[0].model(), 0.1)
    errors = [abs(frequency_response(fit.processes[0].model(), 0.1) / true - 1) for fit in fits]
    assert np.mean([fit.uncertainty(1) for fit in fits]) == pytest.approx(
        np.sqrt(np.mean(np.square(errors))), rel=0.4
    )


@pytest.mark.parametrize("process", PLANTS)
def test_a_load_step_is_one_break_and_a_wrong_gain_is_worse(process):
    def scored(model, record):
        return score((model.model(),), model.model(), 0.05, 0.002, record)

    loaded = experiment(process, load=0.08)
    assert scored(process, experiment(process)).breaks == 0
    assert scored(process, loaded).breaks == 1
    assert scored(process, loaded).excess < 1.3
    assert scored(process.changed(1.5, 1), loaded).cost > scored(process, loaded).cost + 100
    assert error(fitted(loaded, [process.changed(1.5, 1)]).processes[0], process) < 0.04


def test_missing_readings_and_gaps_cost_nothing():
    record = experiment(PLANTS[0])
    record.y[::3], record.y[200:220] = np.nan, np.inf
    record.y[220:] += 0.2
    found = score((PLANTS[0].model(),), PLANTS[0].model(), 0.05, 0.002, record)
    assert (found.breaks, found.excess) == (0, pytest.approx(1, abs=0.25))


@pytest.mark.parametrize("process", PLANTS)
def test_variants_in_lanes_have_the_innovations_that_each_has_alone(process):
    rng, breaks = np.random.default_rng(0), np.arange(300) == 150
    u, y = rng.normal(size=(2, 300)), rng.normal(size=300)
    y[:20], y[100], y[200] = np.nan, np.nan, np.inf
    # Some of the first channel's delays pass a whole sample.
    first = np.array([process._replace(delay=2.9995), PLANTS[0]])[:, None]
    variants, drifts = first * rng.uniform(1, 1.001, (2, LANES, 6)), rng.uniform(0.1, 0.1001, (1, LANES))
    variants[:, :1] = first
    together, log_variances, count = variant_innovations(variants, 0, drifts, y, u, 20, breaks)
    for lane in range(LANES):
        alone = np.empty(300)
        found = process_innovations(
            variants[:, lane].copy(), 0, drifts[0, lane], y, u, 20, breaks, 0.0, alone
        )
        assert found == pytest.approx((log_variances[0, lane], count), rel=1e-5)
        assert together[:, lane] == pytest.approx(alone, abs=1e-4)


def test_a_long_silence_after_the_first_reading_does_not_upset_the_filter():
    """As from a sensor that reports only on change. The covariance grows past what rounding leaves of it."""
    model, noise = Process(1.0, 1000.0, 250.0, 0.1).model(), np.random.default_rng(0).normal(0, 1e-3, 2000)
    for silence in range(100, 1500, 50):
        y = np.full(2000, np.nan)
        y[0], y[1 + silence :: 3] = noise[0], noise[1 + silence :: 3]
        assert score((model,), model, 0.2, 1e-3, Record(y, np.zeros((1, 2000)), 96)).excess < 2
