"""The operator's requests. Each returns what it did, or raises ValueError to refuse."""

from collections.abc import Callable
from math import nan
from typing import Protocol

from service.config.loop import LoopSettings
from service.config.program import STOP
from service.loop.event_log import EventLog
from service.loop.inputs import Request
from service.loop.interlock import Interlock
from service.loop.operator_settings import OperatorSettings
from service.loop.program import Program
from service.loop.sensor import Sensor
from service.loop.setpoints import Setpoints
from service.loop.strategy import Strategy
from service.loop.tuner import SelfTuner
from service.values import excerpt, to_flag, to_word


class Operated(Protocol):
    """What a request may touch of a loop."""

    settings: LoopSettings
    operator: OperatorSettings
    measurements: list[Sensor]
    interlock: Interlock
    setpoints: Setpoints
    strategy: Strategy
    event_log: EventLog

    @property
    def tuner(self) -> SelfTuner: ...

    def recover(self) -> None: ...

    def end_program(self, cause: str) -> None: ...


def _show(values: list[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def _mode(loop: Operated, text: str) -> str:
    loop.operator.set_mode(text)
    loop.recover()
    loop.interlock.reset()
    return f"The mode is {loop.operator.mode}."


def _setpoint(loop: Operated, text: str) -> str:
    loop.operator.set_setpoint(text)
    loop.end_program("a new setpoint")
    return f"The setpoint is {_show(loop.operator.setpoint)}."


def _program(loop: Operated, text: str) -> str:
    operator, text = loop.operator, text.strip()
    if to_word(text) == STOP:
        if operator.program is None:
            raise ValueError("no program is running")
        loop.end_program("a request")
        return f"The setpoint stays at {_show(operator.setpoint)}."
    measured = [each.value if each.usable else nan for each in loop.measurements]
    program = Program.requested(text, loop.settings, operator.setpoint, measured)
    loop.end_program("another program")
    operator.program, operator.setpoint, loop.setpoints.started = program, program.setpoint, None
    return f"{program.title} has begun{'' if operator.mode == 'auto' else ', and waits for auto mode'}."


def _output(loop: Operated, text: str) -> str:
    loop.operator.set_output(text)
    loop.operator.overriding = loop.interlock.lost and not loop.interlock.fault
    return f"The output is {_show(loop.operator.output)}."


def _working_strategy(loop: Operated) -> Strategy:
    if loop.interlock.fault:
        raise ValueError("the loop has failed; set the mode again first")
    return loop.strategy


def _retune(loop: Operated, _: str) -> str:
    _working_strategy(loop).retune()
    return "The loop will learn its plant afresh."


def _roll_back(loop: Operated, _: str) -> str:
    if not _working_strategy(loop).roll_back():
        raise ValueError("there is no earlier model to go back to")
    return "The model before is back in use."


def _freeze(loop: Operated, text: str) -> str:
    frozen = to_flag(text)
    if loop.interlock.fault:
        loop.tuner.frozen = frozen
    else:
        loop.strategy.freeze(frozen)
    return "The model is frozen." if frozen else "The model may change again."


REQUESTS: dict[str, Callable[[Operated, str], str]] = {
    "mode": _mode,
    "setpoint": _setpoint,
    "program": _program,
    "output": _output,
    "retune": _retune,
    "rollback": _roll_back,
    "freeze": _freeze,
}


def handle_request(loop: Operated, request: Request) -> None:
    """Leaves one event: `request_accepted` or `request_refused`."""
    try:
        if request.name not in REQUESTS:
            raise ValueError(f"the requests are {', '.join(REQUESTS)}")
        # Clearing a retained message sends an empty one, which must not start a retune.
        if not request.text.strip():
            raise ValueError("the payload is empty")
        done = REQUESTS[request.name](loop, request.text)
    except ValueError as error:
        loop.event_log.add("request_refused", f"The request {excerpt(request.name)} was refused: {error}.")
    else:
        loop.event_log.add("request_accepted", done)
        loop.event_log.revision += 1
