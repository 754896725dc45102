"""Counts, a slice at a time, the prefixes whose best path crosses each link."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

from supercharger.core.routing.adj_rib_in import RouteSet, View
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.decision import best_and_backups
from supercharger.core.routing.next_hops import NextHop


class Load(NamedTuple):
    prefixes: int = 0
    groups: int = 0
    """The backup groups among them. The link needs at least a tag for each."""


class Census:
    def __init__(
        self, sets: Iterable[RouteSet], depth: int, group_size: int, views: Iterable[View] = (None,)
    ) -> None:
        """Routers with different peers have different best routes. Each such view counts."""
        self._views = set(views)
        self._left = list(sets)
        self._depth = depth
        self._group_size = group_size
        self._prefixes: dict[Link, int] = defaultdict(int)
        self._groups_on: dict[Link, int] = defaultdict(int)
        self.groups: dict[tuple[NextHop, ...], int] = {}
        """Each backup group, with the bit that stands for it in `_groups_on`."""

    def __len__(self) -> int:
        return len(self._left)

    def advance(self, limit: int) -> None:
        sets = self._left[-limit:]
        del self._left[-limit:]
        for routes, view in product(sets, self._views):
            usable = routes.usable(view)
            if not usable:
                continue
            chosen = best_and_backups(usable, self._group_size)
            bit = 0
            if len(usable) > 1:
                group = tuple([route.hop for route in chosen])
                bit = self.groups.get(group) or self.groups.setdefault(group, 1 << len(self.groups))
            for crossing in chosen[0].crossings[: self._depth]:
                self._prefixes[crossing.link] += routes.prefixes
                self._groups_on[crossing.link] |= bit

    def result(self, at_least: int) -> dict[Link, Load]:
        """The links with that many prefixes, if any of those has a second route."""
        return {
            link: Load(prefixes, self._groups_on[link].bit_count())
            for link, prefixes in self._prefixes.items()
            if prefixes >= at_least and self._groups_on[link]
        }
