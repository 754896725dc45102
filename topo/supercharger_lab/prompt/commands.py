"""Keeps a supercharged lab up at Mininet's prompt."""

from pathlib import Path

from supercharger.core.routing.as_links import Link
from supercharger.model.addresses import format_address
from supercharger_lab.addresses import CONTROLLER, PREFERRED, STANDBY
from supercharger_lab.beside.lab import lab_for
from supercharger_lab.beside.routers import BIRD_SOCKET
from supercharger_lab.infra import switches
from supercharger_lab.infra.redundancy import Redundancy
from supercharger_lab.inputs import flows
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.inputs.tables import Table
from supercharger_lab.lab import Lab
from supercharger_lab.measure.probes import Probes
from supercharger_lab.nodes.configs import SOCKETS
from supercharger_lab.prompt.parts import Parts
from supercharger_lab.prompt.shell import Command, Prompt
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
  trace {address:<31} a packet's way through the P4 program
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


def commands_for(lab: Lab, table: Table, link: Link | None) -> tuple[Parts, list[Command], Flow]:
    """Start the flows through a lab that is loaded, and return the first of them too."""
    probed = sorted(set(flows.across(table, _FLOWS)))
    probes = Probes(lab.processes, lab.network, probed, lab.settings.probe_interval_ms)
    lab.processes.wait("the flows", lambda: probes.all_arrive_by(PREFERRED))
    probes.restart()
    parts = Parts(lab, table, probed, link, before_change=probes.restart)
    view = View(probed, probes, parts)

    def fail(part: str = "") -> None:
        """Cut a peer or the AS link, or kill a controller or a switch: fail peer_a"""
        print(parts.fail(part))

    def restore(part: str = "") -> None:
        """Undo `fail`: restore peer_a"""
        print(parts.restore(part))

    def show_flows() -> None:
        """Show by which peer each flow arrives, and its outage since the last fail or restore."""
        view.show()

    def watch() -> None:
        """Show the flows live, with keys to fail and restore. q leaves."""
        view.watch()

    show_flows.__name__ = "flows"
    return parts, [fail, restore, show_flows, watch], probed[0]


def stay_up(table: Table, settings: Settings, shape: Redundancy, link: Link | None) -> None:
    """Call this inside `isolation.run`."""
    lab = lab_for(Side.SUPERCHARGED, table, settings, shape)
    lab.load()
    parts, commands, flow = commands_for(lab, table, link)
    print(
        _BANNER.format(
            switch=switches.NAMES[settings.switch],
            way=_BESIDE if settings.beside else "",
            sessions=_BIRDC if settings.beside and settings.beside.router == "bird" else _VTYSH,
            prefixes=len(table.prefixes()),
            address=format_address(flow.address),
            parts=", ".join(parts.names),
            logs=lab.processes.logs,
        ),
        flush=True,
    )

    def socket() -> Path:
        running = lab.controller
        return SOCKETS[STANDBY if running and running.name == STANDBY.name else CONTROLLER]

    Prompt(lab.network, commands, parts.names, socket)
