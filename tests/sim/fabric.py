"""Participants and a switch around the real engine, with a clock that the test turns."""

import pytest
import tomli_w

from supercharger import config
from supercharger.core import reload
from supercharger.core.dataplane.reconciler import no_entries
from supercharger.core.dataplane.trace import Exit, follow, resolve
from supercharger.core.engine import engine_for
from supercharger.core.outputs import ArpRequest
from supercharger.model.addresses import format_address, format_mac, make_prefix, parse_address
from supercharger.model.events import ArpSeen, BfdEvent, BfdState, EndOfRib, SessionUp, Update
from supercharger.model.five_tuple import Packet
from supercharger.model.routes import Attributes
from tests.sim.network import Listener, Network, as_prefixes

CONTROLLER = parse_address("10.0.0.254")
CONTROLLER_PORT = 100
POOL = "10.0.128.0/20"
SOURCE = parse_address("192.0.2.1")
MAC_FORM = """
[tags]
group_bits = 8
[exchange]
tag_form = "mac"
[swift]
depth = 3
link_bits = 4
backup_bits = 4
"""
INDEX_FORM = '[exchange]\ntag_form = "index"\n[swift]\n'
FORMS = {"mac": MAC_FORM, "index": INDEX_FORM}
SHARED_FORM = "[exchange]\nshare_tags = true\n[swift]\n"
ALL_FORMS = FORMS | {"shared": SHARED_FORM}
either_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def address(port):
    return parse_address("10.0.0.0") + port


def mac(port):
    return 0x00005E005300 + port


def asn(name):
    return 64500 + sum(map(ord, name)) - ord("a")


def participant(name, *ports, **keys):
    places = [
        {"address": format_address(address(port)), "mac": format_mac(mac(port)), "port": port}
        for port in ports
    ]
    return {"name": name, "asn": asn(name), "ports": places, "bfd": {"multiplier": 3}} | keys


def members(count, **keys_of_a):
    """That many participants, from a on port 1 onwards."""
    others = (participant("abcdefgh"[port - 1], port) for port in range(2, count + 1))
    return participant("a", 1, **keys_of_a), *others


def config_text(participants, extra="", pool=POOL):
    head = f"""
        [controller]
        asn = 64496
        address = "10.0.0.254"
        subnet = "10.0.0.0/16"
        virtual_next_hops = "{pool}"
        [[switch]]
        grpc = "127.0.0.1:9559"
        ports = [1, 2, 3, 4]
    """
    return "\n".join([head, extra, tomli_w.dumps({"participant": list(participants)})])


