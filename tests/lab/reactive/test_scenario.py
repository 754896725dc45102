"""`supercharger-lab run reactive`, on real switches."""

import json
import subprocess
import sys

import pytest

from supercharger.errors import RunError
from supercharger_lab.reactive.capacity import check_memory
from tests.lab.running import LAB, finish, needs_lab, page_text
from tests.needs import needs_switch

REACTIVE = [*LAB, "run", "reactive"]


def asked(packet, switch, where, answered_at=None):
    return [f"packet_in {switch} {packet}", f"packet_out {answered_at or switch} {packet}, {where}"]


def hop_by_hop(packet, path):
    return [line for switch, port in path for line in asked(packet, switch, f"port {port}")]


def installed(frames, path):
    return [f"write {switch} {frames}, port {port}" for switch, port in path]


THERE = [("S1", 2), ("S2", 3), ("S3", 1)]
BACK = [("S3", 2), ("S2", 2), ("S1", 1)]
FLOODED = [line for switch, _ in THERE for line in asked("ARP request", switch, "flood")]
TABLE_1 = [
    *FLOODED,
    *hop_by_hop("ARP reply", BACK),
    *installed("ARP", BACK),
    *hop_by_hop("IP", THERE),
    *installed("IP", THERE),
    *hop_by_hop("IP", BACK),
    *installed("IP", BACK),
]
TABLE_3 = [
    *FLOODED,
    *asked("ARP reply", "S3", "port 1", answered_at="S1"),
    *asked("IP", "S1", "port 1", answered_at="S3"),
    *asked("IP", "S3", "port 1", answered_at="S1"),
    *installed("any", THERE),
    *installed("any", BACK),
]


def only(kind, lines):
    """The next packet may overtake the writes for the last, so each kind has its own order."""
    return [line for line in lines if line.startswith(kind)]


@pytest.mark.parametrize("switch", ["bmv2", "embedded"])
def test_the_line_gives_the_papers_tables_1_and_3(tmp_path, switch):
    needs_lab()
    needs_switch(switch)
    done = finish([*REACTIVE, "--switch", switch, "--output", "out", "--json"], cwd=tmp_path)

    result = json.loads(done.stdout)
    assert result["switch"] == switch
    for name, table, messages, rules in (("fwd", TABLE_1, 51, 3), ("ifwd", TABLE_3, 30, 2)):
        text = (tmp_path / "out" / f"{name}.txt").read_text()
        lines = [" ".join(line.split()) for line in text.splitlines()]
        for kind in ("packet_", "write "):
            assert only(kind, lines) == only(kind, table)
        assert result[name]["messages"] == messages
        assert (result[name]["rules"], result[name]["later_messages"]) == ([rules] * 3, 0)


def test_a_flood_ends_in_a_network_with_loops_and_parallel_links(tmp_path):
    needs_lab()
    nodes = "".join(f'node [ id {node} label "[b]<b>$({node})" ]' for node in range(4))
    links = "".join(f"edge [ source {a} target {b} ]" for a, b in ("01", "01", "12", "23", "30"))
    (tmp_path / "ring.gml").write_text(f"graph [ {nodes} {links} ]")

    done = finish([*REACTIVE, "--topology", "ring.gml"], cwd=tmp_path)

    flow = "from [b]<b>$(0) to [b]<b>$(2), through 3 of 4 switches"
    assert flow in done.stdout
    page = page_text(tmp_path / "results" / "reactive" / "reactive.html")
    assert flow in page
    assert "packet in at [b]<b>$(0): ARP request" in page
    result = json.loads((tmp_path / "results" / "reactive" / "reactive.json").read_text())
    assert 51 < result["fwd"]["messages"] <= 59
    assert 30 < result["ifwd"]["messages"] <= 38


def test_a_flow_that_is_not_set_up_in_time_ends_with_a_message(tmp_path):
    needs_lab()
    impatient = (
        "from supercharger_lab import cli; from supercharger_lab.scenarios import reactive; "
        "reactive._LIMIT_S = 0; cli.main()"
    )
    command = [sys.executable, "-c", impatient, "run", "reactive"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("The flow was not set up: a step took more")


def test_a_node_with_more_links_than_a_switch_has_ports_is_refused(tmp_path):
    links = "edge [ source 0 target 1 ]" * 254
    (tmp_path / "thick.gml").write_text(f"graph [ node [ id 0 ] node [ id 1 ] {links} ]")
    command = [*REACTIVE, "--topology", "thick.gml"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 2
    assert "thick.gml: node '0' has 254 links" in done.stderr


def test_a_network_that_would_fill_the_memory_is_refused():
    meminfo = "MemTotal: 4194304 kB\nMemAvailable:    2097152 kB\n"
    check_memory(11, "embedded", meminfo)
    with pytest.raises(RunError, match=r"754 switches need about .* and 2,048 MB are free"):
        check_memory(754, "embedded", meminfo)
