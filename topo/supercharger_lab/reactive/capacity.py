"""Refuses a topology that the switches or the machine have no room for."""

import re
from collections import Counter
from itertools import chain
from pathlib import Path

from supercharger.errors import InputError, RunError
from supercharger.planning.topology import Topology
from supercharger_lab.infra import switches
from supercharger_lab.reactive.wiring import HOST_PORT

SWITCH_MB = {"bmv2": 25, "embedded": 60}
"""What one more idle switch takes of the machine's memory, rounded up."""

_MOST_LINKS = switches.CPU_PORT - 1 - HOST_PORT


def check_ports(topology: Topology, file: Path | None) -> None:
    switch, links = Counter(chain.from_iterable(topology.links)).most_common(1)[0]
    if links > _MOST_LINKS:
        raise InputError(
            f"{file}: node {topology.labels[switch]!r} has {links} links, and a lab switch has "
            f"ports for {_MOST_LINKS}."
        )


def check_memory(count: int, kind: switches.SwitchKind, meminfo: str) -> None:
    needed = count * SWITCH_MB[kind]
    found = re.search(r"MemAvailable: *(\d+) kB", meminfo)
    if found and needed > (free := int(found[1]) >> 10):
        raise RunError(
            f"{count} switches need about {needed:,} MB, and {free:,} MB are free. Choose a "
            "smaller topology. `supercharger plan topology` takes any size."
        )
