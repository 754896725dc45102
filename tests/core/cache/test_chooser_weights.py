"""The choosers against plain references, with local ranges, history and unseen traffic."""

import random

import pytest

from supercharger.core.cache.chooser import choose as choosing
from supercharger.core.cache.chooser.job import Chunk, Job, pairs
from supercharger.core.cache.full_table import MISS
from supercharger.core.cache.sketch import estimate
from supercharger.model.addresses import (
    contains,
    first_address,
    make_prefix,
    parse_address,
    parse_prefix,
)
from tests.core.cache.small_fib import edges, longest_match
from tests.core.cache.test_choosers import A, B, C, chosen, label_for, slash24s


def nested(rng, count):
    draw = (make_prefix(20 << 24 | rng.getrandbits(5) << 8, rng.randint(19, 24)) for _ in range(99))
    return {prefix: rng.choice([A, A, B, C]) for prefix in list(dict.fromkeys(draw))[:count]}


def plain_greedy(table, traffic, room):
    """A prefix comes with all those inside it that differ from their parent."""
    octets = dict.fromkeys(sorted(table), 0)
    for address, count in traffic.items():
        if prefix := longest_match(table, address):
            octets[prefix] += count
    covers = {p: [q for q in table if q < p and contains(q, first_address(p))] for p in table}
    taken = set()
    for prefix in sorted(octets, key=octets.get, reverse=True):
        inside = (p for p in table if prefix in covers[p])
        needed = {prefix, *(p for p in inside if table[p] != table[max(covers[p])])}
        if len(taken | needed) <= room:
            taken |= needed
    return {prefix: table[prefix] for prefix in taken}


@pytest.mark.parametrize("seed", range(25))
def test_greedy_equals_the_plain_rule(seed):
    rng = random.Random(seed)
    table, room = nested(rng, 14), rng.randint(1, 9)
    traffic = {address: rng.randrange(10**6) for address in edges(table)}
    assert chosen(table, traffic, room, "greedy") == plain_greedy(table, traffic, room)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("chooser", ["optimal", "greedy", "keep"])
def test_a_choice_is_right_outside_local_ranges_and_knows_what_it_misses(chooser, seed):
    rng = random.Random(seed)
    table, held = nested(rng, 12), nested(rng, 4)
    local = [] if chooser == "keep" else [p for p in nested(rng, 3) if p & 0xFF > 21]
    traffic = {address: rng.randrange(1, 1000) for address in edges([*table, *held, *local])}
    job = Job(chooser, 5, rng.randint(0, 4), 0.02, local=local)
    job.table, job.recent, job.held = [Chunk.of(table)], [Chunk.of(traffic)], [Chunk.of(held)]

    choice = choosing.choose(job)

    entries = dict(pairs(choice.entries))
    assert len(entries) <= 5
    missed = routed = 0
    for address, octets in traffic.items():
        given, truth = label_for(entries, address), label_for(table, address)
        if any(contains(prefix, address) for prefix in local):
            assert given == MISS
            continue
        assert given in (MISS, truth)
        routed += octets * (truth != MISS)
        missed += octets * (given != truth)
    assert choice.miss_share == (pytest.approx(missed / routed) if routed else None)


def test_unseen_traffic_counts_by_prefixes_and_not_by_addresses():
    block = {make_prefix(30 << 24 | i << 8, 24): A for i in range(4)}
    assert chosen(block | {parse_prefix("40.0.0.0/8"): B}, {}, 1) == {
        parse_prefix("30.0.0.0/22"): A
    }


@pytest.mark.parametrize(("unseen_share", "wins"), [(1.2, "40.0.0.0/24"), (2, "30.0.0.0/22")])
def test_unseen_share_weighs_the_quiet_prefixes_against_the_bytes_seen(unseen_share, wins):
    """Of five prefixes, four merge: they win once 4/5 of the unseen exceeds 1 + 1/5 of it."""
    table = {make_prefix(30 << 24 | i << 8, 24): A for i in range(4)}
    table[parse_prefix("40.0.0.0/24")] = B
    traffic = {parse_address("40.0.0.1"): 1000, parse_address("50.0.0.1"): 5000}
    assert list(chosen(table, traffic, 1, unseen=unseen_share)) == [parse_prefix(wins)]


@pytest.mark.parametrize("chooser", ["optimal", "greedy"])
def test_a_peers_default_route_never_takes_the_place_of_ours(chooser):
    entries = chosen({0: A, parse_prefix("20.0.0.0/8"): B}, {1: 1000}, 5, chooser)
    assert entries
    assert 0 not in entries


def test_without_traffic_greedy_keeps_what_the_router_holds():
    table = slash24s(10)
    held = dict(list(table.items())[4:7])
    assert chosen(table, {}, 3, "greedy", held) == held


@pytest.mark.parametrize(("recent", "kept"), [([7], [2, 4, 7]), ([6, 7, 8, 9], [6, 7, 8, 9])])
def test_the_history_forgets_the_quietest_and_has_room_for_a_whole_round(monkeypatch, recent, kept):
    monkeypatch.setattr(choosing, "MAX_HISTORY", 3)
    job = Job("greedy", 1, 1, 0, decay=0.5)
    job.table = [Chunk.of(slash24s(1))]
    job.history = [Chunk.of({1: 10, 2: 80, 3: 20}), Chunk.of({4: 60, 5: 30})]
    job.recent = [Chunk.of(dict.fromkeys(recent, 100))]
    octets = {2: 40, 4: 30} | dict.fromkeys(recent, 100)
    assert list(pairs(choosing.choose(job).history)) == [(n, octets[n]) for n in kept]


def test_the_counters_are_exact_where_no_two_destinations_share_a_cell():
    octets = {"20.1.2.1": 10**6, "255.255.255.1": 500, "0.0.0.1": 7, "30.1.9.1": 4000}
    octets = {parse_address(address): count for address, count in octets.items()}
    high = {address >> 16: count for address, count in octets.items()}
    middle = {address >> 8 & 0xFFFF: count for address, count in octets.items()}
    assert estimate(high, middle) == octets
    assert estimate({}, {}) == {}
