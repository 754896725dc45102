"""The router alone: the oracle for "never worse than the router alone".

It is written from RFC 4271, 4724, 1997 and 8326, and shares no code with the engine.
"""

from supercharger.model.events import EndOfRib, Loss, SessionDown, SessionUp, Update
from supercharger.model.routes import GRACEFUL_SHUTDOWN, NO_ADVERTISE, NO_EXPORT
from tests.sim.fib import Fib, covers, longest_match
from tests.sim.hosts import ADDRESSES, NAMES, OUR_AS, PEERS


def _has(path, asn):
    return any(asn in hop if isinstance(hop, tuple) else asn == hop for hop in path)


class PlainRouter:
    """It has an eBGP session with each peer in `local_prefs`, and no switch.

    Behind a plain route server, a router chooses as if it had those sessions itself, except that
    the server also drops the paths that have its own AS.
    """

    def __init__(self, name, asn, local_prefs, fib_delay_s, stale_s):
        self.name, self.asn, self.local_prefs = name, asn, local_prefs
        self.fib = Fib(fib_delay_s)
        self.received = {peer: {} for peer in local_prefs}
        self.best = {}
        """For each prefix, a peer's name."""
        self.own = {}
        """What it originates, or has from customers."""
        self.drained = set()
        self.on_change = lambda prefix: None
        self._has_server = True
        self._stale_s = stale_s
        self._stale = {peer: set() for peer in local_prefs}
        self._stale_until = {}
        self._restart_time_s = {}

    def hear(self, event, now):
        peer = NAMES[event.neighbour]
        if peer not in self.received:
            return
        match event:
            case Update(_, attributes, announced, withdrawn):
                self._put(peer, withdrawn, None, now)
                if announced:
                    looped = any(_has(attributes.as_path, asn) for asn in (self.asn, OUR_AS))
                    self._put(peer, announced, None if looped else attributes, now)
            case SessionUp():
                self._restart_time_s[peer] = event.restart_time_s
                self._stale_until[peer] = now + self._stale_s
                if not (event.restart_time_s and event.kept_forwarding):
                    self._drop_stale(peer, now)
            case EndOfRib():
                self._drop_stale(peer, now)
            case SessionDown():
                self._stale[peer] = set(self.received[peer])
                if event.loss is Loss.DROPPED and self._restart_time_s[peer]:
                    self._stale_until[peer] = now + self._restart_time_s[peer]
                else:
                    self._drop_stale(peer, now)

    def bfd_down(self, peer, now):
        if peer in self.received:
            self._put(peer, list(self.received[peer]), None, now)

    def drain(self, peer, draining, now):
        """What an operator does by hand: local preference 0 in, GRACEFUL_SHUTDOWN out."""
        (self.drained.add if draining else self.drained.discard)(peer)
        for prefix in self.received.get(peer, ()):
            self._decide(prefix, now)

    def set_server_session(self, up, now):
        """A participant has no routes without its session with the route server."""
        if up != self._has_server:
            self._has_server = up
            for prefix, peer in self.best.items():
                self.fib.put(prefix, peer if up else None, now)

    def tick(self, now):
        for peer, until in list(self._stale_until.items()):
            if now >= until:
                self._drop_stale(peer, now)
        self.fib.tick(now)

    def _drop_stale(self, peer, now):
        self._stale_until.pop(peer, None)
        self._put(peer, sorted(self._stale[peer]), None, now)

    def _put(self, peer, prefixes, attributes, now):
        for prefix in prefixes:
            self._stale[peer].discard(prefix)
            if attributes:
                self.received[peer][prefix] = attributes
            else:
                self.received[peer].pop(prefix, None)
            self._decide(prefix, now)

    def _decide(self, prefix, now):
        winner = self.choose(prefix)
        if winner != self.best.get(prefix):
            self.fib.put(prefix, winner if self._has_server else None, now)
            if winner:
                self.best[prefix] = winner
            else:
                del self.best[prefix]
        self.on_change(prefix)

    def choose(self, prefix, without=None):
        offers = {
            peer: routes[prefix]
            for peer, routes in self.received.items()
            if prefix in routes and peer != without
        }

        def merit(peer):
            route = offers[peer]
            leaving = GRACEFUL_SHUTDOWN in route.communities
            local_pref = 0 if leaving or peer in self.drained else self.local_prefs[peer]
            return -local_pref, len(route.as_path), route.origin

        def loses_on_med(peer):
            route = offers[peer]
            rivals = (offers[p] for p in tied if offers[p].as_path[:1] == route.as_path[:1])
            return any((rival.med or 0) < (route.med or 0) for rival in rivals)

        top = min(map(merit, offers), default=None)
        tied = [peer for peer in offers if merit(peer) == top]
        return min((p for p in tied if not loses_on_med(p)), key=ADDRESSES.get, default=None)

    def exit_for(self, address):
        return self.fib.next_hop(address)

    def exit_to_come(self, address):
        """Where it will send this address once its FIB has followed."""
        return longest_match(self.best.get, address)

    def offering(self, address):
        """The peers from which it has a route to this address."""
        known = [prefix for prefix in covers(address) if prefix in self.best]
        return {p for p, routes in self.received.items() if not routes.keys().isdisjoint(known)}

    def exports(self, peer, export):
        """What it tells a peer. Its policy passes no provider's route to another."""
        told = {}
        for prefix, route in self.own.items() if peer in self.received else ():
            originated = set(route.as_path) <= {self.asn}
            barred = {NO_EXPORT, NO_ADVERTISE} & set(route.communities)
            if barred or not (export == "all" or originated) or _has(route.as_path, PEERS[peer]):
                continue
            told[prefix] = route._replace(
                next_hop=ADDRESSES[self.name],
                as_path=(self.asn, *route.as_path),
                local_pref=None,
                communities=route.communities + (GRACEFUL_SHUTDOWN,) * (peer in self.drained),
            )
        return told
