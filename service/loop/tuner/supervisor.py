"""The one owner of the model in service: puts models and designs into service, and takes them out again."""

from dataclasses import dataclass, field, replace
from operator import truediv
from typing import Self

import numpy as np

from controllers import DesignError
from controllers.state_space.design import Design, WeightSearch
from controllers.state_space.predictive import Predictive
from estimators.jit import Vector
from service.config.controllers import PredictiveSettings
from service.loop.controller_table import DESIGNS, design_law
from service.loop.tuner import validation
from service.loop.tuner.active_controller import ActiveController, ScaledController
from service.loop.tuner.design_limits import MOST_DETUNING, ripple, weight_search
from service.loop.tuner.events import Event, Events
from service.loop.tuner.excitation import ExcitationMonitor
from service.loop.tuner.history import UNMEASURED, History
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.monitors import LEAPS, STEADY, WILD
from service.loop.tuner.schedule import SAME_LEVEL, GainSchedule
from service.loop.tuner.setup import Setup
from service.loop.tuner.validation import Candidate

# In response times: how long a new model is on trial, and the first wait before a detuned law is relaxed.
TRIAL, FIRST_WAIT = 12, 16
# That wait doubles with each relapse, up to this many times.
MOST_DOUBLINGS = 6
# Log-likelihood by which the previous model must lead to be brought back without an oscillation.
REGRET = 20.0
# Steady swings that a cautious law does not calm are a cycling load, or noise. If under this share of the
# range, up to TOLERANCE times as much is then let pass; of which this share is kept each response time.
MOST_TOLERATED, TOLERANCE, TOLERANCE_KEPT = 0.05, 2.0, 0.999
# A loop is poor after this many oscillations on one model, or with an error over this share of the range for
# this share of so many response times. After each relearning, it waits this many times as long for the next.
RELAPSES, POOR_ERROR, POOR_SHARE, POOR_SPAN, RELEARNING_BACK_OFF = 5, 0.03, 0.4, 48, 4
# A design is redone when the noise has changed by this factor, well beyond its error over so many rows.
NOISE_CHANGE, ROWS_FOR_NOISE = 1.5, 64
# A polynomial design does not know the rate limit. At more noise gain than this for each unit of rate, a
# setpoint step of a tenth of the range can start a limit cycle.
RATE_NOISE_GAIN = 40.0


@dataclass(eq=False)
class Redesign:
    estimate: ModelEstimate
    search: WeightSearch
    noise: Vector
    event: Event | None
    """To report once it is in service."""
    candidate: Candidate | None
    hold: Vector | None = None
    """The commands to send meanwhile, if the present law must not go on."""


