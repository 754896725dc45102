"""FRR: the whole router, and BFD at the peers."""

import json
import shutil
import socket
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from mininet.node import Node

from supercharger.errors import RunError
from supercharger.model.addresses import Family
from supercharger_lab.addresses import (
    CONTROLLER,
    IPV4_ONLY,
    LOCAL_PREF,
    ROUTER,
    SOURCE_SUBNET,
    Families,
    Station,
    in_family,
)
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
        summaries = self.show("bgpd", "bgp summary").values()
        return {key: row for each in summaries for key, row in each.get("peers", {}).items()}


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


def bfd_config(
    bfd: Bfd, *neighbours: Station, families: Families = IPV4_ONLY, own: Station | None = None
) -> str:
    """The profile that bgpd's sessions use, and at a peer its sessions."""
    lines = [
        "bfd",
        " profile lab",
        f"  receive-interval {bfd.interval_ms}",
        f"  transmit-interval {bfd.interval_ms}",
        f"  detect-multiplier {bfd.multiplier}",
        " exit",
    ]
    for neighbour, family in product(neighbours, families):
        local = f" local-address {own.address_in(family)}" if own and family is Family.IPV6 else ""
        lines += [f" peer {neighbour.address_in(family)}{local}", "  profile lab", " exit"]
    return "\n".join([*lines, "exit", ""])


def router_alone_config(
    asn: int, peers: Mapping[Station, int], families: Families = IPV4_ONLY
) -> str:
    """A dual-homed edge: BFD on every session, one peer preferred, no transit, no damping."""
    policy = own_routes(families)
    # Routes that graceful restart kept would hold traffic on the dead peer.
    sessions = [" bgp graceful-restart-disable"]
    for peer, peer_asn in peers.items():
        policy += [
            f"route-map from-{peer.name} permit 10",
            f" set local-preference {LOCAL_PREF[peer]}",
            "exit",
        ]
        sessions += session(peer, peer_asn, families)
    filters = {peer: [f"route-map from-{peer.name} in", "route-map own out"] for peer in peers}
    return "\n".join([*policy, *bgp(asn, sessions, filters, families)])


def router_supercharged_config(
    asn: int, controllers: Sequence[Station] = (CONTROLLER,), families: Families = IPV4_ONLY
) -> str:
    # BFD that falls silent with the controller must not undo its graceful restart.
    more = "bfd check-control-plane-failure"
    sessions = [line for each in controllers for line in session(each, asn, families, more)]
    return "\n".join(bgp(asn, sessions, dict.fromkeys(controllers, ()), families))


def own_routes(families: Families) -> list[str]:
    """The route map `own`."""
    lines = []
    for number, family in enumerate(families, 1):
        ip = "ip" if family is Family.IPV4 else "ipv6"
        lines += [
            f"{ip} prefix-list own seq 5 permit {in_family(SOURCE_SUBNET, family)}",
            f"route-map own permit {10 * number}",
            f" match {ip} address prefix-list own",
            "exit",
        ]
    return lines


def session(neighbour: Station, asn: int, families: Families, *more: str) -> list[str]:
    options = (f"remote-as {asn}", "bfd", "bfd profile lab", "timers connect 1", *more)
    return [f" neighbor {neighbour.address_in(f)} {option}" for f in families for option in options]


def bgp(
    asn: int, sessions: list[str], filters: Mapping[Station, Sequence[str]], families: Families
) -> list[str]:
    """`filters` has every neighbour."""
    lines = [f"router bgp {asn}", f" bgp router-id {ROUTER.address}", " bgp log-neighbor-changes"]
    if Family.IPV6 in families:
        lines.append(" no bgp default ipv4-unicast")
    lines += sessions
    for family in families:
        lines += (
            f" address-family {family} unicast",
            f"  network {in_family(SOURCE_SUBNET, family)}",
        )
        for neighbour, options in filters.items():
            lines += (
                f"  neighbor {neighbour.address_in(family)} {o}" for o in ("activate", *options)
            )
        lines.append(" exit-address-family")
    return [*lines, "exit", ""]
