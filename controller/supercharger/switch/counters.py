"""Reads a switch's counters. Stratum takes no write while it fetches one, for up to a second."""

import logging
import time
from collections.abc import Callable, Sequence

import grpc
from finsy.proto import p4r

from supercharger.config import Switch
from supercharger.core.dataplane.entries import DropReason, Key, Table
from supercharger.switch import targets
from supercharger.switch.client import FAULTS, Client
from supercharger.switch.codec import Codec

log = logging.getLogger("supercharger.switch.link")


class Counters:
    def __init__(self, settings: Switch, link: Callable[[], tuple[Client | None, Codec]]) -> None:
        self._address, self._link = settings.grpc, link
        self.kept_s = settings.tofino.counters_s if targets.on_stratum(settings) else 0
        """How long a reading serves those who ask for a `recent` one."""
        self._kept: dict[bytes, tuple[float, list[p4r.Entity]]] = {}

    @property
    def _codec(self) -> Codec:
        return self._link()[1]

    async def drops(self, recent: bool = False) -> dict[str, int]:
        """Packets dropped so far, by reason. Empty without a connection."""
        wanted = p4r.CounterEntry(counter_id=self._codec.counters["drops"])
        packets = {
            entity.counter_entry.index.index: entity.counter_entry.data.packet_count
            for entity in await self._read_one(p4r.Entity(counter_entry=wanted), recent)
        }
        return {reason.name.lower(): packets[reason] for reason in DropReason if reason in packets}

    async def packets(self, table: Table, recent: bool = False) -> dict[Key, int]:
        """Packets so far for each entry of a table that counts them."""
        if table not in self._codec.tables:
            return {}
        wanted = p4r.TableEntry(table_id=self._codec.tables[table].preamble.id)
        wanted.counter_data.SetInParent()
        found = await self._read_one(p4r.Entity(table_entry=wanted), recent)
        entries = [entity.table_entry for entity in found]
        return {self._codec.decode_key(e)[1]: e.counter_data.packet_count for e in entries}

    async def octets(self, counter: str, cells: Sequence[int]) -> dict[int, int]:
        """Bytes so far in these cells of a counter. Empty without a connection."""
        wanted = [p4r.Entity() for _ in cells]
        for entity, cell in zip(wanted, cells, strict=True):
            entity.counter_entry.counter_id = self._codec.counters[counter]
            entity.counter_entry.index.index = cell
        entries = [entity.counter_entry for entity in await self._read(*wanted)]
        return {entry.index.index: entry.data.byte_count for entry in entries}

    async def _read_one(self, wanted: p4r.Entity, recent: bool) -> list[p4r.Entity]:
        key, now = wanted.SerializeToString(), time.monotonic()
        read_at, found = self._kept.get(key, (float("-inf"), []))
        if self._link()[0] is None or not (recent and now - read_at < self.kept_s):
            # A caller that gives up waiting has still held the switch up.
            self._kept[key] = now, found
            found = await self._read(wanted)
            self._kept[key] = now if self._link()[0] else float("-inf"), found
        return found

    async def _read(self, *wanted: p4r.Entity) -> list[p4r.Entity]:
        client = self._link()[0]
        try:
            return [entity async for entity in client.read([wanted])] if client else []
        except (*FAULTS, grpc.aio.UsageError) as error:
            log.warning("switch %s: could not read counters: %s", self._address, error)
            return []
