"""What the engine knows about each router and peer, and about their sessions."""

from __future__ import annotations

import enum
from collections import Counter
from dataclasses import dataclass, field

from supercharger import config
from supercharger.core.routing.as_links import Crossings
from supercharger.model.addresses import Address, Family, family_of, is_stand_in


class Health(enum.IntEnum):
    """Lower is better."""

    UP = 0
    RECOVERING = 1
    """Back after a failure, but not yet trusted with traffic that has another way."""
    DOWN = 2


@dataclass(eq=False, slots=True)
class Session:
    """One BGP session's routes. Ending it makes them all unusable in one step."""

    neighbour: Neighbour
    router_id: int
    started_at: float
    changed_at: float
    restart_time_s: int = 0
    sends_end_of_rib: bool = False
    refuses_ipv6_next_hops: bool = False
    usable: bool = True
    complete: bool = False
    """It has sent End-of-RIB, or has been silent for long enough."""
    prefixes: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    """The prefixes whose routes are kept as rejected, by reason."""
    crossings: Crossings = field(default_factory=Crossings)

    @property
    def has_routes(self) -> bool:
        return bool(self.prefixes or self.rejected.total())


@dataclass(eq=False, slots=True)
class Neighbour:
    """A router or a peer in one family, also called a channel. A dual-stack one is two of these."""

    settings: config.Router | config.Peer
    address: Address
    internal: bool
    health: Health = Health.UP
    """UP until it has failed: a first session needs no hold-down."""
    session: Session | None = None
    stale: list[Session] = field(default_factory=list)
    """Sessions that ended through no fault of the neighbour. Their routes are still used."""
    expected_by: float | None = None
    """When it counts as failed, if it has no complete session by then."""
    restarting: bool = False
    """It is the neighbour that restarts, and not we."""
    trusted_at: float | None = None
    hold_down_s: float = 0
    failed_at: float = float("-inf")
    failures: int = 0
    last_error: str = ""
    drained: bool = False
    as_recorded: bool = False
    """In a replay: its routes have the local preferences that a router has given them."""
    bfd_up: bool = False
    bfd_failures: int = 0
    ignored: Counter[str] = field(default_factory=Counter)
    sibling: Neighbour | None = None
    """The same router or peer in the other family."""
    carried: dict[Family, Neighbour] = field(default_factory=dict)
    """The channels on the session at this address. Empty for a neighbour with IPv4 alone."""

    @property
    def family(self) -> Family:
        return family_of(self.address)

    @property
    def host_address(self) -> Address:
        """Where its packets go: to the other family's address, if it has none in this one."""
        return self.sibling.address if self.sibling and is_stand_in(self.address) else self.address

    @property
    def channels(self) -> tuple[Neighbour, ...]:
        return (self, self.sibling) if self.sibling else (self,)

    @property
    def session_end(self) -> Neighbour:
        """The channel at whose address its BGP and BFD sessions end."""
        return self.sibling if self.sibling and len(self.sibling.carried) > 1 else self

    @property
    def label(self) -> str:
        """Its name, and the family if that tells it from its sibling."""
        return f"{self.name} ({self.family.label})" if self.sibling else self.name

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def is_router(self) -> bool:
        return isinstance(self.settings, config.Router)

    @property
    def effective_health(self) -> Health:
        """A drained peer, like one in hold-down, gets only the traffic that has no other way."""
        return max(self.health, Health.RECOVERING) if self.drained else self.health

    @property
    def sessions(self) -> list[Session]:
        return [*self.stale, self.session] if self.session else list(self.stale)

    @property
    def prefixes(self) -> int:
        return sum(session.prefixes for session in self.sessions)

    @property
    def rejected(self) -> Counter[str]:
        return sum((session.rejected for session in self.sessions), Counter())

    @property
    def loading(self) -> bool:
        """Whether more of its table is to be expected."""
        return not self.session.complete if self.session else self.expected_by is not None
