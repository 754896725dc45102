"""A router that keeps its sessions, with the real engine beside it and a wire in each link.

The router here has a decision process of its own, and prefers any copy to its own routes.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple

from supercharger import config
from supercharger.core.dataplane.reconciler import no_entries
from supercharger.core.dataplane.trace import Exit, follow, resolve
from supercharger.core.engine import engine_for
from supercharger.core.outputs import ArpRequest, Notice, Reconnect, Reset
from supercharger.model import events
from supercharger.model.addresses import (
    around,
    contains,
    family_of,
    host_prefix,
    parse_address,
    prefix_family,
)
from supercharger.model.events import ArpSeen, Monitored, PathUpdate, Update
from supercharger.model.routes import Attributes
from tests.sim.network import Network, as_prefixes

ROUTER, CONTROLLER = parse_address("10.9.0.1"), parse_address("10.9.0.2")
OUR_AS = 64496


class Wiring(NamedTuple):
    router_port: int
    peer_port: int
    vlan: int
    router_mac: int
    length: int


LINKS = {
    "a": Wiring(1, 2, 0, 0x00005E005301, 31),
    "b": Wiring(3, 4, 200, 0x00005E005302, 30),
    "c": Wiring(3, 4, 300, 0x00005E005302, 30),
    "ix": Wiring(5, 6, 0, 0x00005E005303, 24),
}
"""The router has one MAC on its trunk."""


class Source(NamedTuple):
    """One of the router's BGP neighbours."""

    link: str | None
    host: int
    asn: int
    local_pref: int

    def address(self, six=False, host=None):
        net = list(LINKS).index(self.link) if self.link else 9
        host = self.host if host is None else host
        return parse_address(f"2001:db8:{net}::{host:x}" if six else f"172.16.{net}.{host}")

    @property
    def mac(self):
        # Providers b and c are one machine.
        return 0x00005E005400 + (self.asn & 0xFF if self.link not in ("b", "c") else 0xBC)


SOURCES = {
    "a": Source("a", 1, 64500, 200),
    "b": Source("b", 2, 64501, 150),
    "c": Source("c", 2, 64502, 100),
    "x": Source("ix", 21, 64503, 120),
    "y": Source("ix", 22, 64504, 110),
    "customer": Source(None, 2, 64505, 300),
    "other": Source(None, 3, OUR_AS, 100),
}
"""`other` is another router in the AS."""


def router_address(link, six=False):
    return Source(link, 0 if link == "a" and not six else 1, 0, 0).address(six)


def config_text(router="", extra="", six=False, links=LINKS, **link_keys):
    text = f"""
        [controller]
        asn = {OUR_AS}
        address = "10.9.0.2"
        [[switch]]
        grpc = "127.0.0.1:9559"
        [[router]]
        name = "edge"
        address = "10.9.0.1"
        {router}
    """
    for name in links:
        link, net = LINKS[name], list(LINKS).index(name)
        text += f"""
            [[link]]
            name = "{name}"
            router_port = {link.router_port}
            peer_port = {link.peer_port}
            {f"vlan = {link.vlan}" if link.vlan else ""}
            subnet = "172.16.{net}.0/{link.length}"
            virtual_next_hops = "10.{net + 1}.4.0/22"
            {link_keys.get(name, "")}
        """
        if six:
            text += f'subnet6 = "2001:db8:{net}::/64"\n'
            text += f'virtual_next_hops6 = "fd00:{net}::1000/116"\n'
    return text + extra


def address_of(name, six=False):
    source = SOURCES[name]
    return source.address(six, source.host + (six and name == "a"))


def choose(routes):
    """The name of the router's own best route. Among equals it keeps the oldest, as FRR does."""

    def rank(name):
        route = routes[name]
        return -route.local_pref, len(route.as_path), route.origin, name == "other"

    return "own" if "own" in routes else min(routes, key=rank, default=None)


