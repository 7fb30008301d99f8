"""Everything that a tuner keeps, and what can be read from that."""

from dataclasses import dataclass, field

import numpy as np

from controllers import Margins, PidGains
from controllers.state_space.regulator import Regulator
from estimators import ModelMatrix
from estimators.jit import Vector
from service.loop.tuner.commissioning.closed_loop_test import ClosedLoopTest
from service.loop.tuner.conditioning import DisturbanceHold, OutputConditioning
from service.loop.tuner.history import History
from service.loop.tuner.learner import Learner
from service.loop.tuner.model_estimate import Source
from service.loop.tuner.probe import Probe
from service.loop.tuner.recursive_estimator import LatestModel
from service.loop.tuner.retune import Retune
from service.loop.tuner.supervisor import Supervisor


@dataclass(eq=False)
class Conditions:
    frozen: bool = False
    in_control: bool = False
    inhibited: bool = False
    blind: bool = False
    """The applied command is not known."""
    saturated: bool = False
    solver_failing: bool = False


@dataclass(eq=False)
class TunerState:
    supervisor: Supervisor
    learner: Learner
    conditioning: OutputConditioning
    disturbances: DisturbanceHold
    target: Vector
    """The commands that the plant should get. A kernel is bound to it, so it is changed in place."""
    conditions: Conditions
    commissioning: ClosedLoopTest | None = None
    retuning: Retune | None = None
    probe: Probe = field(default_factory=Probe)
    after_gap: bool = True
    spikes: int = 0

    @property
    def history(self) -> History:
        return self.learner.history

    @property
    def frozen(self) -> bool:
        return self.conditions.frozen

    @frozen.setter
    def frozen(self, frozen: bool) -> None:
        self.conditions.frozen = frozen

    @property
    def phase(self) -> str:
        return self._status()[0]

    @property
    def reason(self) -> str:
        return self._status()[1]

    def _status(self) -> tuple[str, str]:
        now, supervisor, learning = self.conditions, self.supervisor, self._learning()
        if not now.in_control:
            return "learning", f"Watching the plant; {learning}."
        if supervisor.controller is None:
            if supervisor.refusal:
                return "holding", f"Holding the command until a retune, because {supervisor.refusal}."
            if now.inhibited or self.commissioning is None:
                return "commissioning", f"Holding the command; {learning}."
        if test := self.commissioning or self.retuning:
            return "commissioning", test.reason
        phase, doing = "controlling", "Controlling"
        if now.saturated:
            doing = "At a command limit, so the setpoint is out of reach or the actuator has failed"
        elif supervisor.detuning:
            phase, doing = "fallback", "Controlling cautiously after an oscillation"
        elif self.probe.size:
            phase, doing = "probing", "Nudging the setpoint to test a suspected change"
        elif supervisor.on_trial:
            phase, doing = "trial", "Controlling with a new model on trial"
        elif supervisor.substitute:
            doing = f"Controlling with the default law, because {supervisor.substitute}"
        return phase, f"{doing}; {learning}."

    def _learning(self) -> str:
        now, learner, has_law = self.conditions, self.learner, self.supervisor.controller is not None
        if now.blind and not now.in_control:
            return "not learning, because the applied command is not known"
        if now.inhibited:
            return "not learning, because learning is inhibited"
        if now.frozen and has_law:
            return "not learning, because the model is frozen"
        if learner.history.blind:
            return "not learning until the gap in the data has passed"
        if learner.candidate:
            return "a new model is waiting to be tested on fresh data"
        if has_law:
            moving = learner.search or learner.moving_since is not None
            return (
                "learning from the present movement" if moving else "not learning, because nothing is moving"
            )
        if learner.search:
            return "fitting a first model"
        return "collecting data for a first model, which needs the command to move"

    @property
    def model(self) -> ModelMatrix | None:
        estimate = self.supervisor.estimate
        return estimate.model if estimate else None

    @property
    def model_source(self) -> Source | None:
        estimate = self.supervisor.estimate
        return estimate.source if estimate else None

    @property
    def estimate(self) -> LatestModel | None:
        """The recursive estimator's model as of this sample."""
        return (self.retuning.learner if self.retuning else self.learner).latest_model()

    @property
    def innovation(self) -> Vector:
        estimator = self.learner.estimator
        return estimator.innovations if estimator else self._unknown

    @property
    def regulator(self) -> Regulator | None:
        """The state-space law in service, with its state. It runs once in `decimation` samples."""
        controller = self.supervisor.controller
        return controller.regulator if controller else None

    @property
    def decimation(self) -> int:
        return self.history.decimation

    @property
    def margins(self) -> Margins | None:
        controller = self.supervisor.controller
        return controller.margins if controller else None

    @property
    def setpoint_lags(self) -> list[float]:
        """Samples by which each output would trail a ramp."""
        controller, decimation = self.supervisor.controller, self.history.decimation
        if controller is None:
            return [0.0] * self.history.outputs
        lags = controller.setpoint_lags
        return lags if decimation == 1 else [max(lag * decimation - decimation / 2, 0) for lag in lags]

    @property
    def pid(self) -> PidGains | None:
        controller = self.supervisor.controller
        return controller.polynomial.law.pid if controller and controller.polynomial else None

    @property
    def prediction(self) -> Vector:
        controller = self.supervisor.controller
        return controller.prediction.copy() if controller else self._unknown

    @property
    def deviation(self) -> Vector:
        controller = self.supervisor.controller
        return controller.deviation if controller else self._unknown

    @property
    def _unknown(self) -> Vector:
        return np.full(self.history.outputs, np.nan)
