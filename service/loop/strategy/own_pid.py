"""`tuning.pid`: the user's PID controls until the self-tuned law is proven better, and is its fallback."""

from math import inf, isnan, nan
from typing import Any

import numpy as np

from controllers import Margins, PidGains
from estimators.jit import Vector
from estimators.models.process import SHORTEST_RESPONSE_TIME
from service.loop.strategy.base import Layer, Strategy
from service.loop.strategy.excitation import MOST_ROUNDS, Excitation
from service.loop.strategy.pid import Pid
from service.loop.strategy.shadow import Shadow
from service.loop.strategy.trial import Trial
from service.loop.tuner.events import Event

# The evidence for a change of law is summed error, in units of the usual error over one response time. The
# self-tuned law must save this share of the PID's error, and then this much, doubled after each failure.
MARGIN, PROOF, MOST_DOUBLINGS = 0.2, 4.0, 6
# It hands back once it is this far behind, counted from its best moment.
REGRET = 4.0
# Response times over which the usual error is averaged.
MEMORY = 200
# A PID whose usual error is over this share of the range, after this many response times, may really be
# unstable.
NOT_WORKING, SETTLING = 0.03, 30
# The largest step of a retune, as a share of the excursion.
RETUNE_STEP = 1 / 3
# Share of the range. A command this far from the PID's own after a gap was somebody else's.
MOVED = 0.05
# Samples. The response time of a PID that has no integral to tell it by.
WITHOUT_INTEGRAL = 30


