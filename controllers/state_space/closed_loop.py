"""How a design on the NMSS form answers noise and loads."""

import math
from typing import NamedTuple

import numpy as np

from controllers.state_space.gains import Feedback
from controllers.state_space.nmss import Nmss
from estimators.jit import Array, Indices, Matrix, Vector, kernel, lean_kernel

# A setpoint change is judged as a step of this share of the range, with this much command to spare each way.
TYPICAL_STEP, TYPICAL_ROOM = 0.1, 0.45

Plant = tuple[Array, Vector, Matrix, Matrix]
"""The two arrays of `Nmss.sparse`, F and H."""


@lean_kernel
def advance(places: Indices, values: Vector, joint: Vector, following: Vector) -> None:
    """Move the state at the head of `joint` = [x, inputs] on by a sample. `following` is scratch."""
    for i in range(len(following)):
        following[i] = 0.0
    for k in range(len(values)):
        following[places[0, k]] += values[k] * joint[places[1, k]]
    for i in range(len(following)):
        joint[i] = following[i]


@kernel
def _innovations(f: Matrix, states: Indices, observer: Vector, length: int) -> Vector:
    """Of the sensor that sees `states`, after a unit impulse in it. They do not depend on the commands."""
    innovations, error, order = np.empty(length), np.zeros(len(states)), len(states) - 1
    for t in range(length):
        innovation = innovations[t] = error[0] + (1.0 if t == 0 else 0.0)
        error[order] -= observer[states[order]] * innovation
        following, newer = f[states[0], states[order]] * error[order], 0.0
        for k in range(order):
            newer, error[k] = error[k] - observer[states[k]] * innovation, newer
            following += f[states[0], states[k]] * newer
        error[0] = following
    return innovations


@lean_kernel
def _respond(
    plant: Plant,
    states: Indices,
    observer: Vector,
    gain: Matrix,
    innovations: Vector,
    scratch: Matrix,
    y: Matrix,
    moves: Vector,
) -> None:
    """Run the controller's own estimate, which the innovations of the sensor that sees `states` drive."""
    (places, values, f, h), estimate = plant, scratch[0]
    size, following = len(f), scratch[1, : len(f)]
    for t in range(len(innovations)):
        for i in range(len(h)):
            total = 0.0
            for k in range(size):
                total += h[i, k] * estimate[k]
            y[i, t] = total
        for k in states:
            estimate[k] += observer[k] * innovations[t]
        for j in range(len(gain)):
            command = 0.0
            for k in range(size):
                command -= gain[j, k] * estimate[k]
            moves[j] += (command - estimate[size + j]) ** 2
            estimate[size + j] = command
        advance(places, values, estimate, following)


@kernel
def _impulse_response(
    plant: Plant, states: Indices, observer: Matrix, gain: Matrix, sensor: int, y: Matrix, moves: Vector
) -> None:
    """Fill `y` with what each sensor reads in closed loop, when a unit impulse is added to what one reads.

    `moves` gets the sum of squares of each command's moves.
    """
    places, _, f, _ = plant
    own, scratch = observer[:, sensor].copy(), np.zeros((2, max(places.max() + 1, len(f) + len(gain))))
    innovations = _innovations(f, states, own, y.shape[1])
    _respond(plant, states, own, gain, innovations, scratch, y, moves)
    for t in range(len(innovations)):
        y[sensor, t] += innovations[t]


@kernel
def _load_error(f: Matrix, states: Indices, impulse_responses: Matrix, rescale: Vector) -> float:
    """The summed absolute errors after a unit step of the load with these `states`, from the closed loop's
    answers to an impulse at its output."""
    order, length, total = len(states) - 1, impulse_responses.shape[1], 0.0
    own = f[states[0], states[0] : states[0] + order]
    for i in range(len(rescale)):
        error, load = np.zeros(order + length), 0.0
        for t in range(length):
            load += impulse_responses[i, t] * f[states[0], states[order]]
            value = load
            for k in range(order):
                value += own[order - 1 - k] * error[t + k]
            error[t + order] = value
            total += abs(value) * rescale[i]
    return total


class Behaviour(NamedTuple):
    peak: float
    """The largest singular value of the sensitivity, over frequency."""
    noise_gain: float
    """The largest deviation of a command's moves, for sensor noise of the given deviations."""
    load_error: float
    """Summed absolute error after a unit step of each load in turn."""


class ClosedLoop:
    """Measures designs for one plant, from impulse responses `length` samples long."""

    def __init__(self, plant: Nmss, length: int, noise: Vector) -> None:
        self._plant, self._length, self._variances = plant, length, noise**2
        scale = plant.strength.max(axis=1)
        self._rescale = scale[:, None] / scale[None, :]

    def measure(self, observer: Matrix, gain: Matrix) -> Behaviour:
        plant, length, error = self._plant, self._length, 0.0
        y, moves = np.empty((plant.outputs, plant.outputs, length)), np.zeros((plant.outputs, plant.commands))
        for i, states in enumerate(plant.row_states):
            _impulse_response((*plant.sparse, plant.f, plant.h), states, observer, gain, i, y[i], moves[i])
            error += _load_error(plant.f, states, y[i], self._rescale[i])
        sensitivity = np.fft.rfft(y, 2 * length)
        if plant.outputs == 1:
            sizes = np.abs(sensitivity)
            peak = sizes.item(sizes.argmax())
        else:
            peak = np.linalg.norm(sensitivity.transpose(2, 0, 1) * self._rescale, 2, axis=(1, 2)).max()
        return Behaviour(float(peak), math.sqrt(max(self._variances.dot(moves).tolist())), error)


@kernel
def _setpoint_response(
    places: Indices,
    values: Vector,
    h: Matrix,
    gain: Matrix,
    setpoint: Vector,
    forward: Vector,
    rate: Vector,
    length: int,
) -> tuple[float, float]:
    """Summed absolute error and travel after a setpoint step, with the commands limited."""
    size = h.shape[1]
    joint, following = np.zeros(max(places.max() + 1, size + len(gain))), np.zeros(size)
    error = travel = 0.0
    for _ in range(length):
        for i in range(len(h)):
            output = 0.0
            for k in range(size):
                output += h[i, k] * joint[k]
            error += abs(setpoint[i] - output)
        for j in range(len(gain)):
            command, before = forward[j], joint[size + j]
            for k in range(size):
                command -= gain[j, k] * joint[k]
            command = min(max(command, -TYPICAL_ROOM, before - rate[j]), TYPICAL_ROOM, before + rate[j])
            travel += abs(command - before)
            joint[size + j] = command
        advance(places, values, joint, following)
    return error, travel


def setpoint_cost(plant: Nmss, gains: Feedback, rate: Vector, move_suppression: float, length: int) -> float:
    """The error after a typical step of each setpoint, in samples, plus the travel at its price."""
    entries, cost = plant.sparse, 0.0
    needed = np.abs(plant.inverse_gain).max(axis=0)
    for i, setpoint in enumerate(np.eye(plant.outputs)):
        # A weak plant is judged on a step that it can reach.
        step = min(TYPICAL_STEP, 0.6 * TYPICAL_ROOM / needed[i])
        target = step * setpoint
        error, travel = _setpoint_response(
            *entries, plant.h, gains.state, target, gains.setpoint @ target, rate, length
        )
        cost += error / step + move_suppression * travel
    return cost
