"""What ARP and the ports' links tell an engine: where the stations are, and which are there."""

from __future__ import annotations

from typing import TYPE_CHECKING

from supercharger.core.l2.adjacencies import MAX_STATIONS
from supercharger.core.l2.arp_refresh import ArpRefresh
from supercharger.core.l2.learning import Learning, learning_ports
from supercharger.core.l2.segments import drop_link_local
from supercharger.core.liveness.link_state import Ports
from supercharger.core.liveness.pins import Pins
from supercharger.core.liveness.probe_rounds import Rounds
from supercharger.core.liveness.probes import PROBE_MAC, Prober
from supercharger.core.router.misdirected import Misdirected
from supercharger.core.routing.next_hops import NextHop
from supercharger.model.addresses import (
    Address,
    Mac,
    contains,
    format_address,
    format_mac,
    is_multicast_mac,
)
from supercharger.model.events import ArpSeen, LinkState

if TYPE_CHECKING:
    from supercharger.core.engine import Engine

_OWN_MACS = range(PROBE_MAC, PROBE_MAC + 3)
"""The prober's, and one for each of two switches."""


class Segment:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._prober = Prober(engine.config, engine.adjacencies, engine.outbox)
        self._ports = Ports(len(engine.config.switches))
        self._arp_refreshes: dict[Address, ArpRefresh] = {}
        self._ask_again_at = float("-inf")
        self.rounds = Rounds()
        self.pins = Pins(engine, self._prober)
        standby = engine.config.standby
        self._controllers = [engine.config.controller.address]
        self._controllers += [standby.partner] if standby else []
        engine.adjacencies.needed = self._needed
        self.learning = Learning(engine.tables, engine.outbox)
        self.misdirected = Misdirected(engine, self._controllers)
        self._first_pipelines: set[int] = set()
        self.rewire()

    def pipeline_found(self, switch: int, first_release: bool) -> None:
        """The first release's has none of `learning`, `source`, `misdirected` and `link_local`."""
        if first_release == (switch in self._first_pipelines):
            return
        self._first_pipelines ^= {switch}
        self.rewire()
        self.misdirected.write()
        if first_release:
            self._engine.outbox.warn(
                f"switch {self._engine.config.switches[switch].grpc} runs an earlier release's "
                "pipeline. Until it has this one's, stations are learned from untagged ARP alone, "
                "and traffic that a peer sends to the controller's address is lost."
            )

    def rewire(self) -> None:
        engine = self._engine
        # An exchange learns nothing: all its participants are in the config.
        full = bool(engine.config.routers) and not self._first_pipelines
        drop_link_local(engine.tables, bool(self._first_pipelines))
        engine.adjacencies.write_sources(full)
        self.learning.use_ports(learning_ports(engine.config) if full else set())
        self.misdirected.enabled = full

    def _needed(self, address: Address) -> bool:
        engine = self._engine
        return (
            address in engine.neighbours
            or address in engine.hops.by_address
            or address in engine.adjacencies.pins
            or address in self._controllers
        )

    def ask(self, address: Address) -> None:
        self._prober.ask(address)

    def awaits(self, seen: ArpSeen) -> bool:
        """Whether this is the first word from a station since it was probed."""
        engine = self._engine
        if self.pins.awaits(seen):
            return not engine.adjacencies.reject_reason(seen)
        return engine.adjacencies.macs.get(seen.address) == seen.mac and (
            (engine.twins is not None and engine.twins.awaits(seen))
            or (
                self._prober.awaits(seen.address)
                and engine.adjacencies.ports[seen.mac] == seen.port
            )
        )

    def arp(self, seen: ArpSeen, now: float) -> None:
        engine = self._engine
        controller, adjacencies = engine.config.controller, engine.adjacencies
        address = seen.address
        if contains(controller.virtual_next_hops, address):
            return
        if not contains(controller.subnet, address):
            self.heard(seen.mac, seen.port, now)
            return
        if engine.twins:
            engine.twins.answered(seen)
        if not self._is_station(seen.mac, seen.port, now):
            return
        if not (reject_reason := adjacencies.reject_reason(seen)):
            self.pins.agreed(seen)
        elif not self.pins.contradicted(seen, now):
            text = (
                f"ignored ARP from {format_address(address)} on port {seen.port}: {reject_reason}"
            )
            engine.outbox.warn_rarely("arp", text, now)
            if self.pins.cause(address):
                self.heard(seen.mac, seen.port, now)
            return
        self._prober.answered(address, now)
        hop = engine.hops.by_address.get(address)
        if hop and hop.routes and not engine.hops.located(hop):
            engine.reconsider()
        engine.hops.moved(adjacencies.learn(seen))
        if address == controller.address:
            engine.liveness.heard(now)

    def heard(self, mac: Mac, port: int, now: float) -> None:
        """A frame has come from this MAC, and names no address in our subnet."""
        adjacencies = self._engine.adjacencies
        if not self._is_station(mac, port, now):
            return
        if not (addresses := adjacencies.needed_at(mac)):
            adjacencies.place(mac, port)
        elif adjacencies.ports[mac] != port and now >= self._ask_again_at:
            # A stray frame moves nobody that we depend on. Its own answer does.
            self._ask_again_at = now + self._prober.interval_s
            self._prober.ask(addresses[0], (mac, port))

    def _is_station(self, mac: Mac, port: int, now: float) -> bool:
        engine = self._engine
        adjacencies = engine.adjacencies
        from_twin = engine.twins is not None and port == engine.twins.link_port
        if from_twin or not mac or is_multicast_mac(mac) or mac in _OWN_MACS:
            return False
        if mac in adjacencies.reserved:
            if mac not in adjacencies.claimed:
                adjacencies.claimed.add(mac)
                engine.reconsider()
            text = f"port {port} has a station with the MAC {format_mac(mac)}, which is a tag"
            engine.outbox.warn_rarely("tag as MAC", f"{text} and is being taken out of use", now)
            return False
        if adjacencies.full and mac not in adjacencies.ports:
            engine.outbox.warn_rarely(
                "stations",
                f"port {port} has a new station, and the table holds {MAX_STATIONS} already. "
                "The port with the most loses its oldest, whose frames are then flooded.",
                now,
            )
        return True

    def link_state(self, event: LinkState, now: float) -> None:
        engine = self._engine
        if not self._ports.lost(event):
            return
        if not self._ports.down_everywhere(event.port):
            if engine.twins:
                engine.twins.link_lost(event.switch, event.port, now)
            return
        adjacencies = engine.adjacencies
        for address in [
            a for a, mac in adjacencies.macs.items() if adjacencies.ports[mac] == event.port
        ]:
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
        if not any(reconciler.connected for reconciler in engine.tables.reconcilers):
            self._prober.pause()
            return
        self.pins.review()
        self.learning.tick(now)
        self._introduce(now)
        sought = *engine.neighbours, *self._controllers
        unknown = [address for address in sought if address not in engine.adjacencies.macs]
        hops = [] if engine.liveness.cut_off else engine.hops.by_address.values()
        self._prober.watch([*unknown, *self.pins.unconfirmed], filter(_needs_watching, hops), now)
        self.probe(now)

    def marker_back(self, switch: int, intact: bool, now: float) -> None:
        """This switch's part in a round is over. `intact` is False if packets may be lost."""
        if self.rounds.end(switch, intact):
            self._judge(now)
            if intact:
                self.probe(now)

    def probe(self, now: float) -> None:
        """Begin a round with the probes that are due, unless one is under way."""
        engine = self._engine
        while not self.rounds.awaited:
            sent = engine.liveness.routers.probe(self.ask, now)
            sent |= self._prober.probe(now) | self.pins.probe(now)
            if engine.twins:
                adjacencies = *engine.neighbours, *self._controllers, *engine.hops.by_address
                sent |= engine.twins.probe(adjacencies, now)
            if not sent:
                return
            self.rounds.begin()
            if not self.rounds.awaited:
                self._judge(now)

    def _judge(self, now: float) -> None:
        engine, intact = self._engine, self.rounds.intact
        if engine.twins:
            engine.twins.judge(intact, now)
        self.pins.judge(intact, now)
        engine.liveness.round_over(intact, now)
        flipped = [
            hop
            for hop in self._prober.judge(intact, now)
            # It may only have another MAC, and a session may have come up during the round.
            if hop.dead or (_needs_watching(hop) and not self.pins.undecided(hop.address))
        ]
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
        unsure = self.pins.unconfirmed
        for address, feed in engine.router_feeds.items():
            if address not in self._arp_refreshes:
                parts = feed.tags.router, engine.adjacencies, engine.outbox
                self._arp_refreshes[address] = ArpRefresh(*parts)
            if feed.neighbour.session:
                # The router may know the right MAC, and must not be told a wrong one.
                hops = (
                    hop
                    for hop in feed.tags.hops()
                    if hop.address not in unsure and not self.pins.undecided(hop.address)
                )
                self._arp_refreshes[address].tick(hops, now)


def _needs_watching(hop: NextHop) -> bool:
    """A peer's own session vouches for its address. Any other next hop in use is probed."""
    if hop.owner is None:
        return bool(hop.routes or hop.holders)
    return hop.owner.session is None and bool(hop.routes or (hop.holders and not hop.dead))
