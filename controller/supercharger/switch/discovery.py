"""IPv6's neighbour discovery (RFC 4861), as the same requests and sightings as ARP."""

import struct

from supercharger.core.outputs import ArpRequest
from supercharger.model.addresses import (
    BROADCAST,
    IPV6,
    Address,
    Family,
    Mac,
    link_local_of,
    pack_address,
    parse_address,
    unpack_address,
)
from supercharger.model.events import ArpSeen

ETHER_TYPE = Family.IPV6.ether_type.to_bytes(2)

_HEADER = struct.Struct("!IHBB16s16s")
_MESSAGE = struct.Struct("!BBHI16s")
_ETHERNET_SIZE = 14
_ICMPV6, _ON_LINK = 58, 255
_SOLICITATION, _ADVERTISEMENT = 135, 136
_MAC_OPTION = {_SOLICITATION: b"\1\1", _ADVERTISEMENT: b"\2\1"}
_ROUTER_OVERRIDE = 0xA000_0000
_ALL_NODES = parse_address("ff02::1")
_SOLICITED_NODES = parse_address("ff02::1:ff00:0")


def encode(request: ArpRequest) -> bytes:
    """A request for the sender's own address becomes an unsolicited advertisement."""
    sender, target, to_mac = request.sender, request.target, request.to_mac
    kind, flags, group = _SOLICITATION, 0, _SOLICITED_NODES | target & 0xFF_FFFF
    if sender == target:
        kind, flags, group = _ADVERTISEMENT, _ROUTER_OVERRIDE, _ALL_NODES
    # From no address it would be duplicate address detection, and could take the target's away.
    src = pack_address(sender or link_local_of(request.sender_mac))
    dst = pack_address(group if to_mac == BROADCAST else target)
    to_mac = _multicast_mac(group) if to_mac == BROADCAST else to_mac
    mac = request.sender_mac.to_bytes(6)
    message = _MESSAGE.pack(kind, 0, 0, flags, pack_address(target)) + _MAC_OPTION[kind] + mac
    checksum = -_sum(src, dst, message) % 0xFFFF
    header = _HEADER.pack(6 << 28, len(message), _ICMPV6, _ON_LINK, src, dst)
    ethernet = to_mac.to_bytes(6) + mac + ETHER_TYPE
    return ethernet + header + message[:2] + checksum.to_bytes(2) + message[4:]


def decode(frame: bytes, port: int) -> ArpSeen | None:
    """Who is behind a solicitation or an advertisement, if a host would take it as valid."""
    start = _ETHERNET_SIZE + _HEADER.size
    if len(frame) < start + _MESSAGE.size:
        return None
    _, size, protocol, hop_limit, src, dst = _HEADER.unpack_from(frame, _ETHERNET_SIZE)
    kind, code, _, _, target = _MESSAGE.unpack_from(frame, start)
    message = frame[start : start + size]
    if (protocol, hop_limit, code) != (_ICMPV6, _ON_LINK, 0) or kind not in _MAC_OPTION:
        return None
    if len(message) != size or size < _MESSAGE.size or size % 8 or _sum(src, dst, message):
        return None
    # The answer to a unicast solicitation may leave the option out.
    mac, at = frame[6:12], _MESSAGE.size
    while at < size:
        if message[at : at + 2] == _MAC_OPTION[kind]:
            mac = message[at + 2 : at + 8]
        if not message[at + 1]:
            return None
        at += 8 * message[at + 1]
    if kind == _ADVERTISEMENT:
        return ArpSeen(unpack_address(target), int.from_bytes(mac), port, int.from_bytes(frame[:6]))
    sender = unpack_address(src)
    return ArpSeen(0 if sender == IPV6 else sender, int.from_bytes(mac), port)


def _multicast_mac(group: Address) -> Mac:
    return 0x3333 << 32 | group & 0xFFFF_FFFF


def _sum(src: bytes, dst: bytes, message: bytes) -> int:
    """The one's complement sum that a checksum must bring to 0."""
    return (int.from_bytes(src + dst + message) + len(message) + _ICMPV6) % 0xFFFF
