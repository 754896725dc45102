"""Every neighbour's routes, by prefix.

Equal routes are one object, and so are equal sets of routes. A full table has about five prefixes
to a set, and all that is decided about a prefix is decided once for its set.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TypeAlias

from supercharger.core.routing.as_links import Crossing
from supercharger.core.routing.neighbours import Neighbour, Session
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.policy.verdicts import ACCEPTED, Verdict
from supercharger.model.addresses import LENGTH_AND_FAMILY, Prefix
from supercharger.model.routes import LLGR_STALE, Attributes

DEFAULT_LOCAL_PREF = 100

View: TypeAlias = frozenset[Neighbour] | None
"""The neighbours whose routes count. None stands for all."""

RouteKey: TypeAlias = Attributes | tuple[Attributes, Verdict]
"""What a neighbour sent, with the verdict on it unless that is a plain yes."""


class Route:
    __slots__ = (
        "attributes",
        "crossings",
        "hop",
        "key",
        "llgr_stale",
        "local_pref",
        "prefixes",
        "session",
    )

    def __init__(
        self,
        session: Session,
        attributes: Attributes,
        local_pref: int,
        hop: NextHop,
        key: RouteKey | None = None,
    ) -> None:
        self.session = session
        self.attributes = attributes
        """As the import policy has left them."""
        self.key = key or attributes
        self.local_pref = local_pref
        self.llgr_stale = LLGR_STALE in attributes.communities
        """Its sender has lost the session that it came by (RFC 9494), so any other is better."""
        self.hop = hop
        self.crossings: tuple[Crossing, ...] = ()
        """The AS links on its path, if Swift is on."""
        self.prefixes = 0

    @property
    def received(self) -> Attributes:
        return self.key if isinstance(self.key, Attributes) else self.key[0]

    @property
    def verdict(self) -> Verdict:
        return ACCEPTED if isinstance(self.key, Attributes) else self.key[1]


class RouteSet:
    """The routes for a prefix: one from each neighbour that has one."""

    __slots__ = ("prefixes", "routes")

    def __init__(self, routes: tuple[Route, ...]) -> None:
        self.routes = routes
        self.prefixes = 0

    def usable(self, view: View = None) -> list[Route]:
        routes = [route for route in self.routes if route.session.usable and not route.hop.dead]
        return routes if view is None else [r for r in routes if r.session.neighbour in view]


NO_ROUTES = RouteSet(())


class AdjRibIn:
    def __init__(self, on_unused: Callable[[Route], None]) -> None:
        self.table: dict[Prefix, RouteSet] = {}
        self.sets: dict[tuple[Route, ...], RouteSet] = {}
        self.routes: dict[Session, dict[RouteKey, Route]] = {}
        self.lengths: set[int] = set()
        """Those of every prefix that it has had, each with the mark of its family."""
        self.changes = 0
        self._on_unused = on_unused

    def known(self, session: Session, key: RouteKey) -> Route | None:
        routes = self.routes.get(session)
        return routes.get(key) if routes else None

    def add(self, route: Route) -> Route:
        self.routes.setdefault(route.session, {})[route.key] = route
        return route

    def replace(
        self,
        neighbour: Neighbour,
        route: Route | None,
        prefixes: Iterable[Prefix],
        lost: list[Route] | None = None,
    ) -> list[Prefix]:
        """Make `route` the neighbour's route for these prefixes. Returns those that changed.

        The route that each prefix had before, if any, is added to `lost`.
        """
        table = self.table
        changed = []
        gone: list[Route] = []
        previous = replaced = None
        new = NO_ROUTES
        for prefix in prefixes:
            old = table.get(prefix, NO_ROUTES)
            if old is not previous:
                previous = old
                routes, replaced = _with(old.routes, neighbour, route)
                new = old if replaced is route else self._set_of(routes)
            if new is old:
                continue
            changed.append(prefix)
            if old is NO_ROUTES:
                table[prefix] = new
                self.lengths.add(prefix & LENGTH_AND_FAMILY)
                new.prefixes += 1
                continue
            if new is NO_ROUTES or old.prefixes == 1:
                self._move(prefix, old, new)
            else:  # The usual move, without the cost of a call.
                table[prefix] = new
                new.prefixes += 1
                old.prefixes -= 1
            if replaced is not None:
                gone.append(replaced)
        self.changes += len(changed)
        # The new route counts first, so that what it shares with the old ones is not forgotten.
        if route is not None:
            self._count(route, len(changed))
        for replaced in gone:
            self._count(replaced, -1)
        if lost is not None:
            lost += gone
        return changed

    def purge(self, prefixes: Iterable[Prefix]) -> list[Prefix]:
        """Take the routes of ended sessions out of these prefixes. Returns those that changed."""
        table = self.table
        by_set: dict[RouteSet, list[Prefix]] = defaultdict(list)
        for prefix in dict.fromkeys(prefixes):
            by_set[table.get(prefix, NO_ROUTES)].append(prefix)
        changed = []
        for old, members in by_set.items():
            ended = [route for route in old.routes if not route.session.usable]
            if ended:
                changed += members
                new = self._set_of(tuple([route for route in old.routes if route.session.usable]))
                for prefix in members:
                    self._move(prefix, old, new)
                for route in ended:
                    self._count(route, -len(members))
        self.changes += len(changed)
        return changed

    def _set_of(self, routes: tuple[Route, ...]) -> RouteSet:
        known = self.sets.get(routes) if routes else NO_ROUTES
        if known is None:
            known = self.sets[routes] = RouteSet(routes)
        return known

    def _insert(self, prefix: Prefix, new: RouteSet) -> None:
        self.table[prefix] = new
        self.lengths.add(prefix & LENGTH_AND_FAMILY)
        new.prefixes += 1

    def _move(self, prefix: Prefix, old: RouteSet, new: RouteSet) -> None:
        if new is NO_ROUTES:
            del self.table[prefix]
        else:
            self.table[prefix] = new
            new.prefixes += 1
        old.prefixes -= 1
        if not old.prefixes:
            del self.sets[old.routes]

    def _count(self, route: Route, prefixes: int) -> None:
        route.prefixes += prefixes
        route.session.prefixes += prefixes
        for crossing in route.crossings:
            crossing.prefixes += prefixes
        if not route.prefixes:
            self._forget(route)

    def _forget(self, route: Route) -> None:
        routes = self.routes[route.session]
        del routes[route.key]
        if not routes:
            del self.routes[route.session]
        route.session.crossings.forget_unused(route.crossings)
        self._on_unused(route)


class RejectedRoutes(AdjRibIn):
    def __init__(self) -> None:
        super().__init__(lambda route: None)

    def has(self, neighbour: Neighbour, prefix: Prefix) -> bool:
        routes = self.table.get(prefix, NO_ROUTES).routes
        return any(route.session.neighbour is neighbour for route in routes)

    def _count(self, route: Route, prefixes: int) -> None:
        route.prefixes += prefixes
        route.session.rejected[route.verdict.reason] += prefixes
        if not route.prefixes:
            self._forget(route)


def _with(
    routes: tuple[Route, ...], neighbour: Neighbour, route: Route | None
) -> tuple[tuple[Route, ...], Route | None]:
    """The routes, still in the order of their neighbours' addresses, and the one replaced."""
    new = () if route is None else (route,)
    index = 0
    for other in routes:
        owner = other.session.neighbour
        if owner is neighbour:
            return routes[:index] + new + routes[index + 1 :], other
        if owner.address > neighbour.address:
            return routes[:index] + new + routes[index:], None
        index += 1  # noqa: SIM113 - enumerate() costs a fifth of this function
    return routes + new, None
