"""The tables that describe a loop's signals: where each comes from or goes, and in what form."""

from contextlib import suppress
from math import ceil, floor
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from service.config.base import Table
from service.config.fields import (
    LARGEST,
    Duration,
    MetricName,
    Name,
    Number,
    Positive,
    Query,
    Range,
    Regex,
    SparkplugAddress,
    Topic,
    Unit,
    Wait,
    topic_or_table,
)
from service.config.sparkplug import NAMESPACE, Address
from service.values import excerpt, to_number

PLACEHOLDER = "{value}"
# As a share of its range, a command this close to zero is rounding error.
NEGLIGIBLE = 1e-12


def _invertible(scale: float) -> float:
    if abs(scale) < 1 / LARGEST:
        raise ValueError("cannot be zero")
    return scale


def _number_or_hold(value: object) -> object:
    try:
        return value if value == "hold" else to_number(value)
    except ValueError as error:
        raise ValueError(f'{error}; give a number or "hold"') from None


Scale = Annotated[Number, AfterValidator(_invertible)]
_ADDRESS: TypeAdapter[str] = TypeAdapter(SparkplugAddress)


class Endpoint(Table):
    """A table whose `topic` may give way to a Sparkplug B metric. `topic` then follows from that."""

    VERB: ClassVar[str] = "DATA"

    sparkplug: SparkplugAddress | None = None
    metric: MetricName | None = None

    @property
    def address(self) -> Address | None:
        return Address.parse(self.sparkplug) if self.sparkplug else None

    @model_validator(mode="before")
    @classmethod
    def _derive_topic(cls, table: Any) -> Any:
        if not isinstance(table, dict) or (table.get("sparkplug") is None and table.get("metric") is None):
            return table
        for key in ("topic", "loop", "select", "partial", "quality", "timestamp", "template"):
            if table.get(key):
                raise ValueError(f"`{key}` does not go with a Sparkplug metric; leave out one or the other")
        # A bad address is reported under its own key.
        with suppress(ValueError):
            address = Address.parse(_ADDRESS.validate_python(table.get("sparkplug")))
            return table | {"topic": address.topic(cls.VERB)}
        return table | {"topic": NAMESPACE}

    @model_validator(mode="after")
    def _whole_metric(self) -> Self:
        if self.sparkplug and not self.metric:
            raise ValueError("`sparkplug` needs the `metric` by name; `check --connect` lists them")
        if self.metric and not self.sparkplug:
            raise ValueError('`metric` needs `sparkplug = "GROUP/NODE"` or `"GROUP/NODE/DEVICE"`')
        if self.sparkplug:
            # A recording holds the keys that were set, and must load again.
            self.model_fields_set.discard("topic")
        return self


class Selection(Endpoint):
    topic: Topic
    select: Query | None = None
    partial: bool = False
    """Messages carry only what changed, so one without the value is no error."""


class FlagSettings(Selection):
    invert: bool = False


class SourceSettings(Selection):
    pattern: Regex | None = None
    quality: Query | None = None
    scale: Scale = 1.0
    offset: Number = 0.0
    timeout: Duration | None = None

    @model_validator(mode="after")
    def _quality_needs_json(self) -> Self:
        if self.quality and not self.select:
            raise ValueError("`quality` reads JSON, so the value needs a `select` too")
        return self


Flag = Annotated[FlagSettings, BeforeValidator(topic_or_table)]
Source = Annotated[SourceSettings, BeforeValidator(topic_or_table)]


class SensorSettings(SourceSettings):
    """A measured disturbance, and what a measurement shares with one."""

    name: Name | None = None
    range: Range
    unit: Unit | None = Field(default=None, exclude=True)
    """For people. It is left out of dumps, so checkpoints and recordings do not depend on it."""
    timestamp: Query | None = None
    availability: Flag | None = None
    max_silence: Duration | None = None
    """How long a device may say nothing while its availability topic says online."""

    @model_validator(mode="after")
    def _silence_needs_availability(self) -> Self:
        if self.max_silence and not (self.availability or self.sparkplug):
            raise ValueError("`max_silence` is for a device with an `availability` topic; use `timeout`")
        return self

    @model_validator(mode="after")
    def _timestamp_needs_json(self) -> Self:
        if self.timestamp and not self.select:
            raise ValueError("`timestamp` reads JSON, so the value needs a `select` too")
        return self


