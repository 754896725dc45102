"""Who is where on the segment, learned from ARP, and the `bridge` entries that follow."""

from collections import Counter
from collections.abc import Iterable

from supercharger import config
from supercharger.core import notes
from supercharger.core.stages import Action, Table
from supercharger.core.tables import Tables
from supercharger.model import Address, ArpSeen, Mac, format_address, format_mac

MAX_STATIONS = 4000


class Stations:
    def __init__(self, tables: Tables, pins: Iterable[config.Pin]) -> None:
        self._tables = tables
        self.macs: dict[Address, Mac] = {}
        self.ports: dict[Mac, int] = {}
        self._addresses: dict[Mac, set[Address]] = {}
        self.reserved: Counter[Mac] = Counter()
        """The MACs that are tags, and of how many routers."""
        self.claimed: set[Mac] = set()
        """The tags that a station has turned out to have as its real MAC."""
        self.pin(pins)

    def pin(self, pins: Iterable[config.Pin]) -> None:
        self._pins = {pin.address: pin for pin in pins}
        for pin in self._pins.values():
            if pin.mac is not None and pin.port is not None:
                self.learn(ArpSeen(pin.address, pin.mac, pin.port))

    def locate(self, address: Address) -> tuple[Mac, int] | None:
        mac = self.macs.get(address)
        return None if mac is None else (mac, self.ports[mac])

    @property
    def full(self) -> bool:
        return len(self.macs) >= MAX_STATIONS

    def objection(self, seen: ArpSeen) -> str | None:
        """What in the config contradicts this ARP packet."""
        pin = self._pins.get(seen.address)
        if pin and pin.mac not in (None, seen.mac):
            return f"the config gives it another MAC than {format_mac(seen.mac)}"
        # A MAC is on one port, so borrowing a pinned station's MAC would move that station.
        for address in {seen.address, *self._addresses.get(seen.mac, ())}:
            pin = self._pins.get(address)
            if pin and pin.port not in (None, seen.port):
                return f"the config has {format_address(address)} on port {pin.port}"
        return None

    def learn(self, seen: ArpSeen) -> set[Address]:
        """Returns the addresses whose MAC or port has changed."""
        address, mac, port, _ = seen
        moved = set()
        old = self.macs.get(address)
        if old != mac:
            moved.add(address)
            self.macs[address] = mac
            self._addresses.setdefault(mac, set()).add(address)
            if old is not None:
                self._addresses[old].remove(address)
                if not self._addresses[old]:
                    del self._addresses[old], self.ports[old]
                    self._tables.remove(Table.BRIDGE, (old,))
        if self.ports.get(mac) != port:
            moved |= self._addresses[mac]
            self.ports[mac] = port
            note = notes.write(address=format_address(address))
            self._tables.put(Table.BRIDGE, (mac,), Action("forward", (port,), note))
        return moved

    def reserve(self, tag: Mac) -> None:
        """Keep frames for this tag from being flooded, whichever port they come from."""
        self.reserved[tag] += 1
        self._tables.put(Table.BRIDGE, (tag,), Action("foreign_tag"))

    def unreserve(self, tag: Mac) -> None:
        self.reserved[tag] -= 1
        if not self.reserved[tag]:
            del self.reserved[tag]
            self.claimed.discard(tag)
            self._tables.remove(Table.BRIDGE, (tag,))
