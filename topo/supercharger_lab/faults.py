"""What can be failed and restored at the prompt."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

from supercharger.core.swift.links import Link, format_link
from supercharger.errors import InputError
from supercharger_lab import blackhole, far_links
from supercharger_lab.addresses import PEERS, PREFERRED
from supercharger_lab.far_links import FarLink
from supercharger_lab.flows import Flow
from supercharger_lab.lab import Lab
from supercharger_lab.tables import Table

Step = Callable[[], object]


class Faults:
    def __init__(self, lab: Lab, table: Table, flows: Sequence[Flow], ends: Link | None) -> None:
        """`ends` names the AS link that can fail. By default it is the biggest."""
        self._ends = ends
        self._lab = lab
        self._table = table
        self._flows = flows
        self._failed: set[str] = set()
        network, datapaths = lab.network, lab.datapaths
        self._steps: dict[str, tuple[Step, Step]] = {
            **{p.name: (partial(network.cut, p), partial(network.mend, p)) for p in PEERS},
            "link": (self._fail_link, self._restore_link),
            **{each.name: (each.kill, each.start) for each in lab.controllers},
            **{
                name: (partial(datapaths.kill, name), partial(datapaths.revive, name))
                for name in network.ports
            },
        }

    @property
    def names(self) -> list[str]:
        return list(self._steps)

    def fail(self, name: str) -> None:
        step, _ = self._find(name)
        if name in self._failed:
            raise InputError(f"{name} has failed already.")
        if self._lab.network.shape.two_switches:
            self._lab.network.arm_aggregates()
        step()
        self._failed.add(name)

    def restore(self, name: str) -> None:
        _, step = self._find(name)
        if name not in self._failed:
            raise InputError(f"{name} has not failed.")
        step()
        self._failed.remove(name)

    def _find(self, name: str) -> tuple[Step, Step]:
        if name not in self._steps:
            raise InputError(f"Name one of: {', '.join(self._steps)}.")
        return self._steps[name]

    @cached_property
    def _link(self) -> FarLink:
        return far_links.choose(self._table, self._ends, seed=0)

    def _fail_link(self) -> None:
        link = self._link
        crossing = set(link.withdrawn)
        addresses = (flow.address for flow in self._flows if flow.prefix in crossing)
        blackhole.prepare(self._lab.network.node(PREFERRED), addresses)
        self._lab.players[PREFERRED].lose(link.withdrawn)
        print(
            far_links.why_no_burst(link, None)
            or f"{PREFERRED.name} withdraws {len(crossing):,} routes over {format_link(link.ends)}."
        )

    def _restore_link(self) -> None:
        self._lab.players[PREFERRED].regain(self._link.withdrawn)
