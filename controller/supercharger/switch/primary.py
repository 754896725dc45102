"""Keeps one switch connected, and its entries as the engine wants them."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from itertools import islice
from typing import NamedTuple, Protocol

import grpc
from finsy.proto import p4i, p4r

from supercharger.config import Switch
from supercharger.core.dataplane.entries import Key, Table
from supercharger.core.dataplane.reconciler import AUDITED, UNAUDITED, Entries, Result, Write
from supercharger.core.dataplane.state import WantedState
from supercharger.core.outputs import ArpRequest, EchoOrder, Outbox
from supercharger.errors import InputError, RunError
from supercharger.model.addresses import Address
from supercharger.switch import targets, tls
from supercharger.switch.client import EPOCH, FAULTS, Client, Displaced, SwitchError
from supercharger.switch.codec import Codec
from supercharger.switch.counters import Counters
from supercharger.switch.packets import Packets

log = logging.getLogger("supercharger.switch.link")

BULK_BATCH = 200
"""Small enough that a failover never queues behind one for more than a few milliseconds."""

NOTED_BULK_BATCH = 50
"""Where each entry brings the parts of its note with it."""

RECONNECT_AFTER_S = 0.25
COUNT_EVERY_S = 5
_MISSES_A_SLICE = 500
_IN_STEP_POLL_S = 0.01


class Failover(NamedTuple):
    writes: int
    ms: float


class Mandate(NamedTuple):
    """On what terms a link controls its switch."""

    address: Address = 0
    """The controller's, by which it knows its own election ids."""
    turn: asyncio.Event | None = None
    """One of a pair waits for this, and then displaces its HA peer. A lone one displaces nobody."""
    audit_s: float = 60


class Owner(Protocol):
    """Whose entries the switch holds: the engine's, or a cache's on its miss switch."""

    tables: WantedState
    outbox: Outbox

    def adopt(self, found: Entries, now: float) -> None: ...

    def pipeline_found(self, switch: int, first_release: bool) -> None: ...

    def switch_connected(self, switch: int, found: Entries) -> None: ...

    def switch_lost(self, switch: int) -> None: ...

    def written(self, switch: int, results: list[tuple[Write, Result]], now: float) -> None: ...


