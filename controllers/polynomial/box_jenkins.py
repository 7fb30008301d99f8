"""The Kalman filter of a Box-Jenkins model: the extended NMSS form, and the same filter in polynomials."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.law import DesignError
from controllers.polynomial._observers import whitening
from controllers.polynomial._plant import check_model
from controllers.polynomial.nmss import StateSpace, regression_form
from estimators import Model
from estimators.jit import Vector
from estimators.models.polynomials import multiply, padded

# The Kalman gain divides by the last coefficient of A D; below this it would be mostly rounding error.
SMALLEST_DIVISOR = 1e-12


@dataclass(frozen=True, eq=False)
class InnovationsForm(StateSpace):
    """x(k) = f x(k-1) + g u(k-1) + kalman_gain e(k-1), and y(k) = h x(k) + e(k)."""

    kalman_gain: Vector


def extended_nmss(model: Model) -> InnovationsForm:
    """The NMSS form of (A D) y = (B D) u, with the gain that gives it the noise C / D.

    The gain is zero on the past commands, which are known, and makes h f^k gain the impulse response
    of C / D at lag k + 1. The form is not controllable: design feedback on `nmss`.
    """
    check_model(model)
    alpha = multiply(model.a, model.d)
    order = len(alpha) - 1
    if len(model.c) > len(model.d):
        raise DesignError("the extended form needs c of no higher degree than d: use BoxJenkinsFilter")
    if abs(alpha[-1]) < SMALLEST_DIVISOR:
        raise DesignError(
            "the Kalman gain divides by the last coefficient of a d, which is 0: use BoxJenkinsFilter"
        )
    form = regression_form(alpha, multiply(model.delayed_b, model.d))
    # The gain is a state whose free response is the noise's, so run that response backwards from lag N.
    response, c = np.zeros(order + 1), padded(model.c, order + 1)
    for k in range(order + 1):
        response[k] = c[k] - padded(model.d[1:], k) @ response[:k][::-1]
    window = response[:0:-1]
    for _ in range(order - 1):
        window = np.append(window[1:], -(alpha[:-1] @ window) / alpha[-1])
    return InnovationsForm(form.f, form.g, form.h, padded(window, len(form.g)))


class BoxJenkinsFilter:
    """Predicts y one sample ahead as y - e, where e = D/C (y - B/A u), starting from zero.

    This is h x of `extended_nmss`, with no division by a coefficient that an estimate can take through 0.
    """

    def __init__(self, model: Model) -> None:
        check_model(model)
        numerator, denominator = whitening(model)
        parts = -multiply(numerator, model.a), multiply(numerator, model.delayed_b), denominator
        self._weights = np.array([padded(part[1:], max(map(len, parts)) - 1) for part in parts])
        # Past y, u and e, newest first.
        self._past = np.zeros_like(self._weights)

    @property
    def prediction(self) -> float:
        """Of the next measurement."""
        return float(np.vdot(self._weights, self._past))

    def update(self, y: float, u: float) -> float:
        """Take y as measured, then u as applied; return what had been predicted for y."""
        if not math.isfinite(y + u):
            raise ValueError(f"y and u must be finite, not {y} and {u}")
        predicted = self.prediction
        self._past[:, 1:] = self._past[:, :-1]
        self._past[:, 0] = y, u, y - predicted
        return predicted

    def run(self, y: ArrayLike, u: ArrayLike) -> Vector:
        """`update` for each row of a log."""
        outputs, inputs = np.asarray(y, dtype=np.float64), np.asarray(u, dtype=np.float64)
        if outputs.ndim != 1 or outputs.shape != inputs.shape or not np.isfinite(outputs + inputs).all():
            raise ValueError("y and u must be lists of finite numbers, of the same length")
        return np.array([self.update(*row) for row in zip(outputs.tolist(), inputs.tolist(), strict=True)])

    def snapshot(self) -> dict[str, Any]:
        return {"past": self._past.copy()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        past = np.array(snapshot["past"], dtype=np.float64)
        if past.shape != self._past.shape:
            raise ValueError("the snapshot is of a filter with other orders")
        self._past = past
