"""The prefixes whose routes must be judged again, after a rule, a ROA or our own space changed."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice

from supercharger.core.routing.adj_rib_in import AdjRibIn
from supercharger.model.addresses import (
    Prefix,
    end_of,
    first_address,
    make_prefix,
    of_family,
    prefix_family,
    prefix_length,
)
from supercharger.model.prefix_sets import PrefixSet

MAX_REGIONS = 2_000
"""More would take too long to sort, and every route is judged again."""

_LOOKED_AT_A_PREFIX = 25
"""So many prefixes can be ruled out in the time that it takes to judge one."""


class Rechecks:
    """The RIBs are flat dicts, and keep no index for this. Where few prefixes could lie inside a
    region, each is looked up. Otherwise the tables are scanned."""

    def __init__(self, *ribs: AdjRibIn) -> None:
        self._ribs = ribs
        self._regions: set[Prefix] = set()
        self._everything = False
        self._searching: Iterator[list[Prefix]] | None = None
        self._sweeping: Iterator[list[Prefix]] | None = None

    def __bool__(self) -> bool:
        return bool(self._regions or self._everything or self._searching or self._sweeping)

    def add(self, regions: Collection[Prefix] | None) -> None:
        """All inside these, or with None all that there are."""
        if not any(rib.table for rib in self._ribs):
            return
        if regions is None or len(regions) + len(self._regions) > MAX_REGIONS:
            self._everything = True
        else:
            self._regions.update(regions)

    def take(self, limit: int) -> list[Prefix]:
        """Regions come first, so that a changed ROA does not wait for a sweep."""
        if self._regions and not self._searching:
            self._searching, self._regions = self._search(self._regions, limit), set()
        if self._searching:
            if (found := next(self._searching, None)) is not None:
                return found
            self._searching = None
        if self._everything and not self._sweeping:
            self._sweeping, self._everything = _slices(self._snapshot(), limit), False
        if self._sweeping:
            if (found := next(self._sweeping, None)) is not None:
                return found
            self._sweeping = None
        return []

    def _snapshot(self) -> Iterator[Prefix]:
        return chain(*[list(rib.table) for rib in self._ribs])

    def _search(self, regions: set[Prefix], limit: int) -> Iterator[list[Prefix]]:
        tables = [rib.table for rib in self._ribs]
        lengths = set().union(*(rib.lengths for rib in self._ribs))
        spare = sum(map(len, tables))
        ranges: list[range] = []
        for region in regions:
            alike = of_family(lengths, prefix_family(region))
            longer = [n for n in map(prefix_length, alike) if n >= prefix_length(region)]
            spare -= sum(1 << length - prefix_length(region) for length in longer)
            if spare < 0:
                break
            ranges += [_inside(region, length) for length in longer]
        wanted = PrefixSet.inside(regions) if spare < 0 else None
        candidates = self._snapshot() if wanted else chain(*ranges)
        for some in _slices(candidates, limit * _LOOKED_AT_A_PREFIX):
            found: Sequence[Prefix]
            found = wanted.among(some) if wanted else [p for t in tables for p in some if p in t]
            yield from _slices(iter(found), limit) if found else [[]]


def _inside(region: Prefix, length: int) -> range:
    first = make_prefix(first_address(region), length)
    return range(first, end_of(region), end_of(first) - first + length)


def _slices(prefixes: Iterator[Prefix], size: int) -> Iterator[list[Prefix]]:
    while some := list(islice(prefixes, size)):
        yield some
