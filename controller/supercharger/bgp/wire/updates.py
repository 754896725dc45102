"""UPDATE messages to events, and back."""

import struct
from collections.abc import Collection, Iterator, Sequence

from supercharger.bgp.wire.attributes import (
    EXTENDED_LENGTH,
    MP_REACH,
    MP_UNREACH,
    OPTIONAL,
    AttributeDecoder,
    Block,
    decode_next_hop,
    encode_attributes,
    is_next_hop,
    pack_attribute,
)
from supercharger.bgp.wire.messages import (
    FAMILIES,
    HEADER_SIZE,
    IPV4,
    IPV6,
    MAX_SIZE,
    UNICAST,
    UPDATE,
    UPDATE_ERROR,
    ProtocolError,
    frame,
)
from supercharger.model.addresses import (
    FIRST_IPV6_PREFIX,
    NETMASKS,
    Address,
    Family,
    Prefix,
    family_of,
    format_address,
    format_prefix,
    is_ipv6,
    pack_address,
    prefix_family,
)
from supercharger.model.events import BgpEvent, EndOfRib, Ignored, Update, named
from supercharger.model.routes import Attributes

END_OF_RIB = frame(UPDATE, bytes(4))
ENDS_OF_RIB = {
    Family.IPV4: END_OF_RIB,
    Family.IPV6: frame(UPDATE, b"\0\0\0\6" + pack_attribute(OPTIONAL, MP_UNREACH, IPV6)),
}

