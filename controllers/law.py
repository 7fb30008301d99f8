"""The form that every design takes: a polynomial control law with integral action."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from estimators.jit import Vector


class DesignError(ValueError):
    """The design cannot work on this model. The message says why."""


@dataclass(frozen=True)
class PidGains:
    """The standard (ISA) form, with times in the unit of the model's sample time:

    u = kp (setpoint_weight w - y + (w - y) / (ti s) - td s / (1 + td s / derivative_filter) y)
    """

    kp: float
    ti: float
    td: float
    derivative_filter: float
    setpoint_weight: float

    def rescaled(self, output: float, command: float) -> Self:
        """The same controller when y is multiplied by `output` and u by `command`."""
        return replace(self, kp=self.kp * command / output)

    def to_dict(self) -> dict[str, float]:
        return asdict(self)


@dataclass(frozen=True, eq=False)
class Law:
    """R u = T w - S y, for the command u, the setpoint w and the measurement y.

    Polynomials are in the backward shift. `r` and `observer` start with 1. Integral action
    means R(1) = 0 and T(1) = S(1).

    `observer` is stable, and sets how the law forgets a command that was not applied as asked:
    observer * asked = T w - S y + (observer - R) * applied.
    """

    r: Vector
    s: Vector
    t: Vector
    observer: Vector = field(default_factory=lambda: np.ones(1))
    gains: Vector | None = None
    """Of a PIP design: k in u = -k x, for the state of `nmss`."""
    pid: PidGains | None = None
    """Of a PID design."""
    chosen: dict[str, float] = field(default_factory=dict)
    """The values that the design picked for itself, by name."""

    def to_dict(self) -> dict[str, Any]:
        polynomials = {name: np.asarray(getattr(self, name)).tolist() for name in ("r", "s", "t", "observer")}
        return polynomials | {
            "gains": None if self.gains is None else self.gains.tolist(),
            "pid": None if self.pid is None else self.pid.to_dict(),
            "chosen": dict(self.chosen),
        }

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        r, s, t, observer = (np.array(fields[name], dtype=np.float64) for name in ("r", "s", "t", "observer"))
        gains = None if fields.get("gains") is None else np.array(fields["gains"], dtype=np.float64)
        pid = None if fields.get("pid") is None else PidGains(**fields["pid"])
        return cls(r, s, t, observer, gains, pid, dict(fields.get("chosen", {})))


@dataclass(frozen=True)
class Limits:
    """What a design that picks its own weights may not exceed."""

    peak: float = 1.6
    """Largest sensitivity, |1 / (1 + loop gain)|, at any frequency."""
    noise_gain: float = 10.0
    """Standard deviation of the command's move a sample, for white sensor noise of deviation 1.

    It also bounds the root of the summed squared moves after a setpoint step of 1.
    """

    def __post_init__(self) -> None:
        if not self.peak > 1:
            raise ValueError(f"peak must be above 1, not {self.peak}")
        if not self.noise_gain > 0:
            raise ValueError(f"noise_gain must be positive, not {self.noise_gain}")
