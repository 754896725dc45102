"""Swift on real tables, judged by the routes alone, with the router's FIB frozen."""

import random
from itertools import pairwise

import pytest

from supercharger.model.addresses import parse_address
from supercharger.model.events import Update
from supercharger.replay import Options, Replay
from tests.cli.command import answer, refusal

TABLES = {2000: "rib-2000-seven-peers.mrt.gz", 2010: "rib-2010-two-full-peers.txt.gz"}


class Table:
    def __init__(self, path):
        self.replay = Replay(Options(), lambda warning: None)
        self.replay.play([path])
        alike = {}
        for prefix, routes in self.replay.engine.rib.table.items():
            alike.setdefault((routes, self.replay.fib[prefix]), []).append(prefix)
        # Each class: the prefixes, the router's next hop for them, and each peer's attributes.
        self.classes = [
            (prefixes, next_hop, {r.session.neighbour.address: r.attributes for r in routes.routes})
            for (routes, next_hop), prefixes in alike.items()
        ]

    def exits(self):
        return {hop: self.replay.exits(hop)[0] for hop in {hop for _, hop, _ in self.classes}}

    def fail(self, links, noise=0):
        """Returns the first inference, the share restored, and the share of the others moved."""
        failed = {pair for link in links for pair in (link, link[::-1])}
        before, inferences = self.exits(), len(self.replay.reroutes)
        lost, hit, spared = [], [], []
        for prefixes, next_hop, routes in self.classes:
            gone = {p for p, r in routes.items() if not failed.isdisjoint(pairwise(r.as_path))}
            lost += [Update(peer, routes[peer], prefixes) for peer in gone]
            if before[next_hop] not in gone:
                spared.append((prefixes, next_hop, routes))
            elif routes.keys() - gone:
                hit.append((prefixes, next_hop, routes.keys() - gone))
        withdrawals = [(update.neighbour, p) for update in lost for p in update.announced]
        peer = max(set(before.values()), key=[peer for peer, _ in withdrawals].count)
        unrelated = [(p, routes[peer]) for ps, _, routes in spared if peer in routes for p in ps]
        for prefix, attributes in random.Random(1).sample(unrelated, int(len(withdrawals) * noise)):
            withdrawals.append((peer, prefix))
            lost.append(Update(peer, attributes, [prefix]))

        self.replay.withdraw(withdrawals)

        after = self.exits()
        restored = sum(len(prefixes) for prefixes, hop, left in hit if after[hop] in left)
        moved = sum(len(prefixes) for prefixes, hop, _ in spared if after[hop] != before[hop])
        first = self.replay.reroutes[inferences]
        self._mend(lost)
        assert self.exits() == before
        return first, restored / _size(hit), moved / _size(spared)

    def _mend(self, lost):
        for update in lost:
            self.replay.engine.bgp(update, self.replay.now)
        for _ in range(2):
            self.replay.wait(301)


def _size(classes):
    return sum(len(prefixes) for prefixes, *_ in classes)


@pytest.fixture(scope="module")
def tables(data):
    loaded = {}

    def table(year):
        if year not in loaded:
            loaded.clear()
            loaded[year] = Table(data / "bgp" / TABLES[year])
        return loaded[year]

    return table


@pytest.mark.parametrize(
    ("year", "link", "noise"),
    [
        (2000, (3549, 701), 0),
        (2000, (3549, 1239), 0),
        (2000, (3549, 6453), 0),
        (2000, (3549, 209), 0),
        (2000, (3333, 286), 0),
        (2010, (2497, 3356), 0),
        (2010, (2497, 209), 0),
        (2010, (2516, 6762), 0),
        (2010, (2914, 20485), 0),
        (2010, (2497, 701), 0.25),
    ],
)
def test_a_failed_link_is_named_and_routed_round(tables, year, link, noise):
    first, restored, moved = tables(year).fail([link], noise)
    assert link in first["links"]
    assert first["withdrawals"] <= 2500
    assert restored >= 0.99
    assert moved <= 0.01


