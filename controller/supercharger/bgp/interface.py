"""What the daemon gives a BGP speaker, whichever one it is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from supercharger.model.addresses import Address, Family, family_of
from supercharger.model.events import BgpEvent
from supercharger.model.routes import BgpRole

Listener: TypeAlias = Callable[[BgpEvent], None]
"""Called on the event loop, in order. A speaker yields to the loop every millisecond or two."""


@dataclass(frozen=True)
class Local:
    """Our end of every session."""

    asn: int
    address: Address
    port: int = 179
    preserved: Callable[[], bool] = lambda: False
    """Whether the switch still forwards what neighbours may have kept of ours (RFC 4724)."""
    busy: Callable[[], bool] = lambda: False
    """While this holds, input waits. It must end within some tens of milliseconds."""
    address6: Address | None = None
    """A second one, if `address` is IPv4."""
    router_id: int | None = None

    @property
    def identifier(self) -> int:
        return self.router_id or self.address

    @property
    def addresses(self) -> dict[Family, Address]:
        return {family_of(a): a for a in (self.address, self.address6) if a is not None}

    def facing(self, neighbour: Address) -> Address:
        return self.addresses[family_of(neighbour)]


@dataclass(frozen=True)
class Remote:
    address: Address
    asn: int
    port: int = 179
    hold_time_s: int = 90
    restart_time_s: int = 0
    """How long it is to keep our routes when we vanish (RFC 4724), up to 4095."""
    password: str | None = field(default=None, repr=False)
    """For TCP MD5 (RFC 2385), up to 80 bytes of UTF-8."""
    ttl_security: bool = False
    """Take only packets that no router has forwarded (RFC 5082)."""
    send_hold_time_s: int = 480
    """How long it may take nothing from us (RFC 9687). Twice the hold time, if that is more."""
    local_role: BgpRole | None = None
    """Stated in our OPEN, and then the neighbour's must fit it (RFC 9234)."""
    strict_role: bool = False
    """Refuse a neighbour that states none."""
    add_path: bool = False
    """Ask it for all its paths (RFC 7911). If it agrees, they come as `PathUpdate`."""
    both_families: bool = False
    """Otherwise the session carries the family of its address."""

    @property
    def families(self) -> tuple[Family, ...]:
        return tuple(Family) if self.both_families else (family_of(self.address),)

    @property
    def extended_next_hop(self) -> bool:
        """Whether we offer IPv4 routes with IPv6 next hops (RFC 8950)."""
        return self.both_families and family_of(self.address) is Family.IPV6
