"""A loop as a Home Assistant device, in the form of its MQTT device discovery."""

import hashlib
import re
from collections.abc import Sequence
from math import floor, log10
from typing import Any, get_args

from service import __version__
from service.config.loop import LoopSettings, Mode
from service.config.signals import CommandSettings, MeasurementSettings
from service.monitor.health import PROBLEM_PHASES
from service.mqtt.thermostat import REQUEST, off_value, temperature_scale
from service.mqtt.topics import Topics

# Home Assistant refuses a smaller step, and a longer state.
SMALLEST_STEP, LONGEST_STATE = 0.001, 255
# A command within this share of its range from off is idle.
IDLE_SHARE = 0.01
# Degrees. Over a wider range than this, a thermostat's buttons move in whole ones.
FINE_SPAN = 100

Component = dict[str, Any]


def device_id(topics: Topics, name: str) -> str:
    """Of the few characters that Home Assistant allows, and the same on whichever instance has the loop."""
    digest = hashlib.sha256(topics.state(name).encode()).hexdigest()[:10]
    return f"selftune_{re.sub(r'[^A-Za-z0-9_-]', '_', name)}_{digest}"


def device(topics: Topics, name: str, settings: LoopSettings) -> dict[str, Any]:
    """No name that a user chose goes into a template, where Home Assistant would run it."""
    identity = device_id(topics, name)
    components = _readings(settings) | _controls(topics, name, settings)
    components |= _thermostat(topics, name, settings) | _programs(topics, name, settings)
    return {
        "device": {
            "identifiers": [identity],
            "name": name,
            "manufacturer": "selftune",
            "model": "Control loop",
            "sw_version": __version__,
        },
        "origin": {"name": "selftune", "sw_version": __version__},
        "state_topic": topics.state(name),
        "availability_topic": topics.status,
        "components": {key: each | {"unique_id": f"{identity}_{key}"} for key, each in components.items()},
    }


def _entity(platform: str, name: str, expression: str, **options: Any) -> Component:
    return {"platform": platform, "name": name, "value_template": _template(expression), **options}


def _template(expression: str) -> str:
    return f"{{{{ {expression} }}}}"


def _unit(channel: MeasurementSettings | CommandSettings) -> Component:
    if scale := temperature_scale(channel.unit):
        return {"unit_of_measurement": f"°{scale}", "device_class": "temperature"}
    return {"unit_of_measurement": channel.unit} if channel.unit else {}


def _title(role: str, channel: str | None) -> str:
    return f"{role} {channel}" if channel else role


def _value(key: str, index: int, count: int) -> str:
    """A null renders as None, which Home Assistant shows as unknown."""
    return f"value_json.{key}" + (f"[{index}]" if count > 1 else "")


def _decimals(ends: tuple[float, float]) -> int:
    """Enough to show a thousandth of the range."""
    return max(-floor(log10((ends[1] - ends[0]) / 1000)), 0)


def _readings(settings: LoopSettings) -> dict[str, Component]:
    problem = f"'ON' if value_json.phase in {list(PROBLEM_PHASES)} or value_json.alarm else 'OFF'"
    reason = f"(value_json.alarm or value_json.reason)[:{LONGEST_STATE}]"
    components = {
        "problem": _entity("binary_sensor", "Problem", problem, device_class="problem"),
        "phase": _entity("sensor", "Phase", "value_json.phase"),
        "reason": _entity("sensor", "Reason", reason, entity_category="diagnostic"),
    }
    if settings.tuning.pid:
        components["in_charge"] = _entity("sensor", "In charge", "value_json.in_charge")
    for key in ("measurement", "command"):
        channels = getattr(settings, key)
        for i, channel in enumerate(channels):
            components[f"{key}_{i}"] = _entity(
                "sensor",
                _title(key.capitalize(), channel.name),
                _value(key, i, len(channels)),
                state_class="measurement",
                suggested_display_precision=_decimals(channel.range),
                **_unit(channel),
            )
    return components


def _controls(topics: Topics, name: str, settings: LoopSettings) -> dict[str, Component]:
    modes = [mode for mode in get_args(Mode) if not settings.obstacle(mode)]
    components = {
        "mode": _entity(
            "select", "Mode", "value_json.mode", options=modes, command_topic=topics.setter(name, "mode")
        ),
        "retune": {
            "platform": "button",
            "name": "Retune",
            "command_topic": topics.setter(name, "retune"),
            "entity_category": "config",
        },
        "freeze": _entity(
            "switch",
            "Freeze",
            "'ON' if value_json.frozen else 'OFF'",
            command_topic=topics.setter(name, "freeze"),
            entity_category="config",
        ),
    }
    components |= _numbers(topics, name, "setpoint", "setpoint", settings.measurement)
    if "manual" in modes:
        components |= _numbers(topics, name, "output", "command", settings.command, bool(settings.sides))
    return components


