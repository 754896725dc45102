"""FRR or BIRD as a dual-homed edge, which is given the lines of `config router` while it runs."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Callable, Mapping
from itertools import product
from pathlib import Path
from typing import Any

from mininet.node import Node

from supercharger.errors import RunError
from supercharger_lab.addresses import (
    LOCAL_PREF,
    ROUTER,
    SOURCE_SUBNET,
    Families,
    Station,
    in_family,
)
from supercharger_lab.beside.network import LINKS
from supercharger_lab.infra import output
from supercharger_lab.infra.isolation import RUN
from supercharger_lab.infra.network import run
from supercharger_lab.infra.processes import Priority, Processes
from supercharger_lab.nodes import frr
from supercharger_lab.settings import Bfd

BIRD_SOCKET = RUN / "bird.ctl"


def _printed_for(vendor: str, config: Path) -> dict[str, Any]:
    command = [sys.executable, "-m", "supercharger", "config", "router", str(config)]
    for link in LINKS.values():
        command += ["--interface", f"{link.peer.name}={link.interface}"]
    done = subprocess.run([*command, "--for", vendor, "--json"], capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"`supercharger config router` failed: {done.stderr.strip()}")
    printed: dict[str, Any] = json.loads(done.stdout)
    return printed


class FrrRouter(frr.Frr):
    protocol = "bgp"
    """What its routes are marked with in the kernel."""

    def __init__(self, processes: Processes, node: Node, bfd: Bfd, families: Families) -> None:
        super().__init__(processes, node)
        self._families = families
        self.start("bfdd", frr.bfd_config(bfd))
        (self._folder / "vtysh.conf").touch()

    def start_bgp(self, asn: int, peers: Mapping[Station, int]) -> None:
        self.start("bgpd", frr.router_alone_config(asn, peers, self._families), "-M", "bmp")

    def add_lines_for(self, config: Path) -> None:
        self.add(_printed_for("frr", config)["config"])

    def add(self, lines: str) -> None:
        with (self._processes.logs / "router-bgpd.conf").open("a") as whole:
            whole.write(lines)
        (file := self._folder / "added.conf").write_text(lines)
        run(self._node, f"vtysh --config_dir {self._folder} -f {file}")

    def has_sessions_with(self, *addresses: str) -> bool:
        known = self.show("bgpd", "bgp neighbors")
        return all(known[each]["bgpState"] == "Established" for each in addresses)

    def routes_from(self, peer: Station) -> int:
        sessions = self.bgp_neighbours()
        return sum(int(sessions[peer.address_in(f)].get("pfxRcd", 0)) for f in self._families)

    def pids(self) -> list[int]:
        return [int((self._folder / f"{each}.pid").read_text()) for each in ("bgpd", "zebra")]


class BirdRouter:
    protocol = "bird"

    def __init__(self, processes: Processes, node: Node, bfd: Bfd, families: Families) -> None:
        self._processes = processes
        self._families = families
        self._node = node
        self._bfd = bfd
        self._file = output.file(processes.logs / "router-bird.conf")

    def start_bgp(self, asn: int, peers: Mapping[Station, int]) -> None:
        self._file.write_text(_bird_alone_config(asn, peers, self._bfd, self._families))
        command = ["bird", "-f", "-c", str(self._file), "-s", str(BIRD_SOCKET)]
        self._pid = self._processes.start("router-bird", self._node, command)
        threads = Path(f"/proc/{self._pid}/task")
        self._processes.wait("BIRD's BFD thread", lambda: len([*threads.iterdir()]) > 1)
        self._processes.wait("BIRD", BIRD_SOCKET.exists)
        for thread in (int(each.name) for each in threads.iterdir()):
            if thread != self._pid and self._processes.real_time:
                os.sched_setscheduler(thread, os.SCHED_RR, os.sched_param(Priority.BFD))

    def add_lines_for(self, config: Path) -> None:
        printed = _printed_for("bird", config)
        interfaces = {link.peer.name: link.interface for link in LINKS.values()}
        for each in printed["addresses"]:
            run(self._node, f"ip address replace {each['address']} dev {interfaces[each['link']]}")
        self.add(printed["config"])

    def add(self, lines: str) -> None:
        self.rewrite(lambda text: text + lines)

    def rewrite(self, change: Callable[[str], str]) -> None:
        self._file.write_text(change(self._file.read_text()))
        if "Reconfigur" not in (said := self.tell("configure")):
            raise RunError(f"BIRD refuses {self._file}: {said.strip()}")

    def tell(self, words: str) -> str:
        return run(self._node, f"birdc -s {BIRD_SOCKET} {words}")

    def _sessions(self) -> dict[str, str]:
        """What BIRD shows of each, by the neighbour's address."""
        blocks = self.tell("show protocols all").split("\n\n")
        found = ((re.search(r"Neighbor address: ([\w.:]+)", block), block) for block in blocks)
        return {address[1]: block for address, block in found if address}

    def has_sessions_with(self, *addresses: str) -> bool:
        sessions = self._sessions()
        return all("Established" in sessions.get(each, "") for each in addresses)

    def routes_from(self, peer: Station) -> int:
        sessions = self._sessions()
        shown = "".join(sessions[peer.address_in(family)] for family in self._families)
        return sum(map(int, re.findall(r"(\d+) imported", shown)))

    def bfd_is_up(self, bfd: Bfd) -> bool:
        sessions = re.findall(r"router-eth\d +(\w+) +\S+ +([\d.]+)", self.tell("show bfd sessions"))
        return bool(sessions) and all(state == "Up" and float(s) < 1 for state, s in sessions)

    def set_bfd_multiplier(self, multiplier: int) -> None:
        self.rewrite(
            lambda text: re.sub(r"multiplier \d+", f"multiplier {multiplier}", text, count=1)
        )

    def pids(self) -> list[int]:
        return [self._pid]


def _bird_alone_config(asn: int, peers: Mapping[Station, int], bfd: Bfd, families: Families) -> str:
    """The same edge as `frr.router_alone_config`."""
    text = f"""\
log stderr all;
router id {ROUTER.address};
protocol device {{}}
protocol bfd {{ interface "*" {{ interval {bfd.interval_ms} ms; multiplier {bfd.multiplier}; }}; }}
"""
    for family in families:
        text += f"""\
protocol kernel {{ {family} {{ export where source = RTS_BGP; }}; }}
protocol static {{ {family}; route {in_family(SOURCE_SUBNET, family)} unreachable; }}
"""
    for family, (peer, peer_asn) in product(families, peers.items()):
        text += f"""\
protocol bgp {peer.name}_{family} {{
    local {LINKS[peer].router.address_in(family)} as {asn};
    neighbor {peer.address_in(family)} as {peer_asn};
    bfd on;
    graceful restart off;
    connect delay time 1;
    error wait time 1, 2;
    {family} {{
        import filter {{ bgp_local_pref = {LOCAL_PREF[peer]}; accept; }};
        export where source = RTS_STATIC;
    }};
}}
"""
    return text
