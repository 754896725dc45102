"""Prometheus metrics. A scrape reads counts that the engine keeps anyway, and never the table."""

import asyncio
import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TypeAlias, TypeVar

from prometheus_client import Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from supercharger.core.beside.role import BesideRole
from supercharger.core.cache.miss_path import MissSwitch
from supercharger.core.dataplane.entries import Key, Table
from supercharger.core.engine import Engine
from supercharger.core.routing.neighbours import Health
from supercharger.daemon import logs
from supercharger.daemon.metrics_server import ScrapeServer
from supercharger.daemon.recorder import Recorder
from supercharger.flows.collector import Collector
from supercharger.model.addresses import Family, family_of
from supercharger.rpki.feed import RpkiFeed
from supercharger.switch.primary import SwitchLink
from supercharger.views.cache import summary
from supercharger.views.echoes import WITNESSES, echoes
from supercharger.views.links import links as link_rows
from supercharger.views.roles import view_of

FAILOVER_BUCKETS_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 5)
SWITCH_TIMEOUT_S = 2.0
_SAMPLES_A_SLICE = 40
_PREFIX = "supercharger_"

_Item = TypeVar("_Item")
_Row: TypeAlias = tuple[Sequence[str], float]
_Read: TypeAlias = Callable[[_Item], float | None]
Source: TypeAlias = Callable[[], Iterable[Metric]]


