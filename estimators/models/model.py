"""The one model form that estimators produce and controllers consume."""

import importlib
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import MAX_DELAY, columns, positive
from estimators.jit import Complex, Vector
from estimators.models.polynomials import evaluate, filtered, lagged, padded, roots

# A(1) below this share of the size of A is rounding error around a pole at 1.
INTEGRATOR_TOLERANCE = 1e-12
# A leading coefficient this near 1 is 1 after some arithmetic.
MONIC_TOLERANCE = 1e-9
FLOAT = np.dtype(np.float64)


def _polynomial(name: str, values: ArrayLike) -> Vector:
    try:
        coefficients = np.array(values, ndmin=1)
        if coefficients.dtype is not FLOAT:
            if coefficients.dtype.kind == "c":
                raise TypeError
            coefficients = np.array(values, dtype=FLOAT, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be a list of real numbers, not {values!r}") from None
    if coefficients.ndim != 1 or not coefficients.size:
        raise ValueError(f"{name} must be a flat list of at least one number, not {values!r}")
    listed = coefficients.tolist()
    if not all(map(math.isfinite, listed)):
        raise ValueError(f"{name} must be finite, not {listed}")
    if name != "b" and abs(listed[0] - 1) > MONIC_TOLERANCE:
        raise ValueError(f"{name} must start with 1, not {listed[0]:g}")
    return coefficients


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be a number, not {value!r}") from None
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value!r}")
    return number


@dataclass(frozen=True, eq=False, init=False)
class Model:
    """y(t) = B/A u(t - delay) + C/D e(t), in powers of the backward shift.

    `a`, `c` and `d` list their leading 1. `variance` is that of e. Without `d`, D is A.
    """

    a: Vector
    b: Vector
    c: Vector
    d: Vector
    delay: int
    variance: float
    sample_time: float

    def __init__(
        self,
        a: ArrayLike,
        b: ArrayLike,
        c: ArrayLike = (1.0,),
        d: ArrayLike | None = None,
        delay: int = 1,
        variance: float = 0.0,
        sample_time: float = 1.0,
    ) -> None:
        own = vars(self)  # The class is frozen.
        own["a"], own["b"], own["c"] = _polynomial("a", a), _polynomial("b", b), _polynomial("c", c)
        own["d"] = own["a"].copy() if d is None else _polynomial("d", d)
        if _number("delay", delay) % 1 or float(delay) > MAX_DELAY:
            raise ValueError(f"delay must be a whole number of samples up to {MAX_DELAY}, not {delay!r}")
        own["delay"], own["variance"] = int(delay), _number("variance", variance)
        own["sample_time"] = positive("sample_time", _number("sample_time", sample_time))

    @property
    def gain(self) -> float | None:
        """Static gain, or None for an integrator."""
        a = self.a.tolist()
        if abs(sum(a)) <= INTEGRATOR_TOLERANCE * sum(map(abs, a)):
            return None
        return float(sum(self.b.tolist()) / sum(a))

    @property
    def delayed_b(self) -> Vector:
        """B with the delay as leading zeros."""
        return np.concatenate((np.zeros(self.delay), self.b))

    @property
    def poles(self) -> Complex:
        """The roots of A in z; stable ones are inside the unit circle."""
        return roots(self.a)

    def simulate(self, u: ArrayLike, noise: ArrayLike | None = None) -> Vector:
        """The output from rest. `noise` is e itself, of the same length as u."""
        inputs = columns("u", u, 1)[:, 0]
        y = filtered(self.b, self.a, lagged(inputs, self.delay))
        if noise is not None:
            source = columns("noise", noise, 1)[:, 0]
            if len(source) != len(inputs):
                raise ValueError(f"u has {len(inputs)} samples but noise has {len(source)}")
            y += filtered(self.c, self.d, source)
        return y

    def step_response(self, samples: int) -> Vector:
        """The output from rest, for an input of 1 from sample 0 on."""
        return self.simulate(np.ones(samples))

    def frequency_response(self, frequencies: ArrayLike) -> Complex:
        """B/A with its delay, at frequencies in radians per unit of `sample_time`."""
        shift = np.exp(-1j * np.asarray(frequencies, dtype=np.float64) * self.sample_time)
        return np.asarray(shift**self.delay * evaluate(self.b, shift) / evaluate(self.a, shift))

    def to_scipy(self) -> Any:
        """B/A with its delay, as a discrete `scipy.signal` transfer function."""
        from scipy.signal import TransferFunction

        numerator, denominator = in_powers_of_z(self)
        return TransferFunction(numerator, denominator, dt=self.sample_time)

    def to_control(self) -> Any:
        """B/A with its delay, as a python-control `TransferFunction`. Needs the `control` package."""
        return control_system(*in_powers_of_z(self), self.sample_time)

    def rescaled(self, output: float, command: float) -> Self:
        """The same plant when y is multiplied by `output` and u by `command`."""
        return replace(self, b=self.b * output / command, variance=self.variance * output**2)

    def to_dict(self) -> dict[str, Any]:
        polynomials = {name: getattr(self, name).tolist() for name in "abcd"}
        return polynomials | {
            "delay": self.delay,
            "variance": self.variance,
            "sample_time": self.sample_time,
            "gain": self.gain,
        }

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        if not isinstance(fields, dict) or not {"a", "b"} <= fields.keys():
            raise ValueError('a model needs at least the keys "a" and "b"')
        names = ("a", "b", "c", "d", "delay", "variance", "sample_time")
        return cls(**{name: fields[name] for name in names if name in fields})


def with_dynamics(model: Model, other: Model) -> Model:
    """`model` with the A, B and delay of `other`. Both have passed the checks, so they are not made again."""
    joined = object.__new__(Model)
    vars(joined).update(vars(model), a=other.a, b=other.b, delay=other.delay)
    return joined


def in_powers_of_z(model: Model) -> tuple[Vector, Vector]:
    """The numerator and denominator, highest power first."""
    length = max(len(model.a), model.delay + len(model.b))
    numerator, denominator = (padded(each, length) for each in (model.delayed_b, model.a))
    return numerator[np.argmax(numerator != 0) :] if numerator.any() else np.zeros(1), denominator


def control_system(numerators: object, denominators: object, sample_time: float) -> Any:
    try:
        control = importlib.import_module("control")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("to_control needs python-control: pip install control") from error
    return control.tf(numerators, denominators, sample_time)
