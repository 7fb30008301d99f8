"""A model checked and prepared for design."""

import cmath
from functools import cached_property

import numpy as np

from controllers.law import DesignError
from estimators import Model
from estimators.jit import Complex, Vector
from estimators.models.polynomials import DIFFERENCE, evaluate, multiply, roots

# A value below this share of a polynomial's terms is rounding error.
ROUNDING = 1e-12
# A root this close to the unit circle is on it: a double root is found only to about 1e-8.
ON_CIRCLE = 1e-6
# A pole this close to 1, a lag of 10,000 samples, counts as an integrator.
INTEGRATING = 1e-4
# An integrator has responded once a command of 1 has moved it this far.
RAMP_SHARE = 0.1
# Delay plus orders, in samples. Design time grows with its cube, and passes 0.1 s about here.
LONGEST_MODEL = 500
# Frequencies a decade in the grid: enough for the peak of any well-damped loop.
POINTS_A_DECADE = 36
# Radians that the delay may turn between grid points, so that no ripple of the sensitivity is missed.
DELAY_TURN = 0.5
# A pole or zero with a damping ratio below this gets frequencies of its own.
RESONANT = 0.25
# Those frequencies, in widths of the resonance. The count is even, to miss an undamped pole itself.
AROUND_RESONANCE = np.linspace(-4, 4, 24)
# The width, in radians a sample, that stands in for an undamped resonance's.
NARROWEST_RESONANCE = 1e-3
# The grid starts at this many radians a response time, well below any useful bandwidth.
LOWEST_FREQUENCY = 0.003


def check_model(model: Model) -> None:
    if not model.b.any():
        raise DesignError("the command has no effect in the model: b is zero")
    if model.delay == 0 and model.b[0] != 0:
        raise DesignError("the model's delay must be 1 or more: a command follows the reading it answers")
    length = model.delay + len(model.a) + len(model.b)
    if length > LONGEST_MODEL:
        raise DesignError(
            f"the model's delay and orders add up to {length} samples, over the limit of {LONGEST_MODEL}: "
            "use a longer sample time"
        )


def describe(root: complex) -> str:
    return f"{root.real:.4g}" if abs(root.imag) < 1e-4 else f"{root.real:.4g} +/- {abs(root.imag):.4g}j"


class ReducedPlant:
    """A y = B u(t - delay), with zeros at the ends and stable common factors removed."""

    def __init__(self, model: Model) -> None:
        check_model(model)
        first = int(np.argmax(np.abs(model.b) > ROUNDING * np.abs(model.b).max()))
        self.delay = model.delay + first
        self.a, self.b = _trimmed(model.a), _trimmed(model.b[first:])
        if abs(self.b.sum()) <= ROUNDING * np.abs(self.b).sum():
            raise DesignError("the model has a zero at 1, so no steady command can hold a setpoint")
        self.poles, self.zeros = roots(self.a), roots(self.b)
        self.cancelled: list[complex] = []
        while (root := self._common_root()) is not None:
            self._cancel(root)
        self.delayed_b = np.concatenate((np.zeros(self.delay), self.b))
        self.integrating_a = multiply(self.a, DIFFERENCE)
        self.sign = float(np.sign(self.b.sum()))

    def _common_root(self) -> complex | None:
        # Both ways round, since a repeated root is found too roughly to show in the other polynomial.
        for candidates, other in ((self.zeros, self.a), (self.poles, self.b)):
            for root in candidates.tolist():
                # Powers of whichever of z and q is the smaller cannot overflow.
                powers = np.arange(len(other))
                terms = other * (root ** powers[::-1] if abs(root) < 1 else (1 / root) ** powers)
                if abs(terms.sum()) <= ROUNDING * np.abs(terms).sum():
                    return complex(root)
        return None

    def _cancel(self, root: complex) -> None:
        if abs(root) > 1 - ON_CIRCLE:
            raise DesignError(
                f"a and b have a common factor at {describe(root)}: no command can steady that mode"
            )
        real = abs(root.imag) < ON_CIRCLE
        factor = np.array([1, -root.real] if real else [1, -2 * root.real, abs(root) ** 2])
        self.a, self.b = np.polydiv(self.a, factor)[0], np.polydiv(self.b, factor)[0]
        self.poles, self.zeros = roots(self.a), roots(self.b)
        self.cancelled.append(root)

    @cached_property
    def response_time(self) -> float:
        """Samples that the plant takes to respond: its delay, lags and inverse response, or its ramp."""
        lags = np.abs(1 - self.poles)
        slow = np.concatenate((lags, np.abs(1 - self.zeros[np.abs(self.zeros) > 1])))
        response = self.delay + float(np.sum(1 / slow[slow > INTEGRATING]))
        integrators = int(np.sum(lags <= INTEGRATING))
        if not integrators:
            return response
        ramp = (np.prod(lags[lags > INTEGRATING]) / abs(self.b.sum())) ** (1 / integrators)
        return max(response, RAMP_SHARE * float(ramp))

    @cached_property
    def frequencies(self) -> Vector:
        """Radians a sample, up to pi: geometric, then even to follow the delay, and dense at resonances."""
        ratio = 10 ** (1 / POINTS_A_DECADE)
        step = DELAY_TURN / (self.delay + len(self.a) + len(self.b))
        lowest, corner = LOWEST_FREQUENCY / self.response_time, step / (ratio - 1)
        geometric = lowest * ratio ** np.arange(np.log(corner / lowest) / np.log(ratio))
        parts = [geometric, np.linspace(corner, np.pi, int((np.pi - corner) / step) + 2)]
        for root in (*self.poles.tolist(), *self.zeros.tolist()):
            angle, width = abs(cmath.phase(root)), max(abs(1 - abs(root)), NARROWEST_RESONANCE)
            if root.imag >= 0 and width < RESONANT * min(angle, corner):
                around = angle + width * AROUND_RESONANCE
                parts.append(around[(around > lowest) & (around < np.pi)])
        return np.unique(np.concatenate(parts))

    @cached_property
    def responses(self) -> tuple[Complex, Complex, Complex]:
        """q, A and the delayed B at each of `frequencies`."""
        return self.responses_at(self.frequencies)

    def responses_at(self, frequencies: Vector) -> tuple[Complex, Complex, Complex]:
        q = np.exp(-1j * frequencies)
        return q, evaluate(self.a, q), evaluate(self.b, q) * np.exp(-1j * self.delay * frequencies)


def _trimmed(polynomial: Vector) -> Vector:
    size = np.abs(polynomial)
    return polynomial[: np.flatnonzero(size > ROUNDING * size.max())[-1] + 1]
