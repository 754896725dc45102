"""The addresses that no peer may announce: the segment, and what our routers originate."""

from bisect import bisect, bisect_left, insort
from collections import defaultdict
from collections.abc import Callable, Iterable

from supercharger.config import Config, Peer
from supercharger.core.routing.adj_rib_in import NO_ROUTES, AdjRibIn
from supercharger.core.routing.policy.verdicts import Verdict
from supercharger.model.addresses import (
    Family,
    Prefix,
    covers,
    end_of,
    prefix_family,
    prefix_length,
)
from supercharger.model.routes import without_prepends

_SHORTEST_OWN = {Family.IPV4: 8, Family.IPV6: 16}
"""Nobody holds more. A shorter prefix is a default route, or part of one."""


class OwnSpace:
    """It changes a prefix at a time, since a router may originate tens of thousands."""

    def __init__(
        self, config: Config, from_routers: AdjRibIn, on_change: Callable[[list[Prefix]], None]
    ) -> None:
        self._asn, self._rib, self._on_change = config.controller.asn, from_routers, on_change
        self._segments = [*config.controller.subnets.values()]
        self._originated: set[Prefix] = set()
        self._sorted: list[Prefix] = []
        self._bounds: list[int] = []
        """Where each outermost prefix begins and ends, so an odd place in here is inside one."""
        self.orphans: set[Prefix] = set()
        """Their router's session has ended. It will bring them again, and must not be sent a
        peer's route into them first."""
        for segment in self._segments:
            self._add(segment)

    def has_any(self, prefixes: Iterable[Prefix]) -> bool:
        bounds = self._bounds
        for prefix in prefixes:  # noqa: SIM110 - every UPDATE comes by, and any() costs double
            if bisect(bounds, prefix) & 1:
                return True
        return False

    def refused(
        self, prefixes: Iterable[Prefix], peer: Peer, config: Config
    ) -> dict[Verdict, list[Prefix]]:
        allowed = *peer.allow_inside, *config.policy.allow_inside
        refused = defaultdict(list)
        for prefix in prefixes:
            if not self.has_any((prefix,)) or any(covers(outer, prefix) for outer in allowed):
                continue
            if any(covers(segment, prefix) for segment in self._segments):
                refused[Verdict("inside_segment")].append(prefix)
            # Another router of our AS knows where the parts of our space are, a customer's too.
            elif peer.asn != self._asn:
                refused[Verdict("inside_own_prefix")].append(prefix)
        return refused

    def routes_changed(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            own = False
            for route in self._rib.table.get(prefix, NO_ROUTES).routes:
                own |= not without_prepends(route.attributes.as_path, self._asn)
            if own == (prefix in self._originated):
                continue
            if prefix_length(prefix) >= _SHORTEST_OWN[prefix_family(prefix)]:
                self._originated ^= {prefix}
                if self._add(prefix) if own else self._remove(prefix):
                    self._on_change([prefix])

    def routes_ended(self, prefixes: Iterable[Prefix]) -> None:
        self.orphans |= self._originated.intersection(prefixes)

    def forget_orphans(self, limit: int) -> None:
        self.routes_changed([self.orphans.pop() for _ in range(min(limit, len(self.orphans)))])

    def _add(self, prefix: Prefix) -> bool:
        """False if another covers it."""
        insort(self._sorted, prefix)
        place = bisect(self._bounds, prefix)
        if place & 1:
            return False
        self._bounds[place : bisect(self._bounds, end_of(prefix))] = prefix, end_of(prefix)
        return True

    def _remove(self, prefix: Prefix) -> bool:
        at, place = bisect_left(self._sorted, prefix), bisect(self._bounds, prefix) - 1
        del self._sorted[at]
        if self._bounds[place] != prefix:
            return False
        inner: list[int] = []
        while at < len(self._sorted) and self._sorted[at] < end_of(prefix):
            inner += self._sorted[at], end_of(self._sorted[at])
            at = bisect_left(self._sorted, inner[-1], at)
        self._bounds[place : place + 2] = inner
        return True
