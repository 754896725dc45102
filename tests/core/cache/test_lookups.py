"""The cache's two tables against `ipaddress`, and the repairs and phases of docs/cache.md."""

from ipaddress import ip_network

import pytest

from supercharger import config
from supercharger.core.cache.chooser.job import job_for
from supercharger.core.cache.entries import Entries, repairs
from supercharger.core.cache.full_table import LOCAL, MISS, FullTable
from supercharger.core.cache.traffic import Traffic
from supercharger.model.addresses import format_prefix, parse_prefix
from tests.core.cache.test_phases import phase_of
from tests.sim.network import config_text

A, B = 7, 8
AWKWARD = """
    0.0.0.0/1 0.0.0.0/32 0.0.0.1/32 19.255.255.255/32 20.0.0.0/8 20.0.0.0/11 20.0.0.0/12
    20.0.0.0/24 20.0.0.0/32 20.0.1.0/24 20.15.255.255/32 20.16.0.0/12 20.16.0.0/32
    20.255.255.255/32 21.0.0.0/8 21.0.0.0/32 128.0.0.0/1 255.255.255.254/31 255.255.255.255/32
""".split()  # noqa: SIM905


def entries_of(labels):
    entries = Entries()
    for text, label in labels.items():
        entries.set(parse_prefix(text), label)
    return entries


def table_of(labels, local=()):
    table = FullTable()
    for text, label in labels.items():
        table.shard(parse_prefix(text))[parse_prefix(text)] = label
    table.set_local(set(map(parse_prefix, local)))
    return table


def within(inner, outer):
    return ip_network(inner).subnet_of(ip_network(outer))


def longest(texts):
    return max(map(parse_prefix, texts), key=lambda prefix: prefix & 0xFF, default=None)


@pytest.mark.parametrize("held", [AWKWARD, AWKWARD[::2], AWKWARD[1::2]], ids=["all", "even", "odd"])
def test_covers_and_more_specifics_are_those_of_ipaddress(held):
    labels = dict.fromkeys(reversed(held), A)
    entries, table, ranges = entries_of(labels), table_of(labels), table_of({}, local=held)

    for text in AWKWARD:
        prefix = parse_prefix(text)
        around = {other for other in held if within(text, other)}
        inside = sorted(parse_prefix(o) for o in held if within(o, text) and o != text)

        assert entries.match(prefix) == longest(around)
        assert entries.cover(prefix) == longest(around - {text})
        assert entries.inside(prefix) == inside
        assert table.match(prefix) == ((longest(around), A) if around else (0, MISS))
        assert sorted(each for some in table.inside(prefix) for each in some) == inside
        assert ranges.is_local(prefix) == bool(around)
        assert ranges.get(prefix) == (LOCAL if text in held else MISS)


WIDE, MID, NARROW, BESIDE = "20.0.0.0/8", "20.1.0.0/16", "20.1.1.0/24", "20.2.0.0/16"


@pytest.mark.parametrize(
    ("held", "table", "local", "room", "wanted"),
    [
        # MID has just changed.
        ({MID: A}, {MID: A}, [], True, {}),
        ({MID: A}, {MID: B}, [], False, {MID: MISS}),
        ({MID: A}, {WIDE: A}, [], True, {}),
        ({WIDE: A}, {WIDE: A, MID: B}, [], True, {MID: MISS}),
        ({WIDE: A}, {WIDE: A, MID: B}, [], False, {WIDE: MISS}),
        ({WIDE: MISS, NARROW: A}, {MID: B}, [], True, {NARROW: MISS}),
        ({NARROW: A, BESIDE: A}, {MID: B, BESIDE: A}, [], True, {NARROW: MISS}),
        ({NARROW: A}, {MID: B, NARROW: A}, [], True, {}),
        ({NARROW: A}, {MID: A}, [], True, {}),
        ({NARROW: MISS}, {MID: B}, [], True, {}),
        ({NARROW: A}, {}, [], True, {NARROW: MISS}),
        ({}, {MID: B}, [WIDE], True, {MID: MISS}),
        ({}, {MID: B}, [WIDE], False, {}),
        ({MID: B}, {MID: B}, [WIDE], False, {MID: MISS}),
        ({MID: MISS}, {MID: B}, [WIDE], True, {}),
        ({MID: MISS}, {}, [WIDE], False, {MID: None}),
        ({WIDE: A, NARROW: A}, {WIDE: A}, [MID], True, {NARROW: None, WIDE: MISS}),
        ({WIDE: MISS, MID: A}, {MID: A}, [MID], True, {MID: None}),
    ],
)
def test_a_change_costs_just_the_entries_that_it_has_made_wrong(held, table, local, room, wanted):
    found = repairs(entries_of(held), table_of(table, local), parse_prefix(MID), lambda: room)

    assert {format_prefix(p): label for p, label in filter(None, found)} == wanted


