"""What is IPv6's own: prefixes beyond the chooser's sight, its traffic sources and its keys."""

import csv
import random
from collections import Counter

import pytest

from supercharger.checks.preflight import load
from supercharger.core.cache.chooser.choose import choose
from supercharger.core.cache.chooser.job import Chunk, Job, pairs
from supercharger.core.cache.chooser.width import narrow_prefixes
from supercharger.core.cache.full_table import MISS, FullTable
from supercharger.core.cache.sketch import estimate6
from supercharger.core.cache.traffic import Traffic
from supercharger.core.dataplane.entries import Table
from supercharger.daemon.cache import store
from supercharger.daemon.cache.service import Caching
from supercharger.errors import InputError
from supercharger.model.addresses import IPV6, Family, parse_address, parse_prefix
from tests.cli.command import answer, refusal
from tests.core.cache.small_fib import MISS_SWITCH, SmallFib
from tests.sim.families import TWO_SESSIONS, SameLengths, host6, in_ipv6
from tests.sim.network import ADDRESSES, config_text

A, B = 2, 3
both_choosers = pytest.mark.parametrize("chooser", ["optimal", "greedy"])


def labelled(table):
    return {parse_prefix(text): label for text, label in table.items()}


def chosen(chooser, table, octets, held=None, local=()):
    job = Job(chooser, 2, 100, 0, family=Family.IPV6)
    job.table, job.held = (
        [Chunk.of_prefixes(labelled(t or {}), job.family)] for t in (table, held)
    )
    job.local = list(narrow_prefixes(map(parse_prefix, local), job.family))
    traffic = Traffic(job.family)
    traffic.add("test", [(parse_address(address), n) for address, n in octets.items()])
    job.recent = list(map(Chunk.of, traffic.take()))
    choice = choose(job)
    return dict(pairs(choice.entries, job.family)), choice.miss_share


BLOCK, HOLE = {"2001:db8::/32": A}, {"2001:db8:7::/48": MISS}
BUSY = {"2001:db8:1::1": 100, "2001:db8:6::1": 100, "2001:db8:f000::1": 100, "2001:db8:7::1": 100}


@both_choosers
def test_a_longer_prefix_with_another_next_hop_leaves_its_48_to_the_switch(chooser):
    table = BLOCK | {"2001:db8:7:5::/64": B}
    assert chosen(chooser, table, BUSY) == (labelled(BLOCK | HOLE), 0.25)


@both_choosers
def test_one_with_the_same_next_hop_costs_nothing(chooser):
    assert chosen(chooser, BLOCK | {"2001:db8:7:5::/64": A}, BUSY)[1] == 0


@both_choosers
def test_a_longer_local_range_is_not_covered(chooser):
    assert chosen(chooser, BLOCK, BUSY, local=["2001:db8:7:5::/64"])[0] == labelled(BLOCK | HOLE)


def test_an_inherited_cover_does_not_outlive_its_long_hole():
    longer = "2001:db8:7:5::/64"
    entries, _ = chosen("keep", BLOCK | {longer: B}, {}, held=BLOCK | {longer: MISS})
    assert entries == labelled({"2001:db8::/32": MISS})


@pytest.mark.parametrize(
    ("outer", "count"), [("2000::/3", 3), ("2001::/16", 2), ("2001:db8::/32", 1)]
)
def test_prefixes_that_share_a_shard_are_told_apart(outer, count):
    table, texts = FullTable(Family.IPV6), ["2001:db8:1::/48", "2001:1db8::/32", "2a00:db8::/32"]
    for prefix in map(parse_prefix, texts):
        table.shard(prefix)[prefix] = A
    found = [prefix for some in table.inside(parse_prefix(outer)) for prefix in some]
    assert sorted(found) == [*map(parse_prefix, texts[:count])]


