"""What the engine asks of its features and of its role."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias

from supercharger.config import Config
from supercharger.config.checks import Problem
from supercharger.core.dataplane.echoes import EchoPath
from supercharger.core.dataplane.entries import Action, Found, Slot
from supercharger.core.routing.adj_rib_in import View
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.tags.protection import TagSpace
from supercharger.core.tags.table import Tags
from supercharger.model.addresses import Address, Prefix
from supercharger.model.events import ArpSeen, Update

Ready: TypeAlias = Callable[[Address], bool]
"""Whether a neighbour can take more updates."""


class Feature:
    """A part of the pipeline with entries of its own. It overrides the calls that matter to it."""

    follows_routes = False
    """If so, it runs on a standby too, to be ready, and adopts from both of two switches."""

    def adopt(self, found: Found, now: float) -> None:
        """Take over an earlier controller's entries. Hops, groups and tags have been adopted."""

    def next_hops_changed(self) -> None:
        """A next hop's health has changed. Urgent writes made here join the failover batch."""

    def plan_failure(self, dead: NextHop) -> dict[Slot, Action | None]:
        """What `next_hops_changed` would write if this hop died."""
        return {}

    def holds_back(self, peer: Neighbour) -> bool:
        """Whether this peer has to stay in hold-down a while longer."""
        return False

    def rewire(self) -> None:
        """The config has changed, or what a switch's pipeline can do."""

    def written(self, now: float) -> None:
        """A switch has answered a batch."""

    def tick(self, now: float) -> None:
        """Time has passed."""

    def work(self, limit: int, now: float) -> bool:
        """Do a millisecond or two of bulk work. False if there was none."""
        return False


class PairedRole(Protocol):
    """What a standby and its primary ask of their role."""

    space: TagSpace
    features: list[Feature]
    inherited: bool
    """Whether it has met another controller's tags."""

    @property
    def tags(self) -> Sequence[Tags]: ...
    @property
    def owes_end_of_rib(self) -> bool: ...
    def inherit(self, found: Found, now: float) -> None: ...
    def adopt(self, found: Found, now: float) -> None: ...
    def reconsider(self) -> None: ...
    def retry(self) -> None:
        """Try again for the prefixes that have less protection than they could."""


class Role(Protocol):
    """All that differs between standing in front of routers and being a route server."""

    space: TagSpace
    features: list[Feature]
    """Those that only this role has."""
    caches: dict[Address, Any]
    """Those of its features that are a `Cache`, by router."""

    # Routes

    def delays_updates_of(self, peer: Neighbour) -> bool:
        """Whether the engine holds its new prefixes back while tables pour in."""

    def received(self, peer: Neighbour, update: Update, had_routes: bool, now: float) -> None:
        """The update has been filed."""

    def routes_changed(self, prefixes: list[Prefix]) -> None: ...
    def own_routes_changed(self, prefixes: list[Prefix]) -> None: ...
    def vrps_changed(self) -> None:
        """The import policy sees to itself. This is for what else asks the RPKI."""

    def refresh(self, neighbour: Neighbour) -> None: ...
    def reconsider(self) -> None:
        """The same routes may lead to other choices now."""

    # Neighbours and the switch

    def session_changed(self, neighbour: Neighbour, now: float) -> None: ...
    def routes_ended(self, neighbour: Neighbour, now: float) -> None: ...
    def next_hops_changed(self) -> None: ...
    def peer_changed(self) -> None:
        """A peer's health has changed, or its table is whole."""

    def echo_paths(self) -> Iterable[tuple[NextHop, EchoPath | str]]:
        """Each next hop that is to have echoes, with their path or the reason why it has none."""

    def accepts_arp(self, seen: ArpSeen, now: float) -> bool: ...
    def controller_seen(self) -> None:
        """A controller's MAC may have changed."""

    def adopt(self, found: Found, now: float) -> None: ...
    def written(self, now: float) -> None: ...

    # Time. `busy` says that the engine has work which comes before the role's.

    def tick(self, busy: bool, now: float) -> None: ...
    def work(self, limit: int, busy: bool, now: float, ready: Ready) -> bool: ...
    @property
    def pending(self) -> int:
        """Prefixes whose changes have reached no neighbour's Adj-RIB-Out yet."""

    # What Swift asks

    @property
    def lagging(self) -> bool:
        """Whether a router is still being told what has changed."""

    @property
    def starved(self) -> bool:
        """Whether a backup group has gone without a tag."""

    @property
    def views(self) -> Iterable[View]: ...
    def expect_groups(self, groups: int) -> bool:
        """Keep room for that many groups' tags. False if that takes fewer link codes."""

    def prepare_reroute(self, link: Link, leaves: Callable[[NextHop], bool] | None) -> int | None:
        """The prefixes that leave this link, by their primaries or all. None if no rule is safe."""

    # The operator

    def obstacles(self, new: Config) -> Iterator[Problem]:
        """What differs in this config and cannot change while the controller runs."""

    def reload(self, old: Config, now: float) -> Iterator[str]:
        """Catch up with the site's new config. Yields what has changed, in words."""

    def drain(self, draining: bool) -> None:
        """Give the routers real next hops. Their tags stay valid, so no packet is lost."""

    def drain_peer(self, name: str, draining: bool, now: float) -> list[Neighbour]:
        """The peers of this name whose draining is to change."""
