"""Plants from the literature, each run by a loop that is told only their ranges.

python -m benchmarks.known_plants [--cli selftune] [--seed S]
"""

import argparse
import contextlib
import io
import math
import random
from collections import deque
from collections.abc import Sequence
from functools import partial

import numpy as np
import tclab

from benchmarks.loop import Exchange, Table, connect, minimal_table
from controllers import MultivariableController
from estimators import Model, ModelMatrix
from estimators.jit import Matrix, Vector
from estimators.models.process import Process

Figures = dict[str, float]


class Lags:
    """Each output is a sum of first-order lags behind whole delays, in samples."""

    def __init__(self, gains: Sequence, lags: Sequence, delays: Sequence) -> None:
        self.gains, self.poles, self.delays = np.array(gains), np.exp(-1 / np.array(lags)), np.array(delays)
        self.parts, depth = np.zeros(self.gains.shape), int(self.delays.max()) + 1
        self.past = deque([np.zeros(self.gains.shape[1])] * depth, depth)

    def advance(self, inputs: Sequence[float]) -> Vector:
        self.past.appendleft(np.array(inputs))
        arriving = np.array(self.past)[self.delays, np.arange(len(inputs))]
        self.parts = self.poles * self.parts + (1 - self.poles) * self.gains * arriving
        return self.parts.sum(axis=1)


def matrix_of(plant: Lags) -> ModelMatrix:
    rows = zip(plant.gains, plant.poles, plant.delays, strict=True)
    return ModelMatrix(
        tuple(
            tuple(
                Model([1, -pole], [gain * (1 - pole)], delay=delay + 1)
                for gain, pole, delay in zip(*row, strict=True)
            )
            for row in rows
        )
    )


def column() -> Lags:
    """The Wood-Berry distillation column, sampled each minute."""
    return Lags([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]])


def blt_pis() -> Exchange:
    """Two PI controllers with BLT tuning for the column."""
    gains, resets, integral = np.array([0.375, -0.075]), np.array([8.29, 23.6]), np.zeros(2)

    def exchange(readings: Sequence[float], setpoints: Sequence[float]) -> list[float]:
        error = np.subtract(setpoints, readings)
        integral[:] += gains * error / resets
        return np.clip(gains * error + integral, -1, 1).tolist()

    return exchange


def _column_error(exchange: Exchange, seed: int, commissioning: int = 1200) -> float:
    """Mean absolute error over steps of each setpoint and of a load on each input."""
    rng, plant, y = np.random.default_rng(seed), column(), np.zeros(2)
    levels, errors = np.zeros(4), []
    for k in range(-commissioning, 16 * 150):
        if k >= 0 and k % 150 == 0:
            which = k // 150 % 4
            levels[which] = 0 if levels[which] else rng.choice([-1, 1]) * (1.0 if which < 2 else 0.06)
        errors.append(np.abs(y - levels[:2]).sum())
        y = plant.advance(exchange(y + rng.normal(0, 0.02, 2), levels[:2].tolist()) + levels[2:])
    return float(np.mean(errors[commissioning:]))


def wood_berry(cli: str | None = None, seed: int = 0, half_span: float = 10) -> Figures:
    table = minimal_table(60, [0, 0], [(-half_span, half_span)] * 2, [(-1, 1, 0)] * 2)
    with connect(table, cli) as exchange:
        return {"error / BLT PIs": _column_error(exchange, seed) / _column_error(blt_pis(), seed)}


def quadruple_tank(minimum_phase: bool, cli: str | None = None, seed: int = 0) -> Figures:
    """The quadruple tank's two settings, sampled every 5 s. Levels are in centimetres, pumps in volts."""
    areas, outlets = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    (k1, k2), (g1, g2), volts = ((3.33, 3.35), (0.7, 0.6), 3.0)
    if not minimum_phase:
        (k1, k2), (g1, g2), volts = ((3.14, 3.29), (0.43, 0.34), 3.15)
    pumps = np.array([[g1 * k1, 0], [0, g2 * k2], [0, (1 - g2) * k2], [(1 - g1) * k1, 0]])

    def advance(levels: Vector, commands: Sequence[float]) -> Vector:
        for _ in range(5):
            out = outlets * np.sqrt(2 * 981 * levels)
            levels = np.maximum(levels + (pumps @ commands - out + [out[2], out[3], 0, 0]) / areas, 0)
        return levels

    rng, levels, errors = np.random.default_rng(seed), np.full(4, 5.0), []
    for _ in range(600):
        levels = advance(levels, [volts, volts])
    with connect(minimal_table(5, [12, 13], [(0, 20)] * 2, [(0, 10, volts)] * 2), cli) as exchange:
        for setpoints, samples in (([12, 13], 1600), ([13, 13], 500), ([13, 12], 500), ([11, 11], 500)):
            for k in range(samples):
                levels = advance(levels, exchange(levels[:2] + rng.normal(0, 0.03, 2), setpoints))
                if k >= samples - 200:
                    errors.append(np.abs(levels[:2] - setpoints).max())
    return {"largest settled error, cm": max(errors)}


