"""The control socket's commands: questions to the engine and the switches, reload and drain."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from itertools import chain, islice
from math import inf
from pathlib import Path
from typing import Any

from supercharger.bmp.station import Station
from supercharger.checks import preflight
from supercharger.config import Config
from supercharger.config.beside import BesideConfig
from supercharger.control import Answer
from supercharger.core import reload
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import SHARED, Key, Table
from supercharger.core.engine import Engine
from supercharger.core.liveness.beside import LinkLiveness
from supercharger.daemon import crashes
from supercharger.daemon.control_server import Command, Request
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Prefix,
    end_of,
    family_of,
    parse_address,
    parse_prefix,
    prefix_family,
)
from supercharger.model.five_tuple import Packet
from supercharger.switch.primary import SwitchLink
from supercharger.views import acl, checkup, steering
from supercharger.views.explain import explain
from supercharger.views.links import links
from supercharger.views.roles import view_of
from supercharger.views.routes import PrefixRow

log = logging.getLogger("supercharger.operations")

DEFAULT_ROUTES = 100
_ROWS_A_SLICE = 50
_SCAN_A_SLICE = 10_000
_NAMES_IN_AN_ERROR = 20


class Commands:
    def __init__(
        self,
        engine: Engine,
        links: list[SwitchLink],
        path: Path,
        configured: Callable[[Config], None],
    ) -> None:
        """`configured` passes a config that the engine has taken on to the edges."""
        self._engine, self._view, self._links = engine, view_of(engine), links
        self._path, self._configured = path, configured
        self.station: Station | None = None
        self._one_at_a_time = asyncio.Lock()
        answers: list[Command] = [self.peers, self.groups, self.tags, self.routes, self.reroutes]
        answers += self.acl, self.policies, self.explain, self.switch, self.reload, self.drain
        answers.append(self.links)
        answers.append(self.checkup)
        self.by_name = {answer.__name__: answer for answer in answers}

    async def _packets(self, table: Table) -> Counter[Key]:
        packets: Counter[Key] = Counter()
        for link in self._links:
            packets.update(await link.counters.packets(table))
        return packets

    def _clients(self, request: Request) -> list[Any]:
        """Each family of the router or participant that the request names, or of all."""
        name, known = str(request.get("router") or ""), self._view.clients
        if name and name not in known:
            some = ", ".join(islice(known, _NAMES_IN_AN_ERROR))
            more = ", ..." if len(known) > _NAMES_IN_AN_ERROR else ""
            kind = self._engine.config.client
            raise InputError(f"no {kind} is named {name!r}. There are: {some}{more}")
        named = [known[name]] if name else known.values()
        return [channel for client in named for channel in client.channels]

    async def peers(self, request: Request) -> AsyncIterator[Answer]:
        role, lost = self._engine.ha_role, self._engine.liveness.cut_off
        yield {"peers": [], "routers": [], "role": role, "own_link_lost": lost}
        for some in self._view.peers(self._clients(request)):
            yield some

    async def links(self, request: Request) -> AsyncIterator[Answer]:
        if not (role := self._engine.beside):
            raise InputError("only a controller beside its router has links")
        counters = await self._packets(Table.LINK), await self._packets(Table.TAG)
        yield {"links": list(links(role, *counters))}

    async def checkup(self, request: Request) -> AsyncIterator[Answer]:
        engine, config = self._engine, self._engine.config
        yield {"links": [], "link_pools": [], "feeds": {}, "monitoring": None}
        yield {"neighbour_entries": list(checkup.neighbour_entries(engine))}
        if not (engine.beside and isinstance(config, BesideConfig)):
            return
        if request.get("probe") and isinstance(engine.segment, LinkLiveness):
            engine.segment.ask_for_second_addresses()
        crossed, tagged = await self._packets(Table.LINK), await self._packets(Table.TAG)
        yield {
            "links": list(links(engine.beside, crossed, tagged)),
            "link_pools": list(checkup.link_pools(engine.beside, tagged)),
            "feeds": checkup.feeds(engine.beside, config),
            "monitoring": self.station and self.station.status(),
        }

    async def groups(self, request: Request) -> AsyncIterator[Answer]:
        packets = await self._packets(Table.BACKUP_GROUP)
        key_of = schema.backup_group.key
        yield {"groups": []}
        for rows in self._view.groups(self._clients(request), bool(request.get("router"))):
            yield {"groups": [{**row, "packets": packets[key_of(row["id"])]} for row in rows]}

    async def tags(self, request: Request) -> AsyncIterator[Answer]:
        clients, packets = self._clients(request), await self._packets(Table.TAG)
        for key, count in (await self._packets(Table.SHARED_TAG)).items():
            packets[schema.tag.key(router=SHARED, tag=schema.shared_tag.read(key).tag)] = count
        for client in self._view.holders(clients):
            yield {"tags": [], "pools": [self._view.pool(client)]}
            for tag in list(client.by_mac.values()):
                yield {"tags": [self._view.tag(client, tag, packets)]}

    async def routes(self, request: Request) -> AsyncIterator[Answer]:
        engine, view, client = self._engine, self._view, self._clients(request)[0]
        accepted, rejected = engine.rib.table, engine.site.import_policy.rejected.table

        def row(prefix: Prefix) -> PrefixRow:
            own = client.of_family(prefix_family(prefix))
            return view.prefix(own, prefix) | {"rejected": view.rejected(own, prefix)}

        try:
            within = parse_prefix(str(request["within"])) if request.get("within") else None
            left = int(request.get("limit", DEFAULT_ROUTES)) or len(accepted) + len(rejected)
        except (ValueError, TypeError) as error:
            raise InputError(str(error)) from None
        low, high = (0, inf) if within is None else (within, end_of(within))
        yield {"routes": [], "total": len(engine.rib.table), "more": False}
        prefixes: Iterator[Prefix] = iter(list(rejected))
        if not request.get("rejected"):
            prefixes = chain(list(accepted), (p for p in prefixes if p not in accepted))
        while scanned := list(islice(prefixes, _SCAN_A_SLICE)):
            inside = [p for p in scanned if low <= p < high]
            shown, left = inside[:left], left - len(inside)
            for start in range(0, len(shown), _ROWS_A_SLICE):
                rows = shown[start : start + _ROWS_A_SLICE]
                yield {"routes": list(map(row, rows))}
            yield {"more": left < 0}
            if left < 0:
                return

    async def reroutes(self, request: Request) -> AsyncIterator[Answer]:
        packets = await self._packets(Table.FAST_REROUTE)
        now, codes = time.monotonic(), self._engine.codes.active.items()
        yield {"reroutes": list(steering.reroutes(self._engine, packets, now, time.time() - now))}
        rows = [{"link": list(link), "code": c.number, "prefixes": c.prefixes} for link, c in codes]
        yield {"coded_links": rows}

    async def acl(self, request: Request) -> AsyncIterator[Answer]:
        rows = acl.rules(self._engine, await self._packets(Table.ACL_RULE))
        yield {"state": acl.state(self._engine), "rules": []}
        while some := list(islice(rows, _ROWS_A_SLICE)):
            yield {"rules": some}

    async def policies(self, request: Request) -> AsyncIterator[Answer]:
        if not (policies := self._view.policies):
            raise InputError(
                "only an exchange has policies, and this controller has no participants"
            )
        clients = self._clients(request)
        tables = {rule.table for rules in policies.rules.values() for rule in rules}
        packets = {table: await self._packets(table) for table in tables}
        for owner in dict.fromkeys(client.participant for client in clients):
            rows = []
            for rule in policies.rules[owner]:
                counted = sum(packets[rule.table][key] for key in rule.keys)
                rows.append({**steering.policy(policies, owner, rule), "packets": counted})
            yield {"policies": rows}

    async def explain(self, request: Request) -> AsyncIterator[Answer]:
        try:
            address = parse_address(str(request.get("address")))
        except ValueError as error:
            raise InputError(str(error)) from None
        packet = None
        if flow := request.get("flow"):
            try:
                fields = (int(flow[key]) for key in ("src_port", "dst_port", "protocol"))
                packet = Packet(int(flow["src"]), address, *fields)
            except (ValueError, TypeError, KeyError):
                raise InputError("the flow is not a five-tuple") from None
            if family_of(packet.src) is not family_of(address):
                raise InputError("the source and the destination must both be IPv4, or both IPv6")
            if family_of(packet.src) is not family_of(address):
                raise InputError("a packet's source and destination must be of one family")
        fragment = bool(flow and flow.get("fragment"))
        yield dict(explain(self._view, self._clients(request)[0].name, address, packet, fragment))

    async def switch(self, request: Request) -> AsyncIterator[Answer]:
        wanted = self._engine.tables.wanted
        switch_pair = self._engine.switch_pair
        for index, link in enumerate(self._links):
            row = {
                "grpc": link.settings.grpc,
                "target": link.settings.target,
                "connected": link.reconciler.connected,
                "last_error": link.last_error,
                "pending": link.reconciler.pending,
                "writes": link.writes,
                "refused": link.refusals,
                "repaired": link.repairs,
                "dead_ports": sorted(switch_pair.dead_ports[index]) if switch_pair else [],
                "last_failover": link.last_failover and link.last_failover._asdict(),
                "tables": {
                    name: {"entries": len(wanted[name]), "size": table.size}
                    for name, table in link.codec.tables.items()
                },
                "drops": await link.counters.drops(),
            }
            yield {"switches": [row]}

    async def reload(self, request: Request) -> AsyncIterator[Answer]:
        async with self._one_at_a_time:
            # Checking a long ACL takes a while, and a failover must not wait for it.
            config, warnings = await asyncio.to_thread(preflight.load, self._path)
            with crashes.fatal():
                changes = reload.apply(self._engine, config, str(self._path), time.monotonic())
                self._configured(config)
        for warning in warnings:
            log.warning("%s", warning)
        log.info("reloaded: %s", "; ".join(changes) or "nothing has changed")
        yield {"changes": changes, "warnings": warnings}

    async def reload_on_signal(self) -> None:
        try:
            async for _ in self.reload({}):
                pass
        except InputError as error:
            log.error("not reloaded, and nothing has changed: %s", error)

    async def drain(self, request: Request) -> AsyncIterator[Answer]:
        engine, draining = self._engine, not request.get("undo")
        with crashes.fatal():
            if request.get("peer") is None:
                engine.role.drain(draining)
            else:
                reload.drain_peer(engine, str(request["peer"]), draining, time.monotonic())
        paired, told = engine.config.standby is not None, self._view.tells_drained_peers
        yield {"drained": draining, "has_partner": paired, "peer_is_told": told}
        if engine.beside:
            yield {"copies_only": True}
