"""Supercharger itself, run as an operator would: a config file and `supercharger run`."""

import sys
from collections import Counter
from pathlib import Path
from typing import Any

from mininet.node import Node

from supercharger import control
from supercharger.config.schema import DEFAULT_CONTROL_SOCKET
from supercharger.errors import RunError
from supercharger_lab import output
from supercharger_lab.addresses import (
    BACKUP,
    CONTROLLER,
    GRPC,
    LOCAL_PREF,
    PREFERRED,
    ROUTER,
    STATIONS,
    SUBNET,
    VIRTUAL_NEXT_HOPS,
)
from supercharger_lab.processes import Processes
from supercharger_lab.settings import Bfd
from supercharger_lab.tables import Table

# The lab has a /run of its own, so `supercharger show` finds this one with no option.
_SOCKET = Path(DEFAULT_CONTROL_SOCKET)


class Controller:
    def __init__(self, processes: Processes, node: Node, table: Table, bfd: Bfd) -> None:
        self._processes = processes
        file = output.file(processes.logs / "supercharger.toml")
        file.write_text(config(table, bfd))
        command = [sys.executable, "-m", "supercharger", "run", str(file)]
        processes.start("controller", node, command)
        processes.wait("the controller", self._answers)

    def ask(self, command: str) -> dict[str, Any]:
        self._processes.check()
        return control.ask(_SOCKET, command)

    def is_idle(self) -> bool:
        """Whether it has given its link codes, and has told the router all that it has to."""
        return not any(router["pending"] for router in self.ask("peers")["routers"])

    def virtual_next_hops(self) -> Counter[str]:
        """How many prefixes the router has been given with each."""
        tags = self.ask("tags")["tags"]
        return +Counter({tag["virtual_next_hop"]: tag["prefixes"] for tag in tags})

    def last_failover(self) -> Any:
        return self.ask("switch")["switches"][0]["last_failover"]

    def _answers(self) -> bool:
        try:
            control.ask(_SOCKET, "peers")
        except RunError:
            return False
        return True


def config(table: Table, bfd: Bfd) -> str:
    timers = f"bfd = {{ interval_ms = {bfd.interval_ms}, multiplier = {bfd.multiplier} }}"
    text = f"""\
[controller]
asn = {table.asn}
address = "{CONTROLLER.address}"
subnet = "{SUBNET}"
virtual_next_hops = "{VIRTUAL_NEXT_HOPS}"

[[switch]]
grpc = "{GRPC}"
ports = {[station.port for station in STATIONS]}

[[router]]
name = "{ROUTER.name}"
address = "{ROUTER.address}"
port = {ROUTER.port}
{timers}
"""
    for peer, feed in ((PREFERRED, table.preferred), (BACKUP, table.backup)):
        text += f"""
[[peer]]
name = "{peer.name}"
address = "{peer.address}"
asn = {feed.asn}
local_pref = {LOCAL_PREF[peer]}
{timers}
"""
    return text
