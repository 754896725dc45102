"""The engine beside a router on each real switch, with raw frames: not every kernel has VLANs.

Link a is ports 1 and 2. Links b and c are VLANs 200 and 300 of the trunks 3 and 4.
"""

import pytest
from finsy.proto import p4r
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptSrcLLAddr, IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from supercharger import pipelines
from supercharger.core.dataplane.echoes import Kind
from supercharger.core.dataplane.reconciler import Result
from supercharger.core.dataplane.trace import follow
from supercharger.core.l2.arp import PROBE_MAC
from supercharger.model.addresses import format_address, format_mac, parse_prefix
from supercharger.switch.codec import Codec
from supercharger.switch.packets import Packets
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline import echoes
from tests.pipeline.client import PATIENCE
from tests.pipeline.network import drops
from tests.sim import beside
from tests.sim.beside import LINKS, SOURCES, Beside, address_of, router_address
from tests.sim.network import IN_P, P

BROADCAST = "ff:ff:ff:ff:ff:ff"
P6, IN_P6 = "2001:db8:f00::/48", "2001:db8:f00::1"


def frame(src, dst, vlan, payload, priority=0):
    header = Ether(src=format_mac(src), dst=dst if isinstance(dst, str) else format_mac(dst))
    return bytes((header / Dot1Q(vlan=vlan, prio=priority) if vlan else header) / payload)


def datagram(dst=IN_P):
    return (IPv6(dst=dst, src="2001:db8::9") if ":" in dst else IP(dst=dst, src="192.0.2.9")) / (
        UDP(sport=9, dport=9) / (b"payload" * 8)
    )


class Wired(Beside):
    """Its switch's entries are on a real switch too."""

    def __init__(self, rig, **keys):
        self.rig, self.codec = rig, Codec(pipelines.load().p4info)
        rig.reset(pipelines.load())
        super().__init__(links="abc", **keys)

    def apply(self, switch, write):
        request = p4r.WriteRequest(election_id=self.rig.client.election_id)
        self.codec.encode(write, request.updates.add())
        self.rig.client.stub.Write(request, timeout=PATIENCE)
        assert super().apply(switch, write) is Result.DONE
        return Result.DONE

    def send(self, port, *frames):
        """What leaves by each port. The controller has then dealt with its copies."""
        vlan = next(link.vlan for link in LINKS.values() if port in link[:2])
        out = self.rig.exchange(port, *frames, vlan=vlan)
        packets = Packets(self.engine, 0, lambda: None)
        for ingress_port, copy in out.pop(CPU_PORT, ()):
            packets.receive(copy, ingress_port, self.now)
        self.settle()
        return out

    def protect(self, *names, prefix=P):
        """The tag of a prefix that the first of these providers has the best route for."""
        for rank, name in enumerate(names):
            self.announce(name, prefix, local_pref=200 - rank)
        self.run(1)
        return self.arp_table[self.copies[parse_prefix(prefix)].next_hop][0]


def to_provider(name, payload, priority=0):
    """What the router alone would have put on that provider's wire."""
    link = LINKS[name]
    return {
        link.peer_port: [frame(link.router_mac, SOURCES[name].mac, link.vlan, payload, priority)]
    }


@pytest.fixture
def site(running):
    return Wired(running, six=True)


@pytest.mark.parametrize(("one", "other"), [(1, 2), (2, 1), (3, 4), (4, 3)])
def test_everything_without_a_tag_crosses_untouched_and_only_to_the_other_end(site, one, other):
    site.protect("a", "b")
    unknown = 0x02AA_0000_0001
    frames = [
        frame(unknown, dst, vlan, payload)
        for vlan in (0, 200, 999)
        for dst, payload in (
            (unknown + 1, datagram()),
            (unknown + 1, datagram(IN_P6)),
            (BROADCAST, ARP(hwsrc="02:aa:00:00:00:01", psrc="0.0.0.0", pdst="172.16.1.2")),
        )
    ]
    for dst, ether_type in ("01:80:c2:00:00:02", 0x8809), ("01:80:c2:00:00:0e", 0x88CC):
        frames.append(bytes(Ether(src=format_mac(unknown), dst=dst, type=ether_type) / bytes(60)))
    frames.append(frame(unknown, BROADCAST, 200, Dot1Q(vlan=5) / datagram()))

    assert site.send(one, *frames) == {other: frames}


