"""A small nudge of the setpoint, to test a suspected change when nothing else is moving."""

from dataclasses import dataclass

from estimators.jit import Vector
from service.loop.tuner import validation
from service.loop.tuner.learner import Learner
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.setup import Setup

# A probe is worth its error only for a change of this share, backed by this much log-likelihood.
WORTHWHILE_CHANGE, WORTHWHILE_EVIDENCE = 0.2, 15.0
# Response times without movement after which none is expected soon, and response times that each output is
# nudged for.
PATIENCE, DURATION = 1, 2
# Response times between probes. They cost error, and a plant that no model suits would ask for ever.
SPACING = 200
# A nudge of this many noise deviations is enough.
DEVIATIONS = 5.0


@dataclass(eq=False)
class Probe:
    size: float = 0.0
    """Of the nudge under way; 0 for none."""
    dwell: int = 0
    age: int = 0
    allowed_from: int = 0
    """The row before which no other may begin."""

    def consider(self, learner: Learner, present: ModelEstimate) -> bool:
        """Begin a probe if a candidate is waiting for movement that does not come."""
        candidate, excitation, now = learner.candidate, learner.excitation, learner.history.now
        if self.size or candidate is None or candidate.probed or candidate.evidence < WORTHWHILE_EVIDENCE:
            return False
        # Among disturbances a nudge would be lost, and the test would be of them.
        still = now - max(excitation.excited_at, candidate.fitted_at) >= PATIENCE * present.response_time
        if excitation.disturbed or not still or now < self.allowed_from:
            return False
        candidate.probed = True
        # A probe says nothing about a disturbance's effect.
        if validation.difference(candidate.estimate, present, present.commands) <= WORTHWHILE_CHANGE:
            return False
        # Half the allowance, since the plant may answer twice as strongly as the model says.
        self.size = min(learner.setup.tuning.probe / 2, DEVIATIONS * float(learner.history.noise.max()))
        self.dwell, self.age = DURATION * present.response_time, 0
        self.allowed_from = now + SPACING * present.response_time
        return self.size > 0

    def nudge(self, setpoint: Vector, setup: Setup) -> Vector:
        """The setpoints to follow now. Each output has its turn."""
        output, nudged = self.age // self.dwell, setpoint.copy()
        level = float(setpoint[output])
        nudged[output] += setup.test_step(output, level, self.size, 0.5 - level)
        self.age += 1
        if self.age == len(setpoint) * self.dwell:
            self.size = 0.0
        return nudged