class Bounds(Table):
    low: Number | None = None
    high: Number | None = None

    @property
    def ends(self) -> tuple[float, float]:
        return (
            float("-inf") if self.low is None else self.low,
            float("inf") if self.high is None else self.high,
        )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.ends[0] >= self.ends[1]:
            raise ValueError("`low` must be below `high`")
        return self


class TripSettings(Bounds):
    latch: bool = False


class MeasurementSettings(SensorSettings):
    trip: TripSettings = TripSettings()
    soft: Bounds = Bounds()

    @property
    def setpoint_range(self) -> tuple[float, float]:
        return max(self.range[0], self.trip.ends[0]), min(self.range[1], self.trip.ends[1])

    @model_validator(mode="after")
    def _limits_in_range(self) -> Self:
        for key, bounds in (("trip", self.trip), ("soft", self.soft)):
            for limit in (bounds.low, bounds.high):
                check_within(key, limit, self.range)
        return self


class RelaySettings(Table):
    period: Duration
    min_on: Wait = 0.0
    min_off: Wait = 0.0
    on: str = "ON"
    off: str = "OFF"

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.on == self.off:
            raise ValueError("`on` and `off` must differ")
        return self


class CommandSettings(Endpoint):
    VERB: ClassVar[str] = "CMD"

    name: Name | None = None
    topic: Topic | None = None
    loop: str | None = None
    """The inner loop of a cascade, as NAME or NAME/MEASUREMENT. Stands instead of `topic`."""
    range: Range
    unit: Unit | None = Field(default=None, exclude=True)
    initial: Number | None = None
    safe: Annotated[float | Literal["hold"], BeforeValidator(_number_or_hold)] | None = None
    on_stop: Literal["safe", "hold"] | None = None
    rate: Positive | None = None
    min_change: Number = 0.0
    readback: Source | None = None
    repeat: Duration | None = None
    template: str = PLACEHOLDER
    scale: Scale = 1.0
    offset: Number = 0.0
    decimals: int | None = Field(default=None, ge=0, le=15)
    relay: RelaySettings | None = None

    @property
    def safe_value(self) -> float | None:
        """None holds the last command."""
        if self.safe == "hold":
            return None
        return self.initial if self.safe is None else self.safe

    def counts(self, value: float) -> int:
        """`value` as it is sent, in units of the last of its `decimals`. Never outside the range."""
        unit = 10 ** (self.decimals or 0)
        raw, *ends = ((each - self.offset) / self.scale * unit for each in (value, *self.range))
        return int(min(max(round(raw), ceil(round(min(ends), 6))), floor(round(max(ends), 6))))

    @property
    def stops_safe(self) -> bool:
        return self.on_stop == "safe" if self.on_stop else self.safe is not None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.topic and self.loop:
            raise ValueError("give `topic` or `loop`, not both")
        if not (self.topic or self.loop or self.readback):
            raise ValueError(
                "needs a `topic`, or `sparkplug` and `metric`, or `loop` for the inner loop of a cascade"
            )
        if self.loop and (self.relay or self.readback):
            raise ValueError("a command to another loop takes no `relay` or `readback`")
        if self.min_change and (self.relay or self.loop):
            raise ValueError("`min_change` is for a value that is published; not for a `relay` or a `loop`")
        if not 0 <= self.min_change < self.range[1] - self.range[0]:
            raise ValueError("`min_change` must be 0 or more, and less than the width of the range")
        if PLACEHOLDER not in self.template:
            raise ValueError(f"the template {excerpt(self.template)} has no {PLACEHOLDER} in it")
        check_within("initial", self.initial, self.range)
        check_within("safe", self.safe_value, self.range)
        if (
            self.decimals is not None
            and (self.range[1] - self.range[0]) / abs(self.scale) < 10**-self.decimals
        ):
            raise ValueError("`decimals` is too few to tell the ends of the range apart")
        return self


def check_within(key: str, value: float | None, ends: tuple[float, float]) -> None:
    if value is not None and not ends[0] <= value <= ends[1]:
        raise ValueError(f"`{key}` is {value:g}, outside {ends[0]:g} to {ends[1]:g}")
