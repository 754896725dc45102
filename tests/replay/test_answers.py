"""What `replay` and `plan capacity` say about a table, with and without a config."""

import json
from collections import Counter
from itertools import permutations
from xml.etree import ElementTree

import pytest

from supercharger.model.addresses import format_address
from supercharger.replay import demo
from tests.replay.running import refusal, replayed, run
from tests.replay.test_command import route
from tests.test_docs import ROOT

A, B, C, D = PEERS = [f"10.0.0.{host}" for host in (11, 12, 13, 14)]
P, Q = "20.1.0.0/16", "20.2.0.0/16"


@pytest.fixture
def replay(tmp_path):
    def play(*tables, flags=()):
        for number, lines in enumerate(tables):
            (tmp_path / f"table{number}").write_text("".join(lines))
        return replayed(tmp_path, *sorted(tmp_path.glob("table?")), *flags)

    return play


@pytest.fixture
def config(tmp_path):
    def write(pool="10.0.128.0/21", router="", first_peer=""):
        peers = (
            f'[[peer]]\nname = "{name}"\naddress = "{address}"\nasn = {asn}\n'
            + first_peer * (asn == 1)
            for asn, (name, address) in enumerate(zip("abcd", PEERS, strict=True), 1)
        )
        (tmp_path / "edge.toml").write_text(
            f'[controller]\nasn = 64496\naddress = "10.0.0.2"\nsubnet = "10.0.0.0/16"\n'
            f'virtual_next_hops = "{pool}"\n[[switch]]\ngrpc = "127.0.0.1:9559"\n[[router]]\n'
            f'name = "edge"\naddress = "10.0.0.1"\nport = 1\n{router}\n' + "\n".join(peers)
        )
        return "--config", tmp_path / "edge.toml"

    return write


EVERY_PAIR = [
    route(PEERS[peer], f"20.0.{number}.0/24", f"{peer + 1} {rest}")
    for number, pair in enumerate(permutations(range(4), 2))
    for peer, rest in zip(pair, ("9", "8 9"), strict=True)
]
TWO_WAYS = [route(A, P, "1 9"), route(B, P, "2 8 9"), route(A, Q, "1 9"), route(B, Q, "2 8 9")]


def test_a_configs_pool_and_limit_show_a_shortage(replay, config):
    assert replay(EVERY_PAIR, flags=config()).protected == 12
    assert replay(EVERY_PAIR, flags=config(pool="10.0.128.0/29")).protected == 8
    limited = config(router="max_virtual_next_hops = 5")
    done = replay(EVERY_PAIR, flags=[*limited, "--fail-peer", D])
    assert done.protected == 5
    assert done.lost["prefixes"] == done.lost["with_another_route"] > 0
    assert replay(EVERY_PAIR, flags=[*limited, "--virtual-next-hops", 7]).protected == 7


def test_plan_capacity_knows_the_configs_pool(replay, config, tmp_path):
    replay(EVERY_PAIR)
    done = run("plan", "capacity", tmp_path / "table0", *config(pool="10.0.128.0/29"), "--json")
    plan = json.loads(done.stdout)
    assert (plan["virtual_next_hops_allowed"], plan["options"][0]["fits_pool"]) == (8, False)


@pytest.mark.parametrize(
    ("keys", "p", "q"),
    [
        ({}, (A, B), (A, B)),
        ({"first_peer": "local_pref = 50"}, (B, A), (B, A)),
        ({"first_peer": "max_prefixes = 1"}, (B, ""), (B, "")),
        ({"router": 'peers = ["b"]'}, (B, ""), (B, "")),
        (
            {"first_peer": f'import_rules = [{{ prefixes = ["{Q}"], action = "reject" }}]'},
            (A, B),
            (B, ""),
        ),
    ],
)
def test_a_configs_peers_keep_their_settings(replay, config, keys, p, q):
    done = replay([*TWO_WAYS, route(A, P, "1 9", 1001, "BGP4MP|{}|A")], flags=config(**keys))
    assert done.fib == {P: p, Q: q}
    assert "b" in [peer["name"] for peer in done.by_peer]


def test_a_peer_that_the_config_lacks_is_named(replay, config):
    done = replay([route("192.0.2.7", P, "7")], flags=config())
    assert "192.0.2.7 is no peer in the config" in done.warnings


