"""Files what the router reports of its routes in one family, by ADD-PATH or by BMP.

Each route belongs to a *provider*: by BMP the router's peer, and by ADD-PATH, which names no peers,
the next hop. So Swift and the backup groups see what they would see in line.

If the router offers both, ADD-PATH is the truth, since some routers leave their local preferences
out of BMP. BMP then only brings bad news sooner.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from supercharger.config import Peer
from supercharger.config.beside import BesideConfig
from supercharger.core.beside.storms import Storm
from supercharger.core.l2.links import Segments
from supercharger.core.liveness.providers import ProviderHealth
from supercharger.core.liveness.sessions import Consequences
from supercharger.core.routing.adj_rib_in import DEFAULT_LOCAL_PREF, Route
from supercharger.core.routing.neighbours import Health, Neighbour, Session
from supercharger.core.routing.next_hops import MAX_NEXT_HOPS
from supercharger.core.routing.paths import ELSEWHERE, PathIds, PathRib
from supercharger.core.routing.site import Site
from supercharger.model import events
from supercharger.model.addresses import Address, Prefix, family_of, format_address, prefix_family
from supercharger.model.routes import Attributes

UNBEATEN = 1 << 32
"""Above every local preference, for a route that may be the router's best whatever else it has."""

MASKED_FOR_S = 30
"""A path that BMP has withdrawn is back after this long, if ADD-PATH has not followed."""

_NO_ADD_PATH = (
    "it does not offer ADD-PATH, so we cannot know its backup routes, and nothing is protected. "
    "`supercharger config router` prints the lines that it needs"
)
_NO_LOCAL_PREF = (
    "its BMP messages leave out the local preference, so we cannot know its best routes, and those "
    "prefixes are not protected. Let it send us all paths by ADD-PATH as well"
)


class Listener(Protocol):
    def routes_changed(self, prefixes: list[Prefix]) -> None: ...


