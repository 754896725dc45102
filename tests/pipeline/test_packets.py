"""Where a packet goes, on both switches."""

import socket

import pytest
from finsy.proto import p4r
from scapy.layers.inet import IP, UDP, IPOption_RR
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, LLC, Dot1AD, Dot1Q, Dot3, Ether

from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline.network import (
    HOST,
    MACS,
    PEER_A,
    PEER_B,
    ROUTER,
    TAG,
    VIRTUAL_NEXT_HOP,
    backup_group,
    drops,
)
from tests.pipeline.rig import PORTS

BROADCAST = "ff:ff:ff:ff:ff:ff"
STRANGER = "02:00:00:00:00:99"
TRANSIT = IP(src="192.0.2.1", dst="198.51.100.7", ttl=9) / UDP() / b"payload"
V6 = IPv6(src="2001:db8::1", dst="2001:db8::2") / UDP()


def frame(port, dst, payload=TRANSIT, **fields):
    return bytes(Ether(src=MACS[port], dst=dst, **fields) / payload)


def arp(port, target, dst=BROADCAST, op="who-has"):
    return frame(port, dst, ARP(op=op, hwsrc=MACS[port], psrc=f"10.0.0.{port}", pdst=target))


def flooded(sent, port):
    return {other: [sent] for other in PORTS if other != port}


@pytest.mark.parametrize(
    "payload",
    [TRANSIT, IP(src="192.0.2.1", dst="198.51.100.7", options=IPOption_RR()) / bytes(1470)],
    ids=["plain", "options"],
)
def test_a_tag_is_replaced_by_the_next_hop_and_nothing_else_changes(rig, payload):
    out = rig.exchange(ROUTER, frame(ROUTER, TAG, payload))
    assert out == {PEER_A: [frame(ROUTER, MACS[PEER_A], payload)]}
    assert drops(rig.client) == {}


def test_a_tag_counts_in_a_frame_that_only_has_a_priority(rig):
    payload = Dot1Q(vlan=0, prio=5) / TRANSIT
    out = rig.exchange(ROUTER, frame(ROUTER, TAG, payload))
    assert out == {PEER_A: [frame(ROUTER, MACS[PEER_A], payload)]}


def test_one_write_moves_traffic_to_the_backup(rig, client):
    client.modify(backup_group(client, PEER_B))
    assert rig.exchange(ROUTER, frame(ROUTER, TAG)) == {PEER_B: [frame(ROUTER, MACS[PEER_B])]}


@pytest.mark.parametrize("table", ["tag", "backup_group", "next_hop"])
def test_each_stage_counts_tagged_traffic_across_a_rewrite(rig, client, table):
    sent = frame(ROUTER, TAG)
    rig.exchange(ROUTER, sent, sent)
    client.modify(*client.read(client.entry(table)))
    rig.exchange(ROUTER, sent, frame(ROUTER, MACS[PEER_A]))
    cells = client.read(p4r.DirectCounterEntry(table_entry=client.entry(table)))
    counts = [(c.data.packet_count, c.data.byte_count) for c in cells if c.data.packet_count]
    assert counts == [(3, 3 * len(sent))]


@pytest.mark.parametrize(
    ("port", "dst", "reason"),
    [
        (ROUTER, STRANGER, "UNKNOWN_TAG"),
        (PEER_A, TAG, "FOREIGN_TAG"),
        (HOST, MACS[HOST], "SAME_PORT"),
    ],
)
def test_a_wrong_destination_is_dropped_and_counted(rig, port, dst, reason):
    assert rig.exchange(port, frame(port, dst)) == {}
    assert drops(rig.client) == {reason: 1}


def test_one_router_cannot_use_the_tag_of_another(rig, client):
    client.insert(client.entry("port_role", {"port": HOST}, "router_port", {"router": 2}))
    assert rig.exchange(HOST, frame(HOST, TAG)) == {}
    assert drops(client) == {"FOREIGN_TAG": 1}


