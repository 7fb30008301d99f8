"""Argument checks whose errors name the argument."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from estimators.jit import Indices, Matrix

# Stated limits. They keep a slip of the keyboard from asking for gigabytes.
MAX_ORDER = 64
MAX_DELAY = 10_000
MAX_PARAMETERS = 2_048


def whole(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def positive(name: str, value: object, most: float = math.inf) -> float:
    if not isinstance(value, (float, Real)) or not math.isfinite(value) or not 0 < float(value) <= most:
        bound = "finite" if most == math.inf else f"at most {most:g}"
        raise ValueError(f"{name} must be above 0 and {bound}, not {value!r}")
    return float(value)


def wholes(name: str, values: ArrayLike, shape: tuple[int, ...], least: int, most: int) -> Indices:
    """One whole number for all channels, or one for each."""
    try:
        spread = np.broadcast_to(values, shape)
    except ValueError:
        size = " by ".join(map(str, shape))
        raise ValueError(f"{name} must be one number or {size} of them, not {values!r}") from None
    checked = [whole(name, value, least, most) for value in spread.ravel().tolist()]
    return np.array(checked, dtype=np.int64).reshape(shape)


def columns(name: str, values: ArrayLike, count: int | None = None) -> Matrix:
    """Real samples as rows, one column a channel."""
    if np.iscomplexobj(values):
        raise ValueError(f"{name} must be real, not complex")
    table = np.asarray(values, dtype=np.float64)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or count not in (None, table.shape[1]):
        wanted = "one column a channel" if count is None else f"{count} column(s)"
        raise ValueError(f"{name} must have one row a sample and {wanted}, not shape {np.shape(values)}")
    return table


def finite(name: str, table: Matrix) -> Matrix:
    if not np.isfinite(table).all():
        raise ValueError(f"{name} is not finite at index {np.argwhere(~np.isfinite(table))[0][0]}")
    return table


def same_length(y: Matrix, u: Matrix, name: str = "u") -> None:
    if len(y) != len(u):
        raise ValueError(f"y has {len(y)} samples but {name} has {len(u)}")
