"""Polynomials in the backward shift, lowest power first."""

import numpy as np
from numpy.typing import ArrayLike

from estimators.jit import Array, Vector


def monic(tail: Vector) -> Vector:
    return np.concatenate(([1.0], tail))


def _from_roots(roots: ArrayLike) -> Vector:
    return np.array(np.poly(np.asarray(roots, dtype=np.complex128)).real, dtype=np.float64)


def filtered(numerator: Vector, denominator: Vector, signals: Array) -> Array:
    """Along the last axis, from rest. Both polynomials start with 1."""
    from scipy.signal import lfilter

    if signals.size == 0 or len(numerator) == len(denominator) == 1:
        return signals
    # A second coefficient keeps scipy off its slow path for moving averages.
    result: Array = lfilter(numerator, denominator if len(denominator) > 1 else np.array([1.0, 0.0]), signals)
    return result


def is_stable(polynomial: Vector) -> bool:
    """Whether every root is inside the unit circle, by Schur and Cohn's test: far cheaper than the roots."""
    rest = polynomial.tolist()
    while len(rest) > 1:
        reflection = rest[-1] / rest[0]
        if not abs(reflection) < 1:
            return False
        rest = [x - reflection * z for x, z in zip(rest[:-1], rest[:0:-1], strict=True)]
    return True


def reflected(polynomial: Vector) -> tuple[Vector, float]:
    """The twin with no root outside the unit circle, and the factor on the variance for the same spectrum."""
    if is_stable(polynomial):
        return polynomial, 1.0
    roots = np.roots(polynomial)
    size = np.maximum(np.abs(roots), 1.0)
    return _from_roots(roots / size**2), float(np.prod(size) ** 2)


def autocovariance(polynomial: Vector) -> Vector:
    """Lags 0, 1, ... of white noise of variance 1 after this moving average."""
    return np.correlate(polynomial, polynomial, "full")[len(polynomial) - 1 :]


def spectral_factor(lags: Vector) -> tuple[Vector, float]:
    """The invertible moving average, and its noise variance, that has these autocovariances."""
    # Lags that are rounding error beside lag 0 would only add roots at 0 and infinity.
    lags = lags[: np.flatnonzero(np.abs(lags) > 1e-13 * lags[0]).max() + 1]
    if len(lags) == 1:
        return np.ones(1), float(lags[0])
    roots = np.roots(np.concatenate((lags[:0:-1], lags)))
    # Roots come in pairs r and 1 / conj(r), which meet on the unit circle: take one of each pair.
    inner = list(roots / np.maximum(np.abs(roots), 1.0) ** 2)
    chosen = []
    while inner:
        root = inner.pop()
        chosen.append((root + inner.pop(int(np.abs(np.array(inner) - root).argmin()))) / 2)
    factor = _from_roots(chosen)
    return factor, float(lags[0] / (factor @ factor))
