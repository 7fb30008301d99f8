"""The estimators' speed beside their peers: `python -m benchmarks.speed.estimators`.

Each figure is the median of ratios of CPU time, taken in turn in one run. The Box-Jenkins row needs SIPPY
(`pip install sippy-unipi`) and is skipped without it.
"""

import contextlib
import importlib
import io
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import padasip
from scipy.signal import lfilter
from statsmodels.tsa.statespace import kalman_smoother as peer

from estimators import Audix, Model, kalman_smoother, riv
from estimators.jit import Vector
from estimators.models.polynomials import reflected

Task = Callable[[], object]
PLANT = Model([1, -1.5, 0.7], [1, 0.5], [1, 0.5], [1, -0.9])


def record(samples: int, seed: int = 0) -> tuple[Vector, Vector]:
    rng = np.random.default_rng(seed)
    u = rng.choice([-1.0, 1.0], samples)
    return PLANT.simulate(u, 0.3 * rng.normal(size=samples)), u


def seconds(task: Task) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def compare(name: str, ours: Task, theirs: Task, target: float, calls: int = 1, repeats: int = 9) -> None:
    """`calls` is the number of samples or fits in each task."""
    ours(), theirs()
    pairs = [(seconds(ours), seconds(theirs)) for _ in range(repeats)]
    ratio = median(slow / fast for fast, slow in pairs)
    fast, slow = (1e6 * median(times) / calls for times in zip(*pairs, strict=True))
    verdict = "met" if ratio >= target else "MISSED"
    print(f"{name:<52}{fast:>10.2f} us{slow:>12.2f} us{ratio:>8.1f} times, target {target:g}: {verdict}")


def audix(samples: int = 10_000) -> None:
    y, u = record(samples)
    rows = list(zip(y.tolist(), u.tolist(), strict=True))
    regressions = list(zip(y.tolist(), np.random.default_rng(0).normal(size=(samples, 12)), strict=True))
    ours, theirs = Audix(order=4), padasip.filters.FilterRLS(12, mu=0.998, w="zeros")

    def update() -> None:
        for output, command in rows:
            ours.update(output, command)

    def adapt() -> None:
        for output, regressor in regressions:
            theirs.adapt(output, regressor)

    compare("Audix(order=4).update / padasip RLS, 12 parameters", update, adapt, 15, samples)
    compare("Audix(order=4).run / the same", lambda: ours.run(y, u), adapt, 100, samples)


def smoother(samples: int = 5_000, size: int = 4, nvr: float = 1e-3, prior: float = 100.0) -> None:
    rng = np.random.default_rng(0)
    z = rng.normal(size=(samples, size))
    y = (z * np.cumsum(nvr**0.5 * rng.normal(size=z.shape), axis=0)).sum(axis=1) + rng.normal(size=samples)
    model = peer.KalmanSmoother(1, size)
    model.bind(y)
    model["design"], model["obs_cov"] = z.T[None], [[1.0]]
    model["transition"], model["selection"], model["state_cov"] = (
        np.eye(size),
        np.eye(size),
        nvr * np.eye(size),
    )
    model.initialize_known(np.zeros(size), prior * np.eye(size))

    def ours() -> Any:
        return kalman_smoother(y, z, nvr, prior=prior)

    def theirs() -> Any:
        # Only what ours gives: the smoothed states and their variances.
        return model.smooth(smoother_output=peer.SMOOTHER_STATE | peer.SMOOTHER_STATE_COV)

    np.testing.assert_allclose(ours().parameters, theirs().smoothed_state.T, atol=1e-8)
    compare(f"Kalman filter and smoother, {size} states / statsmodels", ours, theirs, 5, samples)


def box_jenkins(samples: int = 1_000) -> None:
    try:
        sippy = importlib.import_module("sippy_unipi")
    except ModuleNotFoundError:
        print("Box-Jenkins fit: skipped, as sippy-unipi is not installed")
        return
    y, u = record(samples)

    def ours() -> Any:
        return riv(y, u, na=2, nb=2, delay=1, nc=1, nd=1).model

    def theirs() -> Any:
        with contextlib.redirect_stdout(io.StringIO()):
            return sippy.system_identification(y, u, "BJ", BJ_orders=[2, 1, 1, 2, 0])

    compare(f"Box-Jenkins fit, {samples} rows / SIPPY", ours, theirs, 20, repeats=3)
    found = theirs()
    (b, a), (c, d) = ((each.num[0][0], each.den[0][0]) for each in (found.G, found.H))
    y, u = record(20_000, seed=1)
    for name, model in (("ours", ours()), ("SIPPY", Model(a, b, c, d, delay=len(a) - len(b)))):
        error = y - model.simulate(u)
        # A C that is not invertible predicts through its twin, which has the same spectrum.
        fit, spread = 100 * (1 - error.std() / y.std()), lfilter(model.d, reflected(model.c)[0], error).std()
        print(f"  on fresh data, {name}: simulation fit {fit:.2f}%, one-step error {spread:.4f}")


def growth(samples: int = 5_000) -> None:
    y, u = record(samples)

    def cost(order: int) -> float:
        estimator = Audix(order)
        return seconds(lambda: estimator.run(y, u))

    cost(1)
    for order in (4, 8, 16, 32):
        power = median(np.log2(cost(2 * order) / cost(order)) for _ in range(9))
        print(f"Audix.run from order {order} to {2 * order}: cost grows as the power {power:.2f}, target 2")


if __name__ == "__main__":
    audix()
    smoother()
    box_jenkins()
    growth()
