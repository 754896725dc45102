"""The cache when a session or a controller starts again, and when local ranges change."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address, make_prefix, parse_prefix
from supercharger.model.events import EndOfRib, Loss, Refresh
from tests.core.cache.small_fib import SmallFib
from tests.core.cache.test_rounds import apart, hits, send, shown, small, watch
from tests.sim.network import ADDRESSES, IN_P, IN_Q, SECOND_ROUTER, P, Q, many

SECOND_CACHE = SECOND_ROUTER + "fib_size = 3\n"


def await_end_of_rib(network):
    for _ in range(100):
        if network.router.end_of_rib:
            return
        network.run(0.25)
    raise AssertionError("no End-of-RIB has come")


def restart(network, table, inherit=()):
    network.start_controller(sessions=False)
    network.cache.inherit(inherit)
    for name in "edge", "a", "b":
        network.connect(name, complete=name == "edge")
    for peer in "ab":
        network.announce(peer, *table, settle=False)
    network.end_tables("ab")


def test_an_inherited_entry_that_is_wrong_by_now_is_a_hole_before_end_of_rib():
    table = apart(4)
    network = small(5, table)
    exported = list(network.cache.export())
    restart(network, table[:3], exported)
    await_end_of_rib(network)
    assert hits(network, table) == [0, 1, 2]
    assert network.exit_for(first_address(table[3])) is None


@pytest.mark.parametrize(("entries", "kept"), [(4, 4), (5, 0)])
def test_a_file_with_more_entries_than_fit_is_not_used(entries, kept):
    table = apart(6)
    network = small(5, table)
    (next_hop,) = {next_hop for _, next_hop in network.cache.export()}
    restart(network, table, [(prefix, next_hop) for prefix in table[:entries]])
    await_end_of_rib(network)
    assert len(hits(network, table)) == kept


def test_after_a_failed_check_of_the_old_entries_the_router_has_time_to_drop_them():
    table = apart(8)
    network = small(7, table, router_writes_per_s=1)
    network.choosing = False
    network.connect("edge")
    network.run(3)
    network.cache.rounds.finish(network.cache.rounds.take_job(), None)
    network.choosing = True
    network.run(0.25)
    assert network.router.end_of_rib
    (filled,) = watch(network, 15, lambda: len(network.router.routes))
    assert filled >= 6


def test_a_phase_waits_until_the_last_one_is_stored():
    table = apart(8)
    network = small(3, table, max_evictions=2)
    network.cache.rounds.saved = network.router.updates
    send(network, [p for n, p in enumerate(table) if n not in hits(network, table)], 1000)
    network.run(30)
    assert hits(network, table) == []
    network.cache.rounds.saved = network.router.updates
    network.run(1)
    assert len(hits(network, table)) == 2


def test_a_job_is_handed_out_once_and_a_late_answer_to_an_old_one_is_ignored():
    network = small(3, apart(8))
    network.choosing = False
    network.run(11)
    old = network.cache.rounds.take_job()
    assert (old is None, network.cache.rounds.take_job()) == (False, None)
    network.close("edge", Loss.LOCAL)
    network.connect("edge")
    network.run(3)
    network.cache.rounds.finish(old, None)
    network.choosing = True
    await_end_of_rib(network)
    assert len(network.router.routes) == 3


def test_a_refresh_is_answered_once_and_a_change_that_needs_no_repair_is_not_sent():
    network = small(3, apart(8))
    told = network.router.updates
    network.event(Refresh(ADDRESSES["edge"]))
    network.announce("a", P)
    network.run(3)
    assert network.router.updates == told + 3


def test_the_last_free_entry_serves_as_a_hole():
    block = many(16)
    network = small(3, block, unseen_share=0, round_s=1000)
    network.choosing = False
    for peer in "ab":
        network.withdraw(peer, block[5])
    assert len(hits(network, block)) == 15


@pytest.mark.parametrize("own", ["20.0.0.0/11", "20.16.0.0/12", "20.31.0.0/16"])
def test_a_prefix_that_the_router_originates_is_local_for_just_as_long(own):
    inside, beyond = parse_prefix("20.31.255.0/24"), parse_prefix("20.32.0.0/24")
    network = small(6, [parse_prefix("20.0.0.0/8"), inside, beyond], round_s=1000)
    network.choosing = False
    network.announce("edge", own)
    network.run(2)
    assert (inside in network.router.routes, beyond in network.router.routes) == (True, False)
    exits = [network.exit_for(each) for each in ("20.31.0.1", "20.31.255.1", "20.32.0.1")]
    assert exits == [None, "a", "a"]
    network.withdraw("edge", own)
    assert network.exit_for("20.31.0.1") == "a"


@pytest.mark.parametrize(
    ("prefix", "path", "local"), [(Q, [64496, 64496], True), (Q, [64999], False), (0, [], False)]
)
def test_neither_a_customers_prefix_nor_a_default_route_is_local(prefix, path, local):
    network = small(3, [0])
    network.announce("edge", prefix, path=path)
    assert network.exit_for(IN_Q) == (None if local else "a")


def test_a_prefix_that_was_local_before_a_restart_goes_when_the_routers_table_is_in():
    network = small(3, [0])
    network.announce("edge", Q)
    network.start_controller(sessions=False)
    for name in "edge", "a", "b":
        network.connect(name, complete=name != "edge")
    network.announce("a", 0)
    network.run(2)
    assert network.exit_for(IN_Q) is None
    network.event(EndOfRib(ADDRESSES["edge"]))
    assert network.exit_for(IN_Q) == "a"


def test_two_routers_each_adopt_their_own_share_of_cache_miss():
    network = SmallFib(3, "ab", extra=SECOND_CACHE)
    for peer in "ab":
        network.announce(peer, P, Q)
    before = dict(network.switch[Table.CACHE_MISS])
    network.writes.clear()
    network.start_controller(sessions=False)
    network.run(3)
    assert network.writes == []
    for neighbour in network.config.neighbours:
        network.connect(neighbour.name, complete=neighbour.name not in "ab")
    for peer in "ab":
        network.announce(peer, P)
    network.end_tables("ab")
    assert before.keys() - network.switch[Table.CACHE_MISS].keys() == {
        (router, parse_prefix(Q)) for router in (1, 2)
    }


def test_a_refused_entry_of_cache_miss_holds_up_no_round_and_no_repair():
    table = apart(4)
    network = small(3, table, max_evictions=2)
    network.refuse = lambda write: write.table is Table.CACHE_MISS
    network.announce("a", P)
    network.traffic({IN_P: 1000})
    network.next_round()
    assert (network.hit(IN_P), network.exit_for(IN_P)) == (True, "a")


def test_show_cache_names_each_state(tmp_path):
    network = small(3, apart(8), max_evictions=2)

    def state():
        return shown(network, tmp_path)["state"]

    network.choosing = False
    network.run(11)
    assert state() == "choosing"
    network.announce("a", *(make_prefix(30 << 24 | n << 10, 24) for n in range(600)))
    assert state() == "burst"
    network.close("edge", Loss.LOCAL)
    assert state() == "no session"
    network.connect("edge")
    assert state() == "loading"
    network.engine.switch_lost(0)
    assert state() == "waiting for the switch"


def test_a_round_under_way_takes_in_the_changes_since_its_snapshot():
    table = apart(4)
    network = small(3, table, max_evictions=2)
    busy = [prefix for n, prefix in enumerate(table) if n not in hits(network, table)]
    send(network, busy, 1000)
    network.choosing = False
    network.run(11)
    for peer in "ab":
        network.withdraw(peer, busy[0])
    network.choosing = True
    network.next_round()
    assert [network.exit_for(first_address(prefix)) for prefix in busy] == [None, "a"]
    assert network.hit(first_address(busy[1]))


def test_a_prefix_inside_a_local_range_gets_its_entry_early_even_in_a_full_fib():
    network = small(41, apart(50), 'local_prefixes = ["30.0.0.0/16"]', round_s=1000)
    network.announce("a", "30.0.0.0/24")
    network.run(5)
    assert parse_prefix("30.0.0.0/24") in network.router.routes


def test_an_inherited_cover_does_not_hide_what_has_become_local():
    table = [parse_prefix("20.0.0.0/8"), parse_prefix("20.1.1.0/24")]
    network = small(5, table)
    network.close("edge", Loss.LOCAL)
    exported = list(network.cache.export())
    network.start_controller(sessions=False)
    for name in "edge", "a", "b":
        network.connect(name, complete=name == "edge")
    network.announce("edge", "20.1.0.0/16")
    for peer in "ab":
        network.announce(peer, *table)
    network.cache.inherit(exported)
    network.end_tables("ab")
    await_end_of_rib(network)
    assert network.exit_for("20.1.0.1") is None
    network.run(4)
    assert table[1] in network.router.routes, "its entry does not wait for a regular round"


def test_the_loss_of_a_cover_with_many_entries_below_it_brings_a_round_forward():
    cover, inside = parse_prefix("20.0.0.0/8"), apart(10)
    network = small(101, [cover], round_s=100)
    network.announce("b", *inside, path=[64501], settle=False)
    network.announce("a", *inside, via="x")
    network.next_round()
    network.withdraw("a", cover)
    network.run(10)
    assert (network.hit("20.200.0.1"), network.exit_for("20.200.0.1")) == (True, "b")


def test_a_round_is_not_over_while_its_additions_wait_for_room():
    table = apart(4)
    network = small(3, table, max_evictions=2, settle_time_s=3, round_s=20)
    busy = [n for n in range(4) if n not in hits(network, table)]
    send(network, [table[n] for n in busy], 1000)
    for _ in range(100):
        network.run(0.25)
        if not hits(network, table):
            break
    network.run(2)
    # Its answer is still on its way when the next phase is due.
    network.event(Refresh(ADDRESSES["edge"]))
    network.next_round()
    assert hits(network, table) == busy


def test_before_the_first_round_nothing_is_said_of_one(tmp_path):
    row = shown(SmallFib(3, start=False), tmp_path)
    assert (row["rounds"], row["miss_share"], row["last_round_s"]) == (0, None, None)
