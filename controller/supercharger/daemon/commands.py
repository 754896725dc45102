"""Answers the control socket's questions from the engine and the switches' counters."""

import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from supercharger.control import Answer
from supercharger.core.dataplane.entries import Key, Table
from supercharger.core.engine import Engine
from supercharger.core.router.router_out import RouterOut
from supercharger.daemon.control_server import Command
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Address,
    Prefix,
    first_address,
    last_address,
    parse_address,
    parse_prefix,
)
from supercharger.model.five_tuple import Packet
from supercharger.switch.primary import SwitchLink
from supercharger.views import acl as acl_views
from supercharger.views import rows as views
from supercharger.views.explain import explain

Request = Mapping[str, Any]

DEFAULT_ROUTES = 100
_ROWS_A_SLICE = 50
_SCAN_A_SLICE = 10_000
_NAMES_IN_AN_ERROR = 20
_Named = TypeVar("_Named")


def named(request: Request, known: Mapping[str, _Named], kind: str) -> list[_Named]:
    """The one that the request names as its `router`, or all."""
    name = str(request.get("router") or "")
    if name and name not in known:
        some = ", ".join(islice(known, _NAMES_IN_AN_ERROR))
        more = ", ..." if len(known) > _NAMES_IN_AN_ERROR else ""
        raise InputError(f"no {kind} is named {name!r}. There are: {some}{more}")
    return [known[name]] if name else list(known.values())


class Queries:
    def __init__(self, engine: Engine[Any], links: list[SwitchLink]) -> None:
        self._engine = engine
        self._links = links

    @property
    def commands(self) -> dict[str, Command]:
        answers = (
            self.peers,
            self.groups,
            self.tags,
            self.routes,
            self.reroutes,
            self.acl,
            self.policies,
            self.explain,
            self.switch,
        )
        return {answer.__name__: answer for answer in answers}

    async def _packets(self, table: Table) -> Counter[Key]:
        packets: Counter[Key] = Counter()
        for link in self._links:
            packets.update(await link.packets(table))
        return packets

    def _feeds(self, request: Request) -> list[RouterOut]:
        """That of the router that the request names, or all."""
        feeds = {feed.neighbour.name: feed for feed in self._engine.role.routers.values()}
        return named(request, feeds, "router")

    def _route_row(self, request: Request) -> Callable[[Prefix], Answer]:
        return partial(views.prefix, self._engine, self._feeds(request)[0])

    def _explain(self, request: Request, address: Address, packet: Packet | None) -> Answer:
        return explain(self._engine, self._feeds(request)[0], address)

    async def peers(self, request: Request) -> AsyncIterator[Answer]:
        names = {feed.neighbour.name for feed in self._feeds(request)}
        answer = views.peers(self._engine)
        yield answer | {"routers": [row for row in answer["routers"] if row["name"] in names]}

    async def groups(self, request: Request) -> AsyncIterator[Answer]:
        packets = await self._packets(Table.BACKUP_GROUP)
        groups = list(self._engine.groups.by_hops.values())
        if request.get("router"):
            used = {tag.group for tag in self._feeds(request)[0].tags.by_mac.values()}
            groups = [group for group in groups if group in used]
        yield {"groups": []}
        for group in groups:
            yield {"groups": [views.group(self._engine, group) | {"packets": packets[group.id,]}]}

    async def tags(self, request: Request) -> AsyncIterator[Answer]:
        packets = await self._packets(Table.TAG)
        for feed in self._feeds(request):
            tags = feed.tags
            yield {"tags": [], "pools": [views.pool(tags)]}
            for tag in list(tags.by_mac.values()):
                yield {"tags": [views.tag(tags, tag) | {"packets": packets[tags.number, tag.mac]}]}

    async def routes(self, request: Request) -> AsyncIterator[Answer]:
        engine, row = self._engine, self._route_row(request)
        try:
            within = parse_prefix(str(request.get("within") or "0.0.0.0/0"))
            left = int(request.get("limit", DEFAULT_ROUTES)) or len(engine.rib.table)
        except (ValueError, TypeError) as error:
            raise InputError(str(error)) from None
        last = last_address(within)
        yield {"routes": [], "total": len(engine.rib.table), "more": False}
        prefixes = iter(list(engine.rib.table))
        while scanned := list(islice(prefixes, _SCAN_A_SLICE)):
            inside = [p for p in scanned if p >= within and first_address(p) <= last]
            shown, left = inside[:left], left - len(inside)
            for start in range(0, len(shown), _ROWS_A_SLICE):
                rows = shown[start : start + _ROWS_A_SLICE]
                yield {"routes": list(map(row, rows))}
            yield {"more": left < 0}
            if left < 0:
                return

    async def reroutes(self, request: Request) -> AsyncIterator[Answer]:
        packets = await self._packets(Table.FAST_REROUTE)
        engine, now = self._engine, time.monotonic()
        epoch = time.time() - now
        reroutes = engine.swift.reroutes
        yield {
            "reroutes": [
                views.reroute(engine, link, reroute, now)
                | {"packets": sum(packets[key] for key in reroutes.rules.get(link, ()))}
                | {"started_at": round(epoch + reroute.burst.started_at, 4)}
                for (_, link), reroute in reroutes.by_cause.items()
            ],
            "coded_links": [
                {"link": list(link), "code": code.number, "prefixes": code.prefixes}
                for link, code in engine.codes.active.items()
            ],
        }

    async def acl(self, request: Request) -> AsyncIterator[Answer]:
        rows = acl_views.rules(self._engine, await self._packets(Table.ACL_RULE))
        yield {"state": acl_views.state(self._engine), "rules": []}
        while some := list(islice(rows, _ROWS_A_SLICE)):
            yield {"rules": some}

    def policies(self, request: Request) -> AsyncIterator[Answer]:
        raise InputError("only an exchange has policies, and this controller has no participants")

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
        answer = self._explain(request, address, packet)
        if flow and packet:
            answer = acl_views.explain(self._engine, answer, packet, bool(flow.get("fragment")))
        yield answer

    async def switch(self, request: Request) -> AsyncIterator[Answer]:
        wanted = self._engine.tables.wanted
        twins = self._engine.twins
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
                "dead_ports": sorted(twins.dead_ports[index]) if twins else [],
                "last_failover": link.last_failover and link.last_failover._asdict(),
                "tables": {
                    name: {"entries": len(wanted[name]), "size": table.size}
                    for name, table in link.codec.tables.items()
                },
                "drops": await link.drops(),
            }
            yield {"switches": [row]}
