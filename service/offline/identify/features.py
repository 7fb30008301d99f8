"""A model in the terms of the plant floor: gain, time constants, response time."""

from dataclasses import replace

import numpy as np

from estimators import Model
from estimators.jit import Vector
from estimators.models.model import INTEGRATOR_TOLERANCE

_LONGEST_RESPONSE = 200_000  # samples
# A pole this near the unit circle is on it; one nearer 0 than this dies out within a third of a sample.
_ON_THE_CIRCLE, _INSTANT = 1e-9, 0.05
# A mode rings if its damping ratio is under the first, its pole is larger than the second, so that it
# outlasts a sample, and its amplitude is at least this share of the largest mode's.
_RINGING, _BRIEF, _VISIBLE = 0.7, 0.3, 0.05


def integrators(model: Model) -> int:
    """How many poles are at 1. Rounding scatters a repeated root, so they are divided out of A."""
    return len(model.a) - len(_without_integrators(model.a))


def _without_integrators(a: Vector) -> Vector:
    while len(a) > 1 and abs(a.sum()) <= INTEGRATOR_TOLERANCE * np.abs(a).sum():
        a = np.cumsum(a)[:-1]
    return a


def gain_or_slope(model: Model) -> float:
    """The static gain; for an integrator, the output's slope a second for a unit of input."""
    rest = _without_integrators(model.a)
    return float(model.b.sum() / rest.sum() / model.sample_time ** (len(model.a) - len(rest)))


def _poles(model: Model) -> list[complex]:
    """Slowest first, one of each pair, and no integrator."""
    poles = np.roots(_without_integrators(model.a)).astype(complex).tolist()
    return sorted((pole for pole in poles if pole.imag >= 0), key=abs, reverse=True)


def _lasting_poles(model: Model) -> list[complex]:
    return [pole for pole in _poles(model) if _INSTANT < abs(pole) < 1]


def _decay_time(model: Model, pole: complex) -> float:
    return float(-model.sample_time / np.log(abs(pole)))


def time_constants(model: Model) -> list[float]:
    """Seconds, slowest first, one for each pole or pair. One that alternates in sign is no lag."""
    return [_decay_time(model, pole) for pole in _lasting_poles(model) if pole.real > 0]


def lags(model: Model) -> list[float]:
    """The time constants of the modes that do not ring."""
    return [_decay_time(model, pole) for pole in _lasting_poles(model) if _damping(pole) >= _RINGING]


def _damping(pole: complex) -> float:
    rate = np.log(pole)
    return float(-rate.real / abs(rate))


def doubling_time(model: Model) -> float | None:
    """Seconds, if the model is unstable; infinite if it swings for ever."""
    size = max(map(abs, _poles(model)), default=0.0)
    if size < 1 - _ON_THE_CIRCLE:
        return None
    return float(model.sample_time * np.log(2) / np.log(size)) if size > 1 + _ON_THE_CIRCLE else np.inf


def oscillation(model: Model) -> tuple[float, float] | None:
    """The period in seconds and the damping ratio of the slowest mode that visibly rings."""
    poles = _lasting_poles(model)
    sizes = [_size_in_step(model, pole) for pole in poles]
    for pole, size in zip(poles, sizes, strict=True):
        if _damping(pole) < _RINGING and abs(pole) > _BRIEF and size >= _VISIBLE * max(sizes):
            return float(2 * np.pi / abs(np.angle(pole)) * model.sample_time), _damping(pole)
    return None


def _size_in_step(model: Model, pole: complex) -> float:
    """The mode's amplitude in the response to a step."""
    others = sorted(model.poles.tolist(), key=lambda other: abs(other - pole))[1:]
    divisor = np.prod([1 - other / pole for other in (*others, 1.0)])
    return float(abs(np.polyval(model.b[::-1], 1 / pole)) / (abs(divisor) + 1e-300)) * (2 if pole.imag else 1)


def settling_samples(model: Model) -> int:
    """For an integrator, until its slope has settled."""
    decay = sum(_decay_time(model, pole) for pole in _lasting_poles(model)) / model.sample_time
    return int(min(model.delay + len(model.b) + 5 * decay + 5, _LONGEST_RESPONSE))


def _unit_step(model: Model) -> Vector | None:
    return model.step_response(2 * settling_samples(model)) / model.gain if model.gain else None


def response_time(model: Model) -> float | None:
    """Seconds from a step of the input until the output has gone 63% of its way."""
    step, level = _unit_step(model), 1 - np.exp(-1)
    if step is None or step.max() < level:
        return None
    after = int(np.argmax(step >= level))
    if after == 0:
        return 0.0
    return float(after - (step[after] - level) / (step[after] - step[after - 1])) * model.sample_time


def starts_backwards(model: Model) -> bool:
    if model.gain is None:
        # An integrator's slope is the step response of the rest.
        model = replace(model, a=_without_integrators(model.a))
    step = _unit_step(model)
    return step is not None and bool(step.min() < -0.05)
