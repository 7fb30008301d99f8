"""A new model from fresh data, while the present law stays in charge and follows small setpoint steps."""

from dataclasses import dataclass

import numpy as np

from estimators.jit import Vector
from estimators.models.process import SHORTEST_RESPONSE_TIME
from service.loop.tuner.history import CAPACITY
from service.loop.tuner.learner import Learner
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.validation import Candidate, orientation

# Response times that each step lasts, away from the setpoint and back in turn. Long ones show the gain.
DWELLS = (2.0, 1.0, 1.0, 2.0, 3.0, 1.5)
# A step is this many noise deviations, and at least this share of the range and of the excursion at most.
DEVIATIONS, SMALLEST, LARGEST = 25.0, 0.01, 1 / 3
# Rounds of steps after which the data are not going to give a model.
MOST_ROUNDS = 8
# Response times after which a loop that does not settle has given data enough, and after which it is given
# up.
UNSETTLED, LONGEST = 24, 256
# In largest steps: the error under which the steps begin, and over which they wait.
SETTLED, AWAY = 0.5, 1.5


@dataclass(eq=False)
class Retune:
    learner: Learner
    largest: float
    """The limit on a step."""
    orientation: float = 0.0
    """Of the present model."""
    steps: int = 0
    left: int = 0
    """Rows until the next step."""
    size: float = 0.0
    waiting: bool = True
    age: float = 0.0
    """In response times of control."""

    @property
    def reason(self) -> str:
        testing = "stepping the setpoint a little" if self.largest else "making no test steps"
        doing = "waiting to reach the setpoint" if self.waiting else testing
        return f"Learning the plant afresh under the present law; {doing}."

    @property
    def rounds(self) -> int:
        """Completed on every output."""
        return max(self.steps - 1, 0) // (len(DWELLS) * self.learner.history.outputs)

    @property
    def has_failed(self) -> bool:
        return self.rounds >= MOST_ROUNDS or self.age > LONGEST

    def record(self, y: Vector, inputs: Vector, learn: bool, old_decimation: int) -> bool:
        """True if the sample completed a row. It starts at full rate, as the plant may be quicker now."""
        learner, history = self.learner, self.learner.history
        if not learner.record(y, inputs, learn):
            return False
        if history.length == CAPACITY and history.decimation < old_decimation:
            history.merge_rows()
            self.learner = Learner.starting(learner.setup, learner.events, history)
        return True

    def learn(self, in_control: bool) -> Candidate | None:
        """One row's work. Returns the new model once it is proven."""
        if self.learner.search is None and self.learner.history.now % SHORTEST_RESPONSE_TIME:
            return None
        proven = self.learner.advance(None, self.rounds > 0 or self.age > UNSETTLED or not in_control)
        # Under feedback, a fit of the other sign has found the controller. Only manual moves can prove one.
        kept = self.orientation if in_control or self.steps else 0.0
        return None if proven and kept * orientation(proven.estimate) < 0 else proven

    def aim(self, y: Vector, setpoint: Vector, commands: Vector, present: ModelEstimate) -> Vector:
        """The setpoints to follow for this row. The steps wait while the loop is on its way elsewhere."""
        setup = self.learner.setup
        self.age += 1 / present.response_time
        allowed = (AWAY if self.steps else SETTLED) * LARGEST * setup.tuning.excursion
        if self.waiting and not self.steps:
            # An output that only passes its setpoint has not settled.
            self.left = present.response_time
        self.waiting = bool(np.abs(y - setpoint).max() > allowed)
        if self.waiting:
            return setpoint
        if not self.left:
            self.steps += 1
            self.left = round(DWELLS[(self.steps - 1) % len(DWELLS)] * present.response_time)
        output = (self.steps - 1) // len(DWELLS) % len(y)
        if self.steps % 2 and not self.size:
            gains = np.array([process.gain for process in present.processes[output][: len(commands)]])
            size = min(max(DEVIATIONS * float(self.learner.history.noise[output]), SMALLEST), self.largest)
            self.size = setup.test_step(
                output, float(setpoint[output]), size, float(gains @ (setup.safe - commands))
            )
        self.left -= 1
        aim = setpoint.copy()
        aim[output] += self.size
        if not self.left:
            self.size = 0.0
        return aim
