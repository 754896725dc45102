"""What a peer is told: the routers' own prefixes, and whatever else its `export` allows."""

from collections import defaultdict

from supercharger.config import Peer
from supercharger.core.outputs import Outbox
from supercharger.core.routing.adj_rib_in import NO_ROUTES, AdjRibIn, Route
from supercharger.core.routing.adj_rib_out import AdjRibOut
from supercharger.core.routing.decision import best
from supercharger.core.routing.export_policy import allows, as_sent
from supercharger.core.routing.neighbours import Neighbour
from supercharger.model.addresses import Prefix
from supercharger.model.events import Update


class PeerOut(AdjRibOut[Route]):
    def __init__(
        self, peer: Neighbour, settings: Peer, asn: int, rib: AdjRibIn, outbox: Outbox
    ) -> None:
        super().__init__(peer, rib, outbox)
        self.settings = settings
        self._asn = asn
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
            routes = (
                () if self.withheld else self._rib.table.get(prefix, NO_ROUTES).usable(self.view)
            )
            allowed = [r for r in routes if allows(self.settings, self._asn, prefix, r.attributes)]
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
                self._outbox.add(Update(peer, as_sent(self.neighbour, self._asn, route), prefixes))
