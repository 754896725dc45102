"""MRT files (RFC 6396), with the ADD-PATH forms of RFC 8050."""

import struct
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, TypeAlias, cast

from supercharger.bgp.recordings import choices
from supercharger.bgp.recordings.records import (
    HOW_TO_DUMP,
    Entry,
    Memo,
    Record,
    Sessions,
    TableHead,
    is_own,
    update,
)
from supercharger.bgp.wire import attributes as wire
from supercharger.bgp.wire.messages import HEADER_SIZE, UPDATE, ProtocolError
from supercharger.bgp.wire.updates import count_prefixes, decode_prefixes, decode_prefixes6
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Address,
    Family,
    Prefix,
    family_of,
    make_prefix,
    pack_address,
    prefix_length,
    unpack_address,
)
from supercharger.model.events import BgpEvent, Ignored, Update
from supercharger.model.routes import Attributes
from supercharger.textfile import Stream

_HEADER = struct.Struct("!IHHI")
_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET = 12, 13, 16, 17
_BGP_TYPES = frozenset((_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET))
_TYPES = frozenset((*range(14), _BGP4MP, _BGP4MP_ET, 32, 33, 48, 49))
_LAST_SUBTYPE = 12
_LONGEST_RECORD = 1 << 24
# Line breaks in UTF-16 can pass for a type and a subtype, but the length is then above this.
_LONGEST_FIRST_RECORD = 1 << 19

_PEER_INDEX, _GEO_PEERS, _GENERIC_RIBS = 1, 7, (6, 12)
_TABLE_ENTRIES = {1: struct.Struct("!4x4sB5x4sH"), 2: struct.Struct("!4x16sB5x16sH")}
_ADD_PATH_RIBS = range(8, 13)
_RIB_FAMILIES = {
    first + offset: family
    for first in (2, 8)
    for offset, family in enumerate(((1, 1), (1, 2), (2, 1), (2, 2)))
}

_STATE_CHANGES = (0, 5)
_MESSAGES = (1, 4, 6, 7, 8, 9, 10, 11)
_TWO_BYTE_AS = (0, 1, 6, 8, 10)
_SENT = (6, 7, 10, 11)
_ADD_PATH_MESSAGES = range(8, 12)

_Prefixes: TypeAlias = Callable[[bytes], list[Prefix]]

_IPV4_UNICAST, _IPV6_UNICAST = (1, 1), (2, 1)
_READERS: dict[Family, _Prefixes] = {Family.IPV4: decode_prefixes, Family.IPV6: decode_prefixes6}
_AFIS = {1: "ipv4", 2: "ipv6", 25: "l2vpn"}
_SAFIS = {1: "", 2: "_multicast", 4: "_labelled", 70: "_evpn", 128: "_vpn", 133: "_flowspec"}
_PREFIX_LIKE = {(afi, safi) for afi in (1, 2) for safi in (1, 2, 4, 128)}
_MALFORMED = (ValueError, IndexError, struct.error, ProtocolError)

_MOST_SHARED = 1 << 17
_new = tuple.__new__
"""Makes a named tuple in half the time that its class takes."""

_SESSION_HEAD = struct.Struct("!IHHIIIIHH")
_MESSAGE_AS4, _STATE_CHANGE_AS4 = 4, 5
UP, DOWN = struct.pack("!HH", 5, 6), struct.pack("!HH", 6, 1)
"""From OpenConfirm to Established, and from there to Idle."""


def encode(
    time_us: int, peer: tuple[Address, int], local: tuple[Address, int], body: bytes
) -> bytes:
    """The record of a BGP message, of `UP` or of `DOWN`. Each end is an address and its AS."""
    seconds, microseconds = divmod(time_us, 10**6)
    subtype = _STATE_CHANGE_AS4 if len(body) < HEADER_SIZE else _MESSAGE_AS4
    body = pack_address(peer[0]) + pack_address(local[0]) + body
    size = _SESSION_HEAD.size - _HEADER.size + len(body)
    ends = peer[1], local[1], 0, family_of(peer[0]).afi
    return _SESSION_HEAD.pack(seconds, _BGP4MP_ET, subtype, size, microseconds, *ends) + body


