"""The self-tuning regulator: one sample in, one command out."""

from math import isnan
from typing import Any

import numpy as np

from estimators.jit import Vector
from service.loop.tuner import migration, schema
from service.loop.tuner.active_controller import ActiveController
from service.loop.tuner.commissioning.closed_loop_test import ClosedLoopTest
from service.loop.tuner.events import Event
from service.loop.tuner.history import CAPACITY, COLLECT
from service.loop.tuner.learner import Learner
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.monitors import STEADY, VERDICTS
from service.loop.tuner.setup import Setup
from service.loop.tuner.supervised_tuner import SupervisedTuner
from service.loop.tuner.usual_sample import Sample, UsualSample

Signals = Vector | list[float]


class SelfTuner(SupervisedTuner):
    """Commissions a loop, controls it and follows its plant. Signals are scaled to their ranges.

    `inputs` are the commands really applied since the last sample, then the disturbances as measured now.
    NaN is a reading with no new value, or an input that is not known.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._sample = Sample(setup)
        self._usual = UsualSample(self, self._sample, setup.rates)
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
        # A cautious law stays so through a retune, whose own steps make steady swings.
        if severity > STEADY or not (self.retuning and supervisor.detuning):
            supervisor.watch(severity, controller, history, self.learner.excitation)
        return commands

    def _step(self, controller: ActiveController, setpoint: Vector | None) -> Vector:
        history = self.learner.history
        self.spikes += controller.screen(history)
        return controller.step(history, setpoint)

    def _commission(self, setpoint: Vector) -> Vector:
        """The commands while there is no law yet."""
        setup, history = self.setup, self.history
        if self.commissioning is None:
            if not history.length:
                return self.target
            self.commissioning = ClosedLoopTest(self.target.clip(0, 1))
        test = self.commissioning
        if self.supervisor.refusal:
            return test.hold()
        if self.conditions.inhibited:
            return test.wait(self.events)
        commands = test.next_commands(history, setpoint, self.target.copy(), setup, self.events)
        if test.outruns(history.decimation) and not self.supervisor.redesign:
            self._forget_data(1)
            self.after_gap = False
        elif history.length == CAPACITY and test.needs_all_its_data:
            history.merge_rows()
            self._learn_with(Learner.starting(setup, self.events, history))
        return commands

    # What else can happen.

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

    def _take_over(self, applied: Vector) -> None:
        self.conditions.in_control, self.target[:] = True, applied
        self.overridden(applied)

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
        # Left to the first sample, these would make a large fleet miss its first ticks.
        self._usual = UsualSample(self, self._sample, self.setup.rates)
        _ = self.setpoint_lags  # cached from here on
