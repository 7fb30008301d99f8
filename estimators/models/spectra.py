"""Autocovariances, and the stable polynomial that has them: its spectral factor."""

import numpy as np

from estimators.jit import Vector, kernel
from estimators.models.polynomials import from_roots, padded

# Share of the second term's starting energy at which the spectral factor is exact to rounding.
FACTOR_TOLERANCE = 1e-17
# Rotations needed are about 20 time constants of the slowest root: this allows 10,000 samples.
MOST_ROTATIONS = 200_000


def autocovariance(polynomial: Vector) -> Vector:
    """Lags 0, 1, ... of white noise of variance 1 after this moving average."""
    return np.correlate(polynomial, polynomial, "full")[len(polynomial) - 1 :]


def lag_products(signal: Vector) -> Vector:
    """`autocovariance` for a long signal, less its mean, by FFT."""
    size = 1 << (2 * len(signal) - 1).bit_length()
    spectrum = np.fft.rfft(signal - signal.mean(), size)
    return np.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[: len(signal)]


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
    factor = from_roots(chosen)
    return factor, float(lags[0] / (factor @ factor))


def factor_of_sum(first: Vector, second: Vector) -> Vector:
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
