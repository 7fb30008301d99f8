"""The search for the orders and delays of a log: a descent on the Bayesian information criterion.

`search_structure` ranks what its caller lists by the textbook criteria, which suit a linear plant. This
search is for `identify`, on real logs, where those would buy every curve and drift with another pole: it
caps the evidence, distrusts slow ringing, and tries integrators.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estimators.batch.initial_guesses import (
    alike,
    rescanned,
    reshaped,
    scanned,
    scanned_integrator,
    with_noise,
)
from estimators.batch.prediction_error import BoxJenkins, Branch, Problem
from estimators.models.polynomials import ONE, from_roots, radius
from estimators.models.spectra import lag_products

MAX_NA, MAX_NB, MAX_NOISE_ORDER = 4, 5, 3
MAX_DELAY = 1000  # samples; and no more than a quarter of the rows
_ROUNDS = 12
# However slowly a misfit varies, it is worth this many independent samples.
_FEWEST_INDEPENDENT = 30
# No real plant is exactly linear, so in a long log every added term is significant. Counting no
# more samples than this makes a term earn its place with about 1% of the loss.
_MOST_SAMPLES = 500
# A B whose coefficients cancel to below this share, over a pole near 1, only imitates a trend.
_CANCELLED = 0.05
_RINGING = 0.7  # the damping ratio below which a step visibly overshoots
# The log of the ratio of simulation losses that is worth giving up the predictor for.
_WORTH_SIMULATING = 0.3
# And the log of the ratio within which half the parameters are as good.
_AS_GOOD = 0.03
# And that of the losses which shows a better minimum, and not the same one with other details.
_ANOTHER_MINIMUM = 0.2


@dataclass(frozen=True)
class FixedOrders:
    """What the user has fixed. None is searched. `delays` has one entry, or one for each input."""

    na: int | None = None
    nb: int | None = None
    nc: int | None = None
    nd: int | None = None
    delays: tuple[int, ...] = ()


@dataclass(frozen=True)
class Circumstances:
    least_delay: int = 0
    """1 under feedback, where the same row's input follows from its output."""
    opens_steady: bool = False
    """The inputs rest at first, so the plant probably did too."""
    at_rest: bool = False
    """As stated, or as the log opens with its only step, so that a lead-in cannot be told from the gain."""


