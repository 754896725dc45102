"""A P4Runtime server that behaves as Stratum's source says that it does on a Tofino.

It holds entries and forwards nothing. Each rule names its source: a file of stratum/stratum at
f8f7130 (under stratum/hal/lib/barefoot unless a path is given) or of p4lang/open-p4studio at
1f97778 (under pkgsrc/bf-drivers/src). Where Stratum would silently do harm, this refuses.
"""

import json
import struct
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue

import grpc
from finsy.proto import U128, p4i, p4r, p4r_grpc, rpc_code, rpc_status
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from grpc import StatusCode

from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.dataplane.reconciler import no_entries

INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE
MAX_PRIORITY = 2**24 - 1  # bfrt_constants.h, and pi/pi_tables_imp.c
MAX_CLONE_SESSION = 1015  # bfrt_constants.h


class Refusal(Exception):
    def __init__(self, words, code=StatusCode.INVALID_ARGUMENT):
        super().__init__(words)
        self.code = code


def require(condition, words, code=StatusCode.INVALID_ARGUMENT):
    if not condition:
        raise Refusal(words, code)


def _pipeline_config_class():
    """BfPipelineConfig, with the field numbers of bf.proto."""
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="bf.proto", syntax="proto3")
    profile, config = file.message_type.add(name="Profile"), file.message_type.add(name="Config")
    profile.field.add(name="profile_name", number=1, type=field.TYPE_STRING)
    profile.field.add(name="context", number=2, type=field.TYPE_BYTES)
    profile.field.add(name="binary", number=3, type=field.TYPE_BYTES)
    many = field.LABEL_REPEATED
    profile.field.add(name="pipe_scope", number=4, type=field.TYPE_UINT32, label=many)
    config.field.add(name="p4_name", number=1, type=field.TYPE_STRING)
    config.field.add(name="bfruntime_info", number=2, type=field.TYPE_BYTES)
    config.field.add(name="profiles", number=3, type_name="Profile", label=many)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Config"))


BfPipelineConfig = _pipeline_config_class()


def short(thing):
    return thing.preamble.name.rpartition(".")[2]


def number(octets, width):
    # lib/p4/utils.cc: P4RuntimeByteStringToPaddedByteString would drop the leading bytes.
    require(not int.from_bytes(octets) >> width, f"0x{octets.hex()} is wider than {width} bits")
    return int.from_bytes(octets)


