"""The figures' command, with a script in the place of the lab."""

import json
import sys

import pytest

from benchmarks.figures import __main__ as figures
from benchmarks.figures import cache, runs, swift
from supercharger.errors import InputError
from supercharger_lab.cache import ledger
from supercharger_lab.cache.destinations import Destination
from supercharger_lab.measure.outages import Outage
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.settings import Settings, Side

# It notes each call, and does what the file that is named after the table's size says.
LAB = """
import pathlib, sys
folder, size = pathlib.Path(sys.argv[1]), sys.argv[3].partition("=")[2]
print(size, file=(folder / "calls").open("a"), flush=True)
exec((folder / size).read_text())
"""
MACHINE = dict.fromkeys(("cpu", "cores", "memory_gb", "linux", "frr", "python"), 1)
REROUTE = {"correct": True, "inferred_after_ms": 30, "named_after_ms": 42, "installed_after_ms": 47}


def result(alone_ms=2000, recovered=True, reroutes=(REROUTE,), **details):
    outages = {
        Side.ALONE: [Outage(ms, 0, recovered) for ms in (200, 400, alone_ms)],
        Side.SUPERCHARGED: [Outage(ms, 0, True) for ms in (80, 90, 100)],
    }
    sides = {s: Measurement(o, 1, 0, 0, 0, {"reroutes": reroutes}) for s, o in outages.items()}
    found = Result("failover", "generated", 1, Settings("bmv2", None), sides, details)
    return found.as_json() | {"machine": MACHINE}


def prints(found):
    return f"print({json.dumps(found)!r}); sys.exit({len(found['problems'])})"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(runs, "LAB", (sys.executable, "-S", "-c", LAB, tmp_path))
    monkeypatch.setattr(figures.machine, "check", lambda: None)
    monkeypatch.setattr(figures.machine, "become_root", lambda _: None)

    def run(words, scripts=()):
        for size, script in dict(scripts).items():
            (tmp_path / str(size)).write_text(script)
        (tmp_path / "calls").write_text("")
        status = figures.main([*words.split(), f"--output={tmp_path}", f"--plots={tmp_path}"])
        return status, capsys.readouterr().out, (tmp_path / "calls").read_text().split()

    return run


def test_a_failed_run_is_reported_stops_no_other_and_is_tried_again(command, tmp_path):
    words = "--figure outage --sizes 2k,1k,3k --runs 2"
    good = prints(result())

    status, out, calls = command(words, {1000: good, 2000: "sys.exit('no room')", 3000: good})

    assert (status, calls) == (1, ["1000", "2000", "3000"] * 2)
    assert "| 3,000 | 2 | 400 | 2,000 | 90 | 100 | 20.0 |" in out
    assert "outage-2000-run2: NOT MEASURED" in out
    assert (tmp_path / "figure-outage.png").read_bytes().startswith(b"\x89PNG")

    status, out, calls = command(words, {2000: good})

    assert (status, calls) == (0, ["2000", "2000"])
    assert "outage-2000-run1: an attempt FAILED: status 1: no room" in out


def test_a_bad_result_stays_in_the_figure_and_is_not_measured_again(command):
    words = "--figure outage --sizes 1k --runs 1"
    command(words, {1000: prints(result(alone_ms=9000, recovered=False))})

    status, out, calls = command(words)

    assert (status, calls) == (1, [])
    assert "| 1,000 | 1 | 400 | 9,000 |" in out
    assert "PROBLEM: alone: 3 of the flows never recovered" in out


def test_a_run_that_hangs_is_stopped(command, monkeypatch):
    monkeypatch.setattr(runs, "_LIMIT_S", 0)

    status, out, _ = command("--figure swift --sizes 10", {10: "import time; time.sleep(600)"})

    assert status == 1
    assert "FAILED: it was stopped" in out


def test_runs_that_would_not_fit_are_passed_over_and_setups_are_kept_apart(command, tmp_path):
    scripts = dict.fromkeys((1000, 2000), prints(result()))
    command("--figure swift --sizes 2k", scripts)
    (file,) = tmp_path.glob("*/swift-2000-run1.json")
    file.write_text(
        json.dumps(
            json.loads(file.read_text())
            | {"run": {"took_s": 601, "exit_status": 0, "commit": None}}
        )
    )

    _, out, calls = command("--figure swift --sizes 1k,2k --runs 2 --minutes 10")

    assert calls == ["1000", "1000"]
    assert "| 1,000 | 2 | 30.0 | 12.0 | 5.0 | 47.0 | 100 | 2,000 |" in out
    assert "swift-2000-run2: NOT MEASURED" in out
    assert "Nothing is stored" in command("--figure swift --draw-only --bfd-multiplier 9")[1]
    file.write_text("{")
    with pytest.raises(InputError, match=r"swift-2000-run1\.json: .*line 1"):
        command("--draw-only")


def test_a_swift_run_with_no_rules_has_no_split_and_is_a_problem():
    found = result(reroutes=[REROUTE | {"installed_after_ms": None}]) | {"run": {"exit_status": 0}}

    assert "| 10 | 1 | none | none | none | none | 100 |" in swift.table({10: [found]})
    assert "no split" in swift.problems(found)[0]


def test_the_cache_has_a_row_even_with_no_hit_or_no_miss():
    sent = [ledger.Sent(second * 10**9, 0) for second in range(4)]
    arrivals = [ledger.Arrival(n, each.at + 200_000, "peer_a") for n, each in enumerate(sent)]
    found = {
        size: [ledger.judge([Destination(1, "peer_a")], sent, arrivals, misses)]
        for size, misses in {1: range(4), 10: [0], 100: []}.items()
    }

    rows = [row.split(" | ")[2:8] for row in cache.table(found).splitlines()[2:5]]

    assert rows == [
        ["100.0%", "100.0%", "0.200", "0.200", "none", "0.200"],
        ["0.0%", "25.0%", "0.200", "0.200", "0.200", "0.200"],
        ["0.0%", "0.0%", "0.200", "0.200", "0.200", "none"],
    ]
    assert list(cache.plot(found).axes[0].lines[1].get_ydata()) == [1, 0.25, 0]


def test_after_ctrl_c_what_is_stored_is_drawn(command, monkeypatch):
    measure = runs.Store.measure

    def interrupted(store, run, *rest):
        if run.size == 2000:
            raise KeyboardInterrupt
        return measure(store, run, *rest)

    monkeypatch.setattr(runs.Store, "measure", interrupted)

    status, out, calls = command("--figure swift --sizes 1k,2k,3k", {1000: prints(result())})

    assert (status, calls) == (1, ["1000"])
    assert "| 1,000 | 1 |" in out
    assert out.count("NOT MEASURED") == 2
