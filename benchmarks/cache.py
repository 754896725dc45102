"""The cache: what it misses, what a round costs, and how soon a failure is repaired.

All traffic is synthetic: prefixes are ranked at random, and drawn by Zipf's law.
The exit status is 1 if a target is missed.
"""

import argparse
import asyncio
import gc
import random
import resource
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

from benchmarks.places import DATA, PREFIX_LIST, REAL_TABLE
from benchmarks.turns import no_full_collections
from supercharger.core.cache.chooser.choose import choose, labelled, smoothed
from supercharger.core.cache.chooser.job import Chunk, job_for
from supercharger.core.cache.chooser.regions import Regions
from supercharger.core.cache.feature import Cache
from supercharger.core.cache.full_table import Labels
from supercharger.core.dataplane.entries import Table
from supercharger.daemon.cache import worker
from supercharger.daemon.main import SLICE
from supercharger.model.addresses import (
    Address,
    Prefix,
    first_address,
    format_prefix,
    last_address,
    parse_address,
    parse_prefix,
)
from supercharger.model.routes import format_path
from supercharger.replay import Options, Replay
from supercharger.textfile import read_lines
from supercharger_lab.inputs.generated import generate
from tests.core.cache.paced import Paced
from tests.core.cache.small_fib import longest_match

PEERS = "192.0.2.1", "192.0.2.2"

PEERS_OF_2010 = {"202.249.2.20": "a", "202.249.2.169": "b"}
SWITCH_WRITES_PER_S = 3000
ROUTER_WRITES_PER_S = 5000

Target = tuple[str, bool]


def zipf(prefixes: list[Prefix], flows: int, ranking: int, sample: int) -> dict[Address, int]:
    """Flows of equal size, each to a random address of its prefix."""
    ranked = random.Random(ranking).sample(prefixes, len(prefixes))
    weights = list(accumulate(1 / rank for rank in range(1, len(ranked) + 1)))
    rng = random.Random(sample)
    drawn = rng.choices(ranked, cum_weights=weights, k=flows)
    return Counter(rng.randint(first_address(p), last_address(p)) for p in drawn)


def misses(data: Path) -> Iterator[Target]:
    for swift in False, True:
        replay = Replay(Options(swift=swift), lambda text: None)
        replay.play([data / REAL_TABLE.name])
        labels = Labels()
        table = {prefix: labels.of(next_hop) for prefix, next_hop in replay.fib.items()}
        prefixes = sorted(prefix for prefix in table if prefix)
        learned, later = (Chunk.of(zipf(prefixes, 500_000, 0, sample)) for sample in (1, 2))
        job = job_for(replay.engine.config.cache, 10_000)
        job.table, job.recent = [Chunk.of(table)], [later]
        regions, load = Regions(labelled(job.table), []), smoothed(job)
        job.recent = [learned]
        shares = {}
        for job.chooser in "optimal", "greedy":
            shares[job.chooser] = regions.miss_share(labelled(choose(job).entries), load) or 0
        print(
            f"2010 table, 10,000 entries, Swift {'on' if swift else 'off'}, "
            f"{len(labels.next_hops)} next hops: "
            + ", ".join(f"{name} misses {share:.1%}" for name, share in shares.items())
        )
        if not swift:
            yield "at most half of greedy's misses", shares["optimal"] <= shares["greedy"] / 2


def million(data: Path) -> Replay:
    """A replay that has today's IPv4 prefixes from two peers, with generated paths."""
    listed = (line.strip() for _, line in read_lines(data / PREFIX_LIST.name, print))
    prefixes = sorted(parse_prefix(line) for line in listed if "." in line)
    table = generate(len(prefixes))
    replay = Replay(Options(fib_size=20_000), print)
    with tempfile.NamedTemporaryFile("w") as file:
        for peer, feed in zip(PEERS, (table.preferred, table.backup), strict=True):
            file.writelines(
                f"TABLE_DUMP2|0|B|{peer}|{feed.asn}|{format_prefix(prefix)}|"
                f"{format_path(route.as_path)}|IGP|{peer}|0|0||NAG||\n"
                for prefix, route in zip(prefixes, feed.routes.values(), strict=True)
            )
        file.flush()
        replay.play([Path(file.name)])
    return replay


