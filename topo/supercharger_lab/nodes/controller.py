"""Supercharger itself, run as an operator would: a config file and `supercharger run`."""

import signal
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mininet.node import Node

from supercharger import DEFAULT_CONTROL_SOCKET, control
from supercharger.errors import RunError
from supercharger.model.addresses import Family
from supercharger_lab.addresses import (
    BACKUP,
    CONTROLLER,
    IPV4_ONLY,
    LOCAL_PREF,
    POOLS,
    PREFERRED,
    ROUTER,
    STANDBY,
    SUBNET,
    Families,
    Station,
    in_family,
)
from supercharger_lab.infra import output
from supercharger_lab.infra.isolation import RUN
from supercharger_lab.infra.processes import Processes
from supercharger_lab.infra.redundancy import (
    LINK_PORT,
    MISS_PORT,
    MISS_SWITCH,
    MISS_UPLINK,
    PLAIN,
    Redundancy,
)
from supercharger_lab.inputs.tables import Table
from supercharger_lab.measure import usage
from supercharger_lab.settings import Bfd, Settings

# The lab has a /run of its own, so `supercharger show` finds the first with no option.
SOCKETS = {
    CONTROLLER: Path(DEFAULT_CONTROL_SOCKET),
    STANDBY: Path(DEFAULT_CONTROL_SOCKET).with_name("standby.sock"),
}

# Minutes of traffic have to fit into seconds.
_QUICK_CACHE = """
[cache]
round_s = 2
half_life_s = 4
settle_time_s = 0.5
quiet_s = 1
"""

STALE_WITH_STANDBY_S = 5
"""The router converges only once it has dropped the dead primary's routes, by default in 120 s."""


class Controller:
    def __init__(
        self,
        processes: Processes,
        node: Node,
        table: Table,
        bfd: Bfd,
        shape: Redundancy = PLAIN,
        station: Station = CONTROLLER,
        text: str | None = None,
        settings: Settings | None = None,
    ) -> None:
        """`text` is a config to run in place of the lab's usual one."""
        self.name = station.name
        self._processes = processes
        self._node = node
        self._program = shape.program
        self._socket = SOCKETS[station]
        stem = "supercharger" if station is CONTROLLER else station.name
        self.file = output.file(processes.logs / f"{stem}.toml")
        self.file.write_text(text or config(table, bfd, shape, station, settings))
        self.start()

    def start(self) -> None:
        command = [sys.executable, *self._program, "run", str(self.file)]
        self.pid = self._processes.start(self.name, self._node, command)
        self._processes.wait(f"the {self.name}", self._answers)

    def kill(self, how: signal.Signals = signal.SIGKILL) -> None:
        self._processes.kill(self.name, how)

    def usage(self) -> dict[str, float]:
        """What it has taken so far, together with ExaBGP and its BFD process."""
        return usage.of_family(self.pid)

    def ask(self, command: str) -> dict[str, Any]:
        self._processes.check()
        return control.ask(self._socket, command)

    def is_primary(self) -> bool:
        return bool(self.ask("peers")["role"] == "primary")

    def sessions_are_up(self) -> bool:
        answer = self.ask("peers")
        neighbours = (*answer["peers"], *answer["routers"])
        return all(each["up"] and each["bfd"] == "up" for each in neighbours)

    def echoes_are_armed(self) -> bool:
        return all(each["echo"] in ("armed", "off") for each in self.ask("peers")["peers"])

    def is_loaded(self) -> bool:
        """Whether it has every peer's whole table, would use it, and has passed it on."""
        peers = self.ask("peers")["peers"]
        return (
            all(each["end_of_rib"] and each["state"] == "up" for each in peers) and self.is_idle()
        )

    def is_idle(self) -> bool:
        """Whether it has given its link codes, and has told the router all that it has to."""
        return not any(router["pending"] for router in self.ask("peers")["routers"])

    def virtual_next_hops(self) -> Counter[str]:
        """How many prefixes the router has been given with each."""
        tags = self.ask("tags")["tags"]
        return +Counter({tag["virtual_next_hop"]: tag["prefixes"] for tag in tags})

    def last_failover(self) -> Any:
        return self.ask("switch")["switches"][0]["last_failover"]

    def switches_are_well(self) -> bool:
        switches = self.ask("switch")["switches"]
        return all(s["connected"] and not (s["pending"] or s["dead_ports"]) for s in switches)

    def drops(self) -> Counter[str]:
        """What the first switch's pipeline has dropped, by reason."""
        return Counter(self.ask("switch")["switches"][0]["drops"])

    def cache(self) -> dict[str, Any]:
        """That of the first family."""
        return self.caches()[0]

    def caches(self) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = self.ask("cache")["caches"]
        return rows

    def _answers(self) -> bool:
        try:
            control.ask(self._socket, "peers")
        except RunError:
            return False
        return True


