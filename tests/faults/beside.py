"""The walk beside a router. For more: python -m tests.faults.beside 100 300

The router alone is the same router without our copies, so both have the same routes at all times.
Each writes its FIB after the same delay.
"""

import random
import sys
import traceback
from collections import Counter, deque

from supercharger.core import reload
from supercharger.model import events
from supercharger.model.addresses import (
    around,
    first_address,
    format_address,
    format_prefix,
    host_prefix,
    parse_prefix,
)
from tests.sim.beside import LINKS, SOURCES, Beside, choose

STEP_S = 0.25
STATED_DELAY_S = 1.0
"""What a copy may lag behind its route, apart from the time that the router takes to report."""
ROUTER_NOTICES_S = 9
SETTLED_AFTER_S = 45
ON_LINKS = [name for name, source in SOURCES.items() if source.link]
WAYS = [{}, {"routes_from": "bmp", "add_path": False}, {"routes_from": "bmp"}]
SETTINGS = """
    [timers]
    tag_grace_s = 20
    [swift]
    min_prefixes = 4
    burst_start = 4
    burst_end = 1
    infer_every = 4
    reroute_hold_s = 10
"""


def table(six):
    block, covers = "20.0.{}.0/24", ["20.0.0.0/21", "20.0.0.0/19", "0.0.0.0/0"]
    if six:
        block, covers = (
            "2001:db8:f{:03x}::/48",
            ["2001:db8:f000::/45", "2001:db8:f000::/43", "::/0"],
        )
    prefixes = [parse_prefix(block.format(n)) for n in range(30)]
    return [prefixes[n : n + 6] for n in range(0, 30, 6)] + [[parse_prefix(c)] for c in covers]


class World(Beside):
    """The controller can be away, and the router's ADD-PATH messages take a while."""

    def __init__(self, lag_s, **keys):
        self.running, self.lag_s, self._on_their_way = True, lag_s, deque()
        super().__init__(**keys)

    def event(self, event, settle=True):
        if isinstance(event, events.PathUpdate | events.EndOfRib):
            self._on_their_way.append((self.now + self.lag_s, event))
        elif self.running:
            self._on_their_way.clear()
            super().event(event, settle)

    def report(self, name, event):
        if self.running:
            super().report(name, event)

    def settle(self):
        while self._on_their_way and self._on_their_way[0][0] <= self.now:
            self.engine.bgp(self._on_their_way.popleft()[1], self.now)
        super().settle()

    def kill(self):
        self.running = self.connected = self.monitored = False
        self.copies = {}
        self._on_their_way.clear()

    def step_on(self):
        if self.running:
            self.run(STEP_S)
        else:
            self.now += STEP_S


