"""Prefix lists, path patterns and origin validation, each against a plain way to do the same."""

import ipaddress
import re
from random import Random

import pytest

from supercharger.model.addresses import parse_prefix
from supercharger.model.path_patterns import PathPattern
from supercharger.model.prefix_sets import PrefixRange, PrefixSet
from supercharger.model.vrps import Vrps


def network(random):
    """Few enough that they nest, in both families, with some at each end of the space."""
    kind, bits = random.choice([(ipaddress.IPv4Network, 32), (ipaddress.IPv6Network, 128)])
    address = random.choice([0, (1 << bits) - 1, 5 << bits - 8]) ^ random.randrange(4) << bits - 18
    length = random.choice([0, 1, 7, 8, 15, 16, 17, 18, 23, 24, 31, 32, bits])
    return kind((address, length), strict=False)


def inside(inner, outer):
    return inner.version == outer.version and inner.subnet_of(outer)


def length_from(random, net, least):
    return random.choice([n for n in (least, 16, 18, 24, 32, net.max_prefixlen) if n >= least])


@pytest.mark.parametrize("seed", range(30))
def test_a_prefix_list_has_what_one_of_its_entries_has(seed):
    random, entries = Random(seed), []
    for net in (network(random) for _ in range(8)):
        ge = length_from(random, net, net.prefixlen)
        entries.append((net, ge, length_from(random, net, ge)))
    ranges = [PrefixRange.parse(f"{net} ge {ge} le {le}") for net, ge, le in entries]
    whole, part = PrefixSet(ranges), PrefixSet(ranges[:4])
    assert whole.includes(part) and whole == PrefixSet(ranges[::-1])
    for net in (network(random) for _ in range(200)):
        prefix = parse_prefix(str(net))
        expected = any(inside(net, n) and ge <= net.prefixlen <= le for n, ge, le in entries)
        assert (prefix in whole) == bool(whole.among([prefix])) == expected
        assert not (expected and prefix not in part and part.includes(whole))


@pytest.mark.parametrize("seed", range(30))
def test_states_are_those_of_rfc_6811(seed):
    random, vrps, roas = Random(seed), Vrps(), set()
    for _ in range(40):
        net = network(random)
        roa = net, length_from(random, net, net.prefixlen), random.randrange(12)
        if roas and random.random() < 0.3:
            roa = random.choice(sorted(roas, key=str))
        (vrps.remove if roa in roas else vrps.add)(parse_prefix(str(roa[0])), *roa[1:])
        roas ^= {roa}
    assert len(vrps) == len(roas)
    for net in (network(random) for _ in range(100)):
        origin, covering = random.randrange(12), [roa for roa in roas if inside(net, roa[0])]
        valid = any(asn == origin != 0 and net.prefixlen <= most for _, most, asn in covering)
        expected = "valid" if valid else "invalid" if covering else "not-found"
        assert vrps.state(parse_prefix(str(net)), origin) == expected


def test_a_prefix_may_have_many_origins():
    vrps, prefix = Vrps(), parse_prefix("192.0.2.0/24")
    for asn in range(1, 20):
        vrps.add(prefix, 24, asn)
    for asn in range(1, 20):
        assert vrps.state(prefix, asn) == "valid" and vrps.remove(prefix, 24, asn)
        assert vrps.state(prefix, asn) == ("invalid" if asn < 19 else "not-found")


def test_a_path_pattern_matches_what_its_regular_expression_does():
    words = {"*": ".*", "?": ".", "?+": ".+", "1": "1", "1+": "1+", "2-3": "[23]", "1|3+": "[13]+"}
    random, outcomes = Random(0), set()
    for _ in range(5000):
        chosen = random.choices(list(words), k=random.randrange(5))
        path = tuple(random.choices([1, 2, 3], k=random.randrange(6)))
        expected = re.fullmatch("".join(map(words.get, chosen)), "".join(map(str, path)))
        assert PathPattern.parse(" ".join(chosen)).matches(path) == bool(expected), (chosen, path)
        outcomes.add(bool(expected))
    assert len(outcomes) == 2
    assert PathPattern.parse("1 * 3").matches((1, (2, 3)))


def test_a_pattern_looks_at_each_as_once():
    """This one would keep a backtracking matcher busy for ever."""
    path = iter([1] * 1000)
    assert not PathPattern.parse("* 1+ " * 31 + "2").matches(path)
    assert next(path, None) is None
