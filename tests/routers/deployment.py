"""The lab's network with examples/routers on it, to be made inside `isolation.run`."""

import json
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from supercharger import control
from supercharger.config.schema import DEFAULT_CONTROL_SOCKET
from supercharger_lab.addresses import BACKUP, CONTROLLER, PREFERRED, ROUTER
from supercharger_lab.infra import switches
from supercharger_lab.infra.isolation import RUN, network_of
from supercharger_lab.infra.machine import FRR
from supercharger_lab.infra.network import SWITCH_PORTS, Network, run
from supercharger_lab.infra.processes import Processes
from supercharger_lab.nodes.frr import Frr
from tests.needs import needs_program, needs_root

EXAMPLES = Path(__file__).parents[2] / "examples" / "routers"
IPV6 = {
    ROUTER: "2001:db8::1",
    CONTROLLER: "2001:db8::2",
    PREFERRED: "2001:db8::11",
    BACKUP: "2001:db8::12",
}
SESSIONS = CONTROLLER.address, IPV6[CONTROLLER]
OPENBGPD = "/usr/sbin/bgpd"
CORE = """
router id 192.0.2.2;
protocol device {}
protocol kernel { ipv4 { export where source = RTS_BGP; }; }
# A customer of this router, the second in the AS.
protocol static { ipv4; route 100.64.0.0/24 unreachable { bgp_path.prepend(64999); }; }
protocol bgp {
    local as 64496;
    neighbor 192.0.2.1 as 64496;
    direct;
    connect delay time 1;
    ipv4 { import all; export where source = RTS_STATIC; };
}
"""


def needs_routers(*programs):
    needs_root()
    for program in "mnexec", "bird", FRR / "bgpd", *programs:
        needs_program(program)


class Host:
    """A node with a routing daemon, whose kernel's routes are watched."""

    def __init__(self, processes, node):
        self._processes, self._node = processes, node
        self._marks = 0
        self._log = processes.logs / f"{node.name}-routes.log"
        processes.start(self._log.stem, node, ["ip", "monitor", "route", "nexthop"])

    def routes(self, version=4):
        listing = json.loads(run(self._node, f"ip -json -{version} route"))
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

    def configure(self, *lines):
        words = " ".join(f"-c '{line}'" for line in ("configure terminal", *lines))
        run(self._node, f"vtysh --config_dir {RUN / self._node.name} {words}")

    @contextmanager
    def frozen(self):
        """Without zebra the kernel keeps the routes that it has."""
        zebra = int((RUN / self._node.name / "zebra.pid").read_text())
        os.kill(zebra, signal.SIGSTOP)
        yield
        os.kill(zebra, signal.SIGCONT)

    def show(self, what):
        return self._frr.show("bgpd", f"bgp ipv4 unicast {what}")

    def bfd_is_up(self):
        sessions = self._frr.show("bfdd", "bfd peers")
        return {s["peer"] for s in sessions if s["status"] == "up"} >= set(SESSIONS)

    def has_end_of_rib(self):
        sessions = [self._frr.show("bgpd", f"bgp neighbors {each}")[each] for each in SESSIONS]
        return all(
            each["bgpState"] == "Established" and each["gracefulRestartInfo"].get("endOfRibRecv")
            for each in sessions
        )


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
        return all(re.search(rf"{each} +\S+ +Up", self._show("bfd sessions")) for each in SESSIONS)

    def has_end_of_rib(self):
        """BIRD shows this only by ending the restart, so it is of use only after one."""
        sessions = (self._show(f"protocols all primary_controller{n}") for n in ("", 6))
        return all("Established" in s and "graceful restart active" not in s for s in sessions)


class GoBgpHost:
    """Its API is on the loopback of its own namespace."""

    def __init__(self, processes, node, config):
        self._node = node
        command = ["gobgpd", "-f", str(config), "--api-hosts", "127.0.0.1:50051", "--pprof-disable"]
        processes.start("gobgpd", node, command)
        processes.wait("GoBGP", lambda: ":179 " in run(node, "ss -Hltn"))
        for prefix in "198.51.100.0/24", "203.0.113.0/24":
            self.announce(prefix)

    def _tell(self, words):
        return run(self._node, f"gobgp --host 127.0.0.1 --port 50051 {words}")

    def announce(self, prefix, words=""):
        self._tell(f"global rib add -a ipv4 {prefix} origin igp {words}")

    def shut_down(self):
        self._tell(f"neighbor {CONTROLLER.address} disable")

    def has_session(self):
        return "ESTABLISHED" in self._tell(f"neighbor {CONTROLLER.address}")

    def heard(self):
        """Each prefix's next hop and path, before its own filters."""
        if not self.has_session():
            return {}
        table = json.loads(self._tell(f"--json neighbor {CONTROLLER.address} adj-in -a ipv4"))
        heard = {}
        for prefix, (route,) in table.items():
            by_type = {attribute["type"]: attribute for attribute in route["attrs"]}
            path = [asn for segment in by_type[2]["as_paths"] for asn in segment["asns"]]
            heard[prefix] = by_type[3]["nexthop"], path
        return heard

    def accepted(self):
        return set(json.loads(self._tell("--json global rib -a ipv4")))


