"""A seeded walk through route changes and faults. For more: python -m tests.faults.walk 100 300"""

import random
import sys
import traceback

from supercharger.model.addresses import (
    first_address,
    format_prefix,
    last_address,
    make_prefix,
    parse_prefix,
)
from supercharger.model.events import Loss, Update
from supercharger.model.routes import GRACEFUL_SHUTDOWN, NO_EXPORT, Attributes
from tests.faults.shape import SILENCE_S, Shape
from tests.faults.world import World
from tests.sim.hosts import ADDRESSES, OUR_AS, PEERS
from tests.sim.peer import Pace

SWIFT = "min_prefixes = 4\nburst_start = 4\nburst_end = 1\ninfer_every = 4"
PREFIXES = [make_prefix((20 << 24) + (i << 8), 24) for i in range(48)]
BLOCKS = [PREFIXES[start : start + 6] for start in range(0, len(PREFIXES), 6)]
COVERS = [parse_prefix(p) for p in ("20.0.0.0/21", "20.0.0.0/19", "20.0.32.0/20", "20.0.0.0/16")]
DEFAULT = parse_prefix("0.0.0.0/0")
WATCHED = sorted({*map(first_address, PREFIXES), *map(last_address, COVERS), 30 << 24})
OWN = {
    "edge": [parse_prefix(f"192.0.2.{n}/26") for n in (0, 64, 128)],
    "edge2": [parse_prefix("198.51.100.0/24")],
}
OWN_KINDS = [
    {"as_path": ()},
    {"as_path": (), "med": 5},
    {"as_path": (), "communities": (NO_EXPORT,)},
    {"as_path": (64530,)},
    {"as_path": (OUR_AS, OUR_AS)},
]
PACES = [Pace(), Pace(), Pace(8, 0.5), Pace(2, SILENCE_S + 3)]

INGREDIENTS = {
    "covers",
    "bursts",
    "slow tables",
    "unwitnessed failures",
    "forwarding bit",
    "blips",
    "drains",
    "graceful shutdown",
    "reflection",
    "prepending",
    "crashes",
    "product faults",
}


