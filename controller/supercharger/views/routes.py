"""A prefix's routes, for `show routes` and `explain`."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.as_links import Crossing
from supercharger.core.routing.decision import best, losers
from supercharger.core.routing.import_policy import ImportPolicy
from supercharger.core.tags.table import Tag
from supercharger.model.addresses import Address, Prefix, format_address, format_mac, format_prefix
from supercharger.model.communities import format_community
from supercharger.model.routes import ORIGINS, Attributes, format_path
from supercharger.model.vrps import RpkiState


class AttributeRow(TypedDict):
    next_hop: str
    as_path: str
    origin: str
    local_pref: int | None
    """None only in what is sent to another AS."""
    med: int | None
    communities: list[str]
    large_communities: list[str]
    otc: int | None


class RouteRow(AttributeRow):
    peer: str
    rpki: RpkiState | None
    lost: str | None


class RejectedRow(RouteRow):
    prefix: str
    reason: str
    rule: str
    """The rule's name, or else the reason."""


class PrefixRow(TypedDict, total=False):
    prefix: str | None
    next_hop: str | None
    tag: str | None
    backups: list[str]
    routes: list[RouteRow]
    rejected: list[RejectedRow]
    unprotected: str | None
    """Beside the router: why it has no copy."""


class Told(NamedTuple):
    """What a router sends a prefix's packets to."""

    next_hop: Address | None = None
    tag: Tag | None = None
    crossings: Sequence[Crossing] = ()

    @property
    def row(self) -> PrefixRow:
        return {
            "next_hop": format_address(self.next_hop) if self.next_hop else None,
            "tag": format_mac(self.tag.mac) if self.tag else None,
        }


def prefix(
    prefix: Prefix,
    told: Told,
    usable: list[Route],
    down: list[Route],
    policy: ImportPolicy | None = None,
) -> PrefixRow:
    """The best route comes first, and then each other one with the reason why it lost."""
    lost = losers(usable)
    order = [best(usable), *reversed(lost)] if usable else []
    lost = {r: "next hop is down" if r.session.usable else "session is down" for r in down} | lost
    return {
        "prefix": format_prefix(prefix),
        **told.row,
        "backups": [hop.name for hop in told.tag.group.hops[1:]] if told.tag else [],
        "routes": [
            route_row(route, lost.get(route), policy.rpki_state(route, prefix) if policy else None)
            for route in (*order, *down)
        ],
    }


def attribute_row(attributes: Attributes) -> AttributeRow:
    return {
        "next_hop": format_address(attributes.next_hop),
        "as_path": format_path(attributes.as_path),
        "origin": ORIGINS[attributes.origin],
        "local_pref": attributes.local_pref,
        "med": attributes.med,
        "communities": [*map(format_community, attributes.communities)],
        "large_communities": [*map(format_community, attributes.large_communities)],
        "otc": attributes.otc,
    }


def route_row(route: Route, lost: str | None, rpki: RpkiState | None) -> RouteRow:
    return {
        "peer": route.session.neighbour.name,
        **attribute_row(route.attributes),
        "local_pref": route.local_pref,
        "rpki": rpki,
        "lost": lost,
    }
