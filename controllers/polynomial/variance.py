"""Minimum variance and generalised minimum variance control."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np

from controllers.law import DesignError, Law, Limits
from controllers.polynomial._diophantine import Diophantine, matched
from controllers.polynomial._observers import DIVIDES, check_observer, load_observer, whitening
from controllers.polynomial._plant import ReducedPlant, describe
from controllers.polynomial._search import Axis, bandwidth, pole_axis, require, search, weight_axis
from controllers.polynomial.placement import PoleSet
from estimators import Model
from estimators.jit import Vector, kernel
from estimators.models.polynomials import DIFFERENCE, ONE, add, from_roots, mirrored, multiply, padded

# A cancelled zero beyond this radius would ring in the command for thousands of samples.
LARGEST_ZERO = 0.999


class _Noise(NamedTuple):
    """(A y - B u) (1 - q) `extra` = `c` e, where `c` depends on the value of `axis`."""

    extra: Vector
    c: Callable[[float], Vector]
    axis: Axis


def minimum_variance(
    model: Model,
    *,
    radius: float | None = None,
    observer: Literal["load", "noise_model"] = "load",
    noise_ratio: float | None = None,
    drift: float | None = None,
    mirror_zeros: bool = False,
    limits: Limits | None = None,
) -> Law:
    """The R u = T w - S y that minimises the variance of y(t + delay) - w, when `radius` is 0.

    That law is dead-beat, and seldom within `limits`. A larger `radius` detunes it: the dead-beat poles
    become the plant's and the integrator's, pulled within that radius. Values left out are picked.

    The disturbance is a wandering "load" with sensor noise, or the model's own "noise_model". If that
    does not wander, it is multiplied by 1 + drift q / (1 - q) to get integral action.
    The law cancels the plant's zeros, so one outside the unit circle is refused, unless `mirror_zeros`
    asks for the least variance that a stable loop can have.
    """
    plant = ReducedPlant(model)
    noise = _noise(model, plant, observer, noise_ratio, drift)
    outside = plant.zeros[np.abs(plant.zeros) > LARGEST_ZERO]
    if len(outside) and not mirror_zeros:
        raise DesignError(
            f"the model is not minimum phase: cancelling its zero at {describe(outside[0])} would make the "
            "command grow or ring without end; set mirror_zeros, or use generalised minimum variance"
        )
    zeros = from_roots(mirrored(plant.zeros, LARGEST_ZERO))
    equation = Diophantine(plant, noise.extra)

    detuning = PoleSet(plant, "poles", None)

    def build(radius: float, value: float) -> Law:
        return equation.law(multiply(zeros, detuning.polynomial(radius)) if radius else zeros, noise.c(value))

    strict = all(value is None for value in (radius, noise_ratio, drift))
    return search(plant, build, [pole_axis(plant, "radius", radius), noise.axis], limits, strict=strict)


def generalised_minimum_variance(
    model: Model,
    *,
    move_weight: float | None = None,
    pole: float | None = None,
    observer: Literal["load", "noise_model"] = "load",
    noise_ratio: float | None = None,
    drift: float | None = None,
    limits: Limits | None = None,
) -> Law:
    """The R u = T w - S y that minimises the variance of P y(t + delay) - w + Q u(t).

    P = (1 - pole q) / (1 - pole), and Q = move_weight (1 - q) with the sign of the plant's gain.
    The closed-loop poles are those of P B + Q A, and the observer's. Otherwise as `minimum_variance`.
    """
    require("move_weight", move_weight, zero=True)
    plant = ReducedPlant(model)
    noise = _noise(model, plant, observer, noise_ratio, drift)
    a, b = multiply(plant.integrating_a, noise.extra), multiply(plant.b, noise.extra)

    def build(weight: float, pole: float, value: float) -> Law:
        c = noise.c(value)
        # P C = A E + q^delay S splits the cost into what is still to come and what is known.
        split = padded(
            multiply(c, np.array([1, -pole]) / (1 - pole)), max(len(c) + 1, plant.delay + len(a) - 1)
        )
        _divide(split, a, plant.delay)
        x = add(multiply(split[: plant.delay], b), plant.sign * weight * c)
        s = split[plant.delay :] / x[0]
        return Law(multiply(x / x[0], DIFFERENCE), s, matched(c, s), c)

    squared, starts = weight_axis(plant, "move_weight", None), (0.15, 0.4, 0.65)
    axes = [
        Axis("move_weight", move_weight, lambda x: math.sqrt(squared.value(x)), starts),
        replace(pole_axis(plant, "pole", pole), starts=starts),
        replace(noise.axis, starts=(0.3, 0.55, 0.8)),
    ]
    strict = all(value is None for value in (move_weight, pole, noise_ratio, drift))
    return search(plant, build, axes, limits, strict=strict)


def _noise(
    model: Model, plant: ReducedPlant, observer: str, noise_ratio: float | None, drift: float | None
) -> _Noise:
    check_observer(observer, ("load", "noise_model"), noise_ratio)
    if drift is not None and not (observer == "noise_model" and 0 < drift <= 1):
        raise ValueError('drift belongs to observer="noise_model", and must be above 0 and at most 1')
    if observer == "load":
        return _Noise(
            ONE, cache(partial(load_observer, plant)), weight_axis(plant, "noise_ratio", noise_ratio)
        )
    if plant.cancelled:
        raise DesignError(
            f"a and b have a common factor at {describe(plant.cancelled[0])}: use a model of lower order"
        )
    extra, c = whitening(model)
    if abs(extra.sum()) <= DIVIDES * np.abs(extra).sum():
        return _Noise(np.cumsum(extra)[:-1], lambda _: c, Axis("drift", 0.0, float))
    axis = Axis("drift", drift, lambda x: -math.expm1(-bandwidth(plant, x)))
    return _Noise(extra, lambda rate: multiply(c, np.array([1, rate - 1])), axis)


@kernel
def _divide(series: Vector, a: Vector, terms: int) -> None:
    """Long division by `a` in place: `terms` coefficients of the quotient, then the remainder."""
    for i in range(terms):
        for j in range(1, len(a)):
            series[i + j] -= series[i] * a[j]
