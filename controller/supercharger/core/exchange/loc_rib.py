"""The route server's Loc-RIB: each prefix's best routes, worked out once for all participants.

A set of routes splits the participants into those who may use the same of its routes: usually
each announcer alone, and everyone else. Each part gets one choice. Changes go into one journal,
which every session reads at its own pace, so no session needs a table of what it was sent.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, TypeAlias

from supercharger.core.exchange.participants import SPOKE, Participant, Participants
from supercharger.core.routing.adj_rib_in import NO_ROUTES, Route, RouteSet
from supercharger.core.routing.backlog import Backlog
from supercharger.core.routing.covers import Covers
from supercharger.core.routing.decision import best
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.tags.protection import Protection, TagSpace
from supercharger.model.addresses import Prefix

_Routes: TypeAlias = tuple[Route | tuple[Route, ...], ...]
"""A prefix's routes and, if they have one next hop, a tuple of its cover's."""


class Kind:
    """Prefixes that need the same tag of each participant in the audience."""

    __slots__ = ("announcers", "audience", "prefixes", "protection")

    def __init__(self, protection: Protection, announcers: int, audience: int) -> None:
        self.protection = protection
        self.announcers = announcers
        self.audience = audience
        self.prefixes = 0


class Choice(NamedTuple):
    audience: int
    route: Route
    kind: Kind | None
    """None if there is one next hop, which leaves a tag nothing to say."""


class Selection:
    __slots__ = ("choices", "prefixes", "routes")

    def __init__(self, routes: _Routes, choices: tuple[Choice, ...]) -> None:
        self.routes = routes
        self.choices = choices
        self.prefixes = 0

    def to(self, bit: int) -> Choice | None:
        for choice in self.choices:
            if choice.audience & bit:
                return choice
        return None


NOTHING = Selection((), ())
_KindKey: TypeAlias = tuple[Protection, int, int]


class Page:
    """One of the journal's. It is freed when the slowest session has turned it."""

    __slots__ = ("changes", "next", "total")

    def __init__(
        self, changes: list[tuple[Selection, Selection, list[Prefix]]], total: int
    ) -> None:
        self.changes = changes
        """The old selection, the new one, and the prefixes."""
        self.total = total
        self.next: Page | None = None


def _one_hop(routes: list[Route]) -> bool:
    hop = routes[0].hop
    return routes[-1].hop is hop and (len(routes) < 3 or all(r.hop is hop for r in routes))


