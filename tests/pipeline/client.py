"""A small synchronous P4Runtime client. It checks nothing, so tests can send what is wrong."""

import ipaddress
import queue
import threading

import grpc
from finsy.proto import U128, p4i, p4r, p4r_grpc, rpc_code, rpc_status

INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE
SetConfig = p4r.SetForwardingPipelineConfigRequest
PATIENCE = 30

_ENTITY_FIELDS = {f.message_type.name: f.name for f in p4r.Entity.DESCRIPTOR.fields}


def octets(value):
    """An integer, a MAC or an IP address in canonical form. Bytes stay as they are."""
    if isinstance(value, bytes):
        return value
    if isinstance(value, str) and "::" in value:
        value = ipaddress.IPv6Address(value)
    elif isinstance(value, str):
        value = int(value.replace(":", ""), 16) if ":" in value else ipaddress.IPv4Address(value)
    return int(value).to_bytes((int(value).bit_length() + 7) // 8 or 1)


def entity(message):
    return p4r.Entity(**{_ENTITY_FIELDS[message.DESCRIPTOR.name]: message})


def _replicas(ports):
    pairs = [port if isinstance(port, tuple) else (port, 0) for port in ports]
    return [p4r.Replica(egress_port=port, instance=instance) for port, instance in pairs]


def group(number, ports=()):
    """A multicast group. Each of `ports` is a port, or a port and an instance."""
    entry = p4r.MulticastGroupEntry(multicast_group_id=number, replicas=_replicas(ports))
    return p4r.PacketReplicationEngineEntry(multicast_group_entry=entry)


def session(number, ports=()):
    entry = p4r.CloneSessionEntry(session_id=number, replicas=_replicas(ports))
    return p4r.PacketReplicationEngineEntry(clone_session_entry=entry)


def status(call, *arguments, **options):
    """The name of the gRPC status that a call ends with."""
    try:
        call(*arguments, **options)
    except grpc.RpcError as error:
        return error.code().name
    return "OK"


class Client:
    def __init__(self, address, election_id=None, p4info=None):
        self.p4info = p4info
        self.election_id = None
        self._channel = grpc.insecure_channel(
            address,
            [
                ("grpc.initial_reconnect_backoff_ms", 100),
                ("grpc.max_reconnect_backoff_ms", 100),
                ("grpc.use_local_subchannel_pool", 1),
                ("grpc.max_metadata_size", 1 << 20),
                ("grpc.max_receive_message_length", -1),
            ],
        )
        self.stub = p4r_grpc.P4RuntimeStub(self._channel)
        self.capabilities = self.stub.Capabilities(
            p4r.CapabilitiesRequest(), wait_for_ready=True, timeout=PATIENCE
        )
        self.packets, self._verdicts = queue.SimpleQueue(), queue.SimpleQueue()
        self._requests = queue.SimpleQueue()
        stream = self.stub.StreamChannel(iter(self._requests.get, None))
        self._listener = threading.Thread(target=self._listen, args=(stream,), daemon=True)
        self._listener.start()
        self.role = None if election_id is None else self.claim(election_id)

    def _listen(self, stream):
        try:
            for message in stream:
                if message.HasField("packet"):
                    self.packets.put(message.packet)
                elif message.HasField("arbitration"):
                    update = message.arbitration
                    code = rpc_code.Code.Name(update.status.code)
                    self._verdicts.put((code, U128.decode(update.election_id)))
        except grpc.RpcError as error:
            self._verdicts.put((error.code().name, None))

    def close(self):
        """When this returns, the switch has seen the client go."""
        self._requests.put(None)
        self._listener.join(PATIENCE)
        self._channel.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def claim(self, election_id):
        self.election_id = U128.encode(election_id)
        update = p4r.MasterArbitrationUpdate(election_id=self.election_id)
        self._requests.put(p4r.StreamMessageRequest(arbitration=update))
        return self.verdict()

    def verdict(self):
        """The next arbitration update: its status, and the primary's election id."""
        return self._verdicts.get(timeout=PATIENCE)

    def install(self, pipeline, action=SetConfig.VERIFY_AND_COMMIT, cookie=None):
        request = SetConfig(election_id=self.election_id, action=action)
        request.config.p4info.CopyFrom(pipeline.p4info)
        request.config.p4_device_config = pipeline.device_config
        if cookie is not None:
            request.config.cookie.cookie = cookie
        self.stub.SetForwardingPipelineConfig(request, timeout=PATIENCE)
        self.p4info = pipeline.p4info

    def find(self, kind, alias):
        (found,) = [x for x in getattr(self.p4info, kind) if x.preamble.alias == alias]
        return found

    def id(self, kind, alias):
        return self.find(kind, alias).preamble.id

    def entry(self, table, match=None, action=None, params=None, **fields):
        """A table entry by names. A prefix, mask or range is a pair: (value, length) and so on."""
        info = self.find("tables", table)
        entry = p4r.TableEntry(table_id=info.preamble.id, **fields)
        keys = {key.name: key for key in info.match_fields}
        for name, value in (match or {}).items():
            field = entry.match.add(field_id=keys[name].id)
            match keys[name].match_type:
                case p4i.MatchField.EXACT:
                    field.exact.value = octets(value)
                case p4i.MatchField.OPTIONAL:
                    field.optional.value = octets(value)
                case p4i.MatchField.LPM:
                    field.lpm.value, field.lpm.prefix_len = octets(value[0]), value[1]
                case p4i.MatchField.TERNARY:
                    field.ternary.value, field.ternary.mask = map(octets, value)
                case p4i.MatchField.RANGE:
                    field.range.low, field.range.high = map(octets, value)
        if action:
            call = self.find("actions", action)
            entry.action.action.action_id = call.preamble.id
            ids = {param.name: param.id for param in call.params}
            for name, value in (params or {}).items():
                entry.action.action.params.add(param_id=ids[name], value=octets(value))
        return entry

    def request(self, kind, messages):
        updates = [p4r.Update(type=kind, entity=entity(message)) for message in messages]
        return p4r.WriteRequest(election_id=self.election_id, updates=updates)

    def write(self, kind, *messages):
        """Write one batch, and return the name of each update's status."""
        try:
            self.stub.Write(self.request(kind, messages), timeout=PATIENCE)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNKNOWN:
                raise
            report = dict(error.trailing_metadata())["grpc-status-details-bin"]
            details = rpc_status.Status.FromString(report).details
            errors = [p4r.Error.FromString(detail.value) for detail in details]
            return [rpc_code.Code.Name(error.canonical_code) for error in errors]
        return ["OK"] * len(messages)

    def must(self, kind, *messages):
        codes = self.write(kind, *messages)
        assert codes == ["OK"] * len(messages), codes

    def insert(self, *messages):
        self.must(INSERT, *messages)

    def modify(self, *messages):
        self.must(MODIFY, *messages)

    def delete(self, *messages):
        self.must(DELETE, *messages)

    def read(self, query):
        responses = self.stub.Read(p4r.ReadRequest(entities=[entity(query)]), timeout=PATIENCE)
        return [getattr(e, e.WhichOneof("entity")) for r in responses for e in r.entities]

    def packet_out(self, frame, **metadata):
        header = self.find("controller_packet_metadata", "packet_out")
        packet = p4r.PacketOut(payload=bytes(frame))
        for field in header.metadata:
            packet.metadata.add(metadata_id=field.id, value=octets(metadata.get(field.name, 0)))
        self._requests.put(p4r.StreamMessageRequest(packet=packet))
