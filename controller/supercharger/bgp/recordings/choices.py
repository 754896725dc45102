"""Makes the route that a router chose win here too.

A router also weighs what no route carries: weights, IGP metrics and which route came first. Where
the attributes alone leave its choice in doubt, that route's local preference is raised.
"""

from collections.abc import Mapping, Sequence

from supercharger.bgp.recordings.records import is_own, preference, rank
from supercharger.model.addresses import Address
from supercharger.model.routes import Attributes

_HIGHEST = 0xFFFF_FFFF


def weighed(routes: Sequence[Attributes], weights: Sequence[int]) -> list[Attributes]:
    """A higher weight beats any local preference."""
    levels = sorted(set(weights))
    if len(levels) < 2:
        return list(routes)
    step, level = max(map(preference, routes)) + 1, {w: n for n, w in enumerate(levels)}
    return [
        route._replace(local_pref=min(preference(route) + step * level[weight], _HIGHEST))
        for route, weight in zip(routes, weights, strict=True)
    ]


def winning(routes: Sequence[Attributes], chosen: int) -> Attributes:
    route, others = routes[chosen], [*routes[:chosen], *routes[chosen + 1 :]]
    if not others or rank(route) < min(map(rank, others)):
        return route
    return route._replace(local_pref=min(max(map(preference, routes)) + 1, _HIGHEST))


def seems_internal(asn: int, route: Attributes) -> bool:
    """A dump does not give its own AS. A route server is not in the path either."""
    return route.as_path[:1] != (asn,) and route.local_pref is not None


def frrs_choice(
    routes: Sequence[Attributes],
    peers: Sequence[tuple[Address, int]],
    received_at: Sequence[int],
    router_ids: Mapping[Address, int],
) -> int:
    """With FRR's defaults: its own route, and of equal ones from eBGP peers the oldest."""
    ranks = [
        (not is_own(peer), rank(route)) for route, (peer, _) in zip(routes, peers, strict=True)
    ]
    best = min(ranks)
    equal = [index for index, each in enumerate(ranks) if each == best]
    meds = {index: (routes[index].as_path[:1], routes[index].med or 0) for index in equal}
    lowest = dict(sorted(meds.values(), key=lambda pair: -pair[1]))

    def last_steps(index: int) -> tuple[int, ...]:
        (peer, asn), (first_as, med) = peers[index], meds[index]
        internal = seems_internal(asn, routes[index])
        since = 0 if internal else received_at[index]
        return med > lowest[first_as], internal, since, router_ids.get(peer, 0), peer

    return min(equal, key=last_steps)
