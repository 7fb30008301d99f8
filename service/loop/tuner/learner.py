"""Decides when to fit, and takes each fit through the gate."""

import math
from dataclasses import dataclass

import numpy as np

from estimators import ModelMatrix
from estimators.models.process import SHORTEST_HORIZON, Process, time_scale
from service.loop.tuner import gate
from service.loop.tuner.belief import LONGEST_HORIZON, Belief
from service.loop.tuner.context import Context
from service.loop.tuner.gate import Candidate
from service.loop.tuner.history import CAPACITY, History
from service.loop.tuner.named import prefer_named_estimator
from service.loop.tuner.refit import Purpose, Refit, has_moved

# Rows before a first fit is tried: ten for each number that it has to find.
FEWEST_ROWS = 64
# Every other first fit takes only this many, since older ones may be of a start-up or an idle actuator.
RECENT_ROWS = 384
# In horizons: the data for a fit after a change, the most for a polish, and the most that test a candidate.
CHANGE_WINDOW, POLISH_WINDOW, TEST_WINDOW = 10, 64, 24
# In horizons: how long a change may go unnoticed, and how long a movement may last before it is summed up.
ONSET, LONG_MOVEMENT = 4, 8
# A model that leaves this many times the sensor's noise may have the wrong shape, so all shapes are tried.
POOR_FIT = 1.5
# Horizons for which a first candidate is not replaced, so that it gets its test.
FIRST_LIFETIME = 6
# Standard errors by which the innovations' variance must exceed the noise's to suggest a change.
MISPREDICTION = 4.0


def mispredicts(belief: Belief, history: History) -> bool:
    """Whether the last three horizons are more than noise and one load step can explain."""
    horizon = belief.horizon
    records = history.records(6 * horizon, 2 * horizon, horizon)
    start = max(len(records[0].y) - 3 * horizon, 0)
    surprises = belief.surprises(belief.model, records, np.maximum(history.noise, belief.noise), start)
    return any(s.breaks > 1 or (s.excess - 1) * math.sqrt(1.5 * horizon) > MISPREDICTION for s in surprises)


