"""LQ state-feedback and Kalman gains for the NMSS form."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from controllers.law import DesignError
from controllers.state_space.nmss import Nmss
from estimators.jit import Indices, Matrix, Vector, kernel
from estimators.linear import inverted, multiply

# Each doubling squares the error, so this covers a closed-loop memory of 2**30 samples.
MOST_DOUBLINGS = 30


@kernel
def _double(f: Matrix, reach: Matrix, cost: Matrix) -> bool:
    """Turn `cost` from Q into the Riccati solution, by doubling. False if there is none."""
    size, f = len(f), f.copy()
    joint, turned, onward, part = f.copy(), f.copy(), f.copy(), f.copy()
    more_cost, more_reach = f.copy(), f.copy()
    for _ in range(MOST_DOUBLINGS):
        multiply(reach, cost, joint)
        for i in range(size):
            joint[i, i] += 1.0
            for j in range(size):
                turned[i, j] = f[j, i]
        inverse, left = inverted(joint), 0.0
        multiply(inverse, reach, more_reach)
        multiply(more_reach, turned, part)
        multiply(f, part, more_reach)
        multiply(inverse, f, onward)
        multiply(cost, onward, part)
        multiply(turned, part, more_cost)
        multiply(f, onward, part)
        for i in range(size):
            for j in range(size):
                cost[i, j] += (more_cost[i, j] + more_cost[j, i]) / 2
                reach[i, j] += (more_reach[i, j] + more_reach[j, i]) / 2
                f[i, j] = part[i, j]
                left += abs(f[i, j])
        if not left < 1e100:
            return False
        if left < 1e-7:
            return True
    return False


def _solved(solver: Callable[..., bool], *arguments: object) -> None:
    """Run a kernel that says whether its Riccati equation had a stabilising solution."""
    with suppress(np.linalg.LinAlgError):
        if solver(*arguments):
            return
    raise DesignError(
        "the model has an unstable mode that the commands cannot reach or the sensors cannot see"
    )


class Feedback(NamedTuple):
    """u = setpoint r + disturbance v - state x."""

    state: Matrix
    setpoint: Matrix
    disturbance: Matrix
    regret: Matrix
    """Adding c to one sample's u raises the cost by c' regret c."""


@kernel
def _lq_problem(
    f: Matrix, g: Matrix, h: Matrix, previous: Indices, weights: Vector
) -> tuple[Matrix, Matrix, Matrix]:
    """F, G R^-1 G' and Q of the dynamic states, which `h` spans, for a command w = u - previous u / 2.

    That substitution removes the cross term between u(k) and u(k-1).
    """
    n = h.shape[1]
    carried, reach, cost = f[:n, :n].copy(), np.zeros((n, n)), np.zeros((n, n))
    for i in range(n):
        for k in range(n):
            for output in range(len(h)):
                cost[i, k] += h[output, i] * h[output, k]
            for j in range(len(weights)):
                reach[i, k] += g[i, j] * g[k, j] / (2 * weights[j])
        for j in range(len(weights)):
            carried[i, previous[j]] += g[i, j] / 2
    for j in range(len(weights)):
        cost[previous[j], previous[j]] += weights[j] / 2
    return carried, reach, cost


@kernel
def _lq_gain(
    f: Matrix, g: Matrix, h: Matrix, previous: Indices, weights: Vector, gain: Matrix, regret: Matrix
) -> bool:
    """Fill `regret`, and the dynamic states' columns of `gain`. Both start at zero."""
    (carried, reach, p), n, m = _lq_problem(f, g, h, previous, weights), h.shape[1], len(weights)
    if not _double(carried, reach, p):
        return False
    pull = np.zeros((m, n))  # G'PF
    for j in range(m):
        regret[j, j] = 2 * weights[j]
        for i in range(n):
            moved = 0.0
            for k in range(n):
                moved += g[k, j] * p[k, i]
            for k in range(m):
                regret[j, k] += moved * g[i, k]
            for k in range(n):
                pull[j, k] += moved * carried[i, k]
    inverse = inverted(regret.copy())
    for j in range(m):
        gain[j, previous[j]] = -0.5
        for i in range(m):
            for k in range(n):
                gain[j, k] += inverse[j, i] * pull[i, k]
    return True


def feedback(plant: Nmss, weight: float) -> Feedback:
    """Minimise the sum of |y - r|^2 + weight (|u - u_rest|^2 + |u(k) - u(k-1)|^2).

    u_rest is the least command that holds y at r. Outputs and commands are first scaled by their
    strengths, so the weights do not depend on units or on the plant's gain.
    """
    n, m = plant.dynamic, plant.commands
    k, regret = np.zeros((m, len(plant.f))), np.zeros((m, m))
    weights = weight * plant.command_sizes
    _solved(_lq_gain, plant.f, plant.g, plant.scaled_h, plant.last_input, weights, k, regret)
    at_rest = k @ plant.at_rest
    setpoint = plant.inverse_gain + at_rest[:, :m] @ plant.inverse_gain
    others = at_rest[:, m:] - setpoint @ plant.static[:, m:]
    k[:, n:] = -others[:, plant.inputs - m :]
    return Feedback(k, setpoint, others[:, : plant.inputs - m].copy(), regret)


@kernel
def _kalman_gain(f: Matrix, states: Indices, drift: float, gain: Matrix, output: int) -> bool:
    """Fill an output's column of `gain`. The first of its `states` is measured, and the last is its load."""
    size = len(states)
    turned, reach, p = np.empty((size, size)), np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for k in range(size):
            turned[i, k] = f[states[k], states[i]]
    reach[0, 0], p[-1, -1] = 1.0, drift
    found = _double(turned, reach, p)
    for i in range(size):
        gain[states[i], output] = p[i, 0] / (1 + p[0, 0])
    return found


def kalman(plant: Nmss, drift: float) -> Matrix:
    """The gain L in x <- x + L (y - H x), for sensor noise of variance 1.

    Each load is a random walk with steps of variance `drift`.
    """
    gain = np.zeros((len(plant.f), plant.outputs))
    for i, states in enumerate(plant.row_states):
        _solved(_kalman_gain, plant.f, states, drift, gain, i)
    return gain
