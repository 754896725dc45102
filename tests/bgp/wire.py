"""BGP messages built byte by byte, without the codec under test, and the RFC 7606 cases."""

import struct
from typing import NamedTuple

from supercharger.model.addresses import parse_address, parse_prefix
from supercharger.model.routes import Attributes

OPEN, UPDATE, NOTIFICATION, KEEPALIVE, REFRESH = range(1, 6)


def message(kind, body=b""):
    return b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body


def open_body(
    asn, router_id, hold_time_s=90, four_byte_as=True, family=b"\0\1\0\1", version=4, restart=None
):
    capabilities = b"\x01\x04" + family + b"\x02\x00"
    if four_byte_as:
        capabilities += b"\x41\x04" + asn.to_bytes(4)
    if restart is not None:
        capabilities += bytes([64, len(restart)]) + restart
    parameters = bytes([2, len(capabilities)]) + capabilities
    fixed = (version, asn if asn < 65536 else 23456, hold_time_s, router_id, len(parameters))
    return struct.pack("!BHHIB", *fixed) + parameters


def attribute(flags, code, value=b""):
    if len(value) > 255 or flags & 0x10:
        return struct.pack("!BBH", flags | 0x10, code, len(value)) + value
    return bytes([flags, code, len(value)]) + value


def segment(*numbers, kind=2, width=4):
    return bytes([kind, len(numbers)]) + b"".join(number.to_bytes(width) for number in numbers)


PREFIX, NLRI = parse_prefix("198.51.100.0/24"), bytes([24, 198, 51, 100])
HOP = bytes([192, 0, 2, 1])
HOP6 = bytes.fromhex("20010db8") + (1).to_bytes(12)
ORIGIN = attribute(0x40, 1, b"\0")
PATH = attribute(0x40, 2, segment(64500, 64510))
NEXT_HOP = attribute(0x40, 3, HOP)
BASE = ORIGIN + PATH + NEXT_HOP
PLAIN = Attributes(parse_address("192.0.2.1"), (64500, 64510))
REACH = attribute(0x80, 14, b"\0\1\1\4" + HOP + b"\0" + NLRI)
UNREACH = attribute(0x80, 15, b"\0\1\1" + NLRI)


def update_body(attributes=BASE, nlri=NLRI, withdrawn=b""):
    return len(withdrawn).to_bytes(2) + withdrawn + len(attributes).to_bytes(2) + attributes + nlri


class Case(NamedTuple):
    body: bytes
    outcome: object
    """Either "withdraw", "discard", or the code and subcode of the reset, on an eBGP session."""


def _with(flags, code, value, outcome):
    return Case(update_body(BASE + attribute(flags, code, value)), outcome)


def _path(value):
    return Case(update_body(ORIGIN + attribute(0x40, 2, value) + NEXT_HOP), "withdraw")


def _only(attributes, outcome="withdraw"):
    return Case(update_body(attributes), outcome)


def _no_nlri(attributes, outcome):
    return Case(update_body(attributes, b""), outcome)


def _reach(value, outcome=(3, 9), flags=0x80):
    return _no_nlri(ORIGIN + PATH + attribute(flags, 14, value), outcome)


