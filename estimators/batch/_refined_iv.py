"""Fitting one Box-Jenkins structure to a record: instrumental-variable passes, then Levenberg-Marquardt.

    y = sum over inputs of B/A u(t - delay) + level + transient + C/D e

Both stages look for the same point, where the prefiltered instruments are uncorrelated with e. The first
finds its neighbourhood from any start; the second converges where the first would circle.

`prediction_error` has the same model for a log with holes. This one needs an unbroken record, and in return
estimates the whole initial state.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.batch.levenberg_marquardt import minimise, solve_scaled
from estimators.jit import Matrix, Vector
from estimators.models.polynomials import ONE, filtered, is_stable, lagged, monic, padded, reflected

# Instrumental-variable passes from each start, and the relative change in the loss that ends them early.
PASSES, PASS_TOLERANCE = 8, 1e-3
# Steps of the solver, and the gain in twice the log-likelihood that ends them: 0.03 of a standard error.
STEPS, STEP_TOLERANCE = 50, 1e-3
# The worse start is refined too if its loss is within this factor of the better one's.
CONTENDER = 1.2
# The slow start's time constant, as a share of the record: about the slowest that a record can show.
SLOW_SHARE = 0.03
# Residuals below this share of the output's variance are rounding error, and must not rank structures.
EXACT = 1e-20


class RivStructure(NamedTuple):
    """The degrees of A, the lengths of B and the delays, by input; then the degrees of C and D."""

    na: tuple[int, ...]
    nb: tuple[int, ...]
    delay: tuple[int, ...]
    nc: int
    nd: int


@dataclass(frozen=True)
class Guess:
    a: list[Vector]
    b: list[Vector]
    c: Vector
    d: Vector
    start: Vector  # the level and the transient, on `RivProblem.start_columns`

    def flat(self) -> Vector:
        plant = [part for a, b in zip(self.a, self.b, strict=True) for part in (a[1:], b)]
        return np.concatenate([*plant, self.c[1:], self.d[1:], self.start])

    def with_parameters(self, values: Vector) -> "Guess":
        """The inverse of `flat`."""
        sizes = [size for a, b in zip(self.a, self.b, strict=True) for size in (len(a) - 1, len(b))]
        *plant, c, d, start = np.split(values, np.cumsum([*sizes, len(self.c) - 1, len(self.d) - 1]))
        return Guess(list(map(monic, plant[::2])), plant[1::2], monic(c), monic(d), start)

    @property
    def is_stable(self) -> bool:
        return all(is_stable(each[1:].copy()) for each in (*self.a, self.c, self.d))


class Outcome(NamedTuple):
    guess: Guess
    responses: list[Vector]  # of each input, with its transient
    noise: Vector
    residuals: Vector
    loss: float


def lag_rows(signal: Vector, first: int, count: int) -> Matrix:
    """A row for each lag from `first`, with zeros before the signal starts."""
    return np.array([lagged(signal, first + k) for k in range(count)]).reshape(count, len(signal))


def solve(instruments: Matrix, regressors: Matrix, target: Vector) -> Vector:
    """The instrumental-variable estimate. Regressors are rows."""
    return solve_scaled(instruments @ regressors.T, instruments @ target)


def fit_noise(noise: Vector, nc: int, nd: int) -> tuple[Vector, Vector]:
    """C and D by Hannan and Rissanen's two regressions: a long autoregression stands in for e."""
    if nc + nd == 0:
        return ONE, ONE
    rows = lag_rows(noise, 1, nd)
    if nc:
        long = lag_rows(noise, 1, min(4 * (nc + nd) + 4, len(noise) // 4))
        rows = np.vstack((rows, lag_rows(noise - solve(long, long, noise) @ long, 1, nc)))
    theta = solve(rows, rows, noise)
    return reflected(monic(theta[nd:]))[0], reflected(monic(-theta[:nd]))[0]


class RivProblem:
    """A record and a structure.

    Without `transient` the signals were zero before the record. With it, rows whose inputs reach back
    before the record are left out, and each channel's initial state is estimated.
    """

    def __init__(self, y: Vector, u: Matrix, structure: RivStructure, offset: bool, transient: bool) -> None:
        self.structure, self.offset, self.transient = structure, offset, transient
        channels = list(zip(u.T, structure.delay, structure.nb, strict=True))
        self.skipped = max(delay + nb - 1 for _, delay, nb in channels) if transient else 0
        self.y = y[self.skipped :]
        self.inputs = [lag_rows(column, delay, nb)[:, self.skipped :] for column, delay, nb in channels]
        self.least_loss = EXACT * float(y @ y)
        self.level = np.ones((int(offset), len(self.y)))
        self.kicks = [np.eye(na * transient, len(self.y)) for na in structure.na]
        for kicks in self.kicks:
            # A step in place of one impulse spans the same, and also an integrator's unknown resting input.
            kicks[-1:] += offset * (1 - kicks[-1:])

    def start_columns(self, a: list[Vector]) -> Matrix:
        parts = [filtered(ONE, each, kicks) for each, kicks in zip(a, self.kicks, strict=True)]
        return np.vstack((*parts, self.level))

    def assess(self, guess: Guess) -> Outcome:
        responses, used = [], 0
        for a, b, inputs, kicks in zip(guess.a, guess.b, self.inputs, self.kicks, strict=True):
            responses.append(filtered(ONE, a, b @ inputs + guess.start[used : used + len(kicks)] @ kicks))
            used += len(kicks)
        noise = self.y - sum(responses) - guess.start[used:].sum()
        residuals = filtered(guess.d, guess.c, noise)
        loss = float(residuals @ residuals)
        return Outcome(
            guess, responses, noise, residuals, max(loss, self.least_loss) if loss < np.inf else np.inf
        )

    def complete(self, a: list[Vector], b: list[Vector], c: Vector, d: Vector) -> Outcome:
        """Fit the start under this noise model, then a new noise model to what is left."""
        columns = self.start_columns(a)
        noise = self.y - sum(
            filtered(ONE, *pair) for pair in zip(a, map(np.dot, b, self.inputs), strict=True)
        )
        white = filtered(d, c, columns)
        start = solve(white, white, filtered(d, c, noise))
        c, d = fit_noise(noise - start @ columns, self.structure.nc, self.structure.nd)
        return self.assess(Guess(a, b, c, d, start))

    def _channel(self, j: int, target: Vector, instrument: Vector, guess: Guess) -> tuple[Vector, Vector]:
        """A and B of one input, from signals prefiltered by D / (C A)."""
        na, nb = self.structure.na[j], self.structure.nb[j]
        rows = np.vstack(
            (lag_rows(instrument, 1, na), self.inputs[j], self.level, lag_rows(target, 0, na + 1))
        )
        # The first rows lack past outputs. Filtering whole rows keeps the equation exact from any start.
        rows = filtered(guess.d, np.convolve(guess.c, guess.a[j]), rows[:, na:])
        instruments = rows[: -na - 1]
        theta = solve(instruments, np.vstack((rows[len(rows) - na :], instruments[na:])), rows[-na - 1])
        if not np.isfinite(theta).all():
            return guess.a[j], guess.b[j]
        return reflected(monic(-theta[:na]))[0], theta[na : na + nb]

    def instrumental(self, pole: float, passes: int = PASSES) -> Outcome:
        """The best of several passes, the first being least squares under a prefilter with this pole."""
        a = [padded(np.array([1.0, -pole]), na + 1) for na in self.structure.na]
        guess = Guess(a, [np.zeros(nb) for nb in self.structure.nb], ONE, ONE, np.zeros(0))
        responses = [np.zeros(len(self.y)) for _ in a]
        outcomes: list[Outcome] = []
        for _ in range(passes):
            a, b = list(guess.a), list(guess.b)
            for j, inputs in enumerate(self.inputs):
                target = self.y - sum(responses) + responses[j]
                a[j], b[j] = self._channel(j, target, responses[j] if outcomes else target, guess)
                if j + 1 < len(a):
                    responses[j] = filtered(ONE, a[j], b[j] @ inputs)
            outcomes.append(self.complete(a, b, guess.c, guess.d))
            guess, responses = outcomes[-1].guess, list(outcomes[-1].responses)
            if len(outcomes) > 1 and abs(outcomes[-1].loss / outcomes[-2].loss - 1) < PASS_TOLERANCE:
                break
        return min(outcomes, key=lambda outcome: outcome.loss)

    def gradient(self, outcome: Outcome) -> Matrix:
        """The prediction's derivative by each of `Guess.flat`, as rows: the prefiltered instruments."""
        guess, rows = outcome.guess, []
        for a, inputs, response in zip(guess.a, self.inputs, outcome.responses, strict=True):
            prefilter = (guess.d, np.convolve(guess.c, a))
            rows += [lag_rows(-filtered(*prefilter, response), 1, len(a) - 1), filtered(*prefilter, inputs)]
        rows.append(lag_rows(filtered(ONE, guess.c, outcome.residuals), 1, len(guess.c) - 1))
        rows.append(lag_rows(-filtered(ONE, guess.c, outcome.noise), 1, len(guess.d) - 1))
        return np.vstack((*rows, filtered(guess.d, guess.c, self.start_columns(guess.a))))

    def refined(self, outcome: Outcome) -> Outcome:
        """The nearest minimum of the sum of squared residuals."""
        if not self.least_loss < outcome.loss < np.inf:
            return outcome
        guess = outcome.guess

        def errors(values: Vector) -> Vector | None:
            tried = guess.with_parameters(values)
            return self.assess(tried).residuals if tried.is_stable else None

        def jacobian(values: Vector) -> Matrix:
            return -self.gradient(self.assess(guess.with_parameters(values))).T

        found = minimise(errors, jacobian, guess.flat(), STEPS, STEP_TOLERANCE)
        return self.assess(guess.with_parameters(found))

    def fit(self, rough: bool = False) -> Outcome:
        """From a fast start and a slow one. A rough fit only ranks delays."""
        slow = np.exp(-1 / max(SLOW_SHARE * len(self.y), 3.0))
        with np.errstate(over="ignore", invalid="ignore"):
            starts = [self.instrumental(pole, 3 if rough else PASSES) for pole in (0.0, slow)]
            best, other = sorted(starts, key=lambda outcome: outcome.loss)
            if rough:
                return best
            if not best.loss * (1 + PASS_TOLERANCE) < other.loss < best.loss * CONTENDER:
                return self.refined(best)
            return min(self.refined(best), self.refined(other), key=lambda outcome: outcome.loss)
