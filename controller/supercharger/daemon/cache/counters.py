"""Traffic from a switch's counters."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Sequence

from supercharger.core.cache.chooser.job import Chunk
from supercharger.core.cache.full_table import FullTable
from supercharger.core.cache.sketch import CELLS, estimate, estimate6
from supercharger.model.addresses import Address, Family
from supercharger.switch.primary import SwitchLink

_CELLS_A_READ = 128
"""BMv2 holds back writes during a read, so a failover must never find a long one under way."""


class CounterReader:
    def __init__(self, link: SwitchLink, tables: Collection[FullTable]) -> None:
        self._link = link
        self._tables = {f: [table for table in tables if table.family is f] for f in Family}
        self._totals: dict[str, dict[int, int]] = defaultdict(dict)

    async def read(self) -> dict[Address, int]:
        """Bytes by destination since the last call."""
        octets = await self._ipv4() if self._tables[Family.IPV4] else {}
        return octets | (await self._ipv6() if self._tables[Family.IPV6] else {})

    async def _ipv6(self) -> dict[Address, int]:
        high = await self._growth("traffic_high6", range(CELLS))
        shared = sorted({cell & 0xF for cell in high})
        cells = [bits << 12 | rest for bits in shared for rest in range(1 << 12)]
        middle = await self._growth("traffic_middle6", cells)
        low = await self._growth("traffic_low6", range(CELLS if high else 0))
        routes: list[Chunk] = []
        for table in self._tables[Family.IPV6]:
            for shard in filter(None, table.shards):
                routes.append(Chunk.of_prefixes(shard, Family.IPV6))
                await asyncio.sleep(0)
        return await asyncio.to_thread(estimate6, high, middle, low, routes)

    async def _ipv4(self) -> dict[Address, int]:
        high = await self._growth("traffic_high", range(CELLS))
        seconds = sorted({cell & 0xFF for cell in high})
        cells = [second << 8 | third for second in seconds for third in range(256)]
        middle = await self._growth("traffic_middle", cells)
        return await asyncio.to_thread(estimate, high, middle)

    async def _growth(self, counter: str, cells: Sequence[int]) -> dict[int, int]:
        totals, growth = self._totals[counter], {}
        for start in range(0, len(cells), _CELLS_A_READ):
            octets = await self._link.counters.octets(counter, cells[start : start + _CELLS_A_READ])
            if not octets:
                break
            for cell, total in octets.items():
                before = totals.get(cell, 0)
                if total != before:
                    # A switch that has restarted counts from zero.
                    growth[cell] = total - before if total > before else total
                    totals[cell] = total
        return growth
