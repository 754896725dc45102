"""The [metrics] and [recording] sections. docs/monitoring.md describes each key."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from supercharger.config.values import Section, TcpPort, beside_config, from_text
from supercharger.model.addresses import Address, parse_address

_LOOPBACK = parse_address("127.0.0.1")


def _directory(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise ValueError("must be the path of a directory, in quotes")
    return beside_config(value, info).absolute()


class MetricsConfig(Section):
    enabled: bool = True
    address: Annotated[Address, from_text(parse_address, "127.0.0.1")] = _LOOPBACK
    port: TcpPort = 10179


class Recording(Section):
    directory: Annotated[Path, BeforeValidator(_directory)]
    file_mb: Annotated[int, Field(ge=1)] = 500
    total_mb: Annotated[int, Field(ge=2)] = 2000

    @model_validator(mode="after")
    def _room_for_two_files(self) -> Self:
        if self.total_mb < 2 * self.file_mb:
            raise ValueError(
                f"total_mb ({self.total_mb}) must be at least twice file_mb ({self.file_mb})"
            )
        return self
