"""A running ramp-and-soak program. Values are in engineering units, and times in seconds of control."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, isnan
from typing import Any, NamedTuple, Self

from pydantic import TypeAdapter, ValidationError

from service.config.fields import LONGEST
from service.config.loop import LoopSettings
from service.config.program import Segments, check_targets
from service.values import excerpt

_SEGMENTS: TypeAdapter[Segments] = TypeAdapter(Segments)


class Leg(NamedTuple):
    """A segment with both ends known. A step takes no time."""

    start: list[float]
    end: list[float]
    seconds: float
    within: float

    def at(self, elapsed: float) -> list[float]:
        if elapsed >= self.seconds:
            return self.end.copy()
        return [a + (b - a) * elapsed / self.seconds for a, b in zip(self.start, self.end, strict=True)]


@dataclass(eq=False)
class Program:
    name: str | None
    legs: list[Leg]
    index: int = 0
    elapsed: float = 0.0
    waiting: bool = False
    """For the plant to catch up."""
    first_rate: float | None = None
    """Until a first ramp has begun: its rate, or 0 if it has a duration."""

    @classmethod
    def requested(
        cls, text: str, settings: LoopSettings, setpoint: list[float], measured: list[float]
    ) -> Self:
        """From a name or a JSON list. Raises ValueError, naming the segment and the reason."""
        name = text if text in settings.programs else None
        segments = settings.programs[name] if name else _parse(text, settings)
        # A first ramp starts from where the plant is; anything else from the setpoint in force.
        first = segments[0]
        level = measured if first.over or first.rate else setpoint if first.hold else list(first.to or ())
        if any(map(isnan, level)):
            origin = "setpoint" if first.hold else "measurement"
            raise ValueError(f"segment 1 starts from the {origin}, which is not known yet")
        ranges = [each.setpoint_range for each in settings.measurement]
        level, legs = _within(level, ranges), []
        for number, segment in enumerate(segments, 1):
            end = list(segment.to or level)
            distance = max(abs(b - a) for a, b in zip(level, end, strict=True))
            seconds = distance / segment.rate if segment.rate else segment.over or segment.hold or 0.0
            if seconds > LONGEST:
                raise ValueError(f"segment {number}: at that rate it would take over a year")
            legs.append(Leg(level, end, seconds, segment.within or inf))
            level = end
        return cls(name, legs, first_rate=first.rate or (0.0 if first.over else None))

    @property
    def setpoint(self) -> list[float]:
        return self.legs[self.index].at(self.elapsed)

    @property
    def title(self) -> str:
        return f"The program {excerpt(self.name)}" if self.name else "The program"

    def begin(self, measured: list[float], ranges: list[tuple[float, float]]) -> None:
        """A first ramp starts from where the plant is once it is under control."""
        if self.first_rate is not None:
            leg, start = self.legs[0], _within(measured, ranges)
            distance = max(abs(b - a) for a, b in zip(start, leg.end, strict=True))
            self.legs[0] = leg._replace(
                start=start, seconds=distance / self.first_rate if self.first_rate else leg.seconds
            )
            self.first_rate = None

    def advance(self, seconds: float, measured: list[float]) -> bool:
        """Let this much time pass, as far as the plant keeps up. False once the program is over."""
        while True:
            leg = self.legs[self.index]
            self.waiting = any(abs(y - w) > leg.within for y, w in zip(measured, self.setpoint, strict=True))
            if self.waiting:
                return True
            self.elapsed += seconds
            if self.elapsed < leg.seconds:
                return True
            if self.index + 1 == len(self.legs):
                return False
            self.index, self.elapsed, seconds = self.index + 1, 0.0, self.elapsed - leg.seconds

    def ahead(self) -> Iterator[tuple[float, Leg]]:
        """Each leg from the present one on, with the seconds from now at which it starts."""
        start = -self.elapsed
        for leg in self.legs[self.index :]:
            yield start, leg
            start += leg.seconds

    def to_dict(self) -> dict[str, Any]:
        progress = {"index": self.index, "elapsed": self.elapsed, "waiting": self.waiting}
        legs = [list(leg) for leg in self.legs]
        return {"name": self.name, "legs": legs, **progress, "first_rate": self.first_rate}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        return cls(
            fields["name"],
            [Leg(*leg) for leg in fields["legs"]],
            fields["index"],
            fields["elapsed"],
            fields["waiting"],
            fields["first_rate"],
        )


def _within(values: list[float], ranges: list[tuple[float, float]]) -> list[float]:
    return [min(max(value, low), high) for value, (low, high) in zip(values, ranges, strict=True)]


def _parse(text: str, settings: LoopSettings) -> Segments:
    if not text.startswith(("[", "{")):
        names = ", ".join(settings.programs) or "none"
        raise ValueError(
            f"{excerpt(text)} is not a program's name ({names}), a JSON list of segments, or stop"
        )
    try:
        segments = _SEGMENTS.validate_python(json.loads(text))
    except ValidationError as errors:
        error = errors.errors()[0]
        number, *keys = error["loc"] or (None,)
        place = [f"segment {number + 1}"] if isinstance(number, int) else []
        place += [excerpt(key) for key in keys[:1] if isinstance(key, str)]
        known = error["type"] != "extra_forbidden"
        why = (
            error["msg"].removeprefix("Value error, ")
            if known
            else "the keys are to, over, rate, hold and within"
        )
        raise ValueError(": ".join([*place, why])) from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the list of segments is not JSON ({error})") from None
    check_targets(segments, [each.setpoint_range for each in settings.measurement])
    return segments
