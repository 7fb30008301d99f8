"""Polynomials in the backward shift q, lowest power first. A "root" is a value of z = 1 / q."""

from decimal import Decimal, localcontext

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.jit import Vector, kernel

Complex = NDArray[np.complex128]

ONE = np.ones(1)
DIFFERENCE = np.array([1.0, -1.0])

# Ten slow poles make a closed loop's polynomial 1e-20 at q = 1, which doubles cannot tell from zero.
STABILITY_DIGITS = 60
# Share of the second term's starting energy at which the spectral factor is exact to rounding.
FACTOR_TOLERANCE = 1e-17
# Rotations needed are about 20 time constants of the slowest root: this allows 10,000 samples.
MOST_ROTATIONS = 200_000


def multiply(first: Vector, second: Vector) -> Vector:
    return np.convolve(first, second)


def add(first: Vector, second: Vector) -> Vector:
    longer, shorter = (first, second) if len(first) >= len(second) else (second, first)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total


def padded(polynomial: Vector, length: int) -> Vector:
    """The first `length` coefficients, with zeros for those that are missing."""
    result = np.zeros(length)
    result[: len(polynomial)] = polynomial[:length]
    return result


def at_one(polynomial: Vector) -> float:
    """The value at q = 1; on short arrays this is five times as fast as numpy's sum."""
    return float(sum(polynomial.tolist()))


def matched(t: Vector, s: Vector) -> Vector:
    """`t` scaled to equal `s` at q = 1, so that the measurement settles on the setpoint."""
    return t * (at_one(s) / (at_one(t) or np.nan))


def roots(polynomial: Vector) -> Complex:
    return np.roots(polynomial).astype(np.complex128)


def from_roots(values: ArrayLike) -> Vector:
    """The product of 1 - root q. Complex roots come in conjugate pairs."""
    product = [1 + 0j]
    for root in np.asarray(values, dtype=np.complex128).tolist():
        product = [low - root * high for low, high in zip([*product, 0], [0, *product], strict=True)]
    return np.array([value.real for value in product])


def evaluate(polynomial: Vector, q: Complex) -> Complex:
    return np.asarray(np.polyval(polynomial[::-1], q), dtype=np.complex128)


def mirrored(values: Complex, radius: float) -> Complex:
    """Reflect roots into the unit circle, which keeps the spectrum, then pull them within `radius`."""
    size = np.maximum(np.abs(values), np.finfo(float).tiny)
    return values * (np.minimum(np.minimum(size, 1 / size), radius) / size)


def is_stable(*products: tuple[Vector, Vector]) -> bool:
    """Whether a sum of products has every root inside the unit circle, by the Schur-Cohn test."""
    if not all(np.isfinite(factor).all() for product in products for factor in product):
        return False
    with localcontext(prec=STABILITY_DIGITS):
        total = [Decimal(0)] * max(len(first) + len(second) - 1 for first, second in products)
        for first, second in products:
            terms = [(j, +Decimal(value)) for j, value in enumerate(second.tolist()) if value]
            for i, left in enumerate(+Decimal(value) for value in first.tolist()):
                for j, right in terms:
                    total[i + j] += left * right
        while len(total) > 1:
            if abs(total[-1]) >= abs(total[0]):
                return False
            reflection = total[-1] / total[0]
            total = [low - reflection * high for low, high in zip(total, total[:0:-1], strict=False)]
    return True


def spectral_factor(first: Vector, second: Vector) -> Vector:
    """The stable P, starting with 1, for which |P|^2 is proportional to |first|^2 + |second|^2."""
    length = max(len(first), len(second))
    factor = padded(first, length)
    _rotate_into(factor, padded(second, length))
    return factor


@kernel
def _rotate_into(factor: Vector, rest: Vector) -> None:
    """Move the energy of `rest` into `factor` in place, and scale it to start with 1.

    A rotation and a shift both keep |factor|^2 + |rest|^2. The squares are never formed, which
    would lose slow roots to rounding.
    """
    start = 0.0
    for value in rest:
        start += value * value
    for _ in range(MOST_ROTATIONS):
        size = np.sqrt(factor[0] * factor[0] + rest[0] * rest[0])
        cosine, sine = factor[0] / size, rest[0] / size
        factor[0], rest[0], energy = size, 0.0, 0.0
        for i in range(1, len(factor)):
            rest[i - 1] = cosine * rest[i] - sine * factor[i]
            factor[i] = cosine * factor[i] + sine * rest[i]
            rest[i] = 0.0
            energy += rest[i - 1] * rest[i - 1]
        if not energy > FACTOR_TOLERANCE * start:
            break
    for i in range(len(factor) - 1, -1, -1):
        factor[i] /= factor[0]
