"""The cache on recordings: rounds in this process, and what other FIB sizes would miss."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from supercharger.core.cache.chooser import choose
from supercharger.core.cache.chooser.job import Chunk, job_for
from supercharger.core.cache.feature import Cache
from supercharger.core.cache.full_table import Labels
from supercharger.core.engine import Engine
from supercharger.model.addresses import Address


class Point(NamedTuple):
    fib_size: int
    optimal: float | None
    greedy: float | None
    """Shares of the bytes that have a route. None if there are none."""


def miss_curve(engine: Engine, traffic: Mapping[Address, int], sizes: Iterable[int]) -> list[Point]:
    """What the first router would miss at each FIB size. It need not have a cache."""
    labels, sizes = Labels(), list(sizes)
    sent = next(iter(engine.router_feeds.values())).sent
    table = {prefix: labels.of(advert.next_hop) for prefix, advert in sent.items()}
    job = job_for(engine.config.cache, 1)
    job.table, job.recent = [Chunk.of(table)], [Chunk.of(traffic)]
    shares = choose.miss_shares(job, [job_for(engine.config.cache, size).room for size in sizes])
    return [Point(size, *both) for size, both in zip(sizes, shares, strict=True)]


def fill(cache: Cache, traffic: Mapping[Address, int], wait: Callable[[float], None]) -> None:
    """Run one round. `wait` lets that many seconds pass, and the engine do all that it can."""
    cache.traffic.limit = len(traffic)
    cache.traffic.add("file", traffic.items())
    done = cache.counts["rounds"]
    cache.paused = False
    cache.start_over()
    wait(0)
    while cache.counts["rounds"] == done:
        if job := cache.take_job():
            cache.finish(job, choose.choose(job))
        wait(0 if job else 1)
    cache.paused = True
