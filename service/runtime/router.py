"""From a topic to the loops that listen to it."""

import time
from collections.abc import Mapping

from service.loop.inputs import Reading, Request
from service.loop.loop import Loop
from service.mqtt import thermostat
from service.mqtt.loop_subscriptions import Read
from service.mqtt.payloads import Payload
from service.mqtt.topics import Topics
from service.runtime.retained_requests import RetainedRequests
from service.runtime.runner import Runner
from service.runtime.sparkplug import SparkplugRouter

# No request is longer than a list of four numbers, except a program of up to a hundred segments.
MAX_REQUEST_BYTES, MAX_PROGRAM_BYTES = 1024, 8192


def request_limit(name: str) -> int:
    return MAX_PROGRAM_BYTES if name == "program" else MAX_REQUEST_BYTES


class Router:
    def __init__(self, topics: Topics, runners: Mapping[str, Runner], sparkplug: SparkplugRouter) -> None:
        self._topics, self._runners, self._sparkplug = topics, runners, sparkplug
        self._routes: dict[str, list[tuple[Runner, Read]]] = {}
        self._whole: dict[str, tuple[tuple[Loop, Read], ...]] = {}
        """The topics on which a message says all that the last did, and the readers with trip limits."""
        self.clocked: set[str] = set()
        """The topics on which no message brings a sample."""
        self.retained_requests = RetainedRequests()

    def rebuild(self) -> list[str]:
        """Return the topics to subscribe to. A command topic is one only while its loop is not driving."""
        self._routes, self._whole, partial = {}, {}, set()
        for runner in self._runners.values():
            for subscription in runner.subscriptions:
                # A cascade's command is heard from the inner loop itself.
                overhear = not runner.loop.driving and not self._topics.request(subscription.topic)
                if (overhear or not subscription.overheard) and not subscription.sparkplug:
                    self._routes.setdefault(subscription.topic, []).append((runner, subscription.read))
                    watched = ((runner.loop, subscription.read),) if subscription.can_trip else ()
                    self._whole[subscription.topic] = self._whole.get(subscription.topic, ()) + watched
                    if not subscription.whole:
                        partial.add(subscription.topic)
        for topic in partial:
            del self._whole[topic]
        self.clocked.clear()
        self.clocked.update(
            topic for topic, route in self._routes.items() if all(runner.loop.clocked for runner, _ in route)
        )
        return [self._topics.requests, *self._routes, *self._sparkplug.rebuild()]

    def deliver(self, topic: str, raw: bytes, retained: bool) -> None:
        if route := self._routes.get(topic):
            payload = Payload(raw, retained)
            for runner, read in route:
                if not runner.all_heard:
                    runner.note_heard(topic)
                if (event := read(payload)) is not None:
                    runner.feed(event)
        elif (request := self._topics.request(topic)) and (addressed := self._runners.get(request[0])):
            if len(raw) > (limit := request_limit(request[1])):
                addressed.announce("request_refused", f"A request is over {limit} bytes long.")
            elif self.retained_requests.is_replay(
                addressed.loop, request[1], raw, retained, time.monotonic()
            ):
                advice = "Clear it with an empty retained message, or a bridge may replay it."
                addressed.announce(
                    "request_refused", f"A retained request on {topic[-100:]!r} is ignored. {advice}"
                )
            else:
                _request(addressed, Request(request[1], Payload(raw).text))
        else:
            self._sparkplug.deliver(topic, raw, retained)

    def dropped(self, topic: str, count: int) -> None:
        if not (route := self._routes.get(topic)):
            self._sparkplug.dropped(topic, count)
            return
        told = None
        # A loop's entries stand together.
        for runner, _ in route:
            if runner is not told:
                runner.note_dropped(count)
            told = runner

    def is_replaceable(self, topic: str, raw: bytes) -> bool:
        """Whether the next message there may stand in for this one. None may for one that would trip."""
        if (watched := self._whole.get(topic)) is None:
            return False
        for loop, read in watched:
            if isinstance(reading := read(Payload(raw)), Reading):
                sensor = loop.sensors[reading.sensor]
                if not (sensor.tripped or sensor.trip_low <= reading.value <= sensor.trip_high):
                    return False
        return True

    def is_request(self, topic: str) -> bool:
        return self._topics.request(topic) is not None


def _request(runner: Runner, request: Request) -> None:
    requests = [request]
    if request.name == thermostat.REQUEST:
        try:
            requests = thermostat.thermostat_requests(runner.loop.settings, request.text)
        except ValueError as error:
            runner.announce("request_refused", f"The request {request.name!r} was refused: {error}.")
            return
    for each in requests:
        runner.feed(each)
