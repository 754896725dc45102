"""`supercharger doctor` on simulated sites. tests/routers/test_doctor.py has real routers."""

import json
import socket
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest

from supercharger.checks.doctor import machine
from supercharger.core.dataplane.entries import Table
from supercharger.daemon.commands import Commands
from supercharger.model.addresses import Family
from tests.cli import served
from tests.cli.command import refusal, supercharger
from tests.needs import needs_root
from tests.netns import Namespace
from tests.sim.beside import Beside
from tests.sim.network import P, multihomed


@pytest.fixture
def doctor(tmp_path, monkeypatch):
    """Each entry of the `busy` tables counts packets all the time."""
    monkeypatch.setattr(machine, "switch_interfaces", lambda grpc: {})

    def run(site, busy=(Table.LINK, Table.TAG), level="problem"):
        counted = Counter()

        async def packets(commands, table):
            keys = list(site.switch[table]) if table in busy else []
            counted.update((table, key) for key in keys)
            return Counter({key: counted[table, key] for key in keys})

        monkeypatch.setattr(Commands, "_packets", packets)
        done = served.run(site, tmp_path, ["doctor", "--wait", "0.01", "--json"])
        answer = json.loads(done.stdout)
        assert done.exit_code == (not answer["healthy"])
        assert answer["healthy"] == all(each["level"] == "note" for each in answer["findings"])
        assert all(each["problem"] and each["cure"] for each in answer["findings"])
        return {(f["check"], f["about"]) for f in answer["findings"] if f["level"] == level}

    return run


def dual_homed(local_pref=150, **keys):
    site = Beside(links=("a", "b"), **keys)
    site.announce("a", P)
    site.announce("b", P, local_pref=local_pref)
    site.run(2)
    return site


def test_a_protected_site_has_no_problem(doctor):
    site = dual_homed()
    assert site.copies
    assert doctor(site) == set()
    assert doctor(site, level="note") >= {("no-echo", "a"), ("no-echo", "b")}


def test_a_router_without_add_path(doctor):
    assert doctor(dual_homed(add_path=False)) == {("no-add-path", "edge")}


def test_a_router_without_a_session(doctor):
    site = dual_homed()
    site.disconnect()
    assert doctor(site) == {("session", "edge")}


def test_a_session_or_a_link_with_no_routes(doctor):
    site = Beside(links=("a", "b"))
    assert doctor(site) == {("no-routes", "edge")}
    site.announce("customer", P)
    assert doctor(site) == {("no-routes", "edge")}
    site.announce("a", "192.0.2.0/24")
    site.run(2)
    assert doctor(site) == {("no-routes", "b"), ("nothing-protected", "edge")}


def test_routes_that_tie(doctor):
    assert doctor(dual_homed(local_pref=200)) == {("nothing-protected", "edge")}


def test_links_with_no_traffic(doctor):
    assert doctor(dual_homed(), busy=()) == {("no-traffic", "a"), ("no-traffic", "b")}


def test_echoes_that_do_not_return(doctor):
    assert doctor(dual_homed(b="echo = { interval_ms = 10 }")) == {("no-echo", "b")}


def test_a_drained_site(doctor):
    site = dual_homed()
    site.engine.role.drain(True)
    assert doctor(site) == {("drained", "edge")}


def test_too_few_neighbour_entries(doctor, monkeypatch):
    assert ("neighbour-entries", "a") in doctor(
        dual_homed(router="max_virtual_next_hops = 1"), level="note"
    )
    for limit, found in (1024, {("neighbour-entries", "edge")}), (2048, set()):
        table = machine.NeighbourTable(limit, "gc_thresh3")
        monkeypatch.setattr(machine, "neighbour_table", lambda *_, table=table: table)
        assert doctor(dual_homed(router="max_virtual_next_hops = 600")) == found


def test_the_kernels_limit_counts_only_if_the_router_is_this_machine():
    assert machine.neighbour_table("192.0.2.77", Family.IPV4) is None
    setting = Path("/proc/sys/net/ipv4/neigh/default/gc_thresh3")
    table = machine.neighbour_table("127.0.0.1", Family.IPV4)
    assert (table and table.limit) == (int(setting.read_text()) if setting.exists() else None)


def test_in_line_a_peer_with_no_routes(doctor):
    site = multihomed()
    assert doctor(site) == set()
    site.withdraw("b", P)
    assert doctor(site) == {("no-routes", "b")}


def test_checksum_offload_is_seen_at_a_software_switchs_own_ports():
    needs_root()
    near, far = Namespace(), Namespace()
    for n in 1, 2:
        near.ip(f"link add s{n} up type veth peer name h{n} netns {far.path}")
        near.ip(f"address add 192.0.{n}.1/24 dev s{n}")
        far.ip(f"link set h{n} up", f"address add 192.0.{n}.2/24 dev h{n}")
    with far.entered():
        subprocess.run(["ethtool", "--offload", "h1", "tx", "off"], check=True, capture_output=True)
        sender = socket.socket(type=socket.SOCK_DGRAM)
    words = "-i", "1@s1", "-i", "2@s2", "--grpc-server-addr", "127.0.0.1:9560"
    idle = [sys.executable, "-c", "print(flush=True); open(0).read()", *words]
    done = threading.Event()

    def send():
        while not done.wait(0.01):
            for n in 1, 2:
                sender.sendto(b"", (f"192.0.{n}.1", 9))

    thread = threading.Thread(target=send)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with sender, near.entered(), subprocess.Popen(idle, **pipes) as switch:
        switch.stdout.readline()
        thread.start()
        try:
            assert machine.switch_interfaces("127.0.0.1:9559") == {}
            assert machine.switch_interfaces("192.0.2.1:9560") == {}
            interfaces = machine.switch_interfaces("localhost:9560")
            assert interfaces == {1: "s1", 2: "s2"}
            found = (machine.ports_with_offload(interfaces, 0.3) for _ in range(100))
            assert next(filter(None, found), None) == [2]
        finally:
            done.set()
            thread.join()
    near.close()
    far.close()


@pytest.mark.parametrize("wait", ["0", "nan", "1e9"])
def test_a_bad_wait_is_refused(wait):
    assert "--wait" in refusal("doctor", "--wait", wait)


def test_without_a_controller_it_says_so(tmp_path):
    done = supercharger("doctor", "--socket", tmp_path / "none.sock")
    assert done.returncode == 1 and "none.sock" in done.stderr
