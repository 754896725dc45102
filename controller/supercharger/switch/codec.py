"""Turns the engine's entries into P4Runtime messages and back, guided by the P4Info."""

from collections.abc import Iterable, Iterator

from finsy.proto import p4i, p4r

from supercharger.core import notes
from supercharger.core.stages import REPLICATE, Action, Key, Table
from supercharger.core.tables import Operation, Write

_UPDATE_TYPES = {
    Operation.INSERT: p4r.Update.INSERT,
    Operation.MODIFY: p4r.Update.MODIFY,
    Operation.DELETE: p4r.Update.DELETE,
}
_EXACT, _LPM = p4i.MatchField.EXACT, p4i.MatchField.LPM


def _bytes(value: int) -> bytes:
    return value.to_bytes((value.bit_length() + 7) // 8 or 1)


def _short_name(preamble: p4i.Preamble) -> str:
    return preamble.name.rpartition(".")[2]


class Codec:
    def __init__(self, p4info: p4i.P4Info) -> None:
        known = {table.value: table for table in Table}
        self.tables = {
            known[name]: table
            for table in p4info.tables
            if (name := _short_name(table.preamble)) in known
        }
        self._names = {table.preamble.id: name for name, table in self.tables.items()}
        self._fields = {
            name: [(field.id, field.match_type) for field in table.match_fields]
            for name, table in self.tables.items()
        }
        actions = {action.preamble.id: action for action in p4info.actions}
        self._action_names = {id_: _short_name(action.preamble) for id_, action in actions.items()}
        self._actions = {
            (name, self._action_names[ref.id]): (ref.id, [p.id for p in actions[ref.id].params])
            for name, table in self.tables.items()
            for ref in table.action_refs
        }
        self.counters = {_short_name(c.preamble): c.preamble.id for c in p4info.counters}
        self._packet_fields = {
            (header.preamble.name, field.name): field.id
            for header in p4info.controller_packet_metadata
            for field in header.metadata
        }

    def encode(self, write: Write, update: p4r.Update) -> None:
        operation, table, key, action = write
        update.type = _UPDATE_TYPES[operation]
        if table in (Table.MULTICAST_GROUP, Table.CLONE_SESSION):
            _encode_replication(write, update.entity.packet_replication_engine_entry)
            return
        entry = update.entity.table_entry
        self._encode_key(table, key, entry)
        if action is not None:
            call = entry.action.action
            call.action_id, parameters = self._actions[table, action.name]
            for parameter, value in zip(parameters, action.arguments, strict=True):
                call.params.add(param_id=parameter, value=_bytes(value))
            entry.metadata = action.note
            if table in (Table.ACL_RULE, Table.MISS_PATH) and b'"meter":[' in action.note:
                # Hardware rounds a meter's rates, so the note is what we compare and adopt.
                meter = entry.meter_config
                meter.cir, meter.cburst = meter.pir, meter.pburst = notes.read(action.note)["meter"]

    def _encode_key(self, table: Table, key: Key, entry: p4r.TableEntry) -> None:
        entry.table_id = self.tables[table].preamble.id
        values = iter(key)
        # P4Runtime wants a field that matches everything left out.
        for field_id, kind in self._fields[table]:
            value = next(values)
            if kind == _EXACT:
                entry.match.add(field_id=field_id).exact.value = _bytes(value)
            elif kind == _LPM:
                if value:
                    lpm = entry.match.add(field_id=field_id).lpm
                    lpm.value, lpm.prefix_len = _bytes(value >> 8), value & 0xFF
            elif mask := next(values):
                ternary = entry.match.add(field_id=field_id).ternary
                ternary.value, ternary.mask = _bytes(value), _bytes(mask)
        entry.priority = next(values, 0)

    def decode(self, entity: p4r.Entity) -> tuple[Table, Key, Action] | None:
        if entity.HasField("packet_replication_engine_entry"):
            return _decode_replication(entity.packet_replication_engine_entry)
        entry = entity.table_entry
        if entry.table_id not in self._names:
            return None
        table, key = self.decode_key(entry)
        call = entry.action.action
        given = {param.param_id: int.from_bytes(param.value) for param in call.params}
        name = self._action_names[call.action_id]
        arguments = tuple([given[parameter] for parameter in self._actions[table, name][1]])
        return table, key, Action(name, arguments, entry.metadata)

    def decode_key(self, entry: p4r.TableEntry) -> tuple[Table, Key]:
        table = self._names[entry.table_id]
        matches = {match.field_id: match for match in entry.match}
        key: list[int] = []
        for field_id, kind in self._fields[table]:
            match = matches.get(field_id) or p4r.FieldMatch()
            if kind == _EXACT:
                key.append(int.from_bytes(match.exact.value))
            elif kind == _LPM:
                key.append(int.from_bytes(match.lpm.value) << 8 | match.lpm.prefix_len)
            else:
                key += int.from_bytes(match.ternary.value), int.from_bytes(match.ternary.mask)
        return table, (*key, entry.priority) if entry.priority else tuple(key)

    def wildcards(self, tables: Iterable[Table]) -> Iterator[p4r.Entity]:
        """The reads that cover those of these tables that the pipeline has."""
        for table in tables:
            entity = p4r.Entity()
            if table in (Table.MULTICAST_GROUP, Table.CLONE_SESSION):
                getattr(entity.packet_replication_engine_entry, f"{table}_entry").SetInParent()
            elif table in self.tables:
                entity.table_entry.table_id = self.tables[table].preamble.id
            else:
                continue
            yield entity

    def packet_out(self, frame: bytes, port: int | None) -> p4r.PacketOut:
        packet = p4r.PacketOut(payload=frame)
        for name, value in ("egress_port", port or 0), ("flood", int(port is None)):
            field_id = self._packet_fields["packet_out", name]
            packet.metadata.add(metadata_id=field_id, value=_bytes(value))
        return packet

    def ingress_port(self, packet: p4r.PacketIn) -> int:
        wanted = self._packet_fields["packet_in", "ingress_port"]
        values = (field.value for field in packet.metadata if field.metadata_id == wanted)
        return int.from_bytes(next(values, b""))


def _encode_replication(write: Write, engine: p4r.PacketReplicationEngineEntry) -> None:
    if write.table is Table.MULTICAST_GROUP:
        engine.multicast_group_entry.multicast_group_id = write.key[0]
        replicas = engine.multicast_group_entry.replicas
    else:
        engine.clone_session_entry.session_id = write.key[0]
        replicas = engine.clone_session_entry.replicas
    for port in write.action.arguments if write.action else ():
        replicas.add(egress_port=port, instance=1)


def _decode_replication(engine: p4r.PacketReplicationEngineEntry) -> tuple[Table, Key, Action]:
    if engine.HasField("multicast_group_entry"):
        group = engine.multicast_group_entry
        table, number, replicas = Table.MULTICAST_GROUP, group.multicast_group_id, group.replicas
    else:
        session = engine.clone_session_entry
        table, number, replicas = Table.CLONE_SESSION, session.session_id, session.replicas
    ports = sorted(replica.egress_port or int.from_bytes(replica.port) for replica in replicas)
    return table, (number,), Action(REPLICATE, tuple(ports))
