"""Regression with time-variable parameters on a whole record: y(t) = z(t) . p(t) + e(t), where p walks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import columns, finite, positive, same_length
from estimators.jit import Array, Matrix, Vector
from estimators.recursive._kalman import backward, forward
from estimators.recursive._memory import MAX_STATE
from estimators.recursive.walk import Walks, initial_state, ratios, walk_table, with_ratios

Ratios = ArrayLike | Sequence[float | None] | None

# The default prior variance, over the noise's, of a parameter whose regressor has a mean square of 1.
# Smoothed variances lose its square to rounding, so it cannot be much vaguer.
PRIOR = 1e5
# Decades of the noise-variance ratio, for such a regressor: from constant to free at each sample.
DECADES = np.arange(-14.0, 3.0, 2.0)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Parameters through time, a row a sample."""

    parameters: Matrix
    standard_errors: Matrix
    errors: Vector
    """Of the one-step prediction; NaN where y is missing."""
    error_variances: Vector
    nvr: Vector
    variance: float
    """Of the observation noise, by maximum likelihood."""
    log_likelihood: float
    """Of the errors after the first ones, one for each state, which only fix the start."""


class Regression:
    """A checked record."""

    def __init__(self, y: ArrayLike, regressors: ArrayLike, walk: Walks, prior: float | None) -> None:
        output = columns("y", y, 1)
        self.regressors = np.array(finite("regressors", columns("regressors", regressors)), order="C")
        same_length(output, self.regressors, "regressors")
        self.y = np.where(np.isfinite(output[:, 0]), output[:, 0], np.nan)
        self.count = self.regressors.shape[1]
        if not self.count or 2 * len(self.y) * self.count**2 > MAX_STATE * 4:
            raise ValueError(
                f"there must be a regressor, and samples times regressors squared under {2 * MAX_STATE:,}"
            )
        self.table = walk_table(walk, self.count)
        self.size = len(initial_state(self.table, np.ones(self.count))[0])
        self.scored = np.flatnonzero(~np.isnan(self.y))[self.size :]
        if not len(self.scored):
            raise ValueError(f"this model needs more than {self.size} observed samples")
        self.power = np.einsum("ti,ti->i", self.regressors, self.regressors) / len(self.y)
        self.power[self.power == 0] = 1.0
        self.prior = PRIOR / self.power if prior is None else np.full(self.count, positive("prior", prior))

    def _forward(self, walks: Matrix, kept: int) -> tuple[Matrix, Matrix, Matrix, Array]:
        errors, gains = np.empty((len(self.y), 2)), np.empty((kept, self.size))
        means, rows = np.empty((kept, self.count)), np.empty((kept, self.count, self.size))
        mean, covariance = initial_state(self.table, self.prior)
        forward(self.y, self.regressors, walks, mean, covariance, errors, gains, means, rows)
        return errors, gains, means, rows

    def _likelihood(self, errors: Matrix) -> tuple[float, float]:
        """The noise's variance, and the log-likelihood with it concentrated out."""
        error, spread = errors[self.scored].T
        if not spread.min() > 0:
            return np.nan, -np.inf
        variance = max(float(np.mean(error**2 / spread)), float(np.finfo(float).tiny))
        return variance, -0.5 * float(len(error) * (np.log(2 * np.pi * variance) + 1) + np.log(spread).sum())

    def best_ratios(self, nvr: Ratios) -> Vector:
        """Fill the unknown ratios by maximum likelihood."""
        given = ratios(nvr, self.count, may_be_unknown=True)
        free = np.isnan(given)
        if not free.any():
            return given
        from scipy.optimize import minimize

        def filled(decades: Array) -> Vector:
            given[free] = 10.0**decades / self.power[free]
            return given

        def cost(decades: Array) -> float:
            return -self._likelihood(self._forward(with_ratios(self.table, filled(decades)), 1)[0])[1]

        # The likelihood is flat where a ratio is small, so a grid finds the slope for the optimiser.
        start = min((np.full(free.sum(), decade) for decade in DECADES), key=cost)
        for i in [*range(len(start))] * 2:
            start = min((np.where(np.arange(len(start)) == i, decade, start) for decade in DECADES), key=cost)
        bounds = [(DECADES[0], DECADES[-1])] * len(start)
        return filled(minimize(cost, start, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-4}).x)

    def estimate(self, nvr: Ratios, smooth: bool) -> Trajectory:
        chosen = self.best_ratios(nvr)
        walks = with_ratios(self.table, chosen)
        errors, gains, means, rows = self._forward(walks, len(self.y))
        variance, likelihood = self._likelihood(errors)
        if np.isnan(variance):
            raise ValueError("rounding broke the covariance: use a smaller prior, or centre the regressors")
        if smooth:
            variances = np.empty_like(means)
            work = np.zeros((self.size + 2, self.size))
            backward(self.regressors, walks, errors, gains, rows, work, means, variances)
        else:
            step = gains[:, : self.count] * (~np.isnan(self.y) / errors[:, 1])[:, None]
            means += step * np.nan_to_num(errors[:, :1])
            variances = rows.diagonal(axis1=1, axis2=2) - step * gains[:, : self.count]
        deviations = np.sqrt(variance * np.maximum(variances, 0.0))
        return Trajectory(
            means, deviations, errors[:, 0], variance * errors[:, 1], chosen, variance, likelihood
        )


def kalman_filter(
    y: ArrayLike,
    regressors: ArrayLike,
    nvr: Ratios = None,
    walk: Walks = "random",
    *,
    prior: float | None = None,
) -> Trajectory:
    """Each sample's parameters from the data up to it. A y that is not finite is missing.

    `nvr` and `walk` are one for all parameters or one for each; a ratio of None is found by maximum
    likelihood. `prior` is the parameters' initial variance over the noise's, around a mean of zero.
    """
    return Regression(y, regressors, walk, prior).estimate(nvr, smooth=False)


def kalman_smoother(
    y: ArrayLike,
    regressors: ArrayLike,
    nvr: Ratios = None,
    walk: Walks = "random",
    *,
    prior: float | None = None,
) -> Trajectory:
    """Each sample's parameters from the whole record, so without lag. Arguments as `kalman_filter`."""
    return Regression(y, regressors, walk, prior).estimate(nvr, smooth=True)
