"""The faults that make a route useless whatever the policy: loops, and wrong next hops."""

from collections.abc import Callable

from supercharger.config import Config
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.next_hops import MAX_THIRD_PARTIES_PER_PEER, NextHops
from supercharger.model.addresses import (
    Address,
    Family,
    contains,
    family_of,
    first_address,
    is_ipv6,
    last_address,
)
from supercharger.model.routes import Attributes


class Sanity:
    def __init__(self, config: Config, hops: NextHops) -> None:
        self.config, self._hops = config, hops
        self._asn = config.controller.asn
        self.owns: Callable[[Neighbour, Address], bool] | None = None
        """Set where a neighbour may name no next hop but its own."""

    def fault(self, peer: Neighbour, attributes: Attributes) -> str | None:
        next_hop, path = attributes.next_hop, attributes.as_path
        if self.owns and not self.owns(peer, next_hop):
            return "next_hop_not_its_own"
        for hop in path:
            if hop == self._asn or (type(hop) is tuple and self._asn in hop):
                return "own_as"
        # It would beat every other route, and the router would take the prefix for our AS's own.
        if not path and not peer.internal:
            return "empty_path"
        if attributes.reflected_from and self.began_with_us(attributes):
            return "reflected"
        if is_ipv6(next_hop) and peer.family is Family.IPV4 and not self._extended(peer):
            return "next_hop_of_other_family"
        known = self._hops.by_address.get(next_hop)
        return None if known and peer in known.peers else self._fault_of_new(peer, next_hop)

    def _extended(self, peer: Neighbour) -> bool:
        """Whether this peer's routers take IPv4 routes with IPv6 next hops (RFC 8950)."""
        routers = [each for each in self.config.routers if peer.name in (each.peers or [peer.name])]
        return bool(routers) and all(router.session_over == "ipv6" for router in routers)

    def _fault_of_new(self, peer: Neighbour, next_hop: Address) -> str | None:
        controller = self.config.controller
        subnet = controller.subnets.get(family_of(next_hop))
        if subnet is None or not first_address(subnet) < next_hop < last_address(subnet):
            return "next_hop_off_segment"
        ours = controller, *self.config.routers
        if self.is_virtual(next_hop) or any(next_hop in each.addresses.values() for each in ours):
            return "next_hop_is_ours"
        if self._hops.announced_by(peer) > MAX_THIRD_PARTIES_PER_PEER:
            return "too_many_next_hops"
        return None

    def is_virtual(self, next_hop: Address) -> bool:
        return any(contains(pool, next_hop) for pool in self.config.controller.pools.values())

    def began_with_us(self, attributes: Attributes) -> bool:
        """Reflectors record a controller's BGP identifier (RFC 4456)."""
        return any(mark in self.config.identifiers for mark in attributes.reflected_from)
