"""What the daemon gives a BGP speaker, whichever one it is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from supercharger.model.addresses import Address
from supercharger.model.events import BgpEvent

Listener: TypeAlias = Callable[[BgpEvent], None]
"""Called on the event loop, in order. A speaker yields to the loop every millisecond or two."""


@dataclass(frozen=True)
class Local:
    """Our end of every session. The address is also our BGP identifier."""

    asn: int
    address: Address
    port: int = 179
    preserved: Callable[[], bool] = lambda: False
    """Whether the switch still forwards what neighbours may have kept of ours (RFC 4724)."""
    busy: Callable[[], bool] = lambda: False
    """While this holds, input waits. It must end within some tens of milliseconds."""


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
    add_path: bool = False
    """Ask it for all its paths (RFC 7911). If it agrees, they come as `PathUpdate`."""
