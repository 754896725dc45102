"""Backup groups, tags and virtual next hops."""

from collections import Counter
from collections.abc import Mapping
from typing import NotRequired, TypedDict

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Key
from supercharger.core.routing.as_links import format_link
from supercharger.core.tags.groups import Group
from supercharger.core.tags.layout import GROUP
from supercharger.core.tags.link_codes import backup_field, link_field
from supercharger.core.tags.table import Tag, Tags
from supercharger.model.addresses import format_address, format_mac


class GroupRow(TypedDict):
    id: int
    next_hops: list[str]
    active: str
    tags: int
    prefixes: int


class TagRow(TypedDict):
    router: str
    tag: str
    virtual_next_hop: str
    group: int
    next_hops: list[str]
    detours: list[str]
    prefixes: int
    in_switch: str
    packets: int
    announcers: NotRequired[list[str]]


class PoolRow(TypedDict):
    router: str
    family: str
    in_use: int
    resting: int
    limit: int
    link: NotRequired[str]
    form: NotRequired[str]
    prefixes_short: NotRequired[int]


class FieldRow(TypedDict):
    field: str
    bits: int
    value: int
    means: str | None


def group(group: Group, tags: int, prefixes: int) -> GroupRow:
    hops, active = [hop.name for hop in group.hops], group.active.name
    return GroupRow(id=group.id, next_hops=hops, active=active, tags=tags, prefixes=prefixes)


def tag(tags: Tags, tag: Tag, packets: Counter[Key]) -> TagRow:
    return {
        "router": tags.name,
        "tag": format_mac(tag.mac),
        "virtual_next_hop": format_address(tag.address),
        "group": tag.group.id,
        "next_hops": [hop.name for hop in tag.group.hops],
        "detours": [f"{format_link(each.code.link)} by {each.hop.name}" for each in tag.detours],
        "prefixes": tag.routes,
        "in_switch": tags.status(tag).value,
        "packets": packets[schema.tag.key(router=tags.number, tag=tag.mac)],
    }


def pool(tags: Tags) -> PoolRow:
    pool = tags.pool
    return PoolRow(
        router=tags.name,
        family=tags.family.value,
        in_use=pool.in_use,
        resting=len(pool.resting),
        limit=pool.limit,
    )


def fields(
    tag: Tag, widths: Mapping[str, int], values: Mapping[str, int], means: dict[str, str]
) -> list[FieldRow]:
    """`means` has the meanings of the fields that only one role has."""
    means = means | {GROUP: " then ".join(hop.name for hop in tag.group.hops)}
    for depth, code, hop in tag.detours:
        means |= {link_field(depth): format_link(code.link), backup_field(depth): hop.name}
    return [
        FieldRow(field=f, bits=widths[f], value=n, means=means.get(f)) for f, n in values.items()
    ]
