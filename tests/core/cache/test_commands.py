"""`replay` and `check` with a cache, and the worker process."""

import asyncio
import csv

import pytest

from supercharger.checks.preflight import load
from supercharger.core.cache.chooser.choose import choose
from supercharger.core.cache.chooser.job import Chunk, Job
from supercharger.daemon.cache import worker
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address, parse_prefix
from supercharger.planning.misses import curve
from supercharger.replay import Options, Replay
from tests.cli.command import answer, refusal
from tests.sim.network import SECOND_ROUTER, config_text

A, B = "192.0.2.1", "192.0.2.2"
TRAFFIC = {"20.0.0.1": 500, "20.0.1.1": 300, "30.0.0.1": 150, "40.0.0.1": 50, "50.0.0.1": 999}


@pytest.fixture
def table(tmp_path):
    routes = [(p, peer) for p in ("20.0.0.0/24", "20.0.1.0/24", "40.0.0.0/8") for peer in (A, B)]
    path = tmp_path / "table.txt"
    path.write_text(
        "".join(
            f"TABLE_DUMP2|1|B|{peer}|6450{peer[-1]}|{prefix}|6450{peer[-1]} 64510|IGP|{peer}"
            "|0|0||NAG||\n"
            for prefix, peer in [*routes, ("30.0.0.0/8", B)]
        )
    )
    return path


def test_replay_writes_the_small_fib_and_its_share_of_misses(table, tmp_path):
    traffic, out = tmp_path / "traffic.csv", tmp_path / "routes.csv"
    traffic.write_text("".join(f"{address},{octets}\n" for address, octets in TRAFFIC.items()))

    result = answer("replay", table, "--fib-size", 3, "--traffic", traffic, "--routes-out", out)

    assert result["cache"] == {"entries": 3, "miss_share": 0.05}
    assert list(csv.reader(out.read_text().splitlines()))[1:] == [
        ["0.0.0.0/0", "switch", ""],
        ["20.0.0.0/23", A, B],
        ["30.0.0.0/8", B, ""],
    ]
    assert "--fib-size" in refusal("replay", table, "--traffic", traffic)


def test_the_curve_has_both_choosers(table):
    replay = Replay(Options(), pytest.fail)
    replay.play([table])
    traffic = {parse_address(address): octets for address, octets in TRAFFIC.items()}
    points = curve(replay.engine, traffic, [1, 2, 5])
    assert [(p["fib_size"], p["optimal"], p["greedy"]) for p in points] == [
        (1, 1, 1),
        (2, 0.2, 0.5),
        (5, 0, 0),
    ]


@pytest.mark.parametrize(
    ("router", "words"),
    [
        ("fib_size = 0", "router[1].fib_size"),
        ('local_prefixes = ["192.0.2.0/24"]', "fib_size turns on"),
        ('fib_size = 9\nlocal_prefixes = ["0.0.0.0/0"]', "nothing to the peers"),
        ("fib_size = 9\nmax_virtual_next_hops = 0", "default route"),
        ('fib_size = 9\nmiss_switch = { grpc = "127.0.0.1:9560", port = 1 }', "already in use"),
        ('fib_size = 9\nmiss_switch = { grpc = "127.0.0.1:9559", port = 9 }', "another switch"),
    ],
)
def test_a_config_that_the_cache_cannot_work_with_is_refused(tmp_path, router, words):
    path = tmp_path / "edge.toml"
    path.write_text(config_text(router=router))
    with pytest.raises(InputError) as refused:
        load(path)
    assert words in str(refused.value)


def test_check_says_when_cache_miss_is_too_small(tmp_path):
    path = tmp_path / "edge.toml"
    second = SECOND_ROUTER + "fib_size = 9"
    path.write_text(config_text(router="fib_size = 9", extra=second))
    (warning,) = load(path)[1]
    assert "room for 600000 prefixes" in warning


def test_the_worker_chooses_what_this_process_would():
    table = {parse_prefix(f"20.{i}.0.0/16"): 2 + i % 3 for i in range(200)}
    job = Job("optimal", 20, 5, 0.02, local=[parse_prefix("20.7.0.0/16")])
    job.table, job.recent = [Chunk.of(table)], [Chunk.of({p >> 8: p % 997 for p in table})]
    assert asyncio.run(worker.compute(job)) == choose(job)


def test_a_worker_that_dies_is_an_error_and_not_a_hang():
    with pytest.raises(worker.WorkerError, match="status 1"):
        asyncio.run(worker.compute(Job("optimal", 20, 5, 0.02, table=[None])))
