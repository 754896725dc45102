"""Echoes and verdicts on both switches. The test is the peers, and reads echoes with Scapy."""

import time

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether

from supercharger import config
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.echoes import DEAD, ORDER_PORT, Kind
from supercharger.core.dataplane.entries import Table, exact
from supercharger.core.engine import engine_for
from supercharger.model.addresses import parse_address, parse_mac
from supercharger.switch import packet_io
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline import network
from tests.pipeline.client import DELETE
from tests.pipeline.echoes import HOME, SOURCE, SWITCH, fall_back, insert, order, watch
from tests.pipeline.network import HOST, MACS, PEER_A, PEER_B, ROUTER, TAG
from tests.sim.network import config_text

TRANSIT = IP(src="192.0.2.1", dst="198.51.100.7") / UDP(dport=9) / bytes(200)
TAGGED = Ether(src=MACS[ROUTER], dst=TAG) / TRANSIT
IPV6 = {"home": parse_address("2001:db8::1"), "source": parse_address("2001:db8::2")}


@pytest.fixture
def rig(rig):
    """TAG falls back from one peer to the other."""
    fall_back(rig.client)
    return rig


def arm(rig, *hops, **keys):
    for hop in hops:
        watch(rig.client, hop, **keys)
    rig.settle()


def do(rig, hop, kind, level=0):
    order(rig.client, hop, kind, level)
    return rig.settle()


def reports(out):
    assert all(port == ORDER_PORT for port, _ in out.get(CPU_PORT, ()))
    return [packet_io.decode_report(frame) for _, frame in out.get(CPU_PORT, ())]


def is_echo(frame):
    return UDP in Ether(frame) and Ether(frame)[UDP].dport == 3785


def sent_back(frame, hops=1):
    """As a router does."""
    packet = Ether(frame)
    packet.src, packet.dst = packet.dst, packet.src
    if IP in packet:
        packet[IP].ttl -= hops
        del packet[IP].chksum
    else:
        packet[IPv6].hlim -= hops
    return packet


def exit_of(rig, frame=TAGGED):
    out = rig.exchange(ROUTER, frame)
    rig.settle()  # A copy takes a second turn through the switch.
    (port,) = (p for p in out if p != CPU_PORT and not all(map(is_echo, out[p])))
    return port


def starve(rig, hop):
    """Returns the echoes that went unanswered."""
    lost = [do(rig, hop, Kind.TICK)[hop][0] for _ in range(3)]
    assert [(r.next_hop, r.kind) for r in reports(do(rig, hop, Kind.TICK))] == [(hop, Kind.TICK)]
    return lost


@pytest.mark.parametrize("vlan", [0, 200])
@pytest.mark.parametrize("family", [{}, IPV6], ids=["ipv4", "ipv6"])
@pytest.mark.parametrize("kind", [Kind.TICK, Kind.PROBE])
def test_an_echo_is_as_the_rfc_has_it_and_its_checksums_are_right(rig, kind, family, vlan):
    arm(rig, PEER_A, vlan=vlan, **family)
    (frame,) = do(rig, PEER_A, kind)[PEER_A]
    expected = Ether(src=MACS[ROUTER], dst=MACS[PEER_A])
    if vlan:
        expected /= Dot1Q(vlan=vlan, prio=6)
    if family:
        expected /= IPv6(src="2001:db8::2", dst="2001:db8::1", hlim=255, tc=0xC0)
    else:
        expected /= IP(src=SOURCE, dst=HOME, ttl=255, tos=0xC0, id=0, flags="DF")
    expected /= UDP(sport=61785, dport=3785) / frame[-24:]
    assert frame == bytes(expected)


@pytest.mark.parametrize("family", [{}, IPV6], ids=["ipv4", "ipv6"])
def test_echoes_that_return_keep_a_next_hop_alive_and_reach_nobody(rig, family):
    arm(rig, PEER_A, **family)
    for _ in range(5):
        (frame,) = do(rig, PEER_A, Kind.TICK)[PEER_A]
        assert rig.exchange(PEER_A, sent_back(frame)) == {}
    assert exit_of(rig) == PEER_A


