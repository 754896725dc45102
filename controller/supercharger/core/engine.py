"""Ties the parts together. The daemon and `replay` both drive this class.

An edge hands it events and the time, calls `work` while there is any, and carries out what it
finds in `outbox` and in `tables.reconcilers`. Whatever must happen at once on a failure has happened
when the event's call returns. Everything that grows with the table waits for `work`.
"""

from collections.abc import Callable

from supercharger.config import Config, Peer, Router
from supercharger.core.acl.feature import Acl
from supercharger.core.acl.rules import rules_of
from supercharger.core.cache.feature import Cache
from supercharger.core.cache.feed import CachedFeed
from supercharger.core.contracts import Feature
from supercharger.core.dataplane.entries import Action, Slot
from supercharger.core.dataplane.reconciler import Result, Write
from supercharger.core.dataplane.state import WantedState
from supercharger.core.ha.switch_pair import SwitchPair
from supercharger.core.ha.takeover import Takeover
from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.core.l2.arp import Segment
from supercharger.core.l2.segments import put_wiring
from supercharger.core.liveness.sessions import Liveness
from supercharger.core.outputs import TOO_MANY_PREFIXES, Outbox, Reset
from supercharger.core.router.peer_out import PeerOut
from supercharger.core.router.router_out import RouterOut
from supercharger.core.routing.backlog import Backlog
from supercharger.core.routing.covers import Covers
from supercharger.core.routing.import_policy import ImportPolicy
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.core.routing.next_hops import NextHops
from supercharger.core.routing.update_delay import UpdateDelay, tables_coming
from supercharger.core.swift.feature import Swift
from supercharger.core.tags import adoption
from supercharger.core.tags.groups import Groups
from supercharger.core.tags.layout import GROUP, Layout
from supercharger.core.tags.link_codes import Codes, tag_fields
from supercharger.core.tags.table import Tags
from supercharger.model.addresses import Address, Prefix
from supercharger.model.events import (
    ArpSeen,
    BfdEvent,
    BgpEvent,
    EndOfRib,
    Ignored,
    Keepalive,
    LinkState,
    Refresh,
    SessionDown,
    SessionUp,
    Update,
)

IDLE_AFTER_TOO_MANY_PREFIXES_S = 300
EXPIRE_EVERY_S = 1.0


def tag_layout(config: Config) -> Layout:
    return Layout({GROUP: config.tags.group_bits, **tag_fields(config.swift)})


