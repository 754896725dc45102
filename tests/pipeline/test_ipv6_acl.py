"""The ACL for IPv6 on a real switch, above all against extension headers and fragments."""

import random
from functools import reduce
from operator import truediv

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
    PadN,
)
from scapy.layers.l2 import Ether

from supercharger import config
from supercharger.checks import acl as checks
from supercharger.core.acl.feature import _LIST_TABLES
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address
from supercharger.model.events import BfdEvent, BfdState
from tests.core.acl.switch import toml
from tests.pipeline.dual_stack import EDGE, FAR, NEAR, DualStack, address, solicitation
from tests.pipeline.network import MACS, PEER_A, PEER_B, ROUTER, drops
from tests.sim.network import config_text

NO_SSH = 'action="deny"; protocol="tcp"; dst_port=22; dst="2001:db8:100::/48"'
BODY = bytes(130)


def with_rules(rig, *rules):
    site = DualStack(rig, EDGE + toml(*rules))
    site.announce(PEER_A)
    site.announce(PEER_B)
    tag = site.mac_for(ROUTER)

    def exit_of(*layers, dst=FAR, **fields):
        return site.exit(ROUTER, tag, reduce(truediv, layers, IPv6(src=NEAR, dst=dst, **fields)))

    return site, exit_of


def options(size, kind=IPv6ExtHdrDestOpt):
    return kind(options=[PadN(optdata=bytes(size - 4))])


READABLE = [
    [],
    [options(8, IPv6ExtHdrHopByHop)],
    *([options(size), options(40 - size)] for size in (8, 16, 24, 32)),
    [IPv6ExtHdrFragment(m=1)],
    [IPv6ExtHdrFragment()],
    [options(32), IPv6ExtHdrRouting(addresses=[FAR], segleft=0), IPv6ExtHdrFragment(m=1)],
]


def test_ports_are_found_behind_extension_headers(running):
    _, exit_of = with_rules(running, NO_SSH)
    for chain in READABLE:
        assert exit_of(*chain, TCP(dport=22), BODY) is None
        assert exit_of(*chain, TCP(dport=23), BODY) == PEER_A
        assert exit_of(*chain, UDP(dport=22), BODY) == PEER_A
    assert drops(running.client) == {"ACL_DENIED": len(READABLE)}


def test_no_chain_gets_past_a_deny_rule_and_other_addresses_lose_nothing(running):
    limit = 'action="rate-limit"; rate="1 Gbit/s"; protocol="udp"'
    _, exit_of = with_rules(running, limit, 'action="permit"; dst_port=80', NO_SSH)
    dice = random.Random(0)
    for _ in range(60):
        # Made by hand, since Scapy's would only be the well-formed ones.
        protocol, rest = 6, bytes(TCP(dport=22, chksum=0)) + dice.choice([b"", BODY])
        for _ in range(dice.randint(1, 5)):
            kind, size = dice.choice([0, 43, 44, 44, 51, 60, 135, 139, 140]), dice.randint(0, 6)
            header = bytes([size]) + bytes(6 + 8 * size)
            protocol, rest = (
                kind,
                bytes([protocol]) + (b"\0\0\1\0\0\0\7" if kind == 44 else header) + rest,
            )
        rest = rest[: dice.choice([len(rest)] * 3 + [dice.randint(12, len(rest))])]
        assert exit_of(rest, nh=protocol) is None
        assert exit_of(rest, nh=protocol, dst="2001:db8:101::1") == PEER_A


def test_a_first_fragment_that_ends_before_its_ports_is_denied(running):
    _, exit_of = with_rules(running, NO_SSH)
    empty = IPv6ExtHdrFragment(m=1, nh=6)
    assert exit_of(empty) is None
    assert exit_of(empty, bytes(TCP(dport=80, chksum=0)), plen=8) is None
    assert exit_of(IPv6ExtHdrFragment(m=1), options(8), TCP(dport=22), BODY) is None


def test_later_fragments_follow_the_first_as_in_ipv4(running):
    _, exit_of = with_rules(
        running, 'action="permit"; protocol="udp"; dst_port=53', 'action="deny"'
    )
    assert exit_of(IPv6ExtHdrFragment(m=1), UDP(dport=53), BODY) == PEER_A
    assert exit_of(IPv6ExtHdrFragment(offset=20, nh=17), BODY) == PEER_A
    assert exit_of(IPv6ExtHdrFragment(offset=20, nh=6), BODY) is None


@pytest.mark.parametrize(
    ("keys", "denied"),
    [
        ("", {4, 6}),
        ('; dst="0.0.0.0/0"', {4}),
        ('; src="::/0"', {6}),
        ('; dst="2001:DB8:0100:0::/48"', {6}),
    ],
)
def test_a_rule_is_for_the_family_of_its_prefixes_or_else_for_both(running, keys, denied):
    site, exit_of = with_rules(running, 'action="deny"; dst_port=9' + keys)
    four = Ether(src=MACS[ROUTER], dst=MACS[PEER_A]) / IP(src="192.0.2.1", dst="198.51.100.7")
    passed = {4: site.send(ROUTER, four / UDP(dport=9)), 6: exit_of(UDP(dport=9))}
    assert {version for version, out in passed.items() if not out} == denied


def test_neighbour_discovery_outlives_a_rule_that_denies_everything(running):
    site, exit_of = with_rules(running, 'action="deny"')
    assert exit_of(ICMPv6EchoRequest()) is None
    assert PEER_B in site.send(ROUTER, solicitation(ROUTER, address(PEER_B)))


def test_forwarding_to_a_peer_ends_with_that_peer_and_is_adopted(running):
    rules = NO_SSH, 'action="forward"; peer="b"; protocol="udp"'
    site, exit_of = with_rules(running, *rules)
    assert (exit_of(UDP()), exit_of(TCP())) == (PEER_B, PEER_A)
    assert exit_of(UDP(), dst=address(PEER_A)) == exit_of(UDP(), dst="fe80::2") == PEER_A

    site.start(EDGE + toml(*rules))
    assert not [write for write in site.writes if write.table in _LIST_TABLES]
    assert (exit_of(UDP()), exit_of(TCP(dport=22))) == (PEER_B, None)
    site.engine.bfd(BfdEvent(parse_address(address(PEER_B)), BfdState.DOWN, True), site.now)
    site.settle()
    assert exit_of(UDP()) == PEER_A

    site.start(EDGE + toml('action="deny"; dst="192.0.2.0/24"'))
    assert exit_of(TCP(dport=22)) == PEER_A


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        (EDGE, 'src="10.0.0.0/8"; dst="2001:db8::/32"', "both be IPv4, or both IPv6"),
        (EDGE, 'dst="2001:db8::/32"; protocol="icmp"', "IPv6 has icmpv6"),
        (config_text(), 'dst="2001:db8::/32"', r"acl\[1\].dst: .* no IPv6 pool"),
    ],
    ids=["mixed", "icmp", "no pool"],
)
def test_a_rule_that_cannot_be_meant_is_refused(text, keys, said):
    with pytest.raises(InputError, match=said):
        config.parse(text + toml(f'action="deny"; {keys}'))


def test_check_sees_each_family():
    def warnings(*rules):
        return "\n".join(checks.warnings(config.parse(EDGE + toml(*rules))))

    four, six, rest = (
        'action="permit"; src="0.0.0.0/0"',
        'action="permit"; src="::/0"',
        'action="deny"',
    )
    assert "would cut BGP" in warnings(four, rest)
    assert "never match" not in warnings(four, rest)
    assert warnings(four, six, rest).endswith("never match: all its packets go to acl[1], acl[2].")
