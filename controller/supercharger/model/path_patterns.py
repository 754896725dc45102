"""Patterns for AS paths, such as "64500+ * 64510|64512-65534".

A pattern is a row of words, and must fit the whole path. All the places in it that a path can have
reached are the bits of one integer, so a match takes one step for each AS and never goes back.
"""

import re
from dataclasses import dataclass

from supercharger.model.routes import AsPath

MAX_WORDS = 64
_LAST_ASN = 0xFFFF_FFFF
_NUMBERS = re.compile(r"(?:AS)?(\d{1,10})(?:-(?:AS)?(\d{1,10}))?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class PathPattern:
    ranges: tuple[tuple[int, int, int], ...]
    """The first AS, the last, and the place that one of them leads to from the place before."""
    repeats: int
    """The places whose word may fit again."""
    optional: int
    """The places that can be reached with no AS."""
    end: int

    @classmethod
    def parse(cls, text: str) -> "PathPattern":
        words = text.split()
        if len(words) > MAX_WORDS:
            raise ValueError(f"a path pattern has at most {MAX_WORDS} words, not {len(words)}")
        ranges, repeats, optional, place = [], 0, 0, 1
        for word in words:
            if word == "*" and optional & place:
                continue
            place <<= 1
            optional |= place * (word == "*")
            repeats |= place * (word == "*" or word.endswith("+"))
            ranges += [(*numbers, place) for numbers in _numbers(word)]
        return cls(tuple(ranges), repeats, optional, place)

    def matches(self, path: AsPath) -> bool:
        """A word fits an AS_SET if it fits one of its members."""
        ranges, repeats, optional = self.ranges, self.repeats, self.optional
        reached = 1 | 2 & optional
        for hop in path:
            fits = 0
            for asn in (hop,) if isinstance(hop, int) else hop:
                for first, last, place in ranges:
                    if first <= asn <= last:
                        fits |= place
            reached = (reached << 1 | reached & repeats) & fits
            if not reached:
                return False
            reached |= reached << 1 & optional
        return bool(reached & self.end)


def _numbers(word: str) -> list[tuple[int, int]]:
    if word in ("*", "?", "?+"):
        return [(0, _LAST_ASN)]
    ranges = []
    for choice in word.removesuffix("+").split("|"):
        found = _NUMBERS.fullmatch(choice)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
        if not first <= last <= _LAST_ASN:
            raise ValueError(
                f"{word!r} is not an AS number, a range such as 64512-65534, ? or *. "
                'A path pattern is no regular expression: write "* 64510 *" for _64510_'
            )
        ranges.append((first, last))
    return ranges
