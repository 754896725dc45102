"""P4Runtime as a controller sees it. Both switches must give the same answers."""

import pytest
from finsy.proto import p4r

from supercharger import pipelines
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline.client import DELETE, INSERT, MODIFY, SetConfig, group, session, status
from tests.pipeline.network import PEER_A, PEER_B, ROUTER, TAG, backup_group
from tests.pipeline.rig import ELECTION_ID, Rig
from tests.pipeline.test_packets import arp, frame

GetConfig = p4r.GetForwardingPipelineConfigRequest
INVALID = "INVALID_ARGUMENT"


def role(client, port=9, router=1, **fields):
    return client.entry("port_role", {"port": port}, "router_port", {"router": router}, **fields)


def subnet(client, prefix=None):
    return client.entry("segment", prefix and {"subnet": prefix}, "NoAction")


def test_a_new_switch_has_no_pipeline(running):
    with Rig(running.kind) as rig:
        client = rig.client
        assert client.capabilities.p4runtime_api_version == "1.3.0"
        assert client.role == ("OK", ELECTION_ID)
        assert status(client.read, p4r.TableEntry()) == "FAILED_PRECONDITION"
        assert status(client.insert, group(1, [1])) == "FAILED_PRECONDITION"
        assert status(client.stub.GetForwardingPipelineConfig, GetConfig()) == "FAILED_PRECONDITION"


@pytest.mark.parametrize(
    ("asked", "parts"),
    [
        (GetConfig.ALL, {"p4info", "p4_device_config", "cookie"}),
        (GetConfig.COOKIE_ONLY, {"cookie"}),
        (GetConfig.P4INFO_AND_COOKIE, {"p4info", "cookie"}),
        (GetConfig.DEVICE_CONFIG_AND_COOKIE, {"p4_device_config", "cookie"}),
    ],
)
def test_the_pipeline_is_read_back_with_its_cookie(running, asked, parts):
    pipeline, client = pipelines.load(), running.client
    running.reset(pipeline)
    client.install(pipeline, cookie=2**63 + 5)
    config = client.stub.GetForwardingPipelineConfig(GetConfig(response_type=asked)).config
    whole = {
        "p4info": pipeline.p4info,
        "p4_device_config": pipeline.device_config,
        "cookie": p4r.ForwardingPipelineConfig.Cookie(cookie=2**63 + 5),
    }
    assert {f.name: value for f, value in config.ListFields()} == {p: whole[p] for p in parts}


@pytest.mark.parametrize(
    ("action", "kept"),
    [("VERIFY", True), ("VERIFY_AND_COMMIT", False)],
)
def test_which_ways_of_setting_the_pipeline_keep_entries(client, action, kept):
    client.delete(*client.read(group(0)), *client.read(session(0)))
    client.install(pipelines.load(), SetConfig.Action.Value(action))
    assert client.read(client.entry("backup_group")) == [backup_group(client, PEER_A)] * kept


def test_a_backup_reads_but_does_not_write_or_see_packets(rig):
    with rig.connect(ELECTION_ID - 1) as backup:
        assert backup.role == ("ALREADY_EXISTS", ELECTION_ID)
        assert backup.read(backup.entry("backup_group")) == [backup_group(backup, PEER_A)]
        assert status(backup.insert, role(backup)) == "PERMISSION_DENIED"
        assert status(backup.install, pipelines.load()) == "PERMISSION_DENIED"
        backup.packet_out(frame(ROUTER, TAG), egress_port=PEER_B)
        assert backup.claim(ELECTION_ID - 2) == ("ALREADY_EXISTS", ELECTION_ID)
        assert set(rig.exchange(ROUTER, arp(ROUTER, "10.0.129.9"))) == {CPU_PORT}
    assert backup.packets.empty()


