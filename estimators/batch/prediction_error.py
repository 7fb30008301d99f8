"""The prediction-error fit of one output, made for logs: an offset, an unknown start, gaps.

    y = offset + sum over inputs of B/A (u + lead_in)(t - delay) + C/D e

Each u is measured from its first value. A plant that was not at rest when the log began is taken
to have been at rest under another input, `lead_in` lower. For an integrator that is its drift.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from estimators.batch.levenberg_marquardt import minimise
from estimators.jit import Mask, Matrix, Vector
from estimators.models.polynomials import (
    DIFFERENCE,
    ONE,
    filtered,
    from_roots,
    lagged,
    mirrored,
    monic,
    radius,
    roots,
)

# Roots stay inside this radius, so that every filter forgets.
RADIUS = 1 - 1e-6
# Errors below this share of the output's deviation are rounding, and no reason to prefer a model.
_ERROR_FLOOR = 1e-7
# A hundredth of one row's share of the loss cannot change a choice of structure.
_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Branch:
    """From one input to the output. An integrator is kept out of `a`, so that it stays exact."""

    a: Vector
    b: Vector
    delay: int
    lead_in: float | None = None
    integrating: bool = False

    @property
    def denominator(self) -> Vector:
        return np.convolve(self.a, DIFFERENCE) if self.integrating else self.a

    @property
    def shape(self) -> tuple[int, int, int, bool, bool]:
        return len(self.a), len(self.b), self.delay, self.lead_in is None, self.integrating

    @property
    def parameters(self) -> Vector:
        return np.concatenate((self.a[1:], self.b, [] if self.lead_in is None else [self.lead_in]))

    @property
    def memory(self) -> int:
        """Samples until a past input has all but faded, leaving aside an integrator."""
        slowest = min(max(radius(self.a), 1e-3), RADIUS)
        return self.delay + len(self.b) + int(-4 / np.log(slowest))

    def with_parameters(self, values: Vector) -> "Branch":
        na, nb = len(self.a) - 1, len(self.b)
        lead_in = None if self.lead_in is None else float(values[na + nb])
        return replace(self, a=monic(values[:na]), b=values[na : na + nb].copy(), lead_in=lead_in)

    def drive(self, u: Vector) -> Vector:
        """What B/A acts on."""
        moved = lagged(u + (self.lead_in or 0.0), self.delay)
        return np.cumsum(moved) if self.integrating else moved

    def respond(self, u: Vector) -> Vector:
        return filtered(self.b, self.a, self.drive(u))


@dataclass(frozen=True, eq=False)
class BoxJenkins:
    branches: tuple[Branch, ...]
    offset: float = 0.0
    c: Vector = field(default_factory=ONE.copy)
    d: Vector = field(default_factory=ONE.copy)

    @property
    def shape(self) -> tuple[object, ...]:
        return *(branch.shape for branch in self.branches), len(self.c), len(self.d)

    @property
    def parameters(self) -> Vector:
        plant = [branch.parameters for branch in self.branches]
        return np.concatenate((*plant, [self.offset], self.c[1:], self.d[1:]))

    def with_parameters(self, values: Vector) -> "BoxJenkins":
        sizes = [len(branch.parameters) for branch in self.branches] + [1, len(self.c) - 1]
        *plant, offset, c, d = np.split(values, np.cumsum(sizes))
        branches = tuple(old.with_parameters(new) for old, new in zip(self.branches, plant, strict=True))
        return BoxJenkins(branches, float(offset[0]), monic(c), monic(d))

    def with_branch(self, index: int, branch: Branch) -> "BoxJenkins":
        return replace(self, branches=(*self.branches[:index], branch, *self.branches[index + 1 :]))

    @property
    def unfiltered(self) -> "BoxJenkins":
        """With no noise model, so that its loss is that of the simulation."""
        return replace(self, c=ONE, d=ONE)

    @property
    def is_stable(self) -> bool:
        return all(radius(polynomial) < RADIUS for polynomial in (self.c, *(b.a for b in self.branches)))

    def simulate(self, u: Matrix) -> Vector:
        """`u` has a row for each input."""
        responses = (branch.respond(row) for branch, row in zip(self.branches, u, strict=True))
        return sum(responses, np.full(u.shape[1], self.offset))


@dataclass(frozen=True, eq=False)
class Problem:
    """One output's data, scaled to unit deviation. Only the rows in `used` count."""

    u: Matrix
    """A row for each input, without NaN, starting at 0."""
    y: Vector
    used: Mask

    @property
    def rows(self) -> int:
        return int(self.used.sum())

    def excerpt(self, start: int, end: int, run_up: int) -> "Problem":
        """Rows `start` to `end`, after `run_up` rows that only bring the simulation up to speed."""
        first = max(start - run_up, 0)
        used = self.used[first:end] & (np.arange(first, end) >= start)
        return Problem(self.u[:, first:end] - self.u[:, first : first + 1], self.y[first:end], used)

    def whitened(self, candidate: BoxJenkins, signal: Vector) -> Vector:
        """D/C applied to `signal`, at the rows used. Nothing from the other rows leaks through 1/C."""
        moving = filtered(candidate.d, ONE, signal) * self.used
        return filtered(ONE, candidate.c, moving)[self.used]

    def errors(self, candidate: BoxJenkins) -> Vector:
        return self.whitened(candidate, self.y - candidate.simulate(self.u))

    def loss(self, candidate: BoxJenkins) -> float:
        with np.errstate(all="ignore"):
            loss = float(np.mean(self.errors(candidate) ** 2))
        return loss + _ERROR_FLOOR**2 if np.isfinite(loss) else np.inf

    def simulation_loss(self, candidate: BoxJenkins) -> float:
        """The variance of the output about the simulation."""
        return float(np.var((self.y - candidate.simulate(self.u))[self.used])) + _ERROR_FLOOR**2

    def sensitivities(self, candidate: BoxJenkins) -> Iterator[Vector]:
        """How the simulated output moves with each parameter of the branches, then with the offset."""
        for branch, u in zip(candidate.branches, self.u, strict=True):
            through_a = filtered(ONE, branch.a, branch.drive(u))
            twice = -filtered(branch.b, branch.a, through_a)
            yield from (lagged(twice, lag) for lag in range(1, len(branch.a)))
            yield from (lagged(through_a, lag) for lag in range(len(branch.b)))
            if branch.lead_in is not None:
                yield replace(branch, lead_in=1.0).respond(np.zeros_like(u))
        yield np.ones_like(self.y)

    def jacobian(self, candidate: BoxJenkins) -> Matrix:
        """Of `errors`, with a column for each parameter."""
        columns = np.empty((len(candidate.parameters), self.rows))
        free = iter(columns)
        for sensitivity in self.sensitivities(candidate):
            next(free)[:] = -self.whitened(candidate, sensitivity)
        noise = self.y - candidate.simulate(self.u)
        errors = filtered(ONE, candidate.c, filtered(candidate.d, ONE, noise) * self.used)
        through_c = filtered(ONE, candidate.c, errors)
        for lag in range(1, len(candidate.c)):
            next(free)[:] = -lagged(through_c, lag)[self.used]
        for lag in range(1, len(candidate.d)):
            next(free)[:] = filtered(ONE, candidate.c, lagged(noise, lag) * self.used)[self.used]
        return columns.T

    def refined(self, candidate: BoxJenkins, steps: int = 40, noise_only: bool = False) -> BoxJenkins:
        """The nearest minimum of the loss, by Levenberg-Marquardt."""
        start = candidate.parameters
        fixed = len(start) - (len(candidate.c) + len(candidate.d) - 2) if noise_only else 0
        if not 0 < len(start) - fixed < self.rows or not np.isfinite(self.loss(candidate)):
            return candidate

        def trial(free: Vector) -> BoxJenkins:
            return candidate.with_parameters(np.concatenate((start[:fixed], free)))

        def errors(free: Vector) -> Vector | None:
            return self.errors(tried) if (tried := trial(free)).is_stable else None

        def jacobian(free: Vector) -> Matrix:
            return self.jacobian(trial(free))[:, fixed:]

        return trial(minimise(errors, jacobian, start[fixed:], steps, _TOLERANCE))

    def levelled(self, candidate: BoxJenkins) -> BoxJenkins:
        """The same dynamics, with the offset and the lead-ins that suit the simulation best."""
        free = [n for n, branch in enumerate(candidate.branches) if branch.lead_in is not None]
        rest = np.zeros_like(self.y)
        columns = [replace(candidate.branches[n], lead_in=1.0).respond(rest) for n in free] + [rest + 1]
        miss = self.y - candidate.simulate(self.u)
        *moves, shift = np.linalg.lstsq(np.column_stack(columns)[self.used], miss[self.used], rcond=1e-9)[0]
        for n, move in zip(free, moves, strict=True):
            branch = candidate.branches[n]
            candidate = candidate.with_branch(n, replace(branch, lead_in=(branch.lead_in or 0.0) + move))
        return replace(candidate, offset=candidate.offset + shift)

    def covariance_root(self, candidate: BoxJenkins, whitened: bool) -> Matrix:
        """L with L L' the covariance of the branches' parameters and the offset.

        A fit that was not `whitened` minimised the simulation error, so its coloured noise enters as
        a sandwich.
        """
        plain = candidate if whitened else candidate.unfiltered
        columns = np.column_stack([self.whitened(plain, column) for column in self.sensitivities(candidate)])
        sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-12)
        columns /= sizes
        _, strengths, axes = np.linalg.svd(np.linalg.qr(columns, mode="r"), full_matrices=False)
        root = axes.T / np.maximum(strengths, 1e-12)
        if not whitened:
            coloured = filtered(candidate.c, stabilised(candidate.d), (columns @ root)[::-1].T).T
            root = root @ np.transpose(np.linalg.qr(coloured, mode="r"))
        return np.asarray(root / sizes[:, None] * np.sqrt(self.loss(candidate)))


def stabilised(polynomial: Vector) -> Vector:
    """With the roots outside the unit circle reflected into it."""
    return polynomial if radius(polynomial) < RADIUS else from_roots(mirrored(roots(polynomial), 1 - 1e-4))
