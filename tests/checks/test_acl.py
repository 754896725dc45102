"""What `check` says about an ACL."""

import re
import tracemalloc
from itertools import product
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from supercharger.checks import acl, preflight
from supercharger.cli.explain import flow_of
from supercharger.core.acl.rules import AclRule, rule_for, rules_of
from supercharger.errors import InputError
from supercharger.model.addresses import make_prefix
from supercharger.model.five_tuple import Packet, Rule
from tests.core.acl.switch import configured, listed, toml
from tests.sim.network import config_text

DENY = 'action="deny"'
SEGMENT = 'action="permit"; src="10.0.0.0/16"; dst="10.0.0.0/16"'


def warnings(*rules):
    return list(acl.warnings(configured(*rules)))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('action="drop"', "acl[1].action: must be 'permit', 'deny', 'forward' or 'rate-limit'"),
        ('action="forward"', 'acl[1]: action = "forward" needs a peer'),
        ('action="forward"; peer="z"', "acl[1].peer: no peer is named 'z'. There are: a, b, c"),
        ('action="rate-limit"', "needs a rate"),
        ('action="rate-limit"; rate="10 MB/s"', "acl[1].rate: '10 MB/s' is not a rate"),
        ('action="rate-limit"; rate="0 Mbit/s"', "is not between 1 kbit/s"),
        (f'{DENY}; rate="1 Mbps"', 'rate goes only with action = "rate-limit"'),
        (f'{DENY}; dst_port="90-80"', "acl[1].dst_port: the range 90-80 is reversed"),
        (f"{DENY}; dst_port=65536", "65536 is not a port"),
        (f"{DENY}; dst_port=true", "must be a port"),
        (f'{DENY}; protocol="icmp"; dst_port=8', "only tcp and udp have ports"),
        (f"{DENY}; protocol=256", "must be a number up to 255"),
        (f'{DENY}; src="192.0.2.0/33"', "acl[1].src: /33 is not a prefix length"),
        (f"{DENY}; dstport=1", "Did you mean dst_port?"),
        (f'{DENY}; file="no-such-rules"', "acl[1].file: no-such-rules: no such file"),
    ],
)
def test_a_bad_rule_is_named(rule, message):
    with pytest.raises(InputError, match=re.escape(message)):
        configured(rule)


def test_rates_and_bursts():
    rates = "2.5 Mbit/s", "8kbps"
    rules = listed(*(f'action="rate-limit"; rate="{rate}"' for rate in rates))
    assert [(rule.rate, rule.burst_bytes) for rule in rules] == [
        (2_500_000, 31_250),
        (8000, 10_000),
    ]


def with_file(folder, lines, keys=""):
    (folder / "fw").write_text(lines)
    (folder / "edge.toml").write_text(
        config_text(extra=toml(SEGMENT, f'{DENY}; file="fw"; {keys}'))
    )
    return preflight.load(folder / "edge.toml")


def test_a_file_is_found_beside_the_config_and_its_rules_are_named_by_line(tmp_path):
    line = "@0.0.0.0/0 0.0.0.0/0 0 : 65535 {0} : {0} 0x06/0xFF {1}\n"
    lines = line.format(22, "0x0200/0x1200") + "\n" + line.format(22, "")
    config, said = with_file(tmp_path, lines)
    assert [rule.name for rule in rules_of(config)] == ["acl[1]", "fw:1", "fw:3"]
    assert "test TCP flags" in said[0]
    assert said[1].endswith("the rule fw:3 can never match: all its packets go to fw:1.")
    with pytest.raises(InputError, match="leave out dst_port"):
        with_file(tmp_path, lines, "dst_port=1")
    with pytest.raises(InputError, match=r"acl\[2\]\.file: .*fw: line 4: "):
        with_file(tmp_path, lines + "deny all")


def test_a_list_must_leave_room_for_the_next(tmp_path):
    lines = (f"@192.0.2.{n}/32 0.0.0.0/0 1 : 65534 1 : 65534 0x06/0xFF\n" for n in range(40))
    with pytest.raises(InputError, match="32000 entries run out at the rule fw:36"):
        with_file(tmp_path, "".join(lines))


