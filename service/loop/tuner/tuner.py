"""The self-tuner: one sample in, one command out."""

from typing import Any

import numpy as np

from controllers import Margins, PidGains
from controllers.state_space.regulator import Regulator
from estimators import ModelMatrix
from estimators.jit import Vector
from estimators.models.process import SHORTEST_HORIZON
from service.loop.tuner.belief import Belief
from service.loop.tuner.commissioning import Commissioning, start_commissioning
from service.loop.tuner.context import Context
from service.loop.tuner.edges import Disturbances, Drive
from service.loop.tuner.gate import Candidate
from service.loop.tuner.history import CAPACITY, History
from service.loop.tuner.learner import Learner
from service.loop.tuner.liveliness import Liveliness
from service.loop.tuner.pilot import Pilot
from service.loop.tuner.probe import DEVIATIONS, Probe, worth_probing
from service.loop.tuner.recursive import Recursive
from service.loop.tuner.retune import Retune
from service.loop.tuner.setup import Events, Setup
from service.loop.tuner.snapshot import pack, unpack
from service.loop.tuner.status import status
from service.loop.tuner.supervisor import Supervisor
from service.loop.tuner.territory import Territory
from service.loop.tuner.watchdog import Oscillation

STATE = (
    *("history", "liveliness", "learner", "supervisor", "commissioning", "probe", "retuning", "territory"),
    *("drive", "disturbances", "target", "frozen", "spikes", "in_control", "inhibited", "after_gap", "blind"),
    *("saturated", "solver_failing"),
)
# Shares of range. With a command this near to a limit and an error over this, the loop is saturated.
AT_LIMIT, SATURATED_ERROR = 0.01, 0.025


