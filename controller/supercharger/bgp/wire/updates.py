"""UPDATE messages to events, and back."""

import struct
from collections.abc import Iterator, Sequence

from supercharger.bgp.wire.attributes import (
    AttributeDecoder,
    Block,
    decode_address,
    encode_attributes,
    is_next_hop,
)
from supercharger.bgp.wire.messages import (
    HEADER_SIZE,
    IPV4,
    IPV6,
    MAX_SIZE,
    UPDATE,
    UPDATE_ERROR,
    ProtocolError,
    frame,
)
from supercharger.model.addresses import NETMASKS, Address, Prefix, format_address, format_prefix
from supercharger.model.events import BgpEvent, EndOfRib, Ignored, Update
from supercharger.model.routes import Attributes

END_OF_RIB = frame(UPDATE, bytes(4))

_ROOM = MAX_SIZE - HEADER_SIZE - 4
_PREFIX = struct.Struct("!BI")
_PREFIX_SIZES = tuple(1 + (length + 7) // 8 for length in range(256))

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


class UpdateDecoder:
    """Reads the UPDATEs of one session."""

    _unreadable: Attributes | None = None
    """What stands for attributes with a fault. Without it, their routes count as withdrawn."""

    def __init__(
        self, neighbour: Address, four_byte_as: bool = True, internal: bool = False
    ) -> None:
        self._neighbour = neighbour
        self._attributes = AttributeDecoder(four_byte_as, internal)
        self._clean: dict[bytes, Attributes] = {}

    def decode(self, body: bytes) -> list[BgpEvent]:
        """Raises ProtocolError if the session must be reset."""
        start = 4 + int.from_bytes(body[:2])
        end = start + int.from_bytes(body[start - 2 : start])
        if end > len(body):
            raise ProtocolError("the lengths run past the end of the UPDATE", UPDATE_ERROR, 1)
        withdrawn = self._prefixes(body[2 : start - 2]) if start > 4 else []
        announced = self._prefixes(body[end:])
        data = body[start:end]
        if not announced and not data:
            if withdrawn:
                return [Update(self._neighbour, None, (), withdrawn)]
            return [EndOfRib(self._neighbour)]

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
        return decode_prefixes(data, subcode)

    def _decode_unusual(
        self, block: Block, announced: list[Prefix], withdrawn: list[Prefix]
    ) -> list[BgpEvent]:
        """An UPDATE with faults, with multiprotocol attributes, or with no route."""
        events: list[BgpEvent] = []
        if block.unreach and block.unreach[:3] == IPV4:
            withdrawn += self._prefixes(block.unreach[3:], 9)
            if not (withdrawn or announced or block.reach or block.garbled):
                return [EndOfRib(self._neighbour)]
        elif block.unreach and block.unreach[:3] == IPV6:
            count_prefixes(block.unreach[3:])
        next_hop, reached = self._decode_reach(block.reach, events) if block.reach else (0, [])

        if block.garbled and not (announced or reached or events):
            # Routes may be hidden in what could not be read (RFC 7606, section 5.2).
            raise ProtocolError(f"{block.fault}, and no route was found", UPDATE_ERROR, 1)
        attributes, fault = block.attributes, block.fault
        if attributes and announced and not attributes.next_hop:
            fault = block.next_hop_fault or "NEXT_HOP is missing"
        elif attributes and reached and not is_next_hop(next_hop):
            fault = f"the next hop in MP_REACH_NLRI is {format_address(next_hop)}"

        updates = []
        if fault and self._unreadable and (lost := announced + reached):
            updates.append(Update(self._neighbour, self._unreadable, lost))
        elif fault and (lost := announced + reached):
            events.append(self._malformed(f"{fault}: {_describe(lost)} treated as withdrawn"))
            withdrawn += lost
        else:
            if block.discarded:
                causes = ", ".join(list(dict.fromkeys(block.discarded))[:4])
                events.append(self._malformed(f"{causes}: attribute discarded"))
            if announced:
                updates.append(Update(self._neighbour, attributes, announced))
            if attributes and reached:
                attributes = attributes._replace(next_hop=next_hop)
                updates.append(Update(self._neighbour, attributes, reached))
        if withdrawn:
            first = updates[0] if updates else Update(self._neighbour, None)
            updates[:1] = [first._replace(withdrawn=withdrawn)]
        return [*events, *updates]

    def _decode_reach(self, value: bytes, events: list[BgpEvent]) -> tuple[Address, list[Prefix]]:
        family, size = value[:3], value[3]
        # GoBGP sends next hops of the other family unasked. Those cost a route, not the session.
        expected = (4, 16, 32) if family in (IPV4, IPV6) else (size,)
        if size not in expected or 5 + size > len(value):
            raise ProtocolError(f"MP_REACH_NLRI has a next hop of {size} bytes", UPDATE_ERROR, 9)
        routes = value[5 + size :]
        if family == IPV4:
            return decode_address(value[4 : 4 + min(size, 16)]), self._prefixes(routes, 9)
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
    data = b"".join([pack(p & 0xFF, p >> 8)[: _PREFIX_SIZES[p & 0xFF]] for p in prefixes])
    start = 0
    while len(data) - start > room:
        end = start
        while (following := end + _PREFIX_SIZES[data[end]]) - start <= room:
            end = following
        yield data[start:end]
        start = end
    if data:
        yield data[start:]


class UpdateEncoder:
    """Writes the UPDATEs of one session."""

    def __init__(self, four_byte_as: bool = True) -> None:
        self._four_byte_as = four_byte_as
        self._heads: dict[Attributes, bytes] = {}

    def encode(self, update: Update) -> tuple[list[bytes], Ignored | None]:
        """The messages, and a report if some routes fit in none and were withdrawn instead."""
        neighbour, attributes, announced, withdrawn = update
        messages, report = [], None
        if announced:
            if attributes is None:
                raise ValueError("an announcement needs attributes")
            head = self._heads.get(attributes) or self._head(attributes)
            room = _ROOM + 4 - len(head)
            if room < _PREFIX.size:
                lost = [p for p in announced if _PREFIX_SIZES[p & 0xFF] > room]
                announced = [p for p in announced if _PREFIX_SIZES[p & 0xFF] <= room]
                if lost:
                    withdrawn = [*withdrawn, *lost]
                    detail = f"attributes of {len(head) - 4} bytes: {_describe(lost)} withdrawn"
                    report = Ignored(neighbour, "too-large", len(lost), detail)
            if announced:
                messages = [frame(UPDATE, head + run) for run in _pack_prefixes(announced, room)]
        if withdrawn:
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
