"""Records what the peers say as MRT (RFC 6396), for `replay` and for bgpdump."""

import asyncio
import logging
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

from supercharger.bgp.recordings import mrt
from supercharger.bgp.recordings.rotation import Rotation
from supercharger.bgp.wire.updates import ENDS_OF_RIB, UpdateEncoder
from supercharger.config import Peer
from supercharger.config.monitoring import Recording
from supercharger.core.engine import Engine
from supercharger.core.routing.adj_rib_in import NO_ROUTES, Route
from supercharger.core.routing.backlog import Backlog
from supercharger.core.routing.channels import concerned
from supercharger.model.addresses import Address, Prefix, family_of
from supercharger.model.events import BgpEvent, EndOfRib, SessionDown, SessionUp, Update

log = logging.getLogger("supercharger.bgp.recordings.writer")

MB = 10**6
MAX_QUEUED_BYTES = 32 * MB
WRITE_EVERY_S = 0.1
RETRY_AFTER_S = 30.0

_CHUNK = 1 << 15
_TABLE_SLICE = 50
_TABLE_SLICES_A_WRITE = 100


class Recorder:
    """Encodes on the event loop. A thread does the writing, and touches nothing but the files.

    Old files are deleted, so a new one starts with the table, told again as announcements.
    """

    def __init__(self, settings: Recording, engine: Engine) -> None:
        self.working = True
        self.written_bytes = 0
        self.gaps = 0
        self._engine = engine
        self._files = Rotation(settings.directory, settings.file_mb * MB, settings.total_mb * MB)
        self._encoder = UpdateEncoder()
        self._asns: dict[Address, int] = {}
        self._chunks: list[bytearray] = []
        self._queued = self._writing = 0
        self._ribs = engine.rib, engine.site.import_policy.rejected
        self._untold = [Backlog(rib.table) for rib in self._ribs]
        self._table_bytes = self._news_bytes = 0
        self._start_afresh()
        for reports in engine.beside.reports.values() if engine.beside else ():
            reports.on_event = self.record

    @property
    def pending(self) -> int:
        """Bytes and prefixes that are still to be written."""
        return self._queued + self._writing + sum(map(len, self._untold))

    def record(self, event: BgpEvent) -> None:
        """Call this with each event that the engine gets, in the same order."""
        peer = self._engine.site.peers.get(event.neighbour)
        if not (self.working and peer and isinstance(peer.settings, Peer)):
            return
        # Each family goes under its own address, as if it had a session to itself.
        for channel, part in concerned(peer, event) if peer.carried else [(peer, event)]:
            self._asns[channel.address] = peer.settings.asn
            self._record(channel.address, part)

    def _record(self, address: Address, event: BgpEvent) -> None:
        match event:
            case Update():
                self._news_bytes += self._add_update(Update(address, *event[1:]))
            case EndOfRib():
                self._add(address, ENDS_OF_RIB[family_of(address)])
            case SessionUp():
                self._add(address, mrt.UP)
            case SessionDown():
                self._add(address, mrt.DOWN)
        if self._queued > MAX_QUEUED_BYTES:
            self._stop("the disk does not keep up")

    async def run(self) -> None:
        """Write until cancelled, and then what is left."""
        disk, loop = ThreadPoolExecutor(1, "recording"), asyncio.get_running_loop()
        try:
            while True:
                await self._write(disk)
                if self.working:
                    self._end_removed_peers()
                    await (
                        self._tell_table() if any(self._untold) else asyncio.sleep(WRITE_EVERY_S)
                    )
                    continue
                await asyncio.sleep(RETRY_AFTER_S)
                if await loop.run_in_executor(disk, self._files.has_room):
                    log.info("recording in %s again", self._files.directory)
                    self._start_afresh()
        finally:
            disk.submit(self._files.append, self._take())
            disk.submit(self._files.close)
            await asyncio.to_thread(disk.shutdown)

    async def _write(self, disk: ThreadPoolExecutor) -> None:
        self._writing = self._queued
        if not (chunks := self._take()):
            return
        try:
            # Shielded, because a cancelled write that had not begun would leave a silent gap.
            writing = asyncio.wrap_future(disk.submit(self._files.append, chunks))
            rotated = await asyncio.shield(writing)
        except OSError as error:
            self._take()
            self._stop(error.strerror or str(error))
            return
        finally:
            self._writing = 0
        self.written_bytes += sum(map(len, chunks))
        # A table too large for one file must not fill every file that follows.
        if rotated and not any(self._untold) and self._news_bytes >= self._table_bytes:
            self._sweep()

    def _take(self) -> list[bytearray]:
        chunks, self._chunks, self._queued = self._chunks, [], 0
        return chunks

    def _stop(self, cause: str) -> None:
        if self.working:
            self.working = False
            self.gaps += 1
            log.error(
                "cannot record in %s: %s. Routing is not affected.", self._files.directory, cause
            )

    def _start_afresh(self) -> None:
        """Whatever earlier files say of a peer's routes may be wrong by now."""
        self.working = True
        for address, peer in self._engine.site.peers.items():
            if isinstance(peer.settings, Peer):
                self._asns[address] = peer.settings.asn
                self._add(address, mrt.DOWN)
                if peer.session:
                    self._add(address, mrt.UP)
        self._sweep()

    def _end_removed_peers(self) -> None:
        """A peer that leaves the config makes no event."""
        for address in self._asns.keys() - self._engine.site.peers.keys():
            self._add(address, mrt.DOWN)
            del self._asns[address]

    def _sweep(self) -> None:
        self._table_bytes = self._news_bytes = 0
        for rib, untold in zip(self._ribs, self._untold, strict=True):
            untold.clear()
            if rib.table:
                untold.sweep()

    async def _tell_table(self) -> None:
        """Each route as received, at that moment, so updates may come in between."""
        for _ in range(_TABLE_SLICES_A_WRITE):
            prefixes: dict[Route, list[Prefix]] = defaultdict(list)
            for rib, untold in zip(self._ribs, self._untold, strict=True):
                for prefix in untold.take(_TABLE_SLICE):
                    for route in rib.table.get(prefix, NO_ROUTES).routes:
                        prefixes[route].append(prefix)
            for route, announced in prefixes.items():
                peer = route.session.neighbour
                if route.session is peer.session and peer.address in self._asns:
                    update = Update(peer.address, route.received, announced)
                    self._table_bytes += self._add_update(update)
            await asyncio.sleep(0)
            if not (any(self._untold) and self.working):
                return

    def _add_update(self, update: Update) -> int:
        messages, _ = self._encoder.encode(update)
        return sum([self._add(update.neighbour, message) for message in messages])

    def _add(self, peer: Address, body: bytes) -> int:
        local, family = self._engine.config.controller, family_of(peer)
        # Beside the router we need no address in a peer's family.
        ends = (peer, self._asns[peer]), (local.addresses.get(family, family.mark), local.asn)
        record = mrt.encode(time.time_ns() // 1000, *ends, body)
        if not self._chunks or len(self._chunks[-1]) >= _CHUNK:
            self._chunks.append(bytearray())
        self._chunks[-1] += record
        self._queued += len(record)
        return len(record)
