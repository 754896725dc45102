import json

import pytest

from supercharger import config
from supercharger.checks import policy
from supercharger.errors import InputError
from supercharger.model.addresses import parse_prefix
from tests.cli import served
from tests.core.routing.policy.test_import import PRESET, rules
from tests.sim.network import IN_P, IN_Q, Network, P, Q, config_text

BGPQ4 = r"""{ "NN": [
    { "prefix": "198.51.100.0\/24", "exact": true },
    { "prefix": "192.0.2.0\/24", "exact": false, "less-equal": 25 },
    { "prefix": "2001:db8::\/32", "exact": false,
      "greater-equal": 40, "less-equal": 48 }
] }
"""
FROM_A_FILE = rules('prefix_file = "a.json", action = "accept"', 'action = "reject"')


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_of_bgpq4s_is_read_from_beside_the_config(tmp_path, encoding):
    (tmp_path / "a.json").write_text(BGPQ4, encoding, newline="\r\n")
    loaded = config.parse(config_text(a=FROM_A_FILE), folder=tmp_path)
    listed = loaded.peers[0].import_rules[0].prefix_file
    inside = P, "192.0.2.0/24", "192.0.2.128/25", "2001:db8:100::/40", "2001:db8:1::/48"
    outside = "198.51.100.0/25", "192.0.2.0/26", "2001:db8::/32", "2001:db8::/49"
    assert [text for text in inside + outside if parse_prefix(text) in listed] == list(inside)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no prefixes"),
        ('{ "NN": [\n] }', "has no prefixes"),
        (BGPQ4[:90], "is not the JSON"),
        ("ip prefix-list NN permit 192.0.2.0/24", "is not the JSON"),
        ('{ "NN": [64500] }', "entry 1 of 'NN'"),
        (BGPQ4.replace("25", "23"), "entry 2 of 'NN'"),
        (BGPQ4.replace("40", "null"), "a whole number"),
        (BGPQ4.replace("true", "false"), '"exact" must be'),
        (BGPQ4.replace("less-equal", "le"), "'le' is not one of"),
    ],
    ids=lambda value: value[:12],
)
def test_an_empty_or_broken_list_is_refused_and_the_old_one_stays(tmp_path, text, cause):
    network = Network("ab")
    network.announce("a", P, Q)
    (tmp_path / "config.toml").write_text(config_text("ab", a=FROM_A_FILE))
    (tmp_path / "a.json").write_text(BGPQ4)
    assert served.run(network, tmp_path, ["reload"]).exit_code == 0
    (tmp_path / "a.json").write_text(text)
    error = served.run(network, tmp_path, ["reload"]).exception
    assert isinstance(error, InputError)
    assert "peer[1].import_rules[1].prefix_file" in str(error) and cause in str(error)
    network.settle()
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("a", None)
    (tmp_path / "a.json").write_text(json.dumps({"NN": [{"prefix": Q, "exact": True}]}))
    served.run(network, tmp_path, ["reload"])
    network.settle()
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == (None, "a")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("prefixes = []", "an empty list matches nothing"),
        ('prefixes = "192.0.2.1/24"', "bits set beyond its length"),
        ('prefixes = "192.0.2.0/24 le 16"', "no prefix inside"),
        ('prefixes = "192.0.2.0/24 upto 28"', "is not a prefix such as"),
        ('path = "^64500_(.*)*$"', "no regular expression"),
        (f'path = "{"1 " * 65}"', "at most 64 words"),
        ('communities = "65536:1"', "is not a community"),
        ('add_communities = "1:*"', r"cannot have a \*"),
        ('rpki = "unknown"', "'not-found'"),
        ("prepnd = 1", "Did you mean prepend"),
    ],
)
def test_a_bad_rule_is_refused_with_its_place(keys, cause):
    with pytest.raises(InputError, match=rf"peer\[1\].import_rules\[1\].*{cause}"):
        config.parse(config_text(a=rules(f'{keys}, action = "accept"')))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"a": rules('action = "reject", med = 1')}, "rejects cannot have med"),
        ({"a": "strict_role = true"}, "needs a local_role"),
        ({"a": 'strict_role = true\nlocal_role = "peer"'}, 'needs speaker = "builtin"'),
        ({"extra": "[rpki]"}, "either validators or a file"),
        ({"extra": '[rpki]\nvalidators = ["rtr://a:1"]'}, "not a host and port"),
    ],
)
def test_keys_that_disagree_are_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        config.parse(config_text(**keys))


def test_a_validators_port_is_323_by_default():
    text = '[rpki]\nvalidators = ["a.example", "::1", "[::1]:8282", "127.0.0.1:1"]'
    found = config.parse(config_text(extra=text)).rpki.validators
    assert found == [("a.example", 323), ("::1", 323), ("::1", 8282), ("127.0.0.1", 1)]


@pytest.mark.parametrize(
    ("first", "second", "dead"),
    [
        ("med = 1", "origin = 1", True),
        ('prefixes = "20.0.0.0/8 le 24"', 'prefixes = "20.1.0.0/16 le 20", origin = 1', True),
        ('prefixes = "20.0.0.0/8 le 24"', 'prefixes = "20.1.0.0/16 le 25"', False),
        ("origin = [1, 2]", "origin = 2", True),
        ("origin = 2", "origin = [1, 2]", False),
        ('communities = "1:*"', 'communities = "1:2"', True),
        ('communities = "1:2"', 'communities = "1:*"', False),
        ('path = "* 1"', 'path = "*  1"', True),
        ('path = "* 1"', "origin = 2", False),
        ("origin = 1", 'rpki = "valid"', True),
    ],
)
def test_a_rule_that_can_never_match_is_reported(first, second, dead):
    text = config_text(a=rules(*(f'{keys}, action = "accept"' for keys in (first, second))))
    found = list(policy.warnings(config.parse(text)))
    assert ["a: the rule import_rules[2] can never match" in each for each in found] == [
        True
    ] * dead


def test_a_rule_for_all_is_reported_only_if_no_peer_can_meet_it():
    extra = PRESET + '[[policy.import_rules]]\nprefixes = "10.0.0.0/8 le 24"\naction = "accept"'
    (warning,) = policy.warnings(config.parse(config_text(extra=extra)))
    assert "policy.import_rules[1] can never match: the preset" in warning
    assert not [*policy.warnings(config.parse(config_text(extra=extra, b='preset = "none"')))]
