"""The engine's entries for an exchange in a real switch: policies, and the guards."""

import random
import struct

import pytest
from finsy.proto import p4r
from scapy.layers.l2 import ARP, Dot1Q, Ether

from supercharger import pipelines
from supercharger.model.addresses import format_address, format_mac, parse_address
from supercharger.model.five_tuple import Packet
from supercharger.switch.codec import Codec
from supercharger_lab.infra.switches import CPU_PORT
from tests.core.exchange.model import play
from tests.core.exchange.test_exchange import FAR, IN_FAR, SWIFT, announce_all
from tests.pipeline.network import drops
from tests.sim.fabric import (
    ALL_FORMS,
    FORMS,
    SOURCE,
    Fabric,
    address,
    asn,
    example,
    mac,
    participant,
)
from tests.sim.network import IN_P, IN_Q, P, Q

A, B, C1, C2 = 1, 2, 3, 4
BROADCAST = "ff:ff:ff:ff:ff:ff"


def frame(port, to, packet, mark):
    ip = struct.pack("!BxH4xBB2xII", 0x45, 46, 64, packet.protocol, packet.src, packet.dst)
    ports = struct.pack("!HH21xB", packet.src_port, packet.dst_port, mark)
    return to.to_bytes(6) + mac(port).to_bytes(6) + b"\x08\x00" + ip + ports


def the_example(rig, form, **keys):
    fabric = Fabric(*example(**keys), extra=ALL_FORMS[form] + SWIFT)
    announce_all(fabric, P, *FAR)
    return Exchange(rig, fabric)


class Exchange:
    def __init__(self, rig, fabric):
        self.rig = rig
        self.fabric = fabric
        self._codec = Codec(pipelines.load().p4info)
        rig.reset(pipelines.load())
        self.write()

    def write(self):
        """Make the writes that the engine has made since the last call."""
        for write in self.fabric.writes:
            self._codec.encode(write, update := p4r.Update())
            method = getattr(self.rig.client, write.operation.value)
            method(getattr(update.entity, update.entity.WhichOneof("entity")))
        self.fabric.writes.clear()

    def send(self, port, packets):
        self.write()
        frames = [frame(port, to, packet, index) for index, (to, packet) in enumerate(packets)]
        exits = [None] * len(frames)
        for start in range(0, len(frames), 15):
            for out, found in self.rig.exchange(port, *frames[start : start + 15]).items():
                for each in found:
                    assert int.from_bytes(each[:6]) == mac(out)
                    assert exits[each[-1]] is None
                    exits[each[-1]] = out
        return exits

    def out(self, port, *frames):
        found = self.rig.exchange(port, *frames)
        return {out: [Ether(f) for f in frames] for out, frames in found.items() if out != CPU_PORT}

    def exits(self, sender, to, dst):
        """The port at which each of four TCP ports leaves, with that port's real MAC."""
        dst = parse_address(dst)
        return self.send(sender, [(to, Packet(SOURCE, dst, 1, n, 6)) for n in (9, 80, 4321, 4322)])

    def routed(self, sender, dst):
        return self.exits(sender, self.fabric.mac_for(sender, dst), dst)


@pytest.mark.parametrize(
    ("form", "seed", "ports"),
    [
        ("mac", 1, {"a": [1], "b": [2], "c": [3, 4]}),
        ("index", 2, {"a": [1], "b": [2], "c": [3], "d": [4]}),
        ("index", 3, {"a": [1, 2], "b": [3], "c": [4]}),
        ("shared", 4, {"a": [1], "b": [2], "c": [3], "d": [4]}),
    ],
)
def test_packets_go_where_bgp_and_the_policies_send_them(running, form, seed, ports):
    play(random.Random(seed), form, ports, 8, lambda fabric: Exchange(running, fabric).send)


@pytest.mark.parametrize("form", FORMS)
def test_policies_reroutes_and_failover(running, form):
    outbound = example()[0]["outbound"]
    outbound += [{"dst_port": 9, "to": "b", "yield_to_reroutes": False}]
    exchange = the_example(running, form, a={"outbound": outbound})
    fabric = exchange.fabric
    assert exchange.routed(A, IN_P) == [B, B, C1, C2]

    fabric.freeze()
    fabric.withdraw(B, *FAR[:10])
    assert exchange.routed(A, IN_FAR) == [B, C1, C1, C2]

    fabric.fail(B)
    fabric.fail(C2)
    assert exchange.routed(A, IN_P) == [C1] * 4


