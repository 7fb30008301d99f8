"""How a parameter is assumed to move: the generalised random walk (Young)."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from estimators.jit import Matrix, Vector
from estimators.recursive._kalman import BETA

# A slope's prior variance as a share of its parameter's: it could cross the whole prior in 100 samples.
SLOPE_PRIOR = 1e-4


@dataclass(frozen=True)
class Walk:
    """p <- alpha p + beta slope + delta w1, and slope <- gamma slope + epsilon w2.

    The variance of each w, over that of the observation noise, is the parameter's noise-variance ratio.
    The defaults give the plain random walk.
    """

    alpha: float = 1.0
    beta: float = 0.0
    gamma: float = 0.0
    delta: float = 1.0
    epsilon: float = 0.0

    def __post_init__(self) -> None:
        if not (np.isfinite(astuple(self)).all() and abs(self.alpha) <= 1 and abs(self.gamma) <= 1):
            raise ValueError(f"a walk must be finite, with alpha and gamma from -1 to 1, not {self}")


NAMED = {"random": Walk(), "integrated": Walk(beta=1.0, gamma=1.0, delta=0.0, epsilon=1.0)}
OneWalk = Walk | Literal["random", "integrated"]
Walks = OneWalk | Sequence[OneWalk]


def walk_table(walk: Walks, count: int) -> Matrix:
    """The walks as the kernels read them, for noise-variance ratios of 1."""
    walks = [walk] * count if isinstance(walk, Walk | str) else list(walk)
    found = [NAMED.get(each) if isinstance(each, str) else each for each in walks]
    rows = [(w.alpha, w.beta, w.gamma, w.delta**2, w.epsilon**2, 0) for w in found if isinstance(w, Walk)]
    if not len(rows) == len(walks) == count:
        raise ValueError(f'walk must be "random", "integrated", a Walk, or {count} of these, not {walk!r}')
    return np.array(rows, dtype=np.float64).T.copy()


def with_ratios(table: Matrix, nvr: Vector) -> Matrix:
    return np.vstack((table[:3], table[3:] * nvr))


def ratios(nvr: ArrayLike | Sequence[float | None] | None, count: int, may_be_unknown: bool) -> Vector:
    """One for each parameter, NaN where it is to be estimated."""
    values = np.array(nvr, dtype=np.float64)
    known = values[~np.isnan(values)] if may_be_unknown else values
    if values.shape not in ((), (count,)) or not (np.isfinite(known) & (known >= 0)).all():
        raise ValueError(f"nvr must be one number, or {count} of them, finite and not negative; not {nvr!r}")
    return np.full(count, values)


def initial_state(table: Matrix, prior: Vector) -> tuple[Vector, Matrix]:
    variances = np.concatenate((prior, SLOPE_PRIOR * prior)) if table[BETA].any() else prior
    return np.zeros(len(variances)), np.diag(variances)
