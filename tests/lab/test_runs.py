"""The lab as its user meets it: the command, a real router and real packets."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from supercharger.errors import RunError
from supercharger.model.addresses import format_address
from supercharger_lab.infra import machine, output
from supercharger_lab.inputs import flows, generated
from tests.lab.running import GENTLE, LAB, SLOW_BFD, finish, needs_lab
from tests.needs import needs_real_time
from tests.processes import is_alive

FAILOVER = [*LAB, "run", "failover"]


def test_every_flow_fails_over_on_the_embedded_switch_too(tmp_path):
    """test_scenarios.py takes BMv2 where there is one."""
    needs_lab()
    options = ["--switch", "embedded", "--prefixes", "500", "--output", tmp_path, "--json"]

    result = json.loads(finish([*FAILOVER, *GENTLE, *options]).stdout)

    assert (result["switch"], result["prefixes"], result["resolution_ms"]) == ("embedded", 500, 50)
    for side in (result["alone"], result["supercharged"]):
        assert (side["flows"], side["unrecovered"]) == (100, 0)
    assert result["supercharged"]["switch_failover"]["writes"] >= 1


def test_an_awkward_table_fails_over_during_its_load(tmp_path):
    needs_lab()
    shared = ["0.0.0.0/0", "10.0.0.0/24", *(f"198.18.{n}.0/24" for n in range(40))]
    feeds = {
        ("192.0.2.1", 64500): [*shared, "198.18.0.0/25", "203.0.113.0/24"],
        ("192.0.2.2", 4200000000): [*shared, "198.18.1.0/25"],
    }
    table = tmp_path / "my $table [b].txt"
    table.write_text(
        "".join(
            f"TABLE_DUMP2|1|B|{peer}|{asn}|{prefix}|{asn} 64496 {{1,2}}|IGP|{peer}|0|0||NAG||\n"
            for (peer, asn), prefixes in feeds.items()
            for prefix in prefixes
        )
    )
    options = ["--table", table, "--during-load", "--only", "supercharged", "--output", tmp_path]

    done = finish([*FAILOVER, *GENTLE, *options])

    assert "left out 1" in done.stderr
    assert f"44 prefixes ({table.name})" in done.stdout
    result = json.loads((tmp_path / "failover.json").read_text())
    assert result["supercharged"]["unrecovered"] == 0
    assert "alone" not in result


def test_the_prompt_reaches_the_sink_and_the_controller_and_no_further(tmp_path):
    needs_lab()
    table = generated.generate(10).prefixes()
    address = format_address(flows.choose(table, table, 1)[0].address)
    commands = [
        "supercharger show peers --json",
        f"source ping -c 1 -w 30 {address}",
        "sh ip -json link",
        "sh ip -json route",
        "exit",
    ]
    command = [*LAB, "up", *SLOW_BFD, "--prefixes", "10", "--output", tmp_path]

    done = finish(command, input="\n".join(commands) + "\n")

    _, peers, _, links, routes, _ = done.stdout.split("mininet> ")
    assert [(peer["up"], peer["routes"]) for peer in json.loads(peers)["peers"]] == [(True, 10)] * 2
    # Mininet prints its hosts' output on standard error.
    assert f"bytes from {address}" in done.stderr
    assert {link["ifname"] for link in json.loads(links) if "UP" in link["flags"]} == {
        "lo",
        "controller-eth0",
        *(f"switch-eth{port}" for port in range(1, 5)),
    }
    assert [route["dst"] for route in json.loads(routes)] == ["10.0.0.0/16"]


def test_under_sudo_the_user_gets_what_the_lab_made_and_no_more(tmp_path, monkeypatch):
    needs_lab()
    monkeypatch.setenv("SUDO_UID", "1234")
    monkeypatch.setenv("SUDO_GID", "1234")
    (tmp_path / "earlier").touch()

    output.file(output.folder(tmp_path / "new" / "side") / "log")

    owners = {path.name: path.stat().st_uid for path in tmp_path.rglob("*")}
    assert owners == {"earlier": 0, "new": 1234, "side": 1234, "log": 1234}
    assert tmp_path.stat().st_uid == 0


def descendants(pid):
    found = {}
    for file in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, file.read_text().split()):
                found |= descendants(child)
                found[child] = Path(f"/proc/{child}/comm").read_text().strip()
    return found


def traces():
    """What a lab would leave on the machine if its namespaces leaked."""
    names = ("switch-eth", "controller-eth", "router-eth", "peer_")
    links = [link for link in Path("/sys/class/net").iterdir() if link.name.startswith(names)]
    mounts = [line for line in Path("/proc/mounts").read_text().splitlines() if "/frr" in line]
    return links, mounts, Path("/run/lab").exists()


@contextmanager
def running_lab(folder):
    """A lab in mid-run, and its processes. On leaving, none of them may be left."""
    before = traces()
    command = [*FAILOVER, *GENTLE, "--prefixes", "500", "--only", "alone", "--output", folder]
    # A shell makes its background jobs ignore Ctrl-C, and their children inherit that.
    command = ["env", "--default-signal=INT", *command]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as lab:
        try:
            assert any("the peers play" in line for line in lab.stderr)
            processes = descendants(lab.pid)
            assert {"zebra", "bgpd", "bfdd"} <= set(processes.values())
            yield lab, processes
            lab.wait(60)
        finally:
            lab.kill()
    deadline = time.monotonic() + 60
    while any(map(is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert [name for pid, name in processes.items() if is_alive(pid)] == []
    assert traces() == before


def test_bfd_goes_before_the_switch(tmp_path):
    needs_lab()
    needs_real_time()
    with running_lab(tmp_path) as (lab, processes):
        bfd, switch = set(), set()
        for pid, name in processes.items():
            with suppress(OSError):
                if name == "bfdd":
                    bfd.add(os.sched_getparam(pid).sched_priority)
                elif b"--grpc-server-addr" in Path(f"/proc/{pid}/cmdline").read_bytes():
                    switch.add(os.sched_getparam(pid).sched_priority)
        lab.kill()
    # The controller's BFD process takes 10.
    assert 0 < min(switch) <= max(switch) < min(10, *bfd)


def test_ctrl_c_leaves_nothing_behind(tmp_path):
    needs_lab()
    with running_lab(tmp_path) as (lab, _):
        os.killpg(lab.pid, signal.SIGINT)
        assert "Traceback" not in lab.stderr.read()
        assert lab.wait() == 130


def test_kill_leaves_nothing_behind(tmp_path):
    needs_lab()
    with running_lab(tmp_path) as (lab, _):
        lab.kill()
        assert lab.wait() == -signal.SIGKILL


def test_a_daemon_that_dies_is_named_and_ends_the_lab(tmp_path):
    needs_lab()
    with running_lab(tmp_path) as (lab, processes):
        os.kill(next(pid for pid, name in processes.items() if name == "bgpd"), signal.SIGKILL)
        assert "router-bgpd ended with status -9" in lab.stderr.read()
        assert lab.wait() == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nonsense"], "nonsense"),
        (["failover", "--switch", "tofino"], "tofino"),
        (["failover", "--prefixes", "0"], "--prefixes"),
        (["failover", "--bfd-interval-ms", "1"], "--bfd-interval-ms"),
        (["failover", "--probe-interval-ms", "1"], "100,000 probes a second"),
        (["failover", "--table", "missing.txt"], "missing.txt: no such file"),
        (["failover", "--table", "letter.txt", "--prefixes", "5"], "not both"),
        (["failover", "--table", "letter.txt"], "letter.txt"),
        (["failover", "--table", "."], "directory"),
        (["remote-failure", "--link", "701"], "not a link between two ASes"),
        (["cache", "--fib-size", "0"], "--fib-size"),
        (["failover", "--output", "letter.txt"], "cannot write there"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, arguments, message):
    (tmp_path / "letter.txt").write_text("This is no table.\n")
    done = subprocess.run([*LAB, "run", *arguments], cwd=tmp_path, capture_output=True, text=True)

    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_missing_packages_are_named(monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"])
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(shutil, "which", lambda tool: not tool.endswith(("bfdd", "mnexec")))
    with pytest.raises(RunError, match=r"frr, mininet\. `make setup`"):
        machine.check()


def test_another_system_is_told_that_it_needs_linux(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(RunError, match="needs Linux"):
        machine.check()


def test_a_user_without_sudo_is_told_that_it_needs_root(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(shutil, "which", lambda tool: None)
    with pytest.raises(RunError, match="needs root"):
        machine.become_root([])
