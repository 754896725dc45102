"""Real next hops: whether each is alive, and its entry in `next_hop`."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from supercharger.core.dataplane.entries import Slot
from supercharger.core.dataplane.ids import IdAllocator
from supercharger.core.dataplane.metadata import AddressMetadata
from supercharger.core.dataplane.schema import next_hop
from supercharger.core.dataplane.state import WantedState
from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.model.addresses import Address, format_address

MAX_NEXT_HOPS = 4095
MAX_THIRD_PARTIES_PER_PEER = 1024


@dataclass(eq=False, slots=True)
class NextHop:
    address: Address
    owner: Neighbour | None = None
    """The peer with this address. A third party has none."""
    peers: Counter[Neighbour] = field(default_factory=Counter)
    """Those that announce it, with their routes. Its owner stays, and so does the last one."""
    routes: int = 0
    dead: bool = False
    """It is known not to answer, whatever BGP says."""
    wrong_mac: bool = False
    """It no longer has the MAC that the config gives it, so it gets what has no other way."""
    held_down: bool = False
    """On a link: it was dead and answers again. For now it gets what has no other way."""
    doubted: bool = False
    """A switch has just taken traffic off it, for want of echoes."""
    silent: bool = False
    """Its echoes have stopped. It may forward all the same, so it gets what has no other way."""
    witness: str | None = None
    """What saw its last failure first."""
    witnesses: Counter[str] = field(default_factory=Counter)
    number: int = 0
    """Its key in the switch, for as long as it has holders."""
    holders: int = 0
    label: str = ""
    """Its name, if it has no owner."""

    @property
    def health(self) -> Health:
        if self.dead:
            return Health.DOWN
        health = min((peer.effective_health for peer in self.peers), default=Health.UP)
        drained = self.owner and self.owner.drained
        last_resort = self.wrong_mac or self.silent or self.held_down or drained
        return max(health, Health.RECOVERING) if last_resort else health

    @property
    def speaker(self) -> Neighbour | None:
        """The peer with this address, whether its session is ours or the router's."""
        return self.owner or next((p for p in self.peers if p.address == self.address), None)

    def seen_by(self, witness: str) -> None:
        """It has failed. Its echoes may have shown that already."""
        if not self.silent:
            self.witness = "echo" if self.doubted else witness
            self.witnesses[self.witness] += 1

    def announced(self, peer: Neighbour) -> bool:
        """Count a new route. True if the health may have changed."""
        self.routes += 1
        self.peers[peer] += 1
        return self.peers[peer] == 1 and (self._prune() or len(self.peers) > 1 or not self.owner)

    def withdrawn(self, peer: Neighbour) -> bool:
        self.routes -= 1
        self.peers[peer] -= 1
        return not self.peers[peer] and self._prune()

    def _prune(self) -> bool:
        gone = [peer for peer, routes in self.peers.items() if not (routes or peer is self.owner)]
        if len(gone) == len(self.peers):
            return False
        for peer in gone:
            del self.peers[peer]
        return bool(gone)

    @property
    def name(self) -> str:
        return self.owner.name if self.owner else self.label or format_address(self.address)

    @property
    def slot(self) -> Slot:
        return next_hop.slot(self.number)


class NextHops:
    def __init__(self, tables: WantedState, adjacencies: Adjacencies) -> None:
        self._tables = tables
        self._adjacencies = adjacencies
        self._numbers = IdAllocator(MAX_NEXT_HOPS)
        self.by_address: dict[Address, NextHop] = {}

    def get(self, address: Address) -> NextHop:
        hop = self.by_address.get(address)
        if hop is None:
            hop = self.by_address[address] = NextHop(address)
            hop.label = self._adjacencies.name_of(address)
        return hop

    def announced_by(self, peer: Neighbour) -> int:
        return sum(peer in hop.peers for hop in self.by_address.values())

    def located(self, hop: NextHop) -> bool:
        return self._adjacencies.located(hop.address)

    def has_number(self, number: int) -> bool:
        return next_hop.get(self._tables.wanted, number) is not None

    def hold(self, hop: NextHop, number: int | None = None) -> bool:
        """Keep a located hop in the switch, under one number, until `release`."""
        if not hop.holders:
            number = number or self._numbers.take()
            if number is None:
                return False
            self._numbers.claim(number)
            hop.number = number
        hop.holders += 1
        self.write(hop)
        return True

    def release(self, hop: NextHop) -> None:
        hop.holders -= 1
        if not hop.holders:
            self._tables.remove(*hop.slot)
            self._numbers.give_back(hop.number)
            hop.number = 0
            self.forget_if_unused(hop)

    def write(self, hop: NextHop, urgent: bool = False) -> None:
        if hop.holders and self.located(hop):
            stored = AddressMetadata(hop.address).encode()
            self._tables.put(*hop.slot, self._adjacencies.send_to(hop.address, stored), urgent)

    def moved(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            if hop := self.by_address.get(address):
                self.write(hop, urgent=True)

    def forget_if_unused(self, hop: NextHop) -> None:
        if not (hop.routes or hop.holders or hop.owner):
            del self.by_address[hop.address]
