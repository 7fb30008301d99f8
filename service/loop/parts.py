"""What a loop is made of, and what can be read from that."""

from math import inf

from estimators.models.model_matrix import ModelMatrix
from service.config.loop import LoopSettings
from service.loop.actuator import Actuator
from service.loop.changeover import Changeover
from service.loop.event_log import EventLog
from service.loop.interlock import Interlock
from service.loop.operator_settings import OperatorSettings
from service.loop.protection import Protection
from service.loop.sample_clock import SampleClock
from service.loop.scaling import as_controlled, in_units
from service.loop.sensor import Sensor
from service.loop.setpoints import Setpoints
from service.loop.stateful import Stateful
from service.loop.strategy import Strategy, build_strategy
from service.loop.tuner import SelfTuner


class LoopParts(Stateful):
    # Python finds attributes and methods more slowly once a dictionary has to hold over thirty.
    __slots__ = (
        "actuators",
        "disturbances",
        "event_log",
        "interlock",
        "measurements",
        "operator",
        "protection",
        "sensors",
        "setpoints",
        "strategy",
    )

    def __init__(self, name: str, settings: LoopSettings, model: ModelMatrix | None = None) -> None:
        self.name, self.settings, self.given_model = name, settings, model
        self.sample_time = period = settings.sample_time
        self.clocked = settings.trigger == "clock"
        self.measurements = [Sensor(each, period, "measurement") for each in settings.measurement]
        self.disturbances = [Sensor(each, period, "disturbance") for each in settings.disturbance]
        self._single = len(self.measurements) == 1
        self.sensors = self.measurements + self.disturbances
        self.actuators = [Actuator(i, each, period, self.clocked) for i, each in enumerate(settings.command)]
        self._timed = any(actuator.timed for actuator in self.actuators)
        self._relays = [actuator.relay for actuator in self.actuators if actuator.relay]
        self.cascaded = False
        self.operator = OperatorSettings(settings)
        self.event_log = EventLog()
        self.interlock = Interlock(self.measurements, self.event_log)
        self.changeover = Changeover(settings, self.actuators, self.event_log) if settings.sides else None
        guarded = [self.changeover] if self.changeover else self.actuators
        self.protection = Protection(
            as_controlled(settings), self.measurements, guarded, self.interlock, self.event_log
        )
        self.setpoints = Setpoints(self.operator, self.measurements, self.protection, self.event_log)
        self._model: ModelMatrix | None = None
        self.use_strategy(build_strategy(settings, model))
        self.inhibited = self.overloaded = False
        self.linked = True
        self.owner: str | None = None  # another instance, while it drives this loop
        self.sample_clock = SampleClock(period)
        self.sampled_at = inf
        self.late_samples = 0  # in a row
        self.in_gap = False
        self.deadline = inf
        self.sequence_number = 0
        """Of the last checkpoint. Tells the newer of two that different instances saved."""

    @property
    def driving(self) -> bool:
        """Whether this loop is the one that commands its actuators."""
        return self.operator.mode != "observe" and self.owner is None

    @property
    def alarms(self) -> dict[str, str]:
        """The kind and reason of each that stands."""
        test = self.tuner.commissioning
        reasons = {
            "no_effect": self.interlock.no_effect or self.protection.alarm,
            "commissioning_slow": test.alarm if test else None,
        }
        return {kind: reason for kind, reason in reasons.items() if reason}

    @property
    def model(self) -> ModelMatrix | None:
        """In engineering units. After a fault, the last one from before it."""
        if self._model is None and self._scaled_model is not None:
            self._model = in_units(self._scaled_model, self.settings)
        return self._model

    @property
    def tuner(self) -> SelfTuner:
        """The one in service."""
        return self.strategy.tuner

    def use_strategy(self, strategy: Strategy) -> None:
        self.strategy = strategy
        # With nothing laid over it, the tuner is called directly.
        self._plain_tuner = strategy.tuner if type(strategy) is Strategy else None
        self._take_model()

    def _take_model(self) -> None:
        # These differ under a split range, where the second is of the side that acts.
        self._scaled_model, model = self.strategy.model, self.tuner.model
        self._model, self._estimate = None, self.tuner.supervisor.estimate
        self.protection.use_model(self.changeover.signed_model(model) if self.changeover and model else model)
