"""What a loop listens to: each topic or Sparkplug metric, and how a payload there becomes an input."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from math import isfinite
from typing import NamedTuple, TypeVar

from service.config.loop import LoopSettings
from service.config.signals import (
    CommandSettings,
    Endpoint,
    FlagSettings,
    MeasurementSettings,
    Selection,
    SensorSettings,
)
from service.config.sparkplug import Address
from service.loop.inputs import Availability, BadPayload, Inhibit, Input, Readback, Reading
from service.mqtt.command_format import CommandFormat
from service.mqtt.payloads import FlagReader, NumberReader, Payload, StampReader, Switch
from service.values import to_contact, to_switch

Read = Callable[[Payload], Input | None]
_Value = TypeVar("_Value")


class Subscription(NamedTuple):
    key: str
    """Where the topic is configured, as in `measurement.availability`."""
    topic: str
    read: Read
    """Never raises. None means that the message says nothing to this loop."""
    overheard: bool = False
    """The command topic itself, which is of use only while someone else drives."""
    sparkplug: Address | None = None
    """Where this is given, it reads news of that device and not the topic's payloads."""
    metric: str | None = None
    """None for the device's births and deaths."""
    whole: bool = False
    """Every message there says all that an earlier one did."""
    can_trip: bool = False

    @property
    def topic_filter(self) -> str:
        return self.sparkplug.subscription if self.sparkplug else self.topic


def loop_subscriptions(settings: LoopSettings) -> Iterator[Subscription]:
    """Flags and readbacks come first, so that a message which carries them with a measurement counts
    for that sample."""
    if settings.inhibit:
        read = _reader("inhibit", FlagReader(settings.inhibit), Inhibit)
        yield _subscription("inhibit", settings.inhibit.topic, settings.inhibit, read)
    for index, command in enumerate(settings.command):
        if command.readback or command.topic:
            yield _readback(index, command)
    sensors: list[SensorSettings] = [*settings.measurement, *settings.disturbance]
    for index, sensor in reversed(list(enumerate(sensors))):
        measured = index < len(settings.measurement)
        key = _key("measurement" if measured else "disturbance", sensor.name)
        yield from _availability(f"{key}.availability", index, sensor)
        yield _sensor(key, index, sensor, measured)


def _subscription(key: str, topic: str, where: Endpoint, read: Read, overheard: bool = False) -> Subscription:
    whole = isinstance(where, Selection) and not where.partial
    can_trip = isinstance(where, MeasurementSettings) and any(map(isfinite, where.trip.ends))
    return Subscription(key, topic, read, overheard, where.address, where.metric, whole, can_trip)


def _key(role: str, name: str | None) -> str:
    return f"{role}.{name}" if name else role


def _bad(key: str, sensor: int | None, error: ValueError) -> BadPayload:
    return BadPayload(sensor, f"A message for {key} was refused: {error}")


def _as_ends(word: Callable[[object], bool | None], ends: tuple[float, float]) -> Switch:
    return lambda value: None if (on := word(value)) is None else ends[on]


def _sensor(key: str, index: int, settings: SensorSettings, measured: bool) -> Subscription:
    read = _sensor_reader(key, index, settings.model_copy(update={"topic": ""}), measured)
    return _subscription(key, settings.topic, settings, read)


@lru_cache(maxsize=256)
def _sensor_reader(key: str, index: int, settings: SensorSettings, measured: bool) -> Read:
    """Shared by loops that are alike, so that it stays in the processor's cache."""
    switch = None if measured else _as_ends(to_contact, settings.range)
    number = NumberReader(settings, settings.unit, switch)
    stamp = StampReader(settings.timestamp) if settings.timestamp else None

    def read(payload: Payload) -> Input | None:
        try:
            value = number(payload)
            if value is None:
                return None
            return Reading(index, value, stamp(payload) if stamp else None, payload.retained)
        except ValueError as error:
            return _bad(key, index, error)

    return read


def _availability(key: str, index: int, sensor: SensorSettings) -> Iterator[Subscription]:
    """A sensor is online while its flag says so, and the Sparkplug devices of both are alive."""
    flag = sensor.availability
    addresses = {each.address: each.topic for each in (flag, sensor) if each and each.address}
    said: dict[object, bool | None] = dict.fromkeys(addresses)

    def reader(source: object, parse: Callable[[Payload], bool | None]) -> Read:
        def read(payload: Payload) -> Input | None:
            try:
                online = parse(payload)
            except ValueError as error:
                return _bad(key, None, error)
            if online is None:
                return None
            said[source] = online
            if online and None in said.values():
                return None
            return Availability(index, all(said.values()), payload.retained)

        return read

    if flag:
        said["flag"] = None
        parse = _offline_unless_good(flag) if flag.address else FlagReader(flag)
        yield _subscription(key, flag.topic, flag, reader("flag", parse))
    for address, topic in addresses.items():
        yield Subscription(
            key, topic, reader(address, lambda payload: bool(payload.value)), sparkplug=address
        )


def _offline_unless_good(settings: FlagSettings) -> Callable[[Payload], bool | None]:
    """A metric is sent only when it changes, so one that has gone bad would otherwise vouch for ever."""
    flag = FlagReader(settings)

    def parse(payload: Payload) -> bool | None:
        try:
            return flag(payload)
        except ValueError:
            return False

    return parse


def _readback(index: int, settings: CommandSettings) -> Subscription:
    key, source = _key("command", settings.name), settings.readback
    if source is None:
        read = _reader(key, CommandFormat(settings).read, partial(Readback, index))
        return _subscription(key, settings.topic or "", settings, read, overheard=True)
    key += ".readback"
    number = NumberReader(source, settings.unit, _as_ends(to_switch, settings.range))
    return _subscription(key, source.topic, source, _reader(key, number, partial(Readback, index)))


def _reader(key: str, parse: Callable[[Payload], _Value | None], make: Callable[[_Value], Input]) -> Read:
    def read(payload: Payload) -> Input | None:
        try:
            value = parse(payload)
        except ValueError as error:
            return _bad(key, None, error)
        return None if value is None else make(value)

    return read
