"""Prefix lists with ranges of lengths, as routers have them."""

import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from supercharger.model.addresses import (
    Prefix,
    end_of,
    first_address,
    format_prefix,
    parse_address,
    parse_prefix,
    prefix_family,
    prefix_length,
)

_BEYOND_ALL = 1 << 256
_RANGE = re.compile(r"(\S+)(?:\s+ge\s+(\d{1,3}))?(?:\s+le\s+(\d{1,3}))?", re.ASCII | re.IGNORECASE)


def parse_exact_prefix(text: str) -> Prefix:
    """In a filter, host bits are a slip of the pen, and masking them would widen it."""
    prefix = parse_prefix(text)
    if first_address(prefix) != parse_address(text.partition("/")[0]):
        raise ValueError(f"{text} has bits set beyond its length, unlike {format_prefix(prefix)}")
    return prefix


class PrefixRange(NamedTuple):
    """The prefixes inside `prefix` that have one of these lengths."""

    prefix: Prefix
    shortest: int
    longest: int

    @classmethod
    def inside(cls, prefix: Prefix) -> "PrefixRange":
        return cls(prefix, prefix_length(prefix), prefix_family(prefix).bits)

    @classmethod
    def of(cls, prefix: Prefix, ge: int | None = None, le: int | None = None) -> "PrefixRange":
        length, most = prefix_length(prefix), prefix_family(prefix).bits
        shortest = length if ge is None else ge
        longest = le if le is not None else length if ge is None else most
        if not length <= shortest <= longest <= most:
            raise ValueError(
                f"no prefix inside {format_prefix(prefix)} can have the lengths from {shortest} "
                f"to {longest}: they lie between {length} and {most}"
            )
        return cls(prefix, shortest, longest)

    @classmethod
    def parse(cls, text: str) -> "PrefixRange":
        if not (found := _RANGE.fullmatch(text.strip())):
            raise ValueError(f'{text!r} is not a prefix such as "192.0.2.0/24 ge 25 le 28"')
        ge, le = (int(length) if length else None for length in found.groups()[1:])
        return cls.of(parse_exact_prefix(found[1]), ge, le)


class PrefixSet:
    """Prefixes sort so that all inside one are a run. So the set is a sorted list of runs, each
    with the lengths that it admits, and a lookup is one binary search whatever its size."""

    __slots__ = ("_bounds", "_lengths")

    def __init__(self, ranges: Iterable[PrefixRange] = ()) -> None:
        admitted: dict[Prefix, int] = defaultdict(int)
        for prefix, shortest, longest in ranges:
            admitted[prefix] |= (2 << longest) - (1 << shortest)
        self._bounds: list[int] = []
        self._lengths = [0]
        around = [(_BEYOND_ALL, 0)]
        for prefix in *sorted(admitted), _BEYOND_ALL:
            while len(around) > 1 and around[-1][0] <= prefix:
                self._begin(around.pop()[0], around[-1][1])
            if prefix != _BEYOND_ALL:
                around.append((end_of(prefix), around[-1][1] | admitted[prefix]))
                self._begin(prefix, around[-1][1])

    @classmethod
    def inside(cls, prefixes: Iterable[Prefix]) -> "PrefixSet":
        return cls(map(PrefixRange.inside, prefixes))

    def _begin(self, bound: int, lengths: int) -> None:
        if self._bounds and self._bounds[-1] == bound:
            del self._bounds[-1], self._lengths[-1]
        if lengths != self._lengths[-1]:
            self._bounds.append(bound)
            self._lengths.append(lengths)

    def __contains__(self, prefix: Prefix) -> bool:
        return bool(self._lengths[bisect(self._bounds, prefix)] >> (prefix & 0xFF) & 1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PrefixSet):
            return NotImplemented
        return (self._bounds, self._lengths) == (other._bounds, other._lengths)

    def __hash__(self) -> int:
        return hash((len(self._bounds), *self._bounds[:8]))

    def among(self, prefixes: Iterable[Prefix]) -> list[Prefix]:
        bounds, lengths = self._bounds, self._lengths
        return [p for p in prefixes if lengths[bisect(bounds, p)] >> (p & 0xFF) & 1]

    def includes(self, other: "PrefixSet") -> bool:
        """True only if every prefix of the other is one of these."""
        return not any(
            other._lengths[bisect(other._bounds, at)] & ~self._lengths[bisect(self._bounds, at)]
            for bounds in (other._bounds, self._bounds)
            for at in bounds
        )
