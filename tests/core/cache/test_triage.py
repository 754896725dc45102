"""The order in which docs/cache.md has old entries rewritten, and what a restart makes of them."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import Operation
from supercharger.model.addresses import first_address, make_prefix, parse_prefix
from supercharger.model.events import ArpSeen, BfdState
from tests.core.cache.paced import Paced
from tests.core.cache.small_fib import (
    MISS_SWITCH,
    SmallFib,
    either_switch,
    exits,
    macs,
    read_cache_miss,
    restart_without_cache_miss,
)
from tests.core.cache.test_rounds import apart, hits, send, shown, small
from tests.sim.network import ADDRESSES, HOSTS, MACS

TIMERS = "[timers]\nhold_down_s = 1\ntag_grace_s = 2\n"


def loaded(routes, peers="ab", **keys):
    network = Paced(4, peers, extra=TIMERS, cache="unseen_share = 0", **keys)
    for announcers, prefixes in routes.items():
        for peer in announcers:
            network.announce(peer, *prefixes, settle=False)
    network.next_round()
    return network


def kinds_in_order(network, **kinds):
    """The kind of each run of writes to `cache_miss`."""
    order = []
    for prefix in network.miss_writes:
        (kind,) = (name for name, prefixes in kinds.items() if prefix in prefixes)
        order += [kind] * (order[-1:] != [kind])
    return order


@either_switch
def test_dead_exits_are_rewritten_before_wrong_ones_and_old_tags_last(router):
    right, wrong, dead = apart(4), apart(4, 10), apart(4, 20)
    network = loaded({"ab": right, "b": wrong, "a": dead}, "abc", router=router)
    network.slow_down(20, router_per_s=100, batch=50)

    network.announce("c", *wrong)
    network.withdraw("b", *wrong)
    network.bfd("a", BfdState.DOWN, witnessed=True)
    network.run(1.5)

    assert kinds_in_order(network, right=right, wrong=wrong, dead=dead) == [
        "dead",
        "wrong",
        "right",
    ]
    assert (macs(network, right), macs(network, wrong)) == ({MACS["b"]}, {MACS["c"]})
    assert exits(network, dead) == {None}


def test_traffic_moves_to_a_better_route_before_other_entries_get_their_protection():
    unprotected, on_backup = apart(4), apart(4, 10)
    network = loaded({"b": [*unprotected, *on_backup]}, "abc")
    network.slow_down(20, router_per_s=100, batch=50)

    network.announce("c", *unprotected)
    network.announce("a", *on_backup)
    network.run(1.5)

    order = kinds_in_order(network, unprotected=unprotected, on_backup=on_backup)
    assert order == ["on_backup", "unprotected"]
    assert (exits(network, unprotected), exits(network, on_backup)) == ({"b"}, {"a"})


def test_an_old_tag_outlives_its_grace_time_until_its_last_entry_is_rewritten():
    table = apart(12)
    network = loaded({"ab": table})
    network.slow_down(2, router_per_s=100, batch=1)

    network.fail("a")
    for _ in range(8):
        network.run(0.75)
        assert exits(network, table) == {"b"}
    network.run(5)

    assert macs(network, table) == {MACS["b"]}
    assert not network.switch[Table.TAG]


@pytest.mark.parametrize("read_late", [False, True])
def test_a_new_controller_rewrites_dead_exits_before_the_tags_that_still_deliver(read_late):
    shared, moved = apart(8), apart(2, 20)
    network = loaded({"ab": shared, "a": moved})
    network.slow_down(20, router_per_s=100, batch=20)
    network.fail("a")
    write_only_the_failover(network)
    if read_late:
        restart_without_cache_miss(network)
    else:
        network.start_controller(sessions=False)
        network.connect("edge")

    network.connect("b", complete=False)
    network.announce("b", *shared, *moved)
    network.end_tables("b")
    if read_late:
        network.run(2.5)
        read_cache_miss(network)
    network.run(4)

    assert kinds_in_order(network, shared=shared, moved=moved) == ["moved", "shared"]
    assert macs(network, [*shared, *moved]) == {MACS["b"]}


def write_only_the_failover(network):
    batch = network.engine.tables.reconcilers[0].take_urgent()
    results = [(write, network.apply(network.switch, write)) for write in batch]
    network.engine.written(0, results, network.now)


def test_cache_miss_that_is_read_late_loses_only_what_no_peer_has_any_more():
    table = apart(6)
    network = small(4, table)
    restart_without_cache_miss(network)
    network.router.end_of_rib = False
    for peer in "ab":
        network.connect(peer, complete=False)
        network.announce(peer, *table[:4], settle=False)
    network.end_tables("ab")
    network.run(4)
    assert not network.router.end_of_rib

    read_cache_miss(network)
    network.run(4)

    assert network.router.end_of_rib
    assert sorted(write.key[1] for write in network.writes) == table[4:]
    assert {write.operation for write in network.writes} == {Operation.DELETE}


def test_a_miss_switch_that_is_out_of_reach_gets_what_it_missed_and_no_more():
    table = apart(4)
    network = small(3, table[:3], router=MISS_SWITCH)
    network.cache.miss_switch.switch_lost(0)
    network.writes.clear()
    for peer in "ab":
        network.announce(peer, table[3], settle=False)
    network.run(1)
    assert not network.writes

    network.cache.miss_switch.switch_connected(0, network.miss_switch)
    network.run(1)

    assert [write.key[1] for write in network.writes] == [table[3]]
    assert exits(network, table) == {"a"}


@either_switch
def test_an_entry_that_the_switch_refuses_is_tried_again(router):
    table = apart(4)
    network = small(3, table[:3], router=router)
    network.refuse = lambda write: write.table is Table.CACHE_MISS
    network.announce("a", table[3])
    assert exits(network, table[3:]) == {None}

    network.refuse = lambda write: False
    network.run(4)

    assert exits(network, table) == {"a"}


def test_a_next_hops_new_mac_is_written_once_and_leaves_tagged_entries_alone():
    tagged, lone = apart(3), apart(3, 10)
    network = small(2, tagged)
    network.announce("a", *lone)
    network.writes.clear()

    network.engine.arp(ArpSeen(ADDRESSES["a"], 0x5254_0012_3456, HOSTS["a"]), network.now)
    network.run(1)

    written = [write for write in network.writes if write.table is Table.CACHE_MISS]
    assert [(write.key[1], *write.action.arguments) for write in written] == [
        (prefix, 0x5254_0012_3456) for prefix in lone
    ]
    assert network.cache.work(200, network.now) is False


@pytest.mark.parametrize("fib_size", [2, 3, 8])
def test_a_resized_fib_is_filled_to_its_new_size_without_waiting_for_round_s(fib_size):
    table = apart(10)
    network = small(5, table, round_s=600, max_evictions=0)

    network.fib_size = max(fib_size, 5)
    network.cache.resize(fib_size)
    network.run(6)

    assert len(network.router.routes) == fib_size


def test_the_file_names_each_entrys_next_hop_and_none_for_a_hole():
    cover, gap = parse_prefix("20.0.0.0/8"), parse_prefix("20.1.0.0/16")
    network = SmallFib(9, "ab", cache="spare_share = 0.5")
    network.announce("a", cover)
    network.next_round()
    network.choosing = False
    network.announce("b", gap)

    assert dict(network.cache.export()) == {cover: ADDRESSES["a"], gap: None}


def test_a_round_takes_as_long_as_the_router_needs_to_settle_its_phases(tmp_path):
    table = apart(8)
    network = small(5, table, settle_time_s=2, router_writes_per_s=4, max_evictions=4)
    quiet = [prefix for prefix in table if not network.hit(first_address(prefix))]
    before = shown(network, tmp_path)

    send(network, quiet, 1000)
    network.next_round()

    after = shown(network, tmp_path)
    assert len(hits(network, quiet)) == 4
    assert after["changes"] - before["changes"] == 8
    # Four go out, and then four come in: each phase is a second of writing and two of waiting.
    assert 6 <= after["last_round_s"] <= 7


@pytest.mark.parametrize("local", ["20.0.0.0/8", "20.0.0.0/16"])
def test_every_prefix_inside_a_new_local_range_gets_a_hole_and_loses_it_again(local):
    inside = [make_prefix(20 << 24 | 1 << 8, 24), make_prefix(20 << 24 | 255 << 8, 24)]
    network = small(6, [*inside, parse_prefix("21.0.0.0/24")])
    assert hits(network, inside) == [0, 1]

    network.announce("edge", local)
    assert (hits(network, inside), exits(network, inside)) == ([], {"a"})
    assert set(inside) <= network.router.routes.keys()
    assert network.hit("21.0.0.1")

    network.withdraw("edge", local)
    network.next_round()
    assert hits(network, inside) == [0, 1]


def test_a_peer_that_returns_with_less_waits_until_the_entries_for_the_rest_are_rewritten():
    kept, rest = apart(2), apart(8, 10)
    network = loaded({"ab": [*kept, *rest]})
    network.slow_down(2, router_per_s=100, batch=1)
    network.bfd("a", BfdState.DOWN, witnessed=True)
    network.run(0.1)

    network.connect("a", complete=False)
    network.announce("a", *kept)
    network.end_tables("a")

    for _ in range(20):
        network.run(0.5)
        assert exits(network, rest) == {"b"}
    assert exits(network, kept) == {"a"}


def test_a_new_controller_follows_a_prefix_that_changes_twice_before_the_tables_are_in():
    table = apart(3)
    network = small(2, table)
    network.start_controller(sessions=False)
    network.connect("edge")
    network.connect("a", complete=False)
    network.connect("b")
    network.run(11, step=1)

    network.announce("b", table[1])
    network.announce("a", table[1], via="x")
    network.withdraw("b", table[1])
    network.withdraw("a", table[1])
    network.run(1)

    assert exits(network, table[1:2]) == {None}


@pytest.mark.parametrize("how", ["fail", "close"])
def test_prefixes_that_only_a_lost_peer_had_are_removed_before_the_others_are_looked_at(how):
    shared, lone = apart(40), apart(2, 50)
    network = loaded({"ab": shared, "a": lone})
    network.slow_down(1000, router_per_s=100, batch=4)

    network.close("a") if how == "close" else network.bfd("a", BfdState.DOWN, witnessed=True)
    for _ in range(4):
        network.turn()

    assert set(network.miss_writes[:2]) == set(lone)