def test_a_higher_election_id_takes_over_until_it_leaves(rig, client):
    high = 2**100
    with rig.connect(high) as usurper:
        assert usurper.role == ("OK", high)
        assert client.verdict() == ("ALREADY_EXISTS", high)
        assert status(client.insert, role(client)) == "PERMISSION_DENIED"
        assert usurper.write(INSERT, role(client)) == ["OK"]
        sent = arp(ROUTER, "10.0.129.9")
        rig.wires[ROUTER].send(sent)
        assert usurper.packets.get(timeout=30).payload == sent
    assert client.verdict() == ("OK", ELECTION_ID)
    assert client.write(DELETE, role(client)) == ["OK"]
    assert rig.settle() == {}


def test_an_election_id_is_used_once_and_a_client_without_one_only_reads(rig):
    with rig.connect(ELECTION_ID) as twin, rig.connect() as visitor:
        assert twin.role == (INVALID, None)
        assert len(visitor.read(visitor.entry("tag"))) == 1
        assert status(visitor.insert, role(visitor)) == "PERMISSION_DENIED"


def test_each_update_of_a_batch_has_its_own_status(client):
    batch = role(client, 8), role(client, ROUTER), role(client, 512), role(client, 9)
    assert client.write(INSERT, *batch) == ["OK", "ALREADY_EXISTS", INVALID, "OK"]
    assert client.write(MODIFY, role(client, 7), role(client, 8)) == ["NOT_FOUND", "OK"]
    assert client.write(DELETE, role(client, 9), role(client, 9)) == ["OK", "NOT_FOUND"]
    assert client.write(p4r.Update.UNSPECIFIED, role(client)) == [INVALID]


def test_atomic_batches_are_refused(client):
    request = client.request(INSERT, [role(client)])
    request.atomicity = request.ROLLBACK_ON_ERROR
    assert status(client.stub.Write, request) == "UNIMPLEMENTED"


def test_malformed_entries_are_refused_and_change_nothing(client):
    entry = client.entry
    wrong_kind, twice, unknown_field = role(client), role(client), role(client)
    wrong_kind.match[0].lpm.prefix_len = 3
    twice.match.append(twice.match[0])
    unknown_field.match[0].field_id = 9
    cases = {
        "unknown table": p4r.TableEntry(table_id=0x02000001),
        "wrong match kind": wrong_kind,
        "field twice": twice,
        "unknown field": unknown_field,
        "missing field": entry("tag", {"router": 1}, "admit", {"group": 1}),
        "wide key": role(client, port=512),
        "wide parameter": role(client, router=65536),
        "no action": entry("port_role", {"port": 9}),
        "missing parameter": entry("port_role", {"port": 9}, "router_port"),
        "foreign action": entry("port_role", {"port": 9}, "admit", {"group": 1}),
        "priority": role(client, priority=1),
        "idle timeout": role(client, idle_timeout_ns=10**9),
        "no counter": role(client, counter_data=p4r.CounterData()),
        "no meter": role(client, meter_config=p4r.MeterConfig()),
        "host bits": subnet(client, ("10.1.0.1", 16)),
        "explicit /0": subnet(client, (0, 0)),
        "/33": subnet(client, ("10.1.0.0", 33)),
        "default entry": entry("port_role", None, "other_port", is_default_action=True),
    }
    before = client.read(p4r.TableEntry())
    codes = dict(zip(cases, client.write(INSERT, *cases.values()), strict=True))
    assert codes == dict.fromkeys(cases, INVALID)
    assert client.read(p4r.TableEntry()) == before


def test_default_entries_are_read_and_stay_constant(client):
    default = client.entry("bridge", None, "flood", is_default_action=True)
    assert client.read(client.entry("bridge", is_default_action=True)) == [default]
    assert client.write(MODIFY, default) == ["PERMISSION_DENIED"]
    assert client.write(INSERT, client.entry("bridge", {"mac": 5}, "flood")) == [
        "PERMISSION_DENIED"
    ]


def test_a_full_table_refuses_until_there_is_room(client):
    room = client.find("tables", "segment").size - 1
    entries = [subnet(client, (f"192.0.2.{n}", 32)) for n in range(room + 1)]
    assert client.write(INSERT, *entries) == ["OK"] * room + ["UNKNOWN"]
    client.delete(entries[0])
    assert client.write(INSERT, entries[-1]) == ["OK"]


