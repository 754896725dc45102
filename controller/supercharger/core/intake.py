"""Checks the routes that arrive, and files those that pass."""

from collections.abc import Callable, Sequence

from supercharger.config import Config, Peer
from supercharger.core.exports import may_export
from supercharger.core.hops import MAX_THIRD_PARTIES_PER_PEER, Hop, Hops
from supercharger.core.neighbours import Session
from supercharger.core.outputs import Outbox
from supercharger.core.rib import DEFAULT_LOCAL_PREF, Rib, Route
from supercharger.model import (
    Attributes,
    Prefix,
    Update,
    contains,
    first_address,
    format_address,
    format_path,
    format_prefix,
    last_address,
)

_OBJECTIONS = {
    "own_as": "our own AS is in its path",
    "next_hop_off_segment": "its next hop is not on the segment",
    "next_hop_is_ours": "its next hop is the controller, a router or a virtual next hop",
    "too_many_next_hops": f"the peer has over {MAX_THIRD_PARTIES_PER_PEER} next hops",
}


class Intake:
    def __init__(
        self, config: Config, hops: Hops, outbox: Outbox, on_new_hop: Callable[[Hop], None]
    ) -> None:
        self.config = config
        self.checks = True
        """Recordings are taken as they are: they have no segment and no AS of their own."""
        self.on_withdrawn: Callable[[Session, list[Route], float], None] | None = None
        """Set by Swift, for which routes then also have their AS links counted."""
        self._hops = hops
        self._outbox = outbox
        self._on_new_hop = on_new_hop
        self.from_peers = Rib(self._release_hop)
        self.from_routers = Rib(lambda route: None)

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
            route = session.routes.get(attributes) or self._peer_route(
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
            route = session.routes.get(attributes)
            if route is None and self._exportable(attributes):
                pref = attributes.local_pref
                route = session.routes[attributes] = Route(
                    session,
                    attributes,
                    DEFAULT_LOCAL_PREF if pref is None else pref,
                    Hop(router.address),
                )
            if route is None:
                router.ignored["not_exported"] += len(announced)
            changed += rib.replace(router, route, announced)
        return changed

    def _exportable(self, attributes: Attributes) -> bool:
        # A route reflector may hand our own routes back.
        if contains(self.config.controller.virtual_next_hops, attributes.next_hop):
            return False
        # The cache must know what a router originates, even if no peer is told.
        if not attributes.as_path and any(router.fib_size for router in self.config.routers):
            return True
        return any(may_export(peer, attributes) for peer in self.config.peers)

    def _peer_route(
        self, session: Session, attributes: Attributes, announced: Sequence[Prefix], now: float
    ) -> Route | None:
        peer = session.neighbour
        objection = self._objection(session, attributes) if self.checks else None
        if objection:
            peer.ignored[objection] += len(announced)
            self._outbox.warn_rarely(
                f"{objection} {peer.address}",
                f"{peer.name}: rejected {format_prefix(announced[0])} via "
                f"{format_address(attributes.next_hop)}, path "
                f"{format_path(attributes.as_path[:20])}: {_OBJECTIONS[objection]}",
                now,
            )
            return None
        assert isinstance(peer.settings, Peer)
        pref = peer.settings.local_pref
        if pref is None:
            pref = attributes.local_pref if peer.internal else None
        hop = self._hops.get(attributes.next_hop)
        hop.routes += 1
        if peer not in hop.peers:
            hop.peers.add(peer)
            self._on_new_hop(hop)
        route = Route(session, attributes, DEFAULT_LOCAL_PREF if pref is None else pref, hop)
        if self.on_withdrawn:
            route.crossings = session.crossings.on(attributes.as_path)
        session.routes[attributes] = route
        return route

    def _objection(self, session: Session, attributes: Attributes) -> str | None:
        controller, next_hop = self.config.controller, attributes.next_hop
        path = attributes.as_path
        if controller.asn in path or any(
            controller.asn in hop for hop in path if isinstance(hop, tuple)
        ):
            return "own_as"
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
        route.hop.routes -= 1
        self._hops.forget_if_unused(route.hop)
