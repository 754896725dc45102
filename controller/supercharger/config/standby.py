"""The [standby] section. docs/redundancy.md describes each key."""

from typing import Annotated

from pydantic import Field

from supercharger.config.values import AnyHost, Section, TcpPort


class Standby(Section):
    partner: AnyHost
    port: TcpPort = 7311
    timeout_ms: Annotated[int, Field(ge=100, le=60_000)] = 500
