"""FRR: the whole router, and BFD at the peers."""

import json
import shutil
import socket
from collections.abc import Mapping, Sequence
from typing import Any

from mininet.node import Node

from supercharger.errors import RunError
from supercharger_lab.addresses import CONTROLLER, LOCAL_PREF, ROUTER, SOURCE_SUBNET, Station
from supercharger_lab.infra import output
from supercharger_lab.infra.isolation import RUN
from supercharger_lab.infra.machine import FRR
from supercharger_lab.infra.processes import Priority, Processes
from supercharger_lab.settings import Bfd

# FRR keeps crash logs and state in these two, which must not be the machine's.
_HIDE_STATE = (
    'for d in /var/tmp /var/lib/frr; do [ ! -d "$d" ] || mount -n -t tmpfs tmpfs "$d"; done; '
    'exec "$@"'
)
# Linux deletes next-hop objects, and their routes, when a link loses its carrier. If the carrier
# is soon back, zebra 8.4 takes those routes to be installed still.
_ZEBRA = "no zebra nexthop kernel enable\n"


class Frr:
    """The daemons of one node."""

    def __init__(self, processes: Processes, node: Node) -> None:
        self._processes = processes
        self._node = node
        self._folder = RUN / node.name
        shutil.chown(self._folder, "frr", "frr")
        self.start("zebra", _ZEBRA)
        # A daemon that finds no zebra waits for seconds before it tries again.
        processes.wait(f"zebra on {node.name}", (self._folder / "zserv.api").exists)

    def start(self, daemon: str, config: str, *options: str) -> None:
        name = f"{self._node.name}-{daemon}"
        file = self._folder / f"{daemon}.conf"
        # A timeline needs milliseconds.
        file.write_text("log timestamp precision 3\n" + config)
        if config:
            output.file(self._processes.logs / f"{name}.conf").write_text(config)
        command = [str(FRR / daemon), "-f", str(file), "--vty_port", "0", "--log", "stdout"]
        command += options
        self._processes.start(
            name,
            self._node,
            ["unshare", "--mount", "sh", "-ec", _HIDE_STATE, "sh", *command, "--log-level", "info"],
            Priority.BFD if daemon == "bfdd" else Priority.SOFTWARE,
        )
        self._processes.wait(name, (self._folder / f"{daemon}.vty").exists)

    def show(self, daemon: str, what: str) -> Any:
        return json.loads(self._tell(daemon, f"show {what} json"))

    def set_bfd_multiplier(self, multiplier: int) -> None:
        lines = "configure terminal", "bfd", "profile lab", f"detect-multiplier {multiplier}", "end"
        self._tell("bfdd", *lines)

    def _tell(self, daemon: str, *lines: str) -> bytes:
        """Do as vtysh does, without the cost of starting it in the middle of a measurement."""
        try:
            with socket.socket(socket.AF_UNIX) as vty:
                vty.settimeout(120)
                vty.connect(str(self._folder / f"{daemon}.vty"))
                return [_command(vty, line) for line in ("enable", *lines)][-1]
        except (OSError, ValueError) as error:
            self._processes.check()
            raise RunError(
                f"{daemon} on {self._node.name} gave no answer to `{'; '.join(lines)}`: {error}"
            ) from None

    def bfd_is_up(self, bfd: Bfd) -> bool:
        """Whether every session is up and has left the slow timers with which it starts."""
        sessions = self.show("bfdd", "bfd peers")
        return bool(sessions) and all(
            session["status"] == "up" and session["remote-transmit-interval"] == bfd.interval_ms
            for session in sessions
        )

    def bfd_failures(self) -> int:
        return sum(session["session-down"] for session in self.show("bfdd", "bfd peers counters"))

    def has_read_all(self) -> bool:
        """Whether every neighbour's End-of-RIB has been reached."""
        sessions = self.show("bgpd", "bgp neighbors").values()
        return all(each["gracefulRestartInfo"].get("endOfRibRecv") for each in sessions)

    def bgp_neighbours(self) -> dict[str, Any]:
        neighbours: dict[str, Any] = self.show("bgpd", "bgp ipv4 unicast summary").get("peers", {})
        return neighbours


def _command(vty: socket.socket, line: str) -> bytes:
    vty.sendall(line.encode() + b"\0")
    answer = b""
    # Three zeros and a status end the answer.
    while answer[-4:-1] != b"\0\0\0":
        if not (more := vty.recv(1 << 16)):
            raise ConnectionResetError("it closed the connection")
        answer += more
    if answer[-1]:
        raise ValueError(answer[:-4].decode(errors="replace").strip())
    return answer[:-4]


def bfd_config(bfd: Bfd, *neighbours: Station) -> str:
    """The profile that bgpd's sessions use, and at a peer its sessions."""
    lines = [
        "bfd",
        " profile lab",
        f"  receive-interval {bfd.interval_ms}",
        f"  transmit-interval {bfd.interval_ms}",
        f"  detect-multiplier {bfd.multiplier}",
        " exit",
    ]
    for neighbour in neighbours:
        lines += [f" peer {neighbour.address}", "  profile lab", " exit"]
    return "\n".join([*lines, "exit", ""])


def router_alone_config(asn: int, peers: Mapping[Station, int]) -> str:
    """A dual-homed edge: BFD on both sessions, one peer preferred, no transit, no damping."""
    policy = [
        f"ip prefix-list own seq 5 permit {SOURCE_SUBNET}",
        "route-map own permit 10",
        " match ip address prefix-list own",
        "exit",
    ]
    # Routes that graceful restart kept would hold traffic on the dead peer.
    sessions = [" bgp graceful-restart-disable"]
    filters = []
    for peer, peer_asn in peers.items():
        policy += [
            f"route-map from-{peer.name} permit 10",
            f" set local-preference {LOCAL_PREF[peer]}",
            "exit",
        ]
        sessions += _session(peer, peer_asn)
        filters += [
            f"  neighbor {peer.address} route-map from-{peer.name} in",
            f"  neighbor {peer.address} route-map own out",
        ]
    return "\n".join([*policy, *_bgp(asn, sessions, filters)])


def router_supercharged_config(asn: int, controllers: Sequence[Station] = (CONTROLLER,)) -> str:
    sessions = []
    for controller in controllers:
        sessions += _session(controller, asn)
        # BFD that falls silent with the controller must not undo its graceful restart.
        sessions.append(f" neighbor {controller.address} bfd check-control-plane-failure")
    return "\n".join(_bgp(asn, sessions, []))


def _session(neighbour: Station, asn: int) -> list[str]:
    options = (f"remote-as {asn}", "bfd", "bfd profile lab", "timers connect 1")
    return [f" neighbor {neighbour.address} {option}" for option in options]


def _bgp(asn: int, sessions: list[str], filters: list[str]) -> list[str]:
    return [
        f"router bgp {asn}",
        f" bgp router-id {ROUTER.address}",
        " bgp log-neighbor-changes",
        *sessions,
        " address-family ipv4 unicast",
        f"  network {SOURCE_SUBNET}",
        *filters,
        " exit-address-family",
        "exit",
        "",
    ]