class LocRib:
    def __init__(self, site: Site, participants: Participants, space: TagSpace) -> None:
        self._rib, self.participants, self._space = site.rib, participants, space
        self._group_size = site.config.controller.backup_group_size
        self.covers = Covers(site.rib, site.own_rib)
        self._current: dict[_Routes, Selection] = {}
        self._kinds: dict[int, dict[_KindKey, Kind]] = defaultdict(dict)
        self.backlog = Backlog(site.rib.table)
        self.table: dict[Prefix, Selection] = {}
        self.order: list[Prefix] = []
        """Every prefix, and some that are gone. It only grows, so sessions can share it."""
        self.last_page = Page([], 0)
        self.on_heard: Callable[[Participant], None] = lambda announcer: None
        """Called when one more participant may use a route of this one's."""

    def reconsider(self) -> None:
        """The same routes may lead to other choices now."""
        self._current = {}
        self.backlog.sweep()

    @property
    def common_kinds(self) -> Collection[Kind]:
        """Those with several participants in their audience."""
        return self._kinds[0].values()

    def own_kinds(self, participant: Participant) -> Collection[Kind]:
        return self._kinds[participant.bit].values()

    def advance(self, limit: int) -> None:
        table, sets = self.table, self._rib.table
        moves: dict[tuple[Selection, RouteSet], list[Prefix]] = defaultdict(list)
        for prefix in dict.fromkeys(self.backlog.take(limit)):
            moves[table.get(prefix, NOTHING), sets.get(prefix, NO_ROUTES)].append(prefix)
        changes = []
        for old, routes, covers, prefixes in self._by_cover(moves):
            new = self._select(routes, covers)
            if new is old:
                continue
            if new is NOTHING:
                for prefix in prefixes:
                    del table[prefix]
            else:
                table.update(dict.fromkeys(prefixes, new))
                self._count(new, len(prefixes))
            if old is NOTHING:
                self.order += prefixes
            else:
                self._count(old, -len(prefixes))
            if new.choices != old.choices:
                changes.append((old, new, prefixes))
        if len(self.order) > 2 * len(table) + limit:
            self.order = list(table)
        if changes:
            page = Page(changes, self.last_page.total + sum(len(each) for *_, each in changes))
            self.last_page.next = page
            self.last_page = page

    def _by_cover(
        self, moves: dict[tuple[Selection, RouteSet], list[Prefix]]
    ) -> Iterator[tuple[Selection, list[Route], tuple[Route, ...], list[Prefix]]]:
        self.covers.begin_slice()
        for (old, route_set), prefixes in moves.items():
            routes = route_set.usable()
            if routes and _one_hop(routes) and self._group_size > 1:
                for covers, some in self.covers.split(prefixes, routes[0].hop).items():
                    yield old, routes, covers, some
            else:
                yield old, routes, (), prefixes

    def _count(self, selection: Selection, prefixes: int) -> None:
        selection.prefixes += prefixes
        for _, _, kind in selection.choices:
            if kind:
                kind.prefixes += prefixes
                if not kind.prefixes:
                    del self._shelf(kind.audience)[kind.protection, kind.announcers, kind.audience]
        if not selection.prefixes and self._current.get(selection.routes) is selection:
            del self._current[selection.routes]

    def _shelf(self, audience: int) -> dict[_KindKey, Kind]:
        """What is for one participant alone is kept out of the others' way."""
        return self._kinds[0 if audience & audience - 1 else audience]

    def _select(self, routes: list[Route], covers: tuple[Route, ...]) -> Selection:
        key: _Routes = (*routes, covers) if covers else tuple(routes)
        selection = self._current.get(key) if routes else NOTHING
        if selection is None:
            parts: list[tuple[int, list[Route]]] = []
            # Those who announce the cover get no backup, or they would pass the traffic round.
            owners = self.participants.by_address
            barred = sum({owners[route.hop.address].bit for route in covers}) if covers else 0
            for route in *routes, *covers:
                left = audience = self.participants.audience_of(route)
                owner = owners[route.hop.address]
                if owner.heard | audience != owner.heard or not owner.heard:
                    owner.heard |= audience | SPOKE
                    self.on_heard(owner)
                if route.hop is not routes[0].hop and covers:
                    left, audience = 0, audience & ~barred
                for index, (part, seen) in enumerate(parts[:]) if parts else ():
                    inside = part & audience
                    left &= ~part
                    if inside == part:
                        seen.append(route)
                    elif inside:
                        parts[index] = inside, [*seen, route]
                        parts.append((part ^ inside, seen))
                if left:
                    parts.append((left, [route]))
            choices = tuple([self._choose(*part, bool(covers)) for part in parts])
            selection = self._current[key] = Selection(key, choices)
        return selection

    def _choose(self, audience: int, routes: list[Route], covered: bool) -> Choice:
        if _one_hop(routes):
            return Choice(audience, best(routes), None)
        own = [route for route in routes if route.hop is routes[0].hop] if covered else routes
        primary = best(own)
        # No backup, reroute or policy may deliver what is to be dropped.
        if self.participants.untagged_next_hop(primary) != primary.hop.address:
            return Choice(audience, primary, None)
        owners = self.participants.by_address
        announcers = 0
        for route in own:
            announcers |= owners[route.hop.address].bit
        hops, detours = self._group(primary, routes), self._space.codes.detours(primary, routes)
        shelf, key = (
            self._shelf(audience),
            (self._space.protection(hops, detours), announcers, audience),
        )
        return Choice(audience, primary, shelf.get(key) or shelf.setdefault(key, Kind(*key)))

    def _group(self, route: Route, routes: list[Route]) -> tuple[NextHop, ...]:
        """The best next hops, until they are of enough participants: one may fail as a whole."""
        hops: list[NextHop] = []
        owners = set()
        while True:
            hops.append(route.hop)
            owners.add(self.participants.by_address[route.hop.address])
            routes = [other for other in routes if other.hop is not route.hop]
            if not routes or len(owners) == self._group_size:
                return tuple(hops)
            route = best(routes)
