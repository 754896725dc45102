"""What the daemon asks of a BGP speaker, whichever one it is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from supercharger.model import Address, BgpEvent, Update

Listener: TypeAlias = Callable[[BgpEvent], None]
"""Called on the event loop, in order. A speaker yields to the loop every millisecond or two."""


@dataclass(frozen=True)
class Local:
    """Our end of every session. The address is also our BGP identifier."""

    asn: int
    address: Address
    port: int = 179


@dataclass(frozen=True)
class Remote:
    address: Address
    asn: int
    port: int = 179
    hold_time_s: int = 90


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
