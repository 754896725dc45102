"""The real engine on a real switch, with a host on each wire that answers ARP as Linux does."""

from finsy.proto import p4r
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import ARP, Ether

from supercharger import config, pipelines
from supercharger.core.dataplane.reconciler import Result
from supercharger.core.outputs import ArpRequest
from supercharger.model.addresses import format_address, format_mac
from supercharger.switch import packet_io
from supercharger.switch.codec import Codec
from supercharger.switch.packets import Packets
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline.client import PATIENCE
from tests.pipeline.network import HOST, MACS, PEER_A, PEER_B, ROUTER
from tests.sim.network import ADDRESSES, NAMES, Network, config_text

PORTS = {"edge": ROUTER, "a": PEER_A, "b": PEER_B, "controller": HOST}
BROADCAST = "ff:ff:ff:ff:ff:ff"


def four_ports(text):
    return config.parse(text.replace("[[switch]]", "[[switch]]\nports = [1, 2, 3, 4]", 1))


def datagram(dst):
    return IP(src="192.0.2.200", dst=dst) / UDP() / b"payload"


class Site(Network):
    def __init__(self, rig, **keys):
        self.rig, self.codec = rig, Codec(pipelines.load().p4info)
        self.macs = {name: MACS[port] for name, port in PORTS.items()}
        self._text = config_text("ab", **keys)
        rig.reset(pipelines.load())
        super().__init__("ab", **keys)

    def start_controller(self, sessions=True):
        self.config = four_ports(self._text)
        self._requests = []
        super().start_controller(sessions)

    def apply(self, switch, write):
        request = p4r.WriteRequest(election_id=self.rig.client.election_id)
        self.codec.encode(write, request.updates.add())
        self.rig.client.stub.Write(request, timeout=PATIENCE)
        assert super().apply(switch, write) is Result.DONE
        return Result.DONE

    def _carry_out(self, output):
        if isinstance(output, ArpRequest):
            self._requests.append(output)
        else:
            super()._carry_out(output)

    def settle(self):
        super().settle()
        while self._requests:
            request = self._requests.pop(0)
            where = {"flood": 1} if request.port is None else {"egress_port": request.port}
            self.rig.client.packet_out(packet_io.encode(request), **where)
            self._answer(self.rig.settle())

    def _answer(self, out):
        for name, port in PORTS.items():
            mac, address = self.macs[name], format_address(ADDRESSES[name])
            for asked in map(Ether, out.get(port, ())):
                if ARP in asked and asked.dst in (mac, BROADCAST) and asked[ARP].pdst == address:
                    sender = {"hwdst": asked[ARP].hwsrc, "pdst": asked[ARP].psrc}
                    answer = ARP(op="is-at", hwsrc=mac, psrc=address, **sender)
                    self.send(port, Ether(src=mac, dst=asked.src) / answer)

    def send(self, port, frame):
        """What comes out, by port. The controller has then dealt with its copies."""
        out = self.rig.exchange(port, bytes(frame))
        packets = Packets(self.engine, 0, lambda: None)
        for ingress_port, copy in out.pop(CPU_PORT, ()):
            packets.receive(copy, ingress_port, self.now)
        super().settle()
        return out

    def announce_mac(self, port, mac, address):
        return self.send(
            port, Ether(src=mac, dst=BROADCAST) / ARP(hwsrc=mac, psrc=address, pdst=address)
        )

    def takers(self, port, frame):
        """The hosts that take the frame in: it reaches their wire with their MAC."""
        out = self.send(port, frame)
        return [
            name
            for name, to in PORTS.items()
            if any(Ether(each).dst == self.macs[name] for each in out.get(to, ()))
        ]

    def exits(self, address):
        """Who gets the router's packet. The router finds a real next hop's MAC by itself."""
        next_hop = self.route_for(address).next_hop
        if next_hop in NAMES:
            mac = self.macs[NAMES[next_hop]]
        else:
            mac = format_mac(self.arp_tables["edge"][next_hop][0])
        return self.takers(ROUTER, Ether(src=self.macs["edge"], dst=mac) / datagram(address))
