"""An LQ design on the filtered NMSS state, and the search for its weights."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controllers.law import DesignError, Limits
from controllers.state_space.closed_loop import Behaviour, ClosedLoop, setpoint_cost
from controllers.state_space.gains import Feedback, feedback, kalman
from controllers.state_space.nmss import Nmss
from estimators import ModelMatrix
from estimators.jit import Matrix, Vector

# Command weights to try, gentlest first, half a decade apart.
WEIGHTS = tuple(10 ** (-k / 2) for k in range(-1, 12))
# Gentler ones than this are seldom best against loads, and are tried only if this one is.
USUAL_GENTLEST = WEIGHTS[3]
# A harder design must cut the predicted error by this share to be worth its smaller robustness.
WORTHWHILE = 0.008
# The setpoint path costs no robustness, and a step that saturates the command hides much of what it gains.
SETPOINT_WORTHWHILE = 0.001
# Using all of the noise gain that is allowed must cut it by this share more.
TRAVEL_PRICE = 0.2
# The observer's drift is searched in log10, between these, to this precision.
DRIFT_RANGE, DRIFT_PRECISION = (-7.0, 4.0), 0.03


@dataclass(frozen=True, eq=False)
class Design:
    """LQ feedback (see `feedback`) on the state from a Kalman filter (see `kalman`).

    The setpoint does not enter the feedback. The feedforward drives a reference model to it, by LQ with
    its own weight, and the feedback holds the plant to that model: so each can be as fast as it may be.
    """

    model: ModelMatrix
    commands: int
    """The model's first inputs are commands, the rest measured disturbances."""
    response_time: int
    weight: float
    drift: float
    setpoint_weight: float

    @cached_property
    def plant(self) -> Nmss:
        return Nmss(self.model, self.commands, self.response_time)

    @cached_property
    def feedback(self) -> Feedback:
        return feedback(self.plant, self.weight)

    @cached_property
    def feedforward(self) -> Feedback:
        return feedback(self.plant, self.setpoint_weight)

    @cached_property
    def setpoint_lag(self) -> Vector:
        """Samples by which each output trails a setpoint ramp: H (I - A)^-2 B of the reference model."""
        plant, feedforward, n = self.plant, self.feedforward, self.plant.dynamic
        g = plant.g[:n, : self.commands]
        loop = np.eye(n) - plant.f[:n, :n] + g @ feedforward.state[:, :n]
        return np.diag(
            plant.h[:, :n] @ np.linalg.solve(loop, np.linalg.solve(loop, g @ feedforward.setpoint))
        )

    @cached_property
    def observer(self) -> Matrix:
        return kalman(self.plant, self.drift)


@dataclass
class WeightSearch:
    """Finds the design with the least predicted error within `limits`, one weight each `advance`."""

    model: ModelMatrix
    commands: int
    response_time: int
    limits: Limits
    noise: Vector
    """Each sensor's deviation, as a share of the largest."""
    move_suppression: float
    """Move suppression: the samples of setpoint error that one range of actuator travel is worth."""
    rate: Vector
    """How far each command may move a sample."""
    tried: int = 0
    log_drift: float = -1.0
    load: list[float] = field(default_factory=lambda: [math.inf, 0.0, 0.0])
    """The best so far: error, weight and drift."""
    setpoint: list[float] = field(default_factory=lambda: [math.inf, 0.0])
    load_settled: bool = False
    setpoint_settled: bool = False
    gentlest: float = USUAL_GENTLEST

    @cached_property
    def _plant(self) -> Nmss:
        return Nmss(self.model, self.commands, self.response_time)

    @cached_property
    def _loop(self) -> ClosedLoop:
        return ClosedLoop(self._plant, 2 ** math.ceil(math.log2(12 * self.response_time)), self.noise)

    def advance(self) -> Design | None:
        """The design, once the search is over. Raises `DesignError` if there is none."""
        weight = WEIGHTS[self.tried]
        self.tried += 1
        gains = feedback(self._plant, weight)
        if not self.load_settled and weight <= self.gentlest:
            error = self._fastest_observer(gains.state)
            if error < self.load[0] * (1 - WORTHWHILE):
                self.load = [error, weight, 10**self.log_drift]
            elif weight < 0.01 and math.isfinite(self.load[0]):
                self.load_settled = True
        if not self.setpoint_settled:
            cost = setpoint_cost(self._plant, gains, self.rate, self.move_suppression, 8 * self.response_time)
            if cost < self.setpoint[0] * (1 - SETPOINT_WORTHWHILE):
                self.setpoint = [cost, weight]
            elif weight < 0.01:
                self.setpoint_settled = True
        if self.tried < len(WEIGHTS) and not (self.load_settled and self.setpoint_settled):
            return None
        if self.gentlest < WEIGHTS[0] and self.load[1] in (0, self.gentlest):
            self.tried, self.gentlest, self.load, self.load_settled = (
                0,
                WEIGHTS[0],
                [math.inf, 0.0, 0.0],
                False,
            )
            self.setpoint_settled = True
            return None
        if not math.isfinite(self.load[0] + self.setpoint[0]):
            raise DesignError(f"no weights keep the sensitivity peak under {self.limits.peak:.2f}")
        design = Design(
            self.model, self.commands, self.response_time, self.load[1], self.load[2], self.setpoint[1]
        )
        vars(design)["plant"] = self._plant  # It would build the same again.
        return design

    def _overrun(self, behaviour: Behaviour) -> float:
        """The log of how far the tighter limit is exceeded: negative within both."""
        peak = (behaviour.peak - 1) / (self.limits.peak - 1)
        overrun = max(peak, behaviour.noise_gain / self.limits.noise_gain, 1e-9)
        return math.log10(overrun) if overrun < math.inf else 9.0

    def _fastest_observer(self, gain: Matrix) -> float:
        """Leave `log_drift` at the highest that the limits allow, and return the priced load error."""
        (low, high), at, error = DRIFT_RANGE, self.log_drift, math.inf
        for _ in range(8):
            behaviour = self._loop.measure(kalman(self._plant, 10**at), gain)
            overrun = self._overrun(behaviour)
            if overrun <= 0:
                price = 1 + TRAVEL_PRICE * behaviour.noise_gain / self.limits.noise_gain
                low, error, self.log_drift = at, behaviour.load_error * price, at
            else:
                high = at
            if high - low < DRIFT_PRECISION or -DRIFT_PRECISION / 3 < overrun <= 0:
                break
            # Both limits grow about as the cube root of the drift. Aim just inside them.
            at -= 3 * overrun + DRIFT_PRECISION / 2
            if not low < at < high:
                at = (low + high) / 2
        return error
