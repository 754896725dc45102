"""An operator's day with the real daemon, a real switch, FRR and traffic."""

import json
import os
import signal
import socket
import stat
import struct
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import pytest
from typer.testing import CliRunner

from supercharger import cli
from supercharger_lab.addresses import BACKUP, CONTROLLER, PREFERRED, ROUTER
from supercharger_lab.infra import isolation, switches
from supercharger_lab.infra.network import run
from supercharger_lab.infra.redundancy import SWITCH, Redundancy
from supercharger_lab.inputs import flows, generated
from supercharger_lab.lab import Lab
from supercharger_lab.measure.probes import Probes
from supercharger_lab.nodes import configs
from supercharger_lab.settings import Bfd, Settings, Side
from tests.lab.running import needs_lab

ROOT = Path(__file__).parents[2]
SOCKET = configs.SOCKETS[CONTROLLER]
TIMERS = "\n[timers]\naudit_s = 1\nhold_down_s = 0\n"


def command(*words):
    result = CliRunner().invoke(cli.app, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


class Site:
    def __init__(self, output, shape):
        self.table = table = generated.generate(300)
        settings = Settings(switches.default_kind(), output, Bfd(300))
        self.lab = lab = Lab(Side.SUPERCHARGED, table, settings, shape)
        self.wait, self.first = lab.processes.wait, lab.controllers[0]
        self.file = lab.processes.logs / "supercharger.toml"
        self.protected = lab.next_hops_for(table.preferred.routes, table.backup.routes)
        for player in lab.players.values():
            player.play()
        for each in lab.controllers:
            self.wait("the tables", each.is_loaded)
        self.flows = flows.choose(table.shared(), table.prefixes(), 10)
        self.probes = Probes(lab.processes, lab.network, self.flows, 20)
        self.arrives_by(PREFERRED)
        self.probes.restart()

    @property
    def pid(self):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(SOCKET))
            return struct.unpack(
                "3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
            )[0]

    def arrives_by(self, peer):
        self.wait(f"traffic by {peer.name}", lambda: self.probes.all_arrive_by(peer))

    def lost(self):
        """A loss shows once a later packet of its flow has come."""
        before = [flow.packets for flow in self.probes.sample().flows]

        def more():
            return all(
                f.packets > n for f, n in zip(self.probes.sample().flows, before, strict=True)
            )

        self.wait("more traffic", more)
        return self.probes.sample().packets()["lost"]

    def logged(self, words):
        return (self.lab.processes.logs / "controller.log").read_text().count(words)

    def switch(self):
        return self.first.ask("switch")["switches"][0]

    def edit(self, old, new):
        assert old in self.file.read_text()
        self.file.write_text(self.file.read_text().replace(old, new))


def looking(site):
    assert stat.S_IMODE(SOCKET.stat().st_mode) == 0o660
    for topic, words in {
        "peers": PREFERRED.address,
        "groups": PREFERRED.name,
        "tags": "10.0.128.",
        "routes": "10.0.128.",
        "reroutes": "Reroutes: none",
        "switch": "backup_group",
    }.items():
        assert words in command("show", topic)
        assert isinstance(json.loads(command("show", topic, "--json")), dict)
    address = socket.inet_ntoa(site.flows[0].address.to_bytes(4))
    assert "Protected against" in command("explain", address)
    assert json.loads(command("explain", address, "--json"))["exit"] == PREFERRED.name


def being_introduced(site):
    """The router has no reason of its own to ask for the backup."""
    router = site.lab.network.node(ROUTER)
    site.wait("the backup's MAC", lambda: BACKUP.mac in run(router, "ip neighbour show"))


def reloading(site):
    site.edit("local_pref = 200", "local_pref = 'high'")
    reload = [sys.executable, "-m", "supercharger", "reload"]
    refused = subprocess.run(reload, capture_output=True, text=True)
    assert refused.returncode == 2 and "local_pref" in refused.stderr
    os.kill(site.pid, signal.SIGHUP)
    site.wait("the refusal", lambda: site.logged("not reloaded"))
    site.edit("local_pref = 'high'", "local_pref = 50")
    assert command("reload") == f"changed the peer {PREFERRED.name}\n"
    site.arrives_by(BACKUP)
    site.edit("local_pref = 50", "local_pref = 200")
    os.kill(site.pid, signal.SIGHUP)
    site.arrives_by(PREFERRED)
    assert site.lost() == 0


def draining(site):
    command("drain", "--peer", PREFERRED.name)
    site.arrives_by(BACKUP)
    command("drain", "--peer", PREFERRED.name, "--undo")
    site.arrives_by(PREFERRED)
    command("drain")
    preferred, backup = set(site.table.preferred.routes), set(site.table.backup.routes)
    real = {PREFERRED.address: len(preferred), BACKUP.address: len(backup - preferred)}
    site.lab.converge(+Counter(real))
    command("drain", "--undo")
    site.lab.converge(site.protected)
    assert site.lost() == 0


