"""The non-minimal state-space (NMSS) form of a model with several inputs and outputs."""

import numpy as np

from controllers.law import DesignError
from estimators import Model, ModelMatrix
from estimators.jit import Array, Indices, Matrix, Vector
from estimators.models.process import strength

# An integrator is given a time constant of this many samples, so that every channel has a static
# gain. It is far beyond any closed loop's memory, and the estimated load absorbs the difference.
LONGEST_LAG = 1e5
# Static gains this ill-conditioned, after scaling, are within a few percent of singular: no
# estimate is good enough to invert them, and no actuator range would allow it.
WORST_CONDITION = 40.0


def _leaky(a: Vector) -> Vector:
    """A, of degree 1 or more, with any pole at 1 moved just inside the unit circle."""
    if len(a) == 1:
        return np.array([1.0, 0.0])
    slope = -float(np.arange(len(a)) @ a)
    if abs(a.sum()) * LONGEST_LAG > abs(slope):
        return a
    return a * (1 - 1 / LONGEST_LAG) ** np.arange(len(a))


class Nmss:
    """x(k+1) = F x(k) + G [u(k), v(k)], y(k) = H x(k), for commands u and measured disturbances v.

    The state is each channel's past outputs, each input's past values, and one constant load for each
    output. A load acts like an offset on the command that moves its output most. Estimating it gives
    integral action.

    `response_time` is the time, in samples, at which the channels' strengths are compared.
    """

    def __init__(self, model: ModelMatrix, commands: int, response_time: int) -> None:
        self.outputs, self.inputs = model.shape
        self.commands = commands
        if commands < self.outputs:
            raise DesignError(f"{commands} command(s) cannot set {self.outputs} outputs independently")
        channels = [[self._causal(channel) for channel in row] for row in model.channels]
        self.strength = np.array(
            [[strength(c.a, c.b, response_time) for c in row[:commands]] for row in channels]
        )
        """How far each command moves each output, within `response_time` of starting to."""
        self.gain = np.array([[c.b.sum() / c.a.sum() for c in row] for row in channels])
        self._refuse_dependent_outputs()
        static = self.gain[:, :commands]
        self.inverse_gain = np.linalg.pinv(static) if self.outputs > 1 else static.T / (static @ static.T)
        """The least commands that hold each output at 1 and the others at 0."""

        orders = [[len(c.a) - 1 for c in row] for row in channels]
        depths = [max(1, *(len(row[j].delayed_b) - 2 for row in channels)) for j in range(self.inputs)]
        self._first_output = (np.cumsum(orders) - np.ravel(orders)).reshape(model.shape)
        self.last_input = np.sum(orders) + np.cumsum(depths) - depths
        """Where each input's previous value sits in the state."""
        self.dynamic = int(np.sum(orders) + sum(depths))
        """The number of states before the loads."""
        size = self.dynamic + self.outputs
        self.f, self.g = np.zeros((size, size)), np.zeros((size, self.inputs))
        self.h = np.zeros((self.outputs, size))
        self.at_rest = np.zeros((size, self.inputs + self.outputs))
        """The steady state for constant [u, v, loads]."""
        self.row_states: list[Indices] = []
        """The states that each output's measurement says something about."""
        for j, depth in enumerate(depths):
            first = self.last_input[j]
            self.g[first, j] = 1
            self._shift(first, depth)
            self.at_rest[first : first + depth, j] = 1
        for i, row in enumerate(channels):
            for j, channel in enumerate(row):
                self._add_channel(i, j, channel)
            self._add_load(i, row)
        self.static = self.h @ self.at_rest
        """The outputs in that steady state."""
        output_scale = self.strength.max(axis=1, keepdims=True)
        self.scaled_h = self.h[:, : self.dynamic] / output_scale
        self.command_sizes = np.maximum((self.strength / output_scale).max(axis=0), 0.1) ** 2
        """With `scaled_h`, what makes a cost independent of units and of the plant's gain."""
        joint = np.hstack((self.f, self.g))
        places = np.nonzero(joint)
        # An index without a sign needs no check for a negative value.
        self.sparse: tuple[Array, Vector] = np.array(places, dtype=np.uint32), joint[places]
        """The rows and columns of the non-zero entries of [F G], and their values. They are mostly shifts, so
        a step costs n operations and not n squared."""

    @staticmethod
    def _causal(channel: Model) -> Model:
        """A command sent after a reading cannot show in that reading."""
        return Model(_leaky(channel.a), channel.b if len(channel.b) else [0.0], delay=max(channel.delay, 1))

    def _refuse_dependent_outputs(self) -> None:
        static = self.gain[:, : self.commands]
        if not np.isfinite(static).all() or not np.abs(static).max(axis=1).all():
            raise DesignError("no command has a lasting effect on one of the outputs")
        if self.outputs > 1 and condition(static) > WORST_CONDITION:
            raise DesignError("the outputs cannot be set independently: the commands move them together")

    def _shift(self, first: int, count: int) -> None:
        for k in range(first + 1, first + count):
            self.f[k, k - 1] = 1

    def _add_channel(self, i: int, j: int, channel: Model) -> None:
        first, order = self._first_output[i, j], len(channel.a) - 1
        self.f[first, first : first + order] = -channel.a[1:]
        self._shift(first, order)
        b = channel.delayed_b
        self.g[first, j] = b[1]
        self.f[first, self.last_input[j] : self.last_input[j] + len(b) - 2] = b[2:]
        self.h[i, first] = 1
        self.at_rest[first : first + order, j] = self.gain[i, j]

    def _add_load(self, i: int, row: list[Model]) -> None:
        j = int(self.strength[i].argmax())
        first, order, load = self._first_output[i, j], len(row[j].a) - 1, self.dynamic + i
        # A unit load moves its output about one unit within the response time, whatever the plant's gain.
        scale = 1 / self.strength[i, j]
        self.f[first, load] = row[j].b.sum() * scale
        self.f[load, load] = 1
        self.at_rest[first : first + order, self.inputs + i] = self.gain[i, j] * scale
        self.at_rest[load, self.inputs + i] = 1
        self.row_states.append(np.array([*range(first, first + order), load]))


def condition(gain: Matrix) -> float:
    """The condition number of a gain matrix once the units of its rows and columns are evened out."""
    scaled = gain[:, np.abs(gain).max(axis=0) > 0]
    if scaled.shape[1] < scaled.shape[0]:
        return np.inf
    for _ in range(8):
        scaled = scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
        scaled = scaled / np.linalg.norm(scaled, axis=0, keepdims=True)
    singular = np.linalg.svd(scaled, compute_uv=False)
    return float(singular[0] / max(singular[-1], 1e-300))
