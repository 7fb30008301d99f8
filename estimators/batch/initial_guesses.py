"""First guesses for the prediction-error fit, which only finds the nearest minimum."""

from dataclasses import replace

import numpy as np
from scipy.signal import correlate

from estimators.batch.prediction_error import BoxJenkins, Branch, Problem, stabilised
from estimators.jit import Vector
from estimators.models.polynomials import DIFFERENCE, ONE, filtered, from_roots, lagged, monic, padded

_TIME_CONSTANTS = 14  # tried between a third of a sample and the length of the log
_ITERATIONS = 6  # of Steiglitz and McBride; the refinement that follows does the rest


def scanned(problem: Problem, delays: list[range], prefilter: Vector) -> BoxJenkins:
    """The best lag and delay for each input, over every delay at once, one input at a time."""
    candidate = BoxJenkins(tuple(Branch(ONE, np.zeros(1), span[0]) for span in delays))
    for _ in range(1 if len(delays) == 1 else 3):
        for index, span in enumerate(delays):
            wanted = filtered(prefilter, ONE, _share(problem, candidate, index))
            drive = filtered(prefilter, ONE, problem.u[index])
            candidate = candidate.with_branch(
                index, _best_lag(drive, wanted, problem.used.astype(float), span)
            )
    return problem.levelled(candidate)


def scanned_integrator(
    problem: Problem, candidate: BoxJenkins, index: int, span: range, at_rest: bool
) -> BoxJenkins:
    """`candidate` with one input's branch as the best integrator behind a lag and a delay."""
    slope = filtered(DIFFERENCE, ONE, _share(problem, candidate, index))
    weights = (problem.used & np.roll(problem.used, 1)).astype(float)
    branch = replace(
        _best_lag(problem.u[index], slope, weights, span), integrating=True, lead_in=None if at_rest else 0.0
    )
    return problem.levelled(candidate.with_branch(index, branch))


def rescanned(problem: Problem, candidate: BoxJenkins, index: int, span: range) -> BoxJenkins:
    """`candidate` with one input's slowest lag alone, at the delay that suits that lag best."""
    old = candidate.branches[index]
    if old.integrating or not (poles := [pole.real for pole in np.roots(old.a) if pole.real > 0]):
        return candidate
    wanted, weights = _share(problem, candidate, index), problem.used.astype(float)
    branch = _best_lag(problem.u[index] + (old.lead_in or 0.0), wanted, weights, span, np.array([max(poles)]))
    return problem.levelled(candidate.with_branch(index, replace(branch, lead_in=old.lead_in)))


def alike(problem: Problem, candidate: BoxJenkins, index: int) -> BoxJenkins:
    """Every input with the poles and the delay of one, as when all act on the same mass."""
    like = candidate.branches[index]
    shapes = [replace(like, b=ONE, lead_in=None) for _ in candidate.branches]
    columns = [branch.respond(u) for branch, u in zip(shapes, problem.u, strict=True)]
    regressors = np.column_stack([*columns, np.ones(len(problem.y))])[problem.used]
    gains = np.linalg.lstsq(regressors, problem.y[problem.used])[0]
    branches = (
        replace(shape, b=np.array([gain]), lead_in=old.lead_in)
        for shape, gain, old in zip(shapes, gains, candidate.branches, strict=False)
    )
    return problem.levelled(replace(candidate, branches=tuple(branches)))


def _share(problem: Problem, candidate: BoxJenkins, index: int) -> Vector:
    """The output less what the other inputs explain."""
    return problem.y - candidate.simulate(problem.u) + candidate.branches[index].respond(problem.u[index])


def _best_lag(
    drive: Vector, wanted: Vector, weights: Vector, span: range, poles: Vector | None = None
) -> Branch:
    rows, delays = weights.sum(), np.array(span)
    wanted = weights * (wanted - weights @ wanted / rows)

    def products(fixed: Vector, shifted: Vector) -> Vector:
        return np.asarray(correlate(fixed, shifted, method="fft")[len(fixed) - 1 + delays])

    # A periodic input fits as well a period later: lean to the shorter delay.
    leaning = 1 - (0.02 if poles is None else 0.0) * (delays - delays[0]) / len(delays)
    if poles is None:
        poles = np.exp(-1 / np.geomspace(0.3, len(drive), _TIME_CONSTANTS))
    best, found = -1.0, Branch(ONE, np.zeros(1), span[0])
    for pole in poles:
        a = np.array([1.0, -pole])
        response = filtered(np.array([1 - pole]), a, drive)
        power = products(weights, response**2) - products(weights, response) ** 2 / rows
        match = products(wanted, response)
        gains = match / np.maximum(power, 1e-9 * (response @ response) + 1e-300)
        explained = gains * match * leaning
        if explained.max() > best:
            at = int(explained.argmax())
            best, found = explained[at], Branch(a, np.array([gains[at] * (1 - pole)]), int(delays[at]))
    return found


