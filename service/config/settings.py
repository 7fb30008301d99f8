"""A whole configuration, and the rules that span its loops."""

from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import Field, model_validator

from service.config.base import Table
from service.config.connections import HomeAssistantSettings, MqttSettings
from service.config.fields import Duration, FilePath, Name
from service.config.http import HttpSettings
from service.config.loop import LoopSettings
from service.config.recording import RecordingSettings
from service.config.signals import CommandSettings


class Cascade(NamedTuple):
    """One command of the outer loop is the setpoint for one measurement of the inner loop."""

    outer: str
    command: int
    inner: str
    measurement: int


class StateSettings(Table):
    directory: FilePath = Field(default=Path("state"), validate_default=True)
    interval: Duration = 30.0
    broker: bool | None = None
    """Whether checkpoints also travel through the broker. None: only with `--shard`."""


class Settings(Table):
    mqtt: MqttSettings = MqttSettings()
    http: HttpSettings = HttpSettings()
    home_assistant: HomeAssistantSettings = HomeAssistantSettings()
    state: StateSettings = Field(default={}, validate_default=True)
    recording: RecordingSettings | None = None
    loops: dict[Name, LoopSettings] = Field(min_length=1)

    @cached_property
    def cascades(self) -> tuple[Cascade, ...]:
        return tuple(
            Cascade(name, index, *self._inner(name, command, target))
            for name, loop in self.loops.items()
            for index, command in enumerate(loop.command)
            if (target := self._target(command))
        )

    def _target(self, command: CommandSettings) -> str | None:
        """A command sent to the setpoint topic of a loop in this file is a cascade too."""
        name = (command.topic or "").removeprefix(f"{self.mqtt.prefix}/loops/").removesuffix("/set/setpoint")
        if name in self.loops and command.topic == f"{self.mqtt.prefix}/loops/{name}/set/setpoint":
            return name
        return command.loop

    def _inner(self, outer: str, command: CommandSettings, target: str) -> tuple[str, int]:
        name, _, channel = target.partition("/")
        key = f"loops.{outer}.command"
        if name not in self.loops:
            raise ValueError(f"{key}.loop: there is no loop called {name!r}")
        measurements = self.loops[name].measurement
        names = [measurement.name for measurement in measurements]
        if channel not in names and (channel or len(names) > 1):
            choices = " or ".join(f'"{name}/{each}"' if each else f'"{name}"' for each in names)
            raise ValueError(f"{key}.loop: write {choices}")
        index = names.index(channel) if channel else 0
        low, high = measurements[index].setpoint_range
        if command.range[0] < low or command.range[1] > high:
            raise ValueError(f"{key}.range: must lie within the setpoints of {name}, {low:g} to {high:g}")
        return name, index

    @model_validator(mode="after")
    def _sound_cascades(self) -> Self:
        order: TopologicalSorter[str] = TopologicalSorter()
        driven: dict[tuple[str, int], str] = {}
        for outer, _, inner, measurement in self.cascades:
            if other := driven.get((inner, measurement)):
                raise ValueError(f"loops.{outer}.command: {other} already gives {inner} its setpoint")
            driven[inner, measurement] = outer
            order.add(outer, inner)
        try:
            order.prepare()
        except CycleError as error:
            raise ValueError(f"loops: a cascade runs in a circle: {' -> '.join(error.args[1])}") from None
        return self

    @model_validator(mode="after")
    def _recorded_loops_exist(self) -> Self:
        for name in (self.recording and self.recording.loops) or ():
            if name not in self.loops:
                raise ValueError(f"recording.loops: there is no loop called {name!r}")
        return self

    @model_validator(mode="after")
    def _one_writer(self) -> Self:
        # Commands may share a topic where their payloads tell them apart, as with a gateway's write topic.
        writers: dict[tuple[str, str, str | None], str] = {}
        for name, loop in self.loops.items():
            sensors = loop.measurement + loop.disturbance
            bare_inputs = {(each.sparkplug or each.topic, each.metric) for each in sensors if not each.select}
            for command in loop.command:
                key = f"loops.{name}.command.{'metric' if command.metric else 'topic'}"
                if (command.sparkplug or command.topic, command.metric) in bare_inputs:
                    raise ValueError(f"{key}: the loop would measure its own command")
                if command.topic is None or command.initial is None:
                    continue
                form = command.metric or (command.relay.on if command.relay else None)
                actuator = (command.topic, command.template, form)
                if other := writers.get(actuator):
                    raise ValueError(
                        f"{key}: {other} already commands {command.metric or command.topic!r}; "
                        "leave `initial` out of a loop that only observes"
                    )
                writers[actuator] = name
        return self
