"""Reads and writes of one table: its entries, and their direct counters and meters."""

from collections.abc import Iterable, Iterator

from finsy.proto import p4i, p4r
from grpc import StatusCode

from supercharger_lab.softswitch.codec import ActionCodec, MatchCodec
from supercharger_lab.softswitch.externs import Counter, Meter, Rates
from supercharger_lab.softswitch.status import Refusal, invalid, unimplemented
from supercharger_lab.softswitch.tables import Entry, Match, Table

INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE

_SHARED_ENTRIES = 65536


def set_counter(cell: Counter, data: p4r.CounterData) -> None:
    cell.packets, cell.octets = data.packet_count, data.byte_count


def counter_data(cell: Counter) -> p4r.CounterData:
    return p4r.CounterData(packet_count=cell.packets, byte_count=cell.octets)


def decode_rates(config: p4r.MeterConfig) -> Rates | None:
    rates = Rates(config.cir, config.cburst, config.pir, config.pburst)
    if set(rates) == {-1}:
        return None
    if min(rates) < 0:
        raise invalid("a meter's rates and bursts cannot be negative")
    if max(rates.cburst, rates.pburst) >> 32:
        raise unimplemented("bursts of more than 32 bits")
    if rates.cir > rates.pir:
        raise Refusal(StatusCode.UNKNOWN, "the committed rate is above the peak rate")
    return rates


def meter_config(meter: Meter) -> p4r.MeterConfig | None:
    return p4r.MeterConfig(**meter.rates._asdict()) if meter.rates else None


