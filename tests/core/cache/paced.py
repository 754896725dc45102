"""The cache on a switch and a router that take their time over each write."""

from collections import deque

from supercharger.core.cache.chooser.choose import choose
from supercharger.core.dataplane.entries import Table
from supercharger.model.events import Update
from tests.core.cache.small_fib import SmallFib
from tests.sim.network import ADDRESSES, Network

_TICK_S = 0.05


class Paced(SmallFib):
    """It is as quick as its parent until `slow_down`. After that only `run` gets anything done."""

    paced = False
    router_reads = True

    def slow_down(self, switch_per_s, router_per_s, batch=200, cost=lambda: 0.001):
        """`cost` says how long the engine's last slice of work has taken."""
        self.paced = True
        self._switch_per_s, self._router_per_s = switch_per_s, router_per_s
        self._batch, self._cost = batch, cost
        self._under_way = {}
        self._router_at = self._tick_at = self.now
        self.queue = deque(self.queue)
        self.writes.clear()

    @property
    def miss_writes(self):
        return [write.key[1] for write in self.writes if write.table is Table.CACHE_MISS]

    def settle(self):
        if not self.paced:
            super().settle()

    def run(self, seconds, step=0.25):
        if not self.paced:
            return super().run(seconds, step)
        end = self.now + seconds
        while self.now < end:
            self.turn()

    def turn(self):
        engine = self.engine
        self._cost()
        if self.now >= self._tick_at:
            self._tick_at = self.now + _TICK_S
            engine.tick(self.now)
        worked = engine.work(self._batch, self.now, lambda _: self.router_reads)
        self.now += self._cost() + (0 if worked else 0.005)
        for output in engine.outbox.take():
            self._carry_out(output)
        self._serve(engine, self.switch)
        if self.cache.miss_switch:
            self._serve(self.cache.miss_switch, self.miss_switch)
        self._write_fib()
        if self.choosing and (job := self.cache.rounds.take_job()):
            self.cache.rounds.finish(job, choose(job))

    def _serve(self, owner, switch):
        """One bulk batch at a time, as the daemon's link has it."""
        reconciler = owner.tables.reconcilers[0]
        done = reconciler.take_urgent()
        writes, due = self._under_way.get(owner, ([], 0))
        if self.now >= due:
            done += writes
        if done:
            owner.written(0, [(write, self.apply(switch, write)) for write in done], self.now)
        if self.now >= due:
            writes = reconciler.take_bulk(self._batch)
            self._under_way[owner] = writes, self.now + len(writes) / self._switch_per_s

    def _write_fib(self):
        while self.queue and self._router_at <= self.now:
            self._router_at += 1 / self._router_per_s
            prefix, attributes = self.queue.popleft()
            routes = ((prefix,), ()) if attributes else ((), (prefix,))
            Network.deliver(self, Update(ADDRESSES["edge"], attributes, *routes))
            assert len(self.router.routes) <= self.fib_size
        if not self.queue:
            self._router_at = self.now
