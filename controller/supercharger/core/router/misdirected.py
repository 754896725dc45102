"""Traffic for us that a peer sends to the controller, since that is its BGP neighbour.

Our routes name the router as their next hop, but a peer may overwrite that. Its packets then have
the controller's MAC and a destination off the segment, and the switch passes them to the router.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

from supercharger.core.contracts import Feature
from supercharger.core.dataplane.entries import Action, Key, Table
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.model.addresses import BROADCAST, Address, Mac
from supercharger.model.five_tuple import ternary

if TYPE_CHECKING:
    from supercharger.core.engine import Engine

_ONE_PORT = 0x1FF


class Misdirected(Feature):
    def __init__(self, engine: Engine, controllers: list[Address]) -> None:
        self._engine = engine
        self._controllers = controllers
        self.enabled = True
        self._entries: dict[Key, Action] = {}
        self._router_of_port: dict[int, Mac] = {}
        self._readings: dict[tuple[int, Key], int] = {}
        self._adopted: set[Key] = set()
        self._packets: Counter[int] = Counter()

    def adopt(self, found: Mapping[Table, Mapping[Key, Action]], now: float) -> None:
        for key, action in found.get(Table.MISDIRECTED, {}).items():
            if action.name == "to_router":
                self._router_of_port[key[0]] = action.arguments[0]
                self._adopted.add(key)
        self.write()

    def tick(self, now: float) -> None:
        self.write()

    def write(self) -> None:
        old, self._entries = self._entries, self._wanted() if self.enabled else {}
        if old != self._entries:
            for key in {**old, **self._entries}:
                self._engine.tables.put(Table.MISDIRECTED, key, self._entries.get(key))

    def _wanted(self) -> dict[Key, Action]:
        engine = self._engine
        macs = engine.adjacencies.macs
        controllers = [macs[address] for address in self._controllers if address in macs]
        routers: dict[int, dict[Mac, Neighbour]] = defaultdict(dict)
        for address, feed in engine.peer_feeds.items():
            for router in feed.view or ():
                if address in macs and router.address in macs:
                    routers[engine.adjacencies.ports[macs[address]]][macs[router.address]] = router
        exempt: Key = 0, 0, 0, 0, *ternary(engine.config.controller.subnet), 2
        entries = {exempt: Action("on_segment")}
        for port, choice in routers.items():
            best = self._router_of_port[port] = _best(choice, self._router_of_port.get(port))
            for mac in controllers:
                entries[port, _ONE_PORT, mac, BROADCAST, 0, 0, 1] = Action("to_router", (best,))
        return entries

    def packets_of(self, peer: Neighbour) -> int:
        """Those from its port that have been passed on since we started."""
        place = self._engine.adjacencies.locate(peer.address)
        return self._packets[place[1]] if place else 0

    def counted(self, switch: int, packets: Mapping[Key, int], now: float) -> None:
        """`packets` are a switch's counters for its entries."""
        for key, count in packets.items():
            before = self._readings.get((switch, key), count if key in self._adopted else 0)
            self._readings[switch, key] = count
            port, port_mask = key[:2]
            if port_mask and count and count != before:
                self._packets[port] += count - before if count > before else count
                self._warn(port, now)

    def _warn(self, port: int, now: float) -> None:
        engine = self._engine
        places = {
            f.neighbour.name: engine.adjacencies.locate(a) for a, f in engine.peer_feeds.items()
        }
        names = " or ".join(name for name, place in places.items() if place and place[1] == port)
        engine.outbox.warn_rarely(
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
