"""Traffic from a switch's counters."""

import asyncio
from collections.abc import Sequence

from supercharger.core.cache.sketch import CELLS, estimate
from supercharger.model.addresses import Address
from supercharger.switch.primary import SwitchLink

_CELLS_A_READ = 128
"""BMv2 holds back writes during a read, so a failover must never find a long one under way."""


class CounterReader:
    def __init__(self, link: SwitchLink) -> None:
        self._link = link
        self._totals: dict[str, dict[int, int]] = {"traffic_high": {}, "traffic_middle": {}}

    async def read(self) -> dict[Address, int]:
        """Bytes by destination since the last call."""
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
