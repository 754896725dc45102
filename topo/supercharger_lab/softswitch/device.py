"""A program together with its P4Info: P4Runtime's entities, read and written."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from finsy.proto import p4r
from grpc import StatusCode

from supercharger_lab.softswitch import replication
from supercharger_lab.softswitch.codec import PacketCodec
from supercharger_lab.softswitch.entries import (
    DELETE,
    INSERT,
    MODIFY,
    TableEntries,
    counter_data,
    decode_rates,
    meter_config,
    set_counter,
)
from supercharger_lab.softswitch.externs import Counter, Meter
from supercharger_lab.softswitch.program import Program, Transmit
from supercharger_lab.softswitch.status import Refusal, invalid, unimplemented

T = TypeVar("T")
Indexed = p4r.CounterEntry | p4r.MeterEntry


class Device:
    def __init__(
        self,
        config: p4r.ForwardingPipelineConfig,
        transmit: Transmit,
        kind: type[Program] = Program,
    ) -> None:
        self.config = config
        self.program = program = kind(config.p4_device_config, transmit)
        p4info = config.p4info
        self.packets = PacketCodec(p4info)
        try:
            self._tables = {
                t.preamble.id: TableEntries(t, program.tables[t.preamble.name], p4info)
                for t in p4info.tables
            }
            self._counters = {
                c.preamble.id: program.counters[c.preamble.name] for c in p4info.counters
            }
            self._meters = {m.preamble.id: program.meters[m.preamble.name] for m in p4info.meters}
        except (KeyError, ValueError) as error:
            raise invalid(f"the P4Info does not belong to the device config: {error}") from error

    def write(self, kind: int, entity: p4r.Entity) -> None:
        if kind not in (INSERT, MODIFY, DELETE):
            raise invalid("the update has no type")
        match entity.WhichOneof("entity"):
            case "table_entry":
                entry = entity.table_entry
                _one(self._tables, entry.table_id).write(kind, entry)
            case "packet_replication_engine_entry":
                replication.write(self.program, kind, entity.packet_replication_engine_entry)
            case "counter_entry":
                counter = entity.counter_entry
                counters = _one(self._counters, counter.counter_id)
                _write_counter(kind, counters.cells[_index(counter, counters.size)], counter.data)
            case "direct_counter_entry":
                entry = entity.direct_counter_entry.table_entry
                cell = _one(self._tables, entry.table_id).counter(entry)
                _write_counter(kind, cell, entity.direct_counter_entry.data)
            case "meter_entry":
                meter = entity.meter_entry
                meters = _one(self._meters, meter.meter_id)
                _write_meter(kind, meters.cells[_index(meter, meters.size)], meter)
            case "direct_meter_entry":
                direct = entity.direct_meter_entry
                table = _one(self._tables, direct.table_entry.table_id)
                _write_meter(kind, table.meter(direct.table_entry), direct)
            case other:
                raise _unknown_entity(other)

    def read(self, entity: p4r.Entity) -> Iterator[p4r.Entity]:
        match entity.WhichOneof("entity"):
            case "table_entry":
                for _, table in _some(self._tables, entity.table_entry.table_id):
                    yield from table.read(entity.table_entry)
            case "packet_replication_engine_entry":
                yield from replication.read(self.program, entity.packet_replication_engine_entry)
            case "counter_entry":
                for key, counters in _some(self._counters, entity.counter_entry.counter_id):
                    for index in _indices(entity.counter_entry, counters.size):
                        data = counter_data(counters.cells.get(index) or Counter())
                        at = p4r.Index(index=index)
                        counter = p4r.CounterEntry(counter_id=key, index=at, data=data)
                        yield p4r.Entity(counter_entry=counter)
            case "meter_entry":
                for key, meters in _some(self._meters, entity.meter_entry.meter_id):
                    for index in _indices(entity.meter_entry, meters.size):
                        config = meter_config(meters.cells.get(index) or Meter())
                        at = p4r.Index(index=index)
                        meter = p4r.MeterEntry(meter_id=key, index=at, config=config)
                        yield p4r.Entity(meter_entry=meter)
            case "direct_counter_entry":
                query = entity.direct_counter_entry.table_entry
                yield from self._owner(query).read_counters(query)
            case "direct_meter_entry":
                query = entity.direct_meter_entry.table_entry
                yield from self._owner(query).read_meters(query)
            case "action_profile_member" | "action_profile_group" | "digest_entry":
                return  # No program that has any is ever loaded.
            case other:
                raise _unknown_entity(other)

    def _owner(self, query: p4r.TableEntry) -> TableEntries:
        if not query.table_id:
            raise unimplemented("reading direct counters or meters of all tables at once")
        return _one(self._tables, query.table_id)


def _one(known: Mapping[int, T], key: int) -> T:
    if key not in known:
        raise invalid(f"the P4Info has no such object with the id {key}")
    return known[key]


def _some(known: Mapping[int, T], key: int) -> Iterable[tuple[int, T]]:
    return [(key, _one(known, key))] if key else known.items()


def _index(message: Indexed, size: int) -> int:
    if not message.HasField("index"):
        raise unimplemented("writing every cell of a counter or meter at once")
    index = message.index.index
    if not 0 <= index < size:
        code = StatusCode.INVALID_ARGUMENT if index < 0 else StatusCode.UNKNOWN
        raise Refusal(code, f"index {index} is not between 0 and {size - 1}")
    return index


def _indices(message: Indexed, size: int) -> Iterable[int]:
    return [_index(message, size)] if message.HasField("index") else range(size)


def _write_counter(kind: int, cell: Counter, data: p4r.CounterData) -> None:
    if kind == INSERT:
        raise invalid("a counter cannot be inserted")
    set_counter(cell, data if kind == MODIFY else p4r.CounterData())


def _write_meter(kind: int, cell: Meter, message: p4r.MeterEntry | p4r.DirectMeterEntry) -> None:
    if kind != MODIFY:
        raise invalid("a meter can only be modified")
    cell.configure(decode_rates(message.config) if message.HasField("config") else None)


def _unknown_entity(name: str | None) -> Refusal:
    return unimplemented(name) if name else Refusal(StatusCode.UNKNOWN, "the entity is empty")
