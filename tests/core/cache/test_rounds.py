"""When rounds come, how far they go, and what each of the cache's keys does."""

import json
from itertools import pairwise

import pytest

from supercharger import config
from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address, make_prefix
from supercharger.model.events import EndOfRib
from supercharger.model.routes import ORIGINS
from tests.cli import served
from tests.core.cache.small_fib import ALLOW_INSIDE, MISS_SWITCH, SmallFib, either_switch, exits
from tests.sim.network import ADDRESSES, IN_P, Network, P, config_text, many


def apart(count, start=0):
    """/24s that cannot be merged."""
    return [make_prefix(20 << 24 | i << 10, 24) for i in range(start, start + count)]


def small(fib_size, table, router="", **settings):
    """The router has just got its first entries."""
    keys = {"settle_time_s": 1, "round_s": 10, "quiet_s": 1} | settings
    section = "[cache]\n" + "\n".join(f"{key} = {json.dumps(keys[key])}" for key in keys)
    network = SmallFib(fib_size, "ab", router=router, start=False)
    text = config_text(
        "ab", router=f"fib_size = {fib_size}\n{router}", extra=section + ALLOW_INSIDE
    )
    network.config = config.parse(text)
    for switch in network.switch, network.miss_switch:
        for entries in switch.values():
            entries.clear()
    network.start_controller()
    for peer in "ab":
        network.announce(peer, *table, settle=False)
    network.next_round()
    return network


def send(network, prefixes, octets):
    network.traffic({first_address(prefix): octets for prefix in prefixes})


def hits(network, prefixes):
    return [n for n, prefix in enumerate(prefixes) if network.hit(first_address(prefix))]


def shown(network, folder):
    (row,) = json.loads(served.run(network, folder, ["show", "cache", "--json"]).stdout)["caches"]
    return row


def watch(network, seconds, look, step=0.25):
    """The times at which what `look` returns has changed."""
    times, seen, start = [], look(), network.now
    while network.now < start + seconds:
        network.run(step, step)
        if look() != seen:
            times.append(network.now - start)
            seen = look()
    return times


@pytest.mark.parametrize("round_s", [5, 12])
def test_rounds_come_every_round_s_and_change_nothing_without_cause(round_s):
    network = small(6, apart(20), round_s=round_s)
    told = network.router.updates
    ends = watch(network, 4 * round_s, lambda: network.cache.counts["rounds"])
    assert [later - earlier for earlier, later in pairwise(ends)] == [round_s] * 3
    assert network.router.updates == told


@pytest.mark.parametrize(("withdrawn", "early"), [(3, False), (7, True)])
def test_a_round_comes_early_once_changes_have_cost_a_twentieth_of_the_fib(withdrawn, early):
    table = apart(150)
    network = small(101, table, round_s=100)
    held = [table[n] for n in hits(network, table)]
    for peer in "ab":
        network.withdraw(peer, *held[:withdrawn])
    network.run(10)
    assert len(hits(network, table)) == len(held) - (0 if early else withdrawn)


@pytest.mark.parametrize(("later_octets", "moves"), [(150, False), (400, True)])
@pytest.mark.parametrize("chooser", ["optimal", "greedy"])
def test_bytes_count_a_quarter_after_two_half_lives(chooser, later_octets, moves):
    table = apart(2)
    network = small(2, table, chooser=chooser, half_life_s=5, unseen_share=0)
    send(network, table[:1], 1000)
    network.next_round()
    send(network, table[1:], later_octets)
    network.next_round()
    assert hits(network, table) == [1 if moves else 0]


