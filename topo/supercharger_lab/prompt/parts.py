"""What can be failed and restored at the prompt."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

from supercharger.config.swift import SwiftConfig
from supercharger.core.routing.as_links import Link, format_link
from supercharger.errors import InputError
from supercharger_lab.addresses import BACKUP, PEERS, PREFERRED, Station
from supercharger_lab.inputs import far_links
from supercharger_lab.inputs.far_links import FarLink
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.inputs.tables import Table
from supercharger_lab.lab import Lab
from supercharger_lab.nodes import blackhole
from supercharger_lab.nodes.controller import Controller

Step = Callable[[bool], str]
"""Fails a part if told True, or else restores it, and says what it did."""


class Parts:
    def __init__(
        self,
        lab: Lab,
        table: Table,
        flows: Sequence[Flow],
        ends: Link | None,
        before_change: Callable[[], None],
    ) -> None:
        """`ends` names the AS link that can fail. By default it is the biggest."""
        self._ends = ends
        self._lab = lab
        self._table = table
        self._flows = flows
        self._before_change = before_change
        self._steps: dict[str, Step] = {
            **{peer.name: partial(self._peer, peer) for peer in PEERS},
            "link": self._far_link,
            **{each.name: partial(self._controller, each) for each in lab.controllers},
            **{name: partial(self._switch, name) for name in lab.network.ports},
        }
        self.names = list(self._steps)
        self.failed: set[str] = set()
        self.last_change = "the start"

    def fail(self, name: str) -> str:
        if name in self.failed:
            raise InputError(f"{name} has failed already.")
        return self.toggle(name)

    def restore(self, name: str) -> str:
        if name in self.names and name not in self.failed:
            raise InputError(f"{name} has not failed.")
        return self.toggle(name)

    def toggle(self, name: str) -> str:
        if name not in self.names:
            raise InputError(f"Name one of: {', '.join(self.names)}.")
        failing = name not in self.failed
        if failing and self._lab.network.shape.two_switches:
            self._lab.network.arm_aggregates()
        self.measure_from(f"`{'fail' if failing else 'restore'} {name}`")
        said = self._steps[name](failing)
        self.failed ^= {name}
        return said

    def measure_from(self, change: str) -> None:
        self._before_change()
        self.last_change = change

    def _peer(self, peer: Station, failing: bool) -> str:
        network = self._lab.network
        (network.cut if failing else network.mend)(peer)
        cut_off = self.failed ^ {peer.name}
        if live := [each for each in (BACKUP, PREFERRED) if each.name not in cut_off]:
            network.answer_by(live[0])
        if failing:
            return f"Cut the link of {peer.name}."
        return f"Mended the link of {peer.name}. It is used again after its hold-down."

    @cached_property
    def _link(self) -> FarLink:
        return far_links.choose(self._table, self._ends, seed=0)

    def _far_link(self, failing: bool) -> str:
        link, player = self._link, self._lab.players[PREFERRED]
        routes = f"{len(link.withdrawn):,} routes over {format_link(link.ends)}"
        if not failing:
            player.regain(link.withdrawn)
            return (
                f"{PREFERRED.name} announces {routes} again.\nA reroute stays until its burst has "
                f"been over for {SwiftConfig().reroute_hold_s:g} s."
            )
        crossing = set(link.withdrawn)
        addresses = (flow.address for flow in self._flows if flow.prefix in crossing)
        blackhole.prepare(self._lab.network.node(PREFERRED), addresses)
        player.lose(link.withdrawn)
        return far_links.why_no_burst(link, None) or f"{PREFERRED.name} withdraws {routes}."

    def _controller(self, controller: Controller, failing: bool) -> str:
        (controller.kill if failing else controller.start)()
        return f"{'Killed' if failing else 'Started'} the {controller.name}."

    def _switch(self, name: str, failing: bool) -> str:
        datapaths = self._lab.datapaths
        (datapaths.kill if failing else datapaths.revive)(name)
        return f"Killed {name}." if failing else f"Started {name}, empty. The controller fills it."