def is_mrt(head: bytes) -> bool:
    if len(head) < _HEADER.size:
        return False
    _, kind, subtype, length = _HEADER.unpack_from(head)
    return kind in _BGP_TYPES and subtype <= _LAST_SUBTYPE and 0 < length < _LONGEST_FIRST_RECORD


def _take(data: bytes, at: int, size: int) -> bytes:
    if at + size > len(data):
        raise ValueError("a field runs past the record's end")
    return data[at : at + size]


def _sized(data: bytes, at: int) -> tuple[bytes, int]:
    """The field whose length stands in two bytes at `at`, and where the next one starts."""
    size = data[at] << 8 | data[at + 1]
    return _take(data, at + 2, size), at + 2 + size


def _family_name(afi: int, safi: int) -> str:
    return _AFIS.get(afi, f"afi{afi}") + _SAFIS.get(safi, f"_safi{safi}")


def _split_path_ids(data: bytes) -> tuple[bytes, list[int]]:
    """The prefixes as they would be without ADD-PATH, and the path id of each."""
    prefixes, path_ids, at = b"", [], 0
    while at < len(data):
        path_ids.append(int.from_bytes(data[at : at + 4]))
        prefixes += (prefix := _take(data, at + 4, 1 + (data[at + 4] + 7 >> 3)))
        at += 4 + len(prefix)
    return prefixes, path_ids


def _has_path_ids(data: bytes, had_before: bool, prefixes_in: _Prefixes) -> bool:
    """Older FRR and BIRD record ADD-PATH under the plain subtypes.

    Read as prefixes, a path id starts with a default route, and then fails or gives nonsense.
    """
    try:
        prefixes_in(_split_path_ids(data)[0])
    except _MALFORMED:
        return False
    try:
        return had_before or min(map(prefix_length, prefixes_in(data)[1:])) < 8
    except _MALFORMED:
        return True


def _received_at(body: bytes, add_path: bool) -> Iterator[int]:
    """For each entry of a RIB record."""
    at = 7 + (body[4] + 7 >> 3)
    while at < len(body):
        yield int.from_bytes(body[at + 2 : at + 6])
        _, at = _sized(body, at + (10 if add_path else 6))


