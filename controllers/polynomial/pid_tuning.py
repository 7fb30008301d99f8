"""A PID in the standard form, tuned from the model."""

import math
from dataclasses import replace

import numpy as np

from controllers.law import Law, Limits, PidGains
from controllers.polynomial._plant import ReducedPlant
from controllers.polynomial._search import Axis, bandwidth, falling, require, search
from estimators import Model
from estimators.jit import Vector

# Ti times the crossover frequency: from nearly pure integral action, for a delay, to nearly none.
INTEGRAL_RANGE = (0.02, 30.0)
# The largest Td times the crossover frequency: 63 degrees of phase lead.
MOST_LEAD = 2.0
# The setpoint weight while the feedback gains are picked.
TRIAL_WEIGHT = 0.6


def pid(
    model: Model,
    *,
    derivative: bool = True,
    derivative_filter: float = 5.0,
    setpoint_weight: float | None = None,
    limits: Limits | None = None,
) -> Law:
    """The PID with least predicted error within `limits`; its gains are in `Law.pid`.

    The error is w - y, so kp has the sign of the plant's gain. The law is the form of `PidGains`
    with backward differences: s = (1 - q) / sample_time.
    """
    require("derivative_filter", derivative_filter)
    require("setpoint_weight", setpoint_weight, zero=True)
    plant = ReducedPlant(model)
    _, a, b = plant.responses
    size = falling(plant, np.abs(b / a))
    weight = TRIAL_WEIGHT if setpoint_weight is None else setpoint_weight

    def build(x: float, integral: float, lead: float) -> Law:
        # Ti and Td are in units of 1 / crossover, and kp makes the loop gain about 1 there.
        unit = model.sample_time / bandwidth(plant, x)
        kp = plant.sign / (size(x) * math.hypot(1, 1 / integral))
        gains = PidGains(kp, integral * unit, lead * unit, derivative_filter, weight)
        return _discretise(gains, model.sample_time)

    low, high = INTEGRAL_RANGE
    axes = [
        Axis("crossover", None, float, (0.1, 0.27, 0.44, 0.61, 0.78)),
        Axis("integral", None, lambda x: low * (high / low) ** x, (0.4, 0.7)),
        Axis("lead", None if derivative else 0.0, lambda x: MOST_LEAD * x * x, (0.0, 0.35)),
    ]
    law = search(plant, build, axes, limits, strict=True)
    gains = law.pid
    if setpoint_weight is None and gains is not None:
        law = search(
            plant,
            lambda value: _discretise(replace(gains, setpoint_weight=value), model.sample_time),
            [Axis("setpoint_weight", None, float, (TRIAL_WEIGHT,))],
            limits,
            strict=True,
        )
    return replace(law, chosen={})


def _discretise(gains: PidGains, sample_time: float) -> Law:
    kp, ki = gains.kp, gains.kp * sample_time / gains.ti
    memory = gains.td / (gains.td + gains.derivative_filter * sample_time)
    kd = kp * gains.derivative_filter * memory

    def filtered(now: float, before: float, curvature: float = 0.0) -> Vector:
        """(now - before q) (1 - memory q) + curvature (1 - q)^2."""
        return np.array(
            [now + curvature, -before - now * memory - 2 * curvature, before * memory + curvature]
        )

    weighted = kp * gains.setpoint_weight
    s, t = filtered(kp + ki, kp, kd), filtered(weighted + ki, weighted)
    # With T as the observer, a limited command acts as a setpoint that could be reached.
    return Law(filtered(1, 1), s, t, t / t[0], pid=gains)