class Engine:
    def __init__(self, config: Config, now: float, layout: Layout | None = None) -> None:
        self.config = config
        self.layout = layout or tag_layout(config)
        self.outbox = Outbox()
        self.tables = WantedState(len(config.switches))
        self.adjacencies = Adjacencies(self.tables, [*config.neighbours, *config.next_hops])
        self.hops = NextHops(self.tables, self.adjacencies)
        self.groups = self._make_groups()
        self.liveness = Liveness(config.timers, self.outbox, self)
        self.neighbours = self.liveness.neighbours
        self.import_policy = ImportPolicy(config, self.hops, self.outbox, lambda hop: self.steer())
        self.rib = self.import_policy.from_peers
        self.router_feeds: dict[Address, RouterOut] = {}
        self.caches: dict[Address, Cache] = {}
        self.peer_feeds: dict[Address, PeerOut] = {}
        self.codes = Codes(config.swift, self.hops)
        self.swift = Swift(
            config,
            self.layout,
            self.tables,
            self.codes,
            self.rib,
            self.neighbours.values(),
            self.router_feeds.values(),
            self.outbox,
        )
        self.acl = Acl(
            self.tables, self.hops, self.adjacencies, config.controller.subnet, self.outbox
        )
        self.acl.set_rules(rules_of(config))
        self.stages: list[Feature] = [self.acl]
        if config.swift.enabled:
            self.stages.append(self.swift)
            self.import_policy.on_withdrawn = self.swift.withdrawn
        self.segment = Segment(self)
        self.stages.append(self.segment.misdirected)
        self._update_delay = UpdateDelay(config)
        self._ended_of_peers = Backlog(self.rib.table)
        self._ended_of_routers = Backlog(self.import_policy.from_routers.table)
        self._now = self._expire_at = self._began_at = now
        self.takeover = Takeover(self)
        put_wiring(config, self.tables)
        self.twins = None
        if len(config.switches) > 1:
            self.twins = SwitchPair(config, self.tables, self.adjacencies, self.outbox)
        for number, router in enumerate(config.routers, 1):
            self._add_router(router, number, now)
        for peer in config.peers:
            self.add_peer(peer, now)
        self.assign_peers()
        self.takeover.stand_by(config.standby is not None)

    @property
    def tags(self) -> list[Tags]:
        return [feed.tags for feed in self.router_feeds.values()]

    @property
    def role(self) -> str:
        return "standby" if self.tables.following else "primary"

    def _make_groups(self) -> Groups:
        return Groups(self.tables, self.hops, self.layout.largest(GROUP))

    def _add_neighbour(self, settings: Router | Peer, internal: bool, now: float) -> Neighbour:
        neighbour = self.neighbours[settings.address] = Neighbour(
            settings, settings.address, internal, expected_by=now + self.config.timers.recovery_s
        )
        return neighbour

    def _add_router(self, settings: Router, number: int, now: float) -> None:
        router = self._add_neighbour(settings, True, now)
        parts = self.layout, self.tables, self.adjacencies, self.groups, self.codes, self.outbox
        tags = Tags(self.config, settings, number, *parts)
        size = self.config.controller.backup_group_size
        kind = CachedFeed if settings.fib_size else RouterOut
        covers = Covers(self.rib, self.import_policy.from_routers)
        feed = kind(router, self.rib, covers, self.hops, tags, size, self.outbox)
        if isinstance(feed, CachedFeed):
            shared = (
                self.tables,
                self.adjacencies,
                self.import_policy,
                self.neighbours.values(),
                self.outbox,
            )
            self.caches[router.address] = Cache(self.config, settings, feed, *shared)
            self.stages.append(self.caches[router.address])
        self.router_feeds[router.address] = feed

    def add_peer(self, settings: Peer, now: float) -> None:
        asn = self.config.controller.asn
        peer = self._add_neighbour(settings, settings.asn == asn, now)
        hop = self.hops.get(peer.address)
        hop.owner = peer
        hop.peers[peer] = 0
        feed = PeerOut(peer, settings, asn, self.import_policy.from_routers, self.outbox)
        self.peer_feeds[peer.address] = feed

    def remove_peer(self, address: Address, now: float) -> None:
        self.liveness.remove(self.neighbours[address], now)
        del self.peer_feeds[address]
        hop = self.hops.by_address[address]
        hop.owner = None
        self.hops.forget_if_unused(hop)

    def assign_peers(self) -> None:
        """Give each router the routes of its own peers, and each peer those of its routers."""
        peers = {feed.neighbour: set[Neighbour]() for feed in self.peer_feeds.values()}
        views: dict[RouterOut | PeerOut, frozenset[Neighbour] | None] = {}
        for router in self.config.routers:
            feed = self.router_feeds[router.address]
            own = [peer for peer in peers if router.peers is None or peer.name in router.peers]
            views[feed] = None if router.peers is None else frozenset(own)
            for peer in own:
                peers[peer].add(feed.neighbour)
        for peer, routers in peers.items():
            views[self.peer_feeds[peer.address]] = frozenset(routers)
        for any_feed, view in views.items():
            if view != any_feed.view:
                any_feed.reconsider()
            any_feed.view = view

    def use_config(self, config: Config) -> None:
        """Take on the pins and ports of a reloaded config."""
        self.config = self.import_policy.config = config
        self.adjacencies.pin([*config.neighbours, *config.next_hops])
        for hop in self.hops.by_address.values():
            self.hops.write(hop)
        put_wiring(config, self.tables)
        self.segment.rewire()
        if self.twins:
            self.twins.rewire(config)

    # Events

    def bgp(self, event: BgpEvent, now: float) -> None:
        neighbour = self.neighbours.get(event.neighbour)
        if neighbour is None:
            return
        if type(event) is Update:
            self._update(neighbour, event, now)
            return
        match event:
            case SessionUp():
                self.liveness.session_up(neighbour, event, now)
                self.takeover.forwarding_preserved |= neighbour.is_router
            case SessionDown():
                self.liveness.session_down(neighbour, event.reason, event.loss, now)
            case EndOfRib():
                self.liveness.complete(neighbour, now)
            case Keepalive():
                self.liveness.heard(now)
            case Refresh():
                self.feed(neighbour).refresh()
            case Ignored():
                neighbour.ignored[event.kind] += event.number
                self.outbox.warn_rarely(
                    f"{event.kind} {neighbour.address}",
                    f"{neighbour.name}: skipped {event.kind} input. {event.detail}".strip(),
                    now,
                )

    def _update(self, neighbour: Neighbour, update: Update, now: float) -> None:
        session, settings = neighbour.session, neighbour.settings
        if session is None:
            return
        session.changed_at = now
        if type(settings) is not Peer:
            self._own_routes_changed(self.import_policy.router_update(session, update))
            return
        before = session.prefixes
        changed = self.import_policy.peer_update(session, update, now)
        for feed in self.router_feeds.values() if update.withdrawn else ():
            feed.withdrawn(neighbour, update.withdrawn)
        # Only routes that add to the table wait. News of one that the router may be using cannot.
        loading = not (session.complete or neighbour.stale)
        adding = loading and session.prefixes - before == len(changed)
        if adding:
            self._update_delay.add(len(changed), now)
        if adding and self._update_delay.holds(now):
            self._routes_added(changed)
        else:
            self._routes_changed(changed)
        if session.prefixes > settings.max_prefixes:
            idle_s = IDLE_AFTER_TOO_MANY_PREFIXES_S
            self.outbox.add(Reset(neighbour.address, TOO_MANY_PREFIXES, idle_s))
            self.liveness.fail(neighbour, f"over max_prefixes ({settings.max_prefixes})", now)

    def bfd(self, event: BfdEvent, now: float) -> None:
        if neighbour := self.neighbours.get(event.neighbour):
            self.liveness.bfd(neighbour, event, now)

    def link_state(self, event: LinkState, now: float) -> None:
        self.segment.link_state(event, now)

    def arp(self, seen: ArpSeen, now: float) -> None:
        self.segment.arp(seen, now)
        neighbour = self.neighbours.get(seen.address)
        if neighbour and self.adjacencies.macs.get(seen.address) == seen.mac:
            self.liveness.answered(neighbour)

    def adopt(self, found: adoption.Found, now: float) -> None:
        self.takeover.adopt(found, now)

    @property
    def _running_stages(self) -> list[Feature]:
        if not self.tables.following:
            return self.stages
        # A standby infers failures and keeps the full table, to be ready. It writes nothing.
        return [stage for stage in self.stages if isinstance(stage, Swift | Cache)]

    def switch_connected(self, switch: int, found: adoption.Found) -> None:
        self.adopt(found, self._now)
        self.tables.reconcilers[switch].connect(found)

    def switch_lost(self, switch: int) -> None:
        if self.twins and self.tables.reconcilers[switch].connected:
            self.liveness.excuse_all(self._now)
        self.tables.reconcilers[switch].disconnect()

    def written(self, switch: int, results: list[tuple[Write, Result]], now: float) -> None:
        reconciler = self.tables.reconcilers[switch]
        for write, result in results:
            reconciler.finish(write, result, now)
        for feed in self.router_feeds.values():
            feed.wake()
        for stage in self.stages:
            stage.written(now)

    # Consequences of a neighbour's coming and going

    def health_changed(self, neighbour: Neighbour, vanished: bool = False) -> None:
        if neighbour.is_router:
            return
        hop = self.hops.by_address[neighbour.address]
        dead = vanished or (hop.dead and neighbour.health is Health.DOWN)
        # Other peers' routes can have this peer as their next hop.
        if dead != hop.dead and len(hop.peers) > 1:
            self.reconsider()
        hop.dead = dead
        self.steer()
        for feed in self.router_feeds.values():
            feed.covers.outdate()

    def routes_ended(self, neighbour: Neighbour) -> None:
        (self._ended_of_routers if neighbour.is_router else self._ended_of_peers).sweep()

    def session_changed(self, neighbour: Neighbour, now: float) -> None:
        self.feed(neighbour).restart(now)

    def test_own_link(self) -> None:
        self.segment.ask(self.config.controller.address)

    def probe(self, now: float) -> None:
        if self.can_probe():
            self.segment.probe(now)

    def can_probe(self) -> bool:
        return any(reconciler.connected for reconciler in self.tables.reconcilers)

    def may_return(self, neighbour: Neighbour) -> bool:
        return not any(cache.holds_back(neighbour) for cache in self.caches.values())

    def steer(self) -> None:
        self.groups.steer()
        for stage in self._running_stages:
            stage.steer()

    def failover_plan(self, next_hop: Address) -> dict[Slot, Action | None]:
        """The batch that would go out if this next hop died now."""
        hop = self.hops.by_address[next_hop]
        plan = self.groups.without(hop)
        for stage in self.stages:
            plan |= stage.without(hop)
        return plan

    def feed(self, neighbour: Neighbour) -> RouterOut | PeerOut:
        return (self.router_feeds if neighbour.is_router else self.peer_feeds)[neighbour.address]

    def reconsider(self) -> None:
        for feed in self.router_feeds.values():
            feed.reconsider()

    def _routes_changed(self, prefixes: list[Prefix]) -> None:
        for feed in self.router_feeds.values():
            if feed.neighbour.session:
                feed.backlog.add(prefixes)

    def _routes_added(self, prefixes: list[Prefix]) -> None:
        """These can wait until the tables are in."""
        for feed in self.router_feeds.values():
            if feed.neighbour.session:
                feed.backlog.add_later(prefixes)

    def _own_routes_changed(self, prefixes: list[Prefix]) -> None:
        for cache in self.caches.values():
            cache.own_routes_changed(prefixes)
        for feed in self.peer_feeds.values():
            if feed.neighbour.session:
                feed.backlog.add(prefixes)

    # Time and bulk work

    def tick(self, now: float) -> None:
        """Call this about every 50 ms."""
        self._now = now
        self.liveness.tick(now)
        self.segment.tick(now)
        for hop in list(self.hops.by_address.values()):
            if hop.dead and hop.owner and hop.owner.expected_by is not None:
                self.liveness.fail(hop.owner, "it does not answer ARP", now, vanished=True)
        for reconciler in self.tables.reconcilers:
            reconciler.retry(now)
        expire = now >= self._expire_at and not (self.liveness.cut_off or self.tables.following)
        if expire:
            self._expire_at = now + EXPIRE_EVERY_S
        for feed in self.router_feeds.values():
            feed.tick(now)
            feed.tags.announce(now)
            # A router without a session may still be forwarding with the routes it had.
            if expire and feed.neighbour.expected_by is None and not feed.end_of_rib_due:
                feed.tags.expire(now)
        for peer_feed in self.peer_feeds.values():
            if peer_feed.neighbour.drained or peer_feed.withheld:
                others = (f for f in self.peer_feeds.values() if not f.neighbour.drained)
                peer_feed.tick(any(other.sent for other in others), now)
        self.takeover.tick(now)
        for stage in () if self.liveness.cut_off else self._running_stages:
            stage.tick(now)
        self._resume_feeds(now)
        # Last, because the stages would take a review for a router that lags.
        for feed in self.router_feeds.values():
            feed.review_covers(now)

    def _resume_feeds(self, now: float) -> None:
        influx = self._update_delay
        peers = (feed.neighbour for feed in self.peer_feeds.values())
        pouring = influx.pouring(now) and any(peer.session and peer.loading for peer in peers)
        if not pouring and not (self.config.swift.enabled and self.swift.pending):
            influx.end()
        if not influx.holds(now):
            for feed in self.router_feeds.values():
                feed.backlog.resume()

    def work(self, limit: int, now: float, ready: Callable[[Address], bool]) -> bool:
        """Do one slice, of up to `limit` prefixes for each task. False if there was nothing to do.

        `ready` says whether a neighbour can take more updates.
        """
        if self.liveness.cut_off:
            return False
        worked = False
        if ended := self._ended_of_peers.take(limit):
            self._routes_changed(self.rib.purge(ended))
            worked = True
        if ended := self._ended_of_routers.take(limit):
            self._own_routes_changed(self.import_policy.from_routers.purge(ended))
            worked = True
        for neighbour in self.neighbours.values():
            feed = self.feed(neighbour)
            if not (feed.backlog or feed.end_of_rib_due):
                continue
            # A cache's feed goes to `cache_miss`, which need not wait for the router.
            if neighbour.address not in self.caches and not ready(neighbour.address):
                continue
            sources = self._sources(neighbour) if feed.end_of_rib_due else []
            if neighbour in self.takeover.deferred:
                if tables_coming(sources, self._began_at, self.config.timers, now):
                    continue
                self.takeover.deferred.remove(neighbour)
            loading = [source for source in sources if source.loading]
            if feed.backlog:
                feed.withdraws_unsent = bool(loading) and not any(n.session for n in loading)
                feed.advance(limit, now)
                worked = True
            elif not feed.pending and not loading:
                feed.end_of_rib_due = False
                self.outbox.add(EndOfRib(neighbour.address))
        for router, cache in self.caches.items():
            if not ready(router):
                cache.stalled(now)
        for stage in self._running_stages:
            worked |= stage.work(limit, now)
        return worked

    @property
    def pending(self) -> int:
        """Work that comes before the routers' feeds: a lost peer's routes, and link codes."""
        return len(self._ended_of_peers) + (self.swift.pending if self.config.swift.enabled else 0)

    def _sources(self, neighbour: Neighbour) -> list[Neighbour]:
        sources = (n for n in self.neighbours.values() if n.is_router != neighbour.is_router)
        view = self.feed(neighbour).view
        return [source for source in sources if view is None or source in view]
