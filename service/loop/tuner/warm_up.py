"""Compiles every kernel that a loop can reach, before it is needed."""

from dataclasses import replace

import numpy as np

from estimators import Model, ModelMatrix
from service.config.tuning import TuningSettings
from service.loop.tuner.history import History
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.setup import Setup
from service.loop.tuner.tuner import SelfTuner

_warmed: set[str] = set()


def warm_up(setup: Setup) -> None:
    """Commission and control a toy plant with the same methods. Kernels do not depend on the sizes."""
    several = setup.inputs > 1
    key = repr((setup.estimator, setup.controller, several, setup.outputs > 1))
    if key in _warmed:
        return
    _warmed.add(key)
    toy = replace(setup, tuning=TuningSettings(), rates=np.full(setup.commands, np.inf), model=None)
    # One step of each command is enough data to reach every part of a fit.
    lag, tuner = Model([1, -0.8], [0.2]), SelfTuner(toy)
    gains = np.eye(setup.outputs, setup.inputs) + 0.1
    y, inputs, noise = np.full(setup.outputs, 0.5), np.full(setup.inputs, 0.5), np.random.default_rng(0)
    for t in range(150 + 100 * several * setup.inputs):
        y = 0.5 + 0.8 * (y - 0.5) + 0.2 * gains @ (inputs - 0.5)
        tuner.watch(y + noise.normal(0, 0.002, len(y)), inputs)
        if t % 8 == 7:
            inputs = noise.uniform(0.3, 0.7, len(inputs))
    History.empty(setup.outputs, setup.commands, setup.inputs, 2).add(y, inputs, True)
    tuner = SelfTuner(toy)
    for _ in range(2):
        tuner.control(y, inputs, y)
    model = ModelMatrix(tuple(tuple(lag.rescaled(gain, 1) for gain in row) for row in gains))
    ModelEstimate.given(model, setup.commands, 1.0).with_noise_model()
    # The default law stands in for a named one that refuses a model.
    for controller in {setup.controller, None}:
        tuner = SelfTuner(replace(toy, model=model, controller=controller))
        for _ in range(3):
            tuner.control(y, inputs, np.ones(setup.outputs))
        _ = tuner.margins
