"""The lab's network with examples/routers on it, to be made inside `isolation.run`."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from supercharger_lab import switches
from supercharger_lab.addresses import BACKUP, CONTROLLER, PREFERRED, ROUTER
from supercharger_lab.frr import Frr
from supercharger_lab.isolation import RUN
from supercharger_lab.network import SWITCH_PORTS, Network, run
from supercharger_lab.processes import Processes

EXAMPLES = Path(__file__).parents[2] / "examples" / "routers"
CORE = """
router id 192.0.2.2;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol bgp {
    local as 64496;
    neighbor 192.0.2.1 as 64496;
    direct;
    connect delay time 1;
    ipv4 { import all; export none; };
}
"""


class Host:
    """A node with a routing daemon, whose kernel's routes are watched."""

    def __init__(self, processes, node):
        self._processes, self._node = processes, node
        self._marks = 0
        self._log = processes.logs / f"{node.name}-routes.log"
        processes.start(self._log.stem, node, ["ip", "-4", "monitor", "route", "nexthop"])

    def routes(self):
        listing = json.loads(run(self._node, "ip -json -4 route"))
        learned = (route for route in listing if route.get("protocol") in ("bgp", "bird"))
        return {route["dst"]: route.get("gateway") for route in learned}

    def changes(self):
        """What the kernel has reported since the last call, up to a mark that we make now."""
        self._marks += 1
        mark = f"throw 10.99.0.{self._marks} "

        def marked():
            run(self._node, f"ip route replace {mark} table 99")
            run(self._node, f"ip route delete {mark} table 99")
            return mark in self._log.read_text()

        self._processes.wait("ip monitor", marked)
        since = self._log.read_text().rpartition(f"throw 10.99.0.{self._marks - 1} ")[2]
        return [line for line in since.splitlines() if "table 99" not in line]


class FrrHost(Host):
    def __init__(self, processes, node, config):
        super().__init__(processes, node)
        self._frr = Frr(processes, node)
        for daemon in "bfdd", "bgpd":
            self._frr.start(daemon, "")
        (RUN / node.name / "vtysh.conf").touch()
        run(node, f"vtysh --config_dir {RUN / node.name} -f {config}")

    def bfd_is_up(self):
        sessions = self._frr.show("bfdd", "bfd peers")
        return any(s["peer"] == CONTROLLER.address and s["status"] == "up" for s in sessions)

    def has_end_of_rib(self):
        session = self._frr.show("bgpd", f"bgp neighbors {CONTROLLER.address}")[CONTROLLER.address]
        received = session["gracefulRestartInfo"].get("endOfRibRecv")
        return session["bgpState"] == "Established" and bool(received)


class BirdHost(Host):
    def __init__(self, processes, node, config):
        super().__init__(processes, node)
        self._socket = RUN / f"{node.name}.ctl"
        command = ["bird", "-d", "-c", str(config), "-s", str(self._socket)]
        processes.start(f"{node.name}-bird", node, command)
        processes.wait("BIRD", self._socket.exists)

    def _show(self, what):
        return run(self._node, f"birdc -s {self._socket} show {what}")

    def bfd_is_up(self):
        return bool(re.search(rf"{CONTROLLER.address} +\S+ +Up", self._show("bfd sessions")))

    def has_end_of_rib(self):
        """BIRD shows this only by ending the restart, so it is of use only after one."""
        session = self._show("protocols all primary_controller")
        return "Established" in session and "graceful restart active" not in session


class Deployment:
    BFD_INTERVAL_MS = 400
    """The slower end sets the pace, so the routers' files need no change for a busy machine."""

    def __init__(self, logs, router_kind):
        assert os.getpid() == 1
        self._logs = logs
        processes = Processes(logs)
        self.wait = processes.wait
        self.network = network = Network()
        command = switches.command(switches.default_kind(), SWITCH_PORTS)
        processes.start("switch", network.switch, command)
        self.start_controller()

        router = network.node(ROUTER)
        run(router, "ip address add 192.0.2.1/24 dev router-eth1")
        run(network.source, "ip address add 192.0.2.2/24 dev source-eth0")
        (logs / "core.conf").write_text(CORE)
        kind = {"frr": FrrHost, "bird": BirdHost}[router_kind]
        self.router = kind(processes, router, EXAMPLES / f"{router_kind}.conf")
        self.core = BirdHost(processes, network.source, logs / "core.conf")
        self.peers = (
            FrrHost(processes, network.node(PREFERRED), EXAMPLES / "peer-frr.conf"),
            BirdHost(processes, network.node(BACKUP), EXAMPLES / "peer-bird.conf"),
        )

    def start_controller(self):
        config = self._logs / "supercharger.toml"
        text = (EXAMPLES / config.name).read_text()
        config.write_text(re.sub(r"(?<=interval_ms = )\d+", str(self.BFD_INTERVAL_MS), text))
        with (self._logs / "controller.log").open("ab") as log:
            command = [sys.executable, "-m", "supercharger", "run", config]
            self._controller = subprocess.Popen(command, stdout=log, stderr=log)

    def kill_controller(self, with_children=False):
        """With its children, as when its container is killed, nobody pauses BFD."""
        pid = self._controller.pid
        lists = Path(f"/proc/{pid}/task").glob("*/children") if with_children else ()
        victims = [pid, *(int(child) for file in lists for child in file.read_text().split())]
        assert len(victims) > 1 or not with_children
        for number in signal.SIGSTOP, signal.SIGKILL:
            for victim in victims:
                os.kill(victim, number)
        self._controller.wait()
