"""The conditions that take the actuators away from the controller and make them safe."""

from math import inf

from service.loop.event_log import EventLog
from service.loop.sensor import Sensor
from service.loop.stateful import Stateful


class Interlock(Stateful):
    STATE = ("fault", "no_effect", "lost", "tripped", "engaged")

    def __init__(self, measurements: list[Sensor], event_log: EventLog) -> None:
        self._measurements, self._event_log = measurements, event_log
        self.fault: str | None = None
        self.no_effect: str | None = None
        """Why runaway protection has latched, if it has. That counts as a trip."""
        self.lost = self.tripped = False
        self.engaged = False  # any of the three

    def review(self, now: float) -> None:
        for sensor in self._measurements:
            review_loss(now, sensor, self._event_log, "sensor")
            if sensor.usable and not (sensor.tripped and sensor.trip.latch):
                self._review_trip(sensor)
        self.summarise()

    def summarise(self) -> None:
        self.lost = any(sensor.lost for sensor in self._measurements)
        self.tripped = self.no_effect is not None or any(sensor.tripped for sensor in self._measurements)
        self.engaged = self.lost or self.tripped or self.fault is not None

    def latch(self, no_effect: str | None) -> None:
        self.no_effect = no_effect
        self._event_log.revision += 1
        self.summarise()

    def reset(self) -> None:
        """The operator has set the mode: clear runaway protection, and latched trips whose cause has gone."""
        if self.no_effect:
            self.no_effect = None
            self._event_log.add("no_effect_cleared", "The mode was set again, which ends the safe command.")
        for sensor in self._measurements:
            if sensor.usable:
                self._review_trip(sensor)
        self.summarise()

    @property
    def due(self) -> float:
        due = inf
        for sensor in self._measurements:
            if not sensor.lost and (expires := sensor.expires) < due:
                due = expires
        return due

    def _review_trip(self, sensor: Sensor) -> None:
        if sensor.beyond_trip() == sensor.tripped:
            return
        sensor.tripped = not sensor.tripped
        self._event_log.revision += 1
        if sensor.tripped:
            limit = sensor.trip_high if sensor.value > sensor.trip_high else sensor.trip_low
            self._event_log.add(
                "tripped", f"The {sensor.label} is {sensor.value:g}, past its limit of {limit:g}."
            )
        else:
            self._event_log.add("trip_cleared", f"The {sensor.label} is back at {sensor.value:g}.")


def review_loss(now: float, sensor: Sensor, event_log: EventLog, kind: str) -> None:
    if (now >= sensor.expires) == sensor.lost:
        return
    sensor.lost = not sensor.lost
    if sensor.lost:
        sensor.fresh = False
        event_log.add(f"{kind}_lost", f"{why_lost(sensor)}.")
    else:
        event_log.add(f"{kind}_returned", f"The {sensor.label} is back.")


def why_lost(sensor: Sensor) -> str:
    if sensor.online is False:
        return f"The {sensor.label} is offline"
    if sensor.known_online:
        return f"The {sensor.label} has been silent for {sensor.max_silence:g} s, though it is online"
    return f"The {sensor.label} has had no good reading for {sensor.timeout:g} s"