class TableEntries:
    def __init__(self, info: p4i.Table, table: Table, p4info: p4i.P4Info) -> None:
        self._id, self._name = info.preamble.id, info.preamble.alias
        self._constant, self._constant_default = info.is_const_table, info.const_default_action_id
        self._table = table
        self._initial_default = table.default
        self._matches = MatchCodec(info, table)
        self._actions = ActionCodec(info, table, p4info.actions)
        self._shared: dict[tuple[bytes, bytes, int], Entry] = {}

    def write(self, kind: int, message: p4r.TableEntry) -> None:
        if message.idle_timeout_ns or message.HasField("time_since_last_hit"):
            raise invalid(f"{self._name} has no idle timeout")
        if message.is_default_action:
            self._write_default(kind, message)
            return
        table = self._table
        match = self._matches.decode(message)
        new = None if kind == DELETE else self._entry(message)
        # As on BMv2, constant entries can be read but are unknown to writes.
        old = None if self._constant else table.store.get(match)
        if kind != INSERT:
            if old is None:
                raise Refusal(StatusCode.NOT_FOUND, f"{self._name} has no such entry")
        elif old is not None:
            raise Refusal(StatusCode.ALREADY_EXISTS, f"{self._name} has this entry already")
        elif self._constant or not table.keys:
            raise Refusal(StatusCode.UNKNOWN, f"{self._name} takes no entries")
        elif table.used >= table.size:
            raise Refusal(StatusCode.UNKNOWN, f"{self._name} is full ({table.size} entries)")
        if new is None:
            table.store.remove(match)
            table.used -= 1
            return
        if table.counted:
            new.counter = old.counter if old else Counter()
        if table.metered:
            new.meter = old.meter if old else Meter()
        if new.meter and message.HasField("meter_config"):
            new.meter.configure(decode_rates(message.meter_config))
        if new.counter and message.HasField("counter_data"):
            set_counter(new.counter, message.counter_data)
        table.store.put(match, new)
        table.used += old is None

    def _entry(self, message: p4r.TableEntry) -> Entry:
        table = self._table
        if message.HasField("meter_config"):
            self._require(table.metered, "meter")
            decode_rates(message.meter_config)
        if message.HasField("counter_data"):
            self._require(table.counted, "counter")
        if table.counted or table.metered:
            return self._actions.decode(message)
        # A million routes have a few hundred actions between them: check and store each once.
        key = message.action.SerializeToString(), message.metadata, message.controller_metadata
        entry = self._shared.get(key)
        if entry is None:
            if len(self._shared) >= _SHARED_ENTRIES:
                self._shared.clear()
            entry = self._shared[key] = self._actions.decode(message)
        return entry

    def _write_default(self, kind: int, message: p4r.TableEntry) -> None:
        if kind != MODIFY or message.match or message.priority:
            raise invalid("a default entry can only be modified, and has no match or priority")
        if self._constant_default:
            raise Refusal(StatusCode.PERMISSION_DENIED, f"{self._name}'s default action is const")
        if message.HasField("counter_data") or message.HasField("meter_config"):
            raise unimplemented("direct counters and meters on a default entry")
        given = message.HasField("action")
        self._table.default = self._actions.decode(message) if given else self._initial_default

    def _require(self, present: bool, resource: str) -> None:
        if not present:
            raise invalid(f"{self._name} has no direct {resource}")

    def _find(self, message: p4r.TableEntry) -> tuple[Match, Entry]:
        if message.is_default_action:
            raise unimplemented("direct counters and meters on a default entry")
        match = self._matches.decode(message)
        entry = self._table.store.get(match)
        if entry is None:
            raise invalid(f"{self._name} has no such entry")
        return match, entry

    def _select(self, query: p4r.TableEntry) -> Iterable[tuple[Match, Entry]]:
        one = query.match or query.is_default_action
        return [self._find(query)] if one else self._table.store.items()

    def _name_entry(self, match: Match, into: p4r.TableEntry) -> None:
        into.table_id = self._id
        self._matches.encode(match, into)

    def counter(self, message: p4r.TableEntry) -> Counter:
        self._require(self._table.counted, "counter")
        cell = self._find(message)[1].counter
        assert cell is not None
        return cell

    def meter(self, message: p4r.TableEntry) -> Meter:
        self._require(self._table.metered, "meter")
        cell = self._find(message)[1].meter
        assert cell is not None
        return cell

    def read(self, query: p4r.TableEntry) -> Iterator[p4r.Entity]:
        if query.HasField("time_since_last_hit"):
            raise invalid(f"{self._name} has no idle timeout")
        if query.is_default_action:
            entity = p4r.Entity()
            entity.table_entry.table_id, entity.table_entry.is_default_action = self._id, True
            self._actions.encode(self._table.default, entity.table_entry)
            yield entity
            return
        found: Iterable[tuple[Match, Entry]] = self._table.store.items()
        if query.match:
            match = self._matches.decode(query)
            found = [(match, entry)] if (entry := self._table.store.get(match)) else []
        for match, entry in found:
            entity = p4r.Entity()
            message = entity.table_entry
            self._name_entry(match, message)
            self._actions.encode(entry, message)
            if entry.counter and query.HasField("counter_data"):
                message.counter_data.CopyFrom(counter_data(entry.counter))
            config = meter_config(entry.meter) if entry.meter else None
            if config is not None and query.HasField("meter_config"):
                message.meter_config.CopyFrom(config)
            yield entity

    def read_counters(self, query: p4r.TableEntry) -> Iterator[p4r.Entity]:
        self._require(self._table.counted, "counter")
        for match, entry in self._select(query):
            assert entry.counter is not None
            message = p4r.DirectCounterEntry(data=counter_data(entry.counter))
            self._name_entry(match, message.table_entry)
            yield p4r.Entity(direct_counter_entry=message)

    def read_meters(self, query: p4r.TableEntry) -> Iterator[p4r.Entity]:
        self._require(self._table.metered, "meter")
        for match, entry in self._select(query):
            assert entry.meter is not None
            message = p4r.DirectMeterEntry(config=meter_config(entry.meter))
            self._name_entry(match, message.table_entry)
            yield p4r.Entity(direct_meter_entry=message)
