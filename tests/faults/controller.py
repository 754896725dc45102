"""A controller's process round the real engine. It moves one write or one message at a time.

The rest of the simulated site knows the engine only through this class.
"""

from collections import deque
from itertools import islice

from supercharger.core import reload
from supercharger.core.cache.chooser.choose import choose
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.reconciler import AUDITED, UNAUDITED, Result
from supercharger.core.dataplane.state import PER_SWITCH
from supercharger.core.engine import engine_for
from supercharger.core.ha.standby_sync import FOLLOWED, Readings
from supercharger.core.outputs import ArpRequest, EchoOrder, Notice, Reset
from supercharger.model.events import (
    ArpSeen,
    BfdEvent,
    BfdState,
    EndOfRib,
    Keepalive,
    Loss,
    SessionDown,
    SessionUp,
    Update,
)
from tests.faults.shape import GRACEFUL_RESTART_S, SILENCE_S
from tests.sim.families import count_traffic, miss_table
from tests.sim.hosts import ADDRESSES, HOSTS, LINK_PORT, MACS, NAMES


class Controller:
    def __init__(self, world, name, config):
        self.world, self.name = world, name
        self.engine = engine_for(config, world.now)
        self.started_at = world.now
        self.primary = config.standby is None
        self.sessions = set()
        self.bfd_up = set()
        self.blind_until = 0
        """As a standby it cannot read the switches, but heartbeats go on."""
        self.dial_at = {n.name: world.soon(0.5, 2) for n in config.neighbours}
        self._keepalive_at = {}
        self.missed_since = dict.fromkeys(world.peers, world.now)
        """The peers that it cannot hear by a fault of its own."""
        self._loading_at = {}
        self._in_step = set()
        """The peers whose sessions with it began when those with the plain routers did."""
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
            cache.rounds.saved = 0
        for peer in world.drained:
            self.drain(peer, True)

    # What an operator does

    def drain(self, peer, draining):
        """Without a peer, the whole switch."""
        if peer:
            reload.drain_peer(self.engine, peer, draining, self.world.now)
        else:
            self.engine.role.drain(draining)

    def count_traffic(self, samples):
        count_traffic(self.engine, samples)

    # Sessions

    def tell(self, event):
        if type(event) is SessionUp:
            self.engine.bgp(event, self.world.now)
        elif NAMES[event.neighbour] in self.sessions:
            self._inbox.append(event)

    def _open(self, name):
        world, address = self.world, ADDRESSES[name]
        self.sessions.add(name)
        self._keepalive_at[name] = world.now
        preserved = self.engine.site.forwarding_preserved
        world.listeners[name].session_up(self.name, preserved, world.now)
        if name in world.peers:
            self._loading_at[name] = world.now
            in_step = world.returned_at.get(name) == world.now
            (self._in_step.add if in_step else self._in_step.discard)(name)
            world.peers[name].open(self.name, self.tell, world.now)
        else:
            self.tell(SessionUp(address, address, GRACEFUL_RESTART_S, sends_end_of_rib=True))
            self._inbox += *world.table_of(name), EndOfRib(address)

    def hear_out(self, name):
        """A neighbour's last words arrive before the end of its connection does."""
        for event in [event for event in self._inbox if event.neighbour == ADDRESSES[name]]:
            self._inbox.remove(event)
            self.engine.bgp(event, self.world.now)

    def close(self, name, loss=None):
        """What was on its way is lost. With a `loss`, the engine hears of it."""
        if name not in self.sessions:
            return
        world, address = self.world, ADDRESSES[name]
        self.sessions.remove(name)
        if loss is Loss.LOCAL and name in world.peers:
            self.missed_since[name] = world.now
        if loss:
            self.engine.bgp(SessionDown(address, "the connection is gone", loss), world.now)
            self._collect()
        self._inbox = deque(event for event in self._inbox if event.neighbour != address)
        self._outbox = deque(o for o in self._outbox if o.neighbour != address)
        world.session_ended(self.name, name, graceful=loss not in (Loss.CLOSED, Loss.SILENT))

    def bfd_down(self, name):
        if name not in self.bfd_up:
            return
        self.bfd_up.remove(name)
        witnessed = any(self.world.is_alive(other) for other in self.bfd_up)
        for event in (BfdState.QUIET, False), (BfdState.DOWN, witnessed):
            self.engine.bfd(BfdEvent(ADDRESSES[name], *event), self.world.now)
            self._collect()

    def _keep_sessions(self):
        world = self.world
        for name, at in self.dial_at.items():
            if not world.is_alive(name):
                continue
            if name in world.shape.with_bfd and name not in self.bfd_up:
                self.bfd_up.add(name)
                self.engine.bfd(BfdEvent(ADDRESSES[name], BfdState.UP), world.now)
            if name not in self.sessions:
                if world.now >= at and world.is_speaking(name):
                    self._open(name)
            elif world.now >= self._keepalive_at[name]:
                self._keepalive_at[name] = world.now + world.shape.hold_time_s(name) / 3
                self.tell(Keepalive(ADDRESSES[name]))

    def lags(self, peer):
        """Whether it has less of a peer's table than the plain routers, by a fault of its own."""
        if peer.name not in self.sessions:
            return True
        return peer.name not in self._in_step and self.lacks_table_of(peer)

    def lacks_table_of(self, peer):
        """Without End-of-RIB, only silence shows that a table is whole."""
        if peer.name not in self.sessions or peer.unsent(self.name):
            self._loading_at[peer.name] = self.world.now
            return True
        if peer.graceful or self.world.now > self._loading_at[peer.name] + SILENCE_S + 0.5:
            return False
        self._loading_at[peer.name] = max(self._loading_at[peer.name], peer.spoke_at)
        return True

    # Switches

    @property
    def reaches_all(self):
        return all(reconciler.connected for reconciler in self.engine.tables.reconcilers)

    def has_filled(self, index):
        reconciler = self.engine.tables.reconcilers[index]
        return self.reaches_all and not (reconciler.pending or reconciler.unread)

    def lose_switch(self, index):
        self._batches[index], self._reads[index] = (deque(), []), None
        self._connect_at[index] = self.world.soon(0.25, 0.5)
        self.engine.switch_lost(index)

    def _connect(self, index):
        engine, switch = self.engine, self.world.switches[index]
        found = switch.read(AUDITED)
        engine.adopt(found, self.world.now)
        engine.switch_connected(index, found)
        self._reads[index] = engine.tables.take_in_misses(index, switch.read(UNAUDITED))

    def _follow(self, reached):
        switches, takeover = self.world.switches, self.engine.takeover
        readings = [s.read(FOLLOWED) if i in reached else None for i, s in enumerate(switches)]
        if found := self._readings.common(readings, takeover.ha_peer.dead):
            takeover.follow(found, self.world.now)

    def _beat(self):
        world = self.world
        partners = [other for other in world.controllers.values() if other is not self]
        for other in partners:
            for message in self.engine.takeover.ha_peer.messages(world.now):
                if world.rng.random() < 0.9:
                    other.engine.liveness.heard(world.now)
                    other.engine.takeover.ha_peer.hear(message, world.now)

    # Time

    def tick(self):
        world, engine = self.world, self.engine
        reached = [i for i, s in enumerate(world.switches) if world.now >= s.unreachable_until]
        for index in reached if self.primary else ():
            if (
                not engine.tables.reconcilers[index].connected
                and world.now >= self._connect_at[index]
            ):
                self._connect(index)
        following = not self.primary and world.now >= self.blind_until
        if reached and following and world.rng.random() < 0.5:
            self._follow(reached)
        self._keep_sessions()
        for name in [n for n in self.missed_since if not self.lacks_table_of(world.peers[n])]:
            del self.missed_since[name]
        for router, cache in engine.caches.items():
            if cache.rounds.saved != cache.counts["changes"] and not self._outbox:
                world.stored[self.name, router] = list(cache.export())
                cache.rounds.saved = cache.counts["changes"]
            if job := cache.rounds.take_job():
                cache.rounds.finish(job, choose(job))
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

    @property
    def stalled(self):
        return any(self.world.now < self.stalled_until[move] for move in [("_hear",), ("_work",)])

    @property
    def cannot_write(self):
        moves = (move for move in self._moves if move[0] in ("_write", "_read"))
        return not self.reaches_all or any(self.world.now < self.stalled_until[m] for m in moves)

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
        world, reconciler = self.world, self.engine.tables.reconcilers[index]
        batch, results = self._batches[index]
        if not batch:
            writes = reconciler.take_urgent() or reconciler.take_bulk(8 * world.stride)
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
                    name = NAMES[output.neighbour]
                    if name in self.sessions and self.world.is_alive(name):
                        self.dial_at[name] = self.world.soon(0.5, 3)
                    self.close(name, Loss.CLOSED)
                case ArpRequest():
                    self._ask(output)
                case EchoOrder():
                    switch = self.world.switches[output.switch]
                    self.report(output.switch, switch.echo(output, self.world.is_alive))
                case Notice():
                    self.world.note(f"{self.name}: {output.text}")

    def report(self, index, reports):
        for report in reports if self.engine.tables.reconcilers[index].connected else ():
            self.engine.echoes.report(index, report, self.world.now)

    def _ask(self, request):
        name = NAMES.get(request.target)
        if name is None or not self.world.is_alive(name):
            return
        if request.switch is not None:
            asked = self.world.switches[request.switch ^ (request.port == LINK_PORT)]
            if not asked.entries[Table.PORT_ROLE]:
                return
        if any(reconciler.connected for reconciler in self.engine.tables.reconcilers):
            answer = ArpSeen(ADDRESSES[name], MACS[name], HOSTS[name], request.sender_mac)
            self.engine.arp(answer, self.world.now)

    # At rest

    def check_no_leaks(self):
        """The switches hold what the routers use, and no more."""
        world, engine = self.world, self.engine
        entries = world.switches[0].entries
        for switch in world.switches:
            for table in set(Table) - set(PER_SWITCH):
                assert switch.entries[table] == engine.tables.wanted[table], table
        used = set()
        for router in world.routers.values():
            next_hops = {hop for hop in router.next_hops if hop not in NAMES}
            macs = {router.resolve(hop, world.switches[0], world.now) for hop in next_hops}
            misses = [a for (n, _), a in entries[miss_table()].items() if n == router.number]
            macs.update(mac for action in misses for mac in action.arguments)
            used |= {(router.number, mac) for mac in macs}
        tag_tables = () if world.shape.exchange else engine.role.tags
        for tags in tag_tables:
            responder = tables_of(tags.family).responder.entries(entries)
            answers = [key for key, _ in responder if key.router == tags.number]
            taken = len(tags.by_mac) + (tags.router.address in engine.caches)
            assert len(answers) - 1 == tags.pool.in_use == taken, "an address has leaked"
        # With both families, the routers here show what they use of IPv6's.
        unseen = [t for t in engine.role.tags if t.family is not engine.config.families[-1]]
        used |= {(t.number, mac) for t in unseen for mac, tag in t.by_mac.items() if tag.routes}
        assert entries[Table.TAG].keys() <= used, "a tag has leaked"
        assert entries[Table.SHARED_TAG].keys() <= {(mac,) for _, mac in used}, "a tag has leaked"
        shared = *entries[Table.SHARED_ARP].values(), *entries[Table.SHARED_ND].values()
        answers = {action.arguments for action in shared} - {()}
        assert answers == entries[Table.SHARED_TAG].keys(), "an address has leaked"
        admits = *entries[Table.TAG].values(), *entries[Table.SHARED_TAG].values()
        groups = {action.arguments[:1] for action in admits}
        assert entries[Table.BACKUP_GROUP].keys() == groups, "a group has leaked"
        assert not entries[Table.FAST_REROUTE]
        assert len(engine.caches) == len(engine.config.families) * bool(world.shape.fib_size)
        for cache in engine.caches.values():
            routed = world.plain["edge"].best
            assert len(entries[cache.misses.table]) == len(routed) + len(cache.table.local)

    def switch_without(self, peer, switch):
        """A copy of a switch, after the batch that would go out if this peer died now."""
        return switch.after(self.engine.failover_plan(ADDRESSES[peer]))
