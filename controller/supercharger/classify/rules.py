"""Five-field rules and the packets that they match."""

from typing import NamedTuple, TypeAlias

from supercharger.model import NETMASKS, Address, Prefix

Ports: TypeAlias = tuple[int, int]
"""The lowest and the highest, both included."""

ANY_PORT: Ports = (0, 0xFFFF)


class Packet(NamedTuple):
    src: Address
    dst: Address
    src_port: int
    dst_port: int
    protocol: int


class Rule(NamedTuple):
    """Every field left out matches anything."""

    src: Prefix = 0
    dst: Prefix = 0
    src_ports: Ports = ANY_PORT
    dst_ports: Ports = ANY_PORT
    protocol: int = 0
    protocol_mask: int = 0

    @property
    def has_ports(self) -> bool:
        return not self.src_ports == self.dst_ports == ANY_PORT

    def matches(self, packet: Packet) -> bool:
        return (
            packet.src & NETMASKS[self.src & 0xFF] == self.src >> 8
            and packet.dst & NETMASKS[self.dst & 0xFF] == self.dst >> 8
            and self.src_ports[0] <= packet.src_port <= self.src_ports[1]
            and self.dst_ports[0] <= packet.dst_port <= self.dst_ports[1]
            and packet.protocol & self.protocol_mask == self.protocol
        )