def _numbers(
    topics: Topics,
    name: str,
    request: str,
    key: str,
    channels: Sequence[MeasurementSettings | CommandSettings],
    exclusive: bool = False,
) -> dict[str, Component]:
    """One for each channel, which shows `key` of the state and is set by `request`."""
    components, count = {}, len(channels)
    for i, channel in enumerate(channels):
        low, high = channel.setpoint_range if isinstance(channel, MeasurementSettings) else channel.range
        number = components[f"{request}_{i}"] = _entity(
            "number",
            _title(request.capitalize(), channel.name),
            _value(key, i, count),
            command_topic=topics.setter(name, request),
            min=low,
            max=high,
            step=max(10.0 ** -_decimals(channel.range), SMALLEST_STEP),
            mode="box",
            **_unit(channel),
        )
        if count > 1 and exclusive:
            # Setting one side of a split range turns the other off.
            items = [_template("value") if j == i else str(each.range[0]) for j, each in enumerate(channels)]
            number["command_template"] = f"[{', '.join(items)}]"
        elif count > 1:
            # A request sets every channel, so each entity keeps the whole list as an attribute.
            items = ["value" if j == i else f"this.attributes.{request}s[{j}]" for j in range(count)]
            number["command_template"] = f"[{', '.join(map(_template, items))}]"
            number["json_attributes_topic"] = topics.state(name)
            number["json_attributes_template"] = _template(f"{{'{request}s': value_json.{key}}} | tojson")
    return components


def _programs(topics: Topics, name: str, settings: LoopSettings) -> dict[str, Component]:
    """A program that was sent as JSON has no name, so the choice is then unknown."""
    if not settings.programs:
        return {}

    def of_program(key: str, otherwise: str = "None") -> str:
        return f"value_json.program.{key} if value_json.program else {otherwise}"

    options, topic = ["stop", *settings.programs], topics.setter(name, "program")
    return {
        "program": _entity(
            "select", "Program", of_program("name", "'stop'"), options=options, command_topic=topic
        ),
        "program_segment": _entity("sensor", "Program segment", of_program("segment")),
        "program_remaining": _entity(
            "sensor",
            "Program time left",
            # In whole minutes, or Home Assistant would record a new state every second.
            "(value_json.program.remaining / 60) | round(0, 'ceil') | int if value_json.program else None",
            device_class="duration",
            unit_of_measurement="min",
        ),
    }


def _thermostat(topics: Topics, name: str, settings: LoopSettings) -> dict[str, Component]:
    measurement, state = settings.measurement[0], topics.state(name)
    scale = temperature_scale(measurement.unit)
    if scale is None or len(settings.measurement) > 1:
        return {}
    modes = {"positive": "heat", "negative": "cool", None: "auto"}
    on = "heat_cool" if settings.sides else modes[settings.tuning.direction]
    low, high = measurement.setpoint_range
    climate = {
        "platform": "climate",
        # As the device's main entity, it takes the device's name.
        "name": None,
        "temperature_unit": scale,
        "precision": 0.1,
        "min_temp": low,
        "max_temp": high,
        "temp_step": 0.5 if high - low <= FINE_SPAN else 1,
        "current_temperature_topic": state,
        "current_temperature_template": _template("value_json.measurement"),
        "temperature_state_topic": state,
        "temperature_state_template": _template("value_json.setpoint"),
        "temperature_command_topic": topics.setter(name, "setpoint"),
        "modes": ["off"] if settings.obstacle("auto") else ["off", on],
        "mode_state_topic": state,
        "mode_state_template": _template(f"'{on}' if value_json.mode == 'auto' else 'off'"),
        "mode_command_topic": topics.setter(name, REQUEST),
        "mode_command_template": _template("'off' if value == 'off' else 'on'"),
        "action_topic": state,
        "action_template": _action(settings),
    }
    return {"climate": climate}


def _action(settings: LoopSettings) -> str:
    """Heating or cooling, by the sum of each command's distance from off, signed as its effect is."""
    terms, count = [], len(settings.command)
    for i, command in enumerate(settings.command):
        off, span = off_value(command), command.range[1] - command.range[0]
        # In `observe` there is no command, but what another controller applies may be known.
        known = (
            f"[{_value('command', i, count)}, {_value('applied', i, count)}, {off}] | reject('none') | first"
        )
        terms.append(f"{_direction(settings, i)} * (({known}) - {off}) / {span}")
    return f"{{% set effort = {' + '.join(terms)} %}}" + _template(
        f"'heating' if effort > {IDLE_SHARE} else 'cooling' if effort < -{IDLE_SHARE} "
        "else 'idle' if value_json.mode == 'auto' else 'off'"
    )


def _direction(settings: LoopSettings, command: int) -> str:
    """1 for a command that heats and -1 for one that cools. With nothing to go by, it heats."""
    if settings.sides:
        return "1" if command == settings.sides[0] else "-1"
    if settings.tuning.direction:
        return "1" if settings.tuning.direction == "positive" else "-1"
    several = len(settings.command) + len(settings.disturbance) > 1
    path = f"value_json.model.channels[0][{command}]" if several else "value_json.model"
    # The numerator has the sign of the gain, and unlike the gain is there for a plant that integrates.
    return f"(-1 if value_json.model and {path}.b | reject('none') | sum < 0 else 1)"
