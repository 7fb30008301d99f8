"""What `check --connect` makes of the messages for one signal."""

import statistics
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from service.config.loop import LoopSettings
from service.loop.inputs import Availability, BadPayload, Inhibit, Readback, Reading
from service.loop.sensor import Sensor
from service.mqtt.documents import paths
from service.mqtt.loop_subscriptions import Subscription
from service.mqtt.payloads import Payload
from service.mqtt.quantities import to_quantity

# Enough readings to tell how often they come.
ENOUGH_READINGS = 3
# A pace this many times slower than the sample time leaves most samples without a new value.
TOO_SLOW = 2.0
SUGGESTED_PATHS = 5


@dataclass
class SignalFinding:
    loop: str
    settings: LoopSettings
    subscription: Subscription
    messages: int = 0
    value: str = ""
    problem: str = ""
    arrivals: list[float] = field(default_factory=list)
    sensor: Sensor | None = None

    @property
    def measured(self) -> bool:
        return self.subscription.key.startswith("measurement") and not self.subscription.key.endswith(
            ".availability"
        )

    def hear(self, now: float, payload: Payload) -> None:
        self.messages += 1
        match self.subscription.read(payload):
            case BadPayload(reason=reason):
                self.problem = reason.partition("refused: ")[2] + _suggestion(payload, reason)
            case Reading() as reading:
                self._judge(now, reading)
            case Readback(actuator=index, value=value):
                self.value = f"{value:g}"
                low, high = self.settings.command[index].range
                if not low <= value <= high:
                    self.problem = f"outside the command's range, {low:g} to {high:g}"
            case Availability(online=online):
                self.value = "online" if online else "offline"
                self.problem = "" if online else "the device says that it is offline"
            case Inhibit(inhibited=inhibited):
                self.value = "learning inhibited" if inhibited else "learning allowed"

    def _judge(self, now: float, reading: Reading) -> None:
        table = (*self.settings.measurement, *self.settings.disturbance)[reading.sensor]
        self.sensor = self.sensor or Sensor(table, self.settings.sample_time, "")
        self.value = f"{reading.value:g} {table.unit or ''}".rstrip() + (
            " (retained)" if reading.retained else ""
        )
        refusal = self.sensor.read(now, reading)
        if refusal == "out_of_range":
            self.problem = f"far outside {table.range[0]:g} to {table.range[1]:g}; check `range` and `scale`"
        elif refusal not in (None, "retained"):
            self.problem = f"its timestamp is {refusal}".replace("_", " ")
        elif refusal is None:
            self.arrivals = [*self.arrivals[-20:], now]

    def conclude(self, seconds: float) -> None:
        if self.problem or not self.measured:
            return
        known_online = any(
            each.topic == self.subscription.topic and (each.availability or each.sparkplug)
            for each in self.settings.measurement
        )
        if not self.messages:
            self.problem = f"silent for {seconds:g} s; check the topic, or listen longer with --seconds"
        elif not self.value:
            self.problem = "no message had the selected value"
        elif not self.arrivals and not known_online:
            self.problem = "only a retained value came, and that is not used without an `availability` topic"
        elif len(self.arrivals) >= ENOUGH_READINGS:
            pace = statistics.median(b - a for a, b in zip(self.arrivals, self.arrivals[1:], strict=False))
            self.value += f", every {pace:.3g} s"
            if pace > TOO_SLOW * self.settings.sample_time and not known_online:
                self.problem = f"much slower than the sample time of {self.settings.sample_time:g} s"


def _suggestion(payload: Payload, reason: str) -> str:
    if payload.raw and "select" in reason and "picks the flag" not in reason:
        with suppress(ValueError):
            if found := list(islice(paths(payload.document, to_quantity), SUGGESTED_PATHS)):
                return f"; there are numbers at {', '.join(found)}"
    return ""
