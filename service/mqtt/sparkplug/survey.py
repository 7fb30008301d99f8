"""The part of `check --connect` that is Sparkplug."""

import time
from collections.abc import Iterator

from service.config.settings import Settings
from service.config.sparkplug import Address
from service.mqtt.client import Client
from service.mqtt.findings import SignalFinding
from service.mqtt.loop_subscriptions import Subscription
from service.mqtt.sparkplug.codec import encode_rebirth_request
from service.mqtt.sparkplug.datatypes import TEMPLATE
from service.mqtt.sparkplug.device import Device, Tag
from service.mqtt.sparkplug.host import Host
from service.mqtt.sparkplug.signals import MetricCommand, payload_for
from service.values import excerpt

# Of an edge node's devices that the configuration does not name.
LISTED_DEVICES = 200


class EdgeNodes:
    def __init__(self, settings: Settings, findings: list[SignalFinding]) -> None:
        self._findings = [each for each in findings if each.subscription.sparkplug]
        self._commands: list[tuple[SignalFinding, MetricCommand]] = []
        for name, loop in settings.loops.items():
            for table in (each for each in loop.command if each.sparkplug):
                key = f"command.{table.name}" if table.name else "command"
                finding = next(
                    (each for each in findings if (each.loop, each.subscription.key) == (name, key)), None
                )
                if finding is None:
                    subscription = Subscription(
                        key, table.topic or "", lambda _: None, True, table.address, table.metric
                    )
                    findings.append(finding := SignalFinding(name, loop, subscription))
                    self._findings.append(finding)
                self._commands.append((finding, MetricCommand(table)))
        self._named = {each.subscription.sparkplug for each in self._findings if each.subscription.sparkplug}
        self._seen: set[Address] = set()
        self.host = Host()
        self.host.follow(0.0, self._named)

    def hear(self, now: float, topic: str, raw: bytes, retained: bool) -> None:
        found = self.host.locate(topic)
        if found and found[1] not in self._seen and len(self._seen) < LISTED_DEVICES and found[2] == "BIRTH":
            self._seen.add(found[1])
            self.host.follow(now, self._named | self._seen)
        for news in self.host.hear(now, topic, raw, retained):
            for finding in self._findings:
                if finding.subscription.sparkplug == news.device.address and (
                    payload := payload_for(finding.subscription, news)
                ):
                    finding.hear(now, payload)

    @property
    def unborn(self) -> set[Address]:
        return {each.edge_node for each in self._named if not self.host.device(each).alive}

    def ask(self, now: float, client: Client) -> None:
        for node in self.unborn:
            if self.host.sessions[node].should_ask(now):
                client.publish(node.topic("CMD"), encode_rebirth_request(time.time_ns() // 1_000_000))

    def conclude(self) -> list[SignalFinding]:
        """Return one more finding for each node and device that was born, which lists its metrics."""
        for finding in self._findings:
            device = self.host.device(finding.subscription.sparkplug or Address("", ""))
            if device.absence and not finding.problem:
                advice = "" if device.alive is False else "; check the names, the node and the access list"
                finding.problem = device.absence + advice
        for finding, command in self._commands:
            finding.problem = finding.problem or command.obstacle(self.host.device(command.address)) or ""
        devices = map(self.host.device, sorted(self._named | self._seen))
        return [self._listed(each) for each in devices if each.tags]

    def _listed(self, device: Device) -> SignalFinding:
        subscription = Subscription("birth certificate", device.address.topic("BIRTH"), lambda _: None)
        text = "\n    ".join(["these metrics", *_listing(device)])
        return SignalFinding(
            str(device.address), self._findings[0].settings, subscription, messages=1, value=text
        )


def _listing(device: Device) -> Iterator[str]:
    """One line for each, with its name as it would be written in the configuration."""
    for name, tag in device.tags.items():
        if tag.path[-1].datatype != TEMPLATE:
            yield f"{name if name.isprintable() else repr(name)}: {tag.kind.name}{_shown(tag)}"


def _shown(tag: Tag) -> str:
    try:
        value = tag.value()
    except ValueError as error:
        return f"; {error}" if tag.kind.field else ""
    return f" {excerpt(value) if isinstance(value, str) else str(value).lower()}"
