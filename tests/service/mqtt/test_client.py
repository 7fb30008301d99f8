"""What the connection relies on in either client."""

import asyncio
import time

import pytest

from service.config.connections import MqttSettings
from service.mqtt.login import client_class, make_login


@pytest.mark.parametrize("verb", ["subscribe", "unsubscribe"])
@pytest.mark.parametrize("name", ["aiomqtt", "mqttium"])
def test_a_cancellation_is_not_lost_when_it_meets_an_acknowledgement(broker, name, verb):
    """One that is lost leaves the daemon running after SIGTERM."""
    settings = MqttSettings(url=broker.url, client=name)

    async def cancel_after_each_number_of_turns():
        client = client_class(settings)(make_login(settings), lambda *_: None, lambda _: None)
        await client.connect()
        for turns in range(1, 20):
            await client.subscribe(["topic"])
            asking = asyncio.create_task(getattr(client, verb)(["topic"]))
            for _ in range(turns):
                await asyncio.sleep(0)
                # Gives the broker time to answer without letting the event loop turn.
                time.sleep(0.001)  # noqa: ASYNC251
            cancelled = asking.cancel()
            await asyncio.wait([asking])
            assert asking.cancelled() == cancelled
        await client.close(gracefully=True)

    asyncio.run(cancel_after_each_number_of_turns())
