"""Turns the engine's entries into P4Runtime messages and back, guided by the P4Info."""

from collections.abc import Iterable, Iterator

from finsy.proto import p4i, p4r

from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import CPU_PORT, Action, Key, Meter, Table, replicate
from supercharger.core.dataplane.reconciler import Operation, Write
from supercharger.model.addresses import IPV6
from supercharger.pipelines.interface import short_name

_UPDATE_TYPES = {
    Operation.INSERT: p4r.Update.INSERT,
    Operation.MODIFY: p4r.Update.MODIFY,
    Operation.DELETE: p4r.Update.DELETE,
}
_EXACT, _LPM = p4i.MatchField.EXACT, p4i.MatchField.LPM
METERED = Table.ACL_RULE, Table.MISS_PATH
_REPLICATING = Table.MULTICAST_GROUP, Table.CLONE_SESSION
_METER_CELL = "meter_cell"
_PRIORITY_BITS = 24
_TICK_BYTES = 80
"""A copy that only orders an echo is cut to this: a shortest frame, and Tofino's headers."""
_Sized = p4i.MatchField | p4i.Action.Param | p4i.ControllerPacketMetadata.Metadata


def _bytes(value: int, size: int) -> bytes:
    """With a size of 0, as few as hold it."""
    return value.to_bytes(size or (value.bit_length() + 7) // 8 or 1)


def family_bit(field: p4i.MatchField) -> int:
    """What a `Prefix` of this field has, and the switch does not."""
    return IPV6 << 8 if field.match_type == _LPM and field.bitwidth == 128 else 0


def set_rates(meter: p4r.MeterConfig, rates: Meter) -> None:
    meter.cir, meter.cburst = meter.pir, meter.pburst = rates


class Codec:
    def __init__(self, p4info: p4i.P4Info, cpu_port: int = CPU_PORT) -> None:
        self.cpu_port = cpu_port
        self._on_tofino = p4info.pkg_info.arch == "tna"
        self._clone_instance = 0 if self._on_tofino else 1  # Stratum takes only 0
        known = {table.value: table for table in Table}
        self.tables = {
            known[name]: table
            for table in p4info.tables
            if (name := short_name(table.preamble)) in known
        }
        self._names = {table.preamble.id: name for name, table in self.tables.items()}
        self._fields = {
            name: [(f.id, f.match_type, family_bit(f), self._size(f)) for f in table.match_fields]
            for name, table in self.tables.items()
        }
        actions = {action.preamble.id: action for action in p4info.actions}
        self._action_names = {id_: short_name(action.preamble) for id_, action in actions.items()}
        self.parameters = {
            id_: [p for p in action.params if p.name != _METER_CELL]
            for id_, action in actions.items()
        }
        """By action id, those that the engine gives."""
        self._cell_parameters = {
            id_: p for id_, a in actions.items() for p in a.params if p.name == _METER_CELL
        }
        self._actions = {
            (name, self._action_names[ref.id]): (
                ref.id,
                [(p.id, self._size(p)) for p in self.parameters[ref.id]],
            )
            for name, table in self.tables.items()
            for ref in table.action_refs
        }
        self.counters = {short_name(c.preamble): c.preamble.id for c in p4info.counters}
        meters = {short_name(meter.preamble): meter for meter in p4info.meters}
        self.meters = {t: meters[f"{t}_meter"] for t in METERED if f"{t}_meter" in meters}
        self.notes = next((t for t in p4info.tables if short_name(t.preamble) == "notes"), None)
        """Where there is this table, metadata and rates are the business of a `MetadataStore`."""
        self._packet_fields = {
            (header.preamble.name, field.name): field
            for header in p4info.controller_packet_metadata
            for field in header.metadata
        }

    def _size(self, field: _Sized) -> int:
        """bf_switchd's P4Runtime server wants every value at its full width."""
        return (field.bitwidth + 7) // 8 if self._on_tofino else 0

    @property
    def first_release(self) -> bool:
        return (Table.BRIDGE, "link_local") not in self._actions

    def encode(self, write: Write, update: p4r.Update, meter_cell: int = 0) -> None:
        operation, table, key, action = write
        update.type = _UPDATE_TYPES[operation]
        if table in _REPLICATING:
            self._encode_replication(write, update.entity.packet_replication_engine_entry)
            return
        entry = update.entity.table_entry
        self._encode_key(table, key, entry)
        if action is not None:
            call = entry.action.action
            call.action_id, parameters = self._actions[table, action.name]
            for (parameter, size), value in zip(parameters, action.arguments, strict=True):
                call.params.add(param_id=parameter, value=_bytes(value, size))
            if self.notes is None:
                entry.metadata = metadata.stored(action)
                if action.meter:
                    set_rates(entry.meter_config, action.meter)
            elif cell := self._cell_parameters.get(call.action_id):
                call.params.add(param_id=cell.id, value=_bytes(meter_cell, self._size(cell)))

    def reject_reason(self, write: Write) -> str:
        """Why the pipeline cannot take this, if so. Stratum would cut a wide value short."""
        _, table, key, action = write
        if table in _REPLICATING:
            return ""
        if table not in self.tables:
            return "the pipeline has no such table"
        widths: list[tuple[str, int]] = []
        for field in self.tables[table].match_fields:
            width = (
                field.name,
                max(
                    field.bitwidth + 8 * (field.match_type == _LPM), family_bit(field).bit_length()
                ),
            )
            widths += [width] if field.match_type in (_EXACT, _LPM) else [width, width]
        given = list(zip([*widths, ("priority", _PRIORITY_BITS)], key, strict=False))
        if action:
            parameters = self.parameters[self._actions[table, action.name][0]]
            given += zip([(p.name, p.bitwidth) for p in parameters], action.arguments, strict=True)
        return next((f"its {name} is too large" for (name, bits), v in given if v >> bits), "")

    def encode_note(self, kind: p4r.Update.Type.ValueType, key: Key, update: p4r.Update) -> None:
        assert self.notes is not None
        update.type = kind
        entry = update.entity.table_entry
        entry.table_id = self.notes.preamble.id
        for field, value in zip(self.notes.match_fields, key, strict=True):
            entry.match.add(field_id=field.id).exact.value = _bytes(value, self._size(field))
        if kind != p4r.Update.DELETE:
            entry.action.action.action_id = self.notes.action_refs[0].id

    def decode_note(self, entry: p4r.TableEntry) -> Key:
        assert self.notes is not None
        values = {match.field_id: int.from_bytes(match.exact.value) for match in entry.match}
        return tuple(values.get(field.id, 0) for field in self.notes.match_fields)

    def meter_cell(self, entry: p4r.TableEntry) -> int:
        call = entry.action.action
        cell = self._cell_parameters.get(call.action_id)
        values = (p.value for p in call.params if cell and p.param_id == cell.id)
        return int.from_bytes(next(values, b""))

    def _encode_key(self, table: Table, key: Key, entry: p4r.TableEntry) -> None:
        entry.table_id = self.tables[table].preamble.id
        values = iter(key)
        # P4Runtime wants a field that matches everything left out.
        for field_id, kind, family, size in self._fields[table]:
            value = next(values)
            if kind == _EXACT:
                entry.match.add(field_id=field_id).exact.value = _bytes(value, size)
            elif kind == _LPM:
                if value := value ^ family:
                    lpm = entry.match.add(field_id=field_id).lpm
                    lpm.value, lpm.prefix_len = _bytes(value >> 8, size), value & 0xFF
            elif mask := next(values):
                ternary = entry.match.add(field_id=field_id).ternary
                ternary.value, ternary.mask = _bytes(value, size), _bytes(mask, size)
        entry.priority = next(values, 0)

    def decode(self, entity: p4r.Entity) -> tuple[Table, Key, Action] | None:
        if entity.HasField("packet_replication_engine_entry"):
            return self._decode_replication(entity.packet_replication_engine_entry)
        entry = entity.table_entry
        if entry.table_id not in self._names:
            return None
        table, key = self.decode_key(entry)
        call = entry.action.action
        given = {param.param_id: int.from_bytes(param.value) for param in call.params}
        name = self._action_names[call.action_id]
        arguments = tuple([given[parameter] for parameter, _ in self._actions[table, name][1]])
        action = Action(name, arguments)
        return table, key, metadata.restored(action, entry.metadata) if entry.metadata else action

    def decode_key(self, entry: p4r.TableEntry) -> tuple[Table, Key]:
        table = self._names[entry.table_id]
        matches = {match.field_id: match for match in entry.match}
        key: list[int] = []
        for field_id, kind, family, _ in self._fields[table]:
            match = matches.get(field_id) or p4r.FieldMatch()
            if kind == _EXACT:
                key.append(int.from_bytes(match.exact.value))
            elif kind == _LPM:
                key.append(family | int.from_bytes(match.lpm.value) << 8 | match.lpm.prefix_len)
            else:
                key += int.from_bytes(match.ternary.value), int.from_bytes(match.ternary.mask)
        return table, (*key, entry.priority) if entry.priority else tuple(key)

    def wildcards(self, tables: Iterable[Table]) -> Iterator[p4r.Entity]:
        """The reads that cover those of these tables that the pipeline has."""
        for table in tables:
            entity = p4r.Entity()
            if table in _REPLICATING:
                getattr(entity.packet_replication_engine_entry, f"{table}_entry").SetInParent()
            elif table in self.tables:
                entity.table_entry.table_id = self.tables[table].preamble.id
            else:
                continue
            yield entity

    def packet_out(self, frame: bytes, port: int | None) -> p4r.PacketOut:
        packet = p4r.PacketOut(payload=frame)
        for name, value in ("egress_port", port or 0), ("flood", int(port is None)):
            field = self._packet_fields["packet_out", name]
            packet.metadata.add(metadata_id=field.id, value=_bytes(value, self._size(field)))
        return packet

    def ingress_port(self, packet: p4r.PacketIn) -> int:
        wanted = self._packet_fields["packet_in", "ingress_port"].id
        values = (field.value for field in packet.metadata if field.metadata_id == wanted)
        return int.from_bytes(next(values, b""))

    def _encode_replication(self, write: Write, engine: p4r.PacketReplicationEngineEntry) -> None:
        ports = write.action.arguments if write.action else ()
        if write.table is Table.MULTICAST_GROUP:
            engine.multicast_group_entry.multicast_group_id = write.key[0]
            for port in ports:
                # Tofino's egress knows a flood by this instance.
                engine.multicast_group_entry.replicas.add(egress_port=port, instance=1)
            return
        engine.clone_session_entry.session_id = write.key[0]
        if ports and CPU_PORT not in ports:
            engine.clone_session_entry.packet_length_bytes = _TICK_BYTES
        for port in map(self._swap_cpu, ports):
            engine.clone_session_entry.replicas.add(egress_port=port, instance=self._clone_instance)

    def _decode_replication(
        self, engine: p4r.PacketReplicationEngineEntry
    ) -> tuple[Table, Key, Action]:
        if engine.HasField("multicast_group_entry"):
            group = engine.multicast_group_entry
            table, number = Table.MULTICAST_GROUP, group.multicast_group_id
            ports = _ports(group.replicas)
        else:
            session = engine.clone_session_entry
            table, number = Table.CLONE_SESSION, session.session_id
            ports = map(self._swap_cpu, _ports(session.replicas))
        return table, (number,), replicate(ports)

    def _swap_cpu(self, port: int) -> int:
        """Between the engine's number for the CPU port and the switch's, either way."""
        return {CPU_PORT: self.cpu_port, self.cpu_port: CPU_PORT}.get(port, port)


def _ports(replicas: Iterable[p4r.Replica]) -> Iterator[int]:
    return (replica.egress_port or int.from_bytes(replica.port) for replica in replicas)
