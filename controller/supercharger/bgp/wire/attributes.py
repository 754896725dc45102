"""Path attributes on the wire, and what RFC 7606 makes of the malformed ones."""

import struct
from collections.abc import Container, Iterator
from typing import NamedTuple

from supercharger.bgp.wire.messages import AS_TRANS, MAX_SIZE, UPDATE_ERROR, ProtocolError
from supercharger.bgp.wire.paths import (
    decode_path,
    encode_path,
    narrow_asn,
    narrow_path,
    widen_path,
)
from supercharger.model.addresses import IPV6, Address, format_address, unpack_address
from supercharger.model.routes import AsPath, Attributes, LargeCommunity

OPTIONAL, TRANSITIVE, PARTIAL, EXTENDED_LENGTH = 0x80, 0x40, 0x20, 0x10
_BOTH = OPTIONAL | TRANSITIVE
_LARGE = struct.Struct("!3I")

ORIGIN, AS_PATH, NEXT_HOP, MED, LOCAL_PREF, ATOMIC_AGGREGATE, AGGREGATOR = range(1, 8)
COMMUNITIES, ORIGINATOR_ID, CLUSTER_LIST = 8, 9, 10
MP_REACH, MP_UNREACH, AS4_PATH, AS4_AGGREGATOR = 14, 15, 17, 18
LARGE_COMMUNITIES, OTC = 32, 35

# What bgpdump prints for a route without them, such as a router's own.
_NO_NEXT_HOP, _NO_ORIGIN = b"\xff\xff\xff\xff", b"\x02"


class _Rule(NamedTuple):
    name: str
    flags: int
    sizes: Container[int]
    discard: bool = False
    """A bad value costs only the attribute, since it has no say in the choice of route."""
    passed_on: bool = False
    """It goes to `Attributes.other` as it is."""


def _multiples(size: int) -> range:
    return range(size, MAX_SIZE, size)


_RULES = {
    ORIGIN: _Rule("ORIGIN", TRANSITIVE, (1,)),
    AS_PATH: _Rule("AS_PATH", TRANSITIVE, range(MAX_SIZE)),
    NEXT_HOP: _Rule("NEXT_HOP", TRANSITIVE, (4,)),
    MED: _Rule("MULTI_EXIT_DISC", OPTIONAL, (4,)),
    LOCAL_PREF: _Rule("LOCAL_PREF", TRANSITIVE, (4,)),
    ATOMIC_AGGREGATE: _Rule("ATOMIC_AGGREGATE", TRANSITIVE, (0,), discard=True, passed_on=True),
    AGGREGATOR: _Rule("AGGREGATOR", _BOTH, (8,), discard=True),
    COMMUNITIES: _Rule("COMMUNITIES", _BOTH, _multiples(4)),
    ORIGINATOR_ID: _Rule("ORIGINATOR_ID", OPTIONAL, (4,)),
    CLUSTER_LIST: _Rule("CLUSTER_LIST", OPTIONAL, _multiples(4)),
    MP_REACH: _Rule("MP_REACH_NLRI", OPTIONAL, range(5, MAX_SIZE)),
    MP_UNREACH: _Rule("MP_UNREACH_NLRI", OPTIONAL, range(3, MAX_SIZE)),
    16: _Rule("EXTENDED_COMMUNITIES", _BOTH, _multiples(8), passed_on=True),
    AS4_PATH: _Rule("AS4_PATH", _BOTH, range(6, MAX_SIZE, 2), discard=True),
    AS4_AGGREGATOR: _Rule("AS4_AGGREGATOR", _BOTH, (8,), discard=True),
    25: _Rule("IPV6_EXTENDED_COMMUNITIES", _BOTH, _multiples(20), passed_on=True),
    LARGE_COMMUNITIES: _Rule("LARGE_COMMUNITIES", _BOTH, _multiples(12)),
    OTC: _Rule("ONLY_TO_CUSTOMER", _BOTH, (4,)),
}


