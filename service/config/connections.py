"""The `[mqtt]` and `[home_assistant]` tables."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, field_validator, model_validator

from service.config.base import Table
from service.config.fields import Duration, FilePath, Name, Topic, host_and_port

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
# Characters; what the hosted brokers take.
MAX_CLIENT_ID = 128


def _client_id(text: str) -> str:
    if not 0 < len(text) <= MAX_CLIENT_ID or not text.isprintable():
        raise ValueError(f"must be 1 to {MAX_CLIENT_ID} characters of printable text")
    return text


ClientId = Annotated[str, AfterValidator(_client_id)]


class TlsSettings(Table):
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    @model_validator(mode="after")
    def _key_needs_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("`key_file` needs a `cert_file`")
        return self


class MqttSettings(Table):
    url: str = "mqtt://127.0.0.1:1883"
    prefix: Topic = "selftune"
    instance: Name | None = None
    client_id: ClientId | None = None
    client: Literal["aiomqtt", "mqttium"] = "aiomqtt"
    version: Annotated[Literal["3.1.1", "5"], BeforeValidator(str)] = "3.1.1"
    keepalive: Annotated[Duration, Field(ge=1, le=3600)] = 5.0
    username: str | None = None
    password: SecretStr | None = None
    password_file: FilePath | None = None
    tls: TlsSettings | None = None

    @property
    def host(self) -> str:
        return host_and_port(self.url)[0]

    @property
    def port(self) -> int:
        return host_and_port(self.url)[1] or DEFAULT_PORTS[urlsplit(self.url).scheme]

    @property
    def encrypted(self) -> bool:
        return urlsplit(self.url).scheme in ("mqtts", "wss")

    @property
    def websocket_path(self) -> str | None:
        parts = urlsplit(self.url)
        return (parts.path or "/mqtt") if parts.scheme in ("ws", "wss") else None

    @field_validator("url")
    @classmethod
    def _url(cls, url: str) -> str:
        # These messages never quote the URL, which may hold a password.
        if "@" in url:
            raise ValueError("must hold no login, since it is logged; use `username` and `password_file`")
        if not host_and_port(url)[0] or urlsplit(url).scheme not in DEFAULT_PORTS:
            raise ValueError("must look like mqtt://HOST:1883; the schemes are mqtt, mqtts, ws and wss")
        return url

    @field_validator("prefix")
    @classmethod
    def _prefix(cls, prefix: str) -> str:
        return prefix.rstrip("/") or prefix

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password and self.password_file:
            raise ValueError("give `password` or `password_file`, not both")
        if (self.password or self.password_file) and not self.username:
            raise ValueError("a password needs a `username`")
        if self.tls and not self.encrypted:
            raise ValueError("`tls` has no effect unless `url` starts with mqtts:// or wss://")
        return self


class HomeAssistantSettings(Table):
    discovery: bool = False
    prefix: Topic = "homeassistant"
