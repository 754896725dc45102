"""A controller's process round the real engine. It moves one write or one message at a time."""

# The soak imports this, which brings it before mypy; tests carry no annotations.
# mypy: ignore-errors

from collections import deque
from itertools import islice

from supercharger.core.cache.choose import choose
from supercharger.core.engine import Engine
from supercharger.core.following import FOLLOWED, Readings
from supercharger.core.outputs import ArpRequest, Notice, Reset
from supercharger.core.stages import Table
from supercharger.core.tables import AUDITED, Result
from supercharger.model import EndOfRib, Loss, SessionDown, SessionUp, Update
from tests.faults.parts import ADDRESSES, LINK_PORT, NAMES, arp_answer


class Controller:
    def __init__(self, world, name, config):
        self.world, self.name = world, name
        self.engine = Engine(config, world.now)
        self.started_at = world.now
        self.primary = config.standby is None
        self.sessions = set()
        self.blind_until = 0
        """As a standby it cannot read the switches, but heartbeats go on."""
        self.dial_at = {n.name: world.soon(0.5, 2) for n in config.neighbours}
        self._readings = Readings()
        self._inbox, self._outbox = deque(), deque()
        self._batches = [(deque(), []) for _ in world.switches]
        self._reads = [None for _ in world.switches]
        self._connect_at = [world.soon(0, 0.5) for _ in world.switches]
        self._moves = [("_hear",), ("_work",), ("_say",)]
        self._moves += [(m, i) for m in ("_write", "_read") for i in range(len(world.switches))]
        self.stalled_until = dict.fromkeys(self._moves, 0)
        for router, cache in self.engine.caches.items():
            cache.inherit(world.stored.get((name, router), ()))
            cache.saved = 0

    # Sessions

    def tell(self, event):
        if NAMES[event.neighbour] in self.sessions:
            self._inbox.append(event)

    def _open(self, name):
        world, address = self.world, ADDRESSES[name]
        self.sessions.add(name)
        if name in world.routers:
            world.routers[name].session_up(self.name, self.engine.takeover.forwarding_preserved)
        self.engine.bgp(SessionUp(address, address, 30), world.now)
        self._inbox += world.peers[name].table() if name in world.peers else ()
        self._inbox.append(EndOfRib(address))

    def close(self, name, loss=None):
        """What was on its way is lost. With a `loss`, the engine hears of it."""
        if name not in self.sessions:
            return
        world, address = self.world, ADDRESSES[name]
        self.sessions.remove(name)
        self.dial_at[name] = world.soon(0.5, 3)
        if loss:
            self.engine.bgp(SessionDown(address, "the connection is gone", loss), world.now)
            self._collect()
        self._inbox = deque(event for event in self._inbox if event.neighbour != address)
        self._outbox = deque(o for o in self._outbox if o.neighbour != address)
        if name in world.routers:
            world.routers[name].session_lost(self.name, world.now)

    # Switches

    def lose_switch(self, index):
        self._batches[index], self._reads[index] = (deque(), []), None
        self._connect_at[index] = self.world.soon(0.25, 0.5)
        self.engine.switch_lost(index)

    def _connect(self, index):
        engine, switch = self.engine, self.world.switches[index]
        found = switch.read(AUDITED)
        engine.adopt(found, self.world.now)
        engine.switch_connected(index, found)
        held = switch.read([Table.CACHE_MISS])[Table.CACHE_MISS]
        self._reads[index] = engine.tables.take_in_misses(index, held)

    def _follow(self, reached):
        switches, takeover = self.world.switches, self.engine.takeover
        readings = [s.read(FOLLOWED) if i in reached else None for i, s in enumerate(switches)]
        if found := self._readings.common(readings, takeover.partner.dead):
            takeover.follow(found, self.world.now)

    def _beat(self):
        world = self.world
        partners = [other for other in world.controllers.values() if other is not self]
        for other in partners:
            for message in self.engine.takeover.partner.messages(world.now):
                if world.rng.random() < 0.9:
                    other.engine.takeover.partner.hear(message, world.now)

    # Time

    def tick(self):
        world, engine = self.world, self.engine
        reached = [i for i, s in enumerate(world.switches) if world.now >= s.unreachable_until]
        for index in reached if self.primary else ():
            if not engine.tables.mirrors[index].connected and world.now >= self._connect_at[index]:
                self._connect(index)
        following = not self.primary and world.now >= self.blind_until
        if reached and following and world.rng.random() < 0.5:
            self._follow(reached)
        for name, at in self.dial_at.items():
            if name not in self.sessions and world.now >= at and world.is_up(name):
                self._open(name)
        for router, cache in engine.caches.items():
            if cache.saved != cache.counts["changes"] and not self._outbox:
                world.stored[self.name, router] = list(cache.export())
                cache.saved = cache.counts["changes"]
            if job := cache.take_job():
                cache.finish(job, choose(job))
        self._beat()
        engine.tick(world.now)
        self._collect()

    def step(self):
        """Do one thing, of those that could come next. False if there is none."""
        moves = [move for move in self._moves if self.world.now >= self.stalled_until[move]]
        self.world.rng.shuffle(moves)
        moved = any(getattr(self, move)(*arguments) for move, *arguments in moves)
        self._collect()
        return moved

    def stall(self, until):
        """Input, bulk work, or a switch's writes or read. What is sent is never held up."""
        move = self.world.rng.choice([move for move in self._moves if move != ("_say",)])
        self.stalled_until[move] = until

    def _hear(self):
        if not self._inbox:
            return False
        for _ in range(min(len(self._inbox), self.world.stride)):
            self.engine.bgp(self._inbox.popleft(), self.world.now)
        return True

    def _work(self):
        return self.engine.work(10 * self.world.stride, self.world.now, lambda _: True)

    def _say(self):
        if not self._outbox:
            return False
        for _ in range(min(len(self._outbox), self.world.stride)):
            self.world.deliver(self.name, self._outbox.popleft())
        return True

    def _read(self, index):
        if self._reads[index] is None:
            return False
        if not list(islice(self._reads[index], 10 * self.world.stride)):
            self._reads[index] = None
        return True

    def _write(self, index):
        world, mirror = self.world, self.engine.tables.mirrors[index]
        batch, results = self._batches[index]
        if not batch:
            writes = mirror.take_urgent() or mirror.take_bulk(8 * world.stride)
            world.rng.shuffle(writes)
            batch += writes
        if not batch:
            return False
        for _ in range(min(len(batch), world.stride)):
            write = batch.popleft()
            refused = world.now < world.refusing_until and world.rng.random() < 0.5
            results.append(
                (write, Result.REFUSED if refused else world.switches[index].apply(write))
            )
        if not batch:
            self.engine.written(index, results, world.now)
            results.clear()
        return True

    def _collect(self):
        for output in self.engine.outbox.take():
            match output:
                case Update() | EndOfRib():
                    if NAMES[output.neighbour] in self.sessions:
                        self._outbox.append(output)
                case Reset():
                    self.close(NAMES[output.neighbour], Loss.CLOSED)
                case ArpRequest():
                    self._ask(output)
                case Notice():
                    self.world.note(f"{self.name}: {output.text}")

    def _ask(self, request):
        name = NAMES.get(request.target)
        if name is None or not self.world.is_up(name):
            return
        if request.switch is not None:
            asked = self.world.switches[request.switch ^ (request.port == LINK_PORT)]
            if not asked.entries[Table.PORT_ROLE]:
                return
        if any(mirror.connected for mirror in self.engine.tables.mirrors):
            self.engine.arp(arp_answer(name, request.sender_mac), self.world.now)
