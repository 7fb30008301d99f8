"""Puts models and designs into service, and takes them out again."""

from dataclasses import dataclass, replace

import numpy as np

from controllers import DesignError
from controllers.state_space.design import Design, WeightSearch
from controllers.state_space.predictive import Predictive
from estimators.jit import Vector
from service.config.controllers import PredictiveSettings
from service.loop.controller_table import DESIGNS, design_law
from service.loop.tuner import gate
from service.loop.tuner.belief import Belief
from service.loop.tuner.context import Context
from service.loop.tuner.history import UNMEASURED
from service.loop.tuner.limits import MOST_CAUTION, weight_search
from service.loop.tuner.pilot import Pilot, ScaledController
from service.loop.tuner.watchdog import STEADY, WILD

# In horizons: how long a new model is on trial, and the first wait before caution is relaxed.
TRIAL, FIRST_WAIT = 12, 16
# Log-likelihood by which the previous model must lead to be brought back without an oscillation.
REGRET = 20.0
# Steady swings that a cautious law does not calm are a cycling load, or noise. If under this share of the
# range, up to TOLERANCE times as much is then let pass; of which this share is kept each horizon.
MOST_TOLERATED, TOLERANCE, TOLERANCE_KEPT = 0.05, 2.0, 0.999
# A design is redone when the noise has changed by this factor, well beyond the error in measuring it.
NOISE_CHANGE = 1.5
# A polynomial design does not know the rate limit. At more noise gain than this for each unit of rate, a
# setpoint step of a tenth of the range can start a limit cycle.
RATE_NOISE_GAIN = 40.0


@dataclass(eq=False)
class Redesign:
    belief: Belief
    search: WeightSearch
    noise: Vector
    event: list[str]
    """The kind and reason to report once it is in service; empty for none."""
    changed: bool
    hold: Vector | None = None
    """The commands to send meanwhile, if the present law must not go on."""


