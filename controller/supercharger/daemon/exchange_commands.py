"""The control socket's questions, at an exchange. Each takes a participant as its `router`."""

from collections import Counter
from collections.abc import AsyncIterator, Callable
from functools import partial

from supercharger.control import Answer
from supercharger.core.dataplane.entries import Table
from supercharger.core.engine import Engine
from supercharger.core.exchange.participants import Participant
from supercharger.core.exchange.role import ExchangeRole
from supercharger.core.tags.groups import Group
from supercharger.daemon.commands import Queries, Request, named
from supercharger.model.addresses import Address, Prefix
from supercharger.model.five_tuple import Packet
from supercharger.switch.primary import SwitchLink
from supercharger.views import exchange
from supercharger.views import rows as edge_views


def queries_for(engine: Engine, links: list[SwitchLink]) -> Queries:
    if engine.config.role == "exchange":
        return ExchangeQueries(engine, links)
    return Queries(engine, links)


class ExchangeQueries(Queries):
    _engine: Engine[ExchangeRole]

    def _participants(self, request: Request) -> list[Participant]:
        return named(request, self._engine.role.participants.by_name, "participant")

    async def peers(self, request: Request) -> AsyncIterator[Answer]:
        yield edge_views.peers(self._engine)
        for participant in self._participants(request):
            yield exchange.port_rows(self._engine, participant)

    async def groups(self, request: Request) -> AsyncIterator[Answer]:
        packets = await self._packets(Table.BACKUP_GROUP)
        prefixes: Counter[Group] = Counter()
        tags: Counter[Group] = Counter()
        for participant in self._participants(request):
            for tag in self._engine.role.tags_of[participant].by_mac.values():
                prefixes[tag.group] += tag.routes
                tags[tag.group] += 1
            yield {"groups": []}
        for group, count in tags.items():
            counts = {"tags": count, "prefixes": prefixes[group], "packets": packets[group.id,]}
            yield {"groups": [edge_views.group(self._engine, group) | counts]}

    async def tags(self, request: Request) -> AsyncIterator[Answer]:
        engine, participants = self._engine, self._participants(request)
        packets = await self._packets(Table.TAG)
        for participant in participants:
            tags = engine.role.tags_of[participant]
            yield {"tags": [], "pools": [exchange.pool(engine, tags)]}
            for tag in list(tags.by_mac.values()):
                counted = {"packets": packets[participant.number, tag.mac]}
                yield {"tags": [exchange.tag(engine, tags, tag) | counted]}

    async def policies(self, request: Request) -> AsyncIterator[Answer]:
        engine, participants = self._engine, self._participants(request)
        tables = Table.OUTBOUND_POLICY, Table.INBOUND_POLICY
        packets = {table: await self._packets(table) for table in tables}
        for participant in participants:
            yield {
                "policies": [
                    exchange.policy(engine, participant, rule)
                    | {"packets": sum(packets[rule.table][key] for key in rule.keys)}
                    for rule in engine.role.policies.rules[participant]
                ]
            }

    def _route_row(self, request: Request) -> Callable[[Prefix], Answer]:
        return partial(exchange.prefix, self._engine, self._participants(request)[0])

    def _explain(self, request: Request, address: Address, packet: Packet | None) -> Answer:
        fragment = bool(packet and request["flow"].get("fragment"))
        participant = self._participants(request)[0]
        return exchange.explain(self._engine, participant, address, packet, fragment)
