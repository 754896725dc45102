"""The entry that a packet hits in each table on its way."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Found, Key, Table, exact
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.headers import parsed
from supercharger.core.dataplane.trace import best_match, follow, link_at
from supercharger.model.addresses import (
    Address,
    Family,
    Mac,
    around,
    family_of,
    host_prefix,
)
from supercharger.model.five_tuple import Packet

Hits: TypeAlias = dict[Table, Key | None]
"""None is a miss."""

_BEYOND_THE_DESTINATION = "src", "protocol", "ports", "src_port", "dst_port"


def _table(table: type) -> Table:
    return Table(table.__name__)


def fields_of(table: Table, key: Key) -> dict[str, Any]:
    return dict(getattr(schema, table).read(key)._asdict())


def for_any_packet(entries: Found, family: Family) -> Found:
    """Without the rules that take only some of the packets to an address."""
    own, kept = tables_of(family), dict(entries)
    for table in map(_table, (own.acl, own.outbound_policy, own.inbound_policy)):
        if entries[table]:
            places = fields_of(table, tuple(range(len(next(iter(entries[table]))))))
            a, b, c, d, e = (places[name][1] for name in _BEYOND_THE_DESTINATION)
            rules = entries[table].items()
            kept[table] = {k: v for k, v in rules if not (k[a] or k[b] or k[c] or k[d] or k[e])}
    return kept


class _Watched(Mapping[Key, Action]):
    """A table that notes what the tracer takes from it, so that the way is worked out once."""

    def __init__(self, table: Table, entries: Mapping[Key, Action], hits: Hits) -> None:
        self._table, self._entries, self._hits = table, entries, hits

    def __getitem__(self, key: Key) -> Action:
        self._hits[self._table] = key if key in self._entries else None
        return self._entries[key]

    def __iter__(self) -> Iterator[Key]:
        self._hits.setdefault(self._table, None)
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def walk(entries: Found, port: int, vlan: int, mac: Mac, packet: Packet, later: bool) -> Hits:
    hits: Hits = {}
    watched = {table: _Watched(table, held, hits) for table, held in entries.items()}
    follow(watched | {Table.LINK: entries[Table.LINK]}, port, mac, packet, later, vlan)
    if link := link_at(entries, port, vlan):
        hits[Table.LINK] = link
        hits.pop(Table.PORT_ROLE, None)
    if hits.get(Table.TAG):
        hits.pop(Table.SHARED_TAG, None)
    if not (link or hits.keys() & {Table.FAST_REROUTE, Table.DIRECT}):
        hits[Table.BRIDGE] = (mac,) if (mac,) in entries[Table.BRIDGE] else None
    _filter(entries, hits, port, packet, later)
    return hits


def _filter(entries: Found, hits: Hits, port: int, packet: Packet, later: bool) -> None:
    family, headers = family_of(packet.dst), parsed(packet, later)
    own, version = tables_of(family), schema.acl_version.key(family.ether_type)
    if not (chosen := entries[Table.ACL_VERSION].get(version)):
        return
    hits[Table.ACL_VERSION] = version
    number = schema.acl_version.list_version_of(chosen)
    table, probe = own.acl.slot(version=number, **headers, priority=0)
    if not (key := hits.setdefault(table, best_match(entries, (table, probe), start=1))):
        return
    key = schema.acl_rule.key(own.acl.number_of(entries[table][key]))
    rule = entries[Table.ACL_RULE].get(key)
    hits[Table.ACL_RULE] = key if rule else None
    diverted = None
    if rule and (peer := schema.acl_rule.address_of(rule)):
        table, probe = own.acl_peer.slot(
            peer=exact(peer), port=exact(port), dst=headers["dst"], priority=0
        )
        if key := hits.setdefault(table, best_match(entries, (table, probe))):
            diverted = own.acl_peer.next_hop_of(entries[table][key])
    if diverted or (rule and rule.name == schema.acl_rule.deny().name):
        hits.pop(Table.NEXT_HOP, None)
        hits.pop(Table.BRIDGE, None)
    if diverted:
        hits[Table.NEXT_HOP] = schema.next_hop.key(diverted)


def miss(entries: Found, router: int, address: Address) -> Hits:
    """In `cache_miss`."""
    table = tables_of(family_of(address)).cache_miss
    keys = (table.key(router=router, prefix=each) for each in around(host_prefix(address)))
    return {_table(table): next((key for key in keys if key in entries[_table(table)]), None)}
