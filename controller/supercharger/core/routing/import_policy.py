"""Checks the routes that arrive, and files those that pass."""

from collections.abc import Callable, Sequence

from supercharger.config import Config, Peer
from supercharger.core.outputs import Outbox
from supercharger.core.routing.adj_rib_in import DEFAULT_LOCAL_PREF, AdjRibIn, Route
from supercharger.core.routing.neighbours import Neighbour, Session
from supercharger.core.routing.next_hops import MAX_THIRD_PARTIES_PER_PEER, NextHop, NextHops
from supercharger.model.addresses import (
    Prefix,
    contains,
    first_address,
    format_address,
    format_prefix,
    last_address,
)
from supercharger.model.events import Update
from supercharger.model.routes import (
    BLACKHOLE,
    GRACEFUL_SHUTDOWN,
    NO_EXPORT,
    Attributes,
    format_path,
    without_prepends,
)

_REJECT_REASONS = {
    "own_as": "our own AS is in its path",
    "empty_path": "another AS must put a number in the path",
    "reflected": "it is one that we or the other controller sent",
    "next_hop_off_segment": "its next hop is not on the segment",
    "next_hop_is_ours": "its next hop is the controller, a router or a virtual next hop",
    "too_many_next_hops": f"the peer has over {MAX_THIRD_PARTIES_PER_PEER} next hops",
}


def _preference(neighbour: Neighbour, attributes: Attributes) -> int:
    if neighbour.drained:
        return 0
    # It overrides the operator's own preference (RFC 8326), since the route is about to go.
    if not neighbour.internal and GRACEFUL_SHUTDOWN in attributes.communities:
        return 0
    if isinstance(neighbour.settings, Peer) and neighbour.settings.local_pref is not None:
        return neighbour.settings.local_pref
    if neighbour.internal and attributes.local_pref is not None:
        return attributes.local_pref
    return DEFAULT_LOCAL_PREF


