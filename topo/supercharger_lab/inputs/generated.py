"""A seeded table of any size that is shaped like the Internet's.

Most prefixes are /24s, and many lie inside a shorter one. A few origins announce most of them, all
by one path. Paths run through a hierarchy in which a few links carry most prefixes.
"""

import itertools
import random
from collections.abc import Iterator
from dataclasses import replace

from supercharger.model.addresses import (
    Family,
    Prefix,
    first_address,
    last_address,
    make_prefix,
    prefix_length,
)
from supercharger.model.routes import AsPath, Attributes
from supercharger_lab.addresses import IPV4_ONLY, Families
from supercharger_lab.inputs.tables import Feed, Routes, Table, is_routable, longest_match

MAX_PREFIXES = 2_000_000

OWN_ASN, PREFERRED_ASN, BACKUP_ASN = 64496, 64500, 64501

_LENGTHS = {Family.IPV4: range(12, 25), Family.IPV6: (29, 32, 33, 34, 36, 40, 44, 46, 47, 48)}
# Prefixes in ten thousand with each of those lengths, about as in a full table.
_SHARES = {
    Family.IPV4: (3, 6, 13, 23, 150, 90, 150, 280, 480, 560, 1200, 1050, 5995),
    Family.IPV6: (270, 1500, 200, 180, 400, 850, 1000, 250, 200, 5150),
}
_LONGEST_COVER = {Family.IPV4: 20, Family.IPV6: 40}
_IPV6_SHARE = 0.15
_NESTED_SHARE = 0.45
_PREFIXES_PER_SINGLE_ROUTE = 64
_PREFIXES_PER_TRANSIT = 150
_CARRIERS = 12
_LARGEST_ORIGIN_SHARE = 0.02
# Private numbers (RFC 6996), so that no real network is named.
_FIRST_ASN = 4_200_000_000


def generate(size: int, seed: int = 0, families: Families = IPV4_ONLY) -> Table:
    """`size` prefixes, each of which both peers announce. Each family has at least one."""
    rng = random.Random(seed)
    second = max(1, round(size * _IPV6_SHARE)) if families[1:] else 0
    sizes = zip(families, (max(1, size - second), second), strict=False)
    prefixes = [prefix for family, count in sizes for prefix in _prefixes(rng, count, family)]
    return with_paths("generated", prefixes, rng)


def with_paths(name: str, prefixes: list[Prefix], rng: random.Random) -> Table:
    """Both peers announce these prefixes, which are sorted."""
    size = len(prefixes)
    hierarchy = _Hierarchy(rng, transits=max(8, size // _PREFIXES_PER_TRANSIT))
    preferred: Routes = {}
    backup: Routes = {}
    start = 0
    while start < size:
        # Neighbouring prefixes belong together, and the sizes of origins have a heavy tail.
        count = min(int(rng.paretovariate(0.9)), 1 + int(size * _LARGEST_ORIGIN_SHARE))
        own = prefixes[start : start + count]
        for routes, path in zip((preferred, backup), hierarchy.paths_to_new_origin(), strict=True):
            routes.update(dict.fromkeys(own, Attributes(0, path)))
        start += count
    return Table(name, OWN_ASN, Feed(PREFERRED_ASN, preferred), Feed(BACKUP_ASN, backup))


def with_single_routes(table: Table, seed: int) -> Table:
    """As in real tables, the backup lacks a few prefixes, and reaches them by a shorter one."""
    routes = dict(table.backup.routes)
    wanted = len(routes) - len(routes) // _PREFIXES_PER_SINGLE_ROUTE
    for prefix in random.Random(seed).sample(list(routes), len(routes)):
        if len(routes) == wanted:
            break
        route = routes.pop(prefix)
        if longest_match(prefix, routes) is None:
            routes[prefix] = route
    kept = {prefix: route for prefix, route in table.backup.routes.items() if prefix in routes}
    return replace(table, backup=Feed(table.backup.asn, kept))


def _prefixes(rng: random.Random, size: int, family: Family) -> list[Prefix]:
    chosen: set[Prefix] = set()
    covers: list[Prefix] = []
    weights = list(itertools.accumulate(_SHARES[family]))
    while len(chosen) < size:
        (length,) = rng.choices(_LENGTHS[family], cum_weights=weights)
        address = family.mark | rng.getrandbits(family.bits)
        if covers and rng.random() < _NESTED_SHARE:
            cover = rng.choice(covers)
            if prefix_length(cover) < length:
                address = rng.randint(first_address(cover), last_address(cover))
        prefix = make_prefix(address, length)
        if prefix not in chosen and is_routable(prefix):
            chosen.add(prefix)
            if length <= _LONGEST_COVER[family]:
                covers.append(prefix)
    return sorted(chosen)


class _Hierarchy:
    """Carriers, transit networks below them, and origins. Each peer reaches an AS by one path."""

    def __init__(self, rng: random.Random, transits: int) -> None:
        self._rng = rng
        self._asns: Iterator[int] = itertools.count(_FIRST_ASN)
        self._paths: list[tuple[AsPath, AsPath]] = []
        self._weights: list[float] = []
        for carrier in itertools.islice(self._asns, _CARRIERS):
            self._add(((PREFERRED_ASN, carrier), (BACKUP_ASN, carrier)))
        for _ in range(transits):
            self._add(self._paths_to(next(self._asns)))

    def paths_to_new_origin(self) -> tuple[AsPath, AsPath]:
        origin = next(self._asns)
        one, other = self._paths_to(origin)
        prepended = (origin,) * self._rng.choices((0, 1, 2, 3), (88, 5, 4, 3))[0]
        return one + prepended, other + prepended

    def _add(self, paths: tuple[AsPath, AsPath]) -> None:
        # The n-th provider has a share of customers that falls with n, as in Zipf's law.
        total = self._weights[-1] if self._weights else 0
        self._paths.append(paths)
        self._weights.append(total + len(self._paths) ** -0.8)

    def _paths_to(self, asn: int) -> tuple[AsPath, AsPath]:
        one, other = self._rng.choices(self._paths, cum_weights=self._weights, k=2)
        # Half of all networks have one provider, so that both peers' paths meet before them.
        if self._rng.random() < 0.5:
            other = one
        return (*one[0], asn), (*other[1], asn)