class SelfTuner:
    """Commissions a loop, controls it and follows its plant. Signals are scaled to their ranges.

    `inputs` are the commands really applied since the last sample, then the disturbances as measured now.
    NaN is a reading with no new value, or an input that is not known.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.events: Events = []
        self.frozen = setup.tuning.freeze
        self.spikes = 0
        self.may_probe = True
        self.supervisor = Supervisor(np.zeros(setup.outputs))
        self.recursive = Recursive(setup)
        self.drive = Drive(np.full((2, setup.commands), np.nan))
        self.disturbances = Disturbances.unheard(setup.disturbances)
        self.target = np.full(setup.commands, np.nan)
        self.in_control = self.inhibited = self.blind = self.saturated = self.solver_failing = False
        self._start_over(1)
        if setup.model is not None:
            belief = Belief.given(setup.model, setup.commands, setup.sample_time)
            self.supervisor.commission(belief, self._context, [])
            self._finish_design()

    def _start_over(self, stride: int) -> None:
        setup = self.setup
        self.history = History.empty(setup.outputs, setup.commands, setup.inputs, stride)
        self.learner = Learner()
        self.commissioning: Commissioning | None = None
        self.after_gap = True
        self._use_history()
        self.recursive.restart(self.history, None)

    def _use_history(self) -> None:
        """Forget what was counted in the rows of another history."""
        setup = self.setup
        self.liveliness = Liveliness([0.0] * setup.outputs, [0.0] * setup.outputs)
        self.probe: Probe | None = None
        self.retuning: Retune | None = None
        self.territory = Territory.unexplored(setup.outputs)
        self._context = Context(setup, self.history, self.liveliness, self.recursive, self.events)

    def control(self, y: Vector, inputs: Vector, setpoint: Vector, learn: bool = True) -> Vector:
        """One sample in `auto`. The commands are within their ranges and rate limits."""
        if self.after_gap or not self.in_control:
            self._take_over(inputs[: self.setup.commands].copy())
        self._sample(y, inputs, setpoint, learn)
        if self.supervisor.pilot is None:
            self._commission(setpoint)
        return self.drive.send(self.target, inputs, self.setup.rates, self.history.stride)

    def overridden(self, commands: Vector) -> None:
        """These were sent in place of what `control` returned."""
        moved = self.drive.take_over(commands)
        if self.commissioning:
            self.target = commands
            if moved:
                self.commissioning.overridden(commands)

    def watch(self, y: Vector, inputs: Vector, learn: bool = True) -> None:
        """One sample while someone else drives."""
        self.in_control, self.saturated, self.probe = False, False, None
        if self.commissioning:
            self.commissioning.pause()
        self.blind = bool(np.isnan(inputs[: self.setup.commands]).any())
        if self.blind:
            self.gap()
        else:
            self._sample(y, inputs, None, learn)

    def gap(self) -> None:
        """Samples were missed."""
        belief = self.supervisor.belief
        if self.history.length:
            self.history.gap(belief.horizon if belief else SHORTEST_HORIZON)
        if self.commissioning:
            self.commissioning.gap()
        if self.retuning and self.retuning.history.length:
            self.retuning.history.gap(self.retuning.learner.horizon)
        self.after_gap, self.probe = True, None

    def retune(self) -> None:
        """Forget the data and learn afresh. Whatever feedback is in charge stays so until that is done."""
        supervisor, commissioning = self.supervisor, self.commissioning
        supervisor.keep_model(self._context)
        if supervisor.pilot:
            self.learner.candidate = self.learner.refit = self.probe = None
            self.retuning = Retune.starting(self.setup)
            self.recursive.restart(self.retuning.history, None)
            return
        self.supervisor = Supervisor(np.zeros(self.setup.outputs), supervisor.belief, supervisor.previous)
        self._start_over(1)
        if commissioning:
            commissioning.repeat()
            self.commissioning = commissioning

    def freeze(self, frozen: bool) -> None:
        self.frozen = frozen
        if frozen and self.supervisor.belief:
            self._abandon_retune()
            self.supervisor.keep_model(self._context)
            self.learner.candidate = self.learner.refit = self.probe = None

    def roll_back(self) -> bool:
        """Return to the model before this one, or to this one during a retune. False if there is none."""
        supervisor = self.supervisor
        if self._abandon_retune():
            self.events.append(("rolled_back", "The retune was abandoned."))
        elif supervisor.previous is not None:
            supervisor.roll_back("an operator asked for it", self._context)
            self._finish_design()
        else:
            return False
        return True

    def _abandon_retune(self) -> bool:
        supervisor = self.supervisor
        if self.retuning:
            self.retuning = None
            supervisor.keep_model(self._context)
            self.recursive.restart(self.history, None)
        elif supervisor.pilot is None and supervisor.belief is not None:
            supervisor.commission(supervisor.belief, self._context, [])
            self._finish_design()
        else:
            return False
        return True

    def _take_over(self, applied: Vector) -> None:
        self.in_control, self.target = True, applied
        self.overridden(applied)

    def _sample(self, y: Vector, inputs: Vector, setpoint: Vector | None, learn: bool) -> None:
        self.inhibited = not learn
        history, supervisor = self.history, self.supervisor
        if self.setup.disturbances:
            inputs = self.disturbances.continuous(inputs)
        if self.commissioning:
            self.commissioning.observe(y, inputs, learn)
        if self.retuning:
            self._relearn(self.retuning, y, inputs, learn)
        if not history.add(y, inputs, learn):
            return
        if history.length > 1 and not self.retuning:
            self.recursive.update(history.earlier_y, history.earlier_u)
        after_gap, self.after_gap = self.after_gap, False
        if supervisor.pilot is not None and supervisor.belief is not None:
            self._fly(supervisor.pilot, supervisor.belief, setpoint, after_gap)
        if history.now >= self.liveliness.next_look:
            self._look(setpoint)
        learner, paused = self.learner, self.retuning or (self.frozen and supervisor.pilot)
        if self.supervisor.redesign is not None:
            self._advance_design()
        elif learn and (learner.review_due or learner.refit) and not paused:
            self._learn()

    def _relearn(self, retune: Retune, y: Vector, inputs: Vector, learn: bool) -> None:
        if retune.has_failed:
            self._abandon_retune()
            self.events.append(
                ("model_refused", "The retune gave no proven model, so the present one stays.")
            )
        elif retune.record(y, inputs, learn, self._context) and learn and not self.supervisor.redesign:
            context = self._context._replace(history=retune.history)
            if proven := retune.learn(context, self.in_control):
                self.supervisor.caution = 0
                self._adopt(proven, context, first=True)

    def _adopt(self, proven: Candidate, context: Context, first: bool) -> None:
        event = ["model_adopted", proven.reason(first, self.setup.gain_unit)]
        self.supervisor.commission(proven.belief, context, event, proven.changed)

    def _look(self, setpoint: Vector | None) -> None:
        """The checks that are made twice a horizon."""
        history, horizon = self.history, self.learner.horizon
        aim = None if setpoint is None or self.commissioning else setpoint.tolist()
        self.liveliness.look(history, horizon, aim)
        self.learner.review_due = True
        if aim and self.supervisor.pilot:
            commands, error = history.mean_commands(horizon), np.abs(history.latest_y - aim).max()
            self.saturated = bool(error > SATURATED_ERROR and np.abs(commands - 0.5).max() > 0.5 - AT_LIMIT)
            if self.saturated:
                # A loop that rings does not stay at a limit for so long: this is an overload.
                self.supervisor.pilot.oscillation = Oscillation.calm(len(aim))

    def _fly(self, pilot: Pilot, belief: Belief, setpoint: Vector | None, after_gap: bool) -> None:
        history, redesign = self.history, self.supervisor.redesign
        y, inputs = history.latest_y, history.latest_inputs
        if after_gap:
            pilot.resume(y, inputs)
        if after_gap or setpoint is None:
            self.territory.extend(y, history.now)
        if setpoint is None:
            self.spikes += pilot.step(y, inputs, None, history.noise)
        elif redesign and redesign.hold is not None:
            self.spikes += pilot.step(y, inputs, None, history.noise)
            self.target = redesign.hold
        else:
            failures = pilot.predictive.failures if pilot.predictive else 0
            self.spikes += pilot.step(y, inputs, self._aim(y, setpoint, belief), history.noise)
            self.target = pilot.command
            if pilot.predictive:
                self._report_solver(pilot.predictive.failures > failures)
            self.supervisor.watch(belief, pilot, self._context)

    def _report_solver(self, failing: bool) -> None:
        if failing and not self.solver_failing:
            reason = "The predictive solver found no plan, so the LQ command is used, clipped to its limits."
            self.events.append(("solver_failed", reason))
        self.solver_failing = failing

    def _aim(self, y: Vector, setpoint: Vector, belief: Belief) -> Vector:
        if self.territory.stage < np.inf:
            setpoint = self.territory.aim(y, setpoint, self.history.now, belief.horizon)
        if self.retuning and not self.inhibited:
            setpoint = self.retuning.aim(y, setpoint, self.target, belief, self.setup)
        if self.probe is not None:
            setpoint = self.probe.nudge(setpoint, self.setup)
            if self.probe.is_over(len(y)):
                self.probe = None
        return setpoint

    def _learn(self) -> None:
        learner, size = self.learner, self.setup.tuning.probe
        may_start = not self.in_control or (self.commissioning is not None and self.commissioning.complete)
        if proven := learner.advance(self._context, may_start):
            self._adopt(proven, self._context, first=learner.belief is None)
        elif (
            self.in_control
            and size
            and self.may_probe
            and learner.belief
            and not self.probe
            and worth_probing(learner, self.liveliness, self.history.now)
        ):
            # Half the allowance, since the plant may answer twice as strongly as the model says.
            self.probe = Probe(
                min(size / 2, DEVIATIONS * float(self.history.noise.max())), learner.belief.horizon
            )
            self.events.append(("probing", "The plant seems to have changed, and is too still to show it."))

    def _advance_design(self) -> None:
        supervisor, redesign = self.supervisor, self.supervisor.redesign
        if redesign is None:
            return
        retune = self.retuning if redesign.event[:1] == ["model_adopted"] else None
        if retune is None and redesign.belief.stride != self.history.stride:
            self._start_over(redesign.belief.stride)
        context = self._context._replace(history=retune.history) if retune else self._context
        if not supervisor.advance_design(redesign, context):
            return
        self.commissioning = None
        if retune:
            self.history, self.learner = retune.history, retune.learner
            self._use_history()
        if redesign.belief is not self.learner.belief:
            self.learner.adopt(redesign.belief, self.history.now, redesign.changed)
            self.territory.adopt(redesign.belief, self.history.latest_y, self.history.now, redesign.changed)
        if self.frozen:
            supervisor.on_trial = False

    def _finish_design(self) -> None:
        while self.supervisor.redesign is not None:
            self._advance_design()

    def _commission(self, setpoint: Vector) -> None:
        setup, history = self.setup, self.history
        y = history.held[: setup.outputs]
        if self.commissioning is None:
            if not history.length:
                return
            self.commissioning = start_commissioning(setup, y, setpoint, self.target)
        test, held = self.commissioning, bool(self.supervisor.refusal or self.inhibited)
        self.target = (
            test.hold() if held else test.next_commands(history, setpoint, self.target, setup, self.events)
        )
        if test.outruns(history.stride) and not self.supervisor.redesign:
            self._start_over(1)
            self.commissioning, self.after_gap = test, False
        elif history.length == CAPACITY and test.needs_all_its_data and not held:
            history.double_stride()
            self.learner = Learner()
            self.recursive.restart(history, None)

    @property
    def phase(self) -> str:
        return status(self)[0]

    @property
    def reason(self) -> str:
        return status(self)[1]

    @property
    def model(self) -> ModelMatrix | None:
        belief = self.supervisor.belief
        return belief.model if belief else None

    @property
    def regulator(self) -> Regulator | None:
        """The state-space law in service, with its state. It runs once in `stride` samples."""
        pilot = self.supervisor.pilot
        return pilot.regulator if pilot else None

    @property
    def stride(self) -> int:
        return self.history.stride

    @property
    def margins(self) -> Margins | None:
        pilot = self.supervisor.pilot
        return pilot.margins if pilot else None

    @property
    def setpoint_lags(self) -> list[float]:
        """Samples by which each output would trail a ramp."""
        pilot, stride = self.supervisor.pilot, self.history.stride
        if pilot is None:
            return [0.0] * self.setup.outputs
        return (
            pilot.setpoint_lags
            if stride == 1
            else [max(lag * stride - stride / 2, 0) for lag in pilot.setpoint_lags]
        )

    @property
    def pid(self) -> PidGains | None:
        pilot = self.supervisor.pilot
        return pilot.polynomial.law.pid if pilot and pilot.polynomial else None

    @property
    def prediction(self) -> Vector:
        pilot = self.supervisor.pilot
        return pilot.prediction.copy() if pilot else np.full(self.setup.outputs, np.nan)

    @property
    def deviation(self) -> Vector:
        pilot = self.supervisor.pilot
        return pilot.deviation if pilot else np.full(self.setup.outputs, np.nan)

    def snapshot(self) -> dict[str, Any]:
        state = pack([getattr(self, name) for name in STATE], {})
        return {"names": list(STATE), "state": state, "recursive": self.recursive.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """What an older release's snapshot lacks keeps its starting value."""
        state = dict(zip(snapshot["names"], unpack(snapshot["state"], {}), strict=True))
        if not state.keys() >= {"history", "supervisor"}:
            raise ValueError("the snapshot is of a different tuner")
        self.recursive.restore(snapshot["recursive"])
        for name in state.keys() & STATE:
            setattr(self, name, state[name])
        self._context = Context(self.setup, self.history, self.liveliness, self.recursive, self.events)
