"""A small nudge of the setpoint, to test a suspected change when nothing else is moving."""

from dataclasses import dataclass

from estimators.jit import Vector
from service.loop.tuner import gate
from service.loop.tuner.learner import Learner
from service.loop.tuner.liveliness import Liveliness
from service.loop.tuner.setup import Setup

# A probe is worth its error only for a change of this share, backed by this much log-likelihood.
WORTHWHILE_CHANGE, WORTHWHILE_PROMISE = 0.2, 15.0
# Horizons without movement after which none is expected soon, and horizons that each output is nudged for.
PATIENCE, DURATION = 1, 2
# Probes cost error, and a plant that no model suits would ask for ever: so many at once, then one
# in so many horizons.
BURST, SPACING = 3, 200
# A nudge of this many noise deviations is enough.
DEVIATIONS = 5.0


def worth_probing(learner: Learner, liveliness: Liveliness, now: int) -> bool:
    candidate, belief = learner.candidate, learner.belief
    if candidate is None or belief is None or candidate.probed or candidate.promise < WORTHWHILE_PROMISE:
        return False
    # On a restless plant a nudge would be lost, and the test would be of the disturbances.
    if (
        liveliness.restless
        or now - max(liveliness.lively_at, candidate.fitted_at) < PATIENCE * belief.horizon
    ):
        return False
    if learner.probes_paid_at > now + (BURST - 1) * SPACING * belief.horizon:
        return False
    candidate.probed = True
    # A probe says nothing about a disturbance's effect.
    if gate.difference(candidate.belief, belief, belief.commands) <= WORTHWHILE_CHANGE:
        return False
    learner.probes_paid_at = max(learner.probes_paid_at, now) + SPACING * belief.horizon
    return True


@dataclass(eq=False)
class Probe:
    size: float
    horizon: int
    age: int = 0

    def nudge(self, setpoint: Vector, setup: Setup) -> Vector:
        """The setpoints to follow now. Each output has its turn."""
        output, nudged = self.age // (DURATION * self.horizon), setpoint.copy()
        self.age += 1
        level = float(setpoint[output])
        nudged[output] += setup.test_step(output, level, self.size, 0.5 - level)
        return nudged

    def is_over(self, outputs: int) -> bool:
        return self.age >= outputs * DURATION * self.horizon