def test_rules_that_only_together_hide_another():
    halves = f'{DENY}; dst="192.0.2.0/25"', f'{DENY}; dst="192.0.2.128/25"'
    assert warnings(*halves, 'action="permit"; dst="192.0.2.0/24"; dst_port=80') == [
        "acl: the rule acl[3] can never match: all its packets go to acl[1], acl[2]."
    ]


def test_a_rule_that_only_fragments_reach_is_not_called_dead():
    halves = (f'{DENY}; protocol="udp"; dst_port="{ports}"' for ports in ("0-99", "100-65535"))
    assert warnings(SEGMENT, *halves, 'action="permit"; protocol="udp"') == []


_prefixes = st.builds(make_prefix, st.integers(0, 3).map(lambda n: n << 30), st.integers(0, 2))
_ranges = st.sampled_from([(0, 65535), (0, 9), (10, 65535), (10, 19), (0, 19)])
_protocols = st.sampled_from([(0, 0), (6, 0xFF), (17, 0xFF), (1, 0xFF)])


@settings(max_examples=60)
@given(st.lists(st.tuples(_prefixes, _prefixes, _ranges, _protocols), min_size=4, max_size=14))
def test_exactly_the_unreachable_rules_are_found(fields):
    rules = [
        AclRule(str(n), Rule(src, dst, (0, 65535), ports, *protocol), "deny")
        for n, (src, dst, ports, protocol) in enumerate(fields)
    ]
    quarters = [n << 30 for n in range(4)]
    packets = product(quarters, quarters, [0], [0, 10, 20], [1, 6, 17, 47])
    reached = {rule_for(rules, Packet(*p), later) for p in packets for later in (False, True)}
    assert {rule for rule, _ in acl.never_matching(rules)} == set(rules) - reached


@pytest.mark.parametrize(
    ("rules", "cuts"),
    [
        ([DENY], ["would cut BGP between the controller and edge, a, b, c", "would cut BFD"]),
        ([SEGMENT, DENY], []),
        (['action="permit"; dst_port=179', f'{DENY}; protocol="tcp"'], ["would cut BGP"]),
        ([f'{DENY}; protocol="udp"; src="10.0.0.12/32"'], ["BFD between the controller and b."]),
        (['action="rate-limit"; rate="1 Mbps"; protocol="udp"'], ["may, under load, cut BFD"]),
        ([f"{DENY}; dst_port=3389", 'action="forward"; peer="a"'], []),
    ],
)
def test_rules_that_would_cut_sessions(rules, cuts):
    said = warnings(*rules)
    assert len(said) == len(cuts)
    assert all(words in warning for words, warning in zip(cuts, said, strict=True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((None, "tcp", 1, 2, False), "give both --src and --protocol"),
        (("192.0.2.1", "tcp", None, 2, False), "needs both --src-port and --dst-port"),
        (("192.0.2.1", "icmp", 1, 2, False), "only tcp and udp have ports"),
        (("192.0.2", "icmp", None, None, False), "--src: '192.0.2' is not an IP address"),
    ],
)
def test_explain_wants_a_whole_five_tuple(options, message):
    with pytest.raises(InputError, match=message):
        flow_of(*options)


def scattered(count):
    """Rules for single hosts and ports. Every hundredth repeats the one before it."""
    random, rules = Random(0), []
    for n in range(count):
        src, dst = (make_prefix(random.getrandbits(32), 32) for _ in range(2))
        match = Rule(src, dst, (0, 65535), (random.randrange(65536),) * 2, 6, 0xFF)
        rules.append(AclRule(str(n), rules[-1].match if n % 100 == 99 else match, "deny"))
    return rules


def test_a_long_list_takes_memory_in_proportion_to_its_length():
    peaks = []
    for count in 600, 6000:
        rules = scattered(count)
        tracemalloc.start()
        found = list(acl.never_matching(rules))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert found == [(rules[n], [rules[n - 1]]) for n in range(99, count, 100)]
    assert peaks[1] < 12 * peaks[0]
