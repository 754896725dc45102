"""Takes over what an earlier controller left in the switch.

The router still has that controller's virtual next hops in its FIB and their tags in its ARP
table, so each must keep its meaning. What cannot be understood is left out, and so gets removed.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TypeAlias

from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import Action, Key, Table
from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.core.routing.next_hops import NextHop, NextHops
from supercharger.core.tags.former import meant_in
from supercharger.core.tags.groups import Group, Groups
from supercharger.core.tags.link_codes import Detour, backup_field, link_field
from supercharger.core.tags.table import Tag, Tags
from supercharger.errors import RunError
from supercharger.model.addresses import Mac, first_address, parse_address, prefix_length
from supercharger.model.events import ArpSeen

Found: TypeAlias = Mapping[Table, Mapping[Key, Action]]

_NOT_OURS = (ValueError, KeyError, TypeError)


def check_version(found: Found) -> None:
    for table in found.keys() - {Table.CACHE_MISS}:
        for action in found[table].values():
            if (version := metadata.version(action.note)) > metadata.VERSION:
                raise RunError(
                    f"the switch holds entries in format {version}, and this controller knows "
                    f"only up to {metadata.VERSION}. The switch is left as it is: "
                    "run a newer release."
                )


def adopt(
    found: Found,
    adjacencies: Adjacencies,
    hops: NextHops,
    groups: Groups,
    routers: list[Tags],
    now: float,
) -> None:
    adopted_hops = dict(_hops(found, adjacencies, hops))
    adopted_groups = dict(_groups(found, adopted_hops, groups))
    for tags in routers:
        _tags(found, adopted_hops, adopted_groups, groups, tags, now)
    # Each was held once so far, to keep it while the others were adopted.
    for group in adopted_groups.values():
        groups.release(group)
    for hop in adopted_hops.values():
        hops.release(hop)
    adjacencies.adopt(found[Table.BRIDGE])


def _hops(found: Found, adjacencies: Adjacencies, hops: NextHops) -> Iterator[tuple[int, NextHop]]:
    for (number,), action in found[Table.NEXT_HOP].items():
        with suppress(*_NOT_OURS):
            seen = ArpSeen(parse_address(metadata.read(action.note)["address"]), *action.arguments)
            adjacencies.adopt_address(seen)
            if seen.address not in adjacencies.macs:
                continue
            hop = hops.get(seen.address)
            if hop.number == number or not (hop.number or hops.has_number(number)):
                hops.hold(hop, number)
                yield number, hop


def _groups(found: Found, hops: dict[int, NextHop], groups: Groups) -> Iterator[tuple[int, Group]]:
    for (group_id,), action in found[Table.BACKUP_GROUP].items():
        with suppress(*_NOT_OURS):
            members = tuple(hops[number] for number in metadata.read(action.note)["hops"])
            yield group_id, groups.adopt(group_id, members, hops[action.arguments[0]])


def _tags(
    found: Found,
    hops: dict[int, NextHop],
    groups: dict[int, Group],
    all_groups: Groups,
    tags: Tags,
    now: float,
) -> None:
    for (router, target), action in found[Table.ARP_RESPONDER].items():
        if router != tags.number or prefix_length(target) != 32:
            continue
        address = first_address(target)
        if address in tags.pool.taken:
            continue
        with suppress(*_NOT_OURS):
            if action.name == "in_pool":
                mac = metadata.read(action.note)["was"]
                tags.pool.adopt(address)
                tags.rest(address, mac, now, meant := meant_in(action.note))
                if meant:
                    meant.remember(tags.layout.unpack(mac), all_groups, tags.codes)
                continue
            (mac,) = action.arguments
            tags.pool.adopt(address)
            admit = found[Table.TAG].get((router, mac))
            if admit and admit.arguments[0] in groups and mac not in tags.by_mac:
                group = groups[admit.arguments[0]]
                group.tags += 1
                detours = _detours(admit.note, mac, group, hops, tags)
                if mac == tags.pack(group, ()):
                    detours = detours or ()
                tags.install(Tag(mac, address, group, now, detours or (), foreign=detours is None))
            else:
                tags.rest(address, mac, now)


def _detours(
    note: bytes, mac: Mac, group: Group, hops: dict[int, NextHop], tags: Tags
) -> tuple[Detour, ...] | None:
    """A tag's detours, now held. None if its fields are not where our layout has them."""
    try:
        facts = metadata.read(note)
        if facts["widths"] != list(tags.layout.widths.values()):
            return None
        stored = [(depth, (one, other), hops[hop]) for depth, one, other, hop in facts["detours"]]
    except _NOT_OURS:
        return None
    fields = tags.layout.unpack(mac)
    detours = []
    for depth, link, hop in stored:
        detours.append(Detour(depth, tags.codes.adopt(link, fields[link_field(depth)]), hop))
        tags.codes.hold(detours[-1], group, fields[backup_field(depth)])
    return tuple(detours)
