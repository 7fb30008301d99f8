"""What a loop keeps across a restart, and how much of it still holds under new settings.

A checkpoint has three layers. `facts` are few, in engineering units, and every release reads them.
`tuner` and `parts` are inner state: with them the loop continues bit for bit, and without them it
resumes on the model in `facts`.
"""

import json
from math import inf, isnan, nan
from typing import Any
from weakref import WeakKeyDictionary

from estimators.models.model_matrix import ModelMatrix
from estimators.models.process import Process
from service.config.loop import LoopSettings
from service.loop.actuator import Actuator
from service.loop.loop import Loop
from service.loop.program import Program
from service.loop.strategy import build_strategy

Checkpoint = dict[str, Any]

# A loop's settings never change, and writing them out would be a third of the cost of a checkpoint.
_written: WeakKeyDictionary[Loop, tuple[str, str]] = WeakKeyDictionary()


def save_checkpoint(loop: Loop, learning: bool = True) -> Checkpoint:
    """`learning`: with the learning state, which is most of the cost."""
    operator, model = loop.operator, loop.model
    if loop not in _written:
        _written[loop] = _tuner_settings(loop.settings), _all_settings(loop.settings)
    tuner_settings, all_settings = _written[loop]
    return {
        "facts": {
            "sample_time": loop.sample_time,
            "units": _units(loop.settings),
            "file": _file_values(loop),
            "mode": operator.mode,
            "setpoint": operator.setpoint.copy(),
            "program": operator.program and operator.program.to_dict(),
            "output": operator.output.copy(),
            "frozen": bool(loop.tuner.frozen),
            "command": [actuator.command for actuator in loop.actuators],
            "tripped": [sensor.tripped for sensor in loop.measurements],
            "no_effect": loop.interlock.no_effect,
            "at_ease": [monitor.baseline.copy() for monitor in loop.protection.monitors],
            "relay_on": [_relay_on(actuator) for actuator in loop.actuators],
            **({"changeover": loop.changeover.side} if loop.changeover else {}),
            "samples": loop.event_log.samples,
            "edition": loop.sequence_number,
            "model": None if model is None else model.to_dict(),
            "model_source": loop.strategy.model_source,
        },
        "tuner": {
            "settings": tuner_settings,
            "state": loop.strategy.snapshot() if learning and not loop.interlock.fault else None,
        },
        "parts": {
            "settings": all_settings,
            "loop": loop.snapshot(),
            "sensors": [sensor.snapshot() for sensor in loop.sensors],
            "actuators": [actuator.snapshot() for actuator in loop.actuators],
            **({"changeover": loop.changeover.snapshot()} if loop.changeover else {}),
        },
    }


def _relay_on(actuator: Actuator) -> bool | None:
    """None for one that has never switched."""
    relay = actuator.relay
    return relay.on if relay and relay.switched > -inf else None


def restore_checkpoint(loop: Loop, checkpoint: Checkpoint) -> bool:
    """Put a checkpoint into a loop that has just been built. False if it was of another plant, because the
    sample time, a range or the sign has changed, so that the model was not taken."""
    facts, settings = checkpoint["facts"], loop.settings
    units = _units(settings)
    changed = [f"the {key} range, scale or offset" for key in units if units[key] != facts["units"][key]]
    if facts["sample_time"] != loop.sample_time:
        changed.append("the sample time")
    if loop.given_model is None and _contradicts_sign(facts["model"], settings):
        changed.append("`split_range`" if settings.sides else "`tuning.sign`")
    if changed:
        loop.event_log.add(
            "checkpoint_outdated", f"The saved model is not used: {' and '.join(changed)} changed."
        )
    # A model file that has changed since is the newer word.
    keeps_model = not changed and _file_values(loop)["model"] in (None, facts["file"]["model"])
    exact = keeps_model and _restore_tuner(loop, checkpoint)
    _restore_facts(loop, facts)
    if exact and checkpoint["parts"]["settings"] == _all_settings(settings):
        _restore_parts(loop, checkpoint["parts"])
    return not changed


def _contradicts_sign(saved: dict[str, Any] | None, settings: LoopSettings) -> bool:
    if saved is None or not (settings.sides or settings.tuning.direction):
        return False
    signs = (
        [j == settings.sides[0] for j in range(2)]
        if settings.sides
        else [settings.tuning.direction == "positive"]
    )
    channels = zip(ModelMatrix.from_dict(saved).channels[0], signs, strict=False)
    return any(
        each.b.any() and (Process.resembling(each).gain > 0) != positive for each, positive in channels
    )


def _restore_tuner(loop: Loop, checkpoint: Checkpoint) -> bool:
    """Whether the tuner came back whole, or else was not worth keeping."""
    saved, settings = checkpoint["tuner"], loop.settings
    if saved["state"] is not None and saved["settings"] == _tuner_settings(settings):
        strategy = build_strategy(settings, loop.given_model)
        try:
            strategy.restore(saved["state"])
        except Exception as error:
            why = f"The learning state cannot be restored ({type(error).__name__})"
            loop.event_log.add("checkpoint_partial", f"{why}, so the loop resumes on the saved model.")
        else:
            loop.use_strategy(strategy)
            return True
    facts = checkpoint["facts"]
    if facts["model"] is not None:
        model = ModelMatrix.from_dict(facts["model"])
        loop.use_strategy(build_strategy(settings, model, facts.get("model_source") or "batch"))
    return saved["state"] is None


