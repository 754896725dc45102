"""A first contact with a switch that is not in service. It leaves the tables empty."""

import asyncio
import statistics
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import grpc
from finsy.proto import p4r

from supercharger.checks import capacity
from supercharger.config import Config, Switch
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Key, Table
from supercharger.core.dataplane.metadata import GroupMetadata
from supercharger.core.dataplane.reconciler import Operation, Result, Write
from supercharger.core.ha.standby_sync import FOLLOWED
from supercharger.errors import RunError
from supercharger.pipelines.interface import short_name
from supercharger.switch import targets, tls
from supercharger.switch.client import FAULTS, Client, Displaced
from supercharger.switch.codec import Codec
from supercharger.switch.samples import samples

FAILOVER_GROUPS = 32
FAILOVERS = 21
GROUPS_TO_READ = 1000
LOOP_TIMEOUT_S = 10

# A frame of the EtherType for local experiments. It goes to the CPU port alone.
_FRAME = bytes.fromhex("00005e005301 00005e005302 88b5").ljust(60, b"\0")


class Step(NamedTuple):
    switch: str
    step: str
    ok: bool
    ms: float
    detail: str


async def run(config: Config, report: Callable[[Step], None]) -> None:
    for switch in config.switches:
        await _Test(config, switch, report).run()
    for router in config.routers:
        if router.miss_switch:
            switch = Switch.model_construct(**dict(router.miss_switch))
            await _Test(config, switch, report).run()


