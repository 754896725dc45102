"""Liveness beside the router, where the controller has no address and no session on the links."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from supercharger.core.l2.announcements import GAP_S
from supercharger.core.l2.arp import PROBE_MAC
from supercharger.core.l2.links import Segment, Segments, second_address
from supercharger.core.liveness.next_hops import NextHopLiveness, PairedLinks
from supercharger.core.liveness.probes import Prober
from supercharger.core.liveness.sessions import Consequences, Liveness
from supercharger.core.outputs import ArpRequest
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.model.addresses import (
    BROADCAST,
    Address,
    Family,
    Mac,
    family_of,
    first_address,
    is_link_local,
    last_address,
)
from supercharger.model.events import ArpSeen, BfdEvent, BfdState, Loss

SOUGHT = {Family.IPV4: 4096, Family.IPV6: 16}
"""The first addresses of a subnet, among which the router's is looked for."""

SEEK_AGAIN_S = 1.0


class LinkProber(Prober):
    """It asks a next hop as the router would, since a peer may shut its port on a strange MAC."""

    def __init__(self, site: Site, segments: Segments) -> None:
        super().__init__(site.config, site.adjacencies, site.outbox)
        self._segments, self._always = segments, ()
        self.crowds = Counter[Segment | None]()
        """The next hops that are watched on each link."""

    def ask(self, address: Address, place: tuple[Mac, int | None] | None = None) -> None:
        segment = self._segments.of(address)
        if segment and segment.router_mac:
            mac, _ = place or self._adjacencies.locate(address) or (BROADCAST, None)
            sender = segment.router_mac, segment.router_addresses.get(family_of(address), 0)
            self._outbox.add(ArpRequest(*sender, address, mac, segment.settings.peer_port))

    def interval_for(self, address: Address) -> float:
        """The answers go to the router, so on an exchange's LAN they must stay few."""
        return max(self.interval_s, self.crowds[self._segments.of(address)] * GAP_S)


class RouterSession(Liveness):
    """Nothing is kept when it ends, for whatever reason: the router's own routes are right."""

    def __init__(self, site: Site, engine: Consequences) -> None:
        super().__init__(site, engine)
        assert site.segments
        self.prober: LinkProber = LinkProber(site, site.segments)

    def session_down(self, neighbour: Neighbour, reason: str, loss: Loss, now: float) -> None:
        if neighbour.session:
            self.fail(neighbour, reason, now)

    def bfd(self, neighbour: Neighbour, event: BfdEvent, now: float) -> None:
        if event.state is BfdState.DOWN:
            neighbour.bfd_up = False
            neighbour.bfd_failures += 1
            self.fail(neighbour, "BFD is down", now, vanished=True)
        elif event.state is not BfdState.QUIET:
            super().bfd(neighbour, event, now)


