"""Small files as operators have them. FRR, BIRD, OpenBGPD and nfdump wrote most of them."""

import json
import tomllib
from pathlib import Path

import pytest

from tests.cli.command import supercharger
from tests.flows.exports import Reader
from tests.replay.running import refusal, replayed, run

CASES = Path(__file__).parent / "cases"
A, B = "10.0.0.11", "10.0.0.12"
TWENTY = [f"20.0.{n}.0/24" for n in range(1, 21)]
FRRS_CHOICE = dict.fromkeys(TWENTY, (A, B))
WITH_TRAFFIC = "replay", "table.txt", "--fib-size", 4, "--traffic"


@pytest.fixture
def replay(tmp_path):
    return lambda *arguments: replayed(tmp_path, *arguments)


@pytest.fixture(autouse=True)
def _among_the_cases(monkeypatch):
    monkeypatch.chdir(CASES)


def test_a_routers_local_preferences_and_own_routes(replay):
    assert "--as-recorded" in replay("own-frr-local-pref.mrt", "--fail-peer", A).warnings
    assert "--as-recorded" in run("plan", "capacity", "own-frr-local-pref.mrt").stderr
    assert replay("own-frr-local-pref.mrt", "--as-recorded").fib == FRRS_CHOICE
    done = replay("own-frr-local-pref.mrt", "--fail-peer", A, "--as-recorded")
    assert (done.failover_writes, done.peers, done.own_routes, done.warnings) == (1, 2, 1, "")
    assert done.moved == [{"from": A, "to": B, "prefixes": 20}]


def test_two_route_servers_with_one_next_hop_are_no_backup(replay):
    assert "--as-recorded" in replay("two-route-servers.txt").warnings
    done = replay("two-route-servers.txt", "--as-recorded")
    assert done.protected == 0
    assert done.fib == {"20.1.0.0/16": ("192.0.2.50", ""), "20.2.0.0/16": ("192.0.2.51", "")}
    plan = run("plan", "capacity", "two-route-servers.txt", "--as-recorded", "--json")
    assert json.loads(plan.stdout)["with_backup"] == 0
    failed = replay("two-route-servers.txt", "--as-recorded", "--fail-peer", "192.0.2.253")
    assert (failed.fib, failed.lost["prefixes"]) == (done.fib, 0)


def test_a_later_dump_replaces_the_earlier_one(replay):
    done = replay("two-dumps.mrt")
    assert (done.prefixes, done.routes, done.protected) == (1, 1, 0)


def test_add_path_under_the_plain_subtype(replay):
    done = replay("addpath-unmarked.mrt")
    assert list(done.fib) == ["20.1.2.0/24", "20.1.3.0/24", "20.1.4.0/24", "20.9.0.0/16"]
    assert done.routes == 5
    assert "ADD-PATH" in done.warnings


def test_a_line_with_a_bad_prefix_is_skipped(replay):
    done = replay("bad-prefix-line.txt")
    assert list(done.fib) == ["20.1.2.0/24", "20.1.3.0/24"]
    assert "line 2" in done.warnings


@pytest.mark.parametrize("command", [["replay"], ["plan", "capacity"]])
def test_nothing_readable_is_an_error_that_says_how_to_dump(command):
    done = supercharger(*command, "openbgpd-mp.mrt")
    assert (done.returncode, done.stdout) == (2, "")
    assert "nothing was read" in done.stderr and "dump table-v2" in done.stderr


@pytest.mark.parametrize("name", ["frr-show.txt", "frr-show.json", "bird-show.txt"])
def test_what_a_router_shows_is_taken_as_recorded(replay, name):
    done = replay(name)
    assert (done.fib, done.routes, done.warnings) == (FRRS_CHOICE, 40, "")


@pytest.mark.parametrize("name", ["cisco.txt", "bgpreader.txt", "bgpkit.txt"])
def test_one_route_in_other_formats(replay, name):
    done = replay(name)
    assert (done.fib, done.warnings) == ({"20.1.0.0/16": ("192.0.2.1", "")}, "")
    assert done.by_peer[0]["asn"] == 64500


@pytest.mark.parametrize("name", ["bgpdump-M.txt", "frr-table.mrt.xz"])
def test_the_same_table_as_the_plain_dump(replay, name):
    done = replay(name)
    assert (done.routes, done.fib) == (41, replay("own-frr-local-pref.mrt").fib)


def test_standard_input_and_output(tmp_path):
    table = (CASES / "table.txt").read_text()
    done = supercharger("replay", "-", "--routes-out", "-", input=table, cwd=tmp_path)
    assert done.stdout == "prefix,next_hop,backup\n20.1.0.0/16,192.0.2.1,192.0.2.2\n"
    assert "protected" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["nfdump-s-dstip.txt", "nfdump-A.txt", "prefix.csv"])
def test_traffic_fills_the_cache(replay, name):
    done = replay(*WITH_TRAFFIC[1:], name)
    assert (done.cache["miss_share"], done.warnings) == (0, "")


def test_traffic_by_source_is_refused():
    assert "the header names sources" in refusal(*WITH_TRAFFIC, "srcip-bytes.csv")


def test_traffic_without_routes_is_called_that():
    done = run(*WITH_TRAFFIC, "unrouted.csv")
    assert "none of its destinations has a route" in done.stdout
    assert "no traffic seen" not in done.output


def test_isdx_passes_routes_only_where_both_list_each_other():
    done = run("import", "isdx", "isdx-one-sided")
    assert [each["announce_to"] for each in tomllib.loads(done.stdout)["participant"]] == [[], []]
    assert "participant 1 announces nothing to 2" in done.stderr


def test_isdx_policies_need_no_cookie():
    one, _ = tomllib.loads(run("import", "isdx", "isdx-nocookie").stdout)["participant"]
    assert [(policy["dst_port"], policy["to"]) for policy in one["outbound"]] == [
        (80, "2"),
        (443, "2"),
    ]


@pytest.mark.parametrize("name", ["asa-231.dat", "v9-varlen.dat"])
def test_the_collector_finds_the_bytes(name):
    assert Reader().read((CASES / name).read_bytes()) == [("20.1.0.7", 1500)]
