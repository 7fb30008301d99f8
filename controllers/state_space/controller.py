"""The state-space design as a controller of its own, for use without the service."""

import numpy as np
from numpy.typing import ArrayLike

from controllers.law import Limits
from controllers.robustness import Margins
from controllers.state_space.design import WeightSearch
from controllers.state_space.margins import design_margins
from controllers.state_space.predictive import Predictive
from controllers.state_space.regulator import Regulator
from estimators import Model, ModelMatrix
from estimators.jit import Vector
from estimators.models.process import Process, time_scale


def _vector(name: str, values: ArrayLike, length: int) -> Vector:
    vector = np.atleast_1d(np.array(values, dtype=np.float64))
    if vector.shape != (length,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be {length} finite number(s), not {values!r}")
    return vector


def _spans(name: str, ranges: ArrayLike) -> tuple[Vector, Vector]:
    ends = np.atleast_2d(np.array(ranges, dtype=np.float64))
    if ends.shape[1:] != (2,) or not np.isfinite(ends).all() or not (ends[:, 0] < ends[:, 1]).all():
        raise ValueError(f"{name} must be a finite (low, high) for each channel, not {ranges!r}")
    return ends[:, 0], ends[:, 1] - ends[:, 0]


class MultivariableController:
    """LQ feedback on the filtered NMSS state, with weights picked within `limits`.

    The model's first inputs are the commands, one for each of `command_ranges`; any others are measured
    disturbances, which are fed forward. `rate` is each command's largest move a sample. With `predictive`,
    the limits are planned for rather than clipped to, and `soft_limits` bound the outputs too.
    """

    def __init__(
        self,
        model: Model | ModelMatrix,
        output_ranges: ArrayLike,
        command_ranges: ArrayLike,
        *,
        rate: ArrayLike | None = None,
        limits: Limits | None = None,
        predictive: bool = False,
        soft_limits: ArrayLike | None = None,
    ) -> None:
        matrix = ModelMatrix(((model,),)) if isinstance(model, Model) else model
        self._y_low, self._y_span = _spans("output_ranges", output_ranges)
        self._u_low, self._u_span = _spans("command_ranges", command_ranges)
        (outputs, inputs), commands = matrix.shape, len(self._u_low)
        if len(self._y_low) != outputs or commands > inputs:
            raise ValueError(f"the ranges do not fit a model of {outputs} output(s) and {inputs} input(s)")
        self._rate = np.ones(commands) if rate is None else _vector("rate", rate, commands) / self._u_span
        if not (self._rate > 0).all():
            raise ValueError(f"rate must be positive, not {rate!r}")
        if soft_limits is not None and not predictive:
            raise ValueError("soft_limits need predictive=True")
        scaled = matrix.rescaled(1 / self._y_span, np.append(1 / self._u_span, np.ones(inputs - commands)))
        response_time = time_scale(
            [[Process.resembling(c) for c in row] for row in scaled.channels], commands
        )
        search = WeightSearch(
            scaled, commands, response_time, limits or Limits(), np.ones(outputs), 1.0, self._rate
        )
        while (design := search.advance()) is None:
            pass
        self._design, self._predictive = design, None
        if predictive:
            soft = np.broadcast_to((-np.inf, np.inf) if soft_limits is None else soft_limits, (outputs, 2))
            soft = (soft - self._y_low[:, None]) / self._y_span[:, None]
            self._predictive = Predictive(design, np.zeros(commands), np.ones(commands), self._rate, soft)
        self._regulator: Regulator | None = None

    @property
    def margins(self) -> Margins:
        return design_margins(self._design)

    def step(
        self, y: ArrayLike, setpoint: ArrayLike, applied: ArrayLike, disturbances: ArrayLike = ()
    ) -> Vector:
        """The next commands, given those `applied` since the last step. The plant starts at rest."""
        plant = self._design.plant
        reading = (_vector("y", y, plant.outputs) - self._y_low) / self._y_span
        aim = (_vector("setpoint", setpoint, plant.outputs) - self._y_low) / self._y_span
        last = (_vector("applied", applied, plant.commands) - self._u_low) / self._u_span
        inputs = np.append(last, _vector("disturbances", disturbances, plant.inputs - plant.commands))
        if self._regulator is None:
            self._regulator = Regulator.at_rest(self._design, reading, inputs, np.full(len(last), 0.5))
        self._regulator.predict(inputs)
        wanted = self._regulator.decide(reading, aim, inputs)
        if self._predictive:
            wanted = self._predictive.command(self._regulator, aim, inputs)
        command: Vector = self._u_low + self._u_span * wanted.clip(last - self._rate, last + self._rate).clip(
            0, 1
        )
        return command
