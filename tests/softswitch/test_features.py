"""The rest of v1model, on both switches, against values worked out from the test program."""

import json
import struct
from collections import namedtuple
from dataclasses import replace

import pytest
from finsy.proto import p4r
from scapy.layers.inet import IP, TCP, UDP, IPOption_RR
from scapy.layers.l2 import Dot1Q, Ether

from tests.pipeline.client import DELETE, INSERT, MODIFY, group
from tests.pipeline.rig import KINDS, PORTS, started
from tests.softswitch import features

ETHERNET = Ether(src="00:00:00:00:00:00", dst="00:00:5e:00:53:02")
REPORT = struct.Struct("!BBBBHH16sHH")
Report = namedtuple("Report", "color direct_color failure kind copy length wide small peeked rest")
GREEN, YELLOW, RED = range(3)


@pytest.fixture(scope="module", params=KINDS)
def running(request):
    yield from started(request.param)


@pytest.fixture
def rig(running):
    features.set_up(running)
    return running


@pytest.fixture
def client(rig):
    return rig.client


def packet(dst="198.51.100.7", above=None, **fields):
    return bytes(ETHERNET / IP(src="192.0.2.1", dst=dst, **fields) / (above or TCP(dport=80)))


def reports(rig, *frames):
    return {
        port: [Report(*REPORT.unpack_from(frame), frame[REPORT.size :]) for frame in out]
        for port, out in rig.exchange(1, *frames).items()
    }


def route(client, prefix, port):
    return client.entry("routes", prefix and {"dst": prefix}, "send", {"port": port})


def test_the_longest_prefix_wins_until_it_is_deleted(rig, client):
    prefixes = {4: ("198.51.100.7", 32), 1: None, 3: ("198.51.0.0", 17)}
    client.insert(*(route(client, prefix, port) for port, prefix in prefixes.items()))
    for port in 4, 3, 1:
        assert set(reports(rig, packet())) == {port}
        client.delete(route(client, prefixes[port], port))
    assert set(reports(rig, packet())) == {2}


def test_a_default_action_is_replaced_and_reset(rig, client):
    query = client.entry("routes", is_default_action=True)
    initial = client.read(query)
    default = client.entry("routes", None, "send", {"port": 3}, is_default_action=True)
    client.modify(default)
    assert client.read(query) == [default]
    assert set(reports(rig, packet())) == {3}
    assert client.write(DELETE, query) == ["INVALID_ARGUMENT"]
    client.modify(query)
    assert client.read(query) == initial


def test_ranges_match_behind_ip_options_and_the_highest_priority_wins(rig, client):
    client.insert(
        client.entry("acl", {"port": (80, 90)}, "deny", priority=1),
        client.entry("acl", {"port": (85, 85), "protocol": 17}, "permit", priority=2),
    )
    options = {"options": IPOption_RR(routers=["192.0.2.9"] * 3)}
    verdicts = [
        bool(reports(rig, packet(above=above(dport=port), **options)))
        for above, port in [(TCP, 79), (TCP, 80), (TCP, 85), (UDP, 85), (UDP, 90), (UDP, 91)]
    ]
    assert verdicts == [True, False, False, True, False, True]


def test_malformed_ternary_and_range_entries_are_refused(client):
    def acl(match, priority=1):
        return client.entry("acl", match, "deny", priority=priority)

    wrong = [
        acl({"src": (1, 1)}, priority=0),
        acl({"src": (0, 0)}),
        acl({"src": (3, 1)}),
        acl({"port": (9, 8)}),
        acl({"port": (b"\0\0", 65535)}),
        acl({"protocol": 256}),
    ]
    assert client.write(INSERT, *wrong) == ["INVALID_ARGUMENT"] * len(wrong)
    assert client.write(INSERT, acl({}), acl({}, 2), acl({})) == ["OK", "OK", "ALREADY_EXISTS"]


def test_wide_fields_shift_mask_and_match(rig, client):
    value = 0xFEDCBA9876543210_0123456789ABCDEF
    wide = ~(value >> 3) % 2**128
    top = 0xFFFF << 100
    client.insert(
        client.entry("routes", None, "mix", {"value": value, "shift": 4}),
        client.entry(
            "wide", {"wide": (wide & top, top), "port": 1}, "send", {"port": 3}, priority=1
        ),
    )
    (report,) = reports(rig, packet(ttl=255))[3]
    assert int.from_bytes(report.wide) == wide