def shape_of(seed, ingredients=INGREDIENTS):
    """Sixteen seeds in a row have every mix of parts, and the next four are exchanges."""
    rng = random.Random(f"shape {seed}")
    parts = [bool(seed % 20 >> bit & 1) for bit in range(5)]
    twins, standby, two_routers, cache = [*parts[:2], False, False] if parts[4] else parts[:4]
    with_bfd = rng.choice([Shape().with_bfd, ("edge", "a", "b", "c"), ("a",)])
    reflecting = rng.random() < 0.5 and not parts[4]
    return Shape(
        twins,
        standby,
        two_routers,
        fib_size=12 if cache else None,
        pool="10.0.128.0/24" if parts[4] else "10.0.128.0/26",  # small, so addresses are reused
        swift=SWIFT,
        fib_delay_s=rng.choice([0.5, 2, 4]),
        local_prefs=rng.choice([Shape().local_prefs, (100,) * 4]),
        with_bfd=with_bfd if "unwitnessed failures" in ingredients else Shape().with_bfd,
        graceful=rng.choice([tuple(PEERS), ("a", "c"), ("b", "c", "d")]),
        export=rng.choice(["all", "all" if reflecting else "own"]),
        reflecting=reflecting and "reflection" in ingredients,
        exchange=parts[4],
        share_tags=parts[4] and parts[0] ^ parts[1] ^ bool(seed // 20 % 2),
    )


class Walk:
    def __init__(self, shape, seed=0, ingredients=INGREDIENTS):
        self.rng = rng = random.Random(seed)
        self.world = world = World(shape, seed)
        self.ingredients = ingredients
        self.transits = 2
        # Each peer lacks some prefixes for good, so a wrong exit shows and some have one route.
        self.offers = {name: rng.sample(BLOCKS, rng.choice([3, 5])) for name in PEERS}
        for cover in [*COVERS, DEFAULT] if "covers" in ingredients else ():
            for name in rng.sample(list(PEERS), rng.choice([0, 0, 1, 2])):
                self.offers[name].append([cover])
        for name, blocks in self.offers.items():
            for block in blocks:
                self.announce(name, block)
        for router in OWN.keys() & world.routers.keys():
            world.originate(router, OWN[router][0], Attributes(ADDRESSES[router], ()))
        world.run(12 + shape.fib_delay_s)
        world.referee.watch(WATCHED)

    def note(self, what, name, prefixes=()):
        self.world.note(f"{name} {what} {' '.join(map(format_prefix, prefixes))}")

    # Routes

    def announce(self, name, prefixes):
        rng = self.rng
        path = PEERS[name], 64510 + rng.randrange(self.transits), 64520 + rng.randrange(2)
        path = rng.choice([path] * 12 + [path[:1] + path, (*path, OUR_AS), (*path, PEERS["a"])])
        attributes = Attributes(ADDRESSES[name], path, origin=rng.choice([0, 0, 0, 2]))
        self.note(f"announces {path}", name, prefixes)
        self.world.send(name, Update(ADDRESSES[name], attributes, prefixes))

    def change_routes(self):
        name = self.rng.choice(list(PEERS))
        block = self.rng.choice(self.offers[name])
        prefixes = self.rng.sample(block, min(len(block), self.rng.choice([1, 2, 6, 6])))
        if self.rng.random() < 0.4:
            self.note("withdraws", name, prefixes)
            self.world.send(name, Update(ADDRESSES[name], None, (), prefixes))
        else:
            self.announce(name, prefixes)

    def shift_traffic(self):
        rng = self.rng
        busy = [(first_address(p), 10 ** rng.randint(2, 6)) for p in rng.sample(PREFIXES, 6)]
        self.world.count_traffic(busy)

    # What befalls the plain routers too

    def _peer(self):
        peer = self.world.peers[self.rng.choice(list(PEERS))]
        if "slow tables" in self.ingredients:
            peer.pace = self.rng.choice(PACES)
        return peer

    def fail_peer(self):
        peer, for_s = self._peer(), self.rng.choice([0.5, 3, 10, 100])
        self.note(f"fails for {for_s} s, then {peer.pace}", peer.name)
        return self.world.fail_peer(peer.name, for_s)

    def end_session(self):
        peer, loss = self._peer(), self.rng.choice([Loss.CLOSED, Loss.DROPPED, Loss.DROPPED])
        kept = self.rng.random() < 0.6 or "forwarding bit" not in self.ingredients
        for_s = self.rng.choice([0.5, 3, 12])
        self.note(f"{loss.value} for {for_s} s, kept={kept}, then {peer.pace}", peer.name)
        if self.world.end_session(peer.name, loss, for_s, kept) is False:
            return False
        if not kept:
            peer.send(Update(peer.address, None, (), self.rng.choice(self.offers[peer.name])))

    def burst(self):
        """A transit AS is lost to one peer or to all, or a peer loses its whole table."""
        rng = self.rng
        transit = rng.choice([None, 64510, 64511])
        for name in rng.sample(list(PEERS), rng.choice([1, 1, 4]) if transit else 1):
            routes = self.world.peers[name].routes
            lost = [p for p, route in routes.items() if not transit or transit in route.as_path]
            self.note(f"loses {transit}", name, sorted(lost))
            self.world.burst(name, lost, rng.choice([4, 16]))

    def refill(self):
        peer = self._peer()
        for block in self.offers[peer.name]:
            if not peer.routes.keys() >= set(block):
                self.announce(peer.name, block)

    def shut_down_gracefully(self):
        peer = self._peer()
        self.note("shuts down gracefully", peer.name)
        for prefix, route in list(peer.routes.items()):
            if prefix not in peer.broken:
                leaving = route._replace(communities=(GRACEFUL_SHUTDOWN,))
                peer.send(Update(peer.address, leaving, [prefix]))

    def drain(self):
        world = self.world
        whole = [] if world.shape.fib_size or world.shape.exchange else [None]
        peer = self.rng.choice(world.drained or [*PEERS, *whole])
        self.note("is undrained" if world.drained else "is drained", peer)
        world.drain(peer, not world.drained)

    def originate(self):
        if self.world.shape.exchange:
            return False
        router = self.rng.choice(self.world.shape.routers)
        kinds = OWN_KINDS if "prepending" in self.ingredients else OWN_KINDS[:-1]
        kind, prefix = self.rng.choice([None, *kinds]), self.rng.choice(OWN[router])
        self.note(f"originates {kind}", router, [prefix])
        self.world.originate(router, prefix, kind and Attributes(ADDRESSES[router], **kind))

    def _faults(self):
        world = self.world
        kinds = {
            "bursts": [self.burst],
            "drains": [self.drain],
            "graceful shutdown": [self.shut_down_gracefully],
            "blips": [world.blip_bfd],
            "crashes": [world.crash],
            "product faults": [f for f in world.lesser_faults if f != world.blip_bfd],
        }
        chosen = [fault for kind in kinds if kind in self.ingredients for fault in kinds[kind]]
        return [self.fail_peer, self.end_session, self.refill, self.originate, *chosen]

    def wander(self, steps):
        """Each stretch has a temper of its own: an even mix would hide what needs one fault
        often, or another one never."""
        world, rng = self.world, self.rng
        faults = self._faults()
        weights = [rng.choice([0.01, 0.01, 1, 1, 4]) for _ in faults]
        pauses = rng.choice([[0.25, 0.5, 1], [0.25, 0.5, 1, 2, 4], [0.5, 2, 8]])
        churn, self.transits = rng.choice([2, 4, 12]), rng.choice([2, 4])
        for _ in range(steps):
            for _ in range(rng.randrange(churn)):
                self.change_routes()
            self.shift_traffic()
            world.arm(*rng.choices(faults, weights), rng.randrange(30))
            world.run(rng.choice(pauses))

    def go(self, steps, stretches=2, quiet_s=0):
        world = self.world
        for _ in range(stretches):
            self.wander(steps // stretches)
            world.settle()
            world.referee.check_settled()
            world.run(quiet_s, step=5)
        world.heal()
        world.outlast_grace_times()
        world.referee.check_settled()
        world.referee.check_protected()
        world.primary.check_no_leaks()


def main(first, last, *without):
    ingredients, failed = INGREDIENTS - set(without), 0
    for seed in range(int(first), int(last)):
        walk = None
        try:
            walk = Walk(shape_of(seed, ingredients), seed, ingredients)
            walk.go(60)
        except Exception as error:
            failed += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            if walk and int(last) == int(first) + 1:
                print(walk.world.shape, *walk.world.log, sep="\n")
            print(seed, repr(error), place.name, place.lineno, flush=True)
    print(f"{failed} walks failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
