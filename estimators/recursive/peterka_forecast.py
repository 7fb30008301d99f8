"""Prediction several steps ahead from one Peterka filter."""

from typing import NamedTuple

import numpy as np

from estimators.jit import Array, Indices, Matrix
from estimators.recursive import _ud
from estimators.recursive._history import FIRST_OUTPUT, NOW
from estimators.recursive._peterka_kernel import factorise


class Forecast(NamedTuple):
    """A row for each step ahead, and a column for each output if there are several."""

    mean: Array
    deviation: Array
    low: Array
    high: Array


def look_ahead(
    block: Matrix, band: Matrix, noises: Matrix, taps: Indices, past: Matrix, index: int, inputs: Matrix
) -> tuple[Matrix, Array]:
    """The next outputs of a group, and their sensitivities to independent sources of variance 1.

    The sources are the parameters and the noises to come. The first step is exact; later ones are linear
    in the parameters' errors. `index` is the next row of the factorisation, and `inputs` are as in `past`.
    """
    steps, outputs, size = len(inputs), len(taps), len(band)
    mean, root = _ud.parameters(block), _ud.covariance_root(block)
    n = len(mean)
    # A quantity is a vector: its mean, then its sensitivities.
    width = 1 + n + steps * outputs
    band, past = band.copy(), past.copy()
    residuals = np.zeros((size, width))
    residuals[:, 0] = band[:, -1] - band[:, size:-1] @ mean
    residuals[:, 1 : 1 + n] = -band[:, size:-1] @ root
    ahead = np.zeros((steps, outputs, width))
    first_signal = taps[0, -1, 0]
    for step in range(steps):
        past[FIRST_OUTPUT:, NOW + 1 :] = past[FIRST_OUTPUT:, NOW:-1].copy()
        past[-1 - inputs.shape[1] : -1, NOW] = inputs[step]
        for output, (signals, places) in enumerate(taps[:, :-1].transpose(0, 2, 1)):
            factorise(band, noises[output], index)
            slot = index % size
            residuals[slot] = 0.0
            residuals[slot, 1 + n + step * outputs + output] = np.sqrt(band[slot, 0])
            value = residuals[slot] + band[slot, 1:size] @ residuals[slot - np.arange(1, size)]
            regressor = past[signals, places]
            value[0] += regressor @ mean
            value[1 : 1 + n] += regressor @ root
            sources, lags = signals - first_signal, places - NOW
            predicted = (sources >= 0) & (sources < outputs) & (lags <= step)
            value[1:] += mean[predicted] @ ahead[step - lags[predicted], sources[predicted], 1:]
            ahead[step, output] = value
            past[first_signal + output, NOW] = value[0]
            index += 1
    return ahead[:, :, 0], ahead[:, :, 1:]
