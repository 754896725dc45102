"""What ARP and the ports' links tell an engine: where the stations are, and which are there."""

from __future__ import annotations

from typing import TYPE_CHECKING

from supercharger.core.hops import Hop
from supercharger.core.introductions import Introductions
from supercharger.core.ports import Ports
from supercharger.core.prober import Prober
from supercharger.model import (
    Address,
    ArpSeen,
    LinkState,
    contains,
    format_address,
    is_multicast_mac,
)

if TYPE_CHECKING:
    from supercharger.core.engine import Engine


class Segment:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._prober = Prober(engine.config, engine.stations, engine.outbox)
        self._ports = Ports(len(engine.config.switches))
        self._introductions: dict[Address, Introductions] = {}

    def ask(self, address: Address) -> None:
        self._prober.ask(address)

    def arp(self, seen: ArpSeen, now: float) -> None:
        engine = self._engine
        controller, stations = engine.config.controller, engine.stations
        address = seen.address
        if (
            not contains(controller.subnet, address)
            or contains(controller.virtual_next_hops, address)
            or is_multicast_mac(seen.mac)
            or not seen.mac
        ):
            return
        if engine.twins:
            engine.twins.answered(seen)
            if seen.port == engine.twins.link_port:
                return
        objection = stations.objection(seen)
        if seen.mac in stations.reserved:
            objection = "its MAC is a tag, which is being taken out of use"
            if seen.mac not in stations.claimed:
                stations.claimed.add(seen.mac)
                engine.reconsider()
        needed = address == controller.address or address in engine.neighbours
        hop = engine.hops.by_address.get(address)
        if stations.full and not (needed or hop or address in stations.macs):
            objection = "the table of stations is full"
        if objection:
            text = f"ignored ARP from {format_address(address)} on port {seen.port}: {objection}"
            engine.outbox.warn_rarely("arp", text, now)
            return
        self._prober.answered(address, now)
        if hop and hop.routes and not engine.hops.located(hop):
            engine.reconsider()
        for moved in stations.learn(seen):
            if hop := engine.hops.by_address.get(moved):
                engine.hops.write(hop, urgent=True)
        if address == controller.address:
            engine.liveness.heard(now)

    def link_state(self, event: LinkState, now: float) -> None:
        engine = self._engine
        if not self._ports.lost(event):
            return
        if not self._ports.down_everywhere(event.port):
            if engine.twins:
                engine.twins.link_lost(event.switch, event.port, now)
            return
        stations = engine.stations
        for address in [a for a, mac in stations.macs.items() if stations.ports[mac] == event.port]:
            hop = engine.hops.by_address.get(address)
            if neighbour := engine.neighbours.get(address):
                reason = f"port {event.port} has lost its link"
                engine.liveness.fail(neighbour, reason, now, vanished=True)
            elif hop and not hop.dead:
                hop.dead = True
                self._prober.doubt(address)
                engine.outbox.warn(f"next hop {hop.name}: port {event.port} has lost its link")
                engine.steer()
                engine.reconsider()

    def tick(self, now: float) -> None:
        engine = self._engine
        if not any(mirror.connected for mirror in engine.tables.mirrors):
            self._prober.pause()
            return
        if engine.twins:
            partner = [engine.config.standby.partner] if engine.config.standby else []
            own = engine.config.controller.address
            engine.twins.tick([*engine.neighbours, own, *partner, *engine.hops.by_address], now)
        self._introduce(now)
        unknown = [address for address in engine.neighbours if address not in engine.stations.macs]
        hops = [] if engine.liveness.cut_off else engine.hops.by_address.values()
        flipped = self._prober.probe(unknown, [hop for hop in hops if _needs_watching(hop)], now)
        for hop in flipped:
            hop.dead = not hop.dead
            if hop.dead:
                engine.outbox.warn(f"next hop {hop.name} does not answer ARP")
            else:
                engine.outbox.info(f"next hop {hop.name} answers again")
        if flipped:
            engine.steer()
            engine.reconsider()

    def _introduce(self, now: float) -> None:
        engine = self._engine
        for address, feed in engine.router_feeds.items():
            if address not in self._introductions:
                parts = feed.tags.router, engine.stations, engine.outbox
                self._introductions[address] = Introductions(*parts)
            if feed.neighbour.session:
                self._introductions[address].tick(feed.tags.hops(), now)


def _needs_watching(hop: Hop) -> bool:
    """A peer's own session vouches for its address. Any other next hop in use is probed."""
    if hop.owner is None:
        return bool(hop.routes or hop.holders)
    return hop.owner.session is None and bool(hop.routes or (hop.holders and not hop.dead))
