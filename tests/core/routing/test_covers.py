"""A prefix with one route falls back to where the router alone would send it once it is gone."""

import random

import pytest

from supercharger.model.addresses import contains, make_prefix, prefix_length
from supercharger.model.events import EndOfRib
from tests.sim.network import ADDRESSES, IN_P, Network, P, many

WIDE, WIDER, DEFAULT = "198.51.0.0/16", "198.0.0.0/8", "0.0.0.0/0"


def exit_once_a_fails(network, address=IN_P):
    network.run(2)
    assert network.exit_for(address) == "a"
    network.freeze_router()
    network.fail("a")
    return network.exit_for(address)


pytestmark = pytest.mark.usefixtures("each_family")


@pytest.mark.parametrize("cover", [WIDE, DEFAULT])
@pytest.mark.parametrize("cover_first", [True, False])
def test_the_cover_is_the_backup(cover, cover_first):
    network = Network("ab")
    for name, prefix in [("b", cover), ("a", P)][:: 1 if cover_first else -1]:
        network.announce(name, prefix)
    assert exit_once_a_fails(network) == "b"


def test_a_cover_with_only_the_same_next_hop_is_passed_over_and_the_longest_other_wins():
    network = Network("abc")
    network.announce("b", DEFAULT)
    network.announce("c", WIDER)
    network.announce("a", WIDE, P)
    assert exit_once_a_fails(network) == "c"


def test_the_backup_follows_when_the_cover_goes():
    network = Network("abc")
    network.announce("b", WIDE)
    network.announce("c", DEFAULT)
    network.announce("a", P)
    network.run(2)
    network.withdraw("b", WIDE)
    assert exit_once_a_fails(network) == "c"


def test_the_routers_own_prefix_hides_the_covers_above_it():
    network = Network("ab")
    network.announce("b", DEFAULT)
    network.announce("a", P)
    network.announce("edge", WIDE)
    network.run(2)
    assert not network.tagged(IN_P)


def test_a_router_falls_back_only_to_its_own_peers():
    network = Network("abc", router='peers = ["a", "c"]')
    network.announce("b", WIDE)
    network.announce("c", DEFAULT)
    network.announce("a", P)
    assert exit_once_a_fails(network) == "c"


def test_a_peer_in_hold_down_carries_what_only_it_has_and_is_protected_afterwards():
    network = Network("ab")
    network.announce("b", DEFAULT)
    network.fail("a")
    network.connect("a")
    network.announce("a", P)
    assert network.exit_for(IN_P) == "a"
    network.run(10)
    assert exit_once_a_fails(network) == "b"


def test_a_drained_peer_keeps_what_only_it_has():
    network = Network("ab")
    network.announce("b", DEFAULT)
    network.announce("a", P)
    network.drain("a")
    assert network.exit_for(IN_P) == "a"


def test_a_table_that_begins_with_a_default_route_is_not_sent_to_the_router_twice():
    network = Network("ab", start=False)
    for name in "edge", "a":
        network.connect(name)
    network.announce("a", *many(100))
    network.connect("b", complete=False)
    network.announce("b", DEFAULT)
    network.run(5)
    network.announce("b", *many(50), path=[64501])
    network.event(EndOfRib(ADDRESSES["b"]))
    network.run(2)
    assert network.router.updates == 100 + 1 + 100
    assert exit_once_a_fails(network, many(100)[-1] >> 8) == "b"


@pytest.mark.parametrize("seed", range(10))
def test_after_a_failure_each_address_leaves_as_the_other_peers_tables_say(seed):
    rng = random.Random(seed)
    nested = [
        make_prefix(20 << 24 | rng.getrandbits(6) << 8, rng.randint(17, 24)) for _ in "x" * 40
    ]
    network, tables = Network("abc"), {name: set() for name in "abc"}
    for _ in range(60):
        name, prefix = rng.choice("aabc"), rng.choice(nested)
        tables[name] ^= {prefix}
        (network.announce if prefix in tables[name] else network.withdraw)(name, prefix)
    network.run(2)
    network.freeze_router()
    network.fail("a")
    for address in range(20 << 24, 20 << 24 | 1 << 14, 256):
        left = [(-prefix_length(p), n) for n in "bc" for p in tables[n] if contains(p, address)]
        assert not left or network.exit_for(address) == min(left)[1]
