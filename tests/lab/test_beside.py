"""The lab's scenarios beside the router, with FRR and with BIRD."""

import json
import subprocess

import pytest

from supercharger_lab.measure import verdicts
from tests.lab.running import GENTLE, LAB, finish, needs_lab


def run(scenario, folder, *options):
    needs_lab("bird", "vtysh")
    words = *GENTLE, "--patient-bfd", "--flows", "10", "--output", folder, "--json"
    result = json.loads(finish([*LAB, "run", scenario, "--beside", *options, *words]).stdout)
    assert list(verdicts.faults(result)) == []
    return result


def test_frr_reports_a_lost_peer_in_both_families_and_differs_only_by_our_lines(tmp_path):
    result = run("failover", tmp_path, "--prefixes", "500", "--family", "both")
    assert result["beside"] == {"router": "frr", "routes_from": "bmp"}
    assert result["supercharged"]["protected_prefixes"] == 500
    alone, ours = (
        (tmp_path / side / "router-bgpd.conf").read_text() for side in ("alone", "supercharged")
    )
    assert ours.startswith(alone) and "10.0.0.11" not in ours.removeprefix(alone)


def test_swift_reroutes_from_birds_withdrawals(tmp_path):
    options = "--router", "bird", "--prefixes", "5000", "--only", "supercharged"
    reroutes = run("remote-failure", tmp_path, *options)["supercharged"]["reroutes"]
    assert any(each["correct"] and each["rules"] for each in reroutes)


def test_a_standby_takes_over_and_no_packet_is_lost(tmp_path):
    result = run("controller-failure", tmp_path, "--prefixes", "500")
    assert result["supercharged"]["controller"]["lost"] == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run failover --router bird", "--router needs --beside"),
        ("run failover --beside --router bird --routes-from bmp", "has no BMP"),
        ("up --beside --two-switches", "one switch"),
    ],
)
def test_options_that_do_not_agree_are_refused(words, cause, tmp_path):
    done = subprocess.run([*LAB, *words.split()], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 2 and cause in done.stderr
