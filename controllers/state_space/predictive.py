"""Generalised predictive control on the NMSS model, with limits.

The moves are those of the LQ design plus corrections c over a horizon. The
infinite-horizon cost exceeds LQ's by the sum of c' regret c, so the quadratic programme minimises that:
with no limit active c is zero, and the command is exactly LQ's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import daqp
import numpy as np

from controllers.state_space.design import Design
from controllers.state_space.regulator import ESTIMATE, REFERENCE_MODEL, Regulator
from estimators.jit import Matrix, Vector

# The default horizon keeps the programme to this many unknowns, since a solve grows as their cube.
MOST_UNKNOWNS = 60
# Active-set changes allowed for each unknown. A bound on iterations, not seconds, keeps runs repeatable.
ITERATIONS = 10
# The solver's mark for a limit that may be broken at a price, and the inverse of that price.
SOFT, SOFTNESS = 8, 1e-4


class Programme(NamedTuple):
    """Minimise c' cost c subject to low <= free z + forced c <= high.

    z is [estimate - reference, reference, setpoints, disturbances, previous commands].
    """

    cost: Matrix
    free: Matrix
    forced: Matrix
    low: Vector
    high: Vector
    kinds: Vector


@dataclass(eq=False)
class Predictive:
    design: Design
    low: Vector
    high: Vector
    rate: Vector
    output_limits: Matrix
    """Each output's soft low and high limit; infinite for none."""
    horizon: int | None = None
    failures: int = 0
    """Samples on which the solver failed, and LQ's command was used."""

    def _trajectories(self, moves: int, steps: int) -> tuple[Matrix, Matrix]:
        """u(k-1), u(k), ... and y(k+1), ... as linear maps of [z, c]."""
        plant, feedback, feedforward = self.design.plant, self.design.feedback, self.design.feedforward
        size, commands = len(plant.f), plant.commands
        widths = [size, size, plant.outputs, plant.inputs - commands, commands, moves * commands]
        error, reference, setpoint, measured, previous, corrections = np.split(
            np.eye(sum(widths)), np.cumsum(widths[:-1])
        )
        u, y = [previous], []
        for k in range(steps):
            holding = feedback.disturbance @ measured - feedback.state @ error
            forward = feedforward.setpoint @ setpoint - feedforward.state @ reference
            if k < moves:
                forward = forward + corrections[k * commands : (k + 1) * commands]
            error = plant.f @ error + plant.g @ np.vstack((holding, measured))
            reference = plant.f @ reference + plant.g[:, :commands] @ forward
            u.append(holding + forward)
            y.append(plant.h @ (error + reference))
        return np.array(u), np.array(y)

    @cached_property
    def _programme(self) -> Programme:
        design = self.design
        moves = self.horizon or min(3 * design.response_time, MOST_UNKNOWNS // design.commands)
        delays = [min(c.delay for c in row[: design.commands]) for row in design.model.channels]
        u, y = self._trajectories(moves, moves + max(delays))
        limits = [(u[1 : moves + 1, j], self.low[j], self.high[j], 0) for j in range(design.commands)]
        for j in np.flatnonzero(self.rate < self.high - self.low):
            limits.append((np.diff(u[: moves + 1, j], axis=0), -self.rate[j], self.rate[j], 0))
        for i in np.flatnonzero(np.isfinite(self.output_limits).any(axis=1)):
            limits.append(
                (y[max(delays[i] - 1, 0) :, i], self.output_limits[i, 0], self.output_limits[i, 1], SOFT)
            )
        rows = np.vstack([limit[0] for limit in limits])
        low, high, kinds = (
            np.concatenate([np.full(len(limit[0]), limit[k]) for limit in limits]) for k in (1, 2, 3)
        )
        unknowns = moves * design.commands
        cost = np.kron(np.eye(moves), design.feedforward.regret).astype(np.float64)
        free, forced = rows[:, :-unknowns].copy(), rows[:, -unknowns:].copy()
        return Programme(cost, free, forced, low.clip(-1e30), high.clip(max=1e30), kinds.astype(np.intc))

    def command(self, regulator: Regulator, setpoint: Vector, inputs: Vector) -> Vector:
        """After `regulator.decide`: its command, corrected so that the limits hold over the horizon."""
        programme, commands, size = self._programme, self.design.commands, len(self.design.plant.f)
        estimate, reference = regulator.states[ESTIMATE, :size], regulator.states[REFERENCE_MODEL, :size]
        within = np.clip(setpoint, *self.output_limits.T)
        wanted: Vector = regulator.wanted + self.design.feedforward.setpoint @ (within - setpoint)
        applied = np.clip(inputs[:commands], self.low, self.high) - regulator.centre
        free = programme.free @ np.concatenate(
            (estimate - reference, reference, within, inputs[commands:], applied)
        )
        # The regulator counts commands from their centres. Their limits come first.
        free[: len(programme.cost)] += np.repeat(regulator.centre, len(programme.cost) // commands)
        low, high = programme.low - free, programme.high - free
        if (low <= 0).all() and (high >= 0).all():
            return wanted
        unknowns = len(programme.cost)
        corrections, _, outcome, _ = daqp.solve(
            programme.cost,
            np.zeros(unknowns),
            programme.forced,
            high,
            low,
            programme.kinds.copy(),
            iter_limit=ITERATIONS * unknowns,
            rho_soft=SOFTNESS,
        )
        if outcome < 1 or not np.isfinite(corrections).all():
            self.failures += 1
            return wanted
        corrected: Vector = wanted + corrections[:commands]
        return corrected