class LinkLiveness(NextHopLiveness):
    """Learns the router and the next hops from the ARP and ND that cross each link."""

    def __init__(
        self, site: Site, liveness: Liveness, switch_pair: PairedLinks | None, engine: Consequences
    ) -> None:
        super().__init__(site, liveness, switch_pair, engine)
        assert site.segments and isinstance(liveness, RouterSession)
        self._segments, self._link_prober = site.segments, liveness.prober
        self._trusted_at: dict[NextHop, float] = {}
        self._seeking: dict[tuple[Segment, Family], tuple[Iterator[Address], float]] = {}

    def awaits(self, seen: ArpSeen) -> bool:
        place = self._site.adjacencies.locate(seen.address)
        return place == (seen.mac, seen.port) and self._prober.awaits(seen.address)

    def arp(self, seen: ArpSeen, now: float) -> None:
        site, segment = self._site, self._segments.at(seen.port, seen.vlan)
        if segment is None or not site.arp.is_station(seen.mac, seen.port, now):
            return
        if seen.port == segment.settings.router_port:
            self._router_seen(segment, seen)
        elif self._segments.of(seen.address) is segment:
            self._prober.answered(seen.address, now)
            hop = site.hops.by_address.get(seen.address)
            unknown = hop and hop.routes and not site.hops.located(hop)
            site.hops.moved(site.adjacencies.learn(seen))
            if hop and hop.dead:
                self._returned(hop, now)
            elif unknown and hop and site.hops.located(hop):
                self._engine.reconsider()

    def _returned(self, hop: NextHop, now: float) -> None:
        """The router may use its routes again at once, so it must come before a dead backup."""
        hop.dead, hop.held_down = False, True
        self._trusted_at[hop] = now + self._site.config.timers.hold_down_s
        self._site.outbox.info(f"next hop {hop.name} answers again")
        self._engine.peer_changed()
        self._engine.reconsider()

    def tick(self, now: float) -> None:
        for hop in [hop for hop, at in self._trusted_at.items() if now >= at]:
            del self._trusted_at[hop]
            hop.held_down = False
            self._engine.peer_changed()
        super().tick(now)

    def _router_seen(self, segment: Segment, seen: ArpSeen) -> None:
        family, address = family_of(seen.address), seen.address
        before = segment.router_mac, dict(segment.router_addresses)
        if self._segments.of(address) is segment:
            if segment.settings.router_addresses.get(family, address) != address:
                return
            # It may have several there. The first serves as well as any.
            if segment.router_mac != seen.mac or family not in segment.router_addresses:
                segment.router_addresses[family] = address
            segment.router_mac = seen.mac
        elif address and not is_link_local(address):
            segment.second_addresses[family] = address
        segment.router_mac = segment.router_mac or seen.mac
        if before != (segment.router_mac, segment.router_addresses):
            self._segments.write()
            self._site.hops.moved(self._site.hops.by_address)
            self._engine.reconsider()

    def ask_for_second_addresses(self) -> None:
        """An answer shows that the router can reach a link's pool. No peer sees these."""
        for segment in self._segments:
            port = segment.settings.router_port
            for family, pool in segment.settings.pools.items():
                known = segment.second_addresses.get(family)
                target = second_address(pool)[0]
                if known == target:
                    del segment.second_addresses[family]
                self._site.outbox.add(ArpRequest(PROBE_MAC, 0, target, BROADCAST, port))

    def heard(self, mac: Mac, port: int, now: float) -> None:
        """A wire has no use for a MAC without an address."""

    def _watch(self, now: float) -> None:
        hops = [hop for hop in self._site.hops.by_address.values() if hop.routes or hop.holders]
        links = {hop: self._segments.of(hop.address) for hop in hops}
        self._link_prober.crowds = Counter(links.values())
        self._prober.watch((), [h for h, link in links.items() if link and link.router_mac], now)
        for segment in self._segments:
            for family in segment.settings.subnets:
                if not (segment.router_mac and family in segment.router_addresses):
                    self._seek_router(segment, family, now)
        self.probe(now)

    def _seek_router(self, segment: Segment, family: Family, now: float) -> None:
        """A site that has long been running may send no ARP for hours. No peer sees these."""
        addresses, due = self._seeking.get((segment, family), (iter(()), now))
        if now < due:
            return
        if (address := next(addresses, None)) is None:
            addresses = self._candidates(segment, family)
            wait_s = SEEK_AGAIN_S if (segment, family) in self._seeking else 0
        else:
            port, wait_s = segment.settings.router_port, GAP_S
            self._site.outbox.add(ArpRequest(PROBE_MAC, 0, address, BROADCAST, port))
        self._seeking[segment, family] = addresses, now + wait_s

    def _candidates(self, segment: Segment, family: Family) -> Iterator[Address]:
        if known := segment.router_addresses.get(family):
            return iter([known])
        subnet = segment.settings.subnets[family]
        first, last = first_address(subnet), last_address(subnet)
        if last - first > 1:
            first, last = first + 1, last - (family is Family.IPV4)
        return islice(range(first, last + 1), SOUGHT[family])
