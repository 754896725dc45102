"""Five-field rules and the packets that they match."""

from typing import NamedTuple, TypeAlias

from supercharger.model.addresses import NETMASKS, Address, Prefix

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
    """Every field left out matches anything, in either family. `matches` is for IPv4 alone."""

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


def port_blocks(ports: Ports) -> list[tuple[int, int]]:
    """The fewest aligned blocks that make up a range, each as a value and a mask."""
    low, high = ports
    blocks = []
    while low <= high:
        size = min(low & -low or 0x10000, 1 << (high - low + 1).bit_length() - 1)
        blocks.append((low, 0x10000 - size))
        low += size
    return blocks
