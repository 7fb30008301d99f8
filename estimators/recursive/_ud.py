"""Bierman's UD update on a regressor with its target appended: the core of every least-squares method.

For rows x of n entries, the inverse of the sum of conj(x) x' is kept as U D U^H. Column j of U is then the
least-squares filter that cancels x[j] with x[:j], and 1 / D[j] is its loss. So the last column holds
minus the parameters.

A *block* has n columns. Its row j holds column j of U, so that inner loops are contiguous, with D[j] on the
diagonal. Rows n + SAMPLE, n + RESIDUALS and n + GAIN are working space.
"""

import numpy as np

from estimators.jit import Array, lean_kernel
from estimators.recursive._history import fill

SAMPLE, RESIDUALS, GAIN, WORKING_ROWS = 0, 1, 2, 3
# A sample with a larger residual is dropped before it changes anything, since the update could overflow.
LARGEST_RESIDUAL = 1e75


@lean_kernel
def reset(block: Array, prior: float) -> None:
    n = block.shape[1]
    for j in range(n):
        for i in range(j):
            block[j, i] = 0
        block[j, j] = prior


@lean_kernel
def project(block: Array) -> float:
    """Set the residuals f = U' x of the sample row; return the regressor's leverage, x' P conj(x)."""
    n = block.shape[1]
    leverage = 0.0
    for j in range(n):
        f = block[n + SAMPLE, j]
        for i in range(j):
            f += block[j, i] * block[n + SAMPLE, i]
        block[n + RESIDUALS, j] = f
        if j < n - 1:
            leverage += block[j, j].real * (f * f.conjugate()).real
    return leverage


@lean_kernel
def absorb(block: Array, weight: float, factor: float, ceiling: float) -> None:
    """Divide D by `factor`, up to `ceiling`, then add the projected sample with `weight`.

    Leaves P conj(x), from before the addition, in the gain row.
    """
    n = block.shape[1]
    for j in range(n):
        if not abs(block[n + RESIDUALS, j]) < LARGEST_RESIDUAL:
            fill(block[n + GAIN], 0.0)
            return
    growth = 1 / factor
    total = 1.0
    shrink = 1.0
    for j in range(n):
        f = block[n + RESIDUALS, j]
        d = min(block[j, j].real * growth, ceiling)
        g = d * f.conjugate()
        step = weight * shrink * f
        before = total
        total += weight * (f * g).real
        shrink = 1 / total
        block[j, j] = d * before * shrink
        for i in range(j):
            old = block[j, i]
            block[j, i] = old - block[n + GAIN, i] * step
            block[n + GAIN, i] += old * g
        block[n + GAIN, j] = g


@lean_kernel
def trace(block: Array) -> float:
    """The trace of the parameters' P."""
    total = 0.0
    for j in range(block.shape[1] - 1):
        length = 1.0
        for i in range(j):
            length += (block[j, i] * block[j, i].conjugate()).real
        total += block[j, j].real * length
    return total


def parameters(block: Array) -> Array:
    n = block.shape[1] - 1
    return 0.0 - block[n, :n]


def covariance_root(block: Array) -> Array:
    """U sqrt(D), a square root of the parameters' P."""
    n = block.shape[1] - 1
    root: Array = (np.tril(block[:n, :n], -1).T + np.eye(n)) * np.sqrt(block.diagonal()[:n].real)
    return root


def covariance(block: Array) -> Array:
    """The parameters' P: their covariance for noise of variance 1."""
    root = covariance_root(block)
    product: Array = root @ root.conj().T
    return product


def loss(block: Array) -> float:
    n = block.shape[1] - 1
    return float(1 / block[n, n].real)
