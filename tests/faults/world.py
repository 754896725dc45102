"""A simulated site in which anything can fail between any two writes or messages."""

# The soak imports this, which brings it before mypy; tests carry no annotations.
# mypy: ignore-errors

import random
from collections import Counter, deque
from typing import NamedTuple

from supercharger import config
from supercharger.core.stages import Table
from supercharger.core.tables import PER_SWITCH
from supercharger.model import (
    BfdEvent,
    BfdState,
    EndOfRib,
    Loss,
    first_address,
    format_address,
)
from tests.faults.controller import Controller
from tests.faults.parts import (
    ADDRESSES,
    HOSTS,
    LINK_PORT,
    Peer,
    Router,
    Switch,
    longest_match,
)

PEERS = {"a": 64500, "b": 64501, "c": 64502, "d": 64503}
"""The most preferred first."""
SECOND_ROUTERS_PEERS = ["b", "c", "d"]
TAG_GRACE_S, ARP_TIMEOUT_S = 30, 20
HEALED_AFTER_S = 40


class Shape(NamedTuple):
    twins: bool = False
    standby: bool = False
    two_routers: bool = False
    fib_size: int | None = None
    pool: str = "10.0.128.0/23"
    swift: str = ""


def config_of(shape, name):
    text = f"""
        [controller]
        asn = 64496
        address = "{format_address(ADDRESSES[name])}"
        subnet = "10.0.0.0/16"
        virtual_next_hops = "{shape.pool}"
        [timers]
        tag_grace_s = {TAG_GRACE_S}
        hold_down_s = 1
        max_hold_down_s = 4
        recovery_s = 10
        [cache]
        round_s = 5
        settle_time_s = 0.5
        quiet_s = 1
        [swift]
        code_hold_s = 10
        reroute_hold_s = 3
        window_s = 2
        {shape.swift}
    """
    if shape.standby:
        partner = ADDRESSES["first" if name == "second" else "second"]
        text += f'[standby]\npartner = "{format_address(partner)}"\n'
    for index in range(1 + shape.twins):
        text += f'[[switch]]\ngrpc = "127.0.0.1:{9559 + index}"\n'
        text += f"link_port = {LINK_PORT}\n" * shape.twins
    for router in ("edge", "edge2")[: 1 + shape.two_routers]:
        text += f"""
            [[router]]
            name = "{router}"
            address = "{format_address(ADDRESSES[router])}"
            port = {HOSTS[router]}
            arp_timeout_s = {ARP_TIMEOUT_S}
            hold_time_s = 3
            graceful_restart_s = 8
            {f"peers = {SECOND_ROUTERS_PEERS}" if router == "edge2" else ""}
            {f"fib_size = {shape.fib_size}" if shape.fib_size and router == "edge" else ""}
        """
    for rank, (peer, asn) in enumerate(PEERS.items()):
        text += f"""
            [[peer]]
            name = "{peer}"
            address = "{format_address(ADDRESSES[peer])}"
            asn = {asn}
            local_pref = {200 - rank}
        """
    return config.parse(text)