def pack_attribute(flags: int, code: int, value: bytes) -> bytes:
    flags &= _BOTH | PARTIAL
    if len(value) > 0xFF:
        return bytes((flags | EXTENDED_LENGTH, code)) + len(value).to_bytes(2) + value
    return bytes((flags, code, len(value))) + value


def split_attributes(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each attribute's flags, code and value. Raises ValueError where the lengths disagree."""
    at, size = 0, len(data)
    while at < size:
        flags = data[at]
        start = at + (4 if flags & EXTENDED_LENGTH else 3)
        if start > size:
            raise ValueError("the attributes end within a header")
        end = start + data[start - 1]
        if flags & EXTENDED_LENGTH:
            end += data[at + 2] << 8
        if end > size:
            raise ValueError(f"{_name(data[at + 1])} runs past the end of the attributes")
        yield flags, data[at + 1], data[start:end]
        at = end


def values_by_code(data: bytes) -> dict[int, bytes]:
    """With no check of flags or sizes. Of two attributes with one code, the first counts."""
    values: dict[int, bytes] = {}
    for _, code, value in split_attributes(data):
        if code not in values:
            values[code] = value
    return values


def decode_next_hop(data: bytes) -> Address:
    """Of a global address and a link-local one (RFC 2545) the first, unless it is left empty."""
    return unpack_address(data[:16] if len(data) != 32 or any(data[:16]) else data[16:])


def _words(data: bytes) -> tuple[int, ...]:
    return struct.unpack(f"!{len(data) // 4}I", data)


def _large(data: bytes) -> tuple[LargeCommunity, ...]:
    return tuple(_LARGE.iter_unpack(data))


def _name(code: int) -> str:
    return _RULES[code].name if code in _RULES else f"attribute {code}"


def is_next_hop(address: Address) -> bool:
    """Whether a host could have it: not in the first /8, multicast or the reserved range above."""
    if address >= IPV6:
        return 0 < (address ^ IPV6) >> 120 < 0xFF
    return 0x0100_0000 <= address < 0xE000_0000


class Block(NamedTuple):
    """One UPDATE's attributes, decoded."""

    attributes: Attributes | None
    """None if there is a `fault`. The next hop is 0 if NEXT_HOP is absent or bad."""
    fault: str
    """Why any route that it carries counts as withdrawn."""
    garbled: bool
    """The fault is in an attribute that is there, rather than in one that is missing."""
    next_hop_fault: str
    """Kept apart, because routes in MP_REACH_NLRI bring a next hop of their own."""
    discarded: tuple[str, ...]
    reach: bytes | None
    unreach: bytes | None


class AttributeDecoder:
    def __init__(self, four_byte_as: bool, internal: bool) -> None:
        self._width = 4 if four_byte_as else 2
        self._rules = dict(_RULES)
        self._unwanted: dict[int, str] = {}
        if four_byte_as:
            for code in (AS4_PATH, AS4_AGGREGATOR):
                self._unwanted[code] = "from a neighbour with four-byte AS numbers"
        else:
            self._rules[AGGREGATOR] = _RULES[AGGREGATOR]._replace(sizes=(6,))
        if not internal:
            for code in (LOCAL_PREF, ORIGINATOR_ID, CLUSTER_LIST):
                self._unwanted[code] = "from an external neighbour"

    def decode(self, data: bytes) -> Block:
        """Raises ProtocolError for what RFC 7606 still answers with a session reset."""
        faults: list[str] = []
        discarded: list[str] = []
        values, other, next_hop_fault = self._sort(data, faults, discarded)

        path: AsPath = ()
        try:
            path = decode_path(values.get(AS_PATH, b""), self._width)
        except ValueError as error:
            faults.append(f"AS_PATH {error}")
        origin = values.get(ORIGIN, b"\0")[0]
        if origin > 2:
            faults.append(f"ORIGIN is {origin}")
        garbled = bool(faults)
        if ORIGIN not in values or AS_PATH not in values:
            faults.append(f"{'AS_PATH' if ORIGIN in values else 'ORIGIN'} is missing")
        next_hop = int.from_bytes(values.get(NEXT_HOP, b""))
        if NEXT_HOP in values and not is_next_hop(next_hop):
            next_hop_fault, next_hop = f"NEXT_HOP is {format_address(next_hop)}", 0

        attributes = None
        if not faults:
            if AGGREGATOR in values or AS4_PATH in values:
                path = self._widen(path, values, other, discarded)
            med, local_pref = values.get(MED), values.get(LOCAL_PREF)
            communities = values.get(COMMUNITIES)
            marks = values.get(ORIGINATOR_ID, b"") + values.get(CLUSTER_LIST, b"")
            attributes = Attributes(
                next_hop,
                path,
                origin,
                None if med is None else int.from_bytes(med),
                None if local_pref is None else int.from_bytes(local_pref),
                _words(communities) if communities else (),
                b"".join([other[code] for code in sorted(other)]) if other else b"",
                _words(marks) if marks else (),
                _large(values[LARGE_COMMUNITIES]) if LARGE_COMMUNITIES in values else (),
                int.from_bytes(values[OTC]) if OTC in values else None,
            )
        return Block(
            attributes,
            faults[0] if faults else "",
            garbled,
            next_hop_fault,
            tuple(discarded),
            values.get(MP_REACH),
            values.get(MP_UNREACH),
        )

    def decode_leniently(self, values: dict[int, bytes], next_hop: bytes = b"") -> Attributes:
        """For a recording, which shows what a collector accepted. Only nonsense raises.

        It keeps what a policy can match. As in bgpdump's text, zero and absent are the same.
        """
        path = decode_path(values.get(AS_PATH, b""), self._width, lenient=True)
        if self._width == 2 and AS4_PATH in values:
            path = self._widen(path, values, {}, [])
        med, local_pref = values.get(MED), values.get(LOCAL_PREF)
        large, otc = values.get(LARGE_COMMUNITIES), values.get(OTC)
        return Attributes(
            decode_next_hop(next_hop or values.get(NEXT_HOP, _NO_NEXT_HOP)),
            path,
            min(values.get(ORIGIN, _NO_ORIGIN)[0], _NO_ORIGIN[0]),
            (struct.unpack("!I", med)[0] or None) if med else None,
            (struct.unpack("!I", local_pref)[0] or None) if local_pref else None,
            _words(values[COMMUNITIES]) if COMMUNITIES in values else (),
            b"",
            (),
            _large(large) if large and not len(large) % _LARGE.size else (),
            int.from_bytes(otc) if otc and len(otc) == 4 else None,
        )

    def _sort(
        self, data: bytes, faults: list[str], discarded: list[str]
    ) -> tuple[dict[int, bytes], dict[int, bytes], str]:
        """Check flags and sizes. Gives the values that we read and the attributes to pass on."""
        values: dict[int, bytes] = {}
        other: dict[int, bytes] = {}
        next_hop_fault = ""
        seen = set()
        try:
            for flags, code, value in split_attributes(data):
                rule = self._rules.get(code)
                if code in seen:
                    if code in (MP_REACH, MP_UNREACH):
                        raise ProtocolError(f"{_name(code)} comes twice", UPDATE_ERROR, 1)
                    discarded.append(f"a second {_name(code)}")
                    continue
                seen.add(code)
                if rule is None:
                    if not flags & OPTIONAL:
                        whole = pack_attribute(flags, code, value)
                        cause = f"attribute {code} is unknown, yet not optional"
                        raise ProtocolError(cause, UPDATE_ERROR, 2, whole)
                    if flags & TRANSITIVE:
                        other[code] = pack_attribute(flags | PARTIAL, code, value)
                elif code in self._unwanted:
                    discarded.append(f"{rule.name} {self._unwanted[code]}")
                elif flags & _BOTH == rule.flags and len(value) in rule.sizes:
                    values[code] = value
                    if rule.passed_on or code == AGGREGATOR:
                        kept = flags if rule.flags == _BOTH else rule.flags
                        other[code] = pack_attribute(kept, code, value)
                else:
                    bad_flags = flags & _BOTH != rule.flags
                    cause = f"the flags {flags:#04x}" if bad_flags else f"{len(value)} bytes"
                    cause = f"{rule.name} has {cause}"
                    if code in (MP_REACH, MP_UNREACH):
                        whole = pack_attribute(flags, code, value)
                        raise ProtocolError(cause, UPDATE_ERROR, 9, whole)
                    if code == NEXT_HOP:
                        next_hop_fault = cause
                    else:
                        (discarded if rule.discard and not bad_flags else faults).append(cause)
        except ValueError as error:
            faults.append(str(error))
        return values, other, next_hop_fault

    def _widen(
        self, path: AsPath, values: dict[int, bytes], other: dict[int, bytes], discarded: list[str]
    ) -> AsPath:
        """Give AGGREGATOR and the path their true AS numbers (RFC 6793, section 4.2.3)."""
        for code in (AGGREGATOR, AS4_AGGREGATOR):
            if code in values and not any(values[code][:-4]):
                discarded.append(f"{_name(code)} holds AS 0")
                del values[code]
                other.pop(code, None)
        if AGGREGATOR in values:
            aggregator = values[AGGREGATOR].rjust(8, b"\0")
            if AS4_AGGREGATOR in values:
                if int.from_bytes(aggregator[:4]) == AS_TRANS:
                    aggregator = values[AS4_AGGREGATOR]
                else:
                    # A two-byte speaker has aggregated since, which left AS4_PATH stale.
                    values.pop(AS4_PATH, None)
            if AGGREGATOR in other:
                other[AGGREGATOR] = pack_attribute(other[AGGREGATOR][0], AGGREGATOR, aggregator)
        if AS4_PATH in values:
            try:
                return widen_path(path, decode_path(values[AS4_PATH], 4, skip_confederation=True))
            except ValueError as error:
                discarded.append(f"AS4_PATH {error}")
        return path


_ORIGINS = [pack_attribute(TRANSITIVE, ORIGIN, bytes([origin])) for origin in range(3)]
_WORD = struct.Struct("!BBBI")


def encode_attributes(attributes: Attributes, four_byte_as: bool = True) -> bytes:
    """The attributes in the order of their codes. An IPv6 next hop is left to MP_REACH_NLRI."""
    next_hop, path, origin, med, local_pref, communities, other, _, large, otc = attributes
    sent_path = path if four_byte_as else narrow_path(path)
    data = (
        _ORIGINS[origin]
        + pack_attribute(TRANSITIVE, AS_PATH, encode_path(sent_path, 4 if four_byte_as else 2))
        + (_WORD.pack(TRANSITIVE, NEXT_HOP, 4, next_hop) if next_hop < IPV6 else b"")
    )
    if med is not None:
        data += _WORD.pack(OPTIONAL, MED, 4, med)
    if local_pref is not None:
        data += _WORD.pack(TRANSITIVE, LOCAL_PREF, 4, local_pref)
    rest = []
    if communities:
        rest.append((COMMUNITIES, _BOTH, struct.pack(f"!{len(communities)}I", *communities)))
    if sent_path != path:
        rest.append((AS4_PATH, _BOTH, encode_path(path, 4)))
    if large:
        rest.append((LARGE_COMMUNITIES, _BOTH, b"".join([_LARGE.pack(*each) for each in large])))
    if otc is not None:
        rest.append((OTC, _BOTH, otc.to_bytes(4)))
    if other:
        for flags, code, value in split_attributes(other):
            if code == AGGREGATOR and not four_byte_as:
                asn = int.from_bytes(value[:4])
                if narrow_asn(asn) != asn:
                    rest.append((AS4_AGGREGATOR, _BOTH, value))
                value = narrow_asn(asn).to_bytes(2) + value[4:]
            rest.append((code, flags, value))
        rest.sort()
    for code, flags, value in rest:
        data += pack_attribute(flags, code, value)
    return data