@pytest.mark.parametrize(("settings", "evicted"), [({}, 4), ({"max_evictions": 2}, 2)])
@pytest.mark.parametrize("chooser", ["optimal", "greedy"])
def test_a_round_evicts_up_to_the_limit_which_is_a_third_by_default(chooser, settings, evicted):
    table = apart(40)
    network = small(13, table, chooser=chooser, **settings)
    before = set(hits(network, table))
    for n in set(range(40)) - before:
        send(network, [table[n]], 1000 + 100 * n)
    network.next_round()
    after = set(hits(network, table))
    assert (len(before), len(after), len(before - after)) == (12, 12, evicted)


@pytest.mark.parametrize("chooser", ["optimal", "greedy"])
def test_with_no_evictions_allowed_a_full_fib_stays_as_it_is(chooser):
    table = apart(10)
    network = small(4, table, chooser=chooser, max_evictions=0)
    before = hits(network, table)
    send(network, [prefix for n, prefix in enumerate(table) if n not in before], 1000)
    network.next_round()
    assert hits(network, table) == before


@pytest.mark.parametrize(("chooser", "cached"), [("optimal", 8), ("greedy", 1)])
def test_only_the_optimal_chooser_merges(chooser, cached):
    network = small(2, many(8), chooser=chooser)
    assert len(hits(network, many(8))) == cached


def test_a_made_up_prefix_has_no_path_and_stays_in_the_router():
    network = small(2, many(8))
    for route in network.route_for("20.0.3.1"), network.route_for(IN_P):
        assert (route.as_path, ORIGINS[route.origin], route.local_pref) == ((), "INCOMPLETE", 100)


@pytest.mark.parametrize(("spare_share", "cached"), [(0, 0), (0.25, 15)])
def test_spare_room_lets_a_change_punch_a_hole_and_keep_its_cover(spare_share, cached):
    block, others = many(16, 4096), apart(10)
    network = small(5, block + others, spare_share=spare_share, round_s=1000)
    assert len(network.router.routes) == 5 - 4 * spare_share
    assert len(hits(network, block)) == 16
    network.choosing = False
    for peer in "ab":
        network.withdraw(peer, block[5])
    assert len(hits(network, block)) == cached
    assert network.exit_for(first_address(block[5])) is None


@pytest.mark.parametrize(
    ("settle_time_s", "writes_per_s", "wait_s"), [(1, 5000, 1), (4, 5000, 4), (1, 2, 1 + 6 / 2)]
)
def test_room_is_used_again_once_the_router_has_had_time(settle_time_s, writes_per_s, wait_s):
    table = apart(20)
    timing = {"settle_time_s": settle_time_s, "router_writes_per_s": writes_per_s}
    network = small(7, table, max_evictions=6, round_s=30, **timing)
    before = hits(network, table)
    send(network, [prefix for n, prefix in enumerate(table) if n not in before], 1000)
    emptied, filled = watch(network, 40, lambda: len(network.router.routes))
    assert filled - emptied == pytest.approx(wait_s, abs=0.3)


@pytest.mark.parametrize(("changes", "quiet_s", "wait_s"), [(400, 6, 0), (600, 6, 6), (600, 3, 3)])
def test_additions_wait_for_quiet_s_after_a_burst(changes, quiet_s, wait_s):
    network = small(6, apart(1), round_s=1, quiet_s=quiet_s)
    network.run(3)
    network.announce("a", *apart(changes, 1))
    first, *_ = watch(network, 10, lambda: len(network.router.routes) > 2) or [0]
    assert first == pytest.approx(wait_s, abs=1.3)


def test_a_steady_trickle_of_changes_is_no_burst():
    network = small(6, apart(1), round_s=1, quiet_s=30)
    network.choosing = False
    for second in range(4):
        network.announce("a", *apart(200, 1 + 200 * second))
        network.run(1)
    network.choosing = True
    network.run(3)
    assert len(network.router.routes) > 2