def processor_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + usage.ru_utime + usage.ru_stime


async def run_round(replay: Replay, cache: Cache, steps: list[float]) -> None:
    """One round as the daemon drives it. The router takes no time to settle."""
    engine, done = replay.engine, cache.counts["rounds"]
    now = (done + 1) * engine.config.cache.round_s * 2
    cache.rounds.paused = False
    while cache.counts["rounds"] == done:
        began = time.thread_time()
        engine.work(SLICE, now, lambda _: True)
        engine.outbox.take()
        steps.append(time.thread_time() - began)
        if job := cache.rounds.take_job():
            cache.rounds.finish(job, await worker.compute(job))
        await asyncio.sleep(0)


async def failover_delays(replay: Replay, busy: asyncio.Task[None]) -> list[float]:
    """From the moment that a failure is due until its batch has been worked out, in ms."""
    delays = []
    while not busy.done():
        due = time.perf_counter() + 0.005
        await asyncio.sleep(0.005)
        replay.engine.failover_plan(parse_address(PEERS[0]))
        delays.append((time.perf_counter() - due) * 1000)
    busy.result()
    return delays


def spread(delays: list[float]) -> str:
    median, high = statistics.median(delays), statistics.quantiles(delays, n=100)[-1]
    return f"median {median:.1f} ms, 99th percentile {high:.1f} ms, worst {max(delays):.1f} ms"