class Walk:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        six = seed // len(WAYS) % 3 == 2
        self.fib_delay_s = rng.choice([0.5, 2, 4])
        router = f"arp_timeout_s = 5\nmax_virtual_next_hops = {rng.choice([3, 64, 64])}"
        way = WAYS[seed % len(WAYS)]
        self.world = World(rng.choice([0, 0.5]), six=six, extra=SETTINGS, router=router, **way)
        self.blocks = table(six)
        self.watched = [first_address(prefix) + 1 for block in self.blocks for prefix in block]
        every = {prefix for block in self.blocks for prefix in block}
        self._around = {a: [p for p in around(host_prefix(a)) if p in every] for a in self.watched}
        self.offers = {name: rng.sample(self.blocks, rng.choice([3, 5, 6])) for name in ON_LINKS}
        self.offers |= {name: rng.sample(self.blocks, 2) for name in ("other", "customer")}
        self.offers["own"] = [rng.choice(self.blocks[:-1])]
        self.log, self.faults, self.seen = [], Counter(), Counter()
        self._due = []
        self._fibs, self._past, self._primaries = deque(), deque(maxlen=40), {}
        self._lost_alone_at, self._harmed_at = {}, {}
        self._away = set()
        for name in ON_LINKS:
            for block in self.offers[name]:
                self.announce(name, block)
        self.run(SETTLED_AFTER_S)

    def note(self, text):
        self.log.append(f"{self.world.now:7.2f} {text}")

    def later(self, seconds, action):
        self._due.append((self.world.now + seconds, action))

    # Routes

    def announce(self, name, prefixes):
        rng, keys = self.rng, {}
        if name != "own":
            first = 64999 if name == "other" else SOURCES[name].asn
            path = [first] * rng.choice([1, 1, 2]) + [64510 + rng.randrange(2), 64520]
            keys = {"path": path, "local_pref": rng.choice([SOURCES[name].local_pref, 100, 250])}
        self.note(f"{name} announces {keys} {' '.join(map(format_prefix, prefixes))}")
        self.world.announce(name, *prefixes, settle=False, **keys)

    def change_routes(self):
        name = self.rng.choice([name for name in self.offers if name not in self._away])
        block = self.rng.choice(self.offers[name])
        prefixes = self.rng.sample(block, min(len(block), self.rng.choice([1, 2, 6, 6])))
        if self.rng.random() < 0.45:
            self.note(f"{name} withdraws {' '.join(map(format_prefix, prefixes))}")
            self._harmed_at[name] = self.world.now
            self.world.withdraw(name, *prefixes, settle=False)
        else:
            self.announce(name, prefixes)

    # What befalls the router alone too

    def _lose(self, name, noticed_s):
        def close():
            self.note(f"the router loses its session with {name}")
            self._harmed_at[name] = self.world.now
            self.world.close(name, settle=False)

        def come_back():
            self.note(f"{name} is back")
            self._away.remove(name)
            self.world.unplugged.discard(name)
            for block in self.offers[name]:
                self.announce(name, block)

        self._away.add(name)
        self.later(noticed_s, close)
        self.later(noticed_s + self.rng.choice([1, 5, 20]), come_back)

    def _present(self):
        return self.rng.choice([name for name in ON_LINKS if name not in self._away] or [None])

    def session_ends(self):
        if name := self._present():
            self._lose(name, 0)

    def silent_failure(self):
        if name := self._present():
            self.note(f"{name} falls silent")
            self.world.unplugged.add(name)
            self._lose(name, ROUTER_NOTICES_S)

    def link_cut(self):
        if "a" not in self._away and self.world.running:
            self.note("link a is cut")
            self.world.cut("a")
            self._lose("a", ROUTER_NOTICES_S)

    # What befalls only us

    def crash(self):
        def restart():
            self.note("a controller starts")
            self.world.running = True
            self.world.start_controller(sessions=False, wait=False, switch=False)
            engine = self.world.engine
            self.later(self.rng.choice([0, 0, 2]), lambda: self._reach_switch(engine))
            self.later(self.rng.choice([0, 1]), self._reconnect)

        if self.world.running:
            self.note("the controller is killed")
            self.world.kill()
            self.later(self.rng.choice([0.25, 3, 15]), restart)

    def _reach_switch(self, engine):
        if self.world.running and self.world.engine is engine:
            self.world.connect_switch()

    def _reconnect(self):
        world = self.world
        if world.running and not world.connected:
            world.connect()
        if world.running and world.bmp and not world.monitored:
            world.monitor(wait=False)

    def ibgp_ends(self):
        if self.world.connected:
            self.note("our session with the router ends")
            self.world.disconnect(self.rng.choice(list(events.Loss)))
            self.later(self.rng.choice([0.25, 5]), self._reconnect)

    def bmp_ends(self):
        if self.world.monitored:
            self.note("BMP ends")
            self.world.unmonitor()
            self.later(self.rng.choice([0.25, 5]), self._reconnect)

    def switch_refuses(self):
        self.note("the switch refuses new tags")
        self.world.refuse = lambda write: write.table == "tag" and write.action is not None
        self.later(5, lambda: setattr(self.world, "refuse", lambda write: False))

    def drain(self):
        world, link = self.world, self.rng.choice([None, *LINKS])

        def turn(draining):
            self.note(f"drain {link}: {draining}")
            if world.running and link:
                reload.drain_peer(world.engine, link, draining, world.now)
            elif world.running:
                world.engine.role.drain(draining)

        turn(True)
        self.later(8, lambda: turn(False))

    # The rule

    def _delivers(self, name, address):
        world = self.world
        held = (world.routes.get(prefix, ()) for prefix in self._around[address])
        return name not in world.unplugged and any(name in routes for routes in held)

    def _look_up(self, fib, address):
        return next(filter(None, map(fib.get, self._around[address])), None)

    def _observe(self):
        world, now = self.world, self.world.now
        prefixes = list(world.routes)
        alone = {prefix: choose(world.routes[prefix]) for prefix in prefixes}
        self._fibs.append((now, alone, {prefix: world.next_hop_for(prefix) for prefix in prefixes}))
        while len(self._fibs) > 1 and self._fibs[1][0] <= now - self.fib_delay_s:
            self._fibs.popleft()
        _, alone, ours = self._fibs[0]
        exits = {next_hop: world.exit_by(next_hop) for next_hop in {None, *ours.values()}}
        for address in self.watched:
            theirs, next_hop = self._look_up(alone, address), self._look_up(ours, address)
            taken = exits[next_hop]
            assert next_hop is None or taken, f"the switch drops {format_address(address)}"
            delivered = self._delivers(taken, address)
            self.seen["tagged"] += isinstance(next_hop, int)
            if not self._delivers(theirs, address):
                self._lost_alone_at[address] = now
                self.seen["saved"] += delivered
            elif not delivered:
                self._judge_loss(address, next_hop, taken, theirs)

    def _judge_loss(self, address, next_hop, taken, theirs):
        world = self.world
        delay_s = world.lag_s + STATED_DELAY_S
        if world.now - self._lost_alone_at.get(address, -99) <= delay_s:
            return
        # The router alone has just moved, and we follow after the stated delay.
        recently = [fib for at, fib, _ in self._past if at >= self._fibs[0][0] - delay_s]
        if any(self._look_up(fib, address) == taken for fib in recently):
            return
        # An exception to the rule: the backup that carries its traffic fails in turn.
        failing = taken in world.unplugged or (
            world.now - self._harmed_at.get(taken, -99) <= delay_s + self.fib_delay_s
        )
        on_backup = isinstance(next_hop, int) and self._primaries.get(next_hop) != taken
        assert on_backup and failing, (
            f"{format_address(address)} is lost by {taken}, and the router alone uses {theirs}"
        )
        self.seen["excused"] += 1

    def run(self, seconds):
        world, end = self.world, self.world.now + seconds
        while world.now < end:
            due = [each for each in self._due if each[0] <= world.now]
            self._due = [each for each in self._due if each[0] > world.now]
            for _, action in due:
                action()
            world.step_on()
            for copy in world.copies.values():
                self._primaries[copy.next_hop] = next(
                    name for name in ON_LINKS if SOURCES[name].asn == copy.as_path[0]
                )
            self._observe()
            if not self._past or self._past[-1] is not self._fibs[0]:
                self._past.append(self._fibs[0])

    def settle(self):
        """Every address leaves as it would, and the router exports the routes that it would."""
        while self._due:
            self.run(1)
        self.run(SETTLED_AFTER_S)
        world = self.world
        for address in self.watched:
            assert world.exit_for(address) == world.exit_alone(address), format_address(address)
        for prefix, copy in world.copies.items():
            own = world.routes[prefix][choose(world.routes[prefix])]
            assert copy._replace(next_hop=own.next_hop) == own, format_prefix(prefix)

    def go(self, steps, rounds=2):
        faults = [self.session_ends, self.silent_failure, self.link_cut, self.crash]
        faults += self.ibgp_ends, self.bmp_ends, self.switch_refuses, self.drain
        try:
            for _ in range(rounds):
                for _ in range(steps):
                    action = self.rng.choice([self.change_routes, self.rng.choice(faults)])
                    self.faults[action.__name__] += 1
                    action()
                    self.run(self.rng.choice([0.25, 0.25, 1, 3]))
                self.settle()
        except AssertionError as error:
            error.add_note("\n".join([*self.log[-40:], f"now: {self.world.now:.2f}"]))
            raise


def main(first, last):
    failed = 0
    for seed in range(int(first), int(last)):
        try:
            Walk(seed).go(30)
        except AssertionError:
            failed += 1
            print(f"seed {seed}")
            traceback.print_exc(limit=-1, file=sys.stdout)
    print(f"{failed} walks failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
