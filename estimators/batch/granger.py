"""Whether an input was reacting to the output, as under a controller."""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import fdtrc

from estimators.batch.prediction_error import Problem
from estimators.jit import Mask, Matrix, Vector
from estimators.models.polynomials import filtered, lagged
from estimators.models.spectra import lag_products

_LAGS = 6  # of the output
_MOST_INPUT_LAGS = 30
# Past innovations must explain this share of what the input's own past leaves, at this significance.
_LEAST_SHARE, _SIGNIFICANCE = 0.015, 1e-5
# Above this share for the same row's innovation, an input with a memory is computed from the output.
_SAME_ROW_SHARE = 0.9
_FEWEST_MOVES = 12


def reacts_to_output(problem: Problem, index: int) -> bool:
    """Granger causality: do the output's innovations foretell the input better than its own past does?"""
    u, y = problem.u[index], problem.y
    input_lags = min(_MOST_INPUT_LAGS, problem.rows // (20 * len(problem.u)))
    rows = problem.used & (np.arange(len(y)) > input_lags + 2 * _LAGS)
    moved = np.abs(np.diff(u, prepend=0.0))
    if np.count_nonzero(moved[rows]) < _FEWEST_MOVES or input_lags < 3:
        return False
    own = _past_inputs(problem.u, input_lags)
    innovation = (
        _miss(np.column_stack([*own, *(lagged(y, lag) for lag in range(1, _LAGS + 1))]), y, rows) * rows
    )
    columns = np.column_stack([*own, *(lagged(innovation, lag) for lag in range(_LAGS, -1, -1))])

    # Setpoint steps and upsets dwarf a controller's answers to noise, so look between them as well.
    jumps = maximum_filter1d(np.abs(innovation), 2 * _LAGS + 3)
    calm = (moved < np.quantile(moved[rows], 0.97)) & (jumps <= 5 * np.median(jumps))
    for chosen in (rows, rows & calm):
        free = int(chosen.sum()) - columns.shape[1]
        if np.count_nonzero(moved[chosen]) < _FEWEST_MOVES or free < 20:
            continue
        alone, with_past, with_present = (
            float(np.sum(_miss(columns[:, :width], u, chosen)[chosen] ** 2)) / free + 1e-12
            for width in (len(own), -1, columns.shape[1])
        )
        chance = fdtrc(_LAGS, free, max(alone / with_past - 1, 0.0) * free / _LAGS)
        if 1 - with_past / alone > _LEAST_SHARE and chance < _SIGNIFICANCE and not _is_periodic(u):
            return True
        # A plant with no delay also ties the two, but a test signal is white or made of steps.
        wanders = np.mean(moved[chosen] > 0) > 0.9 and alone < 0.7 * u[chosen].var()
        if 1 - with_present / with_past > _SAME_ROW_SHARE and wanders:
            return True
    return False


def _past_inputs(inputs: Matrix, lags: int) -> list[Vector]:
    """Recent values, and slow averages for what came before them."""
    poles = np.exp(-1 / np.geomspace(10, inputs.shape[1], 6))
    past = [np.ones(inputs.shape[1])]
    for u in inputs:
        past += [lagged(u, lag) for lag in range(1, lags + 1)]
        past += [lagged(filtered(np.array([1 - pole]), np.array([1, -pole]), u), 1) for pole in poles]
    return past


def _miss(columns: Matrix, target: Vector, rows: Mask) -> Vector:
    return np.asarray(target - columns @ np.linalg.lstsq(columns[rows], target[rows], rcond=1e-10)[0])


def _is_periodic(u: Vector) -> bool:
    """A test signal that repeats exactly is foretold by anything that follows it."""
    correlation = lag_products(u)[: len(u) // 2]
    first = max(int(np.argmax(correlation < 0)), 1)
    period = first + int(np.argmax(correlation[first:]))
    return bool(np.mean(np.abs(u[period:] - u[:-period]) < 1e-6) > 0.999)
