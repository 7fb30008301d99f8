"""`check --connect`: what each configured topic delivers, and what is wrong with it.

It publishes nothing, except to ask a Sparkplug edge node for the birth certificates that name its metrics.
"""

import asyncio

from service.config.settings import Settings
from service.mqtt.client import LinkError
from service.mqtt.findings import ENOUGH_READINGS, SignalFinding
from service.mqtt.login import client_class, make_login
from service.mqtt.loop_subscriptions import loop_subscriptions
from service.mqtt.payloads import Payload
from service.mqtt.sparkplug.host import require_library
from service.mqtt.sparkplug.survey import EdgeNodes
from service.mqtt.subscriptions import TOPICS_A_PACKET

# Seconds. An edge node is asked for its birth certificates only if they have not come by then.
BIRTH_WAIT = 1.0


def _enough(finding: SignalFinding) -> bool:
    return finding.subscription.overheard or finding.messages >= (
        ENOUGH_READINGS + 1 if finding.measured else 1
    )


async def survey(settings: Settings, seconds: float) -> list[SignalFinding]:
    """Listen for `seconds`, or until every topic has shown enough. Raises LinkError."""
    require_library(settings)
    findings = [
        SignalFinding(name, loop, subscription)
        for name, loop in settings.loops.items()
        for subscription in loop_subscriptions(loop)
    ]
    nodes = EdgeNodes(settings, findings)
    by_topic: dict[str, list[SignalFinding]] = {}
    for finding in findings:
        by_topic.setdefault(finding.subscription.topic_filter, []).append(finding)
    events = asyncio.get_running_loop()
    failures: list[str] = []

    def hear(topic: str, raw: bytes, retained: bool) -> None:
        payload = Payload(raw, retained)
        for finding in by_topic.get(topic, ()):
            finding.hear(events.time(), payload)
        nodes.hear(events.time(), topic, raw, retained)

    client = client_class(settings.mqtt)(make_login(settings.mqtt), hear, failures.append)
    try:
        await client.connect()
        topics = list(by_topic)
        for start in range(0, len(topics), TOPICS_A_PACKET):
            for topic in await client.subscribe(topics[start : start + TOPICS_A_PACKET]):
                for finding in by_topic[topic]:
                    finding.problem = "the broker refuses the subscription"
        begun = events.time()
        while events.time() < begun + seconds and not failures:
            if not nodes.unborn and all(map(_enough, findings)):
                break
            if events.time() >= begun + min(BIRTH_WAIT, seconds / 4):
                nodes.ask(events.time(), client)
            await asyncio.sleep(0.05)
        if failures:
            raise LinkError(failures[0])
    finally:
        await client.close(gracefully=False)
    listings = nodes.conclude()
    for finding in findings:
        finding.conclude(seconds)
    return [*sorted(findings, key=lambda each: (each.loop, not each.measured)), *listings]
