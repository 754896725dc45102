"""A simulated site in which anything can fail between any two writes or messages.

Beside each router stands a plain one that hears the same peers, and a referee compares them.
"""

import random
from collections import Counter, deque

from supercharger.model.events import EndOfRib, Loss, Update
from tests.faults.controller import Controller
from tests.faults.referee import Referee
from tests.faults.shape import (
    ARP_TIMEOUT_S,
    BFD_HOLD_TIME_S,
    GRACEFUL_RESTART_S,
    RECOVERY_S,
    TAG_GRACE_S,
    TICK_S,
    config_of,
)
from tests.sim.families import miss_table
from tests.sim.hosts import ADDRESSES, HOSTS, NAMES, OUR_AS, PEERS
from tests.sim.peer import Pace, Peer
from tests.sim.plain import PlainRouter
from tests.sim.router import Listener, Router
from tests.sim.switch import Switch

SETTLED_AFTER_S = RECOVERY_S + 25
RETURN_S = 15
"""Enough for a peer's table, its hold-down and a slow FIB."""
PLAIN = "plain"
"""The name by which a peer knows its session with the plain routers."""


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
        self.peers = {name: Peer(name, name in shape.graceful) for name in PEERS}
        self.routers = {name: self._router(name, n) for n, name in enumerate(shape.routers, 1)}
        self.listeners = {name: Listener(GRACEFUL_RESTART_S) for name in PEERS} | self.routers
        self.plain = {name: self._plain_router(name) for name in shape.routers}
        self.switches = [Switch() for _ in range(1 + shape.twins)]
        self.stored = {}
        """The caches' files."""
        self.drained = []
        self.controllers = {}
        self.referee = Referee(self)
        self.start_at = dict.fromkeys(self.configs, 0)
        self.died_at = {}
        self.switch_lost_at = float("-inf")
        self._back_at = {}
        self.returned_at = {}

    def _router(self, name, number):
        shape = self.shape
        number = HOSTS[name] + 1 if shape.exchange else number
        size = shape.fib_size if name == "edge" else None
        return Router(name, number, GRACEFUL_RESTART_S, ARP_TIMEOUT_S, shape.fib_delay_s, size)

    def _plain_router(self, name):
        shape, asn = self.shape, PEERS.get(name, OUR_AS)
        peers = shape.peers_of(name)
        return PlainRouter(name, asn, peers, shape.fib_delay_s, RECOVERY_S)

    @property
    def primary(self):
        return next((each for each in self.controllers.values() if each.primary), None)

    def is_alive(self, name):
        return name not in self.peers or self.peers[name].alive

    def is_speaking(self, name):
        return name not in self.peers or self.peers[name].speaking

    def soon(self, least, most):
        return self.now + self.rng.uniform(least, most)

    def note(self, text):
        self.log.append(f"{self.now:.2f} {text}")

    # What befalls the plain routers too

    def send(self, name, update):
        self.peers[name].send(update)

    def burst(self, name, prefixes, a_second):
        self.peers[name].lose(prefixes, a_second, self.now)

    def originate(self, router, prefix, attributes):
        """Without attributes, the router withdraws it."""
        if attributes:
            self.plain[router].own[prefix] = attributes
        else:
            self.plain[router].own.pop(prefix, None)
        self.referee.note_exports()
        self._advertise(router, prefix)

    def fail_peer(self, name, for_s=float("inf")):
        """It is cut off. That is noticed by BFD, or else when the hold time is over."""
        peer = self.peers[name]
        if not peer.speaking:
            return False
        peer.set_alive(False)
        peer.speaking = peer.kept_forwarding = False
        self.died_at[name] = self.now
        self._back_at[name] = self.now + self._detection_s(name) + for_s

    def end_session(self, name, loss, for_s, kept_forwarding=True):
        """It goes on forwarding. With graceful restart, a dropped session is a restart."""
        peer = self.peers[name]
        if not peer.speaking:
            return False
        peer.speaking, peer.kept_forwarding = False, kept_forwarding
        self._back_at[name] = self.now + for_s
        peer.close(PLAIN, loss)
        if name in self.plain:
            self.plain[name].set_server_session(False, self.now)
        for controller in self.controllers.values():
            controller.hear_out(name)
            controller.close(name, loss)

    def drain(self, peer, draining):
        """Without a peer, the whole switch. A controller that starts is told again."""
        (self.drained.append if draining else self.drained.remove)(peer)
        for plain in self.plain.values():
            plain.drain(peer, draining, self.now)
        for controller in self.controllers.values():
            controller.drain(peer, draining)

    def count_traffic(self, samples):
        for controller in self.controllers.values():
            controller.count_traffic(samples)

    def _detection_s(self, name):
        return TICK_S if name in self.shape.with_bfd else self.shape.hold_time_s(name)

    def _tell_plain(self, event):
        for plain in self.plain.values():
            plain.hear(event, self.now)

    def _tick_peer(self, name, peer):
        dead_s = self.now - self.died_at.get(name, float("inf"))
        if dead_s >= self._detection_s(name):
            if name in self.shape.with_bfd:
                for plain in self.plain.values():
                    plain.bfd_down(name, self.now)
                for controller in self.controllers.values():
                    controller.bfd_down(name)
            peer.close(PLAIN, Loss.SILENT)
        back = self.now >= self._back_at.get(name, float("inf"))
        if not peer.alive and (back or dead_s >= self.shape.hold_time_s(name)):
            for controller in self.controllers.values():
                controller.close(name, Loss.SILENT)
        if back:
            del self._back_at[name]
            self.died_at.pop(name, None)
            peer.set_alive(True)
            peer.speaking = True
            self.returned_at[name] = self.now
        if peer.speaking and PLAIN not in peer.sessions:
            peer.open(PLAIN, self._tell_plain, self.now)
        if name in self.plain:
            self.plain[name].set_server_session(peer.speaking, self.now)

    # What only the product can suffer

    def crash(self, name=None):
        # With every switch empty, the controller's memory is the only copy.
        if not self.controllers or not any(switch.whole for switch in self.switches):
            return False
        controller = self.controllers.pop(name or self.rng.choice(sorted(self.controllers)))
        for neighbour in sorted(controller.sessions):
            controller.close(neighbour)
        self.start_at[controller.name] = self.soon(0, 3)
        for switch in self.switches:
            switch.unreachable_until = 0

    def reboot_switch(self, index=None):
        if not (self.primary and self.primary.reaches_all):
            return False
        if not all(switch.whole for switch in self.switches):
            return False
        index = self.rng.randrange(len(self.switches)) if index is None else index
        self.switches[index] = Switch()
        self.switches[index].whole = False
        self.drop_switch_connection(index, self.rng.uniform(0, 3))

    def drop_switch_connection(self, index=None, for_s=None):
        index = self.rng.randrange(len(self.switches)) if index is None else index
        for_s = self.rng.uniform(0, self.rng.choice([3, 15])) if for_s is None else for_s
        self.switches[index].unreachable_until = self.now + for_s
        self.switch_lost_at = self.now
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

    def lose_session(self, name=None):
        """A controller's own speaker dies, or a router drops its connection."""
        name = name or self.rng.choice(list(self.listeners))
        for controller in self.controllers.values():
            if name in controller.sessions and (controller.primary or self.rng.random() < 0.7):
                dropped = name not in self.peers and self.rng.random() < 0.5
                controller.dial_at[name] = self.soon(0.5, 3)
                controller.close(name, Loss.DROPPED if dropped else Loss.LOCAL)

    def blip_bfd(self):
        """BFD with a router fails for a moment, though the router is well."""
        if "edge" not in self.routers or not self.primary or "edge" not in self.primary.bfd_up:
            return False
        self.primary.bfd_down("edge")

    @property
    def lesser_faults(self):
        """All but a crash."""
        return [
            self.reboot_switch,
            self.drop_switch_connection,
            self.refuse_writes,
            self.stall,
            self.blind_standby,
            self.lose_session,
            self.blip_bfd,
        ]

    def arm(self, fault, steps):
        """It strikes after that many steps, or when the next `run` ends."""
        self.armed, self._fuse = fault, steps

    def _strike(self):
        fault, self.armed = self.armed, None
        if fault and fault() is not False:
            self.faults[fault.__name__] += 1
            self.note(f"** {fault.__name__}")

    # Time

    def run(self, seconds, step=TICK_S):
        end = self.now + seconds
        while self.now < end:
            self._tick()
            while sum(self._step(name) for name in list(self.controllers)):
                pass
            self._check_next_hops()
            self.referee.tick()
            self.now += step
        self._strike()

    def settle(self):
        """Let every timer run out. Peers that have failed for good stay down."""
        for peer in self.peers.values():
            peer.pace = Pace()
        for controller in self.controllers.values():
            controller.blind_until = 0
        self.run(SETTLED_AFTER_S, step=0.5)
        while any(self.now - at < RETURN_S for at in self.returned_at.values()):
            self.run(5, step=0.5)

    def heal(self):
        self._back_at = {name: min(at, self.now + 4) for name, at in self._back_at.items()}
        for peer in list(self.drained):
            self.drain(peer, False)
        self.settle()

    def _tick(self):
        for name, at in self.start_at.items():
            if name not in self.controllers and self.now >= at:
                self.controllers[name] = Controller(self, name, self.configs[name])
        if self.controllers and not self.primary:
            min(self.controllers.values(), key=lambda each: each.started_at).primary = True
        for part in *self.listeners.values(), *self.plain.values():
            part.tick(self.now)
        for name, peer in self.peers.items():
            self._tick_peer(name, peer)
        for index, switch in enumerate(self.switches) if self.shape.with_echo else ():
            reports = switch.echo(None, self.is_alive)
            self.faults["verdict"] += len(reports)
            if self.primary:
                self.primary.report(index, reports)
        for controller in self.controllers.values():
            controller.tick()
        for peer in self.peers.values():
            peer.tick(self.now)
        for index, switch in enumerate(self.switches) if self.primary else ():
            switch.whole |= self.primary.has_filled(index)

    def _step(self, name):
        moved = name in self.controllers and self.controllers[name].step()
        if moved:
            self.referee.step()
        self._fuse -= moved
        if self.armed and self._fuse <= 0:
            self._strike()
        return moved

    # The controllers' sessions

    def session_ended(self, controller, name, graceful):
        if name in self.peers:
            self.peers[name].close(controller)
            graceful &= self.peers[name].graceful
        self.listeners[name].session_lost(controller, graceful, self.now)

    def table_of(self, router):
        prefixes = set(self.plain[router].own)
        if self.shape.reflecting:
            prefixes |= self.routers[router].prefixes
        return [self._advert(router, prefix) for prefix in sorted(prefixes)]

    def _advert(self, router, prefix):
        attributes = self.plain[router].own.get(prefix)
        if self.shape.reflecting and not attributes:
            attributes = self.routers[router].reflected(prefix)
        if attributes:
            return Update(ADDRESSES[router], attributes, [prefix])
        return Update(ADDRESSES[router], None, (), [prefix])

    def _advertise(self, router, prefix):
        for controller in self.controllers.values():
            controller.tell(self._advert(router, prefix))

    def deliver(self, controller, message):
        name = NAMES[message.neighbour]
        listener = self.listeners[name]
        if type(message) is EndOfRib:
            changed = sorted(listener.stale[controller])
            listener.drop_stale(controller, self.now)
        else:
            changed = [*message.withdrawn, *message.announced]
            for prefix in message.withdrawn:
                listener.put(controller, prefix, None, self.now)
            for prefix in message.announced:
                listener.put(controller, prefix, message.attributes, self.now)
            if name not in self.routers:
                self.referee.check_no_leak(name, message.announced)
            elif message.announced:
                self._check_size(listener)
                self._check_next_hop(listener, message.attributes.next_hop)
        for prefix in changed if self.shape.reflecting and name in self.routers else ():
            self._advertise(name, prefix)

    # What must hold of the switch's entries, whatever the plain routers do

    def _check_size(self, router):
        if router.fib_size and sum(map(len, router.routes.values())) > router.fib_size:
            assert len(router.prefixes) <= router.fib_size, "the router's FIB has overflowed"

    def _check_next_hop(self, router, next_hop):
        for switch in self.switches:
            if switch.whole:
                switch.exit_for(router, router.resolve(next_hop, switch, self.now), 0)

    def _check_next_hops(self):
        for router in self.routers.values():
            for next_hop in router.next_hops:
                self._check_next_hop(router, next_hop)

    def exit_for(self, router, address, switch):
        return self.exits_for(router, [address], switch)[0]

    def exits_for(self, router, addresses, switch):
        next_hops = list(map(router.fib.next_hop, addresses))
        macs = {hop: hop and router.resolve(hop, switch, self.now) for hop in set(next_hops)}
        pairs = zip(map(macs.get, next_hops), addresses, strict=True)
        return [mac and switch.exit_for(router, mac, address) for mac, address in pairs]

    def _routing(self):
        changes = [router.changes for router in self.routers.values()]
        return changes, self.switches[0].read([miss_table()])

    def outlast_grace_times(self):
        if self.shape.exchange and self.shape.standby:
            # What the standby has used is kept for as long as a participant may hold its routes.
            self.run(BFD_HOLD_TIME_S + GRACEFUL_RESTART_S, step=2)
        # A router that was short of addresses gets better tags as others come free.
        for _ in range(4):
            before = self._routing()
            self.run(TAG_GRACE_S + ARP_TIMEOUT_S + 20, step=2)
            if before == self._routing():
                break
