"""What a policy makes of a route. Equal verdicts are equal values, so a reload that leaves a
route's verdict alone leaves the route alone."""

from typing import NamedTuple

from supercharger.model.communities import CommunityPattern, fits, parts_of
from supercharger.model.routes import Attributes, LargeCommunity

WARNED_OF = {
    "own_as": "our own AS is in its path",
    "empty_path": "another AS must put a number in the path",
    "reflected": "it is one that we or the other controller sent",
    "next_hop_off_segment": "its next hop is not on the segment",
    "next_hop_is_ours": "its next hop is the controller, a router or a virtual next hop",
    "next_hop_not_its_own": "its next hop is not this participant's",
    "next_hop_of_other_family": "its next hop is IPv6, and not all who would get it take that",
    "too_many_next_hops": "the peer has too many next hops",
    "inside_segment": "it is inside the segment",
    "inside_own_prefix": "it is inside a prefix that our router originates",
    "route_leak": "its OTC attribute shows a route leak",
}
"""The reasons that show a fault of the neighbour's, and are logged."""

REASONS = {
    **WARNED_OF,
    "bogon_prefix": "its addresses are not for the Internet",
    "bogon_asn": "its path has a private or reserved AS number",
    "default_route": "it is a default route",
    "prefix_length": "its prefix is too short or too long",
    "path_length": "its path is too long",
    "first_as": "its path does not begin with the neighbour's AS",
    "rpki_invalid": "it is RPKI-invalid",
    "rule": "a rule rejects it",
}


class Changes(NamedTuple):
    local_pref: int | None = None
    med: int | None = None
    prepend: int = 0
    remove: tuple[CommunityPattern, ...] = ()
    add: tuple[int, ...] = ()
    add_large: tuple[LargeCommunity, ...] = ()
    otc: int | None = None
    """For a route that has none."""

    def applied_to(self, attributes: Attributes) -> Attributes:
        """All but the local preference. It is the path's first AS that is repeated."""
        path, plain, large = (
            attributes.as_path,
            attributes.communities,
            attributes.large_communities,
        )
        if self.prepend and path and isinstance(path[0], int):
            path = (path[0],) * self.prepend + path
        if self.remove:
            plain = tuple([each for each in plain if not self._removes(each)])
            large = tuple([each for each in large if not self._removes(each)])
        return attributes._replace(
            as_path=path,
            med=attributes.med if self.med is None else self.med,
            communities=plain + tuple([each for each in self.add if each not in plain]),
            large_communities=large + tuple([each for each in self.add_large if each not in large]),
            otc=self.otc if attributes.otc is None else attributes.otc,
        )

    def _removes(self, community: int | LargeCommunity) -> bool:
        return any(fits(pattern, parts_of(community)) for pattern in self.remove)


UNCHANGED = Changes()


class Verdict(NamedTuple):
    reason: str = ""
    """One of `REASONS`, if the route is rejected."""
    rule: str = ""
    """The name of the rule that rejected it."""
    changes: Changes = UNCHANGED
    withheld: int = 0
    """At an exchange: the participants whose export rules reject it."""
    exports: tuple[tuple[int, Changes], ...] = ()
    """And those whose rules change it."""

    @property
    def why(self) -> str:
        return f"the rule {self.rule} rejects it" if self.rule else REASONS[self.reason]


ACCEPTED = Verdict()
