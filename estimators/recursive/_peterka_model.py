"""From the posterior of a Peterka filter to transfer functions."""

import numpy as np

from estimators.jit import Array, Indices, Matrix, Vector
from estimators.models.spectra import spectral_factor


def narrow(mean: Vector, root: Matrix, spans: list[Indices], length: int) -> Vector:
    """Keep `length` adjacent coefficients of each span, and condition the mean on the rest being zero.

    `root` is a square root of the covariance. The places kept are those that leave the least Wald
    statistic in the rest, which is the least rise in the loss.
    """

    def pull(dropped: Indices) -> Array:
        return np.linalg.lstsq(root[dropped], mean[dropped])[0]

    dropped = []
    for span in spans:
        choices = [np.delete(span, slice(k, k + length)) for k in range(len(span) - length + 1)]
        dropped.append(min(choices, key=lambda choice: float(np.linalg.norm(pull(choice)))))
    zeros = np.concatenate(dropped)
    narrowed: Vector = mean - root @ pull(zeros)
    narrowed[zeros] = 0.0
    return narrowed


def _determinant(matrix: Array) -> Vector:
    """Of a square matrix of polynomials, whose last axis is the power."""
    if len(matrix) == 0:
        return np.ones(1)
    terms = [
        (-1) ** j * np.convolve(matrix[0, j], _determinant(np.delete(matrix[1:], j, axis=1)))
        for j in range(len(matrix))
    ]
    total: Vector = np.sum(terms, axis=0)
    return total


def decouple(a: Array, b: Array, noise: Array, output: int) -> tuple[Vector, Matrix, Vector, float]:
    """One row of A y = B u + v solved for y: its denominator, numerators, C and noise variance.

    `noise[k]` is the covariance of v(t) with v(t - k).
    """
    others = np.delete(a, output, axis=1)
    if np.delete(a[output], output, axis=0).any():
        adjugate = np.array(
            [(-1) ** (output + j) * _determinant(np.delete(others, j, axis=0)) for j in range(len(a))]
        )
        denominator = _determinant(a)
    else:
        adjugate, denominator = np.eye(len(a))[output][:, None], a[output, output]
    numerators = np.zeros((b.shape[1], b.shape[2] + adjugate.shape[1] - 1))
    lags = np.zeros(len(noise) + adjugate.shape[1] - 1)
    for j, left in enumerate(adjugate):
        if not left.any():
            continue
        for k, numerator in enumerate(numerators):
            numerator += np.convolve(left, b[j, k])
        for k, right in enumerate(adjugate):
            two_sided = np.concatenate((noise[:0:-1, k, j], noise[:, j, k]))
            lags += np.convolve(np.convolve(left, two_sided), right[::-1])[-len(lags) :]
    return denominator, numerators, *spectral_factor(lags)
