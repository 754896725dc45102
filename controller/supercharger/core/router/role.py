"""The role in front of routers: each gets its peers' best routes, and each peer the routers'."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from supercharger.config import Config, Peer, Router
from supercharger.config.changes import RESTART, SESSION_KEYS, differences
from supercharger.config.checks import Problem
from supercharger.core.cache.feature import Cache
from supercharger.core.cache.miss_path import MissSwitch
from supercharger.core.contracts import Feature, Ready
from supercharger.core.dataplane.echoes import EchoPath
from supercharger.core.dataplane.entries import Found, is_filled
from supercharger.core.dataplane.families import tables_of
from supercharger.core.liveness.echo_paths import peers_echoes
from supercharger.core.liveness.sessions import Liveness
from supercharger.core.router.misdirected import Misdirected
from supercharger.core.router.peer_out import PeerOut
from supercharger.core.router.router_out import RouterOut
from supercharger.core.router.tag_counts import RouterTags
from supercharger.core.routing.adj_rib_in import View
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.routing.update_delay import awaited, tables_coming
from supercharger.core.tags.adoption import Adoption
from supercharger.core.tags.layout import GROUP, Form, Layout
from supercharger.core.tags.link_codes import tag_fields
from supercharger.core.tags.protection import TagSpace
from supercharger.errors import InputError
from supercharger.model.addresses import Address, Family, Prefix, is_stand_in, of_family
from supercharger.model.events import ArpSeen, EndOfRib, Update

EXPIRE_EVERY_S = 1.0
WITHDRAW_AFTER_S = 30
"""A drained peer has this long to find other ways to our prefixes before they are withdrawn."""

_FIB_SIZES = "fib_size", "fib_size6"
_Section = TypeVar("_Section", Router, Peer)


def tag_layout(config: Config) -> Layout:
    return Layout({GROUP: config.tags.group_bits, **tag_fields(config.swift)})


def _channels(sections: list[_Section]) -> list[_Section]:
    return [channel for section in sections for channel in section.channels]


class RouterRole:
    def __init__(self, site: Site, liveness: Liveness) -> None:
        self._site, self._liveness = site, liveness
        layout = tag_layout(site.config)
        form = Form(False, layout, layout, layout.widths[GROUP], site.config.swift)
        self.space = TagSpace(site, form, [*layout.widths.values()])
        self.routers: dict[Address, RouterOut] = {}
        self.peers: dict[Address, PeerOut] = {}
        self.caches: dict[Address, Cache] = {}
        for number, router in enumerate(site.config.routers, 1):
            miss_switch = MissSwitch(router.miss_switch, site) if router.miss_switch else None
            for channel in router.channels:
                self._add_router(channel, number, miss_switch)
        for peer in _channels(site.config.peers):
            self.add_peer(peer, site.began_at)
        self._assign_peers()
        self.misdirected = Misdirected(site, self.peers)
        self.features: list[Feature] = [self.misdirected, *self.caches.values()]
        self._deferred: set[Neighbour] = set()
        """They hold routes that work, and half a table would only disturb them (RFC 4724)."""
        self._adopted = self.inherited = self._reaches_all = False
        self._expire_at = site.began_at

    @property
    def tags(self) -> list[RouterTags]:
        return [tags for out in self.routers.values() for tags in out.all_tags]

    @property
    def owes_end_of_rib(self) -> bool:
        return any(out.end_of_rib_due for out in self.routers.values())

    def _out(self, neighbour: Neighbour) -> RouterOut | PeerOut:
        return self.routers.get(neighbour.address) or self.peers[neighbour.address]

    def _add_router(self, settings: Router, number: int, miss_switch: MissSwitch | None) -> None:
        site, address = self._site, settings.address
        router = site.add_neighbour(settings, True, site.began_at)
        out = self.routers[address] = RouterOut(
            site, router, RouterTags(self.space, settings, number)
        )
        channels = [tags for tags in self.tags if tags.number == number]
        for tags in channels:
            tags.channels = channels
        if settings.fib_size:
            out.sink = self.caches[address] = Cache(site, settings, out, out.tags, miss_switch)

    def add_peer(self, settings: Peer, now: float) -> Neighbour:
        site, asn = self._site, self._site.config.controller.asn
        peer = site.add_neighbour(settings, settings.asn == asn, now)
        self.peers[peer.address] = PeerOut(site, peer, settings)
        return peer

    def _assign_peers(self) -> None:
        """Give each router the routes of its own peers, and each peer those of its routers."""
        peers = {out.neighbour: set[Neighbour]() for out in self.peers.values()}
        for router in _channels(self._site.config.routers):
            out = self.routers[router.address]
            alike = (peer for peer in peers if peer.family is out.neighbour.family)
            own = [peer for peer in alike if router.peers is None or peer.name in router.peers]
            session = out.neighbour.session
            # Alone, such a router would not have had the routes of a peer without IPv4 either.
            picky = session and session.refuses_ipv6_next_hops and out.tags.family is Family.IPV4
            usable = frozenset(peer for peer in own if not (picky and is_stand_in(peer.address)))
            out.use_view(None if router.peers is None and len(usable) == len(own) else usable)
            for peer in own:
                peers[peer].add(out.neighbour)
        for peer, routers in peers.items():
            self.peers[peer.address].use_view(frozenset(routers))

    # Routes

    def delays_updates_of(self, peer: Neighbour) -> bool:
        """Not after a restart: the link codes are adopted, and the routers are deferred.

        Nor for a peer that returns: it brings back what only it has, and its links have codes.
        """
        return not (self.inherited or peer.failures)

    def received(self, peer: Neighbour, update: Update, had_routes: bool, now: float) -> None:
        for out in self.routers.values() if update.withdrawn else ():
            out.withdrawn(peer, update.withdrawn)

    def routes_changed(self, prefixes: list[Prefix]) -> None:
        for out in self.routers.values():
            if out.neighbour.session:
                out.backlog.add(prefixes)

    def own_routes_changed(self, prefixes: list[Prefix]) -> None:
        for cache in self.caches.values():
            cache.own_routes_changed(of_family(prefixes, cache.tags.family))
        for out in self.peers.values():
            if out.neighbour.session:
                out.backlog.add(prefixes)

    def vrps_changed(self) -> None:
        for out in self.peers.values():
            if out.policy.uses_rpki:
                out.reconsider()

    def refresh(self, neighbour: Neighbour) -> None:
        self._out(neighbour).refresh()

    def reconsider(self) -> None:
        for out in self.routers.values():
            out.reconsider()

    def retry(self) -> None:
        for out in self.routers.values():
            out.retry()

    # Neighbours and the switch

    def session_changed(self, neighbour: Neighbour, now: float) -> None:
        self._out(neighbour).restart(now)
        if neighbour.is_router and neighbour.session:
            if neighbour.sibling:
                self._assign_peers()
            told = all(each.session or not each.loading for each in neighbour.channels)
            self._site.forwarding_preserved |= told

    def routes_ended(self, neighbour: Neighbour, now: float) -> None:
        """Each Adj-RIB-Out hears of it prefix by prefix."""

    def next_hops_changed(self) -> None:
        self.space.groups.steer()
        for out in self.routers.values():
            out.next_hops_changed()

    def peer_changed(self) -> None:
        for out in self.routers.values():
            out.covers.outdate()

    def echo_paths(self) -> Iterator[tuple[NextHop, EchoPath | str]]:
        return peers_echoes(self._site)

    def accepts_arp(self, seen: ArpSeen, now: float) -> bool:
        return True

    def controller_seen(self) -> None:
        """No entry of this role's names it."""

    def adopt(self, found: Found, now: float) -> None:
        for tags in () if self._adopted else self.tags:
            if not any(tables_of(tags.family).responder.entries(found)):
                tags.pool.forget_past()
        self._adopted = True
        # A switch that has come back empty says nothing, and what we know may refill it.
        if is_filled(found):
            self.inherit(found, now)

    def inherit(self, found: Found, now: float) -> None:
        """Use the tags that another controller has put in the switch."""
        site, codes = self._site, self.space.codes
        if not self.inherited:
            self.inherited = True
            self._deferred = {n for n in site.neighbours.values() if not self._out(n).sent}
        hops = site.hops.by_address.values()
        before = set(codes.active), {hop for hop in hops if hop.dead}
        Adoption(found, self.space).run(self.tags, now)
        self.retry()
        if before != (set(codes.active), {hop for hop in hops if hop.dead}):
            self.reconsider()

    def written(self, now: float) -> None:
        for out in self.routers.values():
            out.wake()

    # Time and bulk work

    def tick(self, busy: bool, now: float) -> None:
        tables = self._site.tables
        expire = now >= self._expire_at and not (self._liveness.cut_off or tables.ha.standby)
        if expire:
            self._expire_at = now + EXPIRE_EVERY_S
        reached_all = self._reaches_all
        self._reaches_all = tables.connected and not tables.out_of_reach
        if self._reaches_all and not reached_all:
            # No tag could be made until now, so this does not wait for the next regular retry.
            self.retry()
        for address, out in self.routers.items():
            out.tick(now)
            # A router without a session may still be forwarding with the routes it had.
            if expire and out.neighbour.expected_by is None and not out.end_of_rib_due:
                for tags in out.all_tags:
                    tags.expire(now)
            out.review_covers(now)
            if out.neighbour.session and self._site.can_probe:
                macs = self._site.adjacencies.macs
                out.tags.announcements.refresh(address, self._vouched_for(out), macs, now)
            for tags in out.all_tags:
                tags.announcements.send_next(now)
        for peer in self.peers.values():
            if peer.neighbour.drained or peer.withheld:
                others = (other for other in self.peers.values() if not other.neighbour.drained)
                family = peer.neighbour.family
                peer.tick(any(o.sent and o.neighbour.family is family for o in others), now)

    def _vouched_for(self, out: RouterOut) -> Iterator[Address]:
        """The router may know the right MAC, and must not be told a wrong one."""
        unsure = self._liveness.pins.in_doubt
        yield from (h.address for h in out.tags.hops() if not (h.dead or h.address in unsure))

    def work(self, limit: int, busy: bool, now: float, ready: Ready) -> bool:
        site, worked = self._site, False
        for neighbour in site.neighbours.values():
            out = self._out(neighbour)
            if not (out.backlog or out.end_of_rib_due):
                continue
            # A cache's routes go to `cache_miss`, which need not wait for the router.
            if neighbour.address not in self.caches and not ready(neighbour.address):
                continue
            sources = self._sources(out) if out.end_of_rib_due else []
            if neighbour in self._deferred:
                if tables_coming(sources, site.began_at, site.config.timers, now):
                    continue
                self._deferred.remove(neighbour)
            loading = [n for n in sources if awaited(n, site.began_at, site.config.timers, now)]
            if out.backlog:
                out.withdraws_unsent = bool(loading) and not any(n.session for n in loading)
                out.advance(limit, now)
                worked = True
            elif not out.pending and not loading:
                out.end_of_rib_due = False
                site.outbox.add(EndOfRib(neighbour.address))
        for router, cache in self.caches.items():
            if not ready(router):
                cache.rounds.stalled(now)
        return worked

    def _sources(self, out: RouterOut | PeerOut) -> list[Neighbour]:
        if out.view is not None:
            return list(out.view)
        peers = (peer.neighbour for peer in self.peers.values())
        return [peer for peer in peers if peer.family is out.neighbour.family]

    @property
    def pending(self) -> int:
        return 0

    # What Swift asks

    @property
    def lagging(self) -> bool:
        return any(out.pending for out in self.routers.values())

    @property
    def starved(self) -> bool:
        return any(tags.starved for tags in self.tags)

    @property
    def views(self) -> list[View]:
        return [out.view for out in self.routers.values()]

    def expect_groups(self, groups: int) -> bool:
        enough = [tags.expect_groups(groups) for tags in self.tags]
        return all(enough)

    def prepare_reroute(self, link: Link, leaves: Callable[[NextHop], bool] | None) -> int | None:
        tags = [tag for each in self.tags for tag in each.by_mac.values()]
        if any(tag.foreign for tag in tags):
            return None
        across = (tag for tag in tags if any(detour.code.link == link for detour in tag.detours))
        return sum(tag.routes for tag in across if leaves is None or leaves(tag.group.hops[0]))

    # The operator

    def obstacles(self, new: Config) -> Iterator[Problem]:
        old = self._site.config
        yield from differences(old, new, {"peers", "acl", "routers", "policy", "rpki"})
        if len(old.routers) != len(new.routers):
            yield ("router",), RESTART
        for index, (before, after) in enumerate(zip(old.routers, new.routers, strict=False)):
            sizes = (key for key in _FIB_SIZES if getattr(before, key) and getattr(after, key))
            live = {"peers", *sizes}
            yield from differences(before, after, SESSION_KEYS | live, "router", index)

    def reload(self, old: Config, now: float) -> Iterator[str]:
        site, new = self._site, self._site.config
        wanted = {(peer.address, peer.asn) for peer in _channels(new.peers)}
        for peer in _channels(old.peers):
            if (peer.address, peer.asn) not in wanted:
                self._liveness.remove(site.neighbours[peer.address], now)
                del self.peers[peer.address]
                yield f"removed the peer {peer.name}"
        for peer in _channels(new.peers):
            if peer.address not in self.peers:
                self._liveness.distrust(self.add_peer(peer, now))
                yield f"added the peer {peer.name}"
            elif self.peers[peer.address].settings != peer:
                self._change_peer(self.peers[peer.address], peer)
                yield f"changed the peer {peer.name}"
        for router in _channels(new.routers):
            neighbour, cache = site.neighbours[router.address], self.caches.get(router.address)
            if neighbour.settings != router:
                neighbour.settings = router
                if cache and router.fib_size and router.fib_size != cache.router.fib_size:
                    cache.resize(router.fib_size)
                yield f"changed the router {router.name}"
        for out in self.peers.values():
            out.follow_config()
        self._assign_peers()

    def _change_peer(self, out: PeerOut, settings: Peer) -> None:
        before, out.neighbour.settings, out.settings = out.settings, settings, settings
        if before.local_pref != settings.local_pref:
            self._site.import_policy.rank_again(out.neighbour)
            self.reconsider()

    def drain(self, draining: bool) -> None:
        if draining and self.caches:
            names = ", ".join(dict.fromkeys(cache.router.name for cache in self.caches.values()))
            raise InputError(
                f"{names} has a fib_size, so it cannot hold the table with real next hops.\n"
                "Give it a default route to a peer before you take the switch away."
            )
        for out in self.routers.values():
            if out.drained != draining:
                out.drained = draining
                out.reconsider()
                state = "drained" if draining else "no longer drained"
                self._site.outbox.info(f"{out.neighbour.label}: {state}")

    def drain_peer(self, name: str, draining: bool, now: float) -> list[Neighbour]:
        """The peer is asked to avoid us too (RFC 8326)."""
        names = [peer.name for peer in self._site.config.peers]
        if name not in names:
            raise InputError(f"no peer is named {name!r}. There are: {', '.join(names)}")
        outs = [out for out in self.peers.values() if out.neighbour.name == name]
        outs = [out for out in outs if out.neighbour.drained != draining]
        for out in outs:
            out.withdraw_at = now + WITHDRAW_AFTER_S if draining else None
            if out.neighbour.session:
                out.refresh()
        return [out.neighbour for out in outs]