class Beside(Network):
    def __init__(self, routes_from="add-path", add_path=True, router="", start=True, **keys):
        self.keys = keys | {"router": f'routes_from = "{routes_from}"\n{router}'}
        self.config = config.parse(config_text(**self.keys))
        self.add_path, self.bmp = add_path, routes_from == "bmp"
        self.sixes = sorted({False, keys.get("six", False)})
        self.now = 0.0
        self.switches = [no_entries()]
        self.switch = self.switches[0]
        self.routes = defaultdict(dict)
        """The router's, after its policy: by prefix, and then by source in order of age."""
        self.copies, self.frozen, self.arp_table = {}, None, {}
        self.macs = {name: source.mac for name, source in SOURCES.items()}
        self.unplugged, self.connected, self.monitored = set(), False, False
        self._ids, self._next_id = {}, itertools.count(1)
        self.refuse = lambda write: False
        self.urgent_batches, self.writes, self.notices, self.resets, self.arps = [], [], [], [], []
        self.updates = 0
        self.start_controller(start)

    def start_controller(self, sessions=True, wait=True, switch=True):
        self.copies, self.connected, self.monitored = {}, False, False
        self.engine = engine_for(self.config, self.now)
        if switch and not self.config.standby:
            self.connect_switch()
        self.run(0.6 * wait, step=0.1)
        if sessions:
            self.connect()
            if self.bmp:
                self.monitor()
            self.run(0.1)

    # The router's sessions with the controller

    def connect(self, complete=True):
        self.connected, self._ids = True, {}
        for family in self.config.families:
            self.event(events.SessionUp(ROUTER, ROUTER, add_path=self.add_path, family=family))
        for prefix, routes in list(self.routes.items()):
            for name, attributes in routes.items():
                self._send_paths(name, attributes, [prefix])
        for family in self.config.families if complete else ():
            self.event(events.EndOfRib(ROUTER, family))

    def disconnect(self, loss=events.Loss.DROPPED):
        self.connected, self.copies = False, {}
        self.event(events.SessionDown(ROUTER, "the session ended", loss))

    def monitor(self, wait=True):
        self.monitored = True
        self.engine.bmp(events.MonitorUp(ROUTER), self.now)
        sessions = [(name, address_of(name, six)) for name in SOURCES for six in self.sixes]
        for name, address in sessions:
            self.report(name, events.SessionUp(address))
        for prefix, routes in self.routes.items():
            for name in [name for name in routes if name != "own"]:
                self.report(name, Update(routes[name].next_hop, routes[name], [prefix]))
        for name, address in sessions:
            self.report(name, events.EndOfRib(address))
        self.run(0.1 * wait)

    def unmonitor(self):
        self.monitored = False
        self.engine.bmp(events.MonitorDown(ROUTER, "a message was cut short"), self.now)
        self.settle()

    def report(self, name, event):
        if self.monitored:
            source = SOURCES[name]
            self.engine.bmp(Monitored(ROUTER, source.asn, source.asn, event), self.now)

    def _send_paths(self, name, attributes, prefixes):
        """Each path has an identifier of its own, as in FRR."""
        if not self.connected:
            return
        if not self.add_path:
            if name == "own":
                routes = (prefixes, ()) if attributes else ((), prefixes)
                self.event(Update(ROUTER, attributes, *routes), settle=False)
        elif attributes:
            ids = [self._ids.setdefault((name, p), next(self._next_id)) for p in prefixes]
            self.event(PathUpdate(ROUTER, attributes, prefixes, ids), settle=False)
        elif known := [prefix for prefix in prefixes if (name, prefix) in self._ids]:
            ids = [self._ids.pop((name, prefix)) for prefix in known]
            self.event(PathUpdate(ROUTER, None, (), (), known, ids), settle=False)

    # What the router's neighbours do

    def announce(self, name, *prefixes, path=None, settle=True, **keys):
        prefixes = as_prefixes(prefixes)
        if name == "own":
            attributes = Attributes(ROUTER, (), local_pref=100)
        else:
            source, six = SOURCES[name], prefix_family(prefixes[0]).bits == 128
            keys = {"local_pref": source.local_pref} | keys
            if name == "other":
                keys["reflected_from"] = address_of(name), ROUTER
            path = path or [64999 if name == "other" else source.asn, 64510]
            attributes = Attributes(address_of(name, six), tuple(path), **keys)
            self.report(name, Update(address_of(name, six), attributes, prefixes))
        for prefix in prefixes:
            self.routes[prefix][name] = attributes
        self._send_paths(name, attributes, prefixes)
        if settle:
            self.run(0.1)

    def withdraw(self, name, *prefixes, settle=True, by_bmp=True):
        prefixes = as_prefixes(prefixes)
        for prefix in prefixes:
            self.routes[prefix].pop(name, None)
        if by_bmp and name != "own" and prefixes:
            six = prefix_family(prefixes[0]).bits == 128
            self.report(name, Update(address_of(name, six), None, (), prefixes))
        self._send_paths(name, None, prefixes)
        if settle:
            self.settle()

    def close(self, name, settle=True):
        """The router loses its session with this neighbour."""
        for six in self.sixes:
            self.report(name, events.SessionDown(address_of(name, six), "hold timer expired"))
            own = [p for p, routes in self.routes.items() if name in routes]
            own = [p for p in own if (prefix_family(p).bits == 128) == six]
            self.withdraw(name, *own, settle=settle, by_bmp=False)

    def cut(self, link):
        """The switch reports that the peer's port has lost its link."""
        port = LINKS[link].peer_port
        self.unplugged |= {n for n, s in SOURCES.items() if s.link and LINKS[s.link][1] == port}
        for up in True, False:
            self.engine.link_state(events.LinkState(0, port, up), self.now)
        self.settle()

    def freeze_router(self):
        self.frozen = {prefix: self.next_hop_for(prefix) for prefix in list(self.routes)}

    def thaw_router(self):
        self.frozen = None

    # What the controller does

    def _carry_out(self, output):
        match output:
            case Update() if self.connected:
                self.deliver(output)
            case Reset():
                self.resets.append(output)
                self.disconnect()
            case Reconnect():
                self.unmonitor()
            case Notice():
                super()._carry_out(output)
            case ArpRequest():
                self.arps.append((self.now, output))
                self._answer(output)

    def _answer(self, request):
        six = family_of(request.target).bits == 128
        for name, link in LINKS.items():
            if (request.port, request.target) == (link.router_port, router_address(name, six)):
                seen = ArpSeen(request.target, link.router_mac, request.port, vlan=link.vlan)
                self.engine.arp(seen, self.now)
        for name, source in SOURCES.items():
            link = LINKS.get(source.link)
            if link and (request.port, request.target) == (link.peer_port, address_of(name, six)):
                assert request.sender_mac == link.router_mac, "a provider has seen a strange MAC"
                if name not in self.unplugged:
                    self.speak(name, six)

    def speak(self, name, six=False):
        link = LINKS[SOURCES[name].link]
        seen = ArpSeen(address_of(name, six), self.macs[name], link.peer_port, vlan=link.vlan)
        self.engine.arp(seen, self.now)

    def deliver(self, update):
        self.updates += len(update.announced) + len(update.withdrawn)
        for prefix in update.withdrawn:
            self.copies.pop(prefix, None)
        self._send_paths("copy", None, list(update.withdrawn))
        if update.announced:
            self.copies.update(dict.fromkeys(update.announced, update.attributes))
            self._resolve(update.attributes.next_hop)
            # FRR reflects them back.
            back = update.attributes._replace(reflected_from=(CONTROLLER, ROUTER))
            self._send_paths("copy", back, list(update.announced))

    def link_of(self, next_hop):
        (link,) = (
            link.name
            for link in self.config.links
            if any(contains(pool, next_hop) for pool in link.pools.values())
        )
        return link

    def _resolve(self, next_hop):
        link = LINKS[self.link_of(next_hop)]
        tag = resolve(self.switch, router_number(self.switch, link), next_hop)
        assert tag is not None, "the router got a next hop that the switch does not answer for"
        known, since = self.arp_table.get(next_hop, (tag, 0))
        assert known == tag or self.now - since >= self.config.router.arp_timeout_s
        self.arp_table[next_hop] = tag, self.now

    # Where does the packet go?

    def next_hop_for(self, prefix):
        """A virtual next hop, or the name of a source."""
        copy = self.copies.get(prefix)
        own = choose(self.routes.get(prefix, {}))
        return copy.next_hop if copy and own != "own" else own

    def exit_for(self, address):
        lookup = self.next_hop_for if self.frozen is None else self.frozen.get
        return self.exit_by(longest_match(lookup, address))

    def exit_alone(self, address):
        return longest_match(lambda prefix: choose(self.routes.get(prefix, {})), address)

    def exit_by(self, next_hop):
        if not isinstance(next_hop, int):
            return next_hop
        link = LINKS[self.link_of(next_hop)]
        tag, _ = self.arp_table[next_hop]
        way = follow(self.switch, link.router_port, tag, vlan=link.vlan).exit
        for name, source in SOURCES.items():
            to = LINKS.get(source.link)
            if to and way == Exit(self.macs[name], to.peer_port, to.vlan, to.router_mac):
                return name
        return None

    def tagged(self, address):
        return isinstance(longest_match(self.next_hop_for, address), int)


def router_number(switch, link):
    (number,) = (
        action.arguments[0]
        for key, action in switch["link"].items()
        if (key[0], key[2], action.name) == (link.router_port, link.vlan, "router_side")
    )
    return number


def longest_match(lookup, address):
    address = parse_address(address) if isinstance(address, str) else address
    return next(filter(None, map(lookup, around(host_prefix(address)))), None)
