"""The address space, cut wherever a prefix begins or ends."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from supercharger.core.cache.full_table import LOCAL, MISS

Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]


class Labelled(NamedTuple):
    """Prefixes in ascending order, each with a label."""

    prefixes: Ints
    labels: Ints

    @classmethod
    def sorting(cls, prefixes: Ints, labels: Ints) -> "Labelled":
        order = np.argsort(prefixes)
        return cls(prefixes[order], labels[order])

    def only(self, which: NDArray[np.bool_]) -> "Labelled":
        return Labelled(self.prefixes[which], self.labels[which])


class Load(NamedTuple):
    """Addresses in ascending order, each with its bytes."""

    addresses: Ints
    octets: Floats


NOTHING = Labelled(np.zeros(0, np.int64), np.zeros(0, np.int64))


def ends(prefixes: Ints, bits: int) -> Ints:
    """The first address after each."""
    return (prefixes >> 8) + (1 << bits >> (prefixes & 0xFF))


def ranges(starts: Ints, counts: Ints) -> Ints:
    """`range(start, start + count)` for each, one after another."""
    shifts: Ints = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return shifts + np.arange(len(shifts))


def distinct(values: Ints) -> Ints:
    """Sorted and without repeats. Unlike np.unique, it gains from input that is nearly sorted."""
    values = np.sort(values, kind="stable")
    return values[np.flatnonzero(np.diff(values, prepend=-1))]


class Matcher:
    """Longest-prefix match. A region's `owner` and a prefix's `parent` are indexes, or -1."""

    def __init__(self, table: Labelled, bits: int) -> None:
        self.table, self.bits = table, bits
        starts, stops = table.prefixes >> 8, ends(table.prefixes, bits)
        self.bounds = distinct(np.concatenate([[0, 1 << bits], starts, stops]))
        self.owner = np.full(len(self.bounds) - 1, -1)
        self.parent = np.full(len(starts), -1)
        first, last = np.searchsorted(self.bounds, starts), np.searchsorted(self.bounds, stops)
        lengths = table.prefixes & 0xFF
        for length in np.flatnonzero(np.bincount(lengths)):
            which = np.flatnonzero(lengths == length)
            counts = last[which] - first[which]
            self.parent[which] = self.owner[first[which]]
            self.owner[ranges(first[which], counts)] = np.repeat(which, counts)
        self.labels: Ints = np.append(table.labels, MISS)[self.owner]

    def region(self, addresses: Ints) -> Ints:
        return np.searchsorted(self.bounds, addresses, "right") - 1

    def label(self, addresses: Ints) -> Ints:
        return self.labels[self.region(addresses)]


def _within_width(table: Labelled, local: Ints, bits: int) -> Labelled:
    """A smallest block that longer prefixes divide gets MISS, so that only the switch serves it."""
    is_longer = table.prefixes & 0xFF > bits
    divided = local[local & 0xFF > bits] >> 8
    if not (len(divided) or is_longer.any()):
        return table
    longer, table = table.only(is_longer), table.only(~is_longer)
    blocks = longer.prefixes >> 8
    differing = blocks[Matcher(table, bits).label(blocks) != longer.labels]
    holes = distinct(np.concatenate([divided, differing])) << 8 | bits
    table = table.only(~np.isin(table.prefixes, holes))
    labels = np.concatenate([table.labels, np.full(len(holes), MISS)])
    return Labelled.sorting(np.concatenate([table.prefixes, holes]), labels)


class Regions(Matcher):
    """The full table. A local range is one region: what lies inside is not the chooser's."""

    def __init__(self, table: Labelled, local: Sequence[int], bits: int = 32) -> None:
        every = np.array(sorted(local), np.int64)
        self._local, self.bits = every[every & 0xFF <= bits], bits
        table = self.outside_local(_within_width(table, every, bits))
        outermost = self._local[Matcher(Labelled(self._local, self._local), bits).parent < 0]
        prefixes = np.concatenate([table.prefixes, outermost])
        labels = np.concatenate([table.labels, np.full(len(outermost), LOCAL)])
        super().__init__(Labelled.sorting(prefixes, labels), bits)

    def outside_local(self, entries: Labelled) -> Labelled:
        reach = np.append(0, np.maximum.accumulate(ends(self._local, self.bits)))
        before = np.searchsorted(self._local, entries.prefixes, "right")
        return entries.only(entries.prefixes >> 8 >= reach[before])

    def routed(self, load: Load) -> Load:
        has_route = self.label(load.addresses) > LOCAL
        return Load(load.addresses[has_route], load.octets[has_route])

    def miss_share(self, entries: Labelled, load: Load) -> float | None:
        """The share of the bytes with a route that these entries leave to the switch."""
        # A divided block has routes too, although no entry can serve it.
        counted = ((self.owner >= 0) & (self.labels != LOCAL))[self.region(load.addresses)]
        addresses, octets = load.addresses[counted], load.octets[counted]
        if not octets.any():
            return None
        missed = Matcher(entries, self.bits).label(addresses) == MISS
        return float(octets[missed].sum() / octets.sum())

    def checked(self, entries: Labelled) -> Labelled:
        """The entries, with a hole for each that is wrong for some address or serves none."""
        router = Matcher(entries, self.bits)
        starts = distinct(np.concatenate([self.bounds, router.bounds]))[:-1]
        owners = router.owner[router.region(starts)]
        right = np.zeros(len(entries.prefixes) + 1, bool)
        right[owners] = True
        right[owners[router.label(starts) != self.label(starts)]] = False
        return Labelled(entries.prefixes, np.where(right[:-1], entries.labels, MISS))
