"""What a peer is told: the routers' own prefixes, and whatever else its `export` allows."""

from collections import defaultdict

from supercharger.config import Peer
from supercharger.core.outputs import Outbox
from supercharger.core.routing.adj_rib_in import NO_ROUTES, AdjRibIn, Route
from supercharger.core.routing.adj_rib_out import AdjRibOut
from supercharger.core.routing.decision import best
from supercharger.core.routing.neighbours import Neighbour
from supercharger.model.addresses import Prefix, first_address, last_address
from supercharger.model.events import Update
from supercharger.model.routes import (
    GRACEFUL_SHUTDOWN,
    NO_ADVERTISE,
    NO_EXPORT,
    NO_EXPORT_SUBCONFED,
    Attributes,
    without_prepends,
)


class PeerOut(AdjRibOut[Route]):
    def __init__(
        self, peer: Neighbour, settings: Peer, asn: int, rib: AdjRibIn, outbox: Outbox
    ) -> None:
        super().__init__(peer, rib, outbox)
        self.settings = settings
        self._asn = asn
        self._barred = {NO_ADVERTISE}
        if not peer.internal:
            self._barred |= {NO_EXPORT, NO_EXPORT_SUBCONFED}
        self.withdraw_at: float | None = None
        """When a drained peer loses our prefixes."""
        self.withheld = False

    def tick(self, others_announced: bool, now: float) -> None:
        """The last peer that has our prefixes keeps them, drained or not."""
        withheld = others_announced and self.withdraw_at is not None and now >= self.withdraw_at
        if withheld != self.withheld:
            self.withheld = withheld
            self.reconsider()

    def advance(self, limit: int, now: float) -> None:
        changes: dict[Route | None, list[Prefix]] = defaultdict(list)
        for prefix in dict.fromkeys(self.backlog.take(limit)):
            routes = self._rib.table.get(prefix, NO_ROUTES).usable(self.view)
            allowed = [route for route in routes if self._allows(prefix, route)]
            new = best(allowed) if allowed else None
            if new is not self.sent.get(prefix) or (new and self._resend):
                changes[new].append(prefix)
                if new is None:
                    del self.sent[prefix]
                else:
                    self.sent[prefix] = new
        if not self.pending:
            self._resend = False
        peer = self.neighbour.address
        for route, prefixes in changes.items():
            if route is None:
                self._outbox.add(Update(peer, None, (), prefixes))
            else:
                self._outbox.add(Update(peer, self._as_sent(route), prefixes))

    def _allows(self, prefix: Prefix, route: Route) -> bool:
        attributes, export = route.attributes, self.settings.export
        if self.withheld or not self._barred.isdisjoint(attributes.communities):
            return False
        if isinstance(export, list):
            return any(
                within <= prefix and first_address(prefix) <= last_address(within)
                for within in export
            )
        if export == "own":
            return not without_prepends(attributes.as_path, self._asn)
        return export == "all"

    def _as_sent(self, route: Route) -> Attributes:
        attributes = route.attributes._replace(next_hop=route.session.neighbour.address)
        if self.neighbour.drained and GRACEFUL_SHUTDOWN not in attributes.communities:
            attributes = attributes._replace(
                communities=(*attributes.communities, GRACEFUL_SHUTDOWN)
            )
        beyond_us = without_prepends(attributes.as_path, self._asn)
        if self.neighbour.internal:
            # Within our AS a prepend would read as a loop.
            return attributes._replace(as_path=beyond_us, local_pref=route.local_pref)
        # Another AS's MED must not travel further (RFC 4271, section 5.1.4).
        return attributes._replace(
            as_path=(self._asn, *attributes.as_path),
            local_pref=None,
            med=None if beyond_us else attributes.med,
        )
