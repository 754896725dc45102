"""Beside the router each link is a segment of its own, in which the switch is a wire."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

from supercharger.config.beside import LinkConfig
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Found, Key, Slot, exact
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.metadata import LinkMetadata
from supercharger.core.dataplane.state import WantedState
from supercharger.core.l2.adjacencies import MAX_STATIONS, Adjacencies
from supercharger.model.addresses import (
    Address,
    Family,
    Mac,
    Prefix,
    contains,
    family_of,
    first_address,
    format_address,
    last_address,
    make_prefix,
    prefix_length,
)
from supercharger.model.events import ArpSeen

_LINK, _PAIR, _ANY_OTHER = 3, 2, 1
"""The priorities of the entries in `link`."""


def second_address(pool: Prefix) -> tuple[Address, Prefix]:
    """Our advice to the router: twice the pool as a subnet, and its other half's first host."""
    subnet = make_prefix(first_address(pool), max(prefix_length(pool) - 1, 0))
    lower = first_address(pool) == first_address(subnet)
    return (last_address(pool) + 2 if lower else first_address(subnet) + 1), subnet


@dataclass(eq=False, slots=True)
class Segment:
    settings: LinkConfig
    number: int
    """The switch takes the router on each link for another router, with tags of its own."""
    router_mac: Mac | None = None
    router_addresses: dict[Family, Address] = field(default_factory=dict)
    second_addresses: dict[Family, Address] = field(default_factory=dict)
    """Those outside the subnet from which the router has asked, as it does for the pool."""
    drained: bool = False

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def vlan(self) -> int:
        return self.settings.vlan or 0

    def slot(self, port: int) -> Slot:
        return schema.link.slot(port=exact(port), vlan=exact(self.vlan), priority=_LINK)

    def name_of(self, address: Address) -> str:
        """A link's only peer goes by the link's name."""
        family = family_of(address)
        subnet = self.settings.subnets[family]
        alone = last_address(subnet) - first_address(subnet) < 4
        if alone or self.settings.peer_addresses.get(family) == address:
            return self.name
        return f"{self.name}:{format_address(address)}"


class Segments:
    def __init__(self, links: Sequence[LinkConfig], tables: WantedState) -> None:
        self._tables = tables
        self._all = [
            Segment(link, number, router_addresses=link.router_addresses)
            for number, link in enumerate(links, 1)
        ]
        self._at = {
            (port, segment.vlan): segment
            for segment in self
            for port in (segment.settings.router_port, segment.settings.peer_port)
        }
        self._subnets = [(p, each) for each in self for p in each.settings.subnets.values()]
        self._pools = [(p, each) for each in self for p in each.settings.pools.values()]
        self._written: dict[Slot, Action] = {}
        self.write()

    def __iter__(self) -> Iterator[Segment]:
        return iter(self._all)

    def at(self, port: int, vlan: int) -> Segment | None:
        return self._at.get((port, vlan))

    def of(self, address: Address) -> Segment | None:
        return next((each for subnet, each in self._subnets if contains(subnet, address)), None)

    def of_pool(self, address: Address) -> Segment | None:
        return next((each for pool, each in self._pools if contains(pool, address)), None)

    def vlan_for(self, address: Address) -> int:
        """Of a frame that asks for this address, or announces it."""
        seconds = (each for pool, each in self._pools if second_address(pool)[0] == address)
        segment = self.of(address) or self.of_pool(address) or next(seconds, None)
        return segment.vlan if segment else 0

    def write(self) -> None:
        wanted = dict(self._entries())
        for slot in self._written.keys() - wanted.keys():
            self._tables.remove(*slot)
        for slot, action in wanted.items():
            self._tables.put(*slot, action)
        self._written = wanted

    def _entries(self) -> Iterator[tuple[Slot, Action]]:
        link, leads_to = schema.link, defaultdict[int, set[int]](set)
        for segment in self:
            inner, outer = segment.settings.router_port, segment.settings.peer_port
            addresses = list(segment.router_addresses.values())
            stored = LinkMetadata(segment.router_mac, addresses).encode()
            router = segment.number
            yield segment.slot(inner), link.router_side(router=router, port=outer, metadata=stored)
            yield segment.slot(outer), link.peer_side(inner)
            leads_to[inner].add(outer)
            leads_to[outer].add(inner)
            for family, pool in segment.settings.pools.items():
                responder = tables_of(family).responder
                yield responder.slot(router=router, target=pool), responder.in_pool()
        # What is no link's crosses too, but only between ports that lead nowhere else.
        for port, (other, *more) in leads_to.items():
            if not more and leads_to[other] == {port}:
                yield link.slot(port=exact(port), priority=_PAIR), link.pass_through(other)
        yield link.slot(priority=_ANY_OTHER), link.no_link()

    def adopt(self, found: Found) -> None:
        """Each link keeps its number, and so its tags, wherever it now is in the config."""
        numbers = {schema.link.router_of(action) for _, action in schema.link.entries(found)}
        new = []
        for segment in self:
            table, key = segment.slot(segment.settings.router_port)
            action = found[table].get(key)
            if action and (number := schema.link.router_of(action)):
                segment.number = number
                self._remember(segment, LinkMetadata.decode(action.metadata))
            else:
                new.append(segment)
        for segment, number in zip(new, (n for n in count(1) if n not in numbers), strict=False):
            segment.number = number
        self.write()

    def _remember(self, segment: Segment, stored: LinkMetadata | None) -> None:
        if stored is None:
            return
        segment.router_mac = stored.router_mac or segment.router_mac
        for address in stored.router_addresses:
            if self.of(address) is segment:
                segment.router_addresses[family_of(address)] = address
        segment.router_addresses |= segment.settings.router_addresses


