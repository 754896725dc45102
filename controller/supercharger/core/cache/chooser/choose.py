"""A round's computing. It takes seconds on a full table, so the daemon gives it to a process."""

from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from supercharger.core.cache.chooser.greedy import greedy
from supercharger.core.cache.chooser.job import Choice, Chunk, Job
from supercharger.core.cache.chooser.optimal import optimal
from supercharger.core.cache.chooser.regions import NOTHING, Floats, Ints, Labelled, Load, Regions
from supercharger.core.cache.chooser.trie import Trie
from supercharger.core.cache.chooser.width import BITS

MAX_HISTORY = 500_000
_CHUNK = 10_000


def choose(job: Job) -> Choice:
    regions, load = Regions(labelled(job.table), job.local, BITS[job.family]), smoothed(job)
    held = labelled(job.held)
    # Longer entries are holes that a repair has punched. The choice has shorter ones for them.
    held = held.only(held.prefixes & 0xFF <= regions.bits)
    if job.chooser == "keep":
        entries = regions.checked(held)
    else:
        held = regions.outside_local(held)
        if job.chooser == "greedy":
            entries = greedy(regions, load, job.room, held, job.max_evictions)
        else:
            trie = Trie(regions, load, job.unseen_share, held)
            entries = optimal(trie, job.room, held, job.max_evictions)
    return Choice(_chunks(*entries), _chunks(*load), regions.miss_share(entries, load))


def miss_shares(job: Job, rooms: Iterable[int]) -> Iterator[tuple[float | None, float | None]]:
    """For each room, what `optimal` and `greedy` would miss when they fill an empty router."""
    regions, load = Regions(labelled(job.table), job.local, BITS[job.family]), smoothed(job)
    trie = Trie(regions, load, job.unseen_share, NOTHING)
    for room in rooms:
        yield (
            regions.miss_share(optimal(trie, room, NOTHING, 0), load),
            regions.miss_share(greedy(regions, load, room, NOTHING, 0), load),
        )


def labelled(chunks: list[Chunk]) -> Labelled:
    prefixes, labels = _joined(chunks)
    return Labelled.sorting(prefixes, labels.astype(np.int64))


def smoothed(job: Job) -> Load:
    (old, old_octets), (new, new_octets) = _joined(job.history), _joined(job.recent)
    addresses, index = np.unique(np.concatenate([old, new]), return_inverse=True)
    weights = np.concatenate([old_octets * job.decay, new_octets])
    octets = np.bincount(index, weights).astype(float)
    # Only the past is forgotten, so that the result does not depend on how much was reported.
    keep = max(MAX_HISTORY, len(new))
    if len(addresses) > keep:
        busiest = np.sort(np.argpartition(octets, -keep)[-keep:])
        return Load(addresses[busiest], octets[busiest])
    return Load(addresses, octets)


def _joined(chunks: list[Chunk]) -> tuple[Ints, Floats]:
    keys = np.frombuffer(b"".join(chunk.keys for chunk in chunks), np.int64)
    return keys, np.frombuffer(b"".join(chunk.values for chunk in chunks), np.float64)


def _chunks(keys: Ints, values: Ints | Floats) -> list[Chunk]:
    return [
        Chunk(
            array("q", keys[start : start + _CHUNK].tobytes()),
            array("d", values[start : start + _CHUNK].astype(np.float64).tobytes()),
        )
        for start in range(0, len(keys), _CHUNK)
    ]
