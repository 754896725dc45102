"""Follows a participant's packet through the switch's entries, as the pipeline would."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from supercharger.core.acl.rules import WITH_PORTS
from supercharger.core.dataplane.entries import Action, DropReason, Key, Slot, Table
from supercharger.core.dataplane.trace import Entries, Exit
from supercharger.model.addresses import Mac
from supercharger.model.five_tuple import Packet


class Trace(NamedTuple):
    exit: Exit | DropReason
    rules: list[Slot]
    """The reroute and the policies that it met."""


def _first_match(entries: Mapping[Key, Action], exact: Key, fields: Sequence[int]) -> Key | None:
    start = len(exact)
    hits = (
        key
        for key in entries
        if key[:start] == exact
        and all(f & key[start + 2 * i + 1] == key[start + 2 * i] for i, f in enumerate(fields))
    )
    return max(hits, key=lambda key: key[-1], default=None)


def follow(
    entries: Entries,
    port: int,
    mac: Mac,
    packet: Packet | None,
    later_fragment: bool = False,
) -> Trace:
    """Without a packet: the way of one that no policy matches."""
    met: list[Slot] = []

    def steer(table: Table, exact: Key, *fields: int) -> int | None:
        key = _first_match(entries[table], exact, fields)
        if key is None or not entries[table][key].arguments:
            return None
        met.append((table, key))
        return entries[table][key].arguments[0]

    headers: Key = ()
    if packet:
        known = packet.protocol in WITH_PORTS and not later_fragment
        ports = (1, packet.src_port, packet.dst_port) if known else (0, 0, 0)
        headers = packet.src, packet.dst, packet.protocol, *ports
    router, view = entries[Table.PORT_ROLE][port,].arguments
    if admit := entries[Table.TAG].get((router, mac)):
        links, announcers = admit.arguments[1:] or (mac, mac)
        hop = steer(Table.FAST_REROUTE, (), links)
        if packet:
            rerouted = hop is not None
            hop = steer(Table.OUTBOUND_POLICY, (router,), announcers, rerouted, *headers) or hop
        group = entries[Table.BACKUP_GROUP].get(admit.arguments[:1])
        if not (hop := hop or (group.arguments[0] if group else None)):
            return Trace(DropReason.UNKNOWN_GROUP, met)
    else:
        direct = entries[Table.DIRECT].get((view, mac))
        if direct is None or not direct.arguments:
            return Trace(DropReason.NOT_ANNOUNCED, met)
        hop = direct.arguments[0]
    if packet:
        hop = steer(Table.INBOUND_POLICY, (hop,), *headers) or hop
    send = entries[Table.NEXT_HOP].get((hop,))
    if send is None:
        return Trace(DropReason.UNKNOWN_NEXT_HOP, met)
    way = Exit(*send.arguments)
    return Trace(DropReason.BACK_TO_ROUTER if way.port == port else way, met)
