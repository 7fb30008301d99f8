"""Ramp-and-soak programs, as written in the file or sent in a request."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from service.config.base import Table
from service.config.fields import Duration, Number, Positive, listed

# A kiln controller has a few dozen. The state shows every corner ahead, so more would bloat it.
MAX_SEGMENTS = 100
STOP = "stop"


class ProgramSegment(Table):
    to: Annotated[tuple[Number, ...], BeforeValidator(listed)] | None = None
    over: Duration | None = None
    rate: Positive | None = None
    hold: Duration | None = None
    within: Positive | None = None
    """The segment's clock stops while a measurement is further than this from its setpoint."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.to is None) == (self.hold is None):
            raise ValueError("give either `to` or `hold`")
        if self.over and self.rate:
            raise ValueError("give `over` or `rate`, not both")
        if self.hold and (self.over or self.rate):
            raise ValueError("a `hold` takes no `over` or `rate`")
        return self


def _few_enough(segments: Any) -> Any:
    if not isinstance(segments, list | tuple) or not 1 <= len(segments) <= MAX_SEGMENTS:
        raise ValueError(f"a program is a list of 1 to {MAX_SEGMENTS} segments")
    return segments


Segments = Annotated[tuple[ProgramSegment, ...], BeforeValidator(_few_enough)]


def check_targets(segments: Segments, ranges: list[tuple[float, float]]) -> None:
    for number, segment in enumerate(segments, 1):
        if segment.to is None:
            continue
        if len(segment.to) != len(ranges):
            raise ValueError(f"segment {number}: `to` needs one number for each measurement: {len(ranges)}")
        for value, (low, high) in zip(segment.to, ranges, strict=True):
            if not low <= value <= high:
                raise ValueError(f"segment {number}: {value:g} is outside {low:g} to {high:g}")
