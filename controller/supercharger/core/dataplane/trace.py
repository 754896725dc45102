"""Follows a router's or a participant's packet through the switch's entries, as the pipeline would.

It knows tags, reroutes and policies. The ACL, a cache's misses and the bridge are left out.
"""

from collections.abc import Iterable, Mapping
from operator import itemgetter
from typing import NamedTuple

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, DropReason, Found, Key, Slot, Table, exact
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.headers import parsed
from supercharger.model.addresses import Address, Mac, bits_of, family_of, host_prefix
from supercharger.model.five_tuple import Packet

_INDEX = schema.tag.admit_index(group=0, links=0, announcers=0).name
_SHARED = schema.shared_tag.admit_shared(group=0, links=0, announcers=0).name


class Exit(NamedTuple):
    mac: Mac
    port: int
    vlan: int = 0
    source: Mac | None = None
    """The source MAC that it gets, on a link."""


class Trace(NamedTuple):
    exit: Exit | DropReason
    rules: list[Slot]
    """The reroute and the policies that it met."""


def changed(entries: Found, changes: Mapping[Slot, Action | None]) -> Found:
    """The same switch with these entries set or removed."""
    copies = {table: dict(entries[table]) for table in {table for table, _ in changes}}
    for (table, key), action in changes.items():
        if action is None:
            copies[table].pop(key, None)
        else:
            copies[table][key] = action
    return {**entries, **copies}


def resolve(entries: Found, router: int, next_hop: Address) -> Mac | None:
    """The tag that the switch answers for a virtual next hop."""
    tables = tables_of(family_of(next_hop))
    answer = tables.shared_responder.get(entries, bits_of(next_hop)) if router else None
    answer = answer or tables.responder.get(entries, router=router, target=host_prefix(next_hop))
    return answer and tables.responder.tag_of(answer)


def as_index(admit: Action) -> Action:
    """A shared tag's entry says the same as an index's, which is how all others read it."""
    return admit._replace(name=_INDEX) if admit.name == _SHARED else admit


def tag_fields(admit: Action, mac: Mac) -> tuple[int, int]:
    """The bits that hold a tag's links and its announcers: its MAC, unless that is an index."""
    links, announcers = schema.tag.links_of(admit), schema.tag.announcers_of(admit)
    return (mac, mac) if links is None or announcers is None else (links, announcers)


def best_match(entries: Found, probe: Slot, start: int = 0) -> Key | None:
    """`probe` has the packet's own values. Its fields are exact up to `start`, and then ternary."""
    table, values = probe
    hits: Iterable[Key] = entries[table]
    if start:
        hits = [key for key in hits if key[:start] == values[:start]]
    for at in range(start, len(values) - 1, 2):
        hits = [key for key in hits if values[at] & key[at + 1] == key[at]]
    return max(hits, key=itemgetter(-1)) if hits else None


def _steer(entries: Found, probe: Slot, met: list[Slot], start: int = 1) -> int | None:
    """The next hop in the best entry that matches, which is added to `met`."""
    table, key = probe[0], best_match(entries, probe, start)
    if key is None or not entries[table][key].arguments:
        return None
    met.append((table, key))
    return entries[table][key].arguments[0]


def link_at(entries: Found, port: int, vlan: int) -> Key | None:
    if not entries[Table.LINK]:
        return None
    return best_match(entries, schema.link.slot(port=exact(port), vlan=exact(vlan), priority=0))


def follow(
    entries: Found,
    port: int,
    mac: Mac,
    packet: Packet | None = None,
    later_fragment: bool = False,
    vlan: int = 0,
) -> Trace:
    """A frame that comes in at `port` for `mac`. Without a packet, one that no policy matches."""
    met: list[Slot] = []
    role = schema.port_role.get(entries, port) or schema.port_role.twin_port()
    router, view = schema.port_role.router_of(role) or 0, schema.port_role.view_of(role)
    if key := link_at(entries, port, vlan):
        link = entries[Table.LINK][key]
        router, far_port = schema.link.router_of(link) or 0, schema.link.port_of(link)
        if not (router and schema.tag.get(entries, router=router, tag=mac)):
            return Trace(DropReason.NO_LINK if far_port is None else Exit(mac, far_port, vlan), met)
    headers = parsed(packet, later_fragment) if packet and view else None
    tables = tables_of(family_of(packet.dst if packet else 0))
    shared = schema.shared_tag.get(entries, mac) if view else None
    if admit := schema.tag.get(entries, router=router, tag=mac) or (shared and as_index(shared)):
        links, announcers = tag_fields(admit, mac)
        hop = _steer(entries, schema.fast_reroute.slot(tag=exact(links), priority=0), met, start=0)
        if headers:
            bits, rerouted = exact(announcers), exact(hop is not None)
            probe = tables.outbound_policy.slot(
                router=router, announcers=bits, rerouted=rerouted, **headers, priority=0
            )
            hop = _steer(entries, probe, met) or hop
        if hop is None:
            group = schema.backup_group.get(entries, schema.tag.group_of(admit))
            if group is None:
                return Trace(DropReason.UNKNOWN_GROUP, met)
            hop = schema.backup_group.next_hop_of(group)
    else:
        direct = schema.direct.get(entries, view=view, mac=mac) if view else None
        if direct is None or (hop := schema.direct.next_hop_of(direct)) is None:
            return Trace(DropReason.NOT_ANNOUNCED if view else DropReason.UNKNOWN_TAG, met)
    if view and schema.withheld.get(entries, router=router, next_hop=hop):
        return Trace(DropReason.NOT_ANNOUNCED, met)
    if headers:
        probe = tables.inbound_policy.slot(next_hop=hop, **headers, priority=0)
        hop = _steer(entries, probe, met) or hop
    send = schema.next_hop.get(entries, hop)
    if send is None:
        return Trace(DropReason.UNKNOWN_NEXT_HOP, met)
    table = schema.next_hop
    leaves = Exit(
        table.mac_of(send), table.port_of(send), table.vlan_of(send) or 0, table.source_of(send)
    )
    return Trace(DropReason.BACK_TO_ROUTER if leaves.port == port else leaves, met)
