"""How a design on the NMSS form answers noise and loads."""

from typing import NamedTuple

import numpy as np

from controllers.state_space.gains import Feedback
from controllers.state_space.nmss import Nmss
from estimators.jit import Indices, Matrix, Vector, kernel, lean_kernel

# A setpoint change is judged as a step of this share of the range, with this much command to spare each way.
TYPICAL_STEP, TYPICAL_ROOM = 0.1, 0.45


class Sparse(NamedTuple):
    """The non-zero entries of [F G]: mostly shifts, so a step costs n operations and not n squared."""

    places: Indices
    """The rows, and the columns."""
    values: Vector


def sparse(plant: Nmss) -> Sparse:
    joint = np.hstack((plant.f, plant.g))
    rows, columns = np.nonzero(joint)
    return Sparse(np.array([rows, columns]), joint[rows, columns])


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
def _disturbance_response(
    places: Indices,
    values: Vector,
    h: Matrix,
    observer: Matrix,
    gain: Matrix,
    disturbance: Matrix,
    y: Matrix,
    u: Matrix,
) -> None:
    """Fill the closed loop's `y` and `u` when `disturbance` is added to what the sensors read."""
    size = h.shape[1]
    width = max(places.max() + 1, size + len(gain))
    true, estimate = np.zeros(width), np.zeros(width)
    following, innovation = np.zeros(size), np.zeros(len(h))
    for t in range(len(disturbance)):
        for i in range(len(h)):
            output = predicted = 0.0
            for k in range(size):
                output += h[i, k] * true[k]
                predicted += h[i, k] * estimate[k]
            y[t, i] = output
            innovation[i] = output + disturbance[t, i] - predicted
        for k in range(size):
            for i in range(len(h)):
                estimate[k] += observer[k, i] * innovation[i]
        for j in range(len(gain)):
            command = 0.0
            for k in range(size):
                command -= gain[j, k] * estimate[k]
            u[t, j] = true[size + j] = estimate[size + j] = command
        advance(places, values, true, following)
        advance(places, values, estimate, following)


@kernel
def _load_response(places: Indices, values: Vector, h: Matrix, y: Matrix) -> None:
    """Fill `y` with the open loop's answer to a unit step of every load, which are the last states."""
    outputs, size = h.shape
    joint, following = np.zeros(max(places.max() + 1, size)), np.zeros(size)
    for i in range(outputs):
        joint[size - 1 - i] = 1.0
    for t in range(len(y)):
        advance(places, values, joint, following)
        for i in range(outputs):
            for k in range(size):
                y[t, i] += h[i, k] * joint[k]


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
        self._plant, self._sparse, self._length, self._noise = plant, sparse(plant), length, noise
        opened = np.zeros((length, plant.outputs))
        _load_response(*self._sparse, plant.h, opened)
        # Twice the length keeps the product of spectra from wrapping round.
        self._load_spectrum = np.fft.rfft(np.diff(opened, axis=0, prepend=0).T, 2 * length)[:, None, :]
        scale = plant.strength.max(axis=1)
        self._rescale = (scale[:, None] / scale[None, :])[:, :, None]

    def measure(self, observer: Matrix, gain: Matrix) -> Behaviour:
        plant, length = self._plant, self._length
        y = np.empty((plant.outputs, length, plant.outputs))
        u = np.empty((plant.outputs, length, plant.commands))
        for i in range(plant.outputs):
            impulse = np.zeros((length, plant.outputs))
            impulse[0, i] = 1
            _disturbance_response(*self._sparse, plant.h, observer, gain, impulse, y[i], u[i])
            y[i, 0, i] += 1
        sensitivity = np.fft.rfft(y.transpose(0, 2, 1), 2 * length) * self._rescale
        if plant.outputs == 1:
            peak = np.abs(sensitivity).max()
        else:
            peak = np.linalg.norm(sensitivity.transpose(2, 0, 1), 2, axis=(1, 2)).max()
        u[:, 1:] -= u[:, :-1].copy()
        noise_gain = np.sqrt(self._noise**2 @ (u**2).sum(axis=1)).max()
        error = np.fft.irfft(sensitivity * self._load_spectrum)[:, :, :length].cumsum(axis=2)
        return Behaviour(float(peak), float(noise_gain), float(np.abs(error).sum()))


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
    entries, cost = sparse(plant), 0.0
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
