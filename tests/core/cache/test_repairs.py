"""On a switch that needs a minute for the whole table, what loses packets is written first."""

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address, make_prefix, parse_prefix
from supercharger.model.events import EndOfRib
from tests.core.cache.paced import Paced
from tests.core.cache.small_fib import (
    either_switch,
    exits,
    macs,
    read_cache_miss,
    restart_without_cache_miss,
)
from tests.sim.network import ADDRESSES, MACS

SHARED = [make_prefix(20 << 24 | i << 9, 24) for i in range(1200)]
COVER = parse_prefix("30.0.0.0/8")
LONE = [make_prefix(30 << 24 | i << 9, 24) for i in range(20)]
"""Only `a` has these, and they come last in the table. `b` announces their cover too late for
them to get a backup."""
BUSY = [*SHARED[:30], *LONE[:5]]
SAMPLE = [*SHARED[:30:6], *SHARED[30::39]]
WRITES_PER_S = 20
CACHE = "unseen_share = 0\nrouter_writes_per_s = 10"
TIMERS = "[timers]\nhold_down_s = 2\ntag_grace_s = 5\n"


def loaded(peers="ab", path=lambda peer: None, extra="", **keys):
    network = Paced(40, peers, extra=TIMERS + extra, cache=CACHE, **keys)
    for peer in peers:
        network.announce(peer, *SHARED, path=path(peer), settle=False)
    network.announce("a", *LONE, settle=False)
    network.traffic({first_address(prefix): 1000 for prefix in BUSY})
    network.run(8)
    network.next_round()
    assert all(network.hit(first_address(prefix)) for prefix in BUSY)
    network.announce("b", COVER)
    network.slow_down(WRITES_PER_S, router_per_s=10, batch=10)
    return network


def watch(network, seconds, prefixes):
    """Every exit that these prefixes take in that time."""
    seen = set()
    for _ in range(seconds * 2):
        network.run(0.5)
        seen |= exits(network, prefixes)
    return seen


@either_switch
def test_a_failure_costs_one_write_for_each_wrong_exit_and_the_rest_follows(router):
    network = loaded(router=router)
    network.fail("a")
    network.run(2)
    assert exits(network, [*SHARED, *LONE]) == {"b"}
    assert set(network.miss_writes[: len(LONE)]) == set(LONE)
    assert sum(network.hit(first_address(prefix)) for prefix in SHARED[:30]) >= 20

    # The old tag has to outlast its grace time for this.
    assert watch(network, 100, SAMPLE) == {"b"}
    assert macs(network, SHARED) == {MACS["b"]}
    assert not network.switch[Table.TAG]
    assert all(network.hit(first_address(prefix)) for prefix in BUSY)


@either_switch
def test_a_prefix_with_a_backup_by_cover_needs_no_write_and_is_removed_later(router):
    network = loaded(router=router)
    network.run(15)
    network.writes.clear()
    network.fail("a")
    network.run(0.05)
    assert (exits(network, LONE), network.miss_writes) == ({"b"}, [])
    assert watch(network, 5, LONE) == {"b"}
    assert set(LONE) <= set(network.miss_writes)


def test_entries_that_were_left_alone_get_their_protection_back():
    network = loaded("abc")
    network.fail("a")
    network.run(90)
    network.writes.clear()
    network.fail("b")
    network.run(0.05)
    assert (exits(network, SHARED), network.miss_writes) == ({"c"}, [])


@either_switch
def test_a_second_failure_overtakes_what_is_left_of_the_first(router):
    network = loaded("abc", router=router)
    late = [make_prefix(40 << 24 | i << 9, 24) for i in range(10)]
    network.announce("c", *late)
    network.announce("b", "40.0.0.0/8")
    network.run(2)
    network.fail("a")
    network.run(5)
    network.fail("c")
    network.run(2)
    assert exits(network, [*late, *LONE, *SHARED]) == {"b"}


def test_entries_whose_whole_group_has_failed_come_back_at_the_pace_of_the_switch():
    network = loaded("abc")
    network.fail("a")
    network.run(3)
    network.fail("b")
    network.run(30)
    assert exits(network, SHARED) == {"b", "c"}
    network.run(35)
    assert exits(network, SHARED) == {"c"}


@either_switch
def test_a_dead_exit_overtakes_a_queue_of_new_prefixes(router):
    network = loaded(router=router)
    network.announce("b", *(make_prefix(50 << 24 | i << 9, 24) for i in range(600)))
    network.announce("a", "60.0.0.0/24")
    network.run(1)
    network.fail("a")
    network.run(3)
    assert exits(network, LONE) == {"b"}


