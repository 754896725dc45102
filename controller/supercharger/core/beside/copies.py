"""What the router is told beside it: a copy of each best route that gains protection.

The router prefers a copy to all else, so a copy must be of the very route that it would choose.
Where that is not certain there is none, and the router's own choice stands.
"""

from collections import defaultdict
from collections.abc import Mapping

from supercharger.config.beside import BesideRouter
from supercharger.core.beside.storms import Storm
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.l2.links import Segment
from supercharger.core.router.router_out import RouterOut
from supercharger.core.router.tag_counts import RouterTags
from supercharger.core.routing.adj_rib_in import NO_ROUTES, Route, RouteSet
from supercharger.core.routing.decision import best, best_and_backups, leaders
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.paths import ELSEWHERE
from supercharger.core.routing.site import Site
from supercharger.core.tags.adverts import Advert
from supercharger.core.tags.table import Tag
from supercharger.model.addresses import Address, Prefix
from supercharger.model.events import Update

PROBED_WITHIN_S = 5
"""A next hop whose echoes have stopped, and that no probe has found dead by then, may forward."""


def held(routes: RouteSet) -> list[Route]:
    """The router's routes. It keeps those of a next hop that only we know to be dead."""
    return [route for route in routes.routes if route.session.usable]


class Copies(RouterOut):
    def __init__(
        self, site: Site, router: Neighbour, tags: Mapping[Segment, RouterTags], storm: Storm
    ) -> None:
        super().__init__(site, router, *tags.values())
        assert site.segments
        self.by_link, self._segments = tags, site.segments
        self._of_hop: dict[Address, RouterTags] = {}
        self._silent_since: dict[NextHop, float] = {}
        self._answering: set[NextHop] = set()
        self._storm = storm
        self._postponed: set[Prefix] = set()
        """Those that get their copies when the storm is over."""
        self.trusted = False
        """Whether we know all of the router's routes. If not, every copy is withdrawn."""

    @property
    def _settings(self) -> BesideRouter:
        assert isinstance(self.neighbour.settings, BesideRouter)
        return self.neighbour.settings

    @property
    def idle(self) -> bool:
        """Whether no change of a route can matter."""
        return not (self.sent or (self.trusted and not self.drained))

    @property
    def pending(self) -> int:
        return super().pending + len(self._postponed)

    def tags_for(self, hop: NextHop) -> RouterTags:
        """Those of its own link, so that traffic leaves the router by the same interface."""
        tags = self._of_hop.get(hop.address)
        if tags is None:
            segment = self._segments.of(hop.address)
            assert segment
            tags = self._of_hop[hop.address] = self.by_link[segment]
        return tags

    def trust(self, trusted: bool) -> None:
        if trusted != self.trusted:
            self.trusted = trusted
            self.reconsider()

    def reconsider(self) -> None:
        if not self.idle:
            super().reconsider()

    def tick(self, now: float) -> None:
        if self._postponed and (self.idle or not self._storm.raging):
            # Neighbouring prefixes tend to have one route, and so share an UPDATE.
            self.backlog.add(sorted(self._postponed))
            self._postponed = set()
        super().tick(now)
        silent = (hop for hop in self._hops.by_address.values() if hop.silent)
        self._silent_since = {hop: self._silent_since.get(hop, now) for hop in silent}
        answering = {hop for hop in self._silent_since if not self._lost(hop, now)}
        if answering != self._answering:
            self._answering = answering
            self.covers.outdate()

    def _lost(self, hop: NextHop, now: float) -> bool:
        """A standby sees only that the groups pass it over, which a drain would explain too."""
        silent_s = now - self._silent_since.get(hop, now)
        return not self._ha.standby and (hop.dead or (hop.silent and silent_s < PROBED_WITHIN_S))

    def routers_choice(self, routes: list[Route]) -> Route | None:
        """None if that turns on what the router does not report, such as which route is older."""
        if len(routes) < 2:
            return routes[0] if routes else None
        first = leaders(routes)
        if all(route is first[0] for route in first):
            return first[0]
        on_links = all(route.hop is not ELSEWHERE for route in first)
        return best(first) if on_links and self._settings.ties == "protect" else None

    def why_none(self, routes: list[Route]) -> str:
        """Why a prefix with these routes has no copy."""
        choice = self.routers_choice(routes)
        if self.drained:
            return "the router is drained"
        if choice is None:
            return 'its best routes tie, and only the router knows its choice; see the key "ties"'
        if choice.hop is ELSEWHERE:
            return "its best route leaves by no link"
        others = {route.hop for route in routes} - {choice.hop, ELSEWHERE}
        if not others:
            return "it has no backup on a link"
        if not (self._hops.located(choice.hop) and any(map(self._hops.located, others))):
            return "the MAC of a next hop, or the router's on its link, is not known yet"
        return "it has no tag yet"

    def advance(self, limit: int, now: float) -> None:
        table, sent = self._rib.table, self.sent
        wanted = self.trusted and not self.drained
        choices: dict[RouteSet, Route | Advert | object | None] = {NO_ROUTES: None}
        covered: dict[tuple[Route, ...], Advert | object | None] = {}
        statuses: dict[Tag, EntryStatus] = {}
        changes: dict[Advert | None, list[Prefix]] = defaultdict(list)
        storm = self._storm.raging
        self.covers.begin_slice()
        for prefix in dict.fromkeys(self.backlog.take(limit)):
            routes = table.get(prefix, NO_ROUTES) if wanted else NO_ROUTES
            if routes not in choices:
                choices[routes] = self._choice(held(routes), statuses, now)
            new, old = choices[routes], sent.get(prefix)
            if type(new) is Route:
                self.covers.dependants.append(prefix)
                lost = new.hop.health is not Health.UP and self._lost(new.hop, now)
                key = new, *self.covers.backups(prefix, new.hop, None, lost)
                if key not in covered:
                    covered[key] = self._by_cover(key, statuses, now)
                new = covered[key]
            if storm and isinstance(new, Advert) and new != old and self._can_wait(new.route):
                self._postponed.add(prefix)
                new = None
            if new is None:
                if sent.pop(prefix, None) is None:
                    continue
            elif not isinstance(new, Advert):
                self._waiting.append(prefix)
                continue
            elif new == old and not self._resend:
                continue
            else:
                sent[prefix] = new
                if new.tag:
                    new.tag.routes += 1
            if old and old.tag:
                old.tag.routes -= 1
                old.tag.idle_since = now
            changes[new].append(prefix)
        if not self.pending:
            self._resend = False
        self._publish(changes, now)

    def _can_wait(self, route: Route) -> bool:
        """Whether the router does well enough with its own route until the storm is over.

        A withdrawal shares its UPDATE with hundreds, where a new copy would have one to itself.
        FRR takes only a thousand UPDATEs a second while its queue for BMP is long.
        """
        provider = route.session.neighbour.address
        return route.hop.health is Health.UP and not self._storm.involves(provider)

    def _choice(
        self, routes: list[Route], statuses: dict[Tag, EntryStatus], now: float
    ) -> Route | Advert | object | None:
        """A bare route stands for one whose only backup can be a cover."""
        choice = self.routers_choice(routes)
        if choice is None or choice.hop is ELSEWHERE:
            return None
        others = [route for route in routes if route.hop is not choice.hop]
        if not others:
            return choice if self._group_size > 1 else None
        on_links = [route for route in others if route.hop is not ELSEWHERE]
        backups = [route for route in on_links if not route.hop.dead] or on_links
        chosen = [choice, *best_and_backups(backups, self._group_size - 1)]
        return self._copy(chosen, [choice, *backups], statuses, now)

    def _by_cover(
        self, routes: tuple[Route, ...], statuses: dict[Tag, EntryStatus], now: float
    ) -> Advert | object | None:
        choice, *backups = routes
        if not backups or (backup := best(backups)).hop is ELSEWHERE:
            return None
        return self._copy([choice, backup], list(routes), statuses, now)

    def _copy(
        self, chosen: list[Route], usable: list[Route], statuses: dict[Tag, EntryStatus], now: float
    ) -> Advert | object | None:
        advert = self._protect(chosen, usable, statuses, now)
        return None if isinstance(advert, Advert) and advert.tag is None else advert

    def _publish(self, changes: dict[Advert | None, list[Prefix]], now: float) -> None:
        router, mark = self.neighbour.address, self._settings.community
        for advert, prefixes in changes.items():
            if advert is None:
                self._outbox.add(Update(router, None, (), prefixes))
                continue
            attributes = advert.attributes
            if mark is not None and mark not in attributes.communities:
                attributes = attributes._replace(communities=(*attributes.communities, mark))
            self._outbox.add(Update(router, attributes, prefixes))
