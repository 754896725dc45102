"""The engine under real updates and random faults, on the simulated site of tests/faults.

    python -m benchmarks.soak [--seconds 600] [--prefixes 2000] [--seed 0]

The site has two switches, a standby, two routers (one with a cache) and Swift. Two of its four
peers start with the first prefixes of the 2010 table. The 29 senders of the 2024 updates are dealt
out to all four, and what they say of the first prefixes that they name plays in a loop. Plain
routers hear the same. A sample of addresses is held to the rule at every step, and all at rest.

A crash would hide a leak, so controllers crash only in the first faults. Memory is compared between
a check before half time and one at the end, each with the faults healed and the grace times over.
`--seconds` is for the whole run, so a seed's course depends on the machine from the first check on.
"""

import argparse
import faulthandler
import gc
import resource
import sys
import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from benchmarks.places import DATA, REAL_TABLE
from supercharger.bgp import recordings
from supercharger.model.addresses import Address, Prefix, first_address
from supercharger.model.events import Loss, Update
from tests.faults.shape import Shape
from tests.faults.world import World
from tests.sim.fib import covers
from tests.sim.hosts import ADDRESSES, NAMES, PEERS

UPDATES = DATA / "bgp" / "updates-2024-ordinary.mrt.bz2"
SWIFT = "min_prefixes = 50\nburst_start = 100\ninfer_every = 150"
UPDATES_A_FAULT, LOOP = 300, 12_000
FIRST_FAULTS_A_SECOND, FIRST_SHARE = 0.25, 0.3
"""The first part's faults for each second asked for, and the most of that time that it may take."""
WARM_SHARE = 0.45
"""Until then a new controller's bounded records fill up, such as its pool's resting addresses."""
LEAST_FAULTS = 10
MAX_GROWTH = 0.05
WATCHED, FAULTS_A_SAMPLE = 100, 50
STARTED = time.monotonic()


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


def elapsed_s() -> float:
    return time.monotonic() - STARTED


def blocks_in_use() -> int:
    covers.cache_clear()
    gc.collect()
    return sys.getallocatedblocks()


class Soak:
    def __init__(self, world: World, updates: list[Update], prefixes: list[Prefix]) -> None:
        self.world, self.rng, self.prefixes = world, world.rng, prefixes
        self.updates = updates
        self.addresses = sorted(set(map(first_address, prefixes)))
        self.withdrawn = [first_address(p) for update in updates for p in update.withdrawn]
        self.lesser_faults = [self.fail_peer, self.end_session, *world.lesser_faults]
        self.played = 0

    def fail_peer(self) -> object:
        return self.world.fail_peer(self.rng.choice(list(PEERS)), self.rng.uniform(0.5, 10))

    def end_session(self) -> object:
        loss = self.rng.choice([Loss.CLOSED, Loss.DROPPED])
        return self.world.end_session(self.rng.choice(list(PEERS)), loss, self.rng.uniform(0.5, 5))

    def send(self, count: int) -> None:
        for position in range(self.played, self.played + count):
            update = self.updates[position % len(self.updates)]
            self.world.send(NAMES[update.neighbour], update)
        self.played += count

    def play(self, faults: list[Callable[[], object]], most: int, until_s: float) -> int:
        """Returns how many faults have struck."""
        world, rng, before = self.world, self.rng, self.world.faults.total()
        for count in range(most):
            if elapsed_s() >= until_s:
                break
            if not count % FAULTS_A_SAMPLE:
                # The referee must know an address's recent past, so a sample begins at rest.
                world.settle()
                sample = rng.choices(self.withdrawn or self.addresses, k=WATCHED)
                world.referee.watch(sorted({*sample, *rng.choices(self.addresses, k=WATCHED)}))
            self.send(UPDATES_A_FAULT)
            busy = rng.choices(self.prefixes, k=50)
            world.count_traffic([(first_address(p), rng.randrange(10**6)) for p in busy])
            world.arm(rng.choice(faults), rng.randrange(50))
            world.run(rng.choice([0.5, 2, 8]))
        return int(world.faults.total() - before)

    def checkpoint(self) -> int:
        """Check the routers' FIBs and look for leaks. Returns the blocks of memory in use."""
        world = self.world
        world.heal()
        # At the end of a pass the peers have the same routes each time, so memory can be compared.
        world.referee.watch([])
        self.send(-self.played % len(self.updates))
        world.outlast_grace_times()
        world.referee.check_settled(self.addresses)
        world.referee.check_protected(self.addresses)
        world.primary.check_no_leaks()
        blocks = blocks_in_use()
        print(
            f"{elapsed_s():.0f} s ({time.process_time():.0f} s of CPU, {world.now:.0f} s "
            f"simulated): {self.played:,} updates, {world.faults.total()} faults; "
            f"FIBs right, nothing leaked, {blocks:,} blocks of memory",
            flush=True,
        )
        return blocks

    def run(self, seconds: float, input_blocks: int) -> bool:
        world = self.world
        tries = int(seconds * FIRST_FAULTS_A_SECOND)
        struck = [self.play([world.crash, *self.lesser_faults], tries, seconds * FIRST_SHARE)]
        self.play(self.lesser_faults, sys.maxsize, seconds * WARM_SHARE)
        began_s = elapsed_s()
        before = self.checkpoint()
        last_check_s = 1.5 * (elapsed_s() - began_s)
        struck.append(self.play(self.lesser_faults, sys.maxsize, seconds - last_check_s))
        grown = self.checkpoint() - before
        growth = grown / before
        print(", ".join(f"{name} {count}" for name, count in sorted(world.faults.items())))
        print("losses excused:", dict(world.referee.allowed) or "none")
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
        print(
            f"memory: {growth:+.1%} (at most {MAX_GROWTH:+.0%}), which is "
            f"{grown / (before - input_blocks):+.1%} of the site's own; peak {peak_mb:.0f} MB"
        )
        if min(struck) < LEAST_FAULTS:
            print(f"a part had time for only {min(struck)} faults: give it more --seconds")
        return growth <= MAX_GROWTH and min(struck) >= LEAST_FAULTS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--prefixes", type=int, default=2000, help="from each of the two files")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if missing := [str(path) for path in (REAL_TABLE, UPDATES) if not path.exists()]:
        parser.error(f"the public data is missing: {', '.join(missing)}")
    # A step that never ends is a failure too, and this shows where it is.
    faulthandler.dump_traceback_later(options.seconds + 120, exit=True)
    prefixes: set[Prefix] = set()
    table = list(read(REAL_TABLE, "ab", prefixes, options.prefixes))
    updates = list(islice(read(UPDATES, "".join(PEERS), prefixes, options.prefixes), LOOP))
    print(f"{len(prefixes):,} prefixes, {len(updates):,} updates in the loop", flush=True)
    fib_size = len(prefixes) // 20 + 1
    shape = Shape(twins=True, standby=True, two_routers=True, fib_size=fib_size, swift=SWIFT)
    input_blocks = blocks_in_use()
    world = World(shape, options.seed, stride=25)
    # With one pass behind it, the table has the size that it keeps.
    for update in *table, *updates:
        world.send(NAMES[update.neighbour], update)
    try:
        world.run(8)
        return int(not Soak(world, updates, sorted(prefixes)).run(options.seconds, input_blocks))
    except AssertionError:
        print("The last events:", *world.log, sep="\n", file=sys.stderr)
        raise


if __name__ == "__main__":
    sys.exit(main())
