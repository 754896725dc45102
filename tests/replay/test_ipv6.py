"""`replay --family` and `plan capacity --family`."""

import csv
import ipaddress
import re
import subprocess
from collections import defaultdict

import pytest

from tests.cli.command import answer, refusal, supercharger
from tests.needs import needs_program
from tests.replay.test_command import TABLE, A, B, C, replay, route

X, Y = "2001:db8:f::1", "2001:db8:f::2"
MIXED = [
    *TABLE,
    route(X, "2001:0DB8:0:0::/32", "4 5 7"),
    route(Y, "2001:db8:1::/48", "6 8"),
    route(X, "::/0", "4"),
]
IPV4_ROWS = [f"198.51.100.0/24,{B},{C}", f"203.0.113.0/24,{B},"]
IPV6_ROWS = [f"::/0,{X},", f"2001:db8::/32,{B},{X}", f"2001:db8:1::/48,{Y},{B}"]


@pytest.mark.parametrize(
    ("family", "rows", "counts"),
    [
        ("ipv4", IPV4_ROWS, [2, 4, 3, 4, 1]),
        ("ipv6", IPV6_ROWS, [3, 4, 3, 0, 2]),
        ("both", IPV4_ROWS + IPV6_ROWS, [5, 8, 5, 0, 3]),
    ],
)
def test_the_family_selects_the_rows_and_what_is_counted(tmp_path, family, rows, counts):
    summary, fib = replay(tmp_path, MIXED, "--family", family)
    assert fib[1:] == rows
    keys = "prefixes", "routes", "peers", "skipped_ipv6", "protected"
    assert [summary[key] for key in keys] == counts
    plan = answer("plan", "capacity", tmp_path / "table", "--family", family)
    assert (plan["prefixes"], plan["with_backup"]) == (counts[0], counts[-1])


def test_one_failure_moves_both_families(tmp_path):
    _, fib = replay(tmp_path, MIXED, "--family", "both", "--fail-peer", B)
    assert {f"198.51.100.0/24,{C},", f"2001:db8::/32,{X},"} <= set(fib)


def test_a_peer_is_named_in_any_spelling(tmp_path):
    _, fib = replay(tmp_path, MIXED, "--family", "ipv6", "--fail-peer", "2001:0DB8:F:0:0:0:0:2")
    assert f"2001:db8:1::/48,{B}," in fib
    failed = refusal("replay", tmp_path / "table", "--family", "ipv6", "--fail-peer", A)
    assert "sent no IPv6 route" in failed


def test_a_table_of_the_other_family_says_which_flag_reads_it(tmp_path):
    (tmp_path / "table").write_text(MIXED[-1])
    assert "Give --family ipv6" in supercharger("replay", tmp_path / "table").stderr


def plain_choice(routes):
    """RFC 4271, section 9.1.2.2, for routes with one local preference and no router ids."""
    for key in "length", "origin":
        least = min(each[key] for each in routes)
        routes = [each for each in routes if each[key] == least]
    routes = [
        each
        for each in routes
        if each["med"] == min(other["med"] for other in routes if other["first"] == each["first"])
    ]
    return str(min(each["peer"] for each in routes))


def test_the_2015_table_agrees_with_bgpdump_before_and_after_a_failure(data, tmp_path):
    needs_program("bgpdump")
    table, failed = data / "bgp" / "rib6-2015-truncated.mrt.bz2", "2001:470:0:1a::1"
    text = subprocess.run(["bgpdump", "-m", table], capture_output=True, text=True).stdout
    known = defaultdict(list)
    for line in text.splitlines():
        _, _, _, peer, _, prefix, path, origin, _, _, med, *_ = line.split("|")
        hops = re.findall(r"\{.*?\}|\d+", path)
        facts = {"length": len(hops), "first": hops[0], "med": int(med)}
        facts |= {"origin": ["IGP", "EGP", "INCOMPLETE"].index(origin)}
        known[prefix].append(facts | {"peer": ipaddress.ip_address(peer)})
    known = {ipaddress.ip_network(prefix): routes for prefix, routes in known.items()}

    def exit_without(prefix, peer):
        """By the prefix's other routes, or else by those of the longest cover that has any."""
        for length in range(prefix.prefixlen, -1, -1):
            routes = known.get(prefix.supernet(new_prefix=length), ())
            if others := [each for each in routes if str(each["peer"]) != peer]:
                return plain_choice(others)
        return ""

    def replayed(*flags):
        out = tmp_path / "fib.csv"
        summary = answer("replay", table, "--family", "ipv6", "--routes-out", out, *flags)
        assert (summary["routes"], summary["prefixes"]) == (len(text.splitlines()), len(known))
        with out.open() as file:
            return {row[0]: row[1:] for row in list(csv.reader(file))[1:]}

    best = {prefix: plain_choice(routes) for prefix, routes in known.items()}
    assert replayed() == {str(p): [peer, exit_without(p, peer)] for p, peer in best.items()}
    moved = {str(p): exit_without(p, peer) for p, peer in best.items() if peer == failed}
    assert len(moved) > 1000
    after = {prefix: row[0] for prefix, row in replayed("--fail-peer", failed).items()}
    assert after == {str(prefix): peer for prefix, peer in best.items()} | moved
