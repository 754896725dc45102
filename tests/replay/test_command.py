import csv
import gzip
from collections import defaultdict

import pytest

from tests.cli.command import answer, refusal, supercharger

A, B, C = "192.0.2.1", "192.0.2.2", "192.0.2.10"


def route(peer, prefix, path, time=1000, kind="TABLE_DUMP2|{}|B"):
    return f"{kind.format(time)}|{peer}|{path.split()[0]}|{prefix}|{path}|IGP|{peer}|0|0||NAG||\n"


TABLE = [
    route(C, "198.51.100.0/24", "3 9"),
    route(B, "198.51.100.0/24", "2 9"),
    route(A, "198.51.100.0/24", "1 8 9"),
    route(B, "203.0.113.77/24", "2 7"),
    route(B, "2001:db8::/32", "2 7"),
]


def replay(tmp_path, lines, *flags):
    (tmp_path / "table").write_text("".join(lines))
    out = tmp_path / "fib.csv"
    summary = answer("replay", tmp_path / "table", "--routes-out", out, *flags)
    return summary, out.read_text().splitlines()


def test_the_fib_is_written_with_each_prefixs_exit_and_backup(tmp_path):
    summary, fib = replay(tmp_path, TABLE)
    assert fib == ["prefix,next_hop,backup", f"198.51.100.0/24,{B},{C}", f"203.0.113.0/24,{B},"]
    counts = "prefixes", "routes", "peers", "skipped_ipv6", "virtual_next_hops", "failover_writes"
    assert [summary[key] for key in counts] == [2, 4, 3, 1, 1, 0]


def test_a_failed_peer_moves_what_has_a_backup_and_drops_the_rest(tmp_path):
    summary, fib = replay(tmp_path, TABLE, "--fail-peer", B)
    assert fib[1:] == [f"198.51.100.0/24,{C},", "203.0.113.0/24,,"]
    assert (summary["routes"], summary["failover_writes"]) == (4, 1)


def test_updates_and_lost_sessions_apply_on_top_of_a_table(tmp_path):
    updates = [
        f"BGP4MP|2000|W|{B}|2|198.51.100.0/24\n",
        f"BGP4MP|2001|STATE|{C}|3|6|1\n",
        route(C, "203.0.113.0/24", "3", 2002, "BGP4MP|{}|A"),
    ]
    summary, fib = replay(tmp_path, TABLE + updates)
    assert fib[1:] == [f"198.51.100.0/24,{A},", f"203.0.113.0/24,{C},{B}"]
    assert summary["routes"] == 3


def test_a_file_cut_short_is_used_with_a_warning(tmp_path):
    lines = [route(A, f"20.{i // 256}.{i % 256}.0/24", f"1 {i + 5}") for i in range(5000)]
    (tmp_path / "cut.gz").write_bytes(gzip.compress("".join(lines).encode())[:-2000])
    done = supercharger("replay", tmp_path / "cut.gz")
    assert done.returncode == 0
    assert "warning" in done.stderr and "cut.gz" in done.stderr
    assert 1000 < int(done.stdout.split()[1]) < 5000


def test_bad_input_is_refused_and_destroys_nothing(tmp_path):
    table, page = tmp_path / "table", tmp_path / "page.html"
    table.write_text("".join(TABLE))
    page.write_text("<html>404</html>\n")
    assert "page.html" in refusal("replay", page)
    assert f"The peers: {A}, {B}, {C}" in refusal("replay", table, "--fail-peer", "192.0.2.99")
    assert "one of the input files" in refusal("replay", table, "--routes-out", table)
    assert table.read_text() == "".join(TABLE)


@pytest.mark.parametrize(
    ("name", "routes", "prefixes", "ipv6"),
    [
        ("rib-2000-seven-peers.mrt.gz", 452_018, 82_377, 0),
        ("rib-2014-35-peers-truncated.mrt.bz2", 270_005, 9_072, 0),
        ("rib6-2015-truncated.mrt.bz2", 0, 0, 149_578),
    ],
)
def test_public_tables_give_bgpdumps_counts(data, name, routes, prefixes, ipv6):
    summary = answer("replay", data / "bgp" / name)
    assert [summary[key] for key in ("routes", "prefixes", "skipped_ipv6")] == [
        routes,
        prefixes,
        ipv6,
    ]


def test_on_the_2010_table_every_prefix_with_another_route_survives_its_peer(data, tmp_path):
    table, failed = data / "bgp" / "rib-2010-two-full-peers.txt.gz", "202.249.2.169"
    survivors = defaultdict(set)
    with gzip.open(table, "rt") as lines:
        for line in lines:
            fields = line.split("|")
            survivors[fields[5]] |= {fields[3]} - {failed}

    summary = answer("replay", table, "--fail-peer", failed, "--routes-out", tmp_path / "fib.csv")

    assert (summary["routes"], summary["prefixes"], summary["peers"]) == (641_957, 323_487, 5)
    assert 0 < summary["failover_writes"] < summary["peers"]
    with (tmp_path / "fib.csv").open() as file:
        exits = {row["prefix"]: row["next_hop"] for row in csv.DictReader(file)}
    assert exits.keys() == survivors.keys()
    assert [p for p, peers in survivors.items() if exits[p] not in (peers or {""})] == []


def test_a_peer_that_flaps_a_second_after_its_tag_was_made_keeps_its_backup(tmp_path):
    lines = [
        route(A, "198.51.100.0/24", "1 9", 1000, "BGP4MP|{}|A"),
        route(B, "198.51.100.0/24", "2 8 9", 1000, "BGP4MP|{}|A"),
        f"BGP4MP|1001|STATE|{A}|1|6|1\n",
        route(A, "198.51.100.0/24", "1 9", 1001, "BGP4MP|{}|A"),
    ]
    assert replay(tmp_path, lines)[1][1:] == [f"198.51.100.0/24,{A},{B}"]
    assert "not confirmed" not in supercharger("replay", tmp_path / "table").stderr