class _Decoder:
    def __init__(self, as_recorded: bool, families: Collection[Family]) -> None:
        self._readers = {(family.afi, 1): _READERS[family] for family in families}
        self._as_recorded = as_recorded
        self._dumped_by = ""
        self._router_ids: dict[Address, int] = {}
        self.unmarked: set[Address] = set()
        """The peers whose messages have path ids, although their records do not say so."""
        self._peers: list[tuple[Address, int]] = []
        self._decoders = {size: wire.AttributeDecoder(size == 4, internal=True) for size in (2, 4)}
        self._addresses = Memo(unpack_address)
        self._shared: dict[Any, Any] = {}
        self._dumped = {
            (size, afi): Memo(partial(self._dumped_attributes, size, afi))
            for size in (2, 4)
            for afi in (1, 2)
        }
        self._sessions = Sessions()
        self.faults = self.unsupported = 0
        self.first_fault = ""
        self.number = 0

    def decode(self, time: float, kind: int, subtype: int, body: bytes) -> Iterator[Entry]:
        self.number += 1
        try:
            if kind == _TABLE_DUMP_V2 and subtype == _PEER_INDEX:
                self._index_peers(body)
                yield time, 0, True, TableHead(self._router_ids)
            elif self._dumped_by and kind == _TABLE_DUMP_V2 and subtype in _RIB_FAMILIES:
                yield from self._with_choice(list(self._rib(time, subtype, body)), subtype, body)
            elif kind == _TABLE_DUMP_V2 and (subtype in _RIB_FAMILIES or subtype in _GENERIC_RIBS):
                yield from self._rib(time, subtype, body)
            elif kind == _TABLE_DUMP and subtype in _TABLE_ENTRIES:
                yield self._table_entry(time, subtype, body)
            elif kind in (_BGP4MP, _BGP4MP_ET) and subtype in _MESSAGES + _STATE_CHANGES:
                if kind == _BGP4MP_ET:
                    time, body = (time * 10**6 + int.from_bytes(body[:4])) / 10**6, body[4:]
                yield from self._session_record(time, subtype, body)
            elif (kind, subtype) != (_TABLE_DUMP_V2, _GEO_PEERS):
                self.unsupported += 1
                raise ValueError(f"type {kind}, subtype {subtype} is not supported")
        except _MALFORMED as error:
            self._note(error)

    def _note(self, error: Exception) -> str:
        cause = (
            "a field has the wrong length"
            if type(error) in (IndexError, struct.error)
            else str(error)
        )
        self.faults += 1
        self.first_fault = self.first_fault or f"record {self.number}: {cause}"
        return cause

    def _attributes(self, as_size: int, values: dict[int, bytes], next_hop: bytes) -> Attributes:
        """Equal AS numbers, paths and attributes are stored once."""
        if len(self._shared) >= _MOST_SHARED:
            self._shared.clear()
        share = self._shared.setdefault
        hop, path, *rest = self._decoders[as_size].decode_leniently(values, next_hop)
        path = tuple(map(share, path, path))
        found = _new(Attributes, (hop, share(path, path), *rest))
        if self._as_recorded and values.get(wire.LOCAL_PREF) == bytes(4):
            found = found._replace(local_pref=0)
        return cast(Attributes, share(found, found))

    def _dumped_attributes(self, as_size: int, afi: int, data: bytes) -> Attributes:
        values, next_hop = wire.values_by_code(data), b""
        if (reach := values.get(wire.MP_REACH)) and (afi == 2 or wire.NEXT_HOP not in values):
            # RFC 6396 keeps only the next hop here, but some daemons write the whole attribute.
            at = 0 if reach[0] == len(reach) - 1 else 3
            next_hop = reach[at + 1 : at + 1 + reach[at]]
        return self._attributes(as_size, values, next_hop)

    def _index_peers(self, body: bytes) -> None:
        self._peers, self._router_ids, self._sessions = [], {}, Sessions()
        view, at = _sized(body, 4)
        count = int.from_bytes(_take(body, at, 2))
        at += 2
        for _ in range(count):
            address_size, as_size = 16 if body[at] & 1 else 4, 4 if body[at] & 2 else 2
            peer = _take(body, at + 5, address_size + as_size)
            self._peers.append(
                (unpack_address(peer[:address_size]), int.from_bytes(peer[-as_size:]))
            )
            self._router_ids[self._peers[-1][0]] = int.from_bytes(body[at + 1 : at + 5])
            at += 5 + len(peer)
        # Both list a peer for their own routes first. BIRD names the view after its table.
        self._dumped_by = ""
        if self._as_recorded and self._peers and is_own(self._peers[0][0]):
            frr = not self._peers[0][0] and (not view or view.startswith((b"VRF ", b"VIEW ")))
            self._dumped_by = "frr" if frr else "bird"

    def _with_choice(self, records: list[Record], subtype: int, body: bytes) -> list[Record]:
        """One prefix's entries. BIRD writes its best route first."""
        updates = [event for *_, event in records if type(event) is Update]
        routes = [event.attributes for event in updates if event.attributes]
        if len(routes) < max(len(records), 2):
            return records
        chosen = 0
        if self._dumped_by == "frr":
            peers = [(event.neighbour, asn) for _, asn, _, event in records]
            times = list(_received_at(body, subtype in _ADD_PATH_RIBS))
            chosen = choices.frrs_choice(routes, peers, times, self._router_ids)
        winner = updates[chosen]._replace(attributes=choices.winning(routes, chosen))
        records[chosen] = *records[chosen][:3], winner
        return [r for r in records if r[3] is winner or not is_own(r[3].neighbour)]

    def _table_entry(self, time: float, afi: int, body: bytes) -> Record:
        prefix, length, address, asn = _TABLE_ENTRIES[afi].unpack_from(body)
        peer = self._addresses[address]
        if (afi, 1) not in self._readers:
            return time, asn, True, Ignored(peer, _AFIS[afi])
        attributes = self._dumped[2, afi][_sized(body, _TABLE_ENTRIES[afi].size)[0]]
        announced = (make_prefix(unpack_address(prefix), length),)
        return time, asn, True, _new(Update, (peer, attributes, announced, ()))

    def _rib(self, time: float, subtype: int, body: bytes) -> Iterator[Record]:
        if subtype in _GENERIC_RIBS:
            family, at = struct.unpack_from("!HB", body, 4), 7
        else:
            family, at = _RIB_FAMILIES[subtype], 4
        prefix = _take(body, at, 1 + (body[at] + 7 >> 3))
        announced = tuple(self._readers[family](prefix)) if family in self._readers else ()
        at += 2 + len(prefix)
        add_path = subtype in _ADD_PATH_RIBS
        known = self._dumped[4, 2 if family == _IPV6_UNICAST else 1]
        for _ in range(int.from_bytes(_take(body, at - 2, 2))):
            index = body[at] << 8 | body[at + 1]
            if index >= len(self._peers):
                raise ValueError(f"peer {index} is in no peer index table before it")
            peer, asn = self._peers[index]
            path_id = int.from_bytes(body[at + 6 : at + 10]) if add_path else 0
            data, at = _sized(body, at + (10 if add_path else 6))
            event: BgpEvent
            try:
                if not announced:
                    event = Ignored(peer, _family_name(*family))
                elif add_path:
                    event = self._sessions.change(peer, announced[0], path_id, known[data])
                else:
                    event = _new(Update, (peer, known[data], announced, ()))
            except _MALFORMED as error:
                event = Ignored(peer, "malformed", 1, self._note(error))
            yield time, asn, True, event

    def _session_record(self, time: float, subtype: int, body: bytes) -> Iterator[Record]:
        as_size = 2 if subtype in _TWO_BYTE_AS else 4
        asn = int.from_bytes(body[:as_size])
        at = 2 * as_size + 4
        afi = int.from_bytes(body[at - 2 : at])
        if subtype in _STATE_CHANGES and len(body) <= at:
            return  # Quagga and FRR name no address for a peer that has never connected.
        if afi not in (1, 2):
            raise ValueError(f"a peer of address family {afi}")
        size = 4 if afi == 1 else 16
        peer = unpack_address(_take(body, at, size))
        rest = body[at + 2 * size :]
        if subtype in _STATE_CHANGES:
            if down := self._sessions.change_state(peer, *struct.unpack("!HH", rest)):
                yield time, asn, False, down
        elif rest[HEADER_SIZE - 1] != UPDATE:
            return
        elif subtype in _SENT:
            yield time, asn, False, Ignored(peer, "sent")
        else:
            message = rest[HEADER_SIZE : int.from_bytes(rest[16:18])]
            try:
                for event in self._update(peer, message, as_size, subtype in _ADD_PATH_MESSAGES):
                    yield time, asn, False, event
            except _MALFORMED as error:
                yield time, asn, False, Ignored(peer, "malformed", 1, self._note(error))

    def _update(
        self, peer: Address, message: bytes, as_size: int, add_path: bool
    ) -> Iterator[BgpEvent]:
        found: dict[int, bytes] = {}

        def routes(
            attributes: Attributes | None, data: bytes, family: tuple[int, int]
        ) -> Iterator[Update]:
            known, prefixes_in = peer in self.unmarked, self._readers[family]
            suspect = (known or data[:1] == b"\0") and not add_path
            unmarked = suspect and _has_path_ids(data, known, prefixes_in)
            if unmarked and data:
                self.unmarked.add(peer)
            if add_path or unmarked:
                data, path_ids = _split_path_ids(data)
                for prefix, path_id in zip(prefixes_in(data), path_ids, strict=True):
                    yield self._sessions.change(peer, prefix, path_id, attributes)
            elif data:
                yield update(peer, attributes, prefixes_in(data))

        def withdraw(data: bytes, family: tuple[int, int]) -> Iterator[BgpEvent]:
            wanted = family in self._readers
            return routes(None, data, family) if wanted else skip(family, data, "_withdrawn")

        def announce(data: bytes, family: tuple[int, int], next_hop: bytes) -> Iterator[BgpEvent]:
            nonlocal found
            if family not in self._readers:
                yield from skip(family, data, "")
                return
            try:
                found = found or wire.values_by_code(block)
                attributes = self._attributes(as_size, found, next_hop)
            except _MALFORMED:
                yield from routes(None, data, family)  # Treat as withdrawn (RFC 7606).
                raise
            yield from routes(attributes, data, family)

        def skip(family: tuple[int, int], data: bytes, suffix: str) -> Iterator[Ignored]:
            count = int(bool(data))  # If its routes are not laid out as prefixes.
            if family in _PREFIX_LIKE:
                count = count_prefixes(_split_path_ids(data)[0] if add_path else data, 255)
            if count:
                yield Ignored(peer, _family_name(*family) + suffix, count)

        withdrawn, at = _sized(message, 0)
        block, at = _sized(message, at)
        if withdrawn:
            yield from withdraw(withdrawn, _IPV4_UNICAST)
        if at < len(message):
            yield from announce(message[at:], _IPV4_UNICAST, b"")
        found = found or wire.values_by_code(block)
        if unreach := found.get(wire.MP_UNREACH):
            yield from withdraw(unreach[3:], struct.unpack_from("!HB", unreach))
        if reach := found.get(wire.MP_REACH):
            family = struct.unpack_from("!HB", reach)
            next_hop, data = _take(reach, 4, reach[3]), reach[5 + reach[3] :]
            yield from announce(data, family, next_hop)