def family(name: str, meaning: str, labels: Sequence[str], rows: Iterable[_Row]) -> Metric:
    """A counter if the name ends in `_total`, and otherwise a gauge."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(_PREFIX + name, meaning, labels=labels)
    for values, number in rows:
        metric.add_metric(values, number)
    return metric


def single(name: str, meaning: str, number: float) -> Metric:
    return family(name, meaning, (), [((), number)])


def _each(label: str, items: dict[str, _Item]) -> Callable[[str, str, _Read[_Item]], Metric]:
    """Makes families with a sample for each item, unless what is read of it is None."""
    return lambda name, meaning, read: family(
        name, meaning, [label], (([key], n) for key in items if (n := read(items[key])) is not None)
    )


def _each_channel(
    label: str, items: Mapping[tuple[str, Family], _Item], with_family: bool
) -> Callable[[str, str, _Read[_Item]], Metric]:
    """The same with a `family` label too, which a site with IPv4 alone does without."""
    labels = (label, "family")[: 1 + with_family]
    return lambda name, meaning, read: family(
        name,
        meaning,
        labels,
        ((key[: len(labels)], n) for key in items if (n := read(items[key])) is not None),
    )


class Metrics:
    def __init__(
        self, engine: Engine, links: Sequence[SwitchLink], recorder: Recorder | None = None
    ) -> None:
        self._engine, self._view = engine, view_of(engine)
        self._links = dict.fromkeys(links, engine.tables)
        self._recorder = recorder
        self._has_ipv6 = Family.IPV6 in engine.config.families
        self._failovers = Histogram(
            _PREFIX + "failover_seconds",
            "From the decision to move traffic until the switch has confirmed it.",
            ["switch"],
            buckets=FAILOVER_BUCKETS_S,
            registry=None,
        )
        for link in links:
            link.on_failover = self._failovers.labels(link.settings.grpc).observe
        self.sources: list[Source] = [
            self._neighbours,
            self._echoes,
            self._routers,
            self._switches,
            self._swift,
            self._controller,
            ProcessCollector(registry=None).collect,
        ]

    def watch_caches(
        self, collector: Collector, miss_links: Mapping[MissSwitch, SwitchLink]
    ) -> None:
        self._links |= {link: owner.tables for owner, link in miss_links.items()}
        if self._engine.caches:
            self.sources.append(lambda: self._caches(collector))

    def _beside(self, role: BesideRole, crossed: Mapping[Key, int]) -> Iterator[Metric]:
        doubts = {(router.name, router.family): each for router, each in role.reports.items()}
        meaning = "1 while the router's routes are not all known, so that it gets no copies."
        in_doubt = _each_channel("router", doubts, self._has_ipv6)
        yield in_doubt("routes_in_doubt", meaning, lambda reports: reports.doubt is not None)
        rows = {row["name"]: row for row in link_rows(role, crossed, {})}
        meaning = "Prefixes whose copy leads to this link."
        yield _each("link", rows)("link_protected_prefixes", meaning, lambda row: row["protected"])
        ways = [((name, "router"), row["from_router"]) for name, row in rows.items()]
        ways += [((name, "peers"), row["from_peers"]) for name, row in rows.items()]
        meaning = "Packets that have come in at one end of the link."
        yield family("link_packets_total", meaning, ("link", "side"), ways if crossed else ())

    def watch_rpki(self, feed: RpkiFeed) -> None:
        self.sources.append(lambda: _rpki(feed))

    async def run(self) -> None:
        settings = self._engine.config.metrics
        if settings.enabled:
            await ScrapeServer(settings.address, settings.port, self.render).run()

    async def render(self) -> bytes:
        """The page, made in slices between which a failover goes first."""
        counters = await self._switch_counters()
        pieces = []
        sources: list[Source] = [*self.sources, lambda: counters]
        for source in sources:
            for metric in source():
                for piece in _exposed(metric):
                    pieces.append(piece)
                    await self._give_way()
        return b"".join(pieces)

    async def _give_way(self) -> None:
        await asyncio.sleep(0.005 if any(link.urgent_under_way for link in self._links) else 0)

    async def _switch_counters(self) -> list[Metric]:
        drops: list[_Row] = []
        misses: list[_Row] = []
        crossed: dict[Key, int] = {}
        beside = self._engine.beside

        async def read(link: SwitchLink) -> None:
            switch, caches = link.settings.grpc, self._engine.caches.values()
            # A router's families share one counter.
            keys = {cache.router.name: cache.misses.path_key for cache in caches}
            # A switch that hangs must not take the other metrics with it.
            with suppress(TimeoutError):
                async with asyncio.timeout(SWITCH_TIMEOUT_S):
                    counters = link.counters
                    dropped = await counters.drops(recent=True)
                    drops.extend([((switch, why), n) for why, n in dropped.items()])
                    if beside:
                        crossed.update(await counters.packets(Table.LINK, recent=True))
                    paths = await counters.packets(Table.MISS_PATH, recent=True) if caches else {}
                    misses.extend(
                        ((switch, name), paths[key]) for name, key in keys.items() if key in paths
                    )

        await self._give_way()
        await asyncio.gather(*map(read, self._links))
        return [
            family("dropped_packets_total", "Packets dropped.", ("switch", "reason"), drops),
            family("missed_packets_total", "Misses of the cache.", ("switch", "router"), misses),
            *(self._beside(beside, crossed) if beside else ()),
        ]

    def _neighbours(self) -> Iterator[Metric]:
        known = self._engine.site.peers | self._engine.neighbours
        neighbours = {(n.name, n.family): n for n in known.values()}
        each = _each_channel("neighbour", neighbours, self._has_ipv6)
        width = 1 + self._has_ipv6
        by_reason = *("neighbour", "family")[:width], "reason"
        yield each("session_up", "1 while BGP is established.", lambda n: n.session is not None)
        meaning = "1 while it is back from a failure, but not yet trusted."
        yield each("held_down", meaning, lambda n: n.health is Health.RECOVERING)
        yield each("drained", "1 while `drain --peer` keeps traffic off it.", lambda n: n.drained)
        yield each("failures_total", "Times that it was taken for down.", lambda n: n.failures)
        yield each("routes", "Routes that are held from it.", lambda n: n.prefixes)
        yield family(
            "ignored_routes_total",
            "Routes and messages that were not used.",
            by_reason,
            (
                ((*key[:width], why), k)
                for key, n in neighbours.items()
                for why, k in n.ignored.items()
            ),
        )
        yield family(
            "rejected_routes",
            "Routes that are held from it as rejected.",
            by_reason,
            (
                ((*key[:width], why), k)
                for key, n in neighbours.items()
                for why, k in n.rejected.items()
            ),
        )
        with_bfd = {
            key: n for key, n in neighbours.items() if n.settings.bfd and n.session_end is n
        }
        each = _each_channel("neighbour", with_bfd, self._has_ipv6)
        yield each("bfd_up", "1 while BFD is up.", lambda n: n.bfd_up)
        yield each("bfd_failures_total", "Times that BFD went down.", lambda n: n.bfd_failures)

    def _echoes(self) -> Iterator[Metric]:
        engine, width = self._engine, 1 + self._has_ipv6
        hops = (hop for hop in engine.hops.by_address.values() if hop.speaker)
        rows = {(hop.name, family_of(hop.address)): echoes(engine, hop) for hop in hops}
        yield family(
            "failures_seen_total",
            "Its failures, by what saw each first.",
            (*("neighbour", "family")[:width], "by"),
            (
                ((*key[:width], by), row["failures_seen_by"].get(by, 0))
                for key, row in rows.items()
                for by in WITNESSES
            ),
        )
        # A standby orders no echoes.
        rows = {k: r for k, r in rows.items() if r["echo"] != "off" and engine.ha_role == "primary"}
        each = _each_channel("neighbour", rows, self._has_ipv6)
        meaning = "1 while the switch would fail over by itself."
        yield each("echo_armed", meaning, lambda row: row["echo"] == "armed")
        meaning = "1 while it is a last resort for want of echoes."
        yield each("echo_stopped", meaning, lambda row: row["echo"] == "stopped")
        meaning = "Verdicts that a late echo has undone."
        yield each("echo_late_total", meaning, lambda row: row["echo_late"])

    def _routers(self) -> Iterator[Metric]:
        view = self._view
        clients = {
            (name, c.family): c for name in view.clients for c in view.clients[name].channels
        }
        sent = {key: view.sent(client) for key, client in clients.items()}
        each = _each_channel("router", sent, self._has_ipv6)
        meaning = "Prefixes that the router has been sent."
        yield each("prefixes", meaning, lambda sent: sent.get("prefixes"))
        meaning = "Those of them that have a tag."
        yield each("protected_prefixes", meaning, lambda sent: sent.get("protected"))
        yield each("pending_prefixes", "Prefixes that wait to be sent.", lambda s: s.get("pending"))
        # Beside the router, each link has a pool.
        clients |= {(c.name, c.family): c for c in view.holders(list(clients.values()))}
        pools = {
            key: [c for c in one.channels if c.family is key[1]] for key, one in clients.items()
        }
        each_pool = _each_channel("router", pools, self._has_ipv6)
        meaning = "Virtual next hops in use."
        yield each_pool("virtual_next_hops", meaning, lambda own: sum(c.pool.in_use for c in own))
        meaning = "Virtual next hops that a new tag could get now."
        yield each_pool(
            "virtual_next_hops_free", meaning, lambda own: max(min(c.free for c in own), 0)
        )

    def _switches(self) -> Iterator[Metric]:
        links = {link.settings.grpc: link for link in self._links}
        each = _each("switch", links)
        yield each("switch_connected", "1 while P4Runtime is up.", lambda s: s.reconciler.connected)
        yield each(
            "pending_writes", "Entries that are not yet right.", lambda s: s.reconciler.pending
        )
        yield each("writes_total", "Entries written, or tried.", lambda s: s.writes)
        yield each("refused_writes_total", "Writes that it refused.", lambda s: s.refusals)
        yield each("repairs_total", "Entries that an audit found changed.", lambda s: s.repairs)
        wanted = {link.settings.grpc: tables.wanted for link, tables in self._links.items()}
        labels = "switch", "table"
        tables = [(s, *table) for s, link in links.items() for table in link.codec.tables.items()]
        entries = (((switch, name), len(wanted[switch][name])) for switch, name, _ in tables)
        yield family("table_entries", "Entries that the table should hold.", labels, entries)
        sizes = (((switch, name), table.size) for switch, name, table in tables)
        yield family("table_size", "Entries that the table has room for.", labels, sizes)
        for metric in self._failovers.collect():
            metric.samples = [s for s in metric.samples if not s.name.endswith("_created")]
            yield metric

    def _swift(self) -> Iterator[Metric]:
        swift = self._engine.swift
        yield single("reroutes", "AS links that are rerouted now.", len(swift.reroutes.rules))
        yield single("inferences_total", "Inferences that blamed a link.", swift.inferences)

    def _caches(self, collector: Collector) -> Iterator[Metric]:
        caches = {(c.router.name, c.table.family): summary(c) for c in self._engine.caches.values()}
        each = _each_channel("router", caches, self._has_ipv6)
        yield each("fib_size", "Entries that the router may be given.", lambda c: c["fib_size"])
        yield each("fib_entries", "Those in use.", lambda c: c["entries"])
        yield each("cache_rounds_total", "Choices made.", lambda c: c["rounds"])
        yield each("cache_changes_total", "Entries changed.", lambda c: c["changes"])
        meaning = "The share of bytes that the last round expects to miss."
        yield each("cache_miss_ratio", meaning, lambda c: c["miss_share"])
        rows = (([kind], n) for kind, n in collector.counts.items() if kind != "bytes")
        yield family("collector_input_total", "What the flow collector got.", ["kind"], rows)

    def _controller(self) -> Iterator[Metric]:
        yield single(
            "primary", "1 on the primary, 0 on a standby.", self._engine.ha_role == "primary"
        )
        meaning = "1 while `drain` has taken the tags out of use."
        yield single("switch_drained", meaning, self._view.drained)
        cut_off = self._engine.liveness.cut_off
        yield single("own_link_lost", "1 while nothing reaches the controller.", cut_off)
        yield single("log_dropped_lines_total", "Lines that nobody read.", logs.dropped_lines())
        if recorder := self._recorder:
            yield single("recording_up", "1 while BGP is being recorded.", recorder.working)
            yield single("recording_bytes_total", "Bytes recorded.", recorder.written_bytes)
            yield single("recording_gaps_total", "Times that it had to stop.", recorder.gaps)


def _rpki(feed: RpkiFeed) -> Iterator[Metric]:
    if feed.config:
        status = feed.status
        yield single("rpki_up", "1 while a validator or the file gives sound data.", status["up"])
        yield single("rpki_vrps", "VRPs in use. With none, no route is invalid.", status["vrps"])
        if status["age_s"] is not None:
            yield single("rpki_age_seconds", "Since they were last confirmed.", status["age_s"])


class _Alone(list[Metric]):
    def collect(self) -> list[Metric]:
        return self


def _exposed(metric: Metric) -> Iterator[bytes]:
    """A family's text in pieces, since an exchange has hundreds of samples in one."""
    for start in range(0, len(metric.samples) or 1, _SAMPLES_A_SLICE):
        part = copy.copy(metric)
        part.samples = metric.samples[start : start + _SAMPLES_A_SLICE]
        text = generate_latest(_Alone([part]))
        yield text.split(b"\n", 2)[2] if start else text