MALFORMED = {
    "withdrawn length overruns": Case(b"\x00\x09" + NLRI + b"\0\0", (3, 1)),
    "attribute length overruns": Case(b"\0\0\x00\xff" + BASE + NLRI, (3, 1)),
    "prefix of 33 bits": Case(update_body(nlri=bytes([33, 1, 2, 3, 4, 5])), (3, 10)),
    "prefix cut short": Case(update_body(nlri=NLRI[:-1]), (3, 10)),
    "withdrawn prefix cut short": Case(update_body(b"", b"", NLRI[:-1]), (3, 10)),
    "last attribute overruns": _only(BASE + b"\xc0\x08\x08\0\0\0\1"),
    "stray byte after the attributes": _only(BASE + b"\x40"),
    "extended header cut short": _only(BASE + b"\xd0\x08\x00"),
    "no attributes": _only(b""),
    "no origin": _only(PATH + NEXT_HOP),
    "no path": _only(ORIGIN + NEXT_HOP),
    "no next hop": _only(ORIGIN + PATH),
    "origin 3": _only(attribute(0x40, 1, b"\3") + PATH + NEXT_HOP),
    "origin of two bytes": _only(attribute(0x40, 1, b"\0\0") + PATH + NEXT_HOP),
    "origin flagged optional": _only(attribute(0xC0, 1, b"\0") + PATH + NEXT_HOP),
    "segment of type 5": _path(segment(64500, kind=5)),
    "segment of a confederation": _path(segment(65000, kind=3) + segment(64500)),
    "empty segment": _path(segment(64500) + segment()),
    "segment overruns": _path(segment(64500, 64510)[:-1]),
    "stray byte after a segment": _path(segment(64500) + b"\2"),
    "AS 0 in the path": _path(segment(64500, 0)),
    "next hop of five bytes": _only(ORIGIN + PATH + attribute(0x40, 3, HOP + b"\0")),
    "next hop 0.0.0.0": _only(ORIGIN + PATH + attribute(0x40, 3, bytes(4))),
    "multicast next hop": _only(ORIGIN + PATH + attribute(0x40, 3, bytes([224, 0, 0, 5]))),
    "MED of three bytes": _with(0x80, 4, bytes(3), "withdraw"),
    "MED flagged transitive": _with(0xC0, 4, bytes(4), "withdraw"),
    "empty communities": _with(0xC0, 8, b"", "withdraw"),
    "communities of five bytes": _with(0xC0, 8, bytes(5), "withdraw"),
    "extended communities of seven bytes": _with(0xC0, 16, bytes(7), "withdraw"),
    "IPv6 extended communities of 19 bytes": _with(0xC0, 25, bytes(19), "withdraw"),
    "large communities of 13 bytes": _with(0xC0, 32, bytes(13), "withdraw"),
    "only-to-customer of two bytes": _with(0xC0, 35, bytes(2), "withdraw"),
    "aggregator flagged well-known": _with(0x40, 7, b"\0\0\0\1" + HOP, "withdraw"),
    "external local preference": _with(0x40, 5, bytes(4), "discard"),
    "external local preference of one byte": _with(0x40, 5, bytes(1), "discard"),
    "external originator": _with(0x80, 9, HOP, "discard"),
    "external cluster list": _with(0x80, 10, HOP, "discard"),
    "atomic aggregate with a value": _with(0x40, 6, b"\0", "discard"),
    "aggregator of six bytes": _with(0xC0, 7, b"\0\1" + HOP, "discard"),
    "AS 0 in the aggregator": _with(0xC0, 7, bytes(4) + HOP, "discard"),
    "AS4_PATH from a four-byte neighbour": _with(0xC0, 17, segment(70000), "discard"),
    "second origin": _with(0x40, 1, b"\2", "discard"),
    "second origin, malformed": _with(0x40, 1, b"", "discard"),
    "the stronger action wins": _only(BASE + attribute(0x40, 6, b"\0") + attribute(0x80, 4)),
    "unknown well-known attribute": _with(0x40, 200, b"x", (3, 2)),
    "fault and no route": _no_nlri(ORIGIN + attribute(0x40, 2, b"\2") + NEXT_HOP, (3, 1)),
    "fault that hides MP_REACH": _no_nlri(b"\x40\x01\xff\0" + PATH + REACH, (3, 1)),
    "fault beside MP_REACH": _no_nlri(REACH + attribute(0x40, 1, b"\7") + PATH, "withdraw"),
    "MP_REACH without a path": _no_nlri(REACH + ORIGIN, "withdraw"),
    "MP_REACH twice": _no_nlri(ORIGIN + PATH + REACH + REACH, (3, 1)),
    "MP_UNREACH twice": _no_nlri(UNREACH + UNREACH, (3, 1)),
    "MP_UNREACH of two bytes": _no_nlri(attribute(0x80, 15, b"\0\1"), (3, 9)),
    "MP_REACH of four bytes": _reach(b"\0\1\1\0"),
    "MP_REACH flagged transitive": _reach(REACH[3:], flags=0xC0),
    "MP_REACH with a next hop of five bytes": _reach(b"\0\1\1\5" + HOP + b"\0\0" + NLRI),
    "MP_REACH with an IPv6 next hop": _reach(b"\0\1\1\x10" + HOP6 + b"\0" + NLRI, "withdraw"),
    "MP_REACH with two of them": _reach(b"\0\1\1\x20" + HOP6 * 2 + b"\0" + NLRI, "withdraw"),
    "MP_REACH with a prefix cut short": _reach(REACH[3:-1]),
    "IPv6 prefix of 129 bits": _reach(b"\0\2\1\x10" + bytes(17) + b"\x81" + bytes(17)),
}

RICH_BLOCK = (
    attribute(0x40, 1, b"\2")
    + attribute(0x40, 2, segment(64500, 4200000001) + segment(64512, 64511, kind=1))
    + NEXT_HOP
    + attribute(0x80, 4, (7).to_bytes(4))
    + attribute(0x40, 6)
    + attribute(0xC0, 7, (4200000001).to_bytes(4) + HOP)
    + attribute(0xC0, 8, b"\xfb\xf4\0\x09\xfb\xf4\0\x01")
    + attribute(0xE0, 16, b"\x80\x77abcdef\0\2\xfb\xf4\0\0\0\1")
    + attribute(0xC0, 32, bytes(range(12, 24)) + bytes(range(12)))
    + attribute(0xE0, 200, b"?" * 300)
)
"""Communities are out of order on purpose: nothing may sort them."""

RICH = Attributes(
    PLAIN.next_hop,
    (64500, 4200000001, (64512, 64511)),
    origin=2,
    med=7,
    communities=(0xFBF40009, 0xFBF40001),
    other=attribute(0x40, 6)
    + attribute(0xC0, 7, (4200000001).to_bytes(4) + HOP)
    + attribute(0xE0, 16, b"\x80\x77abcdef\0\2\xfb\xf4\0\0\0\1")
    + attribute(0xE0, 200, b"?" * 300),
    large_communities=((0x0C0D0E0F, 0x10111213, 0x14151617), (0x00010203, 0x04050607, 0x08090A0B)),
)


def mutate(data, random):
    data = bytearray(data)
    for _ in range(random.randint(1, 3)):
        at = random.randrange(min(len(data), 120) or 1)
        noise = random.choice([b"", b"\0", b"\xff", random.randbytes(1), random.randbytes(1)])
        data[at : at + random.choice([0, 1, 1, 1, 1, 1])] = noise
    return bytes(data)
