"""Keeps a supercharged lab up at Mininet's prompt."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

from mininet.cli import CLI
from mininet.log import setLogLevel

from supercharger.core.swift.links import Link
from supercharger.errors import InputError, RunError
from supercharger.model import format_address
from supercharger_lab import flows
from supercharger_lab.faults import Faults
from supercharger_lab.lab import Lab
from supercharger_lab.report import SWITCH_NAMES
from supercharger_lab.settings import Settings, Side
from supercharger_lab.shape import Shape
from supercharger_lab.tables import Table

_BANNER = """
The lab is up on {switch}, with {prefixes:,} prefixes.

  source -- router -- switch -- peer_a (preferred), peer_b -- sink

Try:
  supercharger show peers                  also groups, tags, routes, reroutes and switch
  source ping -c 3 {address:<23} an address of the sink, in the first prefix
  router ip route get {address:<20} a virtual next hop ...
  router ip neigh                          ... whose MAC is a tag
  router vtysh -c 'show bgp summary'
  fail NAME, restore NAME                  {parts}
  exit                                     ends the lab and leaves nothing behind

In another terminal, `make shell` opens p4runtime-shell on the switch.
The logs and configs are in {logs}.
"""


class _Prompt(CLI):  # type: ignore[misc]
    def __init__(self, lab: Lab, faults: Faults) -> None:
        self._faults = faults
        super().__init__(lab.network.mininet)

    def do_fail(self, line: str) -> None:
        """Cut a peer off, fail the AS link behind peer_a, or kill a controller or a switch"""
        _attempt(self._faults.fail, line)

    def do_restore(self, line: str) -> None:
        """Undo `fail`, such as: restore peer_a"""
        _attempt(self._faults.restore, line)

    def do_supercharger(self, line: str) -> None:
        """Run the controller's command line, such as: supercharger show peers"""
        self.do_sh(f"supercharger {line}")

    def do_source(self, line: str) -> None:
        """Run a command on the host `source`, such as: source ip route"""
        self.default(f"source {line}")


def _attempt(step: Callable[[str], None], line: str) -> None:
    try:
        step(line.strip())
    except (InputError, RunError) as error:
        print(error)


def stay_up(table: Table, settings: Settings, shape: Shape, link: Link | None) -> None:
    """Call this inside `isolation.run`."""
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    prefixes = table.prefixes()
    reachable = flows.choose(table.shared(), prefixes, settings.flows)
    addresses = [format_address(flow.address) for flow in reachable]
    lab = Lab(Side.SUPERCHARGED, table, settings, shape)
    faults = Faults(lab, table, reachable, link)
    lab.network.give_to_sink(addresses)
    lab.load()
    print(
        _BANNER.format(
            switch=SWITCH_NAMES[settings.switch],
            prefixes=len(prefixes),
            address=addresses[0],
            parts=", ".join(faults.names),
            logs=lab.processes.logs,
        ),
        flush=True,
    )
    setLogLevel("output")
    _Prompt(lab, faults)
