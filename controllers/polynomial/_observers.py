"""The filters through which a design sees the measurement."""

from typing import Literal

import numpy as np

from controllers.law import DesignError
from controllers.polynomial._plant import ON_CIRCLE, ReducedPlant, describe
from estimators import Model
from estimators.jit import Vector
from estimators.models.polynomials import from_roots, mirrored, multiply, roots
from estimators.models.spectra import factor_of_sum

Observer = Literal["load", "noise_model", "none"]

# Noise roots are kept within this radius, so that the filter forgets in about 1,000 samples at most.
SLOWEST_NOISE_ROOT = 0.999
# A remainder below this share of D's coefficients means that A divides D.
DIVIDES = 1e-9


def check_observer(observer: str, allowed: tuple[str, ...], noise_ratio: float | None) -> None:
    if observer not in allowed:
        raise ValueError(f"observer must be one of {', '.join(allowed)}, not {observer!r}")
    if noise_ratio is not None and observer != "load":
        raise ValueError('noise_ratio belongs to observer="load"')


def load_observer(plant: ReducedPlant, noise_ratio: float) -> Vector:
    """Poles of the Kalman filter for a random-walk load at the input, and white sensor noise.

    `noise_ratio` is the variance of the noise over that of the load's steps.
    """
    return factor_of_sum(plant.integrating_a, plant.b * noise_ratio**-0.5)


def whitening(model: Model) -> tuple[Vector, Vector]:
    """The numerator and stable denominator of D / (C A), which turns A y - B u into the innovation."""
    c, noise_roots = model.c, roots(model.c)
    if np.any(np.abs(noise_roots) > SLOWEST_NOISE_ROOT):
        c = from_roots(mirrored(noise_roots, SLOWEST_NOISE_ROOT))
    a = np.trim_zeros(model.a, "b")
    if len(model.d) >= len(a):
        quotient = np.asarray(np.polydiv(model.d, a)[0], dtype=np.float64)
        if np.abs(multiply(quotient, a) - model.d).max() <= DIVIDES * np.abs(model.d).max():
            return quotient, c
    for pole in roots(a).tolist():
        if abs(pole) > 1 - ON_CIRCLE:
            raise DesignError(
                f"the noise model's filter would be unstable: the pole at {describe(pole)} is in a, "
                "and a does not divide d"
            )
    return model.d, multiply(c, a)
