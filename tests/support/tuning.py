"""A self-tuner and a simulated plant, in shares of their ranges."""

import numpy as np

from estimators import ModelMatrix
from estimators.models.process import Process
from service.config.tuning import TuningSettings
from service.loop.tuner import SelfTuner, Setup

LAG = Process(1.2, 12, 1.5, 1, 0, 2.5)


def matrix(rows):
    return ModelMatrix(tuple(tuple(process.model() for process in row) for row in rows))


def setup(
    outputs=1,
    commands=1,
    disturbances=0,
    *,
    model=None,
    estimator=None,
    controller=None,
    rate=np.inf,
    **tuning,
):
    rates, soft = np.full(commands, rate), np.array([[-np.inf, np.inf]] * outputs)
    return Setup(
        outputs,
        commands,
        disturbances,
        1.0,
        TuningSettings(**tuning),
        estimator,
        controller,
        rates,
        soft,
        model,
    )


class Trial:
    """The plant starts at rest at `level` under `initial`. Change its attributes between runs."""

    def __init__(
        self,
        plant=LAG,
        *,
        known=False,
        level=0.5,
        initial=0.5,
        noise=0.002,
        seed=0,
        disturbances=0,
        **options,
    ):
        rows = [[plant]] if isinstance(plant, Process) else plant
        outputs, inputs = len(rows), len(rows[0])
        model = matrix(rows) if known is True else known or None
        self.setup = setup(outputs, inputs - disturbances, disturbances, model=model, **options)
        self.tuner = SelfTuner(self.setup)
        self.become(rows)
        self.level, self.initial, self.noise, self.rng = level, initial, noise, np.random.default_rng(seed)
        self.setpoint, self.command = np.full(outputs, 0.5), np.full(inputs - disturbances, float(initial))
        self.load, self.disturbance = 0.0, np.zeros(disturbances)
        self.valve = self.sensor = self.readback = lambda signal: signal
        self.hears_disturbance = True
        self._drive = [np.zeros(inputs)] * 1200
        self._parts = np.zeros((outputs, inputs, 3))
        self.events = []

    def become(self, plant):
        self._channels = matrix([[plant]] if isinstance(plant, Process) else plant).channels

    def run(self, samples, manual=None, learn=True):
        """Return the true outputs and the commands, a row for each sample."""
        ys, us = [], []
        for _ in range(samples):
            y = self.level + self._parts[:, :, 0].sum(axis=1)
            reading = self.sensor(y + self.rng.normal(0, self.noise, len(y)))
            measured = 0.5 + self.disturbance if self.hears_disturbance else self.disturbance * np.nan
            inputs = np.append(self.readback(self.command), measured)
            if manual is None:
                self.command = self.tuner.control(reading, inputs, self.setpoint, learn)
            else:
                self.tuner.watch(reading, inputs, learn)
                self.command = np.full(len(self.command), manual() if callable(manual) else manual)
            self._advance(np.append(self.valve(self.command) - self.initial + self.load, self.disturbance))
            self.events += self.tuner.events
            self.tuner.events.clear()
            ys.append(y)
            us.append(self.command)
        return np.array(ys), np.array(us)

    def _advance(self, drive):
        self._drive.append(drive)
        for i, row in enumerate(self._channels):
            for j, channel in enumerate(row):
                driven = sum(b * self._drive[-channel.delay - k][j] for k, b in enumerate(channel.b.tolist()))
                past = self._parts[i, j]
                past[:] = driven - channel.a[1:] @ past, past[0], past[1]

    def commission(self, most=3000):
        """Run until there is a model in service. Return the outputs and commands until then."""
        runs = []
        while self.tuner.phase in ("commissioning", "learning") and len(runs) < most // 10:
            runs.append(self.run(10))
        assert self.tuner.model is not None, self.tuner.reason
        return tuple(np.vstack(each) for each in zip(*runs, strict=True))

    def steps(self, count, samples=150):
        for k in range(count):
            self.setpoint = np.full(len(self.setpoint), 0.5 + 0.05 * (-1) ** k)
            y, _ = self.run(samples)
        return y

    @property
    def kinds(self):
        return [kind for kind, _ in self.events]

    @property
    def gain(self):
        return self.tuner.model.channels[0][0].gain
