"""What the router's present entries are worth to each chooser (docs/cache.md)."""

import random

import pytest

from supercharger.core.cache.chooser.choose import choose
from supercharger.core.cache.chooser.job import Chunk, Job, pairs
from supercharger.core.cache.full_table import MISS
from supercharger.model.addresses import first_address, make_prefix, parse_prefix
from tests.core.cache.test_rounds import apart

A, B = 2, 3
either = pytest.mark.parametrize("chooser", ["optimal", "greedy"])


def chosen(chooser, table, octets, room, held=None, max_evictions=999, local=()):
    job = Job(chooser, room, max_evictions, 0, local=list(local))
    job.table, job.held = [Chunk.of(table)], [Chunk.of(held or {})]
    job.recent = [Chunk.of({first_address(prefix): octets[prefix] for prefix in octets})]
    return dict(pairs(choose(job).entries))


@pytest.mark.parametrize(("octets", "moves"), [(1240, False), (1260, True)])
def test_an_entry_that_the_router_holds_costs_a_fifth_less(octets, moves):
    old, new = apart(2)

    entries = chosen("optimal", {old: A, new: A}, {old: 1000, new: octets}, 1, {old: A})

    assert entries == {new if moves else old: A}


@either
@pytest.mark.parametrize("free", [0, 3])
@pytest.mark.parametrize("limit", [0, 1, 4, 10])
def test_the_quietest_go_for_the_busiest_and_free_room_is_no_eviction(chooser, limit, free):
    old, new = apart(10), apart(15, 20)
    octets = {prefix: 2**n for n, prefix in enumerate(old + new)}
    table = dict.fromkeys(octets, A)

    entries = chosen(chooser, table, octets, 10 + free, dict.fromkeys(old, A), limit)

    assert entries.keys() == {*old[limit:], *new[15 - limit - free :]}


@either
@pytest.mark.parametrize("scale", [1, 10**9])
def test_the_room_goes_to_the_busiest_however_wide_the_range_of_bytes(chooser, scale):
    prefixes = apart(30)
    random.Random(1).shuffle(prefixes)
    octets = {prefix: scale * 2**n for n, prefix in enumerate(prefixes)}

    for room in 0, 1, 12, 29, 30:
        entries = chosen(chooser, dict.fromkeys(prefixes, A), octets, room)
        assert entries.keys() == set(prefixes[30 - room :])


@either
def test_host_routes_and_both_ends_of_the_address_space_are_cached_like_any(chooser):
    ends = "0.0.0.0/32", "0.0.0.1/32", "255.255.255.254/32", "255.255.255.255/32"
    table = dict(zip(map(parse_prefix, ends), (A, B, A, B), strict=True))
    octets = dict(zip(table, (8, 1, 2, 4), strict=True))

    entries = chosen(chooser, table, octets, 2)

    assert entries == {parse_prefix(ends[0]): A, parse_prefix(ends[3]): B}


@either
def test_an_entry_with_an_old_next_hop_is_not_kept_for_being_there(chooser):
    stale, busy = apart(2)

    entries = chosen(chooser, {stale: A, busy: A}, {stale: 1000, busy: 1100}, 1, {stale: B})

    assert entries == {busy: A}


def test_checking_old_entries_adds_none_and_makes_holes_of_the_wrong_and_the_useless():
    cover, halves = make_prefix(30 << 24, 8), [make_prefix(n << 23, 9) for n in (60, 61)]
    right, moved, gone, new = apart(4)
    table = {right: A, moved: B, new: A, cover: A, halves[0]: B, halves[1]: B}
    held = {right: A, moved: A, gone: A, cover: A, halves[0]: B, halves[1]: B}

    entries = chosen("keep", table, {new: 1000}, 9, held)

    assert entries == held | dict.fromkeys((moved, gone, cover), MISS)


@either
@pytest.mark.parametrize("address", [20 << 24, 200 << 24])
def test_traffic_in_one_half_of_the_address_space_alone_is_served(chooser, address):
    busy, quiet = make_prefix(address, 24), make_prefix(address + 1024, 24)

    assert chosen(chooser, {busy: A, quiet: A}, {busy: 9}, 1) == {busy: A}


@either
def test_a_peers_prefix_that_equals_a_local_range_gets_no_entry(chooser):
    local, other = apart(2)

    entries = chosen(
        chooser, {local: A, other: A}, {local: 99, other: 1}, 9, {local: A}, 9, [local]
    )

    assert entries == {other: A}