class _Test:
    def __init__(self, config: Config, switch: Switch, report: Callable[[Step], None]) -> None:
        self._config = config
        self._switch = switch
        self._report = report
        self._pipeline = targets.pipeline_of(switch)
        self._p4info = self._pipeline.p4info
        self._client = Client(switch)
        self._loaded: p4r.ForwardingPipelineConfig | None = None
        self._timing = asyncio.Event()
        self._written: set[tuple[Table, Key]] = set()

    async def run(self) -> None:
        try:
            for name, work in (
                ("connect", self._connect),
                ("not in service", self._find_idle),
                ("pipeline", self._attach),
            ):
                if not await self._step(name, work):
                    return
            for table, key, action in samples(self._p4info, self._codec):
                await self._step(table, partial(self._try_entry, table, key, action))
            await self._step("counters", self._read_counters)
            await self._step("CPU port", self._loop_packet)
            await self._step("failover", self._time_failover)
            await self._step("failover during reads", self._time_failover_during_reads)
        finally:
            await self._tidy()
            await self._client.close()

    async def _step(self, name: str, work: Callable[[], Awaitable[str]]) -> bool:
        started = time.monotonic()
        try:
            ok, detail = True, await work()
        except RunError as error:
            ok, detail = False, " ".join(str(error).splitlines())
        except Displaced:
            ok, detail = False, "a controller has taken the switch"
        except FAULTS as error:
            text = error.details() if isinstance(error, grpc.aio.AioRpcError) else str(error)
            ok, detail = False, tls.explain(text or "it does not answer", self._switch.tls)
        ms = round((time.monotonic() - started) * 1000, 1)
        self._report(Step(self._switch.grpc, name, ok, ms, detail))
        return ok

    async def _connect(self) -> str:
        self._primary = await self._client.look_on(any_controller=True)
        self._loaded = await self._client.loaded_pipeline()
        return f"device {targets.device_id(self._switch)}"

    async def _find_idle(self) -> str:
        if self._primary is not None:
            raise RunError(f"it is in service: a controller has the election id {self._primary}.")
        for table in self._loaded.p4info.tables if self._loaded else ():
            wanted = p4r.Entity(table_entry=p4r.TableEntry(table_id=table.preamble.id))
            if not table.is_const_table and [e async for e in self._client.read([[wanted]])]:
                raise RunError(f"it is in service: {short_name(table.preamble)} has entries.")
        return "no controller, and no entries"

    async def _attach(self) -> str:
        needs_loading = targets.needs_loading(self._switch, self._pipeline, self._loaded)
        if self._loaded and not needs_loading:
            self._p4info = self._loaded.p4info
            if self._switch in self._config.switches:
                capacity.require_room(self._config, self._switch, self._p4info)
        self._codec = Codec(self._p4info, targets.cpu_port(self._switch))
        await self._client.claim(self._config.controller.identifier)
        if needs_loading:
            await self._client.load_pipeline(self._pipeline)
        found = await self._client.read_entries(self._codec)
        if held := [table for table in Table if found[table]]:
            raise RunError(f"it is in service: {held[0]} has entries.")
        return "loaded" if needs_loading else "the one that it runs matches"

    async def _write(self, writes: Sequence[Write]) -> None:
        self._written |= {(write.table, write.key) for write in writes}
        outcomes = await self._client.write(self._codec, writes)
        for write, (result, words) in zip(writes, outcomes, strict=True):
            if result is not Result.DONE:
                raise RunError(f"it refused to {write.operation.value} an entry: {words}")
            if write.action is None:
                self._written.remove((write.table, write.key))

    async def _expect(self, table: Table, entries: dict[Key, Action]) -> None:
        found = (await self._client.read_entries(self._codec, [table]))[table]
        if found != entries:
            raise RunError(f"it holds {found or 'nothing'}, and should hold {entries or 'nothing'}")

    async def _try_entry(self, table: Table, key: Key, action: Action) -> str:
        await self._write([Write(Operation.INSERT, table, key, action)])
        await self._expect(table, {key: action})
        await self._write([Write(Operation.DELETE, table, key, None)])
        await self._expect(table, {})
        return "written, read back and removed"

    async def _read_counters(self) -> str:
        wanted = p4r.Entity()
        wanted.counter_entry.counter_id = self._codec.counters["drops"]
        cells = [entity.counter_entry async for entity in self._client.read([[wanted]])]
        if not cells:
            raise RunError("it returned no cell of the counter drops")
        return f"{sum(cell.data.packet_count for cell in cells)} packets dropped so far"

    async def _loop_packet(self) -> str:
        port = self._codec.cpu_port
        await self._client.send_packet(self._codec.packet_out(_FRAME, port))
        # Cancelling a read would end the stream, and with it our right to tidy up.
        arrival = asyncio.create_task(self._await_frame())
        arrival.add_done_callback(lambda task: task.cancelled() or task.exception())
        if not (await asyncio.wait([arrival], timeout=LOOP_TIMEOUT_S))[0]:
            hint = ". Is tofino.cpu_port right?" if self._switch.target == "tofino" else ""
            raise RunError(f"a packet sent to port {port} did not come back{hint}")
        await arrival
        return f"a packet sent to port {port} came back"

    async def _await_frame(self) -> None:
        def refused(words: str) -> None:
            raise RunError(f"it refused to send a packet: {words}")

        async for packet in self._client.packets(refused):
            if packet.payload.startswith(_FRAME):
                return

    async def _time_failover(self, groups: int = FAILOVER_GROUPS) -> str:
        """Of so many groups in the table, the first few are moved."""

        def batch(operation: Operation, hop: int, numbers: range) -> list[Write]:
            metadata = GroupMetadata([1, 2]).encode()
            action = schema.backup_group.use_next_hop(hop, metadata) if hop else None
            return [Write(operation, *schema.backup_group.slot(n), action) for n in numbers]

        numbers = range(1, groups + 1)
        slices = [numbers[at : at + FAILOVER_GROUPS] for at in range(0, groups, FAILOVER_GROUPS)]
        held: dict[Key, Action] = {}
        for some in slices:
            await self._write(writes := batch(Operation.INSERT, 1, some))
            held |= {write.key: write.action for write in writes if write.action}
        times = []
        for turn in range(FAILOVERS):
            writes = batch(Operation.MODIFY, 2 - turn % 2, slices[0])
            self._timing.set()
            started = time.monotonic()
            await self._write(writes)
            times.append((time.monotonic() - started) * 1000)
        self._timing.clear()
        held |= {write.key: write.action for write in writes if write.action}
        await self._expect(Table.BACKUP_GROUP, held)
        for some in slices:
            await self._write(batch(Operation.DELETE, 0, some))
        return (
            f"{FAILOVER_GROUPS} backup groups moved {FAILOVERS} times: "
            f"median {statistics.median(times):.2f} ms, longest {max(times):.2f} ms"
        )

    async def _time_failover_during_reads(self) -> str:
        """With the reads of a standby and of the metrics, one after another without a pause."""

        async def read_tables(reader: Client) -> None:
            while await self._timing.wait():
                await reader.read_entries(self._codec, FOLLOWED)

        async def read_counters() -> None:
            while await self._timing.wait():
                await self._read_counters()

        standby = Client(self._switch)
        readers = [asyncio.create_task(each) for each in (read_tables(standby), read_counters())]
        try:
            return await self._time_failover(GROUPS_TO_READ)
        finally:
            for reader in readers:
                reader.cancel()
            ends = await asyncio.gather(*readers, return_exceptions=True)
            await standby.close()
            for end in ends:
                if isinstance(end, Exception):
                    raise end

    async def _tidy(self) -> None:
        """After a step that failed or was interrupted."""
        if self._written:
            with suppress(*FAULTS):
                writes = [Write(Operation.DELETE, *slot, None) for slot in self._written]
                await self._client.write(self._codec, writes)
