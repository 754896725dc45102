"""Ties the parts together. The daemon and `replay` both drive this class.

An edge hands it events and the time, calls `work` while there is any, and carries out what it
finds in `outbox` and in `tables.reconcilers`. Whatever must happen at once on a failure has
happened when the event's call returns. Everything that grows with the table waits for `work`.
"""

from collections.abc import Callable
from typing import Any, Generic, cast

from typing_extensions import TypeVar

from supercharger.config import Config, Peer
from supercharger.core.acl.feature import Acl
from supercharger.core.acl.rules import rules_of
from supercharger.core.beside.role import BesideRole
from supercharger.core.cache.feature import Cache
from supercharger.core.contracts import Feature, PairedRole, Ready, Role
from supercharger.core.dataplane.entries import Action, Found, Slot, is_filled
from supercharger.core.dataplane.reconciler import Result, Write
from supercharger.core.echo.feature import Echoes
from supercharger.core.exchange.role import ExchangeRole
from supercharger.core.ha.switch_pair import SwitchPair
from supercharger.core.ha.takeover import Takeover
from supercharger.core.liveness.beside import LinkLiveness, RouterSession
from supercharger.core.liveness.next_hops import NextHopLiveness
from supercharger.core.liveness.sessions import Liveness
from supercharger.core.outputs import Reset
from supercharger.core.router.role import RouterRole
from supercharger.core.routing import channels
from supercharger.core.routing.backlog import Backlog
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.site import Site
from supercharger.core.swift.feature import Swift
from supercharger.core.tags import adoption
from supercharger.model import events
from supercharger.model.addresses import Address
from supercharger.model.events import Cease

IDLE_AFTER_TOO_MANY_PREFIXES_S = 300

R = TypeVar("R", bound=Role, covariant=True, default=Role)


def engine_for(config: Config, now: float) -> "Engine[Any]":
    """The one place that chooses the role."""
    roles: dict[str, Callable[[Site, Liveness], Any]] = {
        "router": RouterRole,
        "beside": BesideRole,
        "exchange": ExchangeRole,
    }
    return Engine(config, roles[config.role], now)