def test_const_entries_apply_in_order_and_cannot_be_changed(rig, client):
    client.insert(route(client, None, 2))
    out = reports(rig, packet(ttl=40), packet(ttl=255))[2]
    assert [int.from_bytes(report.wide) >> 5 for report in out] == [1, 0]
    assert len(client.read(client.entry("fixed"))) == 3
    new = client.entry("fixed", {"ttl": (1, 2)}, "NoAction", priority=9)
    assert client.write(INSERT, new) == ["UNKNOWN"]


def test_a_direct_meter_marks_packets(rig, client):
    config = p4r.MeterConfig(cir=0, cburst=1, pir=0, pburst=3)
    key = client.entry("acl", {"protocol": 6}, priority=1)
    client.insert(client.entry("acl", {"protocol": 6}, "permit", priority=1, meter_config=config))
    colours = [report.direct_color for report in reports(rig, *[packet()] * 4)[2]]
    assert colours == [GREEN, YELLOW, YELLOW, RED]
    assert client.read(p4r.DirectMeterEntry(table_entry=key))[0].config == config
    client.modify(p4r.DirectMeterEntry(table_entry=key))
    assert reports(rig, packet())[2][0].direct_color == GREEN


def test_an_indirect_meter_marks_bytes(rig, client):
    size = len(packet())
    config = p4r.MeterConfig(cir=0, cburst=2 * size, pir=0, pburst=3 * size)
    cell = p4r.MeterEntry(meter_id=client.id("meters", "limits"), index={"index": 3}, config=config)
    client.modify(cell)
    client.insert(client.entry("acl", None, "limit", {"index": 3}, priority=1))
    assert [r.color for r in reports(rig, *[packet()] * 4)[2]] == [GREEN, GREEN, YELLOW, RED]
    assert client.read(p4r.MeterEntry())[3] == cell
    cell.config.cir = 10**6
    assert client.write(MODIFY, cell) == ["UNKNOWN"]


def test_multicast_copies_know_their_instance(rig, client):
    client.insert(client.entry("acl", None, "spread", {"group": 1}, priority=1))
    out = reports(rig, packet())
    assert {port: sorted(r.copy for r in out[port]) for port in out} == {3: [5, 6], 4: [7]}


def test_a_clone_is_the_original_frame_with_only_the_listed_metadata(rig, client):
    client.insert(client.entry("acl", None, "mirror", priority=1))
    out = reports(rig, packet(ttl=40))
    (original,), (clone,) = out[2], out[4]
    assert (original.rest, clone.rest) == (
        packet(ttl=40)[:22] + b"\x27" + packet(ttl=40)[23:],
        packet(ttl=40),
    )
    assert (clone.kind, clone.copy, clone.wide) == (1, 8, original.wide)
    assert clone.small >> 9 != original.small >> 9


def test_the_parser_looks_ahead_advances_and_reports_errors(rig):
    tagged = bytes(ETHERNET / Dot1Q(vlan=7) / b"rest")
    out = reports(rig, tagged, packet()[:30], packet(version=5), packet(ihl=15))[2]
    assert (out[0].peeked, out[0].rest) == (7, tagged[:14] + b"rest")
    assert [report.failure for report in out] == [0, 1, 2, 1]


@pytest.mark.parametrize(("given", "taken"), [(0, 4), (3, 3)])
def test_an_action_may_branch_by_jumping_as_newer_compilers_have_it(rig, client, given, taken):
    def primitive(op, *operands):
        numbers = [
            {"type": "hexstr", "value": hex(o)} if isinstance(o, int) else o for o in operands
        ]
        return {"op": op, "parameters": numbers}

    program = json.loads(features.PIPELINE.device_config)
    for action in program["actions"]:
        if action["name"] == "MainIngress.send":
            egress, port = action["primitives"][0]["parameters"]
            action["primitives"] = [
                primitive("_jump_if_zero", port, 3),
                primitive("assign", egress, port),
                primitive("_jump", 4),
                primitive("assign", egress, 4),
            ]
    rig.reset(replace(features.PIPELINE, device_config=json.dumps(program).encode()))
    client.insert(group(features.MARKER_GROUP, PORTS), route(client, None, given))
    assert set(reports(rig, packet())) == {taken}