@dataclass(eq=False)
class Learner:
    belief: Belief | None = None
    candidate: Candidate | None = None
    refit: Refit | None = None
    refit_at: int = 0
    review_due: bool = False
    next_first_fit: int = FEWEST_ROWS
    unchanged_since: int = 0
    """The row from which the plant is believed to have stayed the same."""
    polished_rows: int = 0
    unsummed_since: int | None = None
    """When the movement began that has not been summed up yet."""
    suspect_since: int | None = None
    """When the model first mispredicted in this movement."""
    fruitless: int = 0
    """Looks for a change, in a row, that found none. Each one makes the next wait longer."""
    first_fits: int = 0
    probes_paid_at: int = 0
    """The row by which the probes so far will have been spaced out."""

    @property
    def activity(self) -> str:
        if self.candidate:
            return "a new model is waiting to be tested on fresh data"
        if self.refit or self.unsummed_since is not None:
            return "learning from the present movement"
        return "not learning, because nothing is moving"

    def adopt(self, belief: Belief, now: int, changed: bool) -> None:
        self.belief, self.candidate, self.refit = belief, None, None
        if changed:
            self.unchanged_since, self.polished_rows = now - 2 * belief.horizon, 0

    @property
    def horizon(self) -> int:
        known = self.belief or (self.candidate and self.candidate.belief)
        return known.horizon if known else SHORTEST_HORIZON

    def advance(self, context: Context, may_start: bool) -> Candidate | None:
        """One row's work on the `refit`, or else a review. Returns a candidate once it is proven."""
        history = context.history
        if self.refit is not None:
            if self.refit.is_done:
                refit, self.refit = self.refit, None
                self._conclude(refit, context)
            else:
                self.refit.advance()
            return None
        self.review_due = False
        if self.candidate and (proven := self._judge(self.candidate, context)):
            return proven
        if self.belief:
            self._review(self.belief, context)
        elif (
            may_start and history.now >= self.next_first_fit and self._candidate_age(history) > FIRST_LIFETIME
        ):
            self._begin_first_fit(context)
        return None

    def _candidate_age(self, history: History) -> float:
        """In horizons."""
        return (
            (history.now - self.candidate.fitted_at) / self.candidate.belief.horizon
            if self.candidate
            else math.inf
        )

    def _rival(self, belief: Belief) -> ModelMatrix:
        return self.belief.model if self.belief else gate.without_effect(belief.model)

    def _judge(self, candidate: Candidate, context: Context) -> Candidate | None:
        history, belief = context.history, candidate.belief
        if self.belief is None and self._candidate_age(history) < gate.FIRST_TEST:
            return None
        found = 0.0
        if context.liveliness.lively or self.belief is None:
            window = ONSET if context.liveliness.restless else TEST_WINDOW
            since = max(candidate.fitted_at, history.now - window * belief.horizon)
            found = gate.evidence_since(since, belief, self._rival(belief), history)
        if found > candidate.proof:
            self.candidate = None
            return candidate
        if found < gate.DISPROVEN:
            self.candidate = None
            context.events.append(("model_refused", "A new model did not predict fresh data better."))
        return None

    def _review(self, belief: Belief, context: Context) -> None:
        """Look for a change while the model mispredicts, and sum up when a movement is over."""
        history, horizon = context.history, belief.horizon
        lively = context.liveliness.lively
        if lively:
            self.unsummed_since = self.unsummed_since or history.now
            rested = history.now >= self.refit_at + min(self.fruitless, 4) * horizon // 2
            if rested and mispredicts(belief, history):
                self.suspect_since = self.suspect_since or history.now
                self._begin("change", self._window(history, horizon), belief.processes, horizon, context)
                return
        if self.unsummed_since and (
            not lively or history.now - self.unsummed_since > LONG_MOVEMENT * horizon
        ):
            self._begin("summary", self._window(history, horizon), belief.processes, horizon, context)
            self.unsummed_since = None
            if not lively:
                self.suspect_since, self.fruitless = None, 0

    def _window(self, history: History, horizon: int) -> int:
        """Rows from well before the model began to mispredict may be of the old plant, and are left out."""
        suspect = history.now - self.suspect_since + ONSET * horizon if self.suspect_since else CAPACITY
        return min(suspect, CHANGE_WINDOW * horizon)

    def _begin_first_fit(self, context: Context) -> None:
        setup, history = context.setup, context.history
        self.next_first_fit = history.now + max(min(history.length // 3, RECENT_ROWS), FEWEST_ROWS // 2)
        enough = np.isfinite(history.heard).sum(axis=1).min() >= FEWEST_ROWS // 2
        if enough and all(has_moved(u) for u in history.u[: setup.commands]):
            unknown = [[Process()] * setup.inputs for _ in range(setup.outputs)]
            rows = min(history.length, RECENT_ROWS if self.first_fits % 2 else CAPACITY)
            self.first_fits += 1
            self._begin("draft", rows, unknown, max(rows // 16, SHORTEST_HORIZON), context)

    def _begin_polish(self, belief: Belief, context: Context) -> None:
        """Fit all the data since the last change, each time that there are half as many again."""
        elapsed = context.history.now - self.unchanged_since
        if elapsed > max(CHANGE_WINDOW * belief.horizon, 1.5 * self.polished_rows):
            self.polished_rows, rows = elapsed, min(elapsed, POLISH_WINDOW * belief.horizon)
            poor = (context.history.explained > POOR_FIT * context.history.noise).any()
            self._begin("search" if poor else "polish", rows, belief.processes, belief.horizon, context)

    def _begin(
        self, purpose: Purpose, rows: int, present: list[list[Process]], horizon: int, context: Context
    ) -> None:
        setup, history = context.setup, context.history
        self.refit_at, estimated = history.now, present
        if purpose in ("draft", "change"):
            estimated = [[Process.resembling(c) for c in row] for row in context.recursive.model().channels]
        self.refit = Refit(
            purpose=purpose,
            records=history.records(rows, 3 * horizon, horizon),
            commands=setup.commands,
            sign=setup.sign,
            present=present,
            estimated=estimated,
            drift=self.belief.drift if self.belief else np.full(setup.outputs, horizon**-0.5),
            noise=history.noise.copy(),
        )

    def _conclude(self, refit: Refit, context: Context) -> None:
        setup, history = context.setup, context.history
        history.explain(np.array([fit.noise for fit in refit.finished]))
        # A named estimator may have news of its own, and so may any fit when the model came from elsewhere.
        news = self.belief is None or not self.belief.refined or setup.estimator or refit.has_news
        proposed = False
        if news:
            belief = Belief.fitted(refit.finished, setup.commands, history.stride, setup.sample_time)
            if refit.purpose == "draft":
                self._fit_at_own_pace(belief, context)
                return
            proposed = self._propose(belief, refit, context)
        if refit.purpose == "change":
            self.fruitless = 0 if proposed else self.fruitless + 1
        # The longer record is of no use while a change within it is still to be proven.
        awaited = self.candidate and self.candidate.changed and self._candidate_age(history) < TEST_WINDOW
        if refit.purpose == "summary" and self.belief and not (awaited or context.liveliness.restless):
            self._begin_polish(self.belief, context)

    def _propose(self, belief: Belief, refit: Refit, context: Context) -> bool:
        belief, note = prefer_named_estimator(belief, refit.records, context)
        if self.belief and not gate.is_distinct(belief, self.belief):
            return False
        promise = gate.evidence(belief, self._rival(belief), refit.records, context.history)
        if promise < gate.WORTH_TESTING:
            if self.belief is None:
                context.events.append(
                    ("model_refused", "The data do not show the command having any effect.")
                )
            return False
        if objection := gate.objection(belief, self.belief, context.setup.sign):
            context.events.append(("model_refused", f"A new model was refused: {objection}."))
            return False
        changed = (
            self.belief is not None
            and refit.purpose in ("change", "summary")
            and gate.is_a_change(belief, self.belief)
        )
        self.candidate = Candidate(
            belief, self.refit_at, promise, changed, gate.proof_needed(belief, self.belief), note
        )
        return True

    def _fit_at_own_pace(self, draft: Belief, context: Context) -> None:
        """A draft finds the time scale. Merge rows to suit it, and fit again."""
        history, processes, commands = context.history, draft.processes, draft.commands
        while time_scale(processes, commands) > LONGEST_HORIZON:
            if history.length < 2 * FEWEST_ROWS or not draft.doubt < 1:
                break
            history.double_stride()
            processes, self.candidate = [[p.changed(1, 0.5) for p in row] for row in processes], None
        context.recursive.restart(history, 1 + int(min(p.delay for row in processes for p in row[:commands])))
        if all(any(process.gain for process in row) for row in processes):
            horizon = min(time_scale(processes, commands), history.length // 3)
            self._begin(
                "first",
                CAPACITY if self.first_fits % 2 else RECENT_ROWS,
                processes,
                max(horizon, SHORTEST_HORIZON),
                context,
            )
