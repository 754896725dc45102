"""The switch as a bridge, with the engine's own entries and real packets."""

import pytest
from scapy.layers.l2 import ARP, Ether

from tests.core.network import IN_P, IN_Q, P, Q
from tests.pipeline.network import HOST, MACS, PEER_A, PEER_B, ROUTER
from tests.pipeline.site import BROADCAST, Site, datagram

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


def test_a_provider_is_followed_to_another_port(running):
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
