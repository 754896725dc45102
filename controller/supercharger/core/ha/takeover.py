"""How an engine comes to control a switch that another controller has filled.

A controller that restarts takes one look at the switch. A standby keeps looking until its turn.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import no_entries
from supercharger.core.ha import standby_sync
from supercharger.core.ha.heartbeat import HaPeer, outlasts_s
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.tags import adoption
from supercharger.core.tags.adoption import Found

if TYPE_CHECKING:
    from supercharger.core.engine import Engine


class Takeover:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.partner = HaPeer(engine)
        self._done = self._reaches_all = False
        self._followed = no_entries()
        self._caches_paused_until: float | None = None
        self.forwarding_preserved = True
        """False only from finding the switch empty until a router has been told so. Neighbours
        ask before the switch has been read, and a no makes them drop our routes."""
        self.deferred: set[Neighbour] = set()
        """They hold routes that work, and half a table would only disturb them (RFC 4724)."""

    def stand_by(self, standing_by: bool) -> None:
        engine = self._engine
        engine.tables.following = standing_by
        for tags in engine.tags:
            tags.pool.frozen = standing_by
        for cache in engine.caches.values():
            # A standby gives a small FIB only the default route, so two never overfill it.
            cache.misses.tables.following = cache.paused = standing_by

    def follow(self, found: Found, now: float) -> None:
        """Use the tags that another controller has put in the switch, and its link codes."""
        engine = self._engine
        adoption.check_version(found)
        if not found[Table.PORT_ROLE]:
            # A switch that has come back empty says nothing, and what we know may refill it.
            return
        if not self._followed[Table.PORT_ROLE]:
            self.deferred = {n for n in engine.neighbours.values() if not engine.feed(n).sent}
        hops = engine.hops.by_address.values()
        dead = {hop for hop in hops if hop.dead}
        coded = set(engine.codes.active)
        changed = False
        if any(found[table] != self._followed[table] for table in standby_sync.FOLLOWED):
            for tags in engine.tags:
                changed |= standby_sync.drop_outdated(self._followed, found, tags, now)
            # This frees the codes that no tag carries, whose numbers may have a new meaning.
            engine.codes.follow({link: c.prefixes for link, c in engine.codes.active.items()})
            adoption.adopt(found, engine.adjacencies, engine.hops, engine.groups, engine.tags, now)
            self._followed = {table: dict(found[table]) for table in standby_sync.FOLLOWED}
            for feed in engine.router_feeds.values():
                feed.retry()
            self.partner.review(now)
        # The codes of a primary that has gone may lack some that its last tags carry.
        if self.partner.codes is not None and not self._done:
            engine.codes.follow(self.partner.codes)
        changed |= coded != engine.codes.active.keys()
        if changed or dead != {hop for hop in hops if hop.dead}:
            engine.reconsider()

    def adopt(self, found: Found, now: float) -> None:
        """Take over the first switch that we meet, and what only its twin still holds."""
        engine = self._engine
        adoption.check_version(found)
        if self._done:
            if engine.twins and any(reconciler.awaited for reconciler in engine.tables.reconcilers):
                self._merge(found, now)
            return
        self._done = True
        self.forwarding_preserved = bool(found[Table.PORT_ROLE])
        for tags in engine.tags:
            tags.pool.past_unknown = not found[Table.ARP_RESPONDER]
        self.follow(found, now)
        if engine.tables.following:
            self.stand_by(False)
        for stage in engine.stages:
            stage.adopt(found, now)
        if self._followed[Table.PORT_ROLE]:
            self._outwait_partner(now)
            for feed in engine.router_feeds.values():
                feed.retry()
        engine.steer()

    def _merge(self, found: Found, now: float) -> None:
        """The first switch may have been empty or half refilled. No tag has been made since."""
        engine = self._engine
        if not found[Table.PORT_ROLE]:
            return
        if not self._followed[Table.PORT_ROLE]:
            self._followed[Table.PORT_ROLE] = dict(found[Table.PORT_ROLE])
            self.forwarding_preserved = True
            self.deferred = {n for n in engine.neighbours.values() if not engine.feed(n).sent}
            self._outwait_partner(now)
        adoption.adopt(found, engine.adjacencies, engine.hops, engine.groups, engine.tags, now)
        for stage in engine.swift, *engine.caches.values():
            if stage in engine.stages:
                stage.adopt(found, now)
        engine.steer()

    def _outwait_partner(self, now: float) -> None:
        engine = self._engine
        if engine.config.standby is None:
            return
        self._keep_all_tags(now)
        self._caches_paused_until = max(tags.keep_all_from for tags in engine.tags)
        for cache in engine.caches.values():
            cache.paused = True

    def _keep_all_tags(self, now: float) -> None:
        for tags in self._engine.tags:
            tags.keep_all_from = now + outlasts_s(tags)

    def partner_keeps_old_routes(self, now: float) -> None:
        """Its new session has stopped the router's timers, and it cannot know its old tags."""
        self._keep_all_tags(now)
        if self._caches_paused_until is not None:
            self._outwait_partner(now)

    def tick(self, now: float) -> None:
        tables = self._engine.tables
        self.partner.tick(now)
        reached_all, self._reaches_all = (
            self._reaches_all,
            tables.connected and not tables.out_of_reach,
        )
        if self._reaches_all and not reached_all:
            # No tag could be made until now, so this does not wait for a feed's next retry.
            for feed in self._engine.router_feeds.values():
                feed.retry()
        if self._caches_paused_until is not None and now >= self._caches_paused_until:
            self._caches_paused_until = None
            for cache in self._engine.caches.values():
                cache.paused = False
