"""An Adj-RIB-In whose routes are known by their path identifiers (ADD-PATH, RFC 7911)."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from supercharger.core.routing.adj_rib_in import NO_ROUTES, AdjRibIn, Route, RouteSet
from supercharger.core.routing.next_hops import NextHop
from supercharger.model.addresses import Prefix

ELSEWHERE = NextHop(0, label="no link")
"""The next hop of every route that does not leave by a link. Nothing is kept count of in it."""

PathIds: TypeAlias = dict[Prefix, int]
"""One session's identifiers. Those of a prefix are packed into one number, in the order of its
usable routes, because a million tuples would cost as much as the rest of the table."""

_BITS = 33
"""Each is stored plus one, so that none is zero."""
_MASK = (1 << _BITS) - 1


class PathRib(AdjRibIn):
    def __init__(self, release_hop: Callable[[Route], None]) -> None:
        super().__init__(lambda route: None if route.hop is ELSEWHERE else release_hop(route))

    def paths(self, ids: PathIds, prefix: Prefix) -> Iterator[tuple[int, Route]]:
        packed = ids.get(prefix, 0)
        for route in self.table[prefix].routes if packed else ():
            if route.session.usable:
                yield (packed & _MASK) - 1, route
                packed >>= _BITS

    def replace_paths(
        self, ids: PathIds, route: Route | None, prefixes: Sequence[Prefix], paths: Sequence[int]
    ) -> tuple[list[Prefix], list[tuple[Prefix, Route]]]:
        """Returns the prefixes that have changed, and the routes that they have lost."""
        table, changed, lost = self.table, [], []
        previous, previous_at, last = None, -1, 0
        new, replaced, place = NO_ROUTES, None, 0
        for prefix, path in zip(prefixes, paths, strict=True):
            old, packed = table.get(prefix, NO_ROUTES), ids.get(prefix, 0)
            rest, at = packed, 0
            while rest and rest & _MASK != path + 1:
                rest >>= _BITS
                at += _BITS
            if old is not previous or at != previous_at:
                previous, previous_at = old, at
                new, replaced, place = self._with_path(old, at // _BITS, route)
            if replaced is route:
                continue
            packed = rest >> _BITS << at | packed & (1 << at) - 1
            if route is not None:
                packed = (packed >> place << _BITS | path + 1) << place | packed & (1 << place) - 1
            if packed:
                # Some routers number their paths by peer, and then one object serves all.
                ids[prefix] = last = last if packed == last else packed
            else:
                del ids[prefix]
            changed.append(prefix)
            if old is NO_ROUTES:
                self._insert(prefix, new)
            else:
                self._move(prefix, old, new)
            if replaced is not None:
                lost.append((prefix, replaced))
        self.changes += len(changed)
        if route is not None:
            self._count(route, len(changed))
        for _, gone in lost:
            self._count(gone, -1)
        return changed, lost

    def _with_path(
        self, old: RouteSet, index: int, route: Route | None
    ) -> tuple[RouteSet, Route | None, int]:
        """The new set, the route that has left it, and the bit at which the new one's id goes."""
        routes = [each for each in old.routes if each.session.usable]
        ended = [] if len(routes) == len(old.routes) else [r for r in old.routes if r not in routes]
        replaced = routes.pop(index) if index < len(routes) else None
        if replaced is route:
            return old, replaced, 0
        place = 0
        if route is not None:
            address = route.session.neighbour.address
            place = sum([each.session.neighbour.address <= address for each in routes])
            routes.insert(place, route)
        return self._set_of((*routes, *ended)), replaced, place * _BITS
