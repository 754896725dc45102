"""`make scenarios`, with a script in place of the lab that gives the results it is told to."""

import json
import sys

import pytest
import typer
from typer.testing import CliRunner

from supercharger.errors import RunError
from supercharger_lab import cli
from supercharger_lab.cli import prepare, run, scenarios
from supercharger_lab.measure import verdicts

SCRIPT = """
import json, pathlib, sys
result = json.loads(pathlib.Path(sys.argv[1]).read_text())[sys.argv[3]]
print(json.dumps(result)) if result else sys.exit("TypeError: one too few")
"""
REROUTE = {"correct": True, "rules": 1}


def side(worst_ms, **more):
    return {"outage_ms": {"max": worst_ms}, "packets": {"duplicates": 0}, **more}


def good_results():
    switched = {"switch_failover": {"writes": 1}}
    ours = {
        "failover": {"protected_prefixes": 50_000, **switched},
        "remote-failure": {"reroutes": [REROUTE]},
        "cache": switched,
        "controller-failure": {"controller": {"fib_changes": 0, "pipeline_drops": {}}, **switched},
        "switch-failure": {"fib_changes": 0, "peer_failures": 0},
        "exchange": {"reroutes": [REROUTE]},
    }
    common = {"prefixes": 50_000, "withdrawals": 49_000, "duplicates": 0, "resolution_ms": 10}
    results = {
        name: {"problems": [], "alone": side(900), "supercharged": side(90, **found), **common}
        for name, found in ours.items()
    }
    results["reactive"] = {app: {"within_model": True, "messages": 30} for app in ("fwd", "ifwd")}
    return {name: {"scenario": name, **result} for name, result in results.items()}


@pytest.fixture
def run_all(tmp_path, monkeypatch):
    def run_all(results):
        file = tmp_path / "results.json"
        file.write_text(json.dumps(results))
        monkeypatch.setattr(scenarios, "_LAB", (sys.executable, "-c", SCRIPT, str(file)))
        monkeypatch.setattr(prepare, "check", lambda *_: None)
        monkeypatch.setattr(prepare, "become_root", lambda: None)
        return CliRunner().invoke(cli.app, ["scenarios", "--output", str(tmp_path)])

    return run_all


def test_no_scenario_is_left_out():
    assert set(verdicts.SCENARIOS) == set(typer.main.get_command(run.scenarios).commands)


def test_good_results_pass(run_all):
    done = run_all(good_results())

    assert done.exit_code == 0
    assert "7 of 7 passed" in done.stdout
    assert "Doubt" not in done.stdout


def test_it_goes_on_past_a_crash_and_a_wrong_result_and_then_fails(run_all):
    results = good_results() | {"cache": None}
    results["failover"]["problems"] = ["alone: 3 of the flows never recovered."]
    results["exchange"]["supercharged"]["outage_ms"]["max"] = 2000

    done = run_all(results)

    assert isinstance(done.exception, RunError)
    assert str(done.exception) == "These scenarios failed: failover, cache."
    for words in "never recovered", "TypeError: one too few", "5 of 7 passed", "1,100 ms longer":
        assert words in done.stdout


@pytest.mark.parametrize(
    ("name", "found", "words"),
    [
        ("failover", {"switch_failover": None}, "did not fail over"),
        ("failover", {"packets": {"duplicates": 2}}, "came twice: 2"),
        ("failover", {"protected_prefixes": 49_219}, "without a backup: 781"),
        ("remote-failure", {"reroutes": []}, "did not reroute"),
        ("exchange", {"reroutes": [REROUTE, REROUTE | {"correct": False}]}, "had not failed"),
        ("controller-failure", {"controller": {"fib_changes": 5, "pipeline_drops": {}}}, "FIB"),
        ("switch-failure", {"peer_failures": 1}, "taken for dead"),
    ],
)
def test_a_wrong_result_is_named(name, found, words):
    result = good_results()[name]
    result["supercharged"] |= found

    (fault,) = verdicts.faults(result)

    assert words in fault
