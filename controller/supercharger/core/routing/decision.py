"""BGP's decision process (RFC 4271, section 9.1.2)."""

from collections.abc import Callable, Sequence

from supercharger.core.routing.adj_rib_in import Route

_Step = Callable[[Sequence[Route]], Sequence[Route]]


def _lowest(key: Callable[[Route], int]) -> _Step:
    def step(routes: Sequence[Route]) -> Sequence[Route]:
        values = [key(route) for route in routes]
        lowest = min(values)
        return [route for route, value in zip(routes, values, strict=True) if value == lowest]

    return step


def _neighbour_as(route: Route) -> int:
    path = route.attributes.as_path
    # A path that is empty or starts with an AS_SET counts as coming from our own AS.
    return path[0] if path and isinstance(path[0], int) else 0


def _lowest_med_per_as(routes: Sequence[Route]) -> Sequence[Route]:
    # MED orders only routes from one AS. Comparing in pairs would make the result depend on the
    # order of arrival, so each AS's losers leave together.
    meds = [(_neighbour_as(route), route.attributes.med or 0) for route in routes]
    lowest = dict(sorted(meds, reverse=True))
    return [route for route, (asn, med) in zip(routes, meds, strict=True) if med == lowest[asn]]


_STEPS: tuple[tuple[str, _Step], ...] = (
    ("marked LLGR_STALE", _lowest(lambda route: route.llgr_stale)),
    ("lower local preference", _lowest(lambda route: -route.local_pref)),
    ("longer AS path", _lowest(lambda route: len(route.attributes.as_path))),
    ("worse origin", _lowest(lambda route: route.attributes.origin)),
    ("higher MED", _lowest_med_per_as),
    ("iBGP, not eBGP", _lowest(lambda route: route.session.neighbour.internal)),
    ("higher router id", _lowest(lambda route: route.session.router_id)),
    ("higher peer address", _lowest(lambda route: route.session.neighbour.address)),
)


def _all_but_med(route: Route) -> tuple[int, ...]:
    session, attributes = route.session, route.attributes
    return (
        route.llgr_stale,
        -route.local_pref,
        len(attributes.as_path),
        attributes.origin,
        session.neighbour.internal,
        session.router_id,
        session.neighbour.address,
    )


def best(routes: Sequence[Route]) -> Route:
    if len(routes) == 1:
        return routes[0]
    # MED can only strike routes out, and never one whose MED is 0. That is the usual case.
    winner = min(routes, key=_all_but_med)
    if not winner.attributes.med:
        return winner
    for _, step in _STEPS:
        routes = step(routes)
        if len(routes) == 1:
            break
    return routes[0]


def leaders(routes: Sequence[Route]) -> Sequence[Route]:
    """Those that are left before the steps that each router takes in its own way."""
    keys = [_all_but_med(route)[:4] for route in routes]
    lowest = min(keys)
    routes = [route for route, key in zip(routes, keys, strict=True) if key == lowest]
    for _, step in _STEPS[4:6] if len(routes) > 1 else ():
        routes = step(routes)
    return routes


def best_and_backups(routes: Sequence[Route], count: int) -> list[Route]:
    """Up to `count` routes: each is the best once the next hops before it are gone."""
    if len(routes) == 2 and count > 1:  # The usual case, in half the time.
        one, other = routes
        if not (one.attributes.med or other.attributes.med or one.hop is other.hop):
            return [one, other] if _all_but_med(one) <= _all_but_med(other) else [other, one]
    chosen: list[Route] = []
    while routes and len(chosen) < count:
        winner = best(routes)
        chosen.append(winner)
        routes = [route for route in routes if route.hop is not winner.hop]
    return chosen


def losers(routes: Sequence[Route]) -> dict[Route, str]:
    """Why each route but the best lost."""
    reasons: dict[Route, str] = {}
    for reason, step in _STEPS if routes else ():
        left = step(routes)
        reasons.update((route, reason) for route in routes if route not in left)
        routes = left
    return reasons