_ROOM = MAX_SIZE - HEADER_SIZE - 4
_PREFIX = struct.Struct("!BI")
_PREFIX_SIZES = tuple(1 + (length + 7) // 8 for length in range(256))
_LONGEST_PREFIX = _PREFIX_SIZES[128]
_SHAPES6 = tuple(
    (size, 144 - 8 * size, Family.IPV6.masks[length] << 8, FIRST_IPV6_PREFIX | length)
    for length, size in enumerate(_PREFIX_SIZES[:129])
)
"""By length: a prefix's bytes, how far they are shifted, its mask, and the rest of the number."""
_MULTIPROTOCOL = struct.Struct("!HHBBH")
"""The lengths of an UPDATE, and the header of its first attribute."""

# Each session remembers this many attribute blocks, of at most this size, and then starts afresh.
_CACHE_ENTRIES = 4096
_CACHE_BLOCK_SIZE = 256


def decode_prefixes(data: bytes, subcode: int = 10) -> list[Prefix]:
    prefixes = []
    at, size = 0, len(data)
    data += b"\0\0\0\0"  # Every prefix is read as four bytes, and the mask takes off the excess.
    unpack = _PREFIX.unpack_from
    while at < size:
        length, address = unpack(data, at)
        if length > 32:
            raise ProtocolError(f"a prefix has the length {length}", UPDATE_ERROR, subcode)
        prefixes.append((address & NETMASKS[length]) << 8 | length)
        at += _PREFIX_SIZES[length]
    if at > size:
        raise ProtocolError("a prefix is cut short", UPDATE_ERROR, subcode)
    return prefixes


def decode_prefixes6(data: bytes, subcode: int = 9) -> list[Prefix]:
    prefixes = []
    at, size = 0, len(data)
    while at < size:
        if (length := data[at]) > 128:
            raise ProtocolError(f"a prefix has the length {length}", UPDATE_ERROR, subcode)
        step, shift, mask, rest = _SHAPES6[length]
        prefixes.append(int.from_bytes(data[at + 1 : at + step]) << shift & mask | rest)
        at += step
    if at > size:
        raise ProtocolError("a prefix is cut short", UPDATE_ERROR, subcode)
    return prefixes


def count_prefixes(data: bytes, longest: int = 128) -> int:
    """Those of another family."""
    at = count = 0
    while at < len(data) and data[at] <= longest:
        at += _PREFIX_SIZES[data[at]]
        count += 1
    if at != len(data):
        raise ProtocolError("a prefix of another family is too long or cut short", UPDATE_ERROR, 9)
    return count


def _describe(prefixes: Sequence[Prefix]) -> str:
    more = f" and {len(prefixes) - 1} more" if len(prefixes) > 1 else ""
    return format_prefix(prefixes[0]) + more


def _without_routes(data: bytes) -> tuple[bytes, bytes, bytes] | None:
    """The other attributes, and the next hop and the routes of an MP_REACH_NLRI for IPv6."""
    at, size = 0, len(data)
    while at + 4 < size:
        flags = data[at]
        if flags & EXTENDED_LENGTH:
            start = at + 4
            end = start + (data[at + 2] << 8 | data[at + 3])
        else:
            start = at + 3
            end = start + data[at + 2]
        if data[at + 1] == MP_REACH:
            head = data[start : start + 4]
            if flags & ~EXTENDED_LENGTH != OPTIONAL or head not in (IPV6 + b"\x10", IPV6 + b" "):
                return None
            routes = start + 5 + head[3]
            if not routes < end <= size:
                return None
            return data[:at] + data[end:], data[start + 4 : routes - 1], data[routes:end]
        at = end
    return None


class UpdateDecoder:
    """Reads the UPDATEs of one session."""

    _unreadable: Attributes | None = None
    """What stands for attributes with a fault. Without it, their routes count as withdrawn."""

    def __init__(
        self,
        neighbour: Address,
        four_byte_as: bool = True,
        internal: bool = False,
        families: Collection[Family] = (Family.IPV4,),
        extended_next_hop: bool = False,
    ) -> None:
        """IPv6 routes are only counted, unless they are among the `families`."""
        self._neighbour = neighbour
        self._reads = {IPV4, *(UNICAST[family] for family in families)}
        self._extended_next_hop = extended_next_hop
        self._clean6: dict[tuple[bytes, bytes], Attributes] = {}
        self._attributes = AttributeDecoder(four_byte_as, internal)
        self._clean: dict[bytes, Attributes] = {}

    def decode(self, body: bytes) -> list[BgpEvent]:
        """Raises ProtocolError if the session must be reset."""
        start = 4 + int.from_bytes(body[:2])
        end = start + int.from_bytes(body[start - 2 : start])
        if end > len(body):
            raise ProtocolError("the lengths run past the end of the UPDATE", UPDATE_ERROR, 1)
        withdrawn = self._prefixes(body[2 : start - 2]) if start > 4 else []
        announced = self._prefixes(body[end:]) if end < len(body) else []
        data = body[start:end]
        if not announced and not data:
            if withdrawn:
                return [Update(self._neighbour, None, (), withdrawn)]
            return [self._end_of_rib(Family.IPV4)]
        if not (announced or withdrawn) and (update := self._decode_ipv6(data)):
            return [update]

        attributes = self._clean.get(data)
        if attributes is None or not announced:
            block = self._attributes.decode(data)
            attributes = block.attributes
            unusual = block.discarded or block.reach or block.unreach or not announced
            if attributes is None or not attributes.next_hop or unusual:
                return self._decode_unusual(block, announced, withdrawn)
            if len(data) <= _CACHE_BLOCK_SIZE:
                if len(self._clean) >= _CACHE_ENTRIES:
                    self._clean.clear()
                self._clean[data] = attributes
        return [Update(self._neighbour, attributes, announced, withdrawn or ())]

    def _prefixes(self, data: bytes, subcode: int = 10, family: bytes = IPV4) -> list[Prefix]:
        """Every list of prefixes is read here, since ADD-PATH writes them another way."""
        return (decode_prefixes if family == IPV4 else decode_prefixes6)(data, subcode)

    def _end_of_rib(self, family: Family) -> EndOfRib:
        return EndOfRib(self._neighbour, named(family, self._neighbour))

    def _decode_ipv6(self, data: bytes) -> Update | None:
        """The usual announcement. Its routes lie among the attributes, which are remembered."""
        parts = _without_routes(data) if IPV6 in self._reads else None
        if parts is None:
            return None
        rest, hop, routes = parts
        attributes = self._clean6.get((rest, hop))
        if attributes is None:
            block, next_hop = self._attributes.decode(rest), decode_next_hop(hop)
            unusual = block.discarded or block.reach or block.unreach or not is_next_hop(next_hop)
            if block.attributes is None or unusual:
                return None
            attributes = Attributes._make((next_hop, *block.attributes[1:]))
            if len(rest) <= _CACHE_BLOCK_SIZE:
                if len(self._clean6) >= _CACHE_ENTRIES:
                    self._clean6.clear()
                self._clean6[rest, hop] = attributes
        return Update(self._neighbour, attributes, self._prefixes(routes, 9, IPV6))

    def _decode_unusual(
        self, block: Block, announced: list[Prefix], withdrawn: list[Prefix]
    ) -> list[BgpEvent]:
        """An UPDATE with faults, with multiprotocol attributes, or with no route."""
        events: list[BgpEvent] = []
        gone = {IPV4: withdrawn, IPV6: []}
        if block.unreach and (family := block.unreach[:3]) in self._reads:
            gone[family] += self._prefixes(block.unreach[3:], 9, family)
            if not (any(gone.values()) or announced or block.reach or block.garbled):
                return [self._end_of_rib(FAMILIES[family])]
        elif block.unreach and block.unreach[:3] == IPV6:
            count_prefixes(block.unreach[3:])
        next_hop, reached = self._decode_reach(block.reach, events) if block.reach else (0, [])
        reached_in = block.reach[:3] if block.reach and reached else IPV4

        if block.garbled and not (announced or reached or events):
            # Routes may be hidden in what could not be read (RFC 7606, section 5.2).
            raise ProtocolError(f"{block.fault}, and no route was found", UPDATE_ERROR, 1)
        attributes, fault = block.attributes, block.fault
        if attributes and announced and not attributes.next_hop:
            fault = block.next_hop_fault or "NEXT_HOP is missing"
        elif attributes and reached and not self._fits(next_hop, reached_in):
            fault = f"the next hop in MP_REACH_NLRI is {format_address(next_hop)}"

        updates: dict[bytes, list[Update]] = {IPV4: [], IPV6: []}
        if fault and self._unreadable and (announced or reached):
            for family, lost in (IPV4, announced), (reached_in, reached):
                updates[family] += [Update(self._neighbour, self._unreadable, lost)] * bool(lost)
        elif fault and (lost := announced + reached):
            events.append(self._malformed(f"{fault}: {_describe(lost)} treated as withdrawn"))
            gone[IPV4] += announced
            gone[reached_in] += reached
        else:
            if block.discarded:
                causes = ", ".join(list(dict.fromkeys(block.discarded))[:4])
                events.append(self._malformed(f"{causes}: attribute discarded"))
            if announced:
                updates[IPV4].append(Update(self._neighbour, attributes, announced))
            if attributes and reached:
                attributes = attributes._replace(next_hop=next_hop)
                updates[reached_in].append(Update(self._neighbour, attributes, reached))
        for family, own in updates.items():
            if gone[family]:
                first = own[0] if own else Update(self._neighbour, None)
                own[:1] = [first._replace(withdrawn=gone[family])]
        return [*events, *updates[IPV4], *updates[IPV6]]

    def _fits(self, next_hop: Address, family: bytes) -> bool:
        extended = family == IPV4 and self._extended_next_hop
        return is_next_hop(next_hop) and (extended or family_of(next_hop) is FAMILIES[family])

    def _decode_reach(self, value: bytes, events: list[BgpEvent]) -> tuple[Address, list[Prefix]]:
        family, size = value[:3], value[3]
        # GoBGP sends next hops of the other family unasked. Those cost a route, not the session.
        expected = (4, 16, 32) if family in (IPV4, IPV6) else (size,)
        if size not in expected or 5 + size > len(value):
            raise ProtocolError(f"MP_REACH_NLRI has a next hop of {size} bytes", UPDATE_ERROR, 9)
        routes = value[5 + size :]
        if family in self._reads:
            return decode_next_hop(value[4 : 4 + size]), self._prefixes(routes, 9, family)
        if routes and family == IPV6:
            events.append(Ignored(self._neighbour, "ipv6", count_prefixes(routes)))
        elif routes:
            detail = f"AFI {int.from_bytes(family[:2])}, SAFI {family[2]}"
            events.append(Ignored(self._neighbour, "other-family", detail=detail))
        return 0, []

    def _malformed(self, detail: str) -> Ignored:
        return Ignored(self._neighbour, "malformed", detail=detail)


def _pack_prefixes(prefixes: Sequence[Prefix], room: int) -> Iterator[bytes]:
    """Runs of at most `room` bytes, which must be enough for any one of the prefixes."""
    pack = _PREFIX.pack
    if prefixes[0] < FIRST_IPV6_PREFIX:
        data = b"".join([pack(p & 0xFF, p >> 8)[: _PREFIX_SIZES[p & 0xFF]] for p in prefixes])
    else:
        # As bytes, a prefix is the mark of its family, its address and its length.
        whole = [p.to_bytes(18) for p in prefixes]
        data = b"".join([each[17:] + each[1 : _PREFIX_SIZES[each[17]]] for each in whole])
    start = 0
    while len(data) - start > room:
        end = start
        while (following := end + _PREFIX_SIZES[data[end]]) - start <= room:
            end = following
        yield data[start:end]
        start = end
    if data:
        yield data[start:]


def _frame_multiprotocol(code: int, value: bytes, rest: bytes = b"") -> bytes:
    """The attribute with the routes comes first (RFC 7606, section 5.1)."""
    size, flags = len(value), OPTIONAL | EXTENDED_LENGTH
    head = _MULTIPROTOCOL.pack(0, 4 + size + len(rest), flags, code, size)
    return frame(UPDATE, head + value + rest)


class UpdateEncoder:
    """Writes the UPDATEs of one session."""

    def __init__(self, four_byte_as: bool = True, extended_next_hop: bool = True) -> None:
        self._four_byte_as, self._extended_next_hop = four_byte_as, extended_next_hop
        self._heads: dict[Attributes, bytes] = {}

    def encode(self, update: Update) -> tuple[list[bytes], Ignored | None]:
        """The messages, and a report if some routes fit in none and were withdrawn instead."""
        neighbour, attributes, announced, withdrawn = update
        messages, report = [], None
        if announced:
            if attributes is None:
                raise ValueError("an announcement needs attributes")
            head = self._heads.get(attributes) or self._head(attributes)
            room, reach = _ROOM + 4 - len(head), b""
            if is_ipv6(attributes.next_hop):
                family = prefix_family(announced[0])
                reach = UNICAST[family] + b"\x10" + pack_address(attributes.next_hop) + b"\0"
                room -= 4 + len(reach)
                if family is Family.IPV4 and not self._extended_next_hop:
                    detail = (
                        f"its OPEN allows IPv4 no IPv6 next hop: {_describe(announced)} withdrawn"
                    )
                    report = Ignored(neighbour, "ipv6-next-hop", len(announced), detail)
                    announced, withdrawn = (), [*withdrawn, *announced]
            if room < _LONGEST_PREFIX:
                lost = [p for p in announced if _PREFIX_SIZES[p & 0xFF] > room]
                announced = [p for p in announced if _PREFIX_SIZES[p & 0xFF] <= room]
                if lost:
                    withdrawn = [*withdrawn, *lost]
                    detail = f"attributes of {len(head) - 4} bytes: {_describe(lost)} withdrawn"
                    report = Ignored(neighbour, "too-large", len(lost), detail)
            if announced and reach:
                runs = _pack_prefixes(announced, room)
                messages = [_frame_multiprotocol(MP_REACH, reach + run, head[4:]) for run in runs]
            elif announced:
                messages = [frame(UPDATE, head + run) for run in _pack_prefixes(announced, room)]
        if withdrawn and withdrawn[0] >= FIRST_IPV6_PREFIX:
            runs = _pack_prefixes(withdrawn, _ROOM - 4 - len(IPV6))
            messages[:0] = [_frame_multiprotocol(MP_UNREACH, IPV6 + run) for run in runs]
        elif withdrawn:
            messages[:0] = [
                frame(UPDATE, len(run).to_bytes(2) + run + b"\0\0")
                for run in _pack_prefixes(withdrawn, _ROOM)
            ]
        return messages, report

    def _head(self, attributes: Attributes) -> bytes:
        """All of an announcement's body that comes before its prefixes."""
        data = encode_attributes(attributes, self._four_byte_as)
        head = len(data).to_bytes(4) + data
        if len(data) <= _CACHE_BLOCK_SIZE:
            if len(self._heads) >= _CACHE_ENTRIES:
                self._heads.clear()
            self._heads[attributes] = head
        return head
