"""Polynomials in the backward shift q, lowest power first. A "root" is a value of z = 1 / q."""

import math
from decimal import Decimal, localcontext

import numpy as np
from numpy.typing import ArrayLike

from estimators.jit import Array, Complex, Vector, lean_kernel

ONE = np.ones(1)
DIFFERENCE = np.array([1.0, -1.0])

# Ten slow poles make a closed loop's polynomial 1e-20 at q = 1, which doubles cannot tell from zero.
STABILITY_DIGITS = 60


def monic(tail: Vector) -> Vector:
    return np.concatenate(([1.0], tail))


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


def roots(polynomial: Vector) -> Complex:
    return np.roots(polynomial).astype(np.complex128)


@lean_kernel
def cubic_roots(b: float, c: float, d: float) -> tuple[complex, complex, complex]:
    """Of 1 + b q + c q^2 + d q^3. Newton's method finds a real one, from the side on which it cannot miss."""
    real, linear, constant = 0.0, b, c
    if d:
        bend = -b / 3
        value, slope = ((bend + b) * bend + c) * bend + d, c + b * bend
        side = math.copysign(1, value)
        # No root is further from the point of inflection than this.
        following = bend - side * 1.33 * max(abs(value) ** (1 / 3), math.sqrt(max(-slope, 0.0)))
        while True:
            real, linear = following, following + b
            constant = linear * real + c
            following = real - (constant * real + d) / ((real + linear) * real + constant)
            if not 0 < side * (following - real) < math.inf:
                break
        # Dividing out a large root is accurate only from the other end.
        if abs(real) ** 3 > abs(d):
            constant = -d / real
            linear = (constant - c) / real
    discriminant = linear * linear / 4 - constant
    spread = math.sqrt(abs(discriminant))
    if discriminant < 0:
        return complex(real), complex(-linear / 2, spread), complex(-linear / 2, -spread)
    larger = -linear / 2 - math.copysign(spread, linear)
    return complex(real), complex(larger), complex(constant / larger if larger else 0.0)


def nonzero_roots(coefficients: list[float]) -> list[complex]:
    """Up to the third degree this is many times as fast as `roots`."""
    if len(coefficients) <= 4 and coefficients[0]:
        tail = [each / coefficients[0] for each in coefficients[1:]]
        return [root for root in cubic_roots(*(*tail, 0.0, 0.0, 0.0)[:3]) if root]
    return [root for root in roots(np.array(coefficients)).tolist() if root]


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


def radius(polynomial: Vector) -> float:
    """The size of the largest root of a polynomial that starts with 1."""
    if len(polynomial) < 3:
        return float(np.abs(polynomial[1:]).sum())
    return float(np.abs(np.roots(polynomial)).max())


def reflected(polynomial: Vector) -> tuple[Vector, float]:
    """The twin with no root outside the unit circle, and the factor on the variance for the same spectrum."""
    if is_stable(polynomial[1:].copy()):
        return polynomial, 1.0
    values = roots(polynomial)
    return from_roots(mirrored(values, 1.0)), float(np.prod(np.maximum(np.abs(values), 1.0)) ** 2)


@lean_kernel
def is_stable(tail: Vector) -> bool:
    """Whether every root of 1 + tail is inside the unit circle (Schur and Cohn). Overwrites `tail`."""
    for m in range(len(tail) - 1, -1, -1):
        k = tail[m]
        if not abs(k) < 1:
            return False
        for i in range((m + 1) // 2):
            first, second = tail[i], tail[m - 1 - i]
            tail[i] = (first - k * second) / (1 - k * k)
            tail[m - 1 - i] = (second - k * first) / (1 - k * k)
    return True


def sum_is_stable(*products: tuple[Vector, Vector]) -> bool:
    """`is_stable` for a sum of products, such as a closed loop's, in as many digits as that needs."""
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


def filtered(numerator: Vector, denominator: Vector, signals: Array) -> Array:
    """Along the last axis, from rest. The denominator starts with 1."""
    from scipy.signal import lfilter

    if signals.size == 0:
        return signals
    if len(denominator) == signals.ndim == 1:
        return np.convolve(signals, numerator)[: len(signals)]
    # A second coefficient keeps scipy off its slow path for moving averages.
    return np.asarray(lfilter(numerator, padded(denominator, max(len(denominator), 2)), signals))


def lagged(signal: Vector, lag: int) -> Vector:
    """With zeros before the signal starts."""
    return np.concatenate((np.zeros(min(lag, len(signal))), signal[: max(len(signal) - lag, 0)]))
