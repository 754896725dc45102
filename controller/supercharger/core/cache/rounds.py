"""One round: a snapshot for the chooser, and then the phases that lead to its choice."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice

from supercharger.core.cache.chooser.job import Choice, Chunk, Job, pairs
from supercharger.core.cache.entries import Entries, is_pinned, repairs
from supercharger.core.cache.full_table import MISS, SHARD_SHIFT, FullTable
from supercharger.core.cache.traffic import Traffic
from supercharger.model.addresses import Prefix

_CHUNK = 1000
_PREFIXES_A_STEP = 8
"""Copying is this much cheaper than the other work that a step stands for."""


def pauses(copied: int) -> Iterator[None]:
    for _ in range(-(-copied // _PREFIXES_A_STEP)):
        yield


def copy(items: Mapping[int, int], chunks: list[Chunk]) -> Iterator[None]:
    """`items` must not change while this is under way."""
    remaining = iter(items.items())
    while some := dict(islice(remaining, _CHUNK)):
        chunks.append(Chunk.of(some))
        yield from pauses(len(some) * 2)


def snapshot(job: Job, table: FullTable, traffic: Traffic) -> Iterator[None]:
    """Fill in the job. What changes meanwhile must be noted in `Round.changed`."""
    job.local, job.history = list(table.local), traffic.history
    recent = traffic.take()
    for shard in filter(None, table.shards):
        job.table.append(Chunk.of(shard))
        yield from pauses(len(shard))
    # One at a time, because freeing them all at once takes as long as many steps.
    while recent:
        if shard := recent.pop():
            job.recent.append(Chunk.of(shard))
            yield from pauses(len(shard) * 2)


def pins(table: FullTable, found: set[Prefix]) -> Iterator[None]:
    for local in list(table.local):
        for prefixes in table.inside(local):
            found.update(prefix for prefix in prefixes if is_pinned(table, prefix))
            yield from pauses(len(prefixes) + len(table.shards[local >> SHARD_SHIFT]))


@dataclass(eq=False)
class Round:
    job: Job
    limit: int
    started_at: float
    pinned: set[Prefix] = field(default_factory=set)
    changed: deque[list[Prefix]] = field(default_factory=deque)
    """Since the snapshot began, and not yet repaired in `target`."""
    ready: bool = False
    taken: bool = False
    choice: Choice | None = None
    target: Entries | None = None
    phases: int = 0
    next_phase_at: float = 0.0

    def load(self, choice: Choice) -> Iterator[None]:
        target = Entries()
        for prefix, label in pairs(choice.entries):
            target.set(prefix, label)
            yield
        for prefix in sorted(self.pinned):
            if len(target) < self.limit:
                target.set(prefix, MISS)
            yield
        self.target = target

    def catch_up(self, target: Entries, table: FullTable) -> Iterator[None]:
        for prefix in self.changed[0]:
            for repair in repairs(target, table, prefix, lambda: len(target) < self.limit):
                if repair:
                    target.set(*repair)
                yield
            yield
        self.changed.popleft()
