"""The recent past of every signal, from which regressors are gathered.

`past` has a row for each signal: ones, the outputs, the inputs, then any that the method makes itself.
Column `NOW + k` is lag k. The columns before `NOW` say how a signal is measured from its reference;
in the row of ones they hold counters instead. A *tap* is the (row, column) of one regressor.
"""

import numpy as np
from numpy.typing import DTypeLike

from estimators.jit import Array, Indices, lean_kernel

ONES, FIRST_OUTPUT = 0, 1
REFERENCE, PULL, LOGARITHM, NOW = 0, 1, 2, 3
FILLED, STILL, CENTRE_NEXT = 0, 1, 2

# A larger magnitude is treated as not finite: an update multiplies samples to about the eighth power.
LARGEST = 1e30

Tap = tuple[int, int]
CONSTANT: Tap = (ONES, NOW)


def lags(row: int, first: int, count: int) -> list[Tap]:
    return [(row, NOW + first + k) for k in range(count)]


def new_history(signals: int, taps: Indices, centre: bool, dtype: DTypeLike = np.float64) -> Array:
    """Room for `taps`. With `centre`, signals are measured from their first sample."""
    past = np.zeros((1 + signals, taps[..., 1].max() + 1), dtype)
    past[ONES, NOW:] = 1
    past[ONES, CENTRE_NEXT] = centre
    return past


@lean_kernel
def push(past: Array, row: Array, outputs: int) -> bool:
    """Shift `row` into `past`, and say whether every lag now holds a sample.

    A reference moves towards its signal by the share `PULL`: 0 keeps levels and 1 gives differences.
    `STILL` counts the samples since an input last moved, or an output if there is no input.
    """
    for i in range(len(row)):
        if not abs(row[i]) < LARGEST or (past[1 + i, LOGARITHM] != 0 and row[i].real <= 0):
            past[ONES, FILLED] = 0
            return False
    filled = past[ONES, FILLED].real
    for signal in range(1, len(past)):
        for k in range(past.shape[1] - 1, NOW, -1):
            past[signal, k] = past[signal, k - 1]
    past[ONES, STILL] += 1
    for i in range(len(row)):
        signal = 1 + i
        value = np.log(row[i].real) if past[signal, LOGARITHM] != 0 else row[i]
        if past[ONES, CENTRE_NEXT] != 0:
            past[signal, REFERENCE] = value
        value -= past[signal, REFERENCE]
        past[signal, REFERENCE] += past[signal, PULL] * value
        if value != past[signal, NOW] and (i >= outputs or len(row) == outputs):
            past[ONES, STILL] = 0
        past[signal, NOW] = value
    past[ONES, CENTRE_NEXT] = 0
    past[ONES, FILLED] = filled + 1
    return bool(filled + 1 >= past.shape[1] - NOW)


@lean_kernel
def gather(past: Array, taps: Indices, regressor: Array) -> None:
    for i in range(len(taps)):
        regressor[i] = past[np.uint64(taps[i, 0]), np.uint64(taps[i, 1])]


@lean_kernel
def fill(values: Array, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@lean_kernel
def report(out: Array, error: float, variance: float) -> None:
    """Write an error, its variance and its Gaussian log-density. A complex error is taken as circular."""
    square = (error * error.conjugate()).real
    out[0] = error
    out[1] = variance
    if isinstance(error, complex):
        out[2] = -(np.log(np.pi * variance) + square / variance)
    else:
        out[2] = -0.5 * (np.log(2 * np.pi * variance) + square / variance)
