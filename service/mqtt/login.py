"""Logging in: the library, the credentials, and the best last will that the broker takes."""

import secrets
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec

from service.config.connections import MqttSettings
from service.config.text import decode
from service.errors import InputError, cause
from service.mqtt.client import Client, Login, WillRefusedError

# The QoS and the RETAIN flag, best first. On MQTT 3.1.1 a broker that lacks either can only hang up.
WILLS = ((1, True), (0, True), (0, False))


def client_class(settings: MqttSettings) -> type[Client]:
    if settings.client == "aiomqtt":
        from service.mqtt.aiomqtt_client import AiomqttClient

        return AiomqttClient
    if find_spec("mqttium") is None:
        raise InputError("mqtt.client: mqttium is not installed; install selftune with the extra [fast]")
    from service.mqtt.mqttium_client import MqttiumClient

    return MqttiumClient


def make_login(settings: MqttSettings, will: tuple[str, bytes] | None = None) -> Login:
    """Reads the password and certificates anew, so that they can be rotated under a running service."""
    if settings.client_id is None:
        # 23 characters is the most that every broker must take.
        identifier = f"selftune{secrets.token_hex(7)}"
    else:
        # Only the service leaves a will. Any other client under its identifier would evict it.
        identifier = settings.client_id if will else f"{settings.client_id}-check"
    return Login(settings, identifier, _password(settings), _tls(settings), will)


def _password(settings: MqttSettings) -> str | None:
    if settings.password_file is None:
        return settings.password.get_secret_value() if settings.password else None
    try:
        return decode(settings.password_file.read_bytes()).rstrip("\n")
    except OSError as error:
        raise InputError(f"mqtt.password_file: cannot read {error.filename}: {cause(error)}") from None


def _tls(settings: MqttSettings) -> ssl.SSLContext | None:
    if not settings.encrypted:
        return None
    tls, key = settings.tls, "ca_file"
    try:
        context = ssl.create_default_context(cafile=tls.ca_file if tls else None)
        if tls and tls.cert_file:
            key = "cert_file and key_file"
            # An empty password makes an encrypted key an error instead of a prompt.
            context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    except OSError as error:
        raise InputError(f"mqtt.tls.{key}: must be readable, unencrypted PEM: {cause(error)}") from None
    return context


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
