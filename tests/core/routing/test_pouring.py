"""Which prefixes wait for a table that pours in, and which never do."""

from itertools import pairwise

from supercharger.model.addresses import first_address
from supercharger.model.events import EndOfRib, Loss
from tests.core.routing.test_update_delay import finish, loading, pour
from tests.sim.network import ADDRESSES, IN_P, Network, P, many

TABLE = many(5000)


def test_a_small_table_never_waits_however_fast_it_comes():
    network = loading("a")
    network.announce("a", *TABLE[:2000])
    assert len(network.router.routes) == 2000


def test_a_flood_from_a_peer_whose_table_is_whole_does_not_wait():
    network = loading("b")
    network.announce("a", *TABLE)
    assert len(network.router.routes) == len(TABLE)


def test_the_table_that_replaces_a_peers_stale_routes_does_not_wait():
    network = Network("a")
    network.announce("a", P)
    network.close("a", Loss.LOCAL)
    network.connect("a", complete=False)
    network.announce("a", *TABLE)
    assert len(network.router.routes) == len(TABLE) + 1


def test_a_changed_route_takes_the_rest_of_its_update_along():
    network = loading("a")
    network.announce("a", P)
    pour(network, "a", TABLE[:-1])
    assert len(network.router.routes) < len(TABLE)
    network.announce("a", P, TABLE[-1], path=[64500, 7])
    assert network.route_for(IN_P).as_path == (64500, 7)
    assert network.exit_for(first_address(TABLE[-1])) == "a"


def test_each_load_has_its_own_wait_which_ends_with_its_table():
    network = loading("a", extra="[swift]\nenabled = false\n[timers]\nload_hold_s = 2")
    pour(network, "a", TABLE)
    finish(network, "a")
    network.close("a")
    network.connect("c", complete=False)
    pour(network, "c", TABLE)
    assert len(network.router.routes) < len(TABLE)
    network.event(EndOfRib(ADDRESSES["c"]))
    network.run(0.05, step=0.05)
    assert len(network.router.routes) == len(TABLE)


def test_a_cover_that_keeps_changing_costs_the_router_a_write_a_second_at_most():
    network = Network("abc")
    network.announce("a", P)
    network.announce("c", "198.0.0.0/8")
    network.run(2)
    next_hops = []
    for step in range(16):
        (network.withdraw if step % 2 else network.announce)("b", "198.51.0.0/16")
        network.run(0.25)
        next_hops.append(network.route_for(IN_P).next_hop)
    changes = sum(one != other for one, other in pairwise(next_hops))
    assert changes <= 4
    told = network.router.updates
    network.run(5)
    assert network.router.updates <= told + 1
    network.freeze_router()
    network.fail("a")
    assert network.exit_for(IN_P) == "c"


def test_the_built_in_speakers_table_does_not_wait_at_the_pace_of_exabgp():
    network = loading("a", **dict.fromkeys("abc", 'speaker = "builtin"'))
    pour(network, "a", many(8000), a_second=10_000, size=500)
    assert len(network.router.routes) == 8000
