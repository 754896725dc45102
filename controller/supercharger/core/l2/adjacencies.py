"""Who is where on the segment, and the entries of `bridge` and `source` that follow.

Every MAC that is heard gets its port. Only the addresses in the controller's subnets are kept.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping

from supercharger import config
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Key
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.metadata import AddressMetadata
from supercharger.core.dataplane.state import WantedState
from supercharger.model.addresses import Address, Family, Mac, family_of, format_address, format_mac
from supercharger.model.events import ArpSeen

MAX_STATIONS = 4000

_KNOWN = schema.source.no_action()


class Adjacencies:
    def __init__(self, tables: WantedState, pins: Iterable[config.Pin]) -> None:
        self._tables = tables
        self.macs: dict[Address, Mac] = {}
        self.ports: dict[Mac, int] = {}
        self._addresses: dict[Mac, set[Address]] = {}
        self._on_port: dict[int, dict[Mac, None]] = defaultdict(dict)
        """The one that was heard last comes last."""
        self.reserved: Counter[Mac] = Counter()
        """The MACs that are tags, and of how many routers."""
        self.claimed: dict[Mac, int] = {}
        """The tags that a station has turned out to have as its real MAC, and its port."""
        self.needed: Callable[[Address], bool] = lambda address: True
        """Whether we depend on an address, so that its station never makes way for another."""
        self._with_sources = False
        self.families = [Family.IPV4]
        self.pins: dict[Address, config.Pin] = {}
        self.pin(pins)

    def pin(self, pins: Iterable[config.Pin]) -> None:
        before, self.pins = self.pins, {pin.address: pin for pin in pins}
        for pin in self.pins.values():
            old = before.get(pin.address)
            unchanged = old is not None and (old.mac, old.port) == (pin.mac, pin.port)
            if pin.mac is not None and pin.port is not None and not unchanged:
                self.learn(ArpSeen(pin.address, pin.mac, pin.port))

    def write_sources(self, wanted: bool) -> None:
        """Whether to tell the switch which senders it need not report."""
        self._with_sources = wanted
        for mac, port in self.ports.items():
            self._write_source(mac, port)

    def _write_source(self, mac: Mac, port: int) -> None:
        known = self._with_sources and self.ports.get(mac) == port
        self._tables.put(*schema.source.slot(port=port, mac=mac), _KNOWN if known else None)

    def locate(self, address: Address) -> tuple[Mac, int] | None:
        mac = self.macs.get(address)
        return None if mac is None else (mac, self.ports[mac])

    def located(self, address: Address) -> bool:
        return address in self.macs

    def name_of(self, address: Address) -> str:
        return format_address(address)

    def send_to(self, address: Address, metadata: bytes) -> Action:
        """The action in `next_hop` for a located address."""
        mac = self.macs[address]
        return schema.next_hop.send_to(mac=mac, port=self.ports[mac], metadata=metadata)

    def needed_at(self, mac: Mac) -> list[Address]:
        return [address for address in self._addresses.get(mac, ()) if self.needed(address)]

    @property
    def full(self) -> bool:
        return len(self.ports) >= MAX_STATIONS

    def reject_reason(self, seen: ArpSeen) -> str | None:
        """What in the config contradicts this ARP packet."""
        pin = self.pins.get(seen.address)
        if pin and pin.mac not in (None, seen.mac):
            return f"the config gives it another MAC than {format_mac(seen.mac)}"
        return self.wrong_port(seen)

    def wrong_port(self, seen: ArpSeen) -> str | None:
        # A MAC is on one port, so borrowing a pinned station's MAC would move that station.
        for address in {seen.address, *self._addresses.get(seen.mac, ())}:
            pin = self.pins.get(address)
            if pin and pin.port not in (None, seen.port):
                return f"the config has {format_address(address)} on port {pin.port}"
        return None

    def learn(self, seen: ArpSeen) -> set[Address]:
        """Returns the addresses whose MAC or port has changed."""
        address, mac, port = seen[:3]
        known = address in self.macs
        if self.macs.get(address) == mac or not (
            known or len(self.macs) < MAX_STATIONS or self.needed(address)
        ):
            return self.place(mac, port)
        self.forget(address)
        moved = self.place(mac, port)
        self.macs[address] = mac
        self._addresses[mac].add(address)
        if sum(family_of(each) is family_of(address) for each in self._addresses[mac]) == 1:
            self._write(mac)
        return moved | {address}

    def place(self, mac: Mac, port: int) -> set[Address]:
        """Frames for this MAC go to this port. Returns the addresses that have moved with it."""
        old = self.ports.get(mac)
        if old is None and self.full:
            self._make_room()
        if old is not None:
            del self._on_port[old][mac]
        self._on_port[port][mac] = None
        if old == port:
            return set()
        self.ports[mac] = port
        addresses = self._addresses.setdefault(mac, set())
        self._write(mac)
        for each in {port} if old is None else {old, port}:
            self._write_source(mac, each)
        self._flood_if_full()
        return set(addresses)

    def forget(self, address: Address) -> None:
        mac = self.macs.pop(address, None)
        if mac is not None:
            self._addresses[mac].remove(address)
            if self._addresses[mac]:
                self._write(mac)
            else:
                self._remove(mac)
                self._flood_if_full()

    def adopt(self, bridge: Mapping[Key, Action]) -> None:
        """Take over the stations that an earlier controller has put in the switch."""
        for key, action in bridge.items():
            mac, port = schema.bridge.read(key).mac, schema.bridge.port_of(action)
            if port is None or mac in self.reserved:
                continue
            if facts := AddressMetadata.decode(action.metadata):
                for address in filter(None, (facts.address, facts.address6)):
                    self.adopt_address(ArpSeen(address, mac, port))
            if not self.needed_at(mac):
                self.place(mac, port)

    def adopt_address(self, seen: ArpSeen) -> None:
        """A pinned MAC without a port locates nothing, and the switch's tags need the station."""
        if not (self.reject_reason if seen.address in self.macs else self.wrong_port)(seen):
            self.learn(seen)

    def _write(self, mac: Mac) -> None:
        addresses = self.needed_at(mac) or self._addresses[mac]
        lowest = {family_of(address): address for address in sorted(addresses, reverse=True)}
        metadata = AddressMetadata(*sorted(lowest.values())).encode() if lowest else b""
        self._tables.put(*schema.bridge.slot(mac), schema.bridge.forward(self.ports[mac], metadata))

    def _remove(self, mac: Mac) -> None:
        for address in self._addresses.pop(mac):
            del self.macs[address]
        port = self.ports.pop(mac)
        del self._on_port[port][mac]
        self._write_source(mac, port)
        self._tables.remove(*schema.bridge.slot(mac))

    def _make_room(self) -> None:
        """The port with the most stations pays, so one that invents MACs harms no other."""
        ports = sorted(self._on_port.values(), key=len, reverse=True)
        spare = (mac for macs in ports for mac in macs if not self.needed_at(mac))
        if (mac := next(spare, None)) is not None:
            self._remove(mac)

    def _flood_if_full(self) -> None:
        """An unknown MAC that looks like a tag may now be a station that had to make way."""
        for family in self.families:
            segment = tables_of(family).segment
            flood = segment.no_action() if self.full else None
            self._tables.put(*segment.slot(family.default_route), flood)

    def reserve(self, tag: Mac) -> None:
        """Keep frames for this tag from being flooded, whichever port they come from."""
        self.reserved[tag] += 1
        self._tables.put(*schema.bridge.slot(tag), schema.bridge.foreign_tag())

    def unreserve(self, tag: Mac) -> None:
        self.reserved[tag] -= 1
        if not self.reserved[tag]:
            del self.reserved[tag]
            self._tables.remove(*schema.bridge.slot(tag))
            # Otherwise the same routes would make the same tag again.
            if tag in self.claimed:
                self.place(tag, self.claimed.pop(tag))
