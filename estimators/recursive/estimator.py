"""The verbs that every on-line estimator has."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import columns, positive, same_length
from estimators.jit import Array, bind_pinned, lean_kernel
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.recursive import _history

SNAPSHOT_VERSION = 1

_new_tuple = tuple.__new__
_advance: Any = None
"""In each copy of `_one_row`, a method's kernel."""


def _one_row(arguments: tuple[Array, ...], y: float, u: float) -> tuple[float, float, float]:
    row, out = arguments[0], arguments[1]
    row[0, 0], row[0, 1] = y, u
    _advance(*arguments)
    return out[0, 0], out[0, 1], out[0, 2]


@cache
def _on_floats(kernel: Callable[..., None]) -> Callable[..., Any]:
    """A copy with its own globals, since numba cannot cache a closure over a kernel."""
    return lean_kernel(FunctionType(_one_row.__code__, globals() | {"_advance": kernel}))


class Innovation(NamedTuple):
    """How a sample compared with its prediction; NaN where there was none.

    Floats for one output. `error` and `variance` have an axis for several outputs, and from `run`
    every field has a first axis for time.
    """

    error: Any
    variance: Any
    log_likelihood: Any


@runtime_checkable
class Estimator(Protocol):
    def update(self, y: ArrayLike, u: ArrayLike = ...) -> Innovation:
        """Learn from one row of a log: y measured, then u applied. A row that is not finite is a gap."""

    def run(self, y: ArrayLike, u: ArrayLike | None = ...) -> Innovation:
        """`update` for each row."""

    def model(self) -> Model | ModelMatrix:
        """The present estimate. Before any data, B is zero."""

    def gap(self) -> None:
        """Samples were missed: refill the regressor before learning again."""

    def snapshot(self) -> dict[str, Any]:
        """A copy of the state."""

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Continue from the snapshot of an estimator with the same settings."""


class Recursive:
    """Runs `kernel(rows, out, *layout, *state)`, so that `update` and `run` are the same code.

    A row is the outputs, then the inputs. A row of `out` is the errors, their variances and the
    log-likelihood. `layout` never changes; `state` starts with the history, `past`.
    """

    def __init__(
        self,
        kernel: Callable[..., None],
        layout: tuple[Array, ...],
        state: dict[str, Array],
        shape: tuple[int, int],
        sample_time: float,
    ) -> None:
        self.outputs, self.inputs = shape
        self.sample_time = positive("sample_time", sample_time)
        self._kernel = kernel
        self._state = state
        self._past = state["past"]
        self._complex = np.iscomplexobj(self._past)
        # For plain floats: a way round numpy and the look-up of types, which cost more than an update.
        self._direct: Callable[[float, float], tuple[float, float, float]] | None = None
        self._row = np.zeros((1, self.outputs + self.inputs), self._past.dtype)
        self._out = np.zeros((1, 2 * self.outputs + 1), self._past.dtype)
        self._arguments = (self._row, self._out, *layout, *state.values())

    def update(self, y: ArrayLike, u: ArrayLike = ()) -> Innovation:
        """Learn from one row of a log: y measured, then u applied. A row that is not finite is a gap."""
        direct = self._direct
        if direct is not None and isinstance(y, float) and isinstance(u, float):
            return _new_tuple(Innovation, direct(y, u))
        return self._update(y, u)

    def _update(self, y: ArrayLike, u: ArrayLike) -> Innovation:
        row = self._row
        row[0, : self.outputs] = self._sample("y", y, self.outputs)
        row[0, self.outputs :] = self._sample("u", u, self.inputs)
        self._kernel(*self._arguments)
        if self._direct is None and row.shape == (1, 2) and not self._complex:
            self._direct = bind_pinned(_on_floats(self._kernel), self._arguments, like=(0.0, 0.0))
        if self.outputs == 1:
            error, variance, likelihood = self._out.tolist()[0]
            return Innovation(error, variance.real, likelihood.real)
        out = self._out[0].copy()
        return Innovation(out[: self.outputs], out[self.outputs : -1], float(out[-1]))

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Innovation:
        """`update` for each row."""
        outputs = self._table("y", y, self.outputs)
        if u is None and self.inputs:
            raise ValueError(f"u is missing: this estimator has {self.inputs} input(s)")
        inputs = outputs[:, :0] if u is None else self._table("u", u, self.inputs)
        same_length(outputs, inputs)
        rows = np.ascontiguousarray(np.concatenate((outputs, inputs), axis=1))
        out = np.empty((len(rows), self._out.shape[1]), rows.dtype)
        self._kernel(rows, out, *self._arguments[2:])
        if self.outputs == 1:
            return Innovation(out[:, 0], out[:, 1].real, out[:, 2].real)
        return Innovation(out[:, : self.outputs], out[:, self.outputs : -1], out[:, -1])

    def gap(self) -> None:
        """Samples were missed: refill the regressor before learning again."""
        self._past[_history.ONES, _history.FILLED] = 0

    def snapshot(self) -> dict[str, Any]:
        """A copy of the state."""
        arrays = {name: array.copy() for name, array in self._state.items()}
        return {"version": SNAPSHOT_VERSION, "method": type(self).__name__, **arrays}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Continue from the snapshot of an estimator with the same settings. A refusal changes nothing."""
        if snapshot.get("version") != SNAPSHOT_VERSION:
            raise ValueError(f"cannot read a snapshot of version {snapshot.get('version')!r}")
        if snapshot.get("method") != type(self).__name__:
            raise ValueError(f"the snapshot is of {snapshot.get('method')}, not {type(self).__name__}")
        for name, array in self._state.items():
            saved = np.asarray(snapshot.get(name))
            if saved.shape != array.shape or saved.dtype != array.dtype:
                raise ValueError(f"the snapshot was taken with other settings: its {name!r} does not fit")
            if not np.isfinite(saved).all():
                raise ValueError(f"the snapshot is damaged: its {name!r} is not finite")
        for name, array in self._state.items():
            array[...] = snapshot[name]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_direct": None}

    def _sample(self, name: str, values: ArrayLike, count: int) -> Array:
        array = np.asarray(values)
        if array.size != count:
            raise ValueError(f"{name} must have {count} value(s), not {array.size}")
        if array.dtype.kind not in ("biufc" if self._complex else "biuf"):
            raise ValueError(f"{name} must hold {'' if self._complex else 'real '}numbers, not {values!r}")
        return array

    def _table(self, name: str, values: ArrayLike, count: int) -> Array:
        if self._complex:
            parts = np.asarray(values)
            return columns(name, parts.real, count) + 1j * columns(name, parts.imag, count)
        return columns(name, values, count)


def as_model(rows: list[list[Model]]) -> Model | ModelMatrix:
    """A `Model` for one channel, else a `ModelMatrix`."""
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    return ModelMatrix(tuple(map(tuple, rows)))
