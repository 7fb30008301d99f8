"""Linear algebra inside kernels, on matrices so small that a call of BLAS costs more than the arithmetic."""

import numpy as np

from estimators.jit import Matrix, Vector, kernel, lean_kernel, summing_kernel

# Rows from which BLAS is faster than a plain loop.
LARGE = 9


@summing_kernel
def dot(first: Vector, second: Vector) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def times(matrix: Matrix, vector: Vector) -> Vector:
    product = np.empty(len(matrix))
    for i in range(len(matrix)):
        product[i] = dot(matrix[i], vector)
    return product


@kernel
def multiply(first: Matrix, second: Matrix, product: Matrix) -> None:
    """Fill `product`, which is neither of the square factors."""
    size = len(first)
    if size >= LARGE:
        np.dot(first, second, product)
        return
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += first[i, k] * second[k, j]
            product[i, j] = total


@lean_kernel
def _pivot(matrix: Matrix, p: int) -> None:
    """One step of Gauss-Jordan inversion in place."""
    size = len(matrix)
    pivot, matrix[p, p] = 1 / matrix[p, p], 1.0
    for j in range(size):
        matrix[p, j] *= pivot
    for i in range(size):
        if i != p:
            factor, matrix[i, p] = matrix[i, p], 0.0
            for j in range(size):
                matrix[i, j] -= factor * matrix[p, j]


@lean_kernel
def invert_definite(matrix: Matrix) -> None:
    """In place. A positive definite matrix needs no row exchanges. A singular one gives inf or NaN."""
    for p in range(len(matrix)):
        _pivot(matrix, p)


@kernel
def inverted(matrix: Matrix) -> Matrix:
    """The inverse, which may overwrite `matrix`. A singular one gives inf or NaN, or raises if large."""
    size = len(matrix)
    if size >= 2 * LARGE:
        return np.ascontiguousarray(np.linalg.inv(matrix))
    exchanged = np.empty(size, dtype=np.int64)
    for p in range(size):
        best = p
        for i in range(p + 1, size):
            best = i if abs(matrix[i, p]) > abs(matrix[best, p]) else best
        for j in range(size):
            matrix[p, j], matrix[best, j] = matrix[best, j], matrix[p, j]
        exchanged[p] = best
        _pivot(matrix, p)
    for p in range(size - 1, -1, -1):
        for i in range(size):
            matrix[i, p], matrix[i, exchanged[p]] = matrix[i, exchanged[p]], matrix[i, p]
    return matrix
