"""Supercharger itself, run as an operator would: a config file and `supercharger run`."""

import signal
import sys
from collections import Counter
from typing import Any

from mininet.node import Node

from supercharger import control
from supercharger.errors import RunError
from supercharger_lab.addresses import (
    CONTROLLER,
    Station,
)
from supercharger_lab.infra import output
from supercharger_lab.infra.processes import Processes
from supercharger_lab.infra.redundancy import (
    Redundancy,
)
from supercharger_lab.measure import usage
from supercharger_lab.nodes.configs import SOCKETS


class Controller:
    def __init__(
        self, processes: Processes, node: Node, shape: Redundancy, station: Station, config: str
    ) -> None:
        self.name = station.name
        self._processes = processes
        self._node = node
        self._program = shape.program
        self._socket = SOCKETS[station]
        stem = "supercharger" if station is CONTROLLER else station.name
        self.file = output.file(processes.logs / f"{stem}.toml")
        self.file.write_text(config)
        self.start()

    def start(self) -> None:
        command = [sys.executable, *self._program, "run", str(self.file)]
        self.pid = self._processes.start(self.name, self._node, command)
        self._processes.wait(f"the {self.name}", self._answers)

    def kill(self, how: signal.Signals = signal.SIGKILL) -> None:
        self._processes.kill(self.name, how)

    def usage(self) -> dict[str, float]:
        """What it has taken so far, together with ExaBGP and its BFD process."""
        return usage.with_children(self.pid)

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
