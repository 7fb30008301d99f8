"""Peterka's (1981) Bayesian filter for one output of a plant with sensor noise and a wandering load.

    A y(t) = B u(t - delay) + v(t)

Peterka takes the covariance of v as known. Here it follows from a *nominal* denominator A0 and one ratio,
the load's drift, and his factorisation is the load filter run on every entry of the regressor. That form can
also forget the load alone, at a load step. The statistic is the extended information matrix, of which each
delay and length of B is a part, so that one update serves them all. The nominal model decides how the data
are filtered and where the delay is sought. Its numbers are not the estimate: the prior on the gain, the delay
and the dominant lag is flat.

With several inputs each has its own A, and the equation is linearised about the nominal channels.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from estimators.jit import Array, Indices, Matrix, Vector
from estimators.models.model import Model
from estimators.models.process import strength
from estimators.recursive import _plant_filter_kernel as k
from estimators.recursive._plant_filter_kernel import BOUNDS, COLUMN, FIRST_TAP
from estimators.recursive._plant_filter_kernel import advance as advance_filter
from estimators.recursive._plant_posterior import LONGEST_B, PlantPosterior, solve
from estimators.recursive.load_filter import ONSET, ORDER

__all__ = ["BANDWIDTH", "ORDER", "PlantFilter", "PlantPosterior", "Structure", "advance_filter"]

# Samples that each tap averages, outwards from the nominal delay. Wide ones only have to find a new delay.
TAP_WIDTHS = (1, 1, 1, 2, 3, 4, 6, 9, 13, 19, 28, 42, 63, 94, 141, 211)
OFFSETS = [way * offset for offset in accumulate(TAP_WIDTHS, initial=0) for way in (-1, 1)]
# Response times beyond the nominal delay that the taps reach.
REACH = 1.5
# The loop's bandwidth, in radians a response time.
BANDWIDTH = 2.0


class Structure(NamedTuple):
    nominal: tuple[Model, ...]
    """One for each input, of order three at most."""
    loaded: int
    """The channel through which loads act."""
    drift: float
    noise: float
    response_time: int
    load_steps: bool = True
    """Whether a large innovation is taken for a load step."""


def _bounds(nominal: Model, response_time: int) -> list[int]:
    """The delays at which taps begin and end."""
    sizes = [abs(each) for each in nominal.b.tolist()]
    moment = sum(k * size for k, size in enumerate(sizes))
    centre = nominal.delay + round(moment / sum(sizes)) if any(sizes) else 1
    last = centre + max(round(REACH * response_time), LONGEST_B)
    return sorted({1 if (at := centre + each) < 1 else last if at > last else at for each in OFFSETS})


@dataclass(eq=False)
class PlantFilter:
    """The arrays are described with the kernel."""

    structure: Structure
    channels: Matrix
    edges: Indices
    weights: Vector
    lines: Matrix
    shares: Matrix
    load: Matrix
    states: Matrix
    queue: Matrix
    status: Vector
    information: Matrix

    def __post_init__(self) -> None:
        self._arrays = (
            *(self.channels, self.edges, self.weights, self.lines, self.shares, self.load, self.states),
            *(self.queue, np.zeros(len(self.weights)), self.status, self.information),
        )

    @classmethod
    def starting(cls, structure: Structure) -> Self:
        nominal, response_time, inputs = structure.nominal, structure.response_time, len(structure.nominal)
        bounds = [_bounds(channel, response_time) for channel in nominal]
        channels = np.zeros((inputs, k.B0 + max(len(channel.b) for channel in nominal)))
        edges = np.zeros((inputs, BOUNDS + max(map(len, bounds))), dtype=np.int64)
        size = 0
        for j, (channel, own) in enumerate(zip(nominal, bounds, strict=True)):
            scale = channels[j, k.SCALE] = 1 / strength(channel.a, np.ones(1), response_time)
            channels[j, k.A0 :][: len(channel.a) - 1] = channel.a[1:]
            channels[j, k.B0 :][: len(channel.b)] = channel.b / scale
            edges[j, : BOUNDS + len(own)] = size, max(channel.delay, 1), len(own) - 1, *own
            size += FIRST_TAP + len(own) - 1
        weights, load = np.zeros(size + 1), np.zeros((k.COVARIANCE + ORDER + 1, ORDER + 1))
        weights[edges[:, COLUMN]], weights[size] = -1, 1
        load[k.LOAD_A, :ORDER] = channels[structure.loaded, k.A0 : k.B0]
        load[k.LOAD_B, 0] = channels[structure.loaded, k.SCALE]
        status = np.zeros(k.STATUS_SIZE)
        status[: k.NOW] = (
            response_time,
            structure.drift,
            structure.noise,
            structure.loaded,
            structure.load_steps,
        )
        status[k.LEVEL] = status[k.INNOVATION] = math.nan
        status[k.LOST] = status[k.EXCESS] = 1
        status[k.LAST_BREAK] = status[k.EARLIER_BREAK] = -math.inf
        longest = int(max(edges[:, k.DELAY].tolist()) + channels.shape[1] + REACH * response_time)
        return cls(
            structure,
            channels,
            edges,
            weights,
            np.zeros((inputs, 1 << longest.bit_length())),
            np.zeros((inputs, ORDER)),
            load,
            np.zeros((size + 1, ORDER + 1)),
            np.zeros((ONSET + 1, size + 1)),
            status,
            np.zeros((size + 1, size + 1)),
        )

    def run(self, y: Vector, u: Matrix) -> None:
        """Learn from each y and the column of u that followed it. NaN is no reading, infinity a gap."""
        advance_filter(y, u, *self._arrays)

    def arguments(self, y: Vector, u: Matrix) -> tuple[Array, ...]:
        """Those with which `advance_filter` is `run`, for a caller that binds it."""
        return y, u, *self._arrays

    @property
    def innovation(self) -> float:
        """The last reading less its prediction."""
        return float(self.status[k.INNOVATION])

    @property
    def excess(self) -> float:
        """The recent innovations' variance over what is expected: near 1 while the estimate is right."""
        return float(self.status[k.EXCESS])

    @property
    def since_breaks(self) -> tuple[float, float]:
        """Samples since the last break, and since the one before."""
        status = self.status.tolist()
        return status[k.NOW] - status[k.LAST_BREAK], status[k.NOW] - status[k.EARLIER_BREAK]

    @property
    def learned(self) -> int:
        """Samples that were excited enough to learn from."""
        return int(self.status[k.LEARNED])

    def predict_with(self, posterior: PlantPosterior | None, noise: float) -> None:
        """Until this is called, the innovations are the nominal model's."""
        self.status[k.NOISE] = max(noise, self.structure.noise)
        if posterior:
            self.weights[:] = posterior.weights

    def posterior(self) -> PlantPosterior | None:
        """At the most probable delays. None until an input has moved."""
        structure, arrays = self.structure, (self.information, self.channels, self.edges)
        count, bandwidth = self.status.item(k.WEIGHT), BANDWIDTH / structure.response_time
        return solve(structure.nominal, *arrays, count, structure.noise, bandwidth)