def test_traffic_is_the_clock_and_moves_with_no_controller(rig):
    arm(rig, PEER_A, interval_ms=1)
    seen = []
    for _ in range(6):
        time.sleep(0.002)
        out, later = rig.exchange(ROUTER, TAGGED), rig.settle()
        frames = out.get(PEER_A, []) + later.get(PEER_A, [])
        assert {len(frame) for frame in frames if is_echo(frame)} <= {66}
        told = reports(out) + reports(later)
        seen.append((len(frames), sum(map(is_echo, frames)), len(told), len(out.get(PEER_B, ()))))
    assert seen == [(2, 1, 0, 0)] * 3 + [(1, 0, 1, 0)] + [(0, 0, 0, 1)] * 2


def test_a_burst_orders_no_echo_for_each_packet(rig):
    arm(rig, PEER_A)
    began = time.monotonic()
    frames = rig.exchange(ROUTER, *[TAGGED] * 12)[PEER_A] + rig.settle().get(PEER_A, [])
    assert 1 <= sum(map(is_echo, frames)) <= 1 + (time.monotonic() - began) / 0.9


def test_a_verdict_sticks_until_the_controller_clears_it(rig):
    arm(rig, PEER_A)
    starve(rig, PEER_A)
    assert do(rig, PEER_A, Kind.TICK) == {}
    (probe,) = do(rig, PEER_A, Kind.PROBE)[PEER_A]
    (back,) = reports(rig.exchange(PEER_A, sent_back(probe)))
    assert (back.next_hop, back.kind, back.level) == (PEER_A, Kind.RETURNED, DEAD)
    assert back.round_trip_s > 0
    assert exit_of(rig) == PEER_B
    assert [r.level for r in reports(do(rig, PEER_A, Kind.READ, 251))] == [DEAD]
    assert exit_of(rig) == PEER_A


def test_an_echo_that_was_only_late_undoes_the_verdict(rig):
    arm(rig, PEER_A)
    held_up = starve(rig, PEER_A)
    assert exit_of(rig) == PEER_B
    rig.exchange(PEER_A, sent_back(held_up[0]))
    assert exit_of(rig) == PEER_A


def test_an_echo_on_another_port_or_made_up_proves_nothing_and_goes_nowhere(rig):
    arm(rig, PEER_A, PEER_B)
    (of_b,) = do(rig, PEER_B, Kind.TICK)[PEER_B]
    frame = starve(rig, PEER_A)[0]
    guessed = frame[:-13] + b"\x99" + frame[-12:]
    assert rig.exchange(PEER_B, sent_back(frame)) == {}
    wrong = sent_back(frame, 0), sent_back(frame, 2), sent_back(guessed), sent_back(of_b)
    assert rig.exchange(PEER_A, *wrong) == {}
    assert network.drops(rig.client)["BAD_ECHO"] == 5
    assert exit_of(rig) == PEER_B


def test_a_neighbour_can_give_no_order(rig):
    arm(rig, PEER_A)
    rig.exchange(PEER_B, bytes([0, PEER_A, Kind.READ, DEAD]).ljust(60, b"\0"))
    assert exit_of(rig) == PEER_A


@pytest.mark.parametrize("sport", [49152, 61785])
def test_a_routers_own_bfd_echoes_pass(rig, sport):
    own = Ether(src=MACS[PEER_A], dst=MACS[ROUTER]) / IP(dst=HOME, src=HOME)
    own /= UDP(sport=sport, dport=3785) / bytes(24)
    assert rig.exchange(PEER_A, own) == {ROUTER: [bytes(own)]}


def test_with_every_next_hop_dead_the_packet_keeps_its_first_choice(rig):
    arm(rig, PEER_A, PEER_B)
    starve(rig, PEER_A), starve(rig, PEER_B)
    assert exit_of(rig) == PEER_A


def test_a_verdict_counts_only_while_the_next_hop_is_armed(rig, client):
    arm(rig, PEER_A)
    starve(rig, PEER_A)
    client.must(DELETE, client.entry("armed", {"next_hop": PEER_A}, "arm"))
    assert exit_of(rig) == PEER_A


