"""What the inner loop of a cascade tells the outer one, so that the outer never winds up."""

from service.loop.inputs import InnerReport
from service.loop.loop import Loop

# A command within this share of its span from an end is at that end.
AT_LIMIT = 1e-6


def inner_report(inner: Loop, measurement: int, outer_actuator: int) -> InnerReport:
    """While the inner loop follows, it achieves its setpoint, and its lag is part of the outer plant.
    Otherwise it achieves only what it measures."""
    sensor = inner.measurements[measurement]
    measured = sensor.value if sensor.usable and not sensor.lost else None
    setpoint = inner.operator.setpoint[measurement]
    statuses = {actuator.inner for actuator in inner.actuators}
    if inner.operator.mode != "auto" or inner.interlock.engaged or "open" in statuses:
        return InnerReport(outer_actuator, "open", measured)
    # The user's own PID needs no model to follow.
    unready = inner.model is None and inner.settings.tuning.pid is None
    if unready or inner.tuner.phase == "commissioning" or "commissioning" in statuses:
        return InnerReport(outer_actuator, "commissioning", setpoint)
    if measured is not None and (saturated(inner) or "limited" in statuses):
        return InnerReport(outer_actuator, "limited", measured)
    return InnerReport(outer_actuator, "following", setpoint)


def saturated(loop: Loop) -> bool:
    if loop.changeover:
        mismatched = any(each.mismatches for each in loop.actuators)
        return mismatched or not AT_LIMIT < loop.changeover.last < 1 - AT_LIMIT
    return any(
        each.mismatches or min(each.command - each.low, each.high - each.command) <= AT_LIMIT * each.span
        for each in loop.actuators
    )