def test_a_failed_router_takes_several_links_of_one_as_with_it(tables):
    links = [(2497, 174), (2497, 2828), (2497, 3257)]
    first, restored, moved = tables(2010).fail(links)
    assert sorted(first["links"]) == links
    assert restored >= 0.99
    assert moved <= 0.01


def test_a_peer_that_withdraws_its_table_in_order_moves_no_other_peers_traffic(tables):
    table, peer = tables(2010), parse_address("202.249.2.20")
    replay, before = table.replay, table.exits()
    lost = [Update(peer, routes[peer], ps) for ps, _, routes in table.classes if peer in routes]
    prefixes = sorted(prefix for update in lost for prefix in update.announced)
    replay.frozen, moved = True, set()
    for start in range(0, len(prefixes), 2500):
        replay.engine.bgp(Update(peer, None, (), prefixes[start : start + 2500]), replay.now)
        replay._write()
        moved |= {before[hop] for hop, way in table.exits().items() if way != before[hop]}
    table._mend(lost)
    assert moved == {peer}


def test_the_2017_leak_is_blamed_on_the_link_that_leaked(data):
    reroutes = answer("replay", data / "bgp" / "updates-2017-leak-withdrawn.txt.gz")["reroutes"]
    assert reroutes[0] == {"peer": "202.249.2.169", "links": [[701, 15169]], "withdrawals": 250}
    assert all(15169 in link for reroute in reroutes for link in reroute["links"])


def test_an_ordinary_quarter_of_an_hour_causes_no_inference(data):
    summary = answer("replay", data / "bgp" / "updates-2024-ordinary.mrt.bz2")
    assert (summary["peers"], summary["reroutes"]) == (29, [])


@pytest.fixture
def small(tmp_path):
    """3,000 prefixes behind the link 1-7, and 3,000 beside it. Peer 2 has a way round."""
    lines = (
        f"TABLE_DUMP2|0|B|192.0.2.{peer}|{peer}|20.{i >> 8}.{i & 255}.0/24|{path}"
        "|IGP|192.0.2.1|0|0||NAG||\n"
        for i in range(6000)
        for peer, path in ((1, f"1 {7 + i % 2} {100 + i % 500}"), (2, f"2 3 4 {100 + i % 500}"))
    )
    (tmp_path / "table").write_text("".join(lines))
    return tmp_path / "table"


@pytest.mark.parametrize(("flags", "moved"), [([], 3000), (["--no-swift"], 0)])
def test_fail_link_moves_the_frozen_fib(small, flags, moved):
    fib = small.with_name("fib.csv")
    summary = answer("replay", small, "--fail-link", "7-1", "--routes-out", fib, *flags)
    assert [line.split(",")[1] for line in fib.read_text().splitlines()].count("192.0.2.2") == moved
    named = [(reroute["links"], reroute["withdrawals"]) for reroute in summary["reroutes"]]
    assert named == ([([[1, 7]], 250), ([[1, 7]], 2500)] if moved else [])


def test_a_link_that_no_route_crosses_is_refused(small):
    assert "no route crosses the link 1-4" in refusal("replay", small, "--fail-link", "1-4")
    assert "such as 701-15169" in refusal("replay", small, "--fail-link", "701")


def test_plan_capacity_prices_the_engines_own_choice(small):
    plan = answer("plan", "capacity", small)
    none, some, *_, every = plan["options"]
    assert (none["virtual_next_hops"], none["link_protection"], none["tag_bits"]) == (1, 0, 1)
    assert (some["coded_links"], some["virtual_next_hops"], some["link_protection"]) == (
        3,
        3,
        0.501,
    )
    assert (every["coded_links"], every["virtual_next_hops"], every["link_protection"]) == (
        502,
        500,
        1,
    )


def test_plan_capacity_shows_that_swifts_tags_cost_the_cache(small):
    plot = small.with_name("misses.png")
    cache = answer("plan", "capacity", small, "--plot", plot)["cache"]
    assert cache["without_swift"][-1]["optimal"] == 0 < cache["with_swift"][0]["optimal"]
    assert cache["with_swift"][-1]["optimal"] < cache["with_swift"][0]["optimal"]
    assert plot.read_bytes().startswith(b"\x89PNG")