def reshaped(problem: Problem, candidate: BoxJenkins, index: int, na: int, nb: int, delay: int) -> BoxJenkins:
    """`candidate` with another structure for one input, and the better of two guesses at its values."""
    old, u = candidate.branches[index], problem.u[index]
    wanted = _share(problem, candidate, index)
    drive = replace(old, delay=delay).drive(u)

    def lags(signal: Vector, a: Vector, span: range) -> list[Vector]:
        through_a = filtered(ONE, a, signal)
        return [problem.whitened(candidate, lagged(through_a, lag)) for lag in span]

    constant = [problem.whitened(candidate, np.ones_like(u))]

    def with_best_b(a: Vector) -> BoxJenkins:
        columns = np.column_stack(lags(drive, a, range(nb)) + constant)
        values = np.linalg.lstsq(columns, problem.whitened(candidate, wanted))[0]
        branch = replace(old, a=a, b=values[:nb].astype(float), delay=delay)
        return replace(candidate.with_branch(index, branch), offset=candidate.offset + values[nb])

    # Refined instrumental variables can jump to poles that no small step reaches.
    a, simulated = old.a, old.respond(u)
    for _ in range(3 if na else 0):
        inputs = lags(drive, a, range(nb)) + constant
        now, *past = lags(wanted, a, range(na + 1))
        instruments = np.linalg.qr(np.column_stack(lags(simulated, a, range(1, na + 1)) + inputs))[0]
        values = np.linalg.lstsq(instruments.T @ np.column_stack(past + inputs), instruments.T @ now)[0]
        a = stabilised(monic(-values[:na]))
        simulated = filtered(values[na : na + nb], a, drive)
    kept = _with_order(old.a, na, lag=max(old.delay - delay, 0.5))
    return min((with_best_b(guess) for guess in ([kept, a] if na else [kept])), key=problem.loss)


def by_equation_error(
    problem: Problem, candidate: BoxJenkins, index: int, na: int, nb: int, delay: int
) -> BoxJenkins:
    """As `reshaped`, but from scratch, by the Steiglitz-McBride iteration."""
    old, wanted = candidate.branches[index], _share(problem, candidate, index)
    drive, a = replace(old, delay=delay).drive(problem.u[index]), ONE
    rows = problem.used & (np.arange(len(wanted)) >= na)
    # The rows that do not count hold no values, so the present model stands in there.
    wanted = np.where(problem.used, wanted, old.respond(problem.u[index]))
    for _ in range(_ITERATIONS):
        y, u, one = (filtered(ONE, a, each) for each in (wanted, drive, np.ones(len(wanted))))
        columns = (
            [-lagged(y, lag) for lag in range(1, na + 1)] + [lagged(u, lag) for lag in range(nb)] + [one]
        )
        values = np.linalg.lstsq(np.column_stack(columns)[rows], y[rows])[0].astype(float)
        a = stabilised(monic(values[:na]))
    return problem.levelled(candidate.with_branch(index, replace(old, a=a, b=values[na:-1], delay=delay)))


def _with_order(a: Vector, na: int, lag: float) -> Vector:
    """The slowest poles of `a`; a pole that is added stands in for `lag` samples of delay."""
    poles = sorted(np.roots(a), key=abs, reverse=True)
    poles += [np.exp(-extra / lag) for extra in range(1, na - len(poles) + 1)]
    return stabilised(from_roots(poles[:na]))


def with_noise(problem: Problem, candidate: BoxJenkins, nc: int, nd: int) -> BoxJenkins:
    """`candidate` with these noise orders: its own noise model resized, or an autoregression."""

    def resized(polynomial: Vector, degree: int) -> Vector:
        return stabilised(padded(polynomial, degree + 1))

    guesses = [replace(candidate, c=resized(candidate.c, nc), d=resized(candidate.d, nd))]
    if nd:
        noise = problem.y - candidate.simulate(problem.u)
        past = np.column_stack([lagged(noise, lag) for lag in range(1, nd + 1)])
        d = monic(-np.linalg.lstsq(past[problem.used], noise[problem.used])[0].astype(float))
        guesses.append(replace(candidate, c=resized(ONE, nc), d=d))
    return min(guesses, key=problem.loss)
