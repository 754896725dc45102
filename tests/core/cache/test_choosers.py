import itertools
import random

import pytest

from supercharger.core.cache.chooser.choose import choose
from supercharger.core.cache.chooser.job import Chunk, Job, pairs
from supercharger.core.cache.full_table import MISS
from supercharger.core.cache.sketch import estimate
from supercharger.model.addresses import make_prefix, parse_address, parse_prefix
from tests.core.cache.small_fib import longest_match

A, B, C = 2, 3, 4
BLOCKS = [block << 29 for block in range(8)]
NODES = sorted({make_prefix(address, length) for address in BLOCKS for length in (1, 2, 3)})


def chosen(table, traffic, room, chooser="optimal", held=(), evictions=1000, local=(), unseen=0):
    job = Job(chooser, room, evictions, unseen, local=list(local))
    job.table, job.recent, job.held = [Chunk.of(table)], [Chunk.of(traffic)], [Chunk.of(dict(held))]
    return dict(pairs(choose(job).entries))


def label_for(table, address):
    return table.get(longest_match(table, address), MISS)


def slash24s(count):
    """Far apart, so that nothing can be merged."""
    return {make_prefix(20 << 24 | i << 10, 24): A + i % 2 for i in range(count)}


COVERS = [[make_prefix(address, length) for length in (3, 2, 1)] for address in BLOCKS]


def missed(entries, truth, octets):
    """None if the entries send some block the wrong way."""
    total = 0
    for covers, label, weight in zip(COVERS, truth, octets, strict=True):
        given = next((entries[cover] for cover in covers if cover in entries), MISS)
        if given not in (MISS, label):
            return None
        total += weight if given != label else 0
    return total


@pytest.mark.parametrize("seed", range(20))
def test_optimal_equals_brute_force_for_the_entries_that_it_uses(seed):
    rng = random.Random(seed)
    table = {prefix: rng.choice([A, A, B]) for prefix in rng.sample([0, *NODES], 7)}
    truth = [label_for(table, address) for address in BLOCKS]
    octets = [rng.choice([0, 5, 5, 20, rng.randrange(100)]) for _ in BLOCKS]

    entries = chosen(table, dict(zip(BLOCKS, octets, strict=True)), room=1 + seed % 3)

    assert len(entries) <= 1 + seed % 3
    costs = (
        missed(dict(zip(prefixes, labels, strict=True)), truth, octets)
        for prefixes in itertools.combinations(NODES, len(entries))
        for labels in itertools.product([MISS, A, B], repeat=len(entries))
    )
    assert missed(entries, truth, octets) == min(cost for cost in costs if cost is not None)


def test_optimal_merges_neighbours_and_punches_a_hole():
    table = {make_prefix(20 << 24 | i << 8, 24): A for i in range(16) if i != 5}
    entries = chosen(table, {prefix >> 8: 100 for prefix in table}, room=2)
    assert entries == {parse_prefix("20.0.0.0/20"): A, parse_prefix("20.0.5.0/24"): MISS}


@pytest.mark.parametrize("chooser", ["optimal", "greedy"])
def test_equal_prefixes_and_no_traffic_still_fill_the_room(chooser):
    assert len(chosen(slash24s(100), {}, 40, chooser)) == 40


def test_greedy_takes_the_busiest_prefix_with_all_that_it_would_hide():
    names = {"20.0.0.0/8": A, "20.1.0.0/16": B, "20.1.1.0/24": A, "20.2.0.0/16": A, "30.0.0.0/8": C}
    table = {parse_prefix(name): label for name, label in names.items()}
    traffic = {parse_address("20.9.0.1"): 100, parse_address("30.0.0.1"): 10}

    assert set(chosen(table, traffic, 3, "greedy")) == set(list(table)[:3])
    assert parse_prefix("20.0.0.0/8") not in chosen(table, traffic, 2, "greedy")
    assert parse_prefix("30.0.0.0/8") in chosen(table, traffic, 2, "greedy")


@pytest.mark.parametrize("chooser", ["optimal", "greedy"])
def test_junk_traffic_evicts_no_more_than_the_limit_and_the_busiest_stay(chooser):
    table = slash24s(400)
    real, junk = list(table)[:50], list(table)[50:]
    traffic = {prefix >> 8: 1000 + rank for rank, prefix in enumerate(real)}
    held = chosen(table, traffic, 50, chooser)
    assert set(held) == set(real)

    traffic |= {prefix >> 8: 10**7 + rank * 10**5 for rank, prefix in enumerate(junk)}
    after = chosen(table, traffic, 50, chooser, held, evictions=10)

    assert set(after) == {*real[10:], *junk[-10:]}


def test_a_covers_holes_count_against_the_limit():
    table = {make_prefix(20 << 24 | i << 8, 24): A for i in range(64) if i % 8}
    held = chosen(table, {}, 9)
    assert list(held.values()).count(MISS) == 8
    far = {make_prefix(30 << 24 | i << 10, 24): B for i in range(20)}

    after = chosen(table | far, {p >> 8: 100 for p in far}, 9, held=held, evictions=3, unseen=0.02)

    assert len(held.items() - after.items()) <= 3


def test_a_slightly_busier_prefix_is_not_worth_a_change():
    table = slash24s(2)
    old, new = table
    assert list(chosen(table, {old >> 8: 100, new >> 8: 110}, 1, held={old: A})) == [old]
    assert list(chosen(table, {old >> 8: 100, new >> 8: 200}, 1, held={old: A})) == [new]


def test_the_counters_give_each_busy_slash_24_its_bytes():
    rng = random.Random(0)
    octets = {rng.getrandbits(24) << 8 | 1: 10**9 // rank for rank in range(1, 5000)}
    high, middle = {}, {}
    for address, count in octets.items():
        high[address >> 16] = high.get(address >> 16, 0) + count
        middle[address >> 8 & 0xFFFF] = middle.get(address >> 8 & 0xFFFF, 0) + count

    guess = estimate(high, middle)

    # Two busy /24s with the same second byte cannot be told from their crossings: both get some.
    assert set(list(octets)[:20]) <= set(sorted(guess, key=guess.get)[-100:])
    placed = sum(min(count, guess.get(address, 0)) for address, count in octets.items())
    assert placed > 0.75 * sum(octets.values())