class Reports:
    def __init__(
        self, site: Site, router: Neighbour, engine: Consequences, listener: Listener
    ) -> None:
        assert isinstance(site.rib, PathRib) and site.segments
        self._site, self._rib, self._engine, self._listener = site, site.rib, engine, listener
        self._segments: Segments = site.segments
        self.router, self.family = router, router.family
        self.health = ProviderHealth(site, engine)
        self.providers: dict[Address, Neighbour] = {}
        self.add_path = False
        """Whether the router's latest session has had it."""
        self.monitored = False
        self.storm = Storm()
        """It is noted only while the router reports by both ADD-PATH and BMP, as FRR does."""
        self.on_event: Callable[[events.BgpEvent], None] | None = None
        """Is told what each provider would have sent us in line."""
        self._elsewhere = [self._nobody(internal) for internal in (False, True)]
        self._ids: PathIds = {}
        self._masked: dict[Prefix, list[tuple[int, Attributes, float]]] = {}
        self._dumping: set[Neighbour] | None = None
        """The providers whose first tables BMP has yet to finish. None once all have."""
        self._monitored_at = self._reported_at = 0.0

    @property
    def _config(self) -> BesideConfig:
        assert isinstance(self._site.config, BesideConfig)
        return self._site.config

    @property
    def prefixes(self) -> int:
        """Each counts once for each of its routes."""
        return sum(peer.prefixes for peer in (*self._peers(), *self._elsewhere))

    @property
    def doubt(self) -> str | None:
        """Why we may not know all of the router's routes, if so."""
        session = self.router.session
        if session is None:
            return "there is no BGP session"
        if not self.add_path and self._config.router.routes_from != "bmp":
            return "the router does not offer ADD-PATH"
        if not self.add_path and not self.monitored:
            return "the router is not connected by BMP"
        if not session.complete or (not self.add_path and self._dumping is not None):
            return "the router is still sending its table"
        return None

    # The router's BGP session

    def session_up(self, event: events.SessionUp, now: float) -> bool:
        """True if BMP must begin again, because what it has said so far was not kept."""
        again = self.monitored and self.add_path and not event.add_path
        self.session_ended()
        if event.add_path:
            self._end_all()
            del self.router.ignored["no_local_pref"]
        elif self._config.router.routes_from != "bmp":
            self._site.outbox.warn(f"{self.router.label}: {_NO_ADD_PATH}.")
        self._warn_of_local_pref(now)
        self.add_path, self.monitored = event.add_path, self.monitored and not again
        return again

    def session_ended(self) -> None:
        self._end_all() if self.add_path else self._end(self._elsewhere)

    def update(self, update: events.Update, now: float) -> None:
        """Without ADD-PATH this adds only what BMP may leave out: the router's own prefixes."""
        _, attributes, announced, withdrawn = update
        own, route = self._elsewhere[0], None
        changed = self._rib.replace(own, None, withdrawn)
        if announced and attributes:
            if not (attributes.as_path or attributes.reflected_from):
                route = self._route(own, attributes, now)
            changed += self._rib.replace(own, route, announced)
        self._listener.routes_changed(changed)

    def paths(self, update: events.PathUpdate, now: float) -> None:
        _, attributes, announced, announced_ids, withdrawn, withdrawn_ids = update
        if self._masked:
            self._forget_masks([*withdrawn, *announced], [*withdrawn_ids, *announced_ids])
        if withdrawn:
            self._withdraw(withdrawn, withdrawn_ids, now)
        if announced and attributes:
            self._announce(attributes, announced, announced_ids, now)

    def _withdraw(self, prefixes: Sequence[Prefix], ids: Sequence[int], now: float) -> None:
        changed, lost = self._rib.replace_paths(self._ids, None, prefixes, ids)
        for peer, pairs in _by_provider(lost).items():
            self._lost(peer, [prefix for prefix, _ in pairs], [route for _, route in pairs], now)
        self._listener.routes_changed(changed)

    def _announce(
        self, attributes: Attributes, prefixes: Sequence[Prefix], ids: Sequence[int], now: float
    ) -> None:
        route = None
        if not self._is_a_copy(attributes):
            route = self._route(self._provider_of(attributes), attributes, now)
        changed, lost = self._rib.replace_paths(self._ids, route, prefixes, ids)
        provider = route and route.session.neighbour
        # An identifier may pass from one next hop to another. That is no sign of a failed AS link.
        for peer, pairs in _by_provider(lost).items():
            if peer is not provider:
                self._lost(peer, [prefix for prefix, _ in pairs], [], now)
        if provider:
            self._gained(provider, attributes, prefixes, now)
        self._listener.routes_changed(changed)

    def _is_a_copy(self, attributes: Attributes) -> bool:
        """Ours or the other controller's. A router may change the next hop of what it reflects."""
        if self._segments.of_pool(attributes.next_hop):
            return True
        return any(mark in self._config.identifiers for mark in attributes.reflected_from)

    def _provider_of(self, attributes: Attributes) -> Neighbour:
        # The router names an originator only for what it has heard from inside the AS.
        if attributes.reflected_from:
            return self._elsewhere[1]
        address, path = attributes.next_hop, attributes.as_path
        if not path:
            return self._elsewhere[0]
        peer = self.providers.get(address)
        if peer and peer.session:
            return peer
        if not self._on_a_link(address) or (not peer and len(self.providers) >= MAX_NEXT_HOPS):
            return self._elsewhere[0]
        return self.provider(address, path[0] if isinstance(path[0], int) else 0)

    # BMP

    @property
    def needs_bmp_routes(self) -> bool:
        """With ADD-PATH, a route that BMP announces matters only if BMP has just withdrawn it."""
        return not self.add_path or bool(self._masked)

    def monitor_up(self, now: float) -> None:
        self.monitor_down(now)
        self.monitored, self._dumping = True, set()
        self._monitored_at = self._reported_at = now

    def monitor_down(self, now: float) -> None:
        self.monitored = False
        self._unmask(list(self._masked), now) if self.add_path else self._end(self._peers())

    def report(self, report: events.Monitored, now: float) -> None:
        event = report.event
        # Those of our own copies count too: they show that the router has more to report.
        if self.add_path and isinstance(event, events.Update):
            self.storm.note(None, len(event.withdrawn))
        if event.neighbour in self._site.controllers or not self.monitored:
            return
        if isinstance(event, events.Update | events.PathUpdate):
            prefixes = event.announced or event.withdrawn
            if not prefixes or prefix_family(prefixes[0]) is not self.family:
                return
        peer = self.providers.get(event.neighbour)
        match event:
            case events.SessionDown() if peer and peer.session:
                if peer.prefixes:
                    self.health.failed(peer, f"the router has lost it: {event.reason}", now)
                self._end([] if self.add_path else [peer])
            case events.Ignored() if self.router.session_end is self.router:
                self.router.ignored[event.kind] += event.number
            case events.Update() if self.add_path:
                self._foretell(event, now)
            case _ if self.add_path:
                pass
            case events.SessionUp():
                self._monitored_peer(report, now)
            case events.EndOfRib() if (
                peer and self._dumping and event.family in (None, self.family)
            ):
                self._dumping.discard(peer)
            case events.Update():
                self._file(self._monitored_peer(report, now), event, now)
            case events.PathUpdate() if event.attributes:
                # One peer's several paths are not told apart, so its prefixes are left alone.
                unknown = event.attributes._replace(local_pref=None)
                update = events.Update(event.neighbour, unknown, event.announced)
                self._file(self._monitored_peer(report, now), update, now)

    def _monitored_peer(self, report: events.Monitored, now: float) -> Neighbour:
        address = report.event.neighbour
        peer = self.providers.get(address)
        if peer is None or peer.session is None:
            peer = self.provider(address, report.peer_asn)
            peer.internal = report.peer_asn == self._config.controller.asn
            self._session(peer, now).router_id = report.peer_id
            if self._dumping is not None and (not address or family_of(address) is self.family):
                self._dumping.add(peer)
        return peer

    def _file(self, peer: Neighbour, update: events.Update, now: float) -> None:
        _, attributes, announced, withdrawn = update
        self._reported_at = now
        lost: list[Route] = []
        changed = self._rib.replace(peer, None, withdrawn, lost)
        if lost:
            self._lost(peer, list(changed), lost, now)
        if announced and attributes:
            route = None if self._is_a_copy(attributes) else self._route(peer, attributes, now)
            changed += self._rib.replace(peer, route, announced)
            if route:
                self._gained(peer, attributes, announced, now)
        self._listener.routes_changed(changed)

    def _foretell(self, update: events.Update, now: float) -> None:
        """Set aside the paths that BMP has withdrawn, until ADD-PATH or BMP says more."""
        peer = self.providers.get(update.neighbour)
        prefixes, ids = [], []
        for prefix in dict.fromkeys(update.withdrawn) if peer else ():
            paths = self._rib.paths(self._ids, prefix)
            own = [(path, route) for path, route in paths if route.session.neighbour is peer]
            # With two, one has come by another session, such as a route server's.
            if len(own) == 1:
                path, route = own[0]
                self._masked.setdefault(prefix, []).append((path, route.attributes, now))
                prefixes.append(prefix)
                ids.append(path)
        if prefixes:
            self._withdraw(prefixes, ids, now)
        if self._masked and update.announced:
            self._unmask(update.announced, now, update.neighbour)

    def _forget_masks(self, prefixes: Sequence[Prefix], ids: Sequence[int]) -> None:
        for prefix, path in zip(prefixes, ids, strict=True):
            if masks := self._masked.get(prefix):
                masks[:] = [mask for mask in masks if mask[0] != path]
                if not masks:
                    del self._masked[prefix]

    def _unmask(self, prefixes: Sequence[Prefix], now: float, peer: Address | None = None) -> None:
        for prefix in prefixes:
            for path, attributes, _ in list(self._masked.get(prefix, ())):
                if peer in (None, attributes.next_hop):
                    self._forget_masks([prefix], [path])
                    self._announce(attributes, [prefix], [path], now)

    def _overdue(self, now: float) -> Iterator[Prefix]:
        for prefix, masks in self._masked.items():
            if now - masks[0][2] < MASKED_FOR_S:
                return
            yield prefix

    def tick(self, now: float) -> None:
        self.health.tick(now)
        self.storm.tick(now)
        self._unmask(list(self._overdue(now)), now)
        if self._dumping is not None:
            timers = self._config.timers
            ended = not self._dumping and any(peer.session for peer in self._peers())
            silent = now - self._reported_at >= timers.silence_s
            if ended or silent or now - self._monitored_at >= timers.end_of_rib_s:
                self._dumping = None

    # Providers and their routes

    def _on_a_link(self, address: Address) -> bool:
        segment = self._segments.of(address) if family_of(address) is self.family else None
        return segment is not None and address not in segment.router_addresses.values()

    def _nobody(self, internal: bool) -> Neighbour:
        name = "another router" if internal else self.router.name
        return Neighbour(Peer.model_construct(name=name, address=0, asn=0), 0, internal)

    def provider(self, address: Address, asn: int) -> Neighbour:
        segment = self._segments.of(address)
        name = segment.name_of(address) if segment else format_address(address)
        settings = Peer.model_construct(name=name, address=address, asn=asn)
        peer = self.providers.setdefault(address, Neighbour(settings, address, internal=False))
        peer.settings, peer.internal = settings, False
        peer.drained = bool(segment and segment.drained)
        if address and family_of(address) is self.family:
            self._site.peers[address] = peer
        return peer

    def _session(self, peer: Neighbour, now: float) -> Session:
        if peer.session is None:
            # No copy is made before the router's table is whole, so nothing need wait for this one.
            peer.session = Session(peer, 0, now, now, complete=True)
            self._tell(events.SessionUp(peer.address))
        return peer.session

    def _route(self, peer: Neighbour, attributes: Attributes, now: float) -> Route:
        session = self._session(peer, now)
        if route := self._rib.known(session, attributes):
            return route
        preference, address = attributes.local_pref, attributes.next_hop
        # A router prefers its own prefixes by weight or protocol, which it does not pass on.
        if not (attributes.as_path or attributes.reflected_from or peer.internal):
            return self._rib.add(Route(session, attributes, UNBEATEN, ELSEWHERE))
        if preference is None and not (self.add_path or peer.internal):
            self.router.ignored["no_local_pref"] += 1
            if self.router.session:  # Until then, it may yet offer ADD-PATH.
                self._warn_of_local_pref(now)
            return self._rib.add(Route(session, attributes, UNBEATEN, ELSEWHERE))
        preference = DEFAULT_LOCAL_PREF if preference is None else preference
        hops = self._site.hops
        known = address in hops.by_address and family_of(address) is self.family
        new = not known and len(hops.by_address) < MAX_NEXT_HOPS and self._on_a_link(address)
        if peer.internal or not peer.address or not (known or new):
            return self._rib.add(Route(session, attributes, preference, ELSEWHERE))
        route = Route(session, attributes, preference, hops.get(address))
        if route.hop.announced(peer):
            self._engine.next_hops_changed()
        if self._site.import_policy.on_withdrawn:
            route.crossings = session.crossings.on(attributes.as_path)
        return self._rib.add(route)

    def _warn_of_local_pref(self, now: float) -> None:
        if self.router.ignored["no_local_pref"]:
            text = f"{self.router.label}: {_NO_LOCAL_PREF}."
            self._site.outbox.warn_rarely("no local preference", text, now)

    def _gained(
        self, peer: Neighbour, attributes: Attributes, prefixes: Sequence[Prefix], now: float
    ) -> None:
        if peer.health is Health.DOWN:
            self.health.announced(peer, now)
        if self.on_event:
            self._tell(events.Update(peer.address, attributes, prefixes))

    def _lost(
        self, peer: Neighbour, prefixes: list[Prefix], routes: list[Route], now: float
    ) -> None:
        """`routes` are those that count towards a burst."""
        if not peer.address:
            return
        self.health.withdrew(peer, now)
        if self.add_path and self.monitored:
            self.storm.note(peer.address, len(prefixes))
        # What follows a lost session says nothing of the AS links beyond it.
        swift = None if self.health.doubts(peer) else self._site.import_policy.on_withdrawn
        if swift and routes and peer.session:
            swift(peer.session, routes, now)
        self._tell(events.Update(peer.address, None, (), prefixes))

    def _tell(self, event: events.BgpEvent) -> None:
        if self.on_event and event.neighbour:
            self.on_event(event)

    def _peers(self) -> list[Neighbour]:
        return list(self.providers.values())

    def _end_all(self) -> None:
        self._end([*self._peers(), *self._elsewhere])
        self._ids, self._masked = {}, {}

    def _end(self, peers: list[Neighbour]) -> None:
        """Their routes become unusable at once. That says nothing of their health."""
        for peer in peers:
            if session := peer.session:
                session.usable, peer.session = False, None
                self._tell(events.SessionDown(peer.address, "its routes are no longer reported"))
                if session.prefixes:
                    self._engine.routes_ended(peer)
            if self._dumping:
                self._dumping.discard(peer)


def _by_provider(lost: list[tuple[Prefix, Route]]) -> dict[Neighbour, list[tuple[Prefix, Route]]]:
    by_provider = defaultdict(list)
    for pair in lost:
        by_provider[pair[1].session.neighbour].append(pair)
    return by_provider
