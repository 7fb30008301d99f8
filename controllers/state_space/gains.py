"""LQ state-feedback and Kalman gains for the NMSS form."""

from typing import NamedTuple

import numpy as np

from controllers.law import DesignError
from controllers.state_space.nmss import Nmss
from estimators.jit import Matrix, Vector, kernel

# Each doubling squares the error, so this covers a closed-loop memory of 2**30 samples.
MOST_DOUBLINGS = 30


@kernel
def _double(f: Matrix, reach: Matrix, cost: Matrix) -> bool:
    """Turn `cost` from Q into the Riccati solution, by doubling. False if there is none."""
    size = len(f)
    for _ in range(MOST_DOUBLINGS):
        joint = np.dot(reach, cost)
        for i in range(size):
            joint[i, i] += 1.0
        inverse = np.linalg.inv(joint)
        onward = np.dot(inverse, f)
        more_cost, more_reach = (
            np.dot(f.T, np.dot(cost, onward)),
            np.dot(f, np.dot(np.dot(inverse, reach), f.T)),
        )
        f, left = np.dot(f, onward), 0.0
        for i in range(size):
            for j in range(size):
                cost[i, j] += (more_cost[i, j] + more_cost[j, i]) / 2
                reach[i, j] += (more_reach[i, j] + more_reach[j, i]) / 2
                left += abs(f[i, j])
        if not left < 1e100:
            return False
        if left < 1e-7:
            return True
    return False


def riccati(f: Matrix, g: Matrix, q: Matrix, r: Vector) -> Matrix:
    """The stabilising solution of P = Q + F'PF - F'PG (R + G'PG)^-1 G'PF, for R = diag(r)."""
    p = np.array(q, order="C")
    try:
        if _double(np.array(f, order="C"), np.array(g / r @ g.T, order="C"), p):
            return p
    except np.linalg.LinAlgError:
        pass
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


def feedback(plant: Nmss, weight: float) -> Feedback:
    """Minimise the sum of |y - r|^2 + weight (|u - u_rest|^2 + |u(k) - u(k-1)|^2).

    u_rest is the least command that holds y at r. Outputs and commands are first scaled by their
    strengths, so the weights do not depend on units or on the plant's gain.
    """
    n, m = plant.dynamic, plant.commands
    output_scale = plant.strength.max(axis=1, keepdims=True)
    size = np.diag(np.maximum((plant.strength / output_scale).max(axis=0), 0.1) ** 2)
    f, g, h = plant.f[:n, :n], plant.g[:n, :m], plant.h[:, :n] / output_scale
    previous = np.eye(n)[plant.last_input[:m]]
    r = 2 * weight * size
    # Substituting u = carried x + w removes the cross term between u(k) and u(k-1).
    carried = previous / 2
    q = h.T @ h + previous.T @ size @ previous * (weight / 2)
    f = f + g @ carried
    p = riccati(f, g, q, r.diagonal())
    regret = r + g.T @ p @ g
    k = np.zeros((m, len(plant.f)))
    k[:, :n] = np.linalg.solve(regret, g.T @ p @ f) - carried

    static = plant.h @ plant.at_rest
    at_rest = k @ plant.at_rest
    setpoint = (np.eye(m) + at_rest[:, :m]) @ plant.inverse_gain
    others = at_rest[:, m:] - setpoint @ static[:, m:]
    k[:, n:] = -others[:, plant.inputs - m :]
    return Feedback(k, setpoint, others[:, : plant.inputs - m].copy(), regret)


def kalman(plant: Nmss, drift: float) -> Matrix:
    """The gain L in x <- x + L (y - H x), for sensor noise of variance 1.

    Each load is a random walk with steps of variance `drift`.
    """
    gain = np.zeros((len(plant.f), plant.outputs))
    for i, states in enumerate(plant.row_states):
        f, h = plant.f[np.ix_(states, states)], plant.h[i : i + 1, states]
        q = np.zeros_like(f)
        q[-1, -1] = drift
        p = riccati(f.T, h.T, q, np.ones(1))
        gain[states, i] = (p @ h.T / (1 + h @ p @ h.T)).ravel()
    return gain
