"""The rivals: the PI and PID that a competent user gets from a step test and a tuning rule."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmarks.field.scenario import Cycler


class Gains(NamedTuple):
    gain: float
    integral: float
    derivative: float = 0.0


def step_test(kind):
    """Gain, lag and delay fitted to a step at the middle operating point, with no noise and steady loads."""
    plant = kind(calm=True)
    before, after, settle, length = plant.test
    for _ in range(int(settle / plant.dt)):
        plant.advance(0.0, before)
    rest, ys = plant.y, []
    for _ in range(int(length / plant.dt)):
        plant.advance(0.0, after)
        ys.append((plant.y - rest) / (after - before))
    return fit_step(np.array(ys), plant.dt)


def fit_step(ys, dt):
    ts, scale = dt * np.arange(1, len(ys) + 1), ys[-1]

    def misfit(p):
        return p[0] * -np.expm1(-np.maximum(ts / ts[-1] - p[2], 0) / p[1]) - ys / scale

    fits = [
        least_squares(misfit, [1, 0.3, d], bounds=([0, 1e-4, 0], [1e3, 1e3, 1])) for d in (0.01, 0.1, 0.3)
    ]
    gain, lag, delay = min(fits, key=lambda fit: fit.cost).x
    return gain * scale, lag * ts[-1], delay * ts[-1]


def _delay(plant, delay):
    """Sampling and time-proportioning each add half their period."""
    return delay + plant.dt / 2 + (plant.relay[0] / 2 if plant.relay else 0)


def _most_gain(plant):
    """Noise may move the command by 2% of its range, and the proportional band is at least 2% of the span."""
    span, jitter = plant.u_range[1] - plant.u_range[0], math.hypot(plant.noise, plant.quantum / 12**0.5)
    return min(0.02 * span / max(jitter, 1e-12), 50 * span / (plant.y_range[1] - plant.y_range[0]))


def simc_pi(plant, model):
    """The SIMC rule, with the closed-loop time equal to the delay unless noise forbids it."""
    gain, lag, delay = model
    lag = max(lag, plant.dt / 2)
    total = max(2 * _delay(plant, delay), lag / abs(gain) / _most_gain(plant))
    return Gains(lag / gain / total, min(lag, 4 * total))


def amigo_pid(plant, model):
    """The AMIGO rule. The delay is taken as longer where noise forbids the gain."""
    gain, lag, delay = model
    d = max(_delay(plant, delay), 0.45 * lag / max(abs(gain) * _most_gain(plant) - 0.2, 1e-9))
    return Gains(
        (0.2 + 0.45 * lag / d) / gain,
        d * (0.4 * d + 0.8 * lag) / (d + 0.1 * lag),
        0.5 * d * lag / (0.3 * d + lag),
    )


class Pid:
    """Filtered derivative on the measurement; the integral stops while the command is beyond a limit."""

    def __init__(self, plant, gains):
        self.plant, self.gains, self.sum = plant, gains, plant.initial
        self.last, self.slope, self.command = None, 0.0, plant.initial
        self.cycler = Cycler(*plant.relay) if plant.relay else None

    def step(self, t, y, setpoint):
        (k, ti, td), dt, (low, high) = self.gains, self.plant.dt, self.plant.u_range
        change, self.last = 0.0 if self.last is None else y - self.last, y
        self.slope += (change / dt - self.slope) * dt / (dt + td / 5)
        rest, more = k * (setpoint - y - td * self.slope), k * dt / ti * (setpoint - y)
        room = (high if more > 0 else low) - rest - self.sum
        self.sum += min(more, max(room, 0)) if more > 0 else max(more, min(room, 0))
        self.command = min(max(rest + self.sum, low), high)
        if not self.cycler:
            return self.command, 0
        duty, switches = self.cycler.step(t, (self.command - low) / (high - low), dt)
        return low + duty * (high - low), switches