@pytest.mark.parametrize("pair", ["ab", "ba", "bc"])
@pytest.mark.parametrize(("prefix", "address"), [(P, IN_P), (P6, IN_P6)])
def test_a_reroute_gets_the_backups_vlan_and_the_routers_mac_there(site, pair, prefix, address):
    site.run(2)
    tag, link = site.protect(*pair, prefix=prefix), LINKS[pair[0]]
    packet = datagram(address)
    tagged = frame(link.router_mac, tag, link.vlan, packet)
    assert site.send(link.router_port, tagged) == to_provider(pair[0], packet)

    site.unplugged.add(pair[0])
    site.run(3)

    assert site.send(link.router_port, tagged) == to_provider(pair[1], packet)
    traced = follow(site.switch, link.router_port, tag, vlan=link.vlan).exit
    assert (traced.port, traced.vlan) == LINKS[pair[1]][1:3]


def test_a_frame_keeps_its_priority_from_one_vlan_to_another(site):
    tag = site.protect("b", "c")
    site.unplugged.add("b")
    site.run(3)

    tagged = frame(LINKS["b"].router_mac, tag, 200, datagram(), priority=5)

    assert site.send(3, tagged) == to_provider("c", datagram(), priority=5)


@pytest.mark.parametrize(
    ("port", "vlan", "far_port"),
    [(4, 200, 3), (2, 0, 1), (3, 300, 4), (3, 0, 4), (1, 0, 2), (1, 200, 2)],
)
def test_a_tag_counts_only_on_the_routers_side_of_its_own_link(site, port, vlan, far_port):
    tagged = frame(0x02AA_0000_0001, site.protect("b", "a"), vlan, datagram())

    assert site.send(port, tagged) == {far_port: [tagged]}


def test_the_pool_is_answered_for_on_its_own_vlan_and_to_the_router_alone(site):
    tag, mac = site.protect("b", "a"), LINKS["b"].router_mac
    virtual = format_address(site.copies[parse_prefix(P)].next_hop)
    request = ARP(hwsrc=format_mac(mac), psrc="10.2.0.1", pdst=virtual)

    ((port, (answer,)),) = site.send(3, frame(mac, BROADCAST, 200, request)).items()
    answer = Ether(answer)
    assert (port, answer.vlan, answer[ARP].psrc) == (3, 200, virtual)
    assert answer[ARP].hwsrc == format_mac(tag)

    for port, vlan, far_port in (4, 200, 3), (3, 300, 4):
        asked = frame(mac, BROADCAST, vlan, request)
        assert site.send(port, asked) == {far_port: [asked]}


def test_neighbour_discovery_for_the_pool_is_answered_behind_a_vlan_header(site):
    site.run(2)
    tag, mac = site.protect("b", "a", prefix=P6), LINKS["b"].router_mac
    virtual = format_address(site.copies[parse_prefix(P6)].next_hop)
    request = IPv6(src="fd00:1::1", dst=virtual, hlim=255) / ICMPv6ND_NS(tgt=virtual)
    request /= ICMPv6NDOptSrcLLAddr(lladdr=format_mac(mac))

    (answer,) = map(Ether, site.send(3, frame(mac, tag, 200, request))[3])

    assert (answer.vlan, answer[ICMPv6ND_NA].tgt, answer.lladdr) == (200, virtual, format_mac(tag))


