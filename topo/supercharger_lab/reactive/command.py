"""`supercharger-lab run reactive`, after its options are parsed."""

import re
import sys
from collections import Counter
from itertools import chain
from pathlib import Path

from supercharger.errors import InputError, RunError
from supercharger.planning.topology import Topology, line, read
from supercharger_lab import machine, output, progress, switches
from supercharger_lab.reactive import results
from supercharger_lab.reactive.wiring import HOST_PORT

LINE = 3
SWITCH_MB = {"bmv2": 25, "embedded": 60}
"""What one more idle switch takes of the machine's memory, rounded up."""

_MOST_LINKS = switches.CPU_PORT - 1 - HOST_PORT


def reactive(file: Path | None, kind: switches.SwitchKind, folder: Path, as_json: bool) -> None:
    # sudo starts this command again, and a pipe reads only once.
    if file and file.is_fifo():
        machine.become_root(["-m", "supercharger_lab", *sys.argv[1:]])
    topology = read(file, progress.warn) if file else line(LINE)
    _check_ports(topology, file)
    output.folder(folder)
    machine.check()
    # This refuses a switch that is not installed.
    switches.command(kind, {})
    check_memory(len(topology.labels), kind, Path("/proc/meminfo").read_text())
    machine.become_root(["-m", "supercharger_lab", *sys.argv[1:]])
    # Mininet is imported only once it is known to be there.
    from supercharger_lab.scenarios.reactive import run

    result = run(topology, kind, folder)
    results.publish(result, folder, as_json=as_json)
    if departures := list(chain.from_iterable(map(result.departures, result.measured))):
        raise RunError("\n  ".join(["The counts are outside the model:", *departures]))


def _check_ports(topology: Topology, file: Path | None) -> None:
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
