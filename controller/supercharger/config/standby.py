"""The [standby] section. docs/redundancy.md describes each key."""

from typing import Annotated

from pydantic import Field

from supercharger.config.values import AnyHost, Host, Section, TcpPort


class Standby(Section):
    partner: AnyHost
    partner_router_id: Host | None = None
    port: TcpPort = 7311
    timeout_ms: Annotated[int, Field(ge=100, le=60_000)] = 500

    @property
    def partner_identifier(self) -> int:
        return self.partner_router_id or self.partner
