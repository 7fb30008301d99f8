"""Runs a law: limits, anti-windup and bumpless changes."""

import math
from typing import Any

import numpy as np

from controllers.law import Law
from estimators.jit import Matrix, kernel
from estimators.models.polynomials import padded

# Rows of the history, and of the weights on it.
SETPOINT, MEASUREMENT, APPLIED, ASKED = range(4)
# Samples kept for a new law to catch up on: five time constants of an observer pole at 0.99.
MEMORY = 512
# Share of a bump that is left after each sample, so that it is gone in about twenty.
FADE = 0.8
# Share of the command's range by which a readback may differ before it is believed. Valves stick
# and round by a few percent; believing that would stall the integral action.
SLACK = 0.05


class Controller:
    """Applies `law` with commands from `low` to `high` that move by at most `rate` a sample.

    Unless `track` or `applied` says otherwise, the plant is taken to start at rest, with the
    command at the value nearest 0 that the limits allow.
    """

    def __init__(
        self, law: Law, low: float = -math.inf, high: float = math.inf, rate: float = math.inf
    ) -> None:
        if not low < high:
            raise ValueError(f"low must be below high, not {low} and {high}")
        if not rate > 0:
            raise ValueError(f"rate must be positive, not {rate}")
        self._low, self._high, self._rate = float(low), float(high), float(rate)
        self._slack = SLACK * (high - low) if math.isfinite(high - low) else 0.0
        self._law, self._weights = law, _weights(law)
        self._history = np.zeros((4, _capacity(self._weights)))
        self._samples = 0
        self._command = self._clip(0.0)
        self._offset = 0.0
        self._tracking = False

    @property
    def law(self) -> Law:
        return self._law

    def step(self, y: float, setpoint: float, applied: float | None = None) -> float:
        """The next command. `applied` is what the actuator got since the last step, if that differs."""
        last = self._command if applied is None else self._believed(float(applied))
        # The law is not told of the bump, which it would otherwise add up from sample to sample.
        wanted = self._clip(self._record(y, setpoint, last + self._offset))
        self._offset = wanted - last if self._tracking else FADE * self._offset
        self._tracking = False
        # Where the actuator was left outside the limits, they win over the rate.
        self._command = self._clip(min(max(wanted - self._offset, last - self._rate), last + self._rate))
        return self._command

    def track(self, y: float, applied: float) -> None:
        """One sample while someone else drives. The next `step` starts from the command applied."""
        self._record(y, y, float(applied))
        self._command, self._offset, self._tracking = float(applied), 0.0, True

    def swap(self, law: Law) -> None:
        """Change law without a bump: it catches up on recent samples, and the difference fades."""
        weights = _weights(law)
        before = self._history[ASKED, self._newest]
        history = np.roll(self._history, -self._samples, axis=1)
        extra = max(_capacity(weights) - history.shape[1], 0)
        history = np.pad(history, ((0, 0), (extra, 0)), mode="edge") if extra else history
        # The law starts from rest: the old law's noise in its place would set a slow observer ringing.
        start = weights.shape[1]
        history[:, :start] = history[[MEASUREMENT, MEASUREMENT, APPLIED, APPLIED], start - 1, None]
        _catch_up(history, weights)
        self._law, self._weights, self._history = law, weights, history
        if self._samples:
            self._samples = history.shape[1]
            self._offset += self._clip(float(history[ASKED, -1])) - self._clip(float(before))

    def snapshot(self) -> dict[str, Any]:
        return {
            "law": self._law.to_dict(),
            "history": self._history.copy(),
            "samples": self._samples,
            "command": self._command,
            "bump": self._offset,
            "tracking": self._tracking,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Continue from `snapshot`, with the law that it holds."""
        law = Law.from_dict(snapshot["law"])
        weights, history = _weights(law), np.array(snapshot["history"], dtype=np.float64, order="C")
        samples, tracking = int(snapshot["samples"]), bool(snapshot["tracking"])
        command, offset = float(snapshot["command"]), float(snapshot["bump"])
        if history.ndim != 2 or len(history) != 4 or history.shape[1] <= weights.shape[1]:
            raise ValueError(f"the snapshot's history has shape {history.shape}, which does not fit its law")
        if not (np.isfinite(history).all() and math.isfinite(command + offset)):
            raise ValueError("the snapshot holds a value that is not finite")
        self._law, self._weights, self._history = law, weights, history
        self._samples, self._command, self._offset, self._tracking = samples, command, offset, tracking

    @property
    def _newest(self) -> int:
        return int((self._samples - 1) % self._history.shape[1])

    def _clip(self, command: float) -> float:
        return min(max(command, self._low), self._high)

    def _believed(self, applied: float) -> float:
        """The last command, moved to within the slack of what was applied. The rest counts as a load."""
        if self._tracking or not self._samples or not math.isfinite(applied):
            return applied
        return min(max(self._command, applied - self._slack), applied + self._slack)

    def _record(self, y: float, setpoint: float, applied: float) -> float:
        """Add a sample to the history; return what the law asks for."""
        if not math.isfinite(y + setpoint + applied):
            raise ValueError(f"y, setpoint and applied must be finite, not {y}, {setpoint} and {applied}")
        if not self._samples:
            self._history[:] = [[y], [y], [applied], [applied]]
        asked = _advance(self._history, self._weights, self._samples, float(y), float(setpoint), applied)
        if not math.isfinite(asked):
            raise ValueError(f"the command overflows for y = {y} and setpoint = {setpoint}")
        self._samples += 1
        return asked


def _weights(law: Law) -> Matrix:
    """The weight of each row of the history, at each lag, in the command asked."""
    polynomials = [np.asarray(each, dtype=np.float64) for each in (law.r, law.s, law.t, law.observer)]
    if not all(each.ndim == 1 and len(each) and np.isfinite(each).all() for each in polynomials):
        raise ValueError("a law's r, s, t and observer must be lists of finite numbers")
    r, s, t, observer = (padded(each, max(map(len, polynomials))) for each in polynomials)
    if not np.allclose([r[0], observer[0]], 1):
        raise ValueError("a law's r and observer must start with 1")
    return np.array([t, -s, observer - r, -observer])


def _capacity(weights: Matrix) -> int:
    return max(MEMORY, 2 * int(weights.shape[1]))


@kernel
def _ask(history: Matrix, weights: Matrix, at: int, y: float, setpoint: float) -> float:
    """The command for column `at` of the circular history, from the columns before it."""
    asked: float = weights[SETPOINT, 0] * setpoint + weights[MEASUREMENT, 0] * y
    for lag in range(1, weights.shape[1]):
        for row in range(4):
            asked += weights[row, lag] * history[row, at - lag]
    return asked


@kernel
def _advance(
    history: Matrix, weights: Matrix, samples: int, y: float, setpoint: float, applied: float
) -> float:
    """Write one sample into `history` in place, if the command asked is finite; return that command."""
    at = samples % history.shape[1]
    history[APPLIED, at - 1] = applied
    asked = _ask(history, weights, at, y, setpoint)
    if np.isfinite(asked):
        history[SETPOINT, at], history[MEASUREMENT, at], history[ASKED, at] = setpoint, y, asked
    return asked


@kernel
def _catch_up(history: Matrix, weights: Matrix) -> None:
    """Rewrite in place, oldest first, what this law would have asked."""
    for at in range(weights.shape[1], history.shape[1]):
        history[ASKED, at] = _ask(history, weights, at, history[MEASUREMENT, at], history[SETPOINT, at])
