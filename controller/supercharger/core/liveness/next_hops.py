"""What ARP and the ports' links say of the next hops: where each is, and whether it is there."""

from collections.abc import Iterable
from typing import Protocol

from supercharger.core.liveness.link_state import Ports
from supercharger.core.liveness.probe_rounds import Rounds
from supercharger.core.liveness.sessions import Consequences, Liveness
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.model.addresses import (
    Address,
    Mac,
    contains,
    family_of,
    format_address,
    is_stand_in,
)
from supercharger.model.events import ArpSeen, LinkState


class PairedLinks(Protocol):
    """With two switches: what watches each host's two links."""

    def awaits(self, seen: ArpSeen) -> bool: ...
    def answered(self, seen: ArpSeen) -> None: ...
    def link_lost(self, switch: int, port: int, now: float) -> None: ...
    def probe(self, addresses: Iterable[Address], now: float) -> bool: ...
    def judge(self, intact: bool, now: float) -> None: ...


class NextHopLiveness:
    def __init__(
        self, site: Site, liveness: Liveness, switch_pair: PairedLinks | None, engine: Consequences
    ) -> None:
        self._site, self._liveness, self._switch_pair, self._engine = (
            site,
            liveness,
            switch_pair,
            engine,
        )
        self._prober, self.pins = liveness.prober, liveness.pins
        self._ports = Ports(len(site.config.switches))
        self._ask_again_at = float("-inf")
        self.rounds = Rounds()
        liveness.routers.start_round = self.probe

    def awaits(self, seen: ArpSeen) -> bool:
        """Whether this is the first word from a station since it was probed."""
        site = self._site
        if self.pins.awaits(seen):
            return not site.adjacencies.reject_reason(seen)
        return site.adjacencies.macs.get(seen.address) == seen.mac and (
            (self._switch_pair is not None and self._switch_pair.awaits(seen))
            or (self._prober.awaits(seen.address) and site.adjacencies.ports[seen.mac] == seen.port)
        )

    def arp(self, seen: ArpSeen, now: float) -> None:
        self._learn(seen, now)
        neighbour = self._site.neighbours.get(seen.address)
        if neighbour and self._site.adjacencies.macs.get(seen.address) == seen.mac:
            self._liveness.routers.answered(neighbour)

    def _learn(self, seen: ArpSeen, now: float) -> None:
        site = self._site
        controller, adjacencies = site.config.controller, site.adjacencies
        address = seen.address
        if any(contains(pool, address) for pool in controller.pools.values()):
            return
        if not any(contains(subnet, address) for subnet in controller.subnets.values()):
            self.heard(seen.mac, seen.port, now)
            return
        if self._switch_pair:
            self._switch_pair.answered(seen)
        if not site.arp.is_station(seen.mac, seen.port, now):
            return
        if not (reject_reason := adjacencies.reject_reason(seen)):
            self.pins.agreed(seen)
        elif not self.pins.contradicted(seen, now):
            sender = f"{family_of(address).resolver} from {format_address(address)}"
            text = f"ignored {sender} on port {seen.port}: {reject_reason}"
            site.outbox.warn_rarely("arp", text, now)
            if self.pins.cause(address):
                self.heard(seen.mac, seen.port, now)
            return
        self._prober.answered(address, now)
        hop = site.hops.by_address.get(address)
        if hop and hop.routes and not site.hops.located(hop):
            self._engine.reconsider()
        site.hops.moved(adjacencies.learn(seen))
        if address in controller.addresses.values():
            self._liveness.heard(now)

    def heard(self, mac: Mac, port: int, now: float) -> None:
        """A frame has come from this MAC, and names no address in our subnet."""
        site, adjacencies = self._site, self._site.adjacencies
        if not site.arp.is_station(mac, port, now):
            return
        if not (addresses := adjacencies.needed_at(mac)):
            adjacencies.place(mac, port)
        elif adjacencies.ports[mac] != port and now >= self._ask_again_at:
            # A stray frame moves nobody that we depend on. Its own answer does.
            self._ask_again_at = now + self._prober.interval_s
            self._prober.ask(addresses[0], (mac, port))

    def link_state(self, event: LinkState, now: float) -> None:
        site = self._site
        if not self._ports.lost(event):
            return
        if not self._ports.down_everywhere(event.port):
            if self._switch_pair:
                self._switch_pair.link_lost(event.switch, event.port, now)
            return
        adjacencies = site.adjacencies
        for address in [
            a for a, mac in adjacencies.macs.items() if adjacencies.locate(a) == (mac, event.port)
        ]:
            hop = site.hops.by_address.get(address)
            if neighbour := site.neighbours.get(address):
                reason = f"port {event.port} has lost its link"
                self._liveness.fail(neighbour, reason, now, vanished=True)
            elif hop and not hop.dead:
                if hop.health is not Health.DOWN:
                    hop.seen_by("link")
                hop.dead = True
                self._prober.doubt(address)
                site.outbox.warn(f"next hop {hop.name}: port {event.port} has lost its link")
                self._engine.next_hops_changed()
                self._engine.reconsider()

    def tick(self, now: float) -> None:
        site = self._site
        if site.can_probe:
            self._watch(now)
        else:
            self._prober.pause()
        for hop in list(site.hops.by_address.values()):
            if hop.dead and hop.owner and hop.owner.expected_by is not None:
                self._liveness.fail(hop.owner, _silence(hop, "it"), now, vanished=True)

    def _watch(self, now: float) -> None:
        site = self._site
        self.pins.review()
        site.arp.learning.tick(now)
        sought = *site.neighbours, *site.controllers
        unknown = [address for address in sought if address not in site.adjacencies.macs]
        unknown = [address for address in unknown if not is_stand_in(address)]
        hops = [] if self._liveness.cut_off else site.hops.by_address.values()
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
        site = self._site
        while site.can_probe and not self.rounds.awaited:
            sent = self._liveness.routers.probe(self._prober.ask, now)
            sent |= self._prober.probe(now) | self.pins.probe(now)
            if self._switch_pair:
                adjacencies = *site.neighbours, *site.controllers, *site.hops.by_address
                sent |= self._switch_pair.probe(adjacencies, now)
            if not sent:
                return
            self.rounds.begin()
            if not self.rounds.awaited:
                self._judge(now)

    def _judge(self, now: float) -> None:
        site, intact = self._site, self.rounds.intact
        if self._switch_pair:
            self._switch_pair.judge(intact, now)
        self.pins.judge(intact, now)
        self._liveness.round_over(intact, now)
        flipped = [
            hop
            for hop in self._prober.judge(intact, now)
            # It may only have another MAC, and a session may have come up during the round.
            if hop.dead or (_needs_watching(hop) and not self.pins.undecided(hop.address))
        ]
        for hop in flipped:
            if hop.owner is None and hop.health is not Health.DOWN:
                hop.seen_by("probe")
            hop.dead = not hop.dead
            if hop.dead:
                site.outbox.warn(_silence(hop, f"next hop {hop.name}"))
            else:
                site.outbox.info(f"next hop {hop.name} answers again")
        if flipped:
            self._engine.next_hops_changed()
            self._engine.reconsider()


def _silence(hop: NextHop, name: str) -> str:
    return f"{name} does not answer {family_of(hop.address).resolver}"


def _needs_watching(hop: NextHop) -> bool:
    """A peer's own session vouches for its address. Any other next hop in use is probed."""
    if hop.owner is None:
        return bool(hop.routes or hop.holders)
    return hop.owner.session is None and bool(hop.routes or (hop.holders and not hop.dead))


def believe_group(hops: tuple[NextHop, ...], active: NextHop) -> None:
    """The next hops that an adopted group has passed over must be down, unless we know better."""
    for hop in hops[: hops.index(active)]:
        if hop.owner is None:
            hop.dead = hop.dead or not hop.peers or hop.health is Health.UP
        elif not hop.owner.sessions:
            hop.dead = True
            hop.owner.health, hop.owner.expected_by = Health.DOWN, None
    if active.owner is None and any(hop.health is not Health.DOWN for hop in hops):
        active.dead = False