def gnmi(switch: str) -> str:
    return f"unix:{RUN / switch}-gnmi.sock"


def _keys(name: str, values: Iterable[str]) -> list[str]:
    """A second family's key ends in 6."""
    return [f'{name}{six} = "{value}"' for six, value in zip(("", "6"), values, strict=False)]


def address_keys(station: Station, families: Families, between: str = "\n") -> str:
    return between.join(_keys("address", map(station.address_in, families)))


def segment_keys(station: Station, families: Families) -> str:
    """Those of [controller] that depend on the families."""
    lines = [address_keys(station, families)]
    lines += _keys("subnet", (in_family(SUBNET, family) for family in families))
    lines += _keys("virtual_next_hops", (POOLS[family] for family in families))
    if Family.IPV4 not in families:
        lines.append(f'router_id = "{station.address}"')
    return "\n".join(lines)


def config(
    table: Table,
    bfd: Bfd,
    shape: Redundancy = PLAIN,
    station: Station = CONTROLLER,
    settings: Settings | None = None,
) -> str:
    timers = f"bfd = {{ interval_ms = {bfd.interval_ms}, multiplier = {bfd.multiplier} }}"
    families = settings.families if settings else IPV4_ONLY
    text = f"""\
[controller]
asn = {table.asn}
{segment_keys(station, families)}
control_socket = "{SOCKETS[station]}"
"""
    for partner in set(shape.controllers) - {station}:
        text += f'\n[standby]\npartner = "{partner.address_in(families[0])}"\n'
        if Family.IPV4 not in families:
            text += f'partner_router_id = "{partner.address}"\n'
    hold_down_s = settings and settings.hold_down_s
    text += "\n[timers]\n" if hold_down_s or shape.two_switches else ""
    if hold_down_s:
        text += f"hold_down_s = {hold_down_s}\nmax_hold_down_s = {hold_down_s}\n"
    if shape.two_switches:
        # Whoever slows BFD for a busy machine needs these slower too. The defaults give 20 ms.
        text += f"link_probe_ms = {max(10, bfd.detection_ms * 2 // 9)}\n"
    if shape.fib_size:
        text += _QUICK_CACHE
    for switch in shape.switches:
        text += f"""
[[switch]]
grpc = "{shape.grpc(switch)}"
ports = {sorted(each.port for each in shape.stations)}
"""
        if shape.two_switches:
            text += f"link_port = {LINK_PORT}\n"
        if settings and settings.link_state:
            ports = ", ".join(f'"{switch}-eth{each.port}" = {each.port}' for each in shape.stations)
            text += f'link_state = {{ gnmi = "{gnmi(switch)}", interfaces = {{ {ports} }} }}\n'
    text += f"""
[[router]]
name = "{ROUTER.name}"
{address_keys(ROUTER, families)}
port = {ROUTER.port}
{timers}
"""
    if shape.standby:
        text += f"graceful_restart_s = {STALE_WITH_STANDBY_S}\n"
    if shape.fib_size:
        for key in ("fib_size", "fib_size6")[: len(families)]:
            text += f"{key} = {shape.fib_size}\n"
    if shape.miss_switch:
        place = f'grpc = "{shape.grpc(MISS_SWITCH)}", port = {MISS_PORT}, uplink = {MISS_UPLINK}'
        text += f"miss_switch = {{ {place} }}\n"
    for peer, feed in ((PREFERRED, table.preferred), (BACKUP, table.backup)):
        text += f"""
[[peer]]
name = "{peer.name}"
{address_keys(peer, families)}
asn = {feed.asn}
local_pref = {LOCAL_PREF[peer]}
speaker = "{(settings or Settings).speaker}"
{timers}
{settings.echo_key if settings else ""}"""
    return text
