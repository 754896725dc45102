"""Which of the routers' routes a peer gets, and with what attributes."""

from supercharger.config import Peer
from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.neighbours import Neighbour
from supercharger.model.addresses import Prefix, first_address, last_address
from supercharger.model.routes import (
    GRACEFUL_SHUTDOWN,
    NO_ADVERTISE,
    NO_EXPORT,
    NO_EXPORT_SUBCONFED,
    Attributes,
    without_prepends,
)

_NOT_WITHIN_OUR_AS = {NO_ADVERTISE}
_NOT_BEYOND_IT = {NO_ADVERTISE, NO_EXPORT, NO_EXPORT_SUBCONFED}


def allows(peer: Peer, asn: int, prefix: Prefix, attributes: Attributes) -> bool:
    barred = _NOT_WITHIN_OUR_AS if peer.asn == asn else _NOT_BEYOND_IT
    if not barred.isdisjoint(attributes.communities):
        return False
    if isinstance(peer.export, list):
        return any(p <= prefix and first_address(prefix) <= last_address(p) for p in peer.export)
    if peer.export == "own":
        return not without_prepends(attributes.as_path, asn)
    return peer.export == "all"


def as_sent(peer: Neighbour, asn: int, route: Route) -> Attributes:
    attributes = route.attributes._replace(next_hop=route.session.neighbour.address)
    if peer.drained and GRACEFUL_SHUTDOWN not in attributes.communities:
        attributes = attributes._replace(communities=(*attributes.communities, GRACEFUL_SHUTDOWN))
    beyond_us = without_prepends(attributes.as_path, asn)
    if peer.internal:
        # Within our AS a prepend would read as a loop.
        return attributes._replace(as_path=beyond_us, local_pref=route.local_pref)
    # Another AS's MED must not travel further (RFC 4271, section 5.1.4).
    med = None if beyond_us else attributes.med
    return attributes._replace(as_path=(asn, *attributes.as_path), local_pref=None, med=med)