def test_prefixes_with_one_route_do_not_wait_for_the_walk_through_the_table():
    network = loaded()
    network.slow_down(WRITES_PER_S, router_per_s=10, batch=10, cost=lambda: 0.1)
    network.fail("a")
    network.run(6)
    assert network.engine.pending
    assert exits(network, LONE) == {"b"}


def test_misses_are_repaired_while_the_router_takes_no_updates():
    network = loaded()
    network.router_reads = False
    network.fail("a")
    network.run(2)
    assert exits(network, LONE[5:]) == {"b"}


def test_a_peer_that_is_soon_back_finds_most_entries_as_it_left_them():
    network = loaded()
    network.fail("a")
    network.run(3)
    network.connect("a", complete=False)
    network.run(10)
    network.announce("a", *SHARED, *LONE)
    network.event(EndOfRib(ADDRESSES["a"]))
    network.run(10)
    assert exits(network, [*SHARED, *LONE]) == {"a"}
    assert len(network.miss_writes) < 200


@either_switch
def test_a_peer_that_returns_with_less_gets_no_packet_for_the_rest(router):
    network = loaded(router=router)
    network.fail("a")
    network.run(3)
    network.connect("a", complete=False)
    network.announce("a", *SHARED[600:])
    network.event(EndOfRib(ADDRESSES["a"]))
    assert watch(network, 50, SHARED[:600:13]) == {"b"}
    assert exits(network, SHARED[600:]) == {"a"}


def test_a_withdrawal_does_not_wait_for_traffic_to_move_back_to_a_peer():
    network = loaded()
    network.fail("a")
    network.run(80)
    network.connect("a")
    network.announce("a", *SHARED)
    network.run(5)
    still = [prefix for prefix in SHARED if exits(network, [prefix]) == {"b"}]
    gone = still[0], still[len(still) // 2], still[-1]
    network.withdraw("b", *gone)
    network.run(1.5)
    assert exits(network, gone) == {"a"}


def test_a_reroute_lasts_until_the_entries_that_it_carries_are_rewritten():
    swift = (
        "[swift]\nenabled = true\nmin_prefixes = 100\nburst_start = 100\ninfer_every = 100\n"
        "reroute_hold_s = 1\n"
    )
    paths = {"a": [64500, 64520, 64510], "b": [64501, 64530, 64510]}
    network = loaded(path=paths.get, extra=swift)
    network.withdraw("a", *SHARED)
    network.withdraw("a", *LONE)
    network.run(2)
    assert network.switch[Table.FAST_REROUTE]
    assert exits(network, [*SHARED, *LONE]) == {"b"}
    assert watch(network, 90, SAMPLE) == {"b"}
    assert not network.switch[Table.FAST_REROUTE]


@either_switch
def test_a_new_controller_also_writes_wrong_exits_first(router):
    network = loaded(router=router)
    network.fail("a")
    network.run(0.05)
    network.start_controller(sessions=False)
    network.router.routes = {0: network.router.routes[0]}
    network.freeze_router()
    network.connect("edge")
    network.connect("b", complete=False)
    network.announce("b", *SHARED, COVER)
    network.end_tables("b")
    network.run(4)
    assert exits(network, [*SHARED, *LONE]) == {"b"}
    network.thaw_router()
    assert watch(network, 90, SAMPLE) == {"b"}
    assert macs(network, SHARED) == {MACS["b"]}


def test_wrong_exits_go_first_when_cache_miss_is_read_after_the_tables_are_in():
    """As on a standby's turn."""
    network = loaded()
    network.fail("a")
    network.run(0.05)
    restart_without_cache_miss(network)
    network.connect("b", complete=False)
    network.announce("b", *SHARED, COVER)
    network.end_tables("b")
    network.run(3)
    read_cache_miss(network)
    network.run(3)
    assert exits(network, [*SHARED, *LONE]) == {"b"}
    network.run(90)
    assert macs(network, SHARED) == {MACS["b"]}


@either_switch
def test_a_hole_is_not_sent_until_the_switch_has_confirmed_its_prefix(router):
    """Until then the hole would lead to the entry's old exit."""
    network = loaded(router=router)
    table = network.miss_switch if router else network.switch
    key, before = (1, LONE[0]), network.router.routes[LONE[0]]
    network.withdraw("a", LONE[0])
    turns = 0
    while key in table[Table.CACHE_MISS]:
        assert (list(network.queue), network.router.routes[LONE[0]]) == ([], before)
        network.turn()
        turns += 1
    network.run(0.5)
    assert turns > 5
    assert exits(network, LONE[:1]) == {"b"}
