"""Loop-health indices, from the autocorrelation of the control error."""

from math import nan

import numpy as np

from estimators.jit import Vector
from estimators.models.spectra import lag_products

# Past values that predict the error. More would fit noise in a short record.
PREDICTOR_ORDER = 20
# Lags up to this share of the record are trusted, so that an oscillation must repeat about five times.
TRUSTED_LAGS = 1 / 3
# Standard errors taken off the second swing. With none, a sixth of records of slow noise seem to oscillate.
CHANCE = 2.5
# Added to the unit diagonal, for an error such as a pure sinusoid that its past predicts exactly.
RIDGE = 1e-9

_LAGS = np.abs(np.subtract.outer(np.arange(PREDICTOR_ORDER), np.arange(PREDICTOR_ORDER)))


def autocorrelation(error: Vector) -> Vector | None:
    """About the mean, at every lag. None for a constant."""
    if not np.ptp(error) > 0:
        return None
    covariance = lag_products(error)
    return np.asarray(covariance / covariance[0], dtype=np.float64)


def oscillation(correlation: Vector) -> tuple[float, float]:
    """The autocorrelation's decay ratio less what chance explains, and the period in rows.

    The ratio is 0, and the period NaN, where there are not two troughs to measure it on.
    """
    trusted = correlation[: int(len(correlation) * TRUSTED_LAGS)]
    crossings = np.flatnonzero(np.diff(trusted < 0))[:4] + 1
    if len(crossings) < 4:
        return 0.0, nan
    down, up, down_again, up_again = crossings.tolist()
    first = down + int(trusted[down:up].argmin())
    peak = up + int(trusted[up:down_again].argmax())
    second = down_again + int(trusted[down_again:up_again].argmin())
    height = trusted[peak] - np.interp(peak, (first, second), trusted[[first, second]])
    depth = np.interp(first, (0, peak), trusted[[0, peak]]) - trusted[first]
    # Bartlett's standard error, for an error whose memory ends at the first crossing.
    chance = CHANCE * np.sqrt((2 * trusted[:down] @ trusted[:down] - 1) / len(correlation))
    zeros = crossings - trusted[crossings] / (trusted[crossings] - trusted[crossings - 1])
    return min(max(float((height - chance) / depth), 0.0), 1.0), float(np.mean(zeros[2:] - zeros[:2]))


def minimum_variance_index(correlation: Vector, delay: int) -> float:
    """The share of the error's variance that no feedback could remove (the Harris index): the part that
    cannot be predicted `delay` rows ahead. NaN if the record is too short for that delay."""
    rows = len(correlation)
    if delay + PREDICTOR_ORDER > rows * TRUSTED_LAGS:
        return nan
    ahead = correlation[delay : delay + PREDICTOR_ORDER]
    weights = np.linalg.solve(correlation[_LAGS] + RIDGE * np.eye(PREDICTOR_ORDER), ahead)
    unpredictable = (1 - weights @ ahead) * rows / (rows - PREDICTOR_ORDER)
    return min(max(float(unpredictable), 0.0), 1.0)
