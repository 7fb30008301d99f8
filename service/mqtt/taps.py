"""What a loop listens to: each topic, and how a payload there becomes an input."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

from service.config.loop import LoopSettings
from service.config.signals import CommandSettings, FlagSettings, SensorSettings
from service.loop.inputs import Availability, BadPayload, Inhibit, Input, Readback, Reading
from service.mqtt.payloads import CommandFormat, FlagReader, NumberReader, Payload, StampReader, Switch
from service.values import to_contact, to_switch

Read = Callable[[Payload], Input | None]
_Value = TypeVar("_Value")


class Tap(NamedTuple):
    key: str
    """Where the topic is configured, as in `measurement.availability`."""
    topic: str
    read: Read
    """Never raises. None means that the message says nothing to this loop."""
    overheard: bool = False
    """The command topic itself, which is of use only while someone else drives."""


def loop_taps(settings: LoopSettings) -> Iterator[Tap]:
    """Flags and readbacks come first, so that a message which carries them with a measurement counts
    for that sample."""
    if settings.inhibit:
        yield _flag_tap("inhibit", settings.inhibit, Inhibit)
    for index, command in enumerate(settings.command):
        if command.readback or command.topic:
            yield _readback_tap(index, command)
    sensors: list[SensorSettings] = [*settings.measurement, *settings.disturbance]
    for index, sensor in reversed(list(enumerate(sensors))):
        measured = index < len(settings.measurement)
        key = _key("measurement" if measured else "disturbance", sensor.name)
        if sensor.availability:
            yield _flag_tap(f"{key}.availability", sensor.availability, partial(Availability, index))
        yield _sensor_tap(key, index, sensor, measured)


def _key(role: str, name: str | None) -> str:
    return f"{role}.{name}" if name else role


def _bad(key: str, sensor: int | None, error: ValueError) -> BadPayload:
    return BadPayload(sensor, f"A message for {key} was refused: {error}")


def _as_ends(word: Callable[[object], bool | None], ends: tuple[float, float]) -> Switch:
    return lambda value: None if (on := word(value)) is None else ends[on]


def _sensor_tap(key: str, index: int, settings: SensorSettings, measured: bool) -> Tap:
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

    return Tap(key, settings.topic, read)


def _readback_tap(index: int, settings: CommandSettings) -> Tap:
    key, source = _key("command", settings.name), settings.readback
    if source is None:
        read = _reader(key, CommandFormat(settings).read, partial(Readback, index))
        return Tap(key, settings.topic or "", read, overheard=True)
    key += ".readback"
    read = _reader(
        key,
        NumberReader(source, settings.unit, _as_ends(to_switch, settings.range)),
        partial(Readback, index),
    )
    return Tap(key, source.topic, read)


def _flag_tap(key: str, settings: FlagSettings, make: Callable[[bool], Input]) -> Tap:
    return Tap(key, settings.topic, _reader(key, FlagReader(settings), make))


def _reader(key: str, parse: Callable[[Payload], _Value | None], make: Callable[[_Value], Input]) -> Read:
    def read(payload: Payload) -> Input | None:
        try:
            value = parse(payload)
        except ValueError as error:
            return _bad(key, None, error)
        return None if value is None else make(value)

    return read
