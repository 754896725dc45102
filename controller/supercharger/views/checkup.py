"""What `doctor` needs beyond the answers of `show`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

from supercharger.config.beside import BesideConfig
from supercharger.core.beside.role import BesideRole
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Key
from supercharger.core.engine import Engine
from supercharger.core.l2.links import Segment, second_address
from supercharger.model.addresses import family_of, format_address, format_prefix, prefix_length
from supercharger.views.neighbours import neighbour


class Feed(TypedDict):
    """Adds to the router's row in one family."""

    routes_from: str
    routes_by_links: int
    without_local_pref: bool


class LinkPool(TypedDict):
    link: str
    family: str
    pool: str
    second_address: str
    router_has_subnet: bool
    echo: bool
    routes: int
    protected: int
    tagged: int


class NeighbourEntries(TypedDict):
    """How many a router needs in one family."""

    name: str
    address: str
    family: str
    now: int
    most: int


def _routes_by_link(role: BesideRole) -> Counter[tuple[Segment | None, str]]:
    routes = Counter[tuple[Segment | None, str]]()
    for reports in role.reports.values():
        for address, peer in reports.providers.items():
            routes[role.segments.of(address), reports.family] += peer.prefixes
    return routes


def feeds(role: BesideRole, config: BesideConfig) -> dict[str, Feed]:
    routes = _routes_by_link(role)
    return {
        router.family.value: Feed(
            routes_from=config.router.routes_from,
            routes_by_links=sum(routes[segment, router.family] for segment in role.segments),
            without_local_pref=router.ignored["no_local_pref"] > 0,
        )
        for router in role.reports
    }


def link_pools(role: BesideRole, tagged: Mapping[Key, int]) -> Iterator[LinkPool]:
    routes = _routes_by_link(role)
    for router, copies in role.copies.items():
        for segment, tags in copies.by_link.items():
            pool, own = segment.settings.pools[router.family], tags.by_mac.values()
            address, subnet = second_address(pool)
            keys = (schema.tag.key(router=tags.number, tag=tag.mac) for tag in own)
            yield {
                "link": segment.name,
                "family": router.family.value,
                "pool": format_prefix(pool),
                "second_address": f"{format_address(address)}/{prefix_length(subnet)}",
                "router_has_subnet": router.family in segment.second_addresses,
                "echo": segment.settings.echo is not None,
                "routes": routes[segment, router.family],
                "protected": sum(tag.routes for tag in own),
                "tagged": sum(tagged.get(key, 0) for key in keys),
            }


def neighbour_entries(engine: Engine[Any]) -> Iterator[NeighbourEntries]:
    real = Counter(map(family_of, engine.hops.by_address))
    for out in engine.role.routers.values() if engine.config.routers else ():
        row, pools = neighbour(engine, out.neighbour), [tags.pool for tags in out.all_tags]
        yield {
            "name": row["name"],
            "address": row["address"],
            "family": row["family"],
            "now": real[out.neighbour.family] + sum(pool.in_use for pool in pools),
            "most": real[out.neighbour.family] + sum(pool.limit for pool in pools),
        }
