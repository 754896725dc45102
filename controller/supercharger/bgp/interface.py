"""What the daemon asks of a BGP speaker, whichever one it is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

from supercharger.model.addresses import Address
from supercharger.model.events import BgpEvent, Update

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


class Speaker(Protocol):
    """Keeps sessions up and carries routes. It holds no table and changes no attribute.

    After each `SessionUp` the caller sends that neighbour its routes from the start.
    """

    async def run(self) -> None:
        """Serve until cancelled, and leave no process, socket or file behind."""

    def send(self, updates: Iterable[Update]) -> None:
        """Queue updates, in order. Those for a session that is down are dropped."""

    def send_end_of_rib(self, neighbour: Address) -> None: ...

    def ready(self, neighbour: Address) -> bool:
        """Whether the session is up and its queue is short enough to take more."""

    def reset(self, neighbour: Address, subcode: int, idle_s: float = 0) -> None:
        """End the session with a Cease (RFC 4486), and keep it down for `idle_s`."""

    def set_remotes(self, remotes: Iterable[Remote]) -> None:
        """Replace the neighbours. Those that stay as they are keep their sessions.

        One that goes gets a Cease and makes no further event. One that changes gets a Cease too,
        which is reported as `SessionDown`, and is dialled again.
        """

    def leave_quietly(self) -> None:
        """When cancelled, close without a NOTIFICATION, so that neighbours keep our routes."""