def test_the_counters_find_the_busy_48s():
    rng = random.Random(0)
    blocks = [0x2001_0 << 28, 0x2400_0 << 28, 0x2600_1 << 28, 0x2A00_1 << 28, 0x2A02_6 << 28]
    sent = {rng.choice(blocks) | rng.getrandbits(28): 10**9 // rank for rank in range(1, 2000)}
    high, middle, low = Counter(), Counter(), Counter()
    for slash48, octets in sent.items():
        address = slash48 << 80
        # The slices of count_traffic.p4.
        for array, lowest_bit in (high, 108), (middle, 96), (low, 80):
            array[address >> lowest_bit & 0xFFFF] += octets

    idle = (rng.choice(blocks) | rng.getrandbits(28) for _ in range(2000))
    table = {(IPV6 | slash48 << 80) << 8 | 48: A for slash48 in (*sent, *idle)}

    guess = estimate6(high, middle, low, [Chunk.of_prefixes(table, Family.IPV6)])

    placed = sum(min(n, guess.get(IPV6 | slash48 << 80 | 1, 0)) for slash48, n in sent.items())
    assert placed > 0.7 * sum(sent.values())
    assert max(guess, key=guess.get) == IPV6 | next(iter(sent)) << 80 | 1
    assert estimate6({}, {}, {}, []) == {}


@pytest.mark.parametrize("router", ["", MISS_SWITCH])
def test_a_restart_rewrites_neither_familys_misses(router):
    with in_ipv6(TWO_SESSIONS, SameLengths):
        network = SmallFib(4, "ab", router=router)
        prefixes = [f"20.0.{i * 2}.0/24" for i in range(8)]
        for peer in "ab":
            network.announce(peer, *prefixes)
        network.next_round()
        holder = network.miss_switch if router else network.switch
        before = {table: dict(holder[table]) for table in (Table.CACHE_MISS, Table.CACHE_MISS6)}
        assert [len(entries) for entries in before.values()] == [9, 9]

        network.writes.clear()
        network.start_controller(sessions=False)
        for name in "edge", "a", "b":
            network.connect(name, complete=False)
        for peer in "ab":
            network.announce(peer, *prefixes)
        network.end_tables(["edge", "a", "b"])
        network.next_round()

        assert not [write for write in network.writes if write.table in before]
        assert {network.exit_for(f"20.0.{i * 2}.1") for i in range(8)} == {"a"}


def test_an_export_from_either_address_feeds_each_familys_cache():
    with in_ipv6(TWO_SESSIONS, SameLengths):
        engine = SmallFib(4, "ab", router=MISS_SWITCH).engine
    caching = Caching(engine, [], lambda: None)
    flows = [(parse_address("20.0.0.1"), 10), (parse_address("2001:db8::1"), 300)]
    for exporter in ADDRESSES["edge"], host6(ADDRESSES["edge"]):
        caching._on_flows(exporter, flows)
    assert [cache.traffic.octets["netflow"] for cache in engine.caches.values()] == [20, 600]
    assert len(caching.miss_links) == 1


def test_the_file_holds_one_family(tmp_path):
    path, hop = tmp_path / "cache.txt", parse_address("2001:db8::1:5")
    entries = [(parse_prefix("2001:db8::/32"), hop), (parse_prefix("2001:db8:7:5::/64"), None)]
    store.save(path, entries)
    assert store.load(path, Family.IPV6) == entries
    with pytest.raises(InputError, match="line 2"):
        store.load(path, Family.IPV4)


@pytest.fixture
def files(tmp_path):
    table, traffic = tmp_path / "table.txt", tmp_path / "traffic.csv"
    routes = [
        (p, "2001:db8::a") for p in ("2001:db8:10::/48", "2001:db8:11::/48", "2001:db8:40::/48")
    ]
    routes += [("20.0.0.0/24", "192.0.2.1"), ("30.0.0.0/24", "192.0.2.1")]
    line = "TABLE_DUMP2|1|B|{1}|64501|{0}|64501 64510|IGP|{1}|0|0||NAG||\n"
    table.write_text("".join(line.format(*route) for route in routes))
    traffic.write_text(
        "2001:db8:10::1,500\n2001:DB8:11:0::1,400\n2001:db8:40::/48,100\n20.0.0.1,3\n30.0.0.1,1\n"
    )
    return table, "--traffic", traffic


def test_replay_fills_a_fib_for_each_family(files, tmp_path):
    out = tmp_path / "routes.csv"
    six = answer("replay", *files, "--family", "ipv6", "--fib-size", 2, "--routes-out", out)
    assert six["cache"] == {"entries": 2, "miss_share": 0.1}
    rows = list(csv.reader(out.read_text().splitlines()))[1:]
    assert rows == [["::/0", "switch", ""], ["2001:db8:10::/47", "2001:db8::a", ""]]

    both = answer("replay", *files, "--family", "both", "--fib-size", 2, "--fib-size6", 3)
    assert (both["cache"]["miss_share"], both["cache6"]["miss_share"]) == (0.25, 0)
    assert "--family" in refusal("replay", files[0], "--fib-size6", 3)


def test_plan_capacity_has_a_curve_for_each_family(files):
    plan = answer("plan", "capacity", *files, "--family", "both")
    assert plan["cache"]["family"] == "ipv4"
    assert [(p["fib_size"], p["optimal"], p["greedy"]) for p in plan["cache6"]["with_swift"]] == [
        (1, 1, 1),
        (2, 0.1, 0.5),
    ]


@pytest.mark.parametrize(
    ("router", "words"),
    [
        ("fib_size6 = 9", "gets no IPv6 routes"),
        ('fib_size = 9\nlocal_prefixes = ["2001:db8::/48"]', "for which the router has no cache"),
    ],
)
def test_keys_for_a_family_without_a_cache_are_refused(tmp_path, router, words):
    (path := tmp_path / "edge.toml").write_text(config_text(router=router))
    with pytest.raises(InputError, match=words):
        load(path)
