"""A config with routers against the cache's needs, the tag's fields and the pipeline's sizes."""

from collections.abc import Iterator, Mapping

from supercharger.config import Config
from supercharger.config.checks import Problem
from supercharger.config.values import Place
from supercharger.core.dataplane.entries import CPU_PORT, Table
from supercharger.core.dataplane.families import tables_of
from supercharger.core.router.role import tag_layout
from supercharger.model.addresses import Family, format_prefix, prefix_family, prefix_length

FULL_TABLE = {Family.IPV4: 1_000_000, Family.IPV6: 250_000}


def needs(config: Config) -> Iterator[tuple[Place, Table, int]]:
    limit, tags = ("router", len(config.routers) - 1, "max_virtual_next_hops"), 0
    for family, pool in config.controller.pools.items():
        size = 1 << family.bits - prefix_length(pool)
        routers = (router for router in config.routers if family in router.addresses)
        answers = sum(min(router.max_virtual_next_hops, size) for router in routers)
        yield limit, tables_of(family).responder_table, answers + len(config.routers) + 1
        tags += answers
    yield limit, Table.TAG, tags
    yield limit, Table.BRIDGE, tags + len(config.neighbours)
    yield ("tags", "group_bits"), Table.BACKUP_GROUP, min(tags, 2**config.tags.group_bits - 1)
    for index, router in enumerate(config.routers):
        if router.fib_sizes:
            key = "fib_size" if router.fib_size else "fib_size6"
            yield ("router", index, key), Table.MISS_PATH, 1


def problems(config: Config, room: Mapping[str, int]) -> Iterator[Problem]:
    yield from _cache_problems(config)
    yield from tag_problems(config)


def tag_problems(config: Config) -> Iterator[Problem]:
    try:
        tag_layout(config)
    except ValueError as error:
        yield ("tags",), f"{error}."


def _cache_problems(config: Config) -> Iterator[Problem]:
    ports = {pin.port for pin in (*config.neighbours, *config.next_hops)} | {CPU_PORT}
    devices = {(switch.grpc, switch.device_id) for switch in config.switches}
    for index, router in enumerate(config.routers):
        place = "router", index
        if router.fib_size6 and Family.IPV6 not in router.channel_addresses:
            yield (*place, "fib_size6"), "the router gets no IPv6 routes. Give it an address6."
        elif router.fib_size and router.fib_size6 and len(router.fib_sizes) == 1:
            yield (*place, "fib_size6"), "the router has IPv6 alone, so fib_size says the same."
        if not router.fib_sizes:
            for key in "miss_switch", "local_prefixes":
                if getattr(router, key):
                    yield (*place, key), "it is part of the cache, which fib_size turns on."
            continue
        if not router.max_virtual_next_hops:
            yield (*place, "max_virtual_next_hops"), "the cache needs one for its default route."
        for prefix in router.local_prefixes:
            family, text = prefix_family(prefix), format_prefix(prefix)
            if prefix == family.default_route:
                yield (*place, "local_prefixes"), f"{text} would leave nothing to the peers."
            elif family not in router.fib_sizes:
                why = f"{text} is {family.label}, for which the router has no cache."
                yield (*place, "local_prefixes"), why
        if miss := router.miss_switch:
            if miss.port in ports:
                yield (*place, "miss_switch", "port"), f"port {miss.port} is already in use."
            if miss.uplink == CPU_PORT:
                yield (*place, "miss_switch", "uplink"), f"port {CPU_PORT} is the CPU port."
            if (miss.grpc, miss.device_id) in devices:
                yield (
                    (*place, "miss_switch", "grpc"),
                    f"{miss.grpc} (device {miss.device_id}) is already another switch.",
                )
            ports.add(miss.port)
            devices.add((miss.grpc, miss.device_id))


def _cache_warnings(config: Config, rooms: list[dict[str, int]], family: Family) -> Iterator[str]:
    sharing = [r.name for r in config.routers if family in r.fib_sizes and not r.miss_switch]
    table, full = tables_of(family).miss_table, FULL_TABLE[family]
    for switch, room in zip(config.switches, rooms, strict=True) if sharing else ():
        each = room.get(table, 0) // len(sharing)
        if each < full:
            yield (
                f"{table} on switch {switch.grpc} has room for {each} prefixes for each of "
                f"{', '.join(sharing)}, and a full table has about {full}. "
                "What does not fit follows a shorter prefix or is dropped: name a miss_switch."
            )


def warnings(config: Config, rooms: list[dict[str, int]]) -> Iterator[str]:
    for family in Family:
        yield from _cache_warnings(config, rooms, family)
    for peer in config.peers:
        if peer.export == "all":
            yield (
                f'{peer.name} has export = "all": it gets every route that the router sends, '
                "those of other providers too."
            )