def losing_exabgp(site):
    changes, tables = site.lab.fib.count_changes(), site.logged("has sent its table")
    lists = Path(f"/proc/{site.pid}/task").glob("*/children")
    children = [int(child) for file in lists for child in file.read_text().split()]
    for exabgp in [c for c in children if b"exabgp" in Path(f"/proc/{c}/cmdline").read_bytes()]:
        os.kill(exabgp, signal.SIGKILL)
    site.wait("the tables again", lambda: site.logged("has sent its table") >= tables + 2)
    site.wait("the controller", site.first.is_loaded)
    assert (site.lost(), site.lab.fib.count_changes()) == (0, changes)


def losing_entries(site):
    changes = site.lab.fib.count_changes()
    subprocess.run([sys.executable, "-m", "tests.faults.tamper"], cwd=ROOT, check=True)
    site.wait("the audit", lambda: site.switch()["repaired"])
    site.lost()
    assert site.lab.fib.count_changes() == changes


def losing_the_switch(site):
    site.lab.datapaths.kill(SWITCH)
    site.lab.datapaths.revive(SWITCH)
    site.wait("a new connection", lambda: site.logged("connected; it holds") >= 2)
    site.lab.wait_for_sessions()
    site.wait("the controller", site.first.is_loaded)
    site.lab.converge(site.protected)
    site.probes.restart()
    site.lost()
    site.arrives_by(PREFERRED)


def losing_its_own_link(site):
    node, writes = site.lab.network.node(CONTROLLER), site.switch()["writes"]
    run(node, f"ip link set {CONTROLLER.interface} down")
    site.wait("the controller to notice", lambda: site.first.ask("peers")["own_link_lost"])
    time.sleep(0.5)
    assert site.switch()["writes"] == writes
    assert [group["active"] for group in site.first.ask("groups")["groups"]].count(PREFERRED.name)
    run(node, f"ip link set {CONTROLLER.interface} up")
    site.wait("the link", lambda: not site.first.ask("peers")["own_link_lost"])
    site.lab.wait_for_sessions()
    site.lab.converge(site.protected)
    site.arrives_by(PREFERRED)


def hanging(site):
    standby, pid = site.lab.controllers[1], site.pid
    site.wait("the standby's tags", lambda: standby.virtual_next_hops())
    os.kill(pid, signal.SIGSTOP)
    site.wait("the standby to take over", standby.is_primary)
    os.kill(pid, signal.SIGCONT)
    site.wait("a fresh start", lambda: site.logged("starting afresh"))
    site.wait("its tables", lambda: site.logged("has sent its table") >= 6)
    site.wait("its tags", lambda: site.first.virtual_next_hops() == standby.virtual_next_hops())
    assert (site.first.is_primary(), standby.is_primary(), site.lost()) == (False, True, 0)
    site.lab.network.cut(PREFERRED)
    site.arrives_by(BACKUP)


def restarting_with_a_cache(site):
    def routes():
        listing = json.loads(
            run(site.lab.network.mininet["router"], "ip -json route show proto bgp")
        )
        return {route["dst"]: route.get("gateway") for route in listing}

    def stored():
        return sum(len(f.read_text().splitlines()) for f in SOCKET.parent.glob("cache-*.txt"))

    changes_by_round = {}

    def at_rest():
        cache = site.first.cache()
        changes_by_round[cache["rounds"]] = cache["changes"]
        same = changes_by_round.get(cache["rounds"] - 1) == cache["changes"]
        return same and cache["state"] == "steady" and len(routes()) == stored() > 1

    site.wait("a round that changes nothing", at_rest)
    before, changes = routes(), site.lab.fib.count_changes()
    site.first.kill()
    site.first.start()
    site.lab.wait_for_sessions()
    site.wait("the controller", site.first.is_loaded)
    site.wait("the router", site.lab.router.has_read_all)
    assert (routes(), site.lab.fib.count_changes()) == (before, changes)
    assert (site.switch()["writes"], site.lost()) == (0, 0)
    site.edit("fib_size = 20", "fib_size = 5")
    command("reload")
    site.wait("a smaller FIB", lambda: len(routes()) <= 5)
    assert site.lost() == 0


DAYS = {
    "alone": (
        Redundancy(),
        looking,
        being_introduced,
        reloading,
        draining,
        losing_exabgp,
        losing_entries,
        losing_its_own_link,
        losing_the_switch,
    ),
    "pair": (Redundancy(standby=True), hanging),
    "cache": (Redundancy(fib_size=20), restarting_with_a_cache),
}


@pytest.mark.parametrize("day", DAYS)
def test_operations_and_faults(day, tmp_path, monkeypatch):
    needs_lab()
    usual = configs.in_line
    monkeypatch.setattr(configs, "in_line", lambda *given: usual(*given) + TIMERS)
    monkeypatch.setenv("COLUMNS", "200")
    shape, *steps = DAYS[day]

    def live():
        site = Site(tmp_path, shape)
        for step in steps:
            print(step.__name__, file=sys.stderr, flush=True)
            step(site)

    isolation.run(live)
