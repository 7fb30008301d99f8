"""How a least-squares estimator lets go of old data (Young, Identification of Time Varying Systems)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.checks import positive, whole
from estimators.jit import Vector

__all__ = [
    "Adaptive",
    "Bounded",
    "ConstantTrace",
    "Directional",
    "Exponential",
    "Forgetting",
    "StartUp",
    "Window",
]

# The smallest factor. Below it the memory is under two samples, which determines no model.
LEAST_FACTOR = 0.5
# Memories without a moving input before learning pauses. A step response of that length is learned whole,
# and 13% of what was known before it is still there.
STILL_MEMORIES = 2.0
# Plain exponential forgetting may wind up to this multiple of the prior, far short of overflow.
WIND_UP_LIMIT = 1e12
MAX_WINDOW = 1_000_000
# The kinds, as the kernels know them.
EXPONENTIAL, WINDOW, START_UP, ADAPTIVE, CONSTANT_TRACE, DIRECTIONAL = range(6)


def _check_factor(name: str, factor: float) -> None:
    if positive(name, factor, 1.0) < LEAST_FACTOR:
        raise ValueError(f"{name} must be from {LEAST_FACTOR} to 1, not {factor!r}")


@dataclass(frozen=True)
class _Constant:
    factor: float = 0.998

    def __post_init__(self) -> None:
        _check_factor("factor", self.factor)

    @classmethod
    def from_time_constant(cls, time_constant: float, sample_time: float = 1.0) -> Self:
        """Weigh data of age t by exp(-t / time_constant)."""
        samples = positive("time_constant", time_constant) / positive("sample_time", sample_time)
        if math.exp(-1 / samples) < LEAST_FACTOR:
            raise ValueError(f"time_constant must be at least 1.5 sample times, not {samples:g}")
        return cls(math.exp(-1 / samples))


class Bounded(_Constant):
    """The default: exponential, but never less certain than the prior, and paused while inputs are still."""


class Exponential(_Constant):
    """The textbook form, which winds up without excitation. A factor of 1 forgets nothing."""


class Directional(_Constant):
    """Forget only in the direction in which the new sample informs."""


@dataclass(frozen=True)
class Window:
    """Weigh the last `length` samples equally and the rest not at all."""

    length: int = 500

    def __post_init__(self) -> None:
        whole("length", self.length, 2, MAX_WINDOW)


@dataclass(frozen=True)
class StartUp:
    """Forget the first guesses: from `initial`, factor <- rate * factor + (1 - rate) * final."""

    initial: float = 0.95
    rate: float = 0.99
    final: float = 1.0

    def __post_init__(self) -> None:
        _check_factor("initial", self.initial)
        _check_factor("final", self.final)
        positive("rate", self.rate, 1.0)


@dataclass(frozen=True)
class Adaptive:
    """Forget when surprised: factor = 1 - error^2 / (variance * memory), but no less than `least`."""

    memory: float = 500.0
    least: float = 0.9

    def __post_init__(self) -> None:
        positive("memory", self.memory)
        _check_factor("least", self.least)


@dataclass(frozen=True)
class ConstantTrace:
    """Forget just enough to bring the trace of P back up to `trace`."""

    trace: float = 1.0

    def __post_init__(self) -> None:
        positive("trace", self.trace)


Forgetting = Bounded | Exponential | Directional | Window | StartUp | Adaptive | ConstantTrace


def as_rule(forgetting: Forgetting | None, prior: float) -> Vector:
    """The choice as the kernels read it."""
    prior = positive("prior", prior, 1e30)
    kind, factor, setting, rate, pause_after, ceiling = EXPONENTIAL, 1.0, 0.0, 0.0, math.inf, prior
    match Bounded() if forgetting is None else forgetting:
        case Bounded(factor):
            pause_after = STILL_MEMORIES / (1 - factor) if factor < 1 else math.inf
        case Exponential(factor):
            ceiling = prior * WIND_UP_LIMIT
        case Directional(factor):
            kind, ceiling = DIRECTIONAL, prior * WIND_UP_LIMIT
        case Window(length):
            kind, setting = WINDOW, length
        case StartUp(setting, rate, factor):
            kind = START_UP
        case Adaptive(setting, factor):
            kind = ADAPTIVE
        case ConstantTrace(setting):
            kind, factor = CONSTANT_TRACE, LEAST_FACTOR
        case _:
            raise ValueError(f"forgetting must be one of estimators.forgetting's kinds, not {forgetting!r}")
    return np.array([kind, factor, setting, rate, pause_after, ceiling, prior], dtype=np.float64)
