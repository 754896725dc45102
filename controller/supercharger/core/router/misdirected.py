"""Traffic for us that a peer sends to the controller, since that is its BGP neighbour.

Our routes name the router as their next hop, but a peer may overwrite that. Its packets then have
the controller's MAC and a destination off the segment, and the switch passes them to the router.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping

from supercharger.core.contracts import Feature
from supercharger.core.dataplane.entries import Action, Found, Key, Slot, Table, exact
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.schema import misdirected
from supercharger.core.l2.wiring import on_segment
from supercharger.core.router.peer_out import PeerOut
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Address, Family, Mac, value_and_mask

TABLES = Table.MISDIRECTED, Table.MISDIRECTED6


class Misdirected(Feature):
    def __init__(self, site: Site, peers: Mapping[Address, PeerOut]) -> None:
        self._site, self._peers = site, peers
        self._entries: dict[Slot, Action] = {}
        self._router_of_port: dict[tuple[Family, int], Mac] = {}
        self._readings: dict[tuple[int, Key], int] = {}
        self._adopted: set[Key] = set()
        self._packets: Counter[int] = Counter()

    def adopt(self, found: Found, now: float) -> None:
        for family, table in zip(Family, TABLES, strict=True):
            for key, action in found.get(table, {}).items():
                if (mac := tables_of(family).misdirected.mac_of(action)) is not None:
                    port, _ = misdirected.read(key).port
                    self._router_of_port[family, port] = mac
                    self._adopted.add(key)
        self.rewire()

    def tick(self, now: float) -> None:
        self.rewire()

    def rewire(self) -> None:
        old, self._entries = self._entries, {} if self._site.arp.first_pipelines else self._wanted()
        if old != self._entries:
            for slot in {**old, **self._entries}:
                self._site.tables.put(*slot, self._entries.get(slot))

    def _wanted(self) -> dict[Slot, Action]:
        site = self._site
        macs = site.adjacencies.macs
        controllers = {macs[address] for address in site.controllers if address in macs}
        routers: dict[tuple[Family, int], dict[Mac, Neighbour]] = defaultdict(dict)
        for out in self._peers.values():
            family, address = out.neighbour.family, out.neighbour.host_address
            for router in out.view or ():
                if address in macs and router.address in macs:
                    place = family, site.adjacencies.ports[macs[address]]
                    routers[place][macs[router.address]] = router
        entries = {}
        for family in site.config.families:
            table = tables_of(family).misdirected
            for subnet in on_segment(site.config, family):
                entries[table.slot(dst=value_and_mask(subnet), priority=2)] = table.on_segment()
        for place, choice in routers.items():
            best = self._router_of_port[place] = _best(choice, self._router_of_port.get(place))
            table, port = tables_of(place[0]).misdirected, exact(place[1])
            for mac in controllers:
                entries[table.slot(port=port, mac=exact(mac), priority=1)] = table.to_router(best)
        return entries

    def packets_of(self, peer: Neighbour) -> int:
        """Those from its port that have been passed on since we started."""
        place = self._site.adjacencies.locate(peer.address)
        return self._packets[place[1]] if place else 0

    def counted(self, switch: int, packets: Mapping[Key, int], now: float) -> None:
        """`packets` are a switch's counters, added up where both families have the same key."""
        for key, count in packets.items():
            before = self._readings.get((switch, key), count if key in self._adopted else 0)
            self._readings[switch, key] = count
            port, port_mask = misdirected.read(key).port
            if port_mask and count and count != before:
                self._packets[port] += count - before if count > before else count
                self._warn(port, now)

    def _warn(self, port: int, now: float) -> None:
        site = self._site
        places = {f.neighbour.name: site.adjacencies.locate(a) for a, f in self._peers.items()}
        names = " or ".join(name for name, place in places.items() if place and place[1] == port)
        site.outbox.warn_rarely(
            f"misdirected {port}",
            f"{names or 'a peer'} (port {port}) sends our traffic to the controller's address, "
            "and not to our routes' next hop. The switch passes it to the router. Ask the peer to "
            "keep the next hop: this traffic is lost if the controller's host stops answering ARP.",
            now,
        )


def _best(routers: Mapping[Mac, Neighbour], current: Mac | None) -> Mac:
    """A live router that announces something, and otherwise no change."""

    def rank(mac: Mac) -> tuple[bool, bool, bool, Address]:
        router = routers[mac]
        idle = not (router.prefixes or (mac == current and router.loading))
        return router.health is Health.DOWN, idle, mac != current, router.address

    return min(routers, key=rank)