class World:
    def __init__(self, shape, seed=0, stride=1):
        """`stride` is how many writes or messages pass between two chances of a fault."""
        self.shape, self.stride = shape, stride
        self.rng = random.Random(seed)
        self.now = self.refusing_until = 0.0
        self.log = deque(maxlen=100)
        self.faults = Counter()
        self.armed = None
        self._fuse = 0
        self.configs = {n: config_of(shape, n) for n in ("first", "second")[: 1 + shape.standby]}
        routers = self.configs["first"].routers
        self.routers = {each.name: Router(each, n) for n, each in enumerate(routers, 1)}
        self.peers = {name: Peer(name) for name in PEERS}
        self.switches = [Switch() for _ in range(1 + shape.twins)]
        self.stored = {}
        """The caches' files."""
        self.controllers = {}
        self._start_at = dict.fromkeys(self.configs, 0)

    @property
    def primary(self):
        return next((each for each in self.controllers.values() if each.primary), None)

    def is_up(self, name):
        return name not in self.peers or self.peers[name].up

    def soon(self, least, most):
        return self.now + self.rng.uniform(least, most)

    def note(self, text):
        self.log.append(f"{self.now:.2f} {text}")

    def send(self, name, update):
        self.peers[name].take(update)
        for controller in self.controllers.values():
            controller.tell(update)

    def count_traffic(self, samples):
        for controller in self.controllers.values():
            for cache in controller.engine.caches.values():
                cache.traffic.add("test", samples)

    # Faults

    def arm(self, fault, steps):
        """It strikes after that many steps, or when the next `run` ends."""
        self.armed, self._fuse = fault, steps

    def _strike(self):
        fault, self.armed = self.armed, None
        if fault and fault() is not False:
            self.faults[fault.__name__] += 1
            self.note(f"** {fault.__name__}")

    def crash(self, name=None):
        # With every switch empty, the controller's memory is the only copy.
        if not self.controllers or not any(switch.whole for switch in self.switches):
            return False
        controller = self.controllers.pop(name or self.rng.choice(sorted(self.controllers)))
        for neighbour in sorted(controller.sessions):
            controller.close(neighbour)
        self._start_at[controller.name] = self.soon(0, 3)
        for switch in self.switches:
            switch.unreachable_until = 0

    def reboot_switch(self, index=None):
        primary = self.primary
        if not primary or not all(mirror.connected for mirror in primary.engine.tables.mirrors):
            return False
        if not all(switch.whole for switch in self.switches):
            return False
        index = self.rng.randrange(len(self.switches)) if index is None else index
        self.switches[index] = Switch()
        self.switches[index].whole = False
        self.drop_switch_connection(index)

    def drop_switch_connection(self, index=None):
        index = self.rng.randrange(len(self.switches)) if index is None else index
        self.switches[index].unreachable_until = self.soon(0, 3)
        if self.primary:
            self.primary.lose_switch(index)

    def refuse_writes(self):
        self.refusing_until = self.soon(0.1, 2)

    def stall(self):
        if not self.controllers:
            return False
        self.controllers[self.rng.choice(sorted(self.controllers))].stall(self.soon(0.3, 4))

    def blind_standby(self):
        standby = next((each for each in self.controllers.values() if not each.primary), None)
        if standby is None or self.now < standby.blind_until:
            return False
        standby.blind_until = self.soon(1, 2 * TAG_GRACE_S)

    def drop_session(self):
        name = self.rng.choice([*self.routers, *self.peers])
        for controller in self.controllers.values():
            if self.rng.random() < 0.7:
                controller.close(name, self.rng.choice([Loss.DROPPED, Loss.LOCAL]))

    def fail_or_restore_peer(self, name=None):
        down = [peer.name for peer in self.peers.values() if not peer.up]
        peer = self.peers[name or self.rng.choice(down or list(PEERS))]
        peer.up = not peer.up
        for controller in () if peer.up else self.controllers.values():
            if peer.name in controller.sessions:
                event = BfdEvent(ADDRESSES[peer.name], BfdState.DOWN, witnessed=True)
                controller.engine.bfd(event, self.now)
                controller.close(peer.name, Loss.SILENT)

    @property
    def lesser_faults(self):
        """All but a crash."""
        return [
            self.reboot_switch,
            self.drop_switch_connection,
            self.refuse_writes,
            self.stall,
            self.blind_standby,
            self.drop_session,
            self.fail_or_restore_peer,
        ]

    # Time

    def run(self, seconds, step=0.25):
        end = self.now + seconds
        while self.now < end:
            self._tick()
            while sum(self._step(name) for name in list(self.controllers)):
                pass
            self._check_next_hops()
            self.now += step
        self._strike()

    def heal(self):
        for peer in self.peers.values():
            peer.up = True
        for controller in self.controllers.values():
            controller.blind_until = 0
        self.run(HEALED_AFTER_S, step=0.5)

    def _tick(self):
        for name, at in self._start_at.items():
            if name not in self.controllers and self.now >= at:
                self.controllers[name] = Controller(self, name, self.configs[name])
        if self.controllers and not self.primary:
            min(self.controllers.values(), key=lambda each: each.started_at).primary = True
        for part in self.routers.values():
            part.tick(self.now)
        for controller in self.controllers.values():
            controller.tick()
        mirrors = self.primary.engine.tables.mirrors if self.primary else ()
        if all(mirror.connected for mirror in mirrors):
            for switch, mirror in zip(self.switches, mirrors, strict=False):
                switch.whole |= not (mirror.pending or mirror.misses_unread)

    def _step(self, name):
        moved = name in self.controllers and self.controllers[name].step()
        self._fuse -= moved
        if self.armed and self._fuse <= 0:
            self._strike()
        return moved

    # The invariants

    def _whole_switches(self):
        return [switch for switch in self.switches if switch.whole]

    def deliver(self, controller, message):
        router = next((r for r in self.routers.values() if r.settings.address == message[0]), None)
        if router is None:
            return
        if type(message) is EndOfRib:
            router.drop_stale(controller)
            return
        for prefix in message.withdrawn:
            router.put(controller, prefix, None)
        for prefix in message.announced:
            router.put(controller, prefix, message.attributes)
        size = router.settings.fib_size
        if size and sum(map(len, router.routes.values())) > size:
            assert len(router.prefixes) <= size, "the router's FIB has overflowed"
        for switch in self._whole_switches() if message.announced else ():
            mac = router.resolve(message.attributes.next_hop, switch, self.now)
            # An entry of a cache need not be any peer's prefix: `check_exits` covers those.
            way = switch.exit_for(router, mac, first_address(message.announced[0]))
            assert size or self.peers[way].ever.issuperset(message.announced), "a wrong peer"

    def _check_next_hops(self):
        for router in self.routers.values():
            for next_hop in router.next_hops:
                for switch in self._whole_switches():
                    switch.exit_for(router, router.resolve(next_hop, switch, self.now), 0)

    def exit_for(self, router, address, switch):
        route = longest_match(router.route, address)
        mac = route and router.resolve(route.next_hop, switch, self.now)
        return mac and switch.exit_for(router, mac, address)

    def check_exits(self, prefixes):
        """No packet goes to a peer that never had its prefix. The prefixes must not nest."""
        for router in self.routers.values():
            for switch in self._whole_switches():
                for prefix in prefixes:
                    way = self.exit_for(router, first_address(prefix), switch)
                    assert way is None or prefix in self.peers[way].ever, "a wrong peer"

    def check_healed(self):
        """Each address leaves as the peers' tables say, and with the backup that they give."""
        assert all(switch.whole for switch in self.switches)
        addresses = {first_address(p) for peer in self.peers.values() for p in peer.ever}
        for router in self.routers.values():
            peers = [self.peers[name] for name in router.settings.peers or PEERS]
            table = {}
            for peer in peers:
                for prefix in peer.routes:
                    table.setdefault(prefix, []).append(peer.name)
            for switch in self.switches:
                for address in addresses:
                    names = longest_match(table.get, address) or [None]
                    assert self.exit_for(router, address, switch) == names[0], "a wrong exit"
            if not router.settings.fib_size:
                assert router.prefixes == table.keys()
                self._check_backups(router, table)

    def _check_backups(self, router, table):
        tags = self.primary.engine.router_feeds[router.settings.address].tags
        groups = {t.address: [hop.name for hop in t.group.hops] for t in tags.by_mac.values()}
        for routes in router.routes.values():
            for prefix, names in table.items():
                if len(names) > 1:
                    assert groups.get(routes[prefix].next_hop) == names[:2], "it is not protected"

    def _routing(self):
        changes = [router.changes for router in self.routers.values()]
        return changes, self.switches[0].read([Table.CACHE_MISS])

    def check_no_leaks(self):
        """Once all grace times are over, the switch holds what the routers use and no more."""
        # A router that was short of addresses gets better tags as others come free.
        for _ in range(4):
            before = self._routing()
            self.run(TAG_GRACE_S + ARP_TIMEOUT_S + 20, step=2)
            if before == self._routing():
                break
        engine = self.primary.engine
        entries = self.switches[0].entries
        for switch in self.switches:
            for table in set(Table) - set(PER_SWITCH):
                assert switch.entries[table] == engine.tables.wanted[table], table
        used = set()
        for router, tags in zip(self.routers.values(), engine.tags, strict=True):
            next_hops = {hop for hop in router.next_hops if hop not in ADDRESSES.values()}
            macs = {router.resolve(hop, self.switches[0], self.now) for hop in next_hops}
            misses = [a for (n, _), a in entries[Table.CACHE_MISS].items() if n == router.number]
            macs.update(mac for action in misses for mac in action.arguments)
            used |= {(router.number, mac) for mac in macs}
            answers = [k for k in entries[Table.ARP_RESPONDER] if k[0] == router.number]
            taken = len(tags.by_mac) + bool(router.settings.fib_size)
            assert len(answers) - 1 == tags.pool.in_use == taken, "an address has leaked"
        assert entries[Table.TAG].keys() <= used, "a tag has leaked"
        groups = {action.arguments for action in entries[Table.TAG].values()}
        assert entries[Table.BACKUP_GROUP].keys() == groups, "a group has leaked"
        assert not entries[Table.FAST_REROUTE]
        if self.shape.fib_size:
            local = len(engine.caches[ADDRESSES["edge"]].table.local)
            routed = set().union(*(peer.routes for peer in self.peers.values()))
            assert len(entries[Table.CACHE_MISS]) == len(routed) + local
