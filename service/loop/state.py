"""A loop as its users see it: the state document, in engineering units and free of NaN."""

from collections.abc import Iterable
from math import isfinite, isnan
from typing import Any

from service.loop.actuator import MISMATCH_SAMPLES
from service.loop.interlock import why_lost
from service.loop.loop import Loop
from service.loop.protection import RELEASE_SAMPLES
from service.loop.scaling import in_units


def describe(loop: Loop) -> dict[str, Any]:
    phase, reason = activity(loop)
    operator, tuner, measurements = loop.operator, loop.tuner, loop.measurements
    model = loop.model
    state: dict[str, Any] = {
        "name": loop.name,
        "mode": operator.mode,
        "phase": phase,
        "reason": reason,
        "setpoint": _channels(operator.setpoint),
        "measurement": _channels(each.value for each in measurements),
        "command": _channels(each.command for each in loop.actuators),
        "applied": _channels(each.applied for each in loop.actuators),
        "prediction": None,
        "deviation": None,
        "samples": loop.event_log.samples,
        "bad_readings": sum(loop.event_log.refused.values()),
        "frozen": bool(tuner.frozen),
        "program": _program(loop, phase),
        "model": None if model is None else _finite(model.to_dict()),
        "model_source": None if model is None else loop.strategy.model_source,
        "estimate": None,
    }
    state |= loop.strategy.describe()
    if not loop.interlock.fault:
        state |= _from_tuner(loop)
    if operator.ramp_steps:
        state["working_setpoint"] = _channels(operator.working)
    if loop.disturbances:
        state["disturbance"] = _channels(each.value for each in loop.disturbances)
    return state


def _program(loop: Loop, phase: str) -> dict[str, Any] | None:
    program = loop.operator.program
    if program is None:
        return None
    path = [[0.0, _channels(program.setpoint)]]
    path += [[max(start + leg.seconds, 0.0), _channels(leg.end)] for start, leg in program.ahead()]
    return {
        "name": program.name,
        "segment": program.index + 1,
        "segments": len(program.legs),
        "remaining": path[-1][0],
        "waiting": program.waiting
        or loop.operator.mode != "auto"
        or loop.interlock.engaged
        or phase != loop.strategy.status[0],
        "path": path,
    }


def _from_tuner(loop: Loop) -> dict[str, Any]:
    tuner, sensors = loop.tuner, loop.measurements
    state = {
        "prediction": _channels(s.low + s.span * y for s, y in zip(sensors, tuner.prediction, strict=True)),
        "deviation": _channels(s.span * y for s, y in zip(sensors, tuner.deviation, strict=True)),
    }
    if estimate := loop.strategy.estimate:
        state["estimate"] = _finite(in_units(estimate.model, loop.settings).to_dict())
    if tuner.pid is not None:
        gains = tuner.pid.rescaled(output=sensors[0].span, command=loop.actuators[0].span)
        state["pid"] = _finite(gains.to_dict())
    return state


def activity(loop: Loop) -> tuple[str, str]:
    """The phase, and one sentence on what the loop is doing. The first rule that applies speaks."""
    return _absent(loop) or _interlocked(loop) or _waiting(loop) or _tuning(loop)


def _absent(loop: Loop) -> tuple[str, str] | None:
    if loop.owner is not None:
        return "standby", f"A newer instance, {loop.owner}, has taken this loop over."
    if not loop.linked:
        return "disconnected", "The broker is out of reach, so nothing is sent or learned."
    return None


def _interlocked(loop: Loop) -> tuple[str, str] | None:
    if not loop.interlock.engaged:
        return None
    if not loop.driving:
        sending = "no command is sent"
    elif loop.operator.overriding and not loop.interlock.tripped:
        sending = "the operator's output is sent"
    else:
        sending = "the safe command is sent"
    if loop.interlock.fault:
        return "fault", f"The loop failed with {loop.interlock.fault}; {sending} until the mode is set again."
    for sensor in loop.measurements:
        if sensor.lost:
            return "sensor_lost", f"{why_lost(sensor)}; {sending} and nothing is learned."
    if loop.interlock.no_effect:
        return "tripped", f"The command had no effect; {sending} until the mode is set again."
    sensor = next(each for each in loop.measurements if each.tripped)
    until = "it is back and the mode is set again" if sensor.trip.latch else "it is back"
    return "tripped", f"The {sensor.label} passed its trip limit; {sending} until {until}."


def _waiting(loop: Loop) -> tuple[str, str] | None:
    for sensor in loop.measurements:
        if not sensor.usable:
            why = ": the retained one is of unknown age" if sensor.retained else ""
            return "waiting", f"Waiting for a reading of the {sensor.label}{why}."
    for actuator in loop.actuators:
        if actuator.inner == "commissioning":
            return "waiting", "Holding, and not learning, while the inner loop commissions itself."
        if actuator.inner == "open":
            return (
                "waiting",
                "Tracking, and not learning, while the inner loop is not in control.",
            )
    return None


def _tuning(loop: Loop) -> tuple[str, str]:
    phase, reason = loop.strategy.status
    if loop.protection.guarding == RELEASE_SAMPLES:
        return phase, loop.protection.guard_reason
    if loop.inhibited and phase == "commissioning" and loop.tuner.commissioning:
        return phase, "Holding the command, as there is no model yet and the inhibit topic forbids a test."
    return phase, _why_not_learning(loop) or reason


def _why_not_learning(loop: Loop) -> str | None:
    if loop.inhibited:
        return "Not learning, because the inhibit topic says so."
    if loop.overloaded and loop.tuner.model is not None:
        return "Not learning, because the service is overloaded."
    for actuator in loop.actuators:
        if actuator.mismatches >= MISMATCH_SAMPLES:
            return (
                f"The {actuator.label} is {actuator.command:g} but the actuator reports "
                f"{actuator.applied:g}, so the loop works from what is reported."
            )
        if actuator.inner == "limited" and loop.model is not None:
            return "Not learning, because the inner loop is at a limit; working from what it achieves."
        if not loop.driving and isnan(actuator.applied) and isnan(actuator.reported.value):
            return f"Not learning, because nothing has been heard of the {actuator.label} yet."
    for sensor in loop.measurements:
        if sensor.retained or (
            sensor.known_online and loop.sampled_at - sensor.received_at >= sensor.timeout
        ):
            return f"Not learning, because the {sensor.label} has reported no change."
    if loop.late_samples > 1:
        return "Not learning, because measurements come much less often than `sample_time` says."
    for sensor in loop.disturbances:
        if sensor.lost:
            return f"{why_lost(sensor)}, so the loop works without it."
    return None


def _channels(values: Iterable[float]) -> Any:
    """A number for one channel and a list for several."""
    numbers = [float(value) if isfinite(value) else None for value in values]
    return numbers[0] if len(numbers) == 1 else numbers


def _finite(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _finite(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [_finite(value) for value in tree]
    return None if isinstance(tree, float) and not isfinite(tree) else tree
