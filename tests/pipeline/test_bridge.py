"""The switch as a bridge, with the engine's own entries and real packets."""

import pytest
from finsy.proto import p4r
from scapy.layers.inet6 import ICMPv6ND_NS, IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from supercharger.core.l2.learning import FRAMES_A_SECOND, PAUSE_S
from supercharger.views.roles import view_of
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline.network import HOST, MACS, PEER_A, PEER_B, ROUTER, drops
from tests.pipeline.site import BROADCAST, Site, datagram
from tests.sim.network import IN_P, IN_Q, P, Q

KVM, OTHER = "52:54:00:12:34:56", "00:00:5e:00:53:77"
PINNED = f'local_pref = 300\nmac = "{MACS[PEER_A]}"\n'


def to(mac):
    return bytes(Ether(src=MACS[ROUTER], dst=mac) / datagram(IN_P))


def test_providers_on_their_own_subnets_get_their_own_packets_and_no_others(running):
    site = Site(running)
    site.announce_mac(PEER_A, KVM, "192.0.2.1")
    site.announce_mac(PEER_B, OTHER, "192.0.2.5")
    for _ in "before", "after a restart":
        assert site.send(ROUTER, to(KVM)) == {PEER_A: [to(KVM)]}
        assert site.send(ROUTER, to(OTHER)) == {PEER_B: [to(OTHER)]}
        writes = len(site.writes)
        site.start_controller()
        assert site.writes[writes:] == []


def copies(site, port, frame):
    return site.rig.exchange(port, bytes(frame)).get(CPU_PORT, [])


@pytest.mark.parametrize(
    "payload",
    [
        datagram(IN_Q),
        IPv6(src="fe80::1", dst="fe80::2") / ICMPv6ND_NS(tgt="fe80::2"),
        Dot1Q(vlan=7) / ARP(hwsrc=KVM, psrc="10.0.0.11", pdst="10.0.0.1"),
    ],
    ids=["no ARP since the switch went in", "IPv6 only", "ARP in a VLAN"],
)
def test_a_station_is_learned_from_any_frame_and_then_reported_no_more(running, payload):
    site = Site(running)
    site.announce("a", P)
    site.announce("b", P)
    frame = Ether(src=KVM, dst=MACS[ROUTER]) / payload
    for port in PEER_B, HOST, PEER_B:
        assert site.send(port, frame) == {ROUTER: [bytes(frame)]}
        assert site.send(ROUTER, to(KVM)) == {port: [to(KVM)]}
        assert copies(site, port, frame) == []
    assert site.exits(IN_P) == ["a"], "an address in a VLAN is not the segment's"


def test_a_sender_that_cannot_be_learned_is_not_copied_without_end(running):
    site = Site(running)
    frame = Ether(src=MACS[ROUTER], dst=MACS[PEER_A]) / datagram(IN_P)
    for _ in range(FRAMES_A_SECOND + 1):
        site.send(PEER_B, frame)
    assert copies(site, PEER_B, frame) == []
    assert site.takers(PEER_A, Ether(src=MACS[PEER_A], dst=MACS[ROUTER]) / datagram(IN_P)) == [
        "edge"
    ]
    site.run(PAUSE_S + 1, step=1)
    assert copies(site, PEER_B, frame) == [(PEER_B, bytes(frame))]


def test_a_station_that_has_made_way_in_a_full_table_still_gets_its_packets(running, monkeypatch):
    monkeypatch.setattr("supercharger.core.l2.adjacencies.MAX_STATIONS", 6)
    site = Site(running)
    for mac in KVM, OTHER, "00:00:5e:00:53:78":
        site.announce_mac(PEER_A, mac, "192.0.2.1")
    assert site.send(ROUTER, to(KVM)) == {port: [to(KVM)] for port in (PEER_A, PEER_B, HOST)}


def test_an_exception_a_local_mac_that_has_sent_nothing_is_taken_for_a_tag(running):
    site = Site(running)
    assert site.send(ROUTER, to(KVM)) == {}
    assert drops(running.client)["UNKNOWN_TAG"] == 1


def for_controller(site, port, address):
    return site.takers(port, Ether(src=MACS[port], dst=MACS[HOST]) / datagram(address))


def read_misdirected(site):
    table = site.rig.client.id("tables", "misdirected")
    entries = site.rig.client.read(p4r.TableEntry(table_id=table, counter_data=p4r.CounterData()))
    packets = {site.codec.decode_key(e)[1]: e.counter_data.packet_count for e in entries}
    site.engine.role.misdirected.counted(0, packets, site.now)
    site.settle()
    rows = [row for part in view_of(site.engine).peers([]) for row in part["peers"]]
    return {row["name"]: row["misdirected"] for row in rows}


def test_our_traffic_reaches_the_router_although_a_peer_sends_it_to_the_controller(running):
    site = Site(running)
    assert for_controller(site, PEER_A, "10.0.0.2") == ["controller"]
    assert for_controller(site, ROUTER, IN_Q) == ["controller"]
    assert read_misdirected(site) == {"a": 0, "b": 0}
    assert not site.said("controller's address")

    assert for_controller(site, PEER_A, IN_Q) == ["edge"]
    assert read_misdirected(site) == {"a": 1, "b": 0}
    assert site.said("a (port 2) sends our traffic to the controller's address")

    writes = len(site.writes)
    site.start_controller()
    assert (site.writes[writes:], read_misdirected(site)) == ([], {"a": 0, "b": 0})
    assert for_controller(site, PEER_B, IN_Q) == ["edge"]


def test_a_mac_is_on_the_port_that_it_last_came_from(running):
    site = Site(running)
    for port in PEER_A, PEER_B:
        site.announce_mac(port, KVM, "192.0.2.1")
        assert site.send(ROUTER, to(KVM)) == {port: [to(KVM)]}


def test_link_local_frames_cross_to_no_port(running):
    site = Site(running)
    for last in range(17):
        for port in ROUTER, PEER_A:
            frame = Ether(src=MACS[port], dst=f"01:80:c2:00:00:{last:02x}", type=0x8809) / bytes(50)
            assert len(site.send(port, frame)) == (0 if last < 16 else 3)
    assert drops(running.client)["LINK_LOCAL"] == 32


def pinned(running, keys):
    site = Site(running, a=PINNED + keys)
    site.announce("a", P, Q)
    site.announce("b", P)
    site.run(1)
    assert (site.exits(IN_P), site.exits(IN_Q)) == (["a"], ["a"])
    return site


@pytest.mark.parametrize("keys", ["", f"port = {PEER_A}"], ids=["mac", "mac and port"])
def test_a_peer_that_no_longer_has_its_pinned_mac_loses_no_prefix(running, keys):
    site = pinned(running, keys)
    site.freeze_router()
    site.macs["a"] = KVM
    site.announce_mac(PEER_A, KVM, "10.0.0.11")
    site.run(2.5)
    assert (site.exits(IN_P), site.exits(IN_Q)) == (["b"], ["a"])


@pytest.mark.parametrize("port", [PEER_A, HOST])
def test_forged_arp_does_not_move_a_pinned_peer_that_answers(running, port):
    site = pinned(running, "")
    forged = Ether(src=KVM, dst=BROADCAST) / ARP(hwsrc=KVM, psrc="10.0.0.11", pdst="10.0.0.1")
    for _ in range(6):
        site.send(port, forged)
        site.run(0.5)
        assert site.exits(IN_P) == ["a"]
