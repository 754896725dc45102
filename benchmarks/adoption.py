"""A new controller adopts a full `cache_miss` from a real switch, and fails over meanwhile.

    python -m benchmarks.adoption [ENTRIES]

One process fills the switch and ends. The next one is measured.
"""

import asyncio
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Coroutine

from benchmarks.turns import no_full_collections
from supercharger import config
from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.engine import Engine
from supercharger.core.router.role import RouterRole
from supercharger.daemon.links import link_to
from supercharger.model.addresses import make_prefix
from supercharger.switch.primary import SwitchLink
from supercharger_lab.infra import switches
from tests.pipeline.rig import Rig

FAILOVER_EVERY_S = 0.1
CONFIG = """
    controller = {{ asn = 64496, address = "10.0.0.2", subnet = "10.0.0.0/16", {pool} }}
    switch = [{{ grpc = "{grpc}", ports = [1, 2, 3, 4] }}]
    router = [{{ name = "edge", address = "10.0.0.1", port = 1, fib_size = 20000 }}]
    peer = [
        {{ name = "a", address = "10.0.0.11", asn = 64500, mac = "00:00:5e:00:53:03", port = 3 }},
        {{ name = "b", address = "10.0.0.12", asn = 64501, mac = "00:00:5e:00:53:04", port = 4 }},
    ]
"""


def controller(grpc: str) -> tuple[Engine[RouterRole], SwitchLink, asyncio.Task[None]]:
    text = CONFIG.format(grpc=grpc, pool='virtual_next_hops = "10.0.128.0/23"')
    engine = Engine(config.parse(text), RouterRole, time.monotonic())
    link: SwitchLink = link_to(engine, 0, lambda: link.flush())
    return engine, link, asyncio.create_task(link.run())


async def until(condition: Callable[[], object], task: asyncio.Task[None]) -> None:
    while not condition():
        if task.done():
            task.result()
        await asyncio.sleep(0.005)


async def fill(grpc: str, entries: int) -> bool:
    engine, link, task = controller(grpc)
    await until(lambda: link.reconciler.connected, task)
    (cache,) = engine.caches.values()
    cache.misses.claim(0)
    tag = engine.role.tags[0].get(tuple(engine.hops.by_address.values()), (), 0)
    assert tag
    action = Action("send_as", (tag.mac,))
    for number in range(entries):
        cache.misses.put(make_prefix((20 << 24) + (number << 8), 24), action)
    link.flush()
    await until(lambda: link.refusals or not link.reconciler.pending, task)
    return not link.refusals


async def time_turns(turns: list[float]) -> None:
    """What the event loop's other work takes, which is all that a failover waits for here."""
    while True:
        began = time.thread_time()
        await asyncio.sleep(0.001)
        turns.append(time.thread_time() - began)


async def adopt(grpc: str, entries: int) -> bool:
    started, cpu = time.monotonic(), time.process_time()
    engine, link, task = controller(grpc)
    failovers: list[float] = []
    link.on_failover = failovers.append
    await until(lambda: link.reconciler.connected, task)
    ready_s = time.monotonic() - started
    hop = next(iter(engine.hops.by_address.values()))
    waits = []
    turns: list[float] = []
    timing = asyncio.create_task(time_turns(turns))
    while link.reconciler.unread:
        due, done = time.monotonic() + FAILOVER_EVERY_S, len(failovers)
        await asyncio.sleep(FAILOVER_EVERY_S)
        hop.dead = not hop.dead
        engine.next_hops_changed()
        link.flush()
        await until(lambda done=done: len(failovers) > done, task)  # type: ignore[misc]
        waits.append(time.monotonic() - due)
    await until(lambda: not link.reconciler.pending, task)
    timing.cancel()
    adopted, writes = len(engine.tables.wanted[Table.CACHE_MISS]), link.writes - len(failovers)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print(
        f"adopted {adopted:,} entries in {time.monotonic() - started:.1f} s "
        f"({time.process_time() - cpu:.1f} s of CPU), with {writes} writes; peak {peak_mb:.0f} MB\n"
        f"able to fail over after {ready_s * 1000:.0f} ms"
    )
    if waits:
        waits.sort()
        print(
            f"{len(waits)} failovers during the read: median {waits[len(waits) // 2] * 1000:.0f} "
            f"ms, longest {waits[-1] * 1000:.0f} ms, "
            f"next longest {waits[-2:][0] * 1000:.0f} ms\n"
            f"longest wait for the switch's answer {max(failovers) * 1000:.0f} ms; "
            f"longest stop of the event loop {max(turns) * 1000:.0f} CPU-ms"
        )
    return adopted == entries and not writes


def process(part: Callable[[str, int], Coroutine[None, None, bool]], grpc: str, n: int) -> None:
    # As in the daemon.
    sys.setswitchinterval(0.0005)
    no_full_collections()
    sys.exit(not asyncio.run(part(grpc, n)))


def main() -> int:
    entries = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    with Rig(switches.default_kind()) as rig:
        print(f"filling {rig.kind}", flush=True)
        rig.client.close()
        for part in fill, adopt:
            arguments = part, rig.address, entries
            child = multiprocessing.get_context("spawn").Process(target=process, args=arguments)
            child.start()
            child.join()
            if child.exitcode:
                return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