def read(
    stream: Stream, warn: Callable[[str], None], as_recorded: bool, families: Collection[Family]
) -> Iterator[Entry]:
    decoder = _Decoder(as_recorded, families)
    data = b""
    for chunk in stream.chunks():
        data += chunk
        at = 0
        while at + _HEADER.size <= len(data):
            time, kind, subtype, length = _HEADER.unpack_from(data, at)
            if kind not in _TYPES or length > _LONGEST_RECORD:
                raise InputError(
                    f"{stream.path}: record {decoder.number + 1}: the file is damaged: "
                    f"no MRT record has type {kind} and length {length}"
                )
            start = at + _HEADER.size
            if start + length > len(data):
                break
            at = start + length
            if kind or length:  # Zeros pad a file whose writer crashed.
                yield from decoder.decode(float(time), kind, subtype, data[start:at])
        data = data[at:]
    if decoder.unmarked:
        warn(f"{stream.path}: has ADD-PATH messages in plain records; read them as ADD-PATH")
    if decoder.unsupported == decoder.number > 0:
        raise InputError(f"{stream.path}: nothing was read: {decoder.first_fault}.\n{HOW_TO_DUMP}")
    if decoder.faults:
        warn(
            f"{stream.path}: {decoder.first_fault}; "
            f"skipped what could not be read ({decoder.faults} in all)"
        )
    if data or stream.cut_short:
        warn(f"{stream.path}: cut short in record {decoder.number + 1}; using what comes before")
