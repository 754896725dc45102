"""Path attributes and prefixes as collectors store them.

A recording shows what a collector accepted, so this is more lenient than a speaker may be.
Bytes that make no sense raise one of `MALFORMED`.
"""

import struct
from typing import NamedTuple

from supercharger.bgp.recordings.records import Memo
from supercharger.model.addresses import IPV6, NETMASKS, Prefix
from supercharger.model.routes import AsPath, Attributes

MALFORMED = (ValueError, IndexError, struct.error)

ORIGIN, AS_PATH, NEXT_HOP, MED, LOCAL_PREF, AGGREGATOR, COMMUNITIES = 1, 2, 3, 4, 5, 7, 8
MP_REACH, MP_UNREACH, AS4_PATH, AS4_AGGREGATOR = 14, 15, 17, 18
_EXTENDED_LENGTH = 0x10
_AS_SET, _AS_SEQUENCE, _CONFED_SEQUENCE, _CONFED_SET = 1, 2, 3, 4
_AS_TRANS = (23456).to_bytes(2)
# What bgpdump prints for a route without them, such as a router's own.
_NO_NEXT_HOP, _NO_ORIGIN = b"\xff\xff\xff\xff", b"\x02"

_AFIS = {1: "ipv4", 2: "ipv6", 25: "l2vpn"}
_SAFIS = {1: "", 2: "_multicast", 4: "_labelled", 70: "_evpn", 128: "_vpn", 133: "_flowspec"}
_PREFIX_LIKE = {(afi, safi) for afi in (1, 2) for safi in (1, 2, 4, 128)}
IPV4_UNICAST = (1, 1)


class Nlri(NamedTuple):
    prefixes: list[Prefix]
    path_ids: list[int]


def family_name(afi: int, safi: int) -> str:
    return _AFIS.get(afi, f"afi{afi}") + _SAFIS.get(safi, f"_safi{safi}")


def address(data: bytes) -> int:
    if len(data) not in (4, 16):
        raise ValueError(f"an address of {len(data)} bytes")
    return int.from_bytes(data) | (IPV6 if len(data) == 16 else 0)


def ipv4_prefix(data: bytes, length: int) -> Prefix:
    if length > 32:
        raise ValueError(f"an IPv4 prefix of length {length}")
    return (int.from_bytes(data.ljust(4, b"\0")) & NETMASKS[length]) << 8 | length


def ipv4_prefixes(data: bytes, add_path: bool) -> Nlri:
    nlri = Nlri([], [])
    at = 0
    while at < len(data):
        if add_path:
            nlri.path_ids.append(int.from_bytes(data[at : at + 4]))
            at += 4
        end = at + 1 + (data[at] + 7 >> 3)
        nlri.prefixes.append(ipv4_prefix(data[at + 1 : end], data[at]))
        at = end
    if at != len(data):
        raise ValueError("a prefix runs past its field")
    return nlri


def count_prefixes(family: tuple[int, int], data: bytes, add_path: bool) -> int:
    """How many routes of another family there are. One, if they are not laid out as prefixes."""
    if family not in _PREFIX_LIKE:
        return int(bool(data))
    at = count = 0
    while at < len(data):
        at += 4 * add_path
        at += 1 + (data[at] + 7 >> 3)
        count += 1
    if at != len(data):
        raise ValueError("a prefix runs past its field")
    return count


def split_attributes(data: bytes) -> dict[int, bytes]:
    found: dict[int, bytes] = {}
    at, size = 0, len(data)
    while at < size:
        code = data[at + 1]
        if data[at] & _EXTENDED_LENGTH:
            start = at + 4
            at = start + (data[at + 2] << 8 | data[at + 3])
        else:
            start = at + 3
            at = start + data[at + 2]
        if code not in found:
            found[code] = data[start:at]
    if at != size:
        raise ValueError("an attribute runs past its field")
    return found


def _optional_number(data: bytes | None) -> int | None:
    """Zero and absent are the same, because bgpdump's text cannot tell them apart."""
    return (struct.unpack("!I", data)[0] or None) if data else None


class AttributeReader:
    """Turns attributes with AS numbers of one width into shared `Attributes`."""

    def __init__(self, as_size: int) -> None:
        self._as_size = as_size
        self._asns = Memo[int, int](lambda asn: asn)
        self._paths = Memo[bytes, AsPath](lambda data: self._path(data, as_size))
        self._communities = Memo[bytes, tuple[int, ...]](
            lambda data: struct.unpack(f"!{len(data) // 4}I", data)
        )
        self._equal = Memo[Attributes, Attributes](lambda attributes: attributes)
        self.dumped = Memo(self._dumped)

    def _dumped(self, data: bytes) -> Attributes:
        found = split_attributes(data)
        reach = found.get(MP_REACH)
        if not reach or NEXT_HOP in found:
            return self.build(found)
        # RFC 6396 keeps only the next hop here, but some daemons write the whole attribute.
        at = 0 if reach[0] == len(reach) - 1 else 3
        return self.build(found, reach[at + 1 : at + 1 + reach[at]])

    def build(self, found: dict[int, bytes], next_hop: bytes = b"") -> Attributes:
        path = self._paths[found.get(AS_PATH, b"")]
        if self._as_size == 2 and AS4_PATH in found:
            path = self._restore_path(path, found)
        origin = found.get(ORIGIN, _NO_ORIGIN)[0]
        return self._equal[
            Attributes(
                address(next_hop[:16] or found.get(NEXT_HOP, _NO_NEXT_HOP)),
                path,
                min(origin, _NO_ORIGIN[0]),
                _optional_number(found.get(MED)),
                _optional_number(found.get(LOCAL_PREF)),
                self._communities[found.get(COMMUNITIES, b"")],
            )
        ]

    def _restore_path(self, path: AsPath, found: dict[int, bytes]) -> AsPath:
        """Put four-byte AS numbers back (RFC 6793, section 4.2.3)."""
        if AS4_AGGREGATOR in found and found.get(AGGREGATOR, _AS_TRANS)[:2] != _AS_TRANS:
            return path
        try:
            wide = self._path(found[AS4_PATH], 4)
        except MALFORMED:
            return path
        return path[: len(path) - len(wide)] + wide if len(wide) <= len(path) else path

    def _path(self, data: bytes, as_size: int) -> AsPath:
        path: list[int | tuple[int, ...]] = []
        at = 0
        while at < len(data):
            kind, count = data[at], data[at + 1]
            numbers = struct.unpack_from(f"!{count}{'H' if as_size == 2 else 'I'}", data, at + 2)
            hops = map(self._asns.__getitem__, numbers)
            if kind == _AS_SEQUENCE:
                path.extend(hops)
            elif kind == _AS_SET and count:
                path.append(tuple(hops))
            elif kind not in (_AS_SET, _CONFED_SEQUENCE, _CONFED_SET):
                raise ValueError(f"an AS path segment of type {kind}")
            at += 2 + count * as_size
        return tuple(path)
