"""The controllers' neighbours as listeners: what each has been told, and a router's FIB."""

from collections import Counter, defaultdict

from supercharger.model.addresses import format_address
from tests.sim.fib import Fib
from tests.sim.hosts import ADDRESSES, MACS, NAMES


class Listener:
    """It has a session with each controller, and keeps its routes over a restart (RFC 4724)."""

    def __init__(self, graceful_restart_s):
        self.graceful_restart_s = graceful_restart_s
        self.routes = defaultdict(dict)
        """By controller."""
        self.stale = defaultdict(set)
        self._stale_until = {}
        self.gave_up_at = float("-inf")
        """When it last dropped a controller's routes because that one stayed away."""

    def route(self, prefix):
        offers = (self.routes[name].get(prefix) for name in sorted(self.routes))
        return max(filter(None, offers), key=lambda offer: offer.local_pref or 0, default=None)

    @property
    def prefixes(self):
        return set().union(*self.routes.values())

    def put(self, controller, prefix, attributes, now):
        if attributes:
            self.routes[controller][prefix] = attributes
        else:
            self.routes[controller].pop(prefix, None)
        self.stale[controller].discard(prefix)

    def session_lost(self, controller, graceful, now):
        self.stale[controller] = set(self.routes[controller])
        if graceful:
            self._stale_until[controller] = now + self.graceful_restart_s
        else:
            self.drop_stale(controller, now)

    def session_up(self, controller, preserved, now):
        self._stale_until.pop(controller, None)
        if not preserved:
            self.drop_stale(controller, now)

    def drop_stale(self, controller, now):
        for prefix in sorted(self.stale[controller]):
            self.put(controller, prefix, None, now)

    def tick(self, now):
        for controller, until in list(self._stale_until.items()):
            if now >= until:
                del self._stale_until[controller]
                self.gave_up_at = now
                self.drop_stale(controller, now)


class Router(Listener):
    """The supercharged router, or a participant's. The switch knows it by `number`."""

    def __init__(self, name, number, graceful_restart_s, arp_timeout_s, fib_delay_s, fib_size):
        super().__init__(graceful_restart_s)
        self.name, self.number, self.fib_size = name, number, fib_size
        self.fib = Fib(fib_delay_s)
        self.changes = 0
        """Of a prefix's next hop."""
        self._arp, self._arp_timeout_s = {}, arp_timeout_s
        self._next_hops = Counter()

    @property
    def next_hops(self):
        return (+self._next_hops).keys()

    def put(self, controller, prefix, attributes, now):
        old, before = self.routes[controller].get(prefix), self.route(prefix)
        super().put(controller, prefix, attributes, now)
        self.changes += (old and old.next_hop) != (attributes and attributes.next_hop)
        if old:
            self._next_hops[old.next_hop] -= 1
        if attributes:
            self._next_hops[attributes.next_hop] += 1
        after = self.route(prefix)
        if (before and before.next_hop) != (after and after.next_hop):
            self.fib.put(prefix, after and after.next_hop, now)

    def tick(self, now):
        super().tick(now)
        self.fib.tick(now)

    def reflected(self, prefix):
        """Its best route, as a route reflector sends it back (RFC 4456)."""
        best = self.route(prefix)
        for controller, routes in self.routes.items() if best else ():
            if routes.get(prefix) is best:
                return best._replace(reflected_from=(ADDRESSES[controller], ADDRESSES[self.name]))
        return None

    def resolve(self, next_hop, switch, now):
        """Ask the switch, whose answer may differ from the last only once that has timed out."""
        if next_hop in NAMES:
            return MACS[NAMES[next_hop]]
        mac = switch.answer(self, next_hop)
        assert mac is not None, f"the switch does not know {self.name}'s {format_address(next_hop)}"
        known, since = self._arp.get(next_hop, (mac, now))
        assert known == mac or now - since >= self._arp_timeout_s, "it has a new meaning"
        self._arp[next_hop] = mac, now
        return mac
