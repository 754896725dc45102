"""What a peer is told: the routers' own prefixes, and whatever else its `export` allows."""

from collections import defaultdict

from supercharger.config import Peer
from supercharger.core.routing.adj_rib_in import NO_ROUTES
from supercharger.core.routing.adj_rib_out import AdjRibOut
from supercharger.core.routing.decision import best
from supercharger.core.routing.export_policy import Export, ExportPolicy, export_route
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Prefix
from supercharger.model.events import Update


class PeerOut(AdjRibOut[Export]):
    def __init__(self, site: Site, peer: Neighbour, settings: Peer) -> None:
        super().__init__(peer, site.own_rib, site.outbox)
        self._site, self.settings = site, settings
        self._asn = site.config.controller.asn
        self.policy = ExportPolicy(settings, site.config)
        self.withdraw_at: float | None = None
        """When a drained peer loses our prefixes."""
        self.withheld = False

    def follow_config(self) -> None:
        before, self.policy = self.policy, ExportPolicy(self.settings, self._site.config)
        if before.definition != self.policy.definition:
            self.reconsider()

    def tick(self, others_announced: bool, now: float) -> None:
        """The last peer that has our prefixes keeps them, drained or not."""
        withheld = others_announced and self.withdraw_at is not None and now >= self.withdraw_at
        if withheld != self.withheld:
            self.withheld = withheld
            self.reconsider()

    def advance(self, limit: int, now: float) -> None:
        changes: dict[Export | None, list[Prefix]] = defaultdict(list)
        for prefix in dict.fromkeys(self.backlog.take(limit)):
            routes = (
                () if self.withheld else self._rib.table.get(prefix, NO_ROUTES).usable(self.view)
            )
            allowed = self.policy.allowed(prefix, routes, self._site.import_policy.vrps)
            new = Export(route := best([*allowed]), allowed[route]) if allowed else None
            if new != self.sent.get(prefix) or (new and self._resend):
                changes[new].append(prefix)
                if new is None:
                    del self.sent[prefix]
                else:
                    self.sent[prefix] = new
        if not self.pending:
            self._resend = False
        peer = self.neighbour.address
        for export, prefixes in changes.items():
            if export is None:
                self._outbox.add(Update(peer, None, (), prefixes))
            else:
                attributes = export_route(self.neighbour, self._asn, export)
                self._outbox.add(Update(peer, attributes, prefixes))