class Fabric(Network):
    """Routers go by their ports."""

    def __init__(self, *participants, extra="", pool=POOL):
        self.extra, self.pool = extra, pool
        self.config = config.parse(config_text(participants, extra, pool))
        self.now = 0.0
        self.switch = no_entries()
        self.switches = [self.switch]
        self.owners = {p.port: each for each in self.config.participants for p in each.ports}
        self.listeners = {port: Listener() for port in self.owners}
        self.arp_tables = {port: {} for port in self.owners}
        self.unplugged = set()
        self.refuse = lambda write: False
        self.urgent_batches, self.writes, self.notices, self.resets, self.arps = [], [], [], [], []
        self.start_controller()

    def start_controller(self, sessions=True):
        self.engine = engine_for(self.config, self.now)
        self.connect_switch()
        self.run(0.25)
        for port in self.owners if sessions else ():
            self.connect(port)
        self.run(0.25)

    def reload(self, *participants):
        self.config = config.parse(config_text(participants, self.extra, self.pool))
        changes = reload.apply(self.engine, self.config, "config", self.now)
        self.settle()
        return changes

    def connect(self, port, complete=True):
        self.unplugged.discard(port)
        self.listeners[port].routes = {}
        self.event(SessionUp(address(port), address(port)))
        self.event(BfdEvent(address(port), BfdState.UP))
        if complete:
            self.event(EndOfRib(address(port)))

    def announce(self, port, *prefixes, path=(64999,), via=None, settle=True, **attributes):
        given = Attributes(address(via or port), (self.owners[port].asn, *path), **attributes)
        self.event(Update(address(port), given, as_prefixes(prefixes)), settle)

    def withdraw(self, port, *prefixes, settle=True):
        self.event(Update(address(port), None, (), as_prefixes(prefixes)), settle)

    def fail(self, port, settle=True):
        self.unplugged.add(port)
        self.event(BfdEvent(address(port), BfdState.DOWN, witnessed=True), settle)

    def freeze(self):
        for listener in self.listeners.values():
            listener.frozen = dict(listener.routes)

    def thaw(self):
        for listener in self.listeners.values():
            listener.frozen = None

    def _carry_out(self, output):
        match output:
            case EndOfRib():
                self.listeners[output.neighbour - address(0)].end_of_rib = True
            case ArpRequest(target=target) if target == CONTROLLER:
                self.engine.arp(ArpSeen(target, mac(CONTROLLER_PORT), CONTROLLER_PORT), self.now)
            case ArpRequest(target=target):
                self.arps.append(output)
                port = target - address(0)
                if port in self.owners and port not in self.unplugged:
                    self.engine.arp(ArpSeen(target, mac(port), port), self.now)
            case _:
                super()._carry_out(output)

    def deliver(self, update):
        """A router asks by ARP at once, and believes the answer for as long as it may."""
        port = update.neighbour - address(0)
        listener = self.listeners[port]
        listener.updates += len(update.announced) + len(update.withdrawn)
        for prefix in update.withdrawn:
            listener.routes.pop(prefix, None)
        listener.routes.update(dict.fromkeys(update.announced, update.attributes))
        if update.announced:
            next_hop, owner = update.attributes.next_hop, self.owners[port]
            answer = resolve(self.switch, owner.ports[0].port + 1, next_hop)
            assert answer or next_hop - address(0) in self.owners, "nobody answers for a next hop"
            answer = answer or mac(next_hop - address(0))
            known, since = self.arp_tables[port].get(next_hop, (answer, 0))
            assert known == answer or self.now - since >= owner.arp_timeout_s
            self.arp_tables[port][next_hop] = answer, self.now

    def route_for(self, port, dst):
        fib = self.listeners[port].fib
        dst = parse_address(dst) if isinstance(dst, str) else dst
        return next(filter(None, (fib.get(make_prefix(dst, n)) for n in range(32, -1, -1))), None)

    def mac_for(self, port, dst):
        route = self.route_for(port, dst)
        return route and self.arp_tables[port][route.next_hop][0]

    def exit_for(self, port, dst, dst_port=9, protocol=6, src=SOURCE, src_port=40000):
        """The port at which a router's packet leaves, or None."""
        dst = parse_address(dst) if isinstance(dst, str) else dst
        packet = Packet(src, dst, src_port, dst_port, protocol)
        to = self.mac_for(port, dst)
        way = to and follow(self.switch, port, to, packet).exit
        assert not isinstance(way, Exit) or way.mac == mac(way.port)
        return way.port if isinstance(way, Exit) else None


def example(**keys):
    """The thesis's exchange: a has policies, b is the best way, and c has two ports."""
    outbound = [
        {"cookie": 1, "protocol": "tcp", "dst_port": 80, "to": "b"},
        {"cookie": 2, "protocol": "tcp", "dst_port": 4321, "to": "c"},
        {"cookie": 3, "protocol": "tcp", "dst_port": 4322, "to": "c"},
    ]
    inbound = [
        {"cookie": 1, "protocol": "tcp", "dst_port": 4321, "to_port": 3},
        {"cookie": 2, "protocol": "tcp", "dst_port": 4322, "to_port": 4},
    ]
    return [
        participant("a", 1, **{"outbound": outbound} | keys.get("a", {})),
        participant("b", 2, **keys.get("b", {})),
        participant("c", 3, 4, **{"inbound": inbound} | keys.get("c", {})),
    ]