class Chip:
    """One pipeline's state."""

    def __init__(self, p4info, pipes):
        self.p4info, self._pipes = p4info, pipes
        self.tables = {table.preamble.id: table for table in p4info.tables}
        self.actions = {action.preamble.id: action for action in p4info.actions}
        self.store = {id_: {} for id_ in self.tables}
        self.replication = {"multicast_group_entry": {}, "clone_session_entry": {}}
        self.rates = {}

    def named(self, name):
        return next(self.store[id_] for id_, table in self.tables.items() if short(table) == name)

    def entries(self):
        """In the engine's terms, for the tracer, and without the help of the product's codec."""
        found = no_entries()
        for id_, table in self.tables.items():
            for key, entry in self.store[id_].copy().items() if short(table) != "notes" else ():
                call = entry.action.action
                given = {param.param_id: int.from_bytes(param.value) for param in call.params}
                action = self.actions[call.action_id]
                arguments = tuple(given[parameter.id] for parameter in action.params)
                found[Table(short(table))][key] = Action(short(action), arguments)
        return found

    def write(self, kind, entity):
        # bfrt_node.cc: WriteForwardingEntries has no case for a direct meter.
        match entity.WhichOneof("entity"):
            case "table_entry":
                self._write_entry(kind, entity.table_entry)
            case "meter_entry":
                self._write_meter(kind, entity.meter_entry)
            case "packet_replication_engine_entry":
                self._write_replication(kind, entity.packet_replication_engine_entry)
            case other:
                raise Refusal(f"Unsupported entity type: {other}", StatusCode.UNIMPLEMENTED)

    def _key(self, table, entry):
        """bfrt_table_manager.cc: BuildTableKey."""
        matches = {match.field_id: match for match in entry.match}
        key = []
        for field in table.match_fields:
            kind = p4i.MatchField.MatchType.Name(field.match_type).lower()
            match = matches.pop(field.id, None)
            if match is None:
                require(kind != "exact", f"{field.name} is missing")
                key += [0] if kind == "lpm" else [0, 0]
                continue
            require(match.WhichOneof("field_match_type") == kind, f"{field.name} is {kind}")
            value = number(getattr(match, kind).value, field.bitwidth)
            if kind == "exact":
                key.append(value)
            elif kind == "lpm":
                require(match.lpm.prefix_len, "Don't care match must be omitted.")
                key.append(value << 8 | match.lpm.prefix_len)
            else:
                key += value, number(match.ternary.mask, field.bitwidth)
                require(key[-1], "Don't care match must be omitted.")
        require(not matches, "unknown match field")
        ranked = len(key) > len(table.match_fields)
        require(ranked == bool(entry.priority), "only and all ternary entries have a priority")
        require(0 <= entry.priority <= MAX_PRIORITY, "priority <= kMaxPriority failed")
        return (*key, entry.priority) if ranked else tuple(key)

    def _write_entry(self, kind, entry):
        require(entry.table_id in self.tables, "unknown table")
        table, store = self.tables[entry.table_id], self.store[entry.table_id]
        key = self._key(table, entry)
        # bfrt_table_manager.cc: BuildP4TableEntry rebuilds these alone, and so no `metadata`.
        kept = p4r.TableEntry(
            table_id=entry.table_id, match=entry.match, action=entry.action, priority=entry.priority
        )
        if kind != DELETE:
            # bfrt_table_manager.cc: BuildTableData.
            words = "Meter configs on TableEntries are not supported."
            require(not entry.HasField("meter_config"), words, StatusCode.UNIMPLEMENTED)
            call = entry.action.action
            usable = [r.id for r in table.action_refs if r.scope != p4i.ActionRef.DEFAULT_ONLY]
            require(call.action_id in usable, "not an action of this table")
            widths = {p.id: p.bitwidth for p in self.actions[call.action_id].params}
            require(sorted(p.param_id for p in call.params) == sorted(widths), "wrong parameters")
            for param in call.params:
                number(param.value, widths[param.param_id])
        _change(store, kind, key, kept, table.size)

    def _write_meter(self, kind, entry):
        """bfrt_table_manager.cc: WriteMeterEntry. Without an index it would set every cell."""
        meter = next((m for m in self.p4info.meters if m.preamble.id == entry.meter_id), None)
        require(kind == MODIFY and meter, "a known meter can be modified, and no more")
        require(entry.HasField("index") and entry.index.index < meter.size, "no such cell")
        require(0 <= entry.config.cir <= entry.config.pir, "invalid rates")
        self.rates[short(meter), entry.index.index] = entry.config.cir, entry.config.cburst

    def _write_replication(self, kind, engine):
        """bfrt_pre_manager.cc."""
        which = engine.WhichOneof("type")
        replicas = getattr(engine, which).replicas
        if which == "clone_session_entry":
            key = engine.clone_session_entry.session_id
            require(0 < key <= MAX_CLONE_SESSION, "Invalid session id")
            require(kind == DELETE or len(replicas) == 1, "Multiple replicas are not supported")
            require(not any(r.instance for r in replicas), "Instances are not supported")
            require(all(r.egress_port for r in replicas), "Invalid egress port")
            require(engine.clone_session_entry.packet_length_bytes < 2**16, "Packet length")
        else:
            key = engine.multicast_group_entry.multicast_group_id
        for replica in replicas:
            # It reads `egress_port`, never `port`. A pipe has 72 ports (DEV_PORT_VALIDATE).
            require(replica.WhichOneof("port_kind") == "egress_port", "a replica has no port")
            pipe, local = divmod(replica.egress_port, 128)
            require(pipe < self._pipes and local < 72, f"{replica.egress_port} is no device port")
        _change(self.replication[which], kind, key, engine, 2**16)

    def read(self, entity):
        """bfrt_node.cc: ReadForwardingEntries."""
        match entity.WhichOneof("entity"):
            case "table_entry":
                query = entity.table_entry
                require(query.table_id in self.tables, "unknown table")
                filtered = query.match or query.priority or query.HasField("action")
                require(not filtered, "filters on wildcard reads are not supported")
                found = [p4r.Entity(table_entry=e) for e in self.store[query.table_id].values()]
                for each in found if query.HasField("counter_data") else ():
                    each.table_entry.counter_data.SetInParent()
                return found
            case "packet_replication_engine_entry":
                held = self.replication[entity.packet_replication_engine_entry.WhichOneof("type")]
                return [p4r.Entity(packet_replication_engine_entry=e) for e in held.values()]
            case "counter_entry":
                id_ = entity.counter_entry.counter_id
                (size,) = (c.size for c in self.p4info.counters if c.preamble.id == id_)
                cells = (p4r.CounterEntry(counter_id=id_, index={"index": i}) for i in range(size))
                return [p4r.Entity(counter_entry=cell) for cell in cells]
            case other:
                raise Refusal(f"Unsupported entity type: {other}", StatusCode.UNIMPLEMENTED)