def test_padded_bytes_are_accepted_and_come_back_canonical(client):
    client.insert(role(client, b"\0\0\0\x09", b"\0\0"))
    assert client.read(client.entry("port_role", {"port": 9})) == [role(client, b"\x09", b"\0")]
    assert client.write(INSERT, role(client, 9)) == ["ALREADY_EXISTS"]


def test_a_default_route_has_no_match_field(client):
    client.insert(subnet(client))
    assert subnet(client) in client.read(client.entry("segment"))


def test_metadata_is_stored_and_replaced(client):
    query = client.entry("port_role", {"port": 9})
    client.insert(role(client, metadata=b"\0first\xff"), role(client, 8, metadata=b"other"))
    assert client.read(query) == [role(client, metadata=b"\0first\xff")]
    client.modify(role(client))
    assert client.read(query) == [role(client)]


def test_reads_select_everything_a_table_or_an_entry(client):
    tables = [client.read(client.entry(t.preamble.alias)) for t in client.p4info.tables]
    everything = client.read(p4r.TableEntry())
    assert sorted(map(str, everything)) == sorted(str(e) for table in tables for e in table)
    assert len(client.read(client.entry("next_hop"))) == 3
    assert len(client.read(client.entry("next_hop", {"next_hop": PEER_B}))) == 1
    assert client.read(client.entry("next_hop", {"next_hop": 77})) == []
    assert status(client.read, p4r.TableEntry(table_id=0x02000001)) == INVALID


def test_a_large_table_is_read_whole(client):
    entries = [client.entry("bridge", {"mac": n}, "foreign_tag") for n in range(2043)]
    before = client.read(client.entry("bridge"))
    client.insert(*entries)
    found = client.read(client.entry("bridge"))
    assert sorted(e.SerializeToString() for e in found) == sorted(
        e.SerializeToString() for e in before + entries
    )


def test_counters_are_written_and_read(client):
    data = p4r.CounterData(packet_count=3, byte_count=2**40)
    drops = client.id("counters", "drops")
    cell = p4r.CounterEntry(counter_id=drops, index=p4r.Index(index=2), data=data)
    assert client.write(INSERT, cell) == [INVALID]
    client.modify(cell)
    assert client.read(p4r.CounterEntry(counter_id=drops, index=cell.index)) == [cell]
    assert cell in client.read(p4r.CounterEntry())
    cell.index.index = client.find("counters", "drops").size
    assert client.write(MODIFY, cell) == ["UNKNOWN"]


def test_direct_counters_are_written_and_read(client):
    key = client.entry("backup_group", {"group": 1})
    cell = p4r.DirectCounterEntry(table_entry=key, data=p4r.CounterData(packet_count=3))
    client.modify(cell)
    assert client.read(p4r.DirectCounterEntry(table_entry=key)) == [cell]
    (entry,) = client.read(client.entry("backup_group", counter_data=p4r.CounterData()))
    assert entry.counter_data == cell.data
    for wrong in client.entry("bridge"), client.entry("backup_group", {"group": 2}):
        assert status(client.read, p4r.DirectCounterEntry(table_entry=wrong)) == INVALID


@pytest.mark.parametrize(("make", "too_high"), [(group, "OUT_OF_RANGE"), (session, INVALID)])
def test_groups_and_sessions_are_written_and_read(client, make, too_high):
    batch = make(2, [1]), make(2, [1]), make(0, [1]), make(3, [1, 1]), make(2**15, [1])
    assert client.write(INSERT, *batch) == ["OK", "ALREADY_EXISTS", INVALID, INVALID, too_high]
    assert client.write(MODIFY, make(2, [(3, 7)]), make(4, [1])) == ["OK", "NOT_FOUND"]
    assert client.read(make(2)) == [make(2, [(3, 7)])]
    assert len(client.read(make(0))) == 2
    assert client.write(DELETE, make(2), make(2)) == ["OK", "NOT_FOUND"]
    assert status(client.read, make(2)) == "NOT_FOUND"
