"""A router, a switch and peers around the real engine, with a clock that the test turns."""

from supercharger import config
from supercharger.core import reload
from supercharger.core.dataplane.reconciler import Operation, Result, no_entries
from supercharger.core.dataplane.trace import Exit, follow, resolve
from supercharger.core.engine import engine_for
from supercharger.core.outputs import ArpRequest, Notice, Reset
from supercharger.model.addresses import (
    around,
    host_prefix,
    make_prefix,
    parse_address,
    parse_prefix,
)
from supercharger.model.events import (
    ArpSeen,
    BfdEvent,
    BfdState,
    EndOfRib,
    Loss,
    SessionDown,
    SessionUp,
    Update,
)
from supercharger.model.routes import Attributes
from tests.sim import p4info

HOSTS = {
    "edge": 1,
    "controller": 2,
    "edge2": 3,
    "a": 11,
    "b": 12,
    "c": 13,
    "d": 14,
    "x": 21,
    "y": 22,
}
LINK_PORT = 9
ADDRESSES = {name: parse_address(f"10.0.0.{host}") for name, host in HOSTS.items()}
NAMES = {address: name for name, address in ADDRESSES.items()}
MACS = {name: 0x00005E005300 + host for name, host in HOSTS.items()}
TWIN = f'link_port = {LINK_PORT}\n[[switch]]\ngrpc = "127.0.0.1:9560"\nlink_port = {LINK_PORT}'
SECOND_ROUTER = '[[router]]\nname = "edge2"\naddress = "10.0.0.3"\nport = 3\n'
ASNS = {"a": 64500, "b": 64501, "c": 64502, "d": 64503}


def config_text(peers="abc", controller="", router="", extra="", twins=False, **peer_keys):
    """Peers are preferred in the order given, unless a peer's own keys are passed."""
    text = f"""
        [controller]
        asn = 64496
        address = "10.0.0.2"
        subnet = "10.0.0.0/16"
        {"" if "virtual_next_hops" in controller else 'virtual_next_hops = "10.0.128.0/21"'}
        {controller}
        [[switch]]
        grpc = "127.0.0.1:9559"
        {TWIN if twins else ""}
        [[router]]
        name = "edge"
        address = "10.0.0.1"
        port = 1
        {router}
    """
    for rank, name in enumerate(peers):
        text += f"""
            [[peer]]
            name = "{name}"
            address = "10.0.0.{HOSTS[name]}"
            asn = {ASNS[name]}
            bfd = {{ interval_ms = 30, multiplier = 3 }}
            {peer_keys.get(name, f"local_pref = {200 - rank}")}
        """
    return text + extra


class Listener:
    """What a BGP neighbour has been told."""

    def __init__(self):
        self.routes = {}
        self.frozen = None
        self.updates = 0
        self.end_of_rib = False

    @property
    def fib(self):
        return self.routes if self.frozen is None else self.frozen


