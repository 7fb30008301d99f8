"""The `tuning` table of a loop: the few choices that self-tuning leaves to its user."""

from typing import Literal, Self

from pydantic import Field, model_validator

from service.config.base import Table
from service.config.fields import Number, Wait


class OwnPidSettings(Table):
    """u = gain (e + e / (integral s) - derivative s y), in engineering units and seconds."""

    gain: Number
    integral: Wait = 0.0
    """0 for none."""
    derivative: Wait = 0.0

    @model_validator(mode="after")
    def _acts(self) -> Self:
        if not self.gain:
            raise ValueError("`gain` cannot be zero; it is negative if more command lowers the measurement")
        return self


class TuningSettings(Table):
    speed: float = Field(default=0.5, ge=0, le=1)
    """From 0, gentle, to 1, fast."""
    excursion: float = Field(default=0.15, gt=0, le=0.5)
    """How far commissioning may move a measurement, as a share of its range."""
    probe: float = Field(default=0.02, ge=0, le=0.2)
    """How far a probe may move a measurement, as a share of its range. 0 forbids probing."""
    freeze: bool = False
    """Keep the first model."""
    refinement: bool = True
    """Whether a batch fit may choose the recursive estimator's structure."""
    sign: Literal["positive", "negative"] | None = None
    """Whether more command raises or lowers the measurement. Found when absent."""
    tolerance: Number | None = None
    """Keep within this of the setpoint, in the measurement's units, with the least command movement."""
    pid: OwnPidSettings | None = None
    """The user's present tuning. It controls until a model is proven, and is the fallback."""

    @property
    def direction(self) -> Literal["positive", "negative"] | None:
        """`sign`, or what the PID says of it."""
        return self.sign if self.pid is None else "positive" if self.pid.gain > 0 else "negative"

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        if self.sign not in (None, self.direction):
            raise ValueError(f"`sign` is {self.sign}, so `pid.gain` must be too")
        return self