class OpenBgpdHost:
    def __init__(self, processes, node, config):
        self._node = node
        # This /run is the test's own.
        folder = Path("/run/openbgpd")
        folder.mkdir()
        self._config = Path(shutil.copy(config, RUN))
        self._config.chmod(0o600)
        processes.start("openbgpd", node, [OPENBGPD, "-d", "-f", str(self._config)])
        processes.wait("OpenBGPD", (folder / "bgpd.sock.0").exists)

    def _tell(self, words):
        return run(self._node, f"bgpctl {words}")

    def announce(self, prefix, words=""):
        self._tell(f"network add {prefix} {words}")

    def shut_down(self):
        self._tell(f"neighbor {CONTROLLER.address} down")

    def come_back(self, *settings):
        text = self._config.read_text()
        self._config.write_text(text.replace("ttl-sec", "\n".join([*settings, "ttl-sec"])))
        self._tell("reload")
        self._tell(f"neighbor {CONTROLLER.address} up")

    def has_session(self):
        (neighbour,) = json.loads(self._tell(f"-j show neighbor {CONTROLLER.address}"))["neighbors"]
        return neighbour["state"] == "Established"

    def _rib(self, words=""):
        return json.loads(self._tell(f"-j show rib {words}")).get("rib", [])

    def heard(self):
        """Each prefix's next hop and path, before its own filters."""
        return {
            route["prefix"]: (route["exit_nexthop"], list(map(int, route["aspath"].split())))
            for route in self._rib(f"in neighbor {CONTROLLER.address}")
        }

    def accepted(self):
        return {route["prefix"] for route in self._rib() if route["valid"]}


HOSTS = {"frr": FrrHost, "bird": BirdHost, "gobgp": GoBgpHost, "openbgpd": OpenBgpdHost}


class Deployment:
    BFD_INTERVAL_MS = 400
    """The slower end sets the pace, so the routers' files need no change for a busy machine."""

    def __init__(self, logs, router_kind, peer_kinds=("frr", "bird"), peer_keys=None, switch=None):
        """`peer_keys` take the place of BFD in each [[peer]]."""
        assert os.getpid() == 1
        self._logs, self._peer_keys = logs, peer_keys
        processes = Processes(logs)
        self.wait = processes.wait
        self.network = network = Network()
        command = switches.command(switch or switches.default_kind(), SWITCH_PORTS)
        processes.start("switch", network.switch, command)
        # The examples for other peers have IPv4 alone.
        self._dual_stack = set(peer_kinds) <= {"frr", "bird"}
        for station, address in IPV6.items() if self._dual_stack else ():
            node, conf = network.node(station), f"/proc/sys/net/ipv6/conf/{station.interface}"
            with network_of(node.pid):
                Path(conf, "accept_dad").write_text("0")
                Path(conf, "disable_ipv6").write_text("0")
                Path(conf).with_name("lo").joinpath("disable_ipv6").write_text("0")
            run(node, f"ip address add {address}/64 dev {station.interface}")
        self.start_controller()

        router = network.node(ROUTER)
        if self._dual_stack:
            run(router, "ip route add unreachable 2001:db8::/48")
        run(router, "ip address add 192.0.2.1/24 dev router-eth1")
        run(network.source, "ip address add 192.0.2.2/24 dev source-eth0")
        (logs / "core.conf").write_text(CORE)
        self.router = HOSTS[router_kind](processes, router, EXAMPLES / f"{router_kind}.conf")
        self.core = BirdHost(processes, network.source, logs / "core.conf")
        self.peers = [
            HOSTS[kind](processes, network.node(peer), EXAMPLES / f"peer-{kind}.conf")
            for peer, kind in zip((PREFERRED, BACKUP), peer_kinds, strict=True)
        ]

    def ask(self, command, **arguments):
        return control.ask(Path(DEFAULT_CONTROL_SOCKET), command, **arguments)

    def exit_for(self, address):
        """The peer that gets a packet from the router to this address, which both then have."""
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        with ExitStack() as stack:
            peers = {}
            for peer in PREFERRED, BACKUP:
                node = self.network.node(peer)
                if address not in run(
                    node, f"ip -{6 if ':' in address else 4} route show table local"
                ):
                    run(node, f"ip route replace local {address} dev lo")
                with network_of(node.pid):
                    receiver = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
                receiver.bind(("", 9))
                peers[receiver] = peer
            with network_of(self.network.node(ROUTER).pid):
                sender = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            with suppress(OSError):  # It may have no route.
                sender.sendto(b"", (address, 9))
            arrived, _, _ = select.select(list(peers), [], [], 0.3)
            return peers[arrived[0]] if arrived else None

    def start_controller(self):
        config = self._logs / "supercharger.toml"
        text = (EXAMPLES / config.name).read_text()
        # The lab's prefixes and AS numbers are those for documentation, and some are long.
        text = text.replace(
            "[policy]\n", '[policy]\nskip_checks = ["bogon_prefix", "bogon_asn", "prefix_length"]\n'
        )
        if not self._dual_stack:
            text = re.sub(r"\w+6 = .*", "", text)
        if self._peer_keys:
            text = re.sub(r"bfd = \{ interval_ms = 30,.*", self._peer_keys, text)
            text += "\n[timers]\nhold_down_s = 0\n"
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