class SwitchLink:
    def __init__(
        self,
        settings: Switch,
        owner: Owner,
        index: int,
        changed: Callable[[], None],
        packets: Packets | None = None,
        require_room: Callable[[p4i.P4Info], None] = lambda p4info: None,
        on_misdirected: Callable[[dict[Key, int]], None] = lambda packets: None,
    ) -> None:
        """`changed` is called whenever the owner has been told something.

        `require_room` raises RunError if a pipeline that someone else has loaded is too small.
        """
        self.settings = settings
        self.reconciler = owner.tables.reconcilers[index]
        self._owner = owner
        self._require_room = require_room
        self._on_misdirected = on_misdirected
        self._index = index
        self._changed = changed
        self._pipeline = targets.pipeline_of(self.settings)
        self._cpu_port = targets.cpu_port(self.settings)
        self.codec = Codec(self._pipeline.p4info, self._cpu_port)
        self._client: Client | None = None
        self.counters = Counters(settings, lambda: (self._client, self.codec))
        self._bulk_due = asyncio.Event()
        self._urgent: asyncio.Queue[Awaitable[None]] = asyncio.Queue()
        self._packets = packets
        self.urgent_under_way = 0
        self.urgent_since = 0.0
        self.last_failover: Failover | None = None
        self.last_failover_at: float | None = None
        """Unix time."""
        self.is_failover: Callable[[list[Write]], bool] = lambda writes: True
        self.on_failover: Callable[[float], None] = lambda seconds: None
        self.last_error = ""
        self.writes = 0
        self.refusals = 0
        self.repairs = 0
        """Entries that an audit has found changed behind our back."""
        self.mandate = Mandate()
        self._has_served = self._has_attached = False

    async def run(self) -> None:
        if self.mandate.turn:
            await self.mandate.turn.wait()
        while True:
            try:
                client = Client(self.settings)
            except InputError as error:  # A certificate is being renewed, perhaps.
                self._report(error)
                await asyncio.sleep(RECONNECT_AFTER_S)
                continue
            try:
                await self._serve(client)
            except* FAULTS as errors:
                self._report(errors.exceptions[0])
            finally:
                self._client = None
                self._owner.switch_lost(self._index)
                if self._packets:
                    self._packets.close()
                await client.close()
                await self._abandon_urgent()
            await asyncio.sleep(RECONNECT_AFTER_S)

    async def _abandon_urgent(self) -> None:
        calls = [self._urgent.get_nowait() for _ in range(self._urgent.qsize())]
        await asyncio.gather(*calls, return_exceptions=True)
        self.urgent_under_way = 0

    def _report(self, error: BaseException) -> None:
        text = error.details() if isinstance(error, grpc.aio.AioRpcError) else str(error)
        text = tls.explain(text or "it does not answer", self.settings.tls)
        if text != self.last_error:
            log.warning("switch %s: %s; trying again", self.settings.grpc, text)
        self.last_error = text

    async def _serve(self, client: Client) -> None:
        primary = await client.look_on()
        if primary is not None and primary % EPOCH != self.mandate.address:
            if self._has_served:
                raise Displaced
            if self.mandate.turn is None:
                raise SwitchError(f"another controller is its primary, with election id {primary}")
        await client.claim(self.mandate.address)
        self._has_served = True
        found = await self._attach(client)
        self._client = client
        self._owner.pipeline_found(self._index, self.codec.first_release)
        self._owner.switch_connected(self._index, found)
        self.last_error = ""
        held = sum(map(len, found.values()))
        log.info("switch %s: connected; it holds %d entries", self.settings.grpc, held)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._write_bulk(client))
            tasks.create_task(self._finish_urgent())
            if self._packets:
                self._packets.open()
                tasks.create_task(self._packets.send_all(client, self.codec))
            tasks.create_task(self._audit(client))
            tasks.create_task(self._count_misdirected())
            if self.reconciler.unread:
                tasks.create_task(self._read_misses(client))
            self._changed()
            async for packet in client.packets(self._packet_refused):
                if self._packets:
                    port = self.codec.ingress_port(packet)
                    self._packets.receive(packet.payload, port, time.monotonic())

    def _packet_refused(self, words: str) -> None:
        if self._packets:
            self._packets.refused()
        text = f"switch {self.settings.grpc} refused to send a packet: {words}"
        self._owner.outbox.warn_rarely(f"refused packet {self._index}", text, time.monotonic())
        self._changed()

    async def _attach(self, client: Client) -> Entries:
        """See to it that our pipeline runs, and read what its tables hold."""
        loaded = await client.loaded_pipeline()
        needs_loading = self._needs_loading(loaded)
        self._has_attached = True
        if loaded is not None and targets.is_ours(loaded.p4info):
            codec = Codec(loaded.p4info, self._cpu_port)
            found = await client.read_entries(codec, Table if needs_loading else AUDITED)
            if not needs_loading:
                found = {table: found[table] for table in AUDITED}
            self._owner.adopt(found, time.monotonic())
            if not needs_loading:
                self.codec = codec
                await client.sweep(codec)
                return found
        log.info("switch %s: loading the pipeline", self.settings.grpc)
        await client.load_pipeline(self._pipeline)
        return await client.read_entries(self.codec)

    def _needs_loading(self, loaded: p4r.ForwardingPipelineConfig | None) -> bool:
        ours_to_load = bool(self._pipeline.device_config)
        try:
            needed = targets.needs_loading(self.settings, self._pipeline, loaded)
            if loaded is not None and not ours_to_load:
                self._require_room(loaded.p4info)
        except RunError as error:
            if self._has_attached and not ours_to_load:
                # The switch has restarted, and whoever loaded it before will do so again.
                raise SwitchError(str(error).splitlines()[0].rstrip(".")) from None
            raise
        return needed

    async def _read_misses(self, client: Client) -> None:
        """This can be a million entries, so everything else goes on meanwhile.

        But BMv2 takes no write while it gathers them, and cannot be asked for a part. So what
        has piled up goes first: after a takeover, that may well be a failover.
        """
        while self.reconciler.pending > len(self.reconciler.refused):
            await asyncio.sleep(_IN_STEP_POLL_S)
        found = await client.read_entries(self.codec, UNAUDITED)
        held = {table: found[table] for table in UNAUDITED}
        steps = self._owner.tables.take_in_misses(self._index, held)
        while list(islice(steps, _MISSES_A_SLICE)):
            await asyncio.sleep(0)
        self._changed()

    async def _audit(self, client: Client) -> None:
        while True:
            await asyncio.sleep(self.mandate.audit_s)
            self.reconciler.begin_audit()
            if drifted := self.reconciler.audit(await client.read_entries(self.codec, AUDITED)):
                self.repairs += drifted
                log.warning(
                    "switch %s: repairing %d entries that we did not write",
                    self.settings.grpc,
                    drifted,
                )
                self._changed()
            await client.sweep(self.codec)

    async def _count_misdirected(self) -> None:
        while True:
            await asyncio.sleep(max(COUNT_EVERY_S, self.counters.kept_s))
            packets: Counter[Key] = Counter()
            for table in Table.MISDIRECTED, Table.MISDIRECTED6:
                if self._owner.tables.wanted[table]:
                    packets.update(await self.counters.packets(table))
            if packets:
                self._on_misdirected(packets)
                self._changed()

    def flush(self) -> None:
        """Start the urgent writes at once, and wake the rest."""
        if self._client is None:
            return
        if self.reconciler.has_urgent and (writes := self.reconciler.take_urgent()):
            started = time.monotonic()
            if not self.urgent_under_way:
                self.urgent_since = started
            self.urgent_under_way += 1
            call = self._client.write(self.codec, writes)
            self._urgent.put_nowait(self._await_urgent(call, writes, started))
        if self.reconciler.has_bulk:
            self._bulk_due.set()
        if self._packets:
            self._packets.wake()

    async def _await_urgent(
        self, call: Awaitable[list[tuple[Result, str]]], writes: list[Write], started: float
    ) -> None:
        outcomes = await call
        self.urgent_under_way -= 1
        took_s = time.monotonic() - started
        batch = Failover(len(writes), round(took_s * 1000, 2))
        if self.is_failover(writes):
            self.last_failover, self.last_failover_at = batch, round(time.time(), 3)
        self.on_failover(took_s)
        log.info("switch %s: %d urgent writes in %g ms", self.settings.grpc, *batch)
        self._finish(writes, outcomes)

    async def _finish_urgent(self) -> None:
        while True:
            await (await self._urgent.get())

    async def _write_bulk(self, client: Client) -> None:
        limit = BULK_BATCH if self.codec.notes is None else NOTED_BULK_BATCH
        while True:
            await self._bulk_due.wait()
            self._bulk_due.clear()
            while writes := self.reconciler.take_bulk(limit):
                self._finish(writes, await client.write(self.codec, writes))

    def _finish(self, writes: list[Write], outcomes: list[tuple[Result, str]]) -> None:
        if not self.reconciler.connected:
            return
        now = time.monotonic()
        self.writes += len(writes)
        results = []
        for write, (result, words) in zip(writes, outcomes, strict=True):
            results.append((write, result))
            if result is Result.REFUSED:
                self.refusals += 1
                self._owner.outbox.warn_rarely(
                    f"refused {self._index} {write.table}",
                    f"switch {self.settings.grpc} refused to {write.operation.value} an entry "
                    f"of {write.table}, which may be full: {words}",
                    now,
                )
        self._owner.written(self._index, results, now)
        self._changed()

    def send(self, request: ArpRequest | EchoOrder) -> None:
        if self._client and self._packets and request.switch in (None, self._index):
            self._packets.add(request)
