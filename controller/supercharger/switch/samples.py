"""Entries with which to try out a switch that is not in service."""

from collections.abc import Iterator

from finsy.proto import p4i

from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import CPU_PORT, Action, Key, Meter, Table, replicate
from supercharger.pipelines.interface import short_name
from supercharger.switch.codec import METERED, Codec, family_bit

_METADATA = metadata.write(selftest="long enough to be stored in several parts")


def samples(p4info: p4i.P4Info, codec: Codec) -> Iterator[tuple[Table, Key, Action]]:
    """An entry for each table, with every field's highest bit set."""
    names = {action.preamble.id: short_name(action.preamble) for action in p4info.actions}
    for table, info in codec.tables.items():
        key: list[int] = []
        for field in info.match_fields:
            top = 1 << field.bitwidth - 1
            if field.match_type == p4i.MatchField.LPM:
                key.append(family_bit(field) | top << 8 | 8)
            else:
                key += [top] if field.match_type == p4i.MatchField.EXACT else [top, top]
        if len(key) > len(info.match_fields):
            key.append(1)
        usable = [ref.id for ref in info.action_refs if ref.scope != p4i.ActionRef.DEFAULT_ONLY]
        chosen = next((id_ for id_ in usable if names[id_] == "limit"), usable[0])
        arguments = tuple(1 << parameter.bitwidth - 1 for parameter in codec.parameters[chosen])
        stored = b"" if table.too_large_to_audit else _METADATA
        meter = Meter(125_000, 12_500) if table in METERED else None
        yield table, tuple(key), Action(names[chosen], arguments, stored, meter)
    # The pipeline uses neither number, so no packet is copied meanwhile.
    yield Table.MULTICAST_GROUP, (100,), replicate([1, 2])
    yield Table.CLONE_SESSION, (100,), replicate([CPU_PORT])
