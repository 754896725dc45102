"""Judges the routes that arrive, and files each as accepted or as rejected.

A rejected route is kept, in a RIB of its own that nothing chooses from. So a changed rule or ROA
can bring it back, and its neighbour need not be asked for it again.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import cast

from supercharger.config import Config, Peer
from supercharger.core.outputs import Outbox
from supercharger.core.routing.adj_rib_in import (
    DEFAULT_LOCAL_PREF,
    NO_ROUTES,
    AdjRibIn,
    RejectedRoutes,
    Route,
    RouteKey,
)
from supercharger.core.routing.neighbours import Neighbour, Session
from supercharger.core.routing.next_hops import NextHop, NextHops
from supercharger.core.routing.policy.filters import Audience, ImportFilter, Judged
from supercharger.core.routing.policy.own_space import OwnSpace
from supercharger.core.routing.policy.rechecks import Rechecks
from supercharger.core.routing.policy.rules import without
from supercharger.core.routing.policy.sanity import Sanity
from supercharger.core.routing.policy.verdicts import ACCEPTED, UNCHANGED, WARNED_OF, Verdict
from supercharger.model.addresses import Prefix, format_address, format_prefix
from supercharger.model.events import Update
from supercharger.model.routes import (
    BLACKHOLE,
    GRACEFUL_SHUTDOWN,
    NO_EXPORT,
    Attributes,
    format_path,
    without_prepends,
)
from supercharger.model.vrps import RpkiState, Vrps

MAX_REJECTED = 2_000_000
"""For a session, or its `max_prefixes` if that is more. That key counts only accepted routes."""

_NOWHERE = NextHop(0)
_NO_VRPS = Vrps()


def import_route(received: Attributes, verdict: Verdict) -> Attributes:
    """The attributes of an accepted route."""
    changes = verdict.changes
    attributes = received if changes is UNCHANGED else changes.applied_to(received)
    communities = attributes.communities
    if BLACKHOLE in communities and NO_EXPORT not in communities:
        # FRR does the same (RFC 7999, section 3.2).
        return attributes._replace(communities=(*communities, NO_EXPORT))
    return attributes


def _preference(neighbour: Neighbour, attributes: Attributes, verdict: Verdict) -> int:
    if neighbour.drained:
        return 0
    # It overrides the operator's own preference (RFC 8326), since the route is about to go.
    if GRACEFUL_SHUTDOWN in attributes.communities and not (
        neighbour.internal or neighbour.as_recorded
    ):
        return 0
    if verdict.changes.local_pref is not None:
        return verdict.changes.local_pref
    if isinstance(neighbour.settings, Peer) and neighbour.settings.local_pref is not None:
        return neighbour.settings.local_pref
    if (neighbour.internal or neighbour.as_recorded) and attributes.local_pref is not None:
        return attributes.local_pref
    return DEFAULT_LOCAL_PREF


def _policies(config: Config) -> object:
    peers = (each for each in config.neighbours if isinstance(each, Peer))
    return config.policy, {peer.address: peer.policy for peer in peers}


class ImportPolicy:
    def __init__(self, config: Config, hops: NextHops, outbox: Outbox) -> None:
        self.config = config
        self.checks = True
        """Recordings are taken as they are: they have no segment and no AS of their own."""
        self.on_withdrawn: Callable[[Session, list[Route], float], None] | None = None
        """Set by Swift, for which routes then also have their AS links counted."""
        self.on_announcers: Callable[[], None] = lambda: None
        """Called when other peers than before announce a next hop."""
        self.audiences: Sequence[Audience] = ()
        """An exchange's export rules, which are met on the way in."""
        self._hops, self._outbox = hops, outbox
        self.from_peers = AdjRibIn(self.release_hop)
        self.from_routers = AdjRibIn(lambda route: None)
        self.rejected = RejectedRoutes()
        self.sanity = Sanity(config, hops)
        self.vrps = _NO_VRPS
        self._filters: dict[Neighbour, ImportFilter] = {}
        self._rechecks = Rechecks(self.from_peers, self.rejected)
        self.own_space = OwnSpace(config, self.from_routers, self._rechecks.add)

    # Routes from peers

    def peer_update(self, session: Session, update: Update, now: float) -> list[Prefix]:
        """Returns the prefixes whose accepted routes have changed."""
        _, attributes, announced, withdrawn = update
        changed = []
        if withdrawn:
            lost: list[Route] = []
            changed = self.from_peers.replace(session.neighbour, None, withdrawn, lost)
            if lost and self.on_withdrawn:
                self.on_withdrawn(session, lost, now)
            if self.rejected.table:
                self.rejected.replace(session.neighbour, None, withdrawn)
        if not announced or attributes is None:
            return changed
        policy = self._filters.get(session.neighbour)
        if policy and policy.idle and not (self.checks and self.own_space.has_any(announced)):
            return changed + self._file(session, attributes, ACCEPTED, announced, now)
        for verdict, some in self._judge(session.neighbour, attributes, announced):
            changed += self._file(session, attributes, verdict, some, now)
        return changed

    def filter_of(self, peer: Neighbour) -> ImportFilter:
        if peer not in self._filters:
            settings = cast(Peer, peer.settings)
            self._filters[peer] = ImportFilter(settings, self.config, self.audiences)
        return self._filters[peer]

    def _judge(self, peer: Neighbour, received: Attributes, prefixes: Sequence[Prefix]) -> Judged:
        policy = self._filters.get(peer) or self.filter_of(peer)
        if self.checks and self.own_space.has_any(prefixes):
            ours = self.own_space.refused(prefixes, cast(Peer, peer.settings), self.config)
            prefixes = without(prefixes, [prefix for some in ours.values() for prefix in some])
            rest = policy.judge(received, prefixes, self.vrps) if prefixes else ()
            return [*ours.items(), *rest]
        return policy.judge(received, prefixes, self.vrps)

    def _file(
        self,
        session: Session,
        received: Attributes,
        verdict: Verdict,
        prefixes: Sequence[Prefix],
        now: float,
    ) -> list[Prefix]:
        rib, peer = self.from_peers, session.neighbour
        if verdict.reason:
            return self._reject(session, received, verdict, prefixes, now)
        key: RouteKey = received if verdict is ACCEPTED else (received, verdict)
        route = rib.known(session, key)
        if route is None:
            if self.checks and (reason := self.sanity.fault(peer, received)):
                return self._reject(session, received, Verdict(reason), prefixes, now)
            attributes, hop = import_route(received, verdict), self._hops.get(received.next_hop)
            if hop.announced(peer):
                self.on_announcers()
            route = Route(session, attributes, _preference(peer, attributes, verdict), hop, key)
            if self.on_withdrawn:
                route.crossings = session.crossings.on(attributes.as_path)
            rib.add(route)
        if self.rejected.table and not self.rejected.table.keys().isdisjoint(prefixes):
            self.rejected.replace(peer, None, prefixes)
        return rib.replace(peer, route, prefixes)

    def _reject(
        self,
        session: Session,
        received: Attributes,
        verdict: Verdict,
        prefixes: Sequence[Prefix],
        now: float,
    ) -> list[Prefix]:
        """It still replaces the route before it. To Swift that is no withdrawal."""
        peer, rejected, key = session.neighbour, self.rejected, (received, verdict)
        kept = prefixes
        if (total := session.rejected.total()) >= max(
            MAX_REJECTED, cast(Peer, peer.settings).max_prefixes
        ):
            kept = [prefix for prefix in prefixes if rejected.has(peer, prefix)]
            text = "rejected routes are kept. A change of policy cannot bring back any more."
            self._outbox.warn_rarely(
                f"rejected {peer.address}", f"{peer.name}: {total} {text}", now
            )
        route = rejected.known(session, key) or rejected.add(
            Route(session, received, 0, _NOWHERE, key)
        )
        rejected.replace(peer, route, kept)
        peer.ignored[verdict.reason] += len(prefixes)
        if verdict.reason in WARNED_OF:
            self._outbox.warn_rarely(
                f"{verdict.reason} {peer.address}",
                f"{peer.name}: rejected {format_prefix(prefixes[0])} via "
                f"{format_address(received.next_hop)}, path "
                f"{format_path(received.as_path[:20])}: {verdict.why}",
                now,
            )
        return self.from_peers.replace(peer, None, prefixes)

    def release_hop(self, route: Route) -> None:
        if route.hop.withdrawn(route.session.neighbour):
            self.on_announcers()
        self._hops.forget_if_unused(route.hop)

    def rank_again(self, peer: Neighbour) -> None:
        """The peer's local preference has changed."""
        for session in peer.sessions:
            for route in self.from_peers.routes.get(session, {}).values():
                route.local_pref = _preference(peer, route.attributes, route.verdict)
        self.from_peers.changes += peer.prefixes

    def rpki_state(self, route: Route, prefix: Prefix) -> RpkiState | None:
        """None while there are no VRPs at all."""
        peer = route.session.neighbour
        if not self.vrps or peer.is_router:
            return None
        return self.filter_of(peer).state(route.received, prefix, self.vrps)

    # Routes from routers

    def router_update(self, session: Session, update: Update) -> list[Prefix]:
        _, attributes, announced, withdrawn = update
        rib, router = self.from_routers, session.neighbour
        changed = rib.replace(router, None, withdrawn)
        if announced and attributes is not None:
            route = None
            # A route reflector hands our own routes back. To export one would be a leak.
            if self.sanity.is_virtual(attributes.next_hop):
                router.ignored["next_hop_is_ours"] += len(announced)
            elif self.sanity.began_with_us(attributes) or self._is_a_peers(attributes, announced):
                router.ignored["reflected"] += len(announced)
            elif (route := rib.known(session, attributes)) is None:
                pref, hop = _preference(router, attributes, ACCEPTED), NextHop(router.address)
                route = rib.add(Route(session, attributes, pref, hop))
            changed += rib.replace(router, route, announced)
        self.own_space.routes_changed(changed)
        return changed

    def _is_a_peers(self, attributes: Attributes, prefixes: Sequence[Prefix]) -> bool:
        """Tells by the next hop, for a router whose policy overwrites ORIGINATOR_ID."""
        hop, rib = self._hops.by_address.get(attributes.next_hop), self.from_peers
        # A static route of the router's may point anywhere.
        if hop is None or not without_prepends(attributes.as_path, self.config.controller.asn):
            return False
        if hop.owner:
            return True
        # The router may have a session of its own with a third party, which may be a customer.
        sent = attributes.via(attributes.next_hop, None)
        routes = (route for p in prefixes for route in rib.table.get(p, NO_ROUTES).routes)
        return any(rib.known(s, sent) for peer in hop.peers for s in peer.sessions) or any(
            route.attributes.via(route.hop.address, None) == sent for route in routes
        )

    # Changes of policy

    def use_config(self, config: Config) -> None:
        if _policies(config) != _policies(self.config):
            self._rechecks.add(None)
        self.config = self.sanity.config = config
        self._filters = {}

    def use_vrps(self, vrps: Vrps, changed: Collection[Prefix] | None) -> None:
        self.vrps = vrps
        self._rechecks.add(changed)

    @property
    def pending(self) -> bool:
        return bool(self._rechecks)

    def take_rechecks(self, limit: int) -> dict[Session, dict[Route, list[Prefix]]]:
        """A slice of the routes whose verdicts may be out of date."""
        due: dict[Session, dict[Route, list[Prefix]]] = defaultdict(lambda: defaultdict(list))
        for prefix in dict.fromkeys(self._rechecks.take(max(limit // 2, 1))):
            for rib in self.from_peers, self.rejected:
                for route in rib.table.get(prefix, NO_ROUTES).routes:
                    due[route.session][route].append(prefix)
        return due

    def judge_again(self, routes: dict[Route, list[Prefix]], now: float) -> list[Prefix]:
        changed = []
        for route, prefixes in routes.items():
            session, received = route.session, route.received
            for verdict, some in self._judge(session.neighbour, received, prefixes):
                # No policy mends a fault, and it is not to be counted twice.
                if verdict != route.verdict and not self._still_faulty(route):
                    changed += self._file(session, received, verdict, some, now)
        return changed

    def _still_faulty(self, route: Route) -> bool:
        reason = route.verdict.reason
        return bool(reason) and reason == self.sanity.fault(route.session.neighbour, route.received)
