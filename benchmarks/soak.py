"""The engine under real updates and random faults, on the simulated site of tests/faults.

    python -m benchmarks.soak [--seconds 600] [--prefixes 5000] [--seed 0]

The site has two switches, a standby, two routers (one with a cache) and Swift. Two of its four
peers start with the first prefixes of the 2010 table. The 29 senders of the 2024 updates are dealt
out to all four, and what they say of the first prefixes that they name plays in a loop. Plain
routers hear the same. A sample of addresses is held to the rule at every step, and all at rest.

A crash would hide a leak, so controllers crash only in the first part. That is counted in faults,
so that a seed takes the same course on any machine. Memory is compared between the end of that part
and the end of the run, each time with the faults healed and the grace times over.
"""

# The simulated site carries no annotations.
# mypy: disable-error-code="no-untyped-call"

import argparse
import gc
import itertools
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from supercharger.bgp import recordings
from supercharger.model.addresses import Address, Prefix, first_address
from supercharger.model.events import Loss, Update
from tests.faults.shape import Shape
from tests.faults.world import World
from tests.sim.hosts import ADDRESSES, NAMES, PEERS

DATA = Path(__file__).resolve().parents[2] / "shared/data/bgp"
TABLE, UPDATES = DATA / "rib-2010-two-full-peers.txt.gz", DATA / "updates-2024-ordinary.mrt.bz2"
SWIFT = "min_prefixes = 50\nburst_start = 100\ninfer_every = 150"
UPDATES_A_FAULT = 300
LEAST_FAULTS_A_SECOND = 0.5
"""In each of the two parts, for each second asked for. A slow machine takes longer."""
MAX_GROWTH = 0.05
WATCHED, FAULTS_A_SAMPLE = 100, 50


def read(path: Path, peers: str, seen: set[Prefix], room: int) -> Iterator[Update]:
    """A file's updates as our peers', for its first `room` prefixes and for those in `seen`."""
    dealt: dict[Address, Address] = {}
    most = len(seen) + room
    for _, _, in_dump, event in recordings.read(path, print):
        if in_dump and len(seen) >= most:
            return
        if type(event) is not Update:
            continue
        seen.update(event.announced[: most - len(seen)])
        announced = [prefix for prefix in event.announced if prefix in seen]
        withdrawn = [prefix for prefix in event.withdrawn if prefix in seen]
        if announced or withdrawn:
            peer = dealt.setdefault(event.neighbour, ADDRESSES[peers[len(dealt) % len(peers)]])
            attributes = event.attributes and event.attributes._replace(next_hop=peer)
            yield Update(peer, attributes, announced, withdrawn)


def checkpoint(world: World, addresses: list[Address]) -> int:
    """Check the routers' FIBs and look for leaks. Returns the blocks of memory in use."""
    world.heal()
    world.outlast_grace_times()
    world.referee.check_settled(addresses)
    world.referee.check_protected(addresses)
    world.primary.check_no_leaks()
    gc.collect()
    return sys.getallocatedblocks()


def soak(world: World, updates: list[Update], prefixes: list[Prefix], seconds: float) -> bool:
    rng, looping = world.rng, itertools.cycle(updates)
    played, blocks, started = 0, [], time.monotonic()
    least = int(seconds * LEAST_FAULTS_A_SECOND)
    addresses = sorted(set(map(first_address, prefixes)))
    withdrawn = [first_address(p) for update in updates for p in update.withdrawn] or addresses

    def fail_peer() -> object:
        return world.fail_peer(rng.choice(list(PEERS)), rng.uniform(0.5, 10))

    def end_session() -> object:
        loss = rng.choice([Loss.CLOSED, Loss.DROPPED])
        return world.end_session(rng.choice(list(PEERS)), loss, rng.uniform(0.5, 5))

    lesser = [fail_peer, end_session, *world.lesser_faults]
    for until, faults in (0, [world.crash, *lesser]), (seconds, lesser):
        for count in itertools.count():
            if count >= least and time.monotonic() - started >= until:
                break
            if not count % FAULTS_A_SAMPLE:
                # The referee must know an address's recent past, so a sample begins at rest.
                world.settle()
                sample = *rng.choices(withdrawn, k=WATCHED), *rng.choices(addresses, k=WATCHED)
                world.referee.watch(sorted(set(sample)))
            for update in itertools.islice(looping, UPDATES_A_FAULT):
                world.send(NAMES[update.neighbour], update)
            played += UPDATES_A_FAULT
            busy = [(first_address(p), rng.randrange(10**6)) for p in rng.choices(prefixes, k=50)]
            world.count_traffic(busy)
            world.arm(rng.choice(faults), rng.randrange(50))
            world.run(rng.choice([0.5, 2, 8]))
        blocks.append(checkpoint(world, addresses))
        print(
            f"{time.monotonic() - started:.0f} s ({time.process_time():.0f} s of CPU, "
            f"{world.now:.0f} s simulated): {played:,} updates, {world.faults.total()} faults; "
            f"FIBs right, nothing leaked, {blocks[-1]:,} blocks of memory",
            flush=True,
        )
    print(", ".join(f"{name} {count}" for name, count in sorted(world.faults.items())))
    print("losses excused:", dict(world.referee.allowed) or "none")
    growth = blocks[1] / blocks[0] - 1
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print(f"memory: {growth:+.1%} (at most {MAX_GROWTH:+.0%}); peak {peak_mb:.0f} MB")
    return growth <= MAX_GROWTH


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--prefixes", type=int, default=5000, help="from each of the two files")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if missing := [str(path) for path in (TABLE, UPDATES) if not path.exists()]:
        parser.error(f"the public data is missing: {', '.join(missing)}")
    prefixes: set[Prefix] = set()
    table = list(read(TABLE, "ab", prefixes, options.prefixes))
    updates = list(read(UPDATES, "".join(PEERS), prefixes, options.prefixes))
    print(f"{len(prefixes):,} prefixes, {len(updates):,} updates in the loop", flush=True)
    fib_size = len(prefixes) // 20 + 1
    shape = Shape(twins=True, standby=True, two_routers=True, fib_size=fib_size, swift=SWIFT)
    world = World(shape, options.seed, stride=25)
    # With one pass behind it, the table has the size that it keeps.
    for update in *table, *updates:
        world.send(NAMES[update.neighbour], update)
    try:
        world.run(8)
        return int(not soak(world, updates, sorted(prefixes), options.seconds))
    except AssertionError:
        print("The last events:", *world.log, sep="\n", file=sys.stderr)
        raise


if __name__ == "__main__":
    sys.exit(main())