class LinkAdjacencies(Adjacencies):
    """An address tells its link, and so its port. One MAC may be on several links."""

    def __init__(self, tables: WantedState, segments: Segments) -> None:
        super().__init__(tables, ())
        self._segments = segments
        self._on: dict[Address, Segment] = {}

    def locate(self, address: Address) -> tuple[Mac, int] | None:
        segment = self._on.get(address)
        return (self.macs[address], segment.settings.peer_port) if segment else None

    def name_of(self, address: Address) -> str:
        segment = self._segments.of(address)
        return segment.name_of(address) if segment else super().name_of(address)

    def send_to(self, address: Address, metadata: bytes) -> Action:
        """A frame may come from another link, so it is made to look as the router's on this one."""
        segment = self._on[address]
        assert segment.router_mac is not None
        mac, port, source = self.macs[address], segment.settings.peer_port, segment.router_mac
        if segment.vlan:
            return schema.next_hop.send_on_vlan(
                mac=mac, port=port, source=source, vlan=segment.vlan, metadata=metadata
            )
        return schema.next_hop.send_on_link(mac=mac, port=port, source=source, metadata=metadata)

    def located(self, address: Address) -> bool:
        return address in self._on and self._on[address].router_mac is not None

    def learn(self, seen: ArpSeen) -> set[Address]:
        address, segment = seen.address, self._segments.of(seen.address)
        if segment is None or seen.port != segment.settings.peer_port:
            return set()
        old = self.macs.get(address)
        room = old is not None or len(self.macs) < MAX_STATIONS or self.needed(address)
        if old == seen.mac or not room:
            return set()
        self.macs[address], self._on[address] = seen.mac, segment
        self.ports[seen.mac] = seen.port
        if old is not None and old not in self.macs.values():
            del self.ports[old]
        return {address}

    def adopt(self, bridge: Mapping[Key, Action]) -> None:
        """The next hops' own entries say all that there is."""

    def adopt_address(self, seen: ArpSeen) -> None:
        self.learn(seen)

    def write_sources(self, wanted: bool) -> None:
        """A wire need not know its senders."""

    def reserve(self, tag: Mac) -> None:
        """From anywhere but the router's side of its own link, a tag crosses as any MAC does."""
        self.reserved[tag] += 1

    def unreserve(self, tag: Mac) -> None:
        self.reserved[tag] -= 1
        if not self.reserved[tag]:
            del self.reserved[tag]
            if tag in self.claimed:
                self.ports[tag] = self.claimed.pop(tag)
