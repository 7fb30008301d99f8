"""Logs in with the best last will that the broker takes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from service.mqtt.client import Client, Login, WillRefusedError

# The QoS and the RETAIN flag, best first. On MQTT 3.1.1 a broker that lacks either can only hang up.
WILLS = ((1, True), (0, True), (0, False))


async def log_in(make_client: Callable[[Login], Client], login: Login) -> tuple[Client, bool]:
    """A connected client, and whether its broker retains messages. Raises LinkError."""
    client, will = await _descend(make_client, login)
    if will != WILLS[0]:
        # A broker that was only just starting hangs up too. Now it is up, so this time its word counts.
        await client.close(gracefully=True)
        client, will = await _descend(make_client, login)
    return client, will[1] and client.features.retain


async def _descend(make_client: Callable[[Login], Client], login: Login) -> tuple[Client, tuple[int, bool]]:
    for will in WILLS[:-1]:
        with suppress(WillRefusedError):
            return await _connect(make_client, login, will), will
    return await _connect(make_client, login, WILLS[-1]), WILLS[-1]


async def _connect(make_client: Callable[[Login], Client], login: Login, will: tuple[int, bool]) -> Client:
    client = make_client(replace(login, will_qos=will[0], will_retained=will[1]))
    try:
        await client.connect()
    except BaseException:
        await client.close(gracefully=False)
        raise
    return client
