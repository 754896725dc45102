"""Reads and writes of multicast groups and clone sessions."""

from collections.abc import Iterator

from finsy.proto import p4r
from grpc import StatusCode

from supercharger_lab.infra.switches import DROP_PORT
from supercharger_lab.softswitch.entries import DELETE, INSERT
from supercharger_lab.softswitch.program import Copies, Program
from supercharger_lab.softswitch.status import Refusal, invalid, unimplemented

_ID_LIMIT = 1 << 15


def write(program: Program, kind: int, message: p4r.PacketReplicationEngineEntry) -> None:
    name, known, key = _locate(program, message)
    if key == 0:
        raise invalid(f"0 is no id for a {name}")
    if kind == INSERT and key in known:
        raise Refusal(StatusCode.ALREADY_EXISTS, f"{name} {key} exists already")
    if kind != INSERT and key not in known:
        raise Refusal(StatusCode.NOT_FOUND, f"there is no {name} {key}")
    if kind == DELETE:
        del known[key]
        return
    session = message.clone_session_entry
    if session.class_of_service or session.packet_length_bytes:
        raise unimplemented("class_of_service and packet_length_bytes in a clone session")
    given = session.replicas or message.multicast_group_entry.replicas
    replicas = tuple((_port(replica), replica.instance) for replica in given)
    if len(set(replicas)) < len(replicas):
        raise invalid(f"{name} {key} has a replica twice")
    known[key] = Copies(replicas, message.SerializeToString())


def read(program: Program, query: p4r.PacketReplicationEngineEntry) -> Iterator[p4r.Entity]:
    name, known, key = _locate(program, query)
    if key and key not in known:
        raise Refusal(StatusCode.NOT_FOUND, f"there is no {name} {key}")
    for copies in [known[key]] if key else list(known.values()):
        message = p4r.PacketReplicationEngineEntry.FromString(copies.stored)
        yield p4r.Entity(packet_replication_engine_entry=message)


def _locate(
    program: Program, message: p4r.PacketReplicationEngineEntry
) -> tuple[str, dict[int, Copies], int]:
    if message.HasField("multicast_group_entry"):
        key = message.multicast_group_entry.multicast_group_id
        if key >= _ID_LIMIT:
            raise Refusal(StatusCode.OUT_OF_RANGE, f"multicast group ids are below {_ID_LIMIT}")
        return "multicast group", program.groups, key
    if message.HasField("clone_session_entry"):
        key = message.clone_session_entry.session_id
        if key >= _ID_LIMIT:
            raise invalid(f"clone session ids are below {_ID_LIMIT}")
        return "clone session", program.sessions, key
    raise invalid("the entry is neither a multicast group nor a clone session")


def _port(replica: p4r.Replica) -> int:
    if replica.WhichOneof("port_kind") is None:
        raise invalid("a replica has no port")
    port = replica.egress_port or int.from_bytes(replica.port)
    if port > DROP_PORT:
        raise invalid(f"there is no port {port}")
    return port
