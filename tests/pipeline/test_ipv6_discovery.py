"""Neighbour discovery on a real switch: its answers, and what the controller learns and asks."""

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6NDOptDstLLAddr, IPv6
from scapy.layers.l2 import Ether

from supercharger.core.outputs import ArpRequest
from supercharger.model.addresses import BROADCAST, parse_address, parse_mac
from supercharger.model.events import BfdEvent, BfdState
from supercharger.switch import packet_io
from tests.pipeline.dual_stack import (
    EDGE,
    FAR,
    NEAR,
    PREFIX,
    DualStack,
    address,
    advertisement,
    solicitation,
)
from tests.pipeline.network import HOST, MACS, PEER_A, PEER_B, ROUTER, TAG, drops

DATAGRAM = IPv6(src=NEAR, dst=FAR) / UDP(sport=999, dport=9)


@pytest.fixture
def site(running):
    site = DualStack(running, EDGE)
    site.announce(PEER_A)
    site.announce(PEER_B)
    site.virtual = site.routes[address(ROUTER)][PREFIX]
    return site


def test_every_kind_of_solicitation_gets_the_answer_of_a_router(site):
    tag = site.mac_for(ROUTER)
    for keys in {}, {"to": tag, "src": "fe80::1"}, {"to": tag, "option": False}:
        asked = solicitation(ROUTER, site.virtual, **keys)
        answer = Ether(src=tag, dst=MACS[ROUTER]) / IPv6(src=site.virtual, dst=asked[IPv6].src)
        answer /= ICMPv6ND_NA(tgt=site.virtual, R=1, S=1, O=1) / ICMPv6NDOptDstLLAddr(lladdr=tag)
        assert site.send(ROUTER, asked) == {ROUTER: [bytes(answer)]}
        assert site.copies == [(ROUTER, bytes(asked))]


def test_what_a_host_would_ignore_is_not_answered(site):
    for keys in {"hlim": 254}, {"cksum": 0x1234}, {"cksum": 1, "option": False}, {"code": 1}:
        assert ROUTER not in site.send(ROUTER, solicitation(ROUTER, site.virtual, **keys))
    assert drops(site.rig.client) == {"INVALID_ND": 3}


def test_a_solicitation_with_a_second_option_is_not_answered(site):
    nonce = b"\x0e\1" + bytes(6)
    assert ROUTER not in site.send(ROUTER, solicitation(ROUTER, site.virtual) / nonce)


def test_the_pool_is_answered_only_to_the_router_and_only_where_it_is_in_use(site):
    for port, frame in (
        (ROUTER, solicitation(ROUTER, "2001:db8::1:7777")),
        (ROUTER, solicitation(ROUTER, site.virtual, src="::", option=False)),
        (ROUTER, advertisement(ROUTER, site.virtual)),
        (PEER_A, solicitation(PEER_A, site.virtual)),
        (PEER_A, advertisement(PEER_A, site.virtual)),
    ):
        assert site.send(port, frame) == {}
    assert drops(site.rig.client) == {"UNUSED_VIRTUAL_NEXT_HOP": 5}


def test_a_real_station_is_asked_as_on_any_bridge(site):
    frame = solicitation(ROUTER, address(PEER_B))
    assert site.send(ROUTER, frame) == {port: [bytes(frame)] for port in (PEER_A, PEER_B, HOST)}


def test_the_tag_carries_ipv6_through_a_restart_and_a_failure(site):
    tag = site.mac_for(ROUTER)
    assert site.exit(ROUTER, tag, DATAGRAM) == PEER_A
    assert site.exit(PEER_B, tag, DATAGRAM) is None
    assert site.exit(ROUTER, TAG, DATAGRAM) is None
    assert drops(site.rig.client) == {"FOREIGN_TAG": 1, "UNKNOWN_TAG": 1}

    site.start(EDGE)
    assert site.mac_for(ROUTER) == tag
    site.engine.bfd(BfdEvent(parse_address("10.0.0.2"), BfdState.DOWN, witnessed=True), site.now)
    site.settle()
    assert site.exit(ROUTER, tag, DATAGRAM) == PEER_B


def test_a_third_party_is_found_by_a_solicitation(running):
    next_hop = "2001:db8::77"
    site = DualStack(running, EDGE)
    site.announce(PEER_A, via=next_hop)
    site.announce(PEER_B)
    assert site.routes[address(ROUTER)][PREFIX] == next_hop
    request = next(each for each in site.requests if each.target == parse_address(next_hop))
    asked = Ether(packet_io.encode(request))
    assert (asked.dst, asked[IPv6].dst) == ("33:33:ff:00:00:77", "ff02::1:ff00:77")

    site.send(HOST, advertisement(HOST, next_hop, asked.src, asked[IPv6].src))
    assert site.exit(ROUTER, site.mac_for(ROUTER), DATAGRAM) == HOST


def test_traffic_for_us_that_is_sent_to_the_controller_reaches_the_router(site):
    site.send(HOST, advertisement(HOST, address(HOST)))
    assert site.exit(PEER_A, MACS[HOST], IPv6(src=FAR, dst=NEAR) / UDP()) == ROUTER
    for own in address(HOST), "fe80::9":
        assert site.exit(PEER_A, MACS[HOST], IPv6(src=FAR, dst=own) / UDP()) == HOST


def test_without_an_ipv6_pool_it_is_all_bridged_and_the_controller_hears_nothing(rig):
    for frame in (
        solicitation(ROUTER, "2001:db8::1:1"),
        Ether(src=MACS[ROUTER], dst="02:00:00:00:00:77") / DATAGRAM,
    ):
        assert rig.exchange(ROUTER, frame) == {p: [bytes(frame)] for p in (PEER_A, PEER_B, HOST)}


def test_our_own_packets_are_those_that_scapy_makes():
    mac, ours, theirs = parse_mac(MACS[HOST]), address(HOST), address(PEER_A)

    def encoded(sender, target, to=BROADCAST):
        sender = sender and parse_address(sender)
        return packet_io.encode(ArpRequest(mac, sender, parse_address(target), to))

    unicast = solicitation(HOST, theirs, MACS[PEER_A])
    assert encoded(ours, theirs) == bytes(solicitation(HOST, theirs))
    assert encoded(ours, theirs, parse_mac(MACS[PEER_A])) == bytes(unicast)
    assert encoded(0, theirs) == bytes(solicitation(HOST, theirs, src="fe80::200:5eff:fe00:5304"))
    assert encoded(ours, ours) == bytes(advertisement(HOST, ours))


def test_nothing_is_learned_from_a_message_that_is_damaged_or_from_afar():
    good = bytes(solicitation(PEER_A, FAR))
    assert packet_io.decode(good, 2)[:3] == (parse_address(address(2)), parse_mac(MACS[2]), 2)
    endless = solicitation(PEER_A, FAR, option=False) / bytes(8)
    wrong = [
        solicitation(PEER_A, FAR, **keys) for keys in ({"hlim": 64}, {"cksum": 7}, {"code": 1})
    ]
    for frame in *map(bytes, (endless, *wrong)), *(good[:size] for size in range(len(good))):
        assert packet_io.decode(frame, 2) is None
