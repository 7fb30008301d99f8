"""Tells a retained request that is being replayed from one that has just been made.

On MQTT 3.1.1 the RETAIN flag marks only what the broker replays on subscribing. On MQTT 5 it also marks what
a bridge replays, and a new request from a client that retains all of its own.
"""

from math import inf

from service.loop.loop import Loop
from service.loop.requests import REQUESTS
from service.mqtt.client import RETAINED_WITHIN


class RetainedRequests:
    def __init__(self) -> None:
        self._retained: dict[tuple[str, str], bytes] = {}
        """The last payload with the flag, by loop and request."""
        self._ordinary: set[tuple[str, str]] = set()
        self._had_requests: dict[str, bool] = {}
        """Whether each loop came with requests from an earlier run."""
        self.subscribed = inf
        """When the broker last acknowledged the subscription; infinite while flags mark only its replays."""

    def is_replay(self, loop: Loop, request: str, payload: bytes, retained: bool, now: float) -> bool:
        if request not in REQUESTS:
            return retained
        key = loop.name, request
        had_requests = self._had_requests.setdefault(loop.name, "request_accepted" in loop.event_log.totals)
        if not retained:
            self._ordinary.add(key)
            return False
        before, self._retained[key] = self._retained.get(key), payload
        if now < self.subscribed + RETAINED_WITHIN:
            return True
        if before is not None:
            return payload == before
        # Of unknown age, so it must not undo what may be newer.
        return had_requests or key in self._ordinary
