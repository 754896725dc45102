"""The full table as the cache sees it: for each prefix, a small number that names its next hop."""

from bisect import bisect_right
from collections.abc import Iterator
from typing import TypeAlias

from supercharger.model.addresses import Address, Family, Prefix, around, end_of

Label: TypeAlias = int

MISS: Label = 0
"""Of an entry: it is a hole, and leads to the switch. Of an address: it has no route."""
LOCAL: Label = 1
"""The router has routes of its own here, which we cannot see."""

LAST_SHARD = 0xFFF
_SHARD_LENGTH = {Family.IPV4: 12, Family.IPV6: 32}
"""A prefix's shard is named by the 12 bits that end here. IPv6's first bits hardly vary."""


class Labels:
    def __init__(self) -> None:
        self._labels: dict[Address, Label] = {}
        self.next_hops: dict[Label, Address] = {}

    def of(self, next_hop: Address) -> Label:
        label = self._labels.get(next_hop)
        if label is None:
            label = self._labels[next_hop] = len(self._labels) + LOCAL + 1
            self.next_hops[label] = next_hop
        return label


class FullTable:
    def __init__(self, family: Family = Family.IPV4) -> None:
        self.family = family
        # Many dictionaries, so that a pass over the table can pause in between.
        self.shards: list[dict[Prefix, Label]] = [{} for _ in range(LAST_SHARD + 1)]
        self.shift = 8 + family.bits - _SHARD_LENGTH[family]
        self.local: set[Prefix] = set()
        self._outermost: list[Prefix] = []

    def __len__(self) -> int:
        return sum(map(len, self.shards))

    def shard(self, prefix: Prefix) -> dict[Prefix, Label]:
        return self.shards[prefix >> self.shift & LAST_SHARD]

    def get(self, prefix: Prefix) -> Label:
        if prefix in self.local:
            return LOCAL
        return self.shards[prefix >> self.shift & LAST_SHARD].get(prefix, MISS)

    def match(self, prefix: Prefix) -> tuple[Prefix, Label]:
        """The longest prefix that covers all of this one, and its label."""
        for cover in around(prefix):
            if label := self.get(cover):
                return cover, label
        return self.family.default_route, MISS

    def inside(self, prefix: Prefix) -> Iterator[list[Prefix]]:
        """The peers' prefixes that are more specific, a shard at a time."""
        end = end_of(prefix)
        first, last = prefix >> self.shift, end - 1 >> self.shift
        for index in range(first, min(last, first + LAST_SHARD) + 1):
            if shard := self.shards[index & LAST_SHARD]:
                yield [other for other in shard if prefix < other < end]

    def set_local(self, prefixes: set[Prefix]) -> None:
        self.local = prefixes
        self._outermost = []
        end = 0
        for prefix in sorted(prefixes):
            if prefix >= end:
                self._outermost.append(prefix)
                end = end_of(prefix)

    def is_local(self, prefix: Prefix) -> bool:
        """Whether it is a local range or lies inside one."""
        index = bisect_right(self._outermost, prefix)
        return index > 0 and prefix < end_of(self._outermost[index - 1])
