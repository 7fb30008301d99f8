"""Runs a `Design`, sample by sample."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from controllers.state_space.closed_loop import advance
from controllers.state_space.design import Design
from estimators.jit import Indices, Matrix, Vector, lean_kernel
from estimators.linear import dot

# The rows of a regulator's `states`, each [x, inputs], with the commands taken from their centres.
ESTIMATE, REFERENCE_MODEL, SCRATCH = range(3)
# The rows of its `signals`.
PREDICTION, TRAJECTORY, CORRECTION, WANTED, CENTRE = range(5)


@lean_kernel
def predict(
    places: Indices, values: Vector, h: Matrix, inputs: Vector, states: Matrix, signals: Matrix
) -> None:
    """Move the estimate and the reference model on by a sample.

    The reference model is given all of the applied command that the feedback did not ask for. So a limit,
    an operator or a slow valve moves the reference trajectory, not the feedback, and nothing winds up.
    """
    size = h.shape[1]
    for j in range(signals.shape[1]):
        states[ESTIMATE, size + j] = inputs[j] - signals[CENTRE, j]
        states[REFERENCE_MODEL, size + j] = states[ESTIMATE, size + j] - signals[CORRECTION, j]
    for which, output in ((ESTIMATE, PREDICTION), (REFERENCE_MODEL, TRAJECTORY)):
        advance(places, values, states[which], states[SCRATCH, :size])
        for i in range(len(h)):
            total = 0.0
            for k in range(size):
                total += h[i, k] * states[which, k]
            signals[output, i] = total


@lean_kernel
def decide(
    observer: Matrix,
    gains: Matrix,
    y: Vector,
    setpoint: Vector,
    inputs: Vector,
    states: Matrix,
    signals: Matrix,
) -> None:
    """Correct the estimate by the finite entries of `y`, and work out the commands wanted.

    Each row of `gains` is [feedback, feedforward, setpoint, disturbance] for one command.
    """
    size, commands = len(observer), len(gains)
    for i in range(len(y)):
        if math.isfinite(y[i]):
            for k in range(size):
                states[ESTIMATE, k] += observer[k, i] * (y[i] - signals[PREDICTION, i])
    for j in range(commands, len(inputs)):
        states[ESTIMATE, size + j] = inputs[j]
    for j in range(commands):
        correction = forward = 0.0
        for k in range(size):
            correction -= gains[j, k] * (states[ESTIMATE, k] - states[REFERENCE_MODEL, k])
            forward -= gains[j, size + k] * states[REFERENCE_MODEL, k]
        for i in range(len(y)):
            forward += gains[j, 2 * size + i] * setpoint[i]
        for i in range(len(inputs) - commands):
            correction += gains[j, 2 * size + len(y) + i] * inputs[commands + i]
        signals[CORRECTION, j], signals[WANTED, j] = correction, signals[CENTRE, j] + correction + forward


@lean_kernel
def settle(
    at_rest: Matrix,
    static: Matrix,
    inverse_gain: Matrix,
    y: Vector,
    inputs: Vector,
    states: Matrix,
    signals: Matrix,
) -> None:
    """Take the plant to have long been at `y` under constant `inputs`. `static` is H times `at_rest`."""
    size, commands, count = len(at_rest), signals.shape[1], len(inputs)
    centred, loads = states[ESTIMATE, size:], states[SCRATCH]
    for j in range(count):
        centred[j] = inputs[j] - (signals[CENTRE, j] if j < commands else 0.0)
    for i in range(len(y)):
        loads[i] = (y[i] - dot(centred, static[i])) / static[i, count + i]
    for k in range(size):
        states[ESTIMATE, k] = dot(centred, at_rest[k]) + dot(loads[: len(y)], at_rest[k, count:])
        states[REFERENCE_MODEL, k] = 0.0
    for j in range(commands):
        holding = dot(y, inverse_gain[j])
        signals[CORRECTION, j] = centred[j] - holding
        for k in range(size):
            states[REFERENCE_MODEL, k] += at_rest[k, j] * holding


@lean_kernel
def _catch_up(
    places: Indices,
    values: Vector,
    h: Matrix,
    observer: Matrix,
    gains: Matrix,
    y: Matrix,
    inputs: Matrix,
    states: Matrix,
    signals: Matrix,
) -> None:
    for t in range(1, len(y)):
        predict(places, values, h, inputs[t - 1], states, signals)
        decide(observer, gains, y[t], y[t], inputs[t], states, signals)


@dataclass(eq=False)
class Regulator:
    """Each sample, call `predict` and then `decide`. Limits are the caller's.

    `inputs` are the commands applied since the last sample, then the disturbances as measured now.
    """

    design: Design
    states: Matrix
    signals: Matrix

    def __post_init__(self) -> None:
        design, outputs = self.design, self.design.plant.outputs
        feedback, feedforward = design.feedback, design.feedforward
        self.dynamics = (*design.plant.sparse, design.plant.h)
        gains = np.hstack((feedback.state, feedforward.state, feedforward.setpoint, feedback.disturbance))
        self.gains = design.observer, gains
        plant = design.plant
        self.statics = plant.at_rest, plant.static, plant.inverse_gain.copy()
        """These three tuples are the first arguments of `predict`, `decide` and `settle`."""
        self.prediction = self.signals[PREDICTION, :outputs]
        """The readings expected at this sample."""
        self.trajectory = self.signals[TRAJECTORY, :outputs]
        """The reference trajectory: where the outputs should be now, on their way to the setpoints."""
        self.wanted, self.centre = self.signals[WANTED, :], self.signals[CENTRE, :]

    @classmethod
    def at_rest(cls, design: Design, y: Vector, inputs: Vector, centre: Vector) -> Self:
        """For a plant that has settled at `y`. Spare commands settle as near to `centre` as they can."""
        plant = design.plant
        regulator = cls(design, np.zeros((3, len(plant.f) + plant.inputs)), np.zeros((5, design.commands)))
        regulator.centre[:] = centre
        settle(*regulator.statics, y, inputs, regulator.states, regulator.signals)
        return regulator

    def catch_up(self, y: Matrix, inputs: Matrix) -> None:
        """Watch past samples: each row of `y`, and the row of `inputs` that followed it."""
        _catch_up(*self.dynamics, *self.gains, y, inputs, self.states, self.signals)

    def predict(self, inputs: Vector) -> None:
        predict(*self.dynamics, inputs, self.states, self.signals)

    def decide(self, y: Vector, setpoint: Vector, inputs: Vector) -> Vector:
        """The commands wanted, before limits. NaN in `y` is a missing reading."""
        decide(*self.gains, y, setpoint, inputs, self.states, self.signals)
        return self.wanted