@pytest.mark.parametrize(
    ("next_hop", "reason"),
    [(None, "UNKNOWN_GROUP"), (77, "UNKNOWN_NEXT_HOP"), (ROUTER, "BACK_TO_ROUTER")],
)
def test_a_tag_that_leads_nowhere_is_dropped_and_counted(rig, client, next_hop, reason):
    if next_hop is None:
        client.delete(backup_group(client, PEER_A))
    else:
        client.modify(backup_group(client, next_hop))
    assert rig.exchange(ROUTER, frame(ROUTER, TAG)) == {}
    assert drops(client) == {reason: 1}


def kill(client, *ports):
    """Their links are down, and the twin is on the host's port."""
    client.insert(
        client.entry("port_role", {"port": HOST}, "twin_port"),
        *(client.entry("dead_port", {"port": port}, "cross", {"link": HOST}) for port in ports),
    )


def test_only_what_is_meant_for_a_dead_port_crosses_to_the_twin(rig, client):
    kill(client, PEER_A)
    to_a, to_b = frame(ROUTER, MACS[PEER_A]), frame(ROUTER, MACS[PEER_B])
    assert rig.exchange(ROUTER, frame(ROUTER, TAG), to_a, to_b) == {
        HOST: [to_a, to_a],
        PEER_B: [to_b],
    }


def test_what_the_twin_or_the_controller_sends_never_crosses(rig, client):
    kill(client, PEER_A)
    sent = frame(ROUTER, MACS[PEER_A])
    assert rig.exchange(HOST, sent) == {PEER_A: [sent]}
    client.packet_out(sent, egress_port=PEER_A)
    assert rig.settle() == {PEER_A: [sent]}


def test_a_packet_for_its_own_port_is_dropped_even_if_that_counts_as_dead(rig, client):
    kill(client, ROUTER)
    client.modify(backup_group(client, ROUTER))
    assert rig.exchange(ROUTER, frame(ROUTER, TAG), frame(ROUTER, MACS[ROUTER])) == {}
    assert drops(client) == {"BACK_TO_ROUTER": 1, "SAME_PORT": 1}


def test_a_runt_is_dropped_and_counted(rig, client):
    # Linux sends nothing shorter than an Ethernet header, so it has to come from the controller.
    client.packet_out(b"short", egress_port=PEER_A)
    assert rig.settle() == {}
    assert drops(client) == {"RUNT": 1}


@pytest.mark.parametrize("dst", [BROADCAST, TAG], ids=["broadcast", "unicast probe"])
def test_the_switch_answers_arp_for_a_virtual_next_hop(rig, dst):
    request = arp(ROUTER, VIRTUAL_NEXT_HOP, dst)
    reply = Ether(src=TAG, dst=MACS[ROUTER]) / ARP(
        op="is-at", hwsrc=TAG, psrc=VIRTUAL_NEXT_HOP, hwdst=MACS[ROUTER], pdst="10.0.0.1"
    )
    assert rig.exchange(ROUTER, request) == {ROUTER: [bytes(reply)], CPU_PORT: [(ROUTER, request)]}


@pytest.mark.parametrize(
    ("port", "target", "op"),
    [
        (ROUTER, "10.0.129.255", "who-has"),
        (PEER_A, VIRTUAL_NEXT_HOP, "who-has"),
        (ROUTER, VIRTUAL_NEXT_HOP, "is-at"),
    ],
)
def test_other_arp_for_the_pool_reaches_only_the_controller(rig, port, target, op):
    sent = arp(port, target, op=op)
    assert rig.exchange(port, sent) == {CPU_PORT: [(port, sent)]}
    assert drops(rig.client) == {"UNUSED_VIRTUAL_NEXT_HOP": 1}


@pytest.mark.parametrize("port", PORTS)
def test_ordinary_arp_is_flooded_and_copied_to_the_controller(rig, port):
    sent = arp(port, "10.0.0.77")
    assert rig.exchange(port, sent) == flooded(sent, port) | {CPU_PORT: [(port, sent)]}


