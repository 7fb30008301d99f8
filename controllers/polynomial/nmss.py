"""Non-minimal state-space (NMSS) forms, whose states are past measurements and commands.

These are the classical forms, with a sum of errors, in whose order the gains of PIP control are given. The
form in `state_space` has a load for each output in its place, which a Kalman filter can estimate.
"""

from dataclasses import dataclass

import numpy as np

from controllers.polynomial._plant import check_model
from estimators import Model
from estimators.jit import Matrix, Vector
from estimators.models.polynomials import padded


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x(k) = f x(k-1) + g u(k-1), and y(k) = h x(k)."""

    f: Matrix
    g: Vector
    h: Vector


def nmss(model: Model) -> StateSpace:
    """The form that PIP control feeds back.

    x = [y(k) .. y(k-n+1), u(k-1) .. u(k-m+1), z(k)], where n is the degree of A (at least 1), m that of
    the delayed B, and z(k) = z(k-1) + w(k) - y(k) sums the error.
    """
    check_model(model)
    plain = regression_form(model.a, model.delayed_b)
    f = np.pad(plain.f, (0, 1))
    f[-1] = np.append(-plain.f[0], 1.0)
    return StateSpace(f, np.append(plain.g, -plain.g[0]), np.append(plain.h, 0.0))


def state_counts(a: Vector, delayed_b: Vector) -> tuple[int, int]:
    """How many measurements, and how many commands, the state holds."""
    return max(len(a) - 1, 1), len(delayed_b) - 2


def regression_form(a: Vector, delayed_b: Vector) -> StateSpace:
    """A y = B u, with no sum of errors."""
    outputs, inputs = state_counts(a, delayed_b)
    f = np.eye(outputs + inputs, k=-1)
    f[0] = np.concatenate((-padded(a[1:], outputs), delayed_b[2:]))
    g, h = np.zeros(len(f)), np.zeros(len(f))
    g[0], h[0] = delayed_b[1], 1.0
    if inputs:
        f[outputs], g[outputs] = 0.0, 1.0
    return StateSpace(f, g, h)
