"""Keeps a supercharged lab up at Mininet's prompt."""

import os
import sys
from pathlib import Path

from mininet.cli import CLI
from mininet.log import setLogLevel

from supercharger.core.routing.as_links import Link
from supercharger.errors import InputError, RunError
from supercharger.model.addresses import format_address
from supercharger_lab.addresses import CONTROLLER, PREFERRED, STANDBY
from supercharger_lab.beside.lab import lab_for
from supercharger_lab.beside.routers import BIRD_SOCKET
from supercharger_lab.infra import switches
from supercharger_lab.infra.redundancy import Redundancy
from supercharger_lab.inputs import flows
from supercharger_lab.inputs.tables import Table
from supercharger_lab.lab import Lab
from supercharger_lab.measure.probes import Probes
from supercharger_lab.nodes.controller import SOCKETS
from supercharger_lab.prompt.parts import Parts
from supercharger_lab.prompt.view import View
from supercharger_lab.settings import Settings, Side

_FLOWS = 12
"""Their view fits a terminal of 24 lines."""

_BANNER = """
The lab is up on {switch}, with {prefixes:,} prefixes.

  source -- router -- switch -- peer_a (preferred), peer_b -- sink
{way}
Try:
  watch                                 the flows, live; keys fail and restore
  fail peer_a                           or another part: see below
  flows                                 where they go now, and what they lost
  restore peer_a
  supercharger show peers               also groups, tags, routes, reroutes
  source ping -c 3 {address:<20} an address of the sink
  router ip route get {address:<17} a virtual next hop ...
  router ip neigh                       ... whose MAC is a tag
  router {sessions}
  exit                                  ends the lab and leaves nothing behind

The parts are {parts}.
In another terminal, `sudo .venv/bin/supercharger show peers` asks this lab,
and `make shell` opens p4runtime-shell on the switch.
The logs and configs are in {logs}.
"""
_BESIDE = """
The router has its own session and /31 with each peer, and the controller is
beside it. `supercharger doctor` checks that it is protected.
"""
_VTYSH = "vtysh -c 'show bgp summary'"
_BIRDC = f"birdc -s {BIRD_SOCKET} show protocols"


class _Prompt(CLI):  # type: ignore[misc]
    def __init__(self, lab: Lab, parts: Parts, view: View) -> None:
        self._lab = lab
        self._parts = parts
        self._view = view
        super().__init__(lab.network.mininet)

    def onecmd(self, line: str) -> object:
        try:
            return super().onecmd(line)
        except (InputError, RunError) as error:
            print(error)
            return None

    def do_fail(self, line: str) -> None:
        """Cut a peer off, fail the AS link behind peer_a, or kill a controller or a switch"""
        print(self._parts.fail(line.strip()))

    def do_restore(self, line: str) -> None:
        """Undo `fail`, such as: restore peer_a"""
        print(self._parts.restore(line.strip()))

    def complete_fail(self, text: str, *_: object) -> list[str]:
        return [name for name in self._parts.names if name.startswith(text)]

    complete_restore = complete_fail

    def do_flows(self, _: str) -> None:
        """Show by which peer each flow arrives, and its outage since the last fail or restore"""
        self._view.show()

    def do_watch(self, _: str) -> None:
        """Show the flows live, with keys to fail and restore. q leaves"""
        self._view.watch()

    def do_supercharger(self, line: str) -> None:
        """Run the controller's command line, such as: supercharger show peers"""
        running = self._lab.controller
        socket = SOCKETS[STANDBY if running and running.name == STANDBY.name else CONTROLLER]
        self.do_sh(f"SUPERCHARGER_SOCKET={socket} supercharger {line}")

    def do_source(self, line: str) -> None:
        """Run a command on the host `source`, such as: source ip route"""
        self.default(f"source {line}")


def stay_up(table: Table, settings: Settings, shape: Redundancy, link: Link | None) -> None:
    """Call this inside `isolation.run`."""
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    prefixes = table.prefixes()
    probed = sorted(set(flows.across(table, _FLOWS)))
    lab = lab_for(Side.SUPERCHARGED, table, settings, shape)
    lab.load()
    probes = Probes(lab.processes, lab.network, probed, settings.probe_interval_ms)
    lab.processes.wait("the flows", lambda: probes.all_arrive_by(PREFERRED))
    probes.restart()
    parts = Parts(lab, table, probed, link, before_change=probes.restart)
    print(
        _BANNER.format(
            switch=switches.NAMES[settings.switch],
            way=_BESIDE if settings.beside else "",
            sessions=_BIRDC if settings.beside and settings.beside.router == "bird" else _VTYSH,
            prefixes=len(prefixes),
            address=format_address(probed[0].address),
            parts=", ".join(parts.names),
            logs=lab.processes.logs,
        ),
        flush=True,
    )
    setLogLevel("output")
    _Prompt(lab, parts, View(probed, probes, parts))
