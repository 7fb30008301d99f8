"""Fitting one output, and turning the fit into models in engineering units."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from estimators import Model
from estimators.batch.granger import reacts_to_output
from estimators.batch.higher_orders import HIGHEST_ORDER, Errors, raised
from estimators.batch.log_search import (
    MAX_NA,
    MAX_NB,
    MAX_NOISE_ORDER,
    Choice,
    FixedOrders,
    Search,
    choose,
    longest_delay,
)
from estimators.batch.prediction_error import RADIUS, BoxJenkins, Problem, stabilised
from estimators.jit import Vector
from estimators.models.polynomials import lagged, radius
from service.offline.identify import methods
from service.offline.identify.match import POOR_FIT, Match, held_out_fit
from service.offline.identify.preparation import Scaled, busiest, moved_to, rows_to_fit, scale
from service.offline.identify.result import ChannelFit, OutputModel, Residuals, StretchModel
from service.offline.logs import Log
from service.offline.words import count, quoted

# The structure is searched on this many rows at most; the parameters are then fitted to all.
SEARCH_ROWS = 10_000
DEFAULT_SHARE = 0.3  # of the log, held out
_CORRELATION_LAGS = 25
# A simulation whose loss is within this factor of the predictor's leaves only white noise to explain.
_NEARLY_WHITE = 1.3
_NEGLIGIBLE = 0.02  # a simulation's error, as a share of the output's deviation
_MOST_STRETCHES, _SHORTEST_STRETCH = 12, 60


@dataclass(frozen=True)
class FitOptions:
    estimator: str = methods.DEFAULT
    structure: FixedOrders = field(default_factory=FixedOrders)
    validate: float = DEFAULT_SHARE
    track: bool = False
    compare_orders: bool = False
    before: tuple[float, ...] = ()
    """Each input's value before the log, with the plant at rest."""
    decimate: int | None = None
    screen: bool = True


