"""The kernels that stand in for numpy on small problems, against numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from estimators.linear import LARGE, invert_definite, inverted, multiply
from estimators.models.polynomials import nonzero_roots
from estimators.models.process import subtract_response


@pytest.mark.parametrize("size", [1, 2, 4, LARGE, 2 * LARGE])
def test_products_and_inverses(size):
    first, second, product = np.random.default_rng(size).normal(size=(3, size, size))
    first[0, 0] *= size == 1  # The first row must be exchanged.
    multiply(first, second, product)
    assert_allclose(product, first @ second, atol=1e-12)
    assert_allclose(inverted(first.copy()), np.linalg.inv(first), atol=1e-9)
    definite = first @ first.T + np.eye(size)
    expected = np.linalg.inv(definite)
    invert_definite(definite)
    assert_allclose(definite, expected, atol=1e-12)


def test_roots_of_every_size_and_kind():
    rng = np.random.default_rng(0)
    for _ in range(300):
        sizes = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-5, 3, 4)
        pair = sizes[0] * np.exp(1j * rng.uniform(0.01, 3))
        true = [pair, pair.conjugate(), sizes[1]] if rng.random() < 0.5 else sizes[: rng.integers(1, 5)]
        found = nonzero_roots((3 * np.poly(true)).tolist())
        assert_allclose(np.sort_complex(found), np.sort_complex(true), rtol=1e-8)


@pytest.mark.parametrize(
    "true", [[1, 1, 1], [0.5, 0.5, 0.5], [1, 0.9999, 0.9998], [0.9, 0.9, 0.1], [1, 0, -1]]
)
def test_roots_that_coincide_are_as_near_as_rounding_allows(true):
    found = nonzero_roots(np.poly(true).tolist())
    assert_allclose(np.sort_complex(found), sorted(filter(None, true)), atol=3e-5)


def test_the_search_for_a_root_ends_on_numbers_that_are_not_finite():
    for bad in (np.nan, np.inf, 1e308):
        assert len(nonzero_roots([1.0, bad, -bad, bad])) <= 3


@pytest.mark.parametrize(("order", "delay"), [(0, 0), (1, 1), (3, 4), (6, 2), (2, 99)])
def test_a_response_of_any_order(order, delay):
    rng = np.random.default_rng(order)
    a, b = np.atleast_1d(np.poly(rng.uniform(-0.9, 0.9, order))), rng.normal(size=3)
    u, v = rng.normal(size=50), np.zeros(50)
    subtract_response(a, b, delay, u, v)
    assert_allclose(-v, lfilter(np.append(np.zeros(delay), b), a, u - u[0]), atol=1e-10)
