"""The rule: never worse than the router alone. See docs/limits.md.

A packet is delivered if it reaches a live peer that has a working route to its address.
"""

from collections import Counter, defaultdict
from functools import partial

from supercharger.model.addresses import format_address, format_prefix, parse_prefix
from tests.faults.allowances import (
    ALLOWANCES,
    CONTROLLER_DELAY_S,
    EXCEPTIONS,
    NEVER,
    Circumstances,
    Lost,
    Span,
    excuse_exit,
)
from tests.sim.fib import covers

DEFAULT_ROUTE = parse_prefix("0.0.0.0/0")


class RuleBroken(AssertionError):
    pass


class Referee:
    def __init__(self, world):
        self._world = world
        self.allowed_for = set(EXCEPTIONS)
        self.allowed = Counter()
        """How many losses each allowance has excused."""
        self.circumstances = Circumstances(world, world.shape.fib_delay_s + CONTROLLER_DELAY_S)
        self._addresses, self._inside = [], {}
        self._plain_lost, self._offered = defaultdict(Span), defaultdict(lambda: defaultdict(Span))
        self._plain_exits, self._left_at, self._decided = {}, {}, defaultdict(Span)
        self._exported, self._excused_at = defaultdict(dict), {}
        self._delivering = {}
        self._plain_version = self._judged_at = None
        self._versions, self._lost = {}, {}

    def watch(self, addresses):
        """From now on, check these at every step."""
        self._addresses, self._inside = addresses, defaultdict(list)
        for address in addresses:
            for prefix in covers(address):
                self._inside[prefix].append(address)
        self._plain_version, self._versions = None, {}
        self._excused_at.clear()
        records = self._plain_lost, self._plain_exits, self._left_at, self._offered, self._decided
        for record in *records, self._delivering:
            record.clear()
        for plain in self._world.plain.values():
            plain.on_change = partial(self._note_routes, plain)
            plain.on_change(DEFAULT_ROUTE)
        self._look()

    def step(self):
        """A write or a message has passed."""
        if self._addresses and (places := self._look()):
            self.circumstances.review()
            self._judge(places if self._judged_at == self._world.now else self._lost)

    def tick(self):
        self.circumstances.review()
        self._look()
        self._judge(self._lost)
        self._check_inbound()

    # What leaves

    def _note_routes(self, plain, prefix):
        now = self._world.now
        for address in self._inside.get(prefix, ()):
            offering, decided = plain.offering(address), plain.exit_to_come(address)
            for peer in plain.received:
                self._offered[plain.name, address][peer].hold(peer in offering, now)
            for peer in *plain.received, None:
                self._decided[plain.name, address, peer].hold(peer == decided, now)

    def _look(self):
        """Follow a packet to each address, both ways. Returns where there may be a new loss."""
        world = self._world
        plain_version = (
            [peer.changes for peer in world.peers.values()],
            [plain.fib.writes for plain in world.plain.values()],
        )
        if plain_version != self._plain_version:
            self._plain_version = plain_version
            self._look_at_plain()
        changed = []
        for name, router in world.routers.items():
            for index, switch in enumerate(world.switches):
                writes = switch.writes if switch.whole else None
                version = plain_version, router.fib.writes, switch, writes
                if version != self._versions.get((name, index)):
                    self._versions[name, index] = version
                    self._lost[name, index] = self._losses(router, switch)
                    if self._lost[name, index]:
                        changed.append((name, index))
        return changed

    def _losses(self, router, switch):
        addresses = self._addresses
        if not switch.whole:
            return [(address, None) for address in addresses]
        ways = zip(addresses, self._world.exits_for(router, addresses, switch), strict=True)
        return [(address, way) for address, way in ways if way not in self._delivering[address]]

    def _look_at_plain(self):
        world = self._world
        for address in self._addresses:
            delivering = {name for name, peer in world.peers.items() if peer.delivers(address)}
            self._delivering[address] = delivering
            for name, plain in world.plain.items():
                way, before = plain.exit_for(address), self._plain_exits.get((name, address))
                self._plain_exits[name, address] = way
                if before != way:
                    self._left_at[name, address, before] = world.now
                self._plain_lost[name, address].hold(way not in delivering, world.now)

    def _judge(self, places):
        world = self._world
        self._judged_at = world.now
        for name, index in places:
            router = world.routers[name]
            for address, way in self._lost[name, index]:
                plain_lost = self._plain_lost[name, address]
                if plain_lost.since(world.now - CONTROLLER_DELAY_S):
                    continue
                plain_way = self._plain_exits[name, address]
                offered, decided = self._offered[name, address], self._decided[name, address, way]
                past = plain_lost, offered, decided, self._left_at.get((name, address, way), NEVER)
                excused_at = self._excused_at.get((name, address, way), NEVER)
                self._excuse(Lost(router, index, address, way, plain_way, *past, excused_at))
                self._excused_at[name, address, way] = world.now

    def _excuse(self, lost):
        for excuse, fits in ALLOWANCES.items():
            if excuse in self.allowed_for and fits(self.circumstances, lost):
                self.allowed[excuse] += 1
                return
        self._allow(
            None,
            f"{lost.router.name} sends {format_address(lost.address)} to {lost.way}, "
            f"which loses it; the router alone delivers it by {lost.plain_way}",
        )

    def _allow(self, excuse, what):
        if excuse not in self.allowed_for:
            raise RuleBroken(f"at {self._world.now:.2f} s, {what}")
        self.allowed[excuse] += 1

    # What the peers are told

    def _exports(self, peer):
        told = {}
        for plain in self._world.plain.values():
            told |= plain.exports(peer, self._world.shape.export)
        return told

    def note_exports(self):
        world = self._world
        for name, peer in world.peers.items():
            exports, spans = self._exports(name), self._exported[name]
            usable = peer.speaking and name not in world.drained
            for prefix in sorted(exports.keys() | spans.keys()):
                spans.setdefault(prefix, Span()).hold(usable and prefix in exports, world.now)

    def check_no_leak(self, peer, prefixes):
        """A peer hears of no prefix that the router alone has never told it of."""
        for prefix in prefixes:
            if prefix not in self._exported[peer]:
                self._allow(None, f"{peer} is told of {format_prefix(prefix)}, which is a leak")

    def _check_inbound(self):
        """A peer must not lose a route to us that it would have kept from the router alone."""
        world = self._world
        self.note_exports()
        for name, spans in self._exported.items() if self._addresses else ():
            for prefix, span in spans.items():
                due = span.on and span.began <= world.now - CONTROLLER_DELAY_S
                if due and not world.listeners[name].route(prefix):
                    excuse = self.circumstances.excuse_inbound(name, span.began)
                    self._allow(excuse, f"{name} has no route to our {format_prefix(prefix)}")

    # At rest

    def check_settled(self, addresses=None):
        """Every address leaves by the same peer, and every neighbour has been told the same."""
        world = self._world
        assert all(switch.whole for switch in world.switches)
        for name, router in world.routers.items():
            if not world.is_speaking(name):
                continue
            plain = world.plain[name]
            for address in addresses or self._addresses:
                for switch in world.switches:
                    way, plain_way = (
                        world.exit_for(router, address, switch),
                        plain.exit_for(address),
                    )
                    if way != plain_way:
                        what = f"{name} sends {format_address(address)} to {way}, not {plain_way}"
                        self._allow(excuse_exit(plain, address, way), f"settled, {what}")
            if not router.fib_size:
                best = {prefix: plain.received[peer][prefix] for prefix, peer in plain.best.items()}
                self._compare(name, best, next_hop=0, local_pref=0)
        for name, peer in () if world.shape.exchange else world.peers.items():
            if peer.speaking and name not in world.drained:
                self._compare(name, self._exports(name))

    def _compare(self, name, expected, **ignored):
        listener = self._world.listeners[name]
        for prefix in sorted(listener.prefixes | expected.keys()):
            pair = listener.route(prefix), expected.get(prefix)
            told, plain = (each and each._replace(**ignored) for each in pair)
            if told != plain:
                what = f"{name} has for {format_prefix(prefix)} {told}, not {plain}"
                self._allow(None, f"settled, {what}")

    def _has_backup(self, plain, address):
        prefix, *shorter = (p for p in covers(address) if p in plain.best)
        first = plain.best[prefix]
        if plain.choose(prefix, without=first):
            return True
        cover = next((p for p in shorter if plain.choose(p, without=first)), None)
        if cover is None or not self._world.shape.exchange:
            return cover is not None
        # A route server picks one cover for all, and only for a prefix that one of them announces.
        # Those who announce that cover get no backup by it (docs/exchange.md).
        nearer = (p for p in covers(address) if cover & 0xFF < p & 0xFF <= prefix & 0xFF)
        alone = all(self._announcers(p) <= {first} for p in nearer)
        return alone and plain.name not in self._announcers(cover)

    def _announcers(self, prefix):
        tables = (each for plain in self._world.plain.values() for each in plain.received.items())
        return {peer for peer, routes in tables if prefix in routes}

    def check_protected(self, addresses=None):
        """If any peer died now, the switch alone would do what the router alone does in the end."""
        world = self._world
        for dead in world.peers:
            switch = world.primary.switch_without(dead, world.switches[0])
            for name, router in world.routers.items():
                plain = world.plain[name]
                for address in addresses or self._addresses:
                    if plain.exit_for(address) != dead or not self._has_backup(plain, address):
                        continue
                    way = world.exit_for(router, address, switch)
                    if way in (dead, None) or not world.peers[way].delivers(address):
                        what = f"{name} would send {format_address(address)} to {way}"
                        self._allow(None, f"unprotected: if {dead} died, {what}")
