"""While tables pour in, the router waits, so that it has to learn each prefix only once."""

import pytest

from supercharger.model.events import EndOfRib
from tests.sim.network import ADDRESSES, IN_P, Network, P, many, multihomed

SIZE = 6000
LAST = many(SIZE)[-1] >> 8


def loading(peers="ab", **keys):
    network = Network("abc", start=False, **keys)
    network.connect("edge")
    for name in "abc":
        network.connect(name, complete=name not in peers)
    return network


def pour(network, name, prefixes, a_second=100_000, size=1000):
    for start in range(0, len(prefixes), size):
        network.announce(name, *prefixes[start : start + size])
        network.run(size / a_second, step=size / a_second)


def finish(network, peers="ab"):
    for name in peers:
        network.event(EndOfRib(ADDRESSES[name]))
    network.run(3)


@pytest.mark.parametrize("size", [SIZE, 30_000])
def test_the_router_hears_of_a_prefix_once_and_with_its_final_tag(size):
    network = loading()
    pour(network, "a", many(size))
    pour(network, "b", many(size))
    assert not network.router.end_of_rib
    finish(network)

    assert len(network.router.routes) == size
    assert network.router.end_of_rib
    assert network.engine.codes.active
    assert network.router.updates <= size + 2 * 3000  # Those from before the input was a flood.
    network.freeze_router()
    network.fail("a")
    assert network.exit_for(LAST) == "b"


def test_end_of_rib_comes_after_the_routes_that_waited():
    network = loading()
    pour(network, "a", many(SIZE))
    for name in "ab":
        network.event(EndOfRib(ADDRESSES[name]))
    while not network.router.end_of_rib:
        network.engine.tick(network.now)
        network.step()
        network.now += 0.001
    assert len(network.router.routes) == SIZE


def test_a_slow_peers_routes_go_on_as_they_come():
    network = loading()
    pour(network, "a", many(SIZE), a_second=1_900, size=100)
    assert network.exit_for(LAST) == "a"


@pytest.mark.parametrize("a_second", [5_000, 17_000])
def test_the_router_also_waits_at_the_pace_of_exabgp(a_second):
    network = loading()
    for name in "ab":
        pour(network, name, many(30_000), a_second, size=500)
    finish(network)
    assert len(network.router.routes) == 30_000
    assert network.router.updates <= 30_000 + 2 * 5000


def test_a_peer_that_falls_silent_holds_nothing_back():
    network = loading()
    pour(network, "a", many(SIZE))
    assert network.exit_for(LAST) is None
    network.run(0.75)
    assert network.exit_for(LAST) == "a"


@pytest.mark.parametrize("limit_s", [0, 0.1])
def test_the_wait_has_a_limit(limit_s):
    network = loading(extra=f"[timers]\nload_hold_s = {limit_s}")
    pour(network, "a", many(20_000))
    assert len(network.router.routes) == 20_000


def test_other_news_does_not_wait_for_a_table():
    network = loading("a")
    network.announce("b", P)
    network.announce("c", P)
    pour(network, "a", many(SIZE))

    network.withdraw("b", P)
    network.withdraw("a", many(1)[0])

    assert network.exit_for(LAST) is None
    assert network.exit_for(IN_P) == "c"
    assert network.exit_for("20.0.0.1") is None


def test_a_failure_sends_traffic_to_routes_that_were_waiting():
    network = loading("a")
    network.announce("b", *many(SIZE))
    pour(network, "a", many(SIZE))
    assert network.exit_for(LAST) == "b"

    network.fail("b")

    assert network.exit_for(LAST) == "a"


def test_a_peer_that_is_slow_to_begin_is_waited_for_up_to_a_limit():
    network = loading("a")
    network.run(60)
    assert not network.router.end_of_rib
    network.run(61)
    assert network.router.end_of_rib


def test_the_table_of_a_peer_that_returns_does_not_wait():
    network = Network("ab")
    network.fail("a")
    network.connect("a", complete=False)
    pour(network, "a", many(SIZE))
    assert network.exit_for(LAST) == "a"


def test_after_a_restart_a_new_prefix_does_not_wait_for_link_codes():
    network = multihomed()
    network.start_controller(sessions=False)
    for name in "edge", "a", "b":
        network.connect(name, complete=name != "a")
    network.run(11)
    pour(network, "a", many(SIZE))
    assert network.exit_for(LAST) == "a"
