"""Between P4Runtime's messages and the switch's integers, with the checks that BMv2 makes."""

from collections.abc import Sequence
from typing import NamedTuple

from finsy.proto import p4i, p4r
from grpc import StatusCode

from supercharger_lab.softswitch.fields import ones
from supercharger_lab.softswitch.status import Refusal, invalid
from supercharger_lab.softswitch.tables import Entry, Match, Range, Table


def number(octets: bytes, width: int) -> int:
    value = int.from_bytes(octets)
    if value >> width:
        raise invalid(f"0x{octets.hex()} does not fit in {width} bits")
    return value


def canonical(value: int) -> bytes:
    return value.to_bytes((value.bit_length() + 7) // 8 or 1)


class _Key(NamedTuple):
    name: str
    kind: str
    width: int
    shift: int
    full: int


class MatchCodec:
    def __init__(self, info: p4i.Table, table: Table) -> None:
        self._keys = {
            f.id: _Key(
                f.name, p4i.MatchField.MatchType.Name(f.match_type).lower(), f.bitwidth, at, ones(w)
            )
            for f, (at, w) in zip(info.match_fields, table.keys, strict=True)
        }
        self._required = {key for key, spec in self._keys.items() if spec.kind == "exact"}
        self._ranked = any(spec.kind not in ("exact", "lpm") for spec in self._keys.values())

    def decode(self, entry: p4r.TableEntry) -> Match:
        values = masks = 0
        ranges: tuple[Range, ...] = ()
        seen = set()
        for field in entry.match:
            key = field.field_id
            if key in seen or key not in self._keys:
                raise invalid(f"match field {key} is unknown or given twice")
            seen.add(key)
            name, kind, width, shift, mask = self._keys[key]
            if field.WhichOneof("field_match_type") != kind:
                raise invalid(f"{name} needs a match of kind {kind}")
            if kind == "exact":
                value = number(field.exact.value, width)
            elif kind == "lpm":
                lpm = field.lpm
                value, length = number(lpm.value, width), lpm.prefix_len
                if not 0 < length <= width:
                    raise invalid(f"{name}: a prefix has 1 to {width} bits; leave out a /0")
                mask = mask >> width - length << width - length
            elif kind == "ternary":
                value, mask = number(field.ternary.value, width), number(field.ternary.mask, width)
                if not mask:
                    raise invalid(f"{name}: leave the field out instead of giving an empty mask")
            elif kind == "optional":
                value = number(field.optional.value, width)
            else:
                low, high = number(field.range.low, width), number(field.range.high, width)
                if low > high or (low, high) == (0, ones(width)):
                    raise invalid(f"{name}: the range is empty, or full and must be left out")
                ranges = tuple(sorted((*ranges, (shift, mask, low, high)), reverse=True))
                continue
            if value & ~mask:
                raise invalid(f"{name}: the value has bits outside its prefix or mask")
            values |= value << shift
            masks |= mask << shift
        if not seen >= self._required:
            raise invalid(
                f"the exact field {self._keys[min(self._required - seen)].name} is missing"
            )
        priority = entry.priority
        if self._ranked and priority <= 0:
            raise invalid("entries of this table need a priority above 0")
        if priority and not self._ranked:
            raise invalid("entries of this table have no priority")
        return values, masks, ranges, priority

    def encode(self, match: Match, into: p4r.TableEntry) -> None:
        values, masks, ranges, into.priority = match
        bounds = {shift: (low, high) for shift, _, low, high in ranges}
        for key, (_, kind, width, shift, full) in self._keys.items():
            value, mask = canonical(values >> shift & full), masks >> shift & full
            if not mask and shift not in bounds:
                continue
            field = into.match.add(field_id=key)
            if kind == "exact":
                field.exact.value = value
            elif kind == "lpm":
                field.lpm.value = value
                field.lpm.prefix_len = (mask & ones(width)).bit_count()
            elif kind == "ternary":
                field.ternary.value, field.ternary.mask = value, canonical(mask)
            elif kind == "optional":
                field.optional.value = value
            else:
                field.range.low, field.range.high = map(canonical, bounds[shift])


class ActionCodec:
    def __init__(self, info: p4i.Table, table: Table, actions: Sequence[p4i.Action]) -> None:
        self._scopes = {ref.id: ref.scope for ref in info.action_refs}
        own = [action for action in actions if action.preamble.id in self._scopes]
        self._widths = {a.preamble.id: {p.id: p.bitwidth for p in a.params} for a in own}
        self._positions = {a.preamble.id: table.actions.index(a.preamble.name) for a in own}
        self._ids = {position: key for key, position in self._positions.items()}

    def decode(self, entry: p4r.TableEntry) -> Entry:
        if entry.action.WhichOneof("type") != "action":
            raise invalid("the entry needs a direct action")
        call = entry.action.action
        if call.action_id not in self._scopes:
            raise invalid(f"the table has no action {call.action_id}")
        barred = p4i.ActionRef.TABLE_ONLY if entry.is_default_action else p4i.ActionRef.DEFAULT_ONLY
        if self._scopes[call.action_id] == barred:
            scope = p4i.ActionRef.Scope.Name(barred)
            raise Refusal(StatusCode.PERMISSION_DENIED, f"action {call.action_id} is {scope}")
        widths = self._widths[call.action_id]
        given = {param.param_id: param.value for param in call.params}
        if len(call.params) != len(widths) or given.keys() != widths.keys():
            raise invalid(f"action {call.action_id} takes the parameters {list(widths)}")
        params = tuple([number(given[key], width) for key, width in widths.items()])
        position = self._positions[call.action_id]
        return Entry(position, params, entry.metadata, entry.controller_metadata)

    def encode(self, entry: Entry, into: p4r.TableEntry) -> None:
        call = into.action.action
        call.action_id = self._ids[entry.action]
        for key, value in zip(self._widths[call.action_id], entry.params, strict=True):
            call.params.add(param_id=key, value=canonical(value))
        into.metadata, into.controller_metadata = entry.metadata, entry.controller_metadata


class PacketCodec:
    """The headers in front of frames on the CPU port."""

    def __init__(self, p4info: p4i.P4Info) -> None:
        headers = {
            header.preamble.name: {field.id: field.bitwidth for field in header.metadata}
            for header in p4info.controller_packet_metadata
        }
        self._in, self._out = headers.get("packet_in", {}), headers.get("packet_out", {})

    def packet_in(self, frame: bytes) -> p4r.PacketIn | None:
        size = (sum(self._in.values()) + 7) // 8
        if len(frame) < size:
            return None
        packet = p4r.PacketIn(payload=frame[size:])
        header, shift = int.from_bytes(frame[:size]), 8 * size
        for key, width in self._in.items():
            shift -= width
            packet.metadata.add(metadata_id=key, value=canonical(header >> shift & ones(width)))
        return packet

    def packet_out(self, packet: p4r.PacketOut) -> bytes:
        given = {field.metadata_id: field.value for field in packet.metadata}
        if unknown := given.keys() - self._out.keys():
            raise invalid(f"packet_out has no metadata {min(unknown)}")
        size = (sum(self._out.values()) + 7) // 8
        header, shift = 0, 8 * size
        for key, width in self._out.items():
            shift -= width
            header |= number(given.get(key, b""), width) << shift
        return header.to_bytes(size) + packet.payload
