"""The tables that decide a packet's way, each with the entry that it hits."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias, TypedDict

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Found, Key, Table, exact
from supercharger.core.dataplane.failovers import CHOOSE_A_NEXT_HOP
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.headers import parsed
from supercharger.core.dataplane.state import WantedState
from supercharger.core.dataplane.trace import follow
from supercharger.core.engine import Engine
from supercharger.model.addresses import (
    Address,
    Family,
    Mac,
    around,
    family_of,
    format_address,
    format_mac,
    format_prefix,
    host_prefix,
)
from supercharger.model.five_tuple import Packet

Hits: TypeAlias = dict[Table, Key | None]
"""None is a miss."""

_ORDER = (
    *(Table.LINK, Table.PORT_ROLE, Table.ACL_VERSION, Table.MISS_PATH),
    *(Table.CACHE_MISS, Table.CACHE_MISS6, Table.TAG, Table.SHARED_TAG, Table.FAST_REROUTE),
    *(Table.DIRECT, Table.OUTBOUND_POLICY, Table.OUTBOUND_POLICY6, Table.BACKUP_GROUP),
    *(Table.WITHHELD, Table.INBOUND_POLICY, Table.INBOUND_POLICY6, Table.ACL, Table.ACL6),
    *(Table.ACL_RULE, Table.ACL_PEER, Table.ACL_PEER6, Table.NEXT_HOP, Table.BRIDGE),
)
_BEYOND_THE_DESTINATION = "src", "protocol", "ports", "src_port", "dst_port"


class Step(TypedDict):
    table: str
    entry: str | None
    """Its key. None for a miss."""
    action: str | None
    in_switch: str | None


def _table(table: type) -> Table:
    return Table(table.__name__)


def _fields(table: Table, key: Key) -> dict[str, Any]:
    return dict(getattr(schema, table).read(key)._asdict())


def for_any_packet(entries: Found, family: Family) -> Found:
    """Without the rules that take only some of the packets to an address."""
    own, kept = tables_of(family), dict(entries)
    for table in map(_table, (own.acl, own.outbound_policy, own.inbound_policy)):
        if entries[table]:
            places = _fields(table, tuple(range(len(next(iter(entries[table]))))))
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


def _best(entries: Found, table: Table, probe: Key, start: int = 0) -> Key | None:
    """`probe` has the packet's values. Its fields are exact up to `start`, and then ternary."""
    keys = [key for key in entries[table] if key[:start] == probe[:start]]
    for at in range(start, len(probe) - 1, 2):
        keys = [key for key in keys if probe[at] & key[at + 1] == key[at]]
    return max(keys, key=lambda key: key[-1], default=None)


def walk(entries: Found, port: int, vlan: int, mac: Mac, packet: Packet, later: bool) -> Hits:
    hits: Hits = {}
    watched = {table: _Watched(table, held, hits) for table, held in entries.items()}
    follow(watched | {Table.LINK: entries[Table.LINK]}, port, mac, packet, later, vlan)
    probe = schema.link.key(port=exact(port), vlan=exact(vlan), priority=0)
    if link := _best(entries, Table.LINK, probe):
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
    if not (key := hits.setdefault(table, _best(entries, table, probe, start=1))):
        return
    key = schema.acl_rule.key(own.acl.number_of(entries[table][key]))
    rule = entries[Table.ACL_RULE].get(key)
    hits[Table.ACL_RULE] = key if rule else None
    diverted = None
    if rule and (peer := schema.acl_rule.address_of(rule)):
        table, probe = own.acl_peer.slot(
            peer=exact(peer), port=exact(port), dst=headers["dst"], priority=0
        )
        if key := hits.setdefault(table, _best(entries, table, probe)):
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


def steps(engine: Engine, tables: WantedState, hits: Hits) -> list[Step]:
    rows = []
    for table, key in hits.items():
        action = tables.wanted[table].get(key) if key else None
        row = Step(table=table.value, entry=None, action=None, in_switch=None)
        if key and action:
            row["entry"], row["action"] = _key(table, key), _action(engine, table, action)
            row["in_switch"] = tables.status([(table, key)]).value
        rows.append(row)
    return rows


def in_order(rows: list[Step]) -> list[Step]:
    return sorted(rows, key=lambda row: _ORDER.index(Table(row["table"])))


def _key(table: Table, key: Key) -> str:
    words = []
    for name, value in _fields(table, key).items():
        if isinstance(value, int):
            is_mac = name in ("tag", "mac")
            text = format_prefix(value) if name == "prefix" else str(value)
            text = format_mac(value) if is_mac else f"{value:#06x}" if "ether" in name else text
        elif not value[1]:
            continue
        elif name in ("src", "dst"):
            mark = (Family.IPV6 if table.endswith("6") else Family.IPV4).mark
            text = f"{format_address(mark | value[0])}/{value[1].bit_count()}"
        elif name == "peer":
            text = format_address(value[0])
        else:
            whole = value[1] & 1 and not value[1] & value[1] + 1
            is_number = whole and name not in ("tag", "announcers")
            text = str(value[0]) if is_number else f"{value[0]:#x}/{value[1]:#x}"
        words.append(f"{name}={text}")
    return " ".join(words)


def _action(engine: Engine, table: Table, action: Action) -> str:
    reader, first = getattr(schema, table), action.arguments[0] if action.arguments else None
    if table in CHOOSE_A_NEXT_HOP and first:
        hops = (hop for hop in engine.hops.by_address.values() if hop.number == first)
        return " ".join([action.name, f"next_hop={first}", *(f"({hop.name})" for hop in hops)])
    words = [action.name]
    for name in (name for name in vars(reader) if name.endswith("_of")):
        if (value := getattr(reader, name)(action)) is not None:
            forms: dict[str, Any] = {"mac_of": format_mac, "source_of": format_mac, "links_of": hex}
            forms |= {"announcers_of": hex, "address_of": format_address}
            words.append(f"{name.removesuffix('_of')}={forms.get(name, str)(value)}")
    return " ".join(words)