def _change(store, kind, key, value, size):
    """macros.h turns the driver's statuses into these codes."""
    if kind == INSERT:
        require(key not in store, "Already exists", StatusCode.ALREADY_EXISTS)
        require(len(store) < size, "Not enough space", StatusCode.RESOURCE_EXHAUSTED)
    else:
        require(key in store, "Object not found", StatusCode.NOT_FOUND)
    if kind == DELETE:
        del store[key]
    else:
        store[key] = value


class Stratum(p4r_grpc.P4RuntimeServicer):
    """Node 1 of a switch, on a Unix socket."""

    device = 1

    def __init__(self, pipes=4):
        self.pipes = pipes
        self.cpu_port = 320 if pipes > 2 else 192  # lld/lld_sku.c: lld_get_pcie_cpu_port
        self.config = self.chip = None
        self.loads = self.reads = 0
        self.counter_sync_s = 0
        self.unsendable = set()
        """The ports for which the driver refuses a packet."""
        self.batches, self.refusals, self.packets_out = [], [], []
        self._lock = threading.RLock()
        self._streams, self._highest = {}, None

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory()
        self.address = f"unix:{self._folder.name}/grpc"
        # common/hal.cc. A real device config is beyond gRPC's default of 4 MiB.
        limit = "grpc.max_receive_message_length", 256 * 2**20
        self._server = grpc.server(ThreadPoolExecutor(16), options=[limit])
        p4r_grpc.add_P4RuntimeServicer_to_server(self, self._server)
        self._server.add_insecure_port(self.address)
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop(0).wait()
        self._folder.cleanup()

    def preload(self, p4info):
        """As an operator's own tool would."""
        self.config = p4r.ForwardingPipelineConfig(p4info=p4info)
        self.chip = Chip(self.config.p4info, self.pipes)

    def _admit(self, request, context, writing=False, loaded=True):
        """common/p4_service.cc, and lib/p4runtime/sdn_controller_manager.cc: AllowRequest."""
        if request.device_id != self.device:
            context.abort(StatusCode.INVALID_ARGUMENT, "Invalid device ID.")
        if writing and not (self._primary() and U128.decode(request.election_id) == self._highest):
            context.abort(StatusCode.PERMISSION_DENIED, "Only the primary can issue requests")
        if loaded and self.config is None:
            context.abort(StatusCode.FAILED_PRECONDITION, "No valid forwarding pipeline config")

    def SetForwardingPipelineConfig(self, request, context):
        with self._lock:
            self._admit(request, context, writing=True, loaded=False)
            assert request.action == request.VERIFY_AND_COMMIT
            self._unpack(request.config)
            # bfrt_packetio_manager.cc: BuildMetadataMapping.
            for header in request.config.p4info.controller_packet_metadata:
                assert sum(field.bitwidth for field in header.metadata) % 8 == 0
            self.config, self.chip = request.config, Chip(request.config.p4info, self.pipes)
            self.loads += 1
        return p4r.SetForwardingPipelineConfigResponse()

    def _unpack(self, config):
        # bf_pipeline_utils.cc: ExtractBfPipelineConfig knows no other form.
        packed = BfPipelineConfig.FromString(config.p4_device_config)
        (profile,) = packed.profiles
        # bfrt_id_mapper.cc: BuildMapping must find each table of the P4Info.
        names = {table["name"] for table in json.loads(packed.bfruntime_info)["tables"]}
        for table in config.p4info.tables:
            assert f"{profile.profile_name}.{table.preamble.name}" in names
        assert packed.p4_name
        assert profile.binary and json.loads(profile.context)
        assert list(profile.pipe_scope) == list(range(self.pipes))
        # common/p4_service.cc saves the P4Info as text, and parses that at boot with P4Runtime
        # 1.4.0-rc.5, which lacks this field.
        assert not any(table.HasField("initial_default_action") for table in config.p4info.tables)

    def GetForwardingPipelineConfig(self, request, context):
        self._admit(request, context)
        return p4r.GetForwardingPipelineConfigResponse(config=self.config)

    def Write(self, request, context):
        """bfrt_node.cc: under one lock, in order, and on past an error."""
        status = rpc_status.Status(code=rpc_code.UNKNOWN)
        failed = False
        with self._lock:
            self._admit(request, context, writing=True)
            assert request.atomicity == request.CONTINUE_ON_ERROR
            self.batches.append(list(request.updates))
            for update in request.updates:
                error = p4r.Error()
                try:
                    self.chip.write(update.type, update.entity)
                except Refusal as refusal:
                    failed = True
                    self.refusals.append(str(refusal))
                    error.canonical_code, error.message = refusal.code.value[0], str(refusal)
                status.details.add().Pack(error)
        if failed:
            context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
            context.abort(StatusCode.UNKNOWN, "One or more write operations failed.")
        return p4r.WriteResponse()

    def Read(self, request, context):
        """bfrt_node.cc: under the lock of the writes, while the driver syncs any counters."""
        with self._lock:
            self._admit(request, context)
            self.reads += 1
            for e in request.entities:
                if e.HasField("counter_entry") or e.table_entry.HasField("counter_data"):
                    time.sleep(self.counter_sync_s)
            found = [self.chip.read(entity) for entity in request.entities]
        for entities in (*found, []):
            yield p4r.ReadResponse(entities=entities)

    # lib/p4runtime/sdn_controller_manager.cc: the highest id ever seen stays the only one that
    # may write, so nobody is promoted when its holder leaves.

    def _primary(self):
        holders = (stream for stream, id_ in self._streams.items() if id_ == self._highest)
        return next(holders, None) if self._highest is not None else None

    def _inform(self, streams):
        for stream in streams:
            update = p4r.MasterArbitrationUpdate(device_id=self.device)
            if self._highest is not None:
                update.election_id.CopyFrom(U128.encode(self._highest))
            if self._primary() is not stream:
                taken = self._primary() is not None
                update.status.code = rpc_code.ALREADY_EXISTS if taken else rpc_code.NOT_FOUND
            stream.put(p4r.StreamMessageResponse(arbitration=update))

    def StreamChannel(self, request_iterator, context):
        stream = SimpleQueue()
        threading.Thread(target=self._listen, args=(request_iterator, stream), daemon=True).start()
        while (message := stream.get()) is not None:
            if isinstance(message, Refusal):
                context.abort(message.code, str(message))
            yield message

    def _listen(self, requests, stream):
        ending = None
        try:
            with suppress(grpc.RpcError):
                for request in requests:
                    with self._lock:
                        if request.HasField("arbitration"):
                            self._arbitrate(request.arbitration, stream)
                        else:
                            self._transmit(request.packet, stream)
        except Refusal as refusal:
            ending = refusal
        with self._lock:
            was_primary = stream is self._primary()
            self._streams.pop(stream, None)
            self._inform(self._streams if was_primary else ())
        stream.put(ending)

    def _arbitrate(self, update, stream):
        require(update.device_id == self.device, "wrong device ID", StatusCode.NOT_FOUND)
        id_ = U128.decode(update.election_id) if update.HasField("election_id") else None
        # common/p4_service.cc: StreamChannel.
        require(id_ or not self.device, "Invalid election ID.")
        require(id_ is None or id_ not in self._streams.values(), "Election ID is already used")
        self._streams[stream] = id_
        wins = id_ is not None and id_ >= (self._highest or 0)
        self._highest = id_ if wins else self._highest
        self._inform(self._streams if wins else [stream])

    def _fields(self, name):
        headers = self.config.p4info.controller_packet_metadata
        return next(header.metadata for header in headers if header.preamble.name == name)

    def _transmit(self, packet, stream):
        """common/p4_service.cc: StreamChannel answers a packet it cannot send with an error."""
        try:
            require(stream is self._primary(), "is not a master", StatusCode.PERMISSION_DENIED)
            self._packet_out(packet)
        except Refusal as refusal:
            error = p4r.StreamError(canonical_code=refusal.code.value[0], message=str(refusal))
            error.packet_out.packet_out.CopyFrom(packet)
            stream.put(p4r.StreamMessageResponse(error=error))

    def _packet_out(self, packet):
        """bfrt_packetio_manager.cc: DeparsePacketOut wants every field."""
        given = {field.metadata_id: field.value for field in packet.metadata}
        fields = {f.name: number(given[f.id], f.bitwidth) for f in self._fields("packet_out")}
        require(fields["egress_port"] not in self.unsendable, "no room", StatusCode.UNAVAILABLE)
        self.packets_out.append((fields, packet.payload))
        if fields == {"egress_port": self.cpu_port, "flood": 0}:
            self.packet_in(packet.payload, self.cpu_port)

    def packet_in(self, frame, port):
        (field,) = self._fields("packet_in")
        packet = p4r.PacketIn(payload=frame)
        packet.metadata.add(metadata_id=field.id, value=port.to_bytes(2))
        with self._lock:
            if primary := self._primary():
                primary.put(p4r.StreamMessageResponse(packet=packet))