def _restore_parts(loop: Loop, parts: dict[str, Any]) -> None:
    loop.restore(parts["loop"])
    if loop.changeover:
        loop.changeover.restore(parts["changeover"])
    for sensor, saved in zip(loop.sensors, parts["sensors"], strict=True):
        sensor.restore(saved)
    for actuator, saved in zip(loop.actuators, parts["actuators"], strict=True):
        actuator.restore(saved)


def _restore_facts(loop: Loop, facts: dict[str, Any]) -> None:
    """An operator's value stands, unless the file's own has changed since or no longer allows it."""
    settings, operator = loop.settings, loop.operator
    units = _units(settings)
    kept = {key for key, value in _file_values(loop).items() if facts["file"][key] == value}
    loop.event_log.samples, loop.sequence_number = facts["samples"], int(facts.get("edition", 0))
    frozen = facts["frozen"] if "freeze" in kept else settings.tuning.freeze
    if frozen != loop.tuner.frozen:
        loop.strategy.freeze(frozen)
    if facts["units"]["measurement"] == units["measurement"]:
        ranges = [each.setpoint_range for each in settings.measurement]
        allowed = all(
            low <= value <= high for value, (low, high) in zip(facts["setpoint"], ranges, strict=True)
        )
        if "setpoint" in kept and allowed:
            operator.setpoint = list(facts["setpoint"])
            operator.program = _allowed_program(facts.get("program"), ranges)
    if facts.get("program") and operator.program is None:
        loop.event_log.add(
            "program_ended", "The program was ended by a change to the file's setpoint or limits."
        )
    _restore_interlocks(loop, facts)
    lacks_setpoint = facts["mode"] == "auto" and any(map(isnan, operator.setpoint))
    if "mode" in kept and not settings.obstacle(facts["mode"]) and not lacks_setpoint:
        operator.mode = facts["mode"]
    if facts["units"]["command"] == units["command"]:
        for actuator, command in zip(loop.actuators, facts["command"], strict=True):
            actuator.command = command
        if facts["units"]["measurement"] == units["measurement"]:
            for monitor, baseline in zip(loop.protection.monitors, facts.get("at_ease", ()), strict=False):
                monitor.baseline = list(baseline)
        if operator.mode == facts["mode"] == "manual":
            initial = [nan if each.initial is None else each.initial for each in settings.command]
            operator.output = list(facts["output"]) if "initial" in kept else initial


def _allowed_program(saved: dict[str, Any] | None, ranges: list[tuple[float, float]]) -> Program | None:
    if saved is None:
        return None
    program = Program.from_dict(saved)
    ends = (zip(leg.end, ranges, strict=True) for _, leg in program.ahead())
    return program if all(low <= value <= high for end in ends for value, (low, high) in end) else None


def _restore_interlocks(loop: Loop, facts: dict[str, Any]) -> None:
    """No edit of the file clears a latch or cuts a relay's least off time short."""
    tripped = facts["tripped"]
    if len(tripped) != len(loop.measurements):
        tripped = [any(tripped)] * len(loop.measurements)
    for sensor, was_tripped in zip(loop.measurements, tripped, strict=True):
        sensor.tripped = was_tripped
    loop.interlock.no_effect = facts.get("no_effect")
    if loop.changeover:
        loop.changeover.take_over(facts.get("changeover"))
    for actuator, on in zip(loop.actuators, facts.get("relay_on", ()), strict=False):
        if actuator.relay and on is not None:
            actuator.relay.on, actuator.relay.switched = on, 0.0


def _units(settings: LoopSettings) -> dict[str, list[list[float]]]:
    """A changed range may be a change of unit, under which the old model would be dangerous."""
    return {
        key: [[*each.range, each.scale, each.offset] for each in getattr(settings, key)]
        for key in ("measurement", "command", "disturbance")
    }


def _file_values(loop: Loop) -> dict[str, Any]:
    settings = loop.settings
    return {
        "mode": settings.mode,
        "setpoint": list(settings.setpoint or ()),
        "initial": [each.initial for each in settings.command],
        "freeze": settings.tuning.freeze,
        "model": None if loop.given_model is None else loop.given_model.to_dict(),
    }


def _tuner_settings(settings: LoopSettings) -> str:
    methods = [settings.tuning, settings.estimator, settings.controller]
    limits = [[each.rate for each in settings.command], [each.soft.ends for each in settings.measurement]]
    chosen = [
        each and [getattr(each, "kind", None), each.model_dump(exclude_defaults=True)] for each in methods
    ]
    return json.dumps([chosen, limits, *(settings.sides or ())], sort_keys=True)


def _all_settings(settings: LoopSettings) -> str:
    return settings.model_dump_json(exclude_defaults=True, exclude={"model"})
