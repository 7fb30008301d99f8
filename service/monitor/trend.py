"""A loop's recent signals and models. Recording is on the sample path; everything else is not."""

import secrets
import time
from collections import deque
from collections.abc import Callable
from functools import cache
from math import nan
from struct import Struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators import ModelMatrix
from estimators.jit import Matrix
from service.loop.loop import Loop
from service.loop.tuner.active_controller import ActiveController

# Sixteen or more of the plant's time scales, in 41 kB for one channel.
ROWS = 1024
MODELS = 12
# Rows between two notes of the recursive estimate.
ESTIMATE_EVERY = 8
# Under overload, only one in so many of the samples that follow a gap gets a row, which costs a tenth of it.
GAPS_A_ROW = 4
OUTPUT_COLUMNS = ("setpoint", "measurement", "prediction", "deviation")
FIRST_SIGNAL = 5

Rows = NDArray[Any]


class Adoption(NamedTuple):
    time: float
    """Seconds since 1970."""
    model: ModelMatrix
    """Scaled."""


class GainEstimate(NamedTuple):
    time: float
    """Seconds since 1970."""
    gains: Matrix
    """Scaled, by output and input."""
    relative_errors: Matrix


@cache
def _row_writer(signals: int) -> Callable[..., None]:
    return Struct(f"=dII?xxx{signals}f").pack_into


class TrendBuffer:
    """A row for each of the tuner's: one sample, or the mean of `decimation` where the plant is much slower.

    Signals are shares of their ranges, which single precision holds well whatever the units.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        outputs, commands = len(loop.measurements), len(loop.actuators)
        self._layout = np.dtype(
            [("time", "f8"), ("gaps", "u4"), ("decimation", "u4"), ("in_charge", "?")]
            + [(name, "f4", (outputs,)) for name in OUTPUT_COLUMNS]
            + [("command", "f4", (commands,))],
            align=True,
        )
        self._write = _row_writer(len(OUTPUT_COLUMNS) * outputs + commands)
        self._size = self._layout.itemsize
        self._ring = bytearray(ROWS * self._size)
        self.table = np.frombuffer(self._ring, np.float32).reshape(ROWS, -1)
        """The same memory: row n is at n % ROWS, with its signals from column FIRST_SIGNAL on."""
        self._single = outputs == commands == 1
        self._controller: ActiveController | None = None
        self._unknown = self._deviation = [nan] * outputs
        self._sums, self._summed = [0.0] * outputs, 0
        self._models: deque[Adoption] = deque(maxlen=MODELS)
        self.estimates: deque[GainEstimate] = deque(maxlen=ROWS // ESTIMATE_EVERY)
        self._estimate_due = self._gaps = 0
        self.identity = secrets.token_hex(4)
        self.samples = loop.event_log.samples
        """The loop's count when it was last recorded."""
        self.written = 0
        """Rows so far, overwritten ones included."""

    def record(self, now: float) -> None:
        """Call after each sample. `now` is monotonic."""
        loop = self._loop
        event_log = loop.event_log
        self.samples = event_log.samples
        if loop.overloaded and event_log.gaps != self._gaps:
            self._gaps = event_log.gaps
            if self._gaps % GAPS_A_ROW:
                return
        if loop.interlock.fault:
            return
        tuner = loop.tuner
        controller = tuner.supervisor.controller
        if controller is not self._controller:
            self._follow(controller)
        if tuner.after_gap:
            controller = None
        try:
            if not self._single or tuner.history.decimation > 1:
                self._record_any(now, controller)
                return
            # The usual loop, spelt out because lists would cost three times as much.
            sensor, actuator = loop.measurements[0], loop.actuators[0]
            low, span, command = sensor.low, sensor.span, actuator.command
            self._write(
                self._ring,
                self.written % ROWS * self._size,
                now,
                event_log.gaps & 0xFFFFFFFF,
                1,
                controller is not None and controller.in_charge,
                (loop.operator.setpoint[0] - low) / span,
                (sensor.value - low) / span,
                nan if controller is None else controller.prediction.item(0),
                self._deviation[0],
                ((command if command == command else actuator.applied) - actuator.low) / actuator.span,
            )
            self.written += 1
        except OverflowError:
            # A prediction that has run away beyond single precision is not worth a row.
            pass

    def _record_any(self, now: float, controller: ActiveController | None) -> None:
        loop, sums = self._loop, self._sums
        sensors, history = loop.measurements, loop.tuner.history
        for i, sensor in enumerate(sensors):
            sums[i] += sensor.value
        self._summed += 1
        if history.collected and self._summed < history.decimation:
            return
        count, self._sums, self._summed = self._summed, [0.0] * len(sums), 0
        commands = [each.command if each.command == each.command else each.applied for each in loop.actuators]
        self._write(
            self._ring,
            self.written % ROWS * self._size,
            now,
            loop.event_log.gaps & 0xFFFFFFFF,
            history.decimation,
            controller is not None and controller.in_charge,
            *[(value - s.low) / s.span for value, s in zip(loop.operator.setpoint, sensors, strict=True)],
            *[(total / count - s.low) / s.span for total, s in zip(sums, sensors, strict=True)],
            *(self._unknown if controller is None else controller.prediction.tolist()),
            *self._deviation,
            *[(value - a.low) / a.span for value, a in zip(commands, loop.actuators, strict=True)],
        )
        self.written += 1

    def _follow(self, controller: ActiveController | None) -> None:
        self._controller = controller
        self._deviation = self._unknown if controller is None else controller.deviation.tolist()
        self._note_model()

    def _note_model(self) -> None:
        model = None if self._loop.interlock.fault else self._loop.strategy.model
        if model is not None and not (self._models and self._models[-1].model is model):
            self._models.append(Adoption(time.time(), model))

    def note_estimate(self) -> None:
        """Call when the state is published or viewed, since a sample has no time to work it out."""
        if self.written < self._estimate_due or self._loop.interlock.fault:
            return
        if estimate := self._loop.strategy.estimate:
            self._estimate_due = self.written + ESTIMATE_EVERY
            self.estimates.append(GainEstimate(time.time(), estimate.model.gain, estimate.gain_errors))

    def models(self) -> list[Adoption]:
        """Oldest first; the last is in use."""
        self._note_model()
        return list(self._models)

    def latest(self, count: int = ROWS) -> Rows:
        """A copy of up to `count` rows, oldest first."""
        stop = self.written % ROWS * self._size
        start = stop - max(min(count, self.written, ROWS), 0) * self._size
        raw = self._ring[start:stop] if start >= 0 else self._ring[start:] + self._ring[:stop]
        return np.frombuffer(raw, self._layout)
