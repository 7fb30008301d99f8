import numpy as np
import pytest

from estimators import Model
from estimators.models.process import Process
from service.loop.tuner.commissioning import filter_bank as fb
from service.loop.tuner.commissioning.filter_bank import GRID, FilterBank


def fed(plant, drift=0.0, seed=0, noise=0.002):
    rng = np.random.default_rng(seed)
    u = np.repeat(0.1 * (-1) ** np.arange(8), 12 + 2 * np.arange(8))
    model = plant.model() if isinstance(plant, Process) else plant
    y = 0.5 + model.simulate(u) + drift * np.arange(len(u)) + rng.normal(0, noise, len(u))
    bank = FilterBank.starting(y[0], 0.5)
    for reading, applied in zip(y[1:], u, strict=False):
        bank.update(reading, 0.5 + applied)
    return bank, y, u


def test_a_filter_is_the_textbook_kalman_filter():
    bank, y, u = fed(Model([1, -np.exp(-1 / 8)], [0.02], delay=3), noise=1e-4)
    shapes = (GRID[:, fb.LAG] == 8) & (GRID[:, fb.DELAY] == 2) & (GRID[:, fb.SHORT_POLE] == 0)
    j = np.flatnonzero(shapes)[-1]
    x, p, h = np.zeros(3), np.diag([1e4, GRID[j, fb.PRIOR] / 4, GRID[j, fb.PRIOR]]), np.eye(3)[0]
    for t in range(1, len(y)):
        f = np.eye(3)
        f[0] = GRID[j, fb.POLE], 1, u[t - 3] if t >= 3 else 0
        x, p = f @ x, f @ p @ f.T + np.diag([0, GRID[j, fb.DRIFT], 0])
        gain = p @ h / (1 + h @ p @ h)
        x, p = x + gain * (y[t] - y[0] - x[0]), p - np.outer(gain, h @ p)
    assert bank.filters[j, : fb.B + 1] == pytest.approx(x, rel=1e-6)
    assert bank.filters[j, fb.YY : fb.BB + 1] == pytest.approx(p[np.triu_indices(3)], rel=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "plant",
    [Process(1, 0.3, delay=10), Process(1, 12, 2), Process(200, 5000, 2), Process(1, 5, 5, 1, -12)],
    ids=["dead time", "lag", "integrator", "inverse response"],
)
def test_the_direction_is_found_against_a_drift(plant, sign):
    found = fed(plant.changed(sign, 1), drift=-sign * 0.001)[0].posterior
    assert (found.direction, found.confidence) == pytest.approx((sign, 1), abs=0.005)


@pytest.mark.parametrize("seed", range(5))
def test_a_command_with_no_effect_is_given_no_direction(seed):
    assert fed(Process(1e-9, 5), drift=0.001, seed=seed)[0].posterior.confidence < 0.98
