"""The usual sample as one compiled call: record, estimate, screen, control, monitor, condition.

It only chains the kernels that `SelfTuner` calls one at a time when Python has a part to play between them.
"""

from collections.abc import Callable
from functools import partial
from struct import Struct
from typing import Any

import numpy as np

from controllers.state_space.regulator import TRAJECTORY, WANTED
from estimators.jit import Matrix, Vector, bind_pinned, lean_kernel
from estimators.recursive.plant_filter import advance_filter
from service.loop.tuner import conditioning, control_step
from service.loop.tuner.active_controller import ActiveController
from service.loop.tuner.control_step import ControlArrays
from service.loop.tuner.history import COLLECT, LATEST, record
from service.loop.tuner.monitors import NO_ALARM, VERDICTS, follow_swings
from service.loop.tuner.recursive_estimator import RecursiveEstimator
from service.loop.tuner.setup import Setup
from service.loop.tuner.state import TunerState


class Sample:
    """The signals of the present sample, in arrays that stay where they are."""

    def __init__(self, setup: Setup) -> None:
        layout = Struct(f"{2 * setup.outputs + setup.inputs}d")
        cells = bytearray(layout.size)
        self.y, self.inputs, self.setpoint = np.split(np.frombuffer(cells), [setup.outputs, -setup.outputs])
        self.fill: Callable[..., None] = partial(layout.pack_into, cells, 0)
        """Takes the readings, the inputs and the setpoints, as one run of numbers."""


Advance = Callable[[bool, int, int, int, int, int], int]
Vectors = tuple[Vector, Vector, Vector]
Parts = tuple[
    Vectors,  # the sample
    Vectors,  # the hold on the disturbances
    tuple[Matrix, Matrix, Vector, Vector, Vector, int],  # the history
    tuple[Any, ...],  # the estimator
    ControlArrays,
    Vector,  # the swings that are tolerated
    Vectors,  # the output conditioning
]


@lean_kernel
def _copy(source: Vector, target: Vector) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@lean_kernel
def _advance(
    parts: Parts,
    after_gap: bool,
    use: int,
    decimation: int,
    length: int,
    now: int,
    explained_at: int,
) -> int:
    """Returns 0, or news: `VERDICTS` for each earlier reading that was a spike, plus the oscillation's."""
    (y, inputs, setpoint), disturbances, history, estimator, law, tolerated, (sent, target, rates) = parts
    spikes, severity = 0, NO_ALARM
    if after_gap:
        conditioning.take_over(sent, inputs)
        _copy(inputs, target)
    conditioning.hold(*disturbances, inputs)
    record(*history, y, inputs, use, decimation, length, now, explained_at)
    if use != COLLECT:
        edge, _, noise, _, _, _ = history
        row_y, row_inputs = edge[LATEST, : len(y)], edge[LATEST, len(y) :]
        if length > 1:
            advance_filter(*estimator)
        if after_gap:
            control_step.resume(law, row_y, row_inputs)
        spikes = control_step.screen(law, row_y, row_inputs, noise)
        if control_step.decide(law, row_inputs, setpoint, True):
            control_step.hand_over(law, row_inputs, law.signals[WANTED])
        _copy(law.command, target)
        severity = follow_swings(
            law.oscillation, law.accepted, law.signals[TRAJECTORY], noise, tolerated, law.response_time
        )
    conditioning.condition(sent, target, inputs, rates, decimation)
    return VERDICTS * spikes + severity


class UsualSample:
    """`advance`, bound to one controller and one estimator. It is None where those need Python."""

    def __init__(self, tuner: TunerState, sample: Sample, rates: Vector) -> None:
        self.controller: ActiveController | None = tuner.supervisor.controller
        self.estimator: RecursiveEstimator | None = tuner.learner.estimator
        self.tolerated = tuner.supervisor.tolerated
        self.advance: Advance | None = None
        controller, estimator, held = self.controller, self.estimator, tuner.disturbances
        if not (controller and estimator) or controller.polynomial or controller.predictive:
            return
        if len(estimator.filters) == 1 and not tuner.learner.named:
            parts = (
                (sample.y, sample.inputs, sample.setpoint),
                (held.shift, held.last, held.missing),
                *(tuner.history.arrays, estimator.arguments[0], controller.arrays, self.tolerated),
                (tuner.conditioning.state, tuner.target, rates),
            )
            self.advance = bind_pinned(_advance, parts, like=(True, 0, 0, 0, 0, 0))

    def suits(self, tuner: TunerState) -> bool:
        supervisor = tuner.supervisor
        return (
            self.controller is supervisor.controller
            and self.estimator is tuner.learner.estimator
            and self.tolerated is supervisor.tolerated
        )
