"""An exchange with IPv6 on a real switch: its guards, and both kinds of policy."""

import pytest
from scapy.layers.inet import TCP
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    ICMPv6ND_NA,
    ICMPv6ND_RA,
    ICMPv6ND_Redirect,
    ICMPv6ND_RS,
    ICMPv6NDOptDstLLAddr,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
)

from supercharger.core.dataplane.trace import follow
from supercharger.model.addresses import parse_address, parse_mac
from supercharger.model.events import BfdEvent, BfdState
from supercharger.model.five_tuple import Packet
from tests.pipeline.dual_stack import (
    CONTROLLER,
    FAR,
    NEAR,
    DualStack,
    address,
    advertisement,
    place,
    solicitation,
)
from tests.pipeline.network import MACS, drops

A, B, C1, C2 = 1, 2, 3, 4
SECOND = f'address = "10.0.0.4", address6 = "2001:db8::4", mac = "{MACS[C2]}", port = {C2}'
EXCHANGE = f"""{CONTROLLER}
[[participant]]
name = "a"
asn = 64501
ports = [{{ {place(A, ", ")} }}]
outbound = [
    {{ dst_port = 80, to = "c" }},
    {{ dst_port = 81, to = "c", src = "2001:db8:200::/48" }},
    {{ dst_port = 82, to = "c", src = "0.0.0.0/0" }},
]
[[participant]]
name = "b"
asn = 64502
ports = [{{ {place(B, ", ")} }}]
[[participant]]
name = "c"
asn = 64503
ports = [{{ {place(C1, ", ")} }}, {{ {SECOND} }}]
inbound = [{{ dst_port = 81, to_port = {C2} }}]
"""
B_FROM_ITS_MAC = "fe80::200:5eff:fe00:5302"


@pytest.fixture
def site(running):
    site = DualStack(running, EXCHANGE)
    site.announce(B)
    site.announce(C1, path=[64510])
    return site


def segment(port, dst=FAR):
    return IPv6(src=NEAR, dst=dst) / TCP(sport=999, dport=port)


def test_policies_steer_ipv6_and_the_tracer_agrees(site):
    tag, ports = site.mac_for(A), (9, 80, 81, 82)

    def exits():
        found = [site.exit(A, tag, segment(port)) for port in ports]
        packets = (Packet(parse_address(NEAR), parse_address(FAR), 999, p, 6) for p in ports)
        assert [follow(site.switch, A, parse_mac(tag), p).exit.port for p in packets] == found
        return found

    assert exits() == [B, C1, C2, B]
    assert site.exit(A, MACS[C1], segment(81)) == C2
    assert site.exit(A, MACS[C1], segment(81, dst=address(C1))) == C1
    for each, expected in ("2001:db8::4", [B, C1, C1, B]), (address(C1), [B] * 4):
        site.engine.bfd(BfdEvent(parse_address(each), BfdState.DOWN, witnessed=True), site.now)
        site.settle()
        assert exits() == expected


def test_a_participant_speaks_for_its_own_addresses(site):
    for frame in (
        solicitation(A, address(B)),
        solicitation(A, address(B), MACS[B], src="fe80::1234"),
        solicitation(A, address(B), MACS[B], src="fe80::200:5eff:fe00:5301", option=False),
        solicitation(A, address(A), src="::", option=False),
        advertisement(A, address(A)),
    ):
        assert site.send(A, frame)[B] == [bytes(frame)]
    assert site.exit(A, MACS[B], IPv6(src=address(A), dst=address(B), hlim=255) / TCP()) == B
    assert site.exit(A, MACS[B], IPv6(src=NEAR, dst=FAR, hlim=255) / ICMPv6EchoRequest()) == B


def test_it_cannot_speak_for_another(site):
    forged = [
        advertisement(A, address(B)),
        advertisement(A, B_FROM_ITS_MAC),
        advertisement(A, address(A), mac=MACS[B]),
        solicitation(A, address(C1), src=address(B)),
        solicitation(A, address(C1), src=B_FROM_ITS_MAC),
        solicitation(A, address(C1), mac=MACS[B]),
        solicitation(A, address(B), src="::", option=False),
    ]
    for frame in forged:
        assert site.send(A, frame) == {}
    assert drops(site.rig.client)["FORGED_ND"] == len(forged)
    assert site.engine.adjacencies.locate(parse_address(address(B))) == (parse_mac(MACS[B]), B)


def test_it_cannot_be_a_router_or_hide_what_it_says(site):
    header = IPv6(src="fe80::1", dst=address(B), hlim=255)
    claim = ICMPv6ND_NA(tgt=address(C1)) / ICMPv6NDOptDstLLAddr(lladdr=MACS[A])
    options, fragment = IPv6ExtHdrDestOpt(), IPv6ExtHdrFragment(m=1)
    packets = [
        header / message for message in (ICMPv6ND_RS(), ICMPv6ND_Redirect(), claim / claim[1])
    ]
    for message in ICMPv6ND_RA(), claim:
        chains = options, options / options / options, fragment, fragment / options
        packets += [header / chain / message / bytes(128) for chain in chains]
    for packet in header / ICMPv6ND_RA(), *packets:
        assert site.exit(A, MACS[B], packet) is None
    assert drops(site.rig.client)["FORGED_ND"] == len(packets) + 1


def test_it_reaches_only_announcers_and_without_an_ipv6_address_nobody(running):
    site = DualStack(running, EXCHANGE.replace(', address6 = "2001:db8::4"', ""))
    site.announce(B)
    assert (site.exit(A, MACS[B], segment(9)), site.exit(B, MACS[A], segment(9))) == (B, None)
    assert site.exit(C2, MACS[B], segment(9)) is None
    assert site.send(C2, solicitation(C2, address(B), src="fe80::4")) == {}
    assert drops(running.client).items() >= {"NOT_ANNOUNCED": 1, "NOT_IPV4": 2}.items()
