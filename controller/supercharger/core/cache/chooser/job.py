"""What a round's chooser is given and what it returns, in arrays that travel cheaply."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from supercharger.core.cache.chooser.width import narrow_prefixes, widen_prefixes
from supercharger.model.addresses import Family, Prefix

if TYPE_CHECKING:
    from supercharger.config.cache import CacheConfig

EVICTIONS_SHARE = 1 / 3
"""Of the FIB in one round, unless the config sets `max_evictions`."""


class Chunk(NamedTuple):
    """Prefixes with their labels, or addresses with their bytes, cut to the chooser's width."""

    keys: array[int]
    values: array[float]

    @classmethod
    def of(cls, items: Mapping[int, float]) -> Chunk:
        return cls(array("q", items), array("d", items.values()))

    @classmethod
    def of_prefixes(cls, labels: Mapping[Prefix, int], family: Family) -> Chunk:
        return cls(array("q", narrow_prefixes(labels, family)), array("d", labels.values()))


def pairs(chunks: list[Chunk], family: Family = Family.IPV4) -> Iterator[tuple[Prefix, int]]:
    for chunk in chunks:
        yield from zip(widen_prefixes(chunk.keys, family), map(int, chunk.values), strict=True)


@dataclass
class Job:
    chooser: str
    """`optimal`, `greedy`, or `keep`, which only makes holes of the held entries that are wrong."""
    room: int
    max_evictions: int
    unseen_share: float
    decay: float = 1.0
    """What is left of `history` by now."""
    table: list[Chunk] = field(default_factory=list)
    local: list[int] = field(default_factory=list)
    held: list[Chunk] = field(default_factory=list)
    history: list[Chunk] = field(default_factory=list)
    recent: list[Chunk] = field(default_factory=list)
    family: Family = Family.IPV4


def job_for(
    settings: CacheConfig, fib_size: int, pinned: int = 0, family: Family = Family.IPV4
) -> Job:
    """The default route, the spare room and the pinned entries are not the chooser's."""
    limit = fib_size - 1
    room = max(limit - int(limit * settings.spare_share) - pinned, 0)
    evictions = settings.max_evictions
    if evictions is None:
        evictions = max(int(limit * EVICTIONS_SHARE), 1)
    return Job(settings.chooser, room, evictions, settings.unseen_share, family=family)


@dataclass
class Choice:
    entries: list[Chunk]
    history: list[Chunk]
    miss_share: float | None
    """Of the smoothed bytes that have a route. None if there are none."""
