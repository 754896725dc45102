"""A round is a snapshot for the chooser, and then the phases that lead to its choice."""

from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice

from supercharger.core.cache.chooser.job import Choice, Chunk, Job, job_for, pairs
from supercharger.core.cache.chooser.width import narrow_prefixes
from supercharger.core.cache.entries import Entries, is_pinned, repairs
from supercharger.core.cache.fib import Fib
from supercharger.core.cache.full_table import MISS, FullTable
from supercharger.core.cache.miss_path import Misses
from supercharger.core.cache.phases import next_phase
from supercharger.core.cache.traffic import Traffic
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Family, Prefix

BURST_CHANGES_PER_S = 500
EARLY_ROUND_SHARE = 0.05
"""Once repairs have cost this much of the FIB, a round does not wait for its time."""
_PATIENT_PHASES = 4
_CHUNK = 1000
_PREFIXES_A_STEP = 8
"""Copying is this much cheaper than the other work that a step stands for."""


def pauses(copied: int) -> Iterator[None]:
    for _ in range(-(-copied // _PREFIXES_A_STEP)):
        yield


def copy(items: Mapping[Prefix, int], chunks: list[Chunk], family: Family) -> Iterator[None]:
    """`items` must not change while this is under way."""
    remaining = iter(items.items())
    while some := dict(islice(remaining, _CHUNK)):
        chunks.append(Chunk.of_prefixes(some, family))
        yield from pauses(len(some) * 2)


def snapshot(job: Job, table: FullTable, traffic: Traffic) -> Iterator[None]:
    """Fill in the job. What changes meanwhile must be noted in `Round.changed`."""
    job.local, job.history = list(narrow_prefixes(table.local, table.family)), traffic.history
    recent = traffic.take()
    for shard in filter(None, table.shards):
        job.table.append(Chunk.of_prefixes(shard, table.family))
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
            yield from pauses(len(prefixes) + len(table.shard(local)))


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
        for prefix, label in pairs(choice.entries, self.job.family):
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


class Rounds:
    """Begins a round when one is due and things are calm, and takes it through its phases."""

    def __init__(
        self,
        site: Site,
        table: FullTable,
        fib: Fib,
        misses: Misses,
        *unrepaired: deque[list[Prefix]],
    ) -> None:
        self.settings, self._outbox = site.config.cache, site.outbox
        self.table, self.fib, self.misses, self._unrepaired = table, fib, misses, unrepaired
        self.traffic = Traffic(table.family)
        self.current: Round | None = None
        self.counts: Counter[str] = Counter()
        self.miss_share: float | None = None
        self.last_round_s: float | None = None
        self.paused = False
        """If set, no round begins."""
        self.saved: int | None = None
        """The count of changes when an edge last stored `export`. A phase waits for it to catch
        up, so that what is stored and what the router holds never add up to more than fits."""
        self.strangers = self.announced = False
        """`strangers`: the router may hold entries of ours that we know nothing of."""
        self.damage = self.this_second = self._phase_ended = 0
        self.now = self.stalled_until = self._quiet_at = 0.0
        self._round_at = self._open_at = self._smoothed_at = 0.0

    @property
    def in_burst(self) -> bool:
        return self.now < self._quiet_at

    @property
    def room(self) -> int:
        """Until our End-of-RIB, entries that we know nothing of may have taken it all."""
        return 0 if self.strangers and not self.announced else self.fib.room

    def count(self, changes: int, now: float) -> None:
        self.this_second += changes
        if self.this_second > BURST_CHANGES_PER_S:
            self._quiet_at = now + self.settings.quiet_s

    def stalled(self, now: float) -> None:
        """The router is not taking updates, so what it was sent cannot be settling."""
        self.stalled_until = now + self.settings.settle_time_s

    def start_over(self) -> None:
        """Drop the round that is under way, and begin one as soon as things are calm."""
        self.current, self._round_at = None, 0.0

    def take_job(self) -> Job | None:
        """Work for `choose`. Whoever takes it must call `finish`."""
        if self.current is None or not self.current.ready or self.current.taken:
            return None
        self.current.taken = True
        return self.current.job

    def finish(self, job: Job, choice: Choice | None) -> None:
        """None if the chooser failed: the router keeps what it has until the next round."""
        if choice:
            self.traffic.history = choice.history
        if self.current and self.current.job is job:
            job.table = job.held = job.recent = job.history = []
            self.current.choice = choice
            if choice is None:
                self.current = None
                self.fib.inherited, self.strangers = {}, True

    @property
    def _calm(self) -> bool:
        busy = self.in_burst or self.now < self.stalled_until or self.misses.unwritten
        return not (busy or self.misses.unread) and self.misses.open

    def next_task(self) -> Iterator[None] | None:
        if self.current:
            return self._continue_round(self.current)
        if self.paused:
            return None
        if self.fib.inherited:
            return self._snapshot("keep") if self._calm else None
        if self.fib.out.end_of_rib_due or self.fib.out.neighbour.loading:
            return None
        if not self.announced:
            # On our End-of-RIB the router drops what is left of an earlier session.
            self.announced = True
            writes = self.fib.limit if self.strangers else 0
            self._open_at = self.fib.settled_after(writes, self.now)
            self.strangers = False
        due = self.now >= self._round_at or self.damage > self.fib.limit * EARLY_ROUND_SHARE
        if due and self.now >= self._open_at and self._calm and not self.fib.out.unresolved:
            return self._snapshot(self.settings.chooser)
        return None

    def _snapshot(self, chooser: str) -> Iterator[None]:
        name, now, pinned = self.fib.out.neighbour.label, self.now, set[Prefix]()
        self._round_at, self.damage = now + self.settings.round_s, 0
        yield from pins(self.table, pinned)
        if len(pinned) > self.fib.limit:
            self._outbox.warn_rarely(
                f"pins of {name}",
                f"{name}: peers announce {len(pinned)} prefixes inside its local ranges, "
                f"and fib_size has room for {self.fib.limit}. The rest follow local routes.",
                now,
            )
        job = job_for(self.settings, self.fib.limit + 1, len(pinned), self.table.family)
        job.chooser = chooser
        if len(self.fib.entries) > self.fib.limit:
            job.max_evictions = len(self.fib.entries)
        current = self.current = Round(job, self.fib.limit, now, pinned)
        current.changed.extend(chain(*self._unrepaired))
        if chooser == "keep":
            current.changed.append(list(self.table.local))
        if self.traffic.destinations:
            job.decay = 0.5 ** (max(now - self._smoothed_at, 0) / self.settings.half_life_s)
            self._smoothed_at = now
        for held in self.fib.inherited, self.fib.entries.labels:
            yield from copy(held, job.held, job.family)
        yield from snapshot(job, self.table, self.traffic)
        current.ready = True

    def _continue_round(self, current: Round) -> Iterator[None] | None:
        if current.choice is None:
            return None
        if current.target is None:
            return current.load(current.choice)
        if current.changed:
            return current.catch_up(current.target, self.table)
        saved = self.saved is None or self.saved >= self._phase_ended
        if self.now >= current.next_phase_at and self._calm and saved:
            return self._phase(current)
        return None

    def _phase(self, current: Round) -> Iterator[None]:
        fib, target = self.fib, current.target
        assert target is not None and current.choice is not None
        # Entries settle while this runs, but the whole phase has to be judged on one state.
        unsettled = set(fib.unsettled)
        hurry = current.phases >= _PATIENT_PHASES
        phase = yield from next_phase(
            fib.entries, target, unsettled, self.room, fib.inherited, hurry
        )
        for prefix, label in phase.items():
            fib.set(prefix, label)
            yield
        self.counts["changes"] += fib.flush(self.now)
        if phase:
            self._phase_ended = self.counts["changes"]
        current.phases += bool(phase)
        current.next_phase_at = fib.settled_after(0, self.now)
        if not phase and (not unsettled or fib.entries.labels == target.labels):
            self._end_round(current, current.choice)

    def _end_round(self, current: Round, choice: Choice) -> None:
        self.current = None
        if current.job.chooser == "keep":
            self.strangers |= bool(self.fib.inherited)
            self.fib.inherited = {}
            # A local route hides these until they have their entries.
            if not current.pinned <= self.fib.entries.labels.keys():
                self._round_at = 0.0
            return
        self.counts["rounds"] += 1
        self.miss_share = choice.miss_share
        self.last_round_s = self.now - current.started_at
