"""The share of a table's traffic that would miss the cache, for each FIB size."""

import random
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from supercharger.core.cache.chooser import choose
from supercharger.core.cache.chooser.job import Chunk, job_for
from supercharger.core.cache.chooser.width import narrow_samples
from supercharger.core.cache.feature import Cache
from supercharger.core.cache.full_table import Labels
from supercharger.core.engine import Engine
from supercharger.core.router.role import RouterRole
from supercharger.model.addresses import Address, Family, first_address, of_family

_SHARES_OF_THE_TABLE = 1 / 512, 1 / 256, 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2
_BUSIEST_BYTES = 10**12


def zipf_traffic(engine: Engine, family: Family = Family.IPV4) -> dict[Address, int]:
    """Made-up traffic: in a seeded order, the n-th prefix gets 1/n of the first one's bytes."""
    prefixes = sorted(of_family(engine.rib.table, family))
    random.Random(0).shuffle(prefixes)
    return {first_address(p): _BUSIEST_BYTES // rank for rank, p in enumerate(prefixes, 1)}


def curve(
    engine: Engine[RouterRole],
    traffic: Mapping[Address, int],
    sizes: Sequence[int] = (),
    family: Family = Family.IPV4,
) -> list[dict[str, float | None]]:
    """What the first router, cache or not, would miss at each FIB size: shares of the bytes that
    have a route, or None if there are none."""
    prefixes = len(of_family(engine.rib.table, family))
    sizes = sizes or sorted({max(round(prefixes * share), 1) for share in _SHARES_OF_THE_TABLE})
    labels, sent = (
        Labels(),
        next(out.sent for out in engine.role.routers.values() if out.tags.family is family),
    )
    table = {prefix: labels.of(advert.next_hop) for prefix, advert in sent.items()}
    job = job_for(engine.config.cache, 1, family=family)
    octets = Counter[int]()
    for address, size in narrow_samples(traffic.items(), family):
        octets[address] += size
    job.table, job.recent = [Chunk.of_prefixes(table, family)], [Chunk.of(octets)]
    shares = choose.miss_shares(job, [job_for(engine.config.cache, size).room for size in sizes])
    points = zip(sizes, shares, strict=True)
    return [{"fib_size": n, "optimal": best, "greedy": greedy} for n, (best, greedy) in points]


def fill(cache: Cache, traffic: Mapping[Address, int], wait: Callable[[float], None]) -> None:
    """Run one round. `wait` lets that many seconds pass, and the engine do all that it can."""
    cache.traffic.limit = len(traffic)
    cache.traffic.add("file", traffic.items())
    done = cache.counts["rounds"]
    cache.rounds.paused = False
    cache.start_over()
    wait(0)
    while cache.counts["rounds"] == done:
        if job := cache.rounds.take_job():
            cache.rounds.finish(job, choose.choose(job))
        wait(0 if job else 1)
    cache.rounds.paused = True