async def rounds(data: Path) -> list[Target]:
    replay = million(data)
    (cache,), targets = replay.caches.values(), []
    assert cache.rounds.current is None
    # As in the daemon, the routes are old, and no collection walks the old.
    gc.collect()
    no_full_collections()
    cache.rounds.settings = cache.settings.model_copy(update={"max_evictions": 3999})
    table = {prefix: label for shard in cache.table.shards for prefix, label in shard.items()}
    prefixes = sorted(table)
    print(f"{len(table):,} prefixes, {len(set(table.values()))} next hops, fib_size 20,000")
    idle = await failover_delays(replay, asyncio.create_task(asyncio.sleep(3)))
    print(f"failover with no round: {spread(idle)}")
    for ranking, name in enumerate(("first round", "round after all traffic has shifted")):
        cache.traffic.add("file", zipf(prefixes, 300_000, ranking, 0).items())
        steps: list[float] = []
        began, used, changes = time.perf_counter(), processor_s(), cache.counts["changes"]
        delays = await failover_delays(replay, asyncio.create_task(run_round(replay, cache, steps)))
        took = time.perf_counter() - began
        print(
            f"{name}: {took:.1f} s, {processor_s() - used:.1f} CPU-seconds, "
            f"{cache.counts['changes'] - changes:,} changes, "
            f"longest step {max(steps) * 1000:.1f} CPU-ms\n  failover: {spread(delays)}"
        )
        targets.append((f"{name} in under 30 s", took < 30))
        extra = statistics.quantiles(delays, n=100)[-1] - statistics.quantiles(idle, n=100)[-1]
        targets.append((f"{name} adds under 5 ms to 99% of failovers", extra < 5))

    costs = []
    for count in len(prefixes) // 4, len(prefixes) // 2, len(prefixes):
        job = job_for(cache.settings, 20_000)
        job.table = [Chunk.of({prefix: table[prefix] for prefix in prefixes[:count]})]
        job.recent = [Chunk.of(zipf(prefixes[:count], count // 3, 0, 0))]
        used = time.process_time()
        choose(job)
        costs.append((time.process_time() - used) / count)
        print(f"choosing among {count:,} prefixes: {costs[-1] * count:.1f} CPU-seconds")
    return [
        *targets,
        ("a prefix costs under 1.5 times as much in 4 times the table", costs[-1] < 1.5 * costs[0]),
    ]


def asns(path: str) -> list[int]:
    return [int(word) for word in path.split() if word.isdigit()]


def site_of_2010(data: Path) -> tuple[Paced, dict[str, set[Prefix]]]:
    """The table's two full peers, each as its own next hop. `a` is preferred."""
    routes: dict[tuple[str, str], list[Prefix]] = defaultdict(list)
    for _, line in read_lines(data / REAL_TABLE.name, print):
        peer, _, prefix, path = line.split("|")[3:7]
        if peer in PEERS_OF_2010 and "." in prefix:
            routes[PEERS_OF_2010[peer], path].append(parse_prefix(prefix))
    site, tables = Paced(16_174, "ab"), defaultdict(set)
    for (peer, path), prefixes in sorted(routes.items(), key=lambda item: item[1][0]):
        site.announce(peer, *prefixes, path=asns(path), settle=False)
        tables[peer].update(prefixes)
    site.cache.rounds.settings = site.cache.settings.model_copy(update={"round_s": 60})
    site.cache.traffic.add("file", zipf(sorted(tables["a"]), 100_000, 0, 0).items())
    site.engine.tick(site.now)
    site.next_round()
    return site, tables


def failure(data: Path, whole: bool) -> Iterator[Target]:
    """The clock goes by the engine's processor time, and the switch and router are simulated."""
    gc.disable()
    site, tables = site_of_2010(data)
    lone = sorted(tables["a"] - tables["b"])
    shared = random.Random(0).sample(sorted(tables["a"] & tables["b"]), 300)
    addresses = [first_address(prefix) for prefix in lone + shared]
    right = {a: "b" if longest_match(tables["b"], a) else None for a in addresses}
    busy = list(zipf(sorted(tables["a"]), 500, 0, 1))
    used = time.thread_time()

    def cost() -> float:
        nonlocal used
        before, used = used, time.thread_time()
        return used - before

    def hits() -> float:
        return sum(map(site.hit, busy)) / len(busy)

    site.slow_down(SWITCH_WRITES_PER_S, ROUTER_WRITES_PER_S, SLICE, cost)
    before, updates, failed_at = hits(), site.router.updates, site.now
    old_tags = {mac for _, mac in site.switch[Table.TAG]}
    site.fail("a")
    wrong, last = addresses, 0.0
    while wrong and last < 300:
        site.run(max(0.1, last / 20))
        wrong = [address for address in wrong if site.exit_for(address) != right[address]]
        last = site.now - failed_at
    print(
        f"2010 table, {len(tables['a']):,} prefixes from the peer that fails, {len(lone):,} from "
        f"it alone.\nEvery exit is right after {last:.1f} s, {len(site.miss_writes):,} writes to "
        f"cache_miss and {site.router.updates - updates:,} to the router."
    )
    yield "every exit is right within 5 s of a failure", last <= 5
    held = site.switch[Table.CACHE_MISS]
    while any((1, prefix) in held for prefix in lone):
        site.run(0.1)
    print(
        f"Its own prefixes are out of cache_miss after {site.now - failed_at:.1f} s and "
        f"{len(site.miss_writes):,} writes."
    )
    least, strays = hits(), 0
    while whole and any(mac in old_tags for action in held.values() for mac in action.arguments):
        site.run(2)
        least = min(least, hits())
        strays += sum(site.exit_for(address) != right[address] for address in addresses[::10])
    if whole:
        print(
            f"The old tags are out of use after {site.now - failed_at:.0f} s. Of the busy "
            f"addresses {before:.0%} were hits before, and at least {least:.0%} meanwhile."
        )
        yield "no exit goes wrong again", not strays


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=("misses", "rounds", "failure"), help="default: all")
    parser.add_argument("--short", action="store_true", help="stop once the exits are right")
    parser.add_argument("--data", type=Path, default=DATA / "bgp", help="the tables' folder")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        print(f"Not measured, because there is no {arguments.data}. See --data.")
        return 0
    targets = list(misses(arguments.data)) if arguments.part in (None, "misses") else []
    if arguments.part in (None, "rounds"):
        targets += asyncio.run(rounds(arguments.data))
    if arguments.part in (None, "failure"):
        targets += failure(arguments.data, whole=not arguments.short)
    for target, met in targets:
        print(f"{'met' if met else 'MISSED':6}  {target}")
    return 0 if all(met for _, met in targets) else 1


if __name__ == "__main__":
    sys.exit(main())
