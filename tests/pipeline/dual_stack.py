"""The real engine with both families on a real switch. Scapy makes and reads the packets."""

from collections import defaultdict

from finsy.proto import p4r
from scapy.layers.inet6 import (
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    ICMPv6NDOptDstLLAddr,
    ICMPv6NDOptSrcLLAddr,
    IPv6,
)
from scapy.layers.l2 import Ether

from supercharger import config, pipelines
from supercharger.core.dataplane.reconciler import Result, no_entries
from supercharger.core.engine import engine_for
from supercharger.core.outputs import ArpRequest
from supercharger.model.addresses import format_address, format_prefix, parse_address, parse_prefix
from supercharger.model.events import EndOfRib, SessionUp, Update
from supercharger.model.routes import Attributes
from supercharger.switch.codec import Codec
from supercharger.switch.packets import Packets
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline.client import PATIENCE
from tests.pipeline.network import HOST, MACS, PEER_A, PEER_B, ROUTER

PREFIX, FAR, NEAR = "2001:db8:100::/48", "2001:db8:100::7", "2001:db8:200::1"

CONTROLLER = """
[controller]
asn = 64496
address = "10.0.0.9"
subnet = "10.0.0.0/16"
virtual_next_hops = "10.0.128.0/21"
address6 = "2001:db8::9"
subnet6 = "2001:db8::/64"
virtual_next_hops6 = "2001:db8::1:0/112"
[[switch]]
grpc = "127.0.0.1:9559"
ports = [1, 2, 3, 4]
"""


def address(port):
    return f"2001:db8::{9 if port == HOST else port}"


def place(port, between="\n"):
    keys = f'address = "10.0.0.{port}"', f'address6 = "{address(port)}"'
    return between.join([*keys, f'mac = "{MACS[port]}"', f"port = {port}"])


EDGE = f"""{CONTROLLER}
[[router]]
name = "edge"
{place(ROUTER)}
[[peer]]
name = "a"
asn = 64502
local_pref = 200
{place(PEER_A)}
[[peer]]
name = "b"
asn = 64503
{place(PEER_B)}
"""


def solicitation(port, target, to=None, src=None, mac=None, option=True, hlim=255, **fields):
    """To the solicited-node group, or with `to` to that MAC."""
    low = parse_address(target) & 0xFF_FFFF
    group = f"ff02::1:ff{low >> 16:02x}:{low & 0xFFFF:x}"
    frame = Ether(src=MACS[port], dst=to or f"33:33:ff:{low.to_bytes(3).hex(':')}")
    frame /= IPv6(src=src or address(port), dst=target if to else group, hlim=hlim)
    frame /= ICMPv6ND_NS(tgt=target, **fields)
    return frame / ICMPv6NDOptSrcLLAddr(lladdr=mac or MACS[port]) if option else frame


def advertisement(port, target, to="33:33:00:00:00:01", dst="ff02::1", mac=None):
    frame = Ether(src=MACS[port], dst=to) / IPv6(src=address(port), dst=dst)
    return frame / ICMPv6ND_NA(tgt=target) / ICMPv6NDOptDstLLAddr(lladdr=mac or MACS[port])


class DualStack:
    def __init__(self, rig, text):
        self.rig, self.codec, self.now = rig, Codec(pipelines.load().p4info), 0.0
        self.routes = defaultdict(dict)
        """The next hops that each neighbour has been given."""
        self.requests, self.copies = [], []
        self.switch = no_entries()
        rig.reset(pipelines.load())
        self.start(text)

    def start(self, text):
        """A controller that adopts what the switch holds."""
        self.writes = []
        self.engine = engine = engine_for(config.parse(text), self.now)
        engine.switch_connected(0, self.switch)
        for each in list(engine.neighbours):
            engine.bgp(SessionUp(each, each & 0xFFFF), self.now)
            engine.bgp(EndOfRib(each), self.now)
        self.settle()

    def settle(self):
        engine, reconciler = self.engine, self.engine.tables.reconcilers[0]
        for _ in range(4):
            self.now += 0.3
            engine.tick(self.now)
            while engine.work(500, self.now, lambda _: True) or reconciler.pending:
                writes = reconciler.take_urgent() or reconciler.take_bulk(200)
                self._write(writes)
                engine.written(0, [(write, Result.DONE) for write in writes], self.now)
        for output in engine.outbox.take():
            if isinstance(output, ArpRequest):
                self.requests.append(output)
            elif isinstance(output, Update):
                told = self.routes[format_address(output.neighbour)]
                for prefix in output.announced:
                    told[format_prefix(prefix)] = format_address(output.attributes.next_hop)

    def _write(self, writes):
        request = p4r.WriteRequest(election_id=self.rig.client.election_id)
        for write in writes:
            self.codec.encode(write, request.updates.add())
            # A later controller gets what has been through the codec both ways.
            if write.action:
                table, key, action = self.codec.decode(request.updates[-1].entity)
                self.switch[table][key] = action
            else:
                del self.switch[write.table][write.key]
        self.rig.client.stub.Write(request, timeout=PATIENCE)
        self.writes += writes

    def announce(self, port, prefix=PREFIX, via=None, path=()):
        sender = parse_address(address(port))
        route = Attributes(parse_address(via) if via else sender, (64500 + port, *path))
        self.engine.bgp(Update(sender, route, [parse_prefix(prefix)]), self.now)
        self.settle()

    def send(self, port, frame):
        """What comes out, by port. The controller has then dealt with its copies."""
        out = self.rig.exchange(port, bytes(frame))
        self.copies = out.pop(CPU_PORT, [])
        for ingress_port, copy in self.copies:
            Packets(self.engine, 0, lambda: None).receive(copy, ingress_port, self.now)
        if self.copies:
            self.settle()
        return out

    def mac_for(self, port, prefix=PREFIX):
        """As the host on that port finds it for a virtual next hop."""
        next_hop = self.routes[address(port)][prefix]
        (answer,) = self.send(port, solicitation(port, next_hop))[port]
        return Ether(answer)[ICMPv6NDOptDstLLAddr].lladdr

    def exit(self, port, mac, packet):
        """The port that it leaves by, with that station's MAC and nothing else changed."""

        def frame(dst):
            return bytes(Ether(src=MACS[port], dst=dst, type=0x86DD)) + bytes(packet)

        out = self.send(port, frame(mac))
        assert out in [{}, *({to: [frame(MACS[to])]} for to in MACS)]
        return next(iter(out), None)