@dataclass(eq=False)
class Supervisor:
    tolerated: Vector
    """For each output, the size of swings that have proved to come from outside the loop."""
    belief: Belief | None = None
    previous: Belief | None = None
    pilot: Pilot | None = None
    redesign: Redesign | None = None
    adopted_at: int = 0
    on_trial: bool = False
    caution: int = 0
    alarms: int = 0
    relax_at: int = 0
    refusal: str = ""
    """Why the latest model has no design, if it has none."""
    substitute: str = ""
    """Why the default law stands in for the configured one, if it does."""

    def commission(self, belief: Belief, context: Context, event: list[str], changed: bool = False) -> None:
        """Start designing for `belief`."""
        measured = context.history.noise.max() < UNMEASURED and belief.stride == context.history.stride
        noise = context.history.noise.copy() if measured else belief.noise
        if changed:
            self.caution = 0
        search = weight_search(context.setup, belief, noise, self.caution)
        self.redesign = Redesign(belief, search, noise, event, changed)

    def advance_design(self, redesign: Redesign, context: Context) -> bool:
        """A slice of the search. True once the design is in service."""
        try:
            design = redesign.search.advance()
        except DesignError as error:
            self.redesign, self.refusal = None, str(error)
            context.events.append(("design_refused", f"No control law fits the new model: {error}."))
            return False
        if design is None:
            return False
        laws = self._polynomial(redesign, context), _predictive(design, redesign, context)
        pilot = Pilot.taking_over(design, *laws, redesign.noise, context.history)
        if redesign.belief is not self.belief:
            self.on_trial = redesign.event[:1] == ["model_adopted"]
            # A model that was rolled back can return only by being proven again.
            self.previous = None if redesign.event[:1] == ["rolled_back"] else self.belief
            self.belief, self.adopted_at = redesign.belief, context.history.now
        self.pilot, self.redesign, self.refusal = pilot, None, ""
        if redesign.event:
            context.events.append((redesign.event[0], redesign.event[1]))
        return True

    def keep_model(self, context: Context) -> None:
        """Give up a change of model that is under way, and end the trial that could lead to another."""
        redesign, self.on_trial = self.redesign, False
        if redesign and self.belief and redesign.belief is not self.belief:
            self.redesign = None
            if self.pilot is None:
                self.commission(self.belief, context, [])

    def _polynomial(self, redesign: Redesign, context: Context) -> ScaledController | None:
        settings, self.substitute = context.setup.controller, ""
        if settings is None or settings.kind not in DESIGNS:
            return None
        if self.caution:
            # Settings that fix a law's weights would ignore the tighter limits.
            self.substitute = "the loop oscillated"
            return None
        limits, rate = redesign.search.limits, float(redesign.search.rate[0])
        limits = replace(limits, noise_gain=min(limits.noise_gain, RATE_NOISE_GAIN * rate))
        try:
            return ScaledController(design_law(settings, redesign.belief.model.channels[0][0], limits), rate)
        except DesignError as error:
            self.substitute = str(error)
            context.events.append(
                ("design_refused", f"The default law stands in for {settings.kind}: {error}.")
            )
            return None

    def watch(self, belief: Belief, pilot: Pilot, context: Context) -> None:
        """One row under control."""
        history = context.history
        y, course = pilot.screen.believed, pilot.regulator.trajectory
        if severity := pilot.oscillation.severity(y, course, history.noise, self.tolerated, belief.horizon):
            self._on_oscillation(severity, pilot.oscillation.amplitude, belief, context)
            if self.redesign is not None:
                self.redesign.hold = history.mean_commands(2 * belief.horizon)
        elif self.redesign is None and history.now % belief.horizon == 0:
            self._review(belief, pilot, context)

    def _previous_leads_by(self, belief: Belief, context: Context) -> float:
        if not (self.on_trial and self.previous and self.previous.stride == belief.stride):
            return -np.inf
        return gate.evidence_since(self.adopted_at, self.previous, belief.model, context.history)

    def _on_oscillation(self, severity: int, amplitude: Vector, belief: Belief, context: Context) -> None:
        if self.redesign is not None:
            return
        if self._previous_leads_by(belief, context) > 0:
            self.roll_back("the loop oscillated on the new one", context)
            return
        if self.caution and severity == STEADY and amplitude.max() < MOST_TOLERATED:
            self.caution, self.tolerated = 0, np.maximum(self.tolerated, TOLERANCE * amplitude)
            self.commission(
                belief, context, ["recovered", "Caution did not calm the swings, so they come from outside."]
            )
            return
        self.relax_at = context.history.now + FIRST_WAIT * belief.horizon * 2 ** min(self.alarms, 6)
        self.alarms += 1
        if self.caution < MOST_CAUTION:
            self.caution = min(self.caution + (2 if severity == WILD else 1), MOST_CAUTION)
            self.commission(
                belief, context, ["fallback", "The loop oscillated, so a more cautious law took over."]
            )

    def _review(self, belief: Belief, pilot: Pilot, context: Context) -> None:
        history = context.history
        self.tolerated *= TOLERANCE_KEPT
        telling = self.on_trial and context.liveliness.lively
        if telling and self._previous_leads_by(belief, context) > REGRET:
            self.roll_back("it has predicted better than the new one", context)
        elif self.on_trial and history.now > self.adopted_at + TRIAL * belief.horizon:
            self.on_trial = False
        elif self.caution and history.now > self.relax_at:
            self.caution -= 1
            self.relax_at = history.now + FIRST_WAIT * belief.horizon
            self.commission(
                belief, context, ["recovered", "The loop has stayed calm, so its law is less cautious."]
            )
        elif history.length >= 64 and _has_changed(history.noise, pilot.noise):
            self.commission(
                belief, context, ["redesigned", "The sensor's noise is not what the law was made for."]
            )

    def roll_back(self, why: str, context: Context) -> None:
        if self.previous is not None:
            self.commission(self.previous, context, ["rolled_back", f"The previous model is back: {why}."])


def _has_changed(noise: Vector, assumed: Vector) -> bool:
    return any(not 1 / NOISE_CHANGE < ratio < NOISE_CHANGE for ratio in (noise / assumed).tolist())


def _predictive(design: Design, redesign: Redesign, context: Context) -> Predictive | None:
    settings = context.setup.controller
    if not isinstance(settings, PredictiveSettings):
        return None
    low, high = np.zeros(design.commands), np.ones(design.commands)
    horizon = settings.horizon and max(settings.horizon // redesign.belief.stride, 2)
    return Predictive(design, low, high, redesign.search.rate, context.setup.soft_limits, horizon)
