"""Where each prefix leaves, before a staged failure and after it."""

from collections import Counter, defaultdict
from heapq import nsmallest
from typing import Any

from supercharger.core.routing.adj_rib_in import NO_ROUTES
from supercharger.core.tags.adverts import Advert
from supercharger.model.addresses import Address, Prefix, around, format_address, format_prefix
from supercharger.replay.run import Replay

_EXAMPLES = 5


class Report:
    """Make it before the failure. With a cache it covers the misses too."""

    def __init__(self, run: Replay) -> None:
        self._run = run
        self._told: dict[Advert, list[Prefix]] = defaultdict(list)
        for out in run.engine.role.routers.values():
            for prefix, advert in out.sent.items():
                self._told[advert].append(prefix)
        self._before = self._exits()
        self.peers = self._peers()

    def _exits(self) -> dict[Address, Address | None]:
        return {hop: self._run.exit(hop) for hop in {advert.next_hop for advert in self._told}}

    def _peers(self) -> list[dict[str, Any]]:
        rows: dict[str, dict[str, Any]] = {}
        for address, out in sorted(self._run.engine.role.peers.items()):
            asn, peer = out.settings.asn, out.neighbour
            facts = {"name": peer.name, "address": format_address(address)}
            counts = dict.fromkeys(("routes", "rejected", "best", "protected"), 0)
            row = rows.setdefault(peer.name, facts | {"asn": asn if asn > 0 else None} | counts)
            row["routes"] += peer.prefixes
            row["rejected"] += sum(session.rejected.total() for session in peer.sessions)
        for advert, prefixes in self._told.items():
            row = rows[advert.route.session.neighbour.name]
            row["best"] += len(prefixes)
            row["protected"] += len(prefixes) if advert.tag else 0
        return sorted(rows.values(), key=lambda row: -row["best"])

    def outcome(self) -> dict[str, Any]:
        """What the switch has moved, and what is lost while the router's FIB stands still."""
        after, table = self._exits(), self._run.engine.rib.table
        moved: Counter[tuple[Address, Address]] = Counter()
        lost: list[Prefix] = []
        for advert, prefixes in self._told.items():
            old, new = self._before[advert.next_hop], after[advert.next_hop]
            if old is None:
                continue
            for prefix in prefixes:
                if new is None or not self._delivers(new, prefix):
                    lost.append(prefix)
                elif new != old:
                    moved[old, new] += 1
        return {
            "moved": [
                {"from": self._name(old), "to": self._name(new), "prefixes": count}
                for (old, new), count in moved.most_common()
            ],
            "lost": {
                "prefixes": len(lost),
                "with_another_route": sum(bool(table.get(p, NO_ROUTES).usable()) for p in lost),
                "examples": [format_prefix(prefix) for prefix in nsmallest(_EXAMPLES, lost)],
            },
        }

    def _delivers(self, hop: Address, prefix: Prefix) -> bool:
        """Whether that next hop still has a route to the prefix, or to one that covers it."""
        table = self._run.engine.rib.table
        for route in table.get(prefix, NO_ROUTES).routes:
            if route.hop.address == hop and route.session.usable:
                return True
        covers = (table[cover] for cover in around(prefix) if cover in table)
        return any(route.hop.address == hop for routes in covers for route in routes.usable())

    def _name(self, address: Address) -> str:
        hop = self._run.engine.hops.by_address.get(address)
        return hop.name if hop else format_address(address)
