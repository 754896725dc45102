"""How the cache counts on the router's room and speed, across sessions and restarts."""

import random
from collections import Counter

import pytest

from supercharger.core.cache.chooser.choose import choose
from supercharger.core.cache.sketch import estimate
from supercharger.model.addresses import first_address, parse_address, parse_prefix
from supercharger.model.events import Loss
from tests.core.cache.test_restarts import await_end_of_rib, restart
from tests.core.cache.test_rounds import apart, hits, send, shown, small, watch


def test_a_new_session_costs_the_wait_for_unknown_entries_only_after_a_restart_without_a_file():
    table = apart(8)
    network = small(7, table, router_writes_per_s=1, round_s=600)

    restart(network, table)
    await_end_of_rib(network)
    (refilled, *_) = watch(network, 25, lambda: len(network.router.routes), step=0.5)
    # The router may have six entries to drop, at one a second.
    assert 6 <= refilled <= 10

    network.close("edge", Loss.CLOSED)
    network.connect("edge")
    await_end_of_rib(network)
    assert len(hits(network, table)) == 6


def test_a_new_controller_that_has_the_file_changes_no_entry_until_round_s_is_over(tmp_path):
    table = apart(8)
    network = small(5, table, round_s=20, max_evictions=4)
    held = hits(network, table)
    others = [prefix for n, prefix in enumerate(table) if n not in held]

    restart(network, table, list(network.cache.export()))
    await_end_of_rib(network)
    send(network, others, 1000)
    network.run(10, step=1)

    assert hits(network, table) == held
    assert shown(network, tmp_path)["rounds"] == 0
    network.run(20, step=1)
    assert len(hits(network, others)) == 4


@pytest.mark.parametrize(("changes", "is_burst"), [(500, False), (501, True)])
def test_a_burst_is_more_than_500_changes_in_a_second_even_if_they_are_put_off(changes, is_burst):
    table = apart(changes)
    network = small(3, table[:2], quiet_s=3)
    network.announce("a", *table[2:])
    network.withdraw("b", *table[:2])
    network.run(5, step=1)
    assert not network.cache.rounds.in_burst

    # Each entry only lacks its protection now, which can wait.
    network.announce("b", *table)

    assert network.cache.rounds.in_burst == is_burst


def test_each_entry_that_a_change_makes_wrong_is_one_repair_and_one_change(tmp_path):
    table = apart(6)
    network = small(5, table)
    network.choosing = False
    held, before = hits(network, table), shown(network, tmp_path)

    for peer in "ab":
        network.withdraw(peer, table[held[0]], table[held[1]], settle=False)
    network.settle()

    after = shown(network, tmp_path)
    assert [after[key] - before[key] for key in ("repairs", "changes", "rounds")] == [2, 2, 0]
    assert [network.exit_for(first_address(table[n])) for n in held] == [None, None, "a", "a"]


def test_the_counters_tell_apart_busy_destinations_that_share_a_cell():
    flows = {"20.1.1.1": 9000, "20.1.2.1": 700, "30.1.1.1": 40, "30.1.3.1": 50_000, "40.2.1.1": 5}
    high, middle = {}, {}
    for text, octets in flows.items():
        address = parse_address(text)
        for cells, cell in (high, address >> 16), (middle, address >> 8 & 0xFFFF):
            cells[cell] = cells.get(cell, 0) + octets

    found = estimate(high, middle)

    assert sum(found.values()) == pytest.approx(sum(flows.values()), abs=5)
    for text in "20.1.1.1", "20.1.2.1", "30.1.3.1", "40.2.1.1":
        assert found[parse_address(text)] == pytest.approx(flows[text], rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_estimates_within_each_slash_16_add_up_to_its_counter(seed):
    rng, high, middle = random.Random(seed), Counter(), Counter()
    for _ in range(30):
        first, third, octets = rng.randint(1, 5), rng.randint(1, 9), rng.randint(1, 10**6)
        high[first << 8 | 7] += octets
        middle[7 << 8 | third] += octets

    sums = Counter()
    for address, octets in estimate(high, middle).items():
        sums[address >> 16] += octets

    assert sums == pytest.approx(high, rel=0.001)


def test_a_change_during_a_round_punches_a_hole_in_a_cover_that_is_yet_to_be_sent():
    cover, gap = parse_prefix("30.0.0.0/8"), parse_prefix("30.1.0.0/16")
    network = small(9, apart(1), spare_share=0.5)
    network.announce("a", cover)
    network.choosing = False
    network.run(11, step=1)
    job = network.cache.rounds.take_job()

    network.announce("b", gap)
    network.cache.rounds.finish(job, choose(job))
    network.run(5)

    assert (network.hit("30.2.0.1"), network.hit("30.1.0.1")) == (True, False)
    assert (network.exit_for("30.2.0.1"), network.exit_for("30.1.0.1")) == ("a", "b")


def test_old_entries_that_are_not_sent_again_keep_their_room_until_the_router_has_dropped_them():
    table = apart(8)
    network = small(7, table, router_writes_per_s=1)
    network.run(30, step=2)
    network.choosing = False
    network.connect("edge")
    network.run(3)

    network.cache.rounds.finish(network.cache.rounds.take_job(), None)
    network.cache.rounds.start_over()
    network.choosing = True
    await_end_of_rib(network)

    (refilled, *_) = watch(network, 12, lambda: len(network.router.routes), step=0.5)
    assert 6 <= refilled <= 10