def phase(held, target, unsettled=(), room=9, free=(), hurry=False):
    sets = [set(map(parse_prefix, each)) for each in (unsettled, free)]
    changes = phase_of(entries_of(held), entries_of(target), sets[0], room, sets[1], hurry)
    return {format_prefix(prefix): label for prefix, label in changes.items()}


OTHER, LAST = "10.0.0.0/8", "30.0.0.0/8"


@pytest.mark.parametrize(
    ("held", "target", "keys", "wanted"),
    [
        ({}, {WIDE: A, MID: MISS}, {}, {MID: MISS}),
        ({MID: MISS}, {WIDE: A, MID: MISS}, {"unsettled": [MID]}, {}),
        ({MID: MISS}, {WIDE: A, MID: MISS}, {}, {WIDE: A}),
        ({}, {WIDE: MISS, MID: A}, {}, {WIDE: MISS, MID: A}),
        ({WIDE: A, MID: MISS}, {}, {}, {WIDE: None}),
        ({WIDE: MISS, MID: A}, {WIDE: MISS}, {}, {MID: None}),
        ({WIDE: A, MID: A}, {WIDE: A}, {}, {MID: None}),
        ({WIDE: A, MID: A, LAST: A}, {WIDE: A}, {"unsettled": [WIDE]}, {LAST: None}),
        ({WIDE: A, MID: MISS}, {WIDE: A, NARROW: B}, {}, {NARROW: B}),
        ({WIDE: A, MID: A}, {WIDE: A, BESIDE: A}, {}, {MID: None, BESIDE: A}),
        ({MID: A}, {MID: B, LAST: A}, {"room": 0}, {MID: B}),
        ({}, {MID: B}, {"room": -1}, {}),
        ({}, {MID: B, LAST: A}, {"room": 0, "free": [LAST]}, {LAST: A}),
        ({WIDE: A}, {OTHER: A, WIDE: A, MID: A}, {"room": 1}, {MID: A}),
        ({WIDE: MISS}, {OTHER: A, WIDE: MISS, MID: A}, {"room": 1}, {OTHER: A}),
    ],
)
def test_a_phase_has_every_change_that_is_safe_and_fits(held, target, keys, wanted):
    assert phase(held, target, **keys) == wanted


def test_a_cover_becomes_a_hole_only_when_a_full_fib_leaves_no_other_way():
    held, target = {WIDE: A, MID: MISS}, {WIDE: A, NARROW: B}

    assert phase(held, target, room=0) == {WIDE: MISS}
    assert phase(held, target, room=1, hurry=True) == {NARROW: B}
    assert phase(held | {LAST: A}, target, room=0) == {LAST: None}
    assert phase(held | {LAST: A}, target, room=0, hurry=True) == {LAST: None, WIDE: MISS}


@pytest.mark.parametrize(
    ("fib_size", "pinned", "room", "evictions"),
    [(1, 0, 0, 1), (3, 0, 2, 1), (3, 5, 0, 1), (301, 0, 297, 100), (301, 7, 290, 100)],
)
def test_the_chooser_gets_the_fib_less_the_default_the_spare_and_the_pinned(
    fib_size, pinned, room, evictions
):
    job = job_for(config.parse(config_text()).cache, fib_size, pinned)

    assert (job.chooser, job.unseen_share) == ("optimal", 0.02)
    assert (job.room, job.max_evictions) == (room, evictions)


def test_sources_add_up_and_each_round_has_room_for_its_own_destinations():
    traffic = Traffic()
    traffic.limit = 2

    def take():
        return {address: octets for shard in traffic.take() for address, octets in shard.items()}

    traffic.add("netflow", [(1, 10), (2, 20), (3, 40), (4, 80)])
    traffic.add("file", [(1, 5)])
    assert take() == {1: 15, 2: 20}
    traffic.add("file", [(3, 1), (4, 2), (1, 4)])
    assert take() == {3: 1, 4: 2}
    assert traffic.octets == {"netflow": 150, "file": 12, "overflow": 124}
