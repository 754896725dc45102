"""BMP's framing, and the parts of its messages that we use."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from supercharger.bgp.wire import messages as bgp
from supercharger.model.addresses import Address, unpack_address

ROUTE_MONITORING, _, PEER_DOWN, PEER_UP, INITIATION, TERMINATION = range(6)

HEADER = struct.Struct("!BIB")
PEER_HEADER_SIZE = 42
PEER_IDENTITY_SIZE = 34
"""The per-peer header without its timestamp."""
MAX_SIZE = 128 * 1024
"""Room for the longest BGP message (RFC 8654), and as much again."""

_VERSION = 3
_PEER = struct.Struct("!BB8x16sII")
_GLOBAL_INSTANCE = 0
_IPV6, _POST_POLICY, _TWO_BYTE_AS, _ADJ_RIB_OUT = 0x80, 0x40, 0x20, 0x10
_ADDRESS_AND_PORTS = 20
_SYSTEM_DESCRIPTION, _REASON = 1, 1
_SMALLEST = {bgp.OPEN: 29, bgp.UPDATE: 23, bgp.NOTIFICATION: 21}
_MP_UNREACH = re.compile(rb"[\x80-\xff]\x0f")
"""The flags and the code of that attribute, or other bytes that look like them."""
_TERMINATIONS = {
    0: "closed by its operator",
    2: "out of resources",
    3: "it has another connection to us",
    4: "closed for good by its operator",
}


class BmpError(Exception):
    """Ends the connection. The text says why."""


def read_header(data: bytes, at: int) -> tuple[int, int]:
    """The type and the whole size of the message that starts at `at`."""
    version, size, kind = HEADER.unpack_from(data, at)
    if version != _VERSION:
        raise BmpError(f"a message of version {version}; BMP is version {_VERSION}")
    if not HEADER.size <= size <= MAX_SIZE:
        raise BmpError(f"a message of {size:,} bytes; the limits are 6 and {MAX_SIZE:,}")
    return kind, size


class PeerHeader(NamedTuple):
    address: Address
    asn: int
    router_id: int
    post_policy: bool
    two_byte_as: bool
    wanted: bool
    """It is about what a peer sends to the default VRF, and not a Loc-RIB or an Adj-RIB-Out."""

    @classmethod
    def decode(cls, body: bytes) -> "PeerHeader":
        if len(body) < PEER_HEADER_SIZE:
            raise BmpError("a per-peer header is cut short")
        kind, flags, address, asn, router_id = _PEER.unpack_from(body)
        return cls(
            unpack_address(address if flags & _IPV6 else address[12:]),
            asn,
            router_id,
            bool(flags & _POST_POLICY),
            bool(flags & _TWO_BYTE_AS),
            kind == _GLOBAL_INSTANCE and not flags & _ADJ_RIB_OUT,
        )


def bgp_message(data: bytes, at: int, kind: int) -> tuple[bytes, int]:
    """The body and the end of the BGP message at `at`, which may be an extended one."""
    size = int.from_bytes(data[at + 16 : at + 18])
    if size < bgp.HEADER_SIZE or at + size > len(data):
        raise BmpError("a BGP message inside it is cut short")
    if not data.startswith(bgp.MARKER, at) or data[at + 18] != kind:
        raise BmpError(f"no BGP message of type {kind} is where one must be")
    # FRR stands in for an OPEN that it has not kept with a bare header.
    if size < _SMALLEST[kind] and kind != bgp.OPEN:
        raise BmpError(f"a BGP message of type {kind} has {size} bytes")
    return data[at + bgp.HEADER_SIZE : at + size], at + size


def only_announces(body: bytes) -> bool:
    """Whether a Route Monitoring message surely withdraws nothing, and is no End-of-RIB."""
    update = body[PEER_HEADER_SIZE + bgp.HEADER_SIZE :]
    return len(update) > 4 and update.startswith(b"\0\0") and not _MP_UNREACH.search(update)


def opens(peer_up: bytes) -> tuple[bgp.Open, bgp.Open] | None:
    """The OPENs that the router sent and received, unless one of them cannot be read."""
    sent, end = bgp_message(peer_up, PEER_HEADER_SIZE + _ADDRESS_AND_PORTS, bgp.OPEN)
    received, _ = bgp_message(peer_up, end, bgp.OPEN)
    if min(len(sent), len(received)) < _SMALLEST[bgp.OPEN] - bgp.HEADER_SIZE:
        return None
    try:
        return bgp.Open.decode(sent), bgp.Open.decode(received)
    except bgp.ProtocolError:
        return None


def why_down(peer_down: bytes) -> str:
    """The session is down whatever the rest says, so nothing in it is an error."""
    reason = peer_down[PEER_HEADER_SIZE : PEER_HEADER_SIZE + 1]
    if reason in (b"\1", b"\3"):
        verb = "sent" if reason == b"\1" else "received"
        try:
            body, _ = bgp_message(peer_down, PEER_HEADER_SIZE + 1, bgp.NOTIFICATION)
        except BmpError:
            return f"the router {verb} a NOTIFICATION"
        return f"the router {verb} {bgp.Notification.decode(body)}"
    if reason == b"\4":
        return "the peer closed its connection with the router"
    return "the router ended its session"


def _fields(body: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(body):
        end = at + 4 + int.from_bytes(body[at + 2 : at + 4])
        if end > len(body):
            raise BmpError("an information field is cut short")
        yield int.from_bytes(body[at : at + 2]), body[at + 4 : end]
        at = end


def frr_version(initiation: bytes) -> tuple[int, int] | None:
    description = dict(_fields(initiation)).get(_SYSTEM_DESCRIPTION, b"")
    found = re.match(rb"FRRouting (\d{1,3})\.(\d{1,3})", description)
    return (int(found[1]), int(found[2])) if found else None


def why_terminated(termination: bytes) -> str:
    code = dict(_fields(termination)).get(_REASON)
    cause = _TERMINATIONS.get(int.from_bytes(code)) if code else None
    return "the router ended it" + (f": {cause}" if cause else "")