class BfSwitchd(Stratum):
    """The driver's own server, as far as it is known to differ: device 0, and a PI of 2020."""

    device = 0

    def _unpack(self, config):
        """pi/pi_imp.c: `_pi_update_device_start` reads three parts, and the length of a fourth."""
        parts, packed = [], config.p4_device_config
        for _ in range(4):
            (size,) = struct.unpack_from("<I", packed)
            parts.append(packed[4 : 4 + size])
            packed = packed[4 + size :]
        name, self.binary, context, pipeline = parts
        assert name and json.loads(context) and not (pipeline or packed)

    def Write(self, request, context):
        """PI's frontend, common.cpp: check_proto_bytestring."""
        for entry in (u.entity.table_entry for u in request.updates):
            if not entry.table_id:
                continue
            widths = {f.id: f.bitwidth for f in self.chip.tables[entry.table_id].match_fields}
            values = [(widths[m.field_id], m.ternary.mask) for m in entry.match if m.ternary.mask]
            for match in entry.match:
                value = getattr(match, match.WhichOneof("field_match_type")).value
                values.append((widths[match.field_id], value))
            if (call := entry.action.action).action_id:
                widths = {p.id: p.bitwidth for p in self.chip.actions[call.action_id].params}
                values += [(widths[param.param_id], param.value) for param in call.params]
            if any(len(value) != (width + 7) // 8 for width, value in values):
                context.abort(StatusCode.INVALID_ARGUMENT, "Invalid bytestring format")
        return super().Write(request, context)

    def _packet_out(self, packet):
        sizes = {field.id: (field.bitwidth + 7) // 8 for field in self._fields("packet_out")}
        whole = all(len(field.value) == sizes[field.metadata_id] for field in packet.metadata)
        require(whole, "Invalid bytestring format")
        super()._packet_out(packet)