class Engine(Generic[R]):
    def __init__(self, config: Config, role: Callable[[Site, Liveness], R], now: float) -> None:
        self.site = site = Site(config, now)
        self.outbox, self.tables, self.adjacencies = site.outbox, site.tables, site.adjacencies
        self.neighbours, self.hops, self.rib = site.neighbours, site.hops, site.rib
        self.switch_pair = SwitchPair(site) if len(config.switches) > 1 else None
        self.liveness: Liveness = (RouterSession if site.segments else Liveness)(site, self)
        watch = LinkLiveness if site.segments else NextHopLiveness
        self.segment: NextHopLiveness = watch(site, self.liveness, self.switch_pair, self)
        self.role = role(site, self.liveness)
        self.beside: BesideRole | None = self.role if isinstance(self.role, BesideRole) else None
        site.pair_channels()
        space = self.role.space
        self.layout, self.groups, self.codes = space.layout, space.groups, space.codes
        self.swift = Swift(site, self.role)
        self.acl = Acl(site)
        self.acl.set_rules(rules_of(config))
        self.echoes = Echoes(site, self.groups, self.role.echo_paths, self.peer_changed)
        self.features: list[Feature] = [self.acl, self.echoes, *self.role.features]
        if config.swift.enabled:
            self.features.append(self.swift)
            site.import_policy.on_withdrawn = self.swift.withdrawn
        site.import_policy.on_announcers = self.next_hops_changed
        site.arp.on_tag_claimed = self.reconsider
        self.caches: dict[Address, Cache] = self.role.caches
        self.takeover = Takeover(site, cast(PairedRole, self.role)) if config.standby else None
        self._ended_of_peers = Backlog(site.rib.table)
        self._ended_of_routers = Backlog(site.own_rib.table)
        self._ended_of_rejected = Backlog(site.import_policy.rejected.table)
        self._adopted = False
        self._now = now

    @property
    def config(self) -> Config:
        return self.site.config

    @property
    def ha_role(self) -> str:
        return "standby" if self.tables.ha.standby else "primary"

    @property
    def _running(self) -> list[Feature]:
        standby = self.tables.ha.standby
        return [f for f in self.features if f.follows_routes] if standby else self.features

    # Events

    def bgp(self, event: events.BgpEvent, now: float) -> None:
        neighbour = self.neighbours.get(event.neighbour)
        if neighbour and neighbour.carried:
            for channel, part in channels.concerned(neighbour, event):
                self._bgp(channel, part, now)
            for family in event.refused if type(event) is events.SessionUp else ():
                self.liveness.fail(neighbour.carried[family], "its OPEN lacks this family", now)
        elif neighbour:
            self._bgp(neighbour, event, now)

    def _bgp(self, neighbour: Neighbour, event: events.BgpEvent, now: float) -> None:
        match event:
            case _ if self.beside and self.beside.reported(neighbour, event, now):
                pass
            case _ if isinstance(event, events.Update):  # Far quicker than a class pattern.
                self._update(neighbour, event, now)
            case events.SessionUp():
                self.liveness.session_up(neighbour, event, now)
            case events.SessionDown():
                self.liveness.session_down(neighbour, event.reason, event.loss, now)
            case events.EndOfRib():
                self.liveness.complete(neighbour, now)
            case events.Keepalive():
                self.liveness.heard(now)
            case events.Refresh():
                self.role.refresh(neighbour)
            case events.Ignored():
                neighbour.ignored[event.kind] += event.number
                self.outbox.warn_rarely(
                    f"{event.kind} {neighbour.address}",
                    f"{neighbour.name}: skipped {event.kind} input. {event.detail}".strip(),
                    now,
                )

    def _update(self, neighbour: Neighbour, update: events.Update, now: float) -> None:
        session, settings, role, site = neighbour.session, neighbour.settings, self.role, self.site
        if session is None:
            return
        session.changed_at = now
        if type(settings) is not Peer:
            role.own_routes_changed(site.import_policy.router_update(session, update))
            return
        before = session.prefixes
        changed = site.import_policy.peer_update(session, update, now)
        # Only routes that add to the table wait. News of one that the router may be using cannot.
        loading = not (session.complete or neighbour.stale)
        adding = loading and session.prefixes - before == len(changed)
        waits = adding and site.update_delay.add(len(changed), now)
        if waits and role.delays_updates_of(neighbour):
            site.update_delay.hold(changed)
        else:
            role.routes_changed(changed)
        if session.prefixes > settings.max_prefixes:
            self._too_many_prefixes(neighbour, settings, now)
        role.received(neighbour, update, before > 0, now)

    def _too_many_prefixes(self, peer: Neighbour, settings: Peer, now: float) -> None:
        self.outbox.add(
            Reset(peer.address, Cease.TOO_MANY_PREFIXES, IDLE_AFTER_TOO_MANY_PREFIXES_S)
        )
        self.liveness.fail(peer, f"over max_prefixes ({settings.max_prefixes})", now)

    def bmp(self, event: events.BmpEvent, now: float) -> None:
        if self.beside:
            self.beside.bmp(event, now)

    def rpki(self, event: events.VrpsChanged) -> None:
        self.site.import_policy.use_vrps(*event)
        self.role.vrps_changed()

    def bfd(self, event: events.BfdEvent, now: float) -> None:
        if neighbour := self.neighbours.get(event.neighbour):
            self.liveness.bfd(neighbour, event, now)

    def link_state(self, event: events.LinkState, now: float) -> None:
        self.segment.link_state(event, now)

    def arp(self, seen: events.ArpSeen, now: float) -> None:
        if self.role.accepts_arp(seen, now):
            self.segment.arp(seen, now)
            if seen.address in self.site.controllers:
                self.role.controller_seen()

    def use_config(self, config: Config) -> None:
        self.site.use_config(config)
        self.echoes.rewire()
        if self.switch_pair:
            self.switch_pair.rewire(config)

    # The switches

    def pipeline_found(self, switch: int, first_release: bool) -> None:
        if self.site.arp.pipeline_found(switch, first_release):
            for feature in self.features:
                feature.rewire()

    def adopt(self, found: Found, now: float) -> None:
        """Take over the first switch that we meet, and what only its twin still holds."""
        adoption.check_version(found)
        first, self._adopted = not self._adopted, True
        filled = is_filled(found)
        # The first may have been empty or half refilled. No tag has been made since.
        awaited = self.switch_pair and any(each.awaited for each in self.tables.reconcilers)
        if not (first or (awaited and filled)):
            return
        self.site.forwarding_preserved = filled
        (self.takeover or self.role).adopt(found, now)
        for feature in self.features:
            if first or feature.follows_routes:
                feature.adopt(found, now)
        self.next_hops_changed()

    def switch_connected(self, switch: int, found: Found) -> None:
        self.adopt(found, self._now)
        self.echoes.switch_connected(switch, found, self._now)
        self.tables.reconcilers[switch].connect(found)

    def switch_lost(self, switch: int) -> None:
        if self.switch_pair and self.tables.reconcilers[switch].connected:
            self.liveness.excuse_all(self._now)
        self.tables.reconcilers[switch].disconnect()

    def written(self, switch: int, results: list[tuple[Write, Result]], now: float) -> None:
        for write, result in results:
            self.tables.reconcilers[switch].finish(write, result, now)
        self.role.written(now)
        for feature in self.features:
            feature.written(now)

    # What follows from a verdict of `liveness`

    def next_hops_changed(self) -> None:
        self.role.next_hops_changed()
        for feature in self._running:
            feature.next_hops_changed()

    def peer_changed(self) -> None:
        self.next_hops_changed()
        self.role.peer_changed()

    def reconsider(self) -> None:
        self.role.reconsider()

    def routes_ended(self, neighbour: Neighbour) -> None:
        (self._ended_of_routers if neighbour.is_router else self._ended_of_peers).sweep()
        self._ended_of_rejected.sweep()
        self.role.routes_ended(neighbour, self._now)

    def session_changed(self, neighbour: Neighbour, now: float) -> None:
        self.role.session_changed(neighbour, now)

    def may_return(self, neighbour: Neighbour) -> bool:
        return not any(feature.holds_back(neighbour) for feature in self.features)

    def failover_plan(self, next_hop: Address) -> dict[Slot, Action | None]:
        """The batch that would go out if this next hop died now: a peer's, in both families."""
        peer, plan = self.neighbours.get(next_hop), dict[Slot, Action | None]()
        for address in [each.address for each in peer.channels] if peer else [next_hop]:
            hop = self.hops.by_address[address]
            plan |= self.groups.plan_failure(hop)
            for feature in self.features:
                plan |= feature.plan_failure(hop)
        return plan

    # Time and bulk work

    def tick(self, now: float) -> None:
        """Call this about every 50 ms."""
        self._now = now
        self.liveness.tick(now)
        self.segment.tick(now)
        for reconciler in self.tables.reconcilers:
            reconciler.retry(now)
        if self.takeover:
            self.takeover.tick(now)
        for feature in () if self.liveness.cut_off else self._running:
            feature.tick(now)
        self._end_update_delay(now)
        self.role.tick(self._upstream > 0, now)

    def _end_update_delay(self, now: float) -> None:
        delay, peers = self.site.update_delay, self.neighbours.values()
        loading = any(peer.session and peer.loading and not peer.is_router for peer in peers)
        if not (delay.pouring(now) and loading) and not self.swift.pending:
            delay.end()
        if delay.held and not delay.holds(now):
            prefixes = delay.release()
            self.role.routes_changed(prefixes) if prefixes else self.role.reconsider()

    def work(self, limit: int, now: float, ready: Ready) -> bool:
        """Do one slice, of up to `limit` prefixes for each task. False if there was none."""
        if self.liveness.cut_off:
            return False
        if of_peers := self._ended_of_peers.take(limit):
            self.role.routes_changed(self.rib.purge(of_peers))
        if of_routers := self._ended_of_routers.take(limit):
            ended = self.site.own_rib.purge(of_routers)
            self.site.import_policy.own_space.routes_ended(ended)
            self.role.own_routes_changed(ended)
        judged = self._judge_again(limit, now)
        worked = self.role.work(limit, self._upstream > 0, now, ready)
        for feature in self._running:
            worked |= feature.work(limit, now)
        return worked or judged or bool(of_peers or of_routers)

    def _judge_again(self, limit: int, now: float) -> bool:
        """Bring a slice of the verdicts up to date. The routes of a lost peer go first."""
        policy = self.site.import_policy
        if policy.own_space.orphans:
            routers = (each for each in self.neighbours.values() if each.is_router)
            if any(router.session and router.session.complete for router in routers):
                policy.own_space.forget_orphans(limit)
                return True
        if self._ended_of_peers:
            return False
        if ended := self._ended_of_rejected.take(limit):
            policy.rejected.purge(ended)
        if not policy.pending:
            return bool(ended)
        for session, routes in policy.take_rechecks(limit).items():
            if not session.usable:
                continue
            peer, before = session.neighbour, session.prefixes
            had_routes = bool(peer.session and peer.session.prefixes)
            self.role.routes_changed(policy.judge_again(routes, now))
            settings = cast(Peer, peer.settings)
            if session.prefixes > max(before, settings.max_prefixes):
                self._too_many_prefixes(peer, settings, now)
            self.role.received(peer, events.Update(peer.address, None), had_routes, now)
        return True

    @property
    def _upstream(self) -> int:
        return len(self._ended_of_peers) + self.swift.pending

    @property
    def pending(self) -> int:
        """Work that comes before every Adj-RIB-Out: a lost peer's routes, and link codes."""
        return self._upstream + self.role.pending + self.site.import_policy.pending