class OwnPid(Layer):
    """Whichever law is not in charge runs as a `Shadow`, and takes over when that has done clearly better."""

    STATE = (
        "pid",
        "pid_in_charge",
        "driving",
        "after_gap",
        "y",
        "evidence",
        "usual_error",
        "samples",
        "failures",
        "excitation",
        "stable",
        "refuted",
        "mean_command",
        "trial",
    )

    def __init__(self, inner: Strategy, gains: PidGains) -> None:
        super().__init__(inner)
        self.pid = Pid(gains, float(inner.tuner.setup.rates[0]))
        # A usual PID answers in about half its integral time.
        response_time = round(
            max(gains.ti / 2 if gains.ti < inf else WITHOUT_INTEGRAL, SHORTEST_RESPONSE_TIME)
        )
        self._response_time = response_time
        self.excitation, self.trial = Excitation(gains.kp, response_time), Trial(response_time)
        self._calm = inner.tuner.setup.tuning.tolerance is not None
        """Then the error is not what the self-tuned law is judged by."""
        self.pid_in_charge, self.stable, self.refuted = True, False, False
        self.driving = self.after_gap = False
        self.y = self.mean_command = nan
        self.evidence = self.usual_error = 0.0
        self.samples = self.failures = 0
        self._shadow: Shadow | None = None

    def control(self, y: Vector, inputs: Vector, setpoint: list[float], ahead: Vector, learn: bool) -> Vector:
        applied, aim = float(inputs[0]), setpoint[0]
        self.y = self.y if isnan(y[0]) else float(y[0])
        if self.after_gap and abs(applied - self.pid.command) > MOVED:
            self.pid.pause()
        self.driving, self.after_gap = True, False
        mean = applied if isnan(self.mean_command) else self.mean_command
        self.mean_command = mean + (applied - mean) / self._response_time
        if self.pid_in_charge:
            if informative := self.excitation.follow(aim, self.y, self.tuner):
                (self.tuner.retuning or self.tuner).learner.hasten()
            self.inner.watch(y, inputs, learn and informative)
            if any(kind == "model_adopted" for kind, _ in self.events):
                self.refuted, self.excitation.rounds = False, 0
            aim += self._excite(aim, applied) if learn and not self.tuner.frozen else 0.0
            command = np.array([self.pid.step(self.y, aim, applied)])
        else:
            # A probe would count against the law on trial.
            self.tuner.may_probe = False
            command = self.inner.control(y, inputs, setpoint, ahead, learn)
        judged = learn and (self.pid_in_charge or not (self._calm or self.stepping))
        if judged and not self.excitation.rounds:
            self.trial.observe(abs(self.y - aim), aim, float(command[0]), self.pid_in_charge)
        if not self.pid_in_charge and any(kind == "fallback" for kind, _ in self.events):
            self._refute("the loop oscillated")
        elif not self.pid_in_charge and self.trial.has_failed:
            self._refute("the error has been larger than it was under the PID")
        else:
            self._compare(inputs, aim, ahead, float(command[0]), judged)
        return command

    @property
    def credible(self) -> bool:
        """A PID that holds the real plant refutes a model on which it would be unstable."""
        settled = self._shadow is not None and self.samples > SETTLING * self._shadow.response_time
        return not self.refuted and (self.stable or (settled and self.usual_error > NOT_WORKING))

    def _excite(self, aim: float, applied: float) -> float:
        excitation, tuner = self.excitation, self.tuner
        wanted = tuner.may_probe and 0 < applied < 1 and not (excitation.rounds or self.credible)
        if wanted and excitation.is_affordable(abs(self.y - aim), tuner):
            excitation.start(1, tuner.setup.tuning.probe)
            self.events.append(Event("probing", "The plant has not moved enough to show its model."))
        return excitation.step(aim, applied, tuner) if excitation.rounds else 0.0

    def _compare(self, inputs: Vector, aim: float, ahead: Vector, command: float, judged: bool) -> None:
        regulator, shadow = self.tuner.regulator, self._shadow
        if regulator is None:
            return
        if shadow is None or shadow.design is not regulator.design:
            self._shadow = Shadow(self.tuner, regulator, command)
            model = regulator.design.model.channels[0][0]
            self.stable = self.pid.is_stable_on(model, self.tuner.decimation)
            return
        if self.pid_in_charge and self.excitation.rounds:
            ahead = np.array([aim])
        other = shadow.measure(self.y, float(inputs[0]))
        if self.pid_in_charge:
            shadow.regulate(other, inputs, ahead)
        else:
            shadow.command = self.pid.step(other, aim, shadow.command)
        # At the same limit, neither law has a say.
        if judged and not (command in (0, 1) and shadow.command == command):
            self._weigh(abs(self.y - aim), abs(other - aim), shadow.response_time)

    def _weigh(self, error: float, other: float, response_time: float) -> None:
        """A cumulative-sum test of the shadow's error against the real one."""
        self.samples += 1
        self.usual_error += (error - self.usual_error) / min(self.samples, MEMORY * response_time)
        self.evidence = max(self.evidence + (1 - MARGIN * self.pid_in_charge) * error - other, 0.0)
        needed = PROOF * 2 ** min(self.failures, MOST_DOUBLINGS) if self.pid_in_charge else REGRET
        if self.pid_in_charge and not self.credible:
            self.evidence = 0.0
        elif self.pid_in_charge and self._calm:
            self._hand_over("there is a model to keep the tolerance with")
        elif self.evidence <= needed * response_time * self.usual_error:
            return
        elif self.pid_in_charge:
            self._hand_over("it would have had clearly less error than the PID")
        else:
            self._hand_back("it would have had less error")

    def _hand_over(self, why: str) -> None:
        self.events.append(Event("tuner_in_charge", f"The self-tuned law takes over: {why}."))
        self.pid_in_charge, self.evidence, self._shadow = False, 0.0, None
        self.trial.begin()
        self.excitation.rounds = self.excitation.tries = 0

    def _hand_back(self, why: str) -> None:
        self.events.append(Event("pid_in_charge", f"The configured PID takes over again: {why}."))
        self.pid_in_charge, self.evidence, self._shadow = True, 0.0, None
        self.failures += 1
        self.pid.resume(self.mean_command)

    def _refute(self, why: str) -> None:
        """The model has failed on the real plant, so the plant is learned afresh under the PID."""
        self._hand_back(why)
        if not self.tuner.frozen:
            self.inner.retune()
        self.refuted = True

    def watch(self, y: Vector, inputs: Vector, learn: bool) -> None:
        self.inner.watch(y, inputs, learn)
        self.y = self.y if isnan(y[0]) else float(y[0])
        self.refuted &= all(kind != "model_adopted" for kind, _ in self.events)
        self.driving, self._shadow, self.mean_command = False, None, nan
        self.excitation.lagging = nan
        self.pid.pause()

    def overridden(self, commands: Vector) -> None:
        if self.pid_in_charge:
            self.pid.overridden(float(commands[0]))
        else:
            self.inner.overridden(commands)

    def gap(self) -> None:
        self.inner.gap()
        self.after_gap, self._shadow, self.pid.last = True, None, nan

    def retune(self) -> None:
        self.inner.retune()
        if self.pid_in_charge:
            self.excitation.start(MOST_ROUNDS, RETUNE_STEP * self.tuner.setup.tuning.excursion)

    def roll_back(self) -> bool:
        stepping, self.excitation.rounds = self.excitation.rounds > 0, 0
        return self.inner.roll_back() or stepping

    @property
    def status(self) -> tuple[str, str]:
        if not (self.pid_in_charge and self.driving):
            return self.inner.status
        if self.excitation.rounds:
            return "probing", "The configured PID is in charge, and follows small steps to show the plant."
        if not self.credible:
            return (
                "controlling",
                "The configured PID is in charge, while the plant is learned from its moves.",
            )
        return "controlling", "The configured PID is in charge, until the self-tuned law proves better."

    @property
    def margins(self) -> Margins | None:
        return None if self.pid_in_charge else self.inner.margins

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | {"in_charge": "pid" if self.pid_in_charge else "tuner"}

    def snapshot(self) -> dict[str, Any]:
        regulator, shadow = self.tuner.regulator, self._shadow
        current = shadow and regulator and shadow.design is regulator.design
        return super().snapshot() | {"shadow": shadow.snapshot() if shadow and current else None}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        if snapshot["shadow"] and (regulator := self.tuner.regulator):
            self._shadow = Shadow(self.tuner, regulator, nan)
            self._shadow.restore(snapshot["shadow"])
