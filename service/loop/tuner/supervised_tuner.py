"""What a tuner does between samples: passes models from its learner to its supervisor, and obeys requests."""

from operator import sub

import numpy as np

from estimators.jit import Vector
from service.loop.tuner.conditioning import DisturbanceHold, OutputConditioning
from service.loop.tuner.events import Event, Events
from service.loop.tuner.history import NOISE_ROWS, History
from service.loop.tuner.learner import Learner
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.probe import Probe
from service.loop.tuner.retune import LARGEST, Retune
from service.loop.tuner.schedule import SAME_LEVEL
from service.loop.tuner.setup import Setup
from service.loop.tuner.state import Conditions, TunerState
from service.loop.tuner.supervisor import Supervisor
from service.loop.tuner.usual_sample import Advance
from service.loop.tuner.validation import orientation

# Shares of range. With a command this near to a limit and an error over this, the loop is saturated.
AT_LIMIT, SATURATED_ERROR = 0.01, 0.025


def _is_at_limit(commands: Vector) -> bool:
    return any(abs(command - 0.5) > 0.5 - AT_LIMIT for command in commands.tolist())


class SupervisedTuner(TunerState):
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.events: Events = []
        self.may_probe = True
        self.tolerance = 0.0
        """An error within this is no sign of poor control."""
        super().__init__(
            Supervisor.starting(setup, self.events),
            self._new_learner(1),
            OutputConditioning(np.full((2, setup.commands), np.nan)),
            DisturbanceHold.unheard(setup.disturbances),
            np.full(setup.commands, np.nan),
            Conditions(frozen=setup.tuning.freeze),
        )
        self._advance: Advance | None = None
        """Set while samples are usual. Whatever may end that clears it, and `_plan` decides anew."""

    def _supervise(self, setpoint: Vector | None) -> bool:
        """Validate what the estimator proposes. True if a design is under way."""
        learner, supervisor = self.learner, self.supervisor
        if learner.history.now >= learner.excitation.next_look:
            self._look(setpoint)
        if supervisor.redesign:
            return True
        if not (learner.review_due or learner.search):
            return False
        conditions = self.conditions
        if conditions.inhibited or self.retuning or (conditions.frozen and supervisor.controller):
            return False
        present, test = supervisor.in_service, self.commissioning
        if (
            present
            and learner.candidate
            and setpoint is not None
            and self._is_losing_ground(present, setpoint)
        ):
            # Any weak model predicts an overload well.
            return False
        may_start = not conditions.in_control or bool(test and test.complete)
        if proven := learner.advance(present, may_start, test):
            supervisor.adopt(proven, self.history, first=present is None)
        elif present and conditions.in_control and self.may_probe and self.probe.consider(learner, present):
            self.events.append(
                Event("probing", "The plant seems to have changed, and is too still to show it.")
            )
        return False

    def _is_losing_ground(self, present: ModelEstimate, setpoint: Vector) -> bool:
        """Whether a command is at its limit, and has gained nothing on a large error in a response time."""
        history = self.history
        if not _is_at_limit(self.target):
            return False
        before = history.y[:, max(history.length - present.response_time, 0)]
        error, earlier = (float(np.abs(y - setpoint).max()) for y in (history.latest_y, before))
        return error > max(SATURATED_ERROR, earlier - SATURATED_ERROR)

    def _look(self, setpoint: Vector | None) -> None:
        """The checks that are made twice a response time."""
        learner, supervisor = self.learner, self.supervisor
        history, controller = learner.history, supervisor.controller
        response_time = learner.response_time(supervisor.in_service)
        aim = None if setpoint is None or self.commissioning else setpoint.copy()
        learner.excitation.look(history, response_time, None if aim is None else aim.tolist())
        learner.review_due, supervisor.setpoint = True, aim
        if setpoint is None or controller is None:
            return
        if self.conditions.inhibited:
            # With nothing to learn, once is enough, and shares the cost of the supervisor's review.
            learner.excitation.next_look = supervisor.next_review(history.now)
        error = max(map(abs, map(sub, history.latest_y.tolist(), setpoint.tolist())))
        saturated = error > SATURATED_ERROR and _is_at_limit(history.mean_commands(response_time))
        self.conditions.saturated = saturated
        if saturated:
            # A loop that rings does not stay at a limit for so long: this is an overload.
            controller.oscillation.reset()
        if self._may_change_model:
            self._review_service(setpoint, error)

    def _review_service(self, setpoint: Vector, error: float) -> None:
        """Whether the model in service is still the one to have."""
        supervisor, learner = self.supervisor, self.learner
        if supervisor.estimate and not supervisor.previous and self.history.length < 4 * NOISE_ROWS:
            learner.review_first_model(supervisor.estimate)
        if supervisor.stays_poor(max(error - self.tolerance, 0.0), self.conditions.saturated):
            self.retune()
            if self.retuning:
                self.retuning.largest = min(self.retuning.largest, self.setup.tuning.probe * self.may_probe)
            self.events.append(
                Event("relearning", "Control has stayed poor, so the plant is learned afresh.")
            )
            return
        if supervisor.estimate and learner.has_confirmed:
            supervisor.schedule.confirm(supervisor.estimate, self.history.latest_y)
        supervisor.follow_level(learner.history, setpoint)

    def _meet_setpoint_step(self, setpoint: Vector) -> None:
        """The law answers a step at once, so the model of the new level cannot wait for the next look."""
        supervisor = self.supervisor
        before = supervisor.setpoint
        if before is not None and max(map(abs, map(sub, setpoint.tolist(), before.tolist()))) > SAME_LEVEL:
            supervisor.setpoint = setpoint.copy()
            if supervisor.controller and self._may_change_model:
                supervisor.follow_level(self.history, setpoint)
                self._finish_design()
                self._advance = None

    @property
    def _may_change_model(self) -> bool:
        now = self.conditions
        return not (now.frozen or now.inhibited or self.retuning or self.supervisor.redesign)

    def _design(self) -> None:
        supervisor, redesign, before = self.supervisor, self.supervisor.redesign, self.supervisor.in_service
        if redesign is None:
            return
        self._advance = None
        retune = self.retuning if redesign.candidate else None
        if retune is None and redesign.estimate.decimation != self.history.decimation:
            self._forget_data(redesign.estimate.decimation)
        if not supervisor.advance_design(redesign, retune.learner.history if retune else self.history):
            return
        if self.commissioning:
            self.commissioning.pause(self.events)
        self.commissioning = None
        if retune:
            self._learn_with(retune.learner)
        if redesign.estimate is not before:
            self.learner.follow(redesign.estimate, redesign.candidate)
        supervisor.on_trial &= not self.conditions.frozen

    def _relearn(self, retune: Retune, y: Vector, inputs: Vector, learn: bool) -> None:
        if retune.has_failed:
            self._abandon_retune()
            self.events.append(
                Event("model_refused", "The retune gave no proven model, so the present one stays.")
            )
            return
        has_row = retune.record(y, inputs, learn, self.history.decimation)
        if (
            has_row
            and learn
            and not self.supervisor.redesign
            and (proven := retune.learn(self.conditions.in_control))
        ):
            self.supervisor.adopt(proven, retune.learner.history, first=True)

    def start_on(self, estimate: ModelEstimate) -> None:
        """Take a first model from elsewhere."""
        self.supervisor.design_for(estimate, self.history)
        self._finish_design()

    def retune(self) -> None:
        """Forget the data and learn afresh. Whatever feedback is in charge stays so until that is done."""
        supervisor, self._advance = self.supervisor, None
        supervisor.keep_model(self.history)
        if present := supervisor.in_service:
            self._stop_learning()
            largest = LARGEST * self.setup.tuning.excursion
            self.retuning = Retune(self._new_learner(1), largest, orientation(present))
            return
        supervisor.redesign, supervisor.refusal = None, ""
        self._forget_data(1)
        if self.commissioning:
            self.commissioning.repeat()

    def freeze(self, frozen: bool) -> None:
        self.conditions.frozen, self._advance = frozen, None
        if frozen and self.supervisor.estimate:
            self._abandon_retune()
            self.supervisor.keep_model(self.history)
            self._stop_learning()

    def roll_back(self) -> bool:
        """Return to the model before this one, or to this one during a retune. False if there is none."""
        self._advance = None
        if self._abandon_retune():
            self.events.append(Event("rolled_back", "The retune was abandoned."))
        elif self.supervisor.previous is not None:
            self.supervisor.roll_back("an operator asked for it", self.history)
            self._finish_design()
        else:
            return False
        return True

    def _abandon_retune(self) -> bool:
        supervisor = self.supervisor
        if self.retuning:
            self.retuning = None
            supervisor.keep_model(self.history)
        elif supervisor.controller is None and supervisor.estimate is not None:
            supervisor.design_for(supervisor.estimate, self.history)
            self._finish_design()
        else:
            return False
        return True

    def _finish_design(self) -> None:
        while self.supervisor.redesign is not None:
            self._design()

    def _stop_learning(self) -> None:
        self.learner.abandon()
        self.probe.size = 0.0

    def _new_learner(self, decimation: int) -> Learner:
        setup = self.setup
        return Learner.starting(
            setup, self.events, History.empty(setup.outputs, setup.commands, setup.inputs, decimation)
        )

    def _forget_data(self, decimation: int) -> None:
        self._learn_with(self._new_learner(decimation))
        self.after_gap = True

    def _learn_with(self, learner: Learner) -> None:
        """Whatever was counted in the rows of another history is dropped."""
        self.learner, self.probe, self.retuning = learner, Probe(), None