class Search:
    """With `independent` set, the simulation error is minimised, and counts as that many samples."""

    def __init__(
        self,
        problem: Problem,
        fixed: FixedOrders,
        circumstances: Circumstances,
        tick: Callable[[], None],
        independent: float | None = None,
    ) -> None:
        self._problem, self._circumstances, self._tick = problem, circumstances, tick
        self._fixed = replace(fixed, nc=0, nd=0) if independent else fixed
        self._samples = min(
            max(independent or problem.rows, _FEWEST_INDEPENDENT), problem.rows, _MOST_SAMPLES
        )
        self._tried: dict[tuple[object, ...], tuple[float, BoxJenkins]] = {}
        self._delays = [range(delay, delay + 1) for delay in fixed.delays] or [
            range(circumstances.least_delay, longest_delay(problem) + 1)
        ] * len(problem.u)

    def criterion(self, candidate: BoxJenkins) -> float:
        # An integrator pays nearly as much as the pole that it fixes: it must fit as well as a lag.
        size = len(candidate.parameters) + 0.6 * sum(branch.integrating for branch in candidate.branches)
        if 2 * size > self._problem.rows or any(map(self._imitates_trend, candidate.branches)):
            return np.inf
        # A long delay is one of many that could fit by chance; 0 is rarer in plants than 1.
        delays = sum(1.5 * np.log(branch.delay or 2) for branch in candidate.branches)
        handicap = math.prod(map(self._handicap, candidate.branches))
        fit = self._samples * np.log(self._problem.loss(candidate) * handicap)
        return float(fit + size * np.log(self._samples) + delays)

    def _handicap(self, branch: Branch) -> float:
        """The factor by which a feature must cut the loss, if it can pass for a disturbance or a curve."""
        factor = 4.0 if self._circumstances.opens_steady and branch.lead_in is not None else 1.0
        rates = [np.log(pole) for pole in np.roots(branch.a) if pole.imag > 0]
        # Ringing that is slow enough to last for much of the log can follow any hump in it.
        lasting = (-rate.real < min(_RINGING * abs(rate), 25 / len(self._problem.y)) for rate in rates)
        return factor * 4.0 ** sum(lasting)

    def _is_slow(self, branch: Branch) -> bool:
        """Whether it takes a good part of the log to settle."""
        return branch.integrating or radius(branch.a) > 1 - 5 / len(self._problem.y)

    def _imitates_trend(self, branch: Branch) -> bool:
        cancels = abs(branch.b.sum()) < _CANCELLED * np.abs(branch.b).sum()
        return bool(cancels) and self._fixed.nb is None and self._is_slow(branch)

    def best(self, hint: BoxJenkins | None = None) -> BoxJenkins:
        """`hint` is one more place to start from."""
        found = self._descend(self._pick(list(self._starts())))
        if hint:
            found = self._pick([found, self.descend_from(hint)])
        if self._fixed.na is None and self._fixed.nb is None:
            # Orders can pay only two at a time, as for a resonance.
            found = self._descend(self._pick([found, *self.ladder(found)]))
            # A pulsed input leaves a minimum at every period of delay.
            for index, span in enumerate(self._delays):
                guess = rescanned(self._problem, found, index, span)
                if abs(guess.branches[index].delay - found.branches[index].delay) > 2:
                    found = self._leap(found, [guess])
        if len(found.branches) > 1 and len(set(self._delays)) == 1:
            # One input at a time, the search can settle with one standing in for another's slow part.
            guesses = [alike(self._problem, found, index) for index in range(len(found.branches))]
            found = self._leap(found, list(map(self._with_orders, guesses)))
        return found

    def _leap(self, found: BoxJenkins, guesses: list[BoxJenkins]) -> BoxJenkins:
        """The minimum below the best of `guesses`, if it is plainly a better one than `found`."""
        other, loss = self._descend(self._pick(guesses)), self._problem.loss
        return self._pick([found, other]) if np.log(loss(found) / loss(other)) > _ANOTHER_MINIMUM else found

    def _with_orders(self, guess: BoxJenkins) -> BoxJenkins:
        """With as long a B as the user has asked for."""
        missing = (self._fixed.nb or 1) - 1
        return replace(guess, branches=tuple(replace(b, b=np.pad(b.b, (0, missing))) for b in guess.branches))

    def descend_from(self, guess: BoxJenkins) -> BoxJenkins:
        return self._descend(self._pick([guess]))

    def ladder(self, candidate: BoxJenkins) -> list[BoxJenkins]:
        """A model of each order from 1, with the delays and the noise orders of `candidate`."""
        rungs = []
        for order in range(1, max(MAX_NA, *(len(branch.a) - 1 for branch in candidate.branches)) + 1):
            rung = candidate
            for index, branch in enumerate(candidate.branches):
                rung = reshaped(self._problem, rung, index, order - branch.integrating, order, branch.delay)
            rungs.append(self._evaluate(rung)[1])
        return rungs

    def polished_noise(self, candidate: BoxJenkins) -> BoxJenkins:
        """The best noise model for branches that stay as they are."""
        orders = {self._noise_orders(nc, nd) for nc in range(3) for nd in range(3)}
        guesses = (with_noise(self._problem, candidate, nc, nd) for nc, nd in sorted(orders))
        return min((self._problem.refined(guess, noise_only=True) for guess in guesses), key=self.criterion)

    def _starts(self) -> Iterator[BoxJenkins]:
        # Differences see a delay through drift; the plain signals see a slow lag through noise.
        for prefilter in (ONE, np.array([1.0, -0.98])):
            scan = scanned(self._problem, self._delays, prefilter)
            for order in (1, 2):
                start = scan
                for index, branch in enumerate(scan.branches):
                    if not self._circumstances.opens_steady:
                        start = start.with_branch(index, replace(branch, lead_in=0.0))
                    delay = branch.delay - (order - 1) * max(1, branch.delay // 4)
                    start = reshaped(self._problem, start, index, *self._allowed(index, order, order, delay))
                yield with_noise(self._problem, start, *self._noise_orders(0, 0))
                yield with_noise(self._problem, start, *self._noise_orders(1, 2))
        if self._fixed.na is None and self._fixed.nb in (None, 1):
            for index, span in enumerate(self._delays):
                start = scanned_integrator(self._problem, scan, index, span, self._circumstances.at_rest)
                yield with_noise(self._problem, start, *self._noise_orders(1, 1))

    def _allowed(self, index: int, na: int, nb: int, delay: int) -> tuple[int, int, int]:
        fixed, delays = self._fixed, self._delays[index]
        return (
            _clamped(na, 0, MAX_NA, fixed.na),
            _clamped(nb, 1, MAX_NB, fixed.nb),
            _clamped(delay, delays[0], delays[-1], None),
        )

    def _noise_orders(self, nc: int, nd: int) -> tuple[int, int]:
        return _clamped(nc, 0, MAX_NOISE_ORDER, self._fixed.nc), _clamped(
            nd, 0, MAX_NOISE_ORDER, self._fixed.nd
        )

    def _evaluate(self, guess: BoxJenkins) -> tuple[float, BoxJenkins]:
        known = self._tried.get(guess.shape)
        if known is None or self.criterion(guess) < known[0] - 1:
            candidate = self._problem.refined(guess, steps=25)
            self._tried[guess.shape] = self.criterion(candidate), candidate
            self._tick()
        return self._tried[guess.shape]

    def _pick(self, guesses: list[BoxJenkins]) -> BoxJenkins:
        return min(map(self._evaluate, guesses), key=lambda scored: scored[0])[1]

    def _descend(self, candidate: BoxJenkins) -> BoxJenkins:
        for _ in range(_ROUNDS):
            before = self.criterion(candidate)
            candidate = self._pick([candidate, *self._noise_moves(candidate)])
            for index in range(len(candidate.branches)):
                candidate = self._pick([candidate, *self._branch_moves(candidate, index)])
            if self.criterion(candidate) > before - 1:
                break
        return candidate

    def _noise_moves(self, candidate: BoxJenkins) -> Iterator[BoxJenkins]:
        nc, nd = len(candidate.c) - 1, len(candidate.d) - 1
        steps = ((1, 0), (0, 1), (1, 1), (-1, 0), (0, -1), (-1, -1), (-1, 1), (1, -1))
        for orders in sorted({self._noise_orders(nc + c, nd + d) for c, d in steps} - {(nc, nd)}):
            yield with_noise(self._problem, candidate, *orders)

    def _branch_moves(self, candidate: BoxJenkins, index: int) -> Iterator[BoxJenkins]:
        branch = candidate.branches[index]
        na, nb, delay = len(branch.a) - 1, len(branch.b), branch.delay
        jump = max(2, delay // 4)
        steps = [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (1, 1, 0), (-1, -1, 0), (0, 0, 1), (0, 0, -1)]
        # Delay trades against leading coefficients of B, and against a fast lag.
        steps += [(0, 1, -1), (0, -1, 1), (1, 0, -1), (-1, 0, 1), (1, 1, -1), (0, 0, jump), (0, 0, -jump)]
        steps += [(1, 0, -2 * jump), (0, 1 - nb, nb // 2)]
        shapes = {self._allowed(index, na + a, nb + b, delay + d) for a, b, d in steps}
        for shape in sorted(shapes - {(na, nb, delay)}):
            yield reshaped(self._problem, candidate, index, *shape)
        if not self._circumstances.at_rest:
            toggled = replace(branch, lead_in=0.0 if branch.lead_in is None else None)
            yield self._problem.levelled(candidate.with_branch(index, toggled))
        if self._fixed.na is None and (integrator := self._as_integrator(branch)):
            yield self._problem.levelled(candidate.with_branch(index, integrator))

    def _as_integrator(self, branch: Branch) -> Branch | None:
        """`branch` with its slowest pole at 1, if that pole is slow."""
        if branch.integrating or len(branch.a) == 1 or not self._is_slow(branch):
            return None
        others = np.array(sorted(np.roots(branch.a), key=abs)[:-1])
        lead_in = None if self._circumstances.at_rest else 0.0
        return replace(branch, a=from_roots(others), integrating=True, lead_in=lead_in)


def longest_delay(problem: Problem) -> int:
    return max(min(MAX_DELAY, problem.rows // 4), 1)


def independent_samples(problem: Problem, candidate: BoxJenkins) -> float:
    """How many independent samples the simulation error is worth, by its autocorrelation."""
    miss = (problem.y - candidate.simulate(problem.u))[problem.used]
    products = lag_products(miss)
    correlation = products / (products[0] + 1e-300)
    memory = 2 * correlation[: max(int(np.argmax(correlation <= 0)), 1)].sum() - 1
    return len(miss) / max(float(memory), 1.0)


def _clamped(value: int, low: int, high: int, fixed: int | None) -> int:
    return min(max(value, low), high) if fixed is None else fixed


class Choice(NamedTuple):
    candidate: BoxJenkins
    whitened: bool
    """Whether it minimises the prediction error, and not the simulation error."""


def choose(
    problem: Problem, fixed: FixedOrders, circumstances: Circumstances, tick: Callable[[], None]
) -> Choice:
    """The best predictor, unless a fit to the simulation error is better beyond chance, or far plainer.

    Prediction errors give the most accurate model of a linear plant, and the only sound one under
    feedback. But where the plant is not quite linear they favour the fast detail over the gain.
    """
    search = Search(problem, fixed, circumstances, tick)
    predictor = search.best()
    if circumstances.least_delay or predictor.shape[-2:] == (1, 1):
        return Choice(predictor, True)
    unfiltered = problem.refined(problem.levelled(predictor.unfiltered))
    independent = independent_samples(problem, unfiltered)
    simulator = Search(problem, fixed, circumstances, tick, independent).best(unfiltered)
    gained = np.log(problem.simulation_loss(predictor) / problem.simulation_loss(simulator))
    size, predictor_size = (sum(len(b.parameters) for b in each.branches) for each in (simulator, predictor))
    better = gained > _WORTH_SIMULATING and independent_samples(problem, simulator) * gained > size + 1
    as_good_and_plain = gained > -_AS_GOOD and 2 * size <= predictor_size
    if better:
        # The first search may only have missed this minimum.
        again = search.descend_from(search.polished_noise(simulator))
        if np.log(problem.simulation_loss(again) / problem.simulation_loss(simulator)) < _WORTH_SIMULATING:
            return Choice(again, True)
    if better or as_good_and_plain:
        return Choice(search.polished_noise(simulator), False)
    return Choice(predictor, True)
