"""The output guard and the no-effect monitors of one loop, and what they report."""

from collections.abc import Sequence
from math import copysign, isnan

from estimators import ModelMatrix
from service.config.loop import LoopSettings
from service.loop.action import Action, model_actions
from service.loop.actuator import Actuator
from service.loop.changeover import Changeover
from service.loop.event_log import EventLog
from service.loop.guard import ON_SETPOINT, OutputGuard
from service.loop.interlock import Interlock
from service.loop.no_effect import AT_LIMIT, NoEffectMonitor, least_wait
from service.loop.scaling import safe_commands, soft_limits
from service.loop.sensor import Sensor
from service.loop.stateful import Stateful

# A smaller correction, as a share of the command's range, is made but not reported.
NOTICEABLE = 0.02
# Samples without a correction that end an intervention, so that one upset is one event.
RELEASE_SAMPLES = 30


class Protection(Stateful):
    STATE = ("guard", "monitors", "resting", "guarding", "guard_reason", "alarm")
    ATTRIBUTES = (("resting", "on_setpoint"),)

    def __init__(
        self,
        settings: LoopSettings,
        sensors: list[Sensor],
        actuators: Sequence[Actuator | Changeover],
        interlock: Interlock,
        event_log: EventLog,
    ) -> None:
        self._settings, self._sensors, self._actuators = settings, sensors, actuators
        self._interlock, self._event_log = interlock, event_log
        self._numbered = list(enumerate(sensors))
        self._safe = safe_commands(settings).tolist()
        predictive = settings.controller is not None and settings.controller.kind == "predictive"
        self._soft = soft_limits(settings).tolist() if predictive else None
        excursion = max(settings.tuning.excursion, (settings.tuning.tolerance or 0) / sensors[0].span)
        self.guard = OutputGuard(excursion, len(sensors), self._safe)
        self.monitors = [NoEffectMonitor() for _ in self._safe]
        self.on_setpoint = False
        self.guarding = 0
        """Samples until the present intervention counts as over."""
        self.guard_reason = ""
        self.alarm: str | None = None
        self.use_model(None)

    def use_model(self, model: ModelMatrix | None) -> None:
        """`model` is scaled."""
        settings = self._settings
        actions = model_actions(model, len(self._actuators), settings.sample_time) if model else []
        if settings.tuning.sign and not actions:
            actions = [Action(0, 1.0 if settings.tuning.sign == "positive" else -1.0)]
        self.actions = actions if all(each.gain for each in actions) else []
        self._has_model = model is not None and bool(self.actions)
        self._baselines = [
            (j, self.monitors[j], each.output, least_wait(each)) for j, each in enumerate(self.actions)
        ]

    def headroom(self, command: int) -> float:
        """How far the command could still go from its recent mean, away from its safe value."""
        return float(self._safe[command] <= 0.5) - self.monitors[command].baseline[0]

    def limit(self, setpoint: list[float], wanted: list[float], waiting: bool = False) -> list[float]:
        """One sample in `auto`: the scaled commands to send in place of `wanted`. A program that is `waiting`
        keeps the error small, however far behind the plant is."""
        if waiting:
            return self._review(setpoint, wanted, waiting)
        for i, sensor in self._numbered:
            if not abs((sensor.value - sensor.low) / sensor.span - setpoint[i]) < ON_SETPOINT:
                self.on_setpoint = False
                return self._review(setpoint, wanted, waiting)
        if self.guarding or self.alarm or not self._has_model or self._soft:
            return self._review(setpoint, wanted, waiting)
        # The usual sample, on which there is nothing to do but note the commands.
        if not self.on_setpoint:
            self.on_setpoint = True
            self.guard.forget()
        for j, monitor, output, window in self._baselines:
            monitor.track_baseline(setpoint[output], wanted[j], window)
        return wanted

    def _review(self, setpoint: list[float], wanted: list[float], waiting: bool) -> list[float]:
        y, last = self._signals()
        if self._soft:
            setpoint = [min(max(w, low), high) for w, (low, high) in zip(setpoint, self._soft, strict=True)]
        commands = self.guard.limit(y, setpoint, last, wanted, self.actions)
        if commands != wanted:
            commands = [
                (each.towards(each.low + each.span * value) - each.low) / each.span
                for each, value in zip(self._actuators, commands, strict=True)
            ]
        if commands != wanted or self.guarding:
            self._report_guard(y, setpoint, wanted, commands)
        self._monitor(y, setpoint, last, commands, waiting)
        return commands

    def follow(self, setpoint: list[float]) -> None:
        """One sample in which the controller has no say."""
        y, last = self._signals()
        if not isnan(sum(setpoint) + sum(last)):
            self.guard.follow(y, setpoint, last, self.actions)
        self.guarding, self.on_setpoint = 0, False
        # A sensor that comes and goes must not keep the alarm away, so an interlock resets nothing.
        if not self._interlock.engaged:
            for j, monitor in enumerate(self.monitors):
                action = self.actions[j] if self.actions else None
                monitor.reset()
                if not isnan(last[j]):
                    monitor.track_baseline(y[action.output if action else 0], last[j], least_wait(action))
            self._clear_alarm("The loop is no longer in control.")

    def _signals(self) -> tuple[list[float], list[float]]:
        y, last = [], []
        for sensor in self._sensors:
            y.append((sensor.value - sensor.low) / sensor.span)
        for actuator in self._actuators:
            last.append((actuator.last - actuator.low) / actuator.span)
        return y, last

    def _report_guard(
        self, y: list[float], setpoint: list[float], wanted: list[float], commands: list[float]
    ) -> None:
        change, j = max((abs(a - b), j) for j, (a, b) in enumerate(zip(wanted, commands, strict=True)))
        if change > NOTICEABLE:
            i = self._output(j, y, setpoint)
            where = "above" if y[i] > setpoint[i] else "below"
            self.guard_reason = (
                f"The {self._sensors[i].label} is far {where} its setpoint and not coming back, "
                f"so the output guard overrides the {self._actuators[j].label}."
            )
            if not self.guarding:
                self._event_log.add("guard_engaged", self.guard_reason)
            self.guarding = RELEASE_SAMPLES
        elif self.guarding:
            self.guarding -= 1
            if not self.guarding:
                self._event_log.add(
                    "guard_released", "The output guard has left the command to the controller."
                )

    def _output(self, command: int, y: list[float], setpoint: list[float]) -> int:
        if self.actions:
            return self.actions[command].output
        return max(range(len(y)), key=lambda i: abs(y[i] - setpoint[i]))

    def _monitor(
        self, y: list[float], setpoint: list[float], last: list[float], commands: list[float], waiting: bool
    ) -> None:
        failing, actions = None, self.actions
        for j, monitor in enumerate(self.monitors):
            i = self._output(j, y, setpoint)
            error = copysign(1, setpoint[i] - y[i]) if waiting else setpoint[i] - y[i]
            if monitor.review(y[i], error, last[j], commands[j], actions[j] if actions else None):
                failing = i, j
                if self._settings.on_no_effect == "safe" and self._is_safer(j, commands[j]):
                    self._latch(i, j)
                    return
        if failing is None:
            if self.alarm:
                self._clear_alarm("The measurement is moving towards its setpoint again.")
        elif not self.alarm:
            self._raise_alarm(*failing, "Control goes on.")

    def _is_safer(self, j: int, command: float) -> bool:
        """Whether a latch would help. A safe command that is only `initial` may never turn anything on."""
        cut: float = command - self._safe[j]
        return (cut if self._settings.command[j].safe is None else abs(cut)) > AT_LIMIT

    def _latch(self, output: int, command: int) -> None:
        self._raise_alarm(output, command, "The safe command is sent until the mode is set again.")
        self._interlock.latch(self.alarm)
        self.alarm = None
        for monitor in self.monitors:
            monitor.reset()

    def _raise_alarm(self, output: int, command: int, consequence: str) -> None:
        self.alarm = (
            f"The {self._actuators[command].label} has long been at its limit without moving the "
            f"{self._sensors[output].label}: check the actuator, the sensor and the load. {consequence}"
        )
        self._event_log.add("no_effect", self.alarm)

    def _clear_alarm(self, reason: str) -> None:
        if self.alarm:
            self.alarm = None
            self._event_log.add("no_effect_cleared", reason)