def _heat(exchange: Exchange, setpoints: list[float], samples: int, seed: int) -> Matrix:
    """The readings of the `tclab` package's model, from cold, every 5 s."""
    random.seed(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        lab = tclab.TCLabModel(synced=False)
    readings = []
    for k in range(samples):
        lab.update(5.0 * k)
        readings.append([lab.T1, lab.T2][: len(setpoints)])
        for heater, command in zip((lab.Q1, lab.Q2), exchange(readings[-1], setpoints), strict=False):
            heater(command)
    return np.array(readings)


def tclab_from_cold(
    cli: str | None = None, seed: int = 0, top: float = 100, keys: Table | None = None
) -> Figures:
    with connect(minimal_table(5, [50], [(0, top)], [(0, 100, 0)]) | (keys or {}), cli) as exchange:
        error = _heat(exchange, [50], 900, seed)[:, 0] - 50
    last_outside = np.flatnonzero(np.abs(error) > 1)[-1]
    return {"overshoot, degrees": error.max(), "within 1 degree from minute": (last_outside + 1) / 12}


def tclab_both(cli: str | None = None, seed: int = 0) -> Figures:
    with connect(minimal_table(5, [50, 40], [(0, 100)] * 2, [(0, 100, 0)] * 2), cli) as exchange:
        error = np.abs(_heat(exchange, [50, 40], 1800, seed) - [50, 40]).max(axis=1)
    return {"within 1 degree from minute": (np.flatnonzero(error > 1)[-1] + 1) / 12}


def feedforward(cli: str | None = None, seed: int = 0) -> Figures:
    """A disturbance with the command's own delay and a slower lag, measured and not."""

    def mean_error(measured: bool) -> float:
        rng, plant = np.random.default_rng(seed), Lags([[1.2, -0.8]], [[12, 16]], [[4, 4]])
        y, disturbance, errors = 0.0, 0.0, []
        with connect(
            minimal_table(1, [0], [(-50, 50)], [(-50, 50, 0)], [(-50, 50)] * measured), cli
        ) as exchange:
            for k in range(3500):
                if k >= 500 and k % 125 == 0:
                    disturbance = rng.uniform(-15, 15)
                readings = np.array([y, disturbance]) + rng.normal(0, 0.1, 2)
                [y] = plant.advance([*exchange(readings[: 1 + measured], [0]), disturbance])
                errors.append(abs(y))
        return math.fsum(errors[1500:])

    return {"error / feedback alone": mean_error(True) / mean_error(False)}


def predictive_gain(half_range: float, rate: float | None, setpoints: Sequence[float]) -> Figures:
    """Predictive control over clipped LQ, both given the column's true model."""
    errors = []
    for predictive in (False, True):
        plant, y, u, error = column(), np.zeros(2), np.zeros(2), []
        ranges = [(-10, 10)] * 2, [(-half_range, half_range)] * 2
        controller = MultivariableController(
            matrix_of(plant), *ranges, rate=rate and [rate] * 2, predictive=predictive
        )
        for _ in range(200):
            u = controller.step(y, setpoints, u)
            y = plant.advance(u)
            error.append(y - setpoints)
        errors.append([np.square(error).sum(), np.abs(error).sum()])
    return dict(zip(("squared error", "absolute error"), np.divide(errors[1], errors[0]), strict=True))


def braking() -> Figures:
    """Overshoot of an integrator with a slow actuator, as a share of a large setpoint step."""
    model, overshoots = Process(100, 3000, 3, 1, 0, 2).model(), {}
    for name, predictive in (("clipped LQ", False), ("predictive", True)):
        controller = MultivariableController(
            model, (-0.5, 0.5), (-0.5, 0.5), rate=0.02, predictive=predictive
        )
        u = [0.0]
        for _ in range(150):
            y = model.simulate([*u, 0.0])
            u.append(controller.step(y[-1], 0.4, u[-1]).item())
        overshoots[name] = y.max() / 0.4 - 1
    return overshoots


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cli", help="the service's executable, to run through Mosquitto and not in process")
    parser.add_argument("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    cases = {
        "TCLab, one heater": lambda: tclab_from_cold(**options),
        "TCLab, both heaters": lambda: tclab_both(**options),
        "Wood-Berry column": lambda: wood_berry(**options),
        "Quadruple tank, minimum phase": lambda: quadruple_tank(True, **options),
        "Quadruple tank, non-minimum phase": lambda: quadruple_tank(False, **options),
        "Feedforward": lambda: feedforward(**options),
        "Overshoot of an integrator with a slow actuator": braking,
    }
    for half_range, rate in ((0.45, None), (1, 0.05), (1, 0.01)):
        for setpoints in ((2, 0), (0, 2), (1, -1)):
            name = f"Predictive / clipped LQ, commands within {half_range}, rate {rate}, step to {setpoints}"
            cases[name] = partial(predictive_gain, half_range, rate, setpoints)
    for name, case in cases.items():
        print(f"{name}: " + ", ".join(f"{label} {value:.3g}" for label, value in case().items()), flush=True)


if __name__ == "__main__":
    main()
