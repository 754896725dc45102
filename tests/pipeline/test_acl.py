"""The ACL on both switches: the engine's own entries, and real packets."""

import struct
from collections import Counter

import pytest
from finsy.proto import p4r
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP, IPOption_RR

from supercharger import config, pipelines
from supercharger.classify.classbench import read_rules, read_trace
from supercharger.classify.linear import Linear
from supercharger.core.acl.rules import AclRule, rule_for
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import Result, no_entries
from supercharger.core.engine import engine_for
from supercharger.model.addresses import parse_mac
from supercharger.model.events import ArpSeen, EndOfRib, SessionDown, SessionUp
from supercharger.switch.codec import Codec
from supercharger.views import acl
from tests.core.acl.switch import listed, toml
from tests.pipeline.client import PATIENCE
from tests.pipeline.network import HOST, MACS, PEER_A, PEER_B, ROUTER, TAG, drops
from tests.pipeline.test_packets import BROADCAST, frame
from tests.sim.network import ADDRESSES, config_text

OURS = Table.ACL_PEER, Table.ACL_RULE, Table.ACL, Table.ACL_VERSION
ENDS = {"src": "192.0.2.1", "dst": "198.51.100.7"}
DNS, WEB = IP(**ENDS) / UDP(sport=999, dport=53), IP(**ENDS) / TCP(sport=999, dport=80)


class Controller:
    """The engine, writing just the ACL's entries into a switch that the rig has programmed."""

    def __init__(self, rig, *rules):
        self.client, self.codec = rig.client, Codec(pipelines.load().p4info)
        self.now, self.writes = 0.0, 0
        self.engine = engine = engine_for(config.parse(config_text("ab", extra=toml(*rules))), 0)
        found = no_entries()
        for table in OURS:
            for entry in self.entries(table):
                _, key, action = self.codec.decode(p4r.Entity(table_entry=entry))
                found[table][key] = action
        engine.adopt(found, 0)
        engine.switch_connected(0, found)
        for name, port in ("a", PEER_A), ("b", PEER_B):
            engine.arp(ArpSeen(ADDRESSES[name], parse_mac(MACS[port]), port), 0)
            engine.hops.hold(engine.hops.get(ADDRESSES[name]), port)
            engine.bgp(SessionUp(ADDRESSES[name]), 0)
            engine.bgp(EndOfRib(ADDRESSES[name]), 0)
        self.settle()

    def entries(self, table, **fields):
        return self.client.read(p4r.TableEntry(table_id=self.client.id("tables", table), **fields))

    def settle(self, after_each_batch=lambda: None):
        reconciler = self.engine.tables.reconcilers[0]
        for _ in range(3):
            self.now += 0.5
            self.engine.tick(self.now)
            while self.engine.work(500, self.now, lambda _: False) or reconciler.pending:
                writes = reconciler.take_urgent() or reconciler.take_bulk(200)
                if ours := [write for write in writes if write.table in OURS]:
                    request = p4r.WriteRequest(election_id=self.client.election_id)
                    for write in ours:
                        self.codec.encode(write, request.updates.add())
                    self.client.stub.Write(request, timeout=PATIENCE)
                    self.writes += len(ours)
                    after_each_batch()
                self.engine.written(0, [(write, Result.DONE) for write in writes], self.now)

    def counts(self):
        entries = self.entries(Table.ACL_RULE, counter_data=p4r.CounterData())
        packets = {self.codec.decode_key(e)[1]: e.counter_data.packet_count for e in entries}
        return {r["rule"]: r["packets"] for r in acl.rules(self.engine, packets) if r["packets"]}


def exit_of(rig, payload, port=ROUTER, dst=TAG):
    """The port that a packet leaves by, with that station's MAC and nothing else changed."""
    out = rig.exchange(port, frame(port, dst, payload))
    assert out in [{}, *({to: [frame(port, MACS[to], payload)]} for to in MACS)]
    return next(iter(out), None)


def test_a_rule_denies_in_every_direction_and_counts(rig, client):
    controller = Controller(rig, 'name="dns"; action="deny"; protocol="udp"; dst_port="50-60"')
    assert exit_of(rig, DNS) is None
    assert exit_of(rig, DNS, PEER_A, MACS[ROUTER]) is None
    assert exit_of(rig, DNS, HOST, BROADCAST) is None
    assert exit_of(rig, WEB) == PEER_A
    assert controller.counts() == {"dns": 3}
    assert drops(client) == {"ACL_DENIED": 3}


def test_options_hide_no_port(rig):
    Controller(rig, 'action="deny"; dst_port=53')
    for options in [IPOption_RR()], [IPOption_NOP()] * 40:
        assert exit_of(rig, IP(**ENDS, options=options) / UDP(dport=53)) is None
        assert exit_of(rig, IP(**ENDS, options=options) / UDP(dport=54)) == PEER_A


def test_what_has_no_ports_matches_no_rule_that_denies_a_port(rig):
    Controller(rig, 'action="deny"; dst_port="0-53"')
    like_dns = bytes(UDP(dport=53))
    assert exit_of(rig, IP(**ENDS, flags="MF", proto=17) / like_dns) is None
    for portless in (
        IP(**ENDS, frag=1, proto=17) / like_dns,
        IP(**ENDS, proto=47) / like_dns,
        IP(**ENDS, proto=17) / b"\0",
        IP(**ENDS, proto=17, ihl=4) / like_dns,
        IP(**ENDS, proto=17, ihl=15) / like_dns,
    ):
        assert exit_of(rig, portless) == PEER_A


