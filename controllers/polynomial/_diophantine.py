"""The equation behind every design that places poles: A (1 - q) X + B S = P."""

import numpy as np

from controllers.law import DesignError, Law
from controllers.polynomial._plant import ReducedPlant
from estimators.jit import Matrix, Vector, kernel
from estimators.models.polynomials import DIFFERENCE, ONE, at_one, multiply

# Splits a double into two halves whose products are exact.
SPLITTER = 2.0**27 + 1
# One solution and two corrections reach rounding error on a fourth-order plant with lags of 100 samples.
PASSES = 3


class Diophantine:
    """Solves for many P on one plant, with S of the least degree. The law's R gets `factor` too."""

    def __init__(self, plant: ReducedPlant, factor: Vector = ONE) -> None:
        self._fixed = multiply(DIFFERENCE, factor)
        self._a, self._b = multiply(plant.a, self._fixed), plant.delayed_b
        self._inverses: dict[int, Matrix] = {}

    def solve(self, control: Vector, observer: Vector = ONE) -> tuple[Vector, Vector]:
        """X and S for P = control * observer."""
        a, b = self._a, self._b
        size = max(len(a) + len(b) - 2, len(control) + len(observer) - 1)
        if size not in self._inverses:
            self._inverses[size] = self._invert(size)
        x, s = np.zeros(size - len(a) + 1), np.zeros(len(a) - 1)
        _refine(x, s, self._inverses[size], a, b, control, observer, np.empty((2, size)))
        return x, s

    def law(self, control: Vector, observer: Vector = ONE) -> Law:
        """The law with these poles, in which the setpoint does not stir the observer's."""
        x, s = self.solve(control, observer)
        return Law(multiply(x, self._fixed), s, matched(observer, s), observer)

    def _invert(self, size: int) -> Matrix:
        a, b = self._a, self._b
        shifts = [(a, i) for i in range(size - len(a) + 1)] + [(b, i) for i in range(len(a) - 1)]
        sylvester = np.zeros((size, size))
        for column, (polynomial, shift) in enumerate(shifts):
            sylvester[shift : shift + len(polynomial), column] = polynomial
        try:
            return np.ascontiguousarray(np.linalg.inv(sylvester).T, dtype=np.float64)
        except np.linalg.LinAlgError:
            raise DesignError("a and b have a common factor, whose pole cannot be placed") from None


def matched(t: Vector, s: Vector) -> Vector:
    """`t` scaled to equal `s` at q = 1, so that the measurement settles on the setpoint."""
    return t * (at_one(s) / (at_one(t) or np.nan))


@kernel
def _accumulate(total: Matrix, sign: float, first: Vector, second: Vector) -> None:
    """Add sign * first * second to total[0] in place, and what rounding loses to total[1]."""
    for i in range(len(first)):
        left = sign * first[i]
        if left == 0:
            continue
        left_high = SPLITTER * left - (SPLITTER * left - left)
        left_low = left - left_high
        for j in range(len(second)):
            right = second[j]
            high = SPLITTER * right - (SPLITTER * right - right)
            low = right - high
            product = left * right
            lost = left_high * high - product + left_high * low + left_low * high + left_low * low
            before = total[0, i + j]
            after = before + product
            added = after - before
            total[0, i + j] = after
            total[1, i + j] += lost + ((before - (after - added)) + (product - added))


@kernel
def _refine(
    x: Vector, s: Vector, inverse: Matrix, a: Vector, b: Vector, first: Vector, second: Vector, work: Matrix
) -> None:
    """Correct `x` and `s` in place until a x + b s = first * second. `inverse` is transposed.

    The residual is kept in twice the precision: with slow poles, P(1) is below the rounding
    error of P's coefficients.
    """
    for _ in range(PASSES):
        for i in range(len(inverse)):
            work[0, i] = work[1, i] = 0.0
        _accumulate(work, 1.0, first, second)
        _accumulate(work, -1.0, a, x)
        _accumulate(work, -1.0, b, s)
        for i in range(len(inverse)):
            residual = work[0, i] + work[1, i]
            for j in range(len(x)):
                x[j] += inverse[i, j] * residual
            for j in range(len(s)):
                s[j] += inverse[i, len(x) + j] * residual
    x[0] = 1.0
