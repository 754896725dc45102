"""A config with routers against the tag's fields and the pipeline's sizes."""

from collections.abc import Iterator, Mapping

from supercharger.config import Config
from supercharger.config.checks import Problem
from supercharger.config.values import Place
from supercharger.core.dataplane.entries import Table
from supercharger.core.router.role import tag_layout
from supercharger.model.addresses import prefix_length

FULL_TABLE = 1_000_000


def needs(config: Config) -> Iterator[tuple[Place, Table, int]]:
    pool = 1 << 32 - prefix_length(config.controller.virtual_next_hops)
    tags = sum(min(router.max_virtual_next_hops, pool) for router in config.routers)
    limit = "router", len(config.routers) - 1, "max_virtual_next_hops"
    yield limit, Table.TAG, tags
    yield limit, Table.ARP_RESPONDER, tags + len(config.routers) + 1
    yield limit, Table.BRIDGE, tags + len(config.neighbours)
    yield ("tags", "group_bits"), Table.BACKUP_GROUP, min(tags, 2**config.tags.group_bits - 1)
    for index, router in enumerate(config.routers):
        if router.fib_size:
            yield ("router", index, "fib_size"), Table.MISS_PATH, 1


def problems(config: Config, room: Mapping[str, int]) -> Iterator[Problem]:
    try:
        tag_layout(config)
    except ValueError as error:
        yield ("tags",), f"{error}."


def warnings(config: Config, rooms: list[dict[str, int]]) -> Iterator[str]:
    sharing = [r.name for r in config.routers if r.fib_size and not r.miss_switch]
    for switch, room in zip(config.switches, rooms, strict=True) if sharing else ():
        each = room[Table.CACHE_MISS] // len(sharing)
        if each < FULL_TABLE:
            yield (
                f"cache_miss on switch {switch.grpc} has room for {each} prefixes for each of "
                f"{', '.join(sharing)}, and a full table has about {FULL_TABLE}. "
                "What does not fit follows a shorter prefix or is dropped: name a miss_switch."
            )
    for peer in config.peers:
        if peer.export == "all":
            yield (
                f'{peer.name} has export = "all": it gets every route that the router sends, '
                "those of other providers too."
            )
