"""What outlives a controller: the switches, the routers and the peers."""

# The soak imports this, which brings it before mypy; tests carry no annotations.
# mypy: ignore-errors

from collections import Counter, defaultdict
from functools import lru_cache

from supercharger.core.forwarding import Exit, Forwarding
from supercharger.core.stages import Table
from supercharger.core.tables import Operation, Result, no_entries
from supercharger.model import NETMASKS, ArpSeen, Update, format_address, parse_address

HOSTS = {"edge": 1, "first": 2, "edge2": 3, "second": 4, "a": 11, "b": 12, "c": 13, "d": 14}
ADDRESSES = {name: parse_address(f"10.0.0.{host}") for name, host in HOSTS.items()}
NAMES = {address: name for name, address in ADDRESSES.items()}
MACS = {name: 0x00005E005300 + host for name, host in HOSTS.items()}
OWNERS = {mac: name for name, mac in MACS.items()}
LINK_PORT = 9


def arp_answer(name, to_mac):
    return ArpSeen(ADDRESSES[name], MACS[name], HOSTS[name], to_mac)


@lru_cache(maxsize=100)
def _covers(address):
    return [(address & NETMASKS[length]) << 8 | length for length in range(32, -1, -1)]


def longest_match(lookup, address):
    return next(filter(None, map(lookup, _covers(address))), None)


class Switch:
    def __init__(self):
        self.entries = no_entries()
        self.whole = True
        """False from a reboot until it has been refilled."""
        self.unreachable_until = 0
        self.writes = 0

    def apply(self, write):
        entries = self.entries[write.table]
        if (write.key in entries) == (write.operation is Operation.INSERT):
            return Result.EXISTS if write.key in entries else Result.MISSING
        self.writes += 1
        if write.action is None:
            del entries[write.key]
        else:
            entries[write.key] = write.action
        return Result.DONE

    def read(self, tables):
        return {table: dict(self.entries[table]) for table in tables}

    def exit_for(self, router, mac, address):
        """The host that gets this frame. None if it is dropped for want of a route."""
        if (HOSTS[router.name], mac) in self.entries[Table.MISS_PATH]:
            misses = self.entries[Table.CACHE_MISS]
            action = longest_match(lambda prefix: misses.get((router.number, prefix)), address)
            if action is None or action.name == "no_route":
                return None
            (mac,) = action.arguments
        if mac in OWNERS:
            return OWNERS[mac]
        way = Forwarding(self.entries).follow(router.number, mac)
        assert isinstance(way, Exit), f"the switch drops {router.name}'s tag {mac:x}: {way.name}"
        return OWNERS[way.mac]


class Router:
    """It has a session with each controller, graceful restart, and an ARP table."""

    def __init__(self, settings, number):
        self.name, self.settings, self.number = settings.name, settings, number
        self.routes = defaultdict(dict)
        """By controller."""
        self.stale = defaultdict(set)
        self.stale_until = {}
        self.arp = {}
        self._next_hops = Counter()
        self.changes = 0
        """Of a prefix's next hop."""

    def route(self, prefix):
        best = None
        for name in "first", "second":
            offer = self.routes[name].get(prefix) if name in self.routes else None
            if offer and (best is None or offer.local_pref > best.local_pref):
                best = offer
        return best

    @property
    def prefixes(self):
        return set().union(*self.routes.values())

    @property
    def next_hops(self):
        return (+self._next_hops).keys()

    def put(self, controller, prefix, attributes):
        routes = self.routes[controller]
        old = routes.pop(prefix, None)
        self.changes += (old and old.next_hop) != (attributes and attributes.next_hop)
        if old:
            self._next_hops[old.next_hop] -= 1
        if attributes:
            routes[prefix] = attributes
            self._next_hops[attributes.next_hop] += 1
        self.stale[controller].discard(prefix)

    def session_lost(self, controller, now):
        self.stale[controller] = set(self.routes[controller])
        self.stale_until[controller] = now + self.settings.graceful_restart_s

    def session_up(self, controller, preserved):
        self.stale_until.pop(controller, None)
        if not preserved:
            self.drop_stale(controller)

    def drop_stale(self, controller):
        for prefix in list(self.stale[controller]):
            self.put(controller, prefix, None)

    def tick(self, now):
        for controller, until in list(self.stale_until.items()):
            if now >= until:
                del self.stale_until[controller]
                self.drop_stale(controller)

    def resolve(self, next_hop, switch, now):
        """Ask the switch, whose answer may differ from the last only once that has timed out."""
        if next_hop in NAMES:
            return MACS[NAMES[next_hop]]
        mac = Forwarding(switch.entries).resolve(self.number, next_hop)
        assert mac is not None, f"the switch does not know {self.name}'s {format_address(next_hop)}"
        known, since = self.arp.get(next_hop, (mac, now))
        assert known == mac or now - since >= self.settings.arp_timeout_s, "it has a new meaning"
        self.arp[next_hop] = mac, now
        return mac


class Peer:
    def __init__(self, name):
        self.name = name
        self.up = True
        self.routes = {}
        self.ever = set()

    def take(self, update):
        for prefix in update.withdrawn:
            self.routes.pop(prefix, None)
        self.routes.update(dict.fromkeys(update.announced, update.attributes))
        self.ever.update(update.announced)

    def table(self):
        alike = defaultdict(list)
        for prefix, attributes in self.routes.items():
            alike[attributes].append(prefix)
        return [Update(ADDRESSES[self.name], *each) for each in alike.items()]
