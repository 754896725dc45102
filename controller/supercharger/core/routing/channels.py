"""Hands each event of a BGP session to the channel, or channels, that it is about.

A channel is a neighbour in one family. A session that carries both has two.
"""

from supercharger.core.routing.neighbours import Neighbour
from supercharger.model import events
from supercharger.model.addresses import Address, is_link_local, prefix_family
from supercharger.model.events import BgpEvent


def concerned(neighbour: Neighbour, event: BgpEvent) -> list[tuple[Neighbour, BgpEvent]]:
    """`neighbour` is the channel that has the session's address."""
    carried = neighbour.carried
    match event:
        case events.Update() | events.PathUpdate():
            prefixes = event.announced or event.withdrawn
            family = prefix_family(prefixes[0]) if prefixes else neighbour.family
            channel = carried.get(family)
            if channel is None:
                return [(neighbour, events.Ignored(event.neighbour, family.value, len(prefixes)))]
            attributes = event.attributes
            if attributes and (hop := _next_hop(channel, attributes.next_hop)):
                event = event._replace(attributes=attributes._replace(next_hop=hop))
            return [(channel, event)]
        case events.SessionUp() | events.EndOfRib() | events.Refresh():
            channel = carried.get(event.family or neighbour.family)
            return [(channel, event)] if channel else []
        case events.SessionDown():
            return [(channel, event) for channel in carried.values()]
    return [(neighbour, event)]


def _next_hop(channel: Neighbour, given: Address) -> Address | None:
    """The neighbour's address, if `given` is another name of it: its other family's (RFC 8950),
    or a link-local one that came without a global one. So a peer is one next hop in a family."""
    other = channel.sibling
    if given == channel.address or not (is_link_local(given) or (other and given == other.address)):
        return None
    return channel.host_address
