"""Runs the estimator, finds it a new structure when the plant changes, and validates what it proposes."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from estimators.batch.process_likelihood import Record
from estimators.jit import Vector
from estimators.models.process import SHORTEST_RESPONSE_TIME
from service.loop.tuner import first_model, validation
from service.loop.tuner.commissioning.closed_loop_test import ClosedLoopTest
from service.loop.tuner.events import Event, Events
from service.loop.tuner.excitation import ExcitationMonitor
from service.loop.tuner.first_model import FEWEST_ROWS
from service.loop.tuner.history import CAPACITY, History
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.named_estimator import NamedEstimator, shortest_delay
from service.loop.tuner.recursive_estimator import RUN_IN, LatestModel, RecursiveEstimator
from service.loop.tuner.refit import Purpose, Refit
from service.loop.tuner.restarts import Restarts
from service.loop.tuner.setup import Setup
from service.loop.tuner.validation import Candidate

# Response times for which a first candidate is not replaced, so that it gets its test.
FIRST_LIFETIME = 6
# In response times: the data after a change, the most for a renewal, and the most that test a candidate.
CHANGE_WINDOW, RENEWAL_WINDOW, TEST_WINDOW = 10, 64, 24
# In response times: how long a change may go unnoticed, and how long a transient may last before it is summed
# up.
ONSET, LONG_TRANSIENT = 4, 8
# Each search that finds no change puts off the next by half a response time more, up to this many times.
MOST_BACK_OFF = 4
# The structure is renewed each time that the data since the last change have grown by this factor.
RENEWAL_GROWTH = 2


@dataclass(eq=False)
class Learner:
    """`present`, in its methods, is the model in service: None while a first one is sought."""

    setup: Setup
    events: Events
    history: History
    excitation: ExcitationMonitor
    estimator: RecursiveEstimator | None = None
    named: NamedEstimator | None = None
    candidate: Candidate | None = None
    search: Refit | Restarts | None = None
    """For a structure. It takes a bounded slice of each row."""
    purpose: Purpose = "initial"
    searched_at: int = 0
    searched_since: int = 0
    review_due: bool = False
    next_attempt: int = FEWEST_ROWS
    attempts: int = 0
    unchanged_since: int = 0
    """The row from which the plant is believed to have stayed the same."""
    renewed_rows: int = 0
    moving_since: int | None = None
    """When the transient began that has not been summed up yet."""
    suspect_since: int | None = None
    """When the estimator first mispredicted in this transient."""
    fruitless: int = 0
    """Searches for a change, in a row, that found none."""
    refusals: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._test: ClosedLoopTest | None = None  # given to each `advance`, so not stored

    @classmethod
    def starting(cls, setup: Setup, events: Events, history: History) -> Self:
        named = NamedEstimator.restarted(setup, history, None) if setup.estimator else None
        return cls(setup, events, history, ExcitationMonitor.starting(setup.outputs), named=named)

    def record(self, y: Vector, inputs: Vector, learn: bool) -> bool:
        """Take one sample. If it completes a row, update the estimator and return True."""
        history = self.history
        if not history.add(y, inputs, learn):
            return False
        if history.length > 1:
            if self.estimator:
                self.estimator.update()
            if self.named:
                self.named.update(history)
        return True

    def gap(self, present: ModelEstimate | None) -> None:
        if self.history.length:
            self.history.gap(self.response_time(present))

    def latest_model(self) -> LatestModel | None:
        if self.named:
            model = self.named.model
            return LatestModel(model, np.full(model.shape, np.nan))
        return self.estimator.latest() if self.estimator else None

    def response_time(self, present: ModelEstimate | None) -> int:
        known = present or (self.candidate and self.candidate.estimate)
        return known.response_time if known else SHORTEST_RESPONSE_TIME

    def put_off(self) -> None:
        """Begin no search for a first model on the next row."""
        self.next_attempt = max(self.next_attempt, self.history.now + 2)

    def hasten(self) -> None:
        """Seek a first model soon, since these rows are more telling than the older ones."""
        self.next_attempt = min(self.next_attempt, self.history.now + FEWEST_ROWS)

    def abandon(self) -> None:
        self.candidate = self.search = None

    def follow(self, estimate: ModelEstimate, candidate: Candidate | None = None) -> None:
        """This model is now in service. Without its candidate, the estimator keeps none of the past."""
        self.abandon()
        self.refusals = []
        if candidate and self.purpose == "first":
            self.excitation.erratic = False
            self.review_first_model(estimate)
        since = candidate.since if candidate else self.history.now
        if candidate is None or candidate.changed:
            self.unchanged_since, self.renewed_rows = self.history.now - 2 * estimate.response_time, 0
        if since is not None:
            self.restart_estimator(estimate, since)

    def review_first_model(self, estimate: ModelEstimate) -> None:
        """The noise is overrated until the test's swings have left its window, and may hide a misfit."""
        self.excitation.erratic |= bool(estimate.misfits(self.history.noise).any())

    def restart_estimator(self, estimate: ModelEstimate, since: int) -> None:
        self.estimator = RecursiveEstimator.restarted(estimate, self.history, since)
        self._tell_named(estimate)

    def _tell_named(self, estimate: ModelEstimate) -> None:
        named, delay = self.named, shortest_delay(estimate)
        if named and (
            named.decimation != self.history.decimation or named.delay is None or abs(named.delay - delay) > 1
        ):
            self.named = NamedEstimator.restarted(self.setup, self.history, delay)

    def advance(
        self, present: ModelEstimate | None, may_start: bool, test: ClosedLoopTest | None = None
    ) -> Candidate | None:
        """One row's work on the search, or else a review. Returns a candidate once it is proven."""
        self._test = test
        if search := self.search:
            if search.is_done:
                self.search = None
                self._conclude(search, present)
            else:
                search.advance()
            return None
        self.review_due = False
        if self.candidate and (proven := self._judge(self.candidate, present)):
            return proven
        if present and self.estimator:
            self._review(self.estimator, present)
        elif may_start and self.history.now >= self.next_attempt and self._candidate_age() > FIRST_LIFETIME:
            self._seek_first_model()
        return None

    def _refuse(self, reason: str) -> None:
        """The same reason is given once, until a model is adopted."""
        if reason not in self.refusals:
            self.refusals.append(reason)
            self.events.append(Event("model_refused", reason))

    def _candidate_age(self) -> float:
        """In response times."""
        candidate = self.candidate
        return (
            (self.history.now - candidate.fitted_at) / candidate.estimate.response_time
            if candidate
            else math.inf
        )

    def _judge(self, candidate: Candidate, present: ModelEstimate | None) -> Candidate | None:
        estimate, excitation = candidate.estimate, self.excitation
        if not (excitation.excited if present else self._candidate_age() >= validation.FIRST_TEST):
            return None
        window = ONSET if excitation.disturbed else TEST_WINDOW
        since = max(candidate.fitted_at, self.history.now - window * estimate.response_time)
        candidate.won = validation.evidence_since(since, estimate, present, self.history)
        found = candidate.inherited + candidate.won
        if found > validation.threshold(estimate, present):
            self.candidate = None
            return candidate
        if found < validation.DISPROVEN:
            self.candidate = None
            self._refuse("A new model did not predict fresh data better.")
        return None

    def _review(self, estimator: RecursiveEstimator, present: ModelEstimate) -> None:
        """Look for a change while the innovations are large, and sum up when a transient is over."""
        now, response_time, excited = self.history.now, present.response_time, self.excitation.excited
        if excited:
            self.moving_since = self.moving_since or now
            rested = now >= self.searched_at + min(self.fruitless, MOST_BACK_OFF) * response_time // 2
            if rested and estimator.mispredicts(now < self.excitation.driven_until):
                self.suspect_since = self.suspect_since or now
                self._seek("change", self._change_window(response_time), present)
                return
        if self.moving_since and (not excited or now - self.moving_since > LONG_TRANSIENT * response_time):
            proposed = self._follow_drift(estimator, present)
            if self.suspect_since:
                self._seek("transient", self._change_window(response_time), present)
            elif not proposed:
                self._renew(present)
            self.moving_since = None
            if not excited:
                self.suspect_since, self.fruitless = None, 0

    @property
    def has_confirmed(self) -> bool:
        """Whether a transient has just ended that gave no sign of a change."""
        changed = self.suspect_since or (self.candidate and self.candidate.changed)
        return bool(self.moving_since and not self.excitation.excited and not changed)

    def _change_window(self, response_time: int) -> int:
        """Rows from well before the first misprediction may be of the old plant, and are left out."""
        suspect = (
            self.history.now - self.suspect_since + ONSET * response_time if self.suspect_since else CAPACITY
        )
        return min(suspect, CHANGE_WINDOW * response_time)

    def _follow_drift(self, estimator: RecursiveEstimator, present: ModelEstimate) -> bool:
        """Propose the estimate as it stands."""
        estimator.review()
        if not (self._may_look_back() and (estimate := estimator.estimate())):
            return False
        self.searched_at = self.history.now
        rows = min(self.history.now - self.unchanged_since, RENEWAL_WINDOW * present.response_time)
        return self._propose([estimate], self._records(rows, present), present, None)

    def _may_look_back(self) -> bool:
        """The long record is of no use while a change within it is still to be proven."""
        awaited = self.candidate and self.candidate.changed and self._candidate_age() < TEST_WINDOW
        return not (awaited or self.excitation.disturbed)

    def _renew(self, present: ModelEstimate) -> None:
        elapsed, response_time = self.history.now - self.unchanged_since, present.response_time
        due = max(CHANGE_WINDOW * response_time, RENEWAL_GROWTH * self.renewed_rows)
        if self._may_look_back() and elapsed > due:
            self.renewed_rows = elapsed
            self._seek("renewal", min(elapsed, RENEWAL_WINDOW * response_time), present)

    def _seek_first_model(self) -> None:
        history = self.history
        self.next_attempt = first_model.next_attempt(history)
        if first_model.has_data(history):
            self.attempts += 1
            rows = self._first_window
            self._seek("initial", rows, first_model.unknown_plant(self.setup, history, rows))

    @property
    def _first_window(self) -> int:
        return first_model.window(self.history, self.attempts, self._test is not None)

    @property
    def _sign(self) -> float:
        return self.setup.sign or (self._test.sign if self._test else 0.0)

    def _records(self, rows: int, estimate: ModelEstimate) -> list[Record]:
        return self.history.records(rows, RUN_IN * estimate.response_time, estimate.response_time)

    def _seek(self, purpose: Purpose, rows: int, start: ModelEstimate) -> None:
        history, records = self.history, self._records(rows, start)
        self.purpose, self.searched_at, self.searched_since = purpose, history.now, history.now - rows
        start = replace(start, noise=history.noise.copy())
        if self.setup.tuning.refinement:
            self.search = Refit(purpose, records, start, self._sign)
        else:
            self.search = Restarts(history, self.searched_since, records, start)

    def _conclude(self, search: Refit | Restarts, present: ModelEstimate | None) -> None:
        found, proposed = search.result, False
        if found:
            self.history.explain(found.noise)
            if self.purpose == "initial":
                self._seek_at_own_pace(found)
                return
            if present is None or present.source != "recursive" or self.named or search.has_news:
                own = None
                if present is None or found.source == "batch":
                    restarted = RecursiveEstimator.restarted(found, self.history, self.searched_since)
                    self.estimator = self.estimator if present else restarted
                    own = restarted.estimate() if found.source == "batch" else None
                proposed = self._propose(
                    [own, found] if own else [found], search.records, present, self.searched_since
                )
        if self.purpose == "change":
            self.fruitless = 0 if proposed else self.fruitless + 1
        if self.purpose == "transient" and present:
            self._renew(present)

    def _seek_at_own_pace(self, initial: ModelEstimate) -> None:
        """The first search finds the time scale. Merge rows to suit it, and search again."""
        history, decimation = self.history, self.history.decimation
        found = first_model.merge_rows_to_suit(initial, self.setup, history)
        if history.decimation != decimation:
            self.candidate = self.estimator = None
        self._tell_named(found)
        if start := first_model.second_start(found, history):
            self._seek("first", self._first_window, start)

    def _propose(
        self,
        options: list[ModelEstimate],
        records: list[Record],
        present: ModelEstimate | None,
        since: int | None,
    ) -> bool:
        """Make a candidate of the first of `options` that fits about as well as the last."""
        named = self.named.estimate(options[-1]) if self.named else None
        estimate = validation.preferred(named, options, records, self.history)
        replacing = present and validation.replaces_batch_fit(estimate, present)
        if present and not replacing and not validation.is_distinct(estimate, present):
            return False
        evidence = validation.evidence(estimate, present, records, self.history)
        if evidence < (validation.DISPROVEN if replacing else validation.WORTH_TESTING):
            if present is None:
                self._refuse("The data do not show the command having any effect.")
            return False
        least_gain = self._test.least_gain if self._test else 0.0
        if objection := validation.objection(estimate, present, self._sign, least_gain):
            self._refuse(f"A new model was refused: {objection}.")
            return False
        sudden = since is not None and self.purpose in ("change", "transient")
        changed = present is not None and sudden and validation.is_a_change(estimate, present)
        note = ""
        if settings := self.setup.estimator:
            own = f"the {settings.kind} estimator's own"
            note = f" It is {own}." if estimate is named else f" It is not {own}, which fits the data poorly."
        estimate = estimate if estimate is named else estimate.with_noise_model()
        before, self.candidate = (
            self.candidate,
            Candidate(estimate, since, self.searched_at, evidence, changed, note),
        )
        if present and before and not validation.is_a_change(estimate, before.estimate):
            self.candidate.inherited = max(before.inherited + before.won, 0.0)
        return True