@pytest.mark.parametrize("form", FORMS)
def test_a_participant_cannot_use_anothers_tags_or_policies(running, form):
    exchange = the_example(running, form)
    tag_of_a = exchange.fabric.mac_for(A, IN_P)

    assert exchange.exits(C2, tag_of_a, IN_P) == [None] * 4
    assert drops(running.client)["NOT_ANNOUNCED"] == 4
    # A's policy would send port 80 to B, and has no say over what B sends.
    assert exchange.routed(B, IN_P) == [C1, C1, C1, C2]


def test_a_participant_speaks_arp_only_for_itself(running):
    exchange = the_example(running, "index")
    route = exchange.fabric.route_for(A, IN_P)
    own_mac, virtual = format_mac(mac(A)), format_address(route.next_hop)
    own, other, asker = (format_address(address(port)) for port in (A, B, C1))
    to_c = Ether(src=own_mac, dst=format_mac(mac(C1)))
    to_all = Ether(src=own_mac, dst=BROADCAST)

    forged = (
        to_c / ARP(op=2, hwsrc=own_mac, psrc=other, pdst=asker),
        to_all / ARP(hwsrc=own_mac, psrc=other, pdst=other),
        to_all / ARP(hwsrc=own_mac, psrc=virtual, pdst=asker),
        to_all / ARP(hwsrc=format_mac(mac(B)), psrc=own, pdst=asker),
        to_c / Dot1Q(vlan=0) / ARP(op=2, hwsrc=own_mac, psrc=other, pdst=asker),
    )
    assert exchange.out(A, *forged) == {}
    assert set(exchange.out(A, to_c / ARP(op=2, hwsrc=own_mac, psrc=own, pdst=asker))) == {C1}
    (reply,) = exchange.out(A, to_all / ARP(hwsrc=own_mac, psrc=own, pdst=virtual))[A]
    assert reply[ARP].hwsrc == format_mac(exchange.fabric.mac_for(A, IN_P))


@pytest.mark.parametrize("form", FORMS)
def test_nobody_reaches_a_participant_that_announced_nothing_to_it(running, form):
    exchange = the_example(running, form, c={"announce_to": ["b"]})
    tag_of_b = exchange.fabric.mac_for(B, IN_P)

    for to in mac(C1), mac(C2), tag_of_b, tag_of_b ^ 0x100, (1 << 48) - 1, mac(77):
        assert exchange.exits(A, to, IN_P) == [None] * 4
    assert exchange.routed(A, IN_P) == [B] * 4
    # A may announce to B, and has not.
    assert exchange.exits(B, mac(A), IN_Q) == [None] * 4
    exchange.fabric.announce(A, Q)
    assert exchange.exits(B, mac(A), IN_Q) == [A] * 4


def test_a_shared_tag_is_answered_and_takes_nobody_to_one_who_withholds_its_routes(running):
    members = [participant(name, port) for port, name in enumerate("abcd", 1)]
    fabric = Fabric(*members, extra=ALL_FORMS["shared"])
    fabric.announce(B, P, path=(), communities=(asn("a"),))
    fabric.announce(3, P, communities=(asn("a"),))
    fabric.announce(1, Q)
    fabric.announce(B, Q, path=(), communities=(asn("a"),))
    exchange, tag = Exchange(running, fabric), fabric.mac_for(3, IN_Q)
    assert tag == fabric.mac_for(4, IN_Q)

    virtual = format_address(fabric.route_for(4, IN_Q).next_hop)
    own = {"hwsrc": format_mac(mac(4)), "psrc": format_address(address(4))}
    (reply,) = exchange.out(4, Ether(src=own["hwsrc"], dst=BROADCAST) / ARP(pdst=virtual, **own))[4]
    assert reply[ARP].hwsrc == format_mac(tag)
    assert exchange.exits(4, tag, IN_Q) == [B] * 4
    for to in tag, mac(B), mac(3):
        assert exchange.exits(A, to, IN_Q) == [None] * 4
    assert drops(running.client)["NOT_ANNOUNCED"] == 12


def test_inbound_policies_apply_to_real_macs_but_not_to_the_routers_own_addresses(running):
    exchange = the_example(running, "index")

    assert exchange.exits(B, mac(C2), IN_P) == [C2, C2, C1, C2]
    assert exchange.exits(B, mac(C2), format_address(address(C2))) == [C2] * 4
