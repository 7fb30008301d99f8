"""What controllers would make of the model: the loop's own design, and a PID."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

import controllers
from controllers import Controller, DesignError, Margins, PidGains
from estimators import ModelMatrix
from estimators.jit import Matrix, Vector
from service.config.tuning import TuningSettings
from service.loop.tuner import SelfTuner, Setup
from service.offline.identify.features import settling_samples
from service.offline.identify.loop_file import command_count, ranges
from service.offline.logs import Log
from service.plants.linear import LinearPlant
from service.storage.model_file import for_a_loop

# Every signal starts in the middle of its range. A step needs this share of a command's range.
_MIDDLE, _EFFORT = 0.5, 0.1
_SHORTEST_TURN, _LONGEST_TURN = 40, 8000  # samples

Policy = Callable[[Vector, Vector, Vector], Vector]
"""From the outputs, the commands last applied and the setpoints, to commands."""


@dataclass(frozen=True, eq=False)
class Preview:
    """Changes from the start, in engineering units: a step of each setpoint in turn, then a load."""

    name: str
    margins: Margins
    setpoints: Matrix
    y: Matrix
    u: Matrix
    gains: PidGains | None = None


class Proposer:
    """Works on the scale of a loop with the ranges that `--save-config` writes."""

    def __init__(self, log: Log, model: ModelMatrix) -> None:
        self._output_spans, self._input_spans = (np.ptp(ends, axis=1) for ends in ranges(log))
        self._commands = command_count(log)
        self._model = for_a_loop(model).rescaled(1 / self._output_spans, 1 / self._input_spans)
        self._plant = tuple(row[: self._commands] for row in self._model.channels)
        # Control hastens a lag, but not a delay.
        slowest = max(settling_samples(each) // 3 + 8 * each.delay for row in self._plant for each in row)
        self._turn = int(np.clip(slowest, _SHORTEST_TURN, _LONGEST_TURN))

    def loop(self) -> Preview:
        """The loop's default design. Raises `DesignError` where there is none."""
        outputs, inputs = self._model.shape
        if self._commands < outputs:
            raise DesignError("a loop needs as many commands as measurements")
        setup = Setup(
            outputs=outputs,
            commands=self._commands,
            disturbances=inputs - self._commands,
            sample_time=self._model.sample_time,
            tuning=TuningSettings(freeze=True, probe=0),
            estimator=None,
            controller=None,
            rates=np.full(self._commands, np.inf),
            soft_limits=np.tile([-np.inf, np.inf], (outputs, 1)),
            model=self._model,
        )
        tuner = SelfTuner(setup)
        if (margins := tuner.margins) is None:
            raise DesignError(tuner.events[-1][1] if tuner.events else tuner.reason)
        still = np.full(inputs - self._commands, _MIDDLE)
        return self._trial(
            "selftune", margins, lambda y, u, w: tuner.control(y, np.append(u, still), w, learn=False)
        )

    def pid(self) -> Preview:
        """For one output. Raises `DesignError` where there is none."""
        channel = self._plant[0][0]
        law = controllers.pid(channel)
        running = Controller(law, 0.0, 1.0)
        running.track(_MIDDLE, _MIDDLE)
        trial = self._trial(
            "PID", controllers.margins(channel, law), lambda y, _, w: np.array([running.step(y[0], w[0])])
        )
        return replace(trial, gains=law.pid and law.pid.rescaled(self._output_spans[0], self._input_spans[0]))

    def _trial(self, name: str, margins: Margins, policy: Policy) -> Preview:
        outputs, turn, lead = len(self._plant), self._turn, self._turn // 10
        length = lead + (outputs + 1) * turn
        reach = np.array([[channel.step_response(turn)[-1] for channel in row] for row in self._plant])
        steps = np.minimum(_EFFORT / (np.abs(np.linalg.pinv(reach)).max(axis=0) + 1e-12), _EFFORT)
        setpoints, load = np.zeros((length, outputs)), np.zeros((length, self._commands))
        for output, step in enumerate(steps):
            setpoints[lead + output * turn :, output] = step
        load[lead + outputs * turn :, 0] = min(_EFFORT, steps[0] / (np.abs(reach[0, 0]) + 1e-12)) / 2

        y, u, rest = np.zeros((length, outputs)), np.zeros_like(load), [0.0] * self._commands
        plant = LinearPlant(ModelMatrix(self._plant), self._model.sample_time, (rest, [0.0] * outputs), rest)
        for now in range(1, length):
            plant.advance((u[now - 1] + load[now - 1]).tolist())
            y[now] = plant.outputs
            u[now] = policy(y[now] + _MIDDLE, u[now - 1] + _MIDDLE, setpoints[now] + _MIDDLE) - _MIDDLE
        spans = self._output_spans
        return Preview(name, margins, setpoints * spans, y * spans, u * self._input_spans[: self._commands])