def reroute():
    yield schema.fast_reroute.slot(priority=1), schema.fast_reroute.reroute(HOST)


def redirect():
    yield schema.acl_version.slot(0x0800), schema.acl_version.use_list(1)
    yield schema.acl.slot(version=1, priority=1), schema.acl.use_rule(1)
    yield schema.acl_rule.slot(1), schema.acl_rule.prefer_peer(7)
    yield schema.acl_peer.slot(peer=exact(7), priority=1), schema.acl_peer.divert(HOST)


def outbound():
    policy = schema.outbound_policy
    yield policy.slot(router=1, priority=1), policy.to_participant(HOST)


def inbound():
    policy = schema.inbound_policy
    yield policy.slot(next_hop=PEER_A, priority=1), policy.to_port(HOST)


def steer_to_host(rig, rule):
    client, place = rig.client, schema.next_hop.send_to(mac=parse_mac(MACS[HOST]), port=HOST)
    insert(client, [(schema.next_hop.slot(HOST), place), *rule()])
    if rule in (outbound, inbound):
        role = {"router": 1, "view": 1}
        client.modify(client.entry("port_role", {"port": ROUTER}, "participant_port", role))
    arm(rig, PEER_A, PEER_B, HOST)


@pytest.mark.parametrize("rule", [reroute, redirect, outbound, inbound])
def test_what_a_rule_steers_falls_back_on_its_group(rig, rule):
    steer_to_host(rig, rule)
    assert exit_of(rig) == HOST
    do(rig, HOST, Kind.READ, DEAD)
    assert exit_of(rig) == PEER_A
    do(rig, PEER_A, Kind.READ, DEAD)
    assert exit_of(rig) == PEER_B
    do(rig, PEER_B, Kind.READ, DEAD)
    assert exit_of(rig) == HOST


def test_a_redirected_packet_without_a_tag_goes_where_the_router_sent_it(rig):
    steer_to_host(rig, redirect)
    untagged = Ether(src=MACS[ROUTER], dst=MACS[PEER_B]) / TRANSIT
    assert exit_of(rig, untagged) == HOST
    do(rig, HOST, Kind.READ, DEAD)
    assert rig.exchange(ROUTER, untagged) == {PEER_B: [bytes(untagged)]}


def test_one_of_two_switches_carries_the_others_echoes_both_ways(rig):
    paired = SWITCH.model_copy(update={"link_port": HOST})
    arm(rig, PEER_A, switch=paired)
    ours = starve(rig, PEER_A)[0]
    theirs = ours[:-13] + bytes([ours[-13] ^ 1]) + ours[-12:]
    assert rig.exchange(HOST, theirs) == {PEER_A: [theirs]}
    assert rig.exchange(PEER_A, sent_back(theirs)) == {HOST: [bytes(sent_back(theirs))]}
    assert exit_of(rig) == PEER_B
    assert rig.exchange(HOST, sent_back(ours)) == {}
    assert exit_of(rig) == PEER_A


def test_only_bgp_and_bfd_on_the_segment_and_echoes_take_the_highest_queue(rig):
    """These switches have one queue, so what is put in another shows by not coming out."""
    text = config_text().replace("[[router]]", "queues = 8\n[[router]]")
    entries = engine_for(config.parse(text), 0).tables.wanted[Table.CONTROL_QUEUE]
    insert(rig.client, (((Table.CONTROL_QUEUE, key), action) for key, action in entries.items()))
    arm(rig, PEER_A, switch=config.parse(text).switches[0])

    def queued(dst, **ports):
        frame = Ether(src=MACS[PEER_A], dst=MACS[ROUTER]) / IP(src="10.0.0.11", dst=dst)
        return rig.exchange(PEER_A, frame / UDP(**{"sport": 50000, "dport": 50000} | ports)) == {}

    assert queued(HOME, dport=179) and queued(HOME, sport=179) and queued(HOME, dport=3784)
    assert not queued(HOME) and not queued("192.0.2.1", dport=179)
    assert do(rig, PEER_A, Kind.TICK) == {}
