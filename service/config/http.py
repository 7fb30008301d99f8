"""The `[http]` table."""

import re
from contextlib import suppress
from ipaddress import ip_address
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, SecretStr, field_validator, model_validator

from service.config.base import Table
from service.config.fields import FilePath, host_and_port, listed
from service.values import excerpt


def host_name(text: str) -> str:
    """A name or address in the one spelling in which hosts are compared, with no port. Empty if malformed."""
    name = host_and_port(f"//{text}")[0] if re.fullmatch(r"[\w.:\[\]-]{1,260}", text) else ""
    for address in (text, name):
        with suppress(ValueError):
            return str(ip_address(address))
    return name.encode("idna").decode().removesuffix(".")


def _allowed_host(text: str) -> str:
    if name := host_name(text.strip()):
        return name
    raise ValueError(
        f'{excerpt(text)} is not a host; list names such as ["plant.example.com"], with no scheme, path or *'
    )


Hosts = Annotated[tuple[Annotated[str, AfterValidator(_allowed_host)], ...], BeforeValidator(listed)]


class HttpSettings(Table):
    listen: str = "127.0.0.1:9464"
    allowed_hosts: Hosts | None = None
    """None answers to any name, since a proxy may pass on its own."""
    token: SecretStr | None = None
    token_file: FilePath | None = None
    coefficient_metrics: bool = False

    @property
    def address(self) -> tuple[str, int]:
        host, port = host_and_port(f"//{self.listen}")
        return host, port or 0

    @field_validator("listen")
    @classmethod
    def _listen(cls, listen: str) -> str:
        host, port = host_and_port(f"//{listen}")
        if not host or port is None:
            raise ValueError("must look like 127.0.0.1:9464")
        return listen

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token is not None and self.token_file is not None:
            raise ValueError("give `token` or `token_file`, not both")
        return self
