"""Where the echoes go, in line, and on links."""

from collections.abc import Iterable, Iterator

from supercharger.config import Peer
from supercharger.core.dataplane.echoes import EchoPath
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Address, family_of, format_address, is_stand_in


def peers_echoes(site: Site) -> Iterator[tuple[NextHop, EchoPath | str]]:
    """Each peer that has the `echo` key, with the path of its echoes or why they have none.

    They are addressed to a router, since a peer keeps its MAC whatever becomes of the controller.
    An exchange has only the controller.
    """
    own, macs = site.config.controller.addresses, site.adjacencies.macs
    homes: list[Address] = list(own.values())
    if site.config.routers:
        routers = (each for each in site.neighbours.values() if each.is_router)
        homes = [router.address for router in routers if router.health is not Health.DOWN]
    by_family = {family_of(home): home for home in reversed(homes) if home in macs}
    for peer in site.neighbours.values():
        settings, address = peer.settings, peer.address
        if not isinstance(settings, Peer) or settings.echo is None or is_stand_in(address):
            continue
        hop, family = site.hops.by_address[address], family_of(address)
        place, home = site.adjacencies.locate(address), by_family.get(family)
        if place is None:
            yield hop, f"{format_address(address)} has not answered {family.resolver}"
        elif home is None:
            yield hop, "there is no live router for its echoes to be addressed to"
        else:
            yield hop, EchoPath(settings.echo, *place, home, macs[home], own.get(family, home))


def links_echoes(site: Site, hops: Iterable[NextHop]) -> Iterator[tuple[NextHop, EchoPath | str]]:
    """They are from and to the router's address on the link, which a peer's filters let pass."""
    for hop in hops:
        segment = site.segments.of(hop.address) if site.segments else None
        if segment is None or segment.settings.echo is None:
            continue
        family, mac = family_of(hop.address), segment.router_mac
        place, home = site.adjacencies.locate(hop.address), segment.router_addresses.get(family)
        if mac is None or home is None:
            yield hop, "the router has not been found on its link; give the link a router_address"
        elif place is None:
            yield hop, f"{format_address(hop.address)} has not answered {family.resolver}"
        else:
            yield hop, EchoPath(segment.settings.echo, *place, home, mac, home, segment.vlan)
