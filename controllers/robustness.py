"""Closed-loop poles, stability margins and the sensitivity peak."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from controllers.law import Law
from estimators import Model
from estimators.jit import Complex, Vector, kernel, lean_kernel
from estimators.models.polynomials import add, multiply, padded, roots

Response = Callable[[Vector], Complex]

# Radians a sample: 80 points a decade from a time constant of a million samples, and even steps that
# follow a delay of 500 samples.
FREQUENCIES = np.union1d(np.geomspace(1e-6, 0.05, 376), np.linspace(0.05, np.pi, 2000))
# Secant steps on each crossing, which take the grid's 3% to under 1e-8.
CROSSING_STEPS = 4
# Trailing coefficients below this are the rounding error of poles placed at 0.
ROUNDING = 1e-13
# Poles crowd near 1 when the polynomial's sum is below this share of its size, and rounding scatters them.
CROWDED = 1e-9
# Aberth steps that gather them again; a repeated pole gains about a digit every three.
POLISHING_STEPS = 40


@dataclass(frozen=True, eq=False)
class Margins:
    """How far a loop is from instability. A margin that nothing limits is inf."""

    poles: Complex
    """Of the closed loop, in the z-plane, slowest first."""
    gain: float
    """Factor by which the plant's gain may rise."""
    gain_reduction: float
    """Factor by which it may fall."""
    phase: float
    """Degrees."""
    delay: float
    """Extra dead time, in the unit of the model's sample time."""
    peak: float
    """Largest sensitivity, |1 / (1 + loop gain)|."""

    @property
    def stable(self) -> bool:
        """The margins mean nothing when this is false."""
        return bool(np.all(np.abs(self.poles) < 1))

    def to_dict(self) -> dict[str, Any]:
        """For JSON: None stands for inf, and each pole is [real, imaginary]."""
        figures = {name: getattr(self, name) for name in ("gain", "gain_reduction", "phase", "delay", "peak")}
        return {name: value if math.isfinite(value) else None for name, value in figures.items()} | {
            "stable": self.stable,
            "poles": [[pole.real, pole.imag] for pole in self.poles.tolist()],
        }


@lean_kernel
def _at(polynomial: Vector, q: complex) -> complex:
    value = 0j
    for k in range(len(polynomial) - 1, -1, -1):
        value = value * q + polynomial[k]
    return value


@kernel
def _loop_gain(b: Vector, a: Vector, s: Vector, r: Vector, delay: int, frequencies: Vector) -> Complex:
    loop = np.empty(len(frequencies), dtype=np.complex128)
    for i, frequency in enumerate(frequencies):
        q = complex(math.cos(frequency), -math.sin(frequency))
        late = complex(math.cos(delay * frequency), -math.sin(delay * frequency))
        below = _at(a, q) * _at(r, q)
        loop[i] = late * _at(b, q) * _at(s, q) / below if below else complex(math.inf, math.nan)
    return loop


def margins(model: Model, law: Law) -> Margins:
    """The margins of `law` on `model`, which need not be the one it was designed for."""
    b, a, s, r = (np.array(each, dtype=np.float64) for each in (model.b, model.a, law.s, law.r))
    response = partial(_loop_gain, b, a, s, r, model.delay)
    return loop_margins(response, _closed_loop_poles(model, law), model.sample_time)


