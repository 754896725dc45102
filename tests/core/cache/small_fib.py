"""The simulated network with a router whose FIB is small, slow and takes changes in any order."""

import random

import pytest

from supercharger.core.cache.chooser.choose import choose
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import UNAUDITED, no_entries
from supercharger.core.dataplane.trace import Exit, follow, resolve
from supercharger.model.addresses import (
    around,
    contains,
    first_address,
    host_prefix,
    last_address,
    parse_address,
    prefix_family,
)
from supercharger.model.events import EndOfRib, Update
from tests.sim.families import as_in_miss_table, count_traffic, miss_table, shown_cache
from tests.sim.network import ADDRESSES, HOSTS, MACS, NAMES, Network

MISS_SWITCH = 'miss_switch = { grpc = "127.0.0.1:9560", port = 30 }'
SETTLE_S = 1
ALLOW_INSIDE = '\n[policy]\nallow_inside = ["0.0.0.0/0", "::/0"]\n'
"""Lets peers announce parts of the router's own prefixes, which the cache must then not hide."""
either_switch = pytest.mark.parametrize("router", ["", MISS_SWITCH], ids=["one", "miss_switch"])


def longest_match(table, address):
    return next((prefix for prefix in around(host_prefix(address)) if prefix in table), None)


def edges(prefixes):
    """An address on each side of every boundary."""
    found = set()
    for prefix in prefixes:
        first, last = first_address(prefix), last_address(prefix)
        everything = prefix_family(prefix).default_route
        found.update(a for a in (first - 1, first, last, last + 1) if contains(everything, a))
    return sorted(found)


class SmallFib(Network):
    def __init__(self, fib_size, peers="abc", router="", cache="", extra="", seed=0, **keys):
        self.rng = random.Random(seed)
        self.fib_size = fib_size
        self.queue = []
        self.on_prefix = lambda: None
        self.choosing, self.lagging = True, False
        self.miss_switch = no_entries()
        extra += f"\n[cache]\nsettle_time_s = {SETTLE_S}\nround_s = 10\nquiet_s = 1\n{cache}"
        super().__init__(peers, router=f"fib_size = {fib_size}\n{router}", extra=extra, **keys)

    @property
    def cache(self):
        return shown_cache(self.engine)

    def connect_switch(self, index=0):
        super().connect_switch(index)
        if owner := self.cache.miss_switch:
            owner.adopt(self.miss_switch, self.now)
            owner.switch_connected(0, self.miss_switch)

    def step(self):
        worked = super().step()
        if owner := self.cache.miss_switch:
            writes = owner.tables.reconcilers[0].take_bulk(200)
            owner.written(0, [(w, self.apply(self.miss_switch, w)) for w in writes], self.now)
            worked = worked or writes
        for cache in self.engine.caches.values() if self.choosing else ():
            if job := cache.rounds.take_job():
                cache.rounds.finish(job, choose(job))
                return True
        return worked

    def settle(self):
        super().settle()
        if not self.lagging:
            self.flush()

    def deliver(self, update):
        if update.neighbour != ADDRESSES["edge"]:
            return super().deliver(update)
        self.queue += [(prefix, None) for prefix in update.withdrawn]
        self.queue += [(prefix, update.attributes) for prefix in update.announced]

    def flush(self):
        """The router writes all that it was sent. Only one prefix's changes keep their order."""
        queue, self.queue = self.queue, []
        order = [prefix for prefix, _ in queue]
        self.rng.shuffle(order)
        changes = {}
        for prefix, attributes in queue:
            changes.setdefault(prefix, []).append(attributes)
        for prefix in order:
            attributes = changes[prefix].pop(0)
            routes = ((prefix,), ()) if attributes else ((), (prefix,))
            super().deliver(Update(ADDRESSES["edge"], attributes, *routes))
            assert len(self.router.routes) <= self.fib_size
            self.on_prefix()

    def _resolve(self, router, next_hop):
        tag = resolve(self.switch, self.number(router), next_hop)
        if (HOSTS[router], tag) in self.switch[Table.MISS_PATH]:
            self.arp_tables[router][next_hop] = tag, self.now
        else:
            super()._resolve(router, next_hop)

    def traffic(self, octets):
        samples = [(parse_address(a) if isinstance(a, str) else a, n) for a, n in octets.items()]
        count_traffic(self.engine, samples)

    def end_tables(self, peers):
        for peer in peers:
            self.event(EndOfRib(ADDRESSES[peer]))

    def next_round(self):
        done = self.cache.counts["rounds"]
        for _ in range(200):
            self.run(0.5, step=0.5)
            if self.cache.counts["rounds"] > done:
                return
        raise AssertionError("no round has ended")

    def mac_for(self, address):
        """The destination MAC once `cache_miss` has seen the packet, and whether it was a hit."""
        address = parse_address(address) if isinstance(address, str) else address
        route = self.route_for(address)
        if route is None:
            return None, False
        if route.next_hop in NAMES:
            return MACS[NAMES[route.next_hop]], True
        mac, _ = self.arp_tables["edge"][route.next_hop]
        switch, path = self.switch, self.switch[Table.MISS_PATH].get((HOSTS["edge"], mac))
        if path is None:
            return mac, True
        if path.name == "detour":
            assert switch[Table.PORT_ROLE][path.arguments].arguments == (self.number("edge"),)
            switch, path = self.miss_switch, self.miss_switch[Table.MISS_PATH][1, mac]
        for prefix in around(host_prefix(address)):
            if action := switch[miss_table()].get((*path.arguments, as_in_miss_table(prefix))):
                return (action.arguments[0] if action.name == "send_as" else None), False
        return None, False

    def hit(self, address):
        return self.mac_for(address)[1]

    def exit_for(self, address, router="edge"):
        mac, _ = self.mac_for(address)
        way = mac and follow(self.switch, HOSTS[router], mac).exit
        mac = way.mac if isinstance(way, Exit) else mac
        return next((name for name in MACS if MACS[name] == mac), None)


def exits(network, prefixes):
    return {network.exit_for(first_address(prefix)) for prefix in prefixes}


def macs(network, prefixes):
    return {network.mac_for(first_address(prefix))[0] for prefix in prefixes}


def restart_without_cache_miss(network):
    others = {table: held for table, held in network.switch.items() if table != Table.CACHE_MISS}
    network.connect_switch = lambda index: network.engine.switch_connected(index, others)
    network.start_controller(sessions=False)
    network.connect("edge")


def read_cache_miss(network):
    list(network.engine.tables.take_in_misses(0, {t: dict(network.switch[t]) for t in UNAUDITED}))
    network.writes.clear()
