"""The addresses that no peer may announce: the segment, and what our routers originate."""

from collections import defaultdict
from collections.abc import Iterable

from supercharger.config import Config, Peer
from supercharger.core.routing.adj_rib_in import NO_ROUTES, AdjRibIn
from supercharger.core.routing.policy.verdicts import Verdict
from supercharger.model.addresses import Family, Prefix, covers, prefix_family, prefix_length
from supercharger.model.prefix_sets import PrefixSet
from supercharger.model.routes import without_prepends

_SHORTEST_OWN = {Family.IPV4: 8, Family.IPV6: 16}
"""Nobody holds more. A shorter prefix is a default route, or part of one."""


class OwnSpace:
    def __init__(self, config: Config, from_routers: AdjRibIn) -> None:
        self._asn, self._rib = config.controller.asn, from_routers
        self._segments = [*config.controller.subnets.values()]
        self._on_segment = self.prefixes = PrefixSet.inside(self._segments)
        self._originated: set[Prefix] = set()
        self.changed: set[Prefix] = set()
        """Those that `prefixes` has yet to follow."""
        self.orphans: set[Prefix] = set()
        """Their router's session has ended. It will bring them again, and must not be sent a
        peer's route into them first."""

    def routes_changed(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            routes = self._rib.table.get(prefix, NO_ROUTES).routes
            own = any(not without_prepends(r.attributes.as_path, self._asn) for r in routes)
            own = own and prefix_length(prefix) >= _SHORTEST_OWN[prefix_family(prefix)]
            if own != (prefix in self._originated):
                self._originated ^= {prefix}
                self.changed.add(prefix)

    def routes_ended(self, prefixes: Iterable[Prefix]) -> None:
        self.orphans |= self._originated.intersection(prefixes)

    def forget_orphans(self) -> None:
        self.routes_changed(self.orphans)
        self.orphans = set()

    def catch_up(self) -> set[Prefix]:
        """Returns the prefixes that have become ours, or have ceased to be."""
        self.prefixes = PrefixSet.inside([*self._segments, *self._originated])
        changed, self.changed = self.changed, set()
        return changed

    def refused(
        self, prefixes: Iterable[Prefix], peer: Peer, config: Config
    ) -> dict[Verdict, list[Prefix]]:
        allowed = *peer.allow_inside, *config.policy.allow_inside
        refused = defaultdict(list)
        for prefix in self.prefixes.among(prefixes):
            if any(covers(outer, prefix) for outer in allowed):
                continue
            if prefix in self._on_segment:
                refused[Verdict("inside_segment")].append(prefix)
            # Another router of our AS knows where the parts of our space are, a customer's too.
            elif peer.asn != self._asn:
                refused[Verdict("inside_own_prefix")].append(prefix)
        return refused
