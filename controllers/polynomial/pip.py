"""Proportional-integral-plus (PIP) control: u = -k x on the state of `nmss`.

In polynomials that is G u = -F y + ki (w - y) / (1 - q), with k = [F, G without its leading 1, -ki].
The state is controllable, so the closed-loop poles fix k. That gives the LQ gains from a spectral
factor of the plant's order, where a Riccati equation would grow with the delay.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from controllers.law import DesignError, Law, Limits
from controllers.polynomial._diophantine import Diophantine, matched
from controllers.polynomial._observers import Observer, check_observer, load_observer, whitening
from controllers.polynomial._plant import ReducedPlant
from controllers.polynomial._search import Axis, require, search, weight_axis
from controllers.polynomial.nmss import state_counts
from controllers.polynomial.placement import PoleSet
from estimators import Model
from estimators.jit import Vector
from estimators.models.polynomials import add, multiply, padded
from estimators.models.spectra import factor_of_sum


def pip_lq(
    model: Model,
    *,
    command_weight: float | None = None,
    output_weight: float = 0.0,
    observer: Observer = "load",
    noise_ratio: float | None = None,
    limits: Limits | None = None,
) -> Law:
    """The u = -k x that minimises the sum of z^2 + output_weight y^2 + command_weight u^2.

    z sums the error w - y. `observer` says how x is found: by a Kalman filter for a wandering
    "load" and sensor noise, by the model's own "noise_model", or as measured ("none").
    Values that are left out are picked within `limits`.
    """
    require("output_weight", output_weight, zero=True)
    plant = ReducedPlant(model)
    # |lead|^2 = 1 + output_weight |1 - q|^2 joins the weights on z and y.
    root = math.sqrt(1 + 4 * output_weight)
    weighted_b = multiply(plant.b, np.array([root + 1, 1 - root]) / 2) if output_weight else plant.b

    def poles(weight: float) -> Vector:
        return factor_of_sum(plant.integrating_a, weighted_b * weight**-0.5)

    axis = weight_axis(plant, "command_weight", command_weight)
    return _design(model, plant, cache(poles), axis, observer, noise_ratio, limits)


def pip_poles(
    model: Model,
    poles: Sequence[complex] | None = None,
    *,
    observer: Observer = "load",
    noise_ratio: float | None = None,
    limits: Limits | None = None,
) -> Law:
    """The u = -k x that gives the state these poles, and 0 for the rest. Otherwise as `pip_lq`."""
    plant = ReducedPlant(model)
    wanted = PoleSet(plant, "poles", poles)
    states = len(plant.a) + len(plant.delayed_b) - 2
    if poles is not None and np.count_nonzero(poles) > states:
        raise DesignError(f"{len(poles)} poles were given, but this model's state has only {states}")
    return _design(model, plant, wanted.polynomial, wanted.axis("radius"), observer, noise_ratio, limits)


def _design(
    model: Model,
    plant: ReducedPlant,
    poles: Callable[[float], Vector],
    axis: Axis,
    observer: Observer,
    noise_ratio: float | None,
    limits: Limits | None,
) -> Law:
    check_observer(observer, ("load", "noise_model", "none"), noise_ratio)
    equation = Diophantine(plant)
    strict = axis.given is None and noise_ratio is None
    if observer == "load":
        kalman = cache(partial(load_observer, plant))
        axes = [axis, weight_axis(plant, "noise_ratio", noise_ratio)]
        law = search(
            plant, lambda x, ratio: equation.law(poles(x), kalman(ratio)), axes, limits, strict=strict
        )
    elif observer == "noise_model":
        filtered = partial(_on_predictions, model, *whitening(model))
        law = search(plant, lambda x: filtered(equation.law(poles(x))), [axis], limits, strict=strict)
    else:
        law = search(plant, lambda x: equation.law(poles(x)), [axis], limits, strict=strict)
    g, s = equation.solve(poles(law.chosen[axis.name] if axis.given is None else axis.given))
    outputs, inputs = state_counts(model.a, model.delayed_b)
    gains = np.concatenate((padded(_output_gains(s), outputs), padded(g[1:], inputs), [-s.sum()]))
    return replace(law, gains=gains)


def _output_gains(s: Vector) -> Vector:
    """F, from S = (1 - q) F + ki."""
    return np.cumsum(s) - float(s.sum())


def _on_predictions(model: Model, numerator: Vector, denominator: Vector, law: Law) -> Law:
    """The same gains with F acting on the predictions y - e. The sum of errors keeps the measured y."""
    correction = multiply(add(law.s, -law.t), numerator)
    r = add(multiply(law.r, denominator), multiply(correction, model.delayed_b))
    s = add(multiply(law.s, denominator), -multiply(correction, model.a))
    return Law(r, s, matched(denominator, s), denominator)