def test_an_arp_reply_is_bridged_and_copied_to_the_controller(rig):
    sent = arp(PEER_B, "10.0.0.1", MACS[ROUTER], "is-at")
    assert rig.exchange(PEER_B, sent) == {ROUTER: [sent], CPU_PORT: [(PEER_B, sent)]}


def odd_frames(dst):
    return [
        frame(ROUTER, dst),
        frame(ROUTER, dst, V6),
        frame(ROUTER, dst, Dot1Q(vlan=7, prio=5, dei=1) / TRANSIT),
        frame(ROUTER, dst, Dot1Q(vlan=0) / TRANSIT),
        frame(ROUTER, dst, Dot1AD(vlan=8) / Dot1Q(vlan=9) / V6),
        frame(ROUTER, dst, Dot1Q(vlan=7) / bytes(1500)),
        frame(ROUTER, dst, b"\x45 cut short", type=0x0800),
        frame(ROUTER, dst, b"cut short", type=0x0806),
        frame(ROUTER, dst, b"", type=0x88B5),
        bytes(Dot3(src=MACS[ROUTER], dst=dst) / LLC() / b"spanning tree"),
    ]


def test_frames_without_a_tag_are_bridged_untouched(rig):
    sent = odd_frames(MACS[PEER_B])
    assert rig.exchange(ROUTER, *sent) == {PEER_B: sent}


@pytest.mark.parametrize("dst", [BROADCAST, "33:33:00:00:00:01", "00:00:5e:00:53:77"])
def test_broadcast_multicast_and_unknown_unicast_are_flooded_once(rig, dst):
    sent = odd_frames(dst)
    assert rig.exchange(ROUTER, *sent) == {PEER_A: sent, PEER_B: sent, HOST: sent}


def test_a_locally_administered_neighbour_on_the_segment_is_not_taken_for_a_tag(rig):
    sent = frame(ROUTER, STRANGER, IP(src="10.0.0.1", dst="10.0.0.77") / UDP())
    assert rig.exchange(ROUTER, sent) == flooded(sent, ROUTER)


@pytest.mark.parametrize("port", PORTS)
def test_no_tag_reaches_a_peer(rig, port):
    out = rig.exchange(port, *odd_frames(TAG), arp(port, "10.0.0.77", TAG))
    out.pop(CPU_PORT)
    assert {port: {Ether(f[:14]).dst for f in frames} for port, frames in out.items()} == (
        {PEER_A: {MACS[PEER_A]}} if port == ROUTER else {}
    )


def test_the_controller_sends_to_one_port_or_to_all(rig, client):
    sent = arp(HOST, VIRTUAL_NEXT_HOP)
    client.packet_out(sent, egress_port=PEER_B)
    assert rig.settle() == {PEER_B: [sent]}
    client.packet_out(sent, flood=1)
    assert rig.settle() == {port: [sent] for port in PORTS}
    client.packet_out(sent, egress_port=99)
    assert rig.settle() == {}


@pytest.mark.parametrize("end", ["wire", "port"])
def test_a_link_may_go_down_and_come_back(rig, end):
    if (rig.kind, end) == ("bmv2", "port"):
        pytest.skip("BMv2 stops forwarding altogether when an interface of its own is set down")
    sent = frame(ROUTER, BROADCAST)
    rig.namespace.ip(f"link set dev {end}{PEER_A} down")
    rig.wires[ROUTER].send(sent)
    assert rig.wires[HOST].recv(2048) == rig.wires[PEER_B].recv(2048) == sent

    rig.namespace.ip(f"link set dev {end}{PEER_A} up")
    rig.namespace.wait_until_up(f"wire{PEER_A}", f"port{PEER_A}")
    rig.wires[PEER_A].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # clears "network is down"
    rig.settle()
    back = frame(PEER_A, MACS[ROUTER])
    assert rig.exchange(PEER_A, back) == {ROUTER: [back]}
    assert rig.exchange(ROUTER, sent) == flooded(sent, ROUTER)
