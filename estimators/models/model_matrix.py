"""A model with several inputs and outputs."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.checks import columns
from estimators.jit import Complex, Matrix
from estimators.models.model import Model, control_system, in_powers_of_z


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """Output i is the sum over inputs j of `channels[i][j]`, each with its own dynamics and delay.

    The noise of an output is counted once: every channel in a row carries the same C, D and variance.
    """

    channels: tuple[tuple[Model, ...], ...]

    def __post_init__(self) -> None:
        rows = tuple(tuple(row) for row in self.channels)
        if not rows or not rows[0] or any(len(row) != len(rows[0]) for row in rows):
            raise ValueError("channels must have a row for each output, all with one model for each input")
        for channel in (channel for row in rows for channel in row):
            if not isinstance(channel, Model):
                raise ValueError(f"every channel must be a Model, not {channel!r}")
            if not math.isclose(channel.sample_time, rows[0][0].sample_time):
                raise ValueError("every channel must have the same sample_time")
        object.__setattr__(self, "channels", rows)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of outputs and of inputs."""
        return len(self.channels), len(self.channels[0])

    @property
    def sample_time(self) -> float:
        return self.channels[0][0].sample_time

    @property
    def gain(self) -> Matrix:
        """Static gains by output and input; NaN for an integrator."""
        return np.array([[channel.gain for channel in row] for row in self.channels], dtype=np.float64)

    def simulate(self, u: ArrayLike, noise: ArrayLike | None = None) -> Matrix:
        """The outputs from rest, a row a sample. `noise` is e itself, with a column for each output."""
        inputs = columns("u", u, self.shape[1])
        sources = None if noise is None else columns("noise", noise, self.shape[0])
        y = np.zeros((len(inputs), self.shape[0]))
        for i, row in enumerate(self.channels):
            for j, channel in enumerate(row):
                y[:, i] += channel.simulate(inputs[:, j], None if sources is None or j else sources[:, i])
        return y

    def step_response(self, samples: int) -> NDArray[np.float64]:
        """By output, input and sample."""
        return np.array([[channel.step_response(samples) for channel in row] for row in self.channels])

    def frequency_response(self, frequencies: ArrayLike) -> Complex:
        """By output, input and frequency, in radians per unit of `sample_time`."""
        return np.array(
            [[channel.frequency_response(frequencies) for channel in row] for row in self.channels]
        )

    def to_scipy(self) -> Any:
        """A discrete `scipy.signal.StateSpace`, with separate states for each channel."""
        from scipy.linalg import block_diag
        from scipy.signal import StateSpace

        parts = [[channel.to_scipy().to_ss() for channel in row] for row in self.channels]
        return StateSpace(
            block_diag(*(part.A for row in parts for part in row)),
            np.vstack([block_diag(*(part.B for part in row)) for row in parts]),
            block_diag(*(np.hstack([part.C for part in row]) for row in parts)),
            np.block([[part.D for part in row] for row in parts]),
            dt=self.sample_time,
        )

    def to_control(self) -> Any:
        """A python-control `TransferFunction`. Needs the `control` package."""
        pairs = [[in_powers_of_z(channel) for channel in row] for row in self.channels]
        numerators, denominators = ([[pair[k] for pair in row] for row in pairs] for k in (0, 1))
        return control_system(numerators, denominators, self.sample_time)

    def rescaled(self, outputs: ArrayLike, inputs: ArrayLike) -> Self:
        """The same plant when each output and each input is multiplied by its factor."""
        return type(self)(
            tuple(
                tuple(channel.rescaled(y, u) for channel, u in zip(row, np.ravel(inputs), strict=True))
                for row, y in zip(self.channels, np.ravel(outputs), strict=True)
            )
        )

    def to_dict(self) -> dict[str, Any]:
        """One channel gives the plain `Model` form; more give `{"channels": rows}`."""
        if self.shape == (1, 1):
            return self.channels[0][0].to_dict()
        return {"channels": [[channel.to_dict() for channel in row] for row in self.channels]}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        rows = fields.get("channels", [[fields]]) if isinstance(fields, dict) else [[fields]]
        if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
            raise ValueError('"channels" must be a list of rows of models')
        return cls(tuple(tuple(Model.from_dict(channel) for channel in row) for row in rows))
