"""The links of a controller beside its router, for `show links`, `doctor` and the metrics."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TypedDict

from supercharger.core.beside.role import BesideRole
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Key
from supercharger.core.l2.links import Segment
from supercharger.model.addresses import format_address, format_mac


class LinkRow(TypedDict):
    name: str
    router_port: int
    peer_port: int
    vlan: int | None
    router_mac: str | None
    router_addresses: list[str]
    second_addresses: list[str]
    """Those outside the subnet from which the router has asked, as it does for the pool."""
    next_hops: int
    routes: int
    protected: int
    drained: bool
    from_router: int
    from_peers: int
    tagged: int
    """These three are packets."""


def links(
    role: BesideRole, crossed: Mapping[Key, int], tagged: Mapping[Key, int]
) -> Iterator[LinkRow]:
    """`crossed` and `tagged` are the counters of the tables `link` and `tag`."""
    next_hops, routes, by_number = (
        Counter[Segment | None](),
        Counter[Segment | None](),
        Counter[int](),
    )
    for reports in role.reports.values():
        for address, peer in reports.providers.items():
            segment = role.segments.of(address)
            next_hops[segment] += peer.prefixes > 0
            routes[segment] += peer.prefixes
    for key, packets in tagged.items():
        by_number[schema.tag.read(key).router] += packets
    for segment in role.segments:
        link, mac = segment.settings, segment.router_mac
        own = (out.by_link[segment] for out in role.copies.values() if segment in out.by_link)
        yield {
            "name": link.name,
            "router_port": link.router_port,
            "peer_port": link.peer_port,
            "vlan": link.vlan,
            "router_mac": format_mac(mac) if mac else None,
            "router_addresses": [*map(format_address, segment.router_addresses.values())],
            "second_addresses": [*map(format_address, segment.second_addresses.values())],
            "next_hops": next_hops[segment],
            "routes": routes[segment],
            "protected": sum(tag.routes for tags in own for tag in tags.by_mac.values()),
            "drained": segment.drained,
            "from_router": crossed.get(segment.slot(link.router_port)[1], 0),
            "from_peers": crossed.get(segment.slot(link.peer_port)[1], 0),
            "tagged": by_number[segment.number],
        }
