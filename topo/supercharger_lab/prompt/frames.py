"""Frames as a station of the lab sends them."""

import struct

from supercharger.model.addresses import (
    Address,
    Family,
    Mac,
    family_of,
    is_ipv6,
    pack_address,
    parse_address,
    parse_mac,
)
from supercharger_lab.addresses import SOURCE, Station, in_family

BROADCAST = (1 << 48) - 1
ARP_REQUEST, ARP_REPLY = 1, 2

_IPV4, _ARP, _IPV6 = 0x0800, 0x0806, 0x86DD
_UDP, _ICMPV6 = 17, 58
_SOLICITED = pack_address(parse_address("ff02::1:ff00:0"))[:13]


def _ethernet(sender: Station, to: Mac, kind: int) -> bytes:
    return to.to_bytes(6) + parse_mac(sender.mac).to_bytes(6) + kind.to_bytes(2)


def _own(sender: Station, family: Family) -> bytes:
    return pack_address(parse_address(sender.address_in(family)))


def _checksum(data: bytes) -> bytes:
    return (-int.from_bytes(data) % 0xFFFF).to_bytes(2)


def _ipv6(source: bytes, target: bytes, protocol: int, hops: int, payload: bytes) -> bytes:
    return struct.pack("!IHBB", 6 << 28, len(payload), protocol, hops) + source + target + payload


def datagram(sender: Station, to: Mac, address: Address, port: int) -> bytes:
    """An empty UDP packet from the lab's source, which `sender` has routed."""
    source = pack_address(parse_address(in_family(SOURCE, family_of(address))))
    target, udp = pack_address(address), struct.pack("!HHHH", port, port, 8, 0)
    if is_ipv6(address):
        return _ethernet(sender, to, _IPV6) + _ipv6(source, target, _UDP, 63, udp)
    start = struct.pack("!BBH4xBB", 0x45, 0, 28, 63, _UDP)
    ip = start + _checksum(start + source + target) + source + target
    return _ethernet(sender, to, _IPV4) + ip + udp


def arp_request(
    sender: Station, target: Address, to: Mac = BROADCAST, operation: int = ARP_REQUEST
) -> bytes:
    start = struct.pack("!HHBBH", 1, _IPV4, 6, 4, operation)
    asker = parse_mac(sender.mac).to_bytes(6) + _own(sender, Family.IPV4)
    return _ethernet(sender, to, _ARP) + start + asker + bytes(6) + pack_address(target)


def question(sender: Station, target: Address) -> bytes:
    """An ARP request, or for IPv6 a neighbour solicitation."""
    if not is_ipv6(target):
        return arp_request(sender, target)
    source, asked = _own(sender, Family.IPV6), pack_address(target)
    group, kind = _SOLICITED + asked[13:], bytes([135, 0])
    rest = bytes(4) + asked + bytes([1, 1]) + parse_mac(sender.mac).to_bytes(6)
    pseudo = source + group + struct.pack("!II", 4 + len(rest), _ICMPV6)
    message = kind + _checksum(pseudo + kind + rest) + rest
    to = int.from_bytes(b"\x33\x33" + group[12:])
    return _ethernet(sender, to, _IPV6) + _ipv6(source, group, _ICMPV6, 255, message)
