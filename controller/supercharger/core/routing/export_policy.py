"""Which routes a peer or a participant gets, and with what attributes."""

from collections.abc import Sequence
from typing import NamedTuple

from supercharger.config import Config, Peer
from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.policy import roles
from supercharger.core.routing.policy.rules import rules_for, sort_by_rule
from supercharger.core.routing.policy.verdicts import UNCHANGED, Changes
from supercharger.model.addresses import Family, Prefix, is_stand_in
from supercharger.model.prefix_sets import PrefixSet
from supercharger.model.routes import (
    BLACKHOLE,
    GRACEFUL_SHUTDOWN,
    NO_ADVERTISE,
    NO_EXPORT,
    NO_EXPORT_SUBCONFED,
    Attributes,
    without_prepends,
)
from supercharger.model.vrps import Vrps, origin_of

_NOT_WITHIN_OUR_AS = {NO_ADVERTISE}
_NOT_BEYOND_IT = {NO_ADVERTISE, NO_EXPORT, NO_EXPORT_SUBCONFED}


class Export(NamedTuple):
    route: Route
    changes: Changes


class ExportPolicy:
    """For one peer of the routers. Its `export` says what it may get, and rules can narrow that."""

    def __init__(self, peer: Peer, config: Config) -> None:
        self._peer, self._asn = peer, config.controller.asn
        self._inside = PrefixSet.inside(peer.export) if isinstance(peer.export, list) else None
        self._rules = rules_for(peer, config.policy, "export_rules")
        self._otc = self._asn if peer.local_role in roles.SENT_DOWN else None
        self.uses_rpki = any(rule.rpki for rule in self._rules)
        self.definition = peer.export, peer.local_role, self._rules

    def allowed(self, prefix: Prefix, routes: Sequence[Route], vrps: Vrps) -> dict[Route, Changes]:
        allowed = {}
        for route in routes if self._inside is None or prefix in self._inside else ():
            attributes = route.attributes
            if not self._may_have(attributes):
                continue
            origin = origin_of(attributes.as_path, self._asn)
            blackhole = BLACKHOLE in attributes.communities
            rule, _ = next(sort_by_rule(self._rules, attributes, origin, [prefix], vrps, blackhole))
            if (changes := rule.changes if rule else UNCHANGED) is not None:
                allowed[route] = changes._replace(otc=self._otc) if self._otc else changes
        return allowed

    def _may_have(self, attributes: Attributes) -> bool:
        peer, communities = self._peer, attributes.communities
        own = not without_prepends(attributes.as_path, self._asn)
        if peer.export == "none" or (peer.export == "own" and not own):
            return False
        if attributes.otc is not None and peer.local_role in roles.LEARNED_FROM_ABOVE:
            return False
        if peer.asn == self._asn:
            return _NOT_WITHIN_OUR_AS.isdisjoint(communities)
        # A router sets NO_EXPORT on its blackhole for the provider to obey (RFC 7999, 3.2).
        if own and BLACKHOLE in communities and peer.local_role != "provider":
            return True
        return _NOT_BEYOND_IT.isdisjoint(communities)


def export_route(peer: Neighbour, asn: int, export: Export) -> Attributes:
    route, changes = export
    router = route.session.neighbour
    # A peer without an address in this family has only the other to send by (RFC 8950).
    if router.sibling and is_stand_in(peer.address) and peer.family is Family.IPV4:
        router = router.sibling
    attributes = route.attributes._replace(next_hop=router.address)
    beyond_us = without_prepends(attributes.as_path, asn)
    if peer.internal:
        # Within our AS a prepend would read as a loop.
        pref = route.local_pref if changes.local_pref is None else changes.local_pref
        attributes = attributes._replace(as_path=beyond_us, local_pref=pref)
        changes = changes._replace(prepend=0)
    else:
        # Another AS's MED must not travel further (RFC 4271, section 5.1.4).
        med = None if beyond_us else attributes.med
        attributes = attributes._replace(
            as_path=(asn, *attributes.as_path), local_pref=None, med=med
        )
    if peer.drained:
        changes = changes._replace(add=tuple(dict.fromkeys((*changes.add, GRACEFUL_SHUTDOWN))))
    return changes.applied_to(attributes)


def for_participant(route: Route, bit: int, attributes: Attributes) -> Attributes:
    """At an exchange the export rules were met when the route came in."""
    for participants, changes in route.verdict.exports:
        if participants & bit:
            return changes.applied_to(attributes)
    return attributes