def test_later_fragments_follow_a_permitted_first_one(rig):
    Controller(rig, 'action="permit"; protocol="udp"; dst_port=53', 'action="deny"')
    assert exit_of(rig, IP(**ENDS, frag=185, proto=17) / bytes(8)) == PEER_A
    assert exit_of(rig, IP(**ENDS, frag=185, proto=6) / bytes(8)) is None
    assert exit_of(rig, IP(**ENDS) / ICMP()) is None


def test_forwarding_to_a_peer_while_it_is_up(rig, client):
    controller = Controller(rig, 'action="forward"; peer="b"; protocol="tcp"')
    assert exit_of(rig, DNS) == PEER_A
    assert exit_of(rig, WEB) == PEER_B
    assert exit_of(rig, WEB, ROUTER, MACS[PEER_A]) == PEER_B
    assert exit_of(rig, WEB, PEER_A, MACS[ROUTER]) == ROUTER
    assert exit_of(rig, IP(dst="10.0.0.4", src="10.0.0.1") / TCP(), ROUTER, MACS[HOST]) == HOST
    assert len(rig.exchange(ROUTER, frame(ROUTER, BROADCAST, WEB))) == 3

    # At an exchange, a peer's port is a router's too.
    client.insert(client.entry("port_role", {"port": PEER_B}, "router_port", {"router": 2}))
    assert exit_of(rig, WEB, PEER_B, MACS[PEER_A]) == PEER_A

    rule = {"tag": (TAG, BROADCAST)}
    client.insert(client.entry("fast_reroute", rule, "reroute", {"next_hop": PEER_A}, priority=1))
    assert exit_of(rig, WEB) == PEER_B

    controller.engine.bgp(SessionDown(ADDRESSES["b"], "closed"), controller.now)
    controller.settle()
    assert exit_of(rig, WEB) == PEER_A


def test_all_of_a_rules_entries_share_its_meter(rig, client):
    Controller(rig, 'action="rate-limit"; rate="1 kbit/s"; burst_bytes=4400; dst_port="1-8"')
    frames = [frame(ROUTER, TAG, IP(**ENDS) / UDP(dport=n) / bytes(1400)) for n in range(1, 9)]
    # The bucket holds three of these, and needs over ten seconds to earn another.
    assert len(rig.exchange(ROUTER, *frames)[PEER_A]) == 3
    assert drops(client) == {"ACL_RATE_LIMITED": 5}
    assert exit_of(rig, WEB / bytes(1400)) == PEER_A


def test_a_change_and_a_restart_leave_no_gap_and_keep_the_counts(rig):
    web, rest = 'name="web"; action="permit"; dst_port=80', 'name="rest"; action="deny"'
    new = 'action="rate-limit"; rate="1 Gbit/s"; dst_port="1024-65535"', web, rest
    controller = Controller(rig, web, rest)
    seen = []
    controller.engine.acl.set_rules(listed(*new))
    controller.settle(lambda: seen.append((exit_of(rig, WEB), exit_of(rig, DNS))))
    assert len(seen) >= 3
    assert set(seen) == {(PEER_A, None)}
    successor = Controller(rig, *new)
    assert successor.writes == 0
    assert successor.counts() == {"web": len(seen), "rest": len(seen)}


def wire(packet, dst):
    header = struct.pack("!BxH4xBBxxII", 0x45, 46, 64, packet.protocol, packet.src, packet.dst)
    macs = b"".join(parse_mac(mac).to_bytes(6) for mac in (dst, MACS[ROUTER]))
    return macs + b"\x08\x00" + header + struct.pack("!HH22x", packet.src_port, packet.dst_port)


@pytest.mark.parametrize("name", ["fw1_1K", "ipc1_1K"])
def test_the_switch_agrees_with_the_linear_search_on_a_real_rule_set(rig, data, name):
    matches = read_rules(data / "classbench" / name).rules
    rules = [AclRule(str(n), m, ("deny", "permit")[n % 2]) for n, m in enumerate(matches, 1)]
    controller = Controller(rig)
    controller.engine.acl.set_rules(rules)
    controller.settle()

    linear, firsts = Linear(matches), {}
    for packet in list(dict.fromkeys(read_trace(data / "classbench" / f"{name}_trace")))[:1200]:
        # A trace gives ports to every protocol. On the wire only TCP and UDP have them.
        if packet.protocol in (6, 17):
            firsts[packet] = linear.search(packet).rule
        else:
            firsts[packet] = int(rule.name) if (rule := rule_for(rules, packet)) else 0
    packets = list(firsts)
    assert len(set(firsts.values())) > len(rules) / 2
    for start in range(0, len(packets), 16):
        batch = packets[start : start + 16]
        out = rig.exchange(ROUTER, *(wire(packet, TAG) for packet in batch))
        passing = [wire(p, MACS[PEER_A]) for p in batch if firsts[p] % 2 or not firsts[p]]
        assert out == ({PEER_A: passing} if passing else {})
    assert controller.counts() == Counter(str(first) for first in firsts.values() if first)