class ImportPolicy:
    def __init__(self, config: Config, hops: NextHops, outbox: Outbox) -> None:
        self.config = config
        self.checks = True
        """Recordings are taken as they are: they have no segment and no AS of their own."""
        self.on_withdrawn: Callable[[Session, list[Route], float], None] | None = None
        """Set by Swift, for which routes then also have their AS links counted."""
        self._hops = hops
        self._outbox = outbox
        self.on_announcers: Callable[[], None] = lambda: None
        """Called when other peers than before announce a next hop."""
        self.from_peers = AdjRibIn(self._release_hop)
        self.from_routers = AdjRibIn(lambda route: None)

    def peer_update(self, session: Session, update: Update, now: float) -> list[Prefix]:
        """Returns the prefixes whose routes have changed."""
        _, attributes, announced, withdrawn = update
        rib, peer = self.from_peers, session.neighbour
        changed = []
        if withdrawn:
            lost: list[Route] = []
            changed = rib.replace(peer, None, withdrawn, lost)
            if lost and self.on_withdrawn:
                self.on_withdrawn(session, lost, now)
        if announced and attributes is not None:
            route = rib.known(session, attributes) or self._peer_route(
                session, attributes, announced, now
            )
            # A rejected route still replaces the one before it.
            changed += rib.replace(peer, route, announced)
        return changed

    def router_update(self, session: Session, update: Update) -> list[Prefix]:
        _, attributes, announced, withdrawn = update
        rib, router = self.from_routers, session.neighbour
        changed = rib.replace(router, None, withdrawn)
        if announced and attributes is not None:
            route = None
            # A route reflector hands our own routes back. To export one would be a leak.
            if contains(self.config.controller.virtual_next_hops, attributes.next_hop):
                router.ignored["next_hop_is_ours"] += len(announced)
            elif self._began_with_us(attributes) or self._is_a_peers(attributes):
                router.ignored["reflected"] += len(announced)
            elif (route := rib.known(session, attributes)) is None:
                pref, hop = _preference(router, attributes), NextHop(router.address)
                route = rib.add(Route(session, attributes, pref, hop))
            changed += rib.replace(router, route, announced)
        return changed

    def _began_with_us(self, attributes: Attributes) -> bool:
        """A controller's address is its BGP identifier, which reflectors record (RFC 4456)."""
        marks, standby = attributes.reflected_from, self.config.standby
        return self.config.controller.address in marks or bool(standby and standby.partner in marks)

    def _is_a_peers(self, attributes: Attributes) -> bool:
        """Tells by the next hop, for a router whose policy overwrites ORIGINATOR_ID."""
        hop = self._hops.by_address.get(attributes.next_hop)
        # A static route of the router's may point anywhere.
        if hop is None or not without_prepends(attributes.as_path, self.config.controller.asn):
            return False
        if hop.owner:
            return True
        # The router may have a session of its own with a third party, which may be a customer.
        received = attributes._replace(local_pref=None, reflected_from=())
        return any(self.from_peers.known(s, received) for peer in hop.peers for s in peer.sessions)

    def rank_again(self, peer: Neighbour) -> None:
        """The peer's local preference has changed."""
        for session in peer.sessions:
            for attributes, route in self.from_peers.routes.get(session, {}).items():
                route.local_pref = _preference(peer, attributes)
        self.from_peers.changes += peer.prefixes

    def _peer_route(
        self, session: Session, attributes: Attributes, announced: Sequence[Prefix], now: float
    ) -> Route | None:
        peer = session.neighbour
        reject_reason = self._reject_reason(session, attributes) if self.checks else None
        if reject_reason:
            peer.ignored[reject_reason] += len(announced)
            self._outbox.warn_rarely(
                f"{reject_reason} {peer.address}",
                f"{peer.name}: rejected {format_prefix(announced[0])} via "
                f"{format_address(attributes.next_hop)}, path "
                f"{format_path(attributes.as_path[:20])}: {_REJECT_REASONS[reject_reason]}",
                now,
            )
            return None
        communities = attributes.communities
        if BLACKHOLE in communities and NO_EXPORT not in communities:
            # FRR does the same (RFC 7999, section 3.2).
            attributes = attributes._replace(communities=(*communities, NO_EXPORT))
            if known := self.from_peers.known(session, attributes):
                return known
        hop = self._hops.get(attributes.next_hop)
        if hop.announced(peer):
            self.on_announcers()
        route = Route(session, attributes, _preference(peer, attributes), hop)
        if self.on_withdrawn:
            route.crossings = session.crossings.on(attributes.as_path)
        return self.from_peers.add(route)

    def _reject_reason(self, session: Session, attributes: Attributes) -> str | None:
        controller, next_hop = self.config.controller, attributes.next_hop
        path = attributes.as_path
        if controller.asn in path or any(
            controller.asn in hop for hop in path if isinstance(hop, tuple)
        ):
            return "own_as"
        # It would beat every other route, and the router would take the prefix for our AS's own.
        if not path and not session.neighbour.internal:
            return "empty_path"
        if attributes.reflected_from and self._began_with_us(attributes):
            return "reflected"
        hop = self._hops.by_address.get(next_hop)
        if hop and session.neighbour in hop.peers:
            return None
        if not first_address(controller.subnet) < next_hop < last_address(controller.subnet):
            return "next_hop_off_segment"
        if (
            next_hop == controller.address
            or contains(controller.virtual_next_hops, next_hop)
            or any(router.address == next_hop for router in self.config.routers)
        ):
            return "next_hop_is_ours"
        if self._hops.announced_by(session.neighbour) > MAX_THIRD_PARTIES_PER_PEER:
            return "too_many_next_hops"
        return None

    def _release_hop(self, route: Route) -> None:
        if route.hop.withdrawn(route.session.neighbour):
            self.on_announcers()
        self._hops.forget_if_unused(route.hop)
