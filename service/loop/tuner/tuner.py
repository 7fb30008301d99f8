"""The self-tuning regulator: one sample in, one command out."""

from math import isnan
from operator import sub
from typing import Any

import numpy as np

from estimators.jit import Vector
from service.loop.tuner import migration, schema
from service.loop.tuner.active_controller import ActiveController
from service.loop.tuner.commissioning.closed_loop_test import ClosedLoopTest
from service.loop.tuner.conditioning import DisturbanceHold, OutputConditioning
from service.loop.tuner.events import Event, Events
from service.loop.tuner.history import CAPACITY, COLLECT, NOISE_ROWS, History
from service.loop.tuner.learner import Learner
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.monitors import VERDICTS
from service.loop.tuner.probe import Probe
from service.loop.tuner.retune import LARGEST, Retune
from service.loop.tuner.schedule import SAME_LEVEL
from service.loop.tuner.setup import Setup
from service.loop.tuner.state import Conditions, TunerState
from service.loop.tuner.supervisor import Supervisor
from service.loop.tuner.usual_sample import Advance, Sample, UsualSample
from service.loop.tuner.validation import orientation

# Shares of range. With a command this near to a limit and an error over this, the loop is saturated.
AT_LIMIT, SATURATED_ERROR = 0.01, 0.025

Signals = Vector | list[float]


