"""The routes that the lab's peers play, and how a recorded table becomes them."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from supercharger.bgp import recordings
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Address,
    Family,
    Prefix,
    first_address,
    last_address,
    make_prefix,
    of_family,
    parse_prefix,
    prefix_length,
)
from supercharger.model.events import SessionDown, Update
from supercharger.model.routes import AsPath, Attributes
from supercharger_lab.addresses import BACKUP, IPV4_ONLY, OWN_RANGE, PREFERRED, Families, Station

Routes: TypeAlias = dict[Prefix, Attributes]

_DEFAULT_ROUTES = {family.default_route for family in Family}
_MARTIANS = ["0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3"]
_MARTIANS += "::/3", "4000::/2", "8000::/1"  # all but 2000::/3
# The lab's own addresses, and those that Linux or FRR will not route to.
_UNROUTABLE = [
    (first_address(prefix), last_address(prefix))
    for prefix in map(parse_prefix, (OWN_RANGE, *_MARTIANS))
]
_RESERVED_ASNS = (0, 23456, 65535, 0xFFFF_FFFF)
_FIRST_DOCUMENTATION_ASN = 64496
_FIRST_WELL_KNOWN_COMMUNITY = 0xFFFF_0000


@dataclass(frozen=True)
class Feed:
    """One peer's routes. Their next hop is filled in when they are played."""

    asn: int
    routes: Routes


@dataclass(frozen=True)
class Table:
    name: str
    asn: int
    """The router's own, which is in no path."""
    preferred: Feed
    backup: Feed

    @property
    def feeds(self) -> dict[Station, Feed]:
        return {PREFERRED: self.preferred, BACKUP: self.backup}

    def prefixes(self) -> list[Prefix]:
        return sorted(self.preferred.routes.keys() | self.backup.routes.keys())

    def shared(self) -> list[Prefix]:
        return sorted(self.preferred.routes.keys() & self.backup.routes.keys())

    def recoverable(self) -> list[Prefix]:
        """The preferred peer's prefixes that the router alone still reaches without that peer."""
        backup = self.backup.routes
        return sorted(p for p in self.preferred.routes if longest_match(p, backup) is not None)


def longest_match(prefix: Prefix, routes: Container[Prefix]) -> Prefix | None:
    """The prefix itself if it has a route, or else its longest cover that has."""
    if prefix in routes:
        return prefix
    address = first_address(prefix)
    covers = (make_prefix(address, length) for length in reversed(range(prefix_length(prefix))))
    return next((cover for cover in covers if cover in routes), None)


def is_routable(prefix: Prefix) -> bool:
    first, last = first_address(prefix), last_address(prefix)
    return not any(first <= end and start <= last for start, end in _UNROUTABLE)


def unplayable(path: Path, prefixes: Iterable[Prefix], warn: Callable[[str], None]) -> set[Prefix]:
    unroutable = {prefix for prefix in prefixes if not is_routable(prefix)} - _DEFAULT_ROUTES
    if unroutable:
        warn(
            f"{path}: left out {len(unroutable):,} of the prefixes: martians, or overlapping "
            f"the lab's own {OWN_RANGE}."
        )
    return unroutable


def _two_largest(path: Path, feeds: list[Feed], family: Family) -> list[Feed]:
    own = (Feed(f.asn, {p: f.routes[p] for p in of_family(f.routes, family)}) for f in feeds)
    ranked = sorted((f for f in own if f.routes), key=lambda feed: (-len(feed.routes), feed.asn))
    if len(ranked) < 2:
        raise InputError(
            f"{path}: the lab needs {family.label} routes from two peers, and this table has them "
            f"from {'only one' if ranked else 'none'}. See --family."
        )
    return ranked[:2]


def read(path: Path, warn: Callable[[str], None], families: Families = IPV4_ONLY) -> Table:
    """The two largest peers of a recording, as they stand at its end. The larger is preferred.

    With both families, IPv4's two also play the routes of IPv6's two.
    """
    recorded = _feeds(path, warn, families)
    feeds, *others = (_two_largest(path, recorded, family) for family in families)
    for pair in others:
        feeds = [Feed(a.asn, a.routes | b.routes) for a, b in zip(feeds, pair, strict=True)]
    unroutable = unplayable(path, feeds[0].routes.keys() | feeds[1].routes.keys(), warn)
    used = {feed.asn for feed in feeds} | asns_in_paths(feeds)
    free = (
        asn
        for asn in itertools.count(_FIRST_DOCUMENTATION_ASN)
        if asn not in used and asn not in _RESERVED_ASNS
    )
    own_asn = next(free)
    preferred, backup = (
        _playable(feed, next(free) if feed.asn in _RESERVED_ASNS else feed.asn, unroutable)
        for feed in feeds
    )
    table = Table(path.name, own_asn, preferred, backup)
    if all(longest_match(prefix, backup.routes) is None for prefix in preferred.routes):
        raise InputError(
            f"{path}: its two largest peers, AS{preferred.asn} and AS{backup.asn}, have no prefix "
            "in common, so nothing could fail over."
        )
    return table


def _feeds(path: Path, warn: Callable[[str], None], families: Families) -> list[Feed]:
    routes: dict[Address, Routes] = defaultdict(dict)
    asns: dict[Address, int] = {}
    for _, peer_asn, _, event in recordings.read(path, warn, families):
        if isinstance(event, SessionDown):
            routes.pop(event.neighbour, None)
        elif isinstance(event, Update):
            asns[event.neighbour] = peer_asn
            held = routes[event.neighbour]
            for prefix in event.withdrawn:
                held.pop(prefix, None)
            if event.attributes is not None:
                for prefix in event.announced:
                    held[prefix] = event.attributes
    return [Feed(asns[peer], held) for peer, held in sorted(routes.items()) if held]


def _playable(feed: Feed, asn: int, unroutable: set[Prefix]) -> Feed:
    """Make every route one that an eBGP neighbour accepts and ranks by our policy alone."""
    plain = {}
    for attributes in set(feed.routes.values()):
        # A path with AS 0 is malformed (RFC 7607).
        path = tuple(hop for hop in attributes.as_path if 0 not in _asns((hop,)))
        plain[attributes] = Attributes(
            next_hop=0,
            # A route server or an iBGP neighbour of the collector does not put itself first.
            as_path=path if path[:1] == (asn,) else (asn, *path),
            origin=attributes.origin,
            med=attributes.med,
            communities=tuple(c for c in attributes.communities if c < _FIRST_WELL_KNOWN_COMMUNITY),
        )
    return Feed(asn, {p: plain[a] for p, a in feed.routes.items() if p not in unroutable})


def asns_in_paths(feeds: Iterable[Feed]) -> set[int]:
    paths = {attributes.as_path for feed in feeds for attributes in feed.routes.values()}
    return {asn for path in paths for asn in _asns(path)}


def _asns(path: AsPath) -> Iterator[int]:
    for hop in path:
        yield from (hop,) if isinstance(hop, int) else hop