@either_switch
@pytest.mark.parametrize(("mbps", "octets_a_second"), [(0.008, 1000), (800, 100_000_000)])
def test_the_limit_on_misses_is_a_meter_that_passes_a_jumbo_frame(router, mbps, octets_a_second):
    network = small(2, apart(1), router, max_miss_mbps=mbps)
    (path,) = network.switch[Table.MISS_PATH].values()
    rate, burst = path.meter
    assert (rate, type(rate), type(burst)) == (octets_a_second, int, int)
    assert max(9216, rate / 100) <= burst <= max(20_000, rate)


def test_more_prefixes_inside_local_ranges_than_fit_are_reported():
    network = small(4, apart(5), 'local_prefixes = ["20.0.0.0/16"]')
    assert network.said("edge: peers announce 5 prefixes inside its local ranges")
    assert network.said("room for 3")
    assert sum(prefix in network.router.routes for prefix in apart(5)) == 3
    assert exits(network, apart(5)) == {"a"}


def test_a_prefix_inside_a_local_range_takes_its_room_from_the_chooser():
    inside = make_prefix(30 << 24, 24)
    network = small(4, [*apart(5), inside], 'local_prefixes = ["30.0.0.0/16"]')
    assert (len(hits(network, apart(5))), network.exit_for("30.0.0.1")) == (2, "a")
    assert inside in network.router.routes
    assert not network.said("inside its local ranges")


def test_a_pool_with_no_address_for_the_default_route_is_reported():
    pool = 'virtual_next_hops = "10.0.128.1/32"'
    network = Network("ab", controller=pool)
    for peer in "ab":
        network.announce(peer, P)
    network.config = config.parse(config_text("ab", controller=pool, router="fib_size = 5"))
    network.start_controller()
    assert network.said("edge: no virtual next hop is left for the cache's default route")
    assert not network.router.end_of_rib


def test_a_miss_switch_that_returns_empty_is_filled_again():
    network = small(2, apart(5), MISS_SWITCH)
    network.cache.miss_switch.switch_lost(0)
    for entries in network.miss_switch.values():
        entries.clear()
    network.withdraw("a", apart(5)[3])
    network.connect_switch()
    network.run(1)
    assert [network.exit_for(first_address(prefix)) for prefix in apart(5)] == list("aaaba")


def test_destinations_past_the_limit_are_counted_and_not_kept(tmp_path):
    table = apart(10)
    network = small(4, table, max_evictions=3)
    network.cache.traffic.limit = 3
    for busy, octets in (table[2:5], 100), (table[6:9], 10_000):
        send(network, busy, octets)
        send(network, table[9:], 1_000_000)
        send(network, busy, octets)
        network.next_round()
        assert [table[n] for n in hits(network, table)] == busy
    counted = shown(network, tmp_path)["traffic_bytes"]
    assert counted == {"test": 2_060_600, "overflow": 2_000_000}


def test_show_cache_tells_what_the_router_holds_and_what_it_misses(tmp_path):
    table = apart(10)
    network = small(3, table, max_evictions=2)
    send(network, table[4:6], 300)
    send(network, table[6:8], 100)
    network.traffic({IN_P: 5000})
    network.next_round()
    row = shown(network, tmp_path)
    assert (row["state"], row["entries"], row["prefixes"], row["holes"]) == ("steady", 3, 10, 0)
    assert (row["miss_share"], row["rounds"], row["repairs"]) == (0.25, 2, 0)
    assert row["changes"] == network.router.updates
    assert 1 <= row["last_round_s"] <= 4
    network.choosing = False
    network.withdraw("a", table[4])
    network.withdraw("b", table[4])
    row = shown(network, tmp_path)
    assert (row["prefixes"], row["holes"], row["repairs"]) == (9, 1, 1)


def test_no_round_begins_before_the_routers_own_table_is_in():
    network = small(6, apart(1))
    network.connect("edge", complete=False)
    network.announce("a", *apart(10, 1))
    network.run(30)
    assert len(network.router.routes) == 2
    network.event(EndOfRib(ADDRESSES["edge"]))
    network.run(5)
    assert len(network.router.routes) == 6
