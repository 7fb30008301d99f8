"""The pole-placement self-tuner's design, with integral action."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from controllers.law import DesignError, Law, Limits
from controllers.polynomial._diophantine import Diophantine
from controllers.polynomial._plant import ReducedPlant, describe
from controllers.polynomial._search import Axis, pole_axis, search
from estimators import Model
from estimators.jit import Vector
from estimators.models.polynomials import from_roots, mirrored

# A pole with a zero within this share of its distance from the unit circle takes a large gain to move.
NEARLY_CANCELLED = 0.2


def pole_placement(
    model: Model,
    poles: Sequence[complex] | None = None,
    observer_poles: Sequence[complex] | None = None,
    *,
    limits: Limits | None = None,
) -> Law:
    """Solve A R + B S = Am Ao for R u = T w - S y, with 1 - q in R and T proportional to Ao.

    No zero is cancelled. The setpoint sees `poles` (Am) alone, and a load `observer_poles` (Ao)
    too. All other poles are at 0. A set that is left out is picked within `limits`.
    """
    plant = ReducedPlant(model)
    equation = Diophantine(plant)
    control, observer = PoleSet(plant, "poles", poles), PoleSet(plant, "observer_poles", observer_poles)

    def build(radius: float, observer_radius: float) -> Law:
        return equation.law(control.polynomial(radius), observer.polynomial(observer_radius))

    axes = [control.axis("radius"), observer.axis("observer_radius")]
    return search(plant, build, axes, limits, strict=poles is None and observer_poles is None)


class PoleSet:
    """The user's poles, or else the plant's and the integrator's, pulled within a radius."""

    def __init__(self, plant: ReducedPlant, name: str, given: Sequence[complex] | None) -> None:
        self._plant = plant
        self._given = None if given is None else _checked(plant, name, given)
        poles = mirrored(plant.poles, 1.0)
        nearest = np.abs(poles[:, None] - plant.zeros).min(axis=1, initial=np.inf)
        stays = (nearest < NEARLY_CANCELLED * (1 - np.abs(poles))).tolist()
        self._poles = list(zip(poles.tolist(), stays, strict=True))
        self.polynomial = cache(self._polynomial)

    def axis(self, name: str) -> Axis:
        return pole_axis(self._plant, name, None if self._given is None else 0.0)

    def _polynomial(self, radius: float) -> Vector:
        if self._given is not None:
            return self._given
        pulled = [z if stays or abs(z) <= radius else z * radius / abs(z) for z, stays in self._poles]
        return from_roots([radius, *pulled])


def _checked(plant: ReducedPlant, name: str, given: Sequence[complex]) -> Vector:
    poles = np.asarray(given, dtype=np.complex128)
    if poles.ndim != 1 or not np.all(np.abs(poles) < 1):
        raise DesignError(f"{name} must be a list of poles inside the unit circle, not {given}")
    if not np.allclose(np.sort(poles.round(9)), np.sort(poles.conj().round(9))):
        raise DesignError(f"complex {name} must come in conjugate pairs")
    if plant.cancelled:
        raise DesignError(
            f"a and b have a common factor at {describe(plant.cancelled[0])}, whose pole cannot be placed: "
            "use a model of lower order"
        )
    return from_roots(poles[poles != 0])