class Network:
    def __init__(self, *arguments, start=True, **keys):
        self.config = config.parse(config_text(*arguments, **keys))
        self.now = 0.0
        self.switches = [no_entries() for _ in self.config.switches]
        self.switch = self.switches[0]
        self.listeners = {name: Listener() for name in ADDRESSES}
        self.arp_tables = {router.name: {} for router in self.config.routers}
        self.unplugged = set()
        self.cut = set()
        """With two switches: the links that are down, as (host, switch)."""
        self.refuse = lambda write: False
        self.urgent_batches, self.writes, self.notices, self.resets, self.arps = [], [], [], [], []
        self.start_controller(start)

    @property
    def router(self):
        return self.listeners["edge"]

    def start_controller(self, sessions=True):
        self.engine = engine_for(self.config, self.now)
        for index in () if self.config.standby else range(len(self.switches)):
            self.connect_switch(index)
        self.run(0.6)
        for neighbour in self.config.neighbours if sessions else ():
            self.connect(neighbour.name)

    def connect_switch(self, index=0):
        self.engine.adopt(self.switches[index], self.now)
        self.engine.switch_connected(index, self.switches[index])

    # What the neighbours do

    def event(self, event, settle=True):
        (self.engine.bfd if isinstance(event, BfdEvent) else self.engine.bgp)(event, self.now)
        if settle:
            self.settle()

    def connect(self, name, complete=True, restart_time_s=0):
        self.unplugged.discard(name)
        self.listeners[name].routes = {}
        self.listeners[name].end_of_rib = False
        self.event(SessionUp(ADDRESSES[name], ADDRESSES[name], restart_time_s))
        if any(each.name == name and each.bfd for each in self.engine.config.neighbours):
            self.bfd(name, BfdState.UP)
        if complete:
            self.event(EndOfRib(ADDRESSES[name]))

    def announce(self, name, *prefixes, path=None, via=None, settle=True, **attributes):
        if path is None:
            path = [ASNS[name], 64510] if name in ASNS else []
        next_hop = ADDRESSES.get(via or name) or parse_address(via)
        given = Attributes(next_hop, tuple(path), **attributes)
        self.event(Update(ADDRESSES[name], given, as_prefixes(prefixes)), settle)

    def withdraw(self, name, *prefixes, settle=True):
        self.event(Update(ADDRESSES[name], None, (), as_prefixes(prefixes)), settle)

    def bfd(self, name, state, witnessed=False):
        self.event(BfdEvent(ADDRESSES[name], state, witnessed))

    def fail(self, name):
        """Cut a neighbour's link, as BFD sees that."""
        self.unplugged.add(name)
        self.bfd(name, BfdState.QUIET)
        self.now += 0.045
        self.bfd(name, BfdState.DOWN)

    def close(self, name, loss=Loss.CLOSED):
        self.event(SessionDown(ADDRESSES[name], "the session ended", loss))

    def drain(self, name, draining=True):
        reload.drain_peer(self.engine, name, draining, self.now)
        self.settle()

    def freeze_router(self):
        self.router.frozen = dict(self.router.routes)

    def thaw_router(self):
        self.router.frozen = None

    # Time

    def run(self, seconds, step=0.25):
        end = self.now + seconds
        while self.now < end:
            self.engine.tick(self.now)
            self.settle()
            self.now += step

    def settle(self):
        while self.step():
            pass

    def step(self):
        """Routes leave before the next write does, as they would towards a slow switch."""
        worked = self.engine.work(500, self.now, lambda _: True)
        outputs = self.engine.outbox.take()
        for output in outputs:
            self._carry_out(output)
        wrote = [self._write(index) for index in range(len(self.switches))]
        return worked or outputs or any(wrote)

    def _write(self, index):
        reconciler = self.engine.tables.reconcilers[index]
        writes = reconciler.take_urgent()
        if writes:
            self.urgent_batches.append(writes)
        writes = writes or reconciler.take_bulk(200)
        if writes:
            results = [(write, self.apply(self.switches[index], write)) for write in writes]
            self.engine.written(index, results, self.now)
        return bool(writes)

    def apply(self, switch, write):
        p4info.check(write)
        entries = switch[write.table]
        if self.refuse(write):
            return Result.REFUSED
        if (write.key in entries) == (write.operation is Operation.INSERT):
            return Result.EXISTS if write.key in entries else Result.MISSING
        self.writes.append(write)
        if write.action is None:
            del entries[write.key]
        else:
            entries[write.key] = write.action
        return Result.DONE

    def _carry_out(self, output):
        match output:
            case Update():
                self.deliver(output)
            case EndOfRib():
                self.listeners[NAMES[output.neighbour]].end_of_rib = True
            case Reset():
                self.resets.append(output)
                self.engine.bgp(SessionDown(output.neighbour, "reset"), self.now)
            case Notice():
                assert output.level in ("info", "warning", "error"), output
                assert "None" not in output.text, "a message has a gap in it"
                self.notices.append(output.text)
            case ArpRequest():
                self.arps.append((self.now, output))
                name = NAMES.get(output.target)
                if name and name not in self.unplugged and self._reaches(name, output):
                    seen = ArpSeen(output.target, MACS[name], HOSTS[name], output.sender_mac)
                    self.engine.arp(seen, self.now)

    def _reaches(self, name, request):
        if request.switch is None:
            return True
        crosses = request.port == LINK_PORT
        return (name, request.switch ^ crosses) not in self.cut

    def deliver(self, update):
        name = NAMES[update.neighbour]
        listener = self.listeners[name]
        listener.updates += len(update.announced) + len(update.withdrawn)
        for prefix in update.withdrawn:
            listener.routes.pop(prefix, None)
        listener.routes.update(dict.fromkeys(update.announced, update.attributes))
        if update.announced and update.attributes.next_hop not in NAMES:
            self._resolve(name, update.attributes.next_hop)

    def _resolve(self, router, next_hop):
        """The router asks by ARP at once, and believes the answer for as long as it may."""
        tag = resolve(self.switch, self.number(router), next_hop)
        assert tag is not None, "the router got a next hop that the switch does not answer for"
        assert isinstance(follow(self.switch, HOSTS[router], tag).exit, Exit)
        known, since = self.arp_tables[router].get(next_hop, (tag, 0))
        assert known == tag or self.now - since >= self.config.routers[0].arp_timeout_s
        self.arp_tables[router][next_hop] = tag, self.now

    def number(self, router):
        return [each.name for each in self.engine.config.routers].index(router) + 1

    # Where does the packet go?

    def route_for(self, address, router="edge"):
        fib = self.listeners[router].fib
        address = parse_address(address) if isinstance(address, str) else address
        matches = map(fib.get, around(host_prefix(address)))
        return next(filter(None, matches), None)

    def exit_for(self, address, router="edge"):
        """The host that gets a packet for this address, or None."""
        route = self.route_for(address, router)
        if route is None or route.next_hop in NAMES:
            return route and NAMES[route.next_hop]
        tag, _ = self.arp_tables[router][route.next_hop]
        way = follow(self.switch, HOSTS[router], tag).exit
        if not isinstance(way, Exit):
            return None
        (name,) = (name for name in HOSTS if (MACS[name], HOSTS[name]) == way[:2])
        return name

    def tagged(self, address):
        return self.route_for(address).next_hop not in NAMES

    def said(self, words):
        return any(words in notice for notice in self.notices)


def as_prefixes(prefixes):
    return [parse_prefix(prefix) if isinstance(prefix, str) else prefix for prefix in prefixes]


def many(count, start=0):
    """That many /24s, from 20.0.0.0 on."""
    return [make_prefix((20 << 24) + (i << 8), 24) for i in range(start, start + count)]


P, IN_P = "198.51.100.0/24", "198.51.100.7"
Q, IN_Q = "203.0.113.0/24", "203.0.113.7"


def multihomed(peers="ab", **keys):
    """A network in which every one of these peers announces P."""
    network = Network(peers, **keys)
    for name in peers:
        network.announce(name, P, settle=False)
    network.settle()
    return network