@dataclass(eq=False)
class Supervisor:
    setup: Setup
    events: Events
    tolerated: Vector
    """For each output, the size of swings that have proved to come from outside the loop."""
    estimate: ModelEstimate | None = None
    previous: ModelEstimate | None = None
    controller: ActiveController | None = None
    redesign: Redesign | None = None
    adopted_at: int = 0
    on_trial: bool = False
    detuning: int = 0
    oscillations: int = 0
    relax_at: int = 0
    refusal: str = ""
    """Why the latest model has no design, if it has none."""
    substitute: str = ""
    """Why the default law stands in for the configured one, if it does."""
    schedule: GainSchedule = field(default_factory=GainSchedule)
    poor_share: float = 0.0
    """Of the recent time, with a large error that no command limit explains."""
    relearnings: int = 0
    setpoint: Vector | None = None
    """As last seen, while in control. A model that is learned on the way there is for that level."""

    @classmethod
    def starting(cls, setup: Setup, events: Events) -> Self:
        return cls(setup, events, np.zeros(setup.outputs))

    @property
    def in_service(self) -> ModelEstimate | None:
        return self.estimate if self.controller else None

    def adopt(self, proven: Candidate, history: History, first: bool) -> None:
        if first or proven.changed:
            self.detuning = self.oscillations = 0
            # Swings that were let pass may have been the old model's doing.
            self.tolerated[:] = 0
        if first:
            self.schedule = GainSchedule()
        event = Event("model_adopted", proven.reason(first, self.setup.gain_unit))
        self.design_for(proven.estimate, history, event, proven)

    def roll_back(self, why: str, history: History) -> None:
        if self.previous is not None:
            self.design_for(
                self.previous, history, Event("rolled_back", f"The previous model is back: {why}.")
            )

    def keep_model(self, history: History) -> None:
        """Give up a change of model that is under way, and end the trial that could lead to another."""
        redesign, self.on_trial = self.redesign, False
        if redesign and self.estimate and redesign.estimate is not self.estimate:
            self.redesign = None
            if self.controller is None:
                self.design_for(self.estimate, history)

    def design_for(
        self,
        estimate: ModelEstimate,
        history: History,
        event: Event | None = None,
        candidate: Candidate | None = None,
    ) -> Redesign:
        measured = history.noise.max() < UNMEASURED and estimate.decimation == history.decimation
        noise = history.noise.copy() if measured else estimate.noise
        search = weight_search(self.setup, estimate, noise, self.detuning)
        self.redesign = Redesign(estimate, search, noise, event, candidate)
        return self.redesign

    def advance_design(self, redesign: Redesign, history: History) -> bool:
        """A slice of the search. True once the design is in service."""
        try:
            design = redesign.search.advance()
        except DesignError as error:
            self.redesign, self.refusal = None, str(error)
            self.events.append(Event("design_refused", f"No control law fits the new model: {error}."))
            return False
        if design is None:
            return False
        laws = self._polynomial(redesign), self._predictive(design, redesign)
        before, self.controller = (
            self.controller,
            ActiveController.taking_over(design, *laws, redesign.noise, history),
        )
        if before:
            self.controller.spikes.state[:, LEAPS] = before.spikes.state[:, LEAPS]
        if redesign.estimate is not self.estimate:
            self._change_model(redesign, history)
        self.redesign, self.refusal = None, ""
        self._tolerate_ripple(redesign.estimate)
        if redesign.event:
            self.events.append(redesign.event)
        return True

    def _tolerate_ripple(self, estimate: ModelEstimate) -> None:
        if any(self.setup.relay_periods):
            np.maximum(self.tolerated, TOLERANCE * ripple(self.setup, estimate), out=self.tolerated)

    def _change_model(self, redesign: Redesign, history: History) -> None:
        kind, new, old = redesign.event and redesign.event.kind, redesign.estimate, self.estimate
        if redesign.candidate and (redesign.candidate.changed or not self.schedule.regions):
            self.schedule.add_changed(new, history.latest_y if self.setpoint is None else self.setpoint)
        elif kind != "model_scheduled":
            self.schedule.replace(old, new)
        # A model that was rolled back can return only by being proven again.
        self.estimate, self.previous = new, None if kind == "rolled_back" else old
        self.adopted_at, self.on_trial = history.now, kind in ("model_adopted", "model_scheduled")

    def follow_level(self, history: History, setpoint: Vector) -> None:
        """Bring back the model that was learned where the plant is heading."""
        present = self.estimate
        if not (present and (known := self.schedule.recall(present, history.latest_y, setpoint))):
            return
        if self._is_outdated(known, present, history, setpoint):
            self.schedule.replace(known, present)
            return
        reason = f"The model that was learned at this level is back: {known.describe(self.setup.gain_unit)}."
        self.design_for(known, history, Event("model_scheduled", reason))

    @staticmethod
    def _is_outdated(
        known: ModelEstimate, present: ModelEstimate, history: History, setpoint: Vector
    ) -> bool:
        """The present model has predicted the arrival better: the plant changed with time, not with level."""
        arrived = np.abs(history.latest_y - setpoint).max() < SAME_LEVEL
        since = history.now - 2 * present.response_time
        comparable = arrived and known.decimation == history.decimation
        return bool(comparable and validation.evidence_since(since, present, known, history) > REGRET)

    def stays_poor(self, error: float, saturated: bool) -> bool:
        """Call twice a response time. True when only learning afresh is left to try."""
        patience = RELEARNING_BACK_OFF**self.relearnings
        self.poor_share += ((error > POOR_ERROR and not saturated) - self.poor_share) / (
            2 * POOR_SPAN * patience
        )
        if self.poor_share < POOR_SHARE and self.oscillations < RELAPSES * (1 + self.relearnings):
            return False
        self.poor_share, self.relearnings = 0.0, min(self.relearnings + 1, MOST_DOUBLINGS)
        self.oscillations = min(self.oscillations, RELAPSES)
        return True

    def _polynomial(self, redesign: Redesign) -> ScaledController | None:
        settings, self.substitute = self.setup.controller, ""
        if settings is None or settings.kind not in DESIGNS:
            return None
        if self.detuning:
            # Settings that fix a law's weights would ignore the tighter limits.
            self.substitute = "the loop oscillated"
            return None
        limits, rate = redesign.search.limits, float(redesign.search.rate[0])
        limits = replace(limits, noise_gain=min(limits.noise_gain, RATE_NOISE_GAIN * rate))
        try:
            return ScaledController(
                design_law(settings, redesign.estimate.model.channels[0][0], limits), rate
            )
        except DesignError as error:
            self.substitute = str(error)
            self.events.append(
                Event("design_refused", f"The default law stands in for {settings.kind}: {error}.")
            )
            return None

    def _predictive(self, design: Design, redesign: Redesign) -> Predictive | None:
        settings = self.setup.controller
        if not isinstance(settings, PredictiveSettings):
            return None
        low, high = np.zeros(design.commands), np.ones(design.commands)
        horizon = settings.horizon and max(settings.horizon // redesign.estimate.decimation, 2)
        return Predictive(design, low, high, redesign.search.rate, self.setup.soft_limits, horizon)

    def watch(
        self, severity: int, controller: ActiveController, history: History, excitation: ExcitationMonitor
    ) -> None:
        """One row under control, with the oscillation monitor's verdict on it."""
        estimate = self.estimate
        if estimate is None:
            return
        if severity:
            if self.redesign is None:
                self._on_oscillation(severity, controller.oscillation.amplitude, estimate, history)
            if self.redesign is not None:
                self.redesign.hold = history.mean_commands(2 * estimate.response_time)
        elif self.redesign is None and history.now % self._review_interval(estimate) == 0:
            self._review(estimate, controller, history, excitation)

    def next_review(self, now: int) -> int:
        """The next row at which `watch` has work even without an oscillation."""
        interval = self._review_interval(self.estimate) if self.estimate else 1
        return now + interval - now % interval

    def _review_interval(self, estimate: ModelEstimate) -> int:
        """A model on trial may be wrong about the plant's pace too."""
        if self.on_trial and self.previous:
            return min(estimate.response_time, self.previous.response_time)
        return estimate.response_time

    def _previous_leads_by(self, history: History) -> float:
        if not (self.on_trial and self.previous and self.previous.decimation == history.decimation):
            return -np.inf
        return validation.evidence_since(self.adopted_at, self.previous, self.estimate, history)

    def _on_oscillation(
        self, severity: int, amplitude: Vector, estimate: ModelEstimate, history: History
    ) -> None:
        if self._previous_leads_by(history) > 0:
            self.roll_back("the loop oscillated on the new one", history)
            return
        if self.detuning and severity == STEADY and amplitude.max() < MOST_TOLERATED:
            self.detuning, self.tolerated = 0, np.maximum(self.tolerated, TOLERANCE * amplitude)
            reason = "Caution did not calm the swings, so they come from outside."
            self.design_for(estimate, history, Event("recovered", reason))
            return
        if history.now > self.relax_at + POOR_SPAN * estimate.response_time:
            # After so long a calm, this is no relapse.
            self.oscillations = 0
        self.relax_at = history.now + FIRST_WAIT * estimate.response_time * 2 ** min(
            self.oscillations, MOST_DOUBLINGS
        )
        self.oscillations += 1
        if self.detuning < MOST_DETUNING:
            self.detuning = min(self.detuning + (2 if severity == WILD else 1), MOST_DETUNING)
            reason = "The loop oscillated, so a more cautious law took over."
            self.design_for(estimate, history, Event("fallback", reason))

    def _review(
        self,
        estimate: ModelEstimate,
        controller: ActiveController,
        history: History,
        excitation: ExcitationMonitor,
    ) -> None:
        if any(self.tolerated.tolist()):
            self.tolerated *= TOLERANCE_KEPT
        self._tolerate_ripple(estimate)
        if excitation.excited and self._previous_leads_by(history) > REGRET:
            self.roll_back("it has predicted better than the new one", history)
        elif self.on_trial and history.now > self.adopted_at + TRIAL * estimate.response_time:
            self.on_trial = False
        elif self.detuning and history.now > self.relax_at:
            self.detuning -= 1
            self.relax_at = history.now + FIRST_WAIT * estimate.response_time
            reason = "The loop has stayed calm, so its law is less cautious."
            self.design_for(estimate, history, Event("recovered", reason))
        elif history.length >= ROWS_FOR_NOISE and _has_changed(history.noise, controller.noise):
            reason = "The sensor's noise is not what the law was made for."
            self.design_for(estimate, history, Event("redesigned", reason))


def _has_changed(noise: Vector, assumed: Vector) -> bool:
    ratios = map(truediv, noise.tolist(), assumed.tolist())
    return any(not 1 / NOISE_CHANGE < ratio < NOISE_CHANGE for ratio in ratios)