class SelfTuner(TunerState):
    """Commissions a loop, controls it and follows its plant. Signals are scaled to their ranges.

    `inputs` are the commands really applied since the last sample, then the disturbances as measured now.
    NaN is a reading with no new value, or an input that is not known.
    """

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
        self._sample = Sample(setup)
        self._usual = UsualSample(self, self._sample, setup.rates)
        self._advance: Advance | None = None
        """Set while samples are usual. Whatever may end that clears it, and `_plan` decides anew."""
        self._wake_at = self._rule_at = 0
        if setup.model is not None:
            given = ModelEstimate.given(setup.model, setup.commands, setup.sample_time, setup.model_source)
            self.start_on(given)

    # The way of a sample.

    def control(self, y: Signals, inputs: Signals, setpoint: Signals, learn: bool = True) -> Vector:
        """`step`, for a caller that works in arrays."""
        return np.array(self.step(y, inputs, setpoint, learn))

    def step(self, y: Signals, inputs: Signals, setpoint: Signals, learn: bool) -> list[float]:
        """One sample in `auto`. The commands are within their ranges and rate limits."""
        sample = self._sample
        sample.fill(*y, *inputs, *setpoint)
        if len(self.supervisor.schedule.regions) > 1:
            self._meet_setpoint_step(sample.setpoint)
        if (advance := self._advance) is None:
            self._control_in_stages(sample.y, sample.inputs, sample.setpoint, learn)
            self._plan()
        else:
            history, self.conditions.inhibited = self.learner.history, not learn
            use = history.count(learn)
            news = advance(
                self.after_gap, use, history.decimation, history.length, history.now, history.explained_at
            )
            if use != COLLECT:
                self.after_gap = False
                if news or history.now >= (self._wake_at if learn else self._rule_at):
                    self._wake(news)
        commands: list[float] = self.conditioning.sent.tolist()
        return commands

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

    def _wake(self, news: int) -> None:
        """What follows the kernels on a row, if there is news or something is due."""
        supervisor, learner = self.supervisor, self.learner
        self.spikes += news // VERDICTS
        if supervisor.controller:
            supervisor.watch(news % VERDICTS, supervisor.controller, learner.history, learner.excitation)
        if self._supervise(self._sample.setpoint):
            self._design()
        self._plan()

    def _plan(self) -> None:
        """Whether the next samples are usual, and the row at which a rule is next due."""
        supervisor, learner = self.supervisor, self.learner
        if self.probe.size or self.retuning or self.commissioning or supervisor.redesign:
            self._advance = None
            return
        if not self._usual.suits(self):
            self._usual = UsualSample(self, self._sample, self.setup.rates)
        look, review = learner.excitation.next_look, supervisor.next_review(learner.history.now)
        self._advance, self._rule_at = self._usual.advance, look if look < review else review
        self._wake_at = 0 if learner.review_due or learner.search else self._rule_at

    def _control_in_stages(self, y: Vector, inputs: Vector, setpoint: Vector, learn: bool) -> None:
        """The kernels of the usual sample, one at a time."""
        decimation = self.learner.history.decimation
        if self.after_gap or not self.conditions.in_control:
            self._take_over(inputs[: self.setup.commands].copy())
        if self._estimate(y, inputs, learn):
            if controller := self.supervisor.controller:
                self.target[:] = self._regulate(controller, setpoint)
            # A new design takes a slice of each row, and commands from the row after it is ready.
            if self._supervise(setpoint):
                self._design()
        if self.supervisor.controller is None:
            self.target[:] = self._commission(setpoint.copy())
        self.conditioning.send(self.target, inputs, self.setup.rates, decimation)

    def watch(self, y: Vector, inputs: Vector, learn: bool = True) -> None:
        """One sample while someone else drives."""
        conditions, self._advance = self.conditions, None
        conditions.in_control, conditions.saturated, self.probe.size = False, False, 0.0
        conditions.blind = isnan(sum(inputs.tolist()[: self.setup.commands]))
        if self.commissioning:
            self.commissioning.pause(self.events)
        if conditions.blind:
            self.gap()
        elif self._estimate(y, inputs, learn):
            if controller := self.supervisor.controller:
                self._step(controller, None)
            if self._supervise(None):
                self._design()

    def _estimate(self, y: Vector, inputs: Vector, learn: bool) -> bool:
        """Screen and record the sample, and update the estimator. True if the sample completed a row."""
        self.conditions.inhibited = not learn
        if self.setup.disturbances:
            inputs = self.disturbances.continuous(inputs)
        if self.commissioning:
            self.commissioning.observe(y.copy(), inputs.copy(), learn)
        if self.retuning:
            self._relearn(self.retuning, y, inputs, learn)
        if not self.learner.record(y, inputs, learn):
            return False
        if self.after_gap and self.supervisor.controller:
            self.supervisor.controller.resume(self.history)
        self.after_gap = False
        return True

    def _regulate(self, controller: ActiveController, setpoint: Vector) -> Vector:
        """The commands that the law in service asks for."""
        supervisor, conditions = self.supervisor, self.conditions
        if supervisor.redesign and supervisor.redesign.hold is not None:
            self._step(controller, None)
            return supervisor.redesign.hold
        if self.retuning and supervisor.estimate and not conditions.inhibited:
            setpoint = self.retuning.aim(self.history.latest_y, setpoint, self.target, supervisor.estimate)
        if self.probe.size:
            setpoint = self.probe.nudge(setpoint, self.setup)
        commands = self._step(controller, setpoint)
        if controller.solver_failed and not conditions.solver_failing:
            reason = "The predictive solver found no plan, so the LQ command is used, clipped to its limits."
            self.events.append(Event("solver_failed", reason))
        conditions.solver_failing = controller.solver_failed
        history, regulator = self.learner.history, controller.regulator
        severity = controller.oscillation.severity(
            controller.spikes.accepted,
            regulator.trajectory,
            history.noise,
            supervisor.tolerated,
            regulator.design.response_time,
        )
        supervisor.watch(severity, controller, history, self.learner.excitation)
        return commands

    def _step(self, controller: ActiveController, setpoint: Vector | None) -> Vector:
        history = self.learner.history
        self.spikes += controller.screen(history)
        return controller.step(history, setpoint)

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
        may_start = not conditions.in_control or bool(test and test.complete)
        if proven := learner.advance(present, may_start, test):
            supervisor.adopt(proven, self.history, first=present is None)
        elif present and conditions.in_control and self.may_probe and self.probe.consider(learner, present):
            self.events.append(
                Event("probing", "The plant seems to have changed, and is too still to show it.")
            )
        return False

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
        error = max(map(abs, map(sub, history.latest_y.tolist(), setpoint.tolist())))
        saturated = error > SATURATED_ERROR and any(
            abs(command - 0.5) > 0.5 - AT_LIMIT for command in history.mean_commands(response_time).tolist()
        )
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
            if self.retuning and supervisor.estimate:
                self.retuning.largest = min(self.retuning.largest, self.setup.tuning.probe * self.may_probe)
                self.retuning.orientation = orientation(supervisor.estimate)
            self.events.append(
                Event("relearning", "Control has stayed poor, so the plant is learned afresh.")
            )
            return
        if supervisor.estimate and learner.has_confirmed:
            supervisor.schedule.confirm(supervisor.estimate, self.history.latest_y)
        supervisor.follow_level(learner.history, setpoint)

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

    def _commission(self, setpoint: Vector) -> Vector:
        """The commands while there is no law yet."""
        setup, history = self.setup, self.history
        if self.commissioning is None:
            if not history.length:
                return self.target
            self.commissioning = ClosedLoopTest(self.target.clip(0, 1))
        test = self.commissioning
        if self.supervisor.refusal or self.conditions.inhibited:
            return test.hold()
        commands = test.next_commands(history, setpoint, self.target.copy(), setup, self.events)
        if test.outruns(history.decimation) and not self.supervisor.redesign:
            self._forget_data(1)
            self.after_gap = False
        elif history.length == CAPACITY and test.needs_all_its_data:
            history.merge_rows()
            self._learn_with(Learner.starting(setup, self.events, history))
        return commands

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

    # What else can happen.

    def start_on(self, estimate: ModelEstimate) -> None:
        """Take a first model from elsewhere."""
        self.supervisor.design_for(estimate, self.history)
        self._finish_design()

    def add_switching(self, command: int, beyond_duty: float) -> None:
        """Before a sample: what a relay has applied since the last one, less its duty."""
        self.history.add_switching(command, beyond_duty)
        if self.retuning:
            self.retuning.learner.history.add_switching(command, beyond_duty)

    def overridden(self, commands: Vector) -> None:
        """These were sent in place of what `control` returned."""
        moved = self.conditioning.take_over(commands)
        if self.commissioning:
            self.target[:] = commands
            if moved:
                self.commissioning.overridden(commands)

    def gap(self) -> None:
        """Samples were missed."""
        self.learner.gap(self.supervisor.estimate)
        if self.retuning:
            self.retuning.learner.gap(None)
        self.after_gap, self.probe.size = True, 0.0

    def retune(self) -> None:
        """Forget the data and learn afresh. Whatever feedback is in charge stays so until that is done."""
        supervisor, self._advance = self.supervisor, None
        supervisor.keep_model(self.history)
        if supervisor.controller:
            self._stop_learning()
            self.retuning = Retune(self._new_learner(1), LARGEST * self.setup.tuning.excursion)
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

    def _take_over(self, applied: Vector) -> None:
        self.conditions.in_control, self.target[:] = True, applied
        self.overridden(applied)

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

    def snapshot(self) -> dict[str, Any]:
        return schema.store(self, self.setup, self.events)

    def restore(self, snapshot: dict[str, Any]) -> None:
        if "version" in snapshot:
            state = schema.load(snapshot, self.setup, self.events)
        else:
            state = migration.from_version_1(snapshot, self.setup, self.events)
        for name, value in vars(state).items():
            setattr(self, name, value)
        self._advance = None
