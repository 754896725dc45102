"""The lab's network with no controller and no BGP: static routes, and a student's entries."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import cast

import finsy

from supercharger.core.dataplane.entries import DropReason
from supercharger.model.addresses import Prefix, format_prefix
from supercharger.pipelines import Pipeline
from supercharger_lab.addresses import BACKUP, GRPC, ROUTER
from supercharger_lab.infra import output
from supercharger_lab.infra.datapaths import Datapaths
from supercharger_lab.infra.network import Network, run
from supercharger_lab.infra.processes import Processes
from supercharger_lab.infra.switches import DEVICE_ID
from supercharger_lab.lessons.bench import Bench
from supercharger_lab.lessons.entries import Line
from supercharger_lab.settings import Settings

_DROPS = finsy.P4CounterEntry("drops")


class ByHand:
    """Make one inside `isolation.run`. `routes` gives each prefix's virtual next hop."""

    def __init__(self, settings: Settings, routes: Mapping[Prefix, str]) -> None:
        # At every connection it would warn that the switch has no gNMI.
        logging.getLogger("finsy").setLevel(logging.ERROR)
        self._processes = Processes(output.folder(settings.output))
        self._p4info = output.file(settings.output / "p4info.txtpb")
        self.network = network = Network()
        datapaths = Datapaths(self._processes, network, settings.switch)
        lines = (f"route add {format_prefix(p)} via {hop}\n" for p, hop in routes.items())
        run(network.node(ROUTER), "ip -batch -", stdin="".join(lines))
        # Nothing floods ARP here, and a ping's answer comes back by this peer.
        place = f"lladdr {ROUTER.mac} dev {BACKUP.interface}"
        run(network.node(BACKUP), f"ip neighbour add {ROUTER.address} {place}")
        datapaths.wait()

    def load(self, pipeline: Pipeline, lines: Sequence[Line]) -> None:
        """Start the switch afresh with these entries, and make the router ask by ARP again."""
        # The bench names the line of a bad entry, and the switch then keeps what it has.
        bench = Bench(pipeline)
        bench.insert(lines)
        self._pipeline, self._bench = pipeline, bench
        self._p4info.write_text(str(pipeline.p4info))
        asyncio.run(self._write([+line.entry for line in lines], afresh=True))
        run(self.network.node(ROUTER), f"ip neighbour flush dev {ROUTER.interface}")
        print(f"Entries in the switch: {len(lines)}")

    def modify(self, lines: Sequence[Line]) -> None:
        self._bench.modify(lines)
        asyncio.run(self._write([~line.entry for line in lines]))
        print(f"Entries changed: {len(lines)}")

    def drops(self) -> None:
        """Show what the switch has dropped since `load`, by reason."""
        counts = asyncio.run(self._read_drops())
        print("\n".join(f"{reason} {count}" for reason, count in counts.items()) or "none")

    def _switch(self, *, afresh: bool = False) -> finsy.Switch:
        self._processes.check()
        options = finsy.SwitchOptions(
            p4info=self._p4info,
            p4blob=self._pipeline.device_config,
            p4force=afresh,
            device_id=DEVICE_ID,
        )
        return finsy.Switch("switch", GRPC, options)

    async def _write(self, updates: list[finsy.P4TableEntry], *, afresh: bool = False) -> None:
        async with self._switch(afresh=afresh) as switch:
            await switch.write(updates)

    async def _read_drops(self) -> dict[str, int]:
        async with self._switch() as switch:
            # finsy's overloads declare a coroutine, and it is a generator.
            cells = cast(AsyncIterator[finsy.P4CounterEntry], switch.read(_DROPS))
            return {
                DropReason(cell.index).name.lower(): cell.packet_count
                async for cell in cells
                if cell.index and cell.packet_count
            }
