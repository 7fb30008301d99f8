"""The covariances of moving-average noise, as a Peterka filter takes them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import MAX_ORDER
from estimators.jit import Array

# Roots of C tried when the noise is unknown. Sensor noise puts them near the plant's poles, so they run
# from white noise to that of a slow second-order plant, closer together towards the unit circle.
USUAL_ROOTS = ((), (0.6,), (0.9,), (0.8, 0.5), (0.93, 0.75), (0.98, 0.9))
# A spectrum may dip below zero by this share of its peak: rounding error at a root on the unit circle.
SPECTRUM_TOLERANCE = 1e-10


def moving_average_covariances(c: ArrayLike, variance: ArrayLike = 1.0) -> Array:
    """R_i = sum over k of C_k R_e C_(k-i)', for lags i from 0.

    `c` lists C_0 (1, or the identity), C_1 and so on; `variance` is R_e.
    """
    matrices = _as_matrices("c", c)
    size = matrices.shape[1]
    source = np.asarray(variance, dtype=np.float64)
    if source.shape not in ((), (size, size)):
        raise ValueError(f"variance must be a number or a {size} by {size} matrix, not shape {source.shape}")
    weighted = matrices @ source if source.ndim else matrices * source
    count = len(matrices)
    return np.array([np.einsum("kij,klj->il", weighted[i:], matrices[: count - i]) for i in range(count)])


def _as_matrices(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=np.float64)
    if array.ndim < 2:
        array = array.reshape(-1, 1, 1)
    if array.ndim != 3 or array.shape[1] != array.shape[2] or not 0 < len(array) <= MAX_ORDER + 1:
        raise ValueError(
            f"{name} must list a number or a square matrix for each of 1 to {MAX_ORDER + 1} lags"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def _checked(noise: ArrayLike, outputs: int) -> Array:
    lags = _as_matrices("noise", noise)
    if lags.shape[1] not in (1, outputs):
        raise ValueError(f"noise must list a number or a {outputs} by {outputs} matrix for each lag")
    half = np.fft.rfft(lags, 1024, axis=0)
    spectrum = np.linalg.eigvalsh(half + half.conj().swapaxes(1, 2) - lags[0])
    symmetric = np.abs(lags[0] - lags[0].T).max() <= SPECTRUM_TOLERANCE * np.abs(lags[0]).max()
    definite = symmetric and np.linalg.eigvalsh(lags[0]).min() > 0
    if not definite or spectrum.min() < -SPECTRUM_TOLERANCE * spectrum.max():
        raise ValueError("no noise has these covariances; moving_average_covariances gives them from C")
    return lags


def candidate_noises(noises: Sequence[ArrayLike] | None, outputs: int) -> Array:
    """Checked covariances, padded to one length: by candidate, lag, output and output."""
    if noises is None:
        candidates = [moving_average_covariances(np.poly(roots)) for roots in USUAL_ROOTS]
    else:
        candidates = [_checked(noise, outputs) for noise in noises]
    if not candidates:
        raise ValueError("noises is empty")
    if len({lags.shape[1] for lags in candidates}) > 1:
        raise ValueError("noises must all list numbers, or all list matrices")
    length = max(map(len, candidates))
    return np.array([np.pad(lags, ((0, length - len(lags)), (0, 0), (0, 0))) for lags in candidates])


def banded(noises: Array) -> Array:
    """With outputs interleaved in one sequence, the covariance of each with the entry k places before it."""
    count, length, outputs, _ = noises.shape
    band = np.zeros((count, outputs, length * outputs))
    for output in range(outputs):
        for k in range((length - 1) * outputs + output + 1):
            lag, other = divmod(output - k, outputs)
            band[:, output, k] = noises[:, -lag, output, other]
    return band