def loop_margins(response: Response, poles: Complex, sample_time: float = 1.0) -> Margins:
    """The margins of any loop under negative feedback.

    `response` takes an array of frequencies in radians a sample, and gives the loop gain at each.
    """
    poles = np.asarray(poles, dtype=np.complex128)
    # A lightly damped pole makes a peak too narrow for any fixed grid.
    angles = np.angle(poles)
    grid = np.union1d(FREQUENCIES, angles[(angles > FREQUENCIES[0]) & (angles < 3.14)])
    with np.errstate(all="ignore"):
        loop = response(grid)
        _, real = _crossings(response, lambda value: value.imag / np.abs(value), grid[:-1], loop[:-1])
        real = np.append(real, loop[-1])
        # A pole on the unit circle also flips the sign, through infinity.
        factors = -1 / real.real[(real.real < 0) & (np.abs(real.imag) < 1e-3 * np.abs(real))]
        crossovers, unit = _crossings(response, lambda value: np.log(np.abs(value)), grid, loop)
        nearest = int(np.nanargmin(np.abs(1 + loop)))
        around = np.linspace(grid[max(nearest - 1, 0)], grid[min(nearest + 1, len(grid) - 1)], 65)
        peak = 1 / np.nanmin(np.abs(1 + np.append(response(around), loop[nearest])))
    lags = np.angle(-unit)
    return Margins(
        poles=poles[np.argsort(-np.abs(poles), kind="stable")],
        gain=float(factors[factors >= 1].min(initial=np.inf)),
        gain_reduction=float((1 / factors[factors < 1]).min(initial=np.inf)),
        phase=float(np.degrees(np.abs(lags).min(initial=np.inf))),
        delay=float((lags % (2 * np.pi) / crossovers).min(initial=np.inf) * sample_time),
        peak=float(peak),
    )


def _crossings(
    response: Response, measure: Callable[[Complex], Vector], grid: Vector, loop: Complex
) -> tuple[Vector, Complex]:
    """The frequencies where `measure` of the loop gain changes sign, and the loop gain there."""
    values = measure(loop)
    at = np.flatnonzero(((values[:-1] < 0) != (values[1:] < 0)) & np.isfinite(values[:-1] + values[1:]))
    low, high, at_low, at_high = grid[at], grid[at + 1], values[at], values[at + 1]
    middle, found = low, loop[at]
    for _ in range(CROSSING_STEPS if len(at) else 0):
        middle = low + (high - low) * at_low / (at_low - at_high)
        found = response(middle)
        value = measure(found)
        same = (value < 0) == (at_low < 0)
        low, at_low = np.where(same, middle, low), np.where(same, value, at_low)
        high, at_high = np.where(same, high, middle), np.where(same, at_high, value)
    return middle, found


def _closed_loop_poles(model: Model, law: Law) -> Complex:
    b = model.delayed_b
    closed = add(multiply(model.a, law.r), multiply(b, law.s))
    size = np.abs(closed)
    degree = int(np.flatnonzero(size > ROUNDING * max(np.abs(law.r).max(), size.max()))[-1])
    poles = roots(closed[: degree + 1])
    if abs(closed.sum()) < CROWDED * size.sum():
        _polish(poles, (model.a, law.r, b, law.s))
    return np.concatenate((poles, np.zeros(len(closed) - 1 - degree)))


def _polish(poles: Complex, factors: tuple[Vector, Vector, Vector, Vector]) -> None:
    """Correct the slow roots of A R + B S in place. Each factor is accurate where the products are not."""
    moving = np.flatnonzero(np.abs(1 - poles) < 0.5)
    # The nudge lets a real pair turn complex, and a complex pair real.
    poles[moving] += 1e-4 * np.exp(1j * (1 + moving))
    lags = np.arange(max(map(len, factors)))
    columns = np.array([padded(factor, len(lags)) for factor in factors]).T
    for _ in range(POLISHING_STEPS):
        powers = poles[moving, None] ** -lags
        values = powers @ columns
        partners = values[:, [1, 0, 3, 2]]
        value = (values * partners).sum(axis=1) / 2
        slope = (len(poles) * value - (powers * lags @ columns * partners).sum(axis=1)) / poles[moving]
        gaps = poles[moving, None] - poles
        gaps[np.arange(len(moving)), moving] = np.inf
        step = value / (slope - value * (1 / gaps).sum(axis=1))
        # Once the value is rounding error, a further step would only throw the root about.
        rough = np.abs(value) > np.finfo(float).eps * (
            np.abs(powers) @ np.abs(columns) * np.abs(partners)
        ).sum(1)
        moving = moving[rough]
        poles[moving] -= step[rough]
