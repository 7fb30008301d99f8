"""How well a law would do on a plant, from its frequency response alone."""

import math
from typing import NamedTuple

import numpy as np

from controllers.law import Law
from controllers.polynomial._plant import ReducedPlant
from estimators.jit import Complex, Matrix, Vector, kernel
from estimators.models.polynomials import at_one

# Largest ratio of neighbouring squared distances that still counts as a smooth dip.
SMOOTH = 4.0
# Tangent of the turn between grid points (45 degrees) beyond which a pole is hiding between them.
SWING = 1.0


class LawScore(NamedTuple):
    error: float
    """Mean of the logs of the absolute error after a load step and after a setpoint step. inf if unstable."""
    peak: float
    noise_gain: float
    """The larger of the two figures that `Limits.noise_gain` bounds."""


class Scorer:
    """Scores many laws on one plant.

    The summed absolute error is taken as its bound (pi^2 sum e^2 sum t^2 e^2)^(1/4), by Carlson's inequality.
    Parseval's theorem gives both sums, so the cost does not grow with the plant's time constants.
    """

    def __init__(self, plant: ReducedPlant, fineness: int = 1) -> None:
        """`fineness` splits each step of the plant's frequency grid."""
        steps = np.arange(len(plant.frequencies))
        self._frequencies = np.interp(
            np.arange(steps[-1] * fineness + 1) / fineness, steps, plant.frequencies
        )
        self._sign = plant.sign
        q, a, b = plant.responses if fineness == 1 else plant.responses_at(self._frequencies)
        # A load's error is timed from when it first shows.
        load = b * np.exp(1j * plant.delay * self._frequencies)
        self._plant = np.array([a, b, load, 1 / (1 - q)])
        self._q = np.array([q.real, q.imag])
        self._values = np.empty((6, len(q)))

    def __call__(self, law: Law) -> LawScore:
        if not self._sign * at_one(law.s) > 0:
            return LawScore(math.inf, math.inf, math.inf)
        return LawScore(*_score(law.r, law.s, law.t, self._frequencies, self._q, self._plant, self._values))


@kernel
def _horner(real: Vector, imaginary: Vector, polynomial: Vector, q: Matrix) -> None:
    """Fill `real` and `imaginary` with the polynomial's value at each q."""
    for k in range(len(real)):
        real[k] = imaginary[k] = 0.0
    for i in range(len(polynomial) - 1, -1, -1):
        coefficient = polynomial[i]
        for k in range(len(real)):
            turned = real[k] * q[0, k] - imaginary[k] * q[1, k]
            imaginary[k] = real[k] * q[1, k] + imaginary[k] * q[0, k]
            real[k] = turned + coefficient


@kernel
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def _dip(first: float, middle: float, last: float) -> float:
    """The bottom of the parabola through three values of which the middle is least; otherwise inf."""
    # Beside a pole of the loop gain the values rise too steeply to lie on a parabola.
    if not (middle < first < SMOOTH * middle and middle < last < SMOOTH * middle):
        return np.inf
    return middle - (last - first) * (last - first) / (8 * (first - 2 * middle + last))


@kernel
def _shortcut(start: complex, end: complex) -> float:
    """The squared distance from 0 of a chord that swings past it, as at a lightly damped pole; or inf."""
    along = start.real * end.real + start.imag * end.imag
    if along >= min(_power(start), _power(end)):
        return np.inf
    across = start.real * end.imag - start.imag * end.real
    return across * across / _power(end - start) if abs(across) > SWING * along else np.inf


@kernel
def _score(
    r: Vector, s: Vector, t: Vector, frequencies: Vector, q: Matrix, plant: Complex, values: Matrix
) -> tuple[float, float, float]:
    """The fields of `LawScore`. `values` is overwritten."""
    _horner(values[0], values[1], r, q)
    _horner(values[2], values[3], s, q)
    _horner(values[4], values[5], t, q)
    load_size = load_spread = setpoint_size = setpoint_spread = noise = kick = 0.0
    # Squared distances of the loop gain from -1: the least, and the last two.
    nearest, before, earlier = np.inf, 0.0, 0.0
    last_load = last_setpoint = 0j
    last_closed = 1 + 0j
    turns, last = 0, len(frequencies) - 1
    for k in range(last + 1):
        a, b, step = plant[0, k], plant[1, k], plant[3, k]
        r_k = complex(values[0, k], values[1, k])
        s_k = complex(values[2, k], values[3, k])
        t_k = complex(values[4, k], values[5, k])
        closed = a * r_k + b * s_k
        # A stable A R + B S does not wind around zero: count its crossings of the negative axis.
        if (closed.imag < 0) != (last_closed.imag < 0):
            crossing = last_closed.real * closed.imag - closed.real * last_closed.imag
            if (crossing < 0) != (closed.imag < 0):
                turns += 1 if closed.imag < 0 else -1
        scale = 1 / _power(closed)
        inverse = complex(closed.real * scale, -closed.imag * scale)
        load = plant[2, k] * r_k * inverse * step
        setpoint = (1 - b * t_k * inverse) * step
        above = frequencies[k + 1] if k < last else frequencies[k]
        below = frequencies[k - 1] if k else -frequencies[0]
        width, drive = (above - below) / (2 * np.pi), _power(a) * scale
        load_size += width * _power(load)
        setpoint_size += width * _power(setpoint)
        noise += width * drive * _power(s_k) * (2 - 2 * q[0, k])
        kick += width * drive * _power(t_k)
        distance = 1 / (drive * _power(r_k))
        nearest = min(nearest, distance, _dip(earlier, before, distance))
        earlier, before = before, distance
        if k:
            nearest = min(nearest, distance * _shortcut(last_closed, closed) * scale)
            slope = 1 / (np.pi * (frequencies[k] - below))
            load_spread += slope * _power(load - last_load)
            setpoint_spread += slope * _power(setpoint - last_setpoint)
        last_load, last_setpoint, last_closed = load, setpoint, closed
    if turns != 0 or not last_closed.real > 0:
        return np.inf, np.inf, np.inf
    # Counting time from 1 keeps an error that lasts one sample from scoring zero.
    load_bound = np.pi**2 * load_size * (load_size + load_spread)
    setpoint_bound = np.pi**2 * setpoint_size * (setpoint_size + setpoint_spread)
    return np.log(load_bound * setpoint_bound) / 8, 1 / np.sqrt(nearest), np.sqrt(max(noise, kick))
