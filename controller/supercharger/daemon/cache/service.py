"""The daemon's side of the caches: traffic sources, rounds and miss switches."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable
from itertools import islice
from pathlib import Path

from supercharger.control import Answer
from supercharger.core.cache.feature import Cache
from supercharger.core.dataplane.entries import Table
from supercharger.core.engine import Engine
from supercharger.daemon.cache import store, worker
from supercharger.daemon.cache.counters import CounterReader
from supercharger.daemon.control_server import Request
from supercharger.errors import InputError, RunError
from supercharger.flows.collector import Collector
from supercharger.flows.files import read_traffic
from supercharger.model.addresses import Address, Family
from supercharger.switch.primary import SwitchLink
from supercharger.textfile import version_of
from supercharger.views import cache as views

log = logging.getLogger("supercharger.caching.live")

_POLL_S = 0.05
_FILE_POLL_S = 1.0
_STORE_EVERY_S = 0.5
_STORE_REST = 9
"""Times as long as the writing took, so that a large FIB takes a tenth of a core at most."""
_SAMPLES_A_SLICE = 2000
_ROWS_A_SLICE = 200


class Caching:
    def __init__(
        self, engine: Engine, links: list[SwitchLink], changed: Callable[[], None]
    ) -> None:
        self._engine = engine
        self._settings = engine.config.cache
        self._caches = engine.caches
        self._links = links
        self._changed = changed
        self.miss_links = {
            owner: SwitchLink(owner.settings, owner, 0, changed)
            for owner in dict.fromkeys(cache.miss_switch for cache in self._caches.values())
            if owner
        }
        cached = {cache.table.family for cache in self._caches.values()}
        self._families = [family for family in Family if family in cached]
        # An export over either family may tell of both.
        self._by_exporter = {
            address: [cache for cache in self._caches.values() if cache.router.name == router.name]
            for router in (engine.config.routers if self._caches else ())
            if router.fib_sizes
            for address in router.addresses.values()
        }
        address, port = engine.config.controller.address, self._settings.netflow_port
        self.collector = Collector(address, port, self._by_exporter, self._on_flows, self._families)

    def flush(self) -> None:
        for link in self.miss_links.values():
            link.flush()

    async def run(self) -> None:
        if not self._caches:
            return
        settings = self._settings
        async with asyncio.TaskGroup() as tasks:
            # In a pair it is the partner that carries on, and it starts from the default route.
            for cache in () if self._engine.config.standby else self._caches.values():
                tasks.create_task(self._store(cache))
            for link in self.miss_links.values():
                tasks.create_task(link.run())
            for cache in self._caches.values():
                tasks.create_task(self._rounds(cache))
            for address in self._engine.config.controller.addresses.values():
                if settings.netflow:
                    tasks.create_task(self._collect(address))
            if settings.traffic_file:
                tasks.create_task(self._watch(settings.traffic_file))
            tables = [cache.table for cache in self._caches.values()]
            for link in self._links if settings.counters else ():
                tasks.create_task(self._count(CounterReader(link, tables)))

    async def _store(self, cache: Cache) -> None:
        """Take over the router's entries from the last controller, and keep them for the next."""
        path = store.path_for(self._engine.config, cache.router.address)
        try:
            # Not in a thread: this must be over before any neighbour's table is in.
            cache.inherit(store.load(path, cache.table.family))
        except InputError as error:
            log.warning("%s. The cache starts empty", error)
        cache.rounds.saved = 0
        while True:
            await asyncio.sleep(_STORE_EVERY_S)
            if cache.rounds.saved != (changes := cache.counts["changes"]):
                started = time.monotonic()
                try:
                    await asyncio.to_thread(store.save, path, cache.export())
                except OSError as error:
                    text = f"cannot write {path}: {error.strerror}. A restart will empty the cache"
                    self._engine.outbox.warn_rarely("cache file", text, time.monotonic())
                cache.rounds.saved = changes
                self._changed()
                await asyncio.sleep((time.monotonic() - started) * _STORE_REST)

    async def _rounds(self, cache: Cache) -> None:
        while True:
            await asyncio.sleep(_POLL_S)
            if job := cache.rounds.take_job():
                self._check_room(cache)
                try:
                    cache.rounds.finish(job, await worker.compute(job))
                except worker.WorkerError as error:
                    log.error(
                        "%s: the cache's chooser failed: %s", cache.out.neighbour.label, error
                    )
                    cache.rounds.finish(job, None)
                self._changed()

    def _holders(self, cache: Cache) -> list[SwitchLink]:
        return [self.miss_links[cache.miss_switch]] if cache.miss_switch else self._links

    def _check_room(self, cache: Cache) -> None:
        table = cache.misses.table
        wanted = len(cache.misses.tables.wanted[table])
        for link in self._holders(cache):
            size = link.codec.tables[table].size if table in link.codec.tables else 0
            if wanted > size:
                log.warning(
                    "switch %s: %s has room for %d of %d prefixes. The rest follow a "
                    "shorter prefix or are dropped: name a miss_switch",
                    *(link.settings.grpc, table, size, wanted),
                )

    # Traffic

    async def _collect(self, address: Address) -> None:
        while True:
            try:
                await self.collector.run(address)
            except RunError as error:
                # Forwarding is right without traffic figures, so this must not stop the daemon.
                log.error("%s; trying again in %g s", error, self._settings.round_s)
                await asyncio.sleep(self._settings.round_s)

    def _on_flows(self, exporter: Address, flows: list[tuple[Address, int]]) -> None:
        for cache in self._by_exporter[exporter]:
            cache.traffic.add("netflow", flows)

    async def _watch(self, path: Path) -> None:
        """Count the file each time that it has been written anew, and then left alone."""
        counted = seen = version_of(path)
        await self._read(path)
        while True:
            await asyncio.sleep(_FILE_POLL_S)
            before, seen = seen, version_of(path)
            if seen == before != counted:
                counted = seen
                await self._read(path)

    async def _read(self, path: Path) -> None:
        try:
            octets = await asyncio.to_thread(read_traffic, path, log.warning, self._families)
        except InputError as error:
            log.warning("cache.traffic_file: %s", error)
        else:
            await self._add("file", octets.items())

    async def _count(self, reader: CounterReader) -> None:
        while True:
            await asyncio.sleep(self._settings.round_s)
            await self._add("counters", (await reader.read()).items())

    async def _add(self, source: str, samples: Iterable[tuple[Address, int]]) -> None:
        remaining = iter(samples)
        while some := list(islice(remaining, _SAMPLES_A_SLICE)):
            for cache in self._caches.values():
                cache.traffic.add(source, some)
            await asyncio.sleep(0)

    async def cache(self, request: Request) -> AsyncIterator[Answer]:
        """Answers `show cache`."""
        yield {"caches": [], "collector": dict(self.collector.counts)}
        for cache in self._caches.values():
            name, missed = cache.router.name, 0
            for link in self._links:
                paths = await link.counters.packets(Table.MISS_PATH)
                missed += paths.get(cache.misses.path_key, 0)
            holders = [link.settings.grpc for link in self._holders(cache)]
            yield {"caches": [{**views.summary(cache), "missed_packets": missed, "on": holders}]}
            prefixes = iter(list(cache.fib.entries.ordered) if request.get("entries") else ())
            while some := list(islice(prefixes, _ROWS_A_SLICE)):
                held = [prefix for prefix in some if prefix in cache.fib.entries.labels]
                yield {"entries": [{"router": name, **views.entry(cache, p)} for p in held]}
