"""What a router is told: each prefix's best route, with a virtual next hop if it has a backup."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice

from supercharger.core.cache.feature import Cache
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.router.tag_counts import RouterTags
from supercharger.core.routing.adj_rib_in import NO_ROUTES, Route, RouteSet
from supercharger.core.routing.adj_rib_out import AdjRibOut
from supercharger.core.routing.covers import Covers, with_backup
from supercharger.core.routing.decision import best, best_and_backups
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.tags.adverts import Advert
from supercharger.core.tags.table import WAIT_FOR_SWITCH_S, Tag
from supercharger.model.addresses import Prefix
from supercharger.model.events import Update

RETRY_ENTRIES_S = 5.0
RETRY_ROOM_S = 60.0
RETRIED_A_SECOND = 10_000
"""A retry looks at every prefix, so a large table gets one less often."""


_CHECKS_A_PREFIX = 10
"""So many routes can be checked in the time that it takes to choose one."""

_WAIT = object()


class RouterOut(AdjRibOut[Advert]):
    def __init__(self, site: Site, router: Neighbour, *tags: RouterTags) -> None:
        super().__init__(router, site.rib, site.outbox)
        self.all_tags, self._ha = tags, site.tables.ha
        """In line there is one set. Beside the router each link has its own."""
        self.covers = Covers(site.rib, site.own_rib)
        self._hops, self._update_delay = site.hops, site.update_delay
        self._group_size = site.config.controller.backup_group_size
        self.sink: Cache | None = None
        """For a small FIB. `sent` is then the full table, and goes to the cache, not to BGP."""
        self._exposed: Iterator[Prefix] = iter(())
        self.drained = False
        self._waiting: list[Prefix] = []
        self._newcomers: list[Prefix] = []
        """Prefixes that began to wait for the switch while the router had no route for them."""
        self._withdrawn_early: set[Prefix] = set()
        self._coming_since: dict[Tag, float] = {}
        # Why some prefixes have less protection than they could: what they are short of.
        self._short_of_room = False
        self._short_of_entries: set[Tag] = set()
        self._retried_at = float("-inf")

    @property
    def tags(self) -> RouterTags:
        return self.all_tags[0]

    def tags_for(self, hop: NextHop) -> RouterTags:
        """Those for the routes whose best next hop this is."""
        return self.all_tags[0]

    @property
    def unresolved(self) -> int:
        held = self._update_delay.held if self.neighbour.session else 0
        return len(self.backlog) + held + len(self._waiting)

    @property
    def pending(self) -> int:
        return self.unresolved + (self.sink.pending if self.sink else 0)

    @property
    def protected(self) -> int:
        return sum(tag.routes for tags in self.all_tags for tag in tags.by_mac.values())

    def restart(self, now: float) -> None:
        for tag in (tag for tags in self.all_tags for tag in tags.by_mac.values()):
            if tag.routes:
                tag.routes, tag.idle_since = 0, now
        self._waiting = []
        super().restart(now)
        if self.sink:
            self.sink.restart()

    def refresh(self) -> None:
        if self.sink:
            return self.sink.refresh()
        super().refresh()

    def next_hops_changed(self) -> None:
        """In a cache, a prefix with one next hop loses packets until its turn, so it goes first."""
        if self.sink:
            self._exposed = iter(self.covers)

    def withdrawn(self, peer: Neighbour, prefixes: Iterable[Prefix]) -> None:
        if self.end_of_rib_due and self.view is not None and peer in self.view:
            self._withdrawn_early.update(prefixes)

    def _may_hold_stale(self, prefix: Prefix) -> bool:
        """A prefix can also come up because of another router's peers, which is no news here."""
        return self.withdraws_unsent and (self.view is None or prefix in self._withdrawn_early)

    def wake(self) -> None:
        """Look again at the routes that wait for the switch."""
        self.backlog.add(self._waiting)
        self._waiting = []

    def tick(self, now: float) -> None:
        if self.end_of_rib_due:
            # Until End-of-RIB the router may use an earlier session's routes, with any tag.
            for tags in self.all_tags:
                self._ha.keep_tags(tags.number, now)
        else:
            self._withdrawn_early.clear()
        self.wake()
        self._newcomers = list(self._unsent_newcomers())
        self._coming_since = {
            tag: since
            for tag, since in self._coming_since.items()
            if self._entries(tag) is EntryStatus.PENDING
        }
        if not self.pending and self._relieved(now - self._retried_at):
            self._retried_at = now
            self.retry()

    def review_covers(self, now: float) -> None:
        if not self.pending and self.neighbour.session:
            self.backlog.revisit(self.covers.take_due(now))

    def retry(self) -> None:
        """Try again for the prefixes that have less protection than they could."""
        if self._short_of_room or self._short_of_entries:
            self._short_of_room = False
            self._short_of_entries.clear()
            self.reconsider()

    def _relieved(self, paused_s: float) -> bool:
        if paused_s < max(RETRY_ENTRIES_S, len(self.sent) / RETRIED_A_SECOND):
            return False
        waited = paused_s >= RETRY_ROOM_S and self._short_of_room
        if waited and sum(tags.take_relief() for tags in self.all_tags):
            return True
        return any(self._entries(tag) is EntryStatus.INSTALLED for tag in self._short_of_entries)

    def _entries(self, tag: Tag) -> EntryStatus:
        return self.tags_for(tag.protection.hops[0]).status(tag)

    def advance(self, limit: int, now: float) -> None:
        """Bring up to `limit` prefixes up to date."""
        table, sent, resend = self._rib.table, self.sent, self._resend
        if self.sink:
            # The default route gets its virtual next hop before the tags can take the last one.
            self.sink.misses.claim(now)
        for prefix in islice(self._exposed, limit * _CHECKS_A_PREFIX):
            if (old := sent.get(prefix)) and (old.route.hop.dead or not old.route.session.usable):
                self.backlog.add((prefix,))
        adverts: dict[RouteSet, Advert | object | None] = {NO_ROUTES: None}
        covered: dict[tuple[Route, ...], Advert | object] = {}
        statuses: dict[Tag, EntryStatus] = {}
        changes: dict[Advert | None, list[Prefix]] = defaultdict(list)
        self.covers.begin_slice()
        for prefix in dict.fromkeys(self.backlog.take(limit)):
            routes = table.get(prefix, NO_ROUTES)
            if routes not in adverts:
                adverts[routes] = self._choose(routes.usable(self.view), statuses, now)
            new, old = adverts[routes], sent.get(prefix)
            if type(new) is Advert and new.tag is None and self._has_one_hop(routes, new.route):
                self.covers.dependants.append(prefix)
                if backups := self.covers.backups(prefix, new.route.hop, self.view):
                    key = new.route, *backups
                    if key not in covered:
                        chosen = with_backup(new.route, backups)
                        covered[key] = self._protect(chosen, list(key), statuses, now)
                    new = covered[key]
            if new is None:
                if sent.pop(prefix, None) is None and not self._may_hold_stale(prefix):
                    continue
            elif not isinstance(new, Advert):
                self._waiting.append(prefix)
                if old is None:
                    self._newcomers.append(prefix)
                continue
            elif new == old and not resend:
                continue
            else:
                sent[prefix] = new
                if new.tag:
                    new.tag.routes += 1
            if old and old.tag:
                old.tag.routes -= 1
                old.tag.idle_since = now
            changes[new].append(prefix)
        if resend and not self.pending:
            self._resend = False
        if None in changes:
            self._make_before_break(changes)
        self._publish(changes, now)

    def _unsent_newcomers(self) -> Iterable[Prefix]:
        table, sent = self._rib.table, self.sent
        return dict.fromkeys(p for p in self._newcomers if p not in sent and p in table)

    def _make_before_break(self, changes: dict[Advert | None, list[Prefix]]) -> None:
        """A new prefix may be what replaces a withdrawn one, so it goes first, tag or no tag."""
        for prefix in self._unsent_newcomers():
            if usable := self._rib.table[prefix].usable(self.view):
                route = best(usable)
                advert = self.sent[prefix] = Advert(route, route.local_pref)
                changes[advert].append(prefix)
        self._newcomers = []
        changes[None] = changes.pop(None)

    def _publish(self, changes: dict[Advert | None, list[Prefix]], now: float) -> None:
        if self.sink:
            return self.sink.routes_changed(changes, now)
        router = self.neighbour.address
        for advert, prefixes in changes.items():
            routes = (advert.attributes, prefixes, ()) if advert else (None, (), prefixes)
            self._outbox.add(Update(router, *routes))

    def _has_one_hop(self, routes: RouteSet, route: Route) -> bool:
        if self._group_size < 2:
            return False
        return len(routes.routes) == 1 or all(r.hop is route.hop for r in routes.usable(self.view))

    def _choose(
        self, usable: list[Route], statuses: dict[Tag, EntryStatus], now: float
    ) -> Advert | object | None:
        chosen = best_and_backups(usable, self._group_size)
        return self._protect(chosen, usable, statuses, now) if chosen else None

    def _protect(
        self, chosen: list[Route], usable: list[Route], statuses: dict[Tag, EntryStatus], now: float
    ) -> Advert | object:
        route, tag = chosen[0], self._tag_for(chosen, usable, now)
        if tag:
            status = statuses.get(tag) or statuses.setdefault(tag, self._status(tag, now))
            if status is EntryStatus.INSTALLED:
                return Advert(route, route.local_pref, tag)
            if status is EntryStatus.PENDING:
                return _WAIT
        return Advert(route, route.local_pref)

    def _tag_for(self, chosen: list[Route], usable: list[Route], now: float) -> Tag | None:
        located = self._hops.located
        hops = tuple([route.hop for route in chosen if located(route.hop)])
        if self.drained or not hops or hops[0] is not chosen[0].hop:
            return None
        tags = self.tags_for(hops[0])
        detours = tags.codes.detours(chosen[0], usable)
        if len(hops) < 2 and not detours:
            return None
        tag = tags.get(hops, detours, now)
        if tag is None or len(tag.protection.detours) < len(detours):
            self._short_of_room = True
        return tag

    def _status(self, tag: Tag, now: float) -> EntryStatus:
        """The switch entry always comes first, but no route waits long for it."""
        status = self._entries(tag)
        tag.idle_since = now
        if status is EntryStatus.INSTALLED:
            self._coming_since.pop(tag, None)
        if status is EntryStatus.PENDING:
            if now - self._coming_since.setdefault(tag, now) < WAIT_FOR_SWITCH_S:
                return status
            status = EntryStatus.FAILED
        if status is EntryStatus.FAILED:
            self._short_of_entries.add(tag)
            self._outbox.warn_rarely(
                "unconfirmed tags",
                "the switch has not confirmed a tag's entries. "
                "Its prefixes keep their real next hop, unprotected, until it does.",
                now,
            )
        return status
