"""The control socket's commands. The questions are here, and `operations` has the others."""

import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from itertools import islice
from pathlib import Path
from typing import Any

from supercharger.bmp.station import Station
from supercharger.config import Config
from supercharger.config.beside import BesideConfig
from supercharger.control import Answer
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import SHARED, Key, Table
from supercharger.core.engine import Engine
from supercharger.core.liveness.beside import LinkLiveness
from supercharger.daemon.control_server import Command, Request
from supercharger.daemon.ha import Pair
from supercharger.daemon.operations import Operations
from supercharger.daemon.speakers import Speakers
from supercharger.errors import InputError
from supercharger.model.addresses import family_of, parse_address
from supercharger.model.five_tuple import Packet
from supercharger.switch.primary import SwitchLink
from supercharger.views import acl, checkup, route_search, sessions, steering, switches
from supercharger.views.explain import explain
from supercharger.views.links import links
from supercharger.views.roles import view_of

_ROWS_A_SLICE = 50


class Commands:
    def __init__(
        self,
        engine: Engine,
        links: list[SwitchLink],
        speakers: Speakers,
        path: Path,
        configured: Callable[[Config], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`configured` passes a config that the engine has taken on to the edges."""
        self._engine, self._view, self._links = engine, view_of(engine), links
        self._speakers, self._clock = speakers, clock
        self.station: Station | None = None
        self.pair: Pair | None = None
        self.operations = does = Operations(self._view, speakers, path, configured, clock)
        answers: list[Command] = [self.peers, self.peer, self.groups, self.tags, self.routes]
        answers += self.reroutes, self.acl, self.policies, self.explain, self.switch, self.links
        answers += self.checkup, does.reload, does.difference, does.drain
        answers += does.clear_peer, does.clear_reroute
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
            raise sessions.unknown(self._engine.config.client, name, known)
        named = [known[name]] if name else known.values()
        return [channel for client in named for channel in client.channels]

    def _sessions(self) -> sessions.Sessions:
        now = self._clock()
        return sessions.Sessions(self._engine, self._speakers.status, now, time.time() - now)

    async def peers(self, request: Request) -> AsyncIterator[Answer]:
        role, lost, known = self._engine.ha_role, self._engine.liveness.cut_off, self._sessions()
        yield {"peers": [], "routers": [], "role": role, "own_link_lost": lost}
        yield {"partner": self.pair and self.pair.partner()}
        for some in self._view.peers(self._clients(request)):
            yield {kind: list(map(known.summary, rows)) for kind, rows in some.items()}

    async def peer(self, request: Request) -> AsyncIterator[Answer]:
        channels, known = sessions.named(self._engine, str(request.get("name"))), self._sessions()
        for some in self._view.peers(self._clients({})):
            rows = some.get("peers") or some["routers"]
            yield {"sessions": [known.detail(r) for r in rows if known.neighbour_of(r) in channels]}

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
        query = route_search.query_of(self._view, request)
        for part in route_search.Search(self._view, self._clients(request)[0], query).answer():
            yield part

    async def reroutes(self, request: Request) -> AsyncIterator[Answer]:
        packets = await self._packets(Table.FAST_REROUTE)
        now, codes = self._clock(), self._engine.codes.active.items()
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
        fragment = bool(flow and flow.get("fragment"))
        yield dict(explain(self._view, self._clients(request)[0].name, address, packet, fragment))

    async def switch(self, request: Request) -> AsyncIterator[Answer]:
        for index, link in enumerate(self._links):
            drops = await link.counters.drops()
            yield {"switches": [switches.switch(self._engine, index, link) | {"drops": drops}]}