def test_of_a_peers_several_paths_the_best_counts(replay):
    paths = [route(A, P, "1 7 8 9"), route(A, P, "1 9"), route(A, P, "1 6 7 9")]
    for order in permutations(paths):
        assert replay([*order, route(B, P, "2 8 9")]).fib == {P: (A, B)}


def test_a_later_table_in_text_replaces_the_earlier_one(replay):
    later = [route(B, P, "2 8 9", 5000)]
    assert replay(TWO_WAYS + later).fib == {P: (B, "")}
    assert replay(TWO_WAYS, later).fib == {P: (B, "")}


def test_parts_of_a_table_and_other_routers_tables_add_up(replay):
    assert replay(TWO_WAYS[:2], TWO_WAYS[2:]).routes == 4
    elsewhere = [route(B, P, "2 8 9", 5000), route(C, P, "3", 5000), route(D, P, "4", 5000)]
    assert replay(TWO_WAYS, elsewhere).fib[Q] == (A, "")
    assert replay(TWO_WAYS, [route(B, "2001:db8::/32", "2", 5000)]).routes == 4


def test_a_failed_link_that_swift_misses_is_lost_until_bgp_converges(replay):
    done = replay(TWO_WAYS, flags=["--fail-link", "1-9"])
    assert (done.moved, done.lost) == (
        [],
        {"prefixes": 2, "with_another_route": 2, "examples": [P, Q]},
    )


def test_the_demo_counts_what_moved_and_what_was_lost(tmp_path):
    ways = {}
    for *_, (peer, attributes, prefixes, _) in demo.table():
        for prefix in prefixes:
            ways.setdefault(prefix, []).append((len(attributes.as_path), format_address(peer)))
    ranked = [[peer for _, peer in sorted(each)] for each in ways.values()]
    after = Counter([*each, "lost"][1] for each in ranked if each[0] == demo.FAILED_PEER)

    done = replayed(tmp_path, "--demo", "--plot", tmp_path / "demo.svg")

    assert {row["to"]: row["prefixes"] for row in done.moved} | {
        "lost": done.lost["prefixes"]
    } == after
    assert {p["name"]: p["best"] for p in done.by_peer} == Counter(each[0] for each in ranked)
    ElementTree.parse(tmp_path / "demo.svg")
    assert f"{after['lost']:,}" in (tmp_path / "demo.svg").read_text()


def test_the_readme_shows_the_demos_real_output():
    shown = (ROOT / "README.md").read_text().partition("\nWhen ")[2].partition("```")[0]
    assert shown
    assert run("replay", "--demo").stdout.endswith(shown)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "or else --demo"),
        (["x", "--demo"], "or else --demo"),
        (["-", "--fib-size", 9, "--traffic", "-"], "only one file"),
        (["x", "--routes-out", "-", "--json"], "both want standard output"),
        (["x", "--router", "edge"], "give --config too"),
        (["x", "--config", ROOT / "examples" / "edge.toml", "--router", "r"], "There are: edge"),
        (["x", "--config", ROOT / "examples" / "exchange.toml"], "[[peer]]"),
    ],
)
def test_flags_that_do_not_go_together(arguments, cause):
    assert cause in refusal("replay", *arguments)


def test_the_default_layout_fits_however_many_backups_a_link_could_have(tmp_path):
    lines = [
        line
        for link in range(70)
        for backup in range(2, 14)
        for prefix in [f"20.{link}.{backup}.0/24"]
        for line in (
            route(A, prefix, f"1 {100 + link}"),
            route(f"10.0.1.{backup}", prefix, f"{backup} 99 {100 + link}"),
        )
    ]
    (tmp_path / "table").write_text("".join(lines))
    plan = json.loads(run("plan", "capacity", tmp_path / "table", "--json").stdout)
    (default,) = (option for option in plan["options"] if option["coded_links"] == 63)
    assert (default["fits"], default["backup_bits"]) == (True, 3)


def test_a_failed_peer_takes_along_the_routes_that_others_send_through_it(replay):
    through_a = route(B, P, "2 1 9").replace(f"IGP|{B}", f"IGP|{A}")
    table = [route(A, P, "1 9"), through_a, route(C, P, "3 7 8 9")]
    done = replay(table, flags=["--as-recorded", "--fail-peer", A])
    assert (done.fib[P][0], done.lost["prefixes"]) == (C, 0)
    assert replay(table[:2], flags=["--as-recorded", "--fail-peer", A]).fib == {P: ("", "")}
