"""The tables that decide a packet's way, each with the entry that it hits."""

from typing import Any, TypedDict

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Key, Table
from supercharger.core.dataplane.failovers import CHOOSE_A_NEXT_HOP
from supercharger.core.dataplane.hits import Hits, fields_of
from supercharger.core.dataplane.state import WantedState
from supercharger.core.engine import Engine
from supercharger.model.addresses import (
    Family,
    format_address,
    format_mac,
    format_prefix,
)

_ORDER = (
    *(Table.LINK, Table.PORT_ROLE, Table.ACL_VERSION, Table.MISS_PATH),
    *(Table.CACHE_MISS, Table.CACHE_MISS6, Table.TAG, Table.SHARED_TAG, Table.FAST_REROUTE),
    *(Table.DIRECT, Table.OUTBOUND_POLICY, Table.OUTBOUND_POLICY6, Table.BACKUP_GROUP),
    *(Table.WITHHELD, Table.INBOUND_POLICY, Table.INBOUND_POLICY6, Table.ACL, Table.ACL6),
    *(Table.ACL_RULE, Table.ACL_PEER, Table.ACL_PEER6, Table.NEXT_HOP, Table.BRIDGE),
)


class Step(TypedDict):
    table: str
    entry: str | None
    """Its key. None for a miss."""
    action: str | None
    in_switch: str | None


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
    for name, value in fields_of(table, key).items():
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
    reader = getattr(schema, table)
    if table in CHOOSE_A_NEXT_HOP and (number := reader.next_hop_of(action)):
        hops = (hop for hop in engine.hops.by_address.values() if hop.number == number)
        return " ".join([action.name, f"next_hop={number}", *(f"({hop.name})" for hop in hops)])
    words = [action.name]
    for name in (name for name in vars(reader) if name.endswith("_of")):
        if (value := getattr(reader, name)(action)) is not None:
            forms: dict[str, Any] = {"mac_of": format_mac, "source_of": format_mac, "links_of": hex}
            forms |= {"announcers_of": hex, "address_of": format_address}
            words.append(f"{name.removesuffix('_of')}={forms.get(name, str)(value)}")
    return " ".join(words)
