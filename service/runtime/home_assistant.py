"""Keeps Home Assistant's retained discovery messages in step with the loops that this instance owns."""

import asyncio
import json
from collections.abc import Mapping
from typing import NamedTuple

from service.config.connections import HomeAssistantSettings
from service.mqtt.connection import Connection
from service.mqtt.discovery import device, device_id
from service.mqtt.topics import Topics
from service.runtime.runner import Runner

# Seconds between looks for loops that have come, changed or gone.
ROUND = 0.5


class Announced(NamedTuple):
    runner: Runner
    connection: int
    platforms: dict[str, str]
    """Of each component."""


class Discovery:
    def __init__(
        self,
        settings: HomeAssistantSettings,
        connection: Connection,
        topics: Topics,
        runners: Mapping[str, Runner],
    ) -> None:
        self._settings, self._connection, self._topics, self._runners = settings, connection, topics, runners
        self._announced: dict[str, Announced] = {}

    async def run(self) -> None:
        while self._settings.discovery:
            await asyncio.sleep(ROUND)
            for name in list(self._announced | dict(self._runners)):
                if self.review(name):
                    await asyncio.sleep(0)

    def review(self, name: str) -> bool:
        """Bring one loop's message up to date. Returns whether anything was published."""
        if not (self._settings.discovery and self._connection.online and self._connection.up):
            return False
        runner, before = self._runners.get(name), self._announced.get(name)
        if runner is not None and runner.loop.owner is not None:
            # The owner announces it, with its own status topic.
            self._announced.pop(name, None)
            return False
        if runner is None:
            if self._announced.pop(name, None):
                self._publish(name, b"")
            return before is not None
        # A broker that was restarted may have lost what it retained.
        if before and before.runner is runner and before.connection == self._connection.connects:
            return False
        payload = device(self._topics, name, runner.loop.settings)
        platforms = {key: each["platform"] for key, each in payload["components"].items()}
        # An entity is removed by naming it once with nothing but its platform.
        gone = {key: {"platform": each} for key, each in before.platforms.items()} if before else {}
        if gone.keys() - platforms.keys():
            self._publish(name, json.dumps(payload | {"components": gone | payload["components"]}).encode())
        self._publish(name, json.dumps(payload).encode())
        self._announced[name] = Announced(runner, self._connection.connects, platforms)
        return True

    def _publish(self, name: str, payload: bytes) -> None:
        topic = f"{self._settings.prefix.rstrip('/')}/device/{device_id(self._topics, name)}/config"
        self._connection.publish(topic, payload, retain=True)
