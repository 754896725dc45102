"""BMP messages built byte by byte, from RFC 7854."""

import ipaddress
import struct

from tests.bgp import wire as bgp

OUR_ASN, PEER_ASN, PEER_ID = 64496, 64500, 77
PEER = "192.0.2.1"
POST_POLICY, TWO_BYTE_AS, ADJ_RIB_OUT = 0x40, 0x20, 0x10


def message(kind, body=b""):
    return struct.pack("!BIB", 3, 6 + len(body), kind) + body


def field(kind, value):
    return struct.pack("!HH", kind, len(value)) + value


def about(peer=PEER, asn=PEER_ASN, flags=POST_POLICY, kind=0):
    address = ipaddress.ip_address(peer)
    flags |= 0x80 * (address.version == 6)
    return struct.pack("!BB8x16sIIII", kind, flags, int(address).to_bytes(16), asn, PEER_ID, 1, 2)


def initiation(description=b"a router"):
    return message(4, field(1, description) + field(2, b"edge"))


def peer_up(sent=None, received=None, **peer):
    opens = sent or bgp.open_body(OUR_ASN, 1), received or bgp.open_body(PEER_ASN, PEER_ID)
    opens = b"".join(bgp.message(bgp.OPEN, body) for body in opens)
    return message(3, about(**peer) + bytes(20) + opens)


def peer_down(rest=b"\4", **peer):
    return message(2, about(**peer) + rest)


def routes(body=None, **peer):
    body = bgp.update_body() if body is None else body
    return message(0, about(**peer) + bgp.message(bgp.UPDATE, body))


def withdrawal(nlri=bgp.NLRI, **peer):
    return routes(bgp.update_body(b"", b"", nlri), **peer)
