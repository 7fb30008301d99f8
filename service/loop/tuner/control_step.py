"""The kernels of one row under a design: resume after a gap, screen, decide, and hand over.

`inputs` are the commands applied since the last row, then the disturbances.
"""

import math
from typing import NamedTuple

import numpy as np

from controllers.state_space import regulator
from controllers.state_space.regulator import CENTRE, ESTIMATE, PREDICTION, TRAJECTORY, WANTED
from estimators.jit import Indices, Matrix, Vector, lean_kernel
from service.loop.tuner.drift_trim import trim_setpoint
from service.loop.tuner.monitors import screen_spikes

# A handover's bumpless-transfer offset fades with a time constant of this share of the response time.
FADE = 0.15
# A reading this many noise deviations from the prediction is of a plant that is not where it was thought.
ELSEWHERE = 8.0
# A command that is this share of its range from where it was left has been moved by someone else.
MOVED = 0.05
# A command within this share of its range of a limit is pinned there.
PINNED = 0.001
# A state taken from one reading is checked against this many more, since that reading may be a spike.
CONFIRMATIONS = 2
# The entries of `flags`: whether the law gave the last command, and has made a prediction; the readings still
# to confirm its state; and whether that was just taken anew, so that the law only follows for one row.
IN_CHARGE, HAS_RUN, UNCONFIRMED, RESTARTED = range(4)


def new_flags(in_charge: bool = False, has_run: bool = False) -> Indices:
    return np.array([in_charge, has_run, 0, 0], dtype=np.int64)


class ControlArrays(NamedTuple):
    """The arrays of an `ActiveController` and its parts, which the kernels change in place."""

    dynamics: tuple[Indices, Vector, Matrix]
    gains: tuple[Matrix, Matrix]
    statics: tuple[Matrix, Matrix, Matrix]
    states: Matrix
    signals: Matrix
    noise: Vector
    spike_screen: Matrix
    accepted: Vector
    oscillation: Matrix
    trim: Matrix
    aim: Vector
    command: Vector
    offset: Vector
    flags: Indices
    response_time: int


@lean_kernel
def _clear(state: Matrix) -> None:
    for i in range(state.shape[0]):
        for k in range(state.shape[1]):
            state[i, k] = 0.0


@lean_kernel
def _expects(own: ControlArrays, y: Vector) -> bool:
    near = own.flags[HAS_RUN] != 0
    for i in range(len(y)):
        near = near and abs(y[i] - own.signals[PREDICTION, i]) < ELSEWHERE * own.noise[i]
    return bool(near)


@lean_kernel
def _start_at_rest(own: ControlArrays, y: Vector, inputs: Vector) -> None:
    regulator.settle(*own.statics, y, inputs, own.states, own.signals)
    _clear(own.spike_screen)


@lean_kernel
def _coasts_to(own: ControlArrays, y: Vector, inputs: Vector) -> bool:
    """Run the model on under these inputs, until its next row would be `y`. False if it never is."""
    before, prediction = own.accepted, own.signals[PREDICTION]
    for _ in range(own.response_time * own.flags[HAS_RUN]):
        for i in range(len(y)):
            before[i] = prediction[i]
        regulator.predict(*own.dynamics, inputs, own.states, own.signals)
        near = True
        for i in range(len(y)):
            move = prediction[i] - before[i]
            near = near and abs(y[i] - prediction[i] - move) < max(abs(move), ELSEWHERE * own.noise[i]) / 2
        if near:
            return True
    return False


@lean_kernel
def resume(own: ControlArrays, y: Vector, inputs: Vector) -> bool:
    """After a gap, carry on if the plant is where it was left or was heading. Else start at rest: True."""
    own.flags[IN_CHARGE] = False
    _clear(own.oscillation)
    _clear(own.trim)
    elsewhere = False
    for j in range(len(own.command)):
        elsewhere = elsewhere or abs(inputs[j] - own.command[j]) > MOVED
    elsewhere = elsewhere or not (_expects(own, y) or _coasts_to(own, y, inputs))
    if elsewhere:
        _start_at_rest(own, y, inputs)
        own.flags[UNCONFIRMED] = 1 + CONFIRMATIONS
    return elsewhere


@lean_kernel
def screen(own: ControlArrays, y: Vector, inputs: Vector, noise: Vector) -> int:
    """Predict the readings and set `accepted`. Returns how many earlier ones proved to be spikes."""
    own.flags[HAS_RUN], own.flags[RESTARTED] = True, False
    regulator.predict(*own.dynamics, inputs, own.states, own.signals)
    if own.flags[UNCONFIRMED]:
        own.flags[UNCONFIRMED] -= 1
        if not _expects(own, y):
            _start_at_rest(own, y, inputs)
            regulator.predict(*own.dynamics, inputs, own.states, own.signals)
            own.flags[RESTARTED] = True
    return screen_spikes(own.spike_screen, y, own.signals[PREDICTION], noise, own.accepted)


@lean_kernel
def _limit_load(own: ControlArrays, inputs: Vector, setpoint: float) -> None:
    """Anti-windup for one channel. At full command, believe in no more load than that would balance at the
    setpoint, since the rest would have to be unlearned after the overload, as an overshoot. The same at the
    low limit would turn a heater on while it is still too warm."""
    at_rest, static, inverse_gain = own.statics
    load, state = len(at_rest) - 1, own.states[ESTIMATE]
    short = setpoint - static[0, -1] * state[load]
    for j in range(1, len(inputs)):
        short -= static[0, j] * inputs[j]
    needed = own.signals[CENTRE, 0] + inverse_gain[0, 0] * short
    if needed > 1 and inputs[0] > 1 - PINNED:
        state[load] += (needed - 1) / (inverse_gain[0, 0] * static[0, -1])
        if (setpoint - own.accepted[0]) * inverse_gain[0, 0] > 0:
            own.signals[WANTED, 0] = max(own.signals[WANTED, 0], 1.0)


@lean_kernel
def decide(own: ControlArrays, inputs: Vector, setpoint: Vector, in_control: bool) -> bool:
    """Correct the state and work out the commands wanted. False if the law only follows `inputs`."""
    commanding = in_control and not own.flags[RESTARTED]
    free = commanding
    for j in range(len(own.command)):
        free = free and PINNED < inputs[j] < 1 - PINNED
    trim_setpoint(own.trim, own.accepted, own.signals[TRAJECTORY], setpoint, free, own.response_time, own.aim)
    aim = own.aim if commanding else own.accepted
    regulator.decide(*own.gains, own.accepted, aim, inputs, own.states, own.signals)
    if commanding and len(own.command) == 1:
        _limit_load(own, inputs, setpoint[0])
    if not commanding:
        own.flags[IN_CHARGE] = False
        for j in range(len(own.command)):
            own.command[j] = inputs[j]
    return commanding


@lean_kernel
def hand_over(own: ControlArrays, inputs: Vector, wanted: Vector) -> None:
    """Set `command` to `wanted`, limited, less an offset that is measured as the law takes charge."""
    fade = math.exp(-1 / (FADE * own.response_time))
    for j in range(len(own.command)):
        # A demand below the range makes the offset larger, and so cuts the command sooner.
        limited = min(wanted[j], 1.0)
        if own.flags[IN_CHARGE]:
            own.offset[j] *= fade
            own.command[j] = min(max(limited - own.offset[j], 0.0), 1.0)
        else:
            own.offset[j], own.command[j] = limited - inputs[j], inputs[j]
    own.flags[IN_CHARGE] = True
