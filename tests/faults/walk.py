"""A seeded walk through route changes and faults. For more: python -m tests.faults.walk 100 300"""

import random
import sys
import traceback

from supercharger.model import Attributes, Update, first_address
from tests.core.network import many
from tests.faults.parts import ADDRESSES
from tests.faults.world import PEERS, Shape, World

SWIFT = "min_prefixes = 4\nburst_start = 4\nburst_end = 1\ninfer_every = 4"
PREFIXES = many(48)


def shape_of(seed):
    """Sixteen seeds in a row have every mix. The pool is small, so that addresses are reused."""
    twins, standby, two_routers, cache = (bool(seed >> bit & 1) for bit in range(4))
    return Shape(twins, standby, two_routers, 12 if cache else None, "10.0.128.0/26", SWIFT)


class Walk:
    def __init__(self, shape, seed=0):
        self.rng = random.Random(seed)
        self.world = World(shape, seed)
        self.transits = 2
        # Each peer lacks some prefixes for good, so that a wrong exit shows.
        self.blocks = [PREFIXES[start : start + 6] for start in range(0, len(PREFIXES), 6)]
        self.offers = {name: self.rng.sample(self.blocks, 5) for name in PEERS}
        for name, blocks in self.offers.items():
            for block in blocks:
                self.announce(name, block)
        self.world.run(8)

    def announce(self, name, prefixes):
        path = PEERS[name], 64510 + self.rng.randrange(self.transits), 64520 + self.rng.randrange(2)
        self.world.send(name, Update(ADDRESSES[name], Attributes(ADDRESSES[name], path), prefixes))

    def change_routes(self):
        name = self.rng.choice(list(PEERS))
        block = self.rng.choice(self.offers[name])
        prefixes = self.rng.sample(block, self.rng.choice([1, 2, 6, 6]))
        if self.rng.random() < 0.4:
            self.world.send(name, Update(ADDRESSES[name], None, (), prefixes))
        else:
            self.announce(name, prefixes)

    def shift_traffic(self):
        busy = [
            (first_address(p), 10 ** self.rng.randint(2, 6)) for p in self.rng.sample(PREFIXES, 6)
        ]
        self.world.count_traffic(busy)

    def go(self, steps):
        """Each walk has a temper of its own: an even mix would hide what needs one fault often,
        or another one never."""
        world, rng = self.world, self.rng
        faults = [world.crash, *world.lesser_faults]
        weights = [rng.choice([0.01, 1, 1, 4]) for _ in faults]
        pauses = rng.choice([[0.25, 0.5, 1], [0.25, 0.5, 1, 2, 4], [0.5, 2, 8]])
        churn, self.transits = rng.choice([2, 4, 12]), rng.choice([2, 4])
        for _ in range(steps):
            for _ in range(rng.randrange(churn)):
                self.change_routes()
            self.shift_traffic()
            world.arm(*rng.choices(faults, weights), rng.randrange(30))
            world.run(rng.choice(pauses))
            world.check_exits(PREFIXES)
        world.heal()
        world.check_healed()
        world.check_no_leaks()


if __name__ == "__main__":
    failed = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            Walk(shape_of(seed), seed).go(60)
        except Exception as error:
            failed += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(seed, shape_of(seed)[:4], repr(error), place.name, place.lineno, flush=True)
    print(f"{failed} walks failed")
    sys.exit(bool(failed))
