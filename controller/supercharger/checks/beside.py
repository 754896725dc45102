"""A config with links against the tag's fields and the pipeline's sizes."""

from collections.abc import Iterator, Mapping

from supercharger.checks import router
from supercharger.config.beside import BesideConfig
from supercharger.config.checks import Problem
from supercharger.config.values import Place
from supercharger.core.dataplane.entries import CPU_PORT, Table
from supercharger.core.dataplane.families import tables_of
from supercharger.model.addresses import Prefix, first_address, format_prefix, last_address


def _size(pool: Prefix) -> int:
    return last_address(pool) - first_address(pool) + 1


def needs(config: BesideConfig) -> Iterator[tuple[Place, Table, int]]:
    limit, tags = ("router", 0, "max_virtual_next_hops"), 0
    yield ("link",), Table.LINK, 4 * len(config.links) + 1
    for family in config.families:
        pools = [link.pools[family] for link in config.links if family in link.pools]
        answers = sum(min(config.router.max_virtual_next_hops, _size(pool)) for pool in pools)
        yield limit, tables_of(family).responder_table, answers + len(pools)
        tags += answers
    yield limit, Table.TAG, tags
    yield ("tags", "group_bits"), Table.BACKUP_GROUP, min(tags, 2**config.tags.group_bits - 1)


def problems(config: BesideConfig, room: Mapping[str, int]) -> Iterator[Problem]:
    yield from router.tag_problems(config)
    for place, port in config.neighbour_ports() if config.switches[0].target == "bmv2" else ():
        if port == CPU_PORT:
            yield place, f"port {CPU_PORT} is the CPU port: nothing is plugged into it."


def warnings(config: BesideConfig, rooms: list[dict[str, int]]) -> Iterator[str]:
    most = config.router.max_virtual_next_hops
    for link in config.links:
        for pool in link.pools.values():
            if _size(pool) < 2 * most:
                yield (
                    f"{link.name}: the pool {format_prefix(pool)} has {_size(pool)} addresses, and "
                    f"the router may use {most} at once (max_virtual_next_hops). A freed address "
                    "rests for arp_timeout_s, so after an outage there may be less protection."
                )