class OutputFitter:
    """`active` are the inputs that move; the others get a model of zero."""

    def __init__(self, log: Log, output: int, active: list[int], rows: int, options: FitOptions) -> None:
        self._log, self._active, self._rows, self._options = log, active, rows, options
        self._name = quoted(log.outputs[output].name)
        self._data: Scaled = scale(log, output, active)
        fixed = options.structure
        if len(fixed.delays) > 1:
            fixed = replace(fixed, delays=tuple(fixed.delays[n] for n in active))
        self._fixed = replace(fixed, delays=fixed.delays * (len(active) // max(len(fixed.delays), 1)))
        self._noise_order = max(MAX_NOISE_ORDER, fixed.nd or 0)
        if self._problem(rows, 0).rows < self._data.known[:rows].sum() / 3:
            # So many values are missing that a noise filter would seldom have a past.
            self._fixed, self._noise_order = replace(self._fixed, nc=0, nd=0), 0

    def _problem(self, rows: int, settling: int) -> Problem:
        return self._data.problem(rows, settling, self._noise_order)

    def fit(self, tick: Callable[[], None]) -> OutputModel:
        problem = self._problem(self._rows, 0)
        self._look_for_feedback(busiest(problem, SEARCH_ROWS))
        choice, settling = self._search(problem, tick), 0
        if self._data.blind.any():
            # Only a first model tells for how long a gap in the inputs spoils the rows after it.
            settling = max(branch.memory for branch in choice.candidate.branches)
            problem = self._problem(self._rows, settling)
            choice = self._search(problem, tick)
        choice, highest = self._raise_orders(problem, choice, settling, tick)
        self._name_limits(problem, choice.candidate, highest)
        ladder = self._loss_by_order(problem, choice, tick) if self._options.compare_orders else np.zeros(0)
        drift = self._drift(self._problem(len(self._data.y), settling), choice) if self._options.track else ()
        if self._options.estimator != methods.DEFAULT:
            choice = Choice(self._by_other_method(problem, choice.candidate), True)

        simulated = problem.levelled(choice.candidate).simulate(self._data.u)
        judged, fitted = self._data.trusted(settling), np.arange(len(simulated)) < self._rows
        training = Match.of(self._data.y[judged & fitted], simulated[judged & fitted])
        held_out = Match.of(self._data.y[judged & ~fitted], simulated[judged & ~fitted])
        training_fit = training.percent or 0.0
        return OutputModel(
            channels=self._channels(problem, choice),
            simulated=simulated * self._data.output_scale + self._data.output_level,
            fit=training_fit if fitted.all() else held_out_fit(held_out, training),
            training_fit=training_fit,
            residuals=_residuals(busiest(problem, 10 * SEARCH_ROWS), choice.candidate),
            loss_by_order=ladder,
            drift=drift,
        )

    def _look_for_feedback(self, problem: Problem) -> None:
        for index, position in enumerate(self._active):
            if reacts_to_output(problem, index):
                self._data = self._data.under_feedback()
                self._log.remarks.warn(
                    f"{quoted(self._log.inputs[position].name)} seems to react to {self._name}: the log "
                    "looks closed loop. The model may then describe the controller and not the plant, "
                    "unless the setpoint moved. Steps of the input in manual mode give a surer one."
                )

    def _search(self, problem: Problem, tick: Callable[[], None]) -> Choice:
        part, circumstances = busiest(problem, SEARCH_ROWS), self._data.circumstances
        if part is problem:
            return choose(problem, self._fixed, circumstances, tick)
        candidate, whitened = choose(
            part, self._fixed, replace(circumstances, opens_steady=False, at_rest=False), tick
        )
        candidate = moved_to(problem, candidate, lead_in=not circumstances.at_rest)
        if whitened:
            return Choice(problem.refined(candidate, steps=6), True)
        plant = problem.refined(candidate.unfiltered, steps=6)
        return Choice(replace(plant, c=candidate.c, d=candidate.d), False)

    def _raise_orders(
        self, problem: Problem, choice: Choice, settling: int, tick: Callable[[], None]
    ) -> tuple[Choice, int]:
        """And the highest order that could have been chosen."""
        data, fixed, rows = self._data, self._fixed, self._rows
        if rows == len(data.y):
            rows = rows_to_fit(self._log, self._active, DEFAULT_SHARE)[0]
        if rows == len(data.y) or (fixed.na, fixed.nb) != (None, None):
            return choice, MAX_NA
        enough = max(_NEARLY_WHITE * problem.loss(choice.candidate), _NEGLIGIBLE**2)
        if problem.simulation_loss(choice.candidate) < enough:
            return choice, HIGHEST_ORDER
        early, circumstances = self._problem(rows, settling), data.circumstances
        part, judged, fitted = (
            busiest(early, SEARCH_ROWS),
            data.trusted(settling),
            np.arange(len(data.y)) < rows,
        )
        # Under feedback only the prediction error is sound.
        closed = circumstances.least_delay > 0

        def placed(candidate: BoxJenkins, on: Problem) -> BoxJenkins:
            if part is early:
                return on.levelled(candidate)
            return moved_to(on, candidate, lead_in=on is part or not circumstances.at_rest)

        def matches(candidate: BoxJenkins) -> list[Match]:
            simulated = placed(candidate, early).simulate(data.u)
            return [Match.of(data.y[each], simulated[each]) for each in (judged & fitted, judged & ~fitted)]

        def errors(candidate: BoxJenkins) -> Errors:
            tick()
            return Errors(*(each.error for each in matches(candidate)))

        start = placed(choice.candidate if closed else choice.candidate.unfiltered, part)
        best = raised(part, start, None if fixed.delays else circumstances.least_delay, errors)
        before, after = (matches(each)[1].percent or 0.0 for each in (start, best))
        if best is start or after < POOR_FIT:
            return choice, HIGHEST_ORDER
        self._log.remarks.note(
            f"The orders for {self._name} were raised, as that lifts the fit on the last "
            f"{1 - rows / len(data.y):.0%} of the log from {before:.0f}% to {after:.0f}%."
        )
        best = problem.refined(placed(best, problem), steps=10)
        if not closed:
            best = Search(problem, fixed, circumstances, tick).polished_noise(best)
        return Choice(best, closed), HIGHEST_ORDER

    def _name_limits(self, problem: Problem, candidate: BoxJenkins, highest: int) -> None:
        fixed, remarks = self._fixed, self._log.remarks
        longest = longest_delay(busiest(problem, SEARCH_ROWS))
        for position, branch in zip(self._active, candidate.branches, strict=True):
            path = f"from {quoted(self._log.inputs[position].name)} to {self._name}"
            if not fixed.delays and branch.delay >= longest:
                # Among several inputs, one that has no effect may end anywhere.
                (remarks.warn if len(self._active) > 1 else remarks.warn_against)(
                    f"The delay {path} is at the search's limit of {count(longest, 'sample')}, so it may "
                    "be longer and the model wrong. Give it with --delay, try --decimate, or log for longer."
                )
            orders = ("na", len(branch.a) - 1, highest), ("nb", len(branch.b), max(highest + 1, MAX_NB))
            for flag, order, limit in orders:
                if getattr(fixed, flag) is None and order >= limit:
                    remarks.warn(f"The model {path} is at the search's limit, --{flag} {limit}.")
        for flag, polynomial in (("nc", candidate.c), ("nd", candidate.d)):
            if getattr(fixed, flag) is None and len(polynomial) > MAX_NOISE_ORDER:
                remarks.note(
                    f"The noise model of {self._name} is at the search's limit, --{flag} {MAX_NOISE_ORDER}."
                )

    def _by_other_method(self, problem: Problem, found: BoxJenkins) -> BoxJenkins:
        name, remarks, fixed = self._options.estimator, self._log.remarks, self._fixed
        candidate = methods.estimate(name, problem, self._data.known[: self._rows], found, fixed)
        if any(radius(branch.a) >= RADIUS for branch in candidate.branches):
            remarks.warn_against(
                f"{name} gave an unstable model of {self._name}; its poles were reflected to make it stable."
            )
        branches = tuple(replace(branch, a=stabilised(branch.a)) for branch in candidate.branches)
        got = {
            "na": len(branches[0].a) - 1,
            "nb": len(branches[0].b),
            "nc": len(candidate.c) - 1,
            "nd": len(candidate.d) - 1,
        }
        for flag, order in got.items():
            if getattr(self._options.structure, flag) not in (None, order):
                remarks.warn(f"{name} cannot take --{flag} as given: its model has {flag} = {order}.")
        candidate = replace(candidate, branches=branches, c=stabilised(candidate.c))
        return problem.levelled(candidate)

    def _channels(self, problem: Problem, choice: Choice) -> tuple[ChannelFit, ...]:
        candidate, data = choice.candidate, self._data
        variance = problem.loss(candidate) * data.output_scale**2

        def models(of: BoxJenkins) -> list[Model]:
            return [
                Model(
                    branch.denominator,
                    branch.b * data.output_scale / size,
                    of.c,
                    of.d,
                    branch.delay,
                    variance,
                    self._log.sample_time,
                )
                for branch, size in zip(of.branches, data.input_scales, strict=True)
            ]

        # Small against the distance of the poles from 1, which is what the gain hangs on.
        reach = 1e-4 * min(max(abs(branch.a.sum()), 1e-7) for branch in candidate.branches)
        nudges = []
        for axis in problem.covariance_root(candidate, choice.whitened).T:
            size = min(1e-3, reach / (np.abs(axis).max() + 1e-300))
            step = np.pad(size * axis, (0, len(candidate.parameters) - len(axis)))
            nudges.append((size, models(candidate.with_parameters(candidate.parameters + step))))
        channels = {
            position: ChannelFit(model, tuple((size, nudged[n]) for size, nudged in nudges))
            for n, (position, model) in enumerate(zip(self._active, models(candidate), strict=True))
        }
        still = ChannelFit(Model([1.0], [0.0], candidate.c, candidate.d, 1, variance, self._log.sample_time))
        return tuple(channels.get(position, still) for position in range(len(self._log.inputs)))

    def _loss_by_order(self, problem: Problem, choice: Choice, tick: Callable[[], None]) -> Vector:
        part, candidate = busiest(problem, SEARCH_ROWS), choice.candidate
        if part is not problem:
            candidate = moved_to(part, candidate, lead_in=True)
        if not choice.whitened:
            candidate = candidate.unfiltered
        rungs = Search(part, FixedOrders(), self._data.circumstances, tick).ladder(candidate)
        return np.array([part.loss(rung) * self._data.output_scale**2 for rung in rungs])

    def _drift(self, whole: Problem, choice: Choice) -> tuple[StretchModel, ...]:
        """The same structure refitted to consecutive stretches, each long enough to show a response."""
        rows, memory = len(whole.y), max(branch.memory for branch in choice.candidate.branches)
        number = int(np.clip(rows // max(3 * memory, _SHORTEST_STRETCH), 2, _MOST_STRETCHES))
        stretches = []
        for start, end in pairwise(np.linspace(0, rows, number + 1).astype(int).tolist()):
            part = whole.excerpt(start, min(end, start + 5 * SEARCH_ROWS), run_up=2 * memory)
            channels: tuple[ChannelFit | None, ...] = (None,) * len(self._log.inputs)
            if part.rows > 3 * len(choice.candidate.parameters):
                moving = part.u[:, part.used].std(axis=1) > 0.05
                excited = {position for position, moves in zip(self._active, moving, strict=True) if moves}
                if excited:
                    guess = (
                        moved_to(part, choice.candidate, lead_in=False)
                        if start > 2 * memory
                        else choice.candidate
                    )
                    refitted = self._channels(part, Choice(part.refined(part.levelled(guess)), True))
                    channels = tuple(channel if n in excited else None for n, channel in enumerate(refitted))
            stretches.append(StretchModel(start, end, channels))
        return tuple(stretches)


def _residuals(problem: Problem, candidate: BoxJenkins) -> Residuals:
    errors = np.zeros(len(problem.y))
    errors[problem.used] = problem.errors(
        moved_to(problem, candidate, lead_in=True) if len(problem.y) >= 10 * SEARCH_ROWS else candidate
    )
    lags = min(_CORRELATION_LAGS, problem.rows // 4)

    def correlations(signal: Vector) -> Vector:
        signal = (signal - signal[problem.used].mean()) * problem.used
        size = np.linalg.norm(errors) * np.linalg.norm(signal) + 1e-300
        return np.array([errors @ lagged(signal, lag) / size for lag in range(lags + 1)])

    # Whitened, so that the bound for pure noise holds for a slow input too.
    inputs = [
        u - (u[1:] @ u[:-1]) / (u @ u + 1e-300) * lagged(u, 1)
        for u in problem.u - problem.u.mean(axis=1, keepdims=True)
    ]
    return Residuals(
        correlations(errors)[1:], np.array([correlations(u) for u in inputs]), 2.58 / np.sqrt(problem.rows)
    )
