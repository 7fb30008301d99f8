"""The `[http]` table."""

from typing import Self

from pydantic import SecretStr, field_validator, model_validator

from service.config.base import Table
from service.config.fields import FilePath, host_and_port


class HttpSettings(Table):
    listen: str = "127.0.0.1:9464"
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
