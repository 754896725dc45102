"""The frames that pass between a switch and the controller: ARP, ND, markers and orders."""

import struct

from supercharger.core.l2.arp import PROBE_MAC
from supercharger.core.outputs import ArpRequest, EchoOrder
from supercharger.model.addresses import is_ipv6
from supercharger.model.events import ArpSeen, EchoReport
from supercharger.switch import discovery

_FRAME = struct.Struct("!6s6s8sH6sI6sI")
_ETHERNET_IPV4 = bytes.fromhex("0806 0001 0800 06 04")
_ORDER = struct.Struct("!HBBI")
_VLAN = bytes.fromhex("8100")
_REQUEST = 1
_SHORTEST_FRAME = 60
_EXPERIMENTAL = bytes.fromhex("88b5")


def marker(serial: bytes) -> bytes:
    return (PROBE_MAC.to_bytes(6) * 2 + _EXPERIMENTAL + serial).ljust(_SHORTEST_FRAME, b"\0")


def on_vlan(frame: bytes, vlan: int) -> bytes:
    return frame[:12] + _VLAN + vlan.to_bytes(2) + frame[12:] if vlan else frame


def off_vlan(frame: bytes) -> tuple[bytes, int]:
    """The frame without its VLAN header, and the VLAN or 0."""
    if frame[12:14] != _VLAN:
        return frame, 0
    return frame[:12] + frame[16:], int.from_bytes(frame[14:16]) & 0xFFF


def decode_report(frame: bytes) -> EchoReport:
    next_hop, kind, level, nanoseconds = _ORDER.unpack_from(frame.ljust(_ORDER.size, b"\0"))
    return EchoReport(next_hop, kind, level, nanoseconds / 1e9)


def encode(request: ArpRequest | EchoOrder) -> bytes:
    if isinstance(request, EchoOrder):
        order = _ORDER.pack(request.next_hop, request.kind, request.level, 0)
        return order.ljust(_SHORTEST_FRAME, b"\0")
    if is_ipv6(request.target):
        return discovery.encode(request)
    sender = request.sender_mac.to_bytes(6)
    frame = _FRAME.pack(
        request.to_mac.to_bytes(6),
        sender,
        _ETHERNET_IPV4,
        _REQUEST,
        sender,
        request.sender,
        bytes(6),
        request.target,
    )
    return frame.ljust(_SHORTEST_FRAME, b"\0")


def decode(frame: bytes, port: int) -> ArpSeen | None:
    if frame[12:14] == discovery.ETHER_TYPE:
        return discovery.decode(frame, port)
    if len(frame) < _FRAME.size:
        return None
    _, _, kind, _, sender_mac, sender, target_mac, _ = _FRAME.unpack_from(frame)
    if kind != _ETHERNET_IPV4:
        return None
    return ArpSeen(sender, int.from_bytes(sender_mac), port, int.from_bytes(target_mac))