def test_the_router_and_its_next_hops_are_learned_from_what_crosses(running, monkeypatch):
    monkeypatch.setattr(Beside, "_answer", lambda self, request: None)
    site = Wired(running)
    for name in "bc":
        site.announce(name, P)
    assert not site.copies

    for name in "bc":
        link = LINKS[name]
        router = link.router_mac, format_address(router_address(name))
        provider = SOURCES[name].mac, format_address(address_of(name))
        for port, (mac, own), (_, other) in (3, router, provider), (4, provider, router):
            arp = ARP(hwsrc=format_mac(mac), psrc=own, pdst=other)
            site.send(port, frame(mac, BROADCAST, link.vlan, arp))
    site.run(1)

    assert (site.tagged(IN_P), site.exit_for(IN_P)) == (True, "b")


def test_an_address_heard_on_another_links_vlan_moves_nothing(site):
    site.protect("b", "a")
    liar = ARP(hwsrc="02:aa:00:00:00:01", psrc=format_address(address_of("b")), pdst="172.16.1.1")

    site.send(4, frame(0x02AA_0000_0001, BROADCAST, 300, liar))

    assert site.exit_for(IN_P) == "b"


def test_the_search_for_the_router_goes_out_on_the_vlan_and_no_provider_sees_its_answer(site):
    request = next(arp for _, arp in site.arps if arp.target == router_address("c"))
    asked = Ether(Packets(site.engine, 0, lambda: None).frame(request))
    assert (request.port, asked.vlan, asked[ARP].pdst) == (3, 300, "172.16.2.1")

    answer = ARP(op="is-at", hwsrc=format_mac(LINKS["c"].router_mac), psrc="172.16.2.1")

    assert site.send(3, frame(LINKS["c"].router_mac, PROBE_MAC, 300, answer)) == {}


def test_the_acl_filters_behind_a_links_vlan_header_and_no_other(running):
    site = Wired(running, extra=f'[[acl]]\naction = "deny"\ndst = "{P}"')
    on_link, other = (frame(1 << 41, 2 << 41, vlan, datagram()) for vlan in (200, 999))

    assert site.send(4, on_link, other) == {3: [other]}


def test_the_acl_forwards_across_links_but_leaves_the_routers_own_sessions_alone(running):
    rule = '[[acl]]\naction = "forward"\npeer = "b"\nprotocol = "udp"'
    site = Wired(running, extra=rule, b='peer_address = "172.16.1.2"')
    site.protect("a", "b")
    ((transit,),) = to_provider("a", datagram()).values()
    ((session,),) = to_provider("a", datagram("172.16.0.1")).values()

    assert site.send(1, transit, session) == to_provider("b", datagram()) | {2: [session]}


def test_nothing_else_crosses_a_trunk_that_leads_to_several_ports(running, monkeypatch):
    monkeypatch.setitem(LINKS, "a", beside.Wiring(3, 2, 100, LINKS["b"].router_mac, 31))
    site = Wired(running)
    strays = [frame(1 << 41, BROADCAST, vlan, datagram()) for vlan in (0, 200)]

    assert site.send(2, *strays) == {}
    assert site.send(3, *strays) == {4: strays[1:]}
    assert drops(running.client)["NO_LINK"] == 3


def test_an_echo_leaves_on_its_links_vlan_and_its_return_never_reaches_the_router(running):
    site = Wired(running, b="echo = {}")
    site.protect("b", "a")
    (hop,), link = site.engine.echoes.watched, LINKS["b"]

    echoes.order(running.client, hop.number, Kind.PROBE)
    (echo,) = map(Ether, running.settle()[4])
    assert (echo.vlan, echo[IP].dst) == (200, "172.16.1.1")
    assert (echo.src, echo.dst) == (format_mac(link.router_mac), format_mac(SOURCES["b"].mac))

    packet = echo[IP]
    packet.ttl, packet.chksum = 254, None
    assert site.send(4, frame(SOURCES["b"].mac, link.router_mac, 200, packet)) == {}
    assert site.engine.echoes.watched[hop].watches[0].returned_at == site.now
